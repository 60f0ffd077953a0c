"""Forecasts and trajectories from an exact result that was stored, whichever method made it."""

from __future__ import annotations

import numpy as np

from smcframe.data.series import Series
from smcframe.engine.summaries.options import Summaries
from smcframe.exact.grid_filter import GridForecaster
from smcframe.exact.kalman_filter import KalmanForecaster
from smcframe.exact.problem import Forecaster, Problem, Records
from smcframe.model.dynamics import Arrays
from smcframe.model.rng import Batch
from smcframe.result.data import ResultData


class ExactForecaster(Forecaster):
    def records(self, problem: Problem, result: ResultData, options: Summaries) -> Records:
        return _of(result).records(problem, result, options)

    def last_states(self, result: ResultData, ahead: Series, batch: Batch) -> Arrays:
        return _of(result).last_states(result, ahead, batch)

    def predictions(self, result: ResultData) -> Records:
        return _of(result).predictions(result)

    def again(self, result: ResultData) -> ResultData:
        return _of(result).again(result)

    def trajectories(self, result: ResultData, n: int) -> dict[str, np.ndarray]:
        return _of(result).trajectories(result, n)


def _of(result: ResultData) -> Forecaster:
    return GridForecaster() if result.settings["method"] == "grid" else KalmanForecaster()
