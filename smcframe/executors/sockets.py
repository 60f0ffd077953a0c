"""A transport over pairs of sockets. They have no name and use no shared memory, so a kill leaves nothing behind."""

from __future__ import annotations

import collections
import contextlib
import selectors
import socket
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from smcframe.executors.transport import Transport

_LENGTHS = struct.Struct("QQ")
"""What begins a message: the bytes in its head, and the number of buffers after it."""


class SocketTransport(Transport):
    """`lost` is told the rank of a process that has gone, and may raise."""

    def __init__(self, rank: int, sockets: Mapping[int, socket.socket], lost: Callable[[int], None]) -> None:
        super().__init__(rank, 0.0)
        self._sockets = dict(sockets)
        self._lost = lost
        self._selector = selectors.DefaultSelector()
        self._unsent: dict[int, collections.deque[memoryview]] = {}
        self._readers = {other: self._messages(other) for other in sockets}
        self._unfilled = {other: next(reader) for other, reader in self._readers.items()}
        for other, each in sockets.items():
            each.setblocking(False)
            each.set_inheritable(False)
            with contextlib.suppress(OSError):
                each.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**20)
            self._selector.register(each, selectors.EVENT_READ, other)

    def sent(self) -> bool:
        return not self._unsent

    def receive(self, rank: int) -> Any:
        # The last worker to come finds its message there, and all wait for that one, so it is spared the selector.
        if not (inbox := self.inboxes[rank]) and rank in self._unfilled:
            self._read(rank, inbox.__len__)
        return inbox.popleft() if inbox else super().receive(rank)

    def progress(self, seconds: float) -> None:
        for key, events in self._selector.select(seconds):
            if events & selectors.EVENT_WRITE and self._write(key.data):
                self._selector.modify(key.fileobj, selectors.EVENT_READ, key.data)
            if events & selectors.EVENT_READ:
                self._read(key.data)

    def close(self) -> None:
        self.closed = True
        self._selector.close()
        for each in self._sockets.values():
            each.close()

    def _post(self, rank: int, head: bytes, buffers: Sequence[memoryview]) -> None:
        sizes = struct.pack(f"{len(buffers)}Q", *map(len, buffers))
        pieces = [memoryview(_LENGTHS.pack(len(head), len(buffers)) + sizes + head), *buffers]
        if rank in self._unsent:
            self._unsent[rank].extend(pieces)
            return
        self._unsent[rank] = collections.deque(pieces)
        if not self._write(rank):
            self._selector.modify(self._sockets[rank], selectors.EVENT_READ | selectors.EVENT_WRITE, rank)

    def _write(self, rank: int) -> bool:
        """Gives whether nothing is left."""
        pieces = self._unsent[rank]
        try:
            while pieces:
                pieces[0] = pieces[0][self._sockets[rank].send(pieces[0]) :]
                if not pieces[0]:
                    pieces.popleft()
        except BlockingIOError:
            return False
        except ConnectionError:
            pass  # reading finds out that the process has gone
        del self._unsent[rank]
        return True

    def _read(self, rank: int, enough: Callable[[], int] = lambda: False) -> None:
        try:
            while count := self._sockets[rank].recv_into(self._unfilled[rank]):
                self._unfilled[rank] = self._unfilled[rank][count:] or next(self._readers[rank])
                if enough():
                    return
        except BlockingIOError:
            return
        except ConnectionError:
            pass
        self._selector.unregister(self._sockets[rank])
        self._unsent.pop(rank, None)
        del self._unfilled[rank]
        self._lost(rank)

    def _messages(self, rank: int) -> Iterator[memoryview]:
        """Yields the memory that the next bytes from `rank` are to fill."""
        lengths = bytearray(_LENGTHS.size)
        while True:
            yield memoryview(lengths)
            length, count = _LENGTHS.unpack(lengths)
            head = memoryview(bytearray(8 * count + length))
            yield head
            buffers = [np.empty(size, np.uint8).data for size in struct.unpack_from(f"{count}Q", head)]
            yield from buffers
            self._deliver(rank, head[8 * count :], buffers)
            del buffers
