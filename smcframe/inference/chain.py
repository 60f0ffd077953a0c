"""One chain of particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

Its random numbers are addressed by chain and iteration, so it can be cut into tasks anywhere.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import attrs
import numpy as np

from smcframe.executors import Executor
from smcframe.inference.priors import Priors
from smcframe.model.rng import Randomness, Stream
from smcframe.pipeline.jobs.likelihoods import Likelihoods
from smcframe.pipeline.pipeline import Pipeline

_FIRST_STEP = 0.1
_REFRESH = 8
"""During warm-up, one iteration in this many stays where it is, and only runs the filter again."""


@attrs.define(eq=False)
class ChainState:
    """All that the next iteration needs."""

    point: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    """With `mean`, that of the warm-up so far, with most weight on its latest part."""
    done: float = 0
    log_likelihood: float = -math.inf
    log_prior: float = -math.inf
    """That of the point, which is on the free scale."""
    origin: float = 0
    """The iteration whose filter gave `log_likelihood`."""
    log_scale: float = 0.0
    ceiling: float = 1.0
    """How often a step of length zero is accepted: the most that the filter's noise allows."""

    @property
    def iteration(self) -> int:
        """The number of the next one."""
        return int(self.done)

    @classmethod
    def at(cls, point: np.ndarray) -> Self:
        return cls(point, point, _FIRST_STEP**2 * np.eye(len(point)))

    @classmethod
    def read(cls, record: dict[str, np.ndarray]) -> ChainState:
        arrays = (record[field.name] for field in attrs.fields(cls))
        return cls(*(each if each.ndim else each.item() for each in arrays))  # type: ignore[arg-type]


class Proposed(NamedTuple):
    point: np.ndarray
    log_ratio: float = 0.0
    """The log of the density of proposing the way back, over that of proposing this."""
    walks: bool = True
    """Whether it is a step of the random walk."""


class Trial(NamedTuple):
    """An iteration of a chain, up to the run of its filter."""

    chain: int
    state: ChainState
    proposed: Proposed
    log_prior: float
    stays: bool
    """Whether the point is the chain's own, so that only the filter's numbers are new."""
    uniform: float
    """The point is accepted if its chance is above this."""


def iteration_stream(chain: int, iteration: int) -> Stream:
    return "chain", chain, "iteration", iteration


