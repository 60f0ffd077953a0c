"""How threads that run the same machine code wait for one another, with no return to Python.

Waking a sleeping thread and handing it the GIL takes a tenth of a step of a million particles, three times a step.
So a thread that waits here only yields its processor, which also serves when there are more threads than cores.
"""

from __future__ import annotations

import ctypes
import functools

import numpy as np

from smcframe.backends.cpu import jit
from smcframe.engine.partition import Share
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable

_ARRIVALS, _THREADS, _YIELD = range(3)
_CALLED_OFF = 2**62


@functools.cache
def _yielder() -> int | None:
    try:
        return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value
    except (AttributeError, OSError, TypeError):  # not a POSIX system
        return None


def is_possible(share: Share) -> bool:
    """Whether threads can wait for one another: those of one process can, on a system that can yield."""
    return share.alone and _yielder() is not None


def allocate(threads: int) -> np.ndarray:
    """The words that so many threads share."""
    return np.array([0, threads, _yielder() or 0], np.int64)


def reset(words: np.ndarray) -> None:
    words[_ARRIVALS] = 0


def abort(words: np.ndarray) -> None:
    """Lets go of those that wait for a thread that will not come."""
    words[_ARRIVALS] = _CALLED_OFF


class Barrier:
    """Writes the waits of one function."""

    def __init__(self, address: Value) -> None:
        self._words = Memory(address)
        self._threads = self._words.load(_THREADS)

    def wait(self) -> Value:
        """Waits until all have come, and sees what they wrote before. Gives whether it was called off."""
        builder, seen = self._threads.builder, Variable(self._threads.constant(0))
        arrivals = builder.inttoptr(self._words.address.raw, ir.INTEGER.as_pointer())
        with ir.when(self._threads > 1):
            earlier = Value(builder, builder.atomic_rmw("add", arrivals, ir.INTEGER(1), "acq_rel"))
            expected = ir.least((earlier // self._threads + 1) * self._threads, _CALLED_OFF)
            seen.set(earlier + 1)
            with ir.loop_while(builder, lambda: seen.get() < expected):
                jit.call(self._words.load(_YIELD))
                seen.set(Value(builder, builder.load_atomic(arrivals, "acquire", 8)))
        return seen.get() >= _CALLED_OFF
