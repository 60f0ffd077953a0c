"""One filter on the card gives the CPU's result, bit for bit."""

import copy
import json
import pickle

import numpy as np
import pytest
from scipy import special

import smcframe as smc
from smcframe import distributions as d
from smcframe.backends.cuda import loop
from smcframe.cli import main
from support import cards
from support.compiling import toy
from support.judging import DRIVEN_DATA, DRIVEN_Y, SWITCHED_Y, Driven, Flowing, Remembering, Switched
from support.model_zoo import DISTRIBUTIONS, WRAPPED
from support.parallel import Mixed
from support.saving import At, same_cloud, same_result, stop
from support.walk import Walk, errors_from, posterior

pytestmark = pytest.mark.filterwarnings("error:The GPU could not", "ignore:(?!The GPU):smcframe.SmcWarning")
Y = np.array([0.4, 1.9, np.nan, 4.0, 1.1, -0.7, 0.2])
WALK = smc.Pipeline(Walk()).particles(203).seed(4)
BRIEF = WALK.summaries(quantiles=[0.3])
LAGGED = BRIEF.smoother("fixed-lag", lag=3)


def same_on_both(pipeline, y=Y, **data):
    found, expected = pipeline.device("cuda").run(y, **data), pipeline.run(y, **data)
    assert (found.backend, expected.backend) == ("cuda", "cpu")
    same_result(found, expected)
    assert found.clouds.keys() == expected.clouds.keys()
    return found, expected


def same_likelihood(pipeline, y, rounding=0.0, **data):
    """By the kernel that makes no summaries, which is the quicker to compile."""
    found = pipeline.device("cuda").log_likelihood(y, **data)
    assert np.isfinite(found) and found == pytest.approx(pipeline.log_likelihood(y, **data), rel=rounding, abs=0)


@pytest.mark.parametrize(
    ("options", "launch"),
    [
        ({"threads": 32, "shared_words": 30_000}, (1, True, False)),
        ({"threads": 256, "shared_words": 30_000}, (1, True, False)),
        ({"threads": 64, "shared_words": 100}, (1, False, False)),
        ({"threads": 64, "blocks": 3}, (3, False, True)),
        ({"threads": 32, "blocks": 34}, (34, False, True)),
    ],
)
def test_the_likelihood_is_the_same_however_the_threads_are_grouped(monkeypatch, options, launch):
    host = cards.use_host(monkeypatch, **options)
    same_likelihood(WALK.particles(2201, block=2).resample_below(0.7), Y[:4])  # 1,101 blocks: a tree of three levels
    blocks, shared_words, together = host.launches[-1]
    assert (blocks, shared_words > 2201, together) == launch


@pytest.mark.parametrize("particles", [1, 2, 31, 128, 129, 1000, 5000, 20_001])
def test_any_number_of_particles(card, particles):
    same_likelihood(WALK.particles(particles).resample_below(1), Y)


@pytest.mark.parametrize(
    "pipeline",
    [
        WALK.resampler("stratified"),
        WALK.resampler("deterministic"),
        WALK.resample_below(0),
        WALK.proposal("bootstrap", draws=3),
        WALK.set(sigma=1e-3),  # one particle takes all the weight
    ],
)
def test_each_way_of_resampling(card, pipeline):
    same_likelihood(pipeline, Y)


def test_the_likelihood_agrees_with_kalmans(card):
    values = WALK.particles(500).device("cuda").log_likelihoods(Y, {"tau": np.ones(200)})
    assert errors_from(np.exp(values - posterior(Y)[0]), 1.0) < 3.5


def test_summaries_of_vectors_counts_and_derived_values_with_a_fixed_lag(card):
    pipeline = smc.Pipeline(Mixed()).particles(301, block=64).seed(2).summaries(quantiles=[0.4])
    found, expected = same_on_both(pipeline.smoother("fixed-lag", lag=2).keep(2), Y[:5])
    assert 0 < found.resampled.sum() < 5
    ahead = found.forecast(3).to_frame(), expected.forecast(3).to_frame()
    np.testing.assert_allclose(*ahead, rtol=1e-12, atol=1e-14)  # the CPU draws a forecast's observations by NumPy


@pytest.mark.parametrize("particles", [3, 203])
def test_more_quantiles_than_one_pass_finds(card, particles):
    same_on_both(WALK.particles(particles).summaries(quantiles=np.linspace(0, 1, 11), predicted=False), Y[:2])


@pytest.mark.parametrize("lag", [0, 1, 3, 9])
def test_a_lag_may_span_launches_or_the_whole_series(card, monkeypatch, lag):
    monkeypatch.setattr(loop, "_LAUNCH", 1e6)
    same_on_both(WALK.summaries(quantiles=[]).smoother("fixed-lag", lag=lag))


@pytest.mark.parametrize(
    "pipeline", [LAGGED.summaries(covariance=True, density=True, residuals=True), LAGGED.keep("all")]
)
def test_what_needs_every_cloud_is_made_on_the_host(card, pipeline):
    same_on_both(pipeline)


