"""A model's matrices at each step, and the square-root recursions on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from smcframe.data.moment import Covariates, Moment
from smcframe.data.series import Series
from smcframe.errors import ModelError
from smcframe.exact.problem import Problem, batch_of
from smcframe.graph import GaussianForm, Linearisation
from smcframe.kernels.lazy import LazyModule
from smcframe.support.circle import turns_to

kernels = LazyModule("smcframe.kernels.sqrt_kalman")


class Normals(NamedTuple):
    """A normal vector at each step, time first: mean + root e."""

    means: np.ndarray
    roots: np.ndarray

    def at(self, rows: slice) -> Normals:
        return Normals(self.means[rows], self.roots[rows])


class Affine(NamedTuple):
    """offset + matrix x + noise e, time first. A matrix that never changes is held once."""

    offsets: np.ndarray
    matrices: np.ndarray
    noises: np.ndarray

    @classmethod
    def about(cls, found: Linearisation, point: np.ndarray | None = None) -> Affine:
        """From a linearisation about `point`, or about zero, whose particles stand for steps."""
        offsets = found.mean if point is None else found.mean - found.jacobian[..., 0] @ point
        noises = np.moveaxis(found.root, -1, 0)
        if noises.shape[2] > noises.shape[1]:  # sub-steps may bring any number of normals
            noises = np.linalg.qr(noises.swapaxes(1, 2)).R.swapaxes(1, 2)
        parts = offsets.T, np.moveaxis(found.jacobian, -1, 0), noises
        return cls(*(np.array(part, np.float64, order="C") for part in parts))

    @classmethod
    def joined(cls, steps: Sequence[Affine]) -> Affine:
        noises = np.zeros((len(steps), steps[0].noises.shape[1], max(each.noises.shape[2] for each in steps)))
        for noise, each in zip(noises, steps, strict=True):
            noise[:, : each.noises.shape[2]] = each.noises[0]
        offsets, matrices, _ = zip(*steps, strict=True)
        return cls(np.concatenate(offsets), np.concatenate(matrices), noises)

    def of(self, x: Normals) -> Normals:
        """The distribution of offset + matrix x + noise e, for a normal `x`."""
        steps = len(x.means)
        matrices = self.matrices[:steps]
        means = self.offsets[:steps] + (matrices @ x.means[..., None])[..., 0]
        noises = np.broadcast_to(self.noises[:steps], (steps, *self.noises.shape[1:]))
        return Normals(means, np.concatenate([matrices @ x.roots, noises], axis=2))

    def facing(self, y: np.ndarray, means: np.ndarray, circular: np.ndarray) -> Affine:
        """One step's observation, with whole turns added so that at `means` each angle is within pi of its `y`."""
        if not circular.any():
            return self
        turns = turns_to(self.offsets + means @ self.matrices[0].T, y)
        return self._replace(offsets=self.offsets + np.where(circular & (y == y), turns, 0.0))


@attrs.frozen(eq=False)
class System:
    """A linear Gaussian model over a series. `start` has one step: the state before the first."""

    start: Normals
    transition: Affine
    observation: Affine
    logged: list[int] = attrs.field(factory=list, kw_only=True)
    """The columns that are log-normal. `observation` describes their logs."""

    def seen(self, y: np.ndarray) -> np.ndarray:
        """A copy of the data, on the scale of `observation`. A value that has no log is missing."""
        seen = np.array(y, np.float64, order="C")
        if self.logged:
            seen[:, self.logged] = np.log(np.where(y[:, self.logged] > 0, y[:, self.logged], np.nan))
        return seen

    def filter(self, y: np.ndarray, *, states: bool = True, smoothing: bool = False) -> FilterPass:
        """Runs the square-root Kalman filter over `y`. With `states` false, only the last state is kept."""
        steps, d = len(y), self.start.means.shape[1]
        kept = steps + 1 if states else 1
        filtered = Normals(np.zeros((kept, d)), np.zeros((kept, d, d)))
        filtered.means[0] = self.start.means[0]
        filtered.roots[0, :, : self.start.roots.shape[2]] = self.start.roots[0]
        normals = d + self.transition.noises.shape[2] + max(self.observation.noises.shape[1:])
        backs = np.zeros((steps if smoothing else 0, normals, d))
        shifts = np.zeros((len(backs), d))
        increments = np.zeros(steps)
        seen = self.seen(y)
        done = kernels.forward(*self.transition, *self.observation, seen, *filtered, shifts, backs, increments)
        if self.logged:
            increments -= np.nansum(seen[:, self.logged], axis=1)
            impossible = (y[:done, self.logged] <= 0).any(axis=1)
            if impossible.any():
                done = int(np.argmax(impossible))
                increments[done] = -np.inf
        return FilterPass(done, increments, filtered, shifts[:done], backs[:done])


