"""Finds the table in a grid: its header, and its body between the titles and the notes.

A row is left out only when it is plainly no data. When in doubt it stays in, to be named as a bad cell.
"""

from __future__ import annotations

import collections
import functools
import re

import numpy as np

from smcframe.errors import DataError, warn
from smcframe.reading._date_forms import date_form
from smcframe.reading._delimited import ALIGNED
from smcframe.reading._grid import MISSING, Array, Grid, shape_of, spread
from smcframe.reading._limits import LIMITS, check_limit
from smcframe.reading._numbers import is_measurement
from smcframe.reading._options import WHITESPACE, Options, listing, setting
from smcframe.reading._table import Table, key
from smcframe.reading._time_column import TIME_NAMES

_MARGIN = "rows above or below the table"
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|totale?|sum|summe|somme|suma|gesamt|insgesamt|mean|average|avg|median|min|max"
    r"|minimum|maximum|count|std|sd|合計|合计|итого):?",
    re.IGNORECASE,
)
_NOTE = re.compile(r"(sources?|notes?|quelle)\b|[^\W\d][^:]*:( |$)|[*©]|```", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-=:_+| ]*|.*[%°$€£].{0,2}|[^\W\d]{1,3}[23]?/\w{1,3}|units?|count|number|persons|thousands"
    r"|millions|[kmc]?[mgsl][23]?|h?pa|yy.*|dd.*|hh.*",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|#+$)")  # but not a spreadsheet's #N/A, #DIV/0! or ####


@functools.lru_cache(4096)
def _kind_of_shape(shape: str) -> str:
    if shape.casefold() in MISSING:
        return "missing"
    if date_form(shape):
        return "date"
    if is_measurement(shape):
        return "number"
    slip = shape.count("9") >= 0.3 * len(shape) and not re.fullmatch(r"[^\W\d]+_?9+", shape)  # but not y1
    return "slip" if slip or re.fullmatch(r"#[A-Z/9]+[!?]|[-+]?inf(inity)?", shape, re.IGNORECASE) else "text"