def test_angles_are_summarised_on_the_circle(card):
    model = toy(derived=lambda self, x, step: {"turn": 3 * x["a"]}, angles=("a", "turn"))
    found, expected = same_on_both(smc.Pipeline(model).particles(99).seed(1).summaries(quantiles=[]), Y[:3])
    assert found.forecast(2).to_frame().equals(expected.forecast(2).to_frame())


def test_a_cloud_stays_on_the_card_unless_it_is_read(monkeypatch):
    host = cards.use_host(monkeypatch)
    monkeypatch.setattr(loop, "_LAUNCH", 4e4)
    WALK.particles(1000).device("cuda").log_likelihood(Y)
    assert len(host.launches) > 3 and host.downloaded < 100


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (Switched(), {"y": SWITCHED_Y}),
        (Flowing(), {"y": DRIVEN_Y, "times": DRIVEN_DATA["times"], "t0": 0}),
        (Driven(), {"y": DRIVEN_Y, **DRIVEN_DATA}),
        (Remembering(), {"y": Y}),
        (WRAPPED["equations and numbers"], {"y": Y / 10}),
    ],
    ids=["gaps in a vector", "sub-steps and accumulators", "covariates", "the step before", "wrappers"],
)
def test_kinds_of_model(card, model, data):
    same_likelihood(smc.Pipeline(model).particles(203).seed(1), **data)


def test_tables_and_shared_values_that_only_the_cpu_can_work_out(card):
    table = np.sqrt(np.arange(1.0, 30.0))

    def transition(x, step):
        spread = np.interp(x["a"], [-1, 0, 3], [1.0, 0.4, 2.0]) + np.take(table, x["k"] + step.t)
        return {"a": d.Normal(x["a"] * special.j0(step.time), spread)}

    same_likelihood(smc.Pipeline(toy(transition, max_substep=0.3)).particles(203).seed(1), Y)


def test_every_distribution_is_drawn_and_scored(card):
    def laws(x):
        return {name: law(np.tanh(x["v"][0]), np.exp(x["v"][1] / 4)) for name, law in DISTRIBUTIONS.items()}

    def transition(x, step):
        shares = np.exp(np.tanh(x["v"]))
        vectors = (
            d.MultivariateNormal(x["v"], np.eye(3) + 1),
            d.Dirichlet(shares),
            d.Multinomial(9, shares / sum(shares)),
        )
        drawn = [*(step.draw(law) for law in laws(x).values()), *(step.draw(law)[1] for law in vectors)]
        return {"a": sum(np.arctan(1.0 * each) for each in drawn)}

    model = toy(transition, lambda x, step: laws(x) | {"sum": d.Normal(x["a"], 3.0)})
    y = {name: [0.5 if name == "Beta" else 1.0] * 2 for name in (*DISTRIBUTIONS, "sum")}
    same_likelihood(smc.Pipeline(model).particles(203).seed(1), y, rounding=1e-11)


@pytest.mark.parametrize("devices", [("cuda", "cpu", "cuda"), ("cpu", "cuda", "cpu")])
def test_a_stopped_run_carries_on_on_the_other_device(card, devices, tmp_path):
    saved = LAGGED.checkpoint(tmp_path)
    stop(saved.device(devices[0]), Y, 2)
    stop(saved.device(devices[1]), Y, 4)
    stop(saved.device(devices[0]), Y, 6, "smoother")
    same_result(saved.device(devices[2]).run(Y), LAGGED.run(Y))


def test_a_history_on_disk_and_an_observer(card, tmp_path):
    watcher = At()
    found = BRIEF.checkpoint(tmp_path, history=True).device("cuda").observe(watcher).run(Y)
    assert watcher.seen == [("filter", t) for t in range(1, len(Y) + 1)]
    same_cloud(found.clouds["filtered", 4], BRIEF.keep(4).run(Y).clouds["filtered", 4])


def test_an_online_filter_and_its_copies(card):
    online = LAGGED.device("cuda").start()
    for value in Y[:4]:
        online.update(value)
    for each in (copy.deepcopy(online), pickle.loads(pickle.dumps(online)), online):
        for value in Y[4:]:
            each.update(value)
        same_result(each.result(), LAGGED.run(Y))


def test_a_large_cloud_on_a_real_card():
    if reason := cards.why_no_card():
        pytest.skip(reason)
    same_on_both(WALK.particles(2**22 + 5).smoother("fixed-lag", lag=2))


def test_the_command_takes_a_device(card, tmp_path, capsys):
    (tmp_path / "y.csv").write_text("y\n" + "\n".join(map(str, np.nan_to_num(Y))))

    def facts(*flags):
        told = "--model stochastic-volatility --particles 99 --seed 1 --set summaries.quantiles=[0.5] --no-plots --json"
        assert main(["run", str(tmp_path / "y.csv"), "--out", str(tmp_path / flags[1]), *flags, *told.split()]) == 0
        return json.loads(capsys.readouterr().out)

    found, expected = facts("--device", "cuda"), facts("--device", "cpu")
    assert (found["settings"]["backend"], expected["settings"]["backend"]) == ("cuda", "cpu")
    assert found["log_likelihood"] == expected["log_likelihood"]
