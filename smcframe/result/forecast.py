"""Summaries of the steps after the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.engine.table import Key
from smcframe.errors import UnknownNameError, suggest
from smcframe.result import exports
from smcframe.result.export_mixin import Presentable
from smcframe.result.report import Report, forecast_report
from smcframe.result.summary import Summary
from smcframe.result.tables import scalars
from smcframe.support.validation import among

if TYPE_CHECKING:
    from smcframe.result.result import Result


@attrs.frozen(eq=False, repr=False)
class Forecast(Presentable):
    """`states` and `observations` each have a row for every step ahead. A lone observation is called `y`,
    unless the data named it."""

    series: Series
    """The steps ahead: their times, labels and covariates."""
    columns: Mapping[Key, np.ndarray]
    """The records of the stages `states` and `observations`."""
    probabilities: tuple[float, ...]
    result: Result | None = None
    """The one that it carries on."""

    @property
    def states(self) -> Summary:
        return Summary.of("states", self.columns, self.probabilities)

    @property
    def observations(self) -> Summary:
        return Summary.of("observations", self.columns, self.probabilities)

    @property
    def times(self) -> np.ndarray:
        return self.series.times

    @property
    def index(self) -> Any:
        """The rows' labels, which carry on from the data's."""
        return self.series.index

    def mean(self, name: str) -> np.ndarray:
        """That of a component, or else of an observation or a column of the data."""
        return Summary.mean(*self._locate(name))

    def std(self, name: str) -> np.ndarray:
        return Summary.std(*self._locate(name))

    def quantile(self, name: str, probability: Any = None) -> np.ndarray:
        return Summary.quantile(*self._locate(name), probability)

    def summary(self) -> Report:
        """A table for each observed column. `print(forecast)` shows it."""
        return forecast_report(self)

    def to_frame(self, stages: exports.Names = None, components: exports.Names = None) -> Any:
        """As `Result.to_frame`, with a row for each step ahead, under labels that carry on from the data's."""
        return exports.forecast_frame(self, stages, components)

    def to_xarray(self) -> Any:
        """A dataset along `time`, whose variables are `<stage>_<statistic>_<component>`, as in a saved result."""
        return exports.forecast_dataset(self)

    def plot(self, *arguments: Any, **options: Any) -> Any:
        """A fan chart. See `smcframe.plotting.forecast`."""
        from smcframe.result import plotting

        return plotting.forecast(self, *arguments, **options)

    def _mapping(self) -> dict[str, Any]:
        return exports.forecast_mapping(self)

    def _writer(self) -> Any:
        return None if self.result is None else self.result.writer

    @property
    def _observed(self) -> dict[str, str]:
        """Each column of the data, with its row of `observations`. One distribution may cover several columns."""
        summary = self.observations
        rows = [row for name in summary.names for row, _ in scalars(name, summary.mean(name))]
        return dict(zip(rows if self.result is None else self.result.series.columns, rows, strict=True))

    def _locate(self, name: str) -> tuple[Summary, str]:
        for summary in (self.states, self.observations):
            if among(name, summary.names) or str(name).rpartition("[")[0] in summary.names:
                return summary, name
        if among(name, self._observed):
            return self.observations, self._observed[name]
        hint = suggest(name, dict.fromkeys([*self.states.names, *self.observations.names, *self._observed]))
        raise UnknownNameError(f"The forecast has nothing called {name!r}. {hint}")

    def __len__(self) -> int:
        return len(self.series)

    def __repr__(self) -> str:
        states, observations = list(self.states.names), list(self.observations.names)
        return f"Forecast(steps={len(self)}, states={states}, observations={observations})"
