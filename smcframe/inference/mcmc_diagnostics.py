"""R-hat and effective sample sizes of draws shaped (chains, draws), as in Vehtari and others (2021).

Chains that are too short to tell, or that never moved, have an infinite R-hat and a size of 0.
"""

from __future__ import annotations

import math

import numpy as np


def rhat(draws: np.ndarray) -> float:
    """The larger of the rank-normalised split R-hats of the draws and of their distances from the median."""
    if not _telling(draws):
        return math.inf
    halves = _split(draws)
    return max(_ratio(_normal_scores(each)) for each in (halves, np.abs(halves - np.median(halves))))


def bulk_ess(draws: np.ndarray) -> float:
    return _ess(_normal_scores(_split(draws))) if _telling(draws) else 0.0


def tail_ess(draws: np.ndarray) -> float:
    """The lesser of those of the 5% and 95% quantiles."""
    return min(_ess(_split(draws <= each)) for each in np.quantile(draws, [0.05, 0.95])) if _telling(draws) else 0.0


def standard_error(draws: np.ndarray) -> float:
    """The Monte Carlo error of the mean."""
    return float(draws.std(ddof=1) / math.sqrt(_ess(_split(draws)))) if _telling(draws) else math.inf


def _telling(draws: np.ndarray) -> bool:
    return draws.shape[1] >= 8 and bool(np.ptp(_split(draws), axis=1).any())


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]]).astype(float)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    _, which, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[which]
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4)).reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[float, float]:
    """Within the chains, and in all."""
    return draws.var(axis=1, ddof=1).mean(), draws.var(axis=1).mean() + draws.mean(axis=1).var(ddof=1)


def _ratio(draws: np.ndarray) -> float:
    within, whole = _variances(draws)
    return math.sqrt(whole / within) if within else math.inf


def _ess(draws: np.ndarray) -> float:
    (within, whole), length = _variances(draws), draws.shape[1]
    if not whole:
        return 0.0
    power = np.abs(np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - np.fft.irfft(power)[:, :length].mean(axis=0) / length) / whole
    correlations[0] = 1
    # Geyer's initial monotone sequence: the sums of pairs are positive, and fall.
    pairs = np.minimum.accumulate(correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1))
    return float(draws.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / math.log10(draws.size)))
