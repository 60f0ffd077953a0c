"""Backtests: forecasts from earlier points of a series, scored against what came next."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from smcframe.data.convert import as_series
from smcframe.data.lazy import pd
from smcframe.data.series import Series
from smcframe.engine.summaries.options import Summaries
from smcframe.errors import DataError, OptionError, warn
from smcframe.exact.kalman_filter import is_linear_gaussian, kalman_at
from smcframe.inference.fit import maximize
from smcframe.inference.forecast_scores import Backtest, probabilities_for, scored, seasonal_naive
from smcframe.model.base import Model
from smcframe.model.parameters import parameters
from smcframe.pipeline.pipeline import Pipeline
from smcframe.pipeline.run import results_at
from smcframe.result.data import ForecastData, ResultData
from smcframe.support.circle import turns_to
from smcframe.support.validation import flag, fraction, whole

_ORIGINS = 24
Refit = Mapping[Any, Any] | Callable[[Any, Any], Pipeline | Model]


def backtest(
    pipeline: Pipeline | Model,
    y: Any,
    *,
    horizon: int = 12,
    origins: int | Iterable[Any] | None = None,
    levels: Iterable[float] = (0.8, 0.95),
    period: int | None = None,
    refit: Refit | None = None,
    refit_every: int = 1,
    exact: bool | None = None,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> Backtest:
    """Forecasts from each of several origins, in one pass of the filter, and scores them by MASE, CRPS and coverage.

    A forecast sees only the data up to its origin. But the model's values are used as they are, so if they were
    fitted to all the data, the scores flatter it. Fit them to the rows before the first origin, or give `refit`.

    Args:
        horizon: How many steps each forecast covers.
        origins: How many there are, in which case they are the latest rows that `horizon` more follow. Or a list, of
            the last row that each forecast sees: its number, from 1, or its date. By default there are up to 24, all
            in the later half of the data.
        levels: The central bands whose coverage is counted.
        period: That of the seasonal naive forecast, and of the unit of MASE. By default it is the model's longest
            season, or else the shortest that the dates allow, or else 1.
        refit: The parameters to fit again before a forecast, as `maximize`'s bounds. Or a function that makes a
            model or a pipeline from the data and the covariates so far, such as `smcframe_models.automatic`.
        refit_every: How many origins share one fit.
        exact: Whether to use the Kalman filter. By default it is, if the model allows it and no method is named.
    """
    pipeline = pipeline if isinstance(pipeline, Pipeline) else Pipeline(pipeline)
    given = as_series(y, times, t0, covariates)
    dynamics, series = pipeline.plan.validated(given)
    horizon, every = whole("horizon", horizon), whole("refit_every", refit_every)
    rows = origin_rows(series, origins, horizon)
    listed = levels if isinstance(levels, Iterable) else [levels]
    bands = tuple(dict.fromkeys(fraction("A level", each) for each in listed))
    if not all(0 < each < 1 for each in bands):
        raise OptionError(f"A level must be above 0 and below 1, and the levels are {bands}.")
    period = _usual_period(pipeline.model, series, rows[0]) if period is None else whole("period", period)
    if rows[0] <= period:
        raise OptionError(
            f"The first origin has {rows[0]} row(s) before it, and MASE needs more than the period, {period}: "
            "give later origins, or a shorter period."
        )
    if refit is None and every > 1:
        warn("refit_every has no effect, since there is no refit.")
    if pipeline.plan.checkpoint:
        warn("The checkpoint has no effect, since a backtest saves nothing.")
        pipeline = pipeline.checkpoint(None)
    probabilities = probabilities_for(bands)
    options = Summaries(quantiles=probabilities.tolist(), components=())
    groups = [rows] if refit is None else [rows[first : first + every] for first in range(0, len(rows), every)]
    parts = []
    for group in groups:
        own = pipeline if refit is None else _refitted(pipeline, refit, series.head(group[0]), exact)
        for result in _results(own, series, group, options, None if exact is None else flag("exact", exact)):
            parts.append(_scored(result, series, horizon, period, bands, dynamics.signature.circular_columns))
    frame = pd.concat(parts)
    frame = frame[np.resize(dynamics.signature.ordered_columns, len(frame))]
    if frame["observed"].isna().all():
        raise DataError("Every observation after the origins is missing, so there is nothing to score.")
    if frame["mase"].isna().all():
        warn(f"There is no MASE, since the data before the origins never change over a period of {period} step(s).")
    return Backtest(frame if len(series.columns) > 1 else frame.droplevel("column"), bands, period, series)


def origin_rows(series: Series, origins: int | Iterable[Any] | None, horizon: int) -> list[int]:
    """How many rows each forecast sees, in rising order."""
    last = len(series) - horizon
    if isinstance(origins, Iterable) and not isinstance(origins, str):
        rows = sorted({_row_of(series, each) for each in origins})
    else:
        count = max(min(_ORIGINS, last - len(series) // 2), 1) if origins is None else whole("origins", origins)
        if count >= last:
            raise OptionError(
                f"{count} origin(s) with a horizon of {horizon} need more than {count + horizon} rows, and the data "
                f"have {len(series)}: give fewer origins, or a shorter horizon."
            )
        rows = list(range(last - count + 1, last + 1))
    if not rows or rows[0] < 1 or rows[-1] >= len(series):
        raise OptionError(
            f"The origins are {origins!r}: give rows from 1 to {len(series) - 1}, which have data after them."
        )
    return rows


def _row_of(series: Series, origin: Any) -> int:
    if isinstance(origin, numbers.Integral) and (origin < len(series) or origin not in series.index):
        return int(origin)
    try:
        return int(np.max(np.arange(len(series))[series.index.get_loc(origin)])) + 1
    except (KeyError, TypeError, ValueError):
        raise OptionError(f"The origin {origin!r} is no row of the data: give a row's number, or its date.") from None


def _usual_period(model: Model, series: Series, rows: int) -> int:
    """A year of days is cut to whole weeks."""
    own = [each for path, each in parameters(model).items() if "season" in path and path.endswith(".period")]
    if fitting := [each for each in own if each < 0.9 * rows]:
        return round(min(fitting)) * round(max(fitting) / round(min(fitting)))
    return next((round(each) for each in series.seasons.values() if each < 0.9 * rows), 1)


def _refitted(pipeline: Pipeline, refit: Refit, past: Series, exact: bool | None) -> Pipeline:
    if isinstance(refit, Mapping):
        return pipeline.set(maximize(pipeline, past, refit, exact=exact).parameters)
    if not callable(refit):
        raise OptionError(f"refit is {refit!r}: give the parameters to fit, or a function of the data and covariates.")
    frame = pd.DataFrame(past.values, past.index, past.columns)
    made = refit(frame.iloc[:, 0] if len(past.columns) == 1 else frame, past.covariates or None)
    if not isinstance(made, Pipeline | Model):
        raise OptionError(f"refit gave {type(made).__name__}: return a model or a pipeline.")
    return made if isinstance(made, Pipeline) else pipeline._planned(model=made)


def _results(
    pipeline: Pipeline, series: Series, rows: list[int], options: Summaries, exact: bool | None
) -> Iterator[ResultData]:
    seen = series.head(rows[-1])
    if exact or (exact is None and not pipeline.plan.method and is_linear_gaussian(pipeline.model, seen)):
        return kalman_at(pipeline.model, seen, rows, options)
    return results_at(pipeline.workers, pipeline.plan, seen, rows, options)


def _scored(
    result: ResultData, series: Series, horizon: int, period: int, levels: tuple[float, ...], angles: np.ndarray
) -> pd.DataFrame:
    """The rows of one origin. In the columns that are `angles`, each forecast is put on its observation's turn."""
    assert result.forecaster
    origin, probabilities = len(result), probabilities_for(levels)
    ahead = series.ahead(origin, horizon)
    forecast = ForecastData(ahead, result.forecaster(result, ahead), result.probabilities, result)
    summary, names = forecast.observations, [forecast._observed[name] for name in result.series.columns]
    quantiles = np.stack([summary.quantile(name, probabilities) for name in names], axis=1)
    observed = series.values[origin : origin + horizon]
    naive, scale = seasonal_naive(series.values[:origin], period, len(ahead), probabilities, angles)
    turns, naive_turns = (np.nan_to_num(angles * turns_to(each[..., 0], observed)) for each in (quantiles, naive))
    quantiles, naive = quantiles + turns[..., None], naive + naive_turns[..., None]
    columns = {"observed": observed, "mean": np.column_stack([summary.mean(name) for name in names]) + turns}
    columns |= scored(observed, quantiles, scale, levels)
    columns |= {f"naive_{name}": each for name, each in scored(observed, naive, scale, levels).items()}
    keys = [series.index[origin - 1 : origin], range(1, len(ahead) + 1), series.columns]
    index = pd.MultiIndex.from_product(keys, names=["origin", "horizon", "column"])
    steps = np.repeat(np.arange(origin, origin + len(ahead)), len(names))
    places = {"step": steps + 1, "time": series.index[steps]}
    return pd.DataFrame(places | {name: each.ravel() for name, each in columns.items()}, index)
