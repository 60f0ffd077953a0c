"""Exact weighted quantiles of a cloud that may be spread over workers."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from smcframe.engine.partition import Share
from smcframe.engine.weights import Weights
from smcframe.kernels.lazy import quantiles as kernels

if TYPE_CHECKING:
    from smcframe.engine.parallel import Communicator

_MEMBER = 24
"""The bytes of one member of a bin."""
_MOST_POOLED = 16_384
"""If so many members of a row's bins would do for all the workers, in equal parts, each is given them all."""
_MOST_OFFERED = 1024
"""If not, they narrow them down together, with so many distinct values in a message."""
_Offer = tuple[np.ndarray, np.ndarray | None]
"""Rising values: all that some workers have, with their weights; or if they are many, a few evenly spaced."""


class Row(NamedTuple):
    """This worker's part of some weighted values, as contiguous float64."""

    values: np.ndarray
    weights: Weights


class Survey:
    """One pass over rows of one share. For each, `sums` holds every block's sums of w d and of w d², where d is a
    value less the row's centre. Given rough spreads too, it bins the values for `quantiles`.
    """

    def __init__(self, rows: Sequence[Row], centres: Sequence[float], spreads: Sequence[float] | None = None) -> None:
        self._rows, self._share = rows, (share := rows[0].weights.share)
        self._bins = [np.empty(0 if spreads is None else share.size, np.uint16) for _ in rows]
        self.sums = np.empty((len(rows), 2, share.blocks))

        def run(low: int, high: int) -> np.ndarray:
            histograms = np.zeros((len(rows), 0 if spreads is None else kernels.BINS), np.int64)
            for at, (values, weights) in enumerate(rows):
                kernels.survey(
                    values[low:high], weights.values[low:high], share.scale, share.block, centres[at],
                    1.0 if spreads is None else spreads[at], self._bins[at][low:high], histograms[at],
                    self.sums[at, 0, low // share.block :], self.sums[at, 1, low // share.block :],
                )  # fmt: skip
            return histograms

        self._histograms = functools.reduce(operator.add, share.sweep(run))

    def quantiles(self, probabilities: np.ndarray) -> list[np.ndarray]:
        """For each row and rising probability, the least value up to which the weights reach it."""
        binned = [
            Binned(row.values, row.weights.values, bins) for row, bins in zip(self._rows, self._bins, strict=True)
        ]
        return selected(binned, self._histograms, probabilities, self._share)


class Binned(NamedTuple):
    values: np.ndarray
    weights: np.ndarray
    bins: np.ndarray


def selected(rows: list[Binned], histograms: np.ndarray, probabilities: np.ndarray, share: Share) -> list[np.ndarray]:
    """The quantiles of each row, from this worker's histogram of it."""
    workers = share.communicator
    histograms = workers.sum(histograms)
    located = [kernels.locate(sums, probabilities) for sums in histograms]

    def collect(low: int, high: int) -> list[Any]:
        # Bytes are joined and pickled in a tenth of the time of arrays.
        return [
            bytearray(kernels.members(values[low:high], weights[low:high], share.scale, bins[low:high], found).data)
            for (values, weights, bins), (found, _) in zip(rows, located, strict=True)
        ]

    own = functools.reduce(_joined, share.sweep(collect))
    few = [each if share.alone or len(each) * workers.size <= _MEMBER * _MOST_POOLED else None for each in own]
    found = []
    for members, pooled, sums, place in zip(own, workers.reduce(few, _joined), histograms, located, strict=True):
        table = np.frombuffer(members if pooled is None else pooled, np.int64).reshape(-1, 3)
        if pooled is None:
            found.append(_narrowed(table[:, 0].view(np.float64), table[:, 1], _targets(sums, *place), workers))
        else:
            found.append(kernels.select(table, *place))
    return found


def quantiles(
    values: np.ndarray, weights: Weights, probabilities: np.ndarray, centre: float, spread: float
) -> np.ndarray:
    """`Survey.quantiles` of one row. `centre` and `spread` are a rough mean and deviation, the same on every worker."""
    return Survey([Row(values, weights)], [float(centre)], [float(spread)]).quantiles(probabilities)[0]


def _joined(left: list[Any], right: list[Any]) -> list[Any]:
    return [None if a is None or b is None else a + b for a, b in zip(left, right, strict=True)]


def _targets(sums: np.ndarray, found: np.ndarray, remainders: np.ndarray) -> np.ndarray:
    """The weights to reach among the values of the found bins alone."""
    kept = np.unique(found)
    return (np.cumsum(sums[kept]) - sums[kept])[np.searchsorted(kept, found)] + remainders


def _narrowed(values: np.ndarray, integers: np.ndarray, targets: np.ndarray, workers: Communicator) -> np.ndarray:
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
