"""One chain of particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

Its random numbers are addressed by chain and iteration, so it can be cut into tasks anywhere.
"""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from smcframe.executors import Executor
from smcframe.inference.priors import Priors
from smcframe.model.rng import Randomness, Stream
from smcframe.pipeline.jobs.likelihoods import Likelihoods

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

    @classmethod
    def at(cls, point: np.ndarray) -> ChainState:
        return cls(point, point, _FIRST_STEP**2 * np.eye(len(point)))

    @classmethod
    def read(cls, record: dict[str, np.ndarray]) -> ChainState:
        arrays = (record[field.name] for field in attrs.fields(cls))
        return cls(*(each if each.ndim else each.item() for each in arrays))  # type: ignore[arg-type]


def iteration_stream(chain: int, iteration: int) -> Stream:
    return "chain", chain, "iteration", iteration


@attrs.frozen(eq=False)
class Sampler:
    """A task: it takes a chain some iterations further, and gives its state and a row for each."""

    likelihoods: Likelihoods
    priors: Priors
    randomness: Randomness
    warmup: int

    def __call__(self, item: tuple[int, ChainState, int], executor: Executor) -> dict[str, Any]:
        chain = item[0]
        state = attrs.evolve(item[1])
        count = item[2]
        rows = []
        for iteration in range(int(state.done), int(state.done) + count):
            self._step(chain, iteration, state, executor)
            rows.append([state.log_likelihood, state.origin, *state.point])
        return attrs.asdict(state, recurse=False) | {"rows": rows}

    def _step(self, chain: int, iteration: int, state: ChainState, executor: Executor) -> None:
        rng, warming = self.randomness.child("chain", chain).generator("pmmh", iteration), iteration < self.warmup
        stays = iteration == 0 or (warming and iteration % _REFRESH == 0)
        point = state.point if stays else state.point + self._root(state) @ rng.standard_normal(len(state.point))
        prior = self.priors.log_density(point)
        value = -math.inf
        chance = 0.0
        if prior > -math.inf:
            value = self.likelihoods(
                [(self.priors.transforms.constrain(point), iteration_stream(chain, iteration))], executor
            )[0]  # type: ignore[assignment]
            # A chain that has yet to find a possible point roams the prior.
            ratio = 0.0 if value == state.log_likelihood else value - state.log_likelihood
            chance = math.exp(min(ratio + (prior - state.log_prior if math.isfinite(ratio) else 0.0), 0.0))
        # Early on, a lucky estimate far from the posterior must not hold the chain there.
        forced = stays and 2 * iteration < self.warmup and value > -math.inf
        if rng.random() < chance or forced:
            state.point, state.log_likelihood, state.log_prior, state.origin = point, value, prior, iteration
        if warming and iteration:
            self._adapt(state, iteration, chance, stays)
        state.done = iteration + 1

    def _root(self, state: ChainState) -> np.ndarray:
        """The diagonal's share keeps the first, straight run from flattening the proposal, and then fades."""
        d = len(state.point)
        share = (5 * d / (5 * d + min(state.done, self.warmup))) ** 2
        covariance = (1 - share) * state.covariance + share * np.diag(state.covariance.diagonal())
        return math.exp(state.log_scale) * 2.38 / math.sqrt(d) * np.linalg.cholesky(covariance)

    def _adapt(self, state: ChainState, iteration: int, chance: float, stays: bool) -> None:
        """Algorithm 4 of Andrieu and Thoms (2008), aiming at a share of the acceptance that the noise allows.

        A fixed aim could be out of a noisy filter's reach, and would shrink the steps to nothing.
        """
        if stays:
            state.ceiling += (chance - state.ceiling) * 2 / (iteration / _REFRESH + 4)
        else:
            aim = state.ceiling * (0.25 + 0.19 / len(state.point))
            state.log_scale = min(state.log_scale + 2 * (chance - aim) / (iteration + 3) ** 0.6, 3.0)
        gain, offset = 3 / (iteration + 20), state.point - state.mean
        state.mean = state.mean + gain * offset
        state.covariance = (1 - gain) * (state.covariance + gain * np.outer(offset, offset))
