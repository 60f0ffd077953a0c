"""The communicator of a filter that is split over processes, built on messages between pairs of them.

MPI's own collectives cannot be called off, so one rank's error would leave the others waiting. These can: a worker
that fails sends an abort in place of its next message. They also combine in the order of the ranks, in a number of
rounds that grows as the logarithm of the workers.
"""

from __future__ import annotations

import operator
import pickle
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from smcframe.engine.parallel import Communicator, Integers, Messages, T
from smcframe.errors import WorkerError
from smcframe.executors.failures import Failure
from smcframe.executors.transport import Abort, Transport

_FEW = 3
"""Among so few workers, an empty message to each is cheaper than first finding out who has something to send."""
_GRACE = 3.0
"""The seconds for which a worker that has failed waits for the others to stop."""
_ATTENTION = 0.5
"""The seconds between a busy worker's looks for another's failure."""


class Abandoned(BaseException):
    """Another worker failed. No `except Exception` on the way up may take this for its own."""


def _packed(array: np.ndarray) -> Any:
    """Numbers as a bare buffer: when a kernel has emptied the caches, pickling an array takes 40 µs."""
    array = np.asarray(array, order="C")
    return (array.shape, array.dtype.str, pickle.PickleBuffer(array.data)) if array.dtype.kind in "biuf" else array


def _unpacked(packed: Any) -> np.ndarray:
    return np.ndarray(*packed) if type(packed) is tuple else packed


