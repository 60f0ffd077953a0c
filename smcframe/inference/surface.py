"""The slope and the curvature of the log-likelihood about a point, by central differences of fresh runs.

In a panel, a series' likelihood depends on the shared coordinates and on its own. One run can therefore move a specific
coordinate for all the series at once, and the number of runs does not grow with theirs. Two things rest on that: the
Newton search of a panel, and the check of where iterated filtering ended.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from smcframe.inference.averages import log_mean
from smcframe.inference.problem import Objective

_RUNS = 2
_WIDEST, _LONGEST_MOVE = 1.5, 2.0
"""On the free scale: the largest difference, and the furthest that one Newton step takes a coordinate."""
MOST_CROSSED = 8
"""With more local coordinates, the check of a fit leaves out the mixed derivatives, which cost the square of that."""
_FRACTIONS = (0.0, 0.25, 1.0, 2.0)
_EXACT_DEPTH, _EXACT_TOLERANCE = 1e-3, 1e-4


class Surface:
    """Keeps the size of each coordinate's difference from one point to the next."""

    def __init__(self, objective: Objective, steps: np.ndarray, *stream: int | str) -> None:
        self._objective, self._steps, self._stream, self._round = objective, steps, stream, 0
        self.places = objective.problem.coordinates.places()
        self._shared_by = np.bincount(self.places.ravel())
        self.noise = 0.0
        """The deviation of one run's log-likelihood, for a typical series."""

    @property
    def depth(self) -> float:
        """How far a series' log-likelihood is to fall over a difference: enough to show above the noise."""
        return _EXACT_DEPTH if self._objective.target.exact else max(0.5, 2 * self.noise)

    def newton(self, point: np.ndarray, crossed: bool = True) -> tuple[np.ndarray, float]:
        """The move to the top of the quadratic about a point, and the gain that the quadratic promises."""
        axes = np.eye(self.places.shape[1])
        for tries_left in reversed(range(5)):
            rises = self._rises(point, axes)
            falls = -rises.mean(axis=0)
            factors = np.sqrt(self.depth / np.clip(self._summed(falls) / self._shared_by, self.depth / 16, None))
            wanted = np.minimum(self._steps * np.maximum(factors, 0.1), _WIDEST)
            if not tries_left or np.mean(np.abs(np.log(wanted / self._steps)) < math.log(2)) > 0.97:
                break
            self._steps = wanted
        curvature = np.diag(2 * self._summed(falls))
        pairs = list(itertools.combinations(range(len(axes)), 2)) if crossed else []
        both = -self._rises(point, np.array([axes[i] + axes[j] for i, j in pairs])).mean(axis=0) if pairs else ()
        for (i, j), fall in zip(pairs, both, strict=True):
            for ends in ((i, j), (j, i)):
                np.add.at(curvature, tuple(self.places.T[list(ends)]), fall - falls[i] - falls[j])
        unit = np.sqrt(self._shared_by)
        bends, directions = np.linalg.eigh(curvature / np.outer(unit, unit))
        bends = np.maximum(np.abs(bends), self.depth * (1e-5 if self._objective.target.exact else 1 / 8))
        slopes = directions.T @ (self._summed(rises[0] - rises[1]) / 2 / unit)
        move = np.clip(self._steps * (directions @ (slopes / bends)) / unit, -_LONGEST_MOVE, _LONGEST_MOVE)
        self._steps = np.sqrt(self._steps * wanted)
        return move, float(slopes @ (slopes / bends)) / 2

    def runs(self, points: Sequence[np.ndarray], count: int) -> np.ndarray:
        """`(points, places' rows, count)` log-likelihoods, each with random numbers of its own."""
        objective, self._round = self._objective, self._round + 1
        count = 1 if objective.target.exact else count
        values = [objective.transforms.constrain(each) for each in points]
        rows = [(each, (*self._stream, self._round, at, n)) for at, each in enumerate(values) for n in range(count)]
        runs = objective.by_series(rows, expects_failures=True).reshape(len(points), count, -1).swapaxes(1, 2)
        return runs if len(self.places) > 1 else runs.sum(axis=1, keepdims=True)

    def _rises(self, point: np.ndarray, ways: np.ndarray) -> np.ndarray:
        """`(2, ways, series)`: the change in each series' log-likelihood a difference along each way, and back."""
        offsets = np.zeros((len(ways), len(point)))
        offsets[:, self.places] = ways[:, None, :] * self._steps[self.places]
        runs = self.runs([point, point, *(point + offsets), *(point - offsets)], _RUNS)
        if runs.shape[-1] > 1 and (sound := np.isfinite(runs).all(axis=-1)).any():
            self.noise = float(np.median(np.ptp(runs[sound], axis=-1))) / 0.954  # as for two normal values
        heights = log_mean(runs)[0]
        is_possible = np.isfinite(heights)
        lowest = np.min(heights, axis=0, where=is_possible, initial=math.inf)
        heights = np.where(is_possible, heights, np.where(lowest < math.inf, lowest, 0.0) - 10 * self.depth)
        return (heights[2:] - heights[:2].mean(axis=0)).reshape(2, len(ways), -1)

    def _summed(self, local: np.ndarray) -> np.ndarray:
        """From `(local, series)` terms, the total for each coordinate."""
        return np.bincount(self.places.ravel(), local.T.ravel())


