"""The part of `gaussian_algebra` that a guide needs, entry by entry, so that it can be traced.

An entry is a float where it is known, and a tracer otherwise. Known zeros then cost no operations. The steps are those
of `kernels.batched_kalman`, signs included, so that the same noise gives the same draw.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from smcframe.graph.tracer import Tracer, blank

Entries = list[list[Any]]


def condition(system: Any, values: Any, mean: Any, jacobian: Any, errors: Any) -> tuple[Any, Any, Any]:
    """For v = G e and an observation mean + H v + R w: the shift and the root of v given it, and its log density."""
    size, (d, k, _), (p, r, _) = mean.shape[1], system.shape, errors.shape
    noise, width = _entries(system), max(k + r, p + d + 1)
    rows = [seen + own for seen, own in zip(_product(_entries(jacobian), noise, k), _entries(errors), strict=True)]
    rows = [row + [0.0] * (width - len(row)) for row in rows + noise]
    for at in range(p + d):
        _reflect(rows[at:], at)
    whitened, log_density = _whitened(rows, [values[at] - mean[at] for at in range(p)])
    shift = _array([[_dot(row[:p], whitened)] for row in rows[p:]], size)[:, 0]
    return shift, _array([row[p : p + d] for row in rows[p:]], size), log_density


def log_density(root: Any, deviations: Any) -> Any:
    return _whitened(_entries(root), list(deviations))[1]


def product(left: Any, right: Any) -> Any:
    found = _product(_entries(left), _entries(right), right.shape[1])
    return _array(found, max(left.shape[2], right.shape[2])).reshape(len(left), right.shape[1], -1)


def _entries(matrix: Any) -> Entries:
    def entry(value: Any) -> Any:
        known = value.known() if type(value) is Tracer else value
        return value if known is None or np.ptp(known) else known.item(0)

    return [[entry(value) for value in row] for row in matrix]


def _array(rows: Entries, size: int) -> Any:
    array = blank((len(rows), len(rows[0]), size), np.float64, (value for row in rows for value in row))
    for at, row in enumerate(rows):
        for column, value in enumerate(row):
            array[at, column] = value
    return array


def _is_zero(value: Any) -> bool:
    return type(value) is not Tracer and not np.any(value)


def _dot(left: Iterable[Any], right: Iterable[Any]) -> Any:
    terms = [a * b for a, b in zip(left, right, strict=False) if not (_is_zero(a) or _is_zero(b))]
    return functools.reduce(operator.add, terms) if terms else 0.0


def _product(left: Entries, right: Entries, columns: int) -> Entries:
    return [[_dot(row, (each[column] for each in right)) for column in range(columns)] for row in left]


def _reflect(rows: Entries, at: int) -> None:
    """The Householder reflection that clears the first row after column `at`, applied to the other rows too."""
    pivot, lead = rows[0][at:], rows[0][at]
    if all(map(_is_zero, pivot[1:])):  # the reflection then only changes this column's sign
        for row in rows if not _is_zero(lead) else ():
            row[at] = -row[at]
        return
    norm = np.sqrt(_dot(pivot, pivot))
    signed = np.where(lead < 0.0, -norm, norm)
    pivot[0] = lead + signed
    scale = np.where(norm > 1e-150, -1.0 / (signed * pivot[0]), 0.0)
    for row in rows[1:]:
        factor = _dot([scale], [_dot(pivot, row[at:])])
        row[at:] = [
            own if _is_zero(a) or _is_zero(factor) else own + factor * a for a, own in zip(pivot, row[at:], strict=True)
        ]
    rows[0][at:] = [np.where(norm > 1e-150, -signed, 0.0)] + [0.0] * (len(pivot) - 1)


def _whitened(root: Entries, deviations: Sequence[Any]) -> tuple[list[Any], Any]:
    """Solves L e = deviations for the lower triangular L. Gives e, and the normal log density."""
    solved: list[Any] = []
    total: Any = -0.5 * len(deviations) * math.log(2 * math.pi)
    for at, (row, deviation) in enumerate(zip(root, deviations, strict=False)):
        solved.append((deviation - _dot(row, solved)) * np.divide(1.0, row[at]))
        total = total - (0.5 * solved[-1] * solved[-1] + np.log(np.abs(row[at])))
    return solved, total
