"""A series that grows by a row at a time, at a cost that does not grow with it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.errors import DataError
from smcframe.model.clock import Clock, are_dates, as_dates
from smcframe.model.intake import as_series, numbers_in
from smcframe.model.series import Series


def one_row(value: Any, time: Any, t0: Any, covariates: Any) -> Series:
    """One observation: a number, a sequence of columns' values, a mapping, or a row of a frame."""
    named = isinstance(value, Mapping) or type(value).__name__ == "Series"
    if covariates is not None and not hasattr(covariates, "items"):
        raise DataError(f"covariates is {type(covariates).__name__}: give a mapping from names to this step's values.")
    rows = None if covariates is None else {name: [each] for name, each in covariates.items()}
    y = {name: [each] for name, each in value.items()} if named else [np.nan if value is np.ma.masked else value]
    return as_series(y, None if time is None else [time], t0, rows)


def first_row(value: Any, time: Any, t0: Any, covariates: Any) -> Series:
    """The first row of an online filter. Dates count in periods of the gap from `t0`, or else in days."""
    if time is None and t0 is not None and not are_dates([t0]):
        time = numbers_in([t0], "t0").item() + 1
    row = one_row(value, time, t0, covariates)
    if row.clock is None or t0 is None or not are_dates([t0]) or row.t0 == 1:
        return row
    clock = Clock.of(as_dates([t0]).append(row.labels))
    return attrs.evolve(row, clock=attrs.evolve(clock, origin=clock.origin + clock.length), t0=0.0)


class GrowingSeries:
    """Holds the rows so far in buffers that double."""

    def __init__(self, series: Series) -> None:
        self._first, self._length = series, len(series)
        self._buffers = {key: array.copy() for key, array in _arrays(series).items()}
        self._dates = None if series.clock is None else list(series.labels)

    def with_row(self, value: Any, time: Any, covariates: Any) -> Series:
        """The series with one more row, which stays only if `commit` is called. Dates are a bare list."""
        first, length = self._first, self._length
        if value is None or (isinstance(value, float) and value != value):
            value = np.full(first.values.shape[1], np.nan)
        row = one_row(value, None, None, covariates)
        arrays = _arrays(row) | {"values": self._arranged(row), "times": np.array([self._time(time)])}
        expected, found = ({key: a.shape[1:] for key, a in each.items()} for each in (self._buffers, arrays))
        if expected != found:
            raise DataError(
                f"Step {length + 1} has the covariates {_shapes(found)}, and earlier ones had {_shapes(expected)}: "
                "give the same at every step."
            )
        for key, array in arrays.items():
            buffer = self._buffers[key].astype(np.result_type(self._buffers[key], array), copy=False)
            self._buffers[key] = buffer = buffer if length < len(buffer) else np.concatenate([buffer, buffer])
            buffer[length] = array[0]
        return self._view(length + 1)

    def commit(self) -> None:
        self._length += 1

    def series(self) -> Series:
        """The committed rows, with their dates as an index."""
        series = self._view(self._length)
        return attrs.evolve(series, labels=None if self._dates is None else as_dates(self._dates[: self._length]))

    def _view(self, length: int) -> Series:
        arrays: dict[Any, Any] = {key: buffer[:length] for key, buffer in self._buffers.items()}
        covariates = {key[0]: arrays.pop(key) for key in list(arrays) if isinstance(key, tuple)}
        return attrs.evolve(self._first, covariates=covariates, labels=self._dates, **arrays)

    def _arranged(self, row: Series) -> np.ndarray:
        first = self._first
        if first.names and row.names:
            return row.by_name(first.names)
        if row.values.shape[1] != first.values.shape[1]:
            raise DataError(
                f"Step {self._length + 1} has {row.values.shape[1]} value(s), and earlier ones had "
                f"{first.values.shape[1]}: use NaN for any that is missing."
            )
        return row.values

    def _time(self, time: Any) -> float:
        clock, length = self._first.clock, self._length
        last = self._buffers["times"].item(length - 1)
        if time is not None and are_dates([time]) != (clock is not None):
            raise DataError(f"The time of step {length + 1} is {time!r}: give dates at every step, or at none.")
        if clock is None or self._dates is None:
            now = last + 1 if time is None else float(numbers_in([time], "the time").item())
        else:
            dates = clock.following(as_dates(self._dates[:length][-3:]), 1) if time is None else as_dates([time])
            now, self._dates[length:] = clock.count(dates).item(), [dates[0]]
        if not now >= last:
            raise DataError(f"The time of step {length + 1}, {time}, is before the last one: give them in order.")
        return now


def _arrays(series: Series) -> dict[Any, np.ndarray]:
    covariates = {(name,): array for name, array in series.covariates.items()}
    return {"values": series.values, "times": series.times, "present": series.present, **covariates}


def _shapes(shapes: Mapping[Any, tuple[int, ...]]) -> list[str]:
    return [key[0] + (f" ({shape[0]} values)" if shape else "") for key, shape in shapes.items() if type(key) is tuple]
