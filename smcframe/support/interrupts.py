"""How Ctrl-C reaches work that is in machine code, or on another thread. Python raises it in the main thread alone."""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable
from concurrent import futures
from typing import TypeVar

T = TypeVar("T")
_POLL_SECONDS = 0.05
_events: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar("cancelling", default=())


class Cancelled(BaseException):
    """Whoever waited for this thread's work has stopped waiting."""


def cancellable(event: threading.Event) -> contextvars.Context:
    """A copy of the current context, for another thread's work, which ends soon after `event` is set."""
    context = contextvars.copy_context()
    context.run(_events.set, (*_events.get(), event))
    return context


def check_cancelled() -> None:
    """Raises `Cancelled` if this thread's work is no longer wanted. Long work calls it now and then."""
    for event in _events.get():
        if event.is_set():
            raise Cancelled


def interruptibly(call: Callable[[], T], stop: Callable[[], None]) -> T:
    """Makes a long call of machine code on a thread of its own. `stop` must make that call return at once."""
    with futures.ThreadPoolExecutor(1, "smcframe") as pool:
        try:
            future = pool.submit(call)
            while not futures.wait([future], _POLL_SECONDS).done:
                check_cancelled()
        except BaseException:
            stop()
            raise
        return future.result()
