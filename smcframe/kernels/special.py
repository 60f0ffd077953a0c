"""The error functions, the normal distribution function and `gammaln`, for an `ir.Value` of any width."""

from __future__ import annotations

import math

from smcframe.kernels import coefficients
from smcframe.kernels.elementary import (
    clipped,
    emit_log,
    emit_log_of_any,
    emit_log_of_normal,
    emit_sincos_turns,
    exp_series,
    times_power_of_two,
)
from smcframe.kernels.ir import (
    Value,
    call,
    copysign,
    floor,
    fma,
    long_polynomial,
    patched,
    patched_by_lane,
    polynomial,
    where,
)

_ROOT_HALF = math.sqrt(0.5)
_STIRLING_FROM = 8.25


def scaled_erfc(x: Value) -> Value:
    """exp(x^2) erfc(x) for x >= 0, in the form of Shepherd and Laframboise (1981). It is exactly 1 at 0."""
    x = where(x > 1e300, 1e300, x)
    share = x / (x + 4.0)
    return fma(share, long_polynomial(fma(share, 2.0, -1.0), coefficients.SCALED_ERFC), 1.0) / fma(x, 2.0, 1.0)


def _times_bell(factor: Value, x: Value, rate: float) -> Value:
    """`factor` exp(-rate x^2), for x >= 0. The square's rounding, which the exponential magnifies, is put back."""
    x = clipped(x, 0.0, math.sqrt(750 / rate))
    exponent = (x * -rate) * x
    series, power = exp_series(exponent)
    return times_power_of_two(fma(factor, fma(x * -rate, x, -exponent), factor) * series, power)


def _erfc_of_size(size: Value) -> Value:
    return _times_bell(scaled_erfc(size), size, 1.0)


def emit_erf(x: Value) -> Value:
    near = fma(x, long_polynomial(x * x, coefficients.ERF), x)
    return patched(near, abs(x) > 1.0, lambda: copysign(1.0 - _erfc_of_size(abs(x)), x))


def emit_erfc(x: Value) -> Value:
    tail = _erfc_of_size(abs(x))
    return where(x < 0.0, 2.0 - tail, tail)


def emit_ndtr(x: Value) -> Value:
    """The standard normal distribution function."""
    tail = _times_bell(0.5 * scaled_erfc(abs(x) * _ROOT_HALF), abs(x), 0.5)
    return where(x > 0.0, 1.0 - tail, tail)


def emit_log_ndtr(x: Value) -> Value:
    scaled = 0.5 * scaled_erfc(abs(x) * _ROOT_HALF)
    tail = _times_bell(scaled, abs(x), 0.5)
    below = 1.0 - tail
    log = emit_log_of_normal(where(x > 0.0, below, scaled))
    return where(x > 0.0, log + ((1.0 - below) - tail) / below, fma(x * -0.5, x, log))


def emit_gammaln(x: Value) -> Value:
    """log |Gamma(x)|. Below -1 / 2 it is a difference, whose error near its zeros is absolute and not relative."""
    reflected = x < -0.5
    direct = _gammaln(where(reflected, -x, x))
    return patched_by_lane(direct, reflected, _reflection, x, direct)


def _gammaln(x: Value) -> Value:
    """For x >= -1 / 2: Stirling's series, or else steps of Gamma(x + 1) = x Gamma(x) to an argument near 2."""
    large = ~(x < _STIRLING_FROM)
    whole = floor(x + 0.75)
    rest = x - whole
    product = where(whole < 2.0, abs(fma(where(whole < 1.0, x, 0.0), x, x)), 1.0)
    for step in range(1, int(_STIRLING_FROM) - 1):
        product = product * where(whole >= step + 2.0, x - float(step), 1.0)
    log = emit_log(where(large, x, product))
    stepped = fma(rest, long_polynomial(rest, coefficients.GAMMALN), where(whole < 2.0, 0.0 - log, log))
    inverse = 1.0 / x
    series = fma(inverse, polynomial(inverse * inverse, coefficients.STIRLING), 0.4189385332046727)  # log(2 pi / e) / 2
    return where(large, fma(x - 0.5, log - 1.0, series), stepped)


def _reflection(x: Value, mirrored: Value) -> Value:
    """By Gamma(x) Gamma(-x) = -pi / (x sin(pi x)), given `mirrored`, the value at -x."""
    sine, _ = emit_sincos_turns(0.5 * (x - call("rint", x)))
    return where(floor(x) == x, math.inf, -emit_log_of_any(abs(x * sine) / math.pi) - mirrored)
