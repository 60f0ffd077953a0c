"""From what users pass as data, times and covariates to a `Series`."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.calendars import following
from smcframe.data.categories import with_indicators, with_levels_of
from smcframe.data.covariate import Covariate, Grid
from smcframe.data.dates import are_dates, as_dates, conformed, dates_in, holds_dates, time_of_day
from smcframe.data.frames import cell_of, column_of, columns_of, is_pandas, labels_of
from smcframe.data.lazy import pd
from smcframe.data.matching import matching_rows
from smcframe.data.series import Series
from smcframe.data.time_axis import Clock
from smcframe.errors import DataError, TooLargeError, warn
from smcframe.support.memory import available_memory, size_in_words
from smcframe.support.validation import whole

_ALWAYS_FITS = 2**27


def as_series(y: Any, times: Any = None, t0: Any = None, covariates: Any = None) -> Series:
    """Checks and copies a sequence, an array with time first, a mapping of columns or any library's frame."""
    if isinstance(y, Series):
        return y
    series = _timed(*_observations(y), times, t0, covariates)
    # A polars frame or an Arrow table must have names, so they may be ones that the user never chose.
    is_table = series.names and not (
        isinstance(y, Mapping) or hasattr(y, "dims") or is_pandas(y, "Series", "DataFrame")
    )
    return attrs.evolve(series, has_order=True) if is_table else series


def blank_series(steps: int, times: Any = None, t0: Any = None, covariates: Any = None) -> Series:
    """The steps of a simulation, which holds two dicts of small arrays for each."""
    return _timed(np.empty((_count(steps, 600), 0)), None, None, times, t0, covariates)


def following_series(past: Series, steps: int, times: Any = None, covariates: Any = None, size: int = 0) -> Series:
    """The steps of a forecast, whose summaries take `size` bytes each. By default they carry on as `past` does."""
    steps = _count(steps, 64 + size)
    last = past.times.item(-1)
    labels = None
    if times is None and past.clock:
        labels = following(past.clock, past.labels, steps)
        times = past.clock.count(labels)
    elif times is None:
        gaps = np.diff(past.times, prepend=past.t0)
        times = last + (np.median(gaps[gaps > 0]) if gaps.any() else 1.0) * np.arange(1, steps + 1)
        labels = _following_labels(past.labels, steps)
    elif are_dates(times := _sequence(times, steps)):
        if past.clock is None:
            raise DataError("The forecast's times are dates, and the run's were numbers: give numbers.")
        labels, times = _counted(times, past.clock, past.labels, "times=")
        _check_order(times, labels)
        warn_of_ties([past.labels[-1], *labels], np.append(last, times), past.clock)
    if len(given := np.asarray(times).ravel()) and given.dtype.kind in "iuf" and given[0] < last:
        first = given[0] if labels is None else labels[0]
        raise DataError(f"The forecast's first time, {first}, is before the end of the data: give later times.")
    covariates, grids = without_grids(covariates, past.clock, past.labels)
    rows = checked_covariates(covariates, steps, labels, past.clock)
    rows = with_levels_of(past.covariates, rows)
    grids = {name: grid for name, grid in past.grids.items() if name not in rows} | grids
    if missing := [name for name in past.covariates if name not in rows and name not in grids]:
        raise DataError(
            f"The run had the covariate {missing[0]!r}, so the forecast needs it too: "
            f"pass covariates={{{missing[0]!r}: ...}} with {steps} row(s)."
        )
    series = _timed(np.empty((steps, 0)), None, None, times, last, None)
    rows |= grid_rows(grids, last, series.times)
    # Whole numbers stay floats if the run's were, so that the same kernel reads them.
    rows = {n: a.astype(np.result_type(a, past.covariates.get(n, a))) for n, a in rows.items()}
    return attrs.evolve(
        series, covariates=rows, grids=grids, labels=labels, clock=past.clock, offset=past.offset + len(past)
    )


def _counted(given: Any, clock: Clock, like: pd.Index, what: str) -> tuple[pd.Index, np.ndarray]:
    """More dates for a series whose own are `like`: in their form, and as times. Bare days have their time of day."""
    dates = conformed(as_dates(given), like, what)
    are_days = dates.dtype.kind == "M" and not time_of_day(dates).asi8.any()
    return dates, clock.count(dates, None if are_days else like)


