"""From a column of dates, months or quarters to counts of one unit of time."""

from __future__ import annotations

import collections
import re

import attrs
import numpy as np

from smcframe.errors import warn
from smcframe.reading._date_forms import date_form, month_named
from smcframe.reading._grid import Array, Column
from smcframe.reading._options import setting

SECOND = 10**6
DAY = 86_400 * SECOND
_LAST_SHORT_YEAR = 2039  # fixed, so that a file means the same whenever it is read
_NO_ZONE = 10**6
_WORDS = {"name", "mark", "noon", "zone", "east"}
_DEFAULTS = {"month": 1, "day": 1, "offset": _NO_ZONE}


@attrs.frozen
class Times:
    """A time for each row.

    By `unit`, `values` are: for "number" and "year", themselves; for "month", "quarter", "half-year" and
    "week", pandas' ordinals of months, quarters, quarters and weeks; for "day", microseconds from 1970.
    """

    unit: str
    values: Array
    column: Column
    offset: int | None = None  # minutes east of UTC, which `values` are then in


class _Parts(dict[str, Array]):
    """Year, month, day and so on, for each row. A part that no cell has takes its default."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __missing__(self, key: str) -> Array:
        return self.setdefault(key, np.full(self.count, _DEFAULTS.get(key, 0), np.int32))


def read_dates(column: Column, day_first: bool | None, numeric: bool = False) -> Times:
    forms = {shape: form for shape in column.groups if (form := date_form(shape, numeric))}
    units: collections.Counter[str] = collections.Counter()
    for shape, form in forms.items():
        units[form[0]] += len(column.groups[shape])
    unit = max(units, key=units.__getitem__, default="day")
    parts, known = _Parts(len(column.cells)), np.zeros(len(column.cells), bool)
    for shape, (its_unit, match) in forms.items():
        if its_unit == unit:
            known[column.groups[shape]] = True
            _cut(column.cells, column.groups[shape], match, parts)
    noun = "date" if unit == "day" else unit
    if not known.all():
        raise column.error(np.flatnonzero(~known), f"is not a {noun}: {TIME_REMEDY}")
    if "unordered" in parts:
        _order_day_and_month(column, parts, day_first)
    if "short" in parts:
        _add_centuries(column, parts)
    values, valid = _count(unit, parts)
    if not valid.all():
        order = f", with the {'day' if day_first else 'month'} first" if day_first is not None else ""
        raise column.error(np.flatnonzero(~valid), f"is not a possible {noun}{order}: correct it")
    if "short" in parts:
        _check_short_years(column, parts, values)
    if unit == "time of day":
        return Times("number", values / SECOND, column)
    return _with_zone(Times(unit, values, column), parts["offset"])


TIME_REMEDY = (
    f"correct it, end the table above it with {setting('last_row')}, or name another column with {setting('time')}"
)


def _cut(cells: Array, rows: Array, match: re.Match[str], parts: _Parts) -> None:
    """Take the parts out of all the cells of one shape."""
    width = len(match.string)
    # The low four bits of a digit's code are its value, for full-width digits too.
    digits = (cells[rows].astype(f"U{width}").view(np.uint32).reshape(-1, width) & 15).astype(np.uint8)
    found = {key: text for key, text in match.groupdict().items() if text}
    for key in found.keys() - _WORDS:
        start, end = match.span(key)
        places = 6 if key == "fraction" else end - start
        end = min(end, start + places)
        parts[key][rows] = digits[:, start:end] @ 10 ** np.arange(places - 1, -1, -1)[: end - start]
    if "name" in found:
        parts["month"][rows] = month_named(found["name"])
    if "first" in found:
        parts["unordered"][rows] = 1
        parts["dotted"][rows] = found["mark"] == "."
    if len(found.get("year", "")) == 2:
        parts["short"][rows] = 1
    if "noon" in found:
        hours = parts["hour"][rows]
        parts["hour"][rows] = np.where(hours > 12, hours, hours % 12 + 12 * (found["noon"] in "pP"))
    if "zone" in found:
        minutes = 60 * parts["zone_hour"][rows] + parts["zone_minute"][rows]
        parts["offset"][rows] = -minutes if found.get("east") == "-" else minutes


def _order_day_and_month(column: Column, parts: _Parts, day_first: bool | None) -> None:
    rows = np.flatnonzero(parts["unordered"])
    first, middle = parts["first"][rows], parts["middle"][rows]
    if day_first is None:
        for_day, for_month = (first > 12).sum(), (middle > 12).sum()
        # No country writes the month first with points.
        settled = for_day or for_month or parts["dotted"][rows].all() or (first == middle).all()
        if not settled:
            raise column.error(
                rows[first != middle][:1],
                "is ambiguous: no date in the column shows whether the day or the month comes first. "
                "Give --day-first (day_first=True) or --month-first (day_first=False)",
            )
        day_first = bool(for_day >= for_month)
    parts["day"][rows], parts["month"][rows] = (first, middle) if day_first else (middle, first)


def _add_centuries(column: Column, parts: _Parts) -> None:
    """Keep the series in one piece: it ends before the longest run of years that it lacks."""
    rows = np.flatnonzero(parts["short"])
    years = np.unique(parts["year"][rows])
    last = years[np.diff(years, append=years[0] + 100).argmax()]
    last = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100
    parts["year"][rows] = last - (last - parts["year"][rows]) % 100


def _check_short_years(column: Column, parts: _Parts, values: Array) -> None:
    """24-01-31 and Jan-05 have other readings, and the wrong one puts the rows out of order."""
    steps = np.sign(np.diff(values))
    if (steps > 0).any() and (steps < 0).any():
        row = np.flatnonzero(steps == -steps[steps != 0][0])[:1] + 1
        raise column.error(row, "is out of order if two digits are its year: write the years with four")
    warn(
        f"{column.file}, column {column.name!r} has years of two digits, which were read as "
        f"{parts['year'].min()} to {parts['year'].max()}: if that is wrong, write them with four"
    )


def _first_day(months: Array) -> Array:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _count(unit: str, parts: _Parts) -> tuple[Array, Array]:
    """Each row's count of `unit`, and whether the calendar has such a time."""

    def within(key: str, most: int | Array) -> Array:
        return (parts[key] >= 1) & (parts[key] <= most)

    years = parts["year"].astype(np.int64) - 1970
    real = within("year", 9999)
    if unit == "quarter":
        return 4 * years + parts["quarter"] - 1, real & within("quarter", 4)
    if unit == "half-year":
        return 4 * years + 2 * (parts["half"] - 1), real & within("half", 2)
    if unit == "week":  # week 1 holds January 4th
        first, following = ((_first_day(12 * each) + 6) // 7 + 1 for each in (years, years + 1))
        return first + parts["week"] - 1, real & within("week", following - first)
    months = 12 * years + parts["month"] - 1
    if unit == "month":
        return months, real & within("month", 12)
    clock = ((parts["hour"].astype(np.int64) * 60 + parts["minute"]) * 60 + parts["second"]) * SECOND
    clock += parts["fraction"]
    valid = (parts["minute"] < 60) & (parts["second"] < 60)
    if unit == "time of day":
        return clock, valid
    start = _first_day(months)
    valid &= real & (clock <= DAY) & within("month", 12) & within("day", _first_day(months + 1) - start)
    return (start + parts["day"] - 1) * DAY + clock, valid


def _with_zone(times: Times, offsets: Array) -> Times:
    zoned = offsets != _NO_ZONE
    if not zoned.any() or not (times.values % DAY).any():  # midnights are dates, in whatever zone
        return times
    if not zoned.all():
        odd = np.flatnonzero(zoned if zoned.mean() < 0.5 else ~zoned)
        raise times.column.error(odd, "differs from the rest: give every time a zone, or none")
    if (impossible := abs(offsets) >= 24 * 60).any():
        raise times.column.error(np.flatnonzero(impossible), "is not in a possible time zone: correct it")
    offset = int(offsets[0]) if (offsets == offsets[0]).all() else 0
    return attrs.evolve(times, values=times.values - offsets.astype(np.int64) * 60 * SECOND, offset=offset)
