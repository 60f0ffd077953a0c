"""From the points of a profile likelihood to a curve and an interval."""

from __future__ import annotations

import math
import statistics

import attrs
import numpy as np

from smcframe.errors import ImpossibleObservationError

FEWEST_POINTS = 8
_SPAN = 0.75
"""The share of the points that a local quadratic is fitted to, as in Ionides and others (2017)."""


@attrs.frozen(eq=False)
class Curve:
    points: np.ndarray
    heights: np.ndarray
    cutoff: float

    @property
    def ends(self) -> tuple[float | None, float | None]:
        """The outermost points at `cutoff` below the top, or None where the curve ends above that."""
        over = self.heights - (self.heights.max() - self.cutoff)
        first, last = np.flatnonzero(over >= 0)[[0, -1]]

        def crossing(outer: int, inner: int) -> float | None:
            pair = [outer, inner]
            return float(np.interp(0, over[pair], self.points[pair])) if 0 <= outer < len(over) else None

        return crossing(first - 1, first), crossing(last + 1, last)


def cutoff_at(level: float) -> float:
    """Half the quantile of chi-squared with one degree of freedom."""
    return statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2


def interpolated(points: np.ndarray, heights: np.ndarray, level: float) -> Curve:
    """For exact values."""
    from scipy.interpolate import CubicSpline

    points, heights, fine = _finite(points, heights)
    return Curve(fine, CubicSpline(points, heights)(fine), cutoff_at(level))


def adjusted(points: np.ndarray, heights: np.ndarray, level: float) -> Curve:
    """For noisy values: the cutoff grows by the Monte Carlo variance of the top's place over its statistical one."""
    points, heights, fine = _finite(points, heights)
    smooth = np.array([_quadratic(points - each, heights)[0][0] for each in fine])
    (_, b, c), covariance = _quadratic(points - fine[np.argmax(smooth)], heights)
    if c >= 0 or np.argmax(smooth) in (0, len(fine) - 1):
        # No top whose place could be in doubt: allow for the error of the curve's height instead.
        return Curve(fine, smooth, cutoff_at(level) + 2 * math.sqrt(covariance[0, 0]))
    gradient = np.array([0, -1 / (2 * c), b / (2 * c * c)])  # of the top's place, -b / 2c
    return Curve(fine, smooth, cutoff_at(level) * (1 - 2 * c * float(gradient @ covariance @ gradient)))


def _finite(points: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    finite = np.isfinite(heights)
    if finite.sum() < FEWEST_POINTS:
        raise ImpossibleObservationError(
            f"The likelihood is zero at all but {finite.sum()} of the profile's values, and a curve needs "
            f"{FEWEST_POINTS}: give values nearer to the maximum, or use more particles."
        )
    return points[finite], heights[finite], np.linspace(*points[finite][[0, -1]], 501)


def _quadratic(offsets: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of a quadratic about 0, by least squares with tricube weights, and their covariance."""
    reach = np.sort(np.abs(offsets))[min(max(int(_SPAN * len(offsets)), 6), len(offsets) - 1)]
    weights = np.clip(1 - np.abs(offsets / reach) ** 3, 0, None) ** 3
    terms = np.vander(offsets / reach, 3, increasing=True)
    solver = np.linalg.solve((terms.T * weights) @ terms, terms.T * weights)
    # The weights say what is near, not what is precise, so the variance is the sandwich's.
    leftover = np.eye(len(offsets)) - terms @ solver
    variance = weights @ (leftover @ heights) ** 2 / (weights @ (leftover**2).sum(axis=1))
    solver /= reach ** np.arange(3)[:, None]
    return solver @ heights, variance * solver @ solver.T
