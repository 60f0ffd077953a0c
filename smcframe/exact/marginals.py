"""Summaries of normal vectors and of weighted points, under the keys that a run by particles uses."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np
import scipy

from smcframe.engine.summaries import densities
from smcframe.engine.summaries.circular import circular_moments
from smcframe.engine.summaries.options import Range, Summaries
from smcframe.engine.table import Key
from smcframe.support.circle import TURN, near

Statistics = dict[str, np.ndarray]
_NARROW, _FLAT = 0.4, 8.0
"""To a float's precision, a normal angle with the first deviation never wraps, and one with the second is uniform."""
_TURNS = TURN * np.arange(-10, 11)


def as_records(stage: str, name: str, statistics: Statistics) -> dict[Key, np.ndarray]:
    """The statistics of one value, under the keys of a result's columns."""
    return {(stage, statistic, name): values for statistic, values in statistics.items()}


def wants_density(options: Summaries, name: str) -> tuple[bool, Range]:
    """Whether the density of `name` is asked for, and over what range if one is given."""
    if isinstance(options.density, Mapping):
        return name in options.density, options.density.get(name)
    return options.density, None


def of_normals(means: np.ndarray, stds: np.ndarray, name: str, options: Summaries) -> Statistics:
    found = {"mean": means, "std": stds}
    if options.quantiles:
        spreads = np.where(stds[..., None] > 0, stds[..., None] * scipy.special.ndtri(options.quantiles), 0.0)
        found["quantile"] = means[..., None] + spreads
    wanted, ends = wants_density(options, name)
    if wanted:
        widths = np.where(stds > 0, stds, 1e-9 * np.where(means == 0, 1.0, np.abs(means)))[..., None]
        natural = means[..., None] + widths * np.array([-4.5, 4.5])
        found["range"] = natural if ends is None else np.full_like(natural, ends)
        points = np.linspace(found["range"][..., 0], found["range"][..., 1], densities.POINTS, axis=-1)
        found["density"] = np.exp(-0.5 * ((points - means[..., None]) / widths) ** 2) / (widths * np.sqrt(2 * np.pi))
        found["mode"] = means
    return found


def of_wrapped_normals(means: np.ndarray, stds: np.ndarray, name: str, options: Summaries) -> Statistics:
    """As `of_normals`, for normal distributions that are wrapped round the circle."""
    means, wide = near(means, 0.0), stds > _NARROW
    found = of_normals(means, stds, name, options)
    scales = np.minimum(stds[wide], _FLAT)[:, None, None]
    if options.quantiles and wide.any():
        offsets, cut = np.zeros((len(scales), len(options.quantiles))), scipy.special.ndtr((_TURNS - np.pi) / scales)
        for halving in range(1, 41):  # bisection, from the middle of the turn
            below = np.sum(scipy.special.ndtr((offsets[..., None] + _TURNS) / scales) - cut, axis=-1)
            offsets += np.sign(options.quantiles - below) * np.pi / 2**halving
        found["quantile"][wide] = means[wide][:, None] + offsets
    wanted, ends = wants_density(options, name)
    if wanted:
        if ends is None:
            found["range"] = found["range"].clip(means[..., None] - np.pi, means[..., None] + np.pi)
        points = np.linspace(found["range"][..., 0], found["range"][..., 1], densities.POINTS, axis=-1)
        errors, widths = near(points - means[..., None], 0.0), stds.clip(1e-9, _FLAT)[..., None]
        bells = sum(np.exp(-0.5 * np.square((errors + turn) / widths)) for turn in _TURNS)
        found["density"] = bells / (widths * np.sqrt(2 * np.pi))
        found["mode"] = near(means, found["range"].mean(axis=-1))
    return found