def tolerance(dimensions: int) -> float:
    """How much log-likelihood a noisy fit may leave ungained, and still count as having converged."""
    return 1 + dimensions / 50


def search_panel(objective: Objective, point: np.ndarray, number: int) -> tuple[np.ndarray, bool]:
    """Newton's method, from start `number`. Gives the last point, and whether it had settled there."""
    is_exact = objective.target.exact
    surface = Surface(objective, np.full(len(point), 0.01 if is_exact else 0.2), "search", number)
    calm: list[np.ndarray] = []
    reach = 1.0
    for _ in range(60 if is_exact else 30):
        move, gain = surface.newton(point)
        if is_exact and gain < _EXACT_TOLERANCE:
            return point, True
        # Noise alone promises a gain, and a line search could not tell whether one so small is real.
        if not is_exact and gain < (tolerance(len(point)) + len(point) * surface.noise**2 / surface.depth) / 2:
            point = point + move / (1 + len(calm))
            if len(calm := [*calm, point]) == 3:
                return point, True
            continue
        best = _best_along(surface, point, reach * move)
        point, calm, reach = best, [], reach / 8 if np.array_equal(best, point) else min(4 * reach, 1.0)
    return point, False


def _best_along(surface: Surface, point: np.ndarray, move: np.ndarray) -> np.ndarray:
    """The shared coordinates go a fraction of the way, and each series' own go the fraction that suits it best."""
    places = surface.places
    is_own = np.bincount(places.ravel()) < len(places)
    shared, own = ((_FRACTIONS if each.any() else (0.0,)) for each in (~is_own, is_own))
    points = [point + move * np.where(is_own, b, a) for a in shared for b in own]
    heights = surface.runs(points, 1).reshape(len(shared), len(own), -1)
    lowest = np.min(heights, where=np.isfinite(heights), initial=0.0)
    heights = np.maximum(heights, 2 * lowest - 100)  # so that one impossible series does not hide the others' gains
    best = int(np.argmax(heights.max(axis=1).sum(axis=1)))
    fractions = np.empty(len(point))
    fractions[places] = np.take(own, heights[best].argmax(axis=0))[:, None]
    return point + move * np.where(is_own, fractions, shared[best])


def gain_left(
    objective: Objective, point: np.ndarray, others: Sequence[np.ndarray], count: int, differences: bool
) -> float:
    """The gain that fresh runs show beyond doubt at other points, or at a Newton step by `differences`; or else 0."""
    surface, candidates = Surface(objective, np.full(len(point), 0.1), "look"), list(others)
    # A step in each site's own parameters would take many more runs than the fit.
    if differences and not any(group.shape for group in objective.problem.coordinates.groups):
        move, _ = surface.newton(point, crossed=surface.places.shape[1] <= MOST_CROSSED)
        candidates = [point + move, point + move / 3, *others]
    best = candidates[int(np.argmax(log_mean(surface.runs(candidates, _RUNS))[0].sum(axis=1)))]
    values = [objective.transforms.constrain(each) for each in (point, best)]
    (here, there), errors, _ = objective.estimated(values, count, "look", expects_failures=True)
    return float(there - here) if there > here + tolerance(len(point)) + 2 * math.hypot(*errors) else 0.0
