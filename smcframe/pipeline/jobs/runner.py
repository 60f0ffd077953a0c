"""Runs a call's tasks on the pipeline's executor, with progress and a checkpoint.

A call is a sequence of rounds of independent tasks, and what it asks next depends only on their values. So it
resumes by starting again, and finding the values of finished tasks in the checkpoint. Under MPI every rank follows
the same rounds, and the leading one alone has the checkpoint.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from smcframe.engine.parallel import Communicator
from smcframe.engine.plan import Plan
from smcframe.engine.signals import saved_job, stoppable
from smcframe.errors import SmcError, warn
from smcframe.executors import Executor, Serial
from smcframe.model.rng import checked_seed
from smcframe.pipeline import progress
from smcframe.pipeline.consistency import check_agreed
from smcframe.pipeline.jobs.collection import Data, Panel, members
from smcframe.pipeline.jobs.task_log import Record, TaskLog
from smcframe.pipeline.observers import Observers

T = TypeVar("T")
Task = Callable[[Any, Executor], Any]
"""Takes an item, and the executor for its own filters."""


class Job(contextlib.ExitStack):
    """`settings` is what a resumed job must share with the stored one, besides the plan and the data.

    So are the plans of `probes`, which are only made if there is a checkpoint.
    """

    def __init__(
        self,
        call: str,
        executor: Executor,
        plan: Plan,
        observers: Observers,
        data: Data | None,
        settings: Mapping[str, Any],
        total: int | None = None,
        unit: str = "runs",
        probes: Iterable[tuple[str, Plan]] = (),
    ) -> None:
        super().__init__()
        self.executor = executor
        self.checkpoint = plan.checkpoint
        self._call, self._total, self._done = call, total, 0
        self.ran = 0
        """How many tasks of the last round were not in the checkpoint."""
        self._task_log: TaskLog | None = None
        self._open_pool = functools.cache(lambda: self.enter_context(executor.opened()))
        self._observers = observers
        if isinstance(data, Panel) and data.known:
            settings = {**settings, "parameters": {str(name): values for name, values in data.known.items()}}
        try:
            if self.checkpoint:
                self.enter_context(stoppable(self.checkpoint.folder, self.executor.leads))
            self.writer = self.executor.writer()
            self._check_agreed(plan, data, settings)
            identity = {"call": call, **settings}
            self.seed, self.deadline = self._run_on_root(lambda: self._open(plan, data, identity, probes))
            self._bar = self.enter_context(progress.Bar(call, total, unit, shown=self.executor.leads))
        except BaseException:
            self.close()
            raise

    def run(
        self,
        task: Task,
        items: Mapping[str, Any],
        units: Callable[[Record], int] | None = None,
        note: str | None = None,
    ) -> list[Record]:
        """One round: the record of each item, which the checkpoint knows by its key. A task gives numbers by name."""
        return self.run_batches(functools.partial(_one_by_one, task), items, 1, units, note)

    def run_batches(
        self,
        task: Task,
        items: Mapping[str, Any],
        most: int,
        units: Callable[[Record], int] | None = None,
        note: str | None = None,
    ) -> list[Record]:
        """The same for a task that takes a list of up to `most` items, and gives a list."""
        keys, task_log = list(items), self._task_log
        records = self.executor.agreed(task_log.take(keys) if task_log else {}) if self.checkpoint else {}
        left = [key for key in keys if key not in records]
        total = self._total or self._done + len(keys)
        self.ran = len(left)
        self.advance(sum(map(units, records.values())) if units else len(records), total, note)

        if self.checkpoint and isinstance(self.checkpoint.every, int):
            most = min(most, self.checkpoint.every)
        if not isinstance(self.executor, Serial):  # several tasks for each worker even out their loads
            most = min(most, math.ceil(len(left) / (4 * (getattr(self.executor, "workers", None) or 16))) or 1)
        batches = [left[first : first + most] for first in range(0, len(left), most)]

        def finished(position: int, values: Sequence[Mapping[str, Any]]) -> None:
            for key, value in zip(batches[position], values, strict=True):
                record = records[key] = {name: np.asarray(each, np.float64) for name, each in value.items()}
                if task_log:
                    task_log.add(key, record)
                self.advance(units(record) if units else 1, total, note)

        self.each(task, [[items[key] for key in batch] for batch in batches], finished)
        return [records[key] for key in keys]

    def each(self, task: Task, items: Sequence[Any], finished: Callable[[int, Any], None]) -> None:
        """Passes on each item's position and value. A lone task has all the workers for its own filters."""

        def tell(position: int, value: Any) -> None:
            finished(position, value)
            if self._task_log:
                self._task_log.tasks.stop_if_asked()

        if len(items) == 1:
            value = task(items[0], self.executor)
            self._run_on_root(lambda: tell(0, value))
            if not self.executor.leads:
                tell(0, value)
        elif items:
            self._open_pool()  # at the first round that needs it, and until the job ends
            # Only an executor that has groups need be sent along, and it may hold what cannot be.
            grouped = type(self.executor).within is not Executor.within
            perform = functools.partial(_perform, task, self.executor if grouped else Serial(), bool(self.checkpoint))
            _drain(iter(self.executor.as_completed(perform, items)), tell)

    def advance(self, count: int, total: int, note: str | None = None) -> None:
        self._done += count
        self._bar.advance(count, note)
        self._observers.tasks(self._call, self._done, total)

    def warn(self, message: str) -> None:
        if self.executor.leads:
            warn(message)

    def _open(
        self, plan: Plan, data: Data | None, identity: Mapping[str, Any], probes: Iterable[tuple[str, Plan]]
    ) -> tuple[int, float | None]:
        checkpoint = self.checkpoint
        if checkpoint is None:
            return checked_seed(plan.seed), None
        from smcframe.pipeline.checkpoint.task_store import Tasks

        tasks = self.enter_context(Tasks(checkpoint, identity, plan=plan, series=data, probes=dict(probes)))
        self._task_log = TaskLog(tasks)
        self.callback(self._task_log.save)
        return tasks.seed, checkpoint.deadline()

    def _run_on_root(self, work: Callable[[], T]) -> T:
        """The leading process's value of `work()`, or its error, on all of them."""
        value, failure = None, None
        try:
            value = work() if self.executor.leads else None
        except SmcError as error:
            failure = error
        shared = self.executor.agreed((value, failure))
        if failure or shared[1]:
            raise failure or shared[1]  # type: ignore[misc]
        return shared[0]  # type: ignore[return-value]

    def _check_agreed(self, plan: Plan, data: Data | None, settings: Mapping[str, Any]) -> None:
        if self.writer is not None:  # several processes run the script
            series = [] if data is None else [each for _, _, each in members(data)]
            with contextlib.closing(self.executor.team(2**31)) as team:
                team.start(_Agreement, plan, series, dict(settings))


