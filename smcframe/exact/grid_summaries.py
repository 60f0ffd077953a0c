"""Summaries of masses on a lattice: of the state, of derived values and of the next observation."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping

import numpy as np

from smcframe.data.moment import Moment
from smcframe.distributions import Distribution
from smcframe.engine.summaries.options import Summaries
from smcframe.engine.summaries.residuals import probabilities_below, row_by_row
from smcframe.errors import UnsupportedError
from smcframe.exact import marginals
from smcframe.exact.lattice import marginal
from smcframe.exact.marginals import Atoms, Statistics
from smcframe.exact.problem import RANDOMNESS, Records, batch_of
from smcframe.exact.recursion import Recursion
from smcframe.model.dynamics import present_values
from smcframe.model.step import Step

_DRAWS = 2**17
"""For what an observation's distribution cannot give in closed form."""


class Summariser:
    """Each value is summarised on the margin of the axes that it depends on."""

    def __init__(self, recursion: Recursion, options: Summaries) -> None:
        self._recursion = recursion
        self._options = options
        self._problem = problem = recursion.problem
        self._lattice = recursion.lattice
        self._names = problem.summarised(options)
        self._derived = [name for name in self._names if name in problem.dynamics.signature.derived]
        self._key = problem.moment_key("derived")
        self._last = object()
        self._angles = problem.dynamics.signature.angles
        self._values: dict[str, list[tuple[tuple[int, ...], np.ndarray, Atoms]]] = {
            name: [self._own(at) for at in self._lattice.of([name])] for name in self._names
        }
        self._forms = problem.dynamics.signature.components | problem.dynamics.signature.derived

    def states(self, stage: str, masses: np.ndarray, moment: Moment) -> Records:
        self._derive(moment)
        record: Records = {}
        margins: dict[tuple[int, ...], np.ndarray] = {}
        for name, rows in self._values.items():
            margins |= {axes: marginal(masses, axes) for axes, _, _ in rows if axes not in margins}
            found = [self._row(name, nodes, atoms, margins[axes]) for axes, nodes, atoms in rows]
            statistics = marginals.of_rows(found, self._forms[name].rows)
            record |= marginals.as_records(stage, name, statistics)
        if self._options.covariance and self._names:
            points = []
            for name, rows in self._values.items():
                own = np.array([np.broadcast_to(nodes, masses.shape).ravel() for _, nodes, _ in rows])
                points.append(marginals.about_mean(own, masses.ravel()) if name in self._angles else own)
            record[stage, "covariance"] = marginals.covariance_of(points, masses.ravel())
        return record

    def residuals(self, predicted: np.ndarray, moment: Moment) -> np.ndarray:
        """The probability integral transform of each column, randomised for counts and at limits."""
        found = np.full(len(moment.y), np.nan)
        if not moment.present:
            return found
        weights = marginal(predicted, self._recursion.observed).ravel()
        for name, distribution in self._distributions(moment).items():
            output = self._problem.dynamics.signature.outputs[name]
            value = present_values(output, moment)[0]
            if value is None:
                continue
            with contextlib.suppress(UnsupportedError):  # a distribution with no cdf has no residuals
                lower, upper = (_mixed(each, weights) for each in probabilities_below(distribution, value))
                share = RANDOMNESS.generator("residuals " + name, moment.t).random(len(upper))
                found[output.columns] = (lower + share * (upper - lower)).clip(0, 1)
        return np.where(np.isnan(moment.y), np.nan, found)

    def observations(self, masses: np.ndarray, moment: Moment) -> Records:
        """Summaries of the next observation: exact where its distribution has moments and a cdf, or else by draws."""
        options = self._options
        weights = marginal(masses, self._recursion.observed).ravel()
        picks = np.searchsorted(np.cumsum(weights), (np.arange(_DRAWS) + 0.5) / _DRAWS)
        x = {name: array[..., picks] for name, array in self._recursion.observed_nodes.items()}
        drawn = self._problem.dynamics.observe(x, moment, batch_of(_DRAWS))
        even = np.full(_DRAWS, 1 / _DRAWS)
        record: Records = {}
        for name, distribution in self._distributions(moment).items():
            if name in self._problem.dynamics.signature.circular_outputs:
                record |= marginals.as_records(
                    "observations", name, marginals.of_angles(drawn[name], even, name, options)
                )
                drawn[name] = marginals.about_mean(drawn[name], even)
                continue
            found = marginals.of_points(drawn[name], even, name, options)
            with contextlib.suppress(UnsupportedError):
                found |= _moments(distribution, weights, drawn[name].shape[:-1])
            with contextlib.suppress(UnsupportedError):
                if options.quantiles:
                    found["quantile"] = _quantiles(row_by_row(distribution), weights, drawn[name], options)
            record |= marginals.as_records("observations", name, found)
        if options.covariance:
            record["observations", "covariance"] = marginals.covariance_of(list(drawn.values()), even)
        return record

    def _row(self, name: str, nodes: np.ndarray, atoms: Atoms, masses: np.ndarray) -> Statistics:
        if name in self._angles:
            return marginals.of_angles(nodes.ravel(), masses.ravel(), name, self._options)
        return atoms.summary(masses, name, self._options)

    def _distributions(self, moment: Moment) -> Mapping[str, Distribution]:
        step = Step(
            self._problem.dynamics, "observation", self._recursion.observed_nodes, moment, self._recursion.batch
        )
        return self._problem.dynamics.distributions(step)

    def _own(self, at: int) -> tuple[tuple[int, ...], np.ndarray, Atoms]:
        nodes = self._lattice.axes[at].cells.nodes.reshape(self._lattice.shape_of([at]))
        return (at,), nodes, Atoms(nodes, 0)

    def _derive(self, moment: Moment) -> None:
        """Computes the derived values at the nodes, unless they are the same as at the last moment."""
        key = self._key(moment)
        if not self._derived or self._last == key:
            return
        lattice = self._lattice
        found = {}
        for name in self._derived:
            axes = lattice.of(self._problem.state_read("derived", name))
            if axes not in found:
                x, size = lattice.span(axes)
                found[axes] = self._problem.dynamics.derived(x, moment, batch_of(size))
            # A value with far fewer levels than an axis has nodes is a step function of it.
            sizes = [lattice.shape[at] for at in axes if not lattice.axes[at].cells.integer]
            rows = [row.reshape(lattice.shape_of(axes)) for row in np.atleast_2d(found[axes][name])]
            self._values[name] = [(axes, row, Atoms(row, min(sizes, default=np.inf) / 4)) for row in rows]
        self._last = key


