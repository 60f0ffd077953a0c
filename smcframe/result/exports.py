"""Results and forecasts as pandas frames, xarray datasets and plain mappings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.engine.table import Key
from smcframe.errors import MissingDependencyError
from smcframe.result import diagnostics, tables
from smcframe.result.data import ForecastData, ResultData
from smcframe.result.summary import Summary
from smcframe.result.tables import Names

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def frame(result: ResultData, stages: Names = None, components: Names = None) -> pd.DataFrame:
    """See `Result.to_frame`."""
    series = result.series
    summaries = [getattr(result, stage) for stage in tables.chosen("stage", stages, reversed(result.stages))]
    columns = [*zip(series.columns, series.values.T, strict=True), *_covariates(series)]
    columns += _summary_columns(summaries, components, {})
    for name, values in tables.stepwise_diagnostics(result).items():
        columns += tables.scalars(name, values)
    residuals = tables.residual_columns(result)
    columns += [("residual" if len(residuals) == 1 else f"residual_{name}", each) for name, each in residuals.items()]
    return _frame([*columns, *tables.step_records(result).items()], series)


def forecast_frame(forecast: ForecastData, stages: Names = None, components: Names = None) -> pd.DataFrame:
    summaries = [getattr(forecast, stage) for stage in tables.chosen("stage", stages, ("observations", "states"))]
    columns = _summary_columns(summaries, components, {row: name for name, row in forecast._observed.items()})
    return _frame([*_covariates(forecast.series), *columns], forecast.series)


def _covariates(series: Series) -> list[tables.Column]:
    return [column for name, values in series.covariates.items() for column in tables.scalars(name, values)]


def _summary_columns(summaries: list[Summary], components: Names, observed: dict[str, str]) -> list[tables.Column]:
    names = tables.chosen("component", components, dict.fromkeys(n for each in summaries for n in each.names))
    columns: list[tables.Column] = []
    for summary in summaries:
        own = [name for name in names if name in summary.names]
        columns += tables.summary_columns(summary, own, observed if summary.stage == "observations" else {})
    return columns


def _frame(columns: list[tables.Column], series: Series) -> pd.DataFrame:
    import pandas as pd

    unique: dict[str, np.ndarray] = {}
    for name, values in columns:
        while name in unique:  # the data come first, so they keep their names
            name += "_"
        unique[name] = values
    return pd.DataFrame(unique, index=series.index.copy(), copy=True)


def dataset(result: ResultData) -> xr.Dataset:
    """What xarray finds at the root of a saved result, and the model's diagnostics for each step."""
    stepwise: dict[Key, np.ndarray] = {
        ("diagnostics", name): each for name, each in tables.stepwise_diagnostics(result).items()
    }
    found = columns_dataset(result.series, {**result.columns, **stepwise}, result.probabilities)
    found["log_likelihood"] = found.attrs["log_likelihood"] = result.log_likelihood
    if result.seed is not None:
        found.attrs["seed"] = result.seed if result.seed < 2**63 else str(result.seed)
    return found


def columns_dataset(series: Series, columns: Mapping[Key, np.ndarray], probabilities: tuple[float, ...]) -> xr.Dataset:
    """The columns and the data along `time`, under the names that a saved result gives them."""
    try:
        import xarray as xr
    except ImportError as error:
        raise MissingDependencyError('to_xarray needs xarray: pip install "smcframe[xarray]".') from error
    from smcframe.result.io.datasets import free_name
    from smcframe.result.io.netcdf import placed

    found = xr.Dataset(coords={"time": ("time", _time_coordinate(series))})
    if probabilities:
        found.coords["probability"] = np.array(probabilities)
    if series.values.shape[1] > 1:
        found.coords["column"] = series.columns
        found["observations"] = ("time", "column"), series.values.copy()
    elif series.values.size:
        found["observations"] = "time", series.values[:, 0].copy()
    arrays: dict[Key, np.ndarray] = {("data", "covariates", name): each for name, each in series.covariates.items()}
    arrays |= {("columns", *key): each for key, each in columns.items()}
    variables: dict[str, Any] = {}
    dimensions = {(str(name), size): str(name) for name, size in found.sizes.items()}
    taken = {*map(str, found.variables), "log_likelihood"}

    def fresh(key: Key) -> str:
        name = free_name(key, taken)
        taken.add(name)
        return name

    for key, array in arrays.items():
        _, name, axes = placed(key, array.ndim)
        for axis in zip(axes, array.shape, strict=True):
            dimensions[axis] = dimensions.get(axis) or fresh(axis[:1])
        variables[fresh(name)] = [dimensions[axis] for axis in zip(axes, array.shape, strict=True)], np.array(array)
    return found.assign(variables)


def _time_coordinate(series: Series) -> np.ndarray:
    """As a netCDF file gives it: a period is its first moment, and dates with a zone are in UTC."""
    from smcframe.result.io.netcdf import time_labels

    if series.clock and type(series.labels).__name__ not in ("DatetimeIndex", "PeriodIndex"):
        return series.labels.to_numpy()
    labels = time_labels(series)
    if type(labels).__name__ == "DatetimeIndex":
        return (labels if labels.tz is None else labels.tz_convert(None)).to_numpy()
    return labels


def mapping(result: ResultData) -> dict[str, Any]:
    """See `Result.to_json`."""
    verdict = diagnostics.verdict(result)
    return {
        "log_likelihood": result.log_likelihood,
        "verdict": {"ok": verdict.ok, **attrs.asdict(verdict)},
        "settings": result.settings,
        **_steps(result.series, result.probabilities),
        "observations": dict(zip(result.series.columns, result.series.values.T, strict=True)),
        **{stage: _statistics(getattr(result, stage)) for stage in result.stages},
        "covariances": _covariances(result.columns),
        "residuals": tables.residual_columns(result),
        **tables.step_records(result),
        "diagnostics": result.diagnostics,
    }


def forecast_mapping(forecast: ForecastData) -> dict[str, Any]:
    return {
        **_steps(forecast.series, forecast.probabilities),
        "observations": _statistics(forecast.observations),
        "states": _statistics(forecast.states),
        "covariances": _covariances(forecast.columns),
    }


def _steps(series: Series, probabilities: tuple[float, ...]) -> dict[str, Any]:
    index = series.index
    if type(index).__name__ == "DatetimeIndex":
        whole_days = index.tz is None and (index == index.normalize()).all()
        labels = [(each.date() if whole_days else each).isoformat() for each in index]
    else:
        labels = index.tolist()
    return {"index": labels, "times": series.times, "covariates": series.covariates, "probabilities": probabilities}


def _statistics(summary: Summary) -> dict[str, dict[str, np.ndarray]]:
    found: dict[str, dict[str, np.ndarray]] = {name: {} for name in summary.names}
    for key, values in summary.columns.items():
        if len(key) == 2:
            found[key[1]][key[0]] = values
    return found


def _covariances(columns: Mapping[Key, np.ndarray]) -> dict[str, np.ndarray]:
    return {key[0]: each for key, each in columns.items() if key[1:] == ("covariance",) and key[0] != "diagnostics"}
