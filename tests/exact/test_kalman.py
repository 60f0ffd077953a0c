import functools
from fractions import Fraction

import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.structural import UnobservedComponents

import smcframe as smc
from smcframe import errors, exact
from smcframe.distributions import Cauchy, MultivariateNormal, Normal, Poisson
from smcframe_models import NonlinearGrowth
from support.sketch import sketch
from support.walk import Walk, Y, posterior

close = functools.partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-8)


def linear(mean, cov, transition, noise, design, error):
    return sketch(
        lambda step: {"x": MultivariateNormal(mean, cov)},
        lambda x, step: {"x": MultivariateNormal(transition @ x["x"], noise)},
        lambda x, step: MultivariateNormal(design @ x["x"], error),
    )


def assert_same(result, theirs):
    close(result.increments, theirs.llf_obs)
    for stage in ("predicted", "filtered", "smoothed"):
        summary = getattr(result, stage)
        means = np.column_stack([summary.mean(name) for name in summary.names])
        close(means, getattr(theirs, f"{stage}_state").T[: len(result)])
        close(summary.covariance(), getattr(theirs, f"{stage}_state_cov").T[: len(result)])


def test_the_nile_reference(data):
    model = sketch(
        lambda step: {"x": Normal(1000, 1e5**0.5)},
        lambda x, step: {"x": Normal(x["x"], 1469.1**0.5)},
        lambda x, step: Normal(x["x"], 15099**0.5),
    )
    result = exact.kalman(model, data("nile.csv")["flow"])
    close(result.log_likelihood, -639.306901)
    close([result.filtered.mean()[-1], result.filtered.variance()[-1]], [798.3703, 4032.158], rtol=2e-7)


def test_trend_and_season_with_gaps_equal_statsmodels(data):
    y = np.log(data("ukgas.csv")["y"].to_numpy())
    y[[0, 7, 30, 31, 32, 33, 34, 107]] = np.nan

    def transition(x, step):
        return {
            "level": Normal(x["level"] + x["slope"], 0.01),
            "slope": Normal(x["slope"], 0.003),
            "season": Normal(-x["season"] - x["lags"].sum(axis=0), 0.06),
            "lags": smc.stack([x["season"], x["lags"][0]]),
        }

    first = {
        "level": Normal(5, 1),
        "slope": Normal(),
        "season": Normal(),
        "lags": Normal(np.zeros((2, 1)), 1),
    }
    model = sketch(lambda step: first, transition, lambda x, step: Normal(x["level"] + x["season"], 0.04))
    theirs = UnobservedComponents(y, "local linear trend", seasonal=4, loglikelihood_burn=0, tolerance=0)
    theirs.update(np.square([0.04, 0.01, 0.003, 0.06]))
    step, noise = theirs["transition"], theirs["selection"] @ theirs["state_cov"] @ theirs["selection"].T
    theirs.ssm.initialize_known(step @ [5, 0, 0, 0, 0], step @ step.T + noise)
    result = exact.kalman(model, y, covariance=True)
    assert_same(result, theirs.ssm.smooth())
    assert exact.kalman_log_likelihood(model, y) == result.log_likelihood


@pytest.mark.parametrize("seed", range(4))
def test_singular_and_correlated_noise_equal_statsmodels(seed):
    rng = np.random.default_rng(seed)
    mean, step, design = rng.normal(size=4), 0.4 * rng.normal(size=(4, 4)), rng.normal(size=(3, 4))
    cov, noise, error = (root @ root.T for root in map(rng.standard_normal, [(4, seed), (4, 2), (3, 3)]))
    y = np.where(rng.random((30, 3)) < 0.3, np.nan, rng.normal(size=(30, 3)))
    theirs = KalmanSmoother(
        3, 4, design=design, obs_cov=error, transition=step, selection=np.eye(4), state_cov=noise, tolerance=0
    )
    theirs.bind(y.copy())
    theirs.initialize_known(step @ mean, step @ cov @ step.T + noise)
    assert_same(exact.kalman(linear(mean, cov, step, noise, design, error), y, covariance=True), theirs.smooth())


@pytest.mark.parametrize("variance", [1e8, 1e16, 1e24])
def test_a_very_wide_prior_gives_least_squares(variance):
    y, step = np.array([1.0, 3, 2, 5, 4, 7]), np.array([[1.0, 1], [0, 1]])
    model = linear([0, 0], variance * np.eye(2), step, np.zeros((2, 2)), np.eye(1, 2), [[1.0]])
    result = exact.kalman(model, y, covariance=True)
    design = np.column_stack([np.ones(6), np.arange(1, 7)])
    cov = np.linalg.inv(design.T @ design + np.eye(2) / variance)
    mean = cov @ design.T @ y
    close(result.initial.covariance(), cov)
    close(result.smoothed.mean("x[0]"), design @ mean)
    total = -0.5 * (6 * np.log(2 * np.pi) + y @ (y - design @ mean) - np.log(np.linalg.det(cov) / variance**2))
    close(result.log_likelihood, total)


