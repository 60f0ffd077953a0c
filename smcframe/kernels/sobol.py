"""Scrambled Sobol points with an address: particle i takes point i, and each draw number is one coordinate.

The direction numbers are those of Joe and Kuo (2008). Each coordinate is scrambled afresh at each step, by the hash of
Laine and Karras (2011), which stands for Owen's nested scrambling. A random shift of all its digits then makes each
point exactly uniform.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from smcframe.kernels import ir, philox
from smcframe.kernels.elementary import emit_log_of_normal
from smcframe.kernels.ir import Column, Value, Variable, where
from smcframe.kernels.jit import kernel

_SEEDS = (
    (1, 0, (1,)), (2, 1, (1, 3)), (3, 1, (1, 3, 1)), (3, 2, (1, 1, 1)), (4, 1, (1, 1, 3, 3)), (4, 4, (1, 3, 5, 13)),
    (5, 2, (1, 1, 5, 5, 17)), (5, 4, (1, 1, 5, 5, 5)), (5, 7, (1, 1, 7, 11, 19)), (5, 11, (1, 1, 5, 1, 1)),
    (5, 13, (1, 1, 1, 3, 11)), (5, 14, (1, 3, 5, 5, 31)), (6, 1, (1, 3, 3, 9, 7, 49)), (6, 13, (1, 1, 1, 15, 21, 21)),
    (6, 16, (1, 3, 1, 13, 27, 49)),
)  # fmt: skip
"""For each coordinate after the first: its polynomial's degree, its inner coefficients, and its first numbers."""
COORDINATES = len(_SEEDS) + 1
"""Later draws are ordinary random numbers: points are hardly more even than those in so many dimensions."""
_DIGITS, _LANE_DIGITS = 40, 4
_LANES = 2**_LANE_DIGITS
_QUANTILE = (
    -0.1060751130261, 0.05820039401257, 0.7864556900623, -0.5040543785906, -2.522271631678, 1.895230979473,
    4.471345615234, -3.991106007932, -4.557814466974, 4.994158406155, 2.399045380401, -3.510324934303, -0.4360176099095,
    1.043671711271, 0.2896934568683, -0.09505725412601, -0.5423519115841, 0.4248823881112, -0.01489176094616,
    -0.2391564561823, 0.3076645215315, -0.250349734749, 0.14048604839, -0.04103918096228, -0.02874048248984,
    0.08433742307244, -0.1554905816659, 3.647533897264, 4.739204235549,
)  # fmt: skip
"""The normal quantile over 2u - 1, as a polynomial in sqrt(2 - log(4u(1 - u))). Its relative error is below 2e-10."""
_LEAST_ROOT, _GREATEST_ROOT = 2**0.5, 38**0.5


def directions() -> list[list[int]]:
    """Each coordinate's direction numbers, with the digit after the binary point as the lowest bit."""
    rows = [[1] * _DIGITS]
    for degree, inner, first in _SEEDS:
        numbers = list(first)
        while len(numbers) < _DIGITS:
            number = numbers[-degree] ^ (numbers[-degree] << degree)
            for back in range(1, degree):
                number ^= (inner >> (degree - 1 - back) & 1) * (numbers[-back] << back)
            numbers.append(number)
        rows.append(numbers)
    return [[int(f"{number:0{at + 1}b}"[::-1], 2) for at, number in enumerate(row)] for row in rows]


def _points(key: Value, step: Value, draw: Value, start: Value, out: Column) -> Iterator[tuple[Value, Value]]:
    """A `for` loop over offsets into `out`, each with the uniforms of the particles from there on."""
    zero = start.constant(0)
    table = ir.Memory.of_floats(key.builder, [float(each) for row in directions() for each in row]) + draw * _DIGITS
    scramble, shift = philox.emit_words(key, step, draw, zero)
    lanes, within = ir.count_from(zero, _LANES), zero.spread(_LANES)
    for digit in range(_LANE_DIGITS):
        within = within ^ where((lanes >> digit) & 1 != 0, table.load(digit, "f").to_integer(), 0)
    with ir.loop(-(start & (_LANES - 1)), out.size, _LANES) as offset:
        shared, left = Variable(zero), Variable(start + offset)
        with ir.loop_while(key.builder, lambda: left.get() != 0):
            lowest = ir.call("ctpop", (left.get() & -left.get()) - 1)
            shared.set(shared.get() ^ table.load(lowest, "f").to_integer())
            left.set(left.get() & (left.get() - 1))
        # A sum or a product changes each digit by those before it alone, as a nested scrambling must.
        digits = within ^ shared.get()
        digits = ((digits ^ (digits * 0x3D20ADEA)) + scramble) * ((scramble >> 32) | 1)
        for even in (0x05526C56, 0x53A22864):
            digits = digits ^ (digits * even)
        yield offset, philox.uniform_of(ir.call("bitreverse", digits) ^ shift)


def emit_normal_quantile(uniform: Value) -> Value:
    root = ir.sqrt(2.0 - emit_log_of_normal(4.0 * uniform * (1.0 - uniform)))
    scaled = (root - _LEAST_ROOT) * (2 / (_GREATEST_ROOT - _LEAST_ROOT)) - 1.0
    return (2.0 * uniform - 1.0) * ir.long_polynomial(scaled, _QUANTILE)


def emit_fill_uniform(key: Value, step: Value, draw: Value, start: Value, out: Column) -> None:
    with ir.either(draw < COORDINATES) as (even, random):
        with even:
            for offset, uniforms in _points(key, step, draw, start, out):
                out.store(offset, uniforms)
        with random:
            philox.emit_fill_uniform(key, step, draw, start, out)


def emit_fill_normal(key: Value, step: Value, draw: Value, start: Value, out: Column) -> None:
    emit_fill_uniform(key, step, draw, start, out)
    with ir.loop(start.constant(0), out.size, _LANES) as offset:
        out.store(offset, emit_normal_quantile(out.load(offset, _LANES, 0.5)))


_fill_uniform, _fill_normal = ir.inline(emit_fill_uniform, "iiiic->"), ir.inline(emit_fill_normal, "iiiic->")


@kernel
def fill_uniform(key: int, step: int, draw: int, start: int, out: np.ndarray) -> None:
    _fill_uniform(key, step, draw, start, out)


@kernel
def fill_normal(key: int, step: int, draw: int, start: int, out: np.ndarray) -> None:
    _fill_normal(key, step, draw, start, out)
