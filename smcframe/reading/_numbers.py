"""Numbers as people write them, with either decimal mark."""

from __future__ import annotations

import collections
import contextlib
import functools
import re
import unicodedata
from collections.abc import Callable, Iterable

import attrs
import numpy as np

from smcframe.errors import warn
from smcframe.reading._grid import Array, Column
from smcframe.reading._options import setting

_MINUS = "-\u2212\u2013"
_CURRENCY = "[A-Z]{0,2}[$€£¥￥₹₩₽]|USD|EUR|GBP|CHF|JPY"
_SPACERS = " '\u2019"
_CENSORED = re.compile(r"[<>≤≥]=? ?-?[\d.,]+.{0,12}|n\.?d\.?|bdl|<? ?lo[dq]", re.IGNORECASE)
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0)
_TRUTHS = {"false": 0.0, "true": 1.0}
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
_TO_PYTHON = {
    decimal: str.maketrans(
        dict.fromkeys(_OTHER_MARK[decimal] + _SPACERS) | {decimal: ".", "d": "e", "D": "e", "\u2212": "-"}
    )
    for decimal in ".,"
}


@attrs.frozen
class _Form:
    """Where the digits of a shape are, and what stands around them."""

    digits: slice
    negative: bool
    unit: str


@functools.lru_cache(4096)
def _form(shape: str, decimal: str) -> _Form | None:
    match = _PATTERNS[decimal].fullmatch(shape) if len(shape) < 400 else None
    if not match:
        return None
    signs = [sign for sign in match.group("open", "sign", "late_sign", "last_sign") if sign]
    if len(signs) > 1:
        return None
    unit = (match["currency"] or "") + (match["unit"] or "")
    return _Form(slice(*match.span("digits")), signs not in ([], ["+"]), unit)


def is_number(shape: str) -> bool:
    return bool(_form(shape, ".") or _form(shape, ","))


def is_bare_number(shape: str) -> bool:
    form = _form(shape, ".") or _form(shape, ",")
    return form is not None and not form.unit


def is_measurement(shape: str) -> bool:
    """A number, or a bound that stands for one."""
    return is_number(shape) or bool(_CENSORED.fullmatch(shape))


def marks_shown(columns: Iterable[Column]) -> collections.Counter[str]:
    """For each decimal mark, how many cells make sense with it alone."""
    votes: collections.Counter[str] = collections.Counter()
    for column in columns:
        for shape, rows in column.groups.items():
            marks = [mark for mark in ".," if _form(shape, mark)]
            if len(marks) == 1:
                votes[marks[0]] += len(rows)
    return votes


def _decimal_mark(column: Column, separator: str | None, elsewhere: Callable[[], set[str]]) -> str:
    """The column's own cells decide, then the other columns. 1,234 alone is never guessed at."""
    doubtful = {
        mark: [
            rows for shape, rows in column.groups.items() if mark in shape and _form(shape, ".") and _form(shape, ",")
        ]
        for mark in ",."
    }
    if votes := marks_shown([column]):
        decimal = max(".,", key=votes.__getitem__)
        other = _OTHER_MARK[decimal]
        # A stray 1,234 among 0.987 and 1.1 is as likely a slip of the finger as a thousand.
        grouped = any(other in shape and not _form(shape, other) for shape in column.groups)
        if grouped or not doubtful[other]:
            return decimal
        raise _ambiguous(column, doubtful[other], other)
    if not doubtful[","] and not doubtful["."]:
        return "."
    if not (doubtful[","] and doubtful["."]):
        # A workbook's stored numbers all come with a point, which says nothing of how its text was typed.
        shown = elsewhere() - ({"."} if separator is None else set())
        if doubtful["."] and shown != {","} and (shown or separator != ";") and not _like_thousands(column):
            if not shown and separator in ("\t", None):  # as a spreadsheet of any country saves or copies
                row = min(rows[0] for rows in doubtful["."])
                warn(
                    f"{column.place(row)}: the point in {str(column.cells[row])!r} was read as a decimal point. "
                    f"If it marks thousands, give {setting('decimal', ',')}"
                )
            return "."
        if len(shown) == 1:
            return shown.pop()
    mark = "," if doubtful[","] else "."
    raise _ambiguous(column, doubtful[mark], mark)