def warn_of_ties(dates: list[Any], times: np.ndarray, clock: Clock) -> None:
    """A series that counts in months, or in weekdays, has no time for a date in between."""
    for row in np.flatnonzero(np.diff(times) == 0):
        if dates[row] != dates[row + 1] and clock.unit in ("months", "weekdays"):
            return warn(
                f"The series counts in {clock.unit}, so no time passes from {dates[row]} to {dates[row + 1]}. "
                "To count more finely, give numbers as the times.".replace(" 00:00:00", "")
            )


def warn_of_skips(past: Series, ahead: Series) -> None:
    """For a model that counts steps. Data that are often uneven, as trading days are, may go on as unevenly."""
    known = np.diff(past.times) if len(past) > 1 else past.times - past.t0
    if not (known > 0).any():
        return
    usual = np.median(known[known > 0])
    seen = np.round(known / usual)
    steps = np.round(np.diff(ahead.times, prepend=ahead.t0) / usual)
    least, most = (seen.min(), seen.max()) if np.count_nonzero(seen != 1) > 1 else (1, 1)
    if len(rows := np.flatnonzero((steps < least) | (steps > most))):
        last = (past if ahead.labels is not None else attrs.evolve(past, labels=None)).index[-1]
        before = ahead.index[rows[0] - 1] if rows[0] else last
        warn(
            f"The forecast's time {ahead.index[rows[0]]} does not follow {before} at the spacing of the data, and the "
            "model takes one step a row, so the forecast is for other times from there on. Give every step a row, or "
            "leave out times=, and pick the rows that you want.".replace(" 00:00:00", "")
        )


def _following_labels(labels: pd.Index | None, steps: int) -> pd.Index | None:
    """Evenly spaced numbers, such as years, carry on."""
    if labels is None or len(labels) < 2 or getattr(labels.dtype, "kind", "") not in "iuf":
        return None
    gaps = np.diff(labels)
    if not np.allclose(gaps, gaps[0]):
        return None
    return pd.Index(labels[-1] + gaps[0] * np.arange(1, steps + 1), name=labels.name)


def _count(steps: int, size: int) -> int:
    if (needed := whole("steps", steps) * size) > _ALWAYS_FITS and needed > (available := available_memory()):
        raise TooLargeError(
            f"So many steps cannot fit in memory. Each takes at least {size} bytes, and "
            f"{size_in_words(available)} is available: ask for fewer than {available // size:,} steps."
        )
    return int(steps)


def _observations(y: Any) -> tuple[np.ndarray, dict[str, int] | None, pd.Index | None]:
    if isinstance(y, str | bytes | os.PathLike):
        raise DataError(f"The data are the text {y!r}: to read a file, pass smc.read({y!r}).")
    if (given := columns_of(y)) is None:
        y = column_of(y)
        given = [(y.name, y)] if is_pandas(y, "Series") and isinstance(y.name, str) else None
    if given is None:
        return _matrix([numbers_in(y, "the data", True)]), None, labels_of(y)
    columns = {str(name): numbers_in(column, f"column {name!r}", True) for name, column in given}
    if len(columns) < len(given):
        raise DataError(f"The data's columns {[str(name) for name, _ in given]} repeat a name: rename one.")
    lengths = {name: len(array) for name, array in columns.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The data's columns differ in length, {lengths}: pad the short ones with NaN.")
    indexes = [index for _, column in given if (index := labels_of(column)) is not None]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise DataError("The data's columns have different indexes: align them first, with pandas.DataFrame(y).")
    widths = {name: 1 if array.ndim == 1 else array.shape[1] for name, array in columns.items()}
    return _matrix(list(columns.values())), widths, indexes[0] if indexes else None


def _matrix(columns: list[np.ndarray]) -> np.ndarray:
    if not any(each.size for each in columns):
        raise DataError("The data are empty: give at least one observation.")
    return np.ascontiguousarray(np.column_stack(columns), np.float64)


def numbers_in(given: Any, what: str, fields: bool = False) -> np.ndarray:
    """A copy as float64, or int64 if it holds integers that fit, with time first. Missing values become NaN."""
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(np.float64), np.nan)
    try:
        array = np.array(given)
    except ValueError:
        raise DataError(f"The rows of {what} differ in length: pad the short ones with NaN.") from None
    if fields and array.ndim > 2 and array.size:
        array = array.reshape(len(array), -1)  # a field at each step, as `Flattened` has it
    if array.ndim not in (1, 2):
        found = type(given).__name__ if array.ndim == 0 else f"an array of shape {array.shape}"
        raise DataError(f"Expected a sequence, or a table with time first, for {what}, but got {found}.")
    if array.dtype.kind in "biu" and int(array.max(initial=0)) < 2**63:
        return array.astype(np.int64)
    if array.dtype.kind not in "uf":
        cells = np.array(given, dtype=object) if array.dtype.kind in "US" else array
        array = np.reshape([_number(cell, at[0], what) for at, cell in np.ndenumerate(cells)], array.shape)
    array = array.astype(np.float64, copy=False)
    if np.isinf(array).any():
        row = np.argwhere(np.isinf(array))[0, 0] + 1
        raise DataError(f"Row {row} of {what} is infinite (a log of zero, perhaps): use NaN if it is missing.")
    return array


