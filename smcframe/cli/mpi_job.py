"""What the command must know of an MPI launch before, or without, starting MPI."""

from __future__ import annotations

import os
import sys

from smcframe.executors.mpi import library

_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")


def launched() -> int:
    """How many copies of the command the launcher started."""
    # Under PMIx alone, which does not publish the size, Slurm does.
    return library.launched(count_srun="PMIX_RANK" in os.environ)


def started() -> bool:
    """Whether other ranks may be waiting for this one."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1


def rank() -> int:
    if started():
        return sys.modules["mpi4py.MPI"].COMM_WORLD.rank
    return next((int(os.environ[name]) for name in _RANKS if os.environ.get(name, "").isdecimal()), 0)
