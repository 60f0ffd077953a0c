"""Marginal densities: a histogram of the weights, smoothed by a normal kernel."""

from __future__ import annotations

import numpy as np

from smcframe.engine.weights import Weights
from smcframe.kernels.lazy import quantiles as kernels

POINTS = 256
LANDMARKS = np.array([0.001, 0.25, 0.75, 0.999])
"""The quantiles from which the range and the bandwidth follow."""


def bandwidth(landmarks: np.ndarray, std: float, ess: float) -> float:
    """Silverman's rule, with the ESS for the sample size."""
    spread = min(std, (landmarks[2] - landmarks[1]) / 1.349) or std or 1e-9 * (abs(landmarks[0]) or 1.0)
    return 0.9 * spread * ess**-0.2


def natural_range(landmarks: np.ndarray, width: float) -> tuple[float, float]:
    """A range that holds nearly all of the weight, but not so much of a heavy tail that the peak is lost."""
    reach = 16 * (landmarks[2] - landmarks[1]) or np.inf
    return max(landmarks[0], landmarks[1] - reach) - 4 * width, min(landmarks[3], landmarks[2] + reach) + 4 * width


def density(values: np.ndarray, weights: Weights, low: float, high: float, width: float) -> np.ndarray:
    """The density at `POINTS` even points from `low` to `high`."""
    share, spacing = weights.share, (high - low) / (POINTS - 1)
    margin = int(min(np.ceil(4 * width / spacing), POINTS))
    first = low - (margin + 0.5) * spacing
    sums = kernels.even_histogram(values, weights.values, share.scale, first, spacing, POINTS + 2 * margin)
    bell = np.exp(-0.5 * (np.arange(-margin, margin + 1) * (spacing / width)) ** 2)
    masses = share.communicator.sum(sums) / (weights.total * share.scale)
    return np.convolve(masses, bell / bell.sum(), "valid") / spacing


def mode(heights: np.ndarray, low: float, high: float) -> float:
    """The peak, placed between the points by a parabola."""
    peak = float(top := int(np.argmax(heights)))
    if 0 < top < len(heights) - 1:
        left, middle, right = heights[top - 1 : top + 2]
        peak += 0.5 * (left - right) / (left - 2 * middle + right)
    return low + peak * (high - low) / (len(heights) - 1)
