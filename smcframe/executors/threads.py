"""Threads of the calling process. The kernels release the GIL, and so do NumPy's larger loops."""

from __future__ import annotations

import queue
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import attrs

from smcframe.engine.parallel import Communicator, ConcurrentExecutor, T, Team
from smcframe.executors.cores import cores_each, library_threads, worker_count
from smcframe.support.interrupts import cancellable


@attrs.frozen
class Threads(ConcurrentExecutor):
    """Runs on `workers` threads: by default, one for each core."""

    workers: int = attrs.field(default=None, converter=worker_count)

    def as_completed(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[tuple[int, T]]:
        with library_threads(cores_each(self.workers)):
            pool = futures.ThreadPoolExecutor(self.workers, "smcframe")
            abandoned = threading.Event()
            try:
                positions = {
                    pool.submit(cancellable(abandoned).run, function, item): position
                    for position, item in enumerate(items)
                }
                for future in futures.as_completed(positions):
                    yield positions.pop(future), future.result()
            finally:
                abandoned.set()
                pool.shutdown(cancel_futures=True)

    def team(self, most: int) -> Team:
        return _ThreadTeam(self.workers, most)


class _ThreadTeam(Team):
    """Machine code can spread one block over threads, so it may have more than `most`. They start when needed."""

    def __init__(self, threads: int, most: int) -> None:
        inboxes: list[queue.SimpleQueue] = []
        super().__init__(_ThreadCommunicator(threads, inboxes))
        self._cores = cores_each(min(threads, most))
        self._dismiss = weakref.finalize(self, _dismiss, inboxes)

    def call(self, method: str, *arguments: Any) -> Any:
        with library_threads(self._cores):
            return super().call(method, *arguments)

    def close(self) -> None:
        self.communicator.threads = 1  # a result may still work on its particles
        self._dismiss()
        super().close()


class _ThreadCommunicator(Communicator):
    """One worker whose blocks are spread over threads. Bare queues wake them sooner than futures do."""

    def __init__(self, threads: int, inboxes: list[queue.SimpleQueue]) -> None:
        self.threads, self._inboxes = threads, inboxes

    def each(self, function: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> list[T]:
        inboxes = self._inboxes
        while len(inboxes) < min(len(arguments), self.threads) - 1:
            inboxes.append(queue.SimpleQueue())
            threading.Thread(target=_serve, args=(inboxes[-1],), name="smcframe", daemon=True).start()
        if not inboxes:
            return super().each(function, arguments)
        replies: list[queue.SimpleQueue] = [queue.SimpleQueue() for _ in arguments[1:]]
        abandoned = threading.Event()
        try:
            for position, (reply, own) in enumerate(zip(replies, arguments[1:], strict=True)):
                # The context carries NumPy's error state to the thread.
                self._inboxes[position % len(self._inboxes)].put((reply, cancellable(abandoned).run, (function, *own)))
            outcomes = [_attempt(function, arguments[0])]
            if not isinstance(outcomes[0][1], Exception | None):  # Ctrl-C reaches this thread alone
                abandoned.set()
            outcomes += [reply.get() for reply in replies]
        except BaseException as interruption:
            abandoned.set()
            # Machine code may still be at work on the caller's arrays, which the traceback keeps until it is done.
            for inbox in self._inboxes:
                inbox.put((queue.SimpleQueue(), id, (interruption,)))
            raise
        for _, error in outcomes:
            if error is not None:
                raise error
        return [value for value, _ in outcomes]


def _attempt(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, BaseException | None]:
    try:
        return function(*arguments), None
    except BaseException as error:
        return None, error


def _serve(inbox: queue.SimpleQueue) -> None:
    while job := inbox.get():
        job[0].put(_attempt(*job[1:]))
        del job  # or its arrays would live until the next one came


def _dismiss(inboxes: list[queue.SimpleQueue]) -> None:
    while inboxes:
        inboxes.pop().put(None)
