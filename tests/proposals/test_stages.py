"""A plugin's proposal joins the compiled loop through its `stages`."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pytest
from scipy import linalg, stats

import smcframe as smc
from smcframe.distributions import Normal
from smcframe.errors import OptionError, PluginError
from smcframe.parts import Arrays, Batch, Cloud, Context, Memory, Moment, Stages
from smcframe.proposals import SystemNoise
from support.laws import LEVEL
from support.saving import LONG, same_result
from support.sharing import Route, by_numpy, watch_route
from support.walk import Walk, Y, errors_from, posterior
from support.whole_runs import assert_one_result, in_the_loop

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
WALK = smc.Pipeline(Walk()).particles(203, block=48).seed(4)
Moved = tuple[Arrays, np.ndarray]


@attrs.frozen
class Plain(smc.Proposal):
    """A subclass that changes `move` must name `stages` again."""

    def stages(self, context: Context) -> Stages:
        return Stages(move=self.move)

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> Moved:
        new = context.dynamics.transition(x, moment, batch)
        return new, context.dynamics.log_likelihood(new, moment, batch)


def test_a_plugin_that_does_what_the_bootstrap_filter_does_gives_its_numbers() -> None:
    y = np.append(LONG, [np.nan, 1.0])
    result = assert_one_result(WALK.proposal(Plain()), y)
    assert result.log_likelihood == pytest.approx(WALK.log_likelihood(y), rel=1e-12)


@attrs.frozen
class Tilted(Plain):
    spread: float = 1.5

    def stages(self, context: Context) -> Stages:
        return Stages(look_ahead=self.guess, floor=0.1)

    def guess(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> np.ndarray:
        return -0.5 * ((moment.y[0] - x["x"]) / self.spread) ** 2


def test_a_look_ahead_leaves_the_likelihood_unbiased(monkeypatch: pytest.MonkeyPatch) -> None:
    pipeline = WALK.proposal(Tilted()).resample_below(1)
    assert assert_one_result(pipeline, Y).log_likelihood != WALK.resample_below(1).log_likelihood(Y)
    route = watch_route(monkeypatch)
    found = pipeline.particles(10).log_likelihoods(Y, {"tau": [1.0] + [0.7] * 8000})[1:]
    assert route == Route(traces=1, shared=8001)
    assert errors_from(np.exp(found - posterior(Y, tau=0.7)[0]), 1.0) < 4


@attrs.frozen
class Widened(Plain):
    """It reads the model's parameters itself."""

    stages = Plain.stages

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> Moved:
        tau = context.dynamics.model.tau
        noise = batch.noise("wide", moment.t).normal()
        new = {"x": x["x"] + 2 * tau * noise}
        return new, context.dynamics.log_likelihood(new, moment, batch) - 1.5 * noise**2 + np.log(2)


def test_a_stage_sees_the_parameters_of_each_row(monkeypatch: pytest.MonkeyPatch) -> None:
    pipeline = WALK.particles(100).proposal(Widened())
    values = {"tau": [0.5, 2.0, 1.0]}
    route = watch_route(monkeypatch)
    np.testing.assert_allclose(pipeline.log_likelihoods(Y, values), by_numpy(pipeline, Y, values), rtol=1e-10)
    assert route == Route(traces=1, shared=3)


@attrs.frozen
class Penalised(Plain):
    penalty: Callable[[Arrays, Moment], Any]
    stages = Plain.stages

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> Moved:
        new, log_weights = Plain.move(self, x, moment, batch, context)
        return new, log_weights - self.penalty(new, moment)


def unseen_alias(x: Arrays, moment: Moment) -> Any:
    first = second = np.where(moment.t > 3, 0.0, 0.0)
    first += moment.t > 3
    return second


