"""Public holidays, as covariates."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from smcframe.errors import DataError, MissingDependencyError, OptionError
from smcframe.parts import as_series
from smcframe_models.fields import whole

if TYPE_CHECKING:
    import pandas as pd


def holidays(dates: Any, country: str, *, ahead: int = 0, each: bool = False) -> pd.DataFrame:
    """A covariate `holiday`, which counts the public holidays in each row's day, week, month or quarter.

    Args:
        dates: The rows' dates, or a series that has them as its index. A row of a week or more begins at its date,
            unless all the dates are the ends of months.
        country: Its code in the `holidays` package, such as `"US"`; or with a region, such as `"DE-BY"`.
        ahead: How many further rows to give, for a forecast. A run and a forecast each pick their own by date.
        each: Whether every holiday gets a column of its own, in place of one for all.
    """
    import pandas as pd

    if isinstance(dates, pd.Series | pd.DataFrame) and isinstance(dates.index, pd.DatetimeIndex | pd.PeriodIndex):
        dates = dates.index
    series = as_series(np.zeros(len(dates)), times=dates)
    if not isinstance(series.labels, pd.DatetimeIndex | pd.PeriodIndex):
        raise DataError("Holidays need the rows' dates, and these are not dates of the usual calendar.")
    index = series.labels.append(series.dates_after(whole(0)(ahead, "ahead") + 1))
    first, stop = _days_of(index)
    calendar = _calendar(country, range(first[0].year, stop[-1].year + 1))
    days: dict[str, list[Any]] = {} if each else {"holiday": []}
    for day in sorted(calendar):
        for name in calendar.get_list(day) if each else ["holiday"]:
            days.setdefault(re.sub(r"\W+", "_", re.sub(r"\(.*", "", name)).strip("_").lower(), []).append(day)
    found = {name: pd.DatetimeIndex(own) for name, own in days.items()}
    counts = {name: own.searchsorted(stop) - own.searchsorted(first) for name, own in found.items()}
    return pd.DataFrame(counts, index[:-1], dtype=float)


def _days_of(index: pd.Index) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The first day of each row but the last, and the day after its last."""
    import pandas as pd

    days = (index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)).normalize()
    day = pd.Timedelta(days=1)
    if (days[1:] - days[:-1]).median() <= day:
        return days[:-1], days[:-1] + day
    if days.is_month_end.all():
        months = round((days[1] - days[0]).days / 30.44)
        return days[:-1] + day - pd.DateOffset(months=months), days[:-1] + day
    return days[:-1], days[1:]


def _calendar(country: str, years: range) -> Any:
    try:
        from holidays import country_holidays
    except ImportError as error:
        raise MissingDependencyError('Holidays need their package: pip install "smcframe[holidays]".') from error
    code, _, region = str(country).partition("-")
    try:
        return country_holidays(code.upper(), subdiv=region or None, years=years)
    except NotImplementedError:
        raise OptionError(
            f"The holidays package has no calendar {country!r}: give a country's code, such as 'US', or with a "
            "region, such as 'DE-BY'."
        ) from None
