"""A forecast is the filter's own loop, run on past the data with nothing observed."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from smcframe.backends import compile_model
from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.engine.cloud import Cloud, Sample
from smcframe.engine.filter import Filter
from smcframe.engine.parallel import Communicator
from smcframe.engine.plan import Plan
from smcframe.engine.state import Checkpointer, FilterState, Records
from smcframe.engine.summaries.moments import as_rows
from smcframe.engine.summaries.options import Summaries, statistics, summarise
from smcframe.engine.table import Key, Table
from smcframe.engine.weights import weigh
from smcframe.errors import ModelError
from smcframe.model.dynamics import Dynamics
from smcframe.model.overflow import Overflowing, warn_of_overflow
from smcframe.proposals import RaoBlackwell, SystemNoise
from smcframe.result import Particles
from smcframe.result.data import ResultData

_LARGEST = 1e150


@attrs.frozen
class Forecaster:
    """Forecasts from a result's last cloud, in the calling process."""

    plan: Plan

    def __call__(self, result: ResultData, ahead: Series) -> dict[Key, np.ndarray]:
        plan = self.plan.but(smoother=None, keep=frozenset())
        with contextlib.suppress(ModelError):  # a true fault of the model is met again below
            return _forecast(_Ahead, plan, result, ahead)
        return _forecast(_FarAhead, plan.but(compile=False, block=plan.cloud_size), result, ahead)


def _forecast(kind: type[_Ahead], plan: Plan, result: ResultData, ahead: Series) -> dict[Key, np.ndarray]:
    # The model meets the data that it was run on, since they name its observations.
    past = result.series
    last = result.clouds["state", len(result)]
    worker = kind(Communicator(), plan, past if len(past) else ahead, compile_model, lambda own: _From(own, last))
    missing = np.full((len(ahead), past.values.shape[1]), np.nan)
    worker.context.series = attrs.evolve(ahead, values=missing, names=past.names, after_missing=past.ends_missing)
    worker.context.threshold = 0.0
    worker.advance()
    columns = {key: a for key, a in worker.records.table.head(len(ahead)).items() if len(key) > 1}
    warn_of_overflow(worker.context.dynamics, columns, ahead)
    return columns


class _From(Checkpointer):
    def __init__(self, worker: Filter, last: Particles) -> None:
        self._worker, self._last = worker, last

    def restore(self) -> tuple[FilterState, Records, None]:
        arrays = {name: array.copy() for name, array in self._last.arrays.items()}
        weights = weigh(self._last.unnormalised.copy(), self._worker.context.share)
        return FilterState(Cloud(self._last.t, arrays, weights), 0.0, {}), Records(Table()), None


class _Ahead(Filter):
    watched_singly = True

    def _summaries(self, before: Cloud, cloud: Cloud, moment: Moment) -> tuple[dict[Key, Any], Sample]:
        context, options = self.context, self.plan.summaries
        assert options
        states = context.proposal.filtered(cloud, moment, context)
        observed = context.proposal.observed(cloud, moment, context)
        record = _summarised("states", states, context.summarised, options)
        return record | _summarised("observations", observed, observed.values, options), states


class _FarAhead(_Ahead):
    """For a forecast in which some particles overflow."""

    def _prepare(self, dynamics: Dynamics, series: Series) -> None:
        super()._prepare(Overflowing(dynamics.model, dynamics.signature), series)

    def advance(self) -> float:
        context = self.context
        if isinstance(context.proposal, RaoBlackwell):  # points can overflow one by one, and covariances cannot
            cloud = context.proposal._points(self.state.cloud, context.series.moment(self.t + 1), context)
            self.state = FilterState(cloud, 0.0, {})
            context.proposal = SystemNoise()
        return super().advance()


def _summarised(stage: str, sample: Sample, names: Iterable[str], options: Summaries) -> dict[Key, np.ndarray]:
    """As `summarise`, whose kernels need values with a finite square. Any others are sorted instead."""
    names, normal = [name for name in names if name in sample.values], sample.gaussian.names if sample.gaussian else ()
    huge = [name for name in names if name not in normal and not np.abs(sample.values[name]).max() < _LARGEST]
    clipped = {name: np.nan_to_num(sample.values[name]).clip(-_LARGEST, _LARGEST) for name in huge}
    record = summarise({stage: attrs.evolve(sample, values={**sample.values, **clipped})}, names, options)
    for name in huge:
        values = sample.values[name]
        table = [_described(row, sample.weights.values, options.quantiles) for row in as_rows(values)]
        record |= statistics(stage, name, np.reshape(table, (*values.shape[:-1], -1)))
    if huge and options.covariance:
        lost = np.concatenate([np.full(len(as_rows(sample.values[name])), name in huge) for name in names])
        record[stage, "covariance"] = np.where(lost[:, None] | lost, np.nan, record[stage, "covariance"])
    return record


def _described(values: np.ndarray, weights: np.ndarray, probabilities: tuple[float, ...]) -> list[float]:
    """The mean, the deviation and the quantiles of the values that are not NaN."""
    kept = (weights > 0) & ~np.isnan(values)
    if not kept.any():
        return [np.nan] * (2 + len(probabilities))
    values, weights = values[kept], weights[kept] / weights[kept].sum()
    mean = np.sum(weights * values)
    unit = np.abs(values).max() or 1.0
    std = unit * np.sqrt(np.sum(weights * np.square(values / unit - mean / unit))) if unit < np.inf else np.inf
    return [mean, std, *np.quantile(values, probabilities, weights=weights, method="inverted_cdf")]
