"""From a column of dates, months or quarters to counts of one unit of time."""

from __future__ import annotations

import collections
import re

import attrs
import numpy as np

from smcframe.data.readers.date_forms import ERAS, date_form, month_named, period_of, unit_of
from smcframe.data.readers.grid import Array, Column, shape_of
from smcframe.data.readers.options import setting
from smcframe.data.time_axis import DAY
from smcframe.errors import warn

SECOND = 10**6
_LAST_SHORT_YEAR = 2039  # fixed, so that a file means the same whenever it is read
_WORDS = {"name", "mark", "noon", "zone", "east", "era", "roman"}
_MIXED = ", so the column mixes frequencies"
_WHOLE_YEAR = re.compile(r"\d{4}\W*(annual|year|total|av|mean).*", re.IGNORECASE)
TIME_REMEDY = f"correct it, end the table above it with {setting('last_row')}, or choose another {setting('time')}"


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


_Parts = dict[str, Array]  # the year, month, day and so on, for each row


def read_dates(column: Column, day_first: bool | None, numeric: bool = False) -> Times:
    unit = column.commonest(lambda shape: unit_of(shape, numeric) or None) or "day"
    parts: _Parts = collections.defaultdict(lambda: np.zeros(len(column.cells), np.int32))
    parts["month"] += 1
    for shape, rows in column.groups.items():
        if (form := date_form(shape, numeric)) and form[0] == unit:
            _cut(column.cells, rows, form[1], parts)
    noun = "day of the year" if "ordinal" in parts else "date" if unit == "day" else unit
    if len(bad := np.flatnonzero(parts["known"] == 0)):
        cell = column.cells[bad[0]]
        mixed = _MIXED if period_of(shape_of(cell)) or _WHOLE_YEAR.fullmatch(cell) else ""
        raise column.error(bad, f"is not a {noun}{mixed}: {TIME_REMEDY}")
    if "first" in parts:
        _order_day_and_month(column, parts, day_first)
    if "short" in parts:
        _add_centuries(parts)
    values, valid = _count(unit, parts)
    if not valid.all():
        order = f", with the {'day' if day_first else 'month'} first" if day_first is not None else ""
        is_annual = unit == "month" and (~valid).sum() > 1 and (parts["month"][~valid] == 13).all()
        remedy = f"{_MIXED}, if 13 is the whole year: leave out those rows" if is_annual else f"{order}: correct it"
        raise column.error(np.flatnonzero(~valid), f"is not a possible {noun}{remedy}")
    if "short" in parts:
        _check_short_years(column, parts, values)
    if unit == "time of day":
        return Times("number", values / SECOND, column)
    # Midnights are dates, in whatever zone.
    return (
        _with_zone(column, parts, values) if "zoned" in parts and (values % DAY).any() else Times(unit, values, column)
    )


def _cut(cells: Array, rows: Array, match: re.Match[str], parts: _Parts) -> None:
    """Take the parts out of all the cells of one shape."""
    width = len(match.string)
    # The low four bits of a digit's code are its value, for full-width digits too.
    digits = (cells[rows].astype(f"U{width}").view(np.uint32).reshape(-1, width) & 15).astype(np.uint8)
    found = {key: text for key, text in match.groupdict().items() if text}
    parts["known"][rows] = 1
    for key in found.keys() - _WORDS:
        start, end = match.span(key)
        places = 6 if key == "fraction" else end - start
        end = min(end, start + places)
        parts[key][rows] = digits[:, start:end] @ 10 ** np.arange(places - 1, -1, -1)[: end - start]
    if "name" in found:
        parts["month"][rows] = month_named(found["name"])
    if "roman" in found:
        parts["quarter"][rows] = 4 if found["roman"][-1] in "vV" else len(found["roman"])
    if "era" in found:
        parts["year"][rows] = ERAS[found["era"].lower()] + np.maximum(parts["reign"][rows], 1)
    if "first" in found:
        parts["mark"][rows] = ord(found["mark"])
    if len(found.get("year", "")) == 2:
        parts["short"][rows] = 1
    if "noon" in found:
        hours = parts["hour"][rows]
        parts["hour"][rows] = np.where(hours > 12, hours, hours % 12 + 12 * (found["noon"] in "pP"))
    if "zone" in found:
        parts["zoned"][rows] = 1
        minutes = 60 * parts["zone_hour"][rows] + parts["zone_minute"][rows]
        parts["offset"][rows] = -minutes if found.get("east") == "-" else minutes


def _order_day_and_month(column: Column, parts: _Parts, day_first: bool | None) -> None:
    rows = np.flatnonzero(parts["mark"])
    first, middle = parts["first"][rows], parts["middle"][rows]
    if day_first is None:
        for_day, for_month = (first > 12).sum(), (middle > 12).sum()
        # No country writes the month first with points.
        settled = for_day or for_month or (parts["mark"][rows] == ord(".")).all() or (first == middle).all()
        if not settled:
            raise column.error(
                rows[first != middle][:1],
                "is ambiguous: no date in the column shows whether the day or the month comes first. "
                "Give --day-first (day_first=True) or --month-first (day_first=False)",
            )
        day_first = bool(for_day >= for_month)
    parts["day"][rows], parts["month"][rows] = (first, middle) if day_first else (middle, first)


def _add_centuries(parts: _Parts) -> None:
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
    if unit == "year":
        return years + 1970, real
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
    day, span = ("ordinal", 12) if "ordinal" in parts else ("day", 1)
    start = _first_day(months)
    valid &= real & (clock <= DAY) & within("month", 12) & within(day, _first_day(months + span) - start)
    return (start + parts[day] - 1) * DAY + clock, valid


def _with_zone(column: Column, parts: _Parts, local: Array) -> Times:
    zoned = parts["zoned"] > 0
    offsets = parts["offset"]
    if not zoned.all():
        odd = np.flatnonzero(zoned if zoned.mean() < 0.5 else ~zoned)
        raise column.error(odd, "differs from the rest: give every time a zone, or none")
    if (impossible := abs(offsets) >= 24 * 60).any():
        raise column.error(np.flatnonzero(impossible), "is not in a possible time zone: correct it")
    offset = int(offsets[0]) if (offsets == offsets[0]).all() else 0
    return Times("day", local - offsets.astype(np.int64) * 60 * SECOND, column, offset)