def _like_thousands(column: Column) -> bool:
    """963 beside 1.120: a program that kept that last zero as a decimal would have written 963.000."""
    has_hundreds = "999" in column.groups
    pointed = (column.cells[rows] for shape, rows in column.groups.items() if "." in shape)
    return has_hundreds and any(np.strings.endswith(cells, "0").any() for cells in pointed)


def _ambiguous(column: Column, groups: list[Array], mark: str) -> Exception:
    return column.error(
        np.array([min(rows[0] for rows in groups)]),
        f"is ambiguous: the {'comma' if mark == ',' else 'point'} may mark thousands or decimals. "
        f"Give {setting('decimal', _OTHER_MARK[mark])} if it marks thousands, "
        f"or {setting('decimal', mark)} if it marks decimals",
    )


def read_numbers(
    column: Column, decimal: str | None, separator: str | None, elsewhere: Callable[[], set[str]]
) -> Array:
    """The column's values, NaN where missing. `elsewhere` gives the decimal marks of the other columns."""
    decimal = decimal or _decimal_mark(column, separator, elsewhere)
    truths = {shape: _TRUTHS.get(shape.casefold()) for shape in column.groups}
    is_logical = None not in truths.values()
    forms = {shape: form for shape in column.groups if (form := _form(shape, decimal))}
    units: collections.Counter[str] = collections.Counter()
    for shape, form in forms.items():
        units[form.unit] += len(column.groups[shape])
    unit = max(sorted(units), key=units.__getitem__, default="")
    values, good = np.full(len(column.cells), np.nan), np.ones(len(column.cells), bool)
    for shape, rows in column.groups.items():
        if is_logical:
            values[rows] = truths[shape]
        elif shape in forms and forms[shape].unit == unit:
            values[rows] = _convert(column.cells[rows], forms[shape], decimal)
        good[rows] = np.isfinite(values[rows])
    if not good.all():
        bad = np.flatnonzero(~good)
        shape = next(shape for shape, rows in column.groups.items() if bad[0] in rows)
        raise column.error(bad, _complaint(shape, str(column.cells[bad[0]]), decimal, unit))
    for marker in column.missing:
        with contextlib.suppress(ValueError):  # markers that are words are gone already
            values[values == float(str(marker).replace(",", "."))] = np.nan
    return values


def _convert(cells: Array, form: _Form, decimal: str) -> Array:
    values = np.empty(len(cells))
    for start in range(0, len(cells), 2**16):
        digits = "\0".join([cell[form.digits] for cell in cells[start : start + 2**16].tolist()])
        digits = unicodedata.normalize("NFKC", digits).translate(_TO_PYTHON[decimal])
        values[start : start + 2**16] = list(map(float, digits.split("\0")))
    return -values if form.negative else values


def _complaint(shape: str, cell: str, decimal: str, unit: str) -> str:
    if _CENSORED.fullmatch(shape):
        return (
            "is a bound, not a value, and needs a censored model: put the limit in this column and a 0 or 1 "
            "for 'censored' in another. Leaving such cells out would bias the result"
        )
    if form := _form(shape, decimal):
        if form.unit == unit:
            return "is too large for a floating-point number: correct it"
        if unit:
            return f"is not in {unit!r} like the rest of the column: write all of its cells alike"
    elif is_bare_number(shape):
        return (
            f"is not a number where the decimal mark is {decimal!r}: correct it, "
            f"or give {setting('decimal', _OTHER_MARK[decimal])}"
        )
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
            warn(
                f"{column.place(int(np.argmax(signed == end)))}: {code} was read as a number. "
                f"If it means 'no value', give {setting('missing', code)}"
            )
