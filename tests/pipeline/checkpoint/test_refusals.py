"""Another job is refused with the difference named, and the same job is not, wherever and whenever it resumes."""

import os
import shutil
import signal

import attrs
import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe.distributions import Laplace, Normal, Uniform
from smcframe.engine.settings import environment
from smcframe.errors import StorageError
from smcframe.result.io import files
from support.saving import LONG, At, TwoWay, contents, same_result, small, stop
from support.walk import Walk, Y

pytestmark = pytest.mark.filterwarnings("error::smcframe.SmcWarning", "ignore:.*the seed does not govern")

STORED = small().smoother("fixed-lag", lag=2)
DATA = {"covariates": {"u": [1.0, 2.0, 3.0, 4.0, 5.0]}}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    stop(STORED.checkpoint(folder), Y, 3, **DATA)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def assert_refused(pipeline, folder, message, y=Y, **data):
    before = contents(folder)
    with pytest.raises(StorageError, match=message) as caught:
        pipeline.run(y, **data)
    assert isinstance(caught.value, ValueError)
    assert str(folder) in str(caught.value)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("pipeline", "message"),
    [
        (small(Walk()).smoother("fixed-lag", lag=2), "model was TwoWay and is now Walk"),
        (STORED.set(tau=np.nextafter(1, 2)), r"model\.tau was 1\.0 and is now 1\.0000000000000002"),
        (STORED.seed(6), "seed was 5 and is now 6"),
        (STORED.stream("a"), r"stream was \[\] and is now \['a'\]"),
        (STORED.particles(204, block=64), "particles was 203 and is now 204"),
        (STORED.particles(203), "block was 64 and is now 208"),
        (STORED.proposal("system-noise", draws=2), r"proposal\.draws was 1 and is now 2"),
        (STORED.resampler("stratified"), "resampler was systematic and is now stratified"),
        (STORED.resample_below(1), r"resample_below was 0\.5 and is now 1\.0"),
        (STORED.smoother("fixed-lag", lag=3), r"smoother\.lag was 2 and is now 3"),
        (STORED.smoother(None), "smoother was fixed-lag and is now None"),
        (STORED.summaries(covariance=True), r"summaries\.covariance was False and is now True"),
        (STORED.keep(1), r"keep was \[\] and is now \[1\]"),
        (STORED.set(tau=2.0).seed(1), r"model\.tau was .*; seed was"),
    ],
)
def test_another_model_parameter_or_option(folder, pipeline, message):
    assert_refused(pipeline.checkpoint(folder), folder, message, **DATA)


def test_a_history_cannot_begin_midway(folder):
    assert_refused(STORED.checkpoint(folder, history=True), folder, "history was False", **DATA)


@pytest.mark.parametrize(
    ("y", "data", "message"),
    [
        ([1, 0.5, 2, 1, 3], DATA, r"observation 'y' at step 2 was 0\.0 and is now 0\.5"),
        ([1, 0, np.nan, 1, 3], DATA, r"at step 3 was 2\.0 and is now nan"),
        (Y[:2], {"covariates": {"u": [1, 2]}}, "has filtered 3 observations, and the data now have only 2"),
        (Y, {**DATA, "times": [1, 2, 3.5, 4, 5]}, r"the time at step 3.* was 3\.0 and is now 3\.5"),
        (Y, {**DATA, "t0": -1}, r"t0 was 0\.0 and is now -1\.0"),
        (Y, {"covariates": {"u": [0, 2, 3, 4, 5]}}, r"covariate 'u' at step 1 was 1\.0 and is now 0"),
        (Y, {}, r"the covariates were \['u'\] and are now \[\]"),
        ({"flow": Y}, DATA, r"columns were \['y'\] and are now \['flow'\]"),
    ],
)
def test_another_past(folder, y, data, message):
    assert_refused(STORED.checkpoint(folder), folder, message, y, **data)


def test_other_dates(tmp_path):
    y = pd.Series(Y, pd.date_range("2020-01-01", periods=5))
    pipeline = small().checkpoint(tmp_path)
    pipeline.run(y)
    assert_refused(pipeline, tmp_path, "the date at step 1.* was '2020-01-01.* is now '2020-01-02", y.shift(1, "D"))


def test_observations_that_are_yet_to_come_may_change(folder):
    y = [*Y[:3], -1.0, 0.0]
    same_result(STORED.checkpoint(folder).run(y, **DATA), STORED.run(y, **DATA))


