"""Angles on a straight axis: it shows one turn, which is cut opposite the direction in which they mostly point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smcframe.result.data import ResultData


def is_angle(result: ResultData, name: str) -> bool:
    """Whether a component, a derived value or a row of one is an angle."""
    names = result.settings.get("angles", {}).get("names", ())
    return name in names or name.partition("[")[0] in names


def is_circular(result: ResultData, column: int) -> bool:
    """Whether a column of the data is an angle."""
    return column in result.settings.get("angles", {}).get("columns", ())


def middle(angles: np.ndarray) -> float:
    """Their circular mean."""
    known = angles[np.isfinite(angles)]
    return float(np.arctan2(np.sin(known).sum(), np.cos(known).sum()))


def at_cuts(places: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The places with one more wherever the angles cross the cut, and a function that gives any curve a gap there."""
    cuts = np.flatnonzero(np.abs(np.diff(angles)) > np.pi) + 1
    return np.insert(places, cuts, places[cuts]), lambda values: np.insert(values, cuts, np.nan)