def test_a_sum_is_known_though_its_terms_are_not():
    model = sketch(
        lambda step: {"a": Normal(0, 1e7), "b": Normal(0, 1e7)},
        lambda x, step: dict(x),
        lambda x, step: Normal(x["a"] + x["b"], 1),
        lambda x, step: {"sum": x["a"] + x["b"]},
    )
    variances = [float(1 / (Fraction(1, 2 * 10**14) + t)) for t in range(1, 6)]
    close(exact.kalman(model, Y).filtered.variance("sum"), variances, rtol=1e-6)


def test_an_observation_with_no_noise():
    result = exact.kalman(Walk(sigma=0.0), Y)
    close(result.log_likelihood, stats.norm.logpdf(np.diff([0, *Y]), 0, [2**0.5, 1, 1, 1, 1]).sum())
    close(result.smoothed.mean(), Y)
    close(result.smoothed.std(), 0)


def test_an_impossible_observation_keeps_the_steps_before_it():
    model, y = Walk(tau=0.0, sigma=0.0), [1.0, 1.0, 2.0]
    assert exact.kalman_log_likelihood(model, y) == -np.inf
    for method in (exact.kalman, exact.extended_kalman):
        with pytest.raises(errors.ImpossibleObservationError, match="step 3") as caught:
            method(model, y)
        close(caught.value.result.increments, [stats.norm.logpdf(1), 0])


def test_an_explosion_is_an_error_and_never_nan():
    model = sketch(transition=lambda x, step: {"x": Normal(1e10 * x["x"], 1)})
    for method in (exact.kalman, exact.kalman_log_likelihood):
        with pytest.raises(errors.ModelError, match="overflowed"):
            method(model, [*[np.nan] * 40, 1.0])


def test_previous_y_is_drawn_from_the_model_where_it_is_missing():
    model, y = (
        sketch(observation=lambda x, step: Normal(x["x"] + 0.5 * step.previous_y, 1)),
        [1, np.nan, 2, 1],
    )
    own = 1 + np.minimum.outer(range(5), range(5)) + np.eye(5)
    recursion = np.linalg.inv(np.eye(5) - 0.5 * np.eye(5, k=-1))[[1, 3, 4]]
    expected = stats.multivariate_normal(cov=recursion @ own @ recursion.T).logpdf([1, 2, 1])
    close(exact.kalman(model, y).log_likelihood, expected)


def test_trajectories_have_the_joint_posterior():
    paths = exact.kalman(Walk(), Y).trajectories(40_000)["x"]
    prior = 1 + np.minimum.outer(range(1, 6), range(1, 6))
    cov = linalg.inv(linalg.inv(prior) + np.eye(5))
    close(paths.mean(axis=0), posterior(Y)[1][1:], atol=4 * 0.79 / 200)
    close(np.cov(paths.T), cov, atol=4 * 0.62 * 2**0.5 / 200)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": lambda x, step: {"x": Normal(np.clip(x["x"], -1e9, 1e9), 1)}}, r"transition.*clip"),
        ({"transition": lambda x, step: {"x": Cauchy(x["x"], 1)}}, r"transition.*Cauchy"),
        ({"initial": lambda step: {"x": Cauchy(0, 1)}}, r"initial.*Cauchy"),
        ({"observation": lambda x, step: Normal(0, np.exp(x["x"]))}, "observation"),
        ({"observation": lambda x, step: Poisson(np.exp(x["x"]))}, "observation"),
        (
            {"transition": lambda x, step: {"x": Normal(x["x"] ** 2 if step.t == 5 else x["x"], 1)}},
            "transition",
        ),
    ],
)
def test_any_other_model_is_refused_with_the_method_at_fault(change, message):
    with pytest.raises(errors.UnsupportedError, match=rf"Sketch\.{message}.*exact\.grid"):
        exact.kalman(sketch(**change), Y)
    assert not exact.is_linear_gaussian(sketch(**change), Y)
    assert exact.is_linear_gaussian(sketch(), Y)


def test_the_extended_filter_and_smoother_follow_the_textbook(data):
    y = data("nlmodel.csv")["y"].to_numpy()[:30]
    mean, variance, total, steps = 0.0, 5.0, 0.0, []
    for t, value in enumerate(y, 1):
        slope = 0.5 + 25 * (1 - mean**2) / (1 + mean**2) ** 2
        ahead, wider = mean / 2 + 25 * mean / (1 + mean**2) + 8 * np.cos(1.2 * t), slope**2 * variance + 1
        steps.append((mean, variance, variance * slope / wider, ahead, wider))
        spread = (ahead / 10) ** 2 * wider + 10
        total += stats.norm.logpdf(value, ahead**2 / 20, spread**0.5)
        mean, variance = ahead + wider * ahead / 10 / spread * (value - ahead**2 / 20), wider * 10 / spread
    smoothed = []
    for before, own, gain, ahead, wider in reversed(steps):
        smoothed.insert(0, (mean, variance))
        mean, variance = before + gain * (mean - ahead), own + gain**2 * (variance - wider)
    result = exact.extended_kalman(NonlinearGrowth(), y)
    close(result.log_likelihood, total)
    close(np.column_stack([result.smoothed.mean("x"), result.smoothed.variance("x")]), smoothed, rtol=1e-6)
