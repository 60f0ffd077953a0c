"""One pipeline on many series."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import attrs

from smcframe.data.series import Series
from smcframe.errors import OptionError, SmcError, UnknownNameError, suggest
from smcframe.executors import Executor
from smcframe.executors.failures import Failure
from smcframe.inference.likelihood import bare
from smcframe.pipeline.jobs.collection import Collection, by_name, member, stream_of
from smcframe.pipeline.jobs.runner import Job
from smcframe.pipeline.pipeline import Pipeline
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


def run_many(pipeline: Pipeline, series: Any, *, times: Any = None, t0: Any = None, covariates: Any = None) -> Results:
    """A result for each series of a mapping, a list or a frame's columns, each with its own stream and checkpoint.

    A series' numbers depend on the seed and its name, and not on the other series. One that fails does not stop
    the others. `times`, `t0` and `covariates` serve all the series, or are mappings with an entry for each.
    """
    if not isinstance(pipeline, Pipeline):
        raise OptionError(f"{pipeline!r} is not a pipeline: give smc.Pipeline(model).")
    named = series.series if isinstance(series, Collection) else by_name(series)
    outcomes: dict[Hashable, Any] = {}
    items = []
    for name, y in named.items():
        try:
            items.append((name, member(name, y, times, t0, covariates)))
        except SmcError as error:
            outcomes[name] = _Failed(error)
    # The data are left to each series' own checkpoint, so that series and rows can be added.
    # So is the budget: a job that spent it all on reading the finished series would otherwise never get further.
    checkpoint: Any = pipeline.plan.checkpoint
    untimed = pipeline._planned(checkpoint=checkpoint and attrs.evolve(checkpoint, budget=None))
    with Job("run_many", untimed, None, {}, len(items), "series") as job:
        deadline = checkpoint and job.executor.agreed(checkpoint.deadline())

        def finished(position: int, outcome: Any) -> None:
            outcomes[items[position][0]] = outcome
            job.advance(1, len(items))

        job.advance(0, len(items))
        job.each(functools.partial(_run, bare(pipeline).seed(job.seed), checkpoint, deadline), items, finished)
    failures = {name: outcomes[name].error for name in named if isinstance(outcomes[name], _Failed)}
    if failures:
        name, first = next(iter(failures.items()))
        job.warn(f"{len(failures)} of {len(named)} series failed: see .failures. The first is {name!r}: {first}")
    results = {name: attrs.evolve(outcomes[name], writer=job.writer) for name in named if name not in failures}
    return Results(results, failures)


def _run(pipeline: Pipeline, checkpoint: Any, deadline: Any, item: tuple[Hashable, Series], executor: Executor) -> Any:
    name, series = item
    own = pipeline.stream(*stream_of(name)).executor(executor)
    try:
        return own._planned(checkpoint=checkpoint and checkpoint.within(str(name), deadline)).run(series)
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