class PointToPointCommunicator(Communicator):
    """The first `size` ranks of a transport."""

    def __init__(self, transport: Transport, size: int, neighbours: int) -> None:
        self.transport = transport
        self.rank, self.size = transport.rank, size
        self.neighbours = neighbours
        self.unanimous = True
        """Whether every worker had stopped, when the last error was raised."""
        self._others = [rank for rank in range(size) if rank != self.rank]
        self._attended = time.monotonic()

    def together(self, function: Callable[..., T], *arguments: Any) -> T:
        """Calls a function that every worker calls. If it fails on any, all raise the lowest rank's error."""
        self._attended = time.monotonic()
        try:
            value = function(*arguments)
            self._combine("end of a call", 0, operator.or_)
            return value
        except KeyboardInterrupt:
            raise
        except Abandoned:
            own = None
        except BaseException as error:
            if self.transport.closed:
                raise
            own = error
        try:
            raise self._agreed_error(own)
        finally:
            del own  # or the traceback's frames, and their particles, would wait for the collector

    def allgather(self, value: T) -> list[T]:
        return self._combine("gathering", [value], operator.add)[1]

    def reduce(self, value: T, combine: Callable[[T, T], T]) -> T:
        return self._combine("reduction", value, combine)[1]

    def sum(self, integers: Integers) -> Integers:
        if not isinstance(integers, np.ndarray):
            return super().sum(integers)
        return _unpacked(self.reduce(_packed(integers), lambda a, b: _packed(_unpacked(a) + _unpacked(b))))

    def prefix(self, count: int) -> tuple[int, int]:
        before, total = self._combine("prefix", count, operator.add)
        return sum(before), total

    def exchange(self, outgoing: Messages, senders: Iterable[int] | None = None) -> Messages:
        messages: dict[int, Any] = {int(rank): list(map(_packed, arrays)) for rank, arrays in outgoing.items()}
        own = messages.pop(self.rank, None)
        if senders is None and self.size <= _FEW:
            senders = self._others
            messages = dict.fromkeys(senders) | messages
        elif senders is None:
            senders = self._senders(messages)
        for rank, arrays in messages.items():
            self.transport.send(rank, ("exchange", arrays))
        arrived = {rank: self._receive(rank, "exchange") for rank in senders if rank != self.rank}
        self.transport.flush()
        arrived[self.rank] = own
        return {rank: list(map(_unpacked, arrived[rank])) for rank in sorted(arrived) if arrived[rank] is not None}

    def broadcast(self, value: T) -> T:
        """Rank 0's value, passed down a binomial tree."""
        span = 1 << self.rank.bit_length()
        if self.rank:
            value = self._receive(self.rank - span // 2, "broadcast")
        while self.rank + span < self.size:
            self.transport.send(self.rank + span, ("broadcast", value))
            span *= 2
        self.transport.flush()
        return value

    def attend(self) -> None:
        if (now := time.monotonic()) > self._attended + _ATTENTION:
            self._attended = now
            self.transport.progress(0.0)
            if any(map(self._has_aborted, self._others)):
                raise Abandoned

    def _combine(self, kind: str, value: T, combine: Callable[[T, T], T]) -> tuple[list[T], T]:
        """Recursive doubling. It gives values that together cover the ranks before this one, and the total.

        Ranks beyond a power of two are first folded into a neighbour, which keeps the order.
        """
        rank = self.rank
        rounds = self.size.bit_length() - 1
        extra = self.size - 2**rounds
        if rank < 2 * extra and rank % 2 == 0:
            self.transport.send(rank + 1, (kind, value))
            return self._receive(rank + 1, kind)
        folded = [self._receive(rank - 1, kind)] if rank < 2 * extra else []
        place = rank // 2 if folded else rank - extra
        value = combine(folded[0], value) if folded else value
        before = []
        for other in [place ^ 2**each for each in range(rounds)]:
            partner = 2 * other + 1 if other < extra else other + extra
            self.transport.send(partner, (kind, value))
            theirs = self._receive(partner, kind)
            if other < place:
                before.append(theirs)
            value = combine(theirs, value) if other < place else combine(value, theirs)
        if folded:
            self.transport.send(rank - 1, (kind, (before if kind == "prefix" else [], value)))
        self.transport.flush()
        return before + folded, value

    def _senders(self, receivers: Iterable[int]) -> list[int]:
        """Who has arrays for this rank. Each notice hops by the powers of two in its distance (Bruck et al., 1997)."""
        notices = [(self.rank, receiver) for receiver in receivers]
        for bit in [2**each for each in range((self.size - 1).bit_length())]:
            going = [notice for notice in notices if (notice[1] - self.rank) % self.size & bit]
            notices = [notice for notice in notices if not (notice[1] - self.rank) % self.size & bit]
            self.transport.send((self.rank + bit) % self.size, ("notices", going))
            notices += self._receive((self.rank - bit) % self.size, "notices")
        return [sender for sender, _ in notices]

    def _receive(self, rank: int, kind: str) -> Any:
        # Only an abort in place of this very message ends the wait, so all that the failed worker did is completed.
        message = self.transport.receive(rank)
        if type(message) is Abort:
            self.transport.inboxes[rank].appendleft(message)
            raise Abandoned
        if message[0] != kind:
            raise WorkerError(
                f"Worker {self.rank} came to a {kind} while worker {rank} came to a {message[0]}: a part must make "
                "the same calls of the communicator on every worker, whatever its own particles are."
            )
        return message[1]

    def _has_aborted(self, rank: int) -> bool:
        return any(type(message) is Abort for message in self.transport.inboxes[rank])

    def _agreed_error(self, own: BaseException | None) -> BaseException:
        failure = None if own is None else Failure.of(own, self.rank)
        for rank in self._others:
            self.transport.send(rank, Abort(failure))
        self.transport.wait(lambda: self.transport.sent() and all(map(self._has_aborted, self._others)), _GRACE)
        if own is None:
            self.transport.wait(self._knows_why)
        aborts = {rank: self.transport.take_abort(rank) for rank in self._others} | {self.rank: Abort(failure)}
        self.unanimous = all(aborts.values())
        first = next(abort.failure for _, abort in sorted(aborts.items()) if abort and abort.failure)
        return own if own is not None and failure and failure.summary == first.summary else first.error()

    def _knows_why(self) -> bool:
        messages = (message for rank in self._others for message in self.transport.inboxes[rank])
        return any(type(message) is Abort and message.failure for message in messages)
