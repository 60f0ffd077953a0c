"""The unscented filter, against Kalman's answers and against the textbook's weighted sums."""

import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import errors, exact
from smcframe.distributions import Cauchy, MultivariateNormal, Normal, Poisson
from smcframe_models import Trend
from support.sketch import sketch


def swing(v):
    return np.stack([v[0] + 0.3 * v[1], v[1] - 0.9 * np.sin(v[0]) + 0.05 * v[0] * v[1]])


def seen(v):
    return np.sin(v[0]) + 0.2 * v[1] ** 2


def textbook(y, mean, cov, alpha, beta, kappa):
    scale = alpha**2 * (2 + kappa)
    weights = np.array([1 - 2 / scale, *[0.5 / scale] * 4])
    cov_weights = weights + np.eye(5)[0] * (1 - alpha**2 + beta)
    means, total = [], 0.0

    def points():
        root = np.linalg.cholesky(scale * cov)
        return mean[:, None] + np.hstack([np.zeros((2, 1)), root, -root])

    for value in y:
        moved = swing(points())
        mean = moved @ weights
        cov = (cov_weights * (moved - mean[:, None])) @ (moved - mean[:, None]).T + 0.04 * np.eye(2)
        predicted = seen(points())
        deviations = predicted - predicted @ weights
        variance = cov_weights @ deviations**2 + 0.09
        gain = (points() - mean[:, None]) @ (cov_weights * deviations) / variance
        total += stats.norm.logpdf(value, predicted @ weights, np.sqrt(variance))
        mean, cov = mean + gain * (value - predicted @ weights), cov - variance * np.outer(gain, gain)
        means.append(mean)
    return total, means


@pytest.mark.parametrize("points", [(1, 2, 0), (0.5, 2, 1), (1, 0, 1)])
def test_it_is_the_textbooks_filter_even_for_a_model_that_cannot_be_traced(points):
    mean, cov = np.array([1.0, 0.0]), np.array([[0.3, 0.1], [0.1, 0.2]])
    model = sketch(
        initial=lambda step: {"x": MultivariateNormal(mean, cov)},
        transition=lambda x, step: {"x": Normal(swing(np.asarray(x["x"])), 0.2)},
        observation=lambda x, step: Normal(seen(x["x"]), 0.3),
    )
    y = smc.simulate(model, 15, seed=1).observations
    result = exact.unscented_kalman(model, y, **dict(zip(("alpha", "beta", "kappa"), points, strict=True)))
    total, means = textbook(y, mean, cov, *points)
    assert result.log_likelihood == pytest.approx(total, abs=1e-9)
    np.testing.assert_allclose(result.filtered.mean("x"), means, atol=1e-9)


def test_it_is_kalmans_with_lags_whose_noise_is_singular():
    model = Trend(order=2, tau2=0.01, sigma2=1.0)
    y = smc.simulate(model, 20, seed=1).observations
    found, truth = exact.unscented_kalman(model, y, alpha=0.3), exact.kalman(model, y)
    assert found.log_likelihood == pytest.approx(truth.log_likelihood, abs=1e-8)
    np.testing.assert_allclose(found.smoothed.std("level"), truth.smoothed.std("level"), atol=1e-8)


def test_other_noise_counts_by_its_mean_and_variance():
    counts = sketch(observation=lambda x, step: Poisson(50 + x["x"]))
    normal = sketch(observation=lambda x, step: Normal(50 + x["x"], np.sqrt(50)))
    found = exact.unscented_kalman(counts, [44])
    assert found.log_likelihood == pytest.approx(exact.kalman(normal, [44]).log_likelihood)


def test_what_it_cannot_take_is_refused():
    with pytest.raises(errors.UnsupportedError, match=r"Cauchy.*Pipeline"):
        exact.unscented_kalman(sketch(transition=lambda x, step: {"x": Cauchy(x["x"], 1)}), [0.0])
    with pytest.raises(errors.OptionError, match="negative variance"):
        exact.unscented_kalman(sketch(), [0.0], kappa=-1)
    with pytest.raises(errors.OptionError, match="alpha"):
        exact.unscented_kalman(sketch(), [0.0], alpha=0)
