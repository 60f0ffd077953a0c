import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import smcframe as smc
import smcframe_models as models
from smcframe import exact

LINEAR = ["trend", "trend_lags", "seasonal", "seasonal_lags"]
GAS = {
    "trend.tau2": 8e-6,
    "trend.x0_mean": 4.75,
    "trend.x0_variance": 0.5,
    "trend.slope_mean": 0.01,
    "trend.slope_variance": 0.002,
    "seasonal.tau2": 0.0033,
    "seasonal.pattern": [0.3, 0.1, -0.35, -0.05],
    "seasonal.x0_variance": 0.04,
    "sigma2": 0.0018,
}


def by_statsmodels(y):
    """Its prior is for the first observation: the level, the next step's slope, and three seasons."""
    reference = UnobservedComponents(y, "smooth trend", seasonal=4)
    level, slope = GAS["trend.x0_variance"], GAS["trend.slope_variance"] + GAS["trend.tau2"]
    trend_cov = [[level + slope, slope], [slope, slope + GAS["trend.tau2"]]]
    shift = np.array([[-1, -1, -1], [1, 0, 0], [0, 1, 0]])
    seasonal_cov = GAS["seasonal.x0_variance"] * shift @ shift.T + np.diag([GAS["seasonal.tau2"], 0, 0])
    mean = np.array([4.76, 0.01, 0.3, -0.05, -0.35])
    reference.ssm.initialize_known(mean, linalg.block_diag(trend_cov, seasonal_cov))
    reference.loglikelihood_burn = reference.ssm.tolerance = 0
    return reference.smooth([GAS["sigma2"], GAS["trend.tau2"], GAS["seasonal.tau2"]])


def by_rao_blackwell(model, y):
    pipeline = smc.Pipeline(model).particles(4).seed(1).proposal("rao-blackwell", linear=LINEAR)
    return pipeline.smoother("fixed-lag", lag=len(y)).run(y)


@pytest.mark.parametrize("method", [exact.kalman, by_rao_blackwell])
def test_the_gaussian_decomposition_of_uk_gas_equals_that_of_statsmodels(data, method):
    y = np.log(data("ukgas.csv").y.to_numpy())
    expected, result = by_statsmodels(y), method(smc.bind(models.seasonal(period=4), GAS), y)
    assert result.log_likelihood == pytest.approx(expected.llf_obs.sum(), abs=1e-6)
    for name, part in (("trend", expected.level), ("seasonal", expected.seasonal)):
        np.testing.assert_allclose(result.filtered.mean(name), part.filtered, atol=1e-7)
        np.testing.assert_allclose(result.smoothed.mean(name), part.smoothed, atol=1e-7)
        np.testing.assert_allclose(result.smoothed.variance(name), part.smoothed_cov, rtol=1e-5)
    np.testing.assert_allclose(result.diagnostics["adjusted"], y - expected.seasonal.smoothed, atol=1e-7)
    np.testing.assert_allclose(result.diagnostics["noise"], expected.smoothed_measurement_disturbance[0], atol=1e-7)


def test_an_autoregression_and_a_regression_equal_a_dense_gaussian():
    u, y = np.random.default_rng(0).normal(size=(2, 12))
    model = models.Additive(
        ar={"coefficients": [0.5, -0.3], "tau2": 2},
        regression={"coefficients": {"u": 1.5}, "x0_variance": 0.7},
        mean=0.4,
    )
    companion = np.array([[0.5, -0.3], [1, 0]])
    stationary = linalg.solve_discrete_lyapunov(companion, np.diag([2.0, 0]))
    lagged = [(np.linalg.matrix_power(companion, lag) @ stationary)[0, 0] for lag in range(len(y))]
    expected = stats.multivariate_normal(0.4 + 1.5 * u, linalg.toeplitz(lagged) + 0.7 * np.outer(u, u) + np.eye(12))
    assert exact.kalman(model, y, covariates={"u": u}).log_likelihood == pytest.approx(expected.logpdf(y))


@pytest.mark.parametrize("file", ["ukgas.csv", "johnsonjohnson.csv"])
def test_suited_seasonal_variances_cannot_be_much_bettered(data, file):
    y = np.log(data(file).iloc[:, 1].to_numpy())
    model = models.suited(models.seasonal, y, period=4)
    found = exact.kalman_log_likelihood(model, y)
    for path in ("trend.tau2", "seasonal.tau2", "sigma2"):
        for factor in (0.1, 0.5, 2, 10):
            other = smc.bind(model, {path: factor * smc.lookup(model, path)})
            assert exact.kalman_log_likelihood(other, y) < found + 0.2


@pytest.mark.parametrize(
    "model",
    [
        models.Trend(order=2, noise="pearson", errors="t"),
        models.seasonal(period=4, noise="mixture"),
        smc.bind(
            models.multiplicative_seasonal(period=4),
            {"trend.x0_variance": 1e-3, "seasonal.x0_variance": 1e-3},
        ),
        models.ar_outliers(order=3),
        models.seismic(order=2),
        models.MovingVariance(),
        models.switching_variances(),
        models.switching_trend(),
        models.switching_seasonal(),
    ],
)
def test_heavy_tails_regimes_and_drifting_variances_can_be_rao_blackwellised(model):
    y = smc.simulate(model, 8, seed=1).observations
    pipeline = smc.Pipeline(model).seed(1).compile(False)
    found = pipeline.particles(4000).proposal("rao-blackwell").log_likelihood(y)
    assert found == pytest.approx(pipeline.particles(100_000).log_likelihood(y), abs=0.25)
