"""Elementary functions with no call, so that a loop over them vectorises.

`exp`, `log`, `log1p` and `sincos_turns` are for kernels. Each `emit_` function writes the same code for an
`ir.Value` of any width, and a lane's result never depends on the other lanes. `powers`, `trigonometry`, `remainders`
and `special` hold more of them, and docs/compiler.md has the errors of all.
"""

from __future__ import annotations

import math
import struct

from smcframe.kernels.ir import Value, Variable, copysign, fma, inline, least, patched_by_lane, polynomial, when, where

# Chebyshev interpolants, the highest power first, of: (exp(r) - 1 - r) / r^2 for |r| <= log(2) / 2;
# (2 atanh(s) / s - 2) / s^2 in s^2 <= 0.029438;
# sin(r pi / 2) / r and (cos(r pi / 2) - 1) / r^2 in r^2 <= 1 / 4.
_EXP = (
    2.510038549551032e-08,
    2.7620088445409746e-07,
    2.7557268459997064e-06,
    2.4801521295954376e-05,
    0.00019841269863053618,
    0.0013888888917213717,
    0.008333333333330062,
    0.04166666666662413,
    0.16666666666666669,
    0.5000000000000001,
)
_LOG = (
    0.14616484198366603,
    0.1533171880828007,
    0.18182889209266595,
    0.22222211133642084,
    0.2857142862598255,
    0.3999999999989949,
    0.666666666666667,
)
_SINE = (
    5.633933781537854e-08,
    -3.59864335298231e-06,
    0.0001604411507421909,
    -0.004681754132340976,
    0.07969262624604301,
    -0.6459640975062443,
    1.5707963267948966,
)
_COSINE = (
    -6.329396344967424e-09,
    4.710678405505227e-07,
    -2.5202039028029178e-05,
    0.0009192602745468447,
    -0.020863480763340773,
    0.2536695079010478,
    -1.2337005501361697,
)

LOG2 = math.log(2)
LOG2_REST = 2.3190468138462996e-17
# Adding this rounds a float to a whole number, and leaves that number in the low bits.
ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS, _ROOT_HALF_BITS = struct.unpack("2q", struct.pack("2d", ROUNDER, math.sqrt(0.5)))


def emit_exp(x: Value) -> Value:
    if not x.lanes:
        return _exp_of_any(x)
    result = Variable(emit_exp_of_moderate(x))
    with when((~(abs(x) < 700.0)).any()):
        result.set(_exp_of_any(x))
    return result.get()


def emit_exp_of_moderate(x: Value) -> Value:
    """The exponential of a number that is known to lie within 700 of zero."""
    series, power = exp_series(x)
    return (series.bits() + (power << 52)).from_bits()


def _exp_of_any(x: Value) -> Value:
    return times_power_of_two(*exp_series(clipped(x, -746.0, 710.0)))


def clipped(x: Value, low: float, high: float) -> Value:
    """A NaN stays as it is."""
    x = where(x > high, high, x)
    return where(x < low, low, x)


def times_power_of_two(x: Value, power: Value) -> Value:
    """x 2^power, in two factors, each a normal number even where the result is subnormal or infinite.

    `power` is the bits of a whole number plus `ROUNDER`.
    """
    biased = power + (2 * 1023 - _ROUNDER_BITS)
    half = biased >> 1
    return x * (half << 52).from_bits() * ((biased - half) << 52).from_bits()


def exp_series(x: Value) -> tuple[Value, Value]:
    """exp(x) as a number near 1, and a power of two that is held in the low bits."""
    rounded = fma(x, 1 / LOG2, ROUNDER)
    power = rounded - ROUNDER
    rest = fma(power, -LOG2_REST, fma(power, -LOG2, x))
    return polynomial(rest, (*_EXP, 1.0, 1.0)), rounded.bits()


