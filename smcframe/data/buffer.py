"""A series that grows by a row at a time, at a cost that does not grow with it."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from smcframe.data.calendars import following
from smcframe.data.convert import as_series, checked_covariates, grid_rows, numbers_in, warn_of_ties, without_grids
from smcframe.data.dates import are_dates, as_dates, conformed, date_of
from smcframe.data.frames import cell_of, column_of, row_of
from smcframe.data.lazy import pd
from smcframe.data.series import Series
from smcframe.data.time_axis import Clock
from smcframe.errors import DataError, TooLateError, warn

_FLOATS = frozenset([float, np.float64])
_NUMBERS = _FLOATS | {int, np.int64}
_RECENT = 60
"""How many of the latest dates tell the calendar, for an update that is given no time."""


def _one_row(value: Any) -> Series:
    """One observation: a number, a sequence of columns' values, a mapping, or a row of a frame."""
    value = None if isinstance(value, dict) and not value else value
    named = row_of(value)
    for name, (cell,) in named.items() if isinstance(named, dict) else ():
        if isinstance(cell, list | tuple | np.ndarray) and not len(cell):
            raise DataError(
                f"The value of {name!r} is empty: give None if the sensor was silent, or Detections.row([]) for a scan "
                "that saw nothing."
            )
    row = as_series([np.nan if value is np.ma.masked else column_of(cell_of(value))] if named is None else named)
    if len(row) != 1:
        raise DataError(f"The observation is a frame of {len(row)} rows: give one row at a time.")
    has_order = row.has_order or isinstance(value, tuple) or hasattr(value, "dims")
    return attrs.evolve(row, has_order=has_order, is_partial=True)


def _covariates(given: Any, date: pd.Index | None, clock: Clock | None) -> dict[str, np.ndarray]:
    if given is not None and (rows := row_of(given)) is None:
        raise DataError(f"covariates is {type(given).__name__}: give a mapping from names to this step's values.")
    return {} if given is None else checked_covariates(rows, 1, date, clock)


def _time_of(row: Series, time: Any, label: Any) -> Any:
    """By default, a date among the row's values, or else its label."""
    if time is not None:
        return cell_of(time)
    return row.labels[0] if row.clock else label


def first_row(value: Any, time: Any, t0: Any, covariates: Any) -> Series:
    """The first row of an online filter. Dates count in periods of the gap from `t0`, or else in days."""
    given = _one_row(value)
    t0 = cell_of(t0)
    label = date_of(value)
    time = _time_of(given, time, label if are_dates([t0]) else None)
    if time is None and label is not None:
        warn(
            f"The row is labelled {label}, and the filter counts rows, since it does not know the data's period. "
            "To use the dates, start it with t0= one period before the first."
        )
    if time is None and t0 is not None and not are_dates([t0]):
        time = numbers_in([t0], "t0").item() + 1
    row = as_series(given.values, None if time is None else [time], t0)
    covariates, grids = without_grids(covariates, (dated := _with_period(row, t0)).clock, row.labels)
    rows = _covariates(covariates, row.labels, row.clock) | grid_rows(grids, dated.t0, dated.times)
    return attrs.evolve(
        dated, names=given.names, has_order=given.has_order, is_partial=True, covariates=rows, grids=grids
    )


def _with_period(row: Series, t0: Any) -> Series:
    if row.clock is None or t0 is None or not are_dates([t0]):
        return row
    both = conformed(as_dates([t0]), row.labels, "t0").append(row.labels)
    if both[0] == both[1]:
        return row
    clock = Clock.of(as_dates(both))
    return attrs.evolve(row, clock=attrs.evolve(clock, origin=clock.origin + clock.length), t0=0.0)


class _LiveSeries(Series):
    """A series that its `GrowingSeries` lengthens in place. Its dates are a bare list."""

    __slots__ = ()

    def head(self, steps: int) -> Series:
        head = super().head(steps)
        fields: dict[str, Any] = {field.name: getattr(head, field.name) for field in attrs.fields(Series)}
        fields["labels"] = None if self.labels is None else as_dates(head.labels)
        return Series(**fields)


