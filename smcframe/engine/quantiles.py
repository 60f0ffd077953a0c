"""Exact weighted quantiles of a cloud that may be spread over workers."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from smcframe.engine.weights import Weights
from smcframe.kernels.lazy import quantiles as kernels

if TYPE_CHECKING:
    from smcframe.executors.base import Communicator

_MOST_GATHERED = 8192
"""Distinct values that a worker may be sent. Beyond that, the workers first narrow them down together."""


def quantiles(
    values: np.ndarray, weights: Weights, probabilities: np.ndarray, centre: float, spread: float
) -> np.ndarray:
    """For each rising probability, the least value up to which the weights reach it.

    `centre` and `spread` are a rough mean and deviation, the same on every worker.
    """
    share, bins = weights.share, np.empty(len(values), np.uint16)
    sums, *others = share.each(_histogram, values, weights, centre, spread, bins)
    for other in others:
        sums += other
    if share.alone:
        return kernels.finish(values, weights.values, share.scale, bins, sums, probabilities)
    sums = share.communicator.sum(sums)
    found, remainders = kernels.locate(sums, probabilities)
    positions = kernels.members(bins, found)
    integers = kernels.to_integers(weights.values[positions], share.scale)
    return _select(values[positions], integers, _targets(sums, found, remainders), share.communicator)


def _histogram(
    values: np.ndarray, weights: Weights, centre: float, spread: float, bins: np.ndarray, low: int, high: int
) -> np.ndarray:
    part = slice(low, high)
    return kernels.histogram(values[part], weights.values[part], weights.share.scale, centre, spread, bins[part])


def _targets(sums: np.ndarray, found: np.ndarray, remainders: np.ndarray) -> np.ndarray:
    """The weights to reach among the values of the found bins alone."""
    kept = np.unique(found)
    return (np.cumsum(sums[kept]) - sums[kept])[np.searchsorted(kept, found)] + remainders


def _select(values: np.ndarray, integers: np.ndarray, targets: np.ndarray, workers: Communicator) -> np.ndarray:
    values, integers = _distinct(values, integers)
    allowed = max(_MOST_GATHERED // workers.size, 4 * len(targets))
    while True:
        # Each worker offers all its values if they are few, and otherwise some, evenly spaced.
        stride = max(1, -(-len(values) // allowed))
        offers = workers.allgather((values[::stride], integers if stride == 1 else None))
        offered = np.concatenate([some for some, _ in offers])
        if all(weights is not None for _, weights in offers):
            values, integers = _distinct(offered, np.concatenate([weights for _, weights in offers]))
            return values[np.searchsorted(np.cumsum(integers), targets)] + 0.0
        splitters = np.unique(offered)
        bins = np.searchsorted(splitters, values)
        sums = np.zeros(len(splitters) + 1, np.int64)
        np.add.at(sums, bins, integers)
        sums = workers.sum(sums)
        through = np.cumsum(sums)
        found = np.searchsorted(through, targets)
        targets = _targets(sums, found, targets - (through - sums)[found])
        kept = np.isin(bins, found)
        values, integers = values[kept], integers[kept]


def _distinct(values: np.ndarray, integers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, positions = np.unique(values, return_inverse=True)
    sums = np.zeros(len(distinct), np.int64)
    np.add.at(sums, positions, integers)
    return distinct, sums
