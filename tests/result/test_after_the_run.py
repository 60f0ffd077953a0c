"""What can be asked of a finished result: predictions of the past, other quantiles, totals, and a period left over."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smcframe as smc
from smcframe import exact
from smcframe.errors import NotKeptError, OptionError, UnknownNameError, UnsupportedError
from smcframe_models import Trend
from support.walk import Walk, posterior

Y = [1.0, 0.0, np.nan, 1.0, 3.0]
MEANS, STDS = np.transpose([[each[t + 1] for each in posterior(Y, t)[1:]] for t in range(5)])
PARTICLES = smc.Pipeline(Walk()).particles(20_000).seed(1).compile(False)
RUNS = {
    "kalman": (lambda: exact.kalman(Walk(), Y), 1e-9),
    "unscented": (lambda: exact.unscented_kalman(Walk(), Y), 1e-7),
    "grid": (lambda: exact.grid(Walk(), Y, bounds={"x": (-12, 12)}, nodes=300), 0.02),
    "bootstrap": (lambda: PARTICLES.run(Y), 0.08),
    "guided": (lambda: PARTICLES.proposal("guided").run(Y), 0.08),
    "rao-blackwell": (lambda: PARTICLES.proposal("rao-blackwell").run(Y), 0.08),
}


@pytest.mark.parametrize("name", RUNS)
def test_each_observation_is_predicted_from_those_before_it(name):
    run, tolerance = RUNS[name]
    predicted = run().predictions()
    np.testing.assert_allclose([predicted.mean(), predicted.std()], [MEANS, np.hypot(STDS, 1)], atol=tolerance)


@pytest.mark.parametrize("name", ["kalman", "unscented", "grid"])
def test_an_exact_result_gives_any_quantile(name):
    run, tolerance = RUNS[name]
    result, z = run(), stats.norm.ppf(0.9)
    _, means, stds = posterior([*Y, np.nan])
    np.testing.assert_allclose(result.smoothed.quantile("x", 0.9), (means + z * stds)[1:6], atol=tolerance)
    np.testing.assert_allclose(result.predictions().quantile("y", 0.9), MEANS + z * np.hypot(STDS, 1), atol=tolerance)
    ahead = result.forecast(1).observations.quantile("y", [0.9, 0.1])
    np.testing.assert_allclose(ahead, [means[6] + np.array([z, -z]) * np.hypot(stds[6], 1)], atol=3 * tolerance)


@pytest.mark.parametrize("kept", [[], [0.5], [0.2, 0.5]])
def test_later_quantiles_of_a_log_normal_are_those_that_could_have_been_asked_for(kept):
    model, y = Trend(errors="lognormal"), np.exp(Y)
    asked = exact.kalman(model, y, quantiles=[0.99]).forecast(3).observations.quantile("y", 0.99)
    np.testing.assert_allclose(
        exact.kalman(model, y, quantiles=kept).forecast(3).observations.quantile("y", 0.99), asked
    )


def test_a_saved_or_pickled_result_has_them_too(tmp_path):
    result = exact.kalman(Walk(), Y)
    result.save(tmp_path / "r.h5")
    bare = smc.load(tmp_path / "r.h5")
    np.testing.assert_allclose(bare.filtered.quantile("x", 0.3), result.filtered.quantile("x", 0.3))
    with pytest.raises(UnsupportedError, match="need the model"):
        bare.predictions()
    for copy in (smc.load(tmp_path / "r.h5", model=Walk()), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(copy.predictions().mean(), MEANS, atol=1e-9)
    assert pickle.loads(pickle.dumps(result.filtered)).quantile("x", 0.3)[0] == bare.filtered.quantile("x", 0.3)[0]


def test_particles_have_only_the_quantiles_that_were_kept():
    with pytest.raises(NotKeptError):
        PARTICLES.run(Y).filtered.quantile("x", 0.3)


def test_a_total_has_the_spread_and_the_shortfall_of_its_normal():
    _, means, stds = posterior(Y)
    forecast = exact.kalman(Walk(), Y).forecast(6)
    total = forecast.total(steps=4, n=40_000)
    mean, std = 4 * means[5], np.sqrt(16 * stds[5] ** 2 + (16 + 9 + 4 + 1) + 4)
    tail = std * stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05
    found = [
        total.mean,
        total.std,
        total.quantile(0.9),
        total.expected_shortfall(),
        total.expected_shortfall(upper=True),
    ]
    np.testing.assert_allclose(found, [mean, std, stats.norm.ppf(0.9, mean, std), mean - tail, mean + tail], atol=0.25)
    np.testing.assert_allclose(forecast.total("x", slice(4, 6), n=9).draws, forecast.paths(9)["x"][:, 4:].sum(axis=1))
    with pytest.raises(OptionError, match="the forecast has 6"):
        forecast.total(steps=7, n=9)
    with pytest.raises(UnknownNameError, match="'z'"):
        forecast.total("z", n=9)
    with pytest.raises(OptionError, match="more paths"):
        forecast.total(n=9).expected_shortfall(0.01)


@pytest.mark.parametrize(
    ("period", "frequency", "words"),
    [(168, "h", "168 steps (weekly)"), (365.25, "D", "365.25 steps (yearly)"), (37, None, "37 steps")],
)
def test_the_verdict_names_a_period_that_is_left(period, frequency, words):
    t = np.arange(1500)
    y = np.random.default_rng(0).normal(size=1500) + 0.5 * np.sin(2 * np.pi * t / period)
    y += 0.6 * np.cos(4 * np.pi * t / period)
    dates = frequency and pd.date_range("2020-01-01", periods=1500, freq=frequency)
    verdict = exact.kalman(Trend(tau2=1e-8, sigma2=1.3), y, times=dates, smooth=False).verdict()
    assert [words in each.message for each in verdict.findings if each.kind == "period"] == [True]
