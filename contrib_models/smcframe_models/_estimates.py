"""Quick estimates from a series, good enough to start from. None of them runs a filter."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

NORMAL_MAD = 0.6745
_MOST_ROWS = 20_000
_MOST_RATIO = 20.0
"""Particles cannot be weighed by an observation much sharper than their own moves."""


def filled(values: np.ndarray) -> np.ndarray:
    """The series with straight lines across its gaps."""
    present = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), present, values[present])


def robust_variance(values: np.ndarray) -> float:
    """A variance that a few wild values do not move."""
    spread = np.median(np.abs(values - np.median(values))) / NORMAL_MAD
    return float(spread**2 or np.var(values))


def noise_variances(
    values: np.ndarray, polynomials: Sequence[np.ndarray], least: Sequence[float], covariates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fits a sum of recursions, white noise and a regression, by Gaussian maximum likelihood with a vague x0.

    Each polynomial in the lag turns its component into noise, so their product turns the series into a sum of
    moving averages, whose covariance is banded. `least` bounds each variance, over that of the white noise.

    Returns:
        The variances, that of the white noise last; the regression's coefficients; and their variances.
    """
    from scipy import optimize

    product = functools.partial(functools.reduce, np.convolve)
    whole = product(polynomials, np.ones(1))
    others = [
        product([*polynomials[:at], *polynomials[at + 1 :]], np.ones(1)) for at in range(len(polynomials))
    ]
    padded = [np.pad(each, (0, len(whole) - len(each))) for each in [*others, whole]]
    bands = np.array([np.correlate(each, each, "full")[len(whole) - 1 :] for each in padded])
    columns = np.column_stack(
        [np.convolve(each[:_MOST_ROWS], whole, "valid") for each in [values, *covariates]]
    )
    unit = np.std(values)
    columns[:, 0] /= unit

    def deviance(log_ratios: np.ndarray) -> float:
        return _generalised_fit(np.append(np.exp(log_ratios), 1.0) @ bands, columns)[0]

    bounds, best = np.log([(each, _MOST_RATIO) for each in least]), np.empty(0)
    if polynomials:
        # The likelihood is flat toward a variance of zero, so a search may stall there.
        starts = [bounds @ [share, 1 - share] for share in (0.2, 0.6)]
        searches = [
            optimize.minimize(deviance, start, bounds=bounds, tol=1e-7, options={"eps": 1e-4})
            for start in starts
        ]
        best = min(searches, key=lambda search: search.fun).x
    ratios = np.append(np.exp(best), 1.0)
    _, scale, coefficients, spreads = _generalised_fit(ratios @ bands, columns)
    return ratios * scale * unit**2, coefficients * unit, spreads * scale * unit**2


def _generalised_fit(band: np.ndarray, columns: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
    """The first column regressed on the rest, where the errors' autocovariances are a multiple of `band`.

    Returns:
        The deviance for each row, the multiple, the coefficients, and their variances over the multiple.
    """
    from scipy import linalg

    rows = len(columns)
    # A trace of white noise keeps the factorisation alive where two components share a root.
    band = np.append(band[0] * (1 + 1e-13), band[1:rows])
    root = linalg.cholesky_banded(np.repeat(band[:, None], rows, axis=1), lower=True)
    white = linalg.lapack.dtbtrs(root, columns, uplo="L")[0]
    sizes = np.linalg.norm(white[:, 1:], axis=0) + 1e-150
    inverse = np.linalg.pinv(white[:, 1:] / sizes) / sizes[:, None]
    coefficients = inverse @ white[:, 0]
    scale = max(float(np.mean((white[:, 0] - white[:, 1:] @ coefficients) ** 2)), 1e-12)
    return np.log(scale) + 2 * np.mean(np.log(root[0])), scale, coefficients, np.sum(inverse**2, axis=1)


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
