"""With every built-in part, the compiled loop gives the engine's results, on any workers and after a resume."""

from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe.backends.cpu import backend, loop
from smcframe.distributions import Normal
from smcframe.proposals.operators import creep_mutation
from smcframe.smoothers import backward_simulation
from support import mpi
from support.judging import DRIVEN_DATA, DRIVEN_Y, SWITCHED_Y, Driven, Flowing, Remembering, Switched
from support.parallel import Mixed, digests
from support.saving import TwoWay, same_cloud, same_result, stop
from support.walk import errors_from, posterior, same_bits
from support.whole_runs import assert_one_result, in_single_steps, in_the_loop

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
Y = np.cumsum(np.random.default_rng(2).normal(0, 0.7, 23))
Y[[4, 5, 22]] = np.nan


@attrs.frozen
class Bent(TwoWay):
    def observation(self, x: smc.State, step: smc.Step) -> Any:
        return Normal(x["x"] + 0.3 * np.sin(x["x"]), self.sigma)


@attrs.frozen
class Helped(TwoWay):
    def guide(self, x: smc.State, step: smc.Step) -> dict[str, Any]:
        return {"x": Normal(0.5 * (x["x"] + step.y), 0.9)}

    def look_ahead(self, x: smc.State, step: smc.Step) -> Any:
        return Normal(x["x"], 1.5)


def of(model: smc.Model) -> smc.Pipeline:
    """Five blocks, of which the last is short."""
    return smc.Pipeline(model).particles(203, block=48).seed(4)


WALK = of(TwoWay())
MIXED = of(Mixed())
SWITCHED = of(Switched())
GENETIC = {"bounds": (-8, 8), "crossover": 0.5, "mutation": 0.3}
FLOWING = {"y": DRIVEN_Y, "times": DRIVEN_DATA["times"], "t0": 0}
CASES = {
    "multinomial": WALK.resampler("multinomial"),
    "residual": WALK.resampler("residual").resample_below(1),
    "sorted": WALK.resampler("stratified", sort_by="x"),
    "sorted by a row": MIXED.resampler("stratified", sort_by="v[1]"),
    "sorted by an integer": MIXED.resampler("residual", sort_by="count"),
    "draws": WALK.proposal("bootstrap", draws=3),
    "draws, multinomial": WALK.proposal("bootstrap", draws=3).resampler("multinomial"),
    "optimal": WALK.proposal("guided"),
    "linearised": of(Bent()).proposal("guided"),
    "own guide": of(Helped()).proposal("guided"),
    "auxiliary": WALK.proposal("auxiliary"),
    "auxiliary, always": WALK.proposal("auxiliary").resample_below(1),
    "auxiliary, never": WALK.proposal("auxiliary").resample_below(0),
    "auxiliary by trials": of(Bent()).proposal("auxiliary", trials=2),
    "own look-ahead": of(Helped()).proposal("auxiliary").smoother("fixed-lag", lag=3),
    "genetic": WALK.proposal("genetic", **GENETIC),
    "creep": WALK.proposal("genetic", mutate=creep_mutation, **GENETIC).smoother("stored-path"),
    "partly missing": SWITCHED.resampler("multinomial"),
    "partly missing, auxiliary": SWITCHED.proposal("auxiliary", trials=2),
    "sub-steps": of(Flowing()).resampler("residual").smoother("fixed-lag", lag=2),
    "sub-steps, auxiliary": of(Flowing()).proposal("auxiliary", trials=2),
    "previous": of(Remembering()).smoother("backward-simulation"),
    "previous, guided": of(Remembering()).proposal("guided").smoother("fixed-lag", lag=2),
    "covariates": of(Driven()).proposal("guided").smoother("backward-simulation", moves=2),
    "kept steps": MIXED.keep(1, 7, 8, 22),
    "all kept": MIXED.keep("all").smoother("fixed-lag", lag=5),
    "other summaries": MIXED.summaries(covariance=True, density=["h"], residuals=True),
    "stored paths": MIXED.smoother("stored-path").keep(3),
    "fixed point": WALK.smoother("fixed-point", at=6),
    "backward simulation": MIXED.smoother("backward-simulation", trajectories=9).keep(0, 11),
    "two-filter": WALK.smoother("two-filter"),
}
DATA = {Switched: {"y": SWITCHED_Y}, Flowing: FLOWING, Driven: {"y": DRIVEN_Y, **DRIVEN_DATA}}


def data_of(pipeline: smc.Pipeline) -> dict[str, Any]:
    return DATA.get(type(pipeline.model), {"y": Y})


@pytest.mark.parametrize("name", CASES)
def test_the_loop_gives_the_engines_result_on_any_threads(name: str) -> None:
    pipeline = CASES[name]
    result = assert_one_result(pipeline, **data_of(pipeline))
    same_result(pipeline.executor("threads", workers=2).run(**data_of(pipeline)), result)