@attrs.frozen(eq=False)
class Sampler:
    """A task: it takes chains some iterations further, and gives the state of each and a row for each iteration."""

    likelihoods: Likelihoods
    priors: Priors
    randomness: Randomness
    warmup: int
    state: ClassVar[type[ChainState]] = ChainState
    settings: ClassVar[Mapping[str, Any]] = {}
    """What tells its checkpoint from another sampler's, besides the call's name and the options."""

    @staticmethod
    def suited(pipeline: Pipeline) -> Pipeline:
        """The user's pipeline, with the parts that this sampler needs."""
        return pipeline

    def paths(
        self, rows: np.ndarray, kept: list[dict[int, np.ndarray]], picks: Sequence[tuple[int, int]]
    ) -> list[dict[str, np.ndarray]]:
        """For a sampler with parts of its own: a path for each chain and iteration that is picked."""
        raise NotImplementedError

    def __call__(self, items: Sequence[tuple[int, ChainState, int]], executor: Executor) -> list[dict[str, Any]]:
        """An item is a chain's number, its state, and how many iterations it is to make."""
        states = {chain: attrs.evolve(state) for chain, state, _ in items}
        records: dict[int, dict[str, Any]] = {chain: {"rows": []} for chain in states}
        for turn in range(max(count for _, _, count in items)):
            going = {chain: states[chain] for chain, _, count in items if turn < count}
            self._step(going, executor)
            for chain, state in going.items():
                records[chain]["rows"].append([state.log_likelihood, state.origin, *state.point])
                if (path := self._kept(state)) is not None:
                    records[chain][f"kept {state.iteration}"] = path
                state.done += 1
        return [attrs.asdict(state, recurse=False) | records[chain] for chain, state in states.items()]

    def _kept(self, state: ChainState) -> np.ndarray | None:
        """What `paths` needs of this iteration besides its row."""
        return None

    def _step(self, states: Mapping[int, ChainState], executor: Executor) -> None:
        """One iteration of each of these chains. Their filters run together, as a GPU needs."""
        trials = [self._trial(chain, state) for chain, state in states.items()]
        outcomes = iter(self._evaluate([each for each in trials if each.log_prior > -math.inf], executor))
        for trial in trials:
            self._decide(trial, *next(outcomes) if trial.log_prior > -math.inf else (-math.inf, {}))

    def _trial(self, chain: int, state: ChainState) -> Trial:
        iteration = state.iteration
        rng = self.randomness.child("chain", chain).generator("pmmh", iteration)
        stays = iteration == 0 or (iteration < self.warmup and iteration % _REFRESH == 0)
        proposed = Proposed(state.point) if stays else self._proposed(state, rng)
        return Trial(chain, state, proposed, self.priors.log_density(proposed.point), stays, rng.random())

    def _evaluate(self, trials: Sequence[Trial], executor: Executor) -> list[tuple[float, dict[str, Any]]]:
        """The log-likelihood at each point, and any other fields of the state that change if it is accepted."""
        rows = [
            (self.priors.transforms.constrain(each.proposed.point), iteration_stream(each.chain, each.state.iteration))
            for each in trials
        ]
        return [(value, {}) for value in self.likelihoods(rows, executor)] if rows else []  # type: ignore[misc]

    def _decide(self, trial: Trial, value: float, changes: Mapping[str, Any]) -> None:
        state, iteration, chance = trial.state, trial.state.iteration, 0.0
        if trial.log_prior > -math.inf:
            # A chain that has yet to find a possible point roams the prior.
            ratio = 0.0 if value == state.log_likelihood else value - state.log_likelihood
            others = trial.log_prior - state.log_prior + trial.proposed.log_ratio
            chance = math.exp(min(ratio + (others if math.isfinite(ratio) else 0.0), 0.0))
        # Early on, a lucky estimate far from the posterior must not hold the chain there.
        forced = trial.stays and 2 * iteration < self.warmup and value > -math.inf
        if trial.uniform < chance or forced:
            state.point, state.origin = trial.proposed.point, iteration
            state.log_likelihood, state.log_prior = value, trial.log_prior
            for name, each in changes.items():
                setattr(state, name, each)
        if 0 < iteration < self.warmup:
            if trial.stays:
                state.ceiling += (chance - state.ceiling) * 2 / (iteration / _REFRESH + 4)
            else:
                self._tune(state, chance, trial.proposed)
            _learn_moments(state)

    def _proposed(self, state: ChainState, rng: np.random.Generator) -> Proposed:
        d = len(state.point)
        root = math.exp(state.log_scale) * 2.38 / math.sqrt(d) * self._shape(state)
        return Proposed(state.point + root @ rng.standard_normal(d))

    def _shape(self, state: ChainState) -> np.ndarray:
        """A root of the covariance. The diagonal's share keeps the first, straight run from flattening it."""
        d = len(state.point)
        share = (5 * d / (5 * d + min(state.done, self.warmup))) ** 2
        return np.linalg.cholesky((1 - share) * state.covariance + share * np.diag(state.covariance.diagonal()))

    def _tune(self, state: ChainState, chance: float, proposed: Proposed) -> None:
        """Algorithm 4 of Andrieu and Thoms (2008), aiming at a share of the acceptance that the noise allows.

        A fixed aim could be out of a noisy filter's reach, and would shrink the steps to nothing.
        """
        aim = state.ceiling * (0.25 + 0.19 / len(state.point))
        state.log_scale = min(state.log_scale + 2 * (chance - aim) / (state.iteration + 3) ** 0.6, 3.0)


def _learn_moments(state: ChainState) -> None:
    gain, offset = 3 / (state.iteration + 20), state.point - state.mean
    state.mean = state.mean + gain * offset
    state.covariance = (1 - gain) * (state.covariance + gain * np.outer(offset, offset))