def _number(cell: Any, row: int, what: str) -> float:
    if cell is None or type(cell).__name__ == "NAType":
        return np.nan
    if isinstance(cell, numbers.Number | np.bool_) and not isinstance(cell, complex | np.timedelta64):
        try:
            return float(cell)  # type: ignore[arg-type]
        except OverflowError:
            raise DataError(f"Row {row + 1} of {what} is past the largest float: give it in a larger unit.") from None
    raise DataError(f"Row {row + 1} of {what} is {cell!r}, not a real number: use NaN if it is missing.")


def _sequence(times: Any, steps: int) -> Any:
    times = column_of(times)
    if is_pandas(times, "IntervalIndex", "MultiIndex") and (dates := dates_in(times)) is not None:
        times = dates
    if isinstance(times, str) or not hasattr(times, "__len__") or getattr(times, "ndim", 1) == 0:
        raise DataError(f"times is {times!r}: give a sequence, with one time for each row.")
    if len(times) != steps:
        raise DataError(f"There are {len(times)} times for {steps} steps: give one for each.")
    return times


def _timed(
    values: np.ndarray, names: dict[str, int] | None, own: pd.Index | None, times: Any, t0: Any, covariates: Any
) -> Series:
    """`own` is the index of the data, which gives the times if it holds dates and there are no others."""
    labels = own
    clock = given = None
    if times is None:
        times = dates_in(own)
        given = own if own is not None and times is not None and times.dtype != own.dtype else None
    if times is None:
        times = np.arange(1.0, len(values) + 1)
    elif are_dates(times := _sequence(times, len(values))):
        labels = as_dates(times)
        clock = Clock.of(labels)
        times = clock.count(labels)
    else:
        times = numbers_in(times, "the times").astype(np.float64)
    _check_order(times, labels if clock else times)
    start = _start(t0, times, clock, labels)
    # A covariate goes with the index of the data, whatever times= they are then given.
    has_dates = covariates is not None and own is not None and (own is labels or holds_dates(own))
    covariates, grids = without_grids(covariates, clock, labels)
    rows = checked_covariates(covariates, len(values), own if has_dates else labels, clock)
    rows |= grid_rows(grids, start, times)
    return Series(values, names, times, start, rows, labels, clock, given_labels=given, grids=grids)


def _check_order(times: np.ndarray, shown: pd.Index | np.ndarray) -> None:
    if times.ndim != 1 or np.isnan(times).any():
        raise DataError("The times must be one number for each row, with none missing.")
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        row = back[0] + 1
        raise DataError(
            f"The times go back at row {row + 1}, from {shown[row - 1]} to {shown[row]}: sort the rows, oldest first."
        )


