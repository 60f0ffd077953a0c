"""Numbers as people write them, with either decimal mark."""

from __future__ import annotations

import contextlib
import functools
import re
import unicodedata
from collections.abc import Callable

import numpy as np

from smcframe.data.readers.grid import Array, Column, batches, shape_of
from smcframe.data.readers.options import setting
from smcframe.errors import warn

_MINUS = "-\u2212\u2013"
_CURRENCY = "[A-Z]{0,2}[$€£¥￥₹₩₽]|USD|EUR|GBP|CHF|JPY"
_SPACERS = " '\u2019"
_CENSORED = re.compile(r"[<>≤≥]=? ?-?[\d.,]+.{0,12}|n\.?d\.?|bdl|<? ?lo[dq]", re.IGNORECASE)
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0)
_SIGNS = ("open", "sign", "late_sign", "last_sign")
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    thousands = _OTHER_MARK[decimal] + _SPACERS
    whole = rf"9\d{{0,2}}(?P<mark>[{thousands}])\d{{3}}(?:(?P=mark)\d{{3}})*|\d+"
    lakhs = r"|9\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    return re.compile(
        rf"(?P<open>\()?(?P<sign>[+{re.escape(_MINUS)}])?(?:(?P<currency>{_CURRENCY}) ?)?"
        rf"(?P<late_sign>[{_MINUS}])?"
        rf"(?P<digits>(?:(?:{whole}{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:(?:[eE][-+\u2212]?|[dD][-+])\d+)?)"
        rf"(?P<last_sign>-)?(?: ?(?P<unit>[%‰€$£¥]|°?[^\W\d_]{{1,10}}(?:/[^\W\d_]{{1,4}})?|°))?(?(open)\))"
    )


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


@functools.lru_cache(4096)
def _form(shape: str, decimal: str) -> re.Match[str] | None:
    """Where the digits of a shape are, and what stands around them."""
    match = _PATTERNS[decimal].fullmatch(shape) if len(shape) < 400 else None
    return match if match and sum(map(bool, match.group(*_SIGNS))) < 2 else None


def _unit(form: re.Match[str]) -> str:
    return (form["currency"] or "") + (form["unit"] or "")


def is_number(shape: str) -> bool:
    return bool(_form(shape, ".") or _form(shape, ","))


def is_bare_number(shape: str) -> bool:
    form = _form(shape, ".") or _form(shape, ",")
    return form is not None and not _unit(form)


def is_measurement(shape: str) -> bool:
    """A number, or a bound that stands for one."""
    return is_number(shape) or bool(_CENSORED.fullmatch(shape))


def mark_shown(shape: str) -> str | None:
    """The decimal mark with which alone this shape makes sense."""
    marks = [mark for mark in ".," if _form(shape, mark)]
    return marks[0] if len(marks) == 1 else None


def decimal_mark(column: Column, separator: str | None, elsewhere: Callable[[], set[str]]) -> str:
    """The column's own cells decide, then the marks that other columns show. 1,234 alone is never guessed at."""
    either = [(rows[0], shape) for shape, rows in column.groups.items() if _form(shape, ".") and _form(shape, ",")]
    doubtful = {mark: row for row, shape in sorted(either, reverse=True) for mark in ",." if mark in shape}
    mark = "," if "," in doubtful else "."
    if decimal := column.commonest(mark_shown):
        mark = _OTHER_MARK[decimal]
        # A stray 1,234 among 0.987 and 1.1 is as likely a slip of the finger as a thousand.
        if mark not in doubtful or any(mark in shape and not _form(shape, mark) for shape in column.groups):
            return decimal
    elif not doubtful:
        return "."
    elif len(doubtful) == 1:
        # A workbook's stored numbers all come with a point, which says nothing of how its text was typed.
        shown = elsewhere() - ({"."} if separator is None else set())
        if mark == "." and shown != {","} and (shown or separator != ";") and not _like_thousands(column):
            if not shown and separator in ("\t", None):  # as a spreadsheet of any country saves or copies
                warn(
                    f"{column.cell(doubtful[mark])} was read with a decimal point. "
                    f"If it marks thousands, give {setting('decimal', ',')}"
                )
            return "."
        if len(shown) == 1:
            return min(shown)
    raise column.error(
        [doubtful[mark]],
        f"is ambiguous: the {'comma' if mark == ',' else 'point'} may mark thousands or decimals. Give "
        f"{setting('decimal', _OTHER_MARK[mark])} if it marks thousands, or {setting('decimal', mark)} for decimals",
    )