class _Agreement:
    def __init__(self, workers: Communicator, plan: Any, series: Any, settings: dict[str, Any]) -> None:
        check_agreed(workers, plan, series, arguments=settings)

    def close(self) -> None:
        pass


def _one_by_one(task: Task, items: Sequence[Any], executor: Executor) -> list[Any]:
    return [task(item, executor) for item in items]


def _perform(task: Task, executor: Executor, is_saved: bool, item: Any) -> Any:
    with saved_job() if is_saved else contextlib.nullcontext():
        return task(item, executor.within() or Serial())


def _drain(completed: Iterator[tuple[int, Any]], tell: Callable[[int, Any], None]) -> None:
    for position, value in completed:
        try:
            tell(position, value)
        except BaseException as error:
            # The executor then ends the other tasks, and gives every rank this error.
            getattr(completed, "throw", lambda _: None)(error)
            raise


@attrs.frozen
class Afterwards:
    """Where a finished call's outcome does more work when it is asked to."""

    executor: Executor
    writer: Any

    @classmethod
    def of(cls, job: Job) -> Afterwards:
        """Under MPI one rank alone may ask, so a filter that one rank can hold is run by each that does."""
        alone = job.writer is not None and getattr(job.executor, "ranks_per_task", 1) == 1
        return cls(Serial() if alone else job.executor, job.writer)
