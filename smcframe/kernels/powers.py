"""Powers and `hypot`, for an `ir.Value` of any width."""

from __future__ import annotations

import math

from smcframe.kernels import coefficients
from smcframe.kernels.elementary import LOG2, LOG2_REST, ROUNDER, clipped, split_binary, times_power_of_two
from smcframe.kernels.ir import (
    Value,
    Variable,
    floor,
    fma,
    long_polynomial,
    patched_by_lane,
    rarely,
    sqrt,
    where,
)

_TWO_THIRDS_REST = 2.0**-53 / 3
# log(2) in two parts. The first has 40 bits, so that its product with any binary exponent is exact.
_LOG2_HIGH = math.floor(LOG2 * 2**40) / 2**40
_LOG2_LOW = (LOG2 - _LOG2_HIGH) + LOG2_REST


def emit_power(x: Value, y: Value) -> Value:
    """x^y as exp(y log x), with the special values of C's `pow`. A power that is a float, such as 10^3, is exact."""
    size = abs(x)
    exponent, low = _log_times(size, y, 1023.0)
    series, power = _exp_of_sum(exponent, low)
    result = Variable((series.bits() + (power << 52)).from_bits())
    moderate = (abs(exponent) < 700.0) & (size >= 2.0**-1022) & (size < math.inf)
    with rarely(~(moderate & (x > 0.0))):
        # Zeros and negative numbers can fill a whole cloud, so they too are served a vector at a time.
        empty = (x == 0.0) & (y > 0.0)
        signed = _signed(where(empty, 0.0, result.get()), x, y)
        result.set(patched_by_lane(signed, ~(moderate | empty), _power_of_any, x, y))
    return result.get()


def _power_of_any(x: Value, y: Value) -> Value:
    size = abs(x)
    subnormal = size < 2.0**-1022
    scaled = where(subnormal, size * 2.0**54, size)
    exponent, low = _log_times(scaled, y, where(subnormal, 1023.0 + 54, 1023.0))
    exponent = where(size == 0.0, y * -math.inf, where(size < math.inf, exponent, y * size))
    series, power = _exp_of_sum(clipped(exponent, -746.0, 710.0), where(abs(exponent) < 746.0, low, 0.0))
    result = times_power_of_two(series, power)
    return _signed(where((y == 0.0) | ((size == 1.0) & ((y == y) | (x > 0.0))), 1.0, result), x, y)


def _signed(result: Value, x: Value, y: Value) -> Value:
    """x^y from |x|^y."""
    whole = floor(y) == y
    odd = whole & (floor(0.5 * y) * 2.0 != y)
    return where(~whole & (x < 0.0) & (x > -math.inf), math.nan, where(odd & (x.bits() < 0), -result, result))


def _log_times(x: Value, y: Value, bias: Value | float) -> tuple[Value, Value]:
    """y log(x) as the sum of two floats, to about 2^-64 of itself, for a positive normal x.

    With x = 2^power m and s = (m - 1) / (m + 1), log(m) = 2 s + 2 s^3 / 3 + ... A name that ends in `low` holds what
    rounding took from the one without.
    """
    power, excess = split_binary(x, bias)
    inverse = 1.0 / (excess + 2.0)
    s = excess * inverse
    s_low = fma(-s, excess, fma(s, -2.0, excess)) * inverse
    square = s * s
    cube = square * s
    cube_low = fma(fma(s, s, -square), s, fma(square, s, -cube))
    third = cube * (2 / 3)
    tail = fma(square, long_polynomial(square, coefficients.ATANH_TAIL), _TWO_THIRDS_REST)
    low = fma(cube, tail, fma(cube_low, 2 / 3, fma(cube, 2 / 3, -third)))
    slope = fma(fma(square, 2.0, 2.0), square, 2.0)
    low = low + fma(s_low, slope, power * _LOG2_LOW)
    first, first_low = _exact_sum(power * _LOG2_HIGH, s + s)
    second, second_low = _exact_sum(first, third)
    log, log_low = _exact_sum(second, low + (first_low + second_low))
    product = y * log
    return product, fma(y, log_low, fma(y, log, -product))


def _exact_sum(larger: Value, smaller: Value) -> tuple[Value, Value]:
    """A sum and what rounding took from it (Dekker, 1971). `larger` may also be 0."""
    total = larger + smaller
    return total, (larger - total) + smaller


def _exp_of_sum(high: Value, low: Value) -> tuple[Value, Value]:
    """`exp_series` of high + low, with an error of little more than its last rounding."""
    rounded = fma(high, 1 / LOG2, ROUNDER)
    power = rounded - ROUNDER
    rest = fma(power, -LOG2, high)
    low = fma(power, -LOG2_REST, low)
    linear, lost = _exact_sum(rest.constant(1.0), rest)
    tail = fma(rest * rest, long_polynomial(rest, coefficients.EXP_TAIL), lost)
    return linear + fma(linear + tail, low, tail), rounded.bits()


def emit_hypot(x: Value, y: Value) -> Value:
    square = _sum_of_squares(x, y)
    usual = ((square > 2.0**-900) & (square < math.inf)) | ((x == 0.0) & (y == 0.0))
    return patched_by_lane(sqrt(square), ~usual, _hypot_of_extremes, x, y)


def _sum_of_squares(x: Value, y: Value) -> Value:
    """The same in either order."""
    x, y = abs(x), abs(y)
    larger, smaller = where(x > y, x, y), where(x > y, y, x)
    return fma(larger, larger, smaller * smaller)


def _hypot_of_extremes(x: Value, y: Value) -> Value:
    scale = where(abs(x) + abs(y) > 1.0, 2.0**-600, 2.0**600)
    result = sqrt(_sum_of_squares(x * scale, y * scale)) / scale
    return where((abs(x) == math.inf) | (abs(y) == math.inf), math.inf, result)
