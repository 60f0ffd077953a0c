"""Profiles, against one that scipy finds on a Kalman filter of the test's own."""

import numpy as np
import pytest
from scipy import optimize, stats

import smcframe as smc
from smcframe import inference
from smcframe.errors import OptionError, UnknownNameError
from smcframe.inference.intervals import adjusted
from support import panels
from support.fitting import SCALES, SERIES, WALK, kalman, maximum

BEST, TOP = maximum(lambda tau, sigma: kalman(SERIES, tau, sigma), [1, 1])


def true_profile(tau):
    return maximum(lambda sigma: kalman(SERIES, tau, sigma), [1])[1]


def true_interval(level=0.95):
    floor = TOP - stats.chi2.ppf(level, 1) / 2
    return [optimize.brentq(lambda tau: true_profile(tau) - floor, BEST[0], far, xtol=1e-4) for far in (0.01, 5)]


def test_an_exact_profile_and_its_interval():
    profile = inference.maximize(WALK, SERIES, SCALES, starts=1).profile("tau", 9, level=0.9)
    assert profile.log_likelihoods == pytest.approx([true_profile(each) for each in profile.values], abs=1e-4)
    assert profile.interval == pytest.approx(true_interval(0.9), rel=3e-3)
    assert profile.estimate == pytest.approx(BEST[0], rel=0.01)
    assert list(profile.to_frame()) == ["tau", "log_likelihood", "standard_error", "sigma"]
    assert "90% from" in repr(profile)


def test_a_noisy_profile_is_a_little_wider():
    profile = inference.profile(WALK, SERIES, SCALES, "tau", 10, exact=False, starts=1)
    assert profile.interval == pytest.approx(true_interval(), rel=0.12)
    assert stats.chi2.ppf(0.95, 1) / 2 < profile.cutoff < 2.3
    assert np.all(profile.standard_errors > 0)


@pytest.mark.parametrize(
    "method", [inference.IteratedFiltering(iterations=30), inference.IFAD(iterations=3, steps=16)], ids=["if2", "ifad"]
)
def test_a_profile_by_another_method_holds_its_parameter_and_fits_the_rest(method):
    values = np.geomspace(0.15, 1.2, 8)
    profile = inference.profile(WALK, SERIES, SCALES, "tau", values, method=method, exact=False, starts=1)
    reached = kalman(SERIES, values, profile.others["sigma"])
    assert reached == pytest.approx([true_profile(each) for each in values], abs=0.3)
    assert profile.interval == pytest.approx(true_interval(), rel=0.2)


def test_a_panel_is_profiled_in_one_series_own_parameter():
    data, pipeline, values = panels.panel(2, 30), smc.Pipeline(panels.Town()).seed(1), np.linspace(-0.6, 0.8, 8)
    profile = inference.profile(pipeline, data, {"mu": None}, "mu[town 0]", values, specific="mu", starts=1)
    other = maximum(lambda mu: panels.exact(data["town 1"], mu, 0.5, 0.5), [0])[1]
    assert profile.log_likelihoods == pytest.approx(panels.exact(data["town 0"], values, 0.5, 0.5) + other)


def test_adjusted_intervals_keep_their_coverage_where_plain_ones_lose_it():
    """The estimate is N(0, 1) about the true value 0, and the profile is seen through a great deal of noise."""
    rng, points, covered = np.random.default_rng(0), np.linspace(-6, 6, 20), []
    for estimate in rng.standard_normal(300):
        curve = adjusted(points + estimate, -(points**2) / 2 + 4 * rng.standard_normal(20), 0.8)
        fall = curve.heights.max() - np.interp(0, curve.points, curve.heights)
        covered.append([fall < curve.cutoff, fall < stats.chi2.ppf(0.8, 1) / 2])
    ours, plain = np.mean(covered, axis=0)
    assert ours == pytest.approx(0.8, abs=2.5 * np.sqrt(0.8 * 0.2 / 300))
    assert plain < ours - 0.1


def test_an_interval_that_the_data_do_not_close_runs_to_the_bound():
    noise = np.random.default_rng(1).standard_normal(30)
    with pytest.warns(smc.SmcWarning, match="runs to the bound"):
        profile = inference.profile(WALK, noise, {"tau": (0, None)}, "tau", starts=1)
    floor = maximum(lambda tau: kalman(noise, tau, 1.0), [0.1])[1] - profile.cutoff
    assert profile.interval == (
        0,
        pytest.approx(optimize.brentq(lambda tau: kalman(noise, tau, 1.0) - floor, 0.05, 3), rel=0.02),
    )


def test_given_values_are_the_ones_tried():
    values = np.linspace(1.5, 0.05, 8)
    profile = inference.profile(WALK, SERIES, {"tau": (0, None)}, "tau", values, starts=1)
    assert np.array_equal(profile.values, values[::-1])
    assert profile.log_likelihoods == pytest.approx(kalman(SERIES, profile.values, 1.0))


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        (["phi"], {}, UnknownNameError, "Choose from: tau, sigma"),
        (["tau", [1, 2]], {}, OptionError, "8 or more"),
        (["tau", np.arange(9.0)], {}, OptionError, "strictly between"),
        (["tau"], {"level": 95}, OptionError, "such as 0.95"),
    ],
)
def test_bad_arguments_are_explained(arguments, options, error, message):
    with pytest.raises(error, match=message):
        inference.profile(WALK, SERIES, SCALES, *arguments, **options)
