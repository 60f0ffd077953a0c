"""Sets of detections as rows of data: how many there are, then the coordinates of each in turn, and then zeros."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.errors import DataError


class ScanForm(NamedTuple):
    """The most detections that a row has room for, and the coordinates of each."""

    most: int
    size: int


def scan_row(points: Any) -> np.ndarray:
    """The shortest row for these points. None, which is no scan at all, gives a missing one."""
    if points is None:
        return np.full(1, np.nan)
    try:
        array = np.array(points, np.float64)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim not in (1, 2) or not np.isfinite(array).all():
        raise DataError(
            f"The detections are {points!r}: give a list of finite numbers, or of points that all have the same "
            "number of coordinates. An empty list is a scan that saw nothing, and None is no scan."
        )
    return np.append(float(len(array)), array)


def scan_rows(scans: Iterable[Any]) -> np.ndarray:
    """A table with a row for each scan, in which the shorter ones end in NaN."""
    rows = [scan_row(points) for points in scans]
    table = np.full((len(rows), max(map(len, rows), default=1)), np.nan)
    for line, row in zip(table, rows, strict=True):
        line[: len(row)] = row
    return table


def with_full_scans(series: Series, forms: Mapping[str, ScanForm], is_one_scan: bool) -> Series:
    """The series with its scans checked, and as wide as the model's. They go by name, unless it `is_one_scan`."""
    if is_one_scan:
        ((name, form),) = forms.items()
        values = _full(series.values, name, form)
        names = {series.sole_name: values.shape[1]} if series.names else None
    elif series.names:
        groups = {
            name: _full(rows, name, forms[name]) if name in forms else rows for name, rows in series.groups().items()
        }
        values, names = np.hstack(list(groups.values())), {name: rows.shape[1] for name, rows in groups.items()}
    else:
        return series
    return attrs.evolve(series, values=values, names=names, present=np.count_nonzero(values == values, axis=1))


def _full(rows: np.ndarray, name: str, form: ScanForm) -> np.ndarray:
    """Every scan has the same columns present, so that one compiled step serves them all."""
    width = 1 + form.most * form.size
    full = np.full((len(rows), max(width, rows.shape[1])), np.nan)
    full[:, : rows.shape[1]] = rows
    counts, given = full[:, :1], full == full
    used = np.arange(full.shape[1]) <= counts * form.size
    is_sound = (
        (counts % 1 == 0)
        & (counts >= 0)
        & (counts * form.size < full.shape[1])
        & np.where(used, given, ~given | (full == 0))
    )
    for row in np.flatnonzero(~is_sound.all(axis=1) & given.any(axis=1) | (rows.shape[1] == 0)):
        raise DataError(
            f"{_place(name, row, rows)} is {rows[row][given[row, : rows.shape[1]]]}, which is not a count followed by "
            f"so many detections of {form.size} coordinate(s): make it with Detections.row(points), or a whole series "
            "with Detections.rows(scans)."
        )
    for row in np.flatnonzero(counts > form.most):
        raise DataError(
            f"{_place(name, row, rows)} has {counts[row, 0]:.0f} detections, and the model has room for {form.most}: "
            f"give its Detections most={np.nanmax(counts):.0f} or more."
        )
    return np.where(given[:, :1] & ~used, 0.0, full)[:, :width]


def _place(name: str, row: np.intp, rows: np.ndarray) -> str:
    return f"Row {row + 1} of {name!r}" if len(rows) > 1 else f"The scan {name!r}"
