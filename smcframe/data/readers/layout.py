"""Finds the table in a grid: its header, and its body between the titles and the notes.

The rows of values decide what the table is, and every other row is judged against them. A row is left out only
when it is plainly no data. When in doubt it stays in, to be named as a bad cell.
"""

from __future__ import annotations

import functools
import itertools
import re
from statistics import mode

import numpy as np

from smcframe.data.readers.date_forms import date_form, key, period_of, role_of
from smcframe.data.readers.grid import COMMENT, MISSING, Array, Grid, shape_of, spread
from smcframe.data.readers.limits import LIMITS, check_limit
from smcframe.data.readers.numbers import is_measurement
from smcframe.data.readers.options import Options, listing, setting
from smcframe.data.readers.reshape import times_across
from smcframe.data.readers.table import Table
from smcframe.errors import DataError, warn

_MARGIN = "rows above or below the table"
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|totale?|sum|summe|somme|suma|gesamt|insgesamt|mean|average|avg|median|min|max"
    r"|minimum|maximum|count|std|sd|合計|合计|итого):?",
    re.IGNORECASE,
)
_NOTE = re.compile(r"(sources?|notes?|quelle)\b|[^\W\d][^:]*:( |$)|[*©]|```", re.IGNORECASE)
_UNITS = re.compile(
    r"[(\[].*[)\]]|[-=:_+| ]*|.*[%°$€£].{0,2}|[^\W\d]{1,3}[23]?/\w{1,3}|units?|count|number|persons|thousands"
    r"|millions|[kmc]?[mgsl][23]?|h?pa|yy.*|dd.*|hh.*|\d+[sdn]|.*= ?100\W?",
    re.IGNORECASE,
)


@functools.lru_cache(4096)
def _kind(shape: str) -> str:
    """A quantity has letters after its number, as 5 kg has, and as names such as 10Y have too."""
    if shape.casefold() in MISSING:
        return "missing"
    if date_form(shape):
        return "date"
    if is_measurement(shape):
        return "quantity" if shape[-1].isalpha() and shape[0] != "<" and "9" in shape else "number"
    slip = shape.count("9") >= 0.3 * len(shape) and not re.fullmatch(r"[^\W\d]+_?9+", shape)  # but not y1
    return "slip" if slip or re.fullmatch(r"#[A-Z/9]+[!?]|[-+]?inf(inity)?", shape, re.IGNORECASE) else "text"


class _Row:
    """A row, judged by the kind of value that each column of the table mostly holds."""

    def __init__(self, layout: _Layout, index: int) -> None:
        grid = layout.grid
        self.cells = cells = grid.row(index)
        self.text = " ".join(filter(None, cells))
        self.place = f"{grid.name}, row {grid.numbers[index]} ({self.text[:60]!r})"
        self.follows_gap = index > 0 and grid.numbers[index] > grid.numbers[index - 1] + 1
        self.kinds = kinds = [_kind("" if cell.casefold() in layout.markers else shape_of(cell)) for cell in cells]
        # What the row has in the columns of values: "value" where it is of the column's kind.
        padded = kinds + ["missing"] * layout.width
        self.found = found = ["value" if padded[i] == kind else padded[i] for i, kind in layout.expected.items()]
        self.lead = found[0] if found else "missing"
        self.is_comment = bool(COMMENT.match(cells[0]))
        below = grid.row(min(index + 1, len(grid) - 1))
        # Yearbooks number their columns under the names.
        counts = len(cells) > 2 and all(cell.strip("()") == str(i) for i, cell in enumerate(cells, 1))
        is_key = counts and bool(period_of(shape_of(below[0])))
        self.is_units = is_key or ("value" not in found and all(map(_UNITS.fullmatch, cells)))
        # Some names look like values: times, and the numbers that pandas gives to columns.
        numbered = index == 0 and cells == ["", *map(str, range(len(cells) - 1))]
        self.is_labels = numbered or is_key or bool(times_across(cells, below))
        # Between spaces, a number in a sentence may fall in a column of values.
        is_sentence = len(cells) != layout.width and self.lead != "value" and kinds.count("text") > len(cells) / 2
        self.is_prose = self.is_comment or (grid.spaced and (is_sentence or len(cells) <= 2 < layout.width / 2))
        has_words = "text" in found or found.count("quantity") > 1 or ("text" in kinds and self.lead != "slip")
        self.is_words = self.is_prose or self.is_labels or (has_words and "value" not in found)
        self.is_names = self.is_words and not self.is_prose and set(found[1:]) == {"text"}
        self.is_sound = not self.is_words and "value" in found and "text" not in found
        self.has_numbers = not self.is_prose and ("value" in found or "number" in found)


