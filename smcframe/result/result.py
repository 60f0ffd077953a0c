"""What a run and a forecast give users: their data, with the methods that report, export, save and plot them."""

from __future__ import annotations

import abc
import os
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from smcframe.data.convert import following_series, warn_of_skips
from smcframe.engine.parallel import Writer
from smcframe.errors import UnsupportedError
from smcframe.result import exports, paths
from smcframe.result.data import ForecastData, ResultData
from smcframe.result.diagnostics import Verdict, verdict
from smcframe.result.io.text import Target, csv_text, delivered, json_text
from smcframe.result.report import Report, forecast_report, report
from smcframe.result.summary import Summary
from smcframe.result.tables import Names
from smcframe.result.totals import Total

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes


class _Exportable(abc.ABC):
    """The text forms that a result and a forecast share."""

    __slots__ = ()

    @abc.abstractmethod
    def summary(self) -> Report:
        """The page that `print` and a notebook show."""

    @abc.abstractmethod
    def to_frame(self, stages: Names = None, components: Names = None) -> pd.DataFrame:
        """The table that `to_csv` writes."""

    @abc.abstractmethod
    def _mapping(self) -> dict[str, Any]:
        """The object that `to_json` writes."""

    @abc.abstractmethod
    def _writer(self) -> Writer | None:
        """If several processes hold this object, the function that lets only one of them write a file."""

    def to_csv(
        self, path: Target = None, *, stages: Names = None, components: Names = None, overwrite: bool = False
    ) -> str | None:
        """Writes `to_frame`, or with no path returns the text. No name can act as a spreadsheet's formula."""
        return delivered(csv_text(self.to_frame(stages, components)), path, overwrite, self._writer())

    def to_json(self, path: Target = None, *, overwrite: bool = False) -> str | None:
        """Writes every summary as one object, or with no path returns the text. A missing value is null."""
        return delivered(json_text(self._mapping()), path, overwrite, self._writer())

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@attrs.frozen(eq=False, repr=False)
class Result(ResultData, _Exportable):
    """The result of a run, by particles or by an exact method.

    Everything but `model`, `forecaster` and `writer` is plain data, which `save` stores.
    """

    def trajectories(self, n: int | None = None) -> dict[str, np.ndarray]:
        """`n` equally weighted paths by component, each of shape `(n, steps)` or `(n, steps, d)`."""
        return paths.trajectories(self, n)

    def forecast(self, steps: int, *, times: Any = None, covariates: Any = None) -> Forecast:
        """The states and observations of the next steps. By default the times keep to the data's calendar."""
        if self.forecaster is None:
            raise UnsupportedError("A forecast needs the model: load the result with smc.load(path, model=...).")
        size = sum(column[:1].nbytes for key, column in self.columns.items() if key[0] == "filtered")
        ahead = following_series(self.series, steps, times, covariates, size + 16 * self.series.values.shape[1])
        if times is not None and getattr(self.model, "_counts_steps", False):
            warn_of_skips(self.series, ahead)
        return Forecast(ahead, self.forecaster(self, ahead), self.probabilities, self)

    def predictions(self) -> Summary:
        """Each observation of the past, given the data before it. The filter is run again to make them."""
        if self.forecaster is None:
            raise UnsupportedError("Predictions need the model: load the result with smc.load(path, model=...).")

        def summary_of(result: ResultData) -> Summary:
            columns = result.forecaster.predictions(result) if len(result) else {}  # type: ignore[union-attr]
            return Summary.of("observations", columns, result.probabilities, later=result._later(summary_of))

        return summary_of(self)

    def save(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Writes one HDF5 file, which `smc.load` reads."""
        from smcframe.result.io.hdf5 import save

        if self.writer is None:
            save(self, path, **options)
        else:
            self.writer(path, lambda: save(self, path, **options))

    def verdict(self) -> Verdict:
        """Reasons to doubt the result, from its weights, its residuals and its parts, each with what to try."""
        return verdict(self)

    def summary(self) -> Report:
        """One page: the model, the data, the method, the last state and the verdict. `print(result)` shows it."""
        return report(self)

    def to_frame(self, stages: Names = None, components: Names = None) -> pd.DataFrame:
        """A pandas frame with a row for each observation, under the data's own index.

        A summary's column is `<stage>_<statistic>_<component>`, and a quantile is in per cent: `q2.28`, `q50`.
        `stages` and `components` choose among the summaries.
        """
        return exports.frame(self, stages, components)

    def to_xarray(self) -> xr.Dataset:
        """A dataset along `time`, whose variables are `<stage>_<statistic>_<component>`, as in a saved result."""
        return exports.dataset(self)

    def plot(self, *arguments: Any, **options: Any) -> Axes:
        """Quantile bands over the data. See `smcframe.plotting.bands`."""
        from smcframe.result import plotting

        return plotting.bands(self, *arguments, **options)

    def _mapping(self) -> dict[str, Any]:
        return exports.mapping(self)

    def _writer(self) -> Writer | None:
        return self.writer


@attrs.frozen(eq=False, repr=False)
class Forecast(ForecastData, _Exportable):
    """`states` and `observations` each have a row for every step ahead. A lone observation is called `y`,
    unless the data named it."""

    def paths(self, n: int = 1000, *, seed: int | None = None) -> dict[str, np.ndarray]:
        """`n` joint sample paths by component, derived value and observed column: `(n, steps)`, or `(n, steps, d)`.

        They are independent and equally weighted, and the run's seed fixes them unless another is given. A column
        that has the name of a component is called `observed <name>`.
        """
        return paths.forecast_paths(self, n, seed)

    def total(
        self, name: str | None = None, steps: int | slice | None = None, *, n: int = 10_000, seed: int | None = None
    ) -> Total:
        """The distribution of a sum over the steps, from `n` of the forecast's `paths`, with its expected shortfall.

        `name` is by default the first observed column. `steps` takes only the first so many, or a slice of them.
        """
        drawn = self.paths(n, seed=seed)
        first = next(iter(self._observed))
        return Total.of(drawn, name or (f"observed {first}" if f"observed {first}" in drawn else first), steps)

    def summary(self) -> Report:
        """A table for each observed column. `print(forecast)` shows it."""
        return forecast_report(self)

    def to_frame(self, stages: Names = None, components: Names = None) -> pd.DataFrame:
        """As `Result.to_frame`, with a row for each step ahead, under labels that carry on from the data's."""
        return exports.forecast_frame(self, stages, components)

    def to_xarray(self) -> xr.Dataset:
        """A dataset along `time`, whose variables are `<stage>_<statistic>_<component>`, as in a saved result."""
        return exports.columns_dataset(self.series, self.columns, self.probabilities)

    def plot(self, *arguments: Any, **options: Any) -> Axes:
        """A fan chart. See `smcframe.plotting.forecast`."""
        from smcframe.result import plotting

        return plotting.forecast(self, *arguments, **options)

    def _mapping(self) -> dict[str, Any]:
        return exports.forecast_mapping(self)

    def _writer(self) -> Writer | None:
        return None if self.result is None else self.result.writer
