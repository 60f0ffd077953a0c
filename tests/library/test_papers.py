"""The papers' examples, at the papers' numbers of particles."""

import numpy as np
import pytest

import smcframe as smc
import smcframe_models as models
from smcframe_models import suited

pytestmark = pytest.mark.filterwarnings("ignore:The weights collapsed")


def smooth(model, y, particles, lag, *names, proposal="system-noise"):
    pipeline = smc.Pipeline(model).particles(particles).seed(1).proposal(proposal).smoother("fixed-lag", lag=lag)
    return pipeline.summaries(components=names, quantiles=(), predicted=False, filtered=False).run(y)


def test_the_variance_of_a_seismic_signal_rises_by_orders_of_magnitude_at_its_arrival(data):
    y = data("mye1f.csv").y.to_numpy()
    model = suited(models.seismic, y)
    smoothed = smooth(model, y[:1200], 10_000, 20, "log10_signal.tau2", "background", "signal").smoothed
    log_variance, background = smoothed.mean("log10_signal.tau2"), smoothed.mean("background")
    assert log_variance[200:600].max() < -2 < 0.5 < log_variance[645:].min()
    assert 620 <= 200 + np.argmax(log_variance[200:] > 0) <= 640
    assert background[640:].std() < 1.2 * background[:600].std()
    assert smoothed.mean("signal")[:600].std() < 0.1 * background[:600].std()


def test_most_of_nine_outliers_planted_in_the_lynx_series_are_found(data):
    found = []
    for seed in range(5):
        y = data("lynx.csv").log10_timsac.to_numpy(copy=True)
        planted = np.random.default_rng(seed).choice(len(y), 9, replace=False)
        y[planted] += 1
        noise = smooth(suited(models.ar_outliers, y, order=11), y, 1000, 10, "fitted").diagnostics["noise"]
        found.append(np.sum(noise[planted] > 0.5))
        assert np.sum(np.abs(np.delete(noise, planted)) > 0.5) <= 1
    assert min(found) >= 6 and np.mean(found) >= 7


@pytest.mark.parametrize(
    ("file", "make", "options", "lag", "falls"),
    [
        ("whard.csv", models.multiplicative_seasonal, {"period": 12}, 25, ("1974-07", "1975-04")),
        (
            "japan_gdp.csv",
            models.switching_seasonal,
            {"period": 4, "errors": "lognormal"},
            20,
            ("2008Q1", "2009Q1"),
        ),
    ],
)
def test_real_series_decompose_into_a_smooth_trend_and_a_stable_season(data, file, make, options, lag, falls):
    frame, period = data(file), options["period"]
    y = frame.iloc[:, 1].to_numpy()
    result = smooth(suited(make, y, **options), y, 100_000, lag, "trend", "seasonal", "fitted")
    trend, seasonal = result.smoothed.mean("trend"), result.smoothed.mean("seasonal")
    noise, adjusted = result.diagnostics["noise"], result.diagnostics["adjusted"]
    np.testing.assert_allclose(np.exp(trend + seasonal) * noise, y)
    np.testing.assert_allclose(np.exp(seasonal) * adjusted, y)

    def roughness(series):
        return np.median(np.abs(np.diff(series, 2)))

    assert roughness(trend) < 0.05 * roughness(np.log(y))
    assert np.corrcoef(seasonal[period:], seasonal[:-period])[0, 1] > 0.9
    assert np.abs(np.convolve(seasonal, np.ones(period) / period, "valid")).max() < 0.25 * seasonal.std()
    assert np.log(noise).std() < 0.3 * seasonal.std()
    before, after = (trend[frame.iloc[:, 0] == date].item() for date in falls)
    assert after < before - 0.04


def test_volatility_about_the_nikkei_peaks_in_the_crash_of_1990(data):
    y = data("nikkei225.csv").close.to_numpy()[:800]
    volatility = smooth(suited(models.MovingVariance, y), y, 10_000, 20, "volatility").smoothed.mean()
    assert volatility[520:700].max() > 5 * np.median(volatility[:480])
    assert volatility.argmax() > np.argmax(y)


@pytest.mark.parametrize(
    "make", [lambda y: models.switching_variances(), lambda y: suited(models.switching_variances, y)]
)
def test_the_noisy_regime_is_found(make):
    regimes = smc.Switch({"quiet": {"sigma2": 0.01}, "noisy": {"sigma2": 0.1}})
    states, y = smc.simulate(smc.Switching(models.Trend(tau2=0.001, x0_variance=0.01), truth=regimes), 400, seed=1)
    noisy = smooth(make(y), y, 50_000, 20, "observation.noisy").smoothed.mean()
    assert np.mean((noisy > 0.5) == states["truth.noisy"]) > 0.9


