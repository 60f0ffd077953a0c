"""Makes one row a time of a table that is laid out otherwise."""

from __future__ import annotations

import re

import numpy as np

from smcframe.data.readers.date_forms import YEAR, is_date, key, month_named, period_of, role_of, unit_of
from smcframe.data.readers.grid import Row, make_grid, shape_of
from smcframe.data.readers.options import listing, setting
from smcframe.data.readers.table import Table
from smcframe.errors import warn

# A year or a date in digits alone, perhaps with a mark, as in X1960 or 1960 [YR1960].
_YEAR_NAME = re.compile(rf"(?:[XYF]|[FC]Y ?)?({YEAR}(?:[01]\d(?:[0-3]\d)?)?)(?: ?[(\[*].*)?")
_PERIODS = ("year", "half-year", "quarter", "month")


def _times(names: list[str]) -> dict[int, str]:
    years = {position: match[1] for position, name in enumerate(names) if (match := _YEAR_NAME.fullmatch(name))}
    return {i: years.get(i, name) for i, name in enumerate(names) if i in years or is_date(shape_of(name))}


def times_across(names: list[str], below: list[str]) -> dict[int, str]:
    """By position, the names that are times, if they are much of the row and the row below is not like that."""
    times = _times(names)
    if len(set(times.values())) < max(3, len(times), sum(map(bool, names)) / 3, 2 * len(_times(below))):
        return {}
    years = [int(time) for time in times.values() if time.isdecimal()]
    in_step = len(set(np.diff(years))) <= 1 or (len(years) > 4 and sorted(years) in (years, years[::-1]))
    return times if in_step and (0 not in times or len(years) in (0, len(times))) else {}


def one_row_a_time(table: Table) -> Table:
    """A table keeps its columns if one of them is asked for."""
    header = table.header
    if not table.options.time and not any(map(table.matches, table.options.columns)):
        table = _stacked(_transposed(table))
    numbers = [name for name in header if re.fullmatch(r"(?i)(d|day|h|he|hr|hour)?[ _]?\d+", name)]
    times = [name for name in header if month_named(name) or unit_of(shape_of(name)) or _YEAR_NAME.fullmatch(name)]
    if not times and len(numbers) in (24, 31):  # hours, or days of the month
        times = numbers
    if (
        table.header is header
        and len(times) >= max(3, len(header) / 2)
        and not (table.options.names or table.options.time)
    ):
        warn(
            f"{table.grid.name} has times for names across the top ({listing(times)}), and each was read "
            "as a series of its own. If they are one series, save it with one row for each time"
        )
    return _finest(table)


def _rebuilt(table: Table, change: str, header: list[str], rows: list[Row]) -> Table:
    grid = make_grid(f"{table.grid.name} ({change})", table.grid.separator, [rows])
    return Table(grid, header, np.arange(len(grid)), table.options)


def _transposed(table: Table) -> Table:
    """Times across the top. A row is named by any label of its own that is asked for, or else by the first."""
    times = times_across(table.header, [])
    side = table.samples[0]
    is_timed = side.mostly(is_date) or (0 in table.numeric and role_of(side.name) in ("year", "week", "day"))
    if not times or (is_timed and 0 not in times):
        return table
    sides = [table.grid.column(position, table.body).tolist() for position in range(min(times))]
    distinct = [each for each in sides if all(each) and len(set(each)) == len(each)]
    wanted = set(map(key, table.options.names))
    names = []
    for row, number in enumerate(table.numbers):
        labels = [each[row] for each in sides if each[row]]
        asked = [part for label in labels for part in (label, *label.split(",")) if key(part) in wanted]
        names.append(asked[0] if asked else distinct[0][row] if distinct else " ".join(labels) or f"row{number}")
    if not wanted:
        warn(f"{table.grid.name} has times for names across the top, so each row was read as a series")
    rows = [(i + 1, [time, *table.grid.column(i, table.body).tolist()]) for i, time in times.items()]
    return _rebuilt(table, "transposed, as its times run across", ["date", *names], rows)


def _stacked(table: Table) -> Table:
    """Years down the side, and their months or quarters across the top."""
    labels = [str(month_named(name) or name.lower().lstrip("m0")) for name in table.header]
    if table.header in ([""] * 13, [""] * 14):  # with no names, and perhaps the year's mean at the end
        labels = [*map(str, range(13))]
    for unit, parts in (("month", [*map(str, range(1, 13))]), ("quarter", ["q1", "q2", "q3", "q4"])):
        positions = [i for i, label in enumerate(labels) if label in (*parts, "13")]
        years = (i for i in range(min(positions)) if table.samples[i].holds(YEAR)) if positions else iter(())
        if [labels[i] for i in positions] == parts and (year := next(years, None)) is not None:
            warn(
                f"{table.grid.name} has {unit}s across the top, which were read as one series. "
                f"To keep them apart, give {setting('time', year + 1)}"
            )
            columns = [table.grid.column(i, table.body).tolist() for i in (year, *positions)]
            rows = [
                (number, [f"{label}-{part}", cell])
                for number, label, *cells in zip(table.numbers, *columns, strict=True)
                for part, cell in zip(parts, cells, strict=True)
            ]
            return _rebuilt(table, f"with its {unit}s in one column", [unit, "value"], rows)
    return table


def _finest(table: Table) -> Table:
    """Of years, quarters and months in one column, keep the shortest periods."""
    position = next((i for i, sample in enumerate(table.samples) if any(map(is_date, sample.groups))), 0)
    units = set(map(period_of, table.samples[position].groups))
    if len(units) < 2 or not units <= set(_PERIODS) or table.options.timeless:
        return table
    column = table.column(position)
    *longer, finest = sorted(units, key=_PERIODS.index)
    coarse = np.concatenate([rows for shape, rows in column.groups.items() if period_of(shape) in longer])
    if not 1 < len(coarse) < len(table.body) - 1:  # a single one is a slip
        return table
    warn(
        f"{column.file}, column {column.name!r} mixes frequencies. Its {finest}s were read, and {len(coarse):,} longer "
        f"periods left out: to read those, end the table with {setting('last_row')} or save them apart"
    )
    return Table(table.grid, table.header, np.delete(table.body, coarse), table.options)