def _like_thousands(column: Column) -> bool:
    """963 beside 1.120: a program that kept that last zero as a decimal would have written 963.000."""
    pointed = (column.cells[rows] for shape, rows in column.groups.items() if "." in shape)
    return "999" in column.groups and any(np.strings.endswith(cells, "0").any() for cells in pointed)


def read_numbers(column: Column, decimal: str) -> Array:
    """The column's values, NaN where missing."""
    is_logical = all(shape.casefold() in ("true", "false") for shape in column.groups)
    unit = column.commonest(lambda shape: _unit(form) if (form := _form(shape, decimal)) else None) or ""
    values = np.full(len(column.cells), np.nan)
    for shape, rows in column.groups.items():
        if (form := _form(shape, decimal)) and _unit(form) == unit:
            values[rows] = _convert(column.cells[rows], form, decimal)
        else:
            values[rows] = shape.casefold() == "true" if is_logical else np.inf
    if len(bad := np.flatnonzero(np.isinf(values))):
        raise column.error(bad, _complaint(str(column.cells[bad[0]]), decimal, unit))
    for marker in column.missing:
        with contextlib.suppress(ValueError):  # markers that are words are gone already
            values[values == float(str(marker).replace(",", "."))] = np.nan
    return values


def _convert(cells: Array, form: re.Match[str], decimal: str) -> Array:
    span = slice(*form.span("digits"))
    to_python = str.maketrans(decimal + "dD\u2212", ".ee-", _OTHER_MARK[decimal] + _SPACERS)
    texts = (unicodedata.normalize("NFKC", "\0".join([cell[span] for cell in batch])) for batch in batches(cells))
    values = np.concatenate([list(map(float, text.translate(to_python).split("\0"))) for text in texts])
    return -values if set(form.group(*_SIGNS)) - {None, "+"} else values


def _complaint(cell: str, decimal: str, unit: str) -> str:
    shape = shape_of(cell)
    if _CENSORED.fullmatch(shape):
        return (
            "is a bound, not a value, and needs a censored model: put the limit in this column and a 0 or 1 "
            "for 'censored' in another. Leaving such cells out would bias the result"
        )
    form = _form(shape, decimal)
    if form and _unit(form) == unit:
        return "is too large for a floating-point number: correct it"
    if form and unit:
        return f"is not in {unit!r} like the rest of the column: write all of its cells alike"
    if is_bare_number(shape):
        other = setting("decimal", _OTHER_MARK[decimal])
        return f"is not a number where the decimal mark is {decimal!r}: correct it, or give {other}"
    if cell.startswith("="):
        return "is a formula with no saved value: open the file in a spreadsheet program and save it"
    return f"is not a number: correct it or, if it means 'no value', give {setting('missing', cell[:60])}"


def warn_of_sentinel(column: Column, values: Array) -> None:
    """-999 far below all else is almost surely a code, as is 9999 far above, but only the user can say so."""
    for sign, apart in ((1, 2), (-1, 10)):
        signed = sign * values
        end = np.fmin.reduce(signed)
        is_code = end in _SENTINELS and (sign > 0 or end < -999)  # 99 and 999 are often real
        if is_code and (signed > end).any() and signed[signed > end].min() > end / apart:
            code = int(sign * end) if end.is_integer() else float(sign * end)
            place = column.place(int(np.argmax(signed == end)))
            warn(f"{place}: {code} was read as a number. If it means 'no value', give {setting('missing', code)}")