RESUMED = ["sorted by an integer", "draws", "own look-ahead", "creep", "sub-steps", "previous", "covariates"]
RESUMED += ["partly missing", "kept steps", "two-filter"]


@pytest.mark.parametrize("name", RESUMED)
def test_a_run_that_is_stopped_twice_gives_the_same(name: str, tmp_path: Path) -> None:
    pipeline = CASES[name]
    saved = pipeline.checkpoint(tmp_path)
    for t in (1, 5):
        stop(saved, t=t, **data_of(pipeline))
    same_result(in_the_loop(saved, **data_of(pipeline)), pipeline.run(**data_of(pipeline)))


SPREAD = ["multinomial", "sorted by an integer", "draws", "own look-ahead", "creep", "backward simulation"]


def spread(executor: str, options: dict[str, int]) -> dict[str, Any]:
    return {name: digests(CASES[name].executor(executor, **options).run(Y[:12])) for name in SPREAD}


def test_processes_and_ranks_give_the_same() -> None:
    expected = spread("serial", {})
    assert spread("multiprocessing", {"workers": 2}) == expected
    assert mpi.on_ranks(2, spread, "mpi", {}) == [expected] * 2


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize("batch", [2, 5, 100])
def test_a_fixed_lag_may_be_longer_or_shorter_than_a_call(
    threshold: float, batch: int, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setattr(loop, "_MOST_STEPS", batch)
    for lag in (0, 1, 2, 5, 7, 19, 23, 40):
        pipeline = MIXED.particles(50).resample_below(threshold).smoother("fixed-lag", lag=lag).keep(2, 16)
        same_result(in_the_loop(pipeline, Y), in_single_steps(pipeline, Y))


def test_paths_may_be_drawn_back_in_several_calls(monkeypatch: pytest.MonkeyPatch) -> None:
    pipeline = CASES["previous"]
    expected = in_single_steps(pipeline, Y)
    drawn = []
    paths = backend.CpuBackend.paths
    monkeypatch.setattr(backend.CpuBackend, "paths", lambda *given: drawn.append(paths(*given)) or drawn[-1])
    monkeypatch.setattr(backward_simulation, "_AT_ONCE", 203 * 4 * 5)
    same_result(pipeline.run(Y), expected)
    assert len(drawn) > 2
    assert None not in drawn


@pytest.mark.parametrize("name", ["multinomial", "stored paths", "backward simulation"])
def test_a_history_on_disk_holds_every_cloud(name: str, tmp_path: Path) -> None:
    pipeline = CASES[name]
    found = in_the_loop(pipeline.checkpoint(tmp_path, history=True, every=9), Y)
    same_bits(found, pipeline.run(Y))
    expected = in_single_steps(pipeline.keep("all"), Y)
    for t in range(len(Y) + 1):
        same_cloud(found.clouds["filtered", t], expected.clouds["filtered", t])


@pytest.mark.parametrize("name", ["draws", "multinomial", "own look-ahead", "genetic", "backward simulation"])
def test_a_few_thousand_particles_in_one_batch_run_on_threads(name: str, monkeypatch: pytest.MonkeyPatch) -> None:
    pipeline = CASES[name].particles(4501)
    y = np.tile(Y, 2)
    expected = pipeline.run(y)
    threads = []
    on_threads = loop.Loop._on_threads
    monkeypatch.setattr(loop.Loop, "_on_threads", lambda own, n: threads.append(len(own.own)) or on_threads(own, n))
    for workers in (2, 3):
        same_result(pipeline.executor("threads", workers=workers).run(y), expected)
    assert set(threads) == {2, 3}


@pytest.mark.parametrize("name", ["multinomial", "residual", "sorted", "draws"])
def test_the_loops_likelihood_is_unbiased(name: str) -> None:
    """Few particles make any bias large."""
    pipeline = CASES[name].particles(12).smoother(None)
    y = Y[:6]
    ratios = np.exp(pipeline.log_likelihoods(y, {}, streams=range(10_000)) - posterior(y)[0])
    assert ratios.std() / np.sqrt(len(ratios)) < 0.02
    assert errors_from(ratios, 1.0) < 4


@pytest.mark.parametrize("name", ["optimal", "own guide", "own look-ahead", "sub-steps, auxiliary", "previous, guided"])
def test_the_compiled_guides_agree_with_kalman(name: str) -> None:
    pipeline = CASES[name].particles(4000).smoother(None)
    data = data_of(pipeline) if "sub-steps" in name else {"y": Y[:8]}
    exact = smc.exact.kalman_log_likelihood(pipeline.model, **data)
    ratios = np.exp([pipeline.stream(run).log_likelihood(**data) - exact for run in range(12)])
    assert ratios.std() / np.sqrt(12) < 0.015
    assert errors_from(ratios, 1.0) < 4.5
