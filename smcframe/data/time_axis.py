"""Dates as numbers, counted in the series' own period."""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.data.dates import time_of_day
from smcframe.data.lazy import pd

DAY = 86_400_000_000
_MICROSECONDS = {"months": 28 * DAY, "weekdays": DAY, "days": DAY, "microseconds": 1}


@attrs.frozen
class Clock:
    """Counts dates in periods of `length` units, so that the first observation is at time 1.

    The unit is `periods` (those of a `PeriodIndex`), `months`, `weekdays`, `days` (by the local calendar),
    `microseconds` or, for times that need them, `nanoseconds`.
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
        if unit == "periods":
            length = dates.freq.n
        elif (gaps > 0).any():
            length = commonest(gaps[gaps > 0])
        else:
            length = DAY if unit == "microseconds" else 1
        return cls(unit, length, int(ticks[0]))

    @property
    def span(self) -> int:
        """The least that a period lasts, in microseconds."""
        return self.length * _MICROSECONDS.get(self.unit, 0)

    def count(self, dates: pd.Index, like: pd.Index | None = None) -> np.ndarray:
        """The dates as times. Given the series' own dates, other times of day than theirs count as parts of a day."""
        ticks = _ticks(dates, self.unit) - self.origin
        if like is not None and self.unit in ("days", "weekdays"):
            ticks = ticks + (_into_day(dates) - _into_day(like[:1])) / DAY
        return 1 + ticks / self.length


def commonest(gaps: np.ndarray) -> int:
    """The shortest, if several are as common."""
    lengths, counts = np.unique(gaps, return_counts=True)
    return int(lengths[np.argmax(counts)])


def _into_day(dates: pd.Index) -> np.ndarray:
    if dates.dtype == object:
        return np.array([((d.hour * 60 + d.minute) * 60 + d.second) * 10**6 + d.microsecond for d in dates])
    return time_of_day(dates).as_unit("us").asi8


def _unit(dates: pd.Index) -> str:
    if type(dates).__name__ == "PeriodIndex":
        return "periods"
    if dates.dtype.kind == "m":
        return "nanoseconds" if dates.nanoseconds.to_numpy().any() else "microseconds"
    if dates.dtype == object:
        # Monthly means are often dated at the middle of the month, which moves by a day or two.
        near = np.ptp([each.day for each in dates]) <= 3 and len(dates) > 1
        if near and np.all(np.diff(_ticks(dates, "months")) != 0):
            return "months"
        return "microseconds" if np.ptp(_into_day(dates)) else "days"
    if (
        dates.nanosecond.to_numpy().any()
        and commonest(np.diff(np.unique(_ticks(dates, "nanoseconds")), prepend=0)) < 10**6
    ):
        return "nanoseconds"  # between longer gaps they are noise, as from times that were once floats
    local = dates.tz_localize(None)
    if time_of_day(local).nunique() > 1:
        return "microseconds"
    if len(dates) == 1:
        return "days"
    days = np.diff(_ticks(dates, "days"))
    same_place_in_month = local.day.nunique() == 1 or (local.day >= local.days_in_month - 3).all()
    if np.diff(_ticks(dates, "months")).all() and (same_place_in_month or (local.day <= 4).all()):
        return "months"
    never_on_weekends = (local.day_of_week < 5).all() and np.mean(days == 1) >= 0.5 and np.any(days > 1)
    return "weekdays" if never_on_weekends or dates.freqstr == "B" else "days"


def _ticks(dates: pd.Index, unit: str) -> np.ndarray:
    if unit == "periods":
        return dates.asi8
    if dates.dtype == object:
        if unit == "months":
            return np.array([12 * each.year + each.month for each in dates])
        days = np.array([each.toordinal() for each in dates], np.int64)
        return days if unit == "days" else days * DAY + _into_day(dates)
    if unit in ("microseconds", "nanoseconds"):
        return dates.as_unit("us" if unit == "microseconds" else "ns").asi8
    local = dates.tz_localize(None).to_numpy()
    if unit == "weekdays":
        return np.busday_count(np.datetime64("1970-01-01"), local.astype("datetime64[D]"))
    return local.astype("datetime64[M]" if unit == "months" else "datetime64[D]").astype(np.int64)
