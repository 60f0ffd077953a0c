"""The maximum of a function that is seen through noise.

An evolution strategy climbs from afar, since it needs only ranks. Near the top, where ranks are mostly noise,
Newton steps on a quadratic that is fitted to many values take over. A search is a generator that yields points and
is sent their values, so that the points of several searches can share the workers.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Any, TypeVar

import attrs
import numpy as np

from smcframe.inference.gradients import SlopeAt

T = TypeVar("T")
Asking = Generator[np.ndarray | SlopeAt, Any, T]
"""It yields rows of points and is sent their values, or yields a `SlopeAt` and is sent a `Slope`."""

_WIDEST = 1.5
"""The longest axis of a design: a log-likelihood is seldom quadratic over more than this in a log or a logit."""
_TOLERANCE, _EXACT_TOLERANCE = 0.03, 1e-6
"""Of the log-likelihood that is left to gain."""


@attrs.define(eq=False)
class OptimizerState:
    """Where a search stands."""

    point: np.ndarray
    shape: np.ndarray
    """A square root of the covariance of the points that it tries."""
    noise: float = 0.0
    """The standard deviation of a value."""
    covariance: np.ndarray | None = None
    """The inverse of the curvature, or None if no finite value was found."""
    converged: bool = False


def search(start: np.ndarray, shape: np.ndarray, exact: bool, rng: np.random.Generator) -> Asking[OptimizerState]:
    state = OptimizerState(start, shape)
    for _ in range(4):
        if not (yield from _search(state, exact, rng)):
            return state
        if not (yield from scan(state)):
            break
        state.shape = shape
    yield from _refine(state, exact, rng)
    return state


def root(matrix: np.ndarray, power: float = 0.5, most: float = math.inf) -> np.ndarray:
    """A power of a symmetric matrix, whose eigenvalues are held to at most `most`."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.clip(values, values[-1] * 1e-15 + 1e-150, most) ** power) @ vectors.T


