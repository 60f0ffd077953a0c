"""The table within a grid: its columns by name, and their values."""

from __future__ import annotations

import functools

from smcframe.data.readers.date_forms import is_date, key, month_named
from smcframe.data.readers.grid import Array, Column, Grid
from smcframe.data.readers.numbers import decimal_mark, is_measurement, mark_shown, read_numbers
from smcframe.data.readers.options import Options, listing, setting
from smcframe.errors import DataError, UnknownNameError, suggest

_RESHAPE = "reshape the table, with a row for each time and a column for each series"
_LIKENESSES = (str, str.casefold, key, lambda name: key(name).replace(" ", ""))


class Table:
    def __init__(self, grid: Grid, header: list[str], body: Array, options: Options) -> None:
        self.grid = grid
        self.header = header
        self.body = body
        self.options = options
        self.names = [name or f"column{position}" for position, name in enumerate(self.header, 1)]
        self.numbers = grid.numbers[body]

    def column(self, position: int) -> Column:
        cells = self.grid.column(position, self.body)
        return Column(self.grid.name, self.names[position], cells, self.numbers, self.options.missing)

    @functools.cached_property
    def samples(self) -> list[Column]:
        return [self.column(position).sample for position in range(len(self.names))]

    @functools.cached_property
    def numeric(self) -> list[int]:
        """The positions of the columns that are plainly numeric, typos and all."""
        return [i for i, each in enumerate(self.samples) if each.mostly(lambda s: is_measurement(s) and not is_date(s))]

    def matches(self, wanted: str | int) -> list[int]:
        """By exact name, else ignoring case, else ignoring spacing too, else by position from 1."""
        for form in _LIKENESSES if isinstance(wanted, str) else ():
            if found := [i for i, name in enumerate(self.names) if form(name) == form(str(wanted))]:
                return found
        return [int(wanted) - 1] if str(wanted).isdecimal() and 1 <= int(wanted) <= len(self.names) else []

    def position(self, wanted: str | int) -> int:
        found = self.matches(wanted)
        if len(found) > 1:
            is_period = month_named(str(wanted)) or key(str(wanted)) in ("q1", "q2", "q3", "q4")
            remedy = _RESHAPE if is_period else "rename them, or ask for one by its position"
            raise DataError(
                f"{self.grid.name}: columns {listing(each + 1 for each in found)} are all "
                f"named {self.names[found[0]]!r}: {remedy}"
            )
        if not found:
            hint = "" if any(self.header) else f" No header was found: if there is one, give {setting('header')}."
            if isinstance(wanted, str) and any(key(wanted) in map(key, each.cells) for each in self.samples[:8]):
                hint = f" That name labels a row: {_RESHAPE}."
            raise UnknownNameError(f"{self.grid.name} has no column {wanted!r}. {suggest(wanted, self.names)}{hint}")
        return found[0]

    @functools.cached_property
    def _marks(self) -> set[str]:
        return {mark for i in self.numeric for mark in map(mark_shown, self.samples[i].groups) if mark}

    def values(self, column: Column) -> Array:
        decimal = self.options.decimal or decimal_mark(column, self.grid.separator, lambda: self._marks)
        return read_numbers(column, decimal)