def _mixed(values: float | np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean of each row."""
    return (np.atleast_2d(values) * weights).sum(axis=1)


def _moments(distribution: Distribution, weights: np.ndarray, rows: tuple[int, ...]) -> Statistics:
    means = np.atleast_2d(distribution.mean)
    mean = _mixed(means, weights)
    variance = _mixed(distribution.variance + np.square(means - mean[:, None]), weights)
    found = {"mean": mean, "std": np.sqrt(variance)}
    return {
        key: np.broadcast_to(each, rows or 1).reshape(rows) for key, each in found.items() if np.isfinite(each).all()
    }


def _quantiles(distribution: Distribution, weights: np.ndarray, drawn: np.ndarray, options: Summaries) -> np.ndarray:
    """By bisection, between the extremes of the draws."""
    rows = np.atleast_2d(drawn)
    found = []
    for probability in options.quantiles:
        low, high = rows.min(axis=1) - 1e-9, rows.max(axis=1)
        for _ in range(48):
            middle = 0.5 * (low + high)
            below = _mixed(distribution.cdf(middle[:, None] if drawn.ndim > 1 else middle[0]), weights)
            low, high = (
                np.where(below < probability, middle, low),
                np.where(below < probability, high, middle),
            )
        found.append(np.rint(high) if distribution.discrete else high)
    return np.transpose(found).reshape(*drawn.shape[:-1], -1)
