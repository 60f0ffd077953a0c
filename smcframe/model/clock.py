"""Dates as numbers, counted in the series' own period."""

from __future__ import annotations

import datetime
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from smcframe.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_DAY = 86_400_000_000


def are_dates(values: Any) -> bool:
    """Whether a sequence holds dates, periods or text, and not numbers."""
    if len(values) == 0:
        return False
    first = next(iter(values))
    return isinstance(first, datetime.date | np.datetime64 | str) or type(first).__name__ == "Period"


def as_dates(values: Any) -> pd.Index:
    """A `PeriodIndex` or a `DatetimeIndex`."""
    import pandas as pd

    dates = pd.Index(values)
    if not isinstance(dates, pd.PeriodIndex | pd.DatetimeIndex):
        try:
            dates = pd.DatetimeIndex(pd.to_datetime(dates, format="ISO8601"))
        except (ValueError, TypeError) as error:
            raise DataError(f"The times are neither numbers nor ISO dates: {error}".splitlines()[0]) from None
    if dates.hasnans:
        raise DataError(f"The date of row {np.argmax(dates.isna()) + 1} is missing: fill it in, or drop the row.")
    return dates


@attrs.frozen
class Clock:
    """Counts dates in periods of `length` units, so that the first observation is at time 1.

    The unit is `periods` (those of a `PeriodIndex`), `months`, `weekdays`, `days` (by the local calendar) or
    `microseconds`.
    """

    unit: str
    length: int
    origin: int

    @classmethod
    def of(cls, dates: pd.Index) -> Clock:
        """The period is the commonest gap, in the coarsest unit that the dates keep to."""
        unit = _unit(dates)
        ticks = _ticks(dates, unit)
        gaps = np.diff(ticks)
        lengths, counts = np.unique(gaps[gaps > 0], return_counts=True)
        if unit == "periods":
            length = dates.freq.n
        elif len(lengths):
            length = int(lengths[np.argmax(counts)])
        else:
            length = _DAY if unit == "microseconds" else 1
        return cls(unit, length, int(ticks[0]))

    def count(self, dates: pd.Index) -> np.ndarray:
        """The dates as times."""
        if (self.unit == "periods") != (type(dates).__name__ == "PeriodIndex"):
            raise DataError("The times mix periods and dates: give them all in the form of the series' index.")
        return 1 + (_ticks(dates, self.unit) - self.origin) / self.length

    def following(self, dates: pd.Index, steps: int) -> pd.Index:
        """The next dates after the last of `dates`, one period apart."""
        import pandas as pd

        last, ahead = dates[-1], range(1, steps + 1)
        if self.unit == "periods":
            return pd.PeriodIndex([last + each for each in ahead], name=dates.name)
        month_ends = dates.is_month_end.all()
        offset: Any = {
            "months": lambda n: pd.offsets.MonthEnd(n) if month_ends else pd.DateOffset(months=n),
            "weekdays": pd.offsets.BDay,
            "days": lambda n: pd.DateOffset(days=n),
            "microseconds": pd.offsets.Micro,
        }["weekdays" if self.unit == "days" and self.length == 1 and _lately_weekdays(dates) else self.unit]
        return pd.DatetimeIndex([last + offset(each * self.length) for each in ahead], name=dates.name)


def _lately_weekdays(dates: pd.Index) -> bool:
    """A market that once opened on Saturdays may no longer."""
    return len(dates) >= 30 and bool((dates[-30:].day_of_week < 5).all())


def _unit(dates: pd.Index) -> str:
    if type(dates).__name__ == "PeriodIndex":
        return "periods"
    local = dates.tz_localize(None)
    if (local - local.normalize()).nunique() > 1:
        return "microseconds"
    if len(dates) == 1:
        return "days"
    months = np.diff(_ticks(dates, "months"))
    days = np.diff(_ticks(dates, "days"))
    same_place_in_month = local.day.nunique() == 1 or (local.day >= local.days_in_month - 3).all()
    if np.all(months != 0) and (same_place_in_month or (local.day <= 4).all()):
        return "months"
    never_on_weekends = (local.day_of_week < 5).all() and np.mean(days == 1) >= 0.5 and np.any(days > 1)
    return "weekdays" if never_on_weekends or dates.freqstr == "B" else "days"


def _ticks(dates: pd.Index, unit: str) -> np.ndarray:
    if unit == "periods":
        return dates.asi8
    if unit == "microseconds":
        return dates.as_unit("us").asi8
    local = dates.tz_localize(None).to_numpy()
    if unit == "weekdays":
        return np.busday_count(np.datetime64("1970-01-01"), local.astype("datetime64[D]"))
    return local.astype("datetime64[M]" if unit == "months" else "datetime64[D]").astype(np.int64)
