"""The fit of the seismic model's two autoregressions."""

import numpy as np
import pytest
from scipy import signal

import smcframe as smc
import smcframe_models as models
from smcframe_models import components, seismogram

BACKGROUND, SIGNAL = [1.2, -0.4], [0.4, -0.8]


def record(arrival, seed, steps=2000):
    """The background's variance, 5.7, hides the signal long before that has died away."""
    shocks = np.random.default_rng(seed).normal(size=(3, steps))
    level = np.interp(np.arange(steps), [arrival, arrival + 5, arrival + 1500], [-6, 1, -3])
    background = signal.lfilter([1], [1, *np.negative(BACKGROUND)], shocks[0])
    quake = signal.lfilter([1], [1, *np.negative(SIGNAL)], 10 ** (level / 2) * shocks[1])
    return 100 + background + quake + 0.5 * shocks[2]


def spectrum(coefficients, tau2=1.0, sigma2=0.0):
    return tau2 * np.abs(signal.freqz([1], [1, *np.negative(coefficients)], 64)[1]) ** 2 + sigma2


def log_distance(first, second):
    return np.sqrt(np.mean(np.log(first / second) ** 2))


@pytest.mark.parametrize(
    ("arrival", "padding", "quiet"), [(300, 0, 300), (1700, 0, 1700), (700, 200, 500), (-20, 0, 1000)]
)
def test_each_autoregression_is_found_wherever_the_signal_arrives(arrival, padding, quiet):
    y = record(arrival, seed=quiet)
    y[:padding], y[1800:1820] = 0.0, np.nan
    found = models.seismic.suited_to(y)
    noise = spectrum(found["background.coefficients"], found["background.tau2"], found["sigma2"])
    # The log spectrum of k parameters fitted to n values has a mean squared error of 2 k / n.
    assert log_distance(noise, spectrum(BACKGROUND, 1.0, 0.25)) < 2 * np.sqrt(2 * 4 / quiet)
    audible = spectrum(SIGNAL) > spectrum(BACKGROUND, 1.0, 0.25)  # elsewhere the record says little of the signal
    assert np.log(spectrum(found["signal.coefficients"]) / spectrum(SIGNAL))[audible].std() < 0.5
    assert found["mean"] == pytest.approx(100, abs=4 * 5 / np.sqrt(quiet))
    assert (found["signal.tau2.prior.high"] > 0) == (arrival < 0)


def test_the_aic_chooses_only_the_orders_that_the_user_leaves_open():
    y = record(600, seed=1, steps=1000)
    for options, orders in (({"order": 3}, [3, 3]), ({"signal.coefficients": [0.1]}, [2, 1])):
        model = models.suited(models.seismic, y, **options)
        assert [len(smc.lookup(model, f"{name}.coefficients")) for name in ("background", "signal")] == orders


def test_the_banded_likelihood_is_the_kalman_filters():
    y = record(10, seed=1, steps=60) - 100
    y[[0, 30, 31]] = np.nan
    processes = [seismogram.Process(np.array([0.9, -0.5, 0.3]), 0.7), seismogram.Process(np.array([-0.6]), 2.0)]
    first, second = (components.Autoregression(coefficients=each.coefficients, tau2=each.tau2) for each in processes)
    exact = smc.exact.kalman_log_likelihood(models.Additive(ar=first, cycle=second, sigma2=0.3), y)
    assert seismogram._deviance(y, processes, 0.3) == pytest.approx(-2 * exact - 57 * np.log(2 * np.pi))