@pytest.mark.parametrize(
    ("penalty", "reason"),
    [
        (lambda x, moment: 1.0 if x["x"][0] > 0 else 0.0, "cannot be traced"),
        (lambda x, moment: np.median(x["x"]), "cannot be traced"),
        (unseen_alias, "at step 4"),
    ],
)
def test_a_stage_that_cannot_be_traced_runs_as_numpy_and_says_why(penalty: Callable[..., Any], reason: str) -> None:
    pipeline = WALK.proposal(Penalised(penalty))
    result = pipeline.run(Y)
    assert (result.backend, result.compiled) == ("numpy", True)
    assert "Penalised's move" in result.settings["why_numpy"]
    assert reason in result.settings["why_numpy"]
    assert result.log_likelihood == pytest.approx(pipeline.compile(False).log_likelihood(Y), rel=1e-10)


def test_a_stage_that_compiles_only_where_nothing_is_observed_is_said_to_run_as_numpy() -> None:
    result = WALK.proposal(Penalised(lambda x, moment: np.median(x["x"]) if moment.present else 0.0)).run([*Y, np.nan])
    assert result.backend == "numpy"
    assert "Penalised's move cannot be traced" in result.settings["why_numpy"]


def test_a_stage_with_a_side_effect_is_called_at_every_step() -> None:
    seen = []
    pipeline = WALK.particles(50).proposal(Penalised(lambda x, moment: seen.append(moment.t) or 0.0))
    for _ in range(2):
        result = pipeline.run(Y)
        assert seen[-5:] == [1, 2, 3, 4, 5]
        assert result.backend == "numpy"
        assert "Penalised's move" in result.settings["why_numpy"]


def test_a_compiled_stage_that_gives_nan_gets_the_same_error() -> None:
    pipeline = WALK.proposal(Penalised(lambda x, moment: np.where(moment.t == 4, np.nan, 0.0)))
    for each in (pipeline, pipeline.compile(False)):
        with pytest.raises(PluginError, match=r"Penalised\.move gave the log-weight nan at step 4"):
            each.run(Y)


def test_a_subclass_that_changes_the_move_does_not_inherit_the_stages() -> None:
    class Halved(SystemNoise):
        def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> Moved:
            new, log_weights = super().move(x, moment, batch, context)
            return new, log_weights - np.log(2)

    result = WALK.proposal(Halved()).run(Y)
    assert result.settings["why_numpy"] == "the proposal Halved offers no stages"
    assert result.log_likelihood == pytest.approx(WALK.log_likelihood(Y) - 5 * np.log(2), rel=1e-12)


def test_a_floor_must_be_a_share() -> None:
    with pytest.raises(OptionError, match="floor"):
        Stages(floor=1.5)


@attrs.define
class Doubled:
    """A source of noise that doubles the normals of another."""

    noise: Any

    def normal(self, rows: tuple[int, ...] = ()) -> Any:
        return 2 * self.noise.normal(rows)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.noise, name)


@attrs.frozen
class Louder(Plain):
    stages = Plain.stages

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> Moved:
        return Plain.move(self, x, moment, batch.with_noise(lambda noise, purpose: Doubled(noise)), context)


def test_a_stage_can_replace_the_source_of_the_models_noise() -> None:
    result = assert_one_result(WALK.proposal(Louder()), LONG)
    assert result.log_likelihood == pytest.approx(WALK.set(tau=2.0).log_likelihood(LONG), rel=1e-10)


PHI, SIGMA = 0.8, 0.7


@attrs.frozen
class Reverting(smc.Model):
    def initial(self, step: smc.Step) -> dict[str, Any]:
        return {"x": Normal(0, 1)}

    def transition(self, x: smc.State, step: smc.Step) -> dict[str, Any]:
        return {"x": Normal(PHI * x["x"], 1)}

    def observation(self, x: smc.State, step: smc.Step) -> Any:
        return Normal(x["x"], SIGMA)


