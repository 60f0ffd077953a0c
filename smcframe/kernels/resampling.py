"""Ancestors from weights, with no search and no branch that depends on the data.

A particle whose running share of the weight is p / size has its offspring end at floor(p + offset). Marking
where each particle's offspring begin and taking a running maximum then gives every ancestor.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from smcframe.kernels import ir
from smcframe.kernels.ir import Column, Memory, Value, Variable, where
from smcframe.kernels.jit import kernel
from smcframe.kernels.philox import emit_pick, emit_uniforms, uniform_at
from smcframe.kernels.schemes import RANDOM_OFFSET
from smcframe.kernels.weights import emit_integer

_CHUNK = 1024  # particles whose ends stay in the first-level cache


class UniformGrid(NamedTuple):
    """`size` evenly spaced points across integer weights that sum to `total`. Each point picks `copies` offspring."""

    scale: float
    total: int
    size: int
    copies: int
    offset: float
    """Every point's offset, or -1 if each has its own, drawn from `key` and `step`."""
    key: int
    step: int


def emit_offset(asked: Value, key: Value, step: Value) -> Value:
    """The `offset` of a step's grid, from that of the resampler's scheme."""
    zero = step.constant(0)
    return where(asked == RANDOM_OFFSET, emit_pick(emit_uniforms, key, step, zero + 1, zero), asked)


def emit_spacing(grid: Any) -> Value:
    """The points for each unit of integer weight. In the `emit_` functions, `grid` is a `UniformGrid` of `Value`s."""
    return grid.size.to_float() / grid.total.to_float()


def emit_end(grid: Any, spacing: Value, reached: Value, shares_offset: bool) -> Value:
    """The number of offspring of the particles whose integer weights sum to `reached`."""
    _, total, size, copies, offset, key, step = grid
    points, position = size.to_float(), reached.to_float(signed=False) * spacing
    point = ir.floor(position)
    if not shares_offset:
        offset = emit_pick(emit_uniforms, key, step, step.constant(0), emit_integer(point, 1.0))
    end = where(position - point + offset >= 1.0, point + 1.0, point)
    return emit_integer(where(reached == total, points, ir.least(end, points)), copies.to_float())


def emit_to_ends(grid: Any, sums: Column) -> None:
    spacing, zero = emit_spacing(grid), sums.size.constant(0)
    # Two loops, so that the usual one has no generator in it.
    for shared, lanes in ((True, 4 * ir.REGISTER), (False, 2 * ir.REGISTER)):
        with ir.when(grid.offset >= 0.0 if shared else grid.offset < 0.0), ir.loop(zero, sums.size, lanes) as at:
            sums.store(at, emit_end(grid, spacing, sums.load(at, lanes), shared))


def _emit_fill_ends(grid: Any, weights: Column, before: Value, ends: Column) -> Value:
    """The places of `ends` that are left over come first, and all hold where the first particle's offspring begin."""
    ahead, reached = ends.size - weights.size, Variable(before.spread(ir.REGISTER))
    after = ends.part(ahead, ends.size)
    ends.store(ahead - ir.REGISTER, reached.get())
    for at in weights.sweep():
        weights.memory.prefetch(at + _CHUNK)
        integers = emit_integer(weights.load(at, ir.REGISTER, 0.0), grid.scale)
        after.store(at, ir.running(integers, operator.add, reached))
    emit_to_ends(grid, ends)
    return reached.get().lane(0)


def _chunks(grid: Any, weights: Column, before: Value) -> Iterator[tuple[Value, Value, Memory]]:
    """A `for` loop over runs of particles: the first one's index, their count, and the bounds of their offspring."""
    room, reached = Memory.on_stack(before.builder, _CHUNK + 2 * ir.REGISTER), Variable(before)
    with ir.loop(before.constant(0), weights.size, _CHUNK) as start:
        chunk = weights.part(start, start + _CHUNK)
        reached.set(_emit_fill_ends(grid, chunk, reached.get(), room.column(chunk.size + ir.REGISTER, ir.INTEGER)))
        yield start, chunk.size, room + (ir.REGISTER - 1)


def emit_families(grid: Any, weights: Column, before: Value, low: Value, high: Value) -> Iterator[tuple[Value, Value]]:
    """A `for` loop over the particles with offspring from `low` up to `high`: each one's index, and how many."""
    for start, size, ends in _chunks(grid, weights, before):
        with ir.when((ends.load(0) < high) & (ends.load(size) > low)), ir.loop(low.constant(0), size) as at:
            count = ir.least(ends.load(at + 1), high) - ir.greatest(ends.load(at), low)
            with ir.when(count > 0):
                yield start + at, count


