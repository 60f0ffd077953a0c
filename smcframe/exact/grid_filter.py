"""The filter and smoother by numerical integration on a grid."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from smcframe.data.series import Series
from smcframe.engine.summaries.options import Summaries
from smcframe.engine.table import Key, Table
from smcframe.errors import OptionError, UnsupportedError, listening
from smcframe.exact.grid_diagnostics import GridDiagnostics
from smcframe.exact.grid_summaries import Summariser
from smcframe.exact.lattice import Lattice
from smcframe.exact.layout import lattice_for
from smcframe.exact.problem import Forecaster, Problem, Records, summary_options, without_x0
from smcframe.exact.recursion import Recursion, normalised
from smcframe.model.base import Model
from smcframe.model.dynamics import Arrays
from smcframe.model.rng import Batch
from smcframe.result import Result
from smcframe.result.data import ResultData
from smcframe.result.diagnostics import with_warnings
from smcframe.support.validation import flag

_KEEP_ALL = 2**25
"""With more masses than this in all, the smoother keeps some steps alone and filters again between them."""


def grid(
    model: Model,
    y: Any,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    nodes: int | Mapping[str, int] | None = None,
    *,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
    smooth: bool = True,
    **summaries: Any,
) -> Result:
    """Kitagawa's (1987) filter and smoother by numerical integration, for up to four continuous components.

    Args:
        bounds: `(low, high)` for each component. A lag, a categorical regime and a static component with a
            bounded prior need none. Mass that leaves them is dropped, and reported in `result.diagnostics`.
        nodes: how many equal cells the bounds are cut into: one number for all, or some by name. An integer
            component has a node at every whole number.
        summaries: the options of `Pipeline.summaries`, such as `quantiles=` and `density=True`.
    """
    problem = Problem.of(model, y, times, t0, covariates)
    with np.errstate(all="ignore"):
        run = _Run(problem, lattice_for(problem, bounds, nodes), summary_options(summaries), flag("smooth", smooth))
        run.filter()
        if run.smooth:
            run.smooth_back()
        result = run.result()
    if run.steps < len(problem.series):
        reason = "no node that holds any mass could give it. Widen the bounds, or give the noise heavier tails"
        raise problem.impossible(run.steps + 1, reason, result)
    with listening() as heard:
        run.diagnostics.warn_of_bounds()
        run.diagnostics.warn_of_spacing()
    return with_warnings(result, heard)


class GridForecaster(Forecaster):
    def records(self, problem: Problem, result: ResultData, options: Summaries) -> Records:
        past = Problem.of(result.model, result.series)
        lattice = lattice_for(past, result.settings["bounds"], result.settings["nodes"])
        recursion = Recursion(problem, lattice)
        diagnostics = GridDiagnostics(problem, lattice)
        summariser = Summariser(recursion, options)
        table = Table(len(problem.series))
        masses = result.extras["state", "masses"]
        for row, moment in enumerate(map(problem.series.moment, problem.steps)):
            masses, lost, stayed = recursion.predict(masses, moment)
            if not stayed:
                raise OptionError(f"The whole forecast has left the grid by {moment}: run with wider bounds.")
            diagnostics.lost[row + 1] = lost
            table.put(row, summariser.states("states", masses, moment) | summariser.observations(masses, moment))
        diagnostics.warn_of_forecast()
        return table.head(len(problem.series))

    def last_states(self, result: ResultData, ahead: Series, batch: Batch) -> Arrays:
        past = Problem.of(result.model, result.series)
        lattice = lattice_for(past, result.settings["bounds"], result.settings["nodes"])
        running = np.cumsum(np.broadcast_to(result.extras["state", "masses"], lattice.shape))
        picks = np.searchsorted(running, batch.noise("ancestors", len(result)).uniform() * running[-1])
        return lattice.state(dict(enumerate(np.unravel_index(picks, lattice.shape))), batch.size)

    @np.errstate(all="ignore")
    def predictions(self, result: ResultData) -> Records:
        problem = Problem.of(result.model, result.series)
        recursion = Recursion(problem, lattice_for(problem, result.settings["bounds"], result.settings["nodes"]))
        summariser = Summariser(recursion, Summaries(**result.settings["summaries"]))
        table = Table(len(result))
        masses = recursion.initial()[0]
        for row, moment in enumerate(map(problem.series.moment, problem.steps)):
            predicted = recursion.predict(masses, moment)[0]
            table.put(row, summariser.observations(predicted, moment))
            masses = recursion.update(predicted, moment)[0]
        return table.head(len(result))

    def again(self, result: ResultData) -> ResultData:
        assert result.model
        settings = {key: result.settings[key] for key in ("bounds", "nodes", "smooth")}
        return grid(result.model, result.series, **settings, **result.settings["summaries"])

    def trajectories(self, result: ResultData, n: int) -> dict[str, np.ndarray]:
        raise UnsupportedError('A grid gives no trajectories: use a Pipeline with .smoother("backward-simulation").')


class _Run:
    """One pass forward over the data and, for smoothing, one back. It begins at the masses of x0."""

    def __init__(self, problem: Problem, lattice: Lattice, options: Summaries, smooth: bool) -> None:
        self.problem = problem
        self.lattice = lattice
        self.options = options
        self.smooth = smooth
        steps, size = len(problem.series), math.prod(lattice.shape)
        self._stride = 1 if steps * size <= _KEEP_ALL else math.isqrt(steps)
        kept = steps // self._stride + 2 * self._stride if smooth else 0
        lattice.require(size * (kept + 8 + 2 * len(lattice.axes)), "keeping the masses")
        self.recursion = Recursion(problem, lattice)
        self.diagnostics = GridDiagnostics(problem, lattice)
        self.summariser = Summariser(self.recursion, options)
        self.steps = 0
        self._forward, self._backward = Table(steps), Table(steps + 1)
        self._masses, lost, self._within = self.recursion.initial()
        if not self._within:
            axis = self.lattice.axes[int(np.argmax(lost.sum(axis=1)))]
            raise OptionError(
                f"The bounds {axis.cells.bounds} of {axis.label!r} hold none of the mass of x0: widen them."
            )
        self.diagnostics.predicted(0, self._masses, lost)
        self._kept = {0: self._masses}

    def filter(self) -> None:
        """The forward pass. Mass that left the grid lowers the next observation's likelihood, by the log `owed`."""
        owed = math.log(self._within)
        for moment in map(self.problem.series.moment, self.problem.steps):
            predicted, lost, stayed = self.recursion.predict(self._masses, moment)
            filtered, increment = self.recursion.update(predicted, moment)
            if increment == -math.inf or not stayed:
                return
            owed += math.log(stayed)
            record: dict[Key, Any] = {("increment",): increment + owed if moment.present else 0.0}
            owed = 0.0 if moment.present else owed
            if self.options.predicted:
                record |= self.summariser.states("predicted", predicted, moment)
            if self.options.filtered:
                record |= self.summariser.states("filtered", filtered, moment)
            if self.options.residuals:
                record["residuals",] = self.summariser.residuals(predicted, moment)
            self._forward.put(moment.t - 1, record)
            self.diagnostics.predicted(moment.t, predicted, lost)
            self.diagnostics.filtered(moment.t, filtered)
            self._masses = filtered
            self.steps = moment.t
            if self.smooth and moment.t % self._stride == 0:
                self._kept[moment.t] = filtered

    def smooth_back(self) -> None:
        """The backward pass. `later` is each node's likelihood of the data after its step."""
        later = 1.0 * (self._masses > 0)
        self._smoothed(self.steps, self._masses)
        for t in range(self.steps, 0, -1):
            before = self._filtered(t - 1)
            later = self.recursion.step_back(later, before, self.problem.series.moment(t))
            self._smoothed(t - 1, normalised(before * later))

    def result(self) -> Result:
        columns, extras = self.diagnostics.records(self.steps)
        columns |= {("increment",): np.empty(0)} | self._forward.head(self.steps)
        later, first = without_x0(self._backward.head(self.steps + 1))
        settings = {
            "method": "grid",
            "smooth": self.smooth,
            "bounds": {axis.label: axis.cells.bounds for axis in self.lattice.axes},
            "nodes": {axis.label: axis.cells.size for axis in self.lattice.axes},
        }
        extras |= first | {("state", "masses"): self._masses}
        return self.problem.head(self.steps).result(settings, self.options, columns | later, extras, GridForecaster())

    def _filtered(self, t: int) -> np.ndarray:
        """The filtered masses at `t`, computed again from the last kept step if need be. Each is asked for once."""
        kept = t if t in self._kept else t - t % self._stride
        for step in range(kept + 1, t + 1):
            moment = self.problem.series.moment(step)
            predicted = self.recursion.predict(self._kept[step - 1], moment)[0]
            self._kept[step] = self.recursion.update(predicted, moment)[0]
        return self._kept.pop(t)

    def _smoothed(self, t: int, masses: np.ndarray) -> None:
        self._backward.put(t, self.summariser.states("smoothed", masses, self.problem.series.moment(t)))
        self.diagnostics.smoothed(t, masses)
