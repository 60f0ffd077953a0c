"""Puts rows in the order of time, one for each period, under an index that carries the time."""

from __future__ import annotations

import datetime

import attrs
import numpy as np
import pandas as pd

from smcframe.data.readers.dates import Times
from smcframe.data.readers.grid import Array
from smcframe.data.readers.limits import check_limit
from smcframe.data.readers.options import Options, listing, setting
from smcframe.data.readers.table import Table
from smcframe.data.time_axis import DAY
from smcframe.errors import DataError, warn

_FREQUENCIES = {"month": "M", "quarter": "Q", "half-year": "2Q", "week": "W"}
_MOST_GROWTH = 10  # a series that would be nine tenths gaps is uneven, or has a mistyped time


def by_time(frame: pd.DataFrame, times: Times, options: Options) -> pd.DataFrame:
    column = times.column
    steps = np.sign(np.diff(times.values))
    way = -1 if steps.sum() < 0 else 1
    if len(back := np.flatnonzero(steps == -way)):
        warn(
            f"{column.cell(back[0] + 1)} comes after {column.cells[back[0]]!r}. "
            "The rows were sorted by time: check that neither is mistyped"
        )
    order = np.arange(len(frame))[::way][np.argsort(times.values[::way], kind="stable")]
    frame = frame.take(order)
    values = times.values[order]
    repeats = np.flatnonzero(values[1:] == values[:-1])
    if len(repeats) and options.repeated == "error":
        first, second = np.sort(order[repeats[0] :][:2])
        more = (
            f" ({len(repeats):,} rows repeat a time, as where several series are stacked)" if len(repeats) > 1 else ""
        )
        raise column.error(
            [second],
            f"is repeated from row {column.numbers[first]}{more}. "
            f"Correct it, or give {setting('repeated', 'mean')}, or first, last, sum or keep",
        )
    if len(repeats) and options.repeated != "keep":
        groups = frame.groupby(values)
        frame = groups.sum(min_count=1) if options.repeated == "sum" else groups.agg(options.repeated)
        values = np.unique(values)
    times = _coarsest(attrs.evolve(times, values=values))
    if options.skipped == "weekdays":
        frame, times = _with_weekdays(frame, times)
    elif options.skipped != "ignore" and values[0] != values[-1]:
        frame, times = _with_skipped(frame, times, options.skipped == "fill")
    return frame.set_axis(_index(times, times.values).rename(column.name))


