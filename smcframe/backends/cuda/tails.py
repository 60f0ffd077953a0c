"""Distribution functions and their inverses in scalar code, by their names in `scipy.special`.

Truncated and censored distributions need them. The series and the continued fractions are those of Abramowitz and
Stegun (1964), 6.5.29, 6.5.31 and 26.5.8. They lose about as many digits as the shapes have before the point.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from smcframe.kernels import ir
from smcframe.kernels.elementary import LOG2, emit_exp, emit_expm1, emit_log
from smcframe.kernels.ir import Value, Variable, where
from smcframe.kernels.special import emit_gammaln, emit_log_ndtr, scaled_erfc

Tails = tuple[Value, Value]
"""The probabilities below and above a point."""
_MOST_TERMS = 1e6
"""Enough for shapes up to 10^10. A sum that has not settled by then gives NaN."""
_SETTLED, _TINY = 2e-16, 1e-300


def _lower_quantile(log_p: Value) -> Value:
    """The normal quantile for p <= 1 / 2. log Phi is concave, so Newton's method rises to it from any point below."""
    x = Variable(-math.sqrt(2) * ir.sqrt(-log_p))
    with ir.loop(log_p.constant(0, ir.INTEGER), log_p.constant(6, ir.INTEGER)):
        mills_ratio = math.sqrt(math.pi / 2) * scaled_erfc(abs(x.get()) * math.sqrt(0.5))
        step = (log_p - emit_log_ndtr(x.get())) * mills_ratio
        x.add(where(abs(step) < math.inf, step, 0.0))
    return x.get()


def _ndtri(p: Value) -> Value:
    x = _lower_quantile(emit_log(where(p > 0.5, 1.0 - p, p)))
    return where(p > 0.5, -x, x)


def _ndtri_exp(log_p: Value) -> Value:
    x = _lower_quantile(where(log_p > -LOG2, emit_log(-emit_expm1(log_p)), log_p))
    return where(log_p > -LOG2, -x, x)


def _fraction(first: Value, terms: Callable[[Value], tuple[Value, Value]]) -> Value:
    """first + a_1 / (b_1 + a_2 / (b_2 + ...)) by Lentz's method, where `terms(k)` gives a_k and b_k."""

    def nonzero(x: Value) -> Value:
        return where(abs(x) < _TINY, _TINY, x)

    value, upper, lower = Variable(nonzero(first)), Variable(nonzero(first)), Variable(first.constant(0.0))
    k, change = Variable(first.constant(1.0)), Variable(first.constant(0.0))
    with ir.loop_while(first.builder, lambda: (abs(change.get() - 1.0) > 2 * _SETTLED) & (k.get() < _MOST_TERMS)):
        a, b = terms(k.get())
        lower.set(1.0 / nonzero(b + a * lower.get()))
        upper.set(nonzero(b + a / upper.get()))
        change.set(upper.get() * lower.get())
        value.set(value.get() * change.get())
        k.add(1)
    return where(k.get() < _MOST_TERMS, value.get(), math.nan)


def _gamma_tails(a: Value, x: Value) -> Tails:
    front, is_low = emit_exp(a * emit_log(x) - x - emit_gammaln(a)), x < a + 1.0
    found = Variable(x.constant(0.0))
    with ir.when(is_low & (front > 0.0)):
        term, total, k = Variable(1.0 / a), Variable(1.0 / a), Variable(x.constant(1.0))
        with ir.loop_while(x.builder, lambda: (term.get() > _SETTLED / 8 * total.get()) & (k.get() < _MOST_TERMS)):
            term.set(term.get() * x / (a + k.get()))
            total.add(term.get())
            k.add(1)
        found.set(where(k.get() < _MOST_TERMS, front * total.get(), math.nan))
    with ir.when(~is_low & (front > 0.0)):
        found.set(front / _fraction(x + 1.0 - a, lambda k: (k * (a - k), x + 1.0 - a + 2.0 * k)))
    valid = (a >= 0.0) & (x >= 0.0) & (a + x > 0.0)
    return _both(where(valid, where(a == 0.0, where(is_low, 1.0, 0.0), found.get()), math.nan), is_low)


