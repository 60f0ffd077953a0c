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
from smcframe.reading._numbers import is_bare_number, is_number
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
    "date": "date when datum fecha datetime timestamp period periode yearmonth yyyymm yyyymmdd дата 日付 日期 年月",
    "time": "time times zeit temps tiempo",
    "count": "t n index step obs days seconds minutes hours",
}
_ROLES = {key(word): role for role, words in _WORDS.items() for word in words.split()}
TIME_NAMES = frozenset(_ROLES)
_YEAR = r"(?:1[6-9]|2[01])\d\d"
_QUARTERS = {"1": 1, "2": 2, "3": 3, "4": 4, "I": 1, "II": 2, "III": 3, "IV": 4}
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
    if not {"year", "month"} <= roles.keys():
        roles |= _roles_by_content(table, free, roles.get("year"))
    clocks = [each for each in free if table.samples[each].mostly(is_clock)]
    dates = [each for each in free if table.samples[each].mostly(is_date) or _is_coded(table.samples[each])]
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


def _roles_by_content(table: Table, free: list[int], named_year: int | None) -> dict[str, int]:
    """Jan, M01 or Q1 beside a year, under whatever names, or a year and a month that have none."""

    def holds(position: int, pattern: str) -> bool:
        cells = table.samples[position].cells.tolist() if position in free else []
        return any(cells) and all(re.fullmatch(pattern, cell, re.IGNORECASE) for cell in cells if cell)

    for each in free[:8]:
        beside = (each - 1, each + 1) if named_year is None else (named_year,)
        year = next((other for other in beside if holds(other, _YEAR)), None)
        if year is None:
            continue
        if table.samples[each].mostly(month_named) or holds(each, r"m\d\d"):
            return {"year": year, "month": each}
        if holds(each, r"q[1-4]"):
            return {"year": year, "quarter": each}
        if year == 0 and not any(table.header) and len(free) > 2 and holds(each, r"0?[1-9]|1[0-2]"):
            years, parts = (table.grid.column(i, table.body[:2000]).tolist() for i in (0, 1))
            if len(set(years)) < len(years) == len(set(zip(years, parts, strict=True))):
                return {"year": 0, "month": 1}
    return {}


def _repeats(column: Column) -> bool:
    return bool((column.cells[1:] == column.cells[:-1]).any()) or len(column.cells) == 2000


def _is_coded(column: Column) -> bool:
    return _is_compact(column) or _respelt(column) is not None


def _is_compact(column: Column) -> bool:
    """Whether numbers such as 20240131 or 202401 are dates here, by their name or by their order."""
    if not column.mostly(lambda shape: date_form(shape, True)):
        return False
    role, month, day = _role(column.name), r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
    pattern = rf"{_YEAR}{month}{day}?|(19|20)\d\d{month}{day}(\d\d){{1,3}}"
    if role in ("date", "month"):
        pattern += rf"|{_YEAR}\.{month}|({month}|[1-9])\.{_YEAR}"
    cells = column.sample.cells.tolist()
    fitting = sum(bool(re.fullmatch(pattern, cell)) for cell in cells) / len(cells)
    if role in ("date", "month", "day", "time"):
        return fitting >= 0.75
    in_order = sorted(set(cells)) in (cells, cells[::-1])
    return not role and fitting == 1 and len(cells) > 2 and in_order


def _respelt(column: Column) -> list[str] | None:
    """2024-1 may be a month, a quarter or a week, and 2010/11 a financial year. The column shows which."""
    pairs = []
    for cell in column.cells:
        if not (match := re.fullmatch(rf"({_YEAR})([-\u2013/.: ]?)(\d\d?|\d{{4}}|I{{1,3}}|IV)", cell)):
            return None
        pairs.append((int(match[1]), match[3]))
    role, years, parts = _role(column.name), {year for year, _ in pairs}, {part for _, part in pairs}
    is_text = not column.mostly(is_bare_number)
    if is_text and len(years) > 1 and all(part in (str(year + 1), str(year + 1)[2:]) for year, part in pairs):
        return [str(year) for year, _ in pairs]
    if role == "week" and max(map(len, parts)) < 3:
        return [f"{year}W{part}" for year, part in pairs]
    cycles = len(years) > 1 and len(parts) == 4 and (is_text or role in ("date", "time", "year"))
    if role == "quarter" or (role != "month" and (cycles or "II" in parts)):
        quarters = [_QUARTERS.get(part.lstrip("0") if role == "quarter" else part) for _, part in pairs]
        if all(quarters):
            return [f"{year}Q{quarter}" for (year, _), quarter in zip(pairs, quarters, strict=True)]
    if role == "month" and all(part.isdecimal() and len(part) < 3 for part in parts) and "." in column.cells[0]:
        return [f"{year}-{part}" for year, part in pairs]
    return None


