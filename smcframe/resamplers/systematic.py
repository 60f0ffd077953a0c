"""Resamplers that lay evenly spaced points across the running sum of the weights (Kitagawa, 1996, appendix).

They keep the particles' order, so each worker finds its own particles' offspring, and only those that cross to
another worker are sent: each once, with a count.
"""

from __future__ import annotations

import abc
import bisect
import itertools
import weakref
from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import numpy as np

from smcframe.engine.ancestors import Lineage, Route
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context, Resampler
from smcframe.engine.weights import Weights
from smcframe.errors import OptionError
from smcframe.kernels.lazy import quantiles, resampling
from smcframe.kernels.schemes import GRID, OWN_OFFSETS, RANDOM_OFFSET
from smcframe.resamplers.arguments import checked_weights
from smcframe.support.validation import fraction

if TYPE_CHECKING:
    from smcframe.kernels.resampling import UniformGrid


class Ordered(Resampler):
    """Offspring j of m, counted from 1, goes to the particle at (j - offset) / m of the running sum."""

    __slots__ = ()

    @abc.abstractmethod
    def _offset(self, uniform: float) -> float:
        """The offset of every point, or `OWN_OFFSETS` for one each."""

    @property
    def scheme(self) -> tuple[int, float] | None:  # type: ignore[override]
        return (GRID, self._offset(RANDOM_OFFSET)) if self._is_just(Ordered) else None

    def ancestors(self, weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        weights, size = checked_weights(weights, size)
        weights /= weights.max()
        scale = 2.0 ** min(51, 62 - len(weights).bit_length())
        uniform = float(rng.random())
        total = int(quantiles.to_integers(weights, scale).sum())
        grid = resampling.UniformGrid(scale, total, size, 1, self._offset(uniform), int(uniform * 2**53), 0)
        ancestors = np.empty(size, np.int64)
        resampling.fill_ancestors(grid, weights, 0, 0, 0, ancestors)
        return ancestors

    def select(self, arrays: Arrays, weights: Weights, t: int, context: Context) -> Lineage:
        if self.sort_by is not None:
            return super().select(arrays, weights, t, context)
        share = context.share
        copies = context.proposal.offspring
        key = context.randomness.key("resample")
        running = list(itertools.accumulate(weights.integers.tolist(), initial=0))
        ahead, total = share.communicator.prefix(running[-1])
        offset = self._offset(resampling.shared_uniform(key, t))
        grid = resampling.UniformGrid(share.scale, total, share.total // copies, copies, offset, key, t)
        ancestors = np.empty(share.size, np.int64)
        # The workers have just met, so none waits if they talk before the long part.
        route = None if share.alone else _crossings(grid, arrays, weights, np.array(running) + ahead, ancestors)

        def fill(low: int, high: int) -> int:
            before = ahead + running[low // share.block]
            return resampling.fill_ancestors(
                grid, weights.values[low:high], before, share.start + low, share.start, ancestors
            )

        return Lineage(share, ancestors, route, sum(share.sweep(fill)))


def _crossings(
    grid: UniformGrid, arrays: Arrays, weights: Weights, running: np.ndarray, ancestors: np.ndarray
) -> Route:
    """Sends other workers the parents of their particles, and enters those that arrive in `ancestors`."""
    share, rank = weights.share, weights.share.communicator.rank
    block_ends = running.copy()
    resampling.to_ends(grid, block_ends)
    begin, end = block_ends.item(0), block_ends.item(-1)
    own = slice(*(min(max(edge - share.start, 0), share.size) for edge in (begin, end)))
    route = Route({}, {}, own)
    outgoing = {}
    place = 0
    for other in range(bisect.bisect_right(share.edges, begin) - 1, bisect.bisect_left(share.edges, end)):
        low = max(begin, share.edges[other])
        high = min(end, share.edges[other + 1])
        if other != rank and low < high:
            offspring_counts = resampling.offspring_counts(
                grid, weights.values, share.block, running, block_ends, low, high
            )
            route.sends[other] = positions = offspring_counts[:, 0].copy()
            outgoing[other] = [offspring_counts, *(array.take(positions, -1) for array in arrays.values())]
    parcels = {}
    for other, (offspring_counts, *parcel) in sorted(share.communicator.exchange(outgoing).items()):
        positions, counts, parcels[other] = offspring_counts[:, 0], offspring_counts[:, 1], parcel
        place = max(place, own.stop) if other > rank else place
        picks = np.arange(len(counts)).repeat(counts)
        route.arrivals[other] = (slice(place, place + len(picks)), picks)
        np.add(positions.take(picks), share.edges[other], ancestors[place : place + len(picks)])
        place += len(picks)
    route.brought = [weakref.ref(array) for array in arrays.values()], parcels
    return route


@attrs.frozen
class Systematic(Ordered):
    """One random offset for all the offspring: the least noise of the unbiased schemes, in practice."""

    sort_by: str | None = attrs.field(default=None, kw_only=True)

    def _offset(self, uniform: float) -> float:
        return uniform


@attrs.frozen
class Stratified(Ordered):
    """A random offset for each of the offspring."""

    sort_by: str | None = attrs.field(default=None, kw_only=True)

    def _offset(self, uniform: float) -> float:
        return OWN_OFFSETS


def _below_one(offset: Any) -> float:
    if fraction("offset", offset) == 1:
        raise OptionError("offset is 1: give a number from 0 up to, but not including, 1.")
    return float(offset)


@attrs.frozen
class Deterministic(Ordered):
    """A fixed offset, the paper's alpha. It uses no randomness, and so is biased."""

    offset: float = attrs.field(default=0.5, converter=_below_one)
    sort_by: str | None = attrs.field(default=None, kw_only=True)
    expected_failures: ClassVar[dict[str, str]] = {"unbiased": "a fixed offset rounds the same way every time"}

    def _offset(self, uniform: float) -> float:
        return self.offset
