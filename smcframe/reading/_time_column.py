"""Finds the column, or columns, that say when each row was observed."""

from __future__ import annotations

import functools
import re
from typing import Any

import numpy as np

from smcframe.errors import DataError, OptionError, warn
from smcframe.reading._date_forms import date_form, is_clock, is_date, month_named
from smcframe.reading._dates import DAY, TIME_REMEDY, Times, read_dates
from smcframe.reading._grid import Array, Column
from smcframe.reading._numbers import is_number
from smcframe.reading._options import setting
from smcframe.reading._table import Table, key

_WORDS = {
    "year": "year years yr yyyy jahr annee ano anno jaar rok год 年",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mo mm monat mois mes mese maand 月",
    "week": "week woche semaine semana",
    "day": "day dd dy tag jour dia giorno dag 日",
    "hour": "hour hr hh stunde heure",
    "minute": "minute",
    "date": "date datum fecha datetime timestamp period periode yearmonth yyyymm yyyymmdd "
    "дата 日付 日期 年月",
    "time": "time times zeit temps tiempo",
    "count": "t n index step obs days seconds minutes hours",
}
_ROLES = {key(word): role for role, words in _WORDS.items() for word in words.split()}
TIME_NAMES = frozenset(_ROLES)
_SERIAL_OF_1970 = 25_569


def _role(name: str) -> str:
    """What a name such as "Time (s)" or "observation_date" says of its column."""
    bare = key(re.sub(r"[(\[].*", "", name))
    return _ROLES.get(bare) or ("date" if "date" in bare.split() else "")


def find_times(table: Table, taken: list[int]) -> tuple[list[int], Times | None]:
    """The positions of the columns of time, and the times. Those in `taken` are wanted as values."""
    options = table.options
    if options.timeless:
        return [], None
    positions = [table.position(each) for each in options.time] or _guess(table, taken)
    if len(positions) > 1:
        return positions, _from_several(table, positions)
    return positions, _from_one(table, table.column(positions[0])) if positions else None


def _guess(table: Table, taken: list[int]) -> list[int]:
    free = [each for each, sample in enumerate(table.samples) if each not in taken and sample.groups]
    roles = {_role(table.header[each]): each for each in reversed(free)}
    clocks = [each for each in free if table.samples[each].mostly(is_clock)]
    dates = [each for each in free if table.samples[each].mostly(is_date) or _is_compact(table.samples[each])]
    if dates:
        # A column of revision dates, say, has gaps or one value throughout.
        date = max(dates, key=lambda each: len(set(table.samples[each].cells.tolist()) - {""}) > 1)
        whole_days = table.samples[date].mostly(lambda shape: ":" not in shape)
        hours = [roles["hour"]] if "hour" in roles and _repeats(table.samples[date]) else []
        return [date, *(clocks or hours)[:1]] if whole_days else [date]
    if "year" in roles:
        for rest in (["month", "day", "hour", "minute"], ["quarter"], ["week"]):
            count = next((i for i, role in enumerate(rest) if role not in roles), len(rest))
            if count:
                return [roles["year"], *(roles[role] for role in rest[:count])]
        return [roles["year"]]
    if clocks and _role(table.header[clocks[0]]):
        return clocks[:1]
    for each in sorted(free, key=lambda each: _role(table.header[each]) in ("", "count")):
        if each in table.numeric and len(table.numeric) > 1 and _runs_like_time(table, each, each == free[0]):
            return [each]
    for role in ("date", "quarter", "month"):
        if role in roles and roles[role] not in table.numeric:
            sample = table.samples[roles[role]]
            warn(
                f"{sample.place(0)}: {str(sample.cells[0])!r} is not a date in a known spelling, so the "
                "rows are taken in the file's order, one step apart. Write 2024-01-31, 2024-01 or 2024Q1"
            )
            break
    return []


def _repeats(column: Column) -> bool:
    return bool((column.cells[1:] == column.cells[:-1]).any()) or len(column.cells) == 2000


def _is_compact(column: Column) -> bool:
    """Whether numbers such as 20240131 or 202401 are dates here: the name must say so, and the digits fit."""
    role = _role(column.name)
    if role not in ("date", "month", "day", "time") or not column.mostly(
        lambda shape: date_form(shape, True)
    ):
        return False
    month, year = r"(0[1-9]|1[0-2])", r"(1[6-9]|2[01])\d\d"
    pattern = rf"{year}{month}([0-3]\d(\d\d){{0,3}})?"
    if role in ("date", "month"):
        pattern += rf"|{year}\.{month}|0?{month}\.{year}|[1-9]\.{year}"
    cells = column.sample.cells.tolist()
    return sum(bool(re.fullmatch(pattern, cell)) for cell in cells) >= 0.75 * len(cells)


