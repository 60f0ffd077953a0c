"""The dates that come next in the calendar that a series keeps to.

An index's `freq` is its calendar. Without one, each likely calendar is laid over the dates, and the one that
describes them in the fewest bits is taken. Bits are spent on the calendar's own settings, on which of its slots have
no row, and on each row that is off it. Here a moment is a count of microseconds by the local clock.
"""

from __future__ import annotations

import contextlib
import datetime
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from smcframe.data.dates import localised
from smcframe.data.lazy import pd
from smcframe.data.time_axis import DAY, Clock, commonest
from smcframe.errors import DataError

Rule = Callable[[np.ndarray], np.ndarray]
"""Which of some days, counted from 1970, are in a calendar."""
Feature = Callable[[np.ndarray], np.ndarray]
"""A number for each day, such as its weekday."""

_STRAY_BITS = 12
_CHOICE_BITS = 4
_MOST_STRAYS = 0.2
_MOST_ROWS = 200_000
_MOST_SLOTS = 10_000_000
_WORKING_WEEK = np.arange(7) < 5


def following(clock: Clock, dates: pd.Index, steps: int) -> pd.Index:
    """The next `steps` dates after the last of `dates`."""
    try:
        if dates.dtype == object:
            ahead = pd.Index(_following_cftime(clock, dates, steps))
        elif isinstance(dates, pd.PeriodIndex):
            ahead = _following_periods(dates, steps)
        elif isinstance(dates, pd.TimedeltaIndex):
            gap = dates.freq or pd.Timedelta(clock.length, clock.unit)
            ahead = pd.timedelta_range(dates[-1], periods=steps + 1, freq=gap)[1:]
        else:
            ahead = _following_dates(clock, dates[-_MOST_ROWS:], steps)
            with contextlib.suppress(pd.errors.OutOfBoundsDatetime):
                ahead = ahead.as_unit(dates.unit)
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        raise DataError(
            f"{steps:,} steps after {dates[-1]} pass the last date that can be held: forecast fewer, or run with "
            "numbers as times=."
        ) from None
    return ahead.rename(dates.name)


def _following_periods(periods: pd.PeriodIndex, steps: int) -> pd.PeriodIndex:
    """Periods may keep to a stride, as every fifth year does, or to a calendar, as trading days do."""
    gaps = np.diff(periods.asi8)
    stride = max(np.gcd.reduce(gaps) if len(gaps) > 1 else 1, periods.freq.n)
    if isinstance(periods.freq, pd.offsets.Day | pd.offsets.Tick) and (gaps > stride).any():
        with contextlib.suppress(pd.errors.OutOfBoundsDatetime):
            starts = periods[-_MOST_ROWS:].to_timestamp()
            return _following_dates(Clock.of(starts), starts, steps).to_period(periods.freq)
    return pd.PeriodIndex.from_ordinals(periods.asi8[-1] + stride * np.arange(1, steps + 1), freq=periods.freq)


def _following_dates(clock: Clock, dates: pd.DatetimeIndex, steps: int) -> pd.DatetimeIndex:
    if steps * clock.span > (9990 - dates[-1].year) * 365 * DAY:
        raise OverflowError
    offset = dates.freq or (pd.offsets.Nano(clock.length) if clock.unit == "nanoseconds" else None)
    last = dates[-1] if dates[-1].nanosecond or isinstance(offset, pd.offsets.Nano) else dates[-1].as_unit("us")
    if offset is None:
        moments = np.unique(dates.tz_localize(None).as_unit("us").asi8)
        is_plain = clock.unit == "days" and clock.length < 28 and (np.diff(moments) == clock.span).all()
        most_bits = _even_bits(dates) if clock.unit == "microseconds" else math.inf
        if not is_plain and most_bits and (calendar := _likeliest(clock, moments, most_bits)):
            return localised(pd.DatetimeIndex(calendar.after(moments, steps).astype("datetime64[us]")), dates.tz)
        if clock.unit == "months":
            local = [last.tz_localize(None) + pd.DateOffset(months=n * clock.length) for n in range(1, steps + 1)]
            return localised(pd.DatetimeIndex(local), dates.tz)
        offset = {"weekdays": pd.offsets.BDay, "days": pd.offsets.Day}.get(clock.unit, pd.offsets.Micro)(clock.length)
    if isinstance(offset, pd.offsets.Tick) and not isinstance(offset, pd.offsets.Day):
        return pd.date_range(last + offset, periods=steps, freq=offset, unit=last.unit)
    local = pd.date_range(last.tz_localize(None) + offset, periods=steps, freq=offset, unit=last.unit)
    return localised(local, dates.tz)


