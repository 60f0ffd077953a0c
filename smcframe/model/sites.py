"""Where the rows of a state and of its observations lie."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from smcframe.errors import ModelError
from smcframe.support.validation import takes


def _numbers(given: ArrayLike, what: str) -> np.ndarray:
    try:
        return np.asarray(given, np.float64)
    except (TypeError, ValueError):
        raise ModelError(f"Sites was given {type(given).__name__} for {what}: give an array of numbers.") from None


def _positions(given: Any, what: str) -> Any:
    if isinstance(given, Mapping):
        return {name: _positions(each, repr(name)) for name, each in given.items()}
    if given is None:
        return None
    if not np.isfinite(array := _numbers(given, what)).all():
        raise ModelError(f"Sites was given a position for {what} that is not finite: give each row a place.")
    return array


def _states(given: Any) -> Any:
    return _positions(given, "states")


def _observed(given: Any) -> Any:
    return _positions(given, "observed")


def _period(given: Any) -> np.ndarray | None:
    if given is None:
        return None
    lengths = _numbers([np.inf if each is None else each for each in np.ravel(given)], "period")
    if not (lengths > 0).all():
        raise ModelError(f"Sites has period={given!r}: give a positive length, or None for an axis that has ends.")
    return lengths


def _distance(given: Any) -> Callable[[np.ndarray, np.ndarray], np.ndarray] | np.ndarray | None:
    if given is None or callable(given):
        return given
    matrix = _numbers(given, "distance")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not (matrix >= 0).all():
        raise ModelError("Sites' distance must be a function, or a square matrix with no negative or missing entry.")
    return matrix


@attrs.frozen(eq=False)
class Sites:
    """What a model's `sites()` method returns, for the methods that localise.

    Attributes:
        states: For each component, the positions of its rows: an array of its shape, with one more axis if a position
            has several coordinates. The positions along one of its axes will do, if the others share them. A scalar
            that is left out, and any component that is given None, belongs to all the sites, as a parameter does.
        observed: The same for the observed columns, or a mapping if `observation` gives one.
        period: The length after which the coordinates wrap round, or one for each, with None where they do not.
        distance: In place of the straight line, a function of two arrays of positions, which it must broadcast. Or
            a matrix of the distances between sites. The positions are then its row numbers, by default in order.
    """

    states: Mapping[str, Any] | None = attrs.field(default=None, converter=_states)
    observed: Any = attrs.field(default=None, converter=_observed)
    period: Any = attrs.field(default=None, converter=_period, kw_only=True)
    distance: Any = attrs.field(default=None, converter=_distance, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.period is not None and self.distance is not None:
            raise ModelError("Sites has both a period and a distance: let the distance wrap round by itself.")
        if not isinstance(self.states, Mapping | None):
            raise ModelError("Sites' states must map the components' names to positions, as in states={'x': where}.")
        if (self.states is None or self.observed is None) and not isinstance(self.distance, np.ndarray):
            raise ModelError("Sites needs both states= and observed=, unless its distance is a matrix.")

    @property
    def count(self) -> int:
        """About how many positions the state has."""
        if self.states is None:
            return len(self.distance)
        return sum(each.size for each in self.states.values() if each is not None)


def sites_of(model: object) -> Sites | None:
    """A model's sites, if it has a method that gives them. Anything else of that name is the model's own affair."""
    method = getattr(model, "sites", None)
    found = method() if callable(method) and takes(method, 0) else None
    return found if isinstance(found, Sites) else None
