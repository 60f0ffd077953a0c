"""The posterior of the parameters and the states, by particle Gibbs with ancestor sampling.

A sweep moves each parameter in turn by Metropolis steps, with the path of the states held fixed. It then draws a new
path from the conditional filter, at the new parameters.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.engine.cloud import Arrays
from smcframe.errors import OptionError, warn
from smcframe.executors import Executor
from smcframe.inference.chain import ChainState, Sampler, iteration_stream
from smcframe.inference.conditional import Conditional, log_joint
from smcframe.inference.filters import Member, drawn_path, members_at
from smcframe.inference.likelihood import Source, shown
from smcframe.inference.particle_metropolis import run_chains
from smcframe.inference.posterior import Posterior
from smcframe.pipeline.pipeline import Pipeline
from smcframe.proposals import SystemNoise
from smcframe.resamplers import Multinomial, Systematic

_ROUNDS = 2
"""How many Metropolis steps each parameter takes in a sweep."""
_AIM = 0.44
_KEPT_NUMBERS = 256
"""About how many numbers of the paths are kept for each draw. A longer path is kept at every few draws."""


def particle_gibbs(
    pipeline: Source,
    y: Any,
    priors: Mapping[Any, Any],
    draws: int = 1000,
    chains: int = 4,
    *,
    warmup: int = 500,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, Any] | None = None,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> Posterior:
    """Draws from the exact posterior with a few tens of particles, for a model whose transition has a density.

    The arguments are those of `pmmh`. The result's `log_likelihoods` are the log densities of the data together with
    the path that each draw was made from.
    """
    if isinstance(pipeline, Pipeline) and not pipeline.plan.method:
        plan = pipeline.plan
        if plan.proposal != SystemNoise() or plan.resampler not in (Systematic(), Multinomial()):
            warn("The proposal and the resampler have no effect: particle_gibbs has its own.")
    told = draws, chains, warmup, start, bounds, (times, t0, covariates)
    return run_chains("particle_gibbs", lambda _: (GibbsSampler, {}), pipeline, y, priors, *told)


@attrs.define(eq=False)
class GibbsState(ChainState):
    path: np.ndarray = attrs.Factory(lambda: np.empty((0, 0)))
    """Those of all the series, one under another."""
    log_steps: np.ndarray = attrs.field()
    """The log of each parameter's step, on the free scale."""

    @log_steps.default
    def _first_steps(self) -> np.ndarray:
        return np.log(self.covariance.diagonal()) / 2


@attrs.frozen(eq=False)
class GibbsSampler(Sampler):
    state = GibbsState

    @staticmethod
    def suited(pipeline: Pipeline) -> Pipeline:
        return pipeline._planned(proposal=Conditional(), resampler=Multinomial())

    def paths(
        self, rows: np.ndarray, kept: list[dict[int, np.ndarray]], picks: Sequence[tuple[int, int]]
    ) -> list[Arrays]:
        """Each is that of the latest draw whose path was kept."""
        found = []
        for chain, iteration in picks:
            latest = max(at for at in kept[chain] if at <= iteration)
            members, record = self._members(rows[chain, latest, 2:]) or [], dict[str, np.ndarray]()
            for number, (member, path) in enumerate(zip(members, _parts(kept[chain][latest], members), strict=True)):
                record |= member.described(path, number)
            found.append(record)
        return found

    def _kept(self, state: ChainState) -> np.ndarray | None:
        assert isinstance(state, GibbsState)
        since, stride = state.iteration - self.warmup, max(state.path.size // _KEPT_NUMBERS, 1)
        return state.path if since >= 0 and since % stride == 0 else None

    def _step(self, states: Mapping[int, ChainState], executor: Executor) -> None:
        for chain, state in states.items():
            assert isinstance(state, GibbsState)
            self._sweep(chain, state)

    def _sweep(self, chain: int, state: GibbsState) -> None:
        iteration = state.iteration
        rng = self.randomness.child("chain", chain).generator("gibbs", iteration)
        stream, members = iteration_stream(chain, iteration), self._members(state.point)
        if members is None:
            raise OptionError(
                f"Chain {chain} starts at {shown(self.priors.transforms.constrain(state.point))}, which the function "
                "rules out: give a start= that is further from such values, or bounds=."
            )
        if iteration == 0:
            members[0].prepared  # noqa: B018 - a model with no density is refused before any filter runs
            plain = (m.prepare(m.plan.but(proposal=SystemNoise())).at(None, m.key((*stream, "first"))) for m in members)
            state.path = np.vstack([drawn_path(each, rng) for each in plain])
        state.log_likelihood, state.path = _log_joint(members, state.path)
        state.log_prior = self.priors.log_density(state.point)
        for at in list(range(len(state.point))) * _ROUNDS:
            members = self._move(at, state, rng) or members
        pairs = zip(members, _parts(state.path, members), strict=True)
        state.path = np.vstack([drawn_path(member.filter(stream, path), rng) for member, path in pairs])

    def _move(self, at: int, state: GibbsState, rng: np.random.Generator) -> list[Member] | None:
        """A Metropolis step of one parameter. Gives the members at the new point, if it is accepted."""
        point = state.point.copy()
        point[at] += math.exp(state.log_steps[at]) * rng.standard_normal()
        prior, chance = self.priors.log_density(point), 0.0
        if members := self._members(point) if prior > -math.inf else None:
            value, path = _log_joint(members, state.path)
            chance = math.exp(min(value + prior - state.log_likelihood - state.log_prior, 0.0))
        if state.iteration < self.warmup:
            state.log_steps = state.log_steps.copy()
            state.log_steps[at] += (chance - _AIM) / (state.iteration + 1) ** 0.5
        if not rng.random() < chance:
            return None
        state.point, state.path, state.log_likelihood, state.log_prior = point, path, value, prior
        state.origin = state.iteration
        return members

    def _members(self, point: np.ndarray) -> list[Member] | None:
        return members_at(self.likelihoods, self.priors.transforms.constrain(point))


def _parts(path: np.ndarray, members: list[Member]) -> list[np.ndarray]:
    return [path] if len(members) == 1 else np.split(path, np.cumsum([len(m.series) + 1 for m in members[:-1]]))


def _log_joint(members: list[Member], path: np.ndarray) -> tuple[float, np.ndarray]:
    values, paths = zip(*map(log_joint, members, _parts(path, members)), strict=True)
    return sum(values), np.vstack(paths)
