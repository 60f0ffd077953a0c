"""From what users pass as data, times and covariates to a `Series`."""

from __future__ import annotations

import numbers
import os
import sys
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.errors import DataError, OptionError, warn
from smcframe.model.clock import Clock, are_dates, as_dates
from smcframe.model.series import Series


def as_series(y: Any, times: Any = None, t0: Any = None, covariates: Any = None) -> Series:
    """Checks and copies a sequence, an array with time first, a mapping of columns or a pandas object."""
    if isinstance(y, Series):
        return y
    values, names, labels = _observations(y)
    return _timed(values, names, labels, times, t0, covariates)


def blank_series(steps: int, times: Any = None, t0: Any = None, covariates: Any = None) -> Series:
    """The steps of a simulation."""
    return _timed(np.empty((_count(steps), 0)), None, None, times, t0, covariates)


def following_series(past: Series, steps: int, times: Any = None, covariates: Any = None) -> Series:
    """The steps of a forecast. By default they carry on at the spacing of `past`."""
    steps, last, labels = _count(steps), past.times.item(-1), None
    if times is None and past.clock:
        times = past.clock.following(past.labels, steps)
    if times is None:
        gaps = np.diff(past.times, prepend=past.t0)
        times = last + (np.median(gaps[gaps > 0]) if gaps.any() else 1.0) * np.arange(1, steps + 1)
        labels = _following_labels(past.labels, steps)
    elif are_dates(_sequence(times)):
        if past.clock is None:
            raise DataError("The forecast's times are dates, and the run's were numbers: give numbers.")
        labels = as_dates(times)
        times = past.clock.count(labels)
    if len(counted := np.asarray(times).ravel()) and counted.dtype.kind in "iuf" and counted[0] < last:
        first = counted[0] if labels is None else labels[0]
        raise DataError(f"The forecast's first time, {first}, is before the end of the data: give later times.")
    missing = [name for name in past.covariates if covariates is None or name not in covariates]
    if missing:
        raise DataError(
            f"The run had the covariate {missing[0]!r}, so the forecast needs it too: "
            f"pass covariates={{{missing[0]!r}: ...}} with {steps} row(s)."
        )
    series = _timed(np.empty((steps, 0)), None, None, times, last, covariates)
    # Whole numbers stay floats if the run's were, so that the same kernel reads them.
    rows = {n: a.astype(np.result_type(a, past.covariates.get(n, a))) for n, a in series.covariates.items()}
    return attrs.evolve(series, covariates=rows, labels=labels, clock=past.clock, offset=past.offset + len(past))


def warn_of_skips(past: Series, ahead: Series) -> None:
    """For a model that counts steps. Data that are often uneven, as trading days are, may go on as unevenly."""
    known = np.diff(past.times) if len(past) > 1 else past.times - past.t0
    if not (known > 0).any():
        return
    usual = np.median(known[known > 0])
    seen, steps = np.round(known / usual), np.round(np.diff(ahead.times, prepend=ahead.t0) / usual)
    least, most = (seen.min(), seen.max()) if np.count_nonzero(seen != 1) > 1 else (1, 1)
    if len(rows := np.flatnonzero((steps < least) | (steps > most))):
        last = (past if ahead.labels is not None else attrs.evolve(past, labels=None)).index[-1]
        time, before = ahead.index[rows[0]], ahead.index[rows[0] - 1] if rows[0] else last
        warn(
            f"The forecast's time {time} does not follow {before} at the spacing of the data, and the model takes one "
            "step a row, so the forecast is for other times from there on. Give every step a row, or leave out "
            "times=, and pick the rows that you want.".replace(" 00:00:00", "")
        )


def _following_labels(labels: Any, steps: int) -> Any:
    """Evenly spaced numbers, such as years, carry on."""
    if labels is None or len(labels) < 2 or getattr(labels.dtype, "kind", "") not in "iuf":
        return None
    import pandas as pd

    gaps = np.diff(labels)
    if not np.allclose(gaps, gaps[0]):
        return None
    return pd.Index(labels[-1] + gaps[0] * np.arange(1, steps + 1), name=labels.name)


def _count(steps: Any) -> int:
    if isinstance(steps, bool) or not isinstance(steps, numbers.Integral) or int(steps) < 1:
        raise OptionError(f"steps is {steps!r}: give a whole number, 1 or more.")
    return int(steps)


def _is_pandas(value: Any, *classes: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, name) for name in classes))


def _observations(y: Any) -> tuple[np.ndarray, dict[str, int] | None, Any]:
    if isinstance(y, str | bytes | os.PathLike):
        raise DataError(f"The data are the text {y!r}: to read a file, pass smc.read({y!r}).")
    if type(y).__module__.startswith("xarray.") and len(y.dims) in (1, 2):
        y = y.to_pandas()
    if _is_pandas(y, "Series") and isinstance(y.name, str):
        y = y.to_frame()
    if _is_pandas(y, "DataFrame") or isinstance(y, Mapping):
        columns = [(str(name), numbers_in(column, f"column {name!r}")) for name, column in y.items()]
        names = {name: 1 if array.ndim == 1 else array.shape[1] for name, array in columns}
        lengths = {name: len(array) for name, array in columns}
        if len(names) < len(columns):
            raise DataError(f"The data's columns {[name for name, _ in columns]} repeat a name: rename one.")
        if len(set(lengths.values())) > 1:
            raise DataError(f"The data's columns differ in length, {lengths}: pad the short ones with NaN.")
        values = np.column_stack([array for _, array in columns]) if columns else np.empty((0, 0))
        labels = _shared_index(y) if isinstance(y, Mapping) else y.index
    else:
        values, names, labels = numbers_in(y, "the data"), None, y.index if _is_pandas(y, "Series") else None
    if values.size == 0:
        raise DataError("The data are empty: give at least one observation.")
    return np.ascontiguousarray(values.reshape(len(values), -1), dtype=np.float64), names, labels


