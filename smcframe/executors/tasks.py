"""Tasks that any pool or cluster can carry, with the user's own classes, their errors and their warnings."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import attrs

from smcframe.executors import serialization
from smcframe.executors.failures import Outcome, attempt, noting

_IMPORT = uuid.uuid4().hex


def _process() -> tuple[str, int]:
    """Differs between machines, and after a fork."""
    return _IMPORT, os.getpid()


@attrs.frozen(eq=False, repr=False)
class Task:
    """One call of a function. Plain `pickle` can send it, whatever the function is."""

    _function: bytes
    _item: bytes
    _sender: tuple[str, int]

    def run(self) -> Outcome:
        """Makes the call, on any thread of any process. It does not raise."""

        def call() -> Any:
            return serialization.loads(self._function)(serialization.loads(self._item))

        if self._sender == _process():
            return attempt(call, os.getpid(), [])
        with noting() as noted:
            return attempt(call, os.getpid(), noted)


def tasks(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Task]:
    """A task for `function(item)` with each item."""
    packed = bytes(serialization.dumps(function))
    return [Task(packed, bytes(serialization.dumps(item)), _process()) for item in items]
