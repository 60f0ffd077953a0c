"""Weights and weighted sums, block by block.

Within a block, a sum runs in `LANES` lanes that are then folded in halves. That order is written out, so it is
the same wherever the code is inlined.
"""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np

from smcframe.kernels import ir
from smcframe.kernels.elementary import emit_exp_of_moderate, emit_log_of_normal
from smcframe.kernels.ir import Column, Memory, Value, Variable, fma, folded, inline, loop, where
from smcframe.kernels.jit import kernel

LANES = 16
# An exponential is a long chain of instructions, and several at once keep the processor busy.
_EXPONENTIALS = 64 if ir.WIDE else 16
# Lighter weights count as zero: their squares would be subnormal, which is slow on many processors.
_LIGHTEST = -340.0


def emit_integer(weight: Value, scale: Value | float) -> Value:
    """weight * scale, rounded. Adding 2^52 leaves it in the low bits, with no conversion instruction."""
    return fma(weight, scale, 2.0**52).bits() & (2**52 - 1)


def emit_weight(log: Value, top: Value) -> Value:
    """exp(log - top)."""
    below = log - top
    return where(below > _LIGHTEST, emit_exp_of_moderate(below), 0.0)


def emit_log_mean(top: Value, total: Value, particles: Value) -> Value:
    """The log of the mean weight. The logarithm is our own, since a library's would differ from a GPU's."""
    return top + emit_log_of_normal(total / particles.to_float())


def emit_maximum(values: Column) -> Value:
    zero, lanes = values.size.constant(0), 4 * ir.REGISTER
    tops = Variable(zero.constant(-math.inf, ir.FLOAT).spread(lanes))
    with loop(zero, values.size, lanes) as offset:
        tops.set(ir.greatest(values.load(offset, lanes, -math.inf), tops.get()))
    return folded(tops.get(), ir.greatest)


def emit_exponentiate(log: Column, top: Value, scale: Value, out: Column) -> tuple[Value, ...]:
    """One block of weights. Gives the sums of the weights, of their squares and of their integers."""
    zero = log.size.constant(0)
    total, squares = (Variable(top.constant(0).spread(LANES)) for _ in range(2))
    integers = Variable(zero.spread(ir.REGISTER))
    with loop(zero, log.size, _EXPONENTIALS) as offset:
        weights = emit_weight(log.load(offset, _EXPONENTIALS, -math.inf), top)
        out.store(offset, weights)
        for weight in ir.pieces(weights, LANES):
            total.add(weight)
            squares.set(fma(weight, weight, squares.get()))
        for weight in ir.pieces(weights, ir.REGISTER):
            integers.add(emit_integer(weight, scale))
    return tuple(folded(each.get(), operator.add) for each in (total, squares, integers))


def emit_defensive(guesses: Column, shift: Value, log_floor: Value) -> None:
    """Replaces each guess by log(exp(guess + shift) + exp(log_floor))."""
    with loop(guesses.size.constant(0), guesses.size, _EXPONENTIALS) as offset:
        own = guesses.load(offset, _EXPONENTIALS) + shift
        below = ir.greatest(-abs(own - log_floor), _LIGHTEST)
        guesses.store(offset, ir.greatest(own, log_floor) + emit_log_of_normal(1.0 + emit_exp_of_moderate(below)))


def emit_moments(a: Column, b: Column, weights: Column, centre_a: Value, centre_b: Value) -> tuple[Value, ...]:
    """The sums over one block of w a and of w a b, with a and b less their centres."""
    first, second = (Variable(centre_a.constant(0).spread(LANES)) for _ in range(2))
    for offset in a.sweep(LANES):
        weighted = weights.load(offset, LANES, 0.0) * (a.load(offset, LANES) - centre_a)
        first.add(weighted)
        second.set(fma(weighted, b.load(offset, LANES) - centre_b, second.get()))
    return folded(first.get(), operator.add), folded(second.get(), operator.add)


def emit_tree_sum(sums: Memory, count: Value) -> Value:
    """The engine's sum over blocks, in place: siblings first, and an odd one out joins those before it last."""
    span = Variable(count.constant(1))
    with ir.loop_while(count.builder, lambda: span.get() < count):
        with loop(count.constant(0), count - span.get(), 2 * span.get()) as block:
            sums.store(block, sums.load(block, "f") + sums.load(block + span.get(), "f"))
        span.add(span.get())
    return sums.load(0, "f")


def _emit_blocks(log: Column, top: Value, scale: Value, block: Value, out: Column, *rest: Any) -> None:
    sums, integers, low, high = rest
    index = Variable(low // block)
    with loop(low, high, block) as start:
        stop = ir.least(start + block, high)
        total, squares, whole = emit_exponentiate(log.part(start, stop), top, scale, out.part(start, stop))
        sums.set(2 * index.get(), total)
        sums.set(2 * index.get() + 1, squares)
        integers.set(index.get(), whole)
        index.add(1)


integer_weight = inline(emit_integer, "ff->i")
_maximum = inline(lambda values, low, high: emit_maximum(values.part(low, high)), "cii->f")
_exponentiate = inline(_emit_blocks, "cfficccii->")
_log_mean = inline(emit_log_mean, "ffi->f")
_defensive = inline(emit_defensive, "cff->")
_moments = inline(emit_moments, "cccff->ff")


@kernel
def maximum(values: np.ndarray, low: int, high: int) -> float:
    return _maximum(values, low, high)


@kernel
def log_mean(top: float, total: float, particles: int) -> float:
    return _log_mean(top, total, particles)


@kernel
def defensive(guesses: np.ndarray, shift: float, log_floor: float) -> None:
    _defensive(guesses, shift, log_floor)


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
    _exponentiate(log, top, scale, block, out, sums, integers, low, high)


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


@kernel
def subtrees(nodes: np.ndarray, first: int) -> np.ndarray:
    """Sums each pair of siblings, in place. A row is a node's first block, its count of blocks, and its sums.

    Unless `first` is negative, the rows are single blocks from that one on, and only their sums are filled in.
    """
    count = 0
    for node in range(len(nodes)):
        start, span = (first + node, 1) if first >= 0 else (int(nodes[node, 0]), int(nodes[node, 1]))
        while count and nodes[count - 1, 1] == span and int(nodes[count - 1, 0]) & span == 0:
            count -= 1
            start, span = start - span, 2 * span
            for column in range(2, nodes.shape[1]):
                nodes[node, column] += nodes[count, column]
        nodes[count, 0], nodes[count, 1] = start, span
        for column in range(2, nodes.shape[1]):
            nodes[count, column] = nodes[node, column]
        count += 1
    return nodes[:count]
