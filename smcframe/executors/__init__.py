"""Executors: where the work runs. Their interface is in `engine.parallel`.

Start at `serial`, `threads` and `processes`; `mpi` is a package of its own. `process_pool` starts the processes, which
run `worker`. The workers of one filter talk through `collectives`, over a `transport` (`sockets`, or MPI).
`serialization` and `failures` carry code, errors and warnings between processes, and `tasks` offers that to plugins.
"""

from __future__ import annotations

from smcframe.engine.hookspecs import hookimpl
from smcframe.engine.parallel import Executor
from smcframe.engine.registry import Registry
from smcframe.executors.mpi import MPI
from smcframe.executors.processes import Multiprocessing
from smcframe.executors.serial import Serial
from smcframe.executors.threads import Threads

__all__ = ["MPI", "Executor", "Multiprocessing", "Serial", "Threads"]


@hookimpl
def smcframe_register(registry: Registry) -> None:
    registry.add("serial", Serial)
    registry.add("threads", Threads)
    registry.add("multiprocessing", Multiprocessing)
    registry.add("mpi", MPI)
