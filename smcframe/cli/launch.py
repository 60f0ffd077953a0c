"""Where a job runs. Under MPI the first rank prepares it for all, and alone prints and writes."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

from smcframe.cli import mpi_job
from smcframe.cli.build import part_of
from smcframe.cli.job import Job, JobError
from smcframe.executors import MPI, Executor, Serial
from smcframe.executors.mpi.library import SHARED

T = TypeVar("T")


def placed(job: Job) -> tuple[Job, Executor]:
    """The job, with its executor named if it has options for one, and the executor."""
    ranks = mpi_job.launched()
    if "executor" not in job.table:
        return job, MPI() if ranks > 1 else Serial()
    if job.get("executor.name") is None:
        default = "mpi" if ranks > 1 else "multiprocessing" if "fit" in job.table else "threads"
        job = job.but({"executor.name": default})
    with job.at("executor"):
        executor = part_of("executor", job.get("executor"))
    if ranks > 1 and not isinstance(executor, MPI):
        raise job.error(
            "executor",
            f"{ranks} ranks were launched, and under the executor {job.get('executor.name')!r} each would repeat the "
            "whole job. Give --executor mpi to share it, or run without mpiexec.",
        )
    return job, executor


def check_shared(job: Job, executor: Executor) -> None:
    """The first rank's job is the one that runs, so another would be dropped without a word."""
    if executor.agreed(asked := repr(job.table)) != asked:
        raise JobError("The ranks share one job, and this rank was given another: launch each job by itself.")


def run_on_root(executor: Executor, work: Callable[[], T]) -> T | None:
    """What the first rank makes of it. If that fails, the others get None, and leave the telling to it."""
    if not executor.leads:
        return executor.agreed(None)
    try:
        done = work()
    except BaseException:
        executor.agreed(None)
        with unawaited():
            raise
    executor.agreed(done)
    return done


@contextlib.contextmanager
def unawaited() -> Iterator[None]:
    """Work that no other rank waits for, so that a failure need not abort them, and keeps its own status."""
    try:
        yield
    except BaseException as error:
        setattr(error, SHARED, False)
        raise
