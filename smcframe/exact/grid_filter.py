"""The filter and smoother by numerical integration on a grid."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from smcframe.engine.summaries.options import Summaries
from smcframe.engine.table import Table
from smcframe.errors import OptionError, UnsupportedError, listening
from smcframe.exact.grid_diagnostics import Adequacy
from smcframe.exact.grid_summaries import Summariser
from smcframe.exact.lattice import Lattice
from smcframe.exact.layout import lattice_for
from smcframe.exact.problem import Forecaster, Problem, Records, summary_options, without_x0
from smcframe.exact.recursion import Recursion, normalised
from smcframe.model.base import Model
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
    problem, options = Problem.of(model, y, times, t0, covariates), summary_options(summaries)
    with np.errstate(all="ignore"):
        run = _Run(problem, lattice_for(problem, bounds, nodes), options, flag("smooth", smooth))
        run.start()
        run.filter()
        if run.smooth:
            run.go_back()
        result = run.result()
    if run.steps < len(problem.series):
        reason = "no node that holds any mass could give it. Widen the bounds, or give the noise heavier tails"
        raise problem.impossible(run.steps + 1, reason, result)
    with listening() as heard:
        run.adequacy.warn_of_bounds()
        run.adequacy.warn_of_spacing()
    return with_warnings(result, heard)


class GridForecaster(Forecaster):
    def records(self, problem: Problem, result: ResultData, options: Summaries) -> Records:
        past = Problem.of(result.model, result.series)
        lattice = lattice_for(past, result.settings["bounds"], result.settings["nodes"])
        recursion, adequacy = Recursion(problem, lattice), Adequacy(problem, lattice)
        summariser, table = Summariser(recursion, options), Table(len(problem.series))
        masses = result.extras["state", "masses"]
        for row, moment in enumerate(map(problem.series.moment, problem.steps)):
            masses, lost, stayed = recursion.predict(masses, moment)
            if not stayed:
                raise OptionError(f"The whole forecast has left the grid by {moment}: run with wider bounds.")
            adequacy.lost[row + 1] = lost
            table.put(row, summariser.states("states", masses, moment) | summariser.observations(masses, moment))
        adequacy.warn_of_forecast()
        return table.head(len(problem.series))

    def trajectories(self, result: ResultData, n: int) -> dict[str, np.ndarray]:
        raise UnsupportedError('A grid gives no trajectories: use a Pipeline with .smoother("backward-simulation").')


class _Run:
    def __init__(self, problem: Problem, lattice: Lattice, options: Summaries, smooth: bool) -> None:
        self.problem, self.lattice, self.options, self.smooth = problem, lattice, options, smooth
        steps, size = len(problem.series), math.prod(lattice.shape)
        self._stride = 1 if steps * size <= _KEEP_ALL else math.isqrt(steps)
        kept = steps // self._stride + 2 * self._stride if smooth else 0
        lattice.require(size * (kept + 8 + 2 * len(lattice.axes)), "keeping the masses")
        self.recursion, self.adequacy = Recursion(problem, lattice), Adequacy(problem, lattice)
        self.summariser = Summariser(self.recursion, options)
        self.steps = 0
        self._forward, self._backward = Table(steps), Table(steps + 1)
        self._kept: dict[int, np.ndarray] = {}

    def start(self) -> None:
        self._masses, lost, self._within = self.recursion.initial()
        if not self._within:
            axis = self.lattice.axes[int(np.argmax(lost.sum(axis=1)))]
            raise OptionError(
                f"The bounds {axis.cells.bounds} of {axis.label!r} hold none of the mass of x0: widen them."
            )
        self.adequacy.predicted(0, self._masses, lost)
        self._kept[0] = self._masses

    def filter(self) -> None:
        """Mass that left counts against the next observation, as if it could not have given it."""
        options, summariser = self.options, self.summariser
        owed = math.log(self._within)
        for moment in map(self.problem.series.moment, self.problem.steps):
            predicted, lost, stayed = self.recursion.predict(self._masses, moment)
            filtered, increment = self.recursion.update(predicted, moment)
            if increment == -math.inf or not stayed:
                return
            owed += math.log(stayed)
            record: dict[Any, Any] = {("increment",): increment + owed if moment.present else 0.0}
            owed = 0.0 if moment.present else owed
            if options.predicted:
                record |= summariser.states("predicted", predicted, moment)
            if options.filtered:
                record |= summariser.states("filtered", filtered, moment)
            if options.residuals:
                record["residuals",] = summariser.residuals(predicted, moment)
            self._forward.put(moment.t - 1, record)
            self.adequacy.predicted(moment.t, predicted, lost)
            self.adequacy.filtered(moment.t, filtered)
            self._masses, self.steps = filtered, moment.t
            if self.smooth and moment.t % self._stride == 0:
                self._kept[moment.t] = filtered

    def go_back(self) -> None:
        recursion, moment_of = self.recursion, self.problem.series.moment
        later = 1.0 * (self._masses > 0)
        self._smoothed(self.steps, self._masses)
        for t in range(self.steps, 0, -1):
            before, moment = self._filtered(t - 1), moment_of(t)
            later = recursion.step_back(later, before, moment)
            self._smoothed(t - 1, normalised(before * later))

    def result(self) -> Result:
        columns, extras = self.adequacy.records(self.steps)
        columns |= {("increment",): np.empty(0)} | self._forward.head(self.steps)
        later, first = without_x0(self._backward.head(self.steps + 1))
        axes = self.lattice.axes
        settings = {
            "method": "grid",
            "smooth": self.smooth,
            "bounds": {axis.label: axis.cells.bounds for axis in axes},
            "nodes": {axis.label: axis.cells.size for axis in axes},
        }
        extras |= first | {("state", "masses"): self._masses}
        return self.problem.head(self.steps).result(settings, self.options, columns | later, extras, GridForecaster())

    def _filtered(self, t: int) -> np.ndarray:
        """Each step is asked for once, latest first."""
        for step in range(t + 1 if t in self._kept else t - t % self._stride + 1, t + 1):
            moment = self.problem.series.moment(step)
            predicted = self.recursion.predict(self._kept[step - 1], moment)[0]
            self._kept[step] = self.recursion.update(predicted, moment)[0]
        return self._kept.pop(t)

    def _smoothed(self, t: int, masses: np.ndarray) -> None:
        self._backward.put(t, self.summariser.states("smoothed", masses, self.problem.series.moment(t)))
        self.adequacy.smoothed(t, masses)