class Row(NamedTuple):
    """A row that has been taken out of a `GrowingSeries`: its entry in each buffer, and any date."""

    entries: dict[Any, np.ndarray]
    date: Any


class GrowingSeries:
    """Holds the rows so far in buffers that double. `series` is always a view of them.

    `widened` gives a new row's sets of detections their full width. Unless the rows must come `in_order`, whoever
    appends one that is late must move it to its place.
    """

    def __init__(
        self, series: Series, widened: Callable[[Series], Series] | None = None, in_order: bool = True
    ) -> None:
        self._first, self._widened, self._in_order = series, widened, in_order
        self._length = len(series)
        self._buffers = {key: array.copy() for key, array in _arrays(series).items()}
        self._dates = None if series.clock is None else list(series.labels)
        fields: dict[str, Any] = {field.name: getattr(series, field.name) for field in attrs.fields(Series)}
        fields.update(labels=self._dates, given_labels=None)
        self.series: Series = _LiveSeries(**fields)
        is_plain = (
            series.clock is None and not series.grids and all(array.ndim == 1 for array in series.covariates.values())
        )
        self._blank = [math.nan] * series.values.shape[1] if is_plain else None
        """A row with nothing in it, if one can be taken in without being converted."""
        self._places = {name: at for at, name in enumerate(series.columns) if name in (series.names or ())}
        """The column of each name that has just one."""

    def append(self, value: Any, time: Any, covariates: Any) -> bool:
        """Adds a row. Gives whether a covariate has changed its type, as a whole one does with its first fraction."""
        if self._length == len(self._buffers["times"]):
            self._buffers = {key: np.concatenate([buffer, buffer]) for key, buffer in self._buffers.items()}
        retyped = False if self._took_plain(value, time, covariates) else self._took(value, time, covariates)
        self._resize(self._length + 1)
        return retyped

    def pop(self) -> None:
        self._resize(self._length - 1)

    def cut(self, length: int) -> list[Row]:
        """Takes out the rows after the first so many."""
        rows = [
            Row({key: buffer[at].copy() for key, buffer in self._buffers.items()}, self._dates and self._dates[at])
            for at in range(length, self._length)
        ]
        self._resize(length)
        return rows

    def put(self, row: Row) -> None:
        """Adds a row that was taken out."""
        for key, entry in row.entries.items():
            self._buffers[key][self._length] = entry
        if self._dates is not None:
            self._dates[self._length :] = [row.date]
        self._resize(self._length + 1)

    def start_before_first(self) -> None:
        """Places x0 one unit of time before the first row."""
        object.__setattr__(self.series, "t0", self.series.times.item(0) - 1.0)

    def detach(self) -> None:
        """Leaves the present buffers to whoever holds views of them."""
        self._buffers = {key: buffer.copy() for key, buffer in self._buffers.items()}
        self._resize(self._length)

    def _resize(self, length: int) -> None:
        self._length, buffers = length, self._buffers
        for name in ("values", "times", "present"):
            object.__setattr__(self.series, name, buffers[name][:length])
        if self._first.covariates:
            covariates = {name: buffers[name,][:length] for name in self._first.covariates}
            object.__setattr__(self.series, "covariates", covariates)

    def _took_plain(self, value: Any, time: Any, covariates: Any) -> bool:
        """Writes a row of bare floats that needs no conversion and no message, in a tenth of the time of any other."""
        blank, places, buffers, length = self._blank, self._places, self._buffers, self._length
        if blank is None:
            return False
        if type(value) is dict and value.keys() <= places.keys():
            row = blank.copy()
            for name, number in value.items():
                row[places[name]] = number
        else:
            is_vector = type(value) is np.ndarray and value.ndim == 1 and not self._widened
            row = value.tolist() if is_vector else [value]
        last = buffers["times"].item(length - 1)
        now = last + 1 if time is None else time
        if not (len(row) == len(blank) and _FLOATS.issuperset(map(type, row)) and type(now) in _NUMBERS):
            return False
        if (
            not (last if self._in_order else -sys.float_info.max) <= now < math.inf
            or math.inf in row
            or -math.inf in row
        ):
            return False
        if covariates is not None or self._first.covariates:
            if type(covariates) is not dict or covariates.keys() != self._first.covariates.keys():
                return False
            for name, number in covariates.items():
                if type(number) not in _FLOATS or buffers[name,].dtype.kind != "f" or not math.isfinite(number):
                    return False
                buffers[name,][length] = number
        buffers["values"][length], buffers["times"][length] = row, now
        buffers["present"][length] = len([each for each in row if each == each])
        return True

    def _took(self, value: Any, time: Any, covariates: Any) -> bool:
        first, length = self._first, self._length
        if value is None or (isinstance(value, float) and value != value) or (isinstance(value, dict) and not value):
            value = np.full(first.values.shape[1], np.nan)
        row = _one_row(value)
        now, date = self._time(_time_of(row, time, date_of(value) if first.clock else None))
        covariates, grids = without_grids(covariates, first.clock, first.labels)
        for name, grid in grids.items():
            if name not in first.grids or not grid.agrees_with(first.grids[name], -math.inf, math.inf):
                raise DataError(
                    f"Step {length + 1} has another Covariate for {name!r} than the first step had: give the whole "
                    "of it at the first step, and leave it out after that."
                )
        rows = _covariates(covariates, date, first.clock)
        for name in rows.keys() & first.grids.keys():
            raise DataError(f"The covariate {name!r} has had a grid since the first step: leave it out after that.")
        row = attrs.evolve(row, covariates=rows | grid_rows(first.grids, now, np.array([now])))
        values = self._arranged(row)
        present = np.count_nonzero(values == values, axis=1)
        arrays = _arrays(row) | {"values": values, "present": present, "times": np.array([now])}
        if sorted(_shapes(row)) != sorted(_shapes(first)):
            raise DataError(
                f"Step {length + 1} has the covariates {_shapes(row)}, and earlier ones had {_shapes(first)}: "
                "give the same at every step."
            )
        types = [buffer.dtype for buffer in self._buffers.values()]
        for key, array in arrays.items():
            self._buffers[key] = self._buffers[key].astype(np.result_type(self._buffers[key], array), copy=False)
            self._buffers[key][length] = array[0]
        return types != [buffer.dtype for buffer in self._buffers.values()]

    def _arranged(self, row: Series) -> np.ndarray:
        row = self._widened(row) if self._widened else row
        if self._first.names and row.names:
            return row.by_name(self._first.names)
        if row.values.shape[1] != self._first.values.shape[1]:
            raise DataError(
                f"Step {self._length + 1} has {row.values.shape[1]} value(s), and earlier ones had "
                f"{self._first.values.shape[1]}: use NaN for any that is missing."
            )
        return row.values

    def _time(self, time: Any) -> tuple[float, pd.Index | None]:
        """The next row's time, and its date as an index."""
        clock = self._first.clock
        length = self._length
        dates = None
        last = self._buffers["times"].item(length - 1)
        if time is not None and are_dates([time]) != (clock is not None):
            raise DataError(f"The time of step {length + 1} is {time!r}: give dates at every step, or at none.")
        if clock is None or self._dates is None:
            now = last + 1 if time is None else float(numbers_in([time], "the time").item())
        else:
            if time is None:
                dates = following(clock, as_dates(self._dates[max(length - _RECENT, 0) : length]), 1)
            else:
                dates = conformed(as_dates([time]), self._first.labels, f"Step {length + 1}")
            now = clock.count(dates, None if time is None else self._first.labels).item()
            self._dates[length:] = [dates[0]]
            warn_of_ties(self._dates[length - 1 :], np.array([last, now]), clock)
        if now != now:
            raise DataError(f"The time of step {length + 1} is missing: give one, or leave time= out.")
        if now < last and self._in_order:
            raise TooLateError(
                f"The time of step {length + 1}, {time}, is before the last one: give them in order, or start the "
                "filter with late=, the longest delay that it is to allow."
            )
        return now, dates


def _arrays(series: Series) -> dict[Any, np.ndarray]:
    covariates = {(name,): array for name, array in series.covariates.items()}
    return {"values": series.values, "times": series.times, "present": series.present, **covariates}


def _shapes(series: Series) -> list[str]:
    return [f"{name} ({a.shape[1]} values)" if a.ndim > 1 else name for name, a in series.covariates.items()]
