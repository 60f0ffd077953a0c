"""A file's cells as text, and one column of them."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from smcframe.errors import DataError
from smcframe.reading._limits import check_limit

Array = NDArray[Any]

_TEXT = np.dtypes.StringDType()  # 16 bytes for a short cell, where a Python string takes 60
_DIGITS = "0123456789" + "".join(map(chr, range(0xFF10, 0xFF1A)))  # with the full-width ones
_SHAPE = str.maketrans(
    dict.fromkeys(_DIGITS, "9")
    | dict.fromkeys("\xa0\u2009\u202f\u3000", " ")
    | {"\x01": "0", "\uff0e": ".", "\uff0c": ",", "\uff0f": "/", "\uff0d": "-"}
)
_LONE_ZERO = re.compile(r"0(?=[.,])(?<!\d0)")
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
    empty_numbers: Array
    empty_widths: Array

    def __len__(self) -> int:
        return len(self.starts)

    def row(self, index: int) -> list[str]:
        return self.cells[self.starts[index] : self.starts[index] + self.widths[index]].tolist()

    def column(self, position: int, rows: Array) -> Array:
        present = self.widths[rows] > position
        cells = self.cells[np.where(present, self.starts[rows] + position, 0)]
        cells[~present] = ""
        return cells


def make_grid(name: str, separator: str | None, batches: Iterable[tuple[Array, list[list[str]]]]) -> Grid:
    """Pack batches of (row numbers, rows)."""
    packed, count = [], 0
    for numbers, rows in batches:
        widths = np.fromiter(map(len, rows), np.int64, len(rows))
        count += int(np.maximum(widths, 1).sum())
        check_limit(f"{name}, row {numbers[widths.argmax()]}", "columns", int(widths.max()))
        check_limit(name, "cells", count)
        texts = np.array(list(map(str.strip, itertools.chain.from_iterable(rows))), _TEXT)
        filled_before = np.concatenate([[0], np.cumsum(texts != "")])
        ends = np.cumsum(widths)
        packed.append((texts, widths, numbers, filled_before[ends] > filled_before[ends - widths]))
    if not any(batch[-1].any() for batch in packed):
        raise DataError(f"{name} is empty: check that it was saved or exported in full")
    cells, widths, numbers, filled = (np.concatenate(each) for each in zip(*packed, strict=True))
    starts = np.cumsum(widths) - widths
    return Grid(
        name,
        separator,
        cells,
        starts[filled],
        widths[filled],
        numbers[filled],
        numbers[~filled],
        widths[~filled],
    )


class Column:
    """The cells under one name, with the shape of each. A missing cell has the empty shape."""

    def __init__(self, file: str, name: str, cells: Array, numbers: Array, missing: Sequence[object]) -> None:
        self.file, self.name, self.cells, self.numbers, self.missing = file, name, cells, numbers, missing

    @functools.cached_property
    def groups(self) -> dict[str, Array]:
        """For each shape, the rows that have it. Missing cells are left out."""
        markers = {str(each).strip() for each in self.missing}
        absent = MISSING | {each.casefold() for each in markers if not re.search(r"\d", each)}
        known: dict[str, int] = {"": 0}
        codes = np.empty(len(self.cells), np.int64)
        for start in range(0, len(codes), 2**16):
            shapes = shape_of("\0".join(self.cells[start : start + 2**16].tolist())).split("\0")
            for shape in dict.fromkeys(shapes):
                known.setdefault(shape, len(known))
            codes[start : start + 2**16] = list(map(known.__getitem__, shapes))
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
        sample = Column(self.file, self.name, self.cells[rows], self.numbers[rows], self.missing)
        return sample if sample.groups else self

    def mostly(self, test: Callable[[str], object]) -> bool:
        """Whether the shapes of at least half of the cells that are not missing pass the test."""
        groups = self.sample.groups
        passed = sum(len(rows) for shape, rows in groups.items() if test(shape))
        return passed > 0 and 2 * passed >= sum(map(len, groups.values()))

    def place(self, row: int) -> str:
        return f"{self.file}, row {self.numbers[row]}, column {self.name!r}"

    def error(self, rows: Array, complaint: str) -> DataError:
        """Name the first of the cells at fault, and a few more, so that they can be mended in one go."""
        first, *others = np.sort(rows)[:4]
        more = ", ".join(f"{self._quoted(row)} in row {self.numbers[row]}" for row in others)
        more += f" and {len(rows) - 4:,} more" if len(rows) > 4 else ""
        ending = f". See also {more}" if more else ""
        return DataError(f"{self.place(first)}: {self._quoted(first)} {complaint}{ending}")

    def _quoted(self, row: int) -> str:
        cell = str(self.cells[row])
        return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def spread(count: int, most: int) -> Array:
    """At most `most` positions, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def batched(rows: Iterable[Any]) -> Iterator[list[Any]]:
    """Few rows at a time, so that they never all exist as Python objects."""
    iterator = iter(rows)
    while batch := list(itertools.islice(iterator, 500)):
        yield batch
