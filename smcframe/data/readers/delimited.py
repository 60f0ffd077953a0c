"""Splits text into cells, after finding out what separates them."""

from __future__ import annotations

import collections
import csv
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from smcframe.data.readers.date_forms import date_form
from smcframe.data.readers.grid import COMMENT, Grid, Row, make_grid, shape_of, spread
from smcframe.data.readers.limits import check_limit
from smcframe.data.readers.numbers import is_bare_number, is_measurement
from smcframe.data.readers.options import ALIGNED, WHITESPACE, Options, setting
from smcframe.errors import DataError

_CANDIDATES = ("\t", ";", "|", ",", WHITESPACE, ALIGNED)  # the first wins a tie
_WORD = re.compile(r'"([^"]*)"(?!\S)|([^ \t]+)')
_WIDE_GAP = re.compile(r"[ \t]{2,}|\t")


def split(name: str, text: str, options: Options) -> Grid:
    check_limit(name, "characters in a line", max(map(len, _lines(text)), default=0))
    separator = options.separator
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator = separator or declared[1]
        text = text[declared.end() - 1 :]
    separator = separator or _find_separator(name, text, options)
    marks = text.count(separator) if separator and separator.strip(" ") else 0
    check_limit(name, "cells", marks + text.count("\n"))
    return make_grid(name, separator, _batches(name, text, separator))


def _lines(text: str) -> Iterator[str]:
    """Split a piece at a time, so that the lines never all exist as Python objects."""
    pieces = re.finditer(r"(?s:.{1,262144})(?:(?<=\n)|.*\n?)", text)
    return itertools.chain.from_iterable(piece[0].removesuffix("\n").split("\n") for piece in pieces)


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


def _batches(name: str, text: str, separator: str | None) -> Iterator[list[Row]]:
    """Few rows at a time, with their numbers, so that they never all exist as Python objects."""
    reader = _rows(_lines(text), separator)
    batch: list[Row] = []
    size = number = 0
    try:
        for row in reader:
            start = number + 1
            batch.append((start, row))
            number = getattr(reader, "line_num", start)
            if number > start:
                _check_quotes(name, start, row, separator)
            if (size := size + len(row) + 1) > 2000:
                yield batch
                batch, size = [], 0
    except csv.Error:
        raise DataError(
            f"{name}, row {number + 1} has a cell past the limit of {csv.field_size_limit():,} characters: "
            "look for a quotation mark that is not closed"
        ) from None
    yield [*batch, (number + 1, [])]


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
    return bool(is_measurement(shape := shape_of(cell.strip())) or date_form(shape))


def _find_separator(name: str, text: str, options: Options) -> str | None:
    """The separator that cuts the lines into equally many cells with values among them, or None for one column."""
    lines = text[: 2**20].split("\n")[max((options.header or 0) - 1, 0) : options.last_row]
    lines = [line for line in lines if line.strip()]
    if _is_one_column(name, lines[:2000], options):
        return None
    lines = [line for line in lines if not COMMENT.match(line.lstrip('" '))]
    most = min(200, max(3, 10**5 * len(lines) // (sum(map(len, lines)) + 1)))
    sample = [lines[i][:100_000] for i in np.union1d(spread(len(lines), most), spread(min(len(lines), most), most))]
    scores = {each: _score(sample, each) for each in _CANDIDATES}
    # Of those that lay bare about as many values, the one that fits a line of names, and then the most lines.
    # A tab is seldom inside a cell, and so it needs fewer.
    best = max(scores.values())[0]
    good = [each for each in scores if scores[each][0] > best * (0.25 if each == "\t" else 0.6)]
    return max(good, key=lambda each: scores[each][1:], default=None)


def _score(lines: list[str], separator: str) -> tuple[float, bool, int, bool, int]:
    """For the usual number of cells: the characters in values, and then what settles a near tie."""
    by_width: dict[int, list[float]] = collections.defaultdict(list)
    for row in (next(_rows([line], separator)) for line in lines):
        in_values = sum(len(cell.strip()) for cell in row[:50] if len(row) > 1 and _is_value(cell))
        by_width[len(row)].append(in_values**2 / len("".join(row[:50]) + " "))  # so that prose counts for little
    usual = max(by_width.values(), key=sum, default=[])
    return sum(usual), 0 in usual, len(usual) - usual.count(0), " " not in separator, usual.count(0)


def _is_one_column(name: str, lines: list[str], options: Options) -> bool:
    """Whether each line is one number, though 1,5 and 1 234 could each be two."""
    shapes = [shape_of(line.strip().strip('"')) for line in lines]
    whole = [i for i, shape in enumerate(shapes) if is_measurement(shape)]
    several = [
        i for i, shape in enumerate(shapes) if re.match(r"[-+\d].*[,;|\t ].*\d", shape) and not is_measurement(shape)
    ]
    if len(whole) <= len(several) or sum(i > whole[0] for i in several) > len(whole) / 10:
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
    # Years or row numbers before the mark speak for two columns, and one word above them for one.
    steps = np.diff([int(row[0]) if row[0].isdecimal() and len(row[0]) < 16 else 0 for row in rows])
    counts_up = any(
        (way > 0).all() and np.quantile(way, 0.9, method="lower") == 1 for way in (steps, -steps) if len(way)
    )
    if mark == options.decimal or (not counts_up and (above or len(set(map(len, rows))) > 1)):
        return True
    if (
        mark == ","
        and (not counts_up or len(above.split()) == 1)
        and all(len(row) == 2 and "." not in "".join(row) for row in rows)
    ):
        raise DataError(
            f"{name}: {bare[0]!r} is ambiguous, as it may be two columns or one number. Give "
            f"{setting('separator', ',')} for two columns, or {setting('decimal', ',')} for a decimal comma"
        )
    return False
