"""The executor interface: where independent tasks run, and which workers share one filter."""

from __future__ import annotations

import abc
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Parcels = Mapping[int, Sequence[np.ndarray]]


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

    def allgather(self, value: T) -> list[T]:
        """Every worker's small, picklable value, in the order of their ranks."""
        return [value]

    def sum(self, integers: np.ndarray) -> np.ndarray:
        """The sum of every worker's int64 array."""
        return integers if self.size == 1 else np.sum(self.allgather(integers), axis=0)

    def exchange(self, outgoing: Parcels) -> Parcels:
        """Sends arrays to some ranks, as buffers, and gives the arrays sent here, by their sender's rank."""
        return outgoing

    def gathered(self, gatherers: Mapping[Any, Callable[[], T]]) -> Mapping[Any, T]:
        """The values of functions that gather a whole cloud. They may be left until a user asks for one."""
        return {key: gather() for key, gather in gatherers.items()}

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


class Executor(abc.ABC):
    """Runs independent tasks, and may offer a team of workers that share one filter."""

    __slots__ = ()

    @abc.abstractmethod
    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterable[T]:
        """`function(item)` for each item, in the items' order. A task's error is raised here."""

    def as_completed(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterable[tuple[int, T]]:
        """Each item's position and value, as soon as it is known."""
        return enumerate(self.map(function, items))

    def team(self, most: int) -> Team:
        """Up to `most` workers for one filter. By default it runs in the calling process."""
        return Team()

    @property
    def leads(self) -> bool:
        """Whether this process is the one that prints and writes, where several run the same script."""
        return True


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
