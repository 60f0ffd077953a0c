"""A linear Gaussian model that is close to the user's, near the states that all the data make likely.

Laplace's approximation expands the transition and the observation's log density about the most likely path (Durbin and
Koopman, 1997). Each round of refinement then replaces the expansion by the least-squares quadratic over the states that
the last twist would visit, as controlled SMC does (Heng, Bishop, Deligiannidis and Doucet, 2020). Under a normal law
that regression's coefficients are the mean gradient and the mean Hessian, so a few sigma points give them, for all the
steps at once. If the transition is not linear, the rounds add its curvature too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.errors import UnsupportedError
from smcframe.graph import autodiff
from smcframe.graph.along import Along
from smcframe.graph.gaussian import VectorForm
from smcframe.graph.linearize import normal_nodes, smooth_normals, vector_nodes
from smcframe.graph.nodes import Untraceable
from smcframe.graph.recorder import Routine, Trace
from smcframe.graph.trace import TraceError
from smcframe.kernels.lazy import LazyModule
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.rng import Batch, Randomness
from smcframe.proposals.sources import with_normals

_kernels = LazyModule("smcframe.kernels.twisting")
_RANDOMNESS = Randomness(0, ("twist",))
_STRAIGHT = np.empty((0, 0, 0))
_WIDEST = 64
"""The most numbers in the state, and the most noises in a step. The work of a particle grows with their squares."""
_MOST_PASSES, _MOST_HALVINGS = 60, 40
_SETTLED, _NEAR = 0.3, 1.0
"""Laplace's passes end when no state moves by more than this many of its deviations: the second, if rounds follow."""
_RIVAL = 6.0
"""Another mode counts if its log-likelihood is within this of the first one's."""


class NoTwist(Exception):
    """Says why a model cannot be twisted at some values."""


