"""The fields and accessors of a result and of a forecast: all that reports, exports, files and plots read."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from smcframe.data.series import Series
from smcframe.engine.parallel import Writer
from smcframe.engine.table import Key
from smcframe.errors import NotKeptError, UnknownNameError, suggest
from smcframe.model.base import Model
from smcframe.result.later_quantiles import LaterQuantiles
from smcframe.result.particles import Particles
from smcframe.result.summary import Summary, scalars
from smcframe.support.validation import among, whole

if TYPE_CHECKING:
    import pandas as pd

_REMEDIES = {
    "predicted": "run with .summaries(predicted=True)",
    "filtered": "run with .summaries(filtered=True)",
    "smoothed": 'add a smoother to the pipeline, such as .smoother("fixed-lag", lag=20)',
}


@attrs.frozen(eq=False, repr=False, kw_only=True)
class ResultData:
    log_likelihood: float
    series: Series
    """The data, with their times, labels and covariates."""
    columns: Mapping[Key, np.ndarray]
    """Every record that has a row for each observation."""
    probabilities: tuple[float, ...]
    """The probabilities of the quantiles that were kept."""
    settings: Mapping[str, Any]
    """How it was made, as JSON could hold it: the method, the model, the parts, the seed and the versions."""
    extras: Mapping[Key, np.ndarray] = attrs.Factory(dict)
    """Every other record."""
    clouds: Mapping[tuple[str, int], Particles] = attrs.Factory(dict)
    """Particles by stage and step: `filtered`, `smoothed`, or `state` for the filter's own last arrays."""
    model: Model | None = None
    forecaster: Callable[[ResultData, Series], Mapping[Key, np.ndarray]] | None = None
    """Computes the records of a forecast, from this result and the steps ahead."""
    writer: Writer | None = None
    """If several processes hold this result, the function that lets only one of them write a file."""

    @property
    def predicted(self) -> Summary:
        """The state at each step, given the data before it."""
        return self._summary("predicted")

    @property
    def filtered(self) -> Summary:
        """The state at each step, given the data up to it."""
        return self._summary("filtered")

    @property
    def smoothed(self) -> Summary:
        """The state at each step, given later data too."""
        return self._summary("smoothed")

    @property
    def initial(self) -> Summary:
        """The smoothed x0, as a single step."""
        columns = {key[1:]: column for key, column in self.extras.items() if key[0] == "initial"}
        if not columns:
            raise NotKeptError(f"This run has no smoothed x0: {self._remedy('smoothed')}.")
        return Summary.of(
            "smoothed", columns, self.probabilities, 0, self._later(lambda other: self._again(other).initial)
        )

    @property
    def stages(self) -> tuple[str, ...]:
        """Which of `predicted`, `filtered` and `smoothed` it has."""
        return tuple(stage for stage in _REMEDIES if any(key[0] == stage for key in self.columns))

    @property
    def increments(self) -> np.ndarray:
        """Each observation's log-likelihood, given those before."""
        if "why_unfiltered" in self.settings:
            raise NotKeptError(f"This run has no increments of the log-likelihood: {self._remedy('filtered')}.")
        return self._column("increment")

    @property
    def ess(self) -> np.ndarray:
        """The effective sample size of each step's weights."""
        return self._column("ess")

    @property
    def resampled(self) -> np.ndarray:
        """Whether each step began with a resampling."""
        return self._column("resampled")

    @property
    def distinct(self) -> np.ndarray:
        """How many particles of the step before are ancestors of each step's."""
        return self._column("distinct")

    @property
    def residuals(self) -> np.ndarray:
        """Each observed value's probability integral transform: uniform if the model is right, NaN if missing."""
        values = self._column("residuals", "run with .summaries(residuals=True)")
        return values[:, 0] if values.shape[1:] == (1,) else values

    @property
    def diagnostics(self) -> dict[str, Any]:
        """What the smoother, the proposal, the model or the method reported, by name."""
        records = {**self.columns, **self.extras}
        return {key[1]: value[()] for key, value in records.items() if key[0] == "diagnostics"}

    @property
    def approximation(self) -> str | None:
        """Why the log-likelihood is only an approximation. None if it is exact, or an unbiased estimate's log."""
        if self.settings.get("method") in ("extended-kalman", "unscented-kalman"):
            return "it takes each state to be normal"
        return self.settings.get("approximation")

    @property
    def sums(self) -> dict[str, Any]:
        """By name, the expected sums over all the steps, given all the data, from the `paris` smoother."""
        sums = {key[1]: value[()] for key, value in self.extras.items() if key[0] == "sums"}
        if not sums:
            raise NotKeptError('This run has no sums: run with .smoother("paris", sums=...).')
        return sums

    @property
    def seed(self) -> int | None:
        return self.settings.get("seed")

    @property
    def compiled(self) -> bool:
        """Whether the model ran as a compiled kernel. If not, `not_compiled` says why."""
        return bool(self.settings.get("compiled"))

    @property
    def backend(self) -> str:
        """Where the filter's loop ran: `cpu` for machine code, or `numpy`. `settings["why_numpy"]` then says why."""
        return self.settings.get("backend", "numpy")

    @property
    def not_compiled(self) -> str | None:
        return self.settings.get("not_compiled")

    @property
    def times(self) -> np.ndarray:
        return self.series.times

    @property
    def index(self) -> pd.Index:
        """The rows' labels as a pandas index: the data's own, or else the times."""
        return self.series.index

    @property
    def observations(self) -> np.ndarray:
        """The data: `(steps,)` for one column, and otherwise `(steps, columns)`."""
        values = self.series.values
        return values[:, 0] if values.shape[1] == 1 else values

    def particles(self, t: int | None = None, *, smoothed: bool = False) -> Particles:
        """The weighted cloud at a kept step: by default the last. Step 0 is x0, and -1 the last."""
        stage = "smoothed" if smoothed else "filtered"
        step = len(self) if t is None else whole("The step", t, -len(self) - 1)
        if step < 0:
            step += len(self) + 1
        if (stage, step) in self.clouds:
            return self.clouds[stage, step]
        kept = sorted(step for kept_stage, step in self.clouds if kept_stage == stage)
        if not self.clouds:
            reason = "this result holds no particles"
        elif step > len(self):
            reason = f"the data end at step {len(self)}"
        elif smoothed and stage not in self.stages:
            reason = self._remedy(stage)
        else:
            shown = ", ".join(map(str, kept if len(kept) < 12 else [*kept[:8], "...", kept[-1]]))
            reason = f"only steps {shown} were kept. Run with .keep({step}), or .checkpoint(folder, history=True)"
        raise NotKeptError(f"There are no {stage} particles at step {step}: {reason}.")

    def _summary(self, stage: str) -> Summary:
        if stage not in self.stages:
            raise NotKeptError(f"This run has no {stage} summaries: {self._remedy(stage)}.")
        later = self._later(lambda other: self._again(other)._summary(stage))
        return Summary.of(stage, self.columns, self.probabilities, later=later)

    def _later(self, summary_of: Callable[[ResultData], Summary]) -> LaterQuantiles | None:
        """The source of an exact result's other quantiles. `summary_of` is given a result that asks for them."""
        if "method" not in self.settings or "particles" in self.settings:
            return None

        def again(probabilities: tuple[float, ...]) -> Summary:
            settings = {**self.settings, "summaries": {**self.settings["summaries"], "quantiles": probabilities}}
            with warnings.catch_warnings(action="ignore"):  # they were given the first time
                return summary_of(attrs.evolve(self, probabilities=probabilities, settings=settings))

        return LaterQuantiles(self.settings["method"] != "grid", again if self.forecaster else None)

    @staticmethod
    def _again(result: ResultData) -> ResultData:
        return result.forecaster.again(result)  # type: ignore[union-attr]

    def _remedy(self, stage: str) -> str:
        smoother = self.settings.get("smoother")
        progress = self.settings.get("progress")
        if stage != "smoothed" and (reason := self.settings.get("why_unfiltered")):
            return f'{reason}. Use another proposal, or add .smoother("stored-path") for smoothed summaries'
        if stage == "smoothed" and self.settings.get("smooth") is False:
            return "run with smooth=True"
        if stage != "smoothed" or not smoother:
            return _REMEDIES[stage]
        name = smoother.get("name") or smoother["class"]
        if smoother["options"].get("marginals") is False:
            return f"give its smoother, {name}, marginals=True, since with marginals=False it keeps trajectories alone"
        if progress and not progress["finished"]:
            return f"its smoother, {name}, has not got that far, so load it again when the job has finished"
        return f'its smoother, {name}, gave none, so use another, such as .smoother("stored-path")'

    def _column(self, name: str, remedy: str = "only a run by particles has one") -> np.ndarray:
        if len(self) and (name,) not in self.columns:
            raise NotKeptError(f"This result has no record of {name}: {remedy}.")
        return self.columns.get((name,), np.empty(0))

    def __len__(self) -> int:
        return len(self.series)

    def __repr__(self) -> str:
        return f"Result(steps={len(self)}, log_likelihood={self.log_likelihood:.6g}, stages={list(self.stages)})"


