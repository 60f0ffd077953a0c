"""The damped trend, the harmonics and the quick filter, against one joint normal written out by hand."""

import gc
import weakref

import attrs
import numpy as np
import pytest
from scipy import integrate, stats

import smcframe as smc
from smcframe import exact
from smcframe.errors import OptionError
from smcframe.model import validation_cache
from smcframe_models import DampedTrend, Structural, components, quick_filter

STEPS = np.arange(1, 41)
TREND = {"tau2": 0.3, "x0_variance": 2.0, "damping": 0.8, "slope_tau2": 0.05, "slope_variance": 0.2}
DRIFT = {"drift_variance": 0.04, "drift_damping": 0.97}
Y = np.where(STEPS % 9 == 0, np.nan, np.random.default_rng(0).normal(size=40).cumsum())
WHOLE = Structural(
    trend=TREND | DRIFT,
    seasonal={"period": 4, "count": 9, "tau2": 0.02, "x0_variance": 1.5, "decay": 1.0},
    seasons={"long": {"period": 10.4, "count": 2, "x0_variance": 0.7}},
    ar={"coefficients": [0.5, 0.2], "tau2": 0.1},
    sigma2=0.6,
)


def trend_covariance():
    """Each shock to the slope adds a geometric series to the level."""
    lags = np.maximum(STEPS[:, None] - STEPS, 0)
    shocks, slope, drift = (1 - 0.8**lags) / 0.2, (1 - 0.8**STEPS) / 0.2, (1 - 0.97**STEPS) / 0.03
    walk = 2 + 0.3 * np.minimum.outer(STEPS, STEPS)
    return walk + 0.05 * shocks @ shocks.T + 0.2 * np.outer(slope, slope) + 0.04 * np.outer(drift, drift)


def whole_covariance():
    apart = np.abs(STEPS[:, None] - STEPS)
    short = (1.5 + 0.02 * np.minimum.outer(STEPS, STEPS)) * sum(np.cos(np.pi * j * apart / 2) / j for j in (1, 2))
    long = 0.7 * sum(np.cos(2 * np.pi * j * apart / 10.4) for j in (1, 2))
    weights = [1.0, 0.5]
    for _ in range(300):
        weights.append(0.5 * weights[-1] + 0.2 * weights[-2])
    return trend_covariance() + short + long + 0.1 * np.correlate(weights, weights, "full")[301:][apart]


def log_density(covariance, mean=0.0):
    seen = ~np.isnan(Y)
    return stats.multivariate_normal(cov=(covariance + 0.6 * np.eye(40))[seen][:, seen]).logpdf((Y - mean)[seen])


def test_a_damped_trend_with_drift_has_the_likelihood_of_its_joint_normal():
    model = DampedTrend(**TREND, **DRIFT, drift=0.4, x0_mean=-1, sigma2=0.6)
    mean = -1 + 0.4 * (1 - 0.97**STEPS) / 0.03
    assert exact.kalman(model, Y).log_likelihood == pytest.approx(log_density(trend_covariance(), mean))


def test_so_have_two_seasons_of_which_one_is_no_whole_number_of_steps():
    result = exact.kalman(WHOLE, Y)
    assert result.log_likelihood == pytest.approx(log_density(whole_covariance()))
    seasons = result.smoothed.mean("seasonal") + result.smoothed.mean("long")
    np.testing.assert_allclose(result.diagnostics["adjusted"], Y - seasons)


def test_known_waves_are_added_and_take_no_room_in_the_state():
    season = {"period": 365.25, "count": 0, "cosines": [3, 0, 1], "sines": [0, 2, 0]}
    result = exact.kalman(Structural(trend=TREND | DRIFT, seasonal=season, sigma2=0.6), Y)
    angle = 2 * np.pi * STEPS / 365.25
    mean = 3 * np.cos(angle) + 2 * np.sin(2 * angle) + np.cos(3 * angle)
    assert result.log_likelihood == pytest.approx(log_density(trend_covariance(), mean))
    assert "seasonal_waves" not in result.filtered.names


