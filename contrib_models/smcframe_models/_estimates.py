"""Quick estimates from a series, good enough to start from. None of them runs a filter."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

NORMAL_MAD = 0.6745


def filled(values: np.ndarray) -> np.ndarray:
    """The series with straight lines across its gaps."""
    present = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), present, values[present])


def robust_variance(values: np.ndarray) -> float:
    """A variance that a few wild values do not move."""
    spread = np.median(np.abs(values - np.median(values))) / NORMAL_MAD
    return float(spread**2 or np.var(values))


def noise_variances(
    values: np.ndarray, polynomials: Sequence[np.ndarray], covariates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fits a sum of recursions, white noise and a regression, by the debiased Whittle likelihood.

    Each polynomial in the lag turns its component into noise, so their product turns the series into a sum of
    moving averages, whose spectrum is linear in the variances (Sykulski and others, 2019).

    Returns:
        The variances, that of the white noise last; the regression's coefficients; and their variances.
    """
    product = functools.partial(functools.reduce, np.convolve)
    whole = product(polynomials, np.ones(1))
    others = [
        product([*polynomials[:at], *polynomials[at + 1 :]], np.ones(1)) for at in range(len(polynomials))
    ]
    count = len(values) - len(whole) + 1
    shapes = np.array([_expected_periodogram(each, count) for each in [*others, whole]])
    columns = [
        np.fft.fft(np.convolve(each, whole, "valid")) / np.sqrt(count) for each in [values, *covariates]
    ]
    target, design = columns[0], np.reshape(columns[1:], (len(covariates), count))
    variances = np.mean(np.abs(target) ** 2) / shapes.mean(axis=1) / len(shapes)
    for _ in range(300):
        spectrum = variances @ shapes + 1e-150
        spread = np.linalg.pinv(((design / spectrum) @ design.conj().T).real)
        coefficients = spread @ ((design / spectrum) @ target.conj()).real
        power = np.abs(target - coefficients @ design) ** 2
        # A multiplicative update, which keeps the variances positive and never lowers the likelihood.
        variances = variances * np.sqrt((shapes @ (power / spectrum / spectrum)) / (shapes @ (1 / spectrum)))
    return variances, coefficients, np.diag(spread)


def _expected_periodogram(weights: np.ndarray, count: int) -> np.ndarray:
    covariances = np.correlate(weights, weights, "full")[len(weights) - 1 :][:count]
    damped = covariances * (1 - np.arange(len(covariances)) / count)
    return np.maximum(2 * np.fft.fft(damped, count).real - damped[0], 1e-12 * damped[0])


def first_pattern(values: np.ndarray, period: int, periods: int) -> np.ndarray:
    """The seasonal pattern of the first few periods: the mean departures from a centred moving average."""
    window = np.ones(period) if period % 2 else np.convolve(np.ones(period), [0.5, 0.5])
    start, half = values[: (periods + 1) * period], len(window) // 2
    departures = start[half:-half] - np.convolve(start, window / period, "valid")
    season = (half + np.arange(len(departures))) % period
    pattern = np.bincount(season, departures) / np.bincount(season)
    return pattern - pattern.mean()


def burg(values: np.ndarray, order: int) -> tuple[np.ndarray, float]:
    """The coefficients and innovation variance of a stationary autoregression about zero."""
    forward, backward = values[1:], values[:-1]
    coefficients, variance = np.empty(0), float(np.mean(values**2))
    for _ in range(order):
        energy = forward @ forward + backward @ backward
        partial = np.clip(2 * (forward @ backward) / energy, -0.999, 0.999) if energy else 0.0
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        variance *= 1 - partial**2
        forward, backward = (forward - partial * backward)[1:], (backward - partial * forward)[:-1]
    return coefficients, variance


def without_outliers(values: np.ndarray, order: int) -> np.ndarray:
    """An autoregressive series in which gaps, and values that the neighbours belie, are interpolated."""
    doubtful, clean = np.isnan(values), filled(values)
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
