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
    """For noisy values: the cutoff grows by the Monte Carlo variance of the top's place over its statistical one.

    The paper takes that variance from the quadratic at the top. Where the curve itself is more in doubt than that
    quadratic, as it is under much noise, the curve's slope gives it.
    """
    points, heights, fine = _finite(points, heights)
    weights, solvers = _quadratics(points - fine[:, None])
    smooth = solvers[:, 0] @ heights
    top = int(np.argmax(smooth))
    # The weights say what is near, not what is precise, so the residuals' own variances are allowed for.
    leftover = np.eye(len(points)) - np.vander(points - fine[top], 3, increasing=True) @ solvers[top]
    noise = weights[top] @ (leftover @ heights) ** 2 / (weights[top] @ (leftover**2).sum(axis=1))
    _, b, c = solvers[top] @ heights
    if c >= 0 or top in (0, len(fine) - 1):
        # No top whose place could be in doubt: allow for the error of the curve's height instead.
        return Curve(fine, smooth, cutoff_at(level) + 2 * math.sqrt(noise) * float(np.linalg.norm(solvers[top, 0])))
    # How each value moves the top's place, -b / 2c.
    slope = (solvers[top + 1, 0] - solvers[top - 1, 0]) / (fine[top + 1] - fine[top - 1])
    pulls = [(solvers[top, 1] - b / c * solvers[top, 2]) / (2 * c), slope / (2 * c)]
    return Curve(fine, smooth, cutoff_at(level) * float(1 - 2 * c * noise * max(each @ each for each in pulls)))


def _finite(points: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    finite = np.isfinite(heights)
    if finite.sum() < FEWEST_POINTS:
        raise ImpossibleObservationError(
            f"The likelihood is zero at all but {finite.sum()} of the profile's values, and a curve needs "
            f"{FEWEST_POINTS}: give values nearer to the maximum, or use more particles."
        )
    return points[finite], heights[finite], np.linspace(points[finite][0], points[finite][-1], 501)


def _quadratics(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of offsets: tricube weights, and the matrix that takes values to their quadratic about 0."""
    count = offsets.shape[1]
    reach = np.sort(np.abs(offsets))[:, [min(max(int(_SPAN * count), 6), count - 1)]]
    weights = np.clip(1 - np.abs(offsets / reach) ** 3, 0, None) ** 3
    terms = (offsets / reach)[:, None] ** np.arange(3)[:, None]
    weighted = terms * weights[:, None]
    return weights, np.linalg.solve(weighted @ terms.swapaxes(1, 2), weighted) / reach[..., None] ** np.arange(3)[
        :, None
    ]
