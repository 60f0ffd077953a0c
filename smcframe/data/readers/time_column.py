"""Finds the column, or columns, that say when each row was observed."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable

import attrs
import numpy as np

from smcframe.data.readers.date_forms import COMPACT, MONTH, YEAR, date_form, is_date, month_named, role_of, unit_of
from smcframe.data.readers.dates import SECOND, TIME_REMEDY, Times, read_dates
from smcframe.data.readers.grid import Array, Column
from smcframe.data.readers.numbers import is_bare_number, is_number
from smcframe.data.readers.options import setting
from smcframe.data.readers.table import Table
from smcframe.errors import OptionError, warn

_COMPACT_IF_NAMED = rf"{COMPACT}|{YEAR}\.{MONTH}|({MONTH}|[1-9])\.{YEAR}|{YEAR}[-/]?[0-3]\d\d"
_UNNAMED_PARTS = (YEAR, r"[0-3]?\d?\d", r"[0-3]?\d", r"[0-2]?\d", r"[0-5]?\d")
_SERIAL_OF_1970 = 25_569


def find_times(table: Table, taken: list[int]) -> tuple[list[int], Times | None]:
    """The positions of the columns of time, and the times. Those in `taken` are wanted as values."""
    options = table.options
    positions = [] if options.timeless else [table.position(each) for each in options.time] or _guess(table, taken)
    if not positions:
        return [], None
    # Without the user's codes for missing values: where 0 is one, time 0 is still a time.
    columns = [attrs.evolve(table.column(each), missing=()) for each in positions]
    times = _from_several(columns, options.day_first) if len(columns) > 1 else _from_one(table, columns[0])
    if times.unit == "day" and table.grid.separator is None:
        # A spreadsheet that adds 1/24 to the cell above creeps away from whole seconds, a millisecond at a time.
        whole = (times.values + SECOND // 2) // SECOND * SECOND
        creeps = abs(np.diff(times.values - whole, prepend=0)).max() <= SECOND // 1000
        if creeps and np.diff(whole)[np.diff(times.values) != 0].all():
            return positions, attrs.evolve(times, values=whole)
    return positions, times


def _guess(table: Table, taken: list[int]) -> list[int]:
    free = {each: sample for each, sample in enumerate(table.samples) if each not in taken and sample.groups}
    roles = {role_of(table.header[each]): each for each in reversed(free)}
    clocks = [each for each in free if free[each].commonest(unit_of) == "time of day"]
    if dates := [i for i, cells in free.items() if cells.mostly(is_date) or _is_compact(cells) or _respelt(cells)]:
        # A column of revision dates, say, has gaps or one value throughout.
        date = max(dates, key=lambda each: len(set(free[each].cells.tolist()) - {""}) > 1)
        # Of tables side by side, each has its own dates.
        date = max([date, *(i for i in dates if free[i].name == free[date].name and i < min(taken, default=0))])
        hours = [roles["hour"]] if "hour" in roles and _repeats(table, [date]) else []
        return [date, *(clocks or hours)[:1]] if free[date].mostly(lambda shape: ":" not in shape) else [date]
    if parts := _year_and_parts(table, free, roles) or [each for each in clocks[:1] if role_of(table.header[each])]:
        return parts + clocks[:1] if role_of(table.header[parts[-1]]) == "day" and _repeats(table, parts) else parts
    for each in sorted(free, key=lambda each: role_of(table.header[each]) in ("", "count")):
        if each in table.numeric and len(table.numeric) > 1 and _runs_like_time(table, each, each == min(free)):
            return [each]
    for each, sample in free.items():
        named = role_of(sample.name) in ("date", "year", "quarter", "month")
        if each not in table.numeric and (named or (each == 0 and sample.holds(r"\D*\d+([-/.]\d\d?){2}"))):
            warn(
                f"{sample.cell(0)} is not a date in a known spelling, so the rows are taken in the "
                "file's order, one step apart. Write 2024-01-31, 2024-01 or 2024Q1"
            )
            break
    return []


def _year_and_parts(table: Table, free: dict[int, Column], roles: dict[str, int]) -> list[int]:
    """By their names; as Jan, M01 or Q1 beside a year; or, with no header, as many as it takes to tell rows apart."""
    for each in list(free)[:8] if not {"year", "month"} <= roles.keys() else ():
        beside = [roles["year"]] if "year" in roles else [each - 1, each + 1]
        years = [other for other in beside if other in free and free[other].holds(YEAR)]
        if years and (free[each].mostly(month_named) or free[each].holds(r"m\d\d|q[1-4]")):
            roles = roles | {"year": years[0], "month": each}
    if "year" in roles:
        of_year = ["day", "hour", "minute"] if _repeats(table, [roles["year"]]) else []  # or the day is a value
        choices = (["month", "day", "hour", "minute"], ["quarter"], ["week"], of_year)
        rest = next(filter(None, (list(itertools.takewhile(roles.__contains__, each)) for each in choices)), [])
        return [roles[role] for role in ("year", *rest)]
    for last, pattern in enumerate(_UNNAMED_PARTS[: len(table.names) - 1]):
        if any(table.header) or last not in free or not free[last].holds(pattern):
            break
        if not _repeats(table, range(last + 1)):
            return list(range(last + 1)) if last else []
    return []


def _repeats(table: Table, positions: Iterable[int]) -> bool:
    rows = list(zip(*(table.grid.column(each, table.body[:2000]).tolist() for each in positions), strict=True))
    return len(set(rows)) < len(rows)


def _is_compact(column: Column) -> bool:
    """Whether numbers such as 20240131 or 202401 are dates here, by their name or by their order."""
    role = role_of(column.name)
    cells = column.sample.cells.tolist()
    pattern = re.compile(_COMPACT_IF_NAMED if role in ("date", "month") else COMPACT)
    if role in ("date", "month", "day", "time"):
        return sum(map(bool, map(pattern.fullmatch, cells))) >= 0.75 * len(cells)
    return (
        not role and len(cells) > 2 and all(map(pattern.fullmatch, cells)) and sorted({*cells}) in (cells, cells[::-1])
    )


def _respelt(column: Column) -> list[str]:
    """2024-1 may be a month, a quarter or a week, and 2010/11 a financial year. The column shows which."""
    matches = map(re.compile(rf"({YEAR})[-\u2013/.: ]?(\d\d?|\d{{4}})").fullmatch, column.cells)
    pairs = [match.groups() for match in itertools.takewhile(bool, matches) if match]
    if len(pairs) < len(column.cells):
        return []
    role = role_of(column.name)
    years, parts = map(set, zip(*pairs, strict=True))
    is_text = not column.mostly(is_bare_number)
    if (
        is_text
        and len(years) > 1
        and all(str(int(year) + 1) in (part, str(int(year) + 1)[:2] + part) for year, part in pairs)
    ):
        return [year for year, _ in pairs]
    mark = _mark(role, len(years) > 1 and parts == {*"1234"} and (is_text or bool(role)))
    most = {"W": 99, "Q": 4, "-": 99 if role == "month" and "." in column.cells[0] else 0}[mark]
    if max(map(int, parts)) > most or not most:
        return []
    return [f"{year}{mark}{int(part)}" for year, part in pairs]


def _mark(role: str, cycles: bool) -> str:
    """What to put between a year and a number. One that `cycles` from 1 to 4, year after year, is a quarter."""
    return {"week": "W", "quarter": "Q", "month": "-"}.get(role, "Q" if cycles else "-")


def _runs_like_time(table: Table, position: int, is_first: bool) -> bool:
    """A name such as "n" or "t" may also be a count or a temperature, so the numbers must agree."""
    role = role_of(table.header[position])
    if not (role or is_first):
        return False
    cells = [cell.replace(",", ".") for cell in table.grid.column(position, table.body[:2000])]
    values = np.array([float(cell) for cell in cells if re.fullmatch(r"-?\d+(\.\d*)?([eE][-+]?\d\d?)?", cell)])
    if role == "date" or len(values) < (2 if role else 3):
        return role in ("date", "time") or (bool(role) and len(cells) == 1)
    steps = np.diff(values) * (1 if np.median(np.diff(values)) >= 0 else -1)
    usual = np.median(steps)
    even = usual > 0 and np.isclose(steps, usual, rtol=0.02).mean() >= 0.66
    if role == "count":
        return sum(map(bool, [(steps > 0).all(), even, is_first])) >= 2
    if role:  # months 1 to 12 over and over are no time without a year
        return bool((steps >= 0).mean() >= (0.75 if role == "time" else 1) and steps.any())
    return bool(even and (not table.header[position] or (usual == 1 and _are_years(values))))


def _are_years(values: Array) -> bool:
    return bool((values % 1 == 0).all() and values.min() >= 1000 and values.max() <= 2200)


def _from_one(table: Table, column: Column) -> Times:
    if respelt := _respelt(column):
        column = attrs.evolve(column, cells=np.array(respelt, column.cells.dtype))
    compact = _is_compact(column)
    if compact or column.mostly(date_form) or not column.mostly(is_number):
        return read_dates(column, table.options.day_first, compact)
    good = np.concatenate([rows for shape, rows in column.groups.items() if is_number(shape)])
    if len(good) < len(column.cells):
        raise column.error(np.setdiff1d(np.arange(len(column.cells)), good), f"is not a time: {TIME_REMEDY}")
    values = table.values(column)
    role = role_of(column.name)
    if role in ("date", "month") and values.min() > 10_000 and values.max() < 80_000:
        seconds = np.round((values - _SERIAL_OF_1970) * 86_400).astype(np.int64)
        day = np.datetime64(int(seconds[0]) // 86_400, "D")
        warn(f"{column.cell(0)} was read as a spreadsheet's number for {day}. If that is wrong, save it as a date")
        return Times("day", seconds * SECOND, column)
    for per_second in (1, 1000) if role == "date" else ():
        if values.min() > 10**8 * per_second and values.max() < 5 * 10**9 * per_second:  # Unix time
            return Times("day", np.round(values * (SECOND // per_second)).astype(np.int64), column, offset=0)
    if (values % 1 != 0).any() or abs(values).max() >= 2**62:
        return Times("number", values, column)
    years = respelt or role == "year" or (role in ("", "date") and _are_years(values))
    return Times("year" if years else "number", values.astype(np.int64), column)


def _from_several(columns: list[Column], day_first: bool | None) -> Times:
    """Join a date and a time of day, or a year and its parts, into one spelling."""
    first = columns[0]
    role = role_of(columns[1].name)
    numbers = {int(cell) for cell in columns[1].sample.cells.tolist() if cell.isdecimal()}
    # Each part has a mark before it, and a least width.
    parts = [(" ", 1), (":", 2)]
    if not (first.mostly(is_date) or _is_compact(first)):
        cycles = len(columns) == 2 and numbers <= {1, 2, 3, 4} and len({*first.sample.cells.tolist()} - {""}) > 1
        mark = _mark(role, cycles) if numbers else "-"  # Jan, Q1 or M01
        of_year = role == "day" or (role in ("", "date") and max(numbers, default=0) > 53)
        parts = [("-", 3), *parts] if of_year else [(mark, 1), ("-", 1), *parts]
    if len(columns) > len(parts) + 1:
        raise OptionError(f"{setting('time')} takes at most a date and its time, or a year and its parts to the minute")
    # Statistical tables print a year once, beside its first month or quarter.
    cells = first.cells[np.maximum.accumulate(np.where(first.cells != "", np.arange(len(first.cells)), 0))]
    for (mark, width), column in zip(parts, columns[1:], strict=False):
        # NumPy 2.0's zfill does not take strings of variable width.
        padded = np.strings.zfill(column.cells.astype("U20"), width).astype(cells.dtype) if width > 1 else column.cells
        cells = np.strings.add(np.strings.add(cells, mark), padded)
    if mark == " " and column.mostly(is_number):
        cells = np.strings.add(cells, ":00")
    joined = attrs.evolve(first, name=" ".join(column.name for column in columns), cells=cells)
    return read_dates(joined, day_first, numeric=len(parts) == 3)
