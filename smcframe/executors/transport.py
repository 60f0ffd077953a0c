"""Messages from one process to another, in order, whatever carries them."""

from __future__ import annotations

import abc
import collections
import functools
import math
import os
import pickle
import time
from collections.abc import Callable, Sequence
from typing import Any

import attrs

from smcframe.executors.failures import Failure

_SENT_APART = 8192
"""A buffer of this many bytes goes as it lies in memory. A smaller one is cheaper to copy into the message."""
SPIN = 0.005
"""The seconds for which a worker with a core of its own stays awake. A sleeping core takes 0.1 ms or more to wake."""
_SELFISH = 0.0001
"""After so long it gives way to any other process, since on a busy machine that may be the one that it waits for."""
_give_way = getattr(os, "sched_yield", functools.partial(time.sleep, 0))


@attrs.frozen
class Abort:
    """The last message that a worker sends in a call that failed. It carries the error, if that arose there."""

    failure: Failure | None


class Transport(abc.ABC):
    """Sending never blocks, and all that arrives is taken in during any wait, so no order of sends deadlocks."""

    def __init__(self, rank: int, spin: float) -> None:
        self.rank = rank
        self.spin = spin
        """The seconds for which a wait keeps its core before it sleeps."""
        self.inboxes: dict[int, collections.deque[Any]] = collections.defaultdict(collections.deque)
        self.closed = False
        self._stale: collections.Counter[int] = collections.Counter()

    @abc.abstractmethod
    def _post(self, rank: int, head: bytes, buffers: Sequence[memoryview]) -> None:
        """Starts to send a message."""

    @abc.abstractmethod
    def sent(self) -> bool:
        """Whether every message has left."""

    @abc.abstractmethod
    def progress(self, seconds: float) -> None:
        """Sends and takes in what it can. If there is nothing, it may sleep for up to `seconds`."""

    def _pause(self, waited: float) -> float:
        """For how long `progress` may sleep, in a wait that has lasted `waited` seconds."""
        return 0.25

    def send(self, rank: int, message: Any) -> None:
        """Its arrays must not change until `flush` returns."""
        buffers: list[memoryview] = []

        def copied(buffer: pickle.PickleBuffer) -> bool:
            if (raw := buffer.raw()).nbytes >= _SENT_APART:
                buffers.append(raw)
            return raw.nbytes < _SENT_APART

        head = pickle.dumps(message, 5, buffer_callback=copied)
        self._post(rank, head, buffers)

    def receive(self, rank: int) -> Any:
        inbox = self.inboxes[rank]
        self.wait(inbox.__len__)
        return inbox.popleft()

    def flush(self) -> None:
        if not self.sent():
            self.wait(self.sent)

    def wait(self, ready: Callable[[], int], seconds: float = math.inf) -> None:
        start = time.monotonic()
        while not ready() and (waited := time.monotonic() - start) < seconds:
            if _SELFISH < waited < self.spin:
                _give_way()
            self.progress(0.0 if waited < self.spin else self._pause(waited))

    def take_abort(self, rank: int) -> Abort | None:
        """Drops what `rank` sent in a failed call, and gives its abort. What has yet to come is dropped later."""
        inbox = self.inboxes[rank]
        while inbox:
            if type(message := inbox.popleft()) is Abort:
                return message
        self._stale[rank] += 1
        return None

    def _deliver(self, rank: int, head: bytes | memoryview, buffers: Sequence[memoryview]) -> None:
        message = pickle.loads(head, buffers=buffers)
        if not self._stale[rank]:
            self.inboxes[rank].append(message)
        elif type(message) is Abort:
            self._stale[rank] -= 1