def emit_log(x: Value) -> Value:
    if not x.lanes:
        return emit_log_of_any(x)
    # The special cases are a third of the work, and a whole vector seldom has one.
    result = Variable(emit_log_of_normal(x))
    with when(((x.bits() - 2**52) >> 53 >= 1023).any()):
        result.set(emit_log_of_any(x))
    return result.get()


def emit_log_of_any(x: Value) -> Value:
    subnormal = x < 2.0**-1022
    result = emit_log_of_normal(where(subnormal, x * 2.0**54, x), where(subnormal, 1023.0 + 54, 1023.0))
    result = where(x < math.inf, result, x)
    return where(x <= 0.0, where(x == 0.0, -math.inf, math.nan), result)


def split_binary(x: Value, bias: Value | float = 1023.0) -> tuple[Value, Value]:
    """A positive normal number as 2^power (1 + excess), where 1 + excess lies between sqrt(1 / 2) and sqrt(2)."""
    shifted = x.bits() + ((1023 << 52) - _ROOT_HALF_BITS)
    power = ((shifted >> 52) | _ROUNDER_BITS).from_bits() - (ROUNDER + bias)
    return power, ((shifted & (2**52 - 1)) + _ROOT_HALF_BITS).from_bits() - 1.0


def emit_log_of_normal(x: Value, bias: Value | float = 1023.0) -> Value:
    """The logarithm of a number that is known to be positive, finite and not subnormal."""
    power, excess = split_binary(x, bias)
    ratio = excess / (excess + 2.0)
    square = ratio * ratio
    log_mantissa = fma(ratio, fma(square, polynomial(square, _LOG), -excess), excess)
    return fma(power, LOG2, fma(power, LOG2_REST, log_mantissa))


def emit_log1p(x: Value) -> Value:
    total = x + 1.0
    lost = (x - (total - 1.0)) / total
    return copysign(emit_log(total) + where(abs(lost) < 1.0, lost, 0.0), x)


def emit_expm1(x: Value) -> Value:
    """exp(x) - 1, with no loss near 0."""
    usual = copysign(_expm1_of_moderate(where(x < -40.0, -40.0, x)), x)
    return patched_by_lane(usual, x > 700.0, emit_exp, x)


def _expm1_of_moderate(x: Value) -> Value:
    rounded = fma(x, 1 / LOG2, ROUNDER)
    power = rounded - ROUNDER
    rest = fma(power, -LOG2_REST, fma(power, -LOG2, x))
    factor = ((rounded.bits() + 1023) << 52).from_bits()
    return fma(factor, fma(rest * rest, polynomial(rest, _EXP), rest), factor - 1.0)


def emit_tanh(x: Value) -> Value:
    rise = _expm1_of_moderate(least(abs(x), 20.0) * 2.0)
    return where(x == x, copysign(rise / (rise + 2.0), x), x)


def emit_logaddexp(a: Value, b: Value) -> Value:
    """log(exp(a) + exp(b)), by NumPy's formula."""
    gap = where(a == b, 0.0, -abs(a - b))
    return where(a > b, a, b) + emit_log1p(emit_exp(gap))


def emit_sincos_turns(turns: Value) -> tuple[Value, Value]:
    """The sine and cosine of 2 pi `turns`, for |turns| below 2^49."""
    rounded = fma(turns, 4.0, ROUNDER)
    rest = fma(turns, 4.0, ROUNDER - rounded)
    square = rest * rest
    sine, cosine = rest * polynomial(square, _SINE), polynomial(square, (*_COSINE, 1.0))
    quarter = rounded.bits()
    odd = (quarter << 63) < 0
    return half_turned(where(odd, cosine, sine), quarter), half_turned(where(odd, sine, cosine), quarter + 1)


def half_turned(x: Value, quarter: Value) -> Value:
    """-x in the second half of a turn."""
    return (x.bits() ^ ((quarter << 62) & -(2**63))).from_bits()


exp = inline(emit_exp, "f->f")
log = inline(emit_log, "f->f")
log1p = inline(emit_log1p, "f->f")
sincos_turns = inline(emit_sincos_turns, "f->ff")
