"""A forecast is the filter's own loop, run on past the data with nothing observed."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterable

import attrs
import numpy as np

from smcframe.backends import compile_model
from smcframe.data.series import Series
from smcframe.engine.cloud import Arrays, Cloud, Sample
from smcframe.engine.filter import Filter
from smcframe.engine.plan import Plan
from smcframe.engine.state import FilterState
from smcframe.engine.step import next_cloud, show_moments
from smcframe.engine.summaries.moments import as_rows
from smcframe.engine.summaries.options import Summaries, statistics, summarise
from smcframe.engine.table import Key, Table
from smcframe.engine.weights import weigh
from smcframe.errors import ModelError
from smcframe.model.overflow import Overflowing, warn_of_overflow
from smcframe.model.rng import Batch
from smcframe.proposals import RaoBlackwell, SystemNoise
from smcframe.result.data import ResultData

_LARGEST = 1e150
_LARGEST_SUMMARY = 1e140
"""If no summary passes this, no value that has any weight is near `_LARGEST`."""


@attrs.frozen
class Forecaster:
    """Forecasts from a result's last cloud, in the calling process."""

    plan: Plan

    def __call__(self, result: ResultData, ahead: Series) -> dict[Key, np.ndarray]:
        plan = self.plan.but(smoother=None, keep=frozenset())
        with contextlib.suppress(ModelError):  # a true fault of the model is met again below
            return _forecast(plan, result, ahead, may_overflow=False)
        return _forecast(plan.but(compile=False, block=plan.cloud_size, device="cpu"), result, ahead, may_overflow=True)

    @np.errstate(all="ignore")
    def predictions(self, result: ResultData) -> dict[Key, np.ndarray]:
        """The summaries of each observation given those before it, from the same filter run again."""
        assert self.plan.summaries
        dynamics, series = self.plan.validated(result.series)
        again = Filter(self.plan.but(smoother=None, summaries=None, device="cpu"), dynamics, series, compile_model)
        context, cloud, table = again.context, again.init().cloud, Table(len(series))
        bearings = dynamics.signature.circular_outputs
        for t in range(1, len(series) + 1):
            before, moment = cloud, series.moment(t)
            cloud, _ = next_cloud(before, moment, context)
            arrays, weights = context.proposal.prior(before, cloud, moment, context)
            observed = Sample(context.map(context.dynamics.observe, arrays, moment), weights)
            table.put(t - 1, _summarised("observations", observed, observed.values, self.plan.summaries, bearings))
        return table.head(len(series))

    def last_states(self, result: ResultData, ahead: Series, batch: Batch) -> Arrays:
        """Independent draws from the last filtered distribution, one for each particle of the batch."""
        last, past = result.clouds["state", len(result)], result.series
        running = np.cumsum(last.weights)
        picks = np.searchsorted(running, batch.noise("ancestors", last.t).uniform() * running[-1])
        x = {name: array.take(picks, -1) for name, array in last.arrays.items()}
        dynamics, series = self.plan.validated(past.leading_to(ahead))
        if isinstance(self.plan.proposal, RaoBlackwell):
            plan = self.plan.but(compile=False, smoother=None)
            prepared = Filter(plan, dynamics, series, compile_model).context.proposal
            assert isinstance(prepared, RaoBlackwell)
            x = prepared._part.drawn(x, ahead.moment(last.t + 1), batch)
        return {name: x[name] for name in dynamics.signature.carried}


@np.errstate(all="ignore")
def _forecast(plan: Plan, result: ResultData, ahead: Series, may_overflow: bool) -> dict[Key, np.ndarray]:
    assert plan.summaries
    past, last = result.series, result.clouds["state", len(result)]
    # The model meets the data that it was run on, since they name its observations.
    dynamics, series = plan.validated(past.leading_to(ahead))
    if may_overflow:
        dynamics = Overflowing(dynamics.model, dynamics.signature)
    missing = np.full((len(ahead), past.values.shape[1]), np.nan)
    unobserved = attrs.evolve(ahead, values=missing, names=past.names, after_missing=past.ends_missing)
    onward = Filter(plan, dynamics, series, compile_model).over(unobserved, threshold=0.0)
    context, table = onward.context, Table(len(ahead))
    arrays = {name: array.copy() for name, array in last.arrays.items()}
    cloud = Cloud(last.t, arrays, weigh(last.unnormalised.copy(), context.share))
    if may_overflow and isinstance(
        context.proposal, RaoBlackwell
    ):  # points can overflow one by one, and covariances cannot
        cloud = context.proposal._points(cloud, unobserved.moment(last.t + 1), context)
        context.proposal = SystemNoise()
    state, bearings = FilterState(cloud, 0.0, {}), dynamics.signature.circular_outputs
    if context.backend and not (context.angles or bearings):
        found = context.backend.forecast(cloud, plan.summaries, context)
        if found and all(np.all(np.abs(column) < _LARGEST_SUMMARY) for column in found.values()):
            return found
    for row in range(len(ahead)):
        moment = unobserved.moment(state.cloud.t + 1)
        show_moments(state.cloud, moment, context)
        state = onward.advance(state, steps=1)
        states = context.proposal.filtered(state.cloud, moment, context)
        observed = context.proposal.observed(state.cloud, moment, context)
        table.put(row, _summarised("states", states, context.summarised, plan.summaries, context.angles))
        table.put(row, _summarised("observations", observed, observed.values, plan.summaries, bearings))
    warn_of_overflow(context.dynamics, table.columns, ahead)
    return table.head(len(ahead))


def _summarised(
    stage: str, sample: Sample, names: Iterable[str], options: Summaries, angles: Collection[str]
) -> dict[Key, np.ndarray]:
    """As `summarise`, whose kernels need values with a finite square. Any others are sorted instead."""
    names, normal = [name for name in names if name in sample.values], sample.gaussian.names if sample.gaussian else ()
    huge = [name for name in names if name not in normal and not np.abs(sample.values[name]).max() < _LARGEST]
    clipped = {name: np.nan_to_num(sample.values[name]).clip(-_LARGEST, _LARGEST) for name in huge}
    record = summarise({stage: attrs.evolve(sample, values={**sample.values, **clipped})}, names, options, angles)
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
