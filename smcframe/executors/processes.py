"""Processes of this machine."""

from __future__ import annotations

import contextlib
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs

from smcframe.engine.parallel import ConcurrentExecutor, T, Team
from smcframe.engine.signals import TIME_TO_SAVE, Listener, Stopped
from smcframe.errors import WorkerError
from smcframe.executors.cores import cores_each, library_threads, worker_count
from smcframe.executors.process_pool import ProcessPool, acquire
from smcframe.executors.worker import LocalCommunicator

_REMINDER = 0.25
"""The seconds between signals to a busy worker, which misses any that come before its task has begun."""


@attrs.frozen
class Multiprocessing(ConcurrentExecutor):
    """Runs on `workers` processes: by default, one for each core. They are kept for later runs."""

    workers: int = attrs.field(default=None, converter=worker_count)

    def as_completed(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[tuple[int, T]]:
        if not len(items):
            return
        ranks = range(1, min(self.workers, len(items)) + 1)
        pool = acquire(len(ranks))
        try:
            yield from _scheduled(pool, ranks, function, items)
        except BaseException:
            pool.end()  # the other tasks may have hours to go
            raise
        pool.release(ranks)

    def team(self, most: int) -> Team:
        size = min(self.workers, most)
        return _ProcessTeam(size) if size > 1 else Team()


def _scheduled(
    pool: ProcessPool, ranks: range, function: Callable[[Any], T], items: Sequence[Any]
) -> Iterator[tuple[int, T]]:
    """Gives each worker the next task as soon as it reports on its last."""
    transport = pool.transport
    waiting = enumerate(items)
    running: dict[int, int] = {}

    def assign(rank: int) -> None:
        if task := next(waiting, None):
            running[rank], item = task
            pool.submit([rank], "perform", item)

    transport.spin = 0.0
    pool.sync_environment(ranks)
    pool.submit(ranks, "learn", function)
    for rank in ranks:
        assign(rank)
    try:
        while running:
            transport.wait(lambda: any(transport.inboxes[rank] for rank in running), _REMINDER)
            for rank in [rank for rank in running if transport.inboxes[rank]]:
                position = running.pop(rank)
                outcome = transport.receive(rank)
                if not outcome.failure:
                    assign(rank)
                yield position, outcome.result()
            if reason := Listener.heard():
                pool.signal_to_stop(running, reason)
    except Stopped as stop:
        _let_save(pool, list(running), stop.reason)
        raise


def _let_save(pool: ProcessPool, ranks: list[int], reason: str) -> None:
    """Waits until these workers' tasks have stopped too, since they may have checkpoints of their own to write."""
    deadline = time.monotonic() + TIME_TO_SAVE
    with contextlib.suppress(WorkerError):
        while (busy := [rank for rank in ranks if not pool.transport.inboxes[rank]]) and time.monotonic() < deadline:
            pool.signal_to_stop(busy, reason)
            pool.transport.wait(lambda: all(pool.transport.inboxes[rank] for rank in ranks), _REMINDER)


class _ProcessTeam(Team):
    def __init__(self, size: int) -> None:
        self._pool = acquire(size - 1)
        self._ranks = range(1, size)
        self._cores = cores_each(size)
        self._abandon = weakref.finalize(self, self._pool.end)
        self._peers = LocalCommunicator(self._pool.transport, size)
        super().__init__(self._peers)
        self._pool.sync_environment(self._ranks)
        self._pool.submit(self._ranks, "join", size)

    def start(self, factory: Callable[..., Any], *arguments: Any) -> None:
        self._act("start", factory, *arguments)

    def call(self, method: str, *arguments: Any) -> Any:
        return self._act("call", method, *arguments)

    def close(self) -> None:
        if not self._abandon.alive:
            return
        if self._pool.ended or not self._peers.unanimous:
            self._abandon()
            super().close()
        else:
            self._act("close")
            self._abandon.detach()
            self._pool.release(self._ranks)

    def _act(self, name: str, *arguments: Any) -> Any:
        if self._pool.ended:
            raise WorkerError(f"This filter has lost its workers, since {self._pool.ended}: start another.")
        try:
            self._pool.submit(self._ranks, "act", name, *arguments)
            with library_threads(self._cores):
                return self._peers.together(getattr(super(), name), *arguments)
        except KeyboardInterrupt:
            self._pool.end("it was interrupted")
            raise