class Atoms:
    """The distinct values of an array of points, so that many sets of weights share one sort.

    Floats with at least `fewest` distinct values stand for a continuous quantity: each one's mass is spread
    as far as halfway to its neighbours.
    """

    def __init__(self, points: np.ndarray, fewest: float) -> None:
        self.values, self._places = np.unique(points, return_inverse=True)
        self._exact = points.dtype.kind != "f" or len(self.values) < max(3, fewest)

    @functools.cached_property
    def _edges(self) -> np.ndarray:
        values = self.values.astype(np.float64)
        if len(values) == 1:
            return values + 1e-9 * (abs(values[0]) or 1.0) * np.array([-1, 1])
        if self.values.dtype.kind != "f":
            return np.append(values - 0.5, values[-1] + 0.5)
        middles = 0.5 * (values[1:] + values[:-1])
        return np.concatenate([[2 * values[0] - middles[0]], middles, [2 * values[-1] - middles[-1]]])

    def summary(self, weights: np.ndarray, name: str, options: Summaries) -> Statistics:
        """The statistics of the points under `weights`, which sum to 1."""
        masses = np.bincount(self._places.ravel(), weights.ravel(), len(self.values))
        mean = masses @ self.values
        found = {"mean": mean, "std": np.sqrt(masses @ np.square(self.values - mean))}
        below = np.concatenate([[0.0], np.cumsum(masses)])
        if options.quantiles:
            found["quantile"] = self._quantiles(masses, below, np.array(options.quantiles))
        wanted, ends = wants_density(options, name)
        return found | self._density(masses, below, ends) if wanted else found

    def _quantiles(self, masses: np.ndarray, below: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        wanted = np.maximum(probabilities * below[-1], 1e-300)
        at = np.searchsorted(below, wanted) - 1
        if self._exact:
            return self.values[at].astype(np.float64)
        share = np.clip((wanted - below[at]) / masses[at], 0, 1)
        inside = self._edges[at] + share * (self._edges[at + 1] - self._edges[at])
        # A value that holds far more than its neighbours is a true atom, such as a known x0 or a clip's end.
        padded = np.concatenate([[0.0], masses, [0.0]])
        return np.where(masses[at] > 50 * (padded[at] + padded[at + 2]), self.values[at], inside)

    def _density(self, masses: np.ndarray, below: np.ndarray, ends: Range) -> Statistics:
        edges = self._edges
        if ends is None:
            marks = np.interp(densities.LANDMARKS, below, edges)
            ends = densities.natural_range(marks, (marks[2] - marks[1]) / 8)
        points, spacing = np.linspace(*ends, densities.POINTS, retstep=True)
        # Averaged over a cell or a point's share of the range, whichever is wider.
        reach = 0.5 * max(spacing, np.interp(0.5, below[1:], np.diff(edges)))
        heights = (np.interp(points + reach, edges, below) - np.interp(points - reach, edges, below)) / (2 * reach)
        mode = self.values[np.argmax(masses)] if self._exact else self._peak(masses, heights, ends)
        return {"density": heights, "range": np.array(ends), "mode": np.float64(mode)}

    def _peak(self, masses: np.ndarray, heights: np.ndarray, ends: tuple[float, float]) -> float:
        widths = np.diff(self._edges)
        if np.ptp(widths) < 1e-6 * widths[0]:
            return densities.mode(masses, self.values[0], self.values[-1])
        return densities.mode(heights, *ends)


def of_rows(rows: list[Statistics], shape: tuple[int, ...]) -> Statistics:
    """The statistics of a value of the given shape, from those of each of its rows."""
    if not shape:
        return rows[0]
    return {
        statistic: np.reshape([row[statistic] for row in rows], (*shape, *np.shape(first)))
        for statistic, first in rows[0].items()
    }


def of_points(points: np.ndarray, weights: np.ndarray, name: str, options: Summaries) -> Statistics:
    """The statistics of weighted points, which are on the last axis."""
    rows = [Atoms(row, len(row) / 8).summary(weights, name, options) for row in points.reshape(-1, len(weights))]
    return of_rows(rows, points.shape[:-1])


def of_angles(points: np.ndarray, weights: np.ndarray, name: str, options: Summaries) -> Statistics:
    """As `of_points`, for angles."""
    mean, std = np.moveaxis(_circular_moments(points, weights), -1, 0)
    found = of_points(near(points, mean[..., None]), weights, name, options) | {"mean": mean, "std": std}
    if ends := wants_density(options, name)[1]:
        within = of_points(near(points, sum(ends) / 2), weights, name, options)
        found |= {statistic: within[statistic] for statistic in ("density", "range", "mode")}
    return found


def about_mean(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Angles, each brought within pi of their mean."""
    return near(points, _circular_moments(points, weights)[..., :1])


def _circular_moments(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    def describe(rows: np.ndarray) -> np.ndarray:
        means = rows @ weights
        return np.column_stack([means, np.sqrt(np.square(rows - means[:, None]) @ weights)])

    return circular_moments(points.reshape(-1, len(weights)), describe).reshape(*points.shape[:-1], 2)


def covariance_of(points: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    rows = np.vstack([each.reshape(-1, len(weights)) for each in points], dtype=np.float64)
    rows -= (rows @ weights)[:, None]
    return (rows * weights) @ rows.T
