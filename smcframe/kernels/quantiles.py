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
from smcframe.kernels.weights import emit_integer, emit_moments, emit_tree_sum, integer_weight

BINS = 2048
LEAST_SPREAD = 1e-9
"""As a share of the centre: a spread that is taken from sums about zero is lost in rounding below this."""
_CHUNK = 512
_LISTED = 8192  # particles whose members are listed before any is read
_SCANNED = 32  # bins that are compared or summed at once


def emit_bin(z: Value) -> Value:
    """Bins that widen with the distance from zero, 64 to an octave, so that heavy tails cost nothing."""
    distance = ir.least(((abs(z) + 2.0**-6).bits() >> 46) - ((1023 - 6) << 6), BINS // 2 - 1)
    return where(z < 0.0, BINS // 2 - 1 - distance, BINS // 2 + distance)


def emit_standardising(centre: Value, spread: Value) -> tuple[Value, Value]:
    """What to take from a value, and what then to multiply it by, for `emit_bin`. Both are finite."""
    inverse = 1.0 / spread
    return where(abs(centre) < math.inf, centre, 0.0), where((inverse > 0.0) & (inverse < math.inf), inverse, 1.0)


def emit_target(probability: Value, total: Value) -> Value:
    """The integer weight at which a quantile lies."""
    return ir.least(ir.greatest(ir.call("ceil", probability * total.to_float()).to_integer(), 1), total)


def _emit_histogram(values: Column, weights: Column, scale: Value, centre: Value, spread: Value, *out: Column) -> None:
    """Fills the column of bins, and adds each integer weight to the column of their sums."""
    (bins, sums), zero = out, values.size.constant(0)
    centre, inverse = emit_standardising(centre, spread)
    places, integers = (Memory.on_stack(zero.builder, _CHUNK) for _ in range(2))
    with ir.loop(zero, values.size, _CHUNK) as start:
        some, their_weights = values.part(start, start + _CHUNK), weights.part(start, start + _CHUNK)
        for at in some.sweep():
            found = emit_bin((some.load(at, REGISTER) - centre) * inverse)
            places.store(at, found)
            integers.store(at, emit_integer(their_weights.load(at, REGISTER), scale))
            bins.part(start, start + some.size).store(at, found.to_short())
        for at in ir.unrolled(zero, some.size):
            sums.set(places.load(at), sums.get(places.load(at)) + integers.load(at))


def emit_survey(values: Column, weights: Column, scale: Value, block: Value, centre: Value, *rest: Any) -> None:
    """Each block's two sums of `emit_moments`, and the histogram too unless `bins` is empty. Memory is read once."""
    (spread, bins, sums, firsts, seconds), zero = rest, block.constant(0)
    with ir.loop(zero, values.size, block) as start:
        some, their_weights = values.part(start, start + block), weights.part(start, start + block)
        with ir.when(bins.size > 0):
            _emit_histogram(some, their_weights, scale, centre, spread, bins.part(start, start + block), sums)
        for table, total in zip(
            (firsts, seconds), emit_moments(some, some, their_weights, centre, centre), strict=True
        ):
            table.set(start // block, total)


@contextmanager
def located(sums: Column, probabilities: Column) -> Iterator[tuple[Value, Value, Value]]:
    """A loop over rising probabilities: each one's number, its bin, and the weight in that bin that reaches it."""
    zero = sums.size.constant(0)
    totals, index, below = Variable(zero.spread(_SCANNED)), Variable(zero), Variable(zero)
    with ir.loop(zero, zero + BINS, _SCANNED) as at:
        totals.add(sums.memory.load(at, "i", _SCANNED))
    total = ir.folded(totals.get(), operator.add)
    with ir.loop(zero, probabilities.size) as which:
        target = emit_target(probabilities.get(which), total)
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


def _emit_members(values: Column, weights: Column, scale: Value, bins: Column, wanted: Value, *out: Column) -> Value:
    """Writes one bin's values and their integer weights, and gives their count. Equal neighbours become one."""
    (picked, integers), zero = out, wanted.constant(0)
    members, count, last, held = Variable(zero), Variable(zero), Variable(scale.constant(math.nan)), Variable(zero)
    places = Memory.on_stack(zero.builder, _LISTED)
    with ir.loop(zero, bins.size, _LISTED) as start:
        some = bins.part(start, start + _LISTED)
        members.set(zero)
        for at in some.sweep(_SCANNED):
            for lane in ir.true_lanes(some.load(at, _SCANNED, -1) == wanted.to_short()):
                places.store(members.get(), start + at + lane)
                members.add(1)
                # These reads are far-flung, so they are only begun here.
                values.memory.prefetch(start + at + lane)
                weights.memory.prefetch(start + at + lane)
        with ir.loop(zero, members.get()) as member:
            value, weight = values.get(places.load(member)), weights.get(places.load(member))
            again = value == last.get()
            count.add(where(again, zero, zero + 1))
            held.set(where(again, held.get(), zero) + emit_integer(weight, scale))
            last.set(value)
            picked.set(count.get() - 1, value)
            integers.set(count.get() - 1, held.get())
    return count.get()


def emit_quantile(values: Column, weights: Column, scale: Value, bins: Column, *rest: Any) -> Value:
    """The value at a place that `located` gave. The `Memory` that comes last has two words for each value."""
    (found, remainder, room), zero = rest, values.size.constant(0)
    picked, integers = room.column(values.size), (room + values.size).column(values.size, ir.INTEGER)
    count = _emit_members(values, weights, scale, bins, found, picked, integers)
    return _emit_select(picked.part(zero, count), integers.part(zero, count), remainder)


def emit_spread(centre: Value, variance: Value) -> Value:
    """A rough one, for the bins."""
    return ir.sqrt(abs(variance)) + LEAST_SPREAD * abs(centre)


def emit_deviation(variance: Value) -> Value:
    """The values are finite, so a variance that is NaN has overflowed."""
    return ir.sqrt(where(variance < 0.0, 0.0, where(variance < math.inf, variance, math.inf)))


def _emit_describe(values: Column, weights: Column, total: Value, scale: Value, block: Value, *rest: Any) -> None:
    """Writes one row's mean, deviation and quantiles to the `Memory` that comes last, as `marginals` has them."""
    (probabilities, room, out), size, zero = rest, weights.size, block.constant(0)
    sums, bins = room.column(size.constant(BINS), ir.INTEGER), (room + BINS).column(size, ir.SHORT)
    room, blocks = room + (BINS + 1 + (size >> 2)), (size + block - 1) // block
    centre, variance = Variable(total.constant(0)), Variable(total.constant(0))
    with ir.loop(zero, zero + BINS, REGISTER) as at:
        sums.memory.store(at, zero.spread(REGISTER))
    with ir.loop(zero, zero + 2) as turn:
        binned = bins.part(zero, where((turn > 0) & (probabilities.size > 0), size, zero))
        spread, tables = emit_spread(centre.get(), variance.get()), (room, room + blocks)
        emit_survey(
            values, weights, scale, block, centre.get(), spread, binned, sums, *(each.column(blocks) for each in tables)
        )
        error, squares = (emit_tree_sum(each, blocks) / total for each in tables)
        centre.add(error)
        variance.set(squares - error * error)
    out.store(0, centre.get())
    out.store(1, emit_deviation(variance.get()))
    with ir.when(probabilities.size > 0), located(sums, probabilities) as (which, found, remainder):
        out.store(2 + which, emit_quantile(values, weights, scale, bins, found, remainder, room))


def _emit_rows(rows: Column, weights: Column, total: Value, scale: Value, block: Value, *rest: Column) -> None:
    (probabilities, room, out), size = rest, weights.size
    with ir.loop(size.constant(0), rows.size // size) as row:
        values, own = rows.part(row * size, (row + 1) * size), out.memory + row * (2 + probabilities.size)
        _emit_describe(values, weights, total, scale, block, probabilities, room.memory, own)


def _emit_locate(sums: Column, probabilities: Column, bins: Column, remainders: Column) -> None:
    with located(sums, probabilities) as (which, found, remainder):
        bins.set(which, found)
        remainders.set(which, remainder)


_survey_of, _locate_in = inline(emit_survey, "ccfiffcccc->"), inline(_emit_locate, "cccc->")
_members_of, _select_from = inline(_emit_members, "ccfcicc->i"), inline(_emit_select, "cci->f")
_describe_rows = inline(_emit_rows, "ccfficcc->")
survey = kernel(lambda *arguments: _survey_of(*arguments))
_locate = kernel(lambda *arguments: _locate_in(*arguments))
_describe = kernel(lambda *arguments: _describe_rows(*arguments))


def describe(
    rows: np.ndarray, weights: np.ndarray, total: float, scale: float, block: int, probabilities: np.ndarray
) -> np.ndarray:
    """For each row of a whole cloud: its mean, its deviation and its quantiles. `total` is the weights' sum."""
    out = np.empty((len(rows), 2 + len(probabilities)))
    room = np.empty(BINS + 1 + 9 * len(weights) // 4)  # most of it is seldom touched
    _describe(rows, weights, total, scale, block, probabilities, room, out)
    return out


@kernel
def describe_many(
    rows: np.ndarray, weights: np.ndarray, totals: np.ndarray, scale: float, block: int, probabilities: np.ndarray
) -> np.ndarray:
    """The same for `(steps, rows, particles)` values. There are weights for each step, or one set for all."""
    out = np.empty((len(rows), rows.shape[1], 2 + len(probabilities)))
    room = np.empty(BINS + 1 + 9 * rows.shape[2] // 4)
    for step in range(len(rows)):
        own = min(step, len(weights) - 1)
        _describe_rows(rows[step], weights[own], totals[own], scale, block, probabilities, room, out[step])
    return out


def locate(sums: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each rising probability, its bin and the weight within that bin that reaches it."""
    found, remainders = np.empty((2, len(probabilities)), np.int64)
    _locate(sums, probabilities, found, remainders)
    return found, remainders


@kernel
def members(values: np.ndarray, weights: np.ndarray, scale: float, bins: np.ndarray, found: np.ndarray) -> np.ndarray:
    """A row for each value in the rising `found` bins: its bits, its integer weight and its bin."""
    room, count = np.empty((2, len(values)), np.int64), 0
    picked, ends = room[0].view(np.float64), np.empty(len(found), np.int64)
    for which in range(len(found)):
        if which == 0 or found[which] != found[which - 1]:
            count += _members_of(values, weights, scale, bins, found[which], picked[count:], room[1][count:])
        ends[which] = count
    table, which = np.empty((count, 3), np.int64), 0
    for at in range(count):
        while ends[which] <= at:
            which += 1
        table[at, 0], table[at, 1], table[at, 2] = room[0, at], room[1, at], found[which]
    return table


@kernel
def select(table: np.ndarray, found: np.ndarray, remainders: np.ndarray) -> np.ndarray:
    """The quantiles that `locate` found, from all the `members` of their bins."""
    out, room = np.empty(len(found)), np.empty((2, len(table)), np.int64)
    for which in range(len(found)):
        count = 0
        for at in range(len(table)):
            if table[at, 2] == found[which]:
                room[0, count], room[1, count] = table[at, 0], table[at, 1]
                count += 1
        out[which] = _select_from(room[0].view(np.float64)[:count], room[1][:count], remainders[which])
    return out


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
