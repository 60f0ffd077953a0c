"""Quantiles and densities where each particle holds a normal distribution."""

from __future__ import annotations

import numpy as np

from smcframe.engine import moments
from smcframe.engine.weights import Weights


def quantiles(
    means: np.ndarray,
    variances: np.ndarray,
    weights: Weights,
    probabilities: np.ndarray,
    centre: float,
    std: float,
) -> np.ndarray:
    """The mixture's quantiles, by Newton's method kept within Cantelli's bounds."""
    from scipy.special import ndtr, ndtri

    if not std:
        return np.full(len(probabilities), centre)
    p = np.clip(probabilities, 1e-15, 1 - 1e-15)
    low, high = centre - std * np.sqrt((1 - p) / p), centre + std * np.sqrt(p / (1 - p))
    points, inverse = centre + std * ndtri(p), 1 / np.maximum(np.sqrt(variances), 1e-12 * std)
    for _ in range(100):
        z = (points[:, None] - means) * inverse
        terms = np.concatenate([ndtr(z), np.exp(-0.5 * z * z) * (inverse / np.sqrt(2 * np.pi))])
        below, slope = moments.mean(terms, weights).reshape(2, -1)
        low, high = np.where(below < p, points, low), np.where(below < p, high, points)
        guess = points - (below - p) / slope
        before, points = points, np.where((guess >= low) & (guess <= high), guess, 0.5 * (low + high))
        if np.max(np.abs(points - before)) < 1e-7 * std:
            break
    return points


def density(means: np.ndarray, variances: np.ndarray, weights: Weights, points: np.ndarray) -> np.ndarray:
    inverse = 1 / np.maximum(np.sqrt(variances), 0.5 * (points[1] - points[0]))
    heights = [
        moments.mean(np.exp(-0.5 * ((some[:, None] - means) * inverse) ** 2) * inverse, weights)
        for some in np.array_split(points, 16)
    ]
    return np.concatenate(heights) / np.sqrt(2 * np.pi)
