"""Square-root Kalman algebra for many particles at once.

A matrix has the particle axis last, of length 1 if all particles share it. `LANES` particles at a time are copied
into a tile that stays in cache, where each entry is one vector. Offsets into a tile count entries.
"""

from __future__ import annotations

import math

import numpy as np

from smcframe.kernels.elementary import log
from smcframe.kernels.ir import Column, Value, Variable, fma, inline, loop, loop_while, sqrt, when, where
from smcframe.kernels.jit import kernel

LANES = 16
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def _get(tile: Column, entry: Value) -> Value:
    return tile.memory.load(entry * LANES, "f", LANES)


def _set(tile: Column, entry: Value, vector: Value) -> None:
    tile.memory.store(entry * LANES, vector)


def _entry(matrix: Column, entry: Value, size: Value, first: Value) -> Value:
    """An entry of a matrix for `size` particles, from `first` on. Lanes past the last particle hold anything."""
    found = Variable(matrix.get(entry).spread(LANES))
    with when(size != 1):
        found.set(matrix.load(entry * size + first, LANES))
        # Entries lie too far apart for the processor to see that the next tile follows each.
    return found.get()


def _emit_fetch(tile: Column, to: Value, matrix: Column, start: Value, count: Value, size: Value, first: Value) -> None:
    with loop(count.constant(0), count, 1) as entry:
        _set(tile, to + entry, _entry(matrix, start + entry, size, first))


def _emit_put(tile: Column, start: Value, matrix: Column, to: Value, count: Value, size: Value, first: Value) -> None:
    with loop(count.constant(0), count, 1) as entry:
        offset = (to + entry) * size
        with when(first + LANES <= size):
            matrix.store(offset + first, _get(tile, start + entry))
        with when(first + LANES > size), loop(first, size, 1) as particle:
            matrix.set(offset + particle, tile.get((start + entry) * LANES + particle - first))


def _emit_clear(tile: Column, count: Value) -> None:
    with loop(count.constant(0), count, 1) as entry:
        _set(tile, entry, count.to_float().constant(0).spread(LANES))


def _emit_add_rows(
    tile: Column, to: Value, factors: Column, start: Value, count: Value, size: Value, first: Value,
    rows: Value, stride: Value, width: Value,
) -> None:  # fmt: skip
    """Adds `count` rows, each times its factor, to the row at `to`. Most factors of a transition are zero."""
    with loop(count.constant(0), count, 1) as row, when((size != 1) | (factors.get(start + row) != 0.0)):
        factor = _entry(factors, start + row, size, first)
        with when((factor != 0.0).any()), loop(count.constant(0), width, 1) as column:
            term = _get(tile, rows + row * stride + column)
            _set(tile, to + column, fma(factor, term, _get(tile, to + column)))


def _dots(tile: Column, pivot: Value, rows: list[Value], width: Value) -> list[Value]:
    totals = [Variable(width.to_float().constant(0).spread(LANES)) for _ in rows]
    with loop(width.constant(0), width, 1) as column:
        shared = _get(tile, pivot + column)
        for total, row in zip(totals, rows, strict=True):
            total.set(fma(shared, _get(tile, row + column), total.get()))
    return [total.get() for total in totals]


def _reflect_rows(tile: Column, pivot: Value, rows: list[Value], width: Value, scale: Value) -> None:
    """Several rows at a time, so that their sums do not wait on one another."""
    factors = [scale * dot for dot in _dots(tile, pivot, rows, width)]
    with loop(width.constant(0), width, 1) as column:
        shared = _get(tile, pivot + column)
        for factor, row in zip(factors, rows, strict=True):
            _set(tile, row + column, fma(factor, shared, _get(tile, row + column)))


def _emit_reflect(tile: Column, pivot: Value, width: Value, stride: Value, below: Value) -> None:
    """The Householder reflection of columns that clears a row after its pivot, applied to the rows below too."""
    norm, lead = sqrt(_dots(tile, pivot, [pivot], width)[0]), _get(tile, pivot)
    signed = where(lead < 0.0, -norm, norm)
    _set(tile, pivot, lead + signed)
    scale = where(norm > 1e-150, -1.0 / (signed * (lead + signed)), 0.0)
    done = Variable(below.constant(0))
    for count in (4, 2, 1):
        with loop_while(below.builder, lambda count=count: done.get() + count <= below):  # type: ignore[misc]
            rows = [pivot + (done.get() + (row + 1)) * stride for row in range(count)]
            _reflect_rows(tile, pivot, rows, width, scale)
            done.set(done.get() + count)
    _set(tile, pivot, where(norm > 1e-150, -signed, 0.0))
    with loop(width.constant(1), width, 1) as column:
        _set(tile, pivot + column, norm.constant(0))


