"""A forecast's dates, against the ranges that pandas and xarray make."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pandas import offsets

import smcframe as smc
from smcframe.data.convert import as_series, following_series
from smcframe.errors import DataError, TooLargeError
from support.walk import Walk

PIPELINE = smc.Pipeline(Walk()).particles(50).seed(1).compile(False)
GULF = "Sun Mon Tue Wed Thu"
OFFSETS = [
    *("D", "B", "3B", "2W-WED", "MS", "ME", "BMS", "BME", "SMS", "SME", "SME-10", "BQS", "BQE", "BYS", "BYE-JUN"),
    *("WOM-3FRI", "h", "90min", "bh", "2bh"),
    offsets.BusinessHour(start=["08:00", "13:00"], end=["12:00", "17:00"]),
    offsets.CustomBusinessHour(weekmask=GULF),
    offsets.CDay(weekmask=GULF),
    offsets.CDay(weekmask="Mon Wed Fri"),
    offsets.CBMonthEnd(weekmask=GULF),
    offsets.FY5253(weekday=5, startingMonth=1, variation="nearest"),
    offsets.FY5253(weekday=5, startingMonth=9, variation="last"),
    offsets.FY5253Quarter(weekday=5, startingMonth=1, qtr_with_extra_week=4),
    offsets.LastWeekOfMonth(weekday=3),
    offsets.Easter(),
]


def ahead(dates, steps):
    return list(following_series(as_series(pd.Series(0.0, dates)), steps).index)


@pytest.mark.parametrize("offset", OFFSETS, ids=str)
def test_a_forecast_keeps_to_any_offset_with_or_without_its_name(offset):
    dates = pd.date_range("1995-03-31", periods=90, freq=offset, tz="America/New_York")
    past = dates[:70]
    for index in (past, pd.DatetimeIndex(list(past)), past.delete([3, 21, 22, 50, 68])):
        assert ahead(index, 20) == list(dates[70:])


@pytest.mark.parametrize("day", [28, 29, 30])
def test_a_day_of_the_month_outlasts_february(day):
    dates = [pd.Timestamp(2021, 1, day) + pd.DateOffset(months=n) for n in range(40)]
    assert ahead(dates[:26], 14) == dates[26:]


def test_a_row_that_a_holiday_moved_does_not_move_the_forecast():
    fridays = pd.date_range(end="2024-04-12", periods=22, freq="W-FRI")
    assert ahead([*fridays[:19], pd.Timestamp("2024-03-28")], 2) == list(fridays[20:])


def test_holidays_that_the_data_always_skip_are_skipped():
    years = range(2015, 2025)
    holidays = [f"{year}-12-25" for year in years] + [pd.Timestamp(year, 1, 1) + offsets.Easter() for year in years]
    holidays[10:] = [easter - offsets.Day(2) for easter in holidays[10:]]
    days = list(pd.bdate_range("2015-01-01", "2024-12-31", freq="C", holidays=holidays))
    assert ahead(days[:-300], 300) == days[-300:]


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("1950", periods=70, freq="Y")[::5],
        pd.period_range("2020-01", periods=60, freq="M")[::3],
        pd.period_range("2020-01", periods=20, freq="2M"),
        pd.bdate_range("2020-01-01", periods=40).to_period("D"),
        pd.DatetimeIndex(pd.date_range("2020-01-01", periods=20, freq="500ns", unit="ns").to_numpy()),
    ],
)
def test_periods_and_nanoseconds_keep_their_spacing(index):
    assert list(following_series(as_series(pd.Series(0.0, index[:-8])), 8).index) == list(index[-8:])


def test_rows_missing_by_chance_make_no_calendar():
    rng, days = np.random.default_rng(1), pd.date_range("2020-01-01", periods=1200)
    for count in (40, 100, 400, 1100):
        kept = np.append(rng.random(count - 1) > 0.2, True)
        assert ahead(days[:count][kept], 100) == list(days[count : count + 100])


def test_irregular_dates_go_on_at_their_commonest_gap():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.cumsum([0, 3, 5, 3, 11, 3, 2, 3]), "D")
    assert ahead(days, 2) == [days[-1] + pd.Timedelta(days=n) for n in (3, 6)]


@pytest.mark.parametrize(("start", "zone"), [("2024-09-01", "America/Santiago"), ("2024-10-20 02:30", "Europe/Berlin")])
@pytest.mark.parametrize("named", [True, False])
def test_a_daily_forecast_passes_an_hour_that_is_skipped_or_repeated(start, zone, named):
    past = pd.date_range(start, periods=5, tz=zone)
    found = following_series(as_series(pd.Series(0.0, past if named else list(past))), 10)
    assert list(found.index.date) == list(pd.date_range(start, periods=15).date[5:])
    assert found.index[-1].time() == past[0].time()
    assert found.times.tolist() == list(range(6, 16))


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "julian"])
@pytest.mark.parametrize("frequency", ["6h", "D", "MS", "ME", "YS"])
def test_a_climate_calendar_counts_and_goes_on_in_its_own_days(calendar, frequency):
    dates = xr.date_range("0099-02-20", periods=30, freq=frequency, calendar=calendar, use_cftime=True)
    past = dates[:14].delete(4)
    assert as_series(pd.Series(0.0, past)).times.tolist() == [1, 2, 3, 4, *range(6, 15)]
    assert ahead(past, 16) == list(dates[14:])


@pytest.mark.parametrize("options", [{}, {"calendar": "noleap", "use_cftime": True}])
def test_monthly_means_stay_in_the_middle_of_the_month(options):
    edges = xr.date_range("2001-01-01", periods=41, freq="MS", **options)
    middles = [start + (end - start) / 2 for start, end in itertools.pairwise(edges)]
    assert ahead(middles[:24], 16) == middles[24:]


@pytest.mark.parametrize(
    "offset",
    [
        offsets.CDay(weekmask=GULF, holidays=["2024-01-14"]),
        offsets.CustomBusinessHour(start="10:00", end="13:00", holidays=["2024-01-03"]),
    ],
    ids=["days", "hours"],
)
def test_a_saved_result_knows_the_holidays_ahead(offset, tmp_path):
    dates = pd.date_range("2024-01-01", periods=15, freq=offset)
    PIPELINE.run(pd.Series(0.0, dates[:5])).save(tmp_path / "result.h5")
    assert list(smc.load(tmp_path / "result.h5", model=Walk()).forecast(10).index) == list(dates[5:])


def test_dates_past_the_last_year_are_refused():
    with pytest.raises(DataError, match="last date"):
        ahead(pd.date_range("2000", periods=5, freq="YS"), 9000)


@pytest.mark.parametrize("steps", [10**12, 10**400])
def test_an_absurd_number_of_steps_is_refused(steps):
    for y in ([0.0, 1.0], pd.Series(0.0, pd.date_range("2024", periods=2))):
        with pytest.raises(TooLargeError, match="ask for fewer"):
            PIPELINE.run(y).forecast(steps)
    with pytest.raises(TooLargeError, match="ask for fewer"):
        smc.simulate(Walk(), steps)
