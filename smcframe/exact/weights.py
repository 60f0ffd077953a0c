"""A distribution's probability at each node, by the rule that suits its width.

Every function gives a row for each particle: the mass below the bounds, the mass at each node, and the mass
above the bounds. An invalid parameter gives NaN.

- A density that the nodes resolve is taken at the nodes. The error of that falls faster than any power of the
  spacing, whereas a cell's integral adds a twelfth of its squared width to the variance at every step.
- A narrower normal goes to three nodes, with its own mean and variance.
- Anything else is integrated over each cell by its distribution function. That keeps the tails of Cauchy
  noise, however narrow its peak.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
import scipy

from smcframe.distributions import Distribution, Normal
from smcframe.errors import UnsupportedError
from smcframe.exact.lattice import Cells

NEGLIGIBLE = 1e-60
"""Less than this is dropped, which bounds a band and keeps slow subnormal numbers out of the products."""

_RESOLVED = 0.75
"""The least deviation, in cells, of a normal that is taken at the nodes: its variance is right to 0.1%."""


def weights_of(distribution: Distribution, row: int | None, size: int, cells: Cells) -> np.ndarray:
    """The masses of `size` particles' distributions in `cells`. `row` picks one of a vector's independent rows."""
    if type(distribution) is Normal and row is None:
        loc, scale = (np.broadcast_to(each, size) for each in (distribution.loc, distribution.scale))
        return _normal(loc, scale, cells)

    def at(method: Callable[..., np.ndarray], values: np.ndarray) -> np.ndarray:
        if row is None and not distribution.discrete:
            return np.exp(np.broadcast_to(method(values[:, None]), (len(values), size))).T
        return np.exp([_own(method(value), row, size) for value in values.tolist()]).T

    if distribution.discrete:
        return _discrete(distribution, at, cells)
    try:
        below, above = at(distribution.log_cdf, cells.edges), at(distribution.log_sf, cells.edges)
    except UnsupportedError:
        masses = at(distribution.log_prob, cells.nodes) * cells.width
        return _with_ends(masses / np.maximum(masses.sum(axis=1, keepdims=True), 1.0))
    masses = np.maximum(np.where(below[:, 1:] < 0.5, np.diff(below), -np.diff(above)), 0.0)
    with contextlib.suppress(UnsupportedError):
        masses = _sharpened(masses, at(distribution.log_prob, cells.nodes) * cells.width)
    with contextlib.suppress(UnsupportedError):
        _centre_peaks(masses, _own(distribution.centre, row, size), cells)
        _widen_peaks(masses, _own(distribution.variance, row, size), cells)
    return np.column_stack([below[:, 0], masses, above[:, -1]])


def _own(values: float | np.ndarray, row: int | None, size: int) -> np.ndarray:
    rows = np.atleast_2d(values)
    return np.broadcast_to(rows[min(row or 0, len(rows) - 1)], size)


def _normal(loc: np.ndarray, scale: np.ndarray, cells: Cells) -> np.ndarray:
    place, spread = (loc - cells.low) / cells.width - 0.5, scale / cells.width
    wide = spread >= _RESOLVED
    if wide.all() and np.isfinite(place + spread).all():
        return _wide_normal(place, spread, cells.size)
    weights = np.full((len(loc), cells.size + 2), np.nan)
    sound = np.isfinite(place + spread) & (spread >= 0)
    for rule, rows in ((_wide_normal, sound & wide), (_narrow_normal, sound & ~wide)):
        weights[rows] = rule(place[rows], spread[rows], cells.size)
    return weights


def _wide_normal(place: np.ndarray, spread: np.ndarray, size: int) -> np.ndarray:
    weights = np.subtract(np.arange(-1.0, size + 1), place[:, None])
    np.square(weights, out=weights)
    weights *= (-0.5 / spread**2)[:, None]
    np.exp(np.maximum(weights, np.log(NEGLIGIBLE) - 20, out=weights), out=weights)
    below, above = scipy.special.ndtr((-0.5 - place) / spread), scipy.special.ndtr((place - size + 0.5) / spread)
    inside = np.where(below > above, scipy.special.ndtr((place + 0.5) / spread) - above, 1 - above - below)
    inside = np.where(above > 0.5, scipy.special.ndtr((size - 0.5 - place) / spread) - below, inside)
    weights *= (inside / weights[:, 1:-1].sum(axis=1))[:, None]
    weights[:, 0], weights[:, -1] = below, above
    return weights


def _narrow_normal(place: np.ndarray, spread: np.ndarray, size: int) -> np.ndarray:
    """With no spread this is linear interpolation, which is how a deterministic value is placed."""
    nearest = np.rint(place)
    offset = np.where(np.abs(place - nearest) < 1e-9, 0.0, place - nearest)
    moment = np.maximum(spread**2 + offset**2, np.abs(offset))
    weights = np.zeros((len(place), size + 2))
    for move, share in ((-1, (moment - offset) / 2), (0, 1 - moment), (1, (moment + offset) / 2)):
        weights[np.arange(len(place)), np.clip(nearest + move + 1, 0, size + 1).astype(np.intp)] += share
    return weights


def _discrete(distribution: Distribution, at: Callable[..., np.ndarray], cells: Cells) -> np.ndarray:
    if not cells.integer:  # whole numbers kept in a float component
        values = np.arange(np.ceil(cells.low), np.floor(cells.high) + 1)
        placed = _normal(values, np.zeros(len(values)), cells)[:, 1:-1]
        return _with_ends(at(distribution.log_prob, values) @ placed)
    masses = at(distribution.log_prob, cells.nodes.astype(np.float64))
    try:
        below = at(distribution.log_cdf, cells.nodes[:1] - 1.0)[:, 0]
    except UnsupportedError:
        return _with_ends(masses)
    return np.column_stack([below, masses, np.maximum(1 - below - masses.sum(axis=1), 0.0)])


def _with_ends(masses: np.ndarray) -> np.ndarray:
    """With no distribution function, what is missing is put beyond the end that holds more."""
    missing = np.maximum(1 - masses.sum(axis=1), 0.0)
    lower = masses[:, 0] > masses[:, -1]
    return np.column_stack([missing * lower, masses, missing * ~lower])


def _sharpened(masses: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The heights at the nodes, in each row that is smooth enough for its cells' masses to predict them."""
    expected = masses[:, 1:-1] - np.diff(masses, 2) / 24
    smooth = np.abs(expected - heights[:, 1:-1]).max(axis=1) < 0.02 * masses.max(axis=1)
    ratios = masses.sum(axis=1) / heights.sum(axis=1)
    return np.where((smooth & (np.abs(ratios - 1) < 0.01))[:, None], heights * ratios[:, None], masses)


