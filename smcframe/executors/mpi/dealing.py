"""Which group of ranks is given which task.

Rank 0 has tasks of its own, and looks for replies only now and then. So another rank is dealt a *spare* task, to go
on with meanwhile. It hands that back if its present task turns out long, and so none waits there while a rank is idle.
"""

from __future__ import annotations

import collections
import time
from collections.abc import Callable


class Dealer:
    """Deals `count` tasks by calling `give(first, position)`. A group is known by its first rank."""

    def __init__(self, count: int, ranks: int, group: int, give: Callable[[int, int], None]) -> None:
        self.left = self._count = count
        self._waiting, self._give = collections.deque(range(count)), give
        self._held: dict[int, list[int]] = {first: [] for first in range(0, ranks, group)}
        self._deals_spares = group == 1  # the ranks of a group could not agree on handing one back
        self._began = self._heard = time.monotonic()
        self._deal(list(self._held))

    def running(self, first: int) -> int:
        return self._held[first][0]

    def finish(self, first: int) -> None:
        del self._held[first][0]
        self.left, self._heard = self.left - 1, time.monotonic()
        self._deal([first])

    def take_back(self, rank: int, position: int) -> None:
        self._held[rank].remove(position)
        self._waiting.appendleft(position)
        if len(self._waiting) == 1:  # or else no group is idle
            self._deal([first for first, held in self._held.items() if not held])

    def patience(self) -> float:
        """The seconds until rank 0 should next look for replies. Each look takes time from its own task."""
        now = time.monotonic()
        if self._deals_spares and all(len(held) > 1 for first, held in self._held.items() if first):
            usual = (now - self._began) * len(self._held) / (self._count - self.left + len(self._held))
            return min(usual / 3 + 1e-4, 0.02)
        return min((now - self._heard) / 10 + 1e-4, 0.005)

    def _deal(self, firsts: list[int]) -> None:
        """A task for each of these groups that has none, and then a spare while there are enough for all."""
        for first in firsts:
            if not self._held[first] and self._waiting:
                self._hand_over(first)
        for first in firsts if self._deals_spares else ():
            if first and len(self._held[first]) == 1 and len(self._waiting) >= len(self._held):
                self._hand_over(first)

    def _hand_over(self, first: int) -> None:
        self._held[first].append(position := self._waiting.popleft())
        self._give(first, position)