class _Rows:
    """Judges rows by the kind of value that each column mostly holds."""

    def __init__(self, grid: Grid, start: int, stop: int, options: Options) -> None:
        self.grid = grid
        self.markers = {str(each).casefold() for each in options.missing}
        self.spaced = grid.separator in (WHITESPACE, ALIGNED)
        most = int(np.clip(20_000 // np.median(grid.widths), 5, 300))
        sample = [self.kinds(index) for index in start + spread(stop - start, most)]
        sample = [kinds for kinds in sample if "date" in kinds or "number" in kinds]
        votes: dict[int, collections.Counter[str]] = collections.defaultdict(collections.Counter)
        for kinds in reversed(sample):  # so that the body wins a tie with what is above it
            for position, kind in enumerate(kinds):
                if kind not in ("missing", "slip"):
                    votes[position][kind] += 1
        winners = {position: votes[position].most_common(1)[0][0] for position in sorted(votes)}
        self.expected = {position: kind for position, kind in winners.items() if kind != "text"}
        self.width = collections.Counter(map(len, sample)).most_common(1)[0][0] if sample else 0

    def kinds(self, index: int) -> list[str]:
        cells = self.grid.row(index)
        return ["missing" if c.casefold() in self.markers else _kind_of_shape(shape_of(c)) for c in cells]

    def found(self, index: int) -> list[str]:
        """What the row has in the columns of values: "value" where it is of the column's kind."""
        kinds = dict(enumerate(self.kinds(index)))
        return [
            "value" if kinds.get(position) == kind else kinds.get(position, "missing")
            for position, kind in self.expected.items()
        ]

    def is_comment(self, index: int) -> bool:
        return bool(_COMMENT.match(self.grid.row(index)[0]))

    def is_words(self, index: int) -> bool:
        """Whether the row has no trace of data."""
        found, cells = self.found(index), self.grid.row(index)
        if self.is_comment(index) or all(re.fullmatch(r"[-=:+|]{4,}|", cell) for cell in cells):
            return True
        if self.spaced and len(cells) > self.width and self.kinds(index).count("text") > len(cells) / 2:
            return found[0] != "value"
        if "text" not in self.kinds(index):
            return False
        return "value" not in found and (len(found) > 1 or "slip" not in found) and found[0] != "slip"

    def is_data(self, index: int, least: int) -> bool:
        found = self.found(index)
        return found.count("value") >= least and "text" not in found and not self.is_words(index)

    def follows_gap(self, index: int) -> bool:
        return index > 0 and self.grid.numbers[index] > self.grid.numbers[index - 1] + 1

    def names(self, index: int) -> list[str]:
        cells = self.grid.row(index)
        if self.is_comment(index) and (cells[0] != "#" or self.spaced):  # as numpy.savetxt writes it
            first = cells[0].lstrip("# ")
            cells = [first, *cells[1:]] if first else cells[1:]
        return [" ".join(cell.split()) for cell in cells]


def find_table(grid: Grid, options: Options) -> Table:
    stop = len(grid)
    if options.last_row is not None:
        stop = int(np.searchsorted(grid.numbers, options.last_row, "right"))
    header, start = None, 0
    if options.header:
        header = int(np.searchsorted(grid.numbers, options.header))
        if header == len(grid) or grid.numbers[header] != options.header:
            raise DataError(f"{grid.name} has nothing in row {options.header}: check {setting('header')}")
        start = header + 1
    rows = _Rows(grid, start, max(start, stop), options)
    first = _first_row(rows, start, stop)
    if options.header is None:
        header, first = _find_header(rows, first, options)
    if header is not None:
        first = _below_units(rows, header, first)
    if options.last_row is None:
        stop = _end(rows, first, stop)
    body = _without_comments(rows, np.arange(first, stop))
    names = _fit_names(rows, rows.names(header), body) if header is not None else []
    return Table(grid, names, body, _check_widths(rows, names, body), options)


def _first_row(rows: _Rows, start: int, stop: int) -> int:
    """The first sound row of data, and then any faulty ones directly above it."""
    search = range(start, min(stop, start + LIMITS[_MARGIN] + 1)) if rows.expected else range(0)
    sound = (i for least in (min(2, len(rows.expected)), 1) for i in search if rows.is_data(i, least))
    first = next(sound, None)
    if first is None:
        first = next((index for index in search if not rows.is_words(index)), None)
    if first is None:
        check_limit(rows.grid.name, _MARGIN, len(search))
        separator = rows.grid.separator or ""
        raise DataError(
            f"{rows.grid.name} has no rows of numbers (it begins {separator.join(rows.grid.row(0))[:60]!r}): "
            f"check that it was saved in full, or give {setting('separator')}"
        )
    for index in range(first - 1, start - 1, -1):
        if rows.is_comment(index):
            continue
        if rows.is_words(index) or (rows.follows_gap(index + 1) and rows.found(index)[0] == "text"):
            break
        first = index
    return first


def _find_header(rows: _Rows, first: int, options: Options) -> tuple[int | None, int]:
    """The header's index, if there is one, and the first row of data."""
    positions = list(rows.expected)
    wanted = set(map(key, options.names))

    def rank(index: int) -> tuple[int, ...]:
        names = rows.names(index)
        keys = set(map(key, filter(None, names)))
        complete = all(position < len(names) and names[position] for position in positions[1:])
        return len(keys & wanted), complete, not _is_units(names), bool(keys & TIME_NAMES), len(keys), index

    above = []
    for index in range(first - 1, max(first - 5, -1), -1):
        if _may_be_header(rows, index):
            above.append(index)
        if above and rows.follows_gap(index):
            break
    cells, found = rows.grid.row(first), rows.found(first)
    counted = len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]  # pandas' own names
    counted |= len(cells) > 3 and _are_years(cells[-3:]) and not _are_years(rows.grid.row(len(rows.grid) - 1)[-3:])
    named = len(cells) > 1 and found[0] == "text" and not re.search(r"\d", cells[positions[0]])
    if (counted and not above) or (named and (not above or key(cells[positions[0]]) in TIME_NAMES)):
        return first, first + 1  # some of its names are numbers
    if not above and first and rows.spaced and not (rows.follows_gap(first) or rows.is_comment(first - 1)):
        warn(
            f"{rows.grid.name}, row {rows.grid.numbers[first - 1]} does not have a word for each of the "
            f"{rows.width} columns, so it was taken for a title: if it is the header, put its names in quotes"
        )
    header = max(above, key=rank, default=None)
    if header and header - 1 in above and rows.width == 1 and not wanted and " " not in rows.names(header - 1)[0]:
        _warn_left_out(rows, [header - 1], f"was taken for a title (see {setting('header')})")
    return header, first


def _are_years(cells: list[str]) -> bool:
    years = [int(cell) for cell in cells if re.fullmatch(r"(19|20)\d\d", cell)]
    return len(years) == len(cells) and bool((np.diff(years) == 1).all())


def _may_be_header(rows: _Rows, index: int) -> bool:
    names = rows.names(index)
    filled = [position for position, name in enumerate(names) if name]
    if not filled or names[0].startswith("```") or all(re.fullmatch(r"[-=:+|]*", name) for name in names):
        return False
    if rows.spaced:
        return len(names) == rows.width or (len(names) == rows.width - 1 and _has_row_names(rows, index + 1))
    if rows.is_comment(index) and len(names) != rows.width:
        return False
    return len(filled) > 1 or filled[0] > min(rows.expected) or list(rows.expected) == filled


def _has_row_names(rows: _Rows, first: int) -> bool:
    """R and pandas write no name above the first column, which labels the rows."""
    labels = [rows.grid.row(index)[0] for index in range(first, min(first + 3, len(rows.grid)))]
    counted = labels in (["0", "1", "2"][: len(labels)], ["1", "2", "3"][: len(labels)])
    return (rows.spaced or rows.grid.separator == "\t") and (counted or rows.expected.get(0) != "number")


def _is_units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in cells)


