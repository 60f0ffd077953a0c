"""The table within a grid: its columns by name, and their values."""

from __future__ import annotations

import functools
import re

import numpy as np

from smcframe.errors import DataError, UnknownNameError, suggest, warn
from smcframe.reading._date_forms import is_date, month_named, plain
from smcframe.reading._grid import Array, Column, Grid, shape_of
from smcframe.reading._numbers import is_measurement, marks_shown, read_numbers
from smcframe.reading._options import Options, listing, setting


def key(name: str) -> str:
    """What is left of a name when case, accents and the marks between its words are ignored."""
    return re.sub(r"[\s_.-]+", " ", plain(name)).strip()


def _unspaced(name: str) -> str:
    return key(name).replace(" ", "")


class Table:
    def __init__(self, grid: Grid, header: list[str], body: Array, width: int, options: Options) -> None:
        self.grid, self.body, self.options = grid, body, options
        self.header = header or [""] * width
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
        return [
            position
            for position, sample in enumerate(self.samples)
            if sample.mostly(lambda shape: is_measurement(shape) and not is_date(shape))
        ]

    def position(self, wanted: str | int) -> int:
        """By exact name, else ignoring case, else ignoring spacing too, else by position from 1."""
        for form in (str, str.casefold, key, _unspaced) if isinstance(wanted, str) else ():
            found = [i for i, name in enumerate(self.names) if form(name) == form(str(wanted))]
            if len(found) == 1:
                return found[0]
            if found:
                raise self.repeated_name(found)
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        hint = "" if any(self.header) else f" No header was found: if there is one, give {setting('header')}."
        raise UnknownNameError(f"{self.grid.name} has no column {wanted!r}. {suggest(wanted, self.names)}{hint}")

    def repeated_name(self, positions: list[int]) -> DataError:
        return DataError(
            f"{self.grid.name}: columns {listing((each + 1 for each in positions), len(positions))} are all "
            f"named {self.names[positions[0]]!r}: rename them, or ask for one by its position"
        )

    @functools.cached_property
    def _marks(self) -> frozenset[str]:
        return frozenset(marks_shown(self.samples[position] for position in self.numeric))

    def values(self, column: Column) -> Array:
        return read_numbers(column, self.options.decimal, self.grid.separator, lambda: set(self._marks))

    def warn_of_times_across(self) -> None:
        times = [
            name
            for name in self.header
            if re.fullmatch(r"(19|20)\d\d", name) or is_date(shape_of(name)) or month_named(name)
        ]
        if len(times) >= max(3, len(self.header) / 2) and not self.options.columns:
            warn(
                f"{self.grid.name} has times for names ({listing(times, len(times))}), and each was read "
                "as a series of its own. If they are one series, save it with one row for each time"
            )

    def warn_of_short_rows(self, positions: list[int]) -> None:
        short = self.numbers[np.flatnonzero(self.grid.widths[self.body] <= max(positions))]
        if len(short):
            warn(
                f"{self.grid.name}: row {listing(short, len(short))} ends before column "
                f"{self.names[max(positions)]!r}. Its last cells were read as missing: check them"
            )
