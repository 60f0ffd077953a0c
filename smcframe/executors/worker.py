"""What a worker process does: it runs the calls that rank 0 submits, until that process ends."""

from __future__ import annotations

import contextlib
import faulthandler
import functools
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from smcframe.engine.parallel import T, Team
from smcframe.engine.signals import SIGNALS
from smcframe.executors import serialization
from smcframe.executors.collectives import PointToPointCommunicator
from smcframe.executors.cores import core_count
from smcframe.executors.failures import attempt, noting
from smcframe.executors.sockets import SocketTransport
from smcframe.executors.transport import SPIN, Transport
from smcframe.support.workers import set_local_number


class LocalCommunicator(PointToPointCommunicator):
    """Processes of one machine, of which only the first has a user."""

    def __init__(self, transport: Transport, size: int) -> None:
        super().__init__(transport, size, size)
        transport.spin = SPIN if 1 < size <= core_count() else 0.0

    def collected(self, parts: Mapping[Any, T], join: Callable[[list[T]], T]) -> Mapping[Any, T]:
        if self.rank:
            self.transport.send(0, ("collection", dict(parts)))
            self.transport.flush()
            return {key: join([part]) for key, part in parts.items()}
        everyone = [dict(parts), *(self._receive(rank, "collection") for rank in self._others)]
        return {key: join([each.pop(key) for each in everyone]) for key in parts}


class Worker:
    """Rank 0 calls these methods. Each unpacks its arguments where an error in doing so can be reported."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self.rest(b"")

    def rest(self, packed: bytes) -> None:
        """Lets go of the last run's particles and data."""
        self._team = Team()
        self._function: Any = None
        self._transport.spin = 0.0

    def sync_environment(self, packed: bytes) -> None:
        folder, sys.path[:], environment = serialization.loads(packed)
        os.chdir(folder)
        if environment != os.environ:
            os.environ.clear()
            os.environ.update(environment)

    def join(self, packed: bytes) -> None:
        self._peers = LocalCommunicator(self._transport, *serialization.loads(packed))
        self._team = Team(self._peers)

    def act(self, packed: bytes) -> None:
        def act() -> None:
            name, *arguments = serialization.loads(packed)
            getattr(self._team, name)(*arguments)

        # The caller raises the same error, and gives the same warnings.
        with contextlib.suppress(BaseException), warnings.catch_warnings(action="ignore"):
            self._peers.together(act)

    def learn(self, packed: bytes) -> None:
        self._function = functools.cache(lambda: serialization.loads(packed)[0])

    def perform(self, packed: bytes) -> None:
        with noting() as noted:
            outcome = attempt(lambda: self._function()(*serialization.loads(packed)), self._transport.rank, noted)
        _flush_streams()
        self._transport.send(0, outcome)


def serve(rank: int, ends: str) -> None:
    """`ends` lists the inherited sockets, as `rank:descriptor`."""
    faulthandler.enable()
    set_local_number(rank - 1)
    os.environ["SMCFRAME_PROGRESS"] = "0"  # the terminal is shared, and the caller draws the bar
    threading.Thread(target=_exit_with_caller, args=(os.dup(0),), daemon=True).start()
    if sys.platform != "win32":
        # A scheduler signals every process, and the caller acts on it. A model's own processes must still obey it.
        for number in (signal.SIGTERM, signal.SIGUSR2):
            signal.signal(number, lambda *_: None)
            os.register_at_fork(after_in_child=functools.partial(signal.signal, number, signal.SIG_DFL))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    pairs = (map(int, each.split(":")) for each in ends.split(","))
    transport = SocketTransport(rank, {other: socket.socket(fileno=number) for other, number in pairs}, lambda _: None)
    worker = Worker(transport)
    while True:
        method, packed = transport.receive(0)
        getattr(worker, method)(packed)
        _flush_streams()


def _exit_with_caller(pipe: int) -> None:
    """The caller writes nothing to the pipe, which closes however it ends."""
    os.read(pipe, 1)
    os._exit(0)


def _flush_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError, AttributeError):
            stream.flush()
