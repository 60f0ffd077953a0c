"""Finds an unquoted 1,234 in a row that has room for both halves, since it leaves out a last cell."""

from __future__ import annotations

import re

import numpy as np

from smcframe.data.readers.date_forms import key
from smcframe.data.readers.grid import shape_of
from smcframe.data.readers.numbers import is_number
from smcframe.data.readers.options import listing
from smcframe.data.readers.table import Table
from smcframe.errors import warn

_NOTES = re.compile(r"\b((foot)?notes?|comments?|remarks?|notas?|(be|an)merkung(en)?|kommentare?)\b")
_THOUSANDS = re.compile(r"\D*\d{1,3}[, ]\d{3}(\.\d*)?\D*")
_EITHER = re.compile(_THOUSANDS.pattern + r"|\D*\d+,\d+\D*")  # or a decimal comma


def warn_of_cut_numbers(table: Table, positions: list[int], time_positions: list[int]) -> None:
    """The trace is a number that was pushed into a column of notes, or into a last column that has gaps."""
    cuttable = sorted({*positions, *(p for p in table.numeric if p < max(positions))} - {*time_positions})
    for spare in range(cuttable[0] + 1, len(table.names)) if cuttable and table.grid.separator in (",", " ") else ():
        of_notes = spare not in table.numeric or bool(_NOTES.search(key(table.names[spare])))
        if not of_notes and spare < len(table.names) - 1:
            continue
        cells = table.grid.column(spare, table.body)
        likely = np.flatnonzero((cells != "") & (cells < ":"))  # words are many, and slow to judge
        pushed = [row for row in likely[:1000] if is_number(shape_of(cells[row]))]
        for position in (each for each in cuttable if each < spare and 0 < len(pushed) < len(cells) + of_notes):
            if cut := _cut(table, position, pushed, of_notes):
                (row, text), *others = cut.items()
                more = f". See also row {listing(table.numbers[each] for each, _ in others)}" if others else ""
                warn(
                    f"{table.column(position).place(row)}: {text!r} was read as two cells, which puts a number in "
                    f"column {table.names[spare]!r}. If it is one number, put quotes round it{more}"
                )
                return


def _cut(table: Table, position: int, rows: list[int], before_notes: bool) -> dict[int, str]:
    """By row, the cell and the next, where together they look like one number."""
    left, right = (table.grid.column(each, table.body[rows]).tolist() for each in (position, position + 1))
    texts = dict(zip(rows, map(str(table.grid.separator).join, zip(left, right, strict=True)), strict=True))
    # 987,1 is a whole number and a footnote, unless the column has fractions or the rows differ in length.
    fractions = table.options.decimal == "," or any(re.search("[.,]", each) for each in table.samples[position].groups)
    form = _EITHER if before_notes and (fractions or np.ptp(table.grid.widths[table.body])) else _THOUSANDS
    cut = {row: text for row, text in texts.items() if form.fullmatch(text) and is_number(shape_of(text))}
    if before_notes or len(cut) < len(rows):
        return cut if before_notes else {}
    # Before numbers, every such row must look cut, and begin with fewer digits than the other rows have.
    rest = np.delete(table.grid.column(position, table.body), rows)[:1000].tolist()
    own, others = ([len(digits[0]) for cell in each if (digits := re.search(r"\d+", cell))] for each in (left, rest))
    return cut if others and max(own) < np.median(others) else {}