def _beta_tails(a: Value, b: Value, x: Value, rest: Value) -> Tails:
    """`rest` is 1 - x, which the caller may know better than a subtraction would tell."""
    log_beta = emit_gammaln(a) + emit_gammaln(b) - emit_gammaln(a + b)
    front, is_low = emit_exp(a * emit_log(x) + b * emit_log(rest) - log_beta), x * (a + b + 2.0) < a + 1.0
    p, q, z = where(is_low, a, b), where(is_low, b, a), where(is_low, x, rest)

    def terms(k: Value) -> tuple[Value, Value]:
        m = ir.floor(0.5 * k)
        above = where(k == 2.0 * m, m * (q - m), -(p + m) * (p + q + m))
        return above * z / ((p + k - 1.0) * (p + k)), k.constant(1.0)

    found = Variable(x.constant(0.0))
    with ir.when(front > 0.0):
        found.set(front / (p * _fraction(x.constant(1.0), terms)))
    return _both(where((a > 0.0) & (b > 0.0) & (x >= 0.0) & (rest >= 0.0), found.get(), math.nan), is_low)


def _both(tail: Value, is_low: Value) -> Tails:
    return where(is_low, tail, 1.0 - tail), where(is_low, 1.0 - tail, tail)


def _size_tails(freedom: Value, size: Value) -> Tails:
    """Those of the absolute value of Student's t."""
    odds = size * size / freedom
    return _beta_tails(size.constant(0.5), 0.5 * freedom, 1.0 / (1.0 + 1.0 / odds), 1.0 / (1.0 + odds))


def _stdtr(freedom: Value, t: Value) -> Value:
    beyond = 0.5 * _size_tails(freedom, abs(t))[1]
    return where(t > 0.0, 1.0 - beyond, beyond)


def _inverse(tails: Callable[[Value], Tails], side: int, p: Value, greatest: float) -> Value:
    """The point up to `greatest` at which a tail is p. Floats rise with their bits, which 63 halvings settle."""
    low, high = Variable(p.constant(0, ir.INTEGER)), Variable(p.constant(greatest).bits())
    valid = Variable((p >= 0.0) & (p <= 1.0))
    is_upper, small = (p > 0.5) ^ bool(side), ir.least(p, 1.0 - p)  # the smaller tail has the more digits
    with ir.loop_while(p.builder, lambda: valid.get() & (low.get() < high.get())):
        middle = (low.get() + high.get()) >> 1
        below, above = tails(middle.from_bits())
        is_past = where(is_upper, above < small, below >= small)
        high.set(where(is_past, middle, high.get()))
        low.set(where(is_past, low.get(), middle + 1))
        valid.set(below == below)
    return where(valid.get(), low.get().from_bits(), math.nan)


def _stdtrit(freedom: Value, p: Value) -> Value:
    size = _inverse(lambda t: _size_tails(freedom, t), 1, 2.0 * where(p > 0.5, 1.0 - p, p), math.inf)
    return where(p < 0.5, -size, size)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "ndtri": _ndtri,
    "ndtri_exp": _ndtri_exp,
    "gammainc": lambda a, x: _gamma_tails(a, x)[0],
    "gammaincc": lambda a, x: _gamma_tails(a, x)[1],
    "gammaincinv": lambda a, p: _inverse(lambda x: _gamma_tails(a, x), 0, p, math.inf),
    "gammainccinv": lambda a, p: _inverse(lambda x: _gamma_tails(a, x), 1, p, math.inf),
    "betainc": lambda a, b, x: _beta_tails(a, b, x, 1.0 - x)[0],
    "betaincc": lambda a, b, x: _beta_tails(a, b, x, 1.0 - x)[1],
    "betaincinv": lambda a, b, p: _inverse(lambda x: _beta_tails(a, b, x, 1.0 - x), 0, p, 1.0),
    "betainccinv": lambda a, b, p: _inverse(lambda x: _beta_tails(a, b, x, 1.0 - x), 1, p, 1.0),
    "stdtr": _stdtr,
    "stdtrit": _stdtrit,
}