_fetch = inline(_emit_fetch, "ciciiii->")
_put = inline(_emit_put, "ciciiii->")
_clear = inline(_emit_clear, "ci->")
_add_rows = inline(_emit_add_rows, "ciciiiiiii->")
_reflect = inline(_emit_reflect, "ciiii->")


@kernel
def _tile(entries: int) -> np.ndarray:
    """It begins on a cache line: a vector that straddles two takes twice as long."""
    room = np.empty(entries * LANES + 8)
    start = np.int64(-np.int64(room.ctypes.data) % 64 // 8)
    return room[start : start + entries * LANES]


@kernel
def factorise(
    before: np.ndarray,
    transition: np.ndarray,
    system: np.ndarray,
    observation: np.ndarray,
    errors: np.ndarray,
    gain: np.ndarray,
    root: np.ndarray,
    back: np.ndarray,
) -> None:
    """Turns the columns of the array on the left, which leaves its product with its transpose as it was:

        [H F S  H G  R]      [L  0  0]
        [F S    G    0]  ->  [K  S' 0]
        [I      0    0]      [A  C  D]

    The inputs are S, F, G, H and R. `gain` gets the first block column, `root` S' and `back` [C D]. The last
    block row is there only if `back` has rows.
    """
    (n, c, _), k, (p, r, _), (d, _, size) = before.shape, system.shape[1], errors.shape, root.shape
    rows, stride = p + d + len(back), max(c + k + r, p + d + 1)
    old = rows * stride
    tile = _tile(old + n * c)
    s, f, g, h, e = before.ravel(), transition.ravel(), system.ravel(), observation.ravel(), errors.ravel()
    gains, roots, backs = gain.ravel(), root.ravel(), back.ravel()
    for first in range(0, size, LANES):
        _clear(tile, old)
        _fetch(tile, old, s, 0, n * c, before.shape[2], first)
        for row in range(d):
            _add_rows(tile, (p + row) * stride, f, row * n, n, transition.shape[2], first, old, c, c)
            _fetch(tile, (p + row) * stride + c, g, row * k, k, system.shape[2], first)
        for row in range(p):
            _add_rows(tile, row * stride, h, row * d, d, observation.shape[2], first, p * stride, stride, c + k)
            _fetch(tile, row * stride + c + k, e, row * r, r, errors.shape[2], first)
        for row in range(len(back)):
            one = ((p + d + row) * stride + row) * LANES
            tile[one : one + LANES] = 1.0
        for row in range(p + d):
            _reflect(tile, row * stride + row, stride - row, stride, rows - row - 1)
        for row in range(rows):
            _put(tile, row * stride, gains, row * p, p, size, first)
        for row in range(d):
            _put(tile, (p + row) * stride + p, roots, row * d, d, size, first)
        for row in range(len(back)):
            _put(tile, (p + d + row) * stride + p, backs, row * (stride - p), stride - p, size, first)


@kernel
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Each particle's matrix product."""
    (rows, width, size), inner = out.shape, len(right)
    tile = _tile(width + inner * width)
    a, b, products = left.ravel(), right.ravel(), out.ravel()
    for first in range(0, size, LANES):
        _fetch(tile, width, b, 0, inner * width, right.shape[2], first)
        for row in range(rows):
            _clear(tile, width)
            _add_rows(tile, 0, a, row * inner, inner, left.shape[2], first, width, width, width)
            _put(tile, 0, products, row * width, width, size, first)


@kernel
def innovate(gain: np.ndarray, values: np.ndarray, means: np.ndarray, out: np.ndarray, scores: np.ndarray) -> None:
    """Solves L e = values - means. `out` gets e, then K e and A e, and `scores` the normal log density."""
    p, size, shared = len(values), len(scores), gain.shape[2] == 1
    scores[:] = -p * _HALF_LOG_TWO_PI
    for row in range(len(gain)):
        total = out[row]
        total[:] = 0.0
        for column in range(min(row, p)):
            factors, known = gain[row, column], out[column]
            for i in range(size):
                total[i] += factors[0 if shared else i] * known[i]
        if row < p:
            pivots, mean, value = gain[row, row], means[row], values[row]
            for i in range(size):
                pivot = pivots[0 if shared else i]
                total[i] = z = (value - mean[i] - total[i]) / pivot
                scores[i] -= 0.5 * z * z + log(abs(pivot))
