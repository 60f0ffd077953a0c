"""Exact weighted quantiles without a sort.

One pass bins the values and sums integer weights by bin. A second collects the few values in the bins that hold
a quantile, and a selection among those finds it. The bins only affect the time taken, never the answer.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from smcframe.kernels import ir
from smcframe.kernels.ir import REGISTER, Column, Memory, Value, Variable, inline, where
from smcframe.kernels.jit import kernel
from smcframe.kernels.weighing import emit_integer, emit_mean_and_variance, integer_weight

BINS = 2048
_CHUNK = 512
_SCANNED = 32  # bins that are compared or summed at once


def _emit_bin(z: Value) -> Value:
    """Bins that widen with the distance from zero, 64 to an octave, so that heavy tails cost nothing."""
    distance = ir.least(((abs(z) + 2.0**-6).bits() >> 46) - ((1023 - 6) << 6), BINS // 2 - 1)
    return where(z < 0.0, BINS // 2 - 1 - distance, BINS // 2 + distance)


def _emit_histogram(values: Column, weights: Column, scale: Value, centre: Value, spread: Value, *out: Column) -> None:
    (bins, sums), zero = out, values.size.constant(0)
    centre, inverse = where(abs(centre) < math.inf, centre, 0.0), 1.0 / spread
    inverse = where((inverse > 0.0) & (inverse < math.inf), inverse, 1.0)
    places, integers = (Memory.on_stack(zero.builder, _CHUNK) for _ in range(2))
    with ir.loop(zero, zero + BINS, REGISTER) as at:
        sums.memory.store(at, zero.spread(REGISTER))
    with ir.loop(zero, values.size, _CHUNK) as start:
        some, their_weights = values.part(start, start + _CHUNK), weights.part(start, start + _CHUNK)
        for at in some.sweep():
            found = _emit_bin((some.load(at, REGISTER) - centre) * inverse)
            places.store(at, found)
            integers.store(at, emit_integer(their_weights.load(at, REGISTER), scale))
            bins.part(start, start + some.size).store(at, found.to_short())
        for at in ir.unrolled(zero, some.size):
            sums.set(places.load(at), sums.get(places.load(at)) + integers.load(at))


@contextmanager
def _located(sums: Column, probabilities: Column) -> Iterator[tuple[Value, Value, Value]]:
    """A loop over rising probabilities: each one's number, its bin, and the weight in that bin that reaches it."""
    zero = sums.size.constant(0)
    totals, index, below = Variable(zero.spread(_SCANNED)), Variable(zero), Variable(zero)
    with ir.loop(zero, zero + BINS, _SCANNED) as at:
        totals.add(sums.memory.load(at, "i", _SCANNED))
    total = ir.folded(totals.get(), operator.add)
    with ir.loop(zero, probabilities.size) as which:
        reach = ir.call("ceil", probabilities.get(which) * total.to_float()).to_integer()
        target = ir.least(ir.greatest(reach, 1), total)
        for lanes in (_SCANNED, 1):

            def ahead(lanes: int = lanes) -> Value:
                return ir.folded(sums.load(index.get(), lanes, 0), operator.add)

            with ir.loop_while(zero.builder, lambda: below.get() + ahead() < target):
                below.add(ahead())
                index.add(lanes)
        yield which, index.get(), target - below.get()


def _emit_select(values: Column, integers: Column, target: Value) -> Value:
    """The least value up to which the integer weights reach `target`. Overwrites both columns."""
    zero = target.constant(0)
    count, left, turn, pivot = Variable(values.size), Variable(target), Variable(zero + 1), Variable(zero.to_float())
    with ir.loop_while(zero.builder, lambda: count.get() > 0):
        # Scrambled, since particles may well arrive sorted.
        turn.set(turn.get() * 6364136223846793005 + 1442695040888963407)
        pivot.set(values.get(((turn.get() >> 40) * count.get()) >> 24))
        some, their_weights = values.part(zero, count.get()), integers.part(zero, count.get())
        sums = Variable(zero.spread(REGISTER)), Variable(zero.spread(REGISTER))
        for at in some.sweep():
            for total, compare in zip(sums, (operator.lt, operator.le), strict=True):
                total.add(where(compare(some.load(at, REGISTER), pivot.get()), their_weights.load(at, REGISTER, 0), 0))
        below, through = (ir.folded(total.get(), operator.add) for total in sums)
        lower = left.get() <= below
        count.set(zero)
        with ir.when(lower | (left.get() > through)), ir.loop(zero, some.size) as at:
            value = values.get(at)
            values.set(count.get(), value)
            integers.set(count.get(), integers.get(at))
            count.add(where(where(lower, value < pivot.get(), value > pivot.get()), zero + 1, zero))
        left.add(where(lower, zero, -through))
    return pivot.get() + 0.0  # -0.0 and 0.0 are one value


