"""PMMH with independent proposals, for a filter whose likelihood is precise.

A random walk needs ten or more steps to cross a posterior. A draw from a Student's t that is fitted to the warm-up
crosses it in one, if the posterior is nearly normal on the free scale. So a chain mixes the two kinds of proposal, and
learns in its warm-up how much of each to use. Each kind leaves the posterior unchanged by itself.

Few posteriors are as symmetric as a t. But the warm-up has found the posterior's density at hundreds of points, and a
regression on those says where the t puts too much. After the warm-up its draws are thinned accordingly, at no cost in
filters.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import attrs
import numpy as np

from smcframe.inference.chain import ChainState, Proposed, Sampler, Trial

_DEGREES = 3
_FEWEST, _MOST = 0.1, 0.9
"""The bounds on the share of proposals that are independent."""
_DEEPEST = 4.0
"""A draw is kept with a log chance of no less than minus this, so a poor regression cannot hide any region."""
_HIGHEST_DEGREE, _POINTS_A_TERM, _AT_ONCE = 5, 5, 16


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
        return -0.5 * (self.degrees + len(self.mean)) * np.log1p(np.square(self._standard(points)).sum(axis=0))

    def in_ball(self, points: np.ndarray) -> np.ndarray:
        """The points, squeezed into the unit ball, where a polynomial stays bounded. They come as `(d, count)`."""
        standard = self._standard(points)
        return standard / np.sqrt(1 + np.square(standard).sum(axis=0))

    def _standard(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (points - self.mean).T) / math.sqrt(self.degrees)


@functools.cache
def _factors(d: int, degree: int) -> np.ndarray:
    """For each term of a polynomial, the variables that it multiplies. Number 0 stands for a factor of 1."""
    return np.array(list(itertools.combinations_with_replacement(range(d + 1), degree)))


def _terms(law: FittedT, points: np.ndarray, degree: int) -> np.ndarray:
    variables = np.vstack([np.ones(len(points)), law.in_ball(points)])
    return variables[_factors(len(law.mean), degree)].prod(axis=1).T


def _thinning(law: FittedT, points: np.ndarray, log_densities: np.ndarray) -> tuple[int, np.ndarray]:
    """The degree and coefficients of a polynomial that follows log(posterior / t), and is at most 0 at these points."""
    degrees = range(2, _HIGHEST_DEGREE + 1)
    degree = max((n for n in degrees if _POINTS_A_TERM * math.comb(len(law.mean) + n, n) <= len(points)), default=0)
    if not degree:
        return 0, np.empty(0)
    terms, ratios = _terms(law, points, degree), log_densities - law.log_density(points)
    ratios = np.maximum(ratios - np.quantile(ratios, 0.9), -_DEEPEST)
    coefficients = np.linalg.solve(terms.T @ terms + 1e-3 * np.eye(terms.shape[1]), terms.T @ ratios)
    coefficients[0] -= (terms @ coefficients).max()
    return degree, coefficients


@attrs.define(eq=False)
class IndependentState(ChainState):
    success: float = 0.2
    """How often an independent proposal has lately been accepted."""
    tried: np.ndarray = attrs.Factory(lambda: np.empty(0))
    """During the warm-up: each point that was proposed and its log posterior density, end to end."""
    degree: float = 0
    coefficients: np.ndarray = attrs.Factory(lambda: np.empty(0))
    """After it: those of `_thinning`."""

    def log_kept(self, law: FittedT, points: np.ndarray) -> np.ndarray:
        """The log of the chance that a draw of the t at each point is kept."""
        if not self.degree:
            return np.zeros(len(points))
        return np.clip(_terms(law, points, int(self.degree)) @ self.coefficients, -_DEEPEST, 0.0)


@attrs.frozen(eq=False)
class IndependentSampler(Sampler):
    state = IndependentState
    settings = MappingProxyType({"independent": True})

    def _proposed(self, state: ChainState, rng: np.random.Generator) -> Proposed:
        assert isinstance(state, IndependentState)
        share = min(max(4 * state.success, _FEWEST), _MOST)
        if 3 * state.iteration < self.warmup or not self.warmup or rng.random() > share:
            return Sampler._proposed(self, state, rng)
        law = self._law(state)
        while True:
            points = np.vstack([state.point, law.draws(_AT_ONCE, rng)])
            chances = state.log_kept(law, points)
            if (kept := rng.exponential(size=_AT_ONCE) > -chances[1:]).any():
                at, densities = 1 + kept.argmax(), law.log_density(points) + chances
                return Proposed(points[at], densities[0] - densities[at], walks=False)

    def _law(self, state: ChainState) -> FittedT:
        """It is wider than the warm-up, because a chain sticks in any tail that the t seldom reaches."""
        return FittedT(state.mean, (1 + 1 / (len(state.point) + 1)) * self._shape(state), _DEGREES)

    def _decide(self, trial: Trial, value: float, changes: Mapping[str, Any]) -> None:
        Sampler._decide(self, trial, value, changes)
        state = trial.state
        assert isinstance(state, IndependentState)
        if self.warmup <= 5 * state.iteration < 5 * self.warmup and value > -math.inf:
            state.tried = np.concatenate([state.tried, trial.proposed.point, [value + trial.log_prior]])
        if state.iteration == self.warmup:
            tried, state.tried = state.tried.reshape(-1, len(state.point) + 1), np.empty(0)
            state.degree, state.coefficients = _thinning(self._law(state), tried[:, :-1], tried[:, -1])

    def _tune(self, state: ChainState, chance: float, proposed: Proposed) -> None:
        assert isinstance(state, IndependentState)
        if proposed.walks:
            Sampler._tune(self, state, chance, proposed)
        else:
            state.success += (chance - state.success) / math.sqrt(state.iteration + 1)
