"""The seasons that a series' dates allow."""

from __future__ import annotations

import numpy as np

from smcframe.data.lazy import pd

_YEAR, _MOST_ROWS = 365.25, 20_000


def seasons_of(labels: pd.Index | None) -> dict[str, float]:
    """The rows in a `daily`, a `weekly` and a `yearly` season, for those that have two or more, shortest first.

    They are counted from the rows that there are, so a week of working days has five.
    """
    if not isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) or len(labels) < 2:
        return {}
    recent = labels[-_MOST_ROWS:]
    ticks = recent.asfreq("s", "start").asi8 if isinstance(recent, pd.PeriodIndex) else None
    days = (recent.tz_localize(None).as_unit("s").asi8 if ticks is None else ticks) / 86_400
    gap = float(np.median(np.diff(days)))
    if gap > 25 and abs(gap / 30.44 - round(gap / 30.44)) < 0.07 * gap / 30.44 and gap != 28:
        found = {"yearly": 12 / round(gap / 30.44)}
    elif gap > 1.5:
        found = {"yearly": _YEAR / gap}
    elif gap > 0:
        dates, rows = np.unique(np.floor(days), return_counts=True)
        daily = float(np.median(rows[1:-1]) if len(rows) > 2 else round(1 / gap))
        weekdays = np.bincount((dates % 7).astype(int))
        weekly = daily * (np.count_nonzero(weekdays > weekdays.max() / 4) if np.ptp(dates) >= 7 else 7)
        found = {"daily": daily, "weekly": weekly, "yearly": weekly * _YEAR / 7}
    else:
        return {}
    return {name: float(period) for name, period in found.items() if period >= 2}
