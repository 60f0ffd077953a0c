"""The ufuncs that a model may call on the card, in scalar code.

Those of `kernels.functions` give the CPU's bits. For the others the CPU calls NumPy's or SciPy's own loops, which no
card can run, so they are written here, and agree with those to rounding.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from smcframe.backends.cuda import tails
from smcframe.kernels import ir
from smcframe.kernels.elementary import LOG2, emit_exp, emit_expm1, emit_log, emit_log1p
from smcframe.kernels.functions import FUNCTIONS
from smcframe.kernels.ir import Value, Variable, copysign, sqrt, where
from smcframe.kernels.powers import emit_hypot, emit_power
from smcframe.kernels.special import emit_gammaln
from smcframe.kernels.trigonometry import emit_arctan2, emit_cos, emit_sin

_HUGE = 1e150
"""Beyond this, a square would overflow."""


def _sinh(x: Value) -> Value:
    rise = emit_expm1(0.5 * abs(x))  # of half the argument, so that nothing overflows before the result does
    half = rise + 1.0
    return copysign(where(abs(x) > 40.0, 0.5 * half * half, _cosh(0.5 * x) * (rise + rise / half)), x)


def _cosh(x: Value) -> Value:
    half = emit_exp(0.5 * abs(x))
    return 0.5 * half * half + 0.5 / half / half


def _arcsinh(x: Value) -> Value:
    usual = emit_log1p(abs(x) + x * x / (1.0 + emit_hypot(x, x.constant(1.0))))
    return copysign(where(abs(x) > _HUGE, emit_log(abs(x)) + LOG2, usual), x)


def _arccosh(x: Value) -> Value:
    return where(x > _HUGE, emit_log(x) + LOG2, emit_log1p((x - 1.0) + sqrt(x - 1.0) * sqrt(x + 1.0)))


def _arctanh(x: Value) -> Value:
    return copysign(0.5 * emit_log1p(2.0 * abs(x) / (1.0 - abs(x))), x)


def _other_leg(x: Value) -> Value:
    return sqrt((1.0 - x) * (1.0 + x))


def _log2(x: Value) -> Value:
    return _whole_if_exact(emit_log(x) / LOG2, 2.0, x)


def _log10(x: Value) -> Value:
    return _whole_if_exact(emit_log(x) / math.log(10), 10.0, x)


def _whole_if_exact(log: Value, base: float, x: Value) -> Value:
    """A model may take the floor of the log of a round number."""
    whole = ir.call("rint", log)
    return where(emit_power(x.constant(base), whole) == x, whole, log)


def _cbrt(x: Value) -> Value:
    root = emit_power(abs(x), x.constant(1 / 3))
    better = root + (abs(x) / (root * root) - root) / 3.0
    return copysign(where(better == better, better, root), x)


def _times(log: Callable[[Value], Value]) -> Callable[[Value, Value], Value]:
    return lambda x, y: where((x == 0.0) & (y == y), 0.0, x * log(y))


def _i0e(x: Value) -> Value:
    """exp(-|x|) I0(x), by its power series, or beyond 20 by its asymptotic one."""
    size = abs(x)
    is_small, term, total = size < 20.0, Variable(x.constant(1.0)), Variable(x.constant(1.0))
    with ir.loop(x.constant(1, ir.INTEGER), x.constant(41, ir.INTEGER)) as number:
        k = number.to_float()
        ratio = where(is_small, 0.25 * size * size / (k * k), (k - 0.5) * (k - 0.5) / (2.0 * k * size))
        term.set(term.get() * ratio)
        total.add(term.get())
    return total.get() * where(is_small, emit_exp(-size), 1.0 / (math.sqrt(2 * math.pi) * sqrt(size)))


def _divided(a: Value, b: Value) -> tuple[Value, Value]:
    """NumPy's quotient and remainder of integers, which are 0 if `b` is."""
    divisor = where((b == 0) | (b == -1), 1, b)
    quotient = Value(a.builder, a.builder.sdiv(a.raw, divisor.raw))
    left = a - quotient * divisor
    rounds_up = (left != 0) & ((left ^ b) < 0)
    quotient = where(b == 0, 0, where(b == -1, -a, where(rounds_up, quotient - 1, quotient)))
    return quotient, where(rounds_up, left + b, left)


def _whole_power(base: Value, exponent: Value) -> Value:
    product, square, left = Variable(base.constant(1)), Variable(base), Variable(exponent)
    with ir.loop_while(base.builder, lambda: left.get() > 0):
        product.set(product.get() * where(left.get() & 1 != 0, square.get(), 1))
        square.set(square.get() * square.get())
        left.set(left.get() >> 1)
    return product.get()


OF_FLOATS: dict[str, Callable[..., Value]] = {
    **FUNCTIONS,
    **tails.FUNCTIONS,
    "tan": lambda x: emit_sin(x) / emit_cos(x),
    "arcsin": lambda x: emit_arctan2(x, _other_leg(x)),
    "arccos": lambda x: emit_arctan2(_other_leg(x), x),
    "sinh": _sinh,
    "cosh": _cosh,
    "arcsinh": _arcsinh,
    "arccosh": _arccosh,
    "arctanh": _arctanh,
    "exp2": lambda x: emit_power(x.constant(2.0), x),
    "float_power": emit_power,
    "log2": _log2,
    "log10": _log10,
    "cbrt": _cbrt,
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "heaviside": lambda x, middle: where(x == 0.0, middle, where(x > 0.0, 1.0, where(x < 0.0, 0.0, x))),
    "expit": lambda x: 1.0 / (1.0 + emit_exp(-x)),
    "log_expit": lambda x: ir.least(x, 0.0) - emit_log1p(emit_exp(-abs(x))),
    "logit": lambda p: where(abs(p - 0.5) < 0.2, 2.0 * _arctanh(2.0 * p - 1.0), emit_log(p / (1.0 - p))),
    "xlogy": _times(emit_log),
    "xlog1py": _times(emit_log1p),
    "betaln": lambda a, b: emit_gammaln(a) + emit_gammaln(b) - emit_gammaln(a + b),
    "i0e": _i0e,
}
OF_INTEGERS: dict[str, Callable[..., Value]] = {
    "floor_divide": lambda a, b: _divided(a, b)[0],
    "remainder": lambda a, b: _divided(a, b)[1],
    "power": _whole_power,
    "left_shift": lambda a, b: where(b >> 6 == 0, a << (b & 63), 0),
    "right_shift": lambda a, b: a.shift_signed(where(b >> 6 == 0, b, 63)),
}
