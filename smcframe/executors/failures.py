"""Errors and warnings that cross from one process to another."""

from __future__ import annotations

import contextlib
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
    """Pickles of the error, the most faithful first."""

    @classmethod
    def of(cls, error: BaseException, worker: int) -> Failure:
        forms = []
        for form in (
            error,
            _Bare(type(error), error.args, vars(error)),
            _Bare(type(error), (str(error),), {}),
        ):
            with contextlib.suppress(Exception):
                forms.append(serialization.dumps_reply(form))
        trace = "".join(traceback.format_exception(error)).rstrip()
        return cls(_summary(error), f"in worker {worker}\n{trace}", tuple(forms))

    def error(self) -> BaseException:
        """The error with its own class, message and attributes, as far as they can be rebuilt here."""
        error: BaseException = WorkerError(self.summary)
        for form in self.forms:
            with contextlib.suppress(Exception):
                if _summary(rebuilt := serialization.unpack(form)) == self.summary:
                    error = rebuilt
                    break
        error.__cause__ = WorkerTraceback(self.trace)
        return error


def _summary(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


@attrs.frozen
class _Bare:
    """Unpickles as an error without a call of its `__init__`, whose arguments are often not its `args`."""

    kind: type[BaseException]
    arguments: tuple[Any, ...]
    attributes: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _bare, (self.kind, self.arguments), self.attributes


def _bare(kind: type[BaseException], arguments: tuple[Any, ...]) -> BaseException:
    error = kind.__new__(kind)
    error.args = arguments
    return error


@attrs.frozen
class Reply:
    """What became of a task in another process."""

    value: Any = None
    """As `serialization.dumps_reply` packs it."""
    failure: Failure | None = None
    notes: tuple[bytes, ...] = ()
    """Its warnings."""

    @classmethod
    def of(cls, task: Callable[[], Any], worker: int, noted: list[Any]) -> Reply:
        """Runs the task. `noted` is where its warnings are being recorded."""
        value = failure = None
        try:
            value = serialization.dumps_reply(task())
        except BaseException as error:
            failure = Failure.of(error, worker)
        distinct = dict.fromkeys((str(each.message), each.category, each.filename, each.lineno) for each in noted)
        noted.clear()
        return cls(value, failure, tuple(map(serialization.dumps_reply, distinct)))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        value = self.value and (serialization.apart(self.value) if protocol >= 5 else bytes(self.value))
        return Reply, (value, self.failure, self.notes)

    def warn(self) -> None:
        for message, category, filename, line in map(serialization.unpack, self.notes):
            if category is SmcWarning:
                warn(message)
            else:
                warnings.warn_explicit(message, category, filename, line, registry=_SHOWN)

    def unpacked(self) -> Any:
        if self.failure:
            raise self.failure.error()
        return serialization.unpack(self.value)


_SHOWN: dict[Any, Any] = {}


class _Listener:
    """Records each thread's warnings, so that the process which the user watches can issue them.

    `catch_warnings` alone is not safe where tasks overlap in one process.
    """

    def __init__(self) -> None:
        self._lock, self._undo = threading.Lock(), contextlib.ExitStack()
        self._noted: dict[int, list[Any]] = {}

    @contextlib.contextmanager
    def noting(self) -> Iterator[list[Any]]:
        thread = threading.get_ident()
        with self._lock:
            if not self._noted:
                self._undo.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always")
                self._shown, warnings.showwarning = warnings.showwarning, self._show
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
