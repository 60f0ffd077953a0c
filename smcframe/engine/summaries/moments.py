"""Weighted means, variances and covariances, with the same bits on any workers."""

from __future__ import annotations

import functools

import numpy as np

from smcframe.engine.weights import Weights
from smcframe.kernels.lazy import weighing


def as_rows(values: np.ndarray) -> np.ndarray:
    """Contiguous float64, of shape `(rows, particles)`."""
    return np.ascontiguousarray(values, np.float64).reshape(-1, values.shape[-1])


def mean(values: np.ndarray, weights: Weights) -> np.ndarray:
    """The weighted mean of each row, as a flat array."""
    rows = as_rows(values)
    return _sums(rows, weights, np.zeros(len(rows)), _diagonal(len(rows)))[0]


def mean_and_variance(values: np.ndarray, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """Those of each row, as flat arrays. The second pass also corrects the mean's rounding."""
    rows = as_rows(values)
    centres = mean(rows, weights)
    errors, squares = _sums(rows, weights, centres, _diagonal(len(rows)))
    return centres + errors, np.maximum(squares - errors * errors, 0.0)


def covariance(values: np.ndarray, weights: Weights) -> np.ndarray:
    rows = as_rows(values)
    upper = np.triu_indices(len(rows))
    matrix = np.empty((len(rows), len(rows)))
    matrix[upper] = matrix.T[upper] = _sums(rows, weights, mean(rows, weights), np.column_stack(upper))[1]
    return matrix


def _sums(rows: np.ndarray, weights: Weights, centres: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    share = weights.share
    sums = np.empty((share.blocks, 2, len(pairs)))
    share.sweep(weighing.moments, rows, weights.values, centres, pairs, share.block, sums)
    return share.sum(sums) / weights.total


@functools.cache
def _diagonal(rows: int) -> np.ndarray:
    return np.repeat(np.arange(rows), 2).reshape(rows, 2)
