"""Which group of ranks is given which task.

Rank 0 has tasks of its own, and looks for replies only now and then. So a rank whose last task was short is given a
*spare* one, to go on with meanwhile. It hands that back if its present task turns out long, unless that holds the GIL.
"""

from __future__ import annotations

import collections
import time
from collections.abc import Callable, Iterable

LONG = 0.1
"""The seconds beyond which a task gains little from a spare."""


class TaskScheduler:
    """Assigns `count` tasks by calling `give(first, position)`. A group is known by its first rank."""

    def __init__(self, count: int, ranks: int, group: int, give: Callable[[int, int], None]) -> None:
        self.left = count
        self._waiting = collections.deque(range(count))
        self._give = give
        self._held: dict[int, list[int]] = {first: [] for first in range(0, ranks, group)}
        self._gives_spares = group == 1  # the ranks of a group could not agree on handing one back
        self._heard = time.monotonic()
        self._began = dict.fromkeys(self._held, self._heard)
        self._usual = 0.01
        """The seconds that the latest short tasks took."""
        self._assign(self._held)

    def running(self, first: int) -> int:
        return self._held[first][0]

    def finish(self, first: int) -> None:
        del self._held[first][0]
        self.left -= 1
        self._heard = time.monotonic()
        took = self._heard - self._began[first]
        self._began[first] = self._heard
        self._assign([first])
        # Near the end, a spare could keep a task from a rank that is about to be free.
        if first and self._gives_spares and took < LONG and len(self._waiting) >= len(self._held):
            self._usual = (self._usual + took) / 2
            self._give_next(first)

    def take_back(self, rank: int, position: int) -> None:
        self._held[rank].remove(position)
        self._waiting.appendleft(position)
        if len(self._waiting) == 1:  # or else no group is idle
            self._assign(self._held)

    def patience(self) -> float:
        """The seconds until rank 0 should next look for replies. Each look takes time from its own task."""
        if self._gives_spares and all(len(held) > 1 for first, held in self._held.items() if first):
            return min(self._usual / 3 + 1e-4, 0.02)
        return min((time.monotonic() - self._heard) / 10 + 1e-4, 0.005)

    def _assign(self, firsts: Iterable[int]) -> None:
        for first in firsts:
            if not self._held[first] and self._waiting:
                self._began[first] = time.monotonic()
                self._give_next(first)

    def _give_next(self, first: int) -> None:
        self._held[first].append(position := self._waiting.popleft())
        self._give(first, position)
