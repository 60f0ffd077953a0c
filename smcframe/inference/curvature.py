"""The curvature of the log-likelihood at its top, whose inverse is the covariance of the estimates.

An exact gradient is simply differenced. A particle filter is too noisy for that, so it is run at pairs of points on
opposite sides of the top, about a standard error or two away. Those distances are not known beforehand, so each round
of runs reshapes the next. Once the shape has settled, rounds are averaged until their Monte Carlo error is small.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from smcframe.inference.gradients import Chart
from smcframe.inference.optimizer import root
from smcframe.inference.problem import Objective

_MOST_BY_VALUES = 6
"""Beyond so many parameters, gradients cost less than log-likelihoods, of which a round needs the square."""
_WIDEST = 1.5
"""The farthest that a pair goes along a log or a logit."""
_LEAST = 0.01
"""A bounded parameter with less curvature than this in its log or logit is at its bound."""
_PRECISION, _POOR = 0.03, 0.15
"""The Monte Carlo error of a standard error, as a share of it: that which is aimed at, and that which is warned of."""
_SHAPING, _FEWEST, _MOST = 12, 4, 40
"""Numbers of rounds."""


class Curvature(NamedTuple):
    """Minus the Hessian on the free scale: `matrix` in coordinates u, where a point is the top plus `shape @ u`."""

    shape: np.ndarray
    matrix: np.ndarray
    floor: float
    """An eigenvalue below this cannot be told from zero."""
    error: float = 0.0

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse within the directions that curve down, and whether each coordinate has a part in any other."""
        values, vectors = np.linalg.eigh(self.matrix)
        axes, curved = self.shape @ vectors, values > self.floor
        covariance = (axes[:, curved] / values[curved]) @ axes[:, curved].T
        # A flat direction spoils a parameter if it would matter even with the most curvature that it may have.
        least = (axes[:, ~curved] ** 2).sum(axis=1) / self.floor
        return covariance, least > covariance.diagonal()


def covariance_at(objective: Objective, point: np.ndarray) -> np.ndarray:
    """That of the parameters themselves, by the delta method. It warns of any that have none, and gives them NaN."""
    found, flat = curvature_at(objective, point), objective.problem.coordinates.flat
    covariance, is_flat = found.covariance()
    centre, sides = Chart(objective.transforms).stencil(point)
    columns = []
    for name, (*ends, step) in sides.items():
        low, high = (list(flat({**centre, name: each}).values()) for each in ends)
        columns.append(np.subtract(high, low) / (2 * step))
    jacobian = np.transpose(columns)
    covariance = jacobian @ covariance @ jacobian.T
    covariance = (covariance + covariance.T) / 2
    lost = np.logical_or(jacobian[:, is_flat].any(axis=1), ~jacobian.any(axis=1))
    covariance[lost], covariance[:, lost] = np.nan, np.nan
    if names := [name for name, is_lost in zip(flat(centre), lost, strict=True) if is_lost]:
        objective.job.warn(
            f"The standard error of {', '.join(names)} is NaN, since the log-likelihood does not curve down there. The "
            "estimate may be at a bound, the data may not determine it, or the fit may have stopped short of the top: "
            "look at fit.profile."
        )
    if found.error > _POOR:
        objective.job.warn(
            f"The standard errors have a Monte Carlo error of about {found.error:.0%} themselves: use more particles."
        )
    return covariance


def curvature_at(objective: Objective, point: np.ndarray, rough: bool = False) -> Curvature:
    """If it may be `rough`, few rounds are averaged."""
    rounds, bounded = _Rounds(objective, point), objective.transforms.bounded
    units = np.array([each.unit for each in objective.transforms.by_name.values()])
    if objective.target.exact:
        return _exact(rounds, point, np.where(bounded, _LEAST * units**2, 0.0))
    widest = np.where(bounded, _WIDEST / units, 1e3 * np.maximum(abs(point), 1))[rounds.places].min(axis=0)[:, None]
    return _averaged(rounds, _shaped(rounds, widest), _FEWEST if rough else _MOST)


def _shaped(rounds: _Rounds, widest: np.ndarray) -> np.ndarray:
    """Axes along each of which the curvature is about the rounds' `depth`.

    Single rounds find their sizes. One alone may look right by chance, so the last changes rest on several.
    """
    shape, near = 0.1 * np.eye(len(widest)), 0
    for _ in range(_SHAPING):
        matrices = np.concatenate([rounds.measured(shape) for _ in range(_FEWEST if near else 1)])
        if not np.isfinite(matrices).all():
            shape = shape / 3
            continue
        values, vectors = np.linalg.eigh(matrices.mean(axis=0) / rounds.depth)
        wanted = shape @ vectors / np.sqrt(np.clip(values, 1 / 9, 100)) / widest
        before, shape = shape, root(wanted @ wanted.T, most=1.0) * widest
        change = abs(np.log(np.linalg.svd(np.linalg.solve(before, shape), compute_uv=False))).max()
        if near >= 3 or (near and change < 0.35):
            break
        near += change < 1
    return shape


