"""A file's cells as text, and one column of them."""

from __future__ import annotations

import collections
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from smcframe.data.readers.limits import check_limit
from smcframe.data.readers.options import ALIGNED, WHITESPACE, listing
from smcframe.errors import DataError

Array = NDArray[Any]
Row = tuple[int, list[str]]  # its number, and its cells

_TEXT = np.dtypes.StringDType()  # 16 bytes for a short cell, where a Python string takes 60
_DIGITS = "0123456789" + "".join(map(chr, range(0xFF10, 0xFF1A)))  # with the full-width ones
_SHAPE = str.maketrans(
    dict.fromkeys(_DIGITS, "9")
    | dict.fromkeys("\xa0\u2009\u202f\u3000", " ")
    | {"\x01": "0", "\uff0e": ".", "\uff0c": ",", "\uff0f": "/", "\uff0d": "-"}
)
_LONE_ZERO = re.compile(r"0(?=[.,])(?<!\d0)")
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|#+$)|%")  # but not a spreadsheet's #N/A, #DIV/0! or ####
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "null", "none", "missing", "<na>", "nat", "\\n"}
    | {"#n/a", "#na", "#nv", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "\u2026", "?", ":"}
)


def shape_of(text: str) -> str:
    """The text with a 9 for each digit, but for a lone 0 before a mark: 0,123 has no thousands in it.

    A million cells have a few dozen shapes, so patterns are matched to those, and the spans they find are cut
    from all cells of the shape at once.
    """
    return _LONE_ZERO.sub("\x01", text.replace("\x01", "?")).translate(_SHAPE)


@attrs.frozen
class Grid:
    """Rows of any lengths, end to end. Rows with nothing in them are left out."""

    name: str
    separator: str | None  # None for a workbook or a single column
    cells: Array
    starts: Array
    widths: Array
    numbers: Array  # of the rows, as an editor or a spreadsheet shows them
    empty: Array  # the number and the width of each row that has nothing in it

    def __len__(self) -> int:
        return len(self.starts)

    def row(self, index: int) -> list[str]:
        return self.cells[self.starts[index] : self.starts[index] + self.widths[index]].tolist()

    @property
    def spaced(self) -> bool:
        return self.separator in (WHITESPACE, ALIGNED)

    def column(self, position: int, rows: Array) -> Array:
        present = self.widths[rows] > position
        cells = self.cells[np.where(present, self.starts[rows] + position, 0)]
        cells[~present] = ""
        return cells


def make_grid(name: str, separator: str | None, parts: Iterable[list[Row]]) -> Grid:
    """Pack batches of rows."""
    packed = []
    count = 0
    for batch in parts:
        numbers = np.array([number for number, _ in batch])
        rows = [cells for _, cells in batch]
        widths = np.fromiter(map(len, rows), np.int64, len(rows))
        count += int(np.maximum(widths, 1).sum())
        check_limit(f"{name}, row {numbers[widths.argmax()]}", "columns", int(widths.max()))
        check_limit(name, "cells", count)
        texts = np.array(list(map(str.strip, itertools.chain.from_iterable(rows))), _TEXT)
        filled_before = np.concatenate([[0], np.cumsum(texts != "")])
        ends = np.cumsum(widths)
        packed.append((texts, widths, numbers, filled_before[ends] > filled_before[ends - widths]))
    if not any(each[-1].any() for each in packed):
        raise DataError(f"{name} is empty: check that it was saved or exported in full")
    cells, widths, numbers, filled = (np.concatenate(each) for each in zip(*packed, strict=True))
    starts = np.cumsum(widths) - widths
    empty = np.column_stack([numbers, widths])[~filled]
    return Grid(name, separator, cells, starts[filled], widths[filled], numbers[filled], empty)


@attrs.define(slots=False)
class Column:
    """The cells under one name, with the shape of each."""

    file: str
    name: str
    cells: Array
    numbers: Array  # of their rows
    missing: Sequence[object]

    @functools.cached_property
    def groups(self) -> dict[str, Array]:
        """For each shape, the rows that have it. Missing cells are left out."""
        markers = {str(each).strip() for each in self.missing}
        absent = MISSING | {each.casefold() for each in markers if not re.search(r"\d", each)}
        known = collections.defaultdict(itertools.count(1).__next__, {"": 0})  # a code for each shape
        shapes = (shape_of("\0".join(batch)).split("\0") for batch in batches(self.cells))
        codes = np.fromiter(map(known.__getitem__, itertools.chain.from_iterable(shapes)), np.int64)
        for marker in markers:
            codes[self.cells == marker] = 0
        ends = np.cumsum(np.bincount(codes, minlength=len(known)))
        groups = zip(known, np.split(np.argsort(codes, kind="stable"), ends[:-1]), strict=True)
        return {shape: rows for shape, rows in groups if len(rows) and shape.casefold() not in absent}

    @functools.cached_property
    def sample(self) -> Column:
        """Enough filled cells, from top to bottom, to tell what kind of column this is."""
        if len(self.cells) <= 2000:
            return self
        rows = np.flatnonzero(self.cells != "")
        rows = rows[spread(len(rows), 2000)]
        sample = attrs.evolve(self, cells=self.cells[rows], numbers=self.numbers[rows])
        return sample if sample.groups else self

    def mostly(self, test: Callable[[str], object]) -> bool:
        """Whether the shapes of at least half of the cells that are not missing pass the test."""
        groups = self.sample.groups
        passed = sum(len(rows) for shape, rows in groups.items() if test(shape))
        return passed > 0 and 2 * passed >= sum(map(len, groups.values()))

    def commonest(self, trait: Callable[[str], str | None]) -> str | None:
        """The trait that the shapes of most cells have, among those that have one. A point or nothing wins a tie."""
        counts: collections.Counter[str] = collections.Counter()
        for shape, rows in self.groups.items():
            if (found := trait(shape)) is not None:
                counts[found] += len(rows)
        return max(sorted(counts, key=lambda each: each not in ("", ".")), key=counts.__getitem__, default=None)

    def holds(self, pattern: str) -> bool:
        """Whether there are filled cells, and all of them match."""
        return any(self.cells) and all(re.fullmatch(pattern, cell, re.IGNORECASE) for cell in self.cells if cell)

    def place(self, row: int) -> str:
        return f"{self.file}, row {self.numbers[row]}, column {self.name!r}"

    def cell(self, row: int) -> str:
        return f"{self.place(row)}: {str(self.cells[row])[:60]!r}"

    def error(self, rows: Array | list[int], complaint: str) -> DataError:
        """Name the first of the cells at fault, and a few more, so that they can be mended in one go."""
        others = (f"{str(self.cells[row])[:60]!r} in row {self.numbers[row]}" for row in rows[1:])
        ending = f". See also {listing(others, len(rows) - 1)}" if len(rows) > 1 else ""
        return DataError(f"{self.cell(rows[0])} {complaint}{ending}")


def batches(cells: Array) -> Iterable[list[str]]:
    """Few cells at a time, so that they never all exist as Python objects."""
    return (cells[start : start + 2**16].tolist() for start in range(0, len(cells), 2**16))


def spread(count: int, most: int) -> Array:
    """At most `most` positions, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
