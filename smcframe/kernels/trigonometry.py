"""The sine, the cosine and the arctangents, in radians, for an `ir.Value` of any width."""

from __future__ import annotations

import math

from llvmlite import ir as llvm

from smcframe.kernels import coefficients
from smcframe.kernels.elementary import ROUNDER, half_turned
from smcframe.kernels.ir import (
    INTEGER,
    Value,
    copysign,
    fma,
    long_polynomial,
    patched_by_lane,
    polynomial,
    where,
    word_at,
)

_QUARTER_TURN = (math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33)
"""pi / 2 as a sum of floats."""
_HUGE_ANGLE = 2.0**36
_DOUBLE_WORD = llvm.IntType(128)


def emit_sin(x: Value) -> Value:
    return where(x == 0.0, x, _sine(x, 0))


def emit_cos(x: Value) -> Value:
    return _sine(x, 1)


def _sine(x: Value, ahead: int) -> Value:
    """The sine of x plus `ahead` quarter turns."""
    rounded = fma(x, 2 / math.pi, ROUNDER)
    quarters = rounded - ROUNDER
    rest = x
    for part in _QUARTER_TURN:
        rest = fma(quarters, -part, rest)
    usual = _sine_near(rounded.bits() + ahead, rest)
    return patched_by_lane(usual, abs(x) > _HUGE_ANGLE, lambda x: _sine_of_huge(x, ahead), x)


def _sine_near(quarter: Value, rest: Value) -> Value:
    """The sine of `quarter` pi / 2 + `rest`, for |rest| <= pi / 4."""
    square = rest * rest
    sine = fma(rest * square, polynomial(square, coefficients.SINE), rest)
    cosine = polynomial(square, (*coefficients.COSINE, -0.5, 1.0))
    return half_turned(where((quarter << 63) < 0, cosine, sine), quarter)


def _sine_of_huge(x: Value, ahead: int) -> Value:
    """Payne and Hanek's reduction (1983) of a scalar: only 192 bits of 1 / (2 pi) bear on the fraction of a turn."""
    bits = abs(x).bits()
    mantissa = _widened((bits & (2**52 - 1)) | 2**52)
    place = (bits >> 52) + (64 - 1075)
    words = [_widened(word_at(coefficients.INVERSE_TURN, (place >> 6) + at)) for at in range(4)]
    first, second, third = ((((words[at] << 64) | words[at + 1]) << _widened(place & 63)) >> 64 for at in range(3))
    turns = ((mantissa * first) << 64) + mantissa * second + ((mantissa * third) >> 64)
    turns = where(x < 0.0, -turns, turns)
    quarter = ((turns + 2**125) >> 126).cast("trunc", INTEGER)
    left = turns << 2
    high = left.shift_signed(76).cast("trunc", INTEGER).to_float() * 2.0**-52
    middle = ((left >> 24) & (2**52 - 1)).cast("trunc", INTEGER).to_float() * 2.0**-104
    fraction = high + middle
    low = fma((left & (2**24 - 1)).cast("trunc", INTEGER).to_float(), 2.0**-128, (high - fraction) + middle)
    rest = fma(fraction, _QUARTER_TURN[0], fma(fraction, _QUARTER_TURN[1], low * _QUARTER_TURN[0]))
    return where(abs(x) < math.inf, _sine_near(quarter + ahead, rest), math.nan)


def _widened(word: Value) -> Value:
    return word.cast("zext", _DOUBLE_WORD)


def emit_arctan(x: Value) -> Value:
    return emit_arctan2(x, x.constant(1.0))


def emit_arctan2(y: Value, x: Value) -> Value:
    return patched_by_lane(_angle(y, x), ~(abs(x) + abs(y) < math.inf), _angle_of_extremes, y, x)


def _angle(y: Value, x: Value) -> Value:
    """A whole number of eighth turns, plus or minus the arctangent of a ratio that is at most 1 / 2."""
    steep, behind = abs(y) > abs(x), x.bits() < 0
    larger, smaller = where(steep, abs(y), abs(x)), where(steep, abs(x), abs(y))
    diagonal = smaller + smaller > larger
    below = larger + where(diagonal, smaller, 0.0)
    ratio = (smaller - where(diagonal, larger, 0.0)) / where(below > 5e-324, below, 5e-324)
    eighths = where(diagonal, 1.0, 0.0)
    eighths = where(steep, 2.0 - eighths, eighths)
    eighths = where(behind, 4.0 - eighths, eighths)
    ratio = where(steep ^ behind, -ratio, ratio)
    square = ratio * ratio
    tail = fma(ratio * square, long_polynomial(square, coefficients.ARCTAN), eighths * (_QUARTER_TURN[1] / 2))
    return copysign(fma(eighths, math.pi / 4, ratio + tail), y)


def _angle_of_extremes(y: Value, x: Value) -> Value:
    infinite = (abs(x) == math.inf) | (abs(y) == math.inf)
    shrunk = (where(infinite, copysign(where(abs(each) == math.inf, 1.0, 0.0), each), 0.5 * each) for each in (y, x))
    return where((x == x) & (y == y), _angle(*shrunk), math.nan)
