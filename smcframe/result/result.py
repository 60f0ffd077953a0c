"""The result of a run, by particles or by an exact method."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.convert import following_series, warn_of_skips
from smcframe.data.series import Series
from smcframe.engine.table import Key
from smcframe.errors import NotKeptError, UnsupportedError
from smcframe.model.base import Model
from smcframe.result import exports
from smcframe.result.diagnostics import Verdict, verdict
from smcframe.result.export_mixin import Presentable
from smcframe.result.forecast import Forecast
from smcframe.result.particles import Particles
from smcframe.result.report import Report, report
from smcframe.result.summary import Summary
from smcframe.support.validation import whole

_REMEDIES = {
    "predicted": "run with .summaries(predicted=True)",
    "filtered": "run with .summaries(filtered=True)",
    "smoothed": 'add a smoother to the pipeline, such as .smoother("fixed-lag", lag=20)',
}


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Result(Presentable):
    """Everything but `model`, `forecaster` and `writer` is plain data, which `save` stores."""

    log_likelihood: float
    series: Series
    """The data, with their times, labels and covariates."""
    columns: Mapping[Key, np.ndarray]
    """Every record that has a row for each observation."""
    probabilities: tuple[float, ...]
    """Those of the quantiles."""
    settings: Mapping[str, Any]
    """How it was made, as JSON could hold it: the method, the model, the parts, the seed and the versions."""
    extras: Mapping[Key, np.ndarray] = attrs.Factory(dict)
    """Every other record."""
    clouds: Mapping[tuple[str, int], Particles] = attrs.Factory(dict)
    """Particles by stage and step: `filtered`, `smoothed`, or `state` for the filter's own last arrays."""
    model: Model | None = None
    forecaster: Callable[[Result, Series], Forecast] | None = None
    writer: Callable[[Any, Callable[[], None]], None] | None = None
    """Where several processes hold this result: what has one of them write its file."""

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
        return Summary.of("smoothed", columns, self.probabilities, 0)

    @property
    def stages(self) -> tuple[str, ...]:
        """Which of `predicted`, `filtered` and `smoothed` it has."""
        return tuple(stage for stage in _REMEDIES if any(key[0] == stage for key in self.columns))

    @property
    def increments(self) -> np.ndarray:
        """Each observation's log-likelihood, given those before."""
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
    def seed(self) -> int | None:
        return self.settings.get("seed")

    @property
    def compiled(self) -> bool:
        """Whether the model ran as a compiled kernel. If not, `not_compiled` says why."""
        return bool(self.settings.get("compiled"))

    @property
    def not_compiled(self) -> str | None:
        return self.settings.get("not_compiled")

    @property
    def times(self) -> np.ndarray:
        return self.series.times

    @property
    def index(self) -> Any:
        """The rows' labels as a pandas index: the data's own, or else the times."""
        return self.series.index

    @property
    def observations(self) -> np.ndarray:
        """The data: `(steps,)` for one column, and otherwise `(steps, columns)`."""
        values = self.series.values
        return values[:, 0] if values.shape[1] == 1 else values

    def particles(self, t: int | None = None, *, smoothed: bool = False) -> Particles:
        """The weighted cloud at a kept step: by default the last. Step 0 is x0, and -1 the last."""
        steps, stage = len(self), "smoothed" if smoothed else "filtered"
        step = steps if t is None else whole("The step", t, -steps - 1)
        step += steps + 1 if step < 0 else 0
        if (stage, step) in self.clouds:
            return self.clouds[stage, step]
        kept = sorted(step for kept_stage, step in self.clouds if kept_stage == stage)
        if not self.clouds:
            reason = "this result holds no particles"
        elif step > steps:
            reason = f"the data end at step {steps}"
        elif smoothed and stage not in self.stages:
            reason = self._remedy(stage)
        else:
            shown = ", ".join(map(str, kept if len(kept) < 12 else [*kept[:8], "...", kept[-1]]))
            reason = f"only steps {shown} were kept. Run with .keep({step}), or .checkpoint(folder, history=True)"
        raise NotKeptError(f"There are no {stage} particles at step {step}: {reason}.")

    def trajectories(self, n: int | None = None) -> dict[str, np.ndarray]:
        """`n` equally weighted paths by component, each of shape `(n, steps)` or `(n, steps, d)`."""
        from smcframe.result.paths import trajectories

        return trajectories(self, n)

    def forecast(self, steps: int, *, times: Any = None, covariates: Any = None) -> Forecast:
        """The states and observations of the next steps. By default the times keep to the data's calendar."""
        if self.forecaster is None:
            raise UnsupportedError("A forecast needs the model: load the result with smc.load(path, model=...).")
        size = sum(column[:1].nbytes for key, column in self.columns.items() if key[0] == "filtered")
        ahead = following_series(self.series, steps, times, covariates, size + 16 * self.series.values.shape[1])
        if times is not None and getattr(self.model, "_counts_steps", False):
            warn_of_skips(self.series, ahead)
        return attrs.evolve(self.forecaster(self, ahead), result=self)

    def save(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Writes one HDF5 file, which `smc.load` reads."""
        from smcframe.storage import save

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

    def to_frame(self, stages: exports.Names = None, components: exports.Names = None) -> Any:
        """A pandas frame with a row for each observation, under the data's own index.

        A summary's column is `<stage>_<statistic>_<component>`, and a quantile is in per cent: `q2.28`, `q50`.
        `stages` and `components` choose among the summaries.
        """
        return exports.frame(self, stages, components)

    def to_xarray(self) -> Any:
        """A dataset along `time`, whose variables are `<stage>_<statistic>_<component>`, as in a saved result."""
        return exports.dataset(self)

    def plot(self, *arguments: Any, **options: Any) -> Any:
        """Quantile bands over the data. See `smcframe.plotting.bands`."""
        from smcframe.result import plotting

        return plotting.bands(self, *arguments, **options)

    def _mapping(self) -> dict[str, Any]:
        return exports.mapping(self)

    def _writer(self) -> Any:
        return self.writer

    def _summary(self, stage: str) -> Summary:
        if stage not in self.stages:
            raise NotKeptError(f"This run has no {stage} summaries: {self._remedy(stage)}.")
        return Summary.of(stage, self.columns, self.probabilities)

    def _remedy(self, stage: str) -> str:
        smoother, progress = self.settings.get("smoother"), self.settings.get("progress")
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