def _emit_finish(values: Column, weights: Column, scale: Value, bins: Column, *rest: Column) -> None:
    sums, probabilities, room, out = rest
    zero, picked, integers = bins.size.constant(0), room.memory, room.memory + values.size
    with _located(sums, probabilities) as (which, found, remainder):
        count = Variable(zero)
        for at in bins.sweep(_SCANNED):
            for lane in (bins.load(at, _SCANNED, -1) == found.to_short()).true_lanes():
                picked.store(count.get(), values.get(at + lane))
                integers.store(count.get(), emit_integer(weights.get(at + lane), scale))
                count.add(1)
        out.set(which, _emit_select(picked.column(count.get()), integers.column(count.get(), ir.INTEGER), remainder))


def emit_describe(values: Column, weights: Column, total: Value, scale: Value, block: Value, *rest: Any) -> None:
    """Writes one row's mean, deviation and quantiles to the `Memory` that comes last."""
    (probabilities, room, out), size = rest, weights.size
    sums, bins = room.column(size.constant(BINS), ir.INTEGER), (room + BINS).column(size, ir.SHORT)
    room = room + (BINS + 1 + (size >> 2))
    mean, variance = emit_mean_and_variance(values, weights, total, block, room)
    out.store(0, mean)
    out.store(1, ir.sqrt(variance))
    with ir.when(probabilities.size > 0):
        _emit_histogram(values, weights, scale, mean, ir.sqrt(variance), bins, sums)
        found = (out + 2).column(probabilities.size)
        _emit_finish(values, weights, scale, bins, sums, probabilities, room.column(2 * size), found)


def room_for(size: int) -> np.ndarray:
    """What `emit_describe` needs for so many particles. Most of it is seldom touched."""
    return np.empty(BINS + 1 + 9 * size // 4)


def _emit_rows(rows: Column, weights: Column, total: Value, scale: Value, block: Value, *rest: Column) -> None:
    (probabilities, room, out), size = rest, weights.size
    with ir.loop(size.constant(0), rows.size // size) as row:
        values, own = rows.part(row * size, (row + 1) * size), out.memory + row * (2 + probabilities.size)
        emit_describe(values, weights, total, scale, block, probabilities, room.memory, own)


def _emit_locate(sums: Column, probabilities: Column, bins: Column, remainders: Column) -> None:
    with _located(sums, probabilities) as (which, found, remainder):
        bins.set(which, found)
        remainders.set(which, remainder)


_histogram_of, _locate_in = inline(_emit_histogram, "ccfffcc->"), inline(_emit_locate, "cccc->")
_finish_from, _describe_rows = inline(_emit_finish, "ccfccccc->"), inline(_emit_rows, "ccfficcc->")
_histogram = kernel(lambda *arguments: _histogram_of(*arguments))
_locate = kernel(lambda *arguments: _locate_in(*arguments))
_finish = kernel(lambda *arguments: _finish_from(*arguments))
_describe = kernel(lambda *arguments: _describe_rows(*arguments))


def describe(
    rows: np.ndarray, weights: np.ndarray, total: float, scale: float, block: int, probabilities: np.ndarray
) -> np.ndarray:
    """For each row of a whole cloud: its mean, its deviation and its quantiles. `total` is the weights' sum."""
    out = np.empty((len(rows), 2 + len(probabilities)))
    _describe(rows, weights, total, scale, block, probabilities, room_for(len(weights)), out)
    return out


def histogram(
    values: np.ndarray, weights: np.ndarray, scale: float, centre: float, spread: float, bins: np.ndarray
) -> np.ndarray:
    """Fills `bins`, of uint16, with each value's bin, and gives each bin's integer weight."""
    sums = np.empty(BINS, np.int64)
    _histogram(values, weights, scale, centre, spread, bins, sums)
    return sums


def locate(sums: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each rising probability, its bin and the weight within that bin that reaches it."""
    found, remainders = np.empty((2, len(probabilities)), np.int64)
    _locate(sums, probabilities, found, remainders)
    return found, remainders


def finish(
    values: np.ndarray, weights: np.ndarray, scale: float, bins: np.ndarray, sums: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """The quantiles of values that are all at hand, from their bins and histogram."""
    out = np.empty(len(probabilities))
    _finish(values, weights, scale, bins, sums, probabilities, np.empty(2 * len(values)), out)
    return out


@kernel
def members(bins: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The positions of the values whose bins are wanted."""
    is_wanted = np.zeros(BINS, np.uint8)
    for index in range(len(wanted)):
        is_wanted[wanted[index]] = 1
    positions, count = np.empty(len(bins) + 1, np.uint32), np.uint64(0)
    for index in range(len(bins)):
        positions[count] = index
        count += np.uint64(is_wanted[bins[index]])
    return positions[:count]


@kernel
def to_integers(weights: np.ndarray, scale: float) -> np.ndarray:
    integers = np.empty(len(weights), np.int64)
    for index in range(len(weights)):
        integers[index] = integer_weight(weights[index], scale)
    return integers


@kernel
def even_histogram(
    values: np.ndarray, weights: np.ndarray, scale: float, low: float, width: float, count: int
) -> np.ndarray:
    """The integer weights in `count` bins of one width, from `low` on."""
    sums = np.zeros(count, np.int64)
    for index in range(len(values)):
        position = (values[index] - low) / width
        if 0.0 <= position < count:
            sums[np.int64(position)] += integer_weight(weights[index], scale)
    return sums
