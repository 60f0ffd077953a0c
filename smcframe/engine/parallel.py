"""The executor interface: where independent tasks run, and which workers share one filter."""

from __future__ import annotations

import abc
import contextlib
import functools
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

T = TypeVar("T")
Integers = TypeVar("Integers", int, np.ndarray)
Messages = Mapping[int, Sequence[np.ndarray]]
Writer = Callable[[Any, Callable[[], None]], None]
"""Takes a path, and the function that writes it."""


class Communicator:
    """How the workers of one filter talk. This class is the case of one worker.

    Every worker makes the same calls in the same order.
    """

    rank = 0
    size = 1
    threads = 1
    """How many calls `each` can make at once."""
    neighbours = 1
    """How many of the workers share this one's memory."""
    scripts_apart = False
    """Whether each worker built its own pipeline and data, which must then be checked to agree."""

    def allgather(self, value: T) -> list[T]:
        """Every worker's small, picklable value, by rank. It grows with the workers: in a step, use `reduce`."""
        return [value]

    def reduce(self, value: T, combine: Callable[[T, T], T]) -> T:
        """Every worker's value, combined in the order of their ranks, and the same on all.

        The grouping depends on the number of workers, so for the same bits `combine` must be exactly associative.
        """
        return functools.reduce(combine, self.allgather(value))

    def sum(self, integers: Integers) -> Integers:
        """The sum of every worker's integer, or int64 array."""
        return self.reduce(integers, operator.add)

    def prefix(self, count: int) -> tuple[int, int]:
        """The sum of the counts of the workers before this one, and of all."""
        counts = self.allgather(count)
        return sum(counts[: self.rank]), sum(counts)

    def exchange(self, outgoing: Messages, senders: Iterable[int] | None = None) -> Messages:
        """Sends arrays to some ranks, as buffers, and gives the arrays sent here, by their sender's rank.

        It saves a round of messages if every worker names the `senders` that have arrays for it.
        """
        return outgoing

    def collected(self, parts: Mapping[Any, T], join: Callable[[list[T]], T]) -> Mapping[Any, T]:
        """For each key, every worker's part joined. They may be fetched only when a user asks for one."""
        return {key: join(self.allgather(part)) for key, part in parts.items()}

    def attend(self) -> None:
        """Called during long work, which it ends if another worker has failed. No other worker need call it."""

    def writer(self) -> Writer | None:
        """What makes one process write a result's file, if several hold the result."""
        return None

    def each(self, function: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> list[T]:
        """Calls `function` within this worker, perhaps on threads. The earliest call's error is raised."""
        return [function(*each) for each in arguments]


class Team:
    """The workers of one filter. Each holds an object of its own, and a call is made on all of them.

    The calling process is always one of the workers, so signals, warnings and observers stay with it.
    """

    def __init__(self, communicator: Communicator | None = None) -> None:
        self.communicator = communicator or Communicator()
        self.member: Any = None

    def start(self, factory: Callable[..., Any], *arguments: Any) -> None:
        """Each worker makes its object, as `factory(communicator, *arguments)`."""
        self.member = factory(self.communicator, *arguments)

    def call(self, method: str, *arguments: Any) -> Any:
        """Calls a method of every worker's object, and gives this worker's value."""
        return getattr(self.member, method)(*arguments)

    def close(self) -> None:
        """Closes each worker's object, and lets the workers go."""
        if self.member is not None:
            self.member.close()


@attrs.define
class _OpenPool:
    pool: Any
    closing: contextlib.ExitStack
    users: int = 0


_open_pools: dict[int, _OpenPool] = {}
"""By the `id` of their executor, which thus stays a frozen value that can be pickled."""
_opening = threading.RLock()


class Executor(abc.ABC):
    """Runs independent tasks, and may offer a team of workers that share one filter."""

    __slots__ = ()

    @abc.abstractmethod
    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterable[T]:
        """`function(item)` for each item, in the items' order. A task's error is raised here."""

    def as_completed(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterable[tuple[int, T]]:
        """Each item's position and value, as soon as it is known."""
        return enumerate(self.map(function, items))

    def open_pool(self) -> contextlib.AbstractContextManager[Any]:
        """A context manager that opens a pool or a connection, gives it, and closes it. By default there is none.

        Define this, and call `opened`.
        """
        return contextlib.nullcontext()

    @contextlib.contextmanager
    def opened(self) -> Iterator[Any]:
        """Gives this executor's pool, and keeps it open until the last of any nested or concurrent blocks has ended.

        A call of many runs, such as a fit, is one such block.
        """
        with _opening:
            if id(self) not in _open_pools:
                closing = contextlib.ExitStack()
                _open_pools[id(self)] = _OpenPool(closing.enter_context(self.open_pool()), closing)
            entry = _open_pools[id(self)]
            entry.users += 1
        try:
            yield entry.pool
        finally:
            with _opening:
                entry.users -= 1
                if is_last := not entry.users:
                    del _open_pools[id(self)]
            if is_last:  # outside the lock, since closing may wait for tasks that use other executors
                entry.closing.close()

    def team(self, most: int) -> Team:
        """Up to `most` workers for one filter. By default it runs in the calling process."""
        return Team()

    def within(self) -> Executor | None:
        """What a task's own filters are to run on, or None if each runs alone. Called inside the task."""
        return None

    def agreed(self, value: T) -> T:
        """The leading process's value, where several run the same script. All of them must ask."""
        return value

    def writer(self) -> Writer | None:
        """As `Communicator.writer`, for a result that a task made. Every process must ask."""
        return None

    @property
    def leads(self) -> bool:
        """Whether this process is the one that prints and writes, where several run the same script."""
        return True


class ConcurrentExecutor(Executor):
    """An executor whose tasks end in any order. A subclass must define `as_completed`."""

    __slots__ = ()

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        return [value for _, value in sorted(self.as_completed(function, items), key=operator.itemgetter(0))]