def _peaks(masses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows with most of their mass in one inner cell, that cell, and its excess over its neighbours."""
    rows, peaks = np.nonzero(masses[:, 1:-1] > 0.5)
    peaks += 1
    return rows, peaks, masses[rows, peaks] - masses[rows, peaks - 1] - masses[rows, peaks + 1]


def _centre_peaks(masses: np.ndarray, centres: np.ndarray, cells: Cells) -> None:
    """Shifts mass to a neighbour to match the centre. Otherwise a drift of under half a cell would never show."""
    rows, peaks, excess = _peaks(masses)
    left, middle, right = (masses[rows, peaks + move] for move in (-1, 0, 1))
    offsets = np.nan_to_num((centres[rows] - cells.nodes[peaks]) / cells.width)
    moved = np.clip(offsets * (left + middle + right) - (right - left), -excess / 2, excess / 2)
    masses[rows, peaks] -= np.abs(moved)
    masses[rows, peaks + np.where(moved < 0, -1, 1)] += np.abs(moved)


def _widen_peaks(masses: np.ndarray, variances: np.ndarray, cells: Cells) -> None:
    """Gives back the variance that falls within one cell, which many steps would add up."""
    rows, peaks, excess = _peaks(masses)
    moves = np.arange(cells.size) - peaks[:, None]
    held = (masses[rows] * moves**2).sum(axis=1) - (masses[rows] * moves).sum(axis=1) ** 2
    lacking = variances[rows] / cells.width**2 - held
    share = np.where(np.isfinite(lacking), np.clip(lacking / 2, 0, excess / 4), 0.0)
    for move, sign in ((-1, 1), (0, -2), (1, 1)):
        masses[rows, peaks + move] += sign * share
