"""Tasks that any pool or cluster can carry, with the user's own classes, their errors and their warnings."""

from __future__ import annotations

import contextlib
import os
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import attrs

from smcframe.executors import shipping
from smcframe.executors.failures import Report

_IMPORT = uuid.uuid4().hex


def _process() -> tuple[str, int]:
    """Differs between machines, and after a fork."""
    return _IMPORT, os.getpid()


@attrs.frozen(eq=False, repr=False)
class Outcome:
    """What became of a task. Plain `pickle` can send it back."""

    _report: Report

    def result(self) -> Any:
        """In the process that made the task: issues its warnings, and gives its value or raises its error."""
        self._report.warn()
        return self._report.outcome()


@attrs.frozen(eq=False, repr=False)
class Task:
    """One call of a function. Plain `pickle` can send it, whatever the function is."""

    _function: bytes
    _item: bytes
    _sender: tuple[str, int]

    def run(self) -> Outcome:
        """Makes the call, on any thread of any process. It does not raise."""

        def call() -> Any:
            return shipping.unship(self._function)(shipping.unship(self._item))

        with contextlib.nullcontext([]) if self._sender == _process() else _listener.noting() as noted:
            report = Report.of(call, os.getpid(), noted)
        return Outcome(attrs.evolve(report, value=report.value and bytes(report.value)))


def tasks(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Task]:
    """A task for `function(item)` with each item."""
    packed = bytes(shipping.ship(function))
    return [Task(packed, bytes(shipping.ship(item)), _process()) for item in items]


class _Listener:
    """Records each thread's warnings. `catch_warnings` alone is not safe where tasks overlap in one process."""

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


_listener = _Listener()
