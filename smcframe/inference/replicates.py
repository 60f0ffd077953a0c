"""Independent runs of one pipeline, and the parallel smoothing of Higuchi (1997, section 3.2)."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Iterable
from typing import Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.errors import ImpossibleObservationError, NotKeptError, OptionError, UnknownNameError, suggest
from smcframe.executors import Executor
from smcframe.inference.averages import sample_variance, summed_log_mean, totals, with_error
from smcframe.inference.likelihood import Source, Target, first_made, unsummarised
from smcframe.model.rng import Stream
from smcframe.pipeline.jobs.collection import stream_of
from smcframe.pipeline.jobs.likelihoods import Row, Values
from smcframe.pipeline.jobs.run_many import Results
from smcframe.pipeline.jobs.runner import Afterwards
from smcframe.result import Result
from smcframe.support.validation import among, flag, how_many, whole

_NO_VALUES: Values = {}


@attrs.frozen(eq=False, repr=False, slots=False)
class Replicates:
    """Independent runs. A run's result is made again from its random numbers when it is asked for."""

    log_likelihoods: np.ndarray
    means: dict[str, np.ndarray]
    """The means that were asked for, by name: `(replicates, steps)`, or `(replicates, steps, d)`."""
    _target: Target
    _values: Values
    _afterwards: Afterwards
    _runs: np.ndarray | None = None
    """`(series, replicates)`, if the series' own log-likelihoods are known."""

    @property
    def seed(self) -> int | None:
        return self._target.seed

    @property
    def log_likelihood(self) -> float:
        """The log of the mean likelihood. With several series, the mean is taken within each one."""
        return float(self._estimate()[0])

    @property
    def standard_error(self) -> float:
        """That of `log_likelihood`."""
        return float(self._estimate()[1])

    @property
    def variance(self) -> float:
        """That of one run's log-likelihood."""
        return sample_variance(self.log_likelihoods)

    @functools.cached_property
    def best(self) -> Any:
        """The result of the likeliest run. Its own log-likelihood is biased upward."""
        return self.result(int(np.argmax(self.log_likelihoods)))

    @functools.cached_property
    def worst(self) -> Any:
        """The result of the least likely run."""
        return self.result(int(np.argmin(self.log_likelihoods)))

    def result(self, number: int) -> Result | Results:
        """The result of one run, counted from 0. For a collection of series, it is a mapping of them."""
        if whole("The replicate's number", number, 0) >= len(self):
            raise OptionError(f"There is no replicate {number}: they are numbered from 0 to {len(self) - 1}.")
        data = self._target.data

        def run(name: Hashable, series: Series, *stream: str) -> Result:
            pipeline = self._target.pipeline(self._values, self._afterwards.executor, name)
            assert pipeline
            result = pipeline.stream("replicate", number, *stream).run(series)
            return attrs.evolve(result, writer=result.writer or self._afterwards.writer)

        if isinstance(data, Series):
            return run(None, data)
        return Results({name: run(name, series, *stream_of(name)) for name, series in data.items()})

    def mean(self, name: str | None = None) -> np.ndarray:
        """The average over the runs of a component's smoothed mean, or its filtered one if there is no smoother."""
        if not self.means:
            raise NotKeptError("The runs gave their likelihoods alone: call replicate with means=True, or with names.")
        if not among(name, self.means) and not (name is None and len(self.means) == 1):
            raise UnknownNameError(f"The runs gave no mean of {name!r}. {suggest(name, self.means)}")
        return self.means[name or next(iter(self.means))][self.log_likelihoods > -math.inf].mean(axis=0)

    def to_frame(self) -> Any:
        import pandas as pd

        return pd.DataFrame({"log_likelihood": self.log_likelihoods}).rename_axis("replicate")

    def _estimate(self) -> tuple[float, float]:
        return summed_log_mean(self.log_likelihoods[None] if self._runs is None else self._runs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_runs": None} | state)  # an old pickle has none

    def __len__(self) -> int:
        return len(self.log_likelihoods)

    def __repr__(self) -> str:
        return f"Replicates({len(self)}, log_likelihood={with_error(self.log_likelihood, self.standard_error)})"


def replicate(
    pipeline: Source,
    y: Any,
    n: int,
    *,
    means: bool | str | Iterable[str] = False,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> Replicates:
    """`n` independent runs. Run number i has the numbers of `pipeline.stream("replicate", i)`.

    Only their likelihoods are computed and sent, unless `means` is True or names some components.
    """
    count = how_many("The number of replicates", n)
    first = first_made(pipeline, [{}])
    target = Target.of(pipeline, first, y, times, t0, covariates)
    names = [means] if isinstance(means, str) else list(means) if isinstance(means, Iterable) else flag("means", means)
    if names and not isinstance(target.data, Series):
        raise OptionError("means are for a single series: replicate each series of the collection on its own.")
    with first._job("replicate", target.data, {"means": names}, count) as job:
        target = attrs.evolve(target, seed=job.seed)
        rows: dict[str, Row] = {str(number): (_NO_VALUES, ("replicate", number)) for number in range(count)}
        if not names:
            runs = target.likelihoods([{}]).run_by_series(job, rows)[0].T
            return Replicates(totals(runs), {}, target, {}, Afterwards.of(job), runs)
        records = job.run(functools.partial(_with_means, target, names), rows)
    found = max(records, key=len)
    kept = {
        name.removeprefix("mean "): np.stack([each.get(name, np.full_like(array, math.nan)) for each in records])
        for name, array in found.items()
        if name.startswith("mean ")
    }
    return Replicates(np.array([each["value"] for each in records]), kept, target, {}, Afterwards.of(job))


def _with_means(target: Target, names: Any, item: tuple[Values, Stream], executor: Executor) -> dict[str, Any]:
    pipeline = target.pipeline(item[0], executor)
    assert pipeline
    smoothed = pipeline.plan.smoother is not None
    lean = unsummarised(pipeline).summaries(filtered=not smoothed)
    try:
        result = (lean if names is True else lean.summaries(components=names)).stream(*item[1]).run(target.data)
    except ImpossibleObservationError:
        return {"value": -math.inf}
    summary = result.smoothed if smoothed else result.filtered
    return {"value": result.log_likelihood, **{f"mean {name}": summary.mean(name) for name in summary.names}}
