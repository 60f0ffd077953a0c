"""How machine code has Python carry its messages to other processes.

Python is given as little as can be: after a kernel has emptied the caches, it runs at a fifth of its speed.
"""

from __future__ import annotations

import ctypes
import operator
from collections.abc import Callable, Generator

import numpy as np

from smcframe.backends.cpu import jit
from smcframe.engine.partition import Share
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable

# What machine code may ask for.
TOPS, TOTALS, PARENTS, FIRST_SUMS, SECOND_SUMS, QUANTILES = range(6)
_CALLBACK, _DONE = range(2)


class HostCallbacks:
    """Serves one process for one batch of steps, in a `with` block. A callback's error is raised as that ends."""

    def __init__(self, share: Share) -> None:
        self.words = np.zeros(2, np.int64)
        self.known: dict[int, Callable[[], None]] = {}
        self._share = share
        self._errors: list[BaseException] = []

    def pool(self, callback: int, table: np.ndarray, by_block: bool = True) -> None:
        """Makes a callback of giving every process the others' rows of a table. It has one for each block or rank."""
        share, workers = self._share, self._share.communicator
        own = table[share.start // share.block :][: share.blocks] if by_block else table[workers.rank :][:1]
        whole, part = table.data.cast("B"), own.data

        def pooled() -> None:
            whole[:] = workers.reduce(part.tobytes(), operator.add)

        self.known[callback] = pooled

    def __enter__(self) -> None:
        self._server = self._serve()
        next(self._server)
        self._callback = ctypes.CFUNCTYPE(None, ctypes.c_int64)(self._server.send)
        self.words[_CALLBACK] = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def __exit__(self, *_: object) -> None:
        self._server.close()
        self.known.clear()
        if self._errors:
            raise self._errors.pop()

    def _serve(self) -> Generator[None, int, None]:
        """A generator resumes inside its `try`. A function would lose a Ctrl-C, which is raised as it is entered."""
        words = self.words.data
        try:
            while True:
                self.known[(yield)]()
                words[_DONE] = 1
        except GeneratorExit:
            return
        except BaseException as error:
            self._errors.append(error)
        while True:  # an error that came just after a callback is found at the next
            yield


def emit_callback(words: Value, callback: Value | int) -> Value:
    """Writes the call of a callback, unless `words` is 0. Gives whether it failed."""
    zero = words.constant(0)
    done = Variable(zero + 1)
    with ir.when(words != 0):
        Memory(words).store(_DONE, zero)
        jit.call(Memory(words).load(_CALLBACK), zero + callback)
        done.set(Memory(words).load(_DONE))
    return done.get() == 0
