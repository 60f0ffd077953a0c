"""The order of particles along a Hilbert curve, on which neighbours are near one another in every row.

Each row is centred, scaled and squeezed into the unit interval. The cell that a particle then lies in is numbered by
Skilling's algorithm (2004), and the numbers are sorted by their digits.
"""

from __future__ import annotations

import operator

import numpy as np

from smcframe.kernels import ir
from smcframe.kernels.ir import Column, Memory, Value, Variable, where
from smcframe.kernels.jit import kernel
from smcframe.kernels.schemes import HILBERT_ROWS

_LANES = 8
_SPARE_BITS = 7
"""There are about 2^7 cells for each particle, so that few share one."""
_KEY_BITS, _DIGIT_BITS, _PLACE_BITS = 30, 11, 34


def emit_order(rows: Memory, width: Value, integers: Value, count: Value, order: Memory, spare: Memory) -> None:
    """`rows` holds the addresses of `width` rows, and `integers` has a bit for each that holds integers.

    `order` and `spare` have room for `count` words, and for a vector's worth more.
    """
    zero = count.constant(0)
    wanted = Variable(zero + _SPARE_BITS)
    with ir.loop_while(count.builder, lambda: count >> (wanted.get() - _SPARE_BITS) > 1):
        wanted.add(1)
    bits = ir.least((wanted.get() + width - 1) // width, (zero + _KEY_BITS) // width)
    shapes, cells = (Memory.on_stack(count.builder, words * HILBERT_ROWS) for words in (2, _LANES))

    def values(row: Value, at: Value) -> Value:
        words = Memory(rows.load(row)).column(count, ir.INTEGER).load(at, _LANES, 0)
        return where((integers >> row) & 1 != 0, words.to_float(), words.from_bits())

    def mean(row: Value, centre: Value | None) -> Value:
        total = Variable(zero.to_float().spread(_LANES))
        with ir.loop(zero, count, _LANES) as at:
            term = values(row, at) if centre is None else abs(values(row, at) - centre)
            total.add(where(ir.count_from(at, _LANES) < count, term, 0.0))
        return ir.folded(total.get(), operator.add) / count.to_float()

    with ir.loop(zero, width) as row:
        shapes.store(2 * row, mean(row, None))
        shapes.store(2 * row + 1, 1.0 / (1.6 * mean(row, shapes.load(2 * row, "f"))))
    side = ((zero + 1) << bits).to_float()
    with ir.loop(zero, count, _LANES) as at:
        with ir.loop(zero, width) as row:
            z = (values(row, at) - shapes.load(2 * row, "f")) * shapes.load(2 * row + 1, "f")
            cell = (0.5 + 0.5 * z / ir.sqrt(1.0 + z * z)) * side
            cells.store(row * _LANES, ir.least(ir.greatest(cell, 0.0), side - 1.0).to_integer())  # NaN becomes 0
        order.store(at, (_position(cells, width, bits) << _PLACE_BITS) | ir.count_from(at, _LANES))
    _sort(order, spare, count, bits * width)


def _position(cells: Memory, width: Value, bits: Value) -> Value:
    """How far along the curve the cells are whose coordinates these are."""
    zero = width.constant(0)
    position = Variable(cells.load(0, "i", _LANES))
    with ir.when(width > 1):
        with ir.loop(zero + 1, bits) as level, ir.loop(zero, width) as row:
            bit = (zero + 1) << (bits - level)
            first, own = cells.load(0, "i", _LANES), cells.load(row * _LANES, "i", _LANES)
            swapped = where(own & bit != 0, 0, (first ^ own) & (bit - 1))
            cells.store(row * _LANES, own ^ swapped)
            cells.store(0, first ^ where(own & bit != 0, bit - 1, swapped))
        position.set(zero.spread(_LANES))
        with ir.loop(zero, bits) as level, ir.loop(zero, width) as row:
            digit = (cells.load(row * _LANES, "i", _LANES) >> (bits - 1 - level)) & 1
            position.set((position.get() << 1) | (digit ^ (position.get() & 1)))  # which undoes Gray's code
    return position.get()


def _sort(words: Memory, spare: Memory, count: Value, bits: Value) -> None:
    """Each word is a key above a particle's number. It leaves the numbers, in the stable order of their keys."""
    zero, tallies = count.constant(0), Memory.on_stack(count.builder, 2**_DIGIT_BITS)
    passes = ir.greatest((bits + (_DIGIT_BITS - 1)) // _DIGIT_BITS, 2)
    size = (bits + passes - 1) // passes
    digits, source, target = (zero + 1) << size, Variable(words.address), Variable(spare.address)
    with ir.loop(zero, passes) as done:
        here, there, shift = Memory(source.get()), Memory(target.get()), _PLACE_BITS + done * size
        with ir.loop(zero, digits, _LANES) as digit:
            tallies.store(digit, zero.spread(_LANES))
        with ir.loop(zero, count) as at:
            digit = (here.load(at) >> shift) & (digits - 1)
            tallies.store(digit, tallies.load(digit) + 1)
        reached = Variable(zero.spread(_LANES))
        with ir.loop(zero, digits, _LANES) as digit:
            own = tallies.load(digit, "i", _LANES)
            tallies.store(digit, ir.running(own, operator.add, reached) - own)
        with ir.loop(zero, count) as at:
            word = here.load(at)
            digit = (word >> shift) & (digits - 1)
            place = tallies.load(digit)
            tallies.store(digit, place + 1)
            there.store(place, word)
        source.set(there.address)
        target.set(here.address)
    with ir.loop(zero, count, _LANES) as at:
        words.store(at, Memory(source.get()).load(at, "i", _LANES) & (2**_PLACE_BITS - 1))


def _emit_of_columns(rows: Column, integers: Value, count: Value, order: Column, spare: Column) -> None:
    emit_order(rows.memory, rows.size, integers, count, order.memory, spare.memory)


_order = ir.inline(_emit_of_columns, "ciicc->")


@kernel
def _fill_order(addresses: np.ndarray, integers: int, count: int, order: np.ndarray, spare: np.ndarray) -> None:
    _order(addresses, integers, count, order, spare)


def order_of(rows: list[np.ndarray]) -> np.ndarray:
    """The order of particles by up to `HILBERT_ROWS` contiguous rows of float64 or int64."""
    count = len(rows[0])
    order, spare = np.empty((2, count + _LANES), np.int64)
    integers = sum((row.dtype.kind == "i") << at for at, row in enumerate(rows))
    _fill_order(np.array([row.ctypes.data for row in rows]), integers, count, order, spare)
    return order[:count]
