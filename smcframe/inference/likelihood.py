"""The log-likelihood as a function of the parameters, in a form that can be sent to any worker."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import attrs

from smcframe.data.series import Series
from smcframe.engine.plan import Plan
from smcframe.engine.settings import plain
from smcframe.errors import OptionError
from smcframe.executors import Executor, Serial
from smcframe.model.base import Model
from smcframe.pipeline.jobs.collection import Data, as_data, check_not_known, known_of, local_values
from smcframe.pipeline.jobs.likelihoods import Likelihoods, Values
from smcframe.pipeline.jobs.panel import likelihoods_of
from smcframe.pipeline.pipeline import Pipeline
from smcframe.support.moved import loads_old_pickles

Source: TypeAlias = Pipeline | Callable[..., Pipeline | None]
"""A pipeline, or a function from parameters to one. It may return None for parameters that it rules out."""


def made(source: Source, values: Values, known: Values | None = None) -> Pipeline | None:
    """The pipeline at these parameters, and then at the `known` ones of a series."""
    if isinstance(source, Pipeline):
        return source.set({**values, **(known or {})}) if values or known else source
    if isinstance(source, type) or not callable(source):
        raise OptionError(f"{source!r} is not a pipeline: give smc.Pipeline(model), or a function that returns one.")
    pipeline = source(**values) if _takes_keywords(source, values) else source(dict(values))
    if not (pipeline is None or isinstance(pipeline, Pipeline)):
        raise OptionError(f"The function returned {pipeline!r}: return smc.Pipeline(model), or None to rule it out.")
    return pipeline.set(known) if pipeline and known else pipeline


def _takes_keywords(function: Callable[..., Any], values: Values) -> bool:
    """Whether it takes each parameter by name. Otherwise it takes one mapping of them all."""
    signature = inspect.signature(function)
    try:
        signature.bind(**values)
    except TypeError as error:
        if len(signature.parameters) != 1 or not values:
            raise OptionError(
                f"The function takes {signature}, and the parameters are {list(values)} ({error}): let it take each "
                "by name, or one mapping of them all."
            ) from None
        return False
    return True


def first_made(source: Source, candidates: Iterable[Values]) -> Pipeline:
    """The pipeline whose seed, executor and checkpoint serve the whole job."""
    if isinstance(source, Pipeline):
        return source
    for values in candidates:
        if (pipeline := made(source, values)) is not None:
            return pipeline
    raise OptionError("The function returned None at every starting point: give parameters that it allows.")


def probes(source: Source, points: Iterable[Values]) -> Iterator[tuple[str, Plan]]:
    """The plans at these points, for a checkpoint to compare.

    The first pipeline alone would hide an edit to the function that makes it, or to a term that starts at zero.
    """
    for point in points:
        # The job itself deals with a point that is refused, if it ever comes to it.
        with contextlib.suppress(Exception):
            if pipeline := made(source, point):
                yield shown(plain(point)), pipeline.plan


def bare(pipeline: Pipeline) -> Pipeline:
    """Without what belongs to the job as a whole, and may not be fit to send."""
    return pipeline.checkpoint(None).observe().executor(Serial())


def unsummarised(pipeline: Pipeline) -> Pipeline:
    """With no time spent on records that were not asked for."""
    none = dict.fromkeys(("predicted", "filtered", "covariance", "density", "residuals"), False)
    return pipeline.summaries(quantiles=(), **none).keep()


@loads_old_pickles()
@attrs.frozen(eq=False)
class Target:
    source: Source
    data: Data
    seed: int | None = None
    exact: bool = False
    """Whether the likelihood is the Kalman filter's."""

    @classmethod
    def of(cls, source: Source, first: Pipeline, y: Any, times: Any, t0: Any, covariates: Any) -> Target:
        return cls(bare(source) if source is first else source, as_data(first.model, y, times, t0, covariates))

    def varying(self, paths: Iterable[str]) -> Target:
        """Itself, if these parameters are free to vary."""
        check_not_known(self.data, paths)
        return self

    def pipeline(self, values: Values, executor: Executor, series: Hashable = None) -> Pipeline | None:
        """In a panel, it is that of the named `series`."""
        pipeline = made(self.source, local_values(self.data, series, values), known_of(self.data, series))
        return pipeline and pipeline._with(
            plan=pipeline.plan.but(seed=self.seed, checkpoint=None), workers=executor, _observers=()
        )

    def likelihoods(self, points: Sequence[Values] = ()) -> Likelihoods:
        """With one compiled filter for the parameters that these points name, if that can serve them."""
        assert self.seed is not None
        plain = likelihoods_of(
            functools.partial(_plan_at, self.source), self.data, self.seed, _kalman if self.exact else None
        )
        return plain.sharing(points) if points else plain


def _plan_at(source: Source, values: Values, known: Values | None = None) -> Plan | None:
    pipeline = made(source, values, known)
    return pipeline.plan if pipeline else None


def _kalman(model: Model, series: Series) -> float:
    from smcframe.exact import kalman_log_likelihood

    return kalman_log_likelihood(model, series)


def shown(values: Values) -> str:
    pairs = [f"{k}={v:.5g}" if isinstance(v, float) else f"{k}={v!r}" for k, v in values.items()]
    return ", ".join(pairs if len(pairs) <= 30 else [*pairs[:10], "...", *pairs[-10:]])