@pytest.mark.parametrize("proposal", ["system-noise", "rao-blackwell"])
def test_the_slope_and_jump_models_take_over_where_they_should(proposal):
    t = np.arange(1, 201)
    truth = 0.1 * np.clip(t - 40, 0, 20) - 2.0 * (t > 100) + 0.04 * np.clip(t - 130, 0, 50) - 1.5 * (t > 180)
    y = truth + np.random.default_rng(1).normal(0, 0.1, len(t))
    names = ("level", "trend.flat", "trend.slope", "trend.jump")
    smoothed = smooth(suited(models.switching_trend, y), y, 10_000, 20, *names, proposal=proposal).smoothed
    level, flat, slope, jump = map(smoothed.mean, names)
    # Few particles make a jump, so the lag before it rests on few paths. That stretch is left out.
    assert slope[43:57].min() > 0.9 and slope[136:160].min() > 0.9
    assert jump[100] > 0.95 and jump[180] > 0.95
    assert flat[:20].mean() > 0.5 and slope[65:80].mean() < 0.3
    assert np.sqrt(np.mean((level - truth) ** 2)) < 0.06


def test_a_two_year_cycle_is_told_from_trend_and_season():
    t = np.arange(1, 121)
    cycle = np.sin(2 * np.pi * t / 8) * np.linspace(1, 2, len(t))
    y = 0.001 * t**2 + np.resize([2, -1, -2, 1], len(t)) + cycle + np.random.default_rng(1).normal(0, 0.3, len(t))
    found = smooth(suited(models.seasonal_cycle, y, period=4), y, 30_000, 12, "cycle").smoothed.mean()
    assert np.sqrt(np.mean((found - cycle) ** 2)) < 0.2


def test_the_growth_model_finds_its_state_and_its_six_parameters(data):
    frame = data("nlmodel.csv")
    truth = {
        "decay": 0.5,
        "growth": 25,
        "amplitude": 8,
        "gain": 0.05,
        "log_tau2": 0,
        "log_sigma2": np.log(10),
    }
    smoothed = smooth(models.self_organizing_growth(), frame.y, 10_000, 20, "x", *truth).smoothed
    assert np.mean(np.sign(smoothed.mean("x")) == np.sign(frame.x_true)) > 0.9
    for name, value in truth.items():
        assert abs(smoothed.mean(name)[-1] - value) < 3 * smoothed.std(name)[-1]
    assert smoothed.std("gain")[-1] < 0.015


VANS = {"errors": "poisson", "seasonal.period": 12, "regression.coefficients": "law", "trend.tau2": 0.0245**2}


def test_the_seat_belt_law_has_its_published_effect_on_the_count_of_van_drivers_killed(data):
    frame, effects = data("seatbelts.csv"), [-0.5, -0.25, 0.0]
    y, covariates = frame.VanKilled, frame[["law"]]
    model = suited(models.Additive, y, covariates, **VANS, **{"regression.fixed": True})
    pipelines = [smc.Pipeline(model, **{"regression.coefficients.law": each}) for each in effects]
    profile = [each.particles(30_000).seed(1).log_likelihood(y, covariates=covariates) for each in pipelines]
    square, linear, _ = np.polyfit(effects, profile, 2)
    assert -linear / (2 * square) == pytest.approx(-0.278, abs=0.06)


def test_a_coefficient_that_has_collapsed_is_reported(data):
    frame = data("seatbelts.csv")
    pipeline = smc.Pipeline(suited(models.Additive, frame.VanKilled, frame, **VANS)).particles(500).seed(1)
    with pytest.warns(smc.SmcWarning, match="'regression.law' has collapsed to"):
        pipeline.run(frame.VanKilled, covariates=frame[["law"]])


@pytest.mark.parametrize("period", [2, 3, 12])
def test_the_state_of_factors_has_the_likelihood_and_the_means_of_the_linear_model_of_logs(period):
    values = {"trend.tau2": 1e-4, "seasonal.tau2": 1e-3, "sigma2": 0.02, "trend.x0_variance": 0.01}
    values |= {"trend.slope_mean": 0.05, "seasonal.pattern": np.linspace(-0.3, 0.3, period)}
    linear, nonlinear = (
        smc.bind(make(period=period).model, values)
        for make in (models.multiplicative_seasonal, models.nonlinear_seasonal)
    )
    y = smc.simulate(linear, 15, seed=1).observations
    exact, found = smc.exact.kalman(linear, y), smc.Pipeline(nonlinear).particles(40_000).seed(1).compile(False).run(y)
    error = np.sqrt(np.sum(1 / found.ess))
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=5 * error)
    for name in ("trend", "seasonal"):
        mean, spread = exact.filtered.mean(name), exact.filtered.std(name)
        assert np.all(np.abs(found.filtered.mean(name) - mean) < 5 * error * spread)
        np.testing.assert_allclose(found.filtered.mean(f"{name}_factor"), np.exp(mean + spread**2 / 2), rtol=0.02)