@attrs.frozen(eq=False)
class Conditional(smc.Proposal):
    """Conditional SMC with ancestor sampling (Lindsten, Jordan and Schön, 2014): particle 0 follows `path`."""

    path: np.ndarray
    sharpness: float = 1.0
    """The power of the transition density by which the path's ancestor is drawn. Only 1 is right."""
    resamples_always = True

    def stages(self, context: Context) -> Stages:
        return Stages(move=self.move, ancestor=self.reaching)

    def initial(self, moment: Moment, batch: Batch, context: Context) -> Arrays:
        return {"x": np.where(batch.numbers == 0, self.path[0], context.dynamics.initial(moment, batch)["x"])}

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> Moved:
        drawn = context.dynamics.transition(x, moment, batch)["x"]
        new = {"x": np.where(batch.numbers == 0, self.path[moment.t], drawn)}
        return new, context.dynamics.log_likelihood(new, moment, batch)

    def reaching(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> np.ndarray:
        return -0.5 * self.sharpness * (self.path[moment.t] - PHI * x["x"]) ** 2


@attrs.frozen
class OnePath(smc.Smoother):
    """Follows the ancestors of one particle, which is drawn by the last weights."""

    needs_history = True

    def turn(self, memory: Memory, cloud: Cloud, context: Context) -> Memory:
        particle = context.randomness.generator("path", 0).choice(context.share.total, p=cloud.weights.normalised)
        path = np.empty(cloud.t + 1)
        for t in range(cloud.t, -1, -1):
            arrays, _, ancestors = context.history.entry(t)
            path[t] = arrays["x"][particle]
            particle = particle if ancestors is None else ancestors[particle]
        return {("path",): path}

    def conclude(self, memory: Memory, context: Context) -> Memory:
        return memory


def conditional(path: np.ndarray, sharpness: float = 1.0) -> smc.Pipeline:
    pipeline = smc.Pipeline(Reverting()).particles(3).seed(1).resampler("multinomial")
    return pipeline.proposal(Conditional(path, sharpness)).summaries(predicted=False, quantiles=())


def after_one_sweep(sharpness: float, steps: int = 20_000) -> tuple[float, float]:
    """From an exact draw of the smoother: the p-value that the new path is one too, and the share of it that is new.

    The smoother is normal with a tridiagonal precision, whose Cholesky factor turns a draw into independent normals.
    """
    rng = np.random.default_rng(1)
    y = rng.normal(0, 1.8, steps)
    diagonal = 1 + np.append(np.full(steps, PHI**2), 0) + np.append(0, np.full(steps, SIGMA**-2))
    root = linalg.cholesky_banded([np.full(steps + 1, -PHI), diagonal])
    mean = linalg.cho_solve_banded((root, False), np.append(0, y / SIGMA**2))
    before = mean + linalg.solve_banded((0, 1), root, rng.normal(size=steps + 1))
    after = in_the_loop(conditional(before, sharpness).smoother(OnePath()), y).extras["path",]
    offset = after - mean
    normals = root[1] * offset + np.append(root[0, 1:] * offset[1:], 0)
    scores = [normals.sum(), (normals**2 - 1).sum() / 2**0.5, normals[1:] @ normals[:-1]]
    return stats.chi2(3).sf(np.square(scores).sum() / steps), np.mean(after != before)


def test_conditional_smc_with_ancestor_sampling_leaves_the_smoother_invariant() -> None:
    chance, renewed = after_one_sweep(1.0)
    assert chance > LEVEL
    assert renewed > 0.2
    assert after_one_sweep(0.5)[0] < LEVEL


def test_a_pinned_particle_is_the_same_in_single_steps_and_on_any_workers() -> None:
    path = np.append(0.0, LONG)
    pipeline = conditional(path).particles(203, block=48).smoother("stored-path").keep("all")
    result = assert_one_result(pipeline, LONG)
    assert [result.clouds["filtered", t]["x"][0] for t in range(len(path))] == path.tolist()
    for executor in ("threads", "multiprocessing"):
        same_result(pipeline.executor(executor, workers=2).run(LONG), result)