def _below_units(rows: _Rows, header: int, first: int) -> int:
    for index in range(header + 1, first):
        if rows.is_comment(index) or _is_units(rows.grid.row(index)):
            continue
        if len(rows.expected) == 1:  # a word in the only column of values may well be a bad cell
            return index
        _warn_left_out(rows, [index], "holds no data")
    cells = rows.grid.row(first)
    if len(cells) > 1 and first + 1 < len(rows.grid) and all(re.fullmatch(r"[-:]*", c) for c in cells):
        return first + 1  # a rule, or dashes for "no unit"
    return first


def _end(rows: _Rows, first: int, stop: int) -> int:
    """Where the notes and totals begin."""
    grid, end = rows.grid, stop
    usual = set(grid.row(first))

    def is_summary(index: int) -> bool:
        cells, found = grid.row(index), rows.found(index)
        labels = cells if "text" in found else cells[:1]
        return any(_SUMMARY.fullmatch(cell) and cell not in usual for cell in labels)

    last_sound, notes = stop - 1, 0
    while last_sound > first and (not rows.is_data(last_sound, 1) or is_summary(last_sound)):
        notes += "text" in rows.kinds(last_sound)
        check_limit(grid.name, _MARGIN, notes)
        last_sound -= 1
    apart = next((index for index in range(last_sound + 1, stop) if rows.follows_gap(index)), stop)
    while end - 1 > last_sound:
        index = end - 1
        text = " ".join(filter(None, grid.row(index)))
        marked = is_summary(index) or _NOTE.match(text) or rows.is_comment(index)
        # One word straight under the only column of values is as likely a bad cell as a note.
        plain = rows.is_words(index) and (len(rows.expected) > 1 or len(text.split()) > 2)
        if not (marked or plain or (index >= apart and rows.found(index)[0] == "text")):
            break
        end = index
    with_numbers = [i for i in range(end, stop) if "value" in rows.found(i) and not rows.spaced]
    if with_numbers:
        _warn_left_out(rows, with_numbers, "was taken for a total or a note")
    return end


def _warn_left_out(rows: _Rows, indices: list[int], reason: str) -> None:
    for index in indices[:3]:
        text = " ".join(filter(None, rows.grid.row(index)))
        warn(f"{rows.grid.name}, row {rows.grid.numbers[index]} ({text[:60]!r}) {reason}, and is left out")


def _without_comments(rows: _Rows, body: Array) -> Array:
    marked = body[np.strings.startswith(rows.grid.column(0, body), "#")]
    if len(marked) < len(body) and 0 in rows.expected:
        body = np.setdiff1d(body, [i for i in marked if rows.is_comment(i)], assume_unique=True)
    if not len(body):
        raise DataError(f"{rows.grid.name} has no rows of numbers: check that it was saved in full")
    return body


def _fit_names(rows: _Rows, names: list[str], body: Array) -> list[str]:
    unnamed_first = len(names) == rows.width - 1 and _has_row_names(rows, int(body[0]))
    return ["", *names] if unnamed_first else names


def _check_widths(rows: _Rows, names: list[str], body: Array) -> int:
    """The number of columns. A row with more values than that has had one cut in two."""
    grid, widths = rows.grid, rows.grid.widths[body]
    width = len(names) or rows.width
    wide, usual = body[widths > width], body[widths == width][:200] if (widths > width).any() else []
    # If the last column is for notes, what is pushed beyond it is no number, but what is pushed into it is.
    ends_in_notes = len(usual) and not any("number" in rows.kinds(index)[width - 1 :] for index in usual)
    for index in wide:
        if {"number", "date"} & set(rows.kinds(index)[width:]) or (
            ends_in_notes and "number" in rows.kinds(index)[width - 1 : width]
        ):
            raise _uneven(grid, index, width, "put quotes round a cell that holds the separator, such as 1,5")
    if rows.spaced and (short := body[widths <= max(rows.expected)]).size:
        raise _uneven(grid, short[0], width, "write NA for a missing value, since spaces cannot show which")
    return width


def _uneven(grid: Grid, index: int, width: int, remedy: str) -> DataError:
    cells = grid.row(index)
    return DataError(
        f"{grid.name}, row {grid.numbers[index]} has {len(cells)} cells "
        f"({listing(map(repr, cells), len(cells))}) where the table has {width}: {remedy}, "
        f"or check {setting('separator')} and {setting('header')}"
    )
