"""Quantiles and densities where each particle holds a normal distribution."""

from __future__ import annotations

import functools
import statistics

import numpy as np

from smcframe.engine.weights import Weights
from smcframe.kernels.lazy import LazyModule

_kernels = LazyModule("smcframe.kernels.mixtures")
_MOST_STEPS = 200


def quantiles(
    means: np.ndarray,
    variances: np.ndarray,
    weights: Weights,
    probabilities: np.ndarray,
    centre: float,
    std: float,
) -> np.ndarray:
    """The mixture's quantiles, from those of a normal with its moments, and within Cantelli's bounds."""
    if not std:
        return np.full(len(probabilities), centre)
    share, fine = weights.share, 1e-12 * std + 1e-15 * abs(centre)
    standard = _standard(tuple(probabilities.tolist()))
    search, waiting = centre + std * standard, np.arange(len(probabilities))
    search[1] = standard[1]
    inverses = 1 / np.maximum(np.sqrt(variances), 0.01 * fine)
    for _ in range(_MOST_STEPS):
        sums = np.empty((share.blocks, len(waiting), 3))
        share.each(_kernels.distribution, means, inverses, weights.values, search[0, waiting], share.block, sums)
        waiting = _kernels.refine(search, waiting, share.sum(sums), weights.total, fine)
        if not len(waiting):
            break
    return np.maximum.accumulate(search[0])


def density(means: np.ndarray, variances: np.ndarray, weights: Weights, points: np.ndarray) -> np.ndarray:
    """The mixture's density. A normal too narrow for the spacing of the points is widened to it."""
    share, inverses = weights.share, 1 / np.maximum(np.sqrt(variances), 0.5 * (points[1] - points[0]))
    sums = np.empty((share.blocks, len(points)))
    share.each(_kernels.density, means, inverses, weights.values, points, share.block, sums)
    return share.sum(sums) / weights.total


@functools.lru_cache(maxsize=16)
def _standard(probabilities: tuple[float, ...]) -> np.ndarray:
    """The start of a search, for a mean of 0 and a deviation of 1."""
    p = np.clip(probabilities, 1e-12, 1 - 1e-12)
    points = [statistics.NormalDist().inv_cdf(each) for each in p]
    return np.array([points, p, -1.01 * np.sqrt((1 - p) / p), 1.01 * np.sqrt(p / (1 - p)), np.full(len(p), np.inf)])
