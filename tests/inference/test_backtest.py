"""Backtests of a random walk, whose forecasts and scores have closed forms."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import smcframe as smc
from smcframe import exact, inference
from smcframe.errors import DataError, OptionError, SmcWarning
from smcframe_models import Additive
from support.walk import Walk, posterior

Y = smc.simulate(Walk(), 30, seed=3).observations
OPTIONS = {"horizon": 3, "origins": 5}


def crps(y, mean, std):
    z = (y - mean) / std
    return std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


@pytest.fixture(scope="module")
def found():
    return inference.backtest(Walk(), Y, period=2, **OPTIONS)


def test_the_scores_are_those_of_the_normal_forecast_from_each_origin(found):
    rows = []
    for origin in range(23, 28):
        _, means, stds = posterior(Y, origin)
        mean, std = means[origin + 1 : origin + 4], np.hypot(stds[origin + 1 : origin + 4], 1)
        y, scale = Y[origin : origin + 3], np.abs(Y[2:origin] - Y[: origin - 2]).mean()
        rows.append([np.abs(y - mean) / scale, crps(y, mean, std), np.abs(y - mean) < stats.norm.ppf(0.9) * std])
    np.testing.assert_allclose(found.by_horizon[["mase", "crps", "coverage_80"]].T, np.mean(rows, axis=0), rtol=1e-3)
    np.testing.assert_allclose([found.mase, found.crps, found.coverage[0.8]], np.mean(rows, axis=(0, 2)), rtol=1e-3)


def test_the_naive_forecast_repeats_the_last_period_and_widens_with_each(found):
    own = found.frame.loc[27]
    std = np.sqrt(np.mean((Y[2:27] - Y[:25]) ** 2) * np.array([1, 1, 2]))
    np.testing.assert_allclose(own["naive_median"], Y[[25, 26, 25]])
    np.testing.assert_allclose(own["naive_crps"], crps(Y[27:], Y[[25, 26, 25]], std), rtol=1e-3)


@pytest.mark.parametrize("method", ["particles", "enkf"])
def test_one_pass_gives_the_very_forecasts_of_separate_runs(method, found):
    pipeline = smc.Pipeline(Walk()).particles(4000).seed(1).compile(False).method(method)
    frame = inference.backtest(pipeline, Y, exact=False if method == "particles" else None, **OPTIONS).frame
    for origin in (23, 27):
        np.testing.assert_array_equal(
            frame.loc[origin, "mean"], pipeline.run(Y[:origin]).forecast(3).observations.mean()
        )
    np.testing.assert_allclose(frame["crps"], found.frame["crps"], atol=0.15)


def test_a_forecast_has_its_own_covariates_and_dates_and_skips_what_is_missing():
    dates = pd.period_range("2020Q1", periods=30, freq="Q")
    y, x = pd.Series(Y, dates).mask(dates == "2025Q2"), {"x": pd.Series(np.arange(30.0) % 5, dates)}
    model = Additive(trend={}, regression={"coefficients": {"x": 2.0}})
    found = inference.backtest(model, y, horizon=4, origins=["2024Q4", 28], covariates=x)
    alone = exact.kalman(model, y[:20], covariates=x).forecast(4, covariates=x)
    own = found.frame.loc[dates[19]]
    np.testing.assert_allclose(own["mean"], alone.observations.mean())
    assert (own["time"].tolist(), found.period, len(found.frame)) == (list(alone.index), 4, 6)
    assert own[["mase", "crps", "coverage_80", "naive_mase"]].isna().sum().tolist() == [1] * 4


def test_a_refit_sees_only_the_past():
    seen = []

    def refit(y, covariates):
        seen.append(len(y))
        return Walk(sigma=len(y))

    frame = inference.backtest(Walk(), Y, refit=refit, refit_every=3, **OPTIONS).frame
    assert seen == [23, 26]
    assert frame.loc[(27, 1), "mean"] == pytest.approx(posterior(Y, 27, sigma=26)[1][28])


def test_named_parameters_are_fitted_again():
    bounds = {"sigma": (0.1, 5)}
    frame = inference.backtest(Walk(), Y, horizon=1, origins=[12], refit=bounds).frame
    sigma = max(np.linspace(0.1, 3, 150), key=lambda each: posterior(Y[:12], sigma=each)[0])
    assert frame["mean"].item() == pytest.approx(posterior(Y, 12, sigma=sigma)[1][13], abs=0.02)


def test_the_table_and_the_picture_show_the_scores(found):
    assert str(found).splitlines()[-1].split()[:3] == ["all", f"{found.mase:.3f}", f"{found.naive.mase:.3f}"]
    axes = found.plot()
    np.testing.assert_array_equal(axes[2].lines[0].get_ydata(), found.by_horizon["crps"])
    pyplot.close(axes[0].figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": 20}, "fewer origins"),
        ({"horizon": 0}, "horizon"),
        ({"origins": [30]}, "from 1 to 29"),
        ({"origins": []}, "from 1 to 29"),
        ({"origins": ["May"]}, "no row of the data"),
        ({"origins": [4], "period": 4}, "shorter period"),
        ({"levels": [80]}, "A level"),
        ({"levels": [1.0]}, "A level"),
        ({"refit": True}, "parameters to fit"),
        ({"refit": lambda y, covariates: None}, "return a model"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        inference.backtest(Walk(), Y, **options)


def test_scores_that_do_not_exist_are_not_passed_over():
    with pytest.raises(DataError, match="nothing to score"):
        inference.backtest(Walk(), [1, 2, 3, np.nan], horizon=1, origins=1)
    with pytest.warns(SmcWarning, match="no MASE"):
        inference.backtest(Walk(), [1, 1, 1, 2], horizon=1, origins=1)


def test_a_level_that_is_given_twice_counts_once():
    assert str(inference.backtest(Walk(), Y, horizon=1, origins=1, levels=[0.8, 0.8])).count("in 80%") == 1
