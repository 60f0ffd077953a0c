"""Resampling that needs all the weights in one place: multinomial, residual, sorted, and with a pinned particle."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from smcframe.kernels import hilbert, ir
from smcframe.kernels.elementary import emit_log_of_normal
from smcframe.kernels.ir import Column, Memory, Value, Variable, where
from smcframe.kernels.jit import kernel
from smcframe.kernels.philox import emit_fill_uniform, emit_uniforms
from smcframe.kernels.resampling import UniformGrid, emit_ancestors
from smcframe.kernels.schemes import GRID, HILBERT, MULTINOMIAL, RESIDUAL
from smcframe.kernels.weights import emit_integer

_SPACINGS, _PIN = 2, 3
"""The draw numbers of the resampling's key. The grids use 0 and 1."""
_DIGITS, _MERGES, _PAD = 256, 4, 32


def scratch_words(particles: int) -> int:
    return 5 * (particles + _PAD) + _DIGITS


def emit_resample(
    scheme: int, grid: Any, weights: Column, keys: tuple[Any, ...] | None, out: Memory, scratch: Memory
) -> Value:
    """Writes an ancestor for each particle, and gives how many are distinct. `grid` is a `UniformGrid` of `Value`s.

    `keys` is a row by which the particles are sorted first, and whether it holds integers. For `HILBERT` it is
    the first three arguments of `hilbert.emit_order`.
    """
    count, zero = weights.size, weights.size.constant(0)
    order, sorted_weights, *rows = (scratch + row * (count + _PAD) for row in range(6))
    if keys:
        if scheme == HILBERT:
            hilbert.emit_order(keys[0], keys[1], keys[2], count, order, sorted_weights)
        else:
            _sort(keys[0], keys[1], count, order, sorted_weights, *rows[:2], rows[3])
        with ir.loop(zero, count) as at:
            sorted_weights.store(at, weights.get(order.load(at)))
        weights = sorted_weights.column(count)
    emitters: dict[int, Callable[..., None]] = {MULTINOMIAL: _multinomial, RESIDUAL: _residual}
    emitters.get(scheme, _on_grid)(grid, weights, out, *rows[:3])
    distinct = Variable(zero + 1)
    with ir.loop(zero + 1, grid.size) as at:
        distinct.add(where(out.load(at) != out.load(at - 1), zero + 1, 0))
    if keys:
        with ir.loop(zero, grid.size) as at:
            out.store(at, order.load(out.load(at)))
    with ir.when(grid.copies > 1), ir.loop(zero, count) as done:
        out.store(count - 1 - done, out.load((count - 1 - done) // grid.copies))
    return distinct.get()


def _on_grid(grid: Any, weights: Column, out: Memory, *_: Memory) -> None:
    zero = grid.size.constant(0)
    total = Variable(zero)
    with ir.loop(zero, weights.size) as at:
        total.add(emit_integer(weights.get(at), grid.scale))
    single = grid._replace(total=total.get(), copies=zero + 1)
    emit_ancestors(single, weights, zero, zero, zero, out.column(grid.size, ir.INTEGER))


def _multinomial(grid: Any, weights: Column, out: Memory, running: Memory, positions: Memory, *_: Memory) -> None:
    _draw(grid, grid.size, weights, out, running, positions)


def _draw(grid: Any, size: Value, weights: Column, out: Memory, running: Memory, positions: Memory) -> None:
    """`size` independent draws, in order: running sums of exponentials, scaled, are uniforms that are sorted."""
    zero, count = size.constant(0), weights.size
    emit_fill_uniform(grid.key, grid.step, zero + _SPACINGS, zero, positions.column(size + 1))
    with ir.loop(zero, size + 1, 16) as at:
        positions.store(at, -emit_log_of_normal(positions.column(size + 1).load(at, 16)))
    # Whole numbers add in one cycle, and their sums do not round.
    unit = 2.0**50 / (size + 64).to_float()
    reach = _accumulated(positions.column(size + 1), unit, positions)
    total = _accumulated(weights, grid.scale, running)
    ratio = total.to_float() / reach.to_float()
    with ir.loop(zero, size, ir.REGISTER) as at:
        place = positions.load(at, "i", ir.REGISTER).to_float(signed=False) * ratio
        positions.store(at, ir.least(place, total.to_float() * (1 - 2.0**-52)))
    with ir.loop(zero, count, ir.REGISTER) as at:
        running.store(at, running.load(at, "i", ir.REGISTER).to_float(signed=False))
    _merge(running, count, positions, size, out)


def _accumulated(values: Column, scale: Value, out: Memory) -> Value:
    """Writes the running sums of the values as integers, and gives the last."""
    reached = Variable(values.size.constant(0).spread(ir.REGISTER))
    with ir.loop(values.size.constant(0), values.size, ir.REGISTER) as at:
        integers = emit_integer(values.load(at, ir.REGISTER, 0.0), scale)
        out.store(at, ir.running(integers, Value.__add__, reached))
    return reached.get().lane(0)


def _merge(running: Memory, count: Value, positions: Memory, size: Value, out: Memory) -> None:
    """For each rising position, the first particle whose running weight passes it.

    A merge with no branch waits on its own last step, so several parts of the positions are merged side by side.
    """
    zero = size.constant(0)
    edges = [size * part // _MERGES for part in range(_MERGES + 1)]
    places = [Variable(edge) for edge in edges[:-1]]
    particles = [Variable(_search(running, count, positions.load(ir.least(e, size - 1), "f"))) for e in edges[:-1]]

    def advance(place: Variable, particle: Variable) -> None:
        passes = where(running.load(particle.get()) > positions.load(place.get()), zero + 1, 0)  # as bits, for speed
        out.store(place.get(), particle.get())
        place.add(passes)
        particle.add(1 - passes)

    def all_unfinished() -> Value:
        return functools.reduce(Value.__and__, [at.get() < end for at, end in zip(places, edges[1:], strict=True)])

    with ir.loop_while(size.builder, all_unfinished):
        for place, particle in zip(places, particles, strict=True):
            advance(place, particle)
    for place, particle, end in zip(places, particles, edges[1:], strict=True):
        with ir.loop_while(size.builder, lambda: place.get() < end):  # noqa: B023
            advance(place, particle)


def _search(running: Memory, count: Value, position: Value) -> Value:
    low, high = Variable(count.constant(0)), Variable(count - 1)
    with ir.loop_while(count.builder, lambda: low.get() < high.get()):
        middle = (low.get() + high.get()) >> 1
        passes = running.load(middle, "f") > position
        low.set(where(passes, low.get(), middle + 1))
        high.set(where(passes, middle, high.get()))
    return low.get()


def _residual(grid: Any, weights: Column, out: Memory, running: Memory, positions: Memory, counts: Memory) -> None:
    """Each particle gets the whole part of its expected offspring, and the rest are drawn by the fractions."""
    zero, count = grid.size.constant(0), weights.size
    total = _accumulated(weights, grid.scale, running)
    factor = grid.size.to_float() / total.to_float()
    with ir.loop(zero, count, ir.REGISTER) as at:
        expected = emit_integer(weights.load(at, ir.REGISTER, 0.0), grid.scale).to_float(signed=False) * factor
        whole = ir.floor(expected * (1 + 1e-14))  # 0.999... is a whole particle
        counts.store(at, emit_integer(whole, 1.0))
        running.store(at, ir.greatest(expected - whole, 0.0))
    given = Variable(zero)
    with ir.loop(zero, count) as at:
        given.add(counts.load(at))
    with ir.when(given.get() < grid.size):
        _draw(grid, grid.size - given.get(), running.column(count), out, running, positions)
        with ir.loop(zero, grid.size - given.get()) as at:
            counts.store(out.load(at), counts.load(out.load(at)) + 1)
    # Each particle marks where its offspring begin, and a running maximum fills the rest.
    with ir.loop(zero, grid.size, ir.REGISTER) as at:
        positions.store(at, zero.spread(ir.REGISTER))
    given.set(zero)
    with ir.loop(zero, count) as at:
        positions.store(given.get(), at)
        given.add(counts.load(at))
    latest = Variable(zero.spread(ir.REGISTER))
    with ir.loop(zero, grid.size, ir.REGISTER) as at:
        out.column(grid.size, ir.INTEGER).store(
            at, ir.running(positions.load(at, "i", ir.REGISTER), ir.greatest, latest)
        )


def _sort(row: Memory, is_integer: Value, count: Value, order: Memory, *spare: Memory) -> None:
    """The stable order of a row, by a radix sort of its bits, a byte at a time from the lowest."""
    zero, (keys, other_order, other_keys, tallies) = count.constant(0), spare
    with ir.loop(zero, count) as at:
        bits = row.load(at)
        keys.store(at, bits ^ where(is_integer != 0, -(2**63), bits.shift_signed(63) | -(2**63)))
        order.store(at, at)
    with ir.loop(zero, zero + 64, 16) as lowest:
        sides = ((keys, order, other_keys, other_order), (other_keys, other_order, keys, order))
        for shift, (from_keys, from_order, to_keys, to_order) in zip((lowest, lowest + 8), sides, strict=True):
            with ir.loop(zero, zero + _DIGITS) as digit:
                tallies.store(digit, zero)
            with ir.loop(zero, count) as at:
                digit = (from_keys.load(at) >> shift) & (_DIGITS - 1)
                tallies.store(digit, tallies.load(digit) + 1)
            reached = Variable(zero)
            with ir.loop(zero, zero + _DIGITS) as digit:
                tally = tallies.load(digit)
                tallies.store(digit, reached.get())
                reached.add(tally)
            with ir.loop(zero, count) as at:
                digit = (from_keys.load(at) >> shift) & (_DIGITS - 1)
                place = tallies.load(digit)
                tallies.store(digit, place + 1)
                to_keys.store(place, from_keys.load(at))
                to_order.store(place, from_order.load(at))


def emit_pin(chances: Column, key: Value, t: Value, ancestors: Memory) -> None:
    """Draws particle 0's ancestor by `chances`, in place of one of the others' that is chosen at random."""
    zero, count = t.constant(0), chances.size
    first, second = emit_uniforms(key, t, zero + _PIN, zero)
    total = Variable(first.constant(0))
    with ir.loop(zero, count) as at:
        total.add(chances.get(at))
    reached, chosen = Variable(first.constant(0)), Variable(zero)
    with ir.loop(zero, count) as at:
        chosen.set(where((reached.get() <= first * total.get()) & (chances.get(at) > 0.0), at, chosen.get()))
        reached.add(chances.get(at))
    ancestors.store((second * count.to_float()).to_integer(), ancestors.load(0))
    ancestors.store(0, chosen.get())


def _kernel_of(scheme: int, sorts: bool) -> Callable[..., int]:
    def emit(weights: Column, row: Column, is_integer: Value, out: Column, scratch: Column, *grid: Any) -> Value:
        keys = (row.memory, is_integer) if sorts else None
        return emit_resample(scheme, UniformGrid(*grid), weights, keys, out.memory, scratch.memory)

    return ir.inline(emit, "cciccfiiifii->i")


_on_sorted_grid = _kernel_of(GRID, True)
_by_multinomial, _by_sorted_multinomial = _kernel_of(MULTINOMIAL, False), _kernel_of(MULTINOMIAL, True)
_by_residual, _by_sorted_residual = _kernel_of(RESIDUAL, False), _kernel_of(RESIDUAL, True)
_pin = ir.inline(lambda chances, key, t, ancestors: emit_pin(chances, key, t, ancestors.memory), "ciic->")


@kernel
def resample(
    scheme: int, grid: UniformGrid, weights: np.ndarray, row: np.ndarray, is_integer: int, out: np.ndarray
) -> int:
    """As `emit_resample`. `row` holds the bits to sort by, or is empty."""
    scale, total, size, copies, offset, key, step = grid
    scratch = np.empty(5 * (len(weights) + _PAD) + _DIGITS, np.int64)
    if scheme == GRID:
        return _on_sorted_grid(weights, row, is_integer, out, scratch, scale, total, size, copies, offset, key, step)
    if scheme == MULTINOMIAL and len(row):
        return _by_sorted_multinomial(
            weights, row, is_integer, out, scratch, scale, total, size, copies, offset, key, step
        )
    if scheme == MULTINOMIAL:
        return _by_multinomial(weights, row, is_integer, out, scratch, scale, total, size, copies, offset, key, step)
    if len(row):
        return _by_sorted_residual(
            weights, row, is_integer, out, scratch, scale, total, size, copies, offset, key, step
        )
    return _by_residual(weights, row, is_integer, out, scratch, scale, total, size, copies, offset, key, step)


@kernel
def pin(chances: np.ndarray, key: int, t: int, ancestors: np.ndarray) -> None:
    _pin(chances, key, t, ancestors)