def _emit_table(grid: Any, weights: Column, before: Value, first: Value, low: Value, high: Value, out: Column) -> Value:
    filled = Variable(low.constant(0))
    for index, count in emit_families(grid, weights, before, low, high):
        out.set(2 * filled.get(), first + index)
        out.set(2 * filled.get() + 1, count)
        filled.add(1)
    return filled.get()


def emit_ancestors(grid: Any, weights: Column, before: Value, first: Value, low: Value, out: Column) -> Value:
    zero = low.constant(0)
    fertile = Variable(zero.spread(ir.REGISTER))
    for start, size, ends in _chunks(grid, weights, before):
        end = ends.load(size)
        ends.store(size + 1, end.spread(ir.REGISTER))
        with ir.loop(zero, size, ir.REGISTER) as at:
            fertile.add(where(ends.load(at + 1, "i", ir.REGISTER) > ends.load(at, "i", ir.REGISTER), zero + 1, zero))
        begin, stop = ir.greatest(ends.load(0), low), ir.least(end, low + out.size)
        with ir.when(begin < stop):
            _fill_between(ends, size, first + start, out.memory + (-low), begin, stop)
    return ir.folded(fertile.get(), operator.add)


def _fill_between(ends: Memory, count: Value, first: Value, out: Memory, begin: Value, stop: Value) -> None:
    """The ancestors of the offspring from `begin` up to `stop`. Nothing else of `out` is touched."""
    part, zero = (out + begin).column(stop - begin, ir.INTEGER), count.constant(0)
    lowest, highest = Variable(zero), Variable(count)
    with ir.loop_while(count.builder, lambda: ends.load(lowest.get() + 1) <= begin):
        lowest.add(1)
    with ir.loop_while(count.builder, lambda: ends.load(highest.get() - 1) >= stop):
        highest.add(-1)
    eldest = (first + lowest.get()).spread(ir.REGISTER)
    for at in part.sweep(aligned=True):
        part.store(at, eldest)
    for index in ir.unrolled(lowest.get() + 1, highest.get()):
        out.store(ends.load(index), first + index)
    latest = Variable(eldest)
    for at in part.sweep(aligned=True):
        part.store(at, ir.running(part.load(at, ir.REGISTER, 0), ir.greatest, latest))


def _taking_comb(emit: Callable[..., Any], signature: str) -> Any:
    return ir.inline(lambda *given: emit(UniformGrid(*given[:7]), *given[7:]), "fiiifii" + signature)


_to_ends, _table = _taking_comb(emit_to_ends, "c->"), _taking_comb(_emit_table, "ciiiic->i")
_ancestors = _taking_comb(emit_ancestors, "ciiic->i")


@kernel
def to_ends(grid: UniformGrid, sums: np.ndarray) -> None:
    """Replaces running sums of integer weights by the number of offspring up to each."""
    scale, total, size, copies, offset, key, step = grid
    _to_ends(scale, total, size, copies, offset, key, step, sums)


@kernel
def offspring_counts(
    grid: UniformGrid, weights: np.ndarray, block: int, running: np.ndarray, block_ends: np.ndarray, low: int, high: int
) -> np.ndarray:
    """A row for each particle that has offspring from `low` up to `high`: its index, and how many it has there.

    `running` is the integer weight ahead of each block, and `block_ends` what `to_ends` makes of it.
    """
    scale, total, size, copies, offset, key, step = grid
    found, count = np.empty((min(high - low, len(weights)), 2), np.int64), 0
    for index in range(len(running) - 1):
        if max(block_ends[index], low) < min(block_ends[index + 1], high):
            first, before, out = index * block, running[index], found[count:]
            some = weights[first : first + block]
            count += _table(scale, total, size, copies, offset, key, step, some, before, first, low, high, out)
    return found[:count]


@kernel
def fill_ancestors(grid: UniformGrid, weights: np.ndarray, before: int, first: int, low: int, out: np.ndarray) -> int:
    """Writes the ancestors that `weights` give to the offspring numbered from `low`, which `out` holds.

    `before` is the integer weight ahead of these particles, and `first` the number of the first. Gives how many
    of them have offspring.
    """
    scale, total, size, copies, offset, key, step = grid
    return _ancestors(scale, total, size, copies, offset, key, step, weights, before, first, low, out)


@kernel
def gather(rows: np.ndarray, indices: np.ndarray, first: int, out: np.ndarray, low: int, high: int) -> None:
    """out[:, low:high] = rows[:, indices[low:high] - first]. The indices are not checked."""
    picks = indices[low:high]
    for row in range(len(rows)):
        source, target = rows[row], out[row][low:high]
        for index in range(len(picks)):
            target[index] = source[np.uint64(picks[index] - first)]


@kernel
def shared_uniform(key: int, step: int) -> float:
    """The one uniform that all the points share."""
    return uniform_at(key, step, 1, 0)