class _Evolution:
    """CMA-ES, with the rates of Hansen's tutorial (2016)."""

    def __init__(self, state: OptimizerState) -> None:
        self.state, self.dimensions = state, len(state.point)
        self.size = 8 + int(3 * math.log(self.dimensions))
        self.step, self.covariance = 1.0, state.shape @ state.shape.T
        self.paths = np.zeros((2, self.dimensions))

    def learn(self, normals: np.ndarray, values: np.ndarray) -> None:
        state, d = self.state, self.dimensions
        chosen = normals[np.argsort(-values, kind="stable")[: min(self.size // 2, np.isfinite(values).sum())]]
        weights = math.log(len(chosen) + 0.5) - np.log(np.arange(1, len(chosen) + 1))
        weights /= weights.sum()
        mass, moves = 1 / (weights @ weights), chosen @ state.shape.T / self.step
        rates = np.array([[(mass + 2) / (d + mass + 5)], [(4 + mass / d) / (d + 4 + 2 * mass / d)]])
        means = np.stack([weights @ chosen, weights @ moves])
        self.paths = (1 - rates) * self.paths + np.sqrt(rates * (2 - rates) * mass) * means
        one = 2 / ((d + 1.3) ** 2 + mass)
        many = min(1 - one, 2 * (mass - 1.75 + 1 / mass) / ((d + 2) ** 2 + mass))
        self.covariance *= 1 - one - many
        self.covariance += one * np.outer(self.paths[1], self.paths[1]) + many * (moves.T * weights) @ moves
        state.point = state.point + self.step * means[1]
        expected = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d * d))
        rate = rates.item(0)
        self.step *= math.exp(min(rate / (1 + rate) * (np.linalg.norm(self.paths[0]) / expected - 1), 0.5))
        state.shape = self.step * root(self.covariance)


def _search(state: OptimizerState, exact: bool, rng: np.random.Generator) -> Asking[bool]:
    """Until a generation's values are alike and have stopped rising. Gives whether any was finite."""
    evolution = _Evolution(state)
    d = len(state.point)
    levels = list[float]()
    spreads = list[float]()
    repeats = list[np.ndarray]()
    for generation in range(60 + 30 * d):
        normals = rng.standard_normal((evolution.size, d))
        values = yield state.point + np.vstack([normals, np.zeros((0 if exact else 2, d))]) @ state.shape.T
        values, again = np.split(values, [evolution.size])
        if not len(finite := values[np.isfinite(values)]):
            if generation >= 12 and not levels:
                return False
            factor = 0.5 if levels or np.isfinite(again).any() else 1.25 if generation < 6 else 0.4
            evolution.step, state.shape = evolution.step * factor, state.shape * factor
            continue
        evolution.learn(normals, values)
        levels.append(float(np.median(finite)))
        spreads.append(finite.max() - levels[-1])
        state.noise = _noise(repeats := [*repeats[-4:], again])
        is_level = len(levels) >= 6 and np.mean(levels[-3:]) - np.mean(levels[-6:-3]) < 0.5 + state.noise / 2
        if is_level and np.mean(spreads[-3:]) < 1 + 2 * state.noise:
            break
    return True


def _noise(repeats: list[np.ndarray]) -> float:
    variances = [each.var(ddof=1) for each in repeats if len(each) > 1 and np.isfinite(each).all()]
    return math.sqrt(np.mean(variances)) if variances else 0.0


def scan(state: OptimizerState, least_gain: float = 0.5) -> Asking[bool]:
    """Walks out along each axis for as long as it is flat, and moves to any clearly better point.

    The likelihood is flat in the log of a variance that is far too small, which would pass for a maximum.
    """
    level = float(np.median((yield np.tile(state.point, (3, 1)))))
    margin, identity = 0.5 + 3 * state.noise, np.eye(len(state.point))
    directions = np.vstack([identity, -identity])
    best = level + least_gain + 3 * state.noise
    found = None
    for distance in (2, 4, *range(6, 60, 3)):
        points = state.point + distance * directions
        values = yield points
        if values.max() > best:
            best = values.max()
            found = points[np.argmax(values)]
        if not len(directions := directions[values > level - 2 * margin]):
            break
    state.point = state.point if found is None else found
    return found is not None


def _refine(state: OptimizerState, exact: bool, rng: np.random.Generator) -> Asking[None]:
    """Each design is shaped so that the curvature in its own coordinates is `depth`: enough to show above the noise."""
    d = len(state.point)
    points = np.empty((0, d))
    values = np.empty(0)
    repeats = list[np.ndarray]()
    depth = 0.25
    state.shape = root(state.shape @ state.shape.T, most=_WIDEST**2)
    calm = 0
    for _ in range(60 if exact else 40):
        pairs = round(max(6, (d + 1) * (d + 2) / 2) * np.clip(state.noise, 1, 3))
        design = rng.standard_normal((pairs, d))
        design *= math.sqrt(d) * rng.uniform(0.5, 1.3, (pairs, 1)) / np.linalg.norm(design, axis=1, keepdims=True)
        asked = state.point + np.vstack([design, -design, np.zeros((1 if exact else 3, d))]) @ state.shape.T
        found = yield asked
        points = np.vstack([points, asked])
        values = np.concatenate([values, found])
        state.noise = _noise(repeats := [*repeats[-5:], found[2 * pairs :]])
        if not np.isfinite(found).any():
            state.shape = state.shape / 2
            continue
        depth = depth if exact else float(np.clip(0.6 * state.noise, 0.25, 3))
        recent = slice(-len(found) if exact else 0, None)
        gain, doubt, curvature = _newton(state, points[recent], values[recent], depth)
        if exact:
            state.point = (
                points[np.argmax(values)]
                if found[-1] < values[: -len(found)].max(initial=-np.inf) - depth
                else state.point
            )
            state.converged = max(gain, depth / 10) < _EXACT_TOLERANCE
            depth = float(np.clip(gain, max(depth / 30, _EXACT_TOLERANCE), 0.25))
        else:
            # On a curved ridge, one design that lies across it can pass for the top.
            calm = calm + 1 if max(gain, doubt) < _TOLERANCE else 0
            state.converged = calm >= 3
        if state.converged:
            break
        change = root(root(curvature / depth, -1.0, most=64.0), 1.0, most=4.0)
        state.shape = root(state.shape @ change @ state.shape.T, most=_WIDEST**2)
    if exact and not state.converged:
        state.point = points[np.argmax(values)]


def _newton(
    state: OptimizerState, points: np.ndarray, values: np.ndarray, depth: float
) -> tuple[float, float, np.ndarray]:
    """Steps toward the top of the nearby values' quadratic. Gives its gain, the loss to noise, and the curvature."""
    d = len(state.point)
    local = np.linalg.solve(state.shape, (points - state.point).T).T
    near = np.linalg.norm(local, axis=1) < 1.5 * math.sqrt(d)
    local, values = local[near], values[near]
    # A cliff, or an impossible point, must not bend the quadratic out of all shape.
    finite = values[np.isfinite(values)]
    values = np.maximum(values, max(finite.min() - depth, 4 * np.median(finite) - 3 * finite.max() - 2 * d * depth))
    rows, columns = np.triu_indices(d)
    terms = np.hstack([np.ones((len(local), 1)), local, local[:, rows] * local[:, columns]])
    # einsum has no threads, whose number would change the last bits.
    inverse = np.linalg.inv(np.einsum("ni,nj->ij", terms, terms) + 1e-9 * np.eye(terms.shape[1]))
    fitted = inverse @ np.einsum("ni,n->i", terms, values - values.max())
    slope, half = fitted[1 : d + 1], np.zeros((d, d))
    half[rows, columns] = -fitted[d + 1 :]
    bends, axes = np.linalg.eigh(half + half.T)
    curvature = (axes * np.maximum(bends, depth / 4)) @ axes.T
    spread = np.linalg.inv(curvature)
    step = spread @ slope
    step *= min(1.0, 1.5 * math.sqrt(d) / (np.linalg.norm(step) + 1e-300))
    state.point, state.covariance = state.point + state.shape @ step, state.shape @ spread @ state.shape.T
    doubt = state.noise**2 * np.trace(inverse[1 : d + 1, 1 : d + 1] @ spread) / 2
    return float(slope @ step - step @ curvature @ step / 2), float(doubt), curvature
