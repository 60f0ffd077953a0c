"""A method in every setting that serves the particle filter."""

import json
import os
import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
import scipy

import smcframe as smc
from smcframe import errors, inference, testing
from smcframe.cli import main
from smcframe.distributions import Normal, Uniform
from smcframe.methods import ETKF, EnKF
from smcframe.model.arithmetic import is_arithmetic
from smcframe.parts import Analysis, registry
from support import mpi
from support.fields import Ring
from support.sketch import sketch

OPTIONS = {
    "enkf": {"inflation": "adaptive"},
    "etkf": {"rotate": True},
    "letkf": {"radius": 2, "inflation": "adaptive"},
    "block": {"size": 2},
    "merging": {},
    "regularised": {},
}
Y = np.sin(np.arange(48.0)).reshape(8, 6)
Y[2] = Y[4, 1] = np.nan


def pipeline(name, model=None, members=30):
    return smc.Pipeline(model or Ring()).method(name, **OPTIONS[name]).particles(members).seed(1).compile(False)


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for key, column in expected.items():
        np.testing.assert_array_equal(found[key], column, str(key))


@pytest.mark.parametrize("name", OPTIONS)
def test_online_use_a_checkpoint_and_a_saved_result_all_carry_on_as_one_run(name, tmp_path):
    own = pipeline(name).smoother("fixed-lag", lag=3)
    whole = own.run(Y)
    online = own.start()
    for row in Y:
        online.update(row)
        online = pickle.loads(pickle.dumps(online)) if online.t == 4 else online
    assert_same(online.result().columns, whole.columns)
    own.checkpoint(tmp_path / "saved").run(Y[:5])
    assert_same(own.checkpoint(tmp_path / "saved").run(Y).columns, whole.columns)
    whole.save(tmp_path / "result.h5")
    loaded = smc.load(tmp_path / "result.h5", model=Ring())
    assert_same(loaded.forecast(2).columns, whole.forecast(2).columns)
    assert loaded.forecast(2).paths(5)["x"].shape == (5, 2, 6)
    assert loaded.settings["method"] == name
    assert f"an approximation: {loaded.approximation[:9]}" in str(loaded)


def test_the_results_are_identical_on_three_ranks_and_on_threads():
    """The ring has several chunks of sites, and the level belongs to them all."""

    def columns(executor, **options):
        model = smc.SelfOrganizing(Ring(size=700), level=smc.Unknown(Normal(0, 0.1)))
        y = np.sin(np.arange(2100.0)).reshape(3, 700)
        y[1, 200:300] = np.nan
        methods = {"enkf": {}, "letkf": {"radius": 2, "rotate": True, "inflation": "adaptive"}, "block": {"size": 9}}
        base = smc.Pipeline(model).particles(10).seed(1).compile(False).smoother("fixed-lag", lag=1)
        runs = {name: base.method(name, **own).executor(executor, **options) for name, own in methods.items()}
        return {(name, *key): a for name, each in runs.items() for key, a in each.run(y).columns.items()}

    with pytest.warns(smc.SmcWarning):
        expected = columns("serial")
        assert_same(columns("threads", workers=2), expected)
    for found in mpi.on_ranks(3, columns, "mpi"):
        assert_same(found, expected)


@attrs.frozen
class Simulator(Ring):
    """It notes each member that it moves, and fails when one's first row is above `limit`."""

    log: str = ""
    limit: float = np.inf

    def transition(self, x, step):
        with open(self.log, "a") as file:  # noqa: PTH123
            file.write(f"{os.getpid()}\n" * step.size)
        if (x["x"][0] > self.limit).any():
            raise RuntimeError("the solver diverged")
        return super().transition(x, step)


def test_a_simulator_is_called_once_for_each_member_and_step_on_both_workers(tmp_path):
    log = tmp_path / "calls"
    own = smc.Pipeline(Simulator(log=str(log))).method("etkf").particles(10).checkpoint(tmp_path / "saved")
    own.executor("multiprocessing", workers=2).run(Y)
    assert sorted(pd.Series(log.read_text().split()).value_counts()) == [40, 40]


def test_only_arithmetic_is_taken_for_cheap():
    calls, matrix = [], scipy.sparse.eye(3, format="csr")
    assert is_arithmetic(smc.SelfOrganizing(Ring(), level=smc.Unknown(Normal(0, 1))))
    assert is_arithmetic(sketch(transition=lambda x, step: {"x": matrix @ scipy.fft.dct(x["x"], axis=0)}))
    assert not is_arithmetic(smc.SelfOrganizing(Simulator(), level=smc.Unknown(Normal(0, 1))))
    assert not is_arithmetic(sketch(transition=lambda x, step: calls.append(1) or x))


