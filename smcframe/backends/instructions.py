"""The operations that are a few instructions each, by name and by the kind of their last argument.

Each gives the bits that NumPy gives.
"""

from __future__ import annotations

import functools
import math
import operator
import struct
from collections.abc import Callable
from typing import Any

from smcframe.kernels import ir
from smcframe.kernels.elementary import emit_log_of_any
from smcframe.kernels.ir import Value, where

# Adding this to a whole number below 2^51 leaves the number in the low bits. Before AVX-512 there is no vector
# instruction that converts between int64 and float64.
_ROUNDER, _SMALL = 1.5 * 2.0**52, 2**51
(_ROUNDER_BITS,) = struct.unpack("q", struct.pack("d", _ROUNDER))


def _same(a: Value) -> Value:
    return a


def _true(a: Value) -> Value:
    return a if a.element == ir.BOOLEAN else a != 0


def _log_unless(known: Value, answer: Value, a: Value) -> Value:
    result = ir.Variable(answer)
    with ir.when((~known).any()):
        result.set(where(known, answer, emit_log_of_any(a)))
    return result.get()


def _to_integer(a: Value) -> Value:
    """A value that does not fit gives 0. A check flags it."""
    result = ir.Variable((ir.call("trunc", a) + _ROUNDER).bits() - _ROUNDER_BITS)
    with a.builder.if_then((~(abs(a) < float(_SMALL))).any().raw, likely=False):
        result.set(where(abs(a) < 2.0**63, a, 0.0).to_integer())
    return result.get()


def _to_float(a: Value) -> Value:
    if not a.lanes:
        return a.to_float()
    result = ir.Variable((a + _ROUNDER_BITS).from_bits() - _ROUNDER)
    with a.builder.if_then(((a + _SMALL) & -(2 * _SMALL) != 0).any().raw, likely=False):
        result.set(a.to_float())
    return result.get()


def _absolute(a: Value) -> Value:
    return where(a < 0, -a, a)


def _signed(compare: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    """As a signed number of one bit, true is -1."""
    return lambda a, b: compare(b, a)


_ORDER = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
}
_ROUNDING = {"floor": "floor", "ceil": "ceil", "trunc": "trunc", "rint": "rint"}
_OF_INTEGERS: dict[str, Callable[..., Any]] = {"absolute": _absolute, "cast": _to_float}
_BY_KINDS: dict[str, dict[str, Callable[..., Any]]] = {
    "fib": {
        "where": where,
        "equal": operator.eq,
        "not_equal": operator.ne,
        "logical_and": lambda a, b: _true(a) & _true(b),
        "logical_or": lambda a, b: _true(a) | _true(b),
        "logical_xor": lambda a, b: _true(a) ^ _true(b),
        "logical_not": lambda a: ~_true(a),
        "isnan": lambda a: a != a,
    },
    "fi": {
        **_ORDER,
        "add": operator.add,
        "subtract": operator.sub,
        "multiply": operator.mul,
        "negative": operator.neg,
        "positive": _same,
        "square": lambda a: a * a,
        "maximum": lambda a, b: where(a != a, a, where(a > b, a, b)),
        "minimum": lambda a, b: where(a != a, a, where(a < b, a, b)),
        "fmax": lambda a, b: where(b != b, a, where(a > b, a, b)),
        "fmin": lambda a, b: where(b != b, a, where(a < b, a, b)),
        "sign": lambda a: where(a > 0, 1, where(a < 0, -1, where(a == 0, 0, a))),
    },
    "ib": {
        **dict.fromkeys(_ROUNDING, _same),
        "bitwise_and": operator.and_,
        "bitwise_or": operator.or_,
        "bitwise_xor": operator.xor,
        "invert": operator.invert,
        "isinf": lambda a: a != a,
        "isfinite": lambda a: a == a,
    },
    "f": {
        **{name: functools.partial(ir.call, intrinsic) for name, intrinsic in _ROUNDING.items()},
        "divide": operator.truediv,
        "reciprocal": lambda a: 1.0 / a,
        "log_unless": _log_unless,
        "optional": lambda present, a: where(present, a, 0.0),
        "sqrt": ir.sqrt,
        "absolute": abs,
        "fabs": abs,
        "copysign": functools.partial(ir.call, "copysign"),
        "signbit": lambda a: a.bits() < 0,
        "isinf": lambda a: abs(a) == math.inf,
        "isfinite": lambda a: abs(a) < math.inf,
        "cast": _to_integer,
    },
    "i": _OF_INTEGERS,
    "b": {
        **{name: _signed(compare) for name, compare in _ORDER.items()},
        **dict.fromkeys(("add", "maximum", "fmax"), operator.or_),
        **dict.fromkeys(("multiply", "minimum", "fmin"), operator.and_),
        "absolute": _same,
    },
}
INSTRUCTIONS = {
    (name, kind): emit for kinds, group in _BY_KINDS.items() for name, emit in group.items() for kind in kinds
}
