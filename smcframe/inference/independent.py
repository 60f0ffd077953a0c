"""PMMH with independent proposals, for a filter whose likelihood is precise.

A random walk needs ten or more steps to cross a posterior. A draw from a Student's t that is fitted to the warm-up
crosses it in one, if the posterior is nearly normal on the free scale. So a chain mixes the two kinds of proposal, and
learns in its warm-up how much of each to use. Each kind leaves the posterior unchanged by itself.
"""

from __future__ import annotations

import math
from types import MappingProxyType

import attrs
import numpy as np

from smcframe.inference.chain import ChainState, Proposed, Sampler

_DEGREES = 5
_FEWEST, _MOST = 0.1, 0.9
"""The bounds on the share of proposals that are independent."""


@attrs.frozen(eq=False)
class FittedT:
    """A multivariate Student's t, whose scale matrix is `root @ root.T`."""

    mean: np.ndarray
    root: np.ndarray
    degrees: int

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`(count, d)` points."""
        steps = rng.standard_normal((count, len(self.mean))) @ self.root.T
        return self.mean + steps / np.sqrt(rng.chisquare(self.degrees, (count, 1)) / self.degrees)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """That of each row, but for a constant."""
        squares = np.square(np.linalg.solve(self.root, (points - self.mean).T)).sum(axis=0)
        return -0.5 * (self.degrees + len(self.mean)) * np.log1p(squares / self.degrees)


@attrs.define(eq=False)
class IndependentState(ChainState):
    success: float = 0.2
    """How often an independent proposal has lately been accepted."""


@attrs.frozen(eq=False)
class IndependentSampler(Sampler):
    state = IndependentState
    settings = MappingProxyType({"independent": True})

    def _proposed(self, iteration: int, state: ChainState, rng: np.random.Generator) -> Proposed:
        assert isinstance(state, IndependentState)
        share = min(max(4 * state.success, _FEWEST), _MOST)
        if 3 * iteration < self.warmup or not self.warmup or rng.random() > share:
            return Sampler._proposed(self, iteration, state, rng)
        law = FittedT(state.mean, self._shape(state), _DEGREES)
        point = law.draws(1, rng)[0]
        back, forth = law.log_density(np.stack([state.point, point]))
        return Proposed(point, back - forth, walks=False)

    def _tune(self, state: ChainState, iteration: int, chance: float, proposed: Proposed) -> None:
        assert isinstance(state, IndependentState)
        if proposed.walks:
            Sampler._tune(self, state, iteration, chance, proposed)
        else:
            state.success += (chance - state.success) / math.sqrt(iteration + 1)
