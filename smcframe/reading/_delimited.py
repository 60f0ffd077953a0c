"""Splits text into cells, after finding out what separates them."""

from __future__ import annotations

import collections
import csv
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from smcframe.errors import DataError
from smcframe.reading._date_forms import date_form
from smcframe.reading._grid import MISSING, Array, Grid, batched, make_grid, shape_of, spread
from smcframe.reading._limits import check_limit
from smcframe.reading._numbers import is_bare_number, is_measurement
from smcframe.reading._options import WHITESPACE, Options, setting

ALIGNED = "  "  # columns set apart by two spaces or more, so that a cell may hold single ones
_CANDIDATES = ("\t", ";", "|", ",", WHITESPACE, ALIGNED)  # the first wins a tie
_WORD = re.compile(r'"([^"]*)"(?!\S)|([^ \t]+)')
_WIDE_GAP = re.compile(r"[ \t]{2,}|\t")


def split(name: str, text: str, options: Options) -> Grid:
    separator = options.separator
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = separator or _find_separator(name, text, options)
    marks = text.count(separator) if separator and separator.strip(" ") else 0
    check_limit(name, "cells", marks + text.count("\n"))
    return make_grid(name, separator, _batches(name, text, separator))


def _lines(name: str, text: str) -> Iterator[list[str]]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**18) + 1 or len(text)
        lines = text[start:end].removesuffix("\n").split("\n")
        check_limit(name, "characters in a line", max(map(len, lines)))
        yield lines
        start = end


def _rows(lines: Iterable[str], separator: str | None) -> Iterator[list[str]]:
    if separator == WHITESPACE:
        return (
            line.split() if line.isascii() and '"' not in line else [a or b for a, b in _WORD.findall(line)]
            for line in lines
        )
    if separator == ALIGNED:
        return ([cell.strip('"') for cell in _WIDE_GAP.split(line.strip())] for line in lines)
    if separator is None:
        return ([line.strip().strip('"')] for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)


def _batches(name: str, text: str, separator: str | None) -> Iterator[tuple[Array, list[list[str]]]]:
    reader = _rows(itertools.chain.from_iterable(_lines(name, text)), separator)
    done = 0

    def rows_within_limits() -> Iterator[list[str]]:
        last = 0
        try:
            for row in reader:
                if len(row) > 100:  # or a whole batch of huge rows would be split before it is measured
                    check_limit(name, "columns", len(row))
                last = getattr(reader, "line_num", 0)
                yield row
        except csv.Error:
            raise DataError(
                f"{name}, row {last + 1} has a cell past the limit of {csv.field_size_limit():,} characters: "
                "look for a quotation mark that is not closed"
            ) from None

    for rows in batched(rows_within_limits()):
        heights = np.ones(len(rows), np.int64)
        if getattr(reader, "line_num", done + len(rows)) != done + len(rows):
            heights += [sum(cell.count("\n") for cell in row) for row in rows]
        numbers = done + 1 + np.cumsum(heights) - heights
        for index in np.flatnonzero(heights > 1):
            _check_quotes(name, numbers[index], rows[index], separator)
        done += int(heights.sum())
        yield numbers, rows


def _check_quotes(name: str, number: int, row: list[str], separator: str | None) -> None:
    """A stray quotation mark swallows the rows after it, and they must not go unnoticed."""
    for line in (line for cell in row for line in cell.split("\n")[1:]):
        cells = line.split(separator)
        if len(cells) >= max(2, len(row)) and any(_is_value(cell) for cell in cells):
            raise DataError(
                f"{name}, row {number} has a quotation mark that is not closed, "
                f"so that {line[:60]!r} is inside a cell: close or remove it"
            )


def _is_value(cell: str) -> bool:
    shape = shape_of(cell.strip())
    return is_measurement(shape) or date_form(shape) is not None


def _find_separator(name: str, text: str, options: Options) -> str | None:
    """The separator that cuts most lines into equally many values, or None for a single column."""
    lines = [line for batch in itertools.islice(_lines(name, text), 4) for line in batch]
    lines = [line for line in lines[max((options.header or 0) - 1, 0) : options.last_row] if line.strip()]
    if _is_one_column(name, lines[:2000], options):
        return None
    most = min(200, max(3, 10**5 * len(lines) // (sum(map(len, lines)) + 1)))
    sample = [lines[index][:100_000] for index in spread(len(lines), most)]
    scores = {each: _score(sample, each) for each in _CANDIDATES}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else None


def _score(lines: list[str], separator: str) -> float:
    by_width: dict[int, float] = collections.defaultdict(float)
    for line in lines:
        row = next(_rows([line], separator))
        cells = [cell for cell in row[:50] if cell.strip().casefold() not in MISSING]
        if len(row) > 1 and cells:
            # A line of names counts a little, to choose between separators that agree on the values.
            by_width[len(row)] += sum(map(_is_value, cells)) / len(cells) + 0.01
    return round(max(by_width.values(), default=0) + sum(by_width.values()), 6)


def _is_one_column(name: str, lines: list[str], options: Options) -> bool:
    """Whether each line is one number, though 1,5 and 1 234 could each be two."""
    cells = [line.strip().strip('"') for line in lines]
    shapes = [shape_of(cell) for cell in cells]
    whole = [i for i, shape in enumerate(shapes) if is_measurement(shape)]
    others = [shape for shape in shapes[whole[0] :] if re.match(r"[-+\d].*[,;|\t ].*\d", shape)] if whole else []
    if not whole or sum(not is_measurement(shape) for shape in others) > len(whole) / 10:
        return False
    above = lines[whole[0] - 1].strip() if whole[0] else ""
    if re.search(r"[;\t]", above) or sum(";" in line or "\t" in line for line in lines) > len(whole):
        return False
    bare = [lines[i].strip() for i in whole if is_bare_number(shapes[i]) and '"' not in lines[i]]
    mark = next((mark for mark in ", " if any(mark in line for line in bare)), None)
    if mark is None:
        return sum("," in line for line in lines) <= len(whole) or '"' in lines[whole[0]]
    rows = [line.split(mark) for line in bare]
    if mark in above and len(above.lstrip("# ").split(mark)) == max(map(len, rows)):
        return False
    if mark == "," and options.decimal == ",":
        return True
    if _counts_up([row[0] for row in rows]):
        if len(above.split()) != 1:  # one word above may be the name of the only column
            return False
    elif above or len(set(map(len, rows))) > 1:
        return True
    if mark == "," and all(len(row) == 2 and is_bare_number(shape_of(",".join(row))) for row in rows):
        if any("." in line for line in bare):
            return False
        raise DataError(
            f"{name}: {bare[0]!r} is ambiguous, as it may be two columns or one number. Give "
            f"{setting('separator', ',')} for two columns, or {setting('decimal', ',')} for a decimal comma"
        )
    return False


def _counts_up(cells: list[str]) -> bool:
    """Whether these are years or row numbers, in either direction."""
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 16 for cell in cells):
        return False
    steps = np.diff([int(cell) for cell in cells])
    steps *= np.sign(steps[0])
    return bool((steps > 0).all() and (steps == 1).mean() >= 0.9)
