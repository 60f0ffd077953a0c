"""What the command must know of an MPI launch before, or without, starting MPI."""

from __future__ import annotations

import os
import sys

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")


def _number(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), default)


def launched() -> int:
    """How many copies of the command the launcher started."""
    # Under PMIx alone, which does not publish the size, Slurm does.
    return _number((*_SIZES, "SLURM_STEP_NUM_TASKS") if "PMIX_RANK" in os.environ else _SIZES, 1)


def started() -> bool:
    """Whether other ranks may be waiting for this one."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1


def rank() -> int:
    return sys.modules["mpi4py.MPI"].COMM_WORLD.rank if started() else _number(_RANKS, 0)
