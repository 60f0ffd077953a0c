"""Quick estimates from a series, good enough to start from. None of them runs a filter."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import scipy

NORMAL_MAD = 0.6745
_MOST_ROWS = 20_000
_MISSING_RATIO = 1e4
MOST_RATIO = 20.0
"""Particles cannot be weighed by an observation much sharper than their own moves."""
_CLEARLY = 0.7
"""One mean squared error over another."""


def filled(values: np.ndarray) -> np.ndarray:
    """The series with straight lines across its gaps."""
    present = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), present, values[present])


def robust_variance(values: np.ndarray) -> float:
    """A variance that a few wild values do not move."""
    spread = np.median(np.abs(values - np.median(values))) / NORMAL_MAD
    return float(spread**2 or np.var(values))


def noise_variances(
    values: np.ndarray,
    polynomials: Sequence[np.ndarray],
    least: Sequence[float],
    covariates: np.ndarray,
    period: int = 0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fits a sum of recursions, white noise and a regression, by Gaussian maximum likelihood with a vague x0.

    `least` bounds each recursion's variance, over that of the white noise.

    The likelihood looks one step ahead, so it may let a slope chase a season that the model fits badly, such as
    one that grows. Given the season's `period`, a trend too stiff for that is tried as well, and is taken if it
    forecasts a period ahead clearly better.

    Returns:
        The variances, that of the white noise last; the regression's coefficients; and their variances.
    """
    unit = np.nanstd(values)
    first = np.argmax(~np.isnan(values))
    rows = slice(first, first + _MOST_ROWS)
    differenced = _Differenced(values[rows] / unit, polynomials, covariates[:, rows])
    ratios = differenced.likeliest([(each, MOST_RATIO) for each in least])
    most = [max(_stiff_ratio(each, period), low) for each, low in zip(polynomials, least, strict=True)]
    if np.any(ratios > np.multiply(most, 1.001)):
        stiff = differenced.likeliest(list(zip(least, most, strict=True)))
        if differenced.forecast_error(stiff, period) < _CLEARLY * differenced.forecast_error(ratios, period):
            ratios = stiff
    _, white, coefficients, spreads = differenced.fit(ratios)
    return np.append(ratios, 1.0) * white * unit**2, coefficients * unit, spreads * white * unit**2


def _stiff_ratio(polynomial: np.ndarray, period: int) -> float:
    """At this ratio, a second-order trend has no more power at the season's frequency than the white noise."""
    return (2 * np.sin(np.pi / period)) ** 4 if period and list(polynomial) == [1, -2, 1] else MOST_RATIO


