"""What `automatic` chooses for series whose truth is known, and how it then forecasts."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe import exact, inference
from smcframe.errors import DataError, MissingDependencyError, OptionError
from smcframe_models import StochasticVolatility, Structural, automatic, choose, holidays, suited, waves


def dated(values, frequency="MS", start="2018-01-01"):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=frequency))


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def median(model, y, steps, **covariates):
    return (
        exact.kalman(model, y, smooth=False, **covariates)
        .forecast(steps, **covariates)
        .observations.quantile(None, 0.5)
    )


def periods(model):
    return [each for path, each in smc.parameters(model).items() if path.endswith(".period")]


def test_a_drift_is_carried_on():
    y = dated((0.5 + noise(80)).cumsum() - 20, "QS")
    choice = choose(y)
    assert choice.name == "damped-trend"
    ahead = median(choice.model, y, 9)
    assert (ahead[-1] - ahead[0]) / 8 == pytest.approx(y.diff().mean(), abs=0.1)


def test_the_variances_of_a_long_series_are_those_of_greatest_likelihood():
    y = dated(0.5 * noise(1500).cumsum() + noise(1500, 1), "MS", "1900-01-01")
    model = automatic(y)
    assert (model.tau2, model.sigma2) == pytest.approx((0.25, 1), rel=0.3)  # three standard errors of the first
    top = exact.kalman_log_likelihood(model, y)
    for path in ("tau2", "sigma2"):
        for factor in (0.85, 1.15):
            assert exact.kalman_log_likelihood(smc.bind(model, {path: factor * getattr(model, path)}), y) < top


@pytest.mark.parametrize("multiplies", [False, True])
def test_logs_are_taken_if_the_season_and_the_noise_grow_with_the_level(multiplies):
    t = np.arange(120)
    level, rest = 50 + 2.0 * t, 0.2 * np.sin(np.pi * t / 6) + 0.03 * noise(120)
    choice = choose(dated(level * (1 + rest) if multiplies else level + 100 * rest))
    assert choice.options["errors"] == ("lognormal" if multiplies else "normal")
    assert periods(choice.model) == [12]
    assert f"The {'logs' if multiplies else 'levels'} fit better" in str(choice)
    assert "better with a season of 12 steps" in str(choice)


def test_the_units_of_the_data_change_nothing():
    y = dated(noise(60).cumsum() + np.resize([3, 0, -1, -2], 60), "QS")
    plain = median(automatic(y), y, 4)
    for scale, shift in ((1e-9, 0), (1e6, -1e12)):
        other = scale * y + shift
        np.testing.assert_allclose((median(automatic(other), other, 4) - shift) / scale, plain, atol=0.01)


def test_a_season_that_is_in_doubt_is_shrunk_by_that_doubt():
    pattern = np.resize([1, 0, -1, 0], 40)
    tried = (dated(noise(40, 3) + size * pattern, "QS") for size in np.arange(0, 1, 0.05))
    y, choice = next((y, choice) for y in tried if "averaged" in str(choice := choose(y)))
    weight = float(str(choice).partition("weight of ")[2].partition("%")[0]) / 100
    in_full = automatic(y, period=4)
    assert 0.2 <= weight <= 0.9
    assert choice.model.seasonal.x0_variance / in_full.seasonal.x0_variance == pytest.approx(weight, rel=0.25)
    assert 0 < np.ptp(median(choice.model, y, 4)) < np.ptp(median(in_full, y, 4))


def test_hourly_data_get_a_day_and_a_week_and_beat_last_weeks_values():
    t = np.arange(168 * 5)
    truth = 100 + 30 * np.exp(-(((t % 24 - 18) / 2) ** 2)) + 20 * ((t % 24 > 7) & (t % 24 < 18) & (t % 168 < 120))
    y = dated(truth + 2 * noise(len(t)), "h")
    model = automatic(y[:-168])
    assert periods(model) == [24, 168]
    found = inference.backtest(model, y, horizon=168, origins=1)
    assert found.period == 168
    assert found.mase < 0.9 * found.naive.mase
    assert found.coverage[0.95] > 0.88


def test_daily_data_get_a_week_and_a_year_and_beat_last_years_values():
    t = np.arange(1000)
    y = dated(30 * np.sin(2 * np.pi * t / 365.25) + 15 * (t % 7 > 4) + 4 * noise(1000), "D")
    model = automatic(y[:-90])
    assert periods(model) == [7, 365.25]
    found = inference.backtest(model, y, horizon=90, origins=1)
    assert found.period == 364
    assert found.mase < 0.85 * found.naive.mase


def test_the_crowded_waves_of_a_long_season_are_not_found_in_a_random_walk():
    seasons = waves.of_seasons({"long": 3000.0}, 5500)
    for seed in range(2):
        assert not waves.estimated(noise(5500, seed).cumsum(), seasons, np.empty((5500, 0)))["long"].any()


def test_without_dates_a_usual_period_is_found_and_any_can_be_named():
    assert periods(automatic(np.resize(np.arange(7), 90) + 0.3 * noise(90))) == [7]
    y = 3 * np.sin(2 * np.pi * np.arange(90) / 9.5) + 0.3 * noise(90)
    assert periods(automatic(y, period=9.5)) == [9.5]
    assert periods(suited(Structural, y, seasonal={"period": 9.5}, seasons={"short": {"period": 4}})) == [9.5, 4]
    assert "period= names one" in str(choose(noise(50)))


@pytest.mark.parametrize("size", [1e6, 2])
def test_small_counts_get_their_own_spread_and_bands_that_stop_at_zero(size):
    y = dated(np.random.default_rng(1).negative_binomial(size, size / (size + 3), 150))
    model = automatic(y)
    ahead = smc.Pipeline(model).particles(1000).compile(False).seed(1).run(y).forecast(6).observations
    assert ahead.quantile().min() == 0
    np.testing.assert_allclose(ahead.mean(), 3, atol=1)
    assert np.mean(ahead.std() ** 2 / ahead.mean()) == pytest.approx(1 + 3 / size, rel=0.3)


def test_large_counts_leave_the_levels_before_a_band_would_reach_below_zero():
    y = dated(np.round(np.linspace(2400, 1500, 100) + 15 * noise(100)))
    assert automatic(y).errors.kind == "normal"
    choice = choose(y, horizon=200)
    assert "below zero" in str(choice)
    assert exact.kalman(choice.model, y).forecast(200).observations.quantile().min() > 0


def test_returns_get_the_volatility_model():
    y = smc.simulate(StochasticVolatility(sigma=0.3), 600, seed=1).observations
    assert isinstance(automatic(y), StochasticVolatility)


def test_holidays_and_categories_have_their_effects_estimated():
    dates = pd.date_range("2021-01-01", periods=400)
    covariates = holidays(dates, "US", ahead=3)
    covariates["sky"] = np.random.default_rng(0).choice(["clear", "rain", "snow"], 403, p=[0.6, 0.3, 0.1])
    truth = -8 * covariates["holiday"] + covariates["sky"].map({"clear": 0, "rain": 2, "snow": 5})
    y = truth[:400].astype(float) + 0.5 * noise(400)
    result = exact.kalman(automatic(y, covariates), y, covariates=covariates)
    found = [result.filtered.mean(f"regression.{name}")[-1] for name in ("holiday", "sky:rain", "sky:snow")]
    np.testing.assert_allclose(found, [-8, 2, 5], atol=0.4)
    ahead = result.forecast(2, covariates={"holiday": [1, 0], "sky": ["snow", "snow"]})
    np.testing.assert_allclose(ahead.observations.mean(), [-3, 5], atol=0.5)
    with pytest.raises(DataError, match="'hail', a level that the data before it lack"):
        result.forecast(1, covariates={"holiday": [0], "sky": ["hail"]})


@pytest.mark.parametrize(
    "dates",
    [
        pd.period_range("2024-01", periods=5, freq="M"),
        pd.date_range("2024-01-01", periods=5, freq="MS"),
        pd.date_range("2024-01-31", periods=5, freq="ME"),
    ],
)
def test_a_month_counts_its_holidays_however_it_is_dated(dates):
    assert holidays(dates, "GB-ENG", ahead=1)["holiday"].tolist() == [1, 0, 1, 1, 2, 0]


def test_every_hour_of_a_holiday_has_it_and_each_holiday_may_have_a_column():
    found = holidays(pd.date_range("2024-07-03", periods=72, freq="h", tz="America/New_York"), "US", each=True)
    assert found["independence_day"].tolist() == [0] * 24 + [1] * 24 + [0] * 24
    assert found.sum().sum() == 24


def test_holidays_say_what_they_lack(monkeypatch):
    dates = pd.date_range("2024-01-01", periods=5)
    with pytest.raises(OptionError, match="no calendar 'Atlantis'"):
        holidays(dates, "Atlantis")
    with pytest.raises(DataError, match="need the rows' dates"):
        holidays([1, 2, 3], "US")
    monkeypatch.setitem(sys.modules, "holidays", None)
    with pytest.raises(MissingDependencyError, match=r"smcframe\[holidays\]"):
        holidays(dates, "US")


@pytest.mark.parametrize(
    ("y", "options", "error", "message"),
    [
        ([1.0, 2.0, np.nan, 3.0], {}, DataError, "takes 4 observations"),
        ([2.0] * 9, {}, DataError, "Every observation is 2"),
        (1e200 * noise(9), {}, DataError, "rescale"),
        (np.ones((9, 2)), {}, DataError, "one column"),
        (noise(9), {"errors": "poisson"}, DataError, "whole number"),
        (noise(9), {"period": 1}, OptionError, "2 or more"),
        (noise(9), {"horizon": 2.5}, OptionError, "horizon"),
    ],
)
def test_what_cannot_be_modelled_is_refused(y, options, error, message):
    with pytest.raises(error, match=message):
        automatic(y, **options)


def test_a_season_that_skipped_months_may_hide_is_warned_of():
    y = dated(100 + noise(60))
    with pytest.warns(smc.SmcWarning, match="before 2019-08-01.*may have been missed"):
        automatic(y.drop(y.index[15:19]))


def test_holidays_that_hide_a_weekly_season_are_warned_of_but_not_those_of_prices():
    prices = dated(100 + 0.3 * noise(200).cumsum(), "B")
    holidays = prices.index[np.random.default_rng(1).choice(200, 40, replace=False)]
    sales = prices + noise(200, 1) + np.array([1.5, -1.5, 1.5, -1.5, 0])[prices.index.day_of_week]
    with pytest.warns(smc.SmcWarning, match="may have been missed"):
        automatic(sales.drop(holidays))
    assert periods(automatic(sales.drop(holidays).asfreq("B"))) == [5]
    with warnings.catch_warnings(action="error", category=smc.SmcWarning):
        automatic(prices.drop(holidays))


@pytest.mark.parametrize("shape", [np.exp, np.positive])
def test_growth_without_noise_has_no_season(shape):
    assert periods(automatic(dated(shape(0.01 * np.arange(900)), "D"))) == []


def test_holidays_take_a_series_for_its_dates():
    y = dated(noise(3))
    pd.testing.assert_frame_equal(holidays(y, "US"), holidays(y.index, "US"))
