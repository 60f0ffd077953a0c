"""The known maxima of real series, reached from poor starts."""

import numpy as np
import pytest

import smcframe as smc
from smcframe import exact, inference
from support.fitting import THOROUGH

METHODS = ["search", "if2"]
VARIANCES = {"tau2": (0, None), "sigma2": (0, None)}
SEEDS = range(1, 3 if THOROUGH else 2)
STARTS = 3 if THOROUGH else 1

pytestmark = [pytest.mark.parametrize("method", METHODS), pytest.mark.parametrize("seed", SEEDS)]


def trend(**options):
    return smc.Pipeline("trend", x0_mean=0.0, x0_variance=1.0, **options)


def check(fit, true, maximum):
    print(f"{fit}: {maximum - true:.3f} below the maximum, after {fit.evaluations} runs")
    assert maximum - 0.3 < true < maximum + 0.01
    assert abs(fit.log_likelihood - true) < 5 * fit.standard_error
    assert not fit.exact


def test_the_gaussian_trend(data, method, seed):
    y, pipeline = data("pfilter_sample.csv").y, trend(tau2=5.0, sigma2=0.1).particles(2000).seed(seed)
    fit = inference.maximize(pipeline, y, VARIANCES, method=method, exact=False, starts=STARTS)
    check(fit, exact.kalman_log_likelihood(fit.pipeline.model, y), -593.469)


def test_the_cauchy_trend(data, method, seed):
    y, pipeline = data("pfilter_sample.csv").y, trend(noise="cauchy", tau2=0.1, sigma2=5.0).particles(5000).seed(seed)
    fit = inference.maximize(pipeline, y, VARIANCES, method=method, starts=STARTS)
    check(
        fit,
        exact.grid(fit.pipeline.model, y, bounds={"level": (-10, 10)}, nodes=2000, smooth=False).log_likelihood,
        -589.431,
    )


def test_the_volatility_of_the_pound(data, method, seed):
    returns = data("gbp_usd_1981_1985.csv").return_pct
    y, bounds = returns - returns.mean(), {"phi": (-1, 1), "sigma": (0, None), "beta": (0, None)}
    pipeline = smc.Pipeline("stochastic-volatility", phi=0.5, sigma=0.8, beta=2.0).particles(2000).seed(seed)
    fit = inference.maximize(pipeline, y, bounds, method=method, starts=STARTS)
    check(
        fit, exact.grid(fit.pipeline.model, y, bounds={"h": (-5, 5)}, nodes=200, smooth=False).log_likelihood, -918.653
    )


def test_the_seat_belt_law_for_van_drivers(data, method, seed):
    """Durbin and Koopman (1997) found an effect of -0.278, and a deviation of 0.0245 for the level."""
    table = data("seatbelts.csv")
    y, month = table.VanKilled, np.arange(len(table)) % 12
    if THOROUGH:  # the season's 11 effects are fitted too
        season = {f"month{each}": (month == each) * 1.0 - (month == 11) for each in range(11)}
    else:  # its shape is that of the months' means, and only its size is fitted
        shape = np.log(y.groupby(month).transform("mean"))
        season = {"season": shape - shape.mean()}
    covariates = {"law": table.law * 1.0, **season}
    pipeline = smc.Pipeline(
        "additive",
        trend={"order": 1, "tau2": 0.05, "x0_mean": 2.3, "x0_variance": 0.25},
        regression={"coefficients": dict.fromkeys(covariates, 0.0), "fixed": True},
        errors="poisson",
    )
    bounds = {"trend.tau2": (0, None)} | {f"regression.coefficients.{name}": (None, None) for name in covariates}
    fit = inference.maximize(
        pipeline.particles(2000).seed(seed), y, bounds, method=method, covariates=covariates, starts=1
    )
    print(fit, fit.evaluations)
    # The effect's own standard error is about 0.14.
    assert fit.parameters["regression.coefficients.law"] == pytest.approx(-0.278, abs=0.05)
    assert np.sqrt(fit.parameters["trend.tau2"]) == pytest.approx(0.0245, rel=0.25)
