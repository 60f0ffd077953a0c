"""The options of `read`, checked once, and the way that messages name them."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable
from typing import Any

import attrs

from smcframe.errors import OptionError

WHITESPACE = " "
ALIGNED = "  "  # columns set apart by two spaces or more, so that a cell may hold single ones
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " ", "whitespace": " "}
_SKIPPED = ("auto", "fill", "weekdays", "ignore")
_REPEATED = ("error", "first", "last", "mean", "sum", "keep")


def setting(keyword: str, value: object = None) -> str:
    """An option as the command and as Python spell it, since a message may be read in either."""
    flag = "--" + keyword.replace("_", "-")
    if value is None:
        return f"{flag} ({keyword}=)"
    typed = value if str(value).lstrip("-").replace(".", "").isalnum() else repr(value)
    return f"{flag} {typed} ({keyword}={value!r})"


def listing(items: Iterable[object], total: int | None = None) -> str:
    """The first few things. With their `total`, the rest need not be made."""
    shown = [str(each) for each in itertools.islice(items, 8 if total else None)]
    more = (total or len(shown)) - 8
    return ", ".join(shown[:8]) + (f" and {more:,} more" if more > 0 else "")


def several(value: object) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else (value,)


def _separator(value: str | None) -> str | None:
    return _SEPARATORS.get(str(value).lower(), value)


def _is_whole(value: object, least: int) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least


def _is_name(value: object) -> bool:
    return isinstance(value, str) or _is_whole(value, 1)


@attrs.frozen
class Options:
    columns: tuple[Any, ...] = attrs.field(converter=several)
    time: tuple[Any, ...] = attrs.field(converter=several)
    missing: tuple[Any, ...] = attrs.field(converter=several)
    separator: str | None = attrs.field(converter=_separator)
    decimal: str | None
    encoding: str | None
    sheet: str | int | None
    header: int | None
    last_row: int | None
    day_first: bool | None
    skipped: str
    repeated: str

    def __attrs_post_init__(self) -> None:
        mark = self.separator
        one_character = isinstance(mark, str) and len(mark) == 1 and mark not in '"\r\n\0'
        rules = {
            "columns": (all(map(_is_name, self.columns)), "names, or positions from 1"),
            "time": (self.timeless or all(map(_is_name, self.time)), "names, positions from 1, or False"),
            "missing": (all(isinstance(each, str | numbers.Real) for each in self.missing), "text or numbers"),
            "separator": (mark is None or one_character, "one character, 'tab' or 'whitespace'"),
            "decimal": (self.decimal in (None, ".", ","), "'.' or ','"),
            "encoding": (isinstance(self.encoding, str | None), "a name such as 'cp1252'"),
            "sheet": (self.sheet is None or _is_name(self.sheet), "a name, or a position from 1"),
            "header": (not self.header or _is_whole(self.header, 1), "a row's number from 1, or 0 for none"),
            "last_row": (self.last_row is None or _is_whole(self.last_row, 1), "a row's number from 1"),
            "day_first": (self.day_first in (None, True, False), "True or False"),
            "skipped": (self.skipped in _SKIPPED, f"one of {_SKIPPED}"),
            "repeated": (self.repeated in _REPEATED, f"one of {_REPEATED}"),
        }
        for keyword, (holds, wanted) in rules.items():
            if not holds:
                raise OptionError(f"{setting(keyword)} takes {wanted}, not {getattr(self, keyword)!r}")

    @property
    def timeless(self) -> bool:
        return len(self.time) == 1 and self.time[0] is False

    @property
    def names(self) -> list[str]:
        """The names that the header is known to hold."""
        return [each for each in self.columns + self.time if isinstance(each, str)]
