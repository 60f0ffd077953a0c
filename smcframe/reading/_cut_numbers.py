"""Finds an unquoted 1,234 in a row that has room for both halves, since it leaves out a last cell."""

from __future__ import annotations

import re

import numpy as np

from smcframe.errors import warn
from smcframe.reading._grid import Array, Column, shape_of
from smcframe.reading._numbers import is_number
from smcframe.reading._options import WHITESPACE, listing
from smcframe.reading._table import Table, key

_MARKS: dict[str | None, str] = {",": ",", WHITESPACE: " "}
_NOTES = re.compile(r"\b((foot)?notes?|comments?|remarks?|notas?|(be|an)merkung(en)?|kommentare?)\b")
_THOUSANDS = re.compile(r"\D*\d{1,3}[, ]\d{3}(\.\d*)?\D*")
_DECIMALS = re.compile(r"\D*\d+,\d+\D*")
_MOST_ROWS = 1000


def warn_of_cut_numbers(table: Table, positions: list[int], time_positions: list[int]) -> None:
    """The trace is a number that was pushed into a column of notes, or into a last column that has gaps."""
    cuttable = sorted({*positions, *(p for p in table.numeric if p < max(positions))} - {*time_positions})
    if table.grid.separator not in _MARKS or not cuttable:
        return
    for spare in range(cuttable[0] + 1, len(table.names)):
        of_notes = spare not in table.numeric or _NOTES.search(key(table.names[spare]))
        if not of_notes and spare < len(table.names) - 1:
            continue
        pushed = _rows_with_numbers(table, spare)
        for position in (each for each in cuttable if each < spare and len(pushed)):
            if cut := (_before_notes if of_notes else _before_numbers)(table, position, pushed):
                (row, text), *others = cut.items()
                more = f". See also row {listing((table.numbers[r] for r, _ in others), len(others))}" * bool(others)
                warn(
                    f"{table.column(position).place(row)}: {text!r} was read as two cells, which puts a number in "
                    f"column {table.names[spare]!r}. If it is one number, put quotes round it{more}"
                )
                return


def _rows_with_numbers(table: Table, position: int) -> Array:
    cells = table.grid.column(position, table.body)
    rows = np.flatnonzero((cells != "") & (cells < ":"))  # words are many, and slow to sort by shape
    groups = Column("", "", cells[rows], rows, table.options.missing).groups
    return np.sort(np.concatenate([rows[:0], *(rows[each] for shape, each in groups.items() if is_number(shape))]))


def _joined(table: Table, position: int, rows: Array, *forms: re.Pattern[str]) -> dict[int, str]:
    """By row, the cell and the next, where together they are a number of one of these forms."""
    left, right = (table.grid.column(each, table.body[rows]).tolist() for each in (position, position + 1))
    texts = zip(rows.tolist(), map(_MARKS[table.grid.separator].join, zip(left, right, strict=True)), strict=True)
    return {row: text for row, text in texts if any(f.fullmatch(text) for f in forms) and is_number(shape_of(text))}


def _before_notes(table: Table, position: int, pushed: Array) -> dict[int, str]:
    """987,1 is a whole number and a footnote, unless the column has fractions or the rows differ in length."""
    fractions = any("." in shape or "," in shape for shape in table.samples[position].groups)
    doubtful = fractions or table.options.decimal == "," or np.ptp(table.grid.widths[table.body])
    return _joined(table, position, pushed[:_MOST_ROWS], _THOUSANDS, *[_DECIMALS] * bool(doubtful))


def _before_numbers(table: Table, position: int, pushed: Array) -> dict[int, str]:
    """Every such row must look cut, and begin with fewer digits than the other rows have."""
    if len(pushed) == len(table.body) or not _joined(table, position, pushed[:1], _THOUSANDS):
        return {}
    cut = _joined(table, position, pushed[:_MOST_ROWS], _THOUSANDS)
    cells = table.grid.column(position, table.body)
    own, others = (
        [len(digits[0]) for cell in each[:_MOST_ROWS].tolist() if (digits := re.search(r"\d+", cell))]
        for each in (cells[pushed], np.delete(cells, pushed))
    )
    return cut if len(cut) == len(pushed[:_MOST_ROWS]) and others and max(own) < np.median(others) else {}