def test_nested_parameters_and_arrays_are_named_by_their_paths(tmp_path):
    @attrs.frozen
    class Mapped(Walk):
        table: np.ndarray = attrs.field(factory=lambda: np.zeros(100))

    def pipeline(model, walk=0.1):
        return small(smc.SelfOrganizing(model, tau=smc.Unknown(Uniform(0.5, 2), walk=walk))).checkpoint(tmp_path)

    stop(pipeline(Mapped(), 0.01), Y, 1)
    assert_refused(pipeline(Mapped(), 0.02), tmp_path, r"model\..*tau\.walk was 0\.01 and is now 0\.02")
    assert_refused(pipeline(Mapped(table=np.eye(100)[50]), 0.01), tmp_path, r"model\..*table has other contents")


def edited(**methods):
    """A class of one name, whatever its code."""
    return small(attrs.frozen(type("Edited", (TwoWay,), methods))())


@pytest.mark.parametrize(
    ("method", "function", "step"),
    [
        ("initial", lambda self, step: {"x": Normal(0, 1.001)}, 0),
        ("transition", lambda self, x, step: {"x": Normal(0.999999 * x["x"], 1.0)}, 1),
        ("transition", lambda self, x, step: {"x": Laplace(x["x"], 1.0)}, 1),
        ("transition", lambda self, x, step: {"x": Normal(x["x"] + (step.t == 3), 1.0)}, 3),
        ("observation", lambda self, x, step: Normal(x["x"], 1.000001), 1),
        ("derived", lambda self, x, step: {"positive": x["x"] > 1}, 1),
        ("backward", lambda self, x, step: {"x": Normal(x["x"], 2.0)}, 1),
    ],
)
def test_edited_behaviour(method, function, step, tmp_path):
    stop(edited().checkpoint(tmp_path, every=1), Y, 3)
    message = rf"behaviour has changed: Edited\.{method} gives other values at step {step}"
    assert_refused(edited(**{method: function}).checkpoint(tmp_path), tmp_path, message)


def test_an_edited_guide(tmp_path):
    def guided(scale):
        return edited(guide=lambda self, x, step: {"x": Normal(x["x"], scale)}).proposal("guided").checkpoint(tmp_path)

    stop(guided(1.2), Y, 2)
    assert_refused(guided(1.3), tmp_path, "the proposal for Edited gives other values")
    guided(1.2).run(Y)


def test_a_new_component(tmp_path):
    stop(edited().checkpoint(tmp_path), Y, 2)
    wider = edited(
        initial=lambda self, step: {"x": Normal(0, 1), "z": 0.0},
        transition=lambda self, x, step: {"x": Normal(x["x"], 1), "z": x["x"]},
        backward=lambda self, x, step: None,
    )
    assert_refused(wider.checkpoint(tmp_path), tmp_path, "had the components .*'x'.* and now has .*'z'")


def test_an_edit_that_changes_no_value_is_accepted(tmp_path):
    stop(edited().checkpoint(tmp_path), Y, 2)
    tidied = edited(
        transition=lambda self, x, step: {"x": Normal(x["x"] + self.drift, 1.0)},
        drift=0.0,
        __annotations__={"drift": float},
    )
    assert_refused(tidied.set(drift=0.5).checkpoint(tmp_path), tmp_path, r"model\.drift was 0\.0 and is now 0\.5")
    same_result(tidied.checkpoint(tmp_path).run(Y), edited().run(Y))


def test_a_model_that_fails_on_the_trial_particles_is_still_saved(tmp_path):
    def observation(self, x, step):
        if step.t == 4 and step.size not in (64, 11):
            raise IndexError("off the map")
        return Normal(x["x"], 1.0)

    pipeline = edited(observation=observation)
    stop(pipeline.checkpoint(tmp_path), Y, 4)
    same_result(pipeline.checkpoint(tmp_path).run(Y), pipeline.run(Y))


def test_noise_that_no_seed_governs_is_not_taken_for_an_edit(tmp_path):
    def pipeline(scale):
        return edited(
            transition=lambda self, x, step: {"x": x["x"] + np.random.default_rng().normal(size=step.size)},
            observation=lambda self, x, step: Normal(x["x"], scale),
        ).checkpoint(tmp_path)

    stop(pipeline(1.0), Y, 2)
    assert_refused(pipeline(2.0), tmp_path, r"Edited\.observation")
    with pytest.warns(smc.SmcWarning, match=r"Edited\.transition gave other values each time"):
        assert len(pipeline(1.0).run(Y)) == 5


