"""Elementary functions with no call, so that a loop over them vectorises.

`exp`, `log`, `log1p` and `sincos_turns` are for kernels. Each `emit_` function writes the same code for an
`ir.Value` of any width. All but `emit_gammaln` are within 4 ulp.
"""

from __future__ import annotations

import math
import struct

from smcframe.kernels.ir import Value, Variable, fma, inline, polynomial, when, where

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
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)

_LOG2 = math.log(2)
_LOG2_REST = 2.3190468138462996e-17
# Adding this rounds a float to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS, _ROOT_HALF_BITS = struct.unpack("2q", struct.pack("2d", _ROUNDER, math.sqrt(0.5)))


def emit_exp(x: Value) -> Value:
    if not x.lanes:
        return _exp_of_any(x)
    result = Variable(emit_exp_of_moderate(x))
    with when((~(abs(x) < 700.0)).any()):
        result.set(_exp_of_any(x))
    return result.get()


def emit_exp_of_moderate(x: Value) -> Value:
    """The exponential of a number that is known to lie within 700 of zero."""
    series, power = _exp_series(x)
    return (series.bits() + (power << 52)).from_bits()


def _exp_of_any(x: Value) -> Value:
    x = where(x > 710.0, 710.0, x)
    series, power = _exp_series(where(x < -746.0, -746.0, x))
    # 2^power in two factors, each a normal number even where the result is subnormal or infinite.
    biased = power + (2 * 1023 - _ROUNDER_BITS)
    half = biased >> 1
    return series * (half << 52).from_bits() * ((biased - half) << 52).from_bits()


def _exp_series(x: Value) -> tuple[Value, Value]:
    """exp(x) as a number near 1, and a power of two that is held in the low bits."""
    rounded = fma(x, 1 / _LOG2, _ROUNDER)
    power = rounded - _ROUNDER
    rest = fma(power, -_LOG2_REST, fma(power, -_LOG2, x))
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


def emit_log_of_normal(x: Value, bias: Value | float = 1023.0) -> Value:
    """The logarithm of a number that is known to be positive, finite and not subnormal."""
    shifted = x.bits() + ((1023 << 52) - _ROOT_HALF_BITS)
    power = ((shifted >> 52) | _ROUNDER_BITS).from_bits() - (_ROUNDER + bias)
    excess = ((shifted & (2**52 - 1)) + _ROOT_HALF_BITS).from_bits() - 1.0
    ratio = excess / (excess + 2.0)
    square = ratio * ratio
    log_mantissa = fma(ratio, fma(square, polynomial(square, _LOG), -excess), excess)
    return fma(power, _LOG2, fma(power, _LOG2_REST, log_mantissa))


def emit_log1p(x: Value) -> Value:
    total = x + 1.0
    lost = (x - (total - 1.0)) / total
    return emit_log(total) + where(abs(lost) < 1.0, lost, 0.0)


def emit_expm1(x: Value) -> Value:
    """exp(x) - 1, with no loss near 0."""
    held = where(x > 40.0, 40.0, where(x < -40.0, -40.0, x))
    rounded = fma(held, 1 / _LOG2, _ROUNDER)
    power = rounded - _ROUNDER
    rest = fma(power, -_LOG2_REST, fma(power, -_LOG2, held))
    factor = ((rounded.bits() + (1023 - _ROUNDER_BITS)) << 52).from_bits()
    result = Variable(fma(factor, fma(rest * rest, polynomial(rest, _EXP), rest), factor - 1.0))
    with when((x > 40.0).any()):
        result.set(where(x > 40.0, emit_exp(x), result.get()))
    return result.get()


def emit_gammaln(x: Value) -> Value:
    """log(Gamma(x)) for x >= 0, to 1e-14 of the larger of 1 and the result. A negative x gives NaN."""
    # Stirling's series from 10 on. Below, Gamma(x) = Gamma(x + 10) / (x (x + 1) ... (x + 9)).
    small = x < 10.0
    shifted, pair = where(small, x + 10.0, x), x * (x + 9.0)
    product = pair * (pair + 8.0) * ((pair + 14.0) * (pair + 18.0)) * (pair + 20.0)
    inverse = 1.0 / shifted
    series = fma(inverse, polynomial(inverse * inverse, _STIRLING), 0.5 * math.log(2 * math.pi) - 0.5)
    result = fma(shifted - 0.5, emit_log(shifted) - 1.0, series - emit_log(where(small, product, 1.0)))
    return where(x < 0.0, math.nan, result)


def emit_sincos_turns(turns: Value) -> tuple[Value, Value]:
    """The sine and cosine of 2 pi `turns`, for |turns| below 2^49."""
    rounded = fma(turns, 4.0, _ROUNDER)
    rest = fma(turns, 4.0, _ROUNDER - rounded)
    square = rest * rest
    sine, cosine = rest * polynomial(square, _SINE), polynomial(square, (*_COSINE, 1.0))
    quarter = rounded.bits()
    odd = (quarter & 1) != 0
    return _negate(where(odd, cosine, sine), quarter), _negate(where(odd, sine, cosine), quarter + 1)


def _negate(x: Value, quarter: Value) -> Value:
    """-x in the second half of a turn."""
    return (x.bits() ^ ((quarter << 62) & -(2**63))).from_bits()


exp = inline(emit_exp, "f->f")
log = inline(emit_log, "f->f")
log1p = inline(emit_log1p, "f->f")
sincos_turns = inline(emit_sincos_turns, "f->ff")