@attrs.frozen(eq=False, repr=False)
class ForecastData:
    series: Series
    """The steps ahead: their times, labels and covariates."""
    columns: Mapping[Key, np.ndarray]
    """The records of the stages `states` and `observations`."""
    probabilities: tuple[float, ...]
    result: ResultData | None = None
    """The result that this forecast continues."""

    @property
    def states(self) -> Summary:
        return self._summary("states")

    @property
    def observations(self) -> Summary:
        return self._summary("observations")

    def _summary(self, stage: str) -> Summary:
        def summary_of(result: ResultData) -> Summary:
            assert result.forecaster
            return Summary.of(stage, result.forecaster(result, self.series), result.probabilities)

        later = None if self.result is None else self.result._later(summary_of)
        return Summary.of(stage, self.columns, self.probabilities, later=later)

    @property
    def times(self) -> np.ndarray:
        return self.series.times

    @property
    def index(self) -> pd.Index:
        """The rows' labels, which carry on from the data's."""
        return self.series.index

    def mean(self, name: str) -> np.ndarray:
        """The mean of a component, or else of an observation or a column of the data."""
        return Summary.mean(*self._locate(name))

    def std(self, name: str) -> np.ndarray:
        return Summary.std(*self._locate(name))

    def quantile(self, name: str, probability: ArrayLike | None = None) -> np.ndarray:
        return Summary.quantile(*self._locate(name), probability)

    @property
    def _observed(self) -> dict[str, str]:
        """Each column of the data, with its row of `observations`. One distribution may cover several columns."""
        summary = self.observations
        rows = [row for name in summary.names for row, _ in scalars(name, summary.mean(name))]
        return dict(zip(rows if self.result is None else self.result.series.columns, rows, strict=True))

    def _locate(self, name: str) -> tuple[Summary, str]:
        for summary in (self.states, self.observations):
            if among(name, summary.names) or any(str(name).startswith(f"{each}[") for each in summary.names):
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
