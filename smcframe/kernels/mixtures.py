"""Weighted sums over a normal distribution for each particle, block by block."""

from __future__ import annotations

import math
import operator

import numpy as np

from smcframe.kernels.elementary import emit_exp
from smcframe.kernels.ir import Column, Value, Variable, count_from, fma, folded, inline, loop, polynomial, where
from smcframe.kernels.jit import kernel
from smcframe.kernels.weights import LANES

# The normal tail beyond z is exp(-z^2 / 2) t P(2 t - 1), with t = 5 / (5 + z), to 5e-13 of itself. P is the
# Chebyshev interpolant, the highest power first.
_TAIL = (
    4.586264882989733e-08,
    4.4356764523726376e-08,
    -4.908474626042021e-07,
    -7.616781567792046e-07,
    3.281320305639128e-06,
    9.92267439973323e-06,
    -1.184712983824929e-05,
    -0.00010896458301745347,
    -0.00015958210707860566,
    0.0005986708829073113,
    0.004159014653761381,
    0.013823728443510404,
    0.03300407314194928,
    0.0627066312844541,
    0.0990611231959374,
    0.13307650057904624,
    0.15383860995001222,
)
_PEAK = 1 / math.sqrt(2 * math.pi)
# Further out, the products would be subnormal, which is slow on many processors.
_FURTHEST = 20.0


def _sum_of(vector: Value) -> Value:
    return folded(vector, operator.add)


def _bell(means: Column, inverses: Column, weights: Column, point: Value, offset: Value) -> tuple[Value, ...]:
    """The weight, the inverse deviation, z, |z| and exp(-z^2 / 2)."""
    weight = where(count_from(offset, LANES) < means.size, weights.load(offset, LANES), 0.0)
    inverse = inverses.load(offset, LANES)
    z = (point - means.load(offset, LANES)) * inverse
    size = where(abs(z) < _FURTHEST, abs(z), _FURTHEST)
    return weight, inverse, z, size, where(size < _FURTHEST, emit_exp(-0.5 * size * size), 0.0)


def _emit_distribution(means: Column, inverses: Column, weights: Column, point: Value) -> tuple[Value, ...]:
    below, slope, bend = (Variable(point.constant(0).spread(LANES)) for _ in range(3))
    with loop(means.size.constant(0), means.size, LANES) as offset:
        weight, inverse, z, size, bell = _bell(means, inverses, weights, point, offset)
        t = 5.0 / (5.0 + size)
        tail, height = bell * t * polynomial(fma(t, 2.0, -1.0), _TAIL), weight * bell * inverse
        below.set(fma(weight, where(z < 0.0, tail, 1.0 - tail), below.get()))
        slope.set(slope.get() + height)
        bend.set(fma(height, -z * inverse, bend.get()))
    return _sum_of(below.get()), _PEAK * _sum_of(slope.get()), _PEAK * _sum_of(bend.get())


def _emit_density(means: Column, inverses: Column, weights: Column, point: Value) -> Value:
    total = Variable(point.constant(0).spread(LANES))
    with loop(means.size.constant(0), means.size, LANES) as offset:
        weight, inverse, _, _, bell = _bell(means, inverses, weights, point, offset)
        total.set(fma(weight * inverse, bell, total.get()))
    return _PEAK * _sum_of(total.get())


_distribution = inline(_emit_distribution, "cccf->fff")
_density = inline(_emit_density, "cccf->f")


@kernel
def distribution(
    means: np.ndarray,
    inverses: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
    block: int,
    sums: np.ndarray,
    low: int,
    high: int,
) -> None:
    """For each block and point: the weighted distribution functions, and their first two derivatives."""
    for start in range(low, high, block):
        stop, own = min(start + block, high), sums[start // block]
        for at in range(len(points)):
            own[at, 0], own[at, 1], own[at, 2] = _distribution(
                means[start:stop], inverses[start:stop], weights[start:stop], points[at]
            )


@kernel
def density(
    means: np.ndarray,
    inverses: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
    block: int,
    sums: np.ndarray,
    low: int,
    high: int,
) -> None:
    """For each block and point: the weighted densities."""
    for start in range(low, high, block):
        stop, own = min(start + block, high), sums[start // block]
        for at in range(len(points)):
            own[at] = _density(means[start:stop], inverses[start:stop], weights[start:stop], points[at])


@kernel
def refine(search: np.ndarray, waiting: np.ndarray, sums: np.ndarray, total: float, fine: float) -> np.ndarray:
    """One step of Halley's method for each `waiting` quantile, or a bisection. Gives those that still wait.

    A column of `search` has the point, the probability, the two ends of the bracket, and the last step's length.
    """
    left = 0
    for row, at in enumerate(waiting):
        point, probability = search[0, at], search[1, at]
        excess, slope, bend = sums[row, 0] / total - probability, sums[row, 1] / total, sums[row, 2] / total
        search[2 if excess < 0 else 3, at] = point
        low, high = search[2, at], search[3, at]
        guess = point - excess / max(slope - 0.5 * excess * bend / slope, 0.5 * slope)
        close = abs(excess) <= 1e-4 * min(probability, 1 - probability) and abs(excess * bend) <= 1e-3 * slope * slope
        if not (low <= guess <= high and (close or abs(guess - point) < 0.7 * search[4, at])):
            guess, close = (point, True) if abs(excess) < 1e-15 else (0.5 * (low + high), False)
        search[0, at], search[4, at] = guess, abs(guess - point)
        if not close and high - low > fine:
            waiting[left] = at
            left += 1
    return waiting[:left]
