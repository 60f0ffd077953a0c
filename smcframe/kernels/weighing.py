"""Weights and weighted sums, block by block.

Within a block, a sum runs in `LANES` lanes that are then folded in halves. That order is written out, so it is
the same wherever the code is inlined.
"""

from __future__ import annotations

import math

import numpy as np

from smcframe.kernels.elementary import emit_exp
from smcframe.kernels.ir import Column, Value, Variable, count_from, fma, inline, loop, shuffle, where
from smcframe.kernels.jit import kernel

LANES = 16
# Lighter weights count as zero: their squares would be subnormal, which is slow on many processors.
_LIGHTEST = -340.0


def _halves(vector: Value) -> tuple[Value, Value]:
    half = vector.lanes // 2
    return shuffle(vector, vector, range(half)), shuffle(vector, vector, range(half, 2 * half))


def _sum_of(vector: Value) -> Value:
    while vector.lanes > 1:
        low, high = _halves(vector)
        vector = low + high
    return vector.lane(0)


def _emit_integer(weight: Value, scale: Value) -> Value:
    """weight * scale, rounded. Adding 2^52 leaves it in the low bits, with no conversion instruction."""
    return fma(weight, scale, 2.0**52).bits() & (2**52 - 1)


def _emit_maximum(values: Column) -> Value:
    zero, lanes = values.size.constant(0), 2 * LANES
    tops = Variable(zero.to_float().constant(-math.inf).spread(lanes))
    with loop(zero, values.size, lanes) as offset:
        value = values.load(offset, lanes)
        higher = (count_from(offset, lanes) < values.size) & (value > tops.get())
        tops.set(where(higher, value, tops.get()))
    top = tops.get()
    while top.lanes > 1:
        low, high = _halves(top)
        top = where(low > high, low, high)
    return top.lane(0)


def _emit_exponentiate(log: Column, top: Value, scale: Value, out: Column) -> tuple[Value, ...]:
    zero = log.size.constant(0)
    total, squares = (Variable(top.constant(0).spread(LANES)) for _ in range(2))
    integers = Variable(zero.spread(LANES))
    with loop(zero, log.size, LANES) as offset:
        below = log.load(offset, LANES) - top
        counts = (count_from(offset, LANES) < log.size) & (below > _LIGHTEST)
        weight = where(counts, emit_exp(where(counts, below, 0.0)), 0.0)
        out.store(offset, weight)
        total.set(total.get() + weight)
        squares.set(fma(weight, weight, squares.get()))
        integers.set(integers.get() + _emit_integer(weight, scale))
    return _sum_of(total.get()), _sum_of(squares.get()), _sum_of(integers.get())


def _emit_moments(a: Column, b: Column, weights: Column, centre_a: Value, centre_b: Value) -> tuple[Value, ...]:
    first, second = (Variable(centre_a.constant(0).spread(LANES)) for _ in range(2))
    with loop(a.size.constant(0), a.size, LANES) as offset:
        weight = where(count_from(offset, LANES) < a.size, weights.load(offset, LANES), 0.0)
        weighted = weight * (a.load(offset, LANES) - centre_a)
        first.set(first.get() + weighted)
        second.set(fma(weighted, b.load(offset, LANES) - centre_b, second.get()))
    return _sum_of(first.get()), _sum_of(second.get())


# For kernels. `exponentiate_block` gives the sums of the weights, of their squares and of their integers.
integer_weight = inline(_emit_integer, "ff->i")
maximum_of = inline(_emit_maximum, "c->f")
exponentiate_block = inline(_emit_exponentiate, "cffc->ffi")
_moments = inline(_emit_moments, "cccff->ff")


@kernel
def maximum(values: np.ndarray, low: int, high: int) -> float:
    return maximum_of(values[low:high])


@kernel
def exponentiate(
    log: np.ndarray,
    top: float,
    scale: float,
    block: int,
    out: np.ndarray,
    sums: np.ndarray,
    integers: np.ndarray,
    low: int,
    high: int,
) -> None:
    """out = exp(log - top) from `low` to `high`, with each block's sums."""
    for start in range(low, high, block):
        stop, index = min(start + block, high), start // block
        sums[index, 0], sums[index, 1], integers[index] = exponentiate_block(
            log[start:stop], top, scale, out[start:stop]
        )


@kernel
def moments(
    rows: np.ndarray,
    weights: np.ndarray,
    centres: np.ndarray,
    pairs: np.ndarray,
    block: int,
    sums: np.ndarray,
    low: int,
    high: int,
) -> None:
    """For each block and each pair of rows (a, b), less their centres: the sums of w a and of w a b."""
    for start in range(low, high, block):
        stop, index = min(start + block, high), start // block
        for pair in range(len(pairs)):
            a, b = pairs[pair, 0], pairs[pair, 1]
            sums[index, 0, pair], sums[index, 1, pair] = _moments(
                rows[a][start:stop], rows[b][start:stop], weights[start:stop], centres[a], centres[b]
            )
