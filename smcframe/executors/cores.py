"""The cores that workers have between them."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator

import threadpoolctl

from smcframe.support.cgroups import cpu_limit
from smcframe.support.validation import whole

THREAD_LIMITS = tuple(f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL"))


def own_cores() -> set[int]:
    """Those that this process may run on."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def core_count(cores: set[int] | None = None) -> int:
    """How many of these, by default its own, this process can keep busy. A container's CPU quota may allow fewer."""
    return math.ceil(min(len(cores or own_cores()), cpu_limit()))


def worker_count(workers: int | None) -> int:
    return core_count() if workers is None else whole("workers", workers)


def cores_each(workers: int) -> int:
    return max(1, core_count() // workers)


@contextlib.contextmanager
def library_threads(most: int) -> Iterator[None]:
    """Keeps BLAS and OpenMP off the other workers' cores, unless the user has set their threads."""
    with contextlib.ExitStack() as restoring:
        for pool in () if any(map(os.environ.get, THREAD_LIMITS)) else _pools(len(sys.modules)):
            if (threads := pool.num_threads or 0) > most:
                restoring.callback(pool.set_num_threads, threads)
                pool.set_num_threads(most)
        yield


@functools.lru_cache(1)
def _pools(modules: int) -> list[threadpoolctl.LibController]:
    """Finding them takes milliseconds, so it is done again only after an import."""
    return threadpoolctl.ThreadpoolController().lib_controllers