def _shared_index(columns: Mapping[Any, Any]) -> Any:
    indexes = [column.index for column in columns.values() if _is_pandas(column, "Series", "DataFrame")]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise DataError("The data's columns have different indexes: align them first, with pandas.DataFrame(y).")
    return indexes[0] if indexes else None


def numbers_in(given: Any, what: str) -> np.ndarray:
    """A copy as float64, or int64 if it holds integers, with time first. Missing values become NaN."""
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(np.float64), np.nan)
    try:
        array = np.array(given)
    except ValueError:
        raise DataError(f"The rows of {what} differ in length: pad the short ones with NaN.") from None
    if array.ndim not in (1, 2):
        found = type(given).__name__ if array.ndim == 0 else f"an array of shape {array.shape}"
        raise DataError(f"Expected a sequence, or a table with time first, for {what}, but got {found}.")
    if array.dtype.kind in "biu":
        return array.astype(np.int64)
    if array.dtype.kind != "f":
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
        return float(cell)  # type: ignore[arg-type]
    raise DataError(f"Row {row + 1} of {what} is {cell!r}, not a real number: use NaN if it is missing.")


def _sequence(times: Any) -> Any:
    if isinstance(times, str) or not hasattr(times, "__len__"):
        raise DataError(f"times is {times!r}: give a sequence, with one time for each row.")
    return times


def _timed(values: np.ndarray, names: Any, labels: Any, times: Any, t0: Any, covariates: Any) -> Series:
    steps, clock, own_labels = len(values), None, labels
    if times is None and _is_pandas(labels, "DatetimeIndex", "PeriodIndex"):
        times = labels
    if times is not None and len(_sequence(times)) != steps:
        raise DataError(f"There are {len(times)} times for {steps} steps: give one for each.")
    if times is None:
        times = np.arange(1.0, steps + 1)
    elif are_dates(times):
        labels = as_dates(times)
        clock = Clock.of(labels)
        times = clock.count(labels)
    else:
        times = numbers_in(times, "the times").astype(np.float64)
    _check_order(times, labels if clock else times)
    start = _start(t0, times, clock)
    return Series(values, names, times, start, checked_covariates(covariates, steps, own_labels), labels, clock)


def _check_order(times: np.ndarray, shown: Any) -> None:
    if times.ndim != 1 or np.isnan(times).any():
        raise DataError("The times must be one number for each row, with none missing.")
    back = np.flatnonzero(np.diff(times) < 0)
    if len(back):
        row = back[0] + 1
        raise DataError(
            f"The times go back at row {row + 1}, from {shown[row - 1]} to {shown[row]}: sort the rows, oldest first."
        )


def _start(t0: Any, times: np.ndarray, clock: Clock | None) -> float:
    if t0 is None:
        # The first gap, unlike a mean or a median, stays the same when data are appended.
        later = times[times > times[0]]
        return float(times[0] - (1.0 if clock or not len(later) else later[0] - times[0]))
    if are_dates([t0]):
        if clock is None:
            raise DataError(f"t0 is the date {t0}, and the times are numbers: give a number.")
        start = clock.count(as_dates([t0])).item()
    else:
        start = float(numbers_in([t0], "t0").item())
    if not start <= times[0]:
        raise DataError(f"t0 is {t0}, after the first observation's time: x0 must come before it.")
    return start


def checked_covariates(given: Any, steps: int, labels: Any = None) -> dict[str, np.ndarray]:
    """Each covariate with one row a step."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) or _is_pandas(given, "DataFrame")):
        raise DataError(f"covariates is {type(given).__name__}: give a mapping from names to rows, or a frame.")
    checked = {}
    for name, column in given.items():
        array = numbers_in(column, f"covariate {name!r}")
        if len(array) != steps:
            raise DataError(f"The covariate {name!r} has {len(array)} row(s) for {steps} step(s): give one for each.")
        index = column.index if _is_pandas(column, "Series", "DataFrame") else None
        if type(index) is type(labels) and _is_pandas(index, "DatetimeIndex", "PeriodIndex"):
            _check_same_dates(name, index, labels)
        if np.isnan(array).any():
            row = np.argwhere(np.isnan(array))[0, 0] + 1
            raise DataError(f"Row {row} of covariate {name!r} is missing: only observations may be, so fill it in.")
        array.flags.writeable = False
        checked[str(name)] = array
    return checked


def _check_same_dates(name: str, index: Any, labels: Any) -> None:
    if not index.equals(labels):
        raise DataError(
            f"The covariate {name!r} has other dates than the data: reindex it, or pass its bare values to "
            "match them row by row."
        )
