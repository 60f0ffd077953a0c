"""The steps of the numerical-integration filter and smoother (Kitagawa, 1987)."""

from __future__ import annotations

import math

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.exact.conditionals import EquationReader
from smcframe.exact.lattice import Lattice, marginal
from smcframe.exact.operator import Operator
from smcframe.exact.problem import Problem, batch_of

_CACHE_BYTES = 2**28
_TINY = 1e-200
"""Masses under this are dropped, before their products become subnormal and slow."""


class Recursion:
    """A model on a lattice. Masses that come in or go out sum to 1, unless they are all zero."""

    def __init__(self, problem: Problem, lattice: Lattice) -> None:
        self.problem = problem
        self.lattice = lattice
        self.observed = lattice.of(problem.structure.observation_depends_on)
        self.observed_nodes, size = lattice.span(self.observed)
        self.batch = batch_of(size)
        self._key = problem.moment_key("transition")
        self._lasting = len({self._key(problem.series.moment(t)) for t in problem.steps[:20]}) < 10
        self._operators: dict[object, Operator] = {}
        self._bytes = 0

    def initial(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The masses of x0, those beyond each end of each axis, and the share within the bounds."""
        reader = EquationReader(self.problem.structure.initial, self.lattice, self.problem.series.moment(0))
        masses, lost = Operator(reader, initial=True).forward(np.ones((1,) * len(self.lattice.axes)))
        return normalised(masses), lost, float(masses.sum())

    def predict(self, masses: np.ndarray, moment: Moment) -> tuple[np.ndarray, np.ndarray, float]:
        """The predicted masses, those that left by each end of each axis, and the share that stayed."""
        lost = np.zeros((masses.ndim, 2))
        for at in self._substeps(moment):
            masses, more = self._operator(at).forward(masses)
            lost += more
        return normalised(masses), lost, float(masses.sum())

    def update(self, predicted: np.ndarray, moment: Moment) -> tuple[np.ndarray, float]:
        """The filtered masses, and the log of the mean likelihood."""
        if not moment.present:
            return predicted, 0.0
        weighed, top = self._times_likelihood(predicted, moment)
        return normalised(weighed), top + float(np.log(weighed.sum()))

    def step_back(self, later: np.ndarray, before: np.ndarray, moment: Moment) -> np.ndarray:
        """For each node before `moment`, the likelihood of the data from it on, given that of those after.

        It is scaled so that its product with the filtered masses `before` gives the smoothed ones, and is
        zero wherever they are.
        """
        if moment.present:
            later = self._times_likelihood(later, moment)[0]
        for at in reversed(self._substeps(moment)):
            later = self._operator(at).backward(later / later.max())
        later = np.where(before > 0, later, 0.0)
        return _flushed(later / np.vdot(later, before))

    def _times_likelihood(self, values: np.ndarray, moment: Moment) -> tuple[np.ndarray, float]:
        """`values` times the likelihood over its peak among their nonzero nodes, and the log of that peak."""
        reached = marginal(values, self.observed) > 0
        logs = self.problem.dynamics.log_likelihood(self.observed_nodes, moment, self.batch)
        logs = np.where(reached, logs.reshape(reached.shape), -np.inf)
        top = float(logs.max())
        return values * (np.exp(logs - top) if top > -math.inf else 0.0), top

    def _substeps(self, moment: Moment) -> list[Moment]:
        count = self.problem.dynamics.substeps(moment)
        dt = moment.dt / count
        return [attrs.evolve(moment, dt=dt, time=moment.time - left * dt) for left in reversed(range(count))]

    def _operator(self, moment: Moment) -> Operator:
        key = self._key(moment)
        if key not in self._operators:
            if self._bytes > _CACHE_BYTES:
                self._bytes -= self._operators.popitem()[1].nbytes
            reader = EquationReader(self.problem.structure.transition, self.lattice, moment)
            self._operators[key] = Operator(reader, lasting=self._lasting)
            self._bytes += self._operators[key].nbytes
        return self._operators[key]


def normalised(masses: np.ndarray) -> np.ndarray:
    return _flushed(masses / (masses.sum() or 1.0))


def _flushed(values: np.ndarray) -> np.ndarray:
    values[values < _TINY] = 0.0
    return values