def _runs_like_time(table: Table, position: int, is_first: bool) -> bool:
    """A name such as "n" or "t" may also be a count or a temperature, so the numbers must agree."""
    role, unnamed = _role(table.header[position]), not table.header[position]
    if not role and not is_first:
        return False
    cells = table.grid.column(position, table.body[:2000]).tolist()
    values = np.array(
        [float(c.replace(",", ".")) for c in cells if re.fullmatch(r"-?\d+([.,]\d*)?(e.\d\d?)?", c, re.I)]
    )
    if len(values) < (2 if role else 3):
        return role in ("date", "time") or (bool(role) and len(cells) == 1)
    steps = np.diff(values)
    steps = steps if np.median(steps) >= 0 else -steps
    usual = np.median(steps)
    if role in ("date", "time"):
        return role == "date" or bool((steps >= 0).mean() >= 0.75 and steps.any())
    even = usual > 0 and np.isclose(steps, usual, rtol=0.02).mean() >= 0.66
    if role == "count":
        return bool((steps > 0).all() and (even or is_first)) or bool(even and is_first)
    if role:  # months 1 to 12 over and over are no time without a year
        return bool((steps >= 0).all() and steps.any())
    return bool(even and (unnamed or (usual == 1 and _are_years(values))))


def _are_years(values: Array) -> bool:
    return bool((values % 1 == 0).all() and values.min() >= 1000 and values.max() <= 2200)


def _from_one(table: Table, column: Column) -> Times:
    compact = _is_compact(column)
    if compact or column.mostly(date_form) or not column.mostly(is_number):
        return read_dates(column, table.options.day_first, compact)
    values, role = _numbers(table, column), _role(column.name)
    if role in ("date", "month") and values.min() > 10_000 and values.max() < 80_000:
        seconds = np.round((values - _SERIAL_OF_1970) * 86_400).astype(np.int64)
        warn(
            f"{column.place(0)}: {column.cells[0]} was read as a spreadsheet's number for "
            f"{np.datetime64(int(seconds[0]) // 86_400, 'D')}. If that is wrong, save it as a date"
        )
        return Times("day", seconds * (DAY // 86_400), column)
    if (values % 1 != 0).any() or abs(values).max() >= 2**62:
        return Times("number", values, column)
    years = role == "year" or (role in ("", "date") and _are_years(values))
    return Times("year" if years else "number", values.astype(np.int64), column)


def _numbers(table: Table, column: Column) -> Array:
    good = np.zeros(len(column.cells), bool)
    for shape, rows in column.groups.items():
        good[rows] = is_number(shape)
    if good.all():
        values = table.values(Column(column.file, column.name, column.cells, column.numbers, ()))
        return values
    raise column.error(np.flatnonzero(~good), f"is not a time: {TIME_REMEDY}")


def _from_several(table: Table, positions: list[int]) -> Times:
    """Join a date and a time of day, or a year and its parts, into one spelling."""
    first, *rest = (table.column(position) for position in positions)
    pieces: list[Any]
    if first.mostly(is_date) or _is_compact(first):
        if len(rest) > 1:
            raise OptionError(f"{setting('time')} takes a date and one column for the time of day, not more")
        pieces = [first.cells, " ", rest[0].cells, "" if rest[0].mostly(is_clock) else ":00"]
    else:
        pieces = [_carried_down(first.cells), *_after_year(rest)]
    cells = functools.reduce(np.strings.add, pieces)
    name = " ".join(column.name for column in (first, *rest))
    return read_dates(Column(first.file, name, cells, first.numbers, ()), table.options.day_first)


def _carried_down(years: Array) -> Array:
    """Statistical tables print a year once, beside its first month or quarter."""
    return years[np.maximum.accumulate(np.where(years != "", np.arange(len(years)), 0))]


def _after_year(columns: list[Column]) -> list[Array | str]:
    second, role = columns[0], _role(columns[0].name)
    if len(columns) > 4:
        raise DataError(f"{setting('time')} takes at most a year, month, day, hour and minute")
    if not second.mostly(is_number):  # Jan, Q1 or M01
        named = second.mostly(month_named)
        pieces: list[Array | str] = ["-" if named else " ", second.cells]
    else:
        pieces = [{"quarter": "Q", "week": "W"}.get(role, "-"), second.cells]
    for mark, column in zip("- :", columns[1:], strict=False):
        pieces += [mark, np.strings.zfill(column.cells, 2)]
    return [*pieces, ":00"] if len(columns) == 3 else pieces
