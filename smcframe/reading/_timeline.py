"""Puts rows in the order of time, one for each period, under an index that carries the time."""

from __future__ import annotations

import datetime
from typing import TYPE_CHECKING

import attrs
import numpy as np

from smcframe.errors import DataError, warn
from smcframe.reading._dates import DAY, Times
from smcframe.reading._grid import Array
from smcframe.reading._limits import check_limit
from smcframe.reading._options import Options, listing, setting
from smcframe.reading._table import Table

if TYPE_CHECKING:
    import pandas as pd

_FREQUENCIES = {"month": "M", "quarter": "Q", "half-year": "2Q", "week": "W"}
_MOST_GROWTH = 10  # a series that would be nine tenths gaps is uneven, or has a mistyped time


def by_time(frame: pd.DataFrame, times: Times, options: Options) -> pd.DataFrame:
    order = _order(times)
    frame, values = frame.take(order), times.values[order]
    repeats = np.flatnonzero(values[1:] == values[:-1])
    if len(repeats) and options.repeated == "error":
        raise _repeated(times, order, repeats)
    if len(repeats) and options.repeated != "keep":
        groups = frame.groupby(values)
        frame = groups.sum(min_count=1) if options.repeated == "sum" else groups.agg(options.repeated)
        values = np.unique(values)
    times = _coarsest(attrs.evolve(times, values=values))
    if options.skipped != "ignore":
        frame, times = _with_skipped(frame, times, options.skipped == "fill")
    return frame.set_axis(_index(times, times.values).rename(times.column.name))


def _order(times: Times) -> Array:
    steps = np.sign(np.diff(times.values))
    newest_first = steps.sum() < 0
    if len(against := np.flatnonzero(steps == (1 if newest_first else -1))):
        column, row = times.column, int(against[0]) + 1
        warn(
            f"{column.place(row)}: {str(column.cells[row])!r} comes after {str(column.cells[row - 1])!r}. "
            "The rows were sorted by time: check that neither is mistyped"
        )
    rows = np.arange(len(times.values))[:: -1 if newest_first else 1]
    return rows[np.argsort(times.values[rows], kind="stable")]


def _repeated(times: Times, order: Array, repeats: Array) -> DataError:
    first, second = np.sort(order[repeats[0] : repeats[0] + 2])
    more = f" ({len(repeats):,} rows repeat a time)" if len(repeats) > 1 else ""
    return times.column.error(
        np.array([second]),
        f"is repeated from row {times.column.numbers[first]}{more}. Correct it, or give "
        f"{setting('repeated', 'mean')}, or first, last, sum or keep",
    )