@pytest.mark.parametrize("name", ["etkf", "regularised"])
def test_a_member_that_fails_is_replaced_only_if_that_is_asked_for(name, tmp_path):
    own = pipeline(name, Simulator(log=str(tmp_path / "calls"), limit=1.0)).smoother("fixed-lag", lag=2)
    with pytest.raises(RuntimeError, match="diverged"):
        own.run(Y)
    own = own.set({"method.replace_failed": True})
    with pytest.warns(smc.SmcWarning, match="were replaced.*RuntimeError: the solver diverged"):
        result = own.run(Y)
        assert_same(own.executor("threads", workers=2).run(Y).columns, result.columns)
    assert result.diagnostics["replaced"][0] == np.count_nonzero(result.particles(0)["x"][0] > 1) > 0
    assert "replaced" in result.verdict().kinds
    with pytest.raises(errors.ModelError, match="Every member failed"):
        own.set(limit=-99.0).run(Y)


def test_a_fit_uses_the_methods_likelihood_and_pmmh_warns_of_it():
    y = smc.simulate(Ring(level=1.0), 3, seed=1).observations
    own = smc.Pipeline(Ring()).method("etkf").particles(2000, block=2000).seed(1).compile(False)
    fit = inference.maximize(own, y, {"level": (-3, 3)}, starts=1, replicates=2)
    truth = inference.maximize(own.method(None), y, {"level": (-3, 3)}, starts=1)
    assert truth.exact and not fit.exact
    assert fit.parameters["level"] == pytest.approx(truth.parameters["level"], abs=0.05)
    with pytest.warns(smc.SmcWarning) as heard:
        inference.pmmh(own, y[:2], {"level": Uniform(-3, 3)}, draws=4, warmup=0, chains=1)
    assert any("ETKF is an approximation" in str(each.message) for each in heard)


def test_parts_that_do_not_go_with_a_method_are_refused_or_warned_of():
    with pytest.raises(errors.OptionError, match="cannot have the proposal"):
        pipeline("etkf").proposal("guided")
    with pytest.raises(errors.UnsupportedError, match="ensemble smoother"):
        pipeline("etkf").smoother("stored-path").run(Y)
    with pytest.warns(smc.SmcWarning, match="never resamples"):
        pipeline("etkf").resample_below(0.9).run(Y)
    with pytest.raises(errors.PluginError, match="cannot name a method"):
        registry().add("kalman", ETKF)


def test_the_kit_catches_a_filter_that_forgets_to_perturb_its_observations():
    class Unperturbed(EnKF):
        def _targets(self, *given):
            return 0 * super()._targets(*given)

    class Careless(smc.Method):
        def analyse(self, x, moment, context):
            return Analysis({name: a[..., 1:] for name, a in x.items()})

    for part, name, words in ((Unperturbed(), "converges", "is off by"), (Careless(), "shapes", "expected")):
        with pytest.raises((testing.ConformanceError, errors.PluginError), match=words):
            next(each for each in testing.checks(part) if each.name == name)()


def test_the_command_runs_repeats_and_fits_a_method(tmp_path, monkeypatch, capsys):
    def facts(words):
        assert main([*words.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    model = smc.Pipeline("lorenz-96", size=20, x0_variance=1.0)
    y = smc.simulate(model.model, 8, seed=1).observations
    pd.DataFrame(y).add_prefix("site").to_csv("ring.csv", index=False)
    flags = "--model lorenz-96 --set size=20 --set x0_variance=1"
    flags += " --method letkf --set method.radius=3 --particles 8 --seed 1"
    first = facts(f"run ring.csv {flags} --out first --no-plots")
    expected = model.method("letkf", radius=3).particles(8).seed(1).log_likelihood(y)
    assert (first["method"], first["log_likelihood"]) == ("letkf", pytest.approx(expected))
    assert facts("run first/job.toml --no-out")["log_likelihood"] == first["log_likelihood"]
    assert facts("run first/job.toml --method enkf --no-out")["method"] == "enkf"
    fit = facts("fit first/job.toml --values method.radius=0.1,4 --values sigma2=1,30 --no-out")
    assert fit["parameters"]["sigma2"] == 1
    assert fit["settings"]["proposal"]["options"]["radius"] == fit["parameters"]["method.radius"]
