"""Processes of this machine."""

from __future__ import annotations

import collections
import contextlib
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import attrs

from smcframe.engine.parallel import Executor, T, Team, in_order
from smcframe.engine.signals import TIME_TO_SAVE, Listener, Stopped
from smcframe.errors import WorkerError
from smcframe.executors.cores import cores_each, library_threads, worker_count
from smcframe.executors.process_pool import Crew, hire
from smcframe.executors.worker import LocalNetwork

_REMINDER = 0.25
"""The seconds between signals to a busy helper, which misses any that come before its task has begun."""


@attrs.frozen
class Multiprocessing(Executor):
    """Runs on `workers` processes: by default, one for each core. They are kept for later runs."""

    workers: int = attrs.field(default=None, converter=worker_count)

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterable[T]:
        return in_order(self.as_completed(function, items))

    def as_completed(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[tuple[int, T]]:
        if not len(items):
            return
        ranks = range(1, min(self.workers, len(items)) + 1)
        crew = hire(len(ranks))
        try:
            yield from _dealt(crew, ranks, function, items)
        except BaseException:
            crew.end()  # the other tasks may have hours to go
            raise
        _dismiss(crew, ranks)

    def team(self, most: int) -> Team:
        size = min(self.workers, most)
        return _ProcessTeam(size) if size > 1 else Team()


def _dealt(crew: Crew, ranks: range, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[tuple[int, T]]:
    """Gives each helper the next task as soon as it reports on its last."""
    link, waiting, running = crew.link, collections.deque(enumerate(items)), {}

    def deal(rank: int) -> None:
        if waiting:
            running[rank], item = waiting.popleft()
            crew.order(range(rank, rank + 1), "perform", item)

    link.spin = 0.0
    crew.settle(ranks)
    crew.order(ranks, "learn", function)
    for rank in ranks:
        deal(rank)
    try:
        while running:
            link.wait(lambda: any(link.inboxes[rank] for rank in running), _REMINDER)
            for rank in [rank for rank in running if link.inboxes[rank]]:
                position, reply = running.pop(rank), link.receive(rank)
                if not reply.failure:
                    deal(rank)
                reply.warn()
                yield position, reply.unpacked()
            if reason := Listener.heard():
                crew.warn_to_stop(running, reason)
    except Stopped as stop:
        _let_save(crew, list(running), stop.reason)
        raise


def _let_save(crew: Crew, ranks: list[int], reason: str) -> None:
    """Waits until these helpers' tasks have stopped too, since they may have checkpoints of their own to write."""
    link, deadline = crew.link, time.monotonic() + TIME_TO_SAVE
    with contextlib.suppress(WorkerError):
        while (busy := [rank for rank in ranks if not link.inboxes[rank]]) and time.monotonic() < deadline:
            crew.warn_to_stop(busy, reason)
            link.wait(lambda: all(link.inboxes[rank] for rank in ranks), _REMINDER)


def _dismiss(crew: Crew, ranks: range) -> None:
    crew.order(ranks, "rest")
    crew.release()


class _ProcessTeam(Team):
    def __init__(self, size: int) -> None:
        self._crew, self._ranks = hire(size - 1), range(1, size)
        self._cores = cores_each(size)
        self._abandon = weakref.finalize(self, self._crew.end)
        self._network = LocalNetwork(self._crew.link, size)
        super().__init__(self._network)
        self._crew.settle(self._ranks)
        self._crew.order(self._ranks, "join", size)

    def start(self, factory: Callable[..., Any], *arguments: Any) -> None:
        self._act("start", factory, *arguments)

    def call(self, method: str, *arguments: Any) -> Any:
        return self._act("call", method, *arguments)

    def close(self) -> None:
        if not self._abandon.alive:
            return
        if self._crew.ended or not self._network.unanimous:
            self._abandon()
            super().close()
            return
        self._act("close")
        self._abandon.detach()
        _dismiss(self._crew, self._ranks)

    def _act(self, name: str, *arguments: Any) -> Any:
        if self._crew.ended:
            raise WorkerError(f"This filter has lost its workers, since {self._crew.ended}: start another.")
        try:
            self._crew.order(self._ranks, "act", name, *arguments)
            with library_threads(self._cores):
                return self._network.together(getattr(super(), name), *arguments)
        except KeyboardInterrupt:
            self._crew.end("it was interrupted")
            raise
