"""`fmod`, `remainder` and `floor_divide` of floats, with NumPy's bits, for an `ir.Value` of any width."""

from __future__ import annotations

import math

from smcframe.kernels.ir import Value, Variable, copysign, floor, fma, loop_while, patched_by_lane, when, where

_LARGEST_QUOTIENT = 2.0**50


def emit_fmod(a: Value, b: Value) -> Value:
    """The exact remainder with the sign of `a`."""
    size, divisor = abs(a), abs(b)
    usual = (size < divisor * _LARGEST_QUOTIENT) & (divisor < math.inf)
    return copysign(patched_by_lane(_left_over(size, divisor), ~usual, _long_division, size, divisor), a)


def _left_over(size: Value, divisor: Value) -> Value:
    """The rounded quotient is right or one too large, and either way the fused product loses nothing."""
    left = fma(-floor(size / divisor), divisor, size)
    return left + where(left < 0.0, divisor, 0.0)


def _long_division(size: Value, divisor: Value) -> Value:
    """The remainder of two scalars that are not negative, 50 bits of the quotient at a time."""
    valid = (size < math.inf) & (divisor > 0.0)
    left, multiple = Variable(where(valid, size, math.nan)), Variable(divisor)
    with when(valid & (size >= divisor)):
        with loop_while(size.builder, lambda: multiple.get() * _LARGEST_QUOTIENT <= size):
            multiple.set(multiple.get() * _LARGEST_QUOTIENT)
        with loop_while(size.builder, lambda: multiple.get() >= divisor):
            left.set(_left_over(left.get(), multiple.get()))
            multiple.set(multiple.get() / _LARGEST_QUOTIENT)
    return left.get()


def emit_remainder(a: Value, b: Value) -> Value:
    """The remainder with the sign of `b`."""
    left = emit_fmod(a, b)
    return copysign(left + where(_opposed(left, b), b, 0.0), b)


def emit_floor_divide(a: Value, b: Value) -> Value:
    left = emit_fmod(a, b)
    quotient = (a - left) / b - where(_opposed(left, b), 1.0, 0.0)
    whole = floor(quotient)
    whole = where(quotient - whole > 0.5, whole + 1.0, whole)
    plain = a / b
    return where(b == 0.0, plain, where(quotient == 0.0, copysign(0.0, plain), whole))


def _opposed(left: Value, b: Value) -> Value:
    return (left != 0.0) & ((left.bits() ^ b.bits()) < 0)
