"""A forecast is the filter's own loop, run on past the data with nothing observed."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from smcframe.engine.cloud import Cloud, Sample
from smcframe.engine.filter import Filter
from smcframe.engine.keeper import FilterState, Keeper, Records
from smcframe.engine.plan import Plan
from smcframe.engine.summaries import summarise
from smcframe.engine.table import Key, Table
from smcframe.engine.weights import weigh
from smcframe.executors.base import Communicator
from smcframe.model.series import Series
from smcframe.model.step import Moment
from smcframe.result import Forecast, Particles, Result


@attrs.frozen
class Forecaster:
    """Forecasts from a result's last cloud, in the calling process."""

    plan: Plan

    def __call__(self, result: Result, ahead: Series) -> Forecast:
        last, past = result.clouds["state", len(result)], result.series
        # The model meets the data that it was run on, since they name its observations.
        plan = self.plan.but(smoother=None, keep=frozenset(), checkpoint=lambda worker: _From(worker, last))
        worker = _Ahead(Communicator(), plan, past if len(past) else ahead)
        missing = np.full((len(ahead), past.values.shape[1]), np.nan)
        worker.context.series = attrs.evolve(ahead, values=missing, names=past.names, after_missing=past.ends_missing)
        worker.context.threshold = 0.0
        worker.advance()
        columns = worker.records.table.head(len(ahead))
        return Forecast(ahead, {key: a for key, a in columns.items() if len(key) > 1}, result.probabilities)


class _From(Keeper):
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
        record = summarise({"states": states}, context.summarised, options)
        return record | summarise({"observations": observed}, observed.values, options), states
