"""The cloud cut into blocks, and one worker's share of them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from smcframe.engine.parallel import Communicator
from smcframe.errors import UnsupportedError
from smcframe.kernels.lazy import weighing
from smcframe.model.rng import Batch, Randomness

T = TypeVar("T")
_LARGEST_BLOCK = 16_384
_SMALLEST_BLOCK, _ENOUGH_BLOCKS = 1024, 16
_WORTH_WAKING = 250_000
"""The particles for which a pass of a nanosecond each takes as long as waking a thread and handing it the GIL."""


def default_block(particles: int) -> int:
    """A block that stays in cache. Their number is a power of two, which most counts of workers divide."""
    count = 1 << (-(-particles // _LARGEST_BLOCK) - 1).bit_length()
    return -(-particles // (16 * count)) * 16


def block_count(particles: int, block: int) -> int:
    return -(-particles // block)


def summed_block(particles: int, batch: int) -> int:
    """A batch, or the equal part of one that lets a small cloud spread over threads."""
    block = batch
    while block % 2 == 0 and block >= 2 * _SMALLEST_BLOCK and block_count(particles, block) < _ENOUGH_BLOCKS:
        block //= 2
    return block


class Share:
    """This worker's part of the cloud: `size` particles from number `start`, of `total` in all.

    A model is called on a `batch` of particles at a time. Sums are made for each `block`, which is a batch, or an equal
    part of one where that lets a small cloud spread over threads. Neither depends on the workers.

    No share is empty. Methods that involve the other workers must be called by all of them.
    """

    def __init__(self, total: int, batch: int, communicator: Communicator, is_ensemble: bool = False) -> None:
        self.total, self.batch, self.communicator = total, batch, communicator
        self.is_ensemble = is_ensemble
        """Whether the particles always have equal weights. They are then summarised row by row."""
        self.block = block = summed_block(total, batch)
        self.edges = _edges(total, batch, communicator.size)
        """Where each worker's particles begin, and at last where they end."""
        self.start = self.edges[communicator.rank]
        self.size = self.edges[communicator.rank + 1] - self.start
        self.blocks = block_count(self.size, block)
        self.alone = communicator.size == 1
        self.scale = 2.0 ** min(51, 62 - (total - 1).bit_length())
        """Turns a weight of at most 1 into an integer, such that their sum cannot overflow."""
        self.runs = self._cut(communicator.threads)
        """Where each thread's particles begin and end."""
        self._long_runs = self._cut(min(communicator.threads, max(1, self.size // _WORTH_WAKING)))
        self.undivided = self.alone and len(self._long_runs) == 1
        """Whether `sweep` takes the whole cloud in one call."""

    def resized(self, total: int) -> Share:
        """The same workers' shares of another number of particles, at least one for each."""
        return Share(total, max(1, total * self.batch // self.total), self.communicator)

    def cut(self, threads: int) -> list[tuple[int, int]]:
        """Where the particles of each of so many threads begin and end, if machine code is all that they run."""
        return list(itertools.pairwise(_edges(self.size, self.block, threads)))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has no threads, which change no result."""
        if not self.alone:
            raise UnsupportedError("Particles that are spread over several processes cannot be copied or pickled.")
        return Share, (self.total, self.batch, Communicator(), self.is_ensemble)

    def each(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        """Calls `function(*arguments, low, high)` on runs of whole blocks that cover the share."""
        return self._over(self.runs, function, arguments)

    def sweep(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        """`each`, for a kernel so cheap that only a large share is worth spreading over threads."""
        return self._over(self._long_runs, function, arguments)

    def map(
        self, function: Callable[[slice, Batch], Mapping[Any, np.ndarray]], randomness: Randomness
    ) -> dict[Any, np.ndarray]:
        """Calls `function(part, batch)` for each batch, and joins its arrays along the particle axis."""
        if self.size <= self.batch:
            made = function(slice(None), Batch(randomness, self.start, self.size))
            return {name: np.ascontiguousarray(array) for name, array in made.items()}
        joined: dict[Any, np.ndarray] = {}

        def run(low: int, high: int) -> None:
            for start in range(low, high, self.batch):
                self.communicator.attend()
                part = slice(start, min(start + self.batch, high))
                made = function(part, Batch(randomness, self.start + start, part.stop - start))
                for name, array in made.items():
                    if name not in joined:  # setdefault settles a race between threads
                        joined.setdefault(name, np.empty((*array.shape[:-1], self.size), array.dtype))
                    joined[name][..., part] = array

        self.each(run)
        return joined

    def sum(self, partials: np.ndarray) -> np.ndarray:
        """The sum over all workers of floats for each block, by a tree that depends on the blocks alone."""
        if self.total <= self.block:
            return partials[0]
        table = np.empty((self.blocks, 2 + partials[0].size))
        table[:, 2:] = partials.reshape(self.blocks, -1)
        nodes = weighing.subtrees(table, self.start // self.block)
        if not self.alone:
            # Bytes are pickled in a tenth of the time of an array.
            def table_of(sent: bytearray) -> np.ndarray:
                return np.frombuffer(sent).reshape(-1, table.shape[1])

            def joined(left: bytearray, right: bytearray) -> bytearray:
                return bytearray(weighing.subtrees(table_of(left + right), -1).data)

            nodes = table_of(self.communicator.reduce(bytearray(nodes.data), joined))
        total = nodes[-1, 2:]
        for node in range(len(nodes) - 2, -1, -1):
            total = nodes[node, 2:] + total
        return total.reshape(partials.shape[1:])

    def whole(self, array: np.ndarray) -> np.ndarray:
        """Every worker's part of an array, joined. This does not scale: each then holds the whole cloud."""
        if self.alone:
            return array
        ranks = range(self.communicator.size)
        others = {rank: [array] for rank in ranks if rank != self.communicator.rank}
        parts = {self.communicator.rank: [array], **self.communicator.exchange(others)}
        return np.concatenate([parts[rank][0] for rank in ranks], axis=-1)

    def own(self, array: np.ndarray) -> np.ndarray:
        """This worker's part of an array for the whole cloud."""
        return np.ascontiguousarray(array[..., self.start : self.start + self.size])

    def _cut(self, threads: int) -> list[tuple[int, int]]:
        return list(itertools.pairwise(_edges(self.size, self.batch, min(threads, block_count(self.size, self.batch)))))

    def _over(self, runs: list[tuple[int, int]], function: Callable[..., T], arguments: tuple[Any, ...]) -> list[T]:
        if len(runs) == 1:
            return [function(*arguments, 0, self.size)]
        return self.communicator.each(function, [(*arguments, *run) for run in runs])


def _edges(particles: int, block: int, workers: int) -> list[int]:
    blocks = block_count(particles, block)
    return [min(particles, blocks * worker // workers * block) for worker in range(workers + 1)]
