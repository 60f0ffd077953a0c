"""Summaries of the steps after the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.engine.table import Key
from smcframe.errors import UnknownNameError, suggest
from smcframe.model.series import Series
from smcframe.result.summary import Summary


@attrs.frozen(eq=False, repr=False)
class Forecast:
    """`states` and `observations` each have a row for every step ahead. A lone observation is called `y`,
    unless the data named it."""

    series: Series
    """The steps ahead: their times, labels and covariates."""
    columns: Mapping[Key, np.ndarray]
    """The records of the stages `states` and `observations`."""
    probabilities: tuple[float, ...]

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
        """That of a component, or else of an observation."""
        return self._holder(name).mean(name)

    def std(self, name: str) -> np.ndarray:
        return self._holder(name).std(name)

    def quantile(self, name: str, probability: Any = None) -> np.ndarray:
        return self._holder(name).quantile(name, probability)

    def to_frame(self) -> Any:
        """A pandas frame with a row for each step ahead."""
        from smcframe.result.exports import forecast_frame

        return forecast_frame(self)

    def to_xarray(self) -> Any:
        from smcframe.result.exports import forecast_dataset

        return forecast_dataset(self)

    def plot(self, *arguments: Any, **options: Any) -> Any:
        """A fan chart. See `smcframe.plotting.forecast`."""
        from smcframe import plotting

        return plotting.forecast(self, *arguments, **options)

    def _holder(self, name: str) -> Summary:
        for summary in (self.states, self.observations):
            if name in summary.names or str(name).rpartition("[")[0] in summary.names:
                return summary
        hint = suggest(name, self.states.names + self.observations.names)
        raise UnknownNameError(f"The forecast has nothing called {name!r}. {hint}")

    def __len__(self) -> int:
        return len(self.series)

    def __repr__(self) -> str:
        return f"Forecast(steps={len(self)}, states={list(self.states.names)}, observations={list(self.observations.names)})"
