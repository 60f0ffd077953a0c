"""One pipeline on many series."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import attrs

from smcframe.data.series import Series
from smcframe.engine.plan import Plan
from smcframe.errors import SmcError, UnknownNameError, suggest
from smcframe.executors import Executor
from smcframe.executors.failures import Failure
from smcframe.pipeline.jobs.collection import Collection, by_name, member, stream_of
from smcframe.pipeline.jobs.runner import Job
from smcframe.pipeline.observers import Observers
from smcframe.result import Result


@attrs.frozen(eq=False, repr=False)
class Results(Mapping[Hashable, Result]):
    """The result of each series that ran. Asking for one that failed raises its error."""

    _results: dict[Hashable, Result]
    failures: dict[Hashable, BaseException] = attrs.Factory(dict)
    """The error of each series that failed."""

    @property
    def log_likelihood(self) -> float:
        """The sum over the series. It raises the first failure, since a part of the sum would mislead."""
        return sum(self[name].log_likelihood for name in (*self.failures, *self))

    def to_frame(self) -> Any:
        """A row for each series, with its steps, its log-likelihood and any error."""
        import pandas as pd

        rows = {name: (len(each), each.log_likelihood, None) for name, each in self.items()}
        rows |= {name: (0, math.nan, f"{type(e).__name__}: {e}") for name, e in self.failures.items()}  # type: ignore[misc]
        index = pd.Index(list(rows), name="series", tupleize_cols=False)
        return pd.DataFrame(list(rows.values()), index, ["steps", "log_likelihood", "error"])

    def __getitem__(self, name: Hashable) -> Result:
        if isinstance(name, Hashable) and name in self.failures:
            raise self.failures[name]
        if not isinstance(name, Hashable) or name not in self._results:
            raise UnknownNameError(f"There is no series {name!r}. {suggest(name, self)}")
        return self._results[name]

    def __contains__(self, name: object) -> bool:
        return name in self._results

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"Results({len(self)} series" + (f", and {len(self.failures)} that failed)" if self.failures else ")")


RunOne = Callable[[Plan, Executor, Series], Result]


def run_each(
    run_one: RunOne,
    executor: Executor,
    plan_at: Callable[[Mapping[str, Any]], Plan],
    observers: Observers,
    series: Any,
    times: Any,
    t0: Any,
    covariates: Any,
) -> Results:
    """See `smcframe.inference.run_many`. `run_one` is sent to the workers."""
    named = series.series if isinstance(series, Collection) else by_name(series)
    plan, known = plan_at({}), series.parameters if isinstance(series, Collection) else {}
    outcomes: dict[Hashable, Any] = {}
    items = []
    for name, y in named.items():
        try:
            own = plan_at(known[name]) if name in known else None
            items.append((name, member(name, y, times, t0, covariates), own))
        except SmcError as error:
            outcomes[name] = _Failed(error)
    # The data are left to each series' own checkpoint, so that series and rows can be added.
    # So is the budget: a job that spent it all on reading the finished series would otherwise never get further.
    checkpoint = plan.checkpoint
    untimed = plan.but(checkpoint=checkpoint and attrs.evolve(checkpoint, budget=None))
    with Job("run_many", executor, untimed, observers, None, {}, len(items), "series") as job:
        deadline = job.executor.agreed(checkpoint.deadline()) if checkpoint else None

        def finished(position: int, outcome: Any) -> None:
            outcomes[items[position][0]] = outcome
            job.advance(1, len(items))

        job.advance(0, len(items))
        job.each(functools.partial(_run, run_one, plan.but(seed=job.seed), deadline), items, finished)
    failures = {name: outcomes[name].error for name in named if isinstance(outcomes[name], _Failed)}
    if failures:
        name, first = next(iter(failures.items()))
        job.warn(f"{len(failures)} of {len(named)} series failed: see .failures. The first is {name!r}: {first}")
    results = {name: attrs.evolve(outcomes[name], writer=job.writer) for name in named if name not in failures}
    return Results(results, failures)


def _run(
    run_one: RunOne, plan: Plan, deadline: float | None, item: tuple[Hashable, Series, Plan | None], executor: Executor
) -> Result | _Failed:
    name, series, own = item
    plan = own.but(seed=plan.seed) if own else plan
    checkpoint = plan.checkpoint and plan.checkpoint.within(str(name), deadline)
    try:
        return run_one(plan.but(stream=(*plan.stream, *stream_of(name)), checkpoint=checkpoint), executor, series)
    except Exception as error:
        if isinstance(error, SystemExit):  # the whole job is stopping
            raise
        return _Failed(error)


class _Failed:
    """An error that keeps its traceback when it is sent to another process."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (Failure.of(self.error, 0),)


def _received(failure: Failure) -> _Failed:
    return _Failed(failure.error())
