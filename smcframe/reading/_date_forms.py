"""The spellings of dates, months and quarters, as patterns over shapes."""

from __future__ import annotations

import functools
import re
import unicodedata

_MONTH_NAMES = (  # English, German, French, Spanish, Italian, Portuguese and Dutch
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)

_YEAR = r"(?P<year>\d{4})"
_ANY_YEAR = r"'?(?P<year>\d{4}|\d\d)"
_MONTH = r"(?P<month>\d\d?)"
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er|\.)?"
_GAP = r"(?: de |, |[-/._ ])?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_QUARTER = r"(?:q|t|k|qtr|quarter|quartal) ?(?P<quarter>\d)"
_QUARTER_FIRST = r"(?P<quarter>\d)(?:st|nd|rd|th|\.)? ?(?:q|t|qtr|quarter|quartal)"
_SECONDS = r"(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?"
_CLOCK = rf"(?P<hour>\d\d?):(?P<minute>\d\d)(?::{_SECONDS})?(?: ?(?P<noon>[ap])\.?m\.?)?"
_ZONE = r"(?: ?(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<east>[-+])(?P<zone_hour>\d\d)(?::?(?P<zone_minute>\d\d))?))?"
_DAYS = (
    rf"{_YEAR}(?P<mark>[-/.]) ?{_MONTH}(?P=mark) ?{_DAY}",
    rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<middle>\d\d?)(?P=mark) ?{_ANY_YEAR}",
    rf"{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}",
    rf"{_NAME}{_GAP}{_DAY}(?:, ?|[-/ ]){_ANY_YEAR}",
    rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}",
    rf"{_YEAR}[年년] ?{_MONTH}[月월] ?{_DAY}[日일]",
)
_SPELLINGS = {
    "day": [
        *(rf"{_WEEKDAY}{day}(?:(?:t|,? +|_){_CLOCK}{_ZONE})?" for day in _DAYS),
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)[t ](?P<hour>\d\d):?(?P<minute>\d\d)(?::?{_SECONDS})?{_ZONE}",
    ],
    "month": [
        rf"{_YEAR}(?:[-/_:]|[- ]?m){_MONTH}",
        rf"{_MONTH}[-/]{_YEAR}",
        rf"{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_ANY_YEAR}{_GAP}{_NAME}",
        rf"{_YEAR}[年년] ?{_MONTH}[月월]",
    ],
    "quarter": [
        rf"{_ANY_YEAR}[-/._: ]?{_QUARTER}",
        rf"{_QUARTER}[-/._ ]?{_ANY_YEAR}",
        rf"{_QUARTER_FIRST}{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}[-/._ ]{_QUARTER_FIRST}",
    ],
    "half-year": [rf"{_YEAR}{_GAP}[hs](?P<half>\d)", rf"[hs](?P<half>\d){_GAP}{_YEAR}"],
    "week": [rf"{_YEAR}{_GAP}w(?P<week>\d\d?)"],
    "time of day": [_CLOCK],
}
# These are numbers too, so they are dates only in a column that is known to hold time.
_NUMERIC_SPELLINGS = {
    "day": [rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?:(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d)?)?)?"],
    "month": [rf"{_YEAR}\.?(?P<month>\d\d)", rf"{_MONTH}\.{_YEAR}"],
}


def plain(text: str) -> str:
    """In lower case and without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))


@functools.lru_cache(1024)
def month_named(name: str) -> int:
    """The month whose name begins so, or 0."""
    start = plain(name).rstrip(".")
    months = [
        number for number, names in enumerate(_MONTH_NAMES, 1) if any(each.startswith(start) for each in names.split())
    ]
    return months[0] if len(months) == 1 and len(start) >= 3 else 0


@functools.cache
def _patterns(numeric: bool) -> list[tuple[str, re.Pattern[str]]]:
    spellings = _NUMERIC_SPELLINGS if numeric else _SPELLINGS
    return [(unit, re.compile(each, re.IGNORECASE)) for unit in spellings for each in spellings[unit]]


@functools.lru_cache(4096)
def date_form(shape: str, numeric: bool = False) -> tuple[str, re.Match[str]] | None:
    """The unit of time that this shape spells, and where its parts are."""
    if "9" in shape and len(shape) < 64:
        for unit, pattern in _patterns(numeric):
            match = pattern.fullmatch(shape.replace("\u2013", "-"))
            if match and ("name" not in pattern.groupindex or month_named(match["name"])):
                return unit, match
    return None


def is_date(shape: str) -> bool:
    form = date_form(shape)
    return form is not None and form[0] != "time of day"


def is_clock(shape: str) -> bool:
    form = date_form(shape)
    return form is not None and form[0] == "time of day"