class _Differenced:
    """A sum of recursions, with each one's polynomial in the lag applied.

    That leaves a sum of moving averages, whose covariance is banded. A missing value counts as a guess with a
    huge variance.
    """

    def __init__(self, values: np.ndarray, polynomials: Sequence[np.ndarray], covariates: np.ndarray) -> None:
        def product(left_out: int) -> np.ndarray:
            kept = [each for at, each in enumerate(polynomials) if at != left_out]
            return functools.reduce(np.convolve, kept, np.ones(1))

        whole = product(-1)
        missing = np.isnan(values)
        self.columns = np.column_stack([np.convolve(each, whole, "valid") for each in [filled(values), *covariates]])
        self.whole = whole
        self.count = max(len(self.columns) - missing.sum(), 1)
        lags = range(min(len(whole), len(self.columns)))
        others = [product(at) for at in range(len(polynomials))]
        self.own = np.array([[_lagged(each, lag).sum() for each in others] for lag in lags])
        variances = np.where(missing, _MISSING_RATIO, 1.0)
        self.white = np.array([np.convolve(variances, _lagged(whole, lag), "valid") for lag in lags])

    def likeliest(self, limits: Sequence[tuple[float, float]]) -> np.ndarray:
        """The ratios of least deviance, each within its limits."""
        if not limits:
            return np.empty(0)
        bounds = np.log(limits)
        # The likelihood is flat toward a variance of zero, so one search may stall there.
        starts = [bounds @ [share, 1 - share] for share in (0.2, 0.6)]
        search = functools.partial(scipy.optimize.minimize, bounds=bounds, tol=1e-7, options={"eps": 1e-4})
        ends = [search(lambda logs: self.fit(np.exp(logs))[0], start) for start in starts]
        return np.exp(min(ends, key=lambda end: end.fun).x)

    def forecast_error(self, ratios: np.ndarray, steps: int) -> float:
        """The mean squared error of the forecasts within the series, so many steps ahead."""
        root = self._root(ratios)
        residuals = self.columns[:, 0] - self.columns[:, 1:] @ self.fit(ratios)[2]
        shocks = scipy.linalg.lapack.dtbtrs(root, residuals[:, None], uplo="L")[0][:, 0]
        # Away from gaps, the factor's columns settle to the weights of one moving average.
        settled = root[:, np.argmin(root[0, : max(len(shocks) - len(root), 1)])]
        response = scipy.signal.lfilter(settled, self.whole, scipy.signal.unit_impulse(steps))
        return float(np.mean(np.convolve(shocks, response)[: len(shocks)] ** 2))

    def _root(self, ratios: np.ndarray) -> np.ndarray:
        bands = self.white + (self.own @ ratios)[:, None]
        bands[0] *= 1 + 1e-13  # which keeps the factorisation alive where two components share a root
        return scipy.linalg.cholesky_banded(bands, lower=True)

    def fit(self, ratios: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
        """Generalised least squares, given each recursion's variance over that of the white noise.

        Returns:
            The deviance for each observation; the white variance; the coefficients; their variances over it.
        """
        root = self._root(ratios)
        target, *rest = scipy.linalg.lapack.dtbtrs(root, self.columns, uplo="L")[0].T
        design = np.reshape(rest, (len(rest), len(target))).T
        sizes = np.linalg.norm(design, axis=0) + 1e-150
        inverse = np.linalg.pinv(design / sizes) / sizes[:, None]
        coefficients = inverse @ target
        white = max(float(np.sum((target - design @ coefficients) ** 2)) / self.count, 1e-12)
        deviance = np.log(white) + 2 * np.sum(np.log(root[0])) / self.count
        return deviance, white, coefficients, np.sum(inverse**2, axis=1)


def _lagged(weights: np.ndarray, lag: int) -> np.ndarray:
    """Each weight times the one `lag` places on."""
    return weights * np.append(weights, np.zeros(lag))[lag:]


def first_pattern(values: np.ndarray, period: int, periods: int) -> np.ndarray:
    """The seasonal pattern of the first few periods: the mean departures from a centred moving average."""
    window = np.ones(period) if period % 2 else np.convolve(np.ones(period), [0.5, 0.5])
    start = values[: (periods + 1) * period]
    half = len(window) // 2
    departures = start[half:-half] - np.convolve(start, window / period, "valid")
    season = (half + np.arange(len(departures))) % period
    pattern = np.bincount(season, departures) / np.bincount(season)
    return pattern - pattern.mean()


def burg(values: np.ndarray, order: int) -> tuple[np.ndarray, float]:
    """The coefficients and innovation variance of a stationary autoregression about zero."""
    forward, backward = values[1:], values[:-1]
    coefficients = np.empty(0)
    variance = float(np.mean(values**2))
    for _ in range(order):
        energy = forward @ forward + backward @ backward
        partial = np.clip(2 * (forward @ backward) / energy, -0.999, 0.999) if energy else 0.0
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        variance *= 1 - partial**2
        forward, backward = (forward - partial * backward)[1:], (backward - partial * forward)[:-1]
    return coefficients, variance


def without_outliers(values: np.ndarray, order: int) -> np.ndarray:
    """An autoregressive series in which gaps, and values that the neighbours belie, are interpolated."""
    doubtful = np.isnan(values)
    clean = filled(values)
    while True:
        for _ in range(5):
            misses = _interpolation_errors(clean, order)
            clean = clean - 0.5 * np.where(doubtful, misses, 0.0)  # half a step, as neighbours move together
        sizes = np.where(doubtful, 0.0, np.abs(misses))
        limit = max(3.5 * np.sqrt(robust_variance(misses[~doubtful])), 0.8 * sizes.max())
        if sizes.max() <= limit or np.sum(doubtful & ~np.isnan(values)) > len(values) / 8:
            return clean
        doubtful |= sizes > limit


def _interpolation_errors(values: np.ndarray, order: int) -> np.ndarray:
    centred = values - values.mean()
    weights = np.append(1.0, -burg(centred, order)[0])
    kernel = np.correlate(weights, weights, "full") / (weights @ weights)
    return np.convolve(np.pad(centred, order), kernel, "valid")