def _averaged(rounds: _Rounds, local: np.ndarray, most: int) -> Curvature:
    shape = local
    if len(rounds.places) > 1:
        sizes = np.bincount(rounds.places.ravel(), np.tile(np.linalg.norm(local, axis=1), len(rounds.places)))
        shape = np.diag(sizes / np.bincount(rounds.places.ravel()) ** 1.5)
    matrices, found = [], Curvature(shape, np.zeros(shape.shape), 1.0)
    for _ in range(most):
        if np.isfinite(matrix := rounds.total(local)).all():
            matrices.append(shape.T @ matrix @ shape)
        if len(matrices) >= _FEWEST:
            stack, count = np.array(matrices), len(matrices)
            flattest = np.linalg.eigh(stack.mean(axis=0))[1][:, 0]
            doubt = np.std(stack @ flattest @ flattest, ddof=1) / math.sqrt(count)
            found = Curvature(shape, stack.mean(axis=0), max(2.5 * doubt, _LEAST * rounds.depth))
            covariance, lost = found.covariance()
            pulls = np.linalg.solve(shape, covariance[:, ~lost])
            shares = (stack @ pulls * pulls).sum(axis=1) / covariance.diagonal()[~lost]  # of each round's variances
            found = found._replace(error=shares.std(axis=0, ddof=1).max(initial=0.0) / (2 * math.sqrt(count)))
            if found.error < _PRECISION and (count >= 3 * _FEWEST or not lost.any()):
                break
    return found


def _exact(rounds: _Rounds, point: np.ndarray, least: np.ndarray) -> Curvature:
    matrix = rounds.total(np.diag(1e-4 * np.maximum(abs(point), 1.0)[rounds.places].min(axis=0)))
    usable = matrix.diagonal() > least
    sizes = np.sqrt(np.where(usable, matrix.diagonal(), 1.0))
    matrix = np.where(np.outer(usable, usable), matrix, 0.0) / np.outer(sizes, sizes)
    return Curvature(np.diag(1 / sizes), np.nan_to_num(matrix), 1e-6)


class _Rounds:
    """Independent estimates of the curvature. In a panel, one run moves a specific coordinate of all the series.

    The columns of a `shape` are the axes of a design, in the coordinates that one series depends on.
    """

    def __init__(self, objective: Objective, point: np.ndarray) -> None:
        self._objective, self._point, self._done = objective, point, 0
        self._chart, self.places = Chart(objective.transforms), objective.problem.coordinates.places()
        is_large = self.places.shape[1] > _MOST_BY_VALUES
        self._has_gradient = objective.target.exact or (is_large and objective.has_gradients())
        self.depth = 1.0
        """The curvature to aim at along each axis of a design: enough to show above the noise."""
        if not self._has_gradient:
            runs = self._values(np.zeros((10, self.places.shape[1])))
            self.depth = float(np.clip(6 * np.median(runs.std(axis=0)), 1, 6)) if np.isfinite(runs).all() else 6.0

    def measured(self, shape: np.ndarray) -> np.ndarray:
        """A matrix for each row of `places`, in the coordinates of the shape. It is not finite if a run failed."""
        self._done += 1
        with np.errstate(invalid="ignore"):
            matrices = self._by_gradients(shape) if self._has_gradient else self._by_values(shape)
            return (matrices + matrices.mT) / 2

    def total(self, shape: np.ndarray) -> np.ndarray:
        """Their sum, in the coordinates of the whole point."""
        inverse, total = np.linalg.inv(shape), np.zeros((len(self._point),) * 2)
        with np.errstate(invalid="ignore"):
            for places, matrix in zip(self.places, self.measured(shape), strict=True):
                total[np.ix_(places, places)] += inverse.T @ matrix @ inverse
        return total

    def _by_gradients(self, shape: np.ndarray) -> np.ndarray:
        """The two runs of a pair share their random numbers."""
        stencils = map(self._chart.stencil, self._points(np.vstack([-shape.T, shape.T])))
        asked = [(each, ("curvature", self._done, n % len(shape)), False) for n, each in enumerate(stencils)]
        rows = []
        for slope in self._objective.slopes(asked):
            own = slope.by_series if len(self.places) > 1 and slope.by_series is not None else slope.gradient[None]
            rows.append(np.take_along_axis(own, self.places, axis=1))
        behind, ahead = np.split(np.stack(rows, axis=1), 2, axis=1)
        return (behind - ahead) @ shape / 2

    def _by_values(self, shape: np.ndarray) -> np.ndarray:
        """Along u, a pair falls short of twice the top by u' H u. The pairs lie on the axes and between each two."""
        size, axes = len(shape), np.eye(len(shape))
        rows, columns = np.triu_indices(size, 1)
        between = np.vstack([axes[rows] + axes[columns], axes[rows] - axes[columns]]) / math.sqrt(2)
        design = np.vstack([axes, between])
        values = self._values(np.vstack([design, -design, np.zeros((2 * size, size))]) @ shape.T)
        ahead, behind, top = np.split(values, [len(design), 2 * len(design)])
        own, together, apart = np.split((2 * top.mean(axis=0) - ahead - behind).T, [size, size + len(rows)], axis=1)
        matrices = own[:, None] * axes
        matrices[:, rows, columns] = matrices[:, columns, rows] = (together - apart) / 2
        return matrices

    def _values(self, offsets: np.ndarray) -> np.ndarray:
        """The log-likelihood at each offset from the top, with a column for each row of `places`."""
        rows = [(self._chart(z), ("curvature", self._done, n)) for n, z in enumerate(self._points(offsets))]
        values = self._objective.by_series(rows, expects_failures=True)
        return values if len(self.places) > 1 else values.sum(axis=1, keepdims=True)

    def _points(self, offsets: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(offsets), len(self._point)))
        whole[:, self.places] = offsets[:, None]
        return self._point + whole
