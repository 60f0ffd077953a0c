"""Work on the rows of a wide state. A worker holds all the rows of some particles, and swaps them for some rows of all.

Rows are worked on in chunks whose size follows from their number alone, so that no result depends on the workers.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import attrs
import numpy as np

from smcframe.engine.parallel import Communicator
from smcframe.engine.partition import Share

T = TypeVar("T")
Selection = slice | np.ndarray


@attrs.frozen
class Chunks:
    """`count` rows or sites, cut into chunks, of which each worker takes a run."""

    count: int
    workers: Communicator
    least: int = 256

    @property
    def size(self) -> int:
        return max(self.least, math.isqrt(self.count * self.least // 16))

    @property
    def own(self) -> slice:
        return self.of(self.workers.rank)

    def of(self, rank: int) -> slice:
        chunks = -(-self.count // self.size)
        low, high = (min(-(-chunks * each // self.workers.size) * self.size, self.count) for each in (rank, rank + 1))
        return slice(low, high)

    def each(self, function: Callable[[slice], T]) -> list[T]:
        """Calls `function` for each of this worker's chunks, counted from its own first row, on any threads."""
        own = self.own
        return over_chunks(function, own.stop - own.start, self.size, self.workers)

    def gathered(self, function: Callable[[slice], T]) -> list[T]:
        """The same, but it gives every worker the values of all the chunks, in order."""
        return list(itertools.chain.from_iterable(self.workers.allgather(self.each(function))))


def over_chunks(function: Callable[[slice], T], count: int, size: int, workers: Communicator) -> list[T]:
    parts = [slice(low, min(low + size, count)) for low in range(0, count, size)]
    threads = min(workers.threads, len(parts))
    if threads <= 1:
        return [function(part) for part in parts]
    runs = [(parts[len(parts) * each // threads : len(parts) * (each + 1) // threads],) for each in range(threads)]
    return list(itertools.chain.from_iterable(workers.each(lambda own: [function(part) for part in own], runs)))


@attrs.frozen(eq=False)
class Transpose:
    """Moves arrays whose first axis is the rows, and whose last is the particles, between the two ways of sharing."""

    share: Share
    wanted: Sequence[Selection]
    """The rows that each worker takes."""

    @classmethod
    def of_chunks(cls, chunks: Chunks, share: Share) -> Transpose:
        return cls(share, [chunks.of(rank) for rank in range(share.communicator.size)])

    @classmethod
    def of_rows(cls, rows: np.ndarray, share: Share) -> Transpose:
        """For any rows. Every worker must ask."""
        first = int(rows[0]) if len(rows) else 0
        is_run = np.array_equal(rows, np.arange(first, first + len(rows)))
        return cls(share, share.communicator.allgather(slice(first, first + len(rows)) if is_run else rows))

    def to_rows(self, array: np.ndarray) -> np.ndarray:
        """This worker's rows, for all the particles."""
        if self.share.alone:
            return array[self.wanted[0]]
        own, edges = self.wanted[self.share.communicator.rank], self.share.edges
        count = own.stop - own.start if isinstance(own, slice) else len(own)
        rows = np.empty((count, *array.shape[1:-1], self.share.total), array.dtype)
        for rank, part in self._exchanged(lambda rank: array[self.wanted[rank]]):
            rows[..., edges[rank] : edges[rank + 1]] = part
        return rows

    def room_for(self, own: np.ndarray) -> np.ndarray:
        """Where to write new values of the rows that `to_rows` gave: over them, if they are a copy."""
        return np.empty(own.shape) if self.share.alone else own

    def to_particles(self, own: np.ndarray, count: int) -> np.ndarray:
        """All `count` rows, for this worker's particles. Any row that no worker took is left to be filled."""
        if self.share.alone and isinstance(self.wanted[0], slice) and len(own) == count:
            return own
        array, edges = np.empty((count, *own.shape[1:-1], self.share.size), own.dtype), self.share.edges
        for rank, part in self._exchanged(lambda rank: own[..., edges[rank] : edges[rank + 1]]):
            array[self.wanted[rank]] = part
        return array

    def _exchanged(self, part_for: Callable[[int], np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
        """Each worker's part for this one. They come in rounds, so that only one is in transit at a time."""
        workers = self.share.communicator
        yield workers.rank, part_for(workers.rank)
        for shift in range(1, workers.size):
            receiver, sender = (workers.rank + shift) % workers.size, (workers.rank - shift) % workers.size
            yield sender, workers.exchange({receiver: [part_for(receiver)]}, [sender])[sender][0]


def joined(own: np.ndarray, workers: Communicator) -> np.ndarray:
    """Every worker's rows of a narrow table, in order."""
    if workers.size == 1:
        return own
    others = [rank for rank in range(workers.size) if rank != workers.rank]
    arrived = {workers.rank: [own], **workers.exchange({rank: [own] for rank in others}, others)}
    return np.concatenate([arrived[rank][0] for rank in range(workers.size)])