def test_another_processor_may_round_the_scripts_numbers_otherwise(tmp_path, monkeypatch):
    stop(small().checkpoint(tmp_path), LONG, 5)
    monkeypatch.setitem(environment(), "processor", "another")
    pipeline = small().set(tau=np.nextafter(1, 2)).checkpoint(tmp_path)
    assert_refused(pipeline, tmp_path, "observation 'y' at step 1", LONG + 1e-9)
    assert_refused(pipeline.set(tau=1 + 1e-9), tmp_path, r"model\.tau", LONG)
    with pytest.warns(smc.SmcWarning, match="processor was .* and is now 'another'"):
        result = pipeline.run(np.nextafter(LONG, 0))
    assert result.log_likelihood == pytest.approx(small().log_likelihood(LONG), abs=1e-9)


def test_another_processor_may_round_a_large_table_otherwise(tmp_path, monkeypatch):
    tabled = attrs.make_class(
        "Tabled", {"table": attrs.field(default=None, eq=False)}, (type(small().model),), frozen=True
    )

    def saving(table):
        return smc.Pipeline(tabled(table=table)).particles(50).seed(1).checkpoint(tmp_path)

    table = np.cos(np.arange(2000.0))
    stop(saving(table), Y, 2)
    assert_refused(saving(np.nextafter(table, 2)), tmp_path, "table has other contents")
    monkeypatch.setitem(environment(), "processor", "another")
    nudged, swapped = table + 1e-7 * (np.arange(2000) == 1500), table[np.r_[1009, 1:1009, 0, 1010:2000]]
    for other in (nudged, swapped, table.reshape(2, -1), np.where(table > 0.999, np.nan, table)):
        assert_refused(saving(other), tmp_path, "table has other contents")
    with pytest.warns(smc.SmcWarning, match="another environment"):
        assert len(saving(np.nextafter(table, 2)).run(Y)) == len(Y)


def test_a_version_with_other_noise_and_blocks_carries_on_and_still_checks_the_densities(tmp_path, monkeypatch):
    stop(edited().particles(203).checkpoint(tmp_path), Y, 2)
    monkeypatch.setitem(environment(), "smcframe", "99.0")
    monkeypatch.setattr("smcframe.model.rng.Randomness.key", lambda self, purpose: self.seed + len(purpose))
    monkeypatch.setattr("smcframe.engine.plan.default_block", lambda particles: 48)
    other = edited(observation=lambda self, x, step: Normal(x["x"], 1.01)).particles(203)
    assert_refused(other.checkpoint(tmp_path), tmp_path, r"Edited\.observation")
    pipeline = edited().particles(203).checkpoint(tmp_path)
    with pytest.warns(smc.SmcWarning) as caught:
        stop(pipeline, Y, 4)
    assert "gave other draws" in str(caught[0].message)
    assert "is now '99.0'" in str(caught[1].message)
    assert len(pipeline.run(Y)) == 5  # and with no warning: the folder is now this version's


def test_options_that_came_later_count_as_their_defaults(folder):
    path = folder / "checkpoint-000001.h5"
    description, arrays = files.read(path, "checkpoint")
    settings = description["settings"]
    del settings["keep"], settings["summaries"]["residuals"], settings["proposal"]["options"]["draws"]
    settings["resampler"]["class"] = "SinceRenamed"
    files.write(path, "checkpoint", description, arrays)
    assert_refused(STORED.keep(1).checkpoint(folder), folder, r"keep was \[\]", **DATA)
    assert_refused(STORED.set({"proposal.draws": 2}).checkpoint(folder), folder, "draws was 1", **DATA)
    same_result(STORED.checkpoint(folder).run(Y, **DATA), STORED.run(Y, **DATA))


def test_a_second_job_is_refused_and_the_first_goes_on(tmp_path):
    pipeline, errors = small().checkpoint(tmp_path, every=1), []

    def intrude():
        for call in (pipeline.run, pipeline.log_likelihood, lambda _: pipeline.start()):
            with pytest.raises(StorageError) as caught:
                call(Y)
            errors.append(str(caught.value))

    same_result(pipeline.observe(At(2, action=intrude)).run(Y), small().run(Y))
    assert len(errors) == 3
    assert all(f"in use by another job (process {os.getpid()} on" in each for each in errors)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_does_not_keep_the_lock(tmp_path):
    pipeline, (ready, written), children = small().checkpoint(tmp_path), os.pipe(), []

    def fork():
        if (child := os.fork()) == 0:
            os.write(written, b".")
            signal.pause()
            os._exit(0)
        children.append(child)
        os.read(ready, 1)

    try:
        pipeline.observe(At(2, action=fork)).run(Y[:3])
        assert len(pipeline.run(Y)) == 5
    finally:
        os.kill(children[0], signal.SIGKILL)
        os.waitpid(children[0], 0)