def _coarsest(times: Times) -> Times:
    """Spreadsheets write a month, a quarter or a year as one of its days."""
    if times.unit == "day" and not (times.values % DAY).any() and times.offset is None:
        days = np.unique(times.values // DAY).astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        into, left = (days - months).astype(int), (months + 1 - days).astype(int)
        steps = np.unique(np.diff(days).astype(int))
        # The first or last working day moves about a little. Every 28 or 30 days is no month, though.
        near = len(days) > 2 and min(np.ptp(into), np.ptp(left)) <= 4 and (len(steps) > 1 or steps[0] > 31)
        exact = len(days) > 1 and (not into.any() or (left == 1).all())
        if (near or exact) and len(np.unique(months)) == len(days):
            values = (times.values // DAY).astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
            times = attrs.evolve(times, unit="month", values=values)
        else:
            return times
    elif times.unit != "month" or len(times.values) < 4:
        return times
    step = np.gcd.reduce(np.diff(times.values))
    if step and step % 12 == 0:
        return attrs.evolve(times, unit="year", values=times.values // 12 + 1970)
    if step == 3:
        return attrs.evolve(times, unit="quarter", values=times.values // 3)
    return times


def _index(times: Times, values: Array) -> pd.Index:
    import pandas as pd

    if times.unit in _FREQUENCIES:
        return pd.PeriodIndex.from_ordinals(values, freq=_FREQUENCIES[times.unit])
    if times.unit != "day":
        return pd.Index(values)
    index = pd.DatetimeIndex(values.astype("datetime64[us]"))
    if times.offset is None:
        return index
    return index.tz_localize("UTC").tz_convert(datetime.timezone(datetime.timedelta(minutes=times.offset)))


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
    if insist or times.unit not in ("day", "number"):
        return counts.astype(np.int64)
    regular = (counts == 1).sum() >= 0.66 * len(moves)
    if not regular or (times.unit == "day" and _keeps_working_hours(times, counts)):
        return None
    return counts.astype(np.int64)


def _keeps_working_hours(times: Times, counts: Array) -> bool:
    """Whether the gaps are weekends or nights, when there was nothing to observe."""
    steps = np.diff(times.values)
    period = steps[counts == 1][0]
    if period > DAY:
        return False
    days = (times.values + (times.offset or 0) * 60_000_000) // DAY
    overnight = np.diff(days) > 0
    if period < DAY and overnight.any() and ((counts > 1) & (steps >= DAY // 4))[overnight].all():
        return True
    seen = set(np.unique((days + 3) % 7).tolist())  # Monday is 0
    spanned = {(day + 3) % 7 for day in range(days[0], min(days[-1], days[0] + 7))}
    return ({5, 6} <= spanned - seen) or (len(seen) < 7 and days[-1] - days[0] >= 21)


def _with_skipped(frame: pd.DataFrame, times: Times, insist: bool) -> tuple[pd.DataFrame, Times]:
    values, place = times.values, f"{times.column.file}, column {times.column.name!r}"
    if values[0] == values[-1]:
        return frame, times
    counts = _periods_between(times, insist)
    if counts is None and insist:
        raise DataError(f"{place} has no regular step to fill: leave out {setting('skipped', 'fill')}")
    if counts is None or counts.max() == 1:
        return frame, times
    total = int(np.maximum(counts, 1).sum(dtype=float)) + 1
    if total > _MOST_GROWTH * len(values) + 12 and not insist:
        before, after = _labels(times, values[counts.argmax() :][:2])
        warn(
            f"{place} jumps from {before} to {after}, and is mostly gaps, so no rows were added and "
            f"seasons may shift. Check those times, or give {setting('skipped', 'fill')} "
            f"or {setting('skipped', 'ignore')}"
        )
        return frame, times
    check_limit(f"{place}, with its skipped periods,", "cells", total * frame.shape[1])
    rows = np.concatenate([[0], np.cumsum(np.maximum(counts, 1))])
    if values.dtype.kind == "f":
        filled = np.interp(np.arange(total), rows, values)
    else:
        period = np.diff(values)[counts.argmax()] // counts.max()
        last = np.searchsorted(rows, np.arange(total), "right") - 1
        filled = values[last] + (np.arange(total) - rows[last]) * period
    gaps = np.flatnonzero(counts > 1)
    spans = (" to ".join(dict.fromkeys(_labels(times, filled[[rows[i] + 1, rows[i + 1] - 1]]))) for i in gaps)
    warn(
        f"{place} skips {listing(spans, len(gaps))}. {_added(total - len(values))}, so that later rows keep "
        f"their place in time. To take the rows as they are, give {setting('skipped', 'ignore')}"
    )
    return frame.set_axis(rows).reindex(range(total)), attrs.evolve(times, values=filled)


def _added(count: int) -> str:
    return "A row of missing values was added" if count == 1 else f"{count:,} rows of missing values were added"


def _labels(times: Times, values: Array) -> list[str]:
    if values.dtype.kind == "f":
        return [f"{value:.10g}" for value in values]
    return list(_index(times, values).astype(str))


def by_position(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    """With no times to go by, an empty row inside the table may be all that is left of an observation."""
    import pandas as pd

    grid, numbers = table.grid, table.numbers
    inside = (grid.empty_numbers > numbers[0]) & (grid.empty_numbers < numbers[-1])
    empty = grid.empty_numbers[inside & (grid.empty_widths >= len(table.names))]
    double_spaced = len(numbers) > 2 and (np.diff(numbers) == 2).all()
    if len(empty) and not double_spaced and table.options.skipped != "ignore":
        warn(
            f"{grid.name} has no column of times, and nothing in row {listing(empty, len(empty))}. "
            f"{_added(len(empty))}. To leave empty rows out, give {setting('skipped', 'ignore')}"
        )
        frame = frame.set_axis(numbers).reindex(np.union1d(numbers, empty))
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
