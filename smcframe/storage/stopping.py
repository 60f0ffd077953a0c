"""Stopping between steps, on a signal or when a budget of time runs out."""

from __future__ import annotations

import logging
import os
import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

from smcframe.errors import SmcError

_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR2", "SIGINT") if hasattr(signal, name)]


class Stopped(SmcError, SystemExit):
    """A job stopped early and is saved: run it again to carry on.

    If nothing catches it, Python exits with the status 75 (`EX_TEMPFAIL`) and no traceback.
    """

    def __init__(self, message: str, reason: str) -> None:
        super().__init__(message, reason)
        self.code = 75
        self.reason = reason
        """`SIGTERM`, `SIGUSR2`, `SIGINT` or `budget`."""

    def __str__(self) -> str:
        return self.args[0]


class Listener:
    """Notes signals while it is on. Listeners nest, and those of other threads hear what the main thread's do."""

    _count: ClassVar[int] = 0
    _displaced: ClassVar[dict[int, Any]] = {}
    _heard: ClassVar[str | None] = None
    _obeyed: ClassVar[bool] = False

    def __init__(self, deadline: float | None) -> None:
        self._deadline, self._is_on = deadline, False

    def on(self) -> None:
        if self._is_on or threading.current_thread() is not threading.main_thread():
            return
        self._is_on, Listener._count = True, Listener._count + 1
        for number in _SIGNALS if Listener._count == 1 else ():
            if signal.getsignal(number) is not None:  # a handler that was set outside Python cannot be put back
                Listener._displaced[number] = signal.signal(number, Listener._hear)

    def off(self, sentry: Sentry | None = None) -> None:
        """Puts the caller's handlers back. A signal that came too late to stop the job is passed on to them."""
        if not self._is_on or threading.current_thread() is not threading.main_thread():
            return
        self._is_on, Listener._count = False, Listener._count - 1
        if Listener._count:
            return
        while Listener._displaced:
            signal.signal(*Listener._displaced.popitem())
        if sentry:
            sentry.post()
        late = None if Listener._obeyed else Listener._heard
        Listener._heard, Listener._obeyed = None, False
        if late:
            signal.raise_signal(signal.Signals[late])

    def reason(self) -> str | None:
        """Why the job should stop, if it should."""
        overdue = self._deadline is not None and time.time() >= self._deadline
        return Listener._heard or ("budget" if overdue else None)

    @staticmethod
    def obey() -> None:
        """Says that the job is ending, so that what was heard is not passed on."""
        Listener._obeyed = Listener._count > 0

    @staticmethod
    def _hear(number: int, _: object) -> None:
        if number == signal.SIGINT and Listener._heard == "SIGINT":
            Listener._obeyed = True
            raise KeyboardInterrupt  # the way out of a step that never ends
        Listener._heard = signal.Signals(number).name


class Sentry:
    """Stands in for the system's default, which is to end the process at once, while an online filter waits.

    It raises `Stopped` instead, so that the filter is saved as the program ends. The caller's handlers come first.
    """

    def __init__(self, error: Callable[[str], Stopped]) -> None:
        self._error: Callable[[str], Stopped] | None = error
        self._process = os.getpid()

    def post(self) -> None:
        self._replace(signal.SIG_DFL, self)

    def dismiss(self) -> None:
        self._error = None
        self._replace(self, signal.SIG_DFL)

    def __call__(self, number: int, _: object) -> None:
        if self._error and self._process == os.getpid():
            raise self._error(signal.Signals(number).name)
        self.dismiss()
        signal.raise_signal(number)

    def _replace(self, old: Any, new: Any) -> None:
        for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) is old:
                signal.signal(number, new)


def stopped(reason: str, where: str, folder: Path, speak: bool) -> Stopped:
    """The error to raise. Python prints nothing for it, so one worker logs it."""
    cause = {"budget": "The budget of time ran out", "SIGINT": "Interrupted"}.get(reason, f"Received {reason}")
    message = f"{cause}: stopped {where}, with a checkpoint in {folder}. Run the same job again to carry on."
    Listener.obey()
    if speak:
        logging.getLogger("smcframe").warning(message)
    return Stopped(message, reason)
