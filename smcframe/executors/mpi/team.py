"""One filter over the ranks."""

from __future__ import annotations

import contextlib
import io
import pickle
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from smcframe.engine.parallel import T, Team, Writer
from smcframe.errors import SmcWarning
from smcframe.executors import serialization
from smcframe.executors.collectives import PointToPointCommunicator
from smcframe.executors.cores import library_threads
from smcframe.executors.failures import Failure
from smcframe.executors.mpi.rpc import OneWriter, RemoteParticles, RpcServer
from smcframe.executors.mpi.session import Session


class MpiCommunicator(PointToPointCommunicator):
    scripts_apart = True

    def __init__(self, session: Session, size: int) -> None:
        super().__init__(session.transport, size, sum(rank < size for rank in session.neighbours))
        self._rpc = session.rpc

    def collected(self, parts: Mapping[Any, T], join: Callable[[list[T]], T]) -> Mapping[Any, T]:
        if not self._rpc.threaded:
            return super().collected(parts, join)
        return RemoteParticles(self._rpc, self._rpc.hold(parts), list(parts), self.size, join)

    def writer(self) -> Writer | None:
        return self._rpc.writer()


class MpiTeam(Team):
    """If there are more ranks than blocks, the spare ones wait, and are sent the value of each call."""

    def __init__(self, session: Session, most: int) -> None:
        self._session = session
        self._peers = MpiCommunicator(session, min(most, session.size))
        self._spare = range(session.rank + self._peers.size, session.size, self._peers.size)
        super().__init__(self._peers)
        session.rpc.users.add(self)

    def start(self, factory: Callable[..., Any], *arguments: Any) -> None:
        self._act(f"the start of a filter on {self._peers.size} rank(s)", super().start, factory, *arguments)

    def call(self, method: str, *arguments: Any) -> Any:
        return self._act(f"a filter's {method!r}", super().call, method, *arguments)

    def _act(self, call: str, function: Callable[..., Any], *arguments: Any) -> Any:
        session = self._session
        session.begin(call)
        if session.rank >= self._peers.size:
            return self._receive()
        # Every rank would give the same warnings.
        quiet = warnings.catch_warnings(action="ignore", category=SmcWarning)
        with quiet if session.rank else contextlib.nullcontext(), library_threads(session.cores):
            return self._call_and_send(function, arguments)

    def _call_and_send(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """Makes the call, and passes its outcome to the spare ranks that this one stands for."""

        def call() -> tuple[Any, pickle.PickleBuffer | None]:
            value = function(*arguments)
            return value, _packed(value) if self._spare else None

        try:
            value, packed = self._peers.together(call)
        except BaseException as error:
            self._send(Failure.of(error, self._session.rank) if self._spare else None)
            if self._peers.unanimous and not isinstance(error, KeyboardInterrupt):
                self._session.shared(error)
            raise
        self._send(packed)
        return value

    def _send(self, outcome: Failure | pickle.PickleBuffer | None) -> None:
        for rank in self._spare:
            self._session.transport.send(rank, outcome)
        if self._spare:
            self._session.transport.flush()

    def _receive(self) -> Any:
        outcome = self._session.transport.receive(self._session.rank % self._peers.size)
        if isinstance(outcome, Failure):
            raise self._session.shared(outcome.error())
        return _Unpacker(outcome, self._session.rpc).load()


def _packed(value: Any) -> pickle.PickleBuffer:
    stream = io.BytesIO()
    _Packer(stream, 5).dump(value)
    return pickle.PickleBuffer(stream.getvalue())


class _Packer(serialization.ReplyPickler):
    """Sends a spare rank the means to fetch a result's particles, in place of the particles."""

    def persistent_id(self, value: Any) -> Any:
        return (type(value), value.recipe) if type(value) in (RemoteParticles, OneWriter) else None


class _Unpacker(pickle.Unpickler):
    def __init__(self, packed: bytes, rpc: RpcServer) -> None:
        super().__init__(io.BytesIO(packed))
        self._rpc = rpc

    def persistent_load(self, identity: Any) -> Any:
        kind, recipe = identity
        return kind(self._rpc, *recipe)