@attrs.frozen(eq=False)
class FilterPass:
    """What the filter leaves. The states begin with the one before the first step."""

    steps: int
    """How many were done: fewer than the data have, if an increment was not finite."""
    increments: np.ndarray
    filtered: Normals
    shifts: np.ndarray
    backs: np.ndarray

    def smoothed(self) -> Normals:
        means, roots = self.filtered.at(slice(self.steps + 1))
        own = Normals(np.zeros_like(means), np.zeros_like(roots))
        kernels.backward(self.shifts, self.backs, *own)
        return Normals(means + (roots @ own.means[..., None])[..., 0], roots @ own.roots)

    def paths(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the states given all the data, as `(steps, d, n)`."""
        means, roots = self.filtered
        paths = np.empty((self.steps, means.shape[1], n))
        own = rng.standard_normal(paths.shape[1:])
        for t in range(self.steps, 0, -1):
            paths[t - 1] = means[t, :, None] + roots[t] @ own
            remainder = rng.standard_normal((self.backs.shape[1] - len(own), n))
            own = self.shifts[t - 1, :, None] + self.backs[t - 1].T @ np.vstack([own, remainder])
        return paths


def first_state(problem: Problem, form: GaussianForm) -> Normals:
    found = Affine.about(form.initial(problem.series.moment(0), batch_of(1)))
    return Normals(found.offsets, found.noises)


def linear_system(problem: Problem, form: GaussianForm, start: Normals) -> System:
    """The matrices of a linear model."""
    if _all_at_once(problem):
        size = len(problem.series)
        moment = every_moment(problem.series)
        zeros = form.unpack(np.zeros((form.size, size)))
        batch = batch_of(size)
        try:
            found = form.transition(zeros, moment, batch), form.observation(zeros, moment, batch)
            return System(start, *map(Affine.about, found))
        except ModelError:
            pass  # step by step, the same error names its step
    zeros = form.unpack(np.zeros((form.size, 1)))
    batch = batch_of(1)
    moments = [problem.series.moment(t) for t in problem.steps]
    equations = (
        Affine.joined([Affine.about(equation(zeros, moment, batch)) for moment in moments])
        for equation in (form.transition, form.observation)
    )
    return System(start, *equations)


def linearised_system(problem: Problem, form: GaussianForm, start: Normals) -> System:
    """The matrices of the extended filter: each equation's derivatives at the latest mean."""
    state, circular = start, problem.dynamics.signature.circular_columns
    batch = batch_of(1)
    transitions, observations = [], []
    for t in problem.steps:
        moment = problem.series.moment(t)
        point = state.means.T
        moved = form.transition(form.unpack(point), moment, batch)
        seen = form.observation(form.unpack(moved.mean), moment, batch)
        transitions.append(Affine.about(moved, point))
        observations.append(Affine.about(seen, moved.mean).facing(moment.y, moved.mean.T, circular))
        step = System(state, transitions[-1], observations[-1]).filter(moment.y[None], states=False)
        if not step.steps:
            break
        state = step.filtered
    return System(start, Affine.joined(transitions), Affine.joined(observations))


def every_moment(series: Series, from_x0: bool = False) -> Moment:
    """All the steps as one moment, for a graph to work on as if they were particles.

    What does not change is a number, so that whatever rests on it alone is worked out once.
    """
    rows = np.arange(-1 if from_x0 else 0, len(series))
    own = np.maximum(rows, 0)
    gaps = np.diff(series.times, prepend=series.t0)[own]
    values = (
        rows + series.offset + 1,
        np.where(rows < 0, series.t0, series.times[own]),
        gaps.item(0) if (gaps == gaps[0]).all() else gaps,
    )
    covariates = Covariates({name: column[own].T for name, column in series.covariates.items()})
    return Moment(*values, np.full(series.values.shape[1], np.nan), 0, covariates, grids=series.grids)  # type: ignore[call-arg,arg-type]


def _all_at_once(problem: Problem) -> bool:
    """Whether every step is the same graph, in which only the time and the covariates differ."""
    dynamics = problem.dynamics
    if dynamics.max_substep or dynamics.accumulate_over_missing or "previous_y" in dynamics.signature.uses:
        return False
    return all(problem.trace(stage) for stage in ("transition", "observe"))
