"""Stopping between steps, on a signal or when a budget of time runs out."""

from __future__ import annotations

import contextlib
import contextvars
import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar

from smcframe.errors import SmcError, StorageError

SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR2", "SIGINT") if hasattr(signal, name)]
TIME_TO_SAVE = 20.0
"""The seconds for which a job that is stopping waits for its other tasks. Slurm kills it 30 s after SIGTERM."""
_TIME_TO_FINISH = 2.0
"""The seconds after a signal for which a task with no checkpoint of its own goes on."""

_in_saved_job = contextvars.ContextVar("in_saved_job", default=False)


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


class _Abandoned(SmcError):
    """A task was given up after a signal. Its argument is the signal's name."""


class Listener:
    """Notes signals while it is on. Listeners nest, and those of other threads hear what the main thread's do."""

    _count: ClassVar[int] = 0
    _displaced: ClassVar[dict[int, Any]] = {}
    _heard: ClassVar[str | None] = None
    _heard_at: ClassVar[float] = 0.0
    _obeyed: ClassVar[bool] = False

    def __init__(self, deadline: float | None) -> None:
        self._deadline, self._is_on = deadline, False

    def on(self) -> None:
        if self._is_on or threading.current_thread() is not threading.main_thread():
            return
        self._is_on, Listener._count = True, Listener._count + 1
        for number in SIGNALS if Listener._count == 1 else ():
            if signal.getsignal(number) is not None:  # a handler that was set outside Python cannot be put back
                Listener._displaced[number] = signal.signal(number, Listener._hear)

    def off(self, sentry: Sentry | None = None) -> None:
        """Puts the caller's handlers back. A signal that came too late to stop the job is passed on to them."""
        if not self._is_on or threading.current_thread() is not threading.main_thread():
            return
        self._is_on = False
        while Listener._count == 1 and Listener._displaced:
            signal.signal(*Listener._displaced.popitem())
        Listener._count -= 1
        if Listener._count:
            return
        if sentry:
            sentry.post()
        late = None if Listener._obeyed else Listener._heard
        Listener._heard, Listener._obeyed = None, False
        if late:
            signal.raise_signal(signal.Signals[late])

    def reason(self) -> str | None:
        """Why the job should stop, if it should."""
        overdue = self._deadline is not None and time.time() >= self._deadline
        return "budget" if overdue else Listener._heard

    @staticmethod
    def heard() -> str | None:
        """The name of the signal that has come, if one has."""
        return Listener._heard

    @staticmethod
    def note(reason: str) -> None:
        """Tells this process's runs to stop, if it is listening."""
        if Listener._count:
            Listener._heard_at = Listener._heard_at if Listener._heard else time.monotonic()
            Listener._heard = reason

    @staticmethod
    def obey() -> None:
        """Says that the job is ending, so that what was heard is not passed on."""
        Listener._obeyed = Listener._count > 0

    @staticmethod
    def _hear(number: int, _: object) -> None:
        if number == signal.SIGINT and Listener._heard == "SIGINT":
            Listener._obeyed = True
            raise KeyboardInterrupt  # the way out of a step that never ends
        Listener.note(signal.Signals(number).name)

    @staticmethod
    def _disown() -> None:
        """A forked child, such as a simulator's worker, has no job to save, and must end when it is told to."""
        while Listener._displaced:
            signal.signal(*Listener._displaced.popitem())
        Listener._count, Listener._heard = 0, None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=Listener._disown)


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
        for number in SIGNALS if threading.current_thread() is threading.main_thread() else ():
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


@contextlib.contextmanager
def saved_job() -> Iterator[None]:
    """Work for a job that has a checkpoint. A signal is noted, and does not end this process before the job saves."""
    listener = Listener(None)
    token = _in_saved_job.set(True)
    listener.on()
    try:
        yield
    except (Stopped, _Abandoned):
        listener.obey()
        raise
    finally:
        _in_saved_job.reset(token)
        listener.off()


@contextlib.contextmanager
def stoppable(folder: Path, speak: bool) -> Iterator[None]:
    """A whole job that has a checkpoint. An error that follows a signal becomes a stop.

    A scheduler signals every process, so the model's own, such as a simulator, may have been killed. If the error
    had another cause, it comes again when the job carries on.
    """
    with saved_job():
        try:
            yield
        except _Abandoned as error:
            raise stopped(error.args[0], "in the midst of a task", folder, speak) from None
        except Exception as error:
            if reason := signal_behind(error):
                raise stopped(reason, f"at an error that followed ({type(error).__name__})", folder, speak) from error
            raise


def signal_behind(error: Exception) -> str | None:
    """The name of the signal that may have caused this error."""
    return None if isinstance(error, Stopped | StorageError) else Listener._heard


def abandon_if_late() -> None:
    """Ends a filter that is a task of a job which is stopping. The job repeats it when it carries on."""
    if Listener._heard and _in_saved_job.get() and time.monotonic() > Listener._heard_at + _TIME_TO_FINISH:
        raise _Abandoned(Listener._heard)