def _coarsest(times: Times) -> Times:
    """Spreadsheets write a month, a quarter or a year as one of its days."""
    if times.unit == "day" and times.offset is None and not (times.values % DAY).any():
        days = np.unique(times.values // DAY).astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        steps = np.unique(np.diff(days).astype(int))
        into, left = (days - months).astype(int), (months + 1 - days).astype(int)
        # The first or last working day moves about a little. Every 28 or 30 days is no month, though.
        near = len(days) > 2 and min(np.ptp(into), np.ptp(left)) <= 4 and (len(steps) > 1 or steps[0] > 31)
        exact = len(days) > 1 and (not into.any() or (left == 1).all())
        if not (near or exact) or len(np.unique(months)) < len(days):
            return times
        times = Times("month", times.values.astype("M8[us]").astype("M8[M]").astype(np.int64), times.column)
    elif times.unit != "month" or len(times.values) < 4:
        return times
    step = np.gcd.reduce(np.diff(times.values))
    if step and step % 12 == 0:
        return Times("year", times.values // 12 + 1970, times.column)
    return Times("quarter", times.values // 3, times.column) if step == 3 else times


def _index(times: Times, values: Array) -> pd.Index:
    if times.unit in _FREQUENCIES:
        return pd.PeriodIndex.from_ordinals(values, freq=_FREQUENCIES[times.unit])
    if times.unit != "day":
        return pd.Index(values)
    index = pd.DatetimeIndex(values.astype("datetime64[us]"))
    zone = datetime.timezone(datetime.timedelta(minutes=times.offset or 0))
    return index if times.offset is None else index.tz_localize("UTC").tz_convert(zone)


def _periods_between(times: Times, insist: bool) -> Array | None:
    """How many periods each row is after the one before, or None if the series has no period."""
    steps = np.diff(times.values)
    moves = steps[steps > 0]
    if steps.dtype.kind == "f":
        # Times such as 1949.083 are rounded, so the period is a mean and the fit has some slack.
        period = moves[moves < 1.5 * moves.min()].mean()
        counts = np.round(steps / period)
        if (abs(steps / period - counts) > 0.1).any() or counts.max() > 2**53:
            return None
    elif times.unit in ("quarter", "week", "half-year") or (times.unit == "month" and len(steps) < 3):
        counts = steps // (2 if times.unit == "half-year" else 1)
    else:
        counts = steps // np.gcd.reduce(moves)
    if not insist and times.unit in ("day", "number"):
        regular = (counts == 1).sum() >= 0.66 * len(moves)
        if not regular or (times.unit == "day" and _keeps_working_hours(times, counts)):
            return None
    return counts.astype(np.int64)


def _local_days(times: Times) -> Array:
    return (times.values + (times.offset or 0) * 60_000_000) // DAY


def _keeps_working_hours(times: Times, counts: Array) -> bool:
    """Whether the gaps are weekends or nights, when there was nothing to observe."""
    steps = np.diff(times.values)
    period = steps[counts == 1][0]
    days = _local_days(times)
    overnight = np.diff(days) > 0
    if period < DAY and overnight.any() and ((counts > 1) & (steps >= DAY // 4))[overnight].all():
        return True
    seen = set(np.unique((days + 3) % 7).tolist())  # Monday is 0
    spanned = {(day + 3) % 7 for day in range(days[0], min(days[-1], days[0] + 7))}
    return period <= DAY and ({5, 6} <= spanned - seen or (len(seen) < 7 and days[-1] - days[0] >= 21))


def _with_skipped(frame: pd.DataFrame, times: Times, insist: bool) -> tuple[pd.DataFrame, Times]:
    values = times.values
    place = _place(times)
    counts = _periods_between(times, insist)
    if counts is None and insist:
        raise DataError(f"{place} has no regular step to fill: leave out {setting('skipped', 'fill')}")
    if counts is None or counts.max() == 1:
        return frame, times
    total = int(np.maximum(counts, 1).sum(dtype=float)) + 1
    if total > _MOST_GROWTH * len(values) + 12 and not insist:
        warn(
            f"{place} jumps from {_span(times, values[counts.argmax() :][:2])}, and is mostly gaps, so no rows were "
            f"added and seasons may shift. Check those times, or give {setting('skipped', 'fill')} or ignore"
        )
        return frame, times
    check_limit(f"{place}, with its skipped periods,", "cells", total * frame.shape[1])
    rows = np.concatenate([[0], np.cumsum(np.maximum(counts, 1))])
    periods = np.interp(np.arange(total), rows, np.concatenate([[0], np.cumsum(counts)])).round().astype(np.int64)
    exact = values[0] + periods * ((values[-1] - values[0]) // periods[-1])
    filled = np.interp(np.arange(total), rows, values) if values.dtype.kind == "f" else exact
    return _filled(frame, rows, attrs.evolve(times, values=filled))


def _with_weekdays(frame: pd.DataFrame, times: Times) -> tuple[pd.DataFrame, Times]:
    """A row for every day from Monday to Friday, so that a holiday does not shift the weekly season."""
    place, steps = _place(times), np.diff(times.values)
    days = _local_days(times).astype(np.int64).astype("datetime64[D]")
    if times.unit != "day" or not steps.all() or (steps % DAY).any() or not np.is_busday(days).all():
        raise DataError(
            f"{place} does not hold distinct days from Monday to Friday alone: leave out "
            f"{setting('skipped', 'weekdays')}"
        )
    rows = np.busday_count(days[0], days)
    if (total := int(rows[-1]) + 1) == len(rows):
        return frame, times
    check_limit(f"{place}, with its skipped periods,", "cells", total * frame.shape[1])
    filled = times.values[0] + (np.busday_offset(days[0], np.arange(total)) - days[0]).astype(np.int64) * DAY
    return _filled(frame, rows, attrs.evolve(times, values=filled))


def _filled(frame: pd.DataFrame, rows: Array, every: Times) -> tuple[pd.DataFrame, Times]:
    """The frame with a row for each of these times, of which its own are the `rows`."""
    gaps = np.flatnonzero(np.diff(rows) > 1)
    spans = (_span(every, every.values[[rows[i] + 1, rows[i + 1] - 1]]) for i in gaps)
    cause = f"{_place(every)} skips {listing(spans, len(gaps))}"
    return _padded(frame, rows, np.arange(len(every.values)), cause), every


def _place(times: Times) -> str:
    return f"{times.column.file}, column {times.column.name!r}"


def _span(times: Times, ends: Array) -> str:
    labels = [f"{end:.10g}" for end in ends] if ends.dtype.kind == "f" else _index(times, ends).astype(str)
    return " to ".join(dict.fromkeys(labels))


def _padded(frame: pd.DataFrame, rows: Array, among: Array, cause: str) -> pd.DataFrame:
    count = len(among) - len(rows)
    added = "A row of missing values was" if count == 1 else f"{count:,} rows of missing values were"
    warn(
        f"{cause}. {added} added, so that later rows keep their place in time. "
        f"To take the rows as they are, give {setting('skipped', 'ignore')}"
    )
    return frame.set_axis(rows).reindex(among)


def by_position(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    """With no times to go by, an empty row inside the table may be all that is left of an observation."""
    numbers = table.numbers
    empty, widths = table.grid.empty.T
    empty = empty[(empty > numbers[0]) & (empty < numbers[-1]) & (widths >= len(table.names))]
    double_spaced = len(numbers) > 2 and (np.diff(numbers) == 2).all()
    if len(empty) and not double_spaced and table.options.skipped != "ignore":
        cause = f"{table.grid.name} has no column of times, and nothing in row {listing(empty, len(empty))}"
        frame = _padded(frame, numbers, np.union1d(numbers, empty), cause)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
