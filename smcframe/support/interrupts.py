"""How Ctrl-C reaches work that is in machine code, or on another thread. Python raises it in the main thread alone."""

from __future__ import annotations

import contextlib
import contextvars
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent import futures
from types import FrameType
from typing import Any, TypeVar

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


@contextlib.contextmanager
def signals_put_off_in(*functions: str) -> Iterator[None]:
    """A signal that comes inside a function of one of these names waits for the end of the block.

    Python drops any error of a callback from C or of a finalizer, and so would lose a Ctrl-C there.
    """
    numbers = signal.valid_signals() if threading.current_thread() is threading.main_thread() else ()
    handlers: dict[int, Any] = {number: each for number in numbers if callable(each := signal.getsignal(number))}
    waiting: list[int] = []

    def hear(number: int, frame: FrameType | None) -> None:
        if frame and any(each.f_code.co_name in functions for each, _ in traceback.walk_stack(frame)):
            waiting.append(number)
        else:
            handlers[number](number, frame)

    try:
        for number in handlers:
            signal.signal(number, hear)
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in waiting:
            signal.raise_signal(number)
