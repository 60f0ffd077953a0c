"""Errors and warnings that cross from one process to another."""

from __future__ import annotations

import contextlib
import pickle
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import attrs

from smcframe.errors import SmcWarning, WorkerError, warn
from smcframe.executors import serialization


class WorkerTraceback(Exception):
    """Shown as the cause of an error that arose in another process."""


@attrs.frozen
class Failure:
    """An error, in a form that can always be sent."""

    summary: str
    trace: str
    forms: tuple[bytes, ...]
    """Pickles of the error, or of its class, arguments and attributes: the most faithful first."""

    @classmethod
    def of(cls, error: BaseException, worker: int) -> Failure:
        forms = []
        for form in (error, (type(error), error.args, vars(error)), (type(error), (str(error),), {})):
            with contextlib.suppress(Exception):
                forms.append(serialization.dumps_reply(form))
        trace = "".join(traceback.format_exception(error)).rstrip()
        return cls(_summary(error), f"in worker {worker}\n{trace}", tuple(forms))

    def error(self) -> BaseException:
        """The error with its own class, message and attributes, as far as they can be rebuilt here."""
        error: BaseException = WorkerError(self.summary)
        for form in self.forms:
            with contextlib.suppress(Exception):
                if _summary(rebuilt := _rebuilt(pickle.loads(form))) == self.summary:
                    error = rebuilt
                    break
        error.__cause__ = WorkerTraceback(self.trace)
        return error


def _summary(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _rebuilt(form: BaseException | tuple[type[BaseException], tuple[Any, ...], dict[str, Any]]) -> BaseException:
    """An error from its parts is made without its `__init__`, whose arguments are often not its `args`."""
    if isinstance(form, BaseException):
        return form
    kind, arguments, attributes = form
    error = kind.__new__(kind)
    error.__setstate__({"args": arguments, **attributes})
    return error


@attrs.frozen(eq=False, repr=False)
class Outcome:
    """What became of a task. Plain `pickle` can send it back."""

    _packed: bytes | None
    failure: Failure | None
    _warnings: tuple[bytes, ...]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        packed = self._packed and (pickle.PickleBuffer(self._packed) if protocol >= 5 else bytes(self._packed))
        return Outcome, (packed, self.failure, self._warnings)

    def result(self) -> Any:
        """In the process that made the task: issues its warnings, and gives its value or raises its error."""
        for message, category, filename, line in map(pickle.loads, self._warnings):
            if category is SmcWarning:
                warn(message)
            else:
                warnings.warn_explicit(message, category, filename, line, registry=_SHOWN)
        return self.value()

    def value(self) -> Any:
        """`result`, without the warnings."""
        if self.failure:
            raise self.failure.error()
        return pickle.loads(self._packed or b"")


def attempt(task: Callable[[], Any], worker: int, noted: list[warnings.WarningMessage]) -> Outcome:
    """Runs the task. `noted` is where its warnings are being recorded."""
    packed = failure = None
    try:
        packed = serialization.dumps_reply(task())
    except BaseException as error:
        failure = Failure.of(error, worker)
    distinct = dict.fromkeys((str(each.message), each.category, each.filename, each.lineno) for each in noted)
    noted.clear()
    return Outcome(packed, failure, tuple(map(serialization.dumps_reply, distinct)))


_SHOWN: dict[Any, Any] = {}


class _Listener:
    """Records each thread's warnings, so that the process which the user watches can issue them.

    `catch_warnings` alone is not safe where tasks overlap in one process.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._undo = contextlib.ExitStack()
        self._noted: dict[int, list[warnings.WarningMessage]] = {}

    @contextlib.contextmanager
    def noting(self) -> Iterator[list[warnings.WarningMessage]]:
        thread = threading.get_ident()
        with self._lock:
            if not self._noted:
                self._undo.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always")
                self._shown = warnings.showwarning
                warnings.showwarning = self._show
            self._noted[thread] = []
        try:
            yield self._noted[thread]
        finally:
            with self._lock:
                del self._noted[thread]
                if not self._noted:
                    self._undo.close()

    def _show(self, *facts: Any, **more: Any) -> None:
        if (noted := self._noted.get(threading.get_ident())) is None:
            self._shown(*facts, **more)
        else:
            noted.append(warnings.WarningMessage(*facts, **more))


noting = _Listener().noting