class Twist(NamedTuple):
    """The arrays of `kernels.twisting`, for the states less `centre`."""

    centre: np.ndarray
    values: np.ndarray
    moves: np.ndarray
    means: np.ndarray
    """Those of the state less its centre, and then of the noises."""
    deviations: np.ndarray
    spreads: np.ndarray
    seen: np.ndarray
    log_evidence: float
    model: np.ndarray

    @property
    def path(self) -> np.ndarray:
        return self.centre + self.means[:, : self.centre.shape[1]]

    @property
    def log_mean_at_start(self) -> float:
        """The log of the mean of x0's guess at the data's density: the evidence of a model that has x0 alone."""
        values, moves = np.zeros_like(self.values[:1]), np.zeros_like(self.moves[:1])
        rows = np.arange(self.centre.shape[1])
        return _kernels.backward(self.model[:1], self.values[:1], rows, _STRAIGHT, values, moves)

    def onward(self, signal: np.ndarray) -> np.ndarray:
        """For each step, the [P p] of the log density of its own and all the later data."""
        found = self.values.copy()
        found[:, signal[:, None], np.append(signal, -1)] += self.seen
        return found

    def steered(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a transition f that is not linear: new `moves`, and the [K mean] of each noise.

        Each noise gains K (f(x, the noises' means) - centre), so that it makes up for what the expansion of f misses.
        """
        d, moves = self.centre.shape[1], self.moves.copy()
        triangle, means = moves[:, :, d:-1], self.means[:, d:, None]
        scales = triangle * np.eye(moves.shape[1])
        root = np.linalg.solve(np.eye(moves.shape[1]) - (triangle - scales), scales)
        gains = -scales @ (self.model[:, :, d:-1] @ root).transpose(0, 2, 1) @ self.onward(signal)[..., :-1]
        gains[0] = 0.0
        moves[..., :d] -= gains @ self.model[..., :d]
        moves[..., -1:] -= gains @ (self.model[..., d:-1] @ means + self.model[..., -1:])
        return moves, np.concatenate([gains, means], axis=2)


class Expansion:
    """A model's derivatives along any path, at any free parameters. Raises `UnsupportedError` if it has none."""

    def __init__(self, dynamics: Dynamics, series: Series) -> None:
        carried, self._dynamics = dynamics.signature.carried, dynamics
        for name in (name for name, form in carried.items() if form.integer):
            raise UnsupportedError(f"the component {name!r} holds integers")
        self.form = VectorForm(dynamics, list(carried))
        if dynamics.moments or not len(series) or self.form.size > _WIDEST:
            raise UnsupportedError(f"it needs data, a state of at most {_WIDEST} numbers, and no step.moments")
        if np.max(dynamics.substeps_over(np.diff(series.times, prepend=series.t0))) > _WIDEST:
            raise UnsupportedError(f"a step has more than {_WIDEST} sub-steps")
        try:
            self._start = Along(dynamics, series, Routine("initial", _initial, carried), at_start=True)
            self._move = Along(dynamics, series, Routine("transition", _transition, carried))
            self._score = Along(dynamics, series, Routine("observation", _observation, {}, weighs=True))
            self._read()
        except (TraceError, Untraceable) as error:
            raise UnsupportedError(str(error).rstrip(".")) from None

    def _read(self) -> None:
        for traced in self._move.traces:
            if label := _other_noise(traced):
                raise UnsupportedError(f"the transition has {label} noise, and only normal noise can be twisted")
        self.noises = max(map(_count, self._move.traces))
        if not 0 < self.noises <= _WIDEST:
            raise UnsupportedError(f"a step draws {self.noises} normal noises, and it can twist from 1 to {_WIDEST}")
        (start,) = self._start.traces
        self.twists_start = not _other_noise(start) and self._is_affine(start, start.nodes)
        """Only then is the twisted x0's density, over the model's, a function of x0."""
        self.first_noises = _count(start) if self.twists_start else self.form.size
        self.width = max(self.noises, self.first_noises)
        self.is_linear = all(self._is_affine(each, each.nodes) for each in self._move.traces)
        self._bent: set[int] = set()
        """The states and noises, by their places, on which the transition's derivatives depend."""
        self._move.select(self._with_slopes)
        if self.twists_start:
            self._start.select(self._with_slopes)
        read = {
            row
            for traced in self._score.traces
            for used in [set(autodiff.sources(traced.graph, traced.nodes))]
            for row, node in enumerate(self._states(traced))
            if node in used
        }
        self.signal = np.array(sorted(read) or [0], np.int64)
        """The rows of the state that the observation reads."""
        self.is_exact = self.is_linear
        self._score.select(self._with_curvature)

    def _states(self, traced: Trace) -> list[int]:
        return vector_nodes(traced, self._dynamics, self.form.rows)

    def _is_affine(self, traced: Trace, nodes: Sequence[int]) -> bool:
        variables = {*self._states(traced), *normal_nodes(traced)}
        found = autodiff.degrees(traced.graph, autodiff.sources(traced.graph, nodes), variables)
        return all(found[node] < 2 for node in nodes)

    def _with_slopes(self, traced: Trace) -> list[int]:
        """For each row of the new state: its derivatives by the old state and by the noises, and then itself."""
        graph, zero = traced.graph, traced.graph.constant(0.0)
        normals = {graph.nodes[node].data[2]: node for node in normal_nodes(traced)}
        variables = [*self._states(traced), *(normals.get(at, graph.constant(0.0)) for at in range(self.width))]
        slopes = autodiff.derivatives(graph, traced.nodes, variables, ())
        used = set(autodiff.sources(graph, [node for own in slopes for node in own.values()]))
        self._bent |= {at for at, node in enumerate(variables) if node in used and node != zero}
        rows = zip(slopes, traced.nodes, strict=True)
        return [node for own, value in rows for node in (*(own.get(at, zero) for at in range(len(variables))), value)]

    def _with_curvature(self, traced: Trace) -> list[int]:
        """The log density, and for each row of the signal its second derivatives and then its first."""
        graph, zero = traced.graph, traced.graph.constant(0.0)
        variables = [self._states(traced)[row] for row in self.signal]
        (first,) = autodiff.derivatives(graph, traced.nodes, variables, ())
        gradient = [first.get(at, zero) for at in range(len(variables))]
        self.is_exact &= self._is_affine(traced, gradient)
        rows = zip(autodiff.derivatives(graph, gradient, variables, ()), gradient, strict=True)
        entries = (node for own, slope in rows for node in (*(own.get(at, zero) for at in range(len(gradient))), slope))
        return [*traced.nodes, *entries]

    def first(self, theta: Sequence[float]) -> np.ndarray:
        """x0 as [0 G mean]. If it is not normal, these give its mean and its covariance."""
        d = self.form.size
        if self.twists_start:
            return self._start({}, theta, np.zeros((self.width, 1))).reshape(d, -1)

        def draw(primitive: str, purpose: Any, number: int, *parameters: Any) -> np.ndarray:
            noise = _RANDOMNESS.noise(purpose[1], number, 0, 256)
            return getattr(noise, primitive)(*map(np.ravel, parameters))[:, None]

        draws, first = self._start({}, theta, draw, (256,))[..., 0], np.zeros((d, d + self.width + 1))
        first[:, d : 2 * d], first[:, -1] = _roots(np.cov(draws).reshape(1, d, d))[0][0], draws.mean(axis=1)
        return first

    def transition(self, theta: Sequence[float], centre: np.ndarray, noises: np.ndarray) -> np.ndarray:
        """For each step after x0, the [A G b] of x' = A x + G e + b, near the path `centre` and these noises."""
        found = self._move(self.form.unpack(centre[:-1].T), theta, noises[1:].T)
        found = found.T.reshape(len(centre) - 1, self.form.size, -1).copy()
        found[..., -1] -= np.einsum("tij,tj->ti", found[..., :-1], np.hstack([centre[:-1], noises[1:]]))
        return found

    def bends(self, theta: Sequence[float], twist: Twist) -> np.ndarray:
        """The transition's second-order term in the later data's log density, as `kernels.twisting` takes it.

        That is its Hessian on the twist's path, from differences of its derivatives, times that density's gradient.
        """
        d, onward = self.form.size, twist.onward(self.signal)[1:]
        slopes = onward[..., -1] - np.einsum("tij,tj->ti", onward[..., :-1], twist.means[1:, :d])
        point = np.hstack([twist.path, twist.means[:, d:]])
        nudges = 1e-3 * np.hstack([twist.deviations, np.ones((len(point), self.width))])

        def gradient(at: np.ndarray) -> np.ndarray:
            return np.einsum("ti,tij->tj", slopes, self.transition(theta, at[:, :d], at[:, d:])[..., :-1])

        here, hessians = gradient(point), np.zeros((len(point), point.shape[1], point.shape[1]))
        for place in sorted(self._bent):
            moved, sizes = point.copy(), (nudges[:-1] if place < d else nudges[1:])[:, place, None]
            moved[:, place] += nudges[:, place]
            np.divide(gradient(moved) - here, sizes, out=hessians[1:, place], where=sizes > 0)
        # The term is centred on the noises' means, and the kernel's are centred on zero.
        centring = np.tile(np.eye(point.shape[1], point.shape[1] + 1), (len(point), 1, 1))
        centring[:, d:, -1] = -point[:, d:]
        return centring.transpose(0, 2, 1) @ ((hessians + hessians.transpose(0, 2, 1)) / 2) @ centring

    def observation(self, theta: Sequence[float], states: np.ndarray) -> np.ndarray:
        """The entries of `_with_curvature`, as `(entries, ..., steps)`, for states of the shape `(d, ..., steps)`."""
        return self._score(self.form.unpack(states), theta, None, states.shape[1:-1])


@attrs.define(eq=False)
class Fit:
    """The twist of one model. Its methods raise `NoTwist`."""

    expansion: Expansion
    theta: Sequence[float]
    is_doubtful: bool = attrs.field(default=False, init=False)
    """Whether anything suggests that the states' posterior is not log-concave, so that a twist may not help."""
    _first: np.ndarray = attrs.field(init=False)
    _linear: np.ndarray | None = attrs.field(default=None, init=False)

    @np.errstate(all="ignore")
    def twist(self, rounds: int) -> Twist:
        expansion = self.expansion
        self._first, self.is_doubtful = expansion.first(self.theta), not expansion.is_linear
        start = np.tile(self._first[:, -1], (expansion._move.steps + 1, 1))
        twist, settled = self._laplace(start, _NEAR if rounds and expansion.is_linear else _SETTLED)
        if expansion.is_exact:
            return twist
        prior = self._solved(start, np.zeros((len(start), expansion.width)), None)
        self.is_doubtful = self.is_doubtful or not settled or self._is_convex_somewhere(prior)
        if self.is_doubtful:
            self._refuse_rivals(twist, prior)
        for _ in range(rounds):
            twist = self._refined(twist)
        return twist

    def _laplace(self, centre: np.ndarray, tolerance: float = _SETTLED) -> tuple[Twist, bool]:
        """Newton's method from this path. Gives the last twist, and whether it had settled."""
        d = centre.shape[1]
        rows = self.expansion.signal if self.expansion.is_linear else np.arange(d)  # those that the expansion reads
        noises, seen = np.zeros((len(centre), self.expansion.width)), self._seen(centre)
        for done in range(_MOST_PASSES):
            twist = self._solved(centre, noises, seen, concave=True)
            steps = twist.means[:, :d]
            if (np.abs(steps) <= tolerance * twist.deviations + 1e-9 * np.abs(centre))[:, rows].all():
                return twist, True
            share = 1.0 if done < _MOST_PASSES // 3 else 0.5  # which ends a cycle between two paths
            noises = noises + share * (twist.means[:, d:] - noises)
            centre, seen = self._damped(centre, share * steps, seen)
        return twist, False

    def _damped(self, centre: np.ndarray, steps: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each state's step is halved until the observation's density there is not far below its expansion."""
        signal, shares = self.expansion.signal, np.ones(len(centre))
        rows, step = seen[1:].reshape(len(signal), -1, len(centre) - 1), steps[1:, signal].T
        slope, curvature = (rows[:, -1] * step).sum(0), np.einsum("ijt,it,jt->t", rows[:, :-1], step, step)
        for _ in range(_MOST_HALVINGS):
            found = self._seen(centre + shares[:, None] * steps)
            gain = shares[1:] * (slope + 0.5 * shares[1:] * np.minimum(curvature, 0.0))
            bad = ~((found[0] - seen[0] >= gain - 0.75 * np.abs(gain) - 1.0) & np.isfinite(found).all(0))
            if not bad.any():
                return centre + shares[:, None] * steps, found
            shares[1:][bad] /= 2
        raise NoTwist("the observation's density is not smooth")

    def _refined(self, twist: Twist) -> Twist:
        """One round of regression. It keeps the twist that it has if the new one is not proper."""
        centre, count = twist.path, len(self.expansion.signal)
        reach = max(count, 3)
        design = math.sqrt(reach) * np.hstack([np.zeros((count, 1)), np.eye(count), -np.eye(count)])
        weights = np.append(1 - count / reach, np.full(2 * count, 0.5 / reach))
        seen = np.einsum("ipt,p->it", self._around(centre, twist, design[..., None]), weights)
        attempts = [(False, _STRAIGHT), (True, _STRAIGHT)]
        if not self.expansion.is_linear:
            attempts.insert(0, (False, self.expansion.bends(self.theta, twist)))
        for concave, bends in attempts:
            try:
                return self._solved(centre, twist.means[:, centre.shape[1] :], seen, concave, bends)
            except NoTwist:
                continue
        return twist

    def _is_convex_somewhere(self, prior: Twist) -> bool:
        """Tries the observation's density at points all over the states' prior."""
        count = len(self.expansion.signal)
        design = 1.5 * _RANDOMNESS.noise("probe", 0, 0, len(prior.centre) - 1).normal((count, 2))
        rows = self._around(prior.path, prior, design)[1:].reshape(count, count + 1, -1)
        return _roots(-rows[:, :-1].transpose(2, 0, 1))[1] > 0

    def _refuse_rivals(self, twist: Twist, prior: Twist) -> None:
        signal = self.expansion.signal
        for sign in (-1.0, 1.0):
            start = prior.path
            start[:, signal] += sign * prior.deviations[:, signal]
            try:
                other, settled = self._laplace(start)
            except NoTwist:
                continue
            apart = (np.abs(other.path - twist.path) > 2 * (other.deviations + twist.deviations) + 1e-6)[:, signal]
            if settled and apart.any() and other.log_evidence > twist.log_evidence - _RIVAL:
                raise NoTwist(f"the states have several modes, as at step {apart.any(axis=1).argmax()}")

    def _seen(self, centre: np.ndarray) -> np.ndarray:
        return self.expansion.observation(self.theta, centre[1:].T)

    def _around(self, centre: np.ndarray, twist: Twist, design: np.ndarray) -> np.ndarray:
        """The observation at points about `centre`. `design` is `(signal, points, steps)`, in its deviations."""
        states = np.repeat(centre[1:].T[:, None], design.shape[1], axis=1)
        states[self.expansion.signal] += np.einsum("tij,jpt->ipt", _roots(twist.spreads[1:])[0], design)
        return self.expansion.observation(self.theta, states)

    def _solved(
        self,
        centre: np.ndarray,
        noises: np.ndarray,
        seen: np.ndarray | None,
        concave: bool = False,
        bends: np.ndarray = _STRAIGHT,
    ) -> Twist:
        """The twist for an expansion about `centre`. With `concave`, any upward curvature is left out of it."""
        expansion, (steps, d), signal = self.expansion, centre.shape, self.expansion.signal
        if self._linear is None or not expansion.is_linear:
            self._linear = np.concatenate([self._first[None], expansion.transition(self.theta, centre, noises)])
        model, quadratic = self._linear.copy(), np.zeros((steps, len(signal), len(signal) + 1))
        model[..., -1] -= centre
        model[1:, :, -1] += np.einsum("tij,tj->ti", model[1:, :, :d], centre[:-1])
        if seen is not None:
            quadratic[1:] = seen[1:].T.reshape(quadratic[1:].shape)
            quadratic[..., :-1] *= -1
            root, negative = _roots(quadratic[..., :-1]) if concave else (quadratic, 0)
            if negative:
                quadratic[..., :-1], self.is_doubtful = np.einsum("tik,tjk->tij", root, root), True
        values, moves = np.zeros((steps, d, d + 1)), np.zeros((steps, expansion.width, model.shape[2]))
        log_evidence = _kernels.backward(model, quadratic, signal, bends, values, moves)
        log_evidence += 0.0 if seen is None else seen[0].sum()
        if not math.isfinite(log_evidence):
            raise NoTwist("the model or its derivatives are not finite where the search for the likeliest path went")
        means, spreads = np.empty((steps, d + expansion.width)), np.empty((steps, len(signal), len(signal)))
        deviations = np.empty((steps, d))
        _kernels.forward(model, moves, signal, means, deviations, spreads)
        return Twist(centre, values, moves, means, deviations, spreads, quadratic, log_evidence, model)


def _roots(matrices: np.ndarray) -> tuple[np.ndarray, int]:
    out = np.zeros(matrices.shape)
    return out, _kernels.roots(np.ascontiguousarray(matrices), out)


def _count(traced: Trace) -> int:
    return 1 + max((node.data[2] for node in traced.graph.nodes if node.op == "noise"), default=-1)


def _other_noise(traced: Trace) -> str | None:
    """The name of a distribution that is drawn from, and is not a smooth function of normals."""
    graph, normals = traced.graph, smooth_normals(traced)
    for number in autodiff.sources(graph, traced.nodes):
        if graph.nodes[number].op == "noise" and number not in normals:
            return next(site.label for site in traced.sites if site.nodes[-1] > number)
    return None


def _numbered(batch: Batch, moment: Moment) -> Batch:
    """Its normals are numbered in the order in which they are drawn, whatever they are for."""
    return with_normals(batch, (), batch.noise("twist", moment.t))


def _initial(x: Arrays, moment: Moment, batch: Batch, dynamics: Dynamics) -> Arrays:
    return dynamics.initial(attrs.evolve(moment, t=0, present=0), _numbered(batch, moment))


def _transition(x: Arrays, moment: Moment, batch: Batch, dynamics: Dynamics) -> Arrays:
    return dynamics.transition(x, moment, _numbered(batch, moment))


def _observation(x: Arrays, moment: Moment, batch: Batch, dynamics: Dynamics) -> Arrays:
    return {"": dynamics.log_likelihood(x, moment, batch)}
