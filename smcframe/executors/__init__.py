"""Where the work runs."""

from __future__ import annotations

from typing import TYPE_CHECKING

from smcframe.engine.hookspecs import hookimpl
from smcframe.engine.parallel import Executor
from smcframe.executors.mpi import MPI
from smcframe.executors.processes import Multiprocessing
from smcframe.executors.serial import Serial
from smcframe.executors.threads import Threads

if TYPE_CHECKING:
    from smcframe.engine.registry import Registry

__all__ = ["MPI", "Executor", "Multiprocessing", "Serial", "Threads"]


@hookimpl
def smcframe_register(registry: Registry) -> None:
    registry.add("serial", Serial)
    registry.add("threads", Threads)
    registry.add("multiprocessing", Multiprocessing)
    registry.add("mpi", MPI)
