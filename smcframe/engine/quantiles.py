"""Exact weighted quantiles of a cloud that may be spread over workers."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from smcframe.engine.weights import Weights
from smcframe.kernels.lazy import quantiles as kernels

if TYPE_CHECKING:
    from smcframe.executors.base import Communicator

_MOST_OFFERED = 1024
"""Distinct values in one message. Beyond that, the workers first narrow them down together."""
_Offer = tuple[np.ndarray, np.ndarray | None]
"""Rising values: all that some workers have, with their weights; or if they are many, a few evenly spaced."""


def quantiles(
    values: np.ndarray, weights: Weights, probabilities: np.ndarray, centre: float, spread: float
) -> np.ndarray:
    """For each rising probability, the least value up to which the weights reach it.

    `centre` and `spread` are a rough mean and deviation, the same on every worker.
    """
    share, bins = weights.share, np.empty(len(values), np.uint16)
    sums, *others = share.sweep(_histogram, values, weights, centre, spread, bins)
    for other in others:
        sums += other
    if share.undivided:
        return kernels.finish(values, weights.values, share.scale, bins, sums, probabilities)
    sums = share.communicator.sum(sums)
    found, remainders = kernels.locate(sums, probabilities)
    near = np.concatenate(share.sweep(lambda low, high: low + kernels.members(bins[low:high], found).astype(np.int64)))
    if share.alone:
        return kernels.finish(values[near], weights.values[near], share.scale, bins[near], sums, probabilities)
    integers = kernels.to_integers(weights.values[near], share.scale)
    return _select(values[near], integers, _targets(sums, found, remainders), share.communicator)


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
    """Which values are offered depends on the workers, but that only changes the number of rounds."""
    values, integers = _distinct(values, integers)
    most = max(_MOST_OFFERED, 8 * len(targets))
    while True:
        offered, weights = workers.reduce(_offer(values, integers, most), functools.partial(_pooled, most=most))
        if weights is not None:
            return offered[np.searchsorted(np.cumsum(weights), targets)] + 0.0
        cuts = np.concatenate([[0], np.searchsorted(values, offered, "right"), [len(values)]])
        sums = workers.sum(np.diff(np.concatenate([[0], np.cumsum(integers)])[cuts]))
        through = np.cumsum(sums)
        found = np.searchsorted(through, targets)
        targets = _targets(sums, found, targets - (through - sums)[found])
        kept = np.repeat(np.bincount(found, minlength=len(sums)) > 0, np.diff(cuts))
        values, integers = values[kept], integers[kept]


def _offer(values: np.ndarray, integers: np.ndarray | None, most: int) -> _Offer:
    return (values, integers) if len(values) <= most else (values[:: -(-len(values) // most)].copy(), None)


def _pooled(left: _Offer, right: _Offer, most: int) -> _Offer:
    values = np.concatenate([left[0], right[0]])
    if left[1] is None or right[1] is None:
        return _offer(np.unique(values), None, most)
    return _offer(*_distinct(values, np.concatenate([left[1], right[1]])), most)


def _distinct(values: np.ndarray, integers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not len(values):
        return values, integers
    order = np.argsort(values)
    values = values[order]
    firsts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
    return values[firsts], np.add.reduceat(integers[order], firsts)