def _start(t0: Any, times: np.ndarray, clock: Clock | None, labels: pd.Index | None) -> float:
    if t0 is None:
        # The first gap, unlike a mean or a median, stays the same when data are appended.
        later = times[times > times[0]]
        return float(times[0] - (1.0 if clock or not len(later) else later[0] - times[0]))
    start = start_time(t0, clock, labels)
    if not start <= times[0]:
        raise DataError(f"t0 is {t0}, after the first observation's time: x0 must come before it.")
    return start


def start_time(t0: Any, clock: Clock | None, labels: pd.Index | None) -> float:
    """`t0` as a time of the series that has this clock and these labels."""
    if not are_dates([t0 := cell_of(t0)]):
        return float(numbers_in([t0], "t0").item())
    if clock is None:
        raise DataError(f"t0 is the date {t0}, and the times are numbers: give a number.")
    return _counted([t0], clock, labels, "t0")[1].item()


def without_grids(given: Any, clock: Clock | None, labels: pd.Index | None) -> tuple[Any, dict[str, Grid]]:
    """The covariates that have a row for each step, and those that have times of their own."""
    own = (
        {name: each for name, each in given.items() if isinstance(each, Covariate)}
        if isinstance(given, Mapping)
        else {}
    )
    if not own:
        return given, {}
    grids = {str(name): _grid(each, f"covariate {name!r}", clock, labels) for name, each in own.items()}
    return {name: each for name, each in given.items() if name not in own} or None, grids


def _grid(given: Covariate, what: str, clock: Clock | None, labels: pd.Index | None) -> Grid:
    values = numbers_in(column := column_of(given.values), what)
    times = labels_of(column) if given.times is None else column_of(given.times)
    if times is None or np.ndim(times) != 1 or len(times) != len(values) or not len(values):
        raise DataError(
            f"The {what} has {len(values)} row(s): give smc.Covariate(values, times), with a time for each."
        )
    if not are_dates(times):
        times = numbers_in(times, f"the times of {what}").astype(np.float64)
    elif clock is None:
        raise DataError(f"The times of {what} are dates, and those of the data are numbers: give numbers.")
    else:
        times = clock.count(conformed(as_dates(times), labels, f"The {what}"))
    if np.isnan(values).any() or np.isnan(times).any():
        raise DataError(f"The {what} has a missing value or time: leave that row out, and it will be filled in.")
    if len(late := np.flatnonzero(np.diff(times) <= 0)):
        finer = f" The series counts in {clock.unit}: for a finer grid, give all times as numbers." if clock else ""
        raise DataError(f"The times of {what} do not increase at row {late[0] + 2}: sort them, with no repeats.{finer}")
    return Grid(values if given.kind == "previous" else values.astype(np.float64), times, given.kind)


def grid_rows(grids: Mapping[str, Grid], start: float, times: np.ndarray) -> dict[str, np.ndarray]:
    """Each grid's values at the times of some steps, which begin at `start`."""
    for name, grid in grids.items():
        grid.check_covers(name, start, times.item(-1))
    return {name: np.ascontiguousarray(grid.at(times).T) for name, grid in grids.items()}


def checked_covariates(given: Any, steps: int, labels: pd.Index | None, clock: Clock | None) -> dict[str, np.ndarray]:
    """Each covariate with one row a step. One with dates gives the rows of the steps' dates."""
    if given is None:
        return {}
    if (columns := columns_of(given)) is None:
        raise DataError(f"covariates is {type(given).__name__}: give a mapping from names to rows, or a frame.")
    checked = {}
    rows = matched = None
    for name, column in with_indicators(columns):
        if (index := labels_of(column)) is not None:
            if matched is None or not index.is_(matched):
                rows = matching_rows(index, labels, clock, f"The covariate {name!r}")
                matched = index
            column = column if rows is None else column.iloc[rows]
        array = numbers_in(column, f"covariate {name!r}")
        if len(array) != steps:
            raise DataError(f"The covariate {name!r} has {len(array)} row(s) for {steps} step(s): give one for each.")
        if np.isnan(array).any():
            row = np.argwhere(np.isnan(array))[0, 0] + 1
            raise DataError(f"Row {row} of covariate {name!r} is missing: only observations may be, so fill it in.")
        array.flags.writeable = False
        checked[str(name)] = array
    return checked
