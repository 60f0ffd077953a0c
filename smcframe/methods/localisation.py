"""A model's `Sites` matched with its state and its data, and the search for what lies near what."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import attrs
import numpy as np
import scipy

from smcframe.errors import ModelError, UnsupportedError, suggest
from smcframe.model.dynamics import Dynamics
from smcframe.model.signature import LAST_Y, PREVIOUS, PREVIOUS_Y
from smcframe.model.sites import Sites, sites_of

_POINTS_AT_ONCE, _PAIRS_AT_ONCE = 2048, 2**20
Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The numbers of some points, in order, those of the targets near each, and the distances."""


@attrs.frozen(eq=False)
class Geography:
    """A position is a row of coordinates. The sites are the state's distinct positions, in the order first given."""

    given: Sites
    sites: np.ndarray
    site_of_row: np.ndarray
    """For each row of the carried arrays. It is -1 for one that belongs to all the sites."""
    observed: np.ndarray
    """The position of each column of the data."""
    shape: tuple[int, ...] = ()
    """That of a component with one row for each site in order, if there is one. Otherwise the sites are a vector."""

    @classmethod
    def of(cls, dynamics: Dynamics, method: str) -> Geography:
        signature, name = dynamics.signature, type(dynamics.model).__name__
        if (given := sites_of(dynamics.model)) is None:
            raise UnsupportedError(
                f"The method {method} needs to know where the state and the observations lie: give {name} a method "
                "sites(self) that returns smc.Sites(states={'x': positions}, observed=positions)."
            )
        try:
            observed = _observed(given, dynamics)
            placed = _states(given, dynamics)
        except ModelError as error:
            raise ModelError(f"{name}.sites {error}") from None
        if len({each.shape[1] for each in (*placed.values(), *observed.values())}) > 1:
            raise ModelError(f"{name}.sites gives positions with different numbers of coordinates: make them alike.")
        placed |= {PREVIOUS + each: positions for each, positions in placed.items()}
        sites, numbers = _distinct(np.concatenate([placed[each] for each in signature.carried if each in placed]))
        found = cls(given, sites, np.empty(0, np.int64), np.concatenate(list(observed.values())))
        found._check(name)
        rows, first = [], 0
        for each, form in signature.carried.items():
            if each in placed:
                rows.append(numbers[first : first + form.width])
                first += form.width
            elif each.startswith((LAST_Y, PREVIOUS_Y)):
                rows.append(found.nearest_sites(observed[each.partition(".")[2]]))
            else:
                rows.append(np.full(form.width, -1))
        in_order = np.arange(len(sites))
        shapes = [
            form.rows
            for form, own in zip(signature.carried.values(), rows, strict=True)
            if np.array_equal(own, in_order)
        ]
        return attrs.evolve(found, site_of_row=np.concatenate(rows), shape=(shapes and shapes[0]) or (len(sites),))

    def near(self, points: np.ndarray, targets: np.ndarray, reach: float) -> Iterator[Pairs]:
        """The pairs that are at most `reach` apart, for a few of the points at a time."""
        if self.given.distance is not None:
            for first, distances in self._distances(points, targets):
                own, others = np.nonzero(distances <= reach)
                yield first + own, others, distances[own, others]
            return
        tree, first, step = self._tree(targets), 0, 8
        while first < len(points):
            pairs = self._tree(points[first : first + step]).sparse_distance_matrix(tree, reach, output_type="ndarray")
            order = np.argsort(pairs["i"] * len(targets) + pairs["j"])
            yield first + pairs["i"][order], pairs["j"][order], pairs["v"][order]
            first, step = first + step, min(_POINTS_AT_ONCE, 1 + step * _PAIRS_AT_ONCE // (len(pairs) + 1))

    def nearest_sites(self, points: np.ndarray) -> np.ndarray:
        if self.given.distance is None:
            return self._tree(self.sites).query(points)[1]
        if np.array_equal(points, self.sites):
            return np.arange(len(points))
        return np.concatenate([distances.argmin(axis=1) for _, distances in self._distances(points, self.sites)])

    def _tree(self, points: np.ndarray) -> scipy.spatial.cKDTree:
        if self.given.period is None:
            return scipy.spatial.cKDTree(points)
        period = np.broadcast_to(self.given.period, points.shape[1:])
        wraps = np.isfinite(period)
        lengths = np.where(wraps, period, 1.0)
        # Twice, since a tiny negative coordinate comes to the period itself.
        return scipy.spatial.cKDTree(np.where(wraps, points % lengths % lengths, points), boxsize=wraps * lengths)

    def _distances(self, points: np.ndarray, targets: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """By the model's own measure, which no tree can search. Only a few rows are held at a time."""
        measure, step = self.given.distance, max(1, _PAIRS_AT_ONCE // len(targets))
        if points.shape[1] == 1:
            points, targets = points[:, 0], targets[:, 0]
        for first in range(0, len(points), step):
            own = points[first : first + step]
            if callable(measure):
                yield first, _measured(measure, own, targets)
            else:
                yield first, measure[np.ix_(own.astype(np.int64), targets.astype(np.int64))]

    def _check(self, name: str) -> None:
        period, matrix, coordinates = self.given.period, self.given.distance, self.sites.shape[1]
        if period is not None and len(period) not in (1, coordinates):
            raise ModelError(f"{name}.sites has {len(period)} periods for {coordinates} coordinate(s): give one each.")
        if isinstance(matrix, np.ndarray) and not (
            coordinates == 1
            and all(np.isin(each, np.arange(len(matrix))).all() for each in (self.sites, self.observed))
        ):
            raise ModelError(
                f"{name}.sites has a matrix of distances, so each position must be one of its row numbers."
            )


def _measured(measure: object, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    assert callable(measure)
    advice = "It is given two arrays of positions, with any coordinates on the last axis, and must broadcast them."
    try:
        distances = np.asarray(measure(points[:, None], targets[None]), np.float64)
    except (TypeError, ValueError, IndexError) as error:
        raise ModelError(f"The distance function of Sites raised {error!r}. {advice}") from error
    if distances.shape != (len(points), len(targets)) or not (distances >= 0).all():
        raise ModelError(f"The distance function of Sites must give a number, 0 or more, for each pair. {advice}")
    return distances


def _states(given: Sites, dynamics: Dynamics) -> dict[str, np.ndarray]:
    components = dynamics.signature.components
    states = given.states
    if states is None:
        states = {name: np.arange(len(given.distance)) for name, form in components.items() if form.rows}
    for name in states.keys() - components.keys():
        raise ModelError(f"places {name!r}, which is not a component. {suggest(name, components)}")
    for name in (name for name, form in components.items() if form.rows and name not in states):
        raise ModelError(
            f"leaves out {name!r}: give the positions of its rows, or None if it belongs to all the sites."
        )
    placed = {name: _fitted(each, components[name].rows, name) for name, each in states.items() if each is not None}
    if not placed:
        raise ModelError("places no component: give the positions of at least one.")
    return placed


def _observed(given: Sites, dynamics: Dynamics) -> dict[str, np.ndarray]:
    outputs = dynamics.signature.outputs
    observed = np.arange(len(given.distance)) if given.observed is None else given.observed
    if not isinstance(observed, Mapping):
        if len(outputs) > 1 and observed.shape[:1] == (dynamics.signature.width,):
            observed = {name: observed[output.columns] for name, output in outputs.items()}
        else:
            observed = dict.fromkeys(outputs, observed)
    if observed.keys() != outputs.keys() or any(each is None for each in observed.values()):
        raise ModelError(f"places the observations {list(observed)}: give positions for each of {list(outputs)}.")
    return {name: _fitted(observed[name], each.axes or each.rows, name) for name, each in outputs.items()}


def _fitted(positions: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    """A row of coordinates for each row of a value of this shape."""
    width = math.prod(shape)
    for leading in (shape, (width,)):
        if positions.shape[: len(leading)] == leading and positions.ndim <= len(leading) + 1:
            return positions.reshape(width, -1)
    # The positions along the last axes, or else along the first, which the other axes share.
    for count in range(len(shape) - 1, 0, -1):
        for axes, padded in (
            (shape[-count:], shape[-count:]),
            (shape[:count], (*shape[:count], *[1] * len(shape[count:]))),
        ):
            if positions.shape[:count] == axes and positions.ndim <= count + 1:
                own = positions.reshape(*padded, -1)
                return np.broadcast_to(own, (*shape, own.shape[-1])).reshape(width, -1)
    raise ModelError(
        f"gives {name!r} positions of shape {positions.shape}, and its own shape is {shape}: give one position for "
        "each row, with any coordinates on a last axis."
    )


def _distinct(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in the order of their first appearance, and the number of each row among them."""
    order = np.lexsort(positions.T)
    is_first = np.concatenate([[True], (np.diff(positions[order], axis=0) != 0).any(axis=1)])
    firsts = order[is_first]
    numbers = np.empty(len(positions), np.int64)
    numbers[order] = np.argsort(np.argsort(firsts))[np.cumsum(is_first) - 1]
    return positions[np.sort(firsts)], numbers
