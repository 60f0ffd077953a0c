"""Where the work runs."""

from __future__ import annotations

from typing import TYPE_CHECKING

from smcframe.hooks import hookimpl
from smcframe.executors.base import Executor
from smcframe.executors.serial import Serial
from smcframe.executors.threads import Threads

if TYPE_CHECKING:
    from smcframe.registry import Registry

__all__ = ["Executor", "Serial", "Threads"]


@hookimpl
def smcframe_register(registry: Registry) -> None:
    registry.add("serial", Serial)
    registry.add("threads", Threads)