def _following_cftime(clock: Clock, dates: pd.Index, steps: int) -> list[Any]:
    last = dates[-1]
    if clock.unit != "months":
        return [last + datetime.timedelta(microseconds=n * clock.span) for n in range(1, steps + 1)]

    def middle(date: Any) -> Any:
        return date.replace(day=1, hour=0, minute=0, second=0) + datetime.timedelta(date.daysinmonth / 2)

    months = (divmod(last.month - 1 + n * clock.length, 12) for n in range(1, steps + 1))
    firsts = [last.replace(year=last.year + years, month=month + 1, day=1) for years, month in months]
    if all(each == middle(each) for each in dates):
        return [middle(each) for each in firsts]
    day = 31 if all(each.day == each.daysinmonth for each in dates) else max(each.day for each in dates)
    return [each.replace(day=min(day, each.daysinmonth)) for each in firsts]


@attrs.frozen(eq=False)
class _Calendar:
    """Every `stride`-th slot. The slots are the `times` of day on the days of `rule`, less any that `drops` names."""

    rule: Rule
    times: np.ndarray
    bits: float
    drops: Callable[[np.ndarray], np.ndarray] | None = None
    stride: int = 1
    is_usual: bool = True
    """Whether the commonest gap between rows is one stride."""

    def slots(self, first: int, last: int) -> np.ndarray:
        days = np.arange(first // DAY, last // DAY + 1)
        slots = (days[self.rule(days), None] * DAY + self.times).ravel()
        return slots if self.drops is None else slots[~self.drops(slots)]

    def fitted(self, moments: np.ndarray, days: np.ndarray) -> _Calendar | None:
        """With the stride of these moments, and the bits that they take. None if they do not keep to it."""
        if np.mean(~self.rule(days)) > _MOST_STRAYS or (days[-1] - days[0]) * len(self.times) > _MOST_SLOTS:
            return None
        slots = self.slots(moments[0] - 5 * DAY, moments[-1] + 5 * DAY)
        if not len(slots):
            return None
        places = _nearest(slots, moments)
        strays = np.count_nonzero(slots[places] != moments)
        gaps = np.diff(np.unique(places))
        if not len(gaps) or strays > _MOST_STRAYS * len(moments):
            return None
        stride = int(np.gcd.reduce(gaps))
        bits = self.bits + _bits(gaps.sum() // stride - 1, len(gaps) - 1) + strays * _STRAY_BITS
        return attrs.evolve(self, bits=bits, stride=stride, is_usual=commonest(gaps) == stride)

    def after(self, moments: np.ndarray, steps: int) -> np.ndarray:
        reach = steps * commonest(np.diff(moments))
        while True:
            slots = self.slots(moments[-1] - 5 * DAY, moments[-1] + reach + 5 * DAY)
            ahead = slots[_nearest(slots, moments[-1:])[0] :: self.stride][1:] if len(slots) else slots
            if len(ahead) >= steps:
                return ahead[:steps]
            reach *= 2


def _even_bits(dates: pd.DatetimeIndex) -> float:
    """Those of slots that are evenly spaced in the time that passes, whatever the clocks do."""
    gaps = np.diff(np.unique(dates.asi8))
    return _bits(gaps.sum() // np.gcd.reduce(gaps) - 1, len(gaps) - 1) if len(gaps) else 0


def _likeliest(clock: Clock, moments: np.ndarray, most_bits: float) -> _Calendar | None:
    """None for dates that are irregular, or if no calendar takes fewer than `most_bits`."""
    days = np.unique(moments // DAY)
    weekends = np.flatnonzero(_weekday(days) > 4)
    if len(weekends) and len(days) - weekends[-1] > 30:  # a market that once opened on Saturdays may no longer
        moments = moments[moments // DAY > days[weekends[-1]]]
        days = days[weekends[-1] + 1 :]
    found = [each for calendar in _calendars(clock, moments, days) if (each := calendar.fitted(moments, days))]
    best = min(found, key=lambda calendar: calendar.bits, default=None)
    return _with_holidays(best, moments) if best and best.is_usual and best.bits < most_bits else None


def _calendars(clock: Clock, moments: np.ndarray, days: np.ndarray) -> Iterator[_Calendar]:
    """Of two that fit equally well, the earlier is taken."""
    times = _usual(moments % DAY)
    if len(moments) < 2 or len(moments) < 1.5 * len(times):
        return
    tick = np.gcd.reduce(np.append(np.diff(times), DAY))
    opens_for_hours = 2 < len(times) < DAY // tick
    openings = int(np.count_nonzero(np.diff(times, prepend=times[-1] - DAY) > tick))
    hours_bits = min(_choice_bits(DAY // tick, len(times)), _choice_bits(DAY // tick, 2 * openings) or math.inf)
    for rule, bits in _rules(days, clock.unit == "weekdays" or opens_for_hours):
        yield _Calendar(rule, times, bits + hours_bits)
    if len(times) > 1:
        week = _usual(moments % (7 * DAY))
        if len(moments) >= 1.5 * len(week):
            bits = _choice_bits(7 * len(times), len(week)) + hours_bits
            yield _Calendar(_every_day, times, bits, lambda slots: ~np.isin(slots % (7 * DAY), week))
        yield _Calendar(_every_day, np.array([0, DAY // 2]), 0, _off_the_middle_of_the_month)


def _rules(days: np.ndarray, prefer_weekdays: bool) -> Iterator[tuple[Rule, float]]:
    """Each rule that these days suggest, with the bits of its settings."""
    numbers = _usual(_days_before(days[_days_after(days) > 0]))
    yield (lambda d: _days_after(d) == 0), 0
    if 0 < 1.5 * len(numbers) <= len(days):

        def numbered(d: np.ndarray) -> np.ndarray:
            """A month that is too short has its last day instead."""
            return np.isin(_days_before(d), numbers) | ((_days_after(d) == 0) & (_days_before(d) < numbers[-1]))

        yield numbered, _choice_bits(31, len(numbers))
        yield (lambda d: numbered(d) | (_days_after(d) == 0)), _choice_bits(31, len(numbers) + 1)
    yield _every_day, 0
    yield (lambda d: _weekday(d) < 5), -0.1 if prefer_weekdays else 0
    if 1.5 * len(weekdays := _usual(_weekday(days))) <= len(days):
        yield _among(_weekday, weekdays), 6 if len(weekdays) > 1 else 0  # more than one gap of two days would save
    seen = np.isin(np.arange(7), _weekday(days))
    features: list[tuple[Feature, int, float]] = [
        (_working_day(_WORKING_WEEK, 1), 23, 0),
        (_working_day(_WORKING_WEEK, 0), 23, 0),
        (_last_weekday, 35, 0),
        (_nth_weekday, 35, 0),
        (lambda d: _days_after(d - 3) // 7 * 7 + _weekday(d), 35, 5),  # the weekday nearest to the month's end
        (_working_day(seen, 1), 31, 7),
        (_working_day(seen, 0), 31, 7),
    ]
    for feature, choices, bits in features:
        values = feature(days)
        if 0 < 1.5 * len(values := _usual(values[values >= 0])) <= len(days):
            yield _among(feature, values), bits + _choice_bits(choices, len(values))
    if offset := _rare_offset(days):
        yield _on(offset), _CHOICE_BITS


def _rare_offset(days: np.ndarray) -> pd.DateOffset | None:
    """Easter, or the quarters of 52-53 week years, if the days are all on them."""
    gaps = np.diff(days)
    if len(days) < 3 or gaps.min() < 91 or (gaps % 7).any():
        return None
    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    quarters = (
        pd.offsets.FY5253Quarter(weekday=dates[0].weekday(), startingMonth=m, qtr_with_extra_week=q, variation=v)
        for q, v, m in itertools.product((1, 4, 2, 3), ("nearest", "last"), range(12, 0, -1))
    )
    return next((each for each in (pd.offsets.Easter(), *quarters) if all(map(each.is_on_offset, dates))), None)


def _with_holidays(calendar: _Calendar, moments: np.ndarray) -> _Calendar:
    """Leaves out each day of the year that had no row in any year, if chance would hardly do that."""
    slots = calendar.slots(moments[0], moments[-1])
    days = np.unique(slots // DAY)
    closed = ~np.isin(days, slots[_nearest(slots, moments)] // DAY)
    if calendar.stride > 1 or not closed.any():
        return calendar
    holidays = []
    for feature in (*map(_of_year, (_days_before, _nth_weekday, _last_weekday)), _days_from_easter):
        values, which, chances = np.unique(feature(days), return_inverse=True, return_counts=True)
        always = np.bincount(which, closed) == chances
        holidays.append(_among(feature, values[always & (len(values) * closed.mean() ** chances < 0.02)]))
    return attrs.evolve(calendar, rule=lambda d: calendar.rule(d) & ~np.any([each(d) for each in holidays], axis=0))


def _usual(values: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[4 * counts > counts.max(initial=0)]


def _nearest(slots: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return np.searchsorted(slots[:-1] + np.diff(slots) // 2, moments)


def _bits(choices: int, chosen: int) -> float:
    """log2 of the binomial coefficient."""
    return (math.lgamma(choices + 1) - math.lgamma(chosen + 1) - math.lgamma(choices - chosen + 1)) / math.log(2)


def _choice_bits(choices: int, chosen: int) -> float:
    """The last row tells a single value, so that is free."""
    return _bits(choices, chosen) + _CHOICE_BITS if 1 < chosen < choices else 0


def _among(feature: Feature, values: np.ndarray) -> Rule:
    return lambda days: np.isin(feature(days), values)


def _on(offset: pd.DateOffset) -> Rule:
    def rule(days: np.ndarray) -> np.ndarray:
        first, last = days[[0, -1]].astype("datetime64[D]")
        return np.isin(days, pd.date_range(first, last, freq=offset, unit="us").asi8 // DAY)

    return rule


def _working_day(week: np.ndarray, month: int) -> Feature:
    """The working days since the start of the month (0), or until that of the next (1). It is -1 on other days."""

    def feature(days: np.ndarray) -> np.ndarray:
        earlier, later = np.sort([days, _month_start(days, month)], axis=0).astype("datetime64[D]")
        return np.where(week[_weekday(days)], np.busday_count(earlier, later, week), -1)

    return feature


def _every_day(days: np.ndarray) -> np.ndarray:
    return np.ones(len(days), bool)


def _off_the_middle_of_the_month(slots: np.ndarray) -> np.ndarray:
    return slots != (_month_start(slots // DAY) + _month_start(slots // DAY, 1)) * (DAY // 2)


def _weekday(days: np.ndarray) -> np.ndarray:
    """Monday is 0."""
    return (days + 3) % 7


def _month(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _month_start(days: np.ndarray, later: int = 0) -> np.ndarray:
    return (_month(days) + later).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _days_before(days: np.ndarray) -> np.ndarray:
    """In the same month."""
    return days - _month_start(days)


def _days_after(days: np.ndarray) -> np.ndarray:
    """In the same month."""
    return _month_start(days, 1) - days - 1


def _of_year(of_month: Feature) -> Feature:
    return lambda days: _month(days) % 12 * 35 + of_month(days)


def _nth_weekday(days: np.ndarray) -> np.ndarray:
    """Such as the third Monday of the month."""
    return _days_before(days) // 7 * 7 + _weekday(days)


def _last_weekday(days: np.ndarray) -> np.ndarray:
    """Such as the last Monday of the month, or the last but one."""
    return _days_after(days) // 7 * 7 + _weekday(days)


def _days_from_easter(days: np.ndarray) -> np.ndarray:
    years, which = np.unique(np.clip(_month(days) // 12 + 1970, 1, 9999), return_inverse=True)
    easters = [datetime.datetime(year, 1, 1) + pd.offsets.Easter() for year in years.tolist()]
    return days - np.array(easters, "datetime64[D]").astype(np.int64)[which]
