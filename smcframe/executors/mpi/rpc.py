"""What one rank may ask of the others at any time: a result's particles, and whether its file has been written.

A thread on each rank answers. So a cloud is whole only on a rank that asks for it, and a script that asks on one
rank alone does not hang.
"""

from __future__ import annotations

import itertools
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from smcframe.executors.failures import Failure
from smcframe.executors.transport import Transport

_LEADER_LATE = 10.0
"""The seconds after which a rank concludes that rank 0 is not saving this result, and writes it itself."""


class RpcServer:
    """One rank's end. `threaded` says whether MPI lets a second thread send, without which nothing can be asked."""

    def __init__(self, questions: Transport, answers: Transport, threaded: bool) -> None:
        self.rank = questions.rank
        self.threaded = threaded
        self.saves: dict[tuple[int, int], tuple[str, bool, Failure | None]] = {}
        """For each writer's each save: the path, whether it is over, and its error."""
        self._last = 0
        self._questions, self._answers = questions, answers
        self._parts: dict[int, Mapping[Any, Any]] = {}
        self.wanted: weakref.WeakValueDictionary[int, RemoteParticles] = weakref.WeakValueDictionary()
        """By serial number. Their parts stay on every rank for as long as one of these lives on any."""
        self.users: weakref.WeakSet[object] = weakref.WeakSet()
        """The objects on this rank that may yet talk to the others."""
        self._asking, self._talking = threading.Lock(), threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="smcframe-rpc", daemon=True)

    def hold(self, parts: Mapping[Any, Any]) -> int:
        """Keeps this rank's parts for the others to fetch, and gives their serial number."""
        self._parts[serial := self.number()] = parts
        self.open()
        return serial

    def number(self) -> int:
        """A serial number for a thing that every rank makes at this point of the current call."""
        self._last += 1
        return self._last

    def begin(self, call: int, serials: set[int]) -> None:
        """At the start of each call, with the serial numbers that any rank wants."""
        self._last = call << 32
        self._parts = {serial: parts for serial, parts in self._parts.items() if serial in serials}

    def writer(self) -> OneWriter | None:
        return OneWriter(self, self.number()) if self.threaded else None

    def ask(self, ranks: Sequence[int], topic: str, key: tuple[int, Any]) -> list[Any]:
        others = [rank for rank in ranks if rank != self.rank]
        inboxes = self._answers.inboxes
        with self._asking:
            with self._talking:
                for rank in others:
                    self._questions.send(rank, (topic, key))
            while self._attend() or not all(inboxes[rank] for rank in others):
                time.sleep(0.0005)
            return [self._answer(topic, key) if rank == self.rank else inboxes[rank].popleft() for rank in ranks]

    def open(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.ident is not None:
            self._thread.join()
        self._questions.sent()  # MPI keeps a communicator until its last requests are seen to have ended
        self._answers.sent()
        self._parts = {}

    def _serve(self) -> None:
        while not self._closing.wait(0.0005 if self._attend() else 0.05):
            pass

    def _attend(self) -> bool:
        """Answers what has been asked, and gives whether messages are still on their way out."""
        with self._talking:
            self._questions.progress(0.0)
            self._answers.progress(0.0)
            for rank, inbox in self._questions.inboxes.items():
                while inbox:
                    self._answers.send(rank, self._answer(*inbox.popleft()))
            return not (self._questions.sent() & self._answers.sent())

    def _answer(self, topic: str, key: tuple[int, Any]) -> Any:
        return self.saves.get(key) if topic == "save" else self._parts[key[0]][key[1]]


class RemoteParticles(Mapping[Any, Any]):
    """Values whose parts lie on the first `holders` ranks. Each is fetched when it is first read."""

    def __init__(self, rpc: RpcServer, serial: int, keys: list[Any], holders: int, join: Callable[..., Any]) -> None:
        self.recipe = serial, keys, holders, join
        self._rpc = rpc
        self._values = dict.fromkeys(keys)
        rpc.wanted[serial] = self

    def __getitem__(self, key: Any) -> Any:
        serial, _, holders, join = self.recipe
        if self._values[key] is None:
            self._values[key] = join(self._rpc.ask(range(holders), "part", (serial, key)))
        return self._values[key]

    def __contains__(self, key: object) -> bool:
        return key in self._values

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class OneWriter:
    """Rank 0 writes, and the others return once it has. One that names another path writes that itself."""

    def __init__(self, rpc: RpcServer, serial: int) -> None:
        self.recipe = (serial,)
        self._rpc = rpc
        self._keys = ((serial, count) for count in itertools.count())
        rpc.open()
        if rpc.rank:
            rpc.users.add(self)

    def __call__(self, path: str | os.PathLike[str], write: Callable[[], None]) -> None:
        key = next(self._keys)
        path = os.path.abspath(path)  # noqa: PTH100 - ranks compare plain text
        if self._rpc.rank == 0:
            self._lead(key, path, write)
        elif not self._follow(key, path):
            write()

    def _lead(self, key: tuple[int, int], path: str, write: Callable[[], None]) -> None:
        self._rpc.saves[key] = path, False, None
        try:
            write()
        except BaseException as error:
            self._rpc.saves[key] = path, True, Failure.of(error, 0)
            raise
        self._rpc.saves[key] = path, True, None

    def _follow(self, key: tuple[int, int], path: str) -> bool:
        """Gives whether rank 0 wrote this path."""
        start = time.monotonic()
        while True:
            (state,) = self._rpc.ask([0], "save", key)
            waited = time.monotonic() - start
            if (state is None and waited > _LEADER_LATE) or (state and state[0] != path):
                return False
            if state and state[2]:
                raise state[2].error()
            if state and state[1]:
                return True
            time.sleep(min(waited / 4, 2.0))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()
