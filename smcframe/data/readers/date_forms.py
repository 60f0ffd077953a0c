"""The names of columns of time, and the spellings of dates, months and quarters as patterns over shapes."""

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

_WORDS = {
    "year": "year years yr yy yyyy jahr annee ano anno jaar rok год 年 年度",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mo mm monat mois mes mese maand 月",
    "week": "week woche semaine semana",
    "day": "day dd dy tag jour dia giorno dag 日 doy ddd yday jday jd dayofyear julian julianday",
    "hour": "hour hr hh stunde heure",
    "minute": "minute mn",
    "date": "date when datum fecha datetime timestamp period periode timeperiod yearmonth yyyymm yyyymmdd"
    " дата 日付 日期 年月",
    "time": "time times zeit temps tiempo",
    "count": "t n index step obs days seconds minutes hours",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
# The year before the first of each Japanese era.
ERAS = {"m": 1867, "t": 1911, "s": 1925, "h": 1988, "r": 2018}
ERAS |= zip(("明治", "大正", "昭和", "平成", "令和"), list(ERAS.values()), strict=True)
YEAR = r"(?:1[6-9]|2[01])\d\d"  # in a cell's own text, not in its shape
MONTH = "(0[1-9]|1[0-2])"
COMPACT = rf"{YEAR}{MONTH}(0[1-9]|[12]\d|3[01])?|(19|20)\d\d{MONTH}(0[1-9]|[12]\d|3[01])(\d\d){{1,3}}"

_ERA = rf"(?P<era>{'|'.join(ERAS)})\.? ?(?:(?P<reign>\d\d?)|元)"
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
    rf"(?:{_YEAR}|{_ERA})[年년] ?{_MONTH}[月월] ?{_DAY}[日일]",
    rf"{_ERA}[-/.]{_MONTH}[-/.]{_DAY}",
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
        rf"(?:{_YEAR}|{_ERA})[年년] ?{_MONTH}[月월]",
    ],
    "quarter": [
        rf"{_ANY_YEAR}[-/._: ]?{_QUARTER}",
        rf"{_QUARTER}[-/._ ]?{_ANY_YEAR}",
        rf"{_QUARTER_FIRST}{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}[-/._ ]{_QUARTER_FIRST}",
        rf"{_YEAR}[-/.: ]?(?P<roman>i{{1,3}}|iv)",
    ],
    "year": [rf"(?:{_YEAR}|{_ERA})[年년]度?"],
    "half-year": [rf"{_YEAR}{_GAP}[hs](?P<half>\d)", rf"[hs](?P<half>\d){_GAP}{_YEAR}"],
    "week": [rf"{_YEAR}{_GAP}w(?P<week>\d\d?)"],
    "time of day": [_CLOCK],
}
# These are numbers too, so they are dates only in a column that is known to hold time.
_NUMERIC_SPELLINGS = {
    "day": [
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?:(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d)?)?)?",
        rf"{_YEAR}[-/]?(?P<ordinal>\d{{3}})(?: {_CLOCK})?",
    ],
    "month": [rf"{_YEAR}\.?(?P<month>\d\d)", rf"{_MONTH}\.{_YEAR}"],
}


def key(name: str) -> str:
    """What is left of a name when case, accents and the marks between its words are ignored."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c))
    return re.sub(r"[\s_.-]+", " ", plain).strip()


def role_of(name: str) -> str:
    """What a name such as "Time (s)" or "observation_date" says of its column."""
    words = key(re.sub(r"[(\[].*|[#,]", "", name)).split()
    return _ROLES.get("".join(words), "date" if "date" in words else "")


@functools.lru_cache(1024)
def month_named(name: str) -> int:
    """The month whose name begins so, or 0."""
    start = key(name)
    months = [
        number for number, names in enumerate(_MONTH_NAMES, 1) if any(each.startswith(start) for each in names.split())
    ]
    return months[0] if len(months) == 1 and len(start) >= 3 else 0


@functools.lru_cache(4096)
def date_form(shape: str, numeric: bool = False) -> tuple[str, re.Match[str]] | None:
    """The unit of time that this shape spells, and where its parts are."""
    if "9" in shape and len(shape) < 64:
        for unit, patterns in (_NUMERIC_SPELLINGS if numeric else _SPELLINGS).items():
            for pattern in patterns:
                match = re.fullmatch(pattern, shape.replace("\u2013", "-"), re.IGNORECASE)
                if match and ("name" not in match.re.groupindex or month_named(match["name"])):
                    return unit, match
    return None


def unit_of(shape: str, numeric: bool = False) -> str:
    form = date_form(shape, numeric)
    return form[0] if form else ""


def period_of(shape: str) -> str:
    """As `unit_of`, in a column of times, where four digits are a year."""
    return "year" if shape == "9999" else unit_of(shape)


def is_date(shape: str) -> bool:
    return unit_of(shape) not in ("", "time of day")