class _Layout:
    """The rows of a grid, and by their vote the table's width and the kind of value `expected` in each column."""

    def __init__(self, grid: Grid, options: Options, span: range) -> None:
        self.grid = grid
        self.span = span
        self.markers = {str(each).casefold() for each in options.missing}
        self.row = functools.lru_cache(256)(functools.partial(_Row, self))
        self.width = 0
        self.expected: dict[int, str] = {}
        most = int(np.clip(20_000 // np.median(grid.widths), 5, 300))
        # From the bottom up, so that the body wins a tie with what is above it.
        sample = [_Row(self, span[each]) for each in spread(len(span), most)[::-1]]
        ballots = [row.kinds for i, row in enumerate(sample) for _ in range(_weight(row, sample[i - 1]))]
        self.width = mode([*map(len, ballots)] or [0])
        for position, kinds in enumerate(zip(*(each for each in ballots if len(each) == self.width), strict=True)):
            if (kind := mode([each for each in kinds if each not in ("missing", "slip")] or ["text"])) != "text":
                self.expected[position] = kind

    def anchor(self) -> int:
        """A row near the top that is surely data. A few sound rows with names below them are metadata."""
        search = self.span[: LIMITS[_MARGIN] + 1]

        def is_sure(index: int) -> bool:
            below = map(self.row, range(index + 1, min(index + 3, self.span.stop - 1)))
            is_full = self.row(index).found.count("value") >= min(2, len(self.expected))
            return is_full and not any(row.is_names and row.cells != self.grid.row(index - 1) for row in below)

        def is_clean(row: _Row) -> bool:
            fits = len(row.cells) >= min(2, self.width) and not (row.is_words or row.is_units)
            return fits and row.lead in ("value", "missing")

        sound, again = itertools.tee(index for index in search if self.row(index).is_sound)
        for index in itertools.chain(filter(is_sure, sound), again):
            above = map(self.row, range(index - 1, search.start - 1, -1))  # which may only lack their values
            return index - sum(1 for _ in itertools.takewhile(is_clean, above))
        check_limit(self.grid.name, _MARGIN, len(search))
        raise DataError(
            f"{self.grid.name} has no rows of numbers (it begins {self.row(0).text[:60]!r}): "
            f"check that it was saved in full, or give {setting('separator')}"
        )

    def names(self, index: int) -> list[str]:
        """The row, read as a header."""
        grid = self.grid
        cells = grid.row(index)
        if self.row(index).is_comment and (cells[0] != "#" or grid.spaced):  # as numpy.savetxt writes it
            cells = [*filter(None, [cells[0].lstrip("#%" if grid.spaced else "# ")]), *cells[1:]]
        if len(cells) == self.width - 1 and (grid.spaced or (grid.separator == "\t" and self.width > 2)):
            # R and pandas write no name above the first column, which labels the rows.
            labels = "".join(grid.column(0, np.arange(index + 1, min(index + 4, len(grid)))))
            if self.expected.get(0) != "number" or "012".startswith(labels) or "123".startswith(labels):
                cells = ["", *cells]
        return [" ".join(cell.split()) for cell in cells] or [""]

    def header(self, anchor: int, asked_for: list[str]) -> int:
        """The best row of names above the data, or -1. Far above, it needs a name for time or one that is asked for."""
        positions = list(self.expected)
        wanted = {key(name) for name in asked_for if not name.isdecimal()}
        ranks = {}
        is_far = False
        for index in range(anchor - 1, max(anchor - 1000, -1), -1):
            row = self.row(index)
            names = self.names(index)
            if is_far and row.has_numbers:  # another table
                break
            filled = [position for position, name in enumerate(names) if name.strip("-=:+|") and name[:3] != "```"]
            keys = {key(names[position]) for position in filled}
            complete = set(positions[1:]) <= set(filled)
            timed = row.is_labels or ("date" not in row.kinds and any(role_of(each.replace(" ", "")) for each in keys))
            asked = len(keys & wanted) * (complete or timed)
            fits = len(filled) > 1 or filled == positions or max(filled, default=0) > positions[0]
            if self.grid.spaced or row.is_comment:  # prose may have a word for each column by chance
                fits &= len(names) == self.width and (anchor - index < 5 or asked > 0)
            # Its names may be numbers, but for the first.
            worded = row.is_words or (row.lead == "text" and not re.search(r"\d", row.cells[positions[0]]))
            if fits and not row.is_sound and (asked or (worded and (timed or not is_far))):
                ranks[index] = asked, complete, not row.is_units, timed, row.is_words, len(keys)
            is_far |= row.follows_gap and not all(self.row(each).is_units for each in ranks)
        best = max(ranks, key=ranks.__getitem__, default=-1)
        # The header may be a line whose names hold spaces, or a word above another in a single column.
        above = self.row(max((best if ranks else anchor) - 1, 0))
        unfit = not ranks and self.grid.spaced and above.is_words and not above.is_comment
        rival = best - 1 in ranks and self.width == 1 and not wanted and " " not in above.text
        if rival or (unfit and not self.row(anchor).follows_gap):
            warn(f"{above.place} was taken for a title: if it is the header, give {setting('header')}")
        return best

    def first(self, header: int, anchor: int) -> int:
        """Faulty rows above the anchor are data. Units, formats and metadata under the header are not."""
        timed = "date" in self.expected.values() or (header >= 0 and any(map(role_of, self.names(header))))

        def is_metadata(index: int) -> bool:
            row = self.row(index)
            if header >= 0 and row.is_units:
                return row.is_words or len(row.cells) > 1
            # A word in the only column of values is as likely a bad cell, and so is one beside a single number.
            if row.is_comment or (header >= 0 and len(row.found) == 1):
                return False
            is_label = timed and (index > header + 1 or not re.fullmatch(r"\w+ \S+", row.text))
            is_title = header < 0 and len(row.cells) == 1 < len(row.found)
            return row.is_words or is_title or (row.lead == "text" and (is_label or self.row(index + 1).follows_gap))

        first = next((index for index in range(header + 1, anchor) if header >= 0 and self.row(index).is_sound), anchor)
        while first - 1 > header and not is_metadata(first - 1):
            first -= 1
        for index in range(max(first - 4, self.span.start), first):
            row = self.row(index)
            if row.is_sound or (
                index > header >= 0 and (row.has_numbers or not (timed or row.is_units or row.is_comment))
            ):
                warn(f"{row.place} was taken for a title or metadata, and is left out")
        return first

    def end(self, header: int, anchor: int) -> int:
        """Where the notes and totals begin, or another table after an empty row."""
        stop = len(self.grid)
        for index in anchor + 1 + np.flatnonzero(np.diff(self.grid.numbers[anchor:]) > 1)[:1000]:
            words = list(itertools.takewhile(lambda row: row.is_words, map(self.row, range(index, stop - 1)[:10])))
            if any(row.is_names for row in words) and words[0].cells != self.grid.row(header):
                if self.row(index + len(words)).is_sound:
                    warn(f"{words[0].place} begins another table, which is left out: see {setting('header')}")
                stop = index
                break

        def is_summary(row: _Row) -> bool:
            labels = row.cells if "text" in row.found else row.cells[:1]
            return any(_SUMMARY.fullmatch(cell) and cell not in self.grid.row(anchor) for cell in labels)

        def is_note(row: _Row) -> bool:
            # One word straight under the only column of values is as likely a bad cell as a note.
            plain = row.is_words and (len(row.found) > 1 or len(row.text.split()) > 2)
            apart = row.follows_gap and row.lead == "text"
            return bool(plain or apart or is_summary(row) or _NOTE.match(row.text)) and not row.is_comment

        last = stop - 1
        notes = 0
        while last > anchor and (not self.row(last).is_sound or is_summary(self.row(last))):
            notes += "text" in self.row(last).kinds
            check_limit(self.grid.name, _MARGIN, notes)
            last -= 1
        end = next((index for index in range(last + 1, stop) if is_note(self.row(index))), stop)
        for row in [row for row in map(self.row, range(end, stop)) if row.has_numbers][:3]:
            warn(f"{row.place} was taken for a total or a note, and is left out")
        return end

    def check_widths(self, body: Array, width: int) -> None:
        """A row with more values than the table has columns has had one cut in two."""
        grid = self.grid
        widths = grid.widths[body]
        wide = body[widths > width]
        usual = body[widths == width][:200] if len(wide) else []
        # If the last column is for notes, what is pushed beyond it is no number, but what is pushed into it is.
        spare = width - 1 if len(usual) and all(self.row(i).kinds[-1] != "number" for i in usual) else width
        beyond = ((i, itertools.takewhile(lambda cell: cell != "#", grid.row(i)[spare:])) for i in wide)
        cut = (i for i, cells in beyond if {"number", "date"} & {_kind(shape_of(cell)) for cell in cells})
        for index in itertools.chain(cut, body[widths <= max(self.expected)] if grid.spaced else ()):
            cells = grid.row(index)
            remedy = "put quotes round a cell that holds the separator, such as 1,5"
            if len(cells) < width:
                remedy = "write NA for a missing value, since spaces cannot show which"
            raise DataError(
                f"{grid.name}, row {grid.numbers[index]} has {len(cells)} cells ({listing(map(repr, cells))}) "
                f"where the table has {width}: {remedy}, or check {setting('separator')} and {setting('header')}"
            )


def _weight(row: _Row, neighbour: _Row) -> int:
    """Rows that are alike and mostly values outvote many lines of prose or metadata."""
    values = sum(kind in ("date", "number", "quantity") for kind in row.kinds)
    if not values or row.is_comment or row.is_labels:
        return 0
    if values == 1 or row.kinds != neighbour.kinds:
        return 1 if row.kinds[0] == "text" else 2
    return 16 if 2 * values > len(row.kinds) else 8


def find_table(grid: Grid, options: Options) -> Table:
    if options.header and options.header not in grid.numbers:
        raise DataError(f"{grid.name} has nothing in row {options.header}: check {setting('header')}")
    span = range(*np.searchsorted(grid.numbers, [options.header or 0, options.last_row or np.inf], "right"))
    layout = _Layout(grid, options, span)
    anchor = layout.anchor()
    header = layout.header(anchor, options.names) if options.header is None else span.start - 1
    first = layout.first(header, anchor)
    body = np.arange(first, span.stop if options.last_row else layout.end(header, anchor))
    leading = grid.column(0, body)
    names = layout.names(header) if header >= 0 else [""] * layout.width
    marked = body[np.strings.startswith(leading, "#") | np.strings.startswith(leading, "%")]
    aside = [i for i in marked if layout.row(i).is_comment and (0 in layout.expected or layout.row(i).lead != "value")]
    if header >= 0:
        heading = grid.row(header)
        aside += [i for i in body[(leading == heading[0]) & (leading != "")] if grid.row(i) == heading]  # over again
        # Under a header of several rows, pandas names its index in a row of its own.
        alone = (row.text for row in map(layout.row, range(header + 1, first)) if row.text == row.cells[0])
        names[0] = next((name for name in alone if role_of(name) or name in options.time), names[0])
    body = np.setdiff1d(body, aside, assume_unique=True)
    layout.check_widths(body, len(names))
    return Table(grid, names, body, options)