def test_the_state_does_not_grow_with_the_period():
    for period in (52.18, 8766):
        states, _ = smc.simulate(Structural(seasonal={"period": period, "count": 3}), 2, seed=1)
        assert states["seasonal_waves"].shape == (2, 6)


def test_the_quick_filter_has_the_same_likelihood():
    short = [np.cos(np.pi * STEPS / 2), np.sin(np.pi * STEPS / 2), np.cos(np.pi * STEPS)]
    long = [wave(2 * np.pi * j * STEPS / 10.4) for j in (1, 2) for wave in (np.cos, np.sin)]
    stationary = 0.1 * 0.8 / (1.2 * (0.8**2 - 0.5**2))
    priors = np.array([[2, 0.2, 0.04, stationary, stationary, 1.5, 1.5, 0.75, 0.7, 0.7, 0.7, 0.7]])
    noises = np.array([[0.3, 0.05, 0, 0.1, 0, 0.02, 0.02, 0.01, 0, 0, 0, 0]])
    dynamics = np.array([[0.6, 0.8, 0.97, 0.5, 0.2]])
    design = np.column_stack(short + long)
    (means, variances), _, _ = quick_filter.filtered(Y, design, np.zeros(40), False, dynamics, priors, noises)
    found = np.nansum(stats.norm.logpdf(Y, means[0], np.sqrt(variances[0] + 0.6)))
    assert found == pytest.approx(log_density(whole_covariance()))


@pytest.mark.parametrize(("count", "size", "mean", "variance"), [(0, 2, 0.5, 0.3), (40, 1e4, 1, 1), (3, 0.5, -2, 0.1)])
def test_its_update_by_a_count_is_the_integral(count, size, mean, variance):
    grid = np.linspace(-12, 12, 20_001)
    joint = stats.nbinom.pmf(count, size, size / (size + np.exp(grid))) * stats.norm.pdf(grid, mean, variance**0.5)
    mass, first, second = (integrate.trapezoid(joint * grid**power, grid) for power in range(3))
    expected = np.log(mass), first / mass, second / mass - (first / mass) ** 2
    found = quick_filter._given_count(float(count), float(size), float(mean), float(variance))
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("errors", ["normal", "lognormal"])
def test_the_checks_that_the_librarys_own_code_is_spared_would_pass(errors):
    @attrs.frozen(kw_only=True)
    class Checked(Structural):
        pass

    @attrs.frozen(kw_only=True)
    class CheckedAlone(DampedTrend):
        pass

    whole = attrs.evolve(WHOLE, errors=errors, regression={"coefficients": ["x"]})
    for model, kind in ((whole, Checked), (DampedTrend(**TREND, **DRIFT, errors=errors), CheckedAlone)):
        checked = kind(**attrs.asdict(model, recurse=False))
        assert validation_cache.is_proven(model)
        assert not validation_cache.is_proven(checked)
        data = {"y": np.exp(Y), "covariates": {"x": np.sqrt(STEPS)} if model is whole else None}
        assert exact.kalman(checked, **data).log_likelihood == exact.kalman(model, **data).log_likelihood


def test_a_component_of_the_users_is_checked():
    class Mine(components.Harmonics):
        pass

    assert not validation_cache.is_proven(Structural(seasons={"mine": Mine()}))


def test_what_a_result_keeps_for_its_forecasts_goes_with_it():
    result = exact.kalman(DampedTrend(errors="lognormal"), np.exp(Y))
    result.forecast(2)
    kept = weakref.ref(result.forecaster.known.structure)
    del result
    gc.collect()
    assert kept() is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seasonal": {"period": 1.5}}, "2 or more"),
        ({"seasonal": {"cosines": [1.0]}}, "as many of each"),
        ({"seasons": {"trend": {"period": 7}}}, "new names"),
        ({"seasons": [7, 365.25]}, "new names"),
        ({"trend": {"damping": 1.2}}, "damping"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        Structural(**options)
