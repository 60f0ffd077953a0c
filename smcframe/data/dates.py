"""Dates in any form, as one of four kinds of pandas index: dates, periods, time deltas, or cftime's dates."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from smcframe.data.lazy import pd
from smcframe.errors import DataError, warn

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d.*)?)?")


def _first(values: Iterable[Any]) -> Any:
    return next((each for each in values if each is not None and type(each).__name__ != "NAType"), None)


def _is_cftime(value: object) -> bool:
    return type(value).__module__.startswith("cftime")


def are_dates(values: Iterable[object]) -> bool:
    """Whether a sequence holds dates, periods, time deltas or text, and not numbers."""
    first = _first(values)
    kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64 | str
    return isinstance(first, kinds) or type(first).__name__ == "Period" or _is_cftime(first)


def holds_dates(values: Any) -> bool:
    """As `are_dates`, for what may also hold names: text counts only if it is all ISO dates."""
    if not isinstance(_first(values), str):
        return are_dates(values)
    if not all(isinstance(each, str) and _ISO_DATE.fullmatch(each) for each in values):
        return False
    if all(len(each) == 7 and int(each[5:]) == (int(each[:4]) + 1) % 100 for each in values):
        return False  # financial years, such as 2010-11
    try:
        as_dates(values)
    except DataError:
        return False
    return True


def date_of(row: Any) -> Any:
    """The date that labels a row taken from a pandas or xarray object, if there is one."""
    labels = [each.to_numpy()[()] for each in getattr(row, "coords", {}).values() if each.ndim == 0]
    return next((each for each in (getattr(row, "name", None), *labels) if holds_dates([each])), None)


def dates_in(labels: pd.Index | None) -> pd.Index | None:
    """The dates that an index holds, if it has one for each row."""
    if labels is None:
        return None
    levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
    dated = [level for level in (getattr(each, "left", each) for each in levels) if holds_dates(level)]
    if len(dated) == 1 and (len(levels) == 1 or dated[0].is_unique):
        return as_dates(dated[0])
    if dated or _looks_like_date(_first(labels)):
        warn(
            f"The index has labels such as {labels[0]!r}, which are not read as dates, so its rows are taken in "
            "order, one step apart. To use the dates, make the index with pandas.to_datetime."
        )
    return None


def _looks_like_date(label: object) -> bool:
    """By the spellings that files are read in."""
    from smcframe.data.readers.date_forms import COMPACT, date_form
    from smcframe.data.readers.grid import shape_of

    text = str(label) if isinstance(label, str | datetime.time) else ""
    return bool(date_form(shape_of(text)) or re.fullmatch(COMPACT, text))


def as_dates(values: Any) -> pd.Index:
    """A `DatetimeIndex`, a `PeriodIndex`, a `TimedeltaIndex`, or an index of cftime's dates."""
    try:
        dates = pd.Index(values, dtype=object if getattr(values, "dtype", None) == np.dtype(object) else None)
        if not isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
            dates = _parsed(dates).rename(dates.name)
    except (ValueError, TypeError, OverflowError) as error:
        raise DataError(
            f"The times are neither numbers nor ISO dates of one kind: {error}".splitlines()[0].split(" You might")[0]
        ) from None
    if dates.hasnans:
        raise DataError(f"The date of row {np.argmax(dates.isna()) + 1} is missing: fill it in, or drop the row.")
    return dates


def _parsed(cells: pd.Index) -> pd.Index:
    first = _first(cells)
    if isinstance(cells.dtype, pd.ArrowDtype) and cells.dtype.kind in "Mm":
        return pd.Index(cells.array.__arrow_array__().to_pandas(date_as_object=False))
    if _is_cftime(first):
        if len({getattr(each, "calendar", None) for each in cells.dropna()}) > 1:
            raise ValueError("they belong to several calendars.")
        return cells
    if isinstance(first, pd.Period):
        return pd.PeriodIndex(list(cells))
    if isinstance(first, datetime.timedelta | np.timedelta64):
        return pd.TimedeltaIndex(list(cells))
    instants = pd.DatetimeIndex(pd.to_datetime(cells.astype(object), format="ISO8601", utc=True))
    if instants.hasnans or (cells.inferred_type == "string" and not cells.str.contains(r"\d[T ].*[-+Z]").any()):
        return instants.tz_localize(None)
    stamps = [each if isinstance(each, datetime.datetime) else pd.Timestamp(each) for each in cells]
    offsets = [each.utcoffset() for each in stamps]
    if not any(each is not None for each in offsets):
        return instants.tz_localize(None)
    if None in offsets:
        raise ValueError("only some of them have a time zone.")
    # Offsets do not name a zone. Dates at one time of day keep that time, so a change of clocks stretches no day.
    local = instants.tz_localize(None) + pd.to_timedelta(offsets).as_unit(instants.unit)
    daily = len({each.tzinfo for each in stamps}) > 1 and time_of_day(local).nunique() == 1 and local.is_unique
    return localised(local, stamps[-1].tzinfo) if daily else instants.tz_convert(stamps[-1].tzinfo)


def _kind_of(dates: pd.Index) -> str:
    """In words. Dates of two kinds cannot be compared."""
    if dates.dtype == object:
        return f"dates of the {dates[0].calendar} calendar"
    return {"M": "dates", "m": "time deltas"}.get(dates.dtype.kind) or f"periods of {dates.freqstr}"


def time_of_day(dates: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    local = dates.tz_localize(None)
    return local - local.normalize()


def localised(local: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """A time that the clocks skip moves on to the next that exists, and one that they repeat is the earlier."""
    return local.tz_localize(zone, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward")


def conformed(dates: pd.Index, like: pd.Index, what: str) -> pd.Index:
    """The dates in the kind and the time zone of `like`."""
    if isinstance(dates, pd.DatetimeIndex):
        if isinstance(like, pd.PeriodIndex):
            return dates.tz_localize(None).to_period(like.freq)
        if like.dtype == object:
            return pd.Index([_in_calendar(each, like[0], what) for each in dates], name=dates.name)
    if _kind_of(dates) != _kind_of(like):
        raise DataError(f"{what} has {_kind_of(dates)}, and the data have {_kind_of(like)}: give them in one form.")
    if getattr(like, "tz", None) is None or dates.tz == like.tz:
        return dates
    daily = len(like) > 1 and time_of_day(like).append(time_of_day(dates)).nunique() == 1
    return localised(dates.tz_localize(None), like.tz) if daily or dates.tz is None else dates.tz_convert(like.tz)


def _in_calendar(date: pd.Timestamp, like: Any, what: str) -> Any:
    fields = ("year", "month", "day", "hour", "minute", "second", "microsecond")
    try:
        return like.replace(**{field: getattr(date, field) for field in fields})
    except ValueError:
        raise DataError(f"{what} has {date}, which the data's {like.calendar} calendar lacks.") from None