def _runs_like_time(table: Table, position: int, is_first: bool) -> bool:
    """A name such as "n" or "t" may also be a count or a temperature, so the numbers must agree."""
    role, unnamed = _role(table.header[position]), not table.header[position]
    if not role and not is_first:
        return False
    cells = table.grid.column(position, table.body[:2000]).tolist()
    values = np.array(
        [float(c.replace(",", ".")) for c in cells if re.fullmatch(r"-?\d+([.,]\d*)?(e[-+]?\d\d?)?", c, re.I)]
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
    respelt = _respelt(column)
    cells = np.array(respelt, column.cells.dtype) if respelt else column.cells
    # Without the user's codes for missing values: where 0 is one, time 0 is still a time.
    column = Column(column.file, column.name, cells, column.numbers, ())
    if respelt and respelt[0].isdecimal():
        return Times("year", cells.astype(np.int64), column)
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
    for per_second in (1, 1000) if role == "date" else ():
        if values.min() > 10**8 * per_second and values.max() < 5 * 10**9 * per_second:  # Unix time
            return Times("day", np.round(values * (10**6 // per_second)).astype(np.int64), column, offset=0)
    if (values % 1 != 0).any() or abs(values).max() >= 2**62:
        return Times("number", values, column)
    years = role == "year" or (role in ("", "date") and _are_years(values))
    return Times("year" if years else "number", values.astype(np.int64), column)


def _numbers(table: Table, column: Column) -> Array:
    good = np.zeros(len(column.cells), bool)
    for shape, rows in column.groups.items():
        good[rows] = is_number(shape)
    if good.all():
        return table.values(column)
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
        pieces = [_carried_down(first.cells), *_after_year(rest, _is_quarterly(first, rest))]
    cells = functools.reduce(np.strings.add, pieces)
    name = " ".join(column.name for column in (first, *rest))
    return read_dates(Column(first.file, name, cells, first.numbers, ()), table.options.day_first)


def _carried_down(years: Array) -> Array:
    """Statistical tables print a year once, beside its first month or quarter."""
    return years[np.maximum.accumulate(np.where(years != "", np.arange(len(years)), 0))]


def _is_quarterly(years: Column, rest: list[Column]) -> bool:
    """Whether a column whose name says nothing runs from 1 to 4, year after year."""
    if len(rest) > 1 or _role(rest[0].name) not in ("", "date"):
        return False
    return set(rest[0].cells.tolist()) <= set("1234") and len(set(years.cells.tolist()) - {""}) > 1


def _after_year(columns: list[Column], quarterly: bool) -> list[Array | str]:
    second, role = columns[0], "quarter" if quarterly else _role(columns[0].name)
    if len(columns) > 4:
        raise DataError(f"{setting('time')} takes at most a year, month, day, hour and minute")
    if not second.mostly(is_number):  # Jan, Q1 or M01
        named = second.mostly(month_named)
        pieces: list[Array | str] = ["-" if named else " ", second.cells]
    else:
        pieces = [{"quarter": "Q", "week": "W"}.get(role, "-"), second.cells]
    for mark, column in zip("- :", columns[1:], strict=False):
        # NumPy 2.0's zfill does not take strings of variable width.
        pieces += [mark, np.strings.zfill(column.cells.astype("U20"), 2).astype(column.cells.dtype)]
    return [*pieces, ":00"] if len(columns) == 3 else pieces
