"""The one function that reads a data file."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable
from typing import IO, Any, Literal

import numpy as np
import pandas as pd

from smcframe.data.readers.cut_numbers import warn_of_cut_numbers
from smcframe.data.readers.delimited import split
from smcframe.data.readers.grid import Array, Column, Grid
from smcframe.data.readers.layout import find_table
from smcframe.data.readers.numbers import warn_of_sentinel
from smcframe.data.readers.options import Options, listing, setting, several
from smcframe.data.readers.reshape import one_row_a_time
from smcframe.data.readers.source import Source, decode, load
from smcframe.data.readers.table import Table
from smcframe.data.readers.time_column import find_times
from smcframe.data.readers.timeline import by_position, by_time
from smcframe.data.readers.workbook import is_workbook, open_sheet
from smcframe.errors import DataError, OptionError, warn


def read(
    source: str | os.PathLike[str] | IO[Any],
    columns: str | int | Iterable[str | int] | None = None,
    *,
    time: str | int | Iterable[str | int] | Literal[False] | None = None,
    missing: str | float | Iterable[str | float] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    last_row: int | None = None,
    day_first: bool | None = None,
    skipped: str = "auto",
    repeated: str = "error",
    categorical: str | int | Iterable[str | int] = (),
) -> pd.DataFrame:
    """Read a table of observations from a CSV, TSV, whitespace or xlsx file, as it was saved.

    An option left at None is worked out from the file. Rows, columns and sheets count from 1.

    Args:
        source: A path, "-" for standard input, or an open file.
        columns: Names, in any case, or positions. By default, every numeric column but time.
        time: The column of times, or several (year and month; date and time of day), or False for none.
        missing: Further cells that mean "no value", such as -999.
        separator: One character, "tab" or "whitespace".
        decimal: "." or ",". The other one then marks thousands.
        encoding: The encoding of a text file.
        sheet: The name or position of a workbook's sheet.
        header: The row that holds the names, or 0 if none does.
        last_row: The last row of data.
        day_first: Whether 01/02/2024 is in February.
        skipped: "auto" adds a row of NaN for each period that a regular series skips, and leaves trading days
            and uneven times alone. "fill" adds rows to those too, "weekdays" adds those from Monday to Friday
            alone, and "ignore" adds none.
        repeated: For rows with the same time: "error", "first", "last", "mean", "sum" or "keep".
        categorical: The columns whose cells are the names or the codes of categories. They are read too.

    Returns:
        Columns of float64, or categorical ones, with NaN for missing values, oldest row first.
        The index is a PeriodIndex for
        weeks, months, quarters and half-years, a DatetimeIndex for days and finer, numbers for years and
        other numeric times, and otherwise a RangeIndex from 1.

    Raises:
        DataError: A cell is bad, or the file is ambiguous or past a limit.
        UnknownNameError: There is no such column or sheet.
        StorageError: The file cannot be read.
    """
    options = Options(
        columns, time, missing, separator, decimal, encoding, sheet, header, last_row, day_first, skipped, repeated
    )
    table = one_row_a_time(find_table(_grid(source, options), options))
    asked = [table.position(each) for each in options.columns]
    named = {table.position(each): each for each in several(categorical)}
    time_positions, times = find_times(table, [*asked, *named])
    positions = asked or [each for each in table.numeric if each not in (*time_positions, *named)]
    if named and repeated in ("mean", "sum"):
        raise OptionError(f"Categories have no {repeated}: give {setting('repeated', 'last')}, or first or keep")
    if named.keys() & asked:
        raise OptionError(f"A column is in both {setting('columns')} and {setting('categorical')}: name it in one")
    if not (positions or named):
        raise DataError(
            f"{table.grid.name} has no column of numbers, other than times, among {listing(map(repr, table.names))}: "
            f"ask for one by name to see what is wrong with it, or check {setting('separator')}"
        )
    warn_of_cut_numbers(table, positions, time_positions)
    frame = pd.DataFrame(_series(table, positions))
    levels = {}
    for position, wanted in named.items():
        name = wanted if isinstance(wanted, str) and not wanted.isdecimal() else table.names[position]
        frame[name], levels[name] = _codes(table.column(position))
    if positions and len(short := table.numbers[table.grid.widths[table.body] <= max(positions)]):
        warn(
            f"{table.grid.name}: row {listing(short, len(short))} ends before column "
            f"{table.names[max(positions)]!r}. Its last cells were read as missing: check them"
        )
    frame = by_time(frame, times, options) if times else by_position(frame, table)
    for name, own in levels.items():
        frame[name] = pd.Categorical.from_codes(frame[name].fillna(-1).astype(int), own)
    return frame


def _codes(column: Column) -> tuple[Array, list[str]]:
    """Each cell's place among the levels, or NaN, and the levels."""
    rows = np.concatenate([np.empty(0, int), *column.groups.values()])
    if not len(rows):
        raise DataError(f"{column.file}, column {column.name!r} has no values: choose another")
    codes = np.full(len(column.cells), np.nan)
    codes[rows], levels = pd.factorize(np.array(column.cells[rows].tolist(), object), sort=True)
    return codes, levels.tolist()


def _grid(source: Source, options: Options) -> Grid:
    name, content = load(source)
    if isinstance(content, bytes) and is_workbook(content):
        return open_sheet(name, content, options)
    if options.sheet is not None:
        raise OptionError(f"{name} is text and has no sheets: leave out {setting('sheet')}")
    content = decode(name, content, options)  # so that the bytes are freed
    return split(name, content, options)


def _series(table: Table, positions: list[int]) -> dict[str, Array]:
    """Named as asked for, where that was by name, and otherwise as in the file."""
    series = {}
    for position, wanted in itertools.zip_longest(positions, table.options.columns):
        column = table.column(position)
        name = wanted if isinstance(wanted, str) and not wanted.isdecimal() else column.name
        if name in series:
            table.position(name)  # which refuses a name that two columns have
            raise OptionError(f"{name!r} is asked for twice")
        series[name] = values = table.values(column)
        if wanted and np.isnan(values).all():
            raise DataError(f"{column.file}, column {column.name!r} has no values: choose another")
        warn_of_sentinel(column, values)
    return series
