"""Numbers and vectors, whose operators write instructions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, codegen, config

FLOAT, INTEGER, SHORT, BOOLEAN, LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(16), ir.IntType(1), ir.IntType(32)
# Whether kernels are compiled for AVX-512. It sets how many lanes fit in the registers, and never a result.
_FEATURES = getattr(config, "CPU_FEATURES", None)
WIDE = "+avx512f" in (codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES)
REGISTER = 8 if WIDE else 4
"""The lanes of one register."""


def _arithmetic(on_floats: str, on_integers: str, reflected: bool = False) -> Callable[[Value, Any], Value]:
    def method(self: Value, other: Any) -> Value:
        a, b = _alike(other, self) if reflected else _alike(self, other)
        instruction = getattr(self.builder, on_floats if self.element == FLOAT else on_integers)
        return Value(self.builder, instruction(a.raw, b.raw))

    return method


def _comparison(sign: str) -> Any:
    def method(self: Value, other: Any) -> Value:
        a, b = _alike(self, other)
        on_floats = self.builder.fcmp_unordered if sign == "!=" else self.builder.fcmp_ordered
        instruction = on_floats if self.element == FLOAT else self.builder.icmp_signed
        return Value(self.builder, instruction(sign, a.raw, b.raw))

    return method


class Value:
    """The LLVM value `raw`, with the builder that its operators write to. `>>` and `//` ignore signs."""

    __slots__ = ("builder", "raw")

    def __init__(self, builder: ir.IRBuilder, raw: Any) -> None:
        self.builder, self.raw = builder, raw

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", reflected=True)
    __floordiv__ = _arithmetic("", "udiv")
    __and__, __or__, __xor__ = _arithmetic("", "and_"), _arithmetic("", "or_"), _arithmetic("", "xor")
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")
    shift_signed = _arithmetic("", "ashr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = _comparison("=="), _comparison("!=")

    def __neg__(self) -> Value:
        return Value(self.builder, self.builder.fneg(self.raw)) if self.element == FLOAT else 0 - self

    def __invert__(self) -> Value:
        return self ^ -1

    def __abs__(self) -> Value:
        return call("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a Value is not known until the kernel runs: use where() or when()")

    @property
    def lanes(self) -> int:
        """The vector's length, or 0 for a scalar."""
        return self.raw.type.count if isinstance(self.raw.type, ir.VectorType) else 0

    @property
    def element(self) -> Any:
        return self.raw.type.element if self.lanes else self.raw.type

    def constant(self, number: float, element: Any = None) -> Value:
        """`number` at this value's width, and of its type unless `element` is given."""
        element = element or self.element
        number = float(number) if element == FLOAT else int(number)
        return Value(self.builder, ir.Constant(element, number)).spread(self.lanes)

    def spread(self, lanes: int) -> Value:
        """A scalar repeated across `lanes` lanes. A vector stays as it is."""
        if self.lanes or not lanes:
            return self
        empty = ir.Constant(ir.VectorType(self.element, 1), ir.Undefined)
        single = Value(self.builder, self.builder.insert_element(empty, self.raw, LANE(0)))
        return shuffle(single, single, [0] * lanes)

    def lane(self, index: Value | int) -> Value:
        """One element of a vector. A scalar stands for all lanes."""
        if not self.lanes:
            return self
        place = index.raw if isinstance(index, Value) else LANE(index)
        return Value(self.builder, self.builder.extract_element(self.raw, place))

    def with_lane(self, index: Value, scalar: Value) -> Value:
        return Value(self.builder, self.builder.insert_element(self.raw, scalar.raw, index.raw))

    def bits(self) -> Value:
        """The integer with this float's bits."""
        return self.cast("bitcast", INTEGER)

    def from_bits(self) -> Value:
        """The float with this integer's bits."""
        return self.cast("bitcast", FLOAT)

    def to_float(self, signed: bool = True) -> Value:
        """Before AVX-512, only an integer that is not `signed` is converted a vector at a time."""
        return self.cast("sitofp" if signed and self.element != BOOLEAN else "uitofp", FLOAT)

    def to_integer(self) -> Value:
        return self.cast("fptosi", INTEGER)

    def to_short(self) -> Value:
        return self.cast("trunc", SHORT)

    def any(self) -> Value:
        """Whether a boolean is true in any lane."""
        if not self.lanes:
            return self
        return Value(self.builder, self.builder.bitcast(self.raw, ir.IntType(self.lanes))) != 0

    def count(self) -> Value:
        """The number of lanes in which a boolean vector is true."""
        return Value(self.builder, self.builder.ctpop(self.mask().raw))

    def mask(self) -> Value:
        """An integer with a bit for each lane of a boolean vector."""
        return Value(self.builder, self.builder.bitcast(self.raw, ir.IntType(self.lanes))).cast("zext", INTEGER)

    def cast(self, instruction: str, element: Any) -> Value:
        kind = ir.VectorType(element, self.lanes) if self.lanes else element
        return Value(self.builder, getattr(self.builder, instruction)(self.raw, kind))


def _alike(*operands: Any) -> list[Value]:
    """Values and Python numbers, as Values of one width."""
    values = [each for each in operands if isinstance(each, Value)]
    lanes = max(each.lanes for each in values)
    return [(each if isinstance(each, Value) else values[0].constant(each)).spread(lanes) for each in operands]


def suffix(value: Value) -> str:
    """How an intrinsic's name spells this value's type."""
    return (f"v{value.lanes}" if value.lanes else "") + ("f64" if value.element == FLOAT else str(value.element))


def call_declared(builder: ir.IRBuilder, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    """Any intrinsic, on raw LLVM values."""
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def call(name: str, *operands: Any) -> Value:
    """An LLVM intrinsic whose operands and result are all of one type, such as "floor"."""
    values = _alike(*operands)
    first = values[0]
    raw = call_declared(first.builder, f"llvm.{name}.{suffix(first)}", first.raw.type, [v.raw for v in values])
    return Value(first.builder, raw)


def fma(a: Any, b: Any, c: Any) -> Value:
    """a * b + c, rounded once."""
    return call("fma", a, b, c)


def sqrt(x: Value) -> Value:
    return call("sqrt", x)


def floor(x: Value) -> Value:
    return call("floor", x)


def copysign(size: Value | float, sign: Value) -> Value:
    return call("copysign", size, sign)


def where(condition: Value, a: Any, b: Any) -> Value:
    """`a` where the condition holds and `b` elsewhere. Two Python numbers give floats."""
    if not isinstance(a, Value) and not isinstance(b, Value):
        a = condition.constant(a, FLOAT)
    a, b = (each.spread(condition.lanes) for each in _alike(a, b))
    return Value(a.builder, a.builder.select(condition.raw, a.raw, b.raw))


def least(a: Value, b: Any) -> Value:
    return where(a < b, a, b)


def greatest(a: Value, b: Any) -> Value:
    return where(a > b, a, b)


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """The polynomial with these coefficients, the highest power first."""
    total = x.constant(coefficients[0])
    for coefficient in coefficients[1:]:
        total = fma(total, x, coefficient)
    return total


def long_polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """`polynomial`, with the even and the odd powers apart, which halves the time that one step waits for another."""
    *higher, linear, constant = coefficients
    square = x * x
    odd = polynomial(square, higher[-2::-2][::-1])
    even = polynomial(square, higher[::-2][::-1])
    return fma(fma(fma(odd, x, even), x, linear), x, constant)


def word_at(words: Sequence[int], index: Value) -> Value:
    """An element of a short table of integers, at a scalar index."""
    return Value(index.builder, ir.Constant(ir.VectorType(INTEGER, len(words)), list(words))).lane(index)


def shuffle(a: Value, b: Value, picks: Sequence[int]) -> Value:
    """The chosen lanes of `a` and `b` laid end to end."""
    mask = ir.Constant(ir.VectorType(LANE, len(picks)), list(picks))
    return Value(a.builder, a.builder.shuffle_vector(a.raw, b.raw, mask))


def permute(a: Value, b: Value, picks: Value) -> Value:
    """`shuffle` of two vectors of 8 integers, by picks that are known only at run time. It needs AVX-512."""
    return Value(
        a.builder, call_declared(a.builder, "llvm.x86.avx512.vpermi2var.q.512", a.raw.type, [a.raw, picks.raw, b.raw])
    )


def pieces(vector: Value, lanes: int) -> list[Value]:
    """A vector cut into shorter ones."""
    return [shuffle(vector, vector, range(first, first + lanes)) for first in range(0, vector.lanes, lanes)]


def folded(vector: Value, combine: Callable[[Value, Value], Value]) -> Value:
    """A scalar, by combining the vector's halves again and again."""
    while vector.lanes > 1:
        vector = combine(*pieces(vector, vector.lanes // 2))
    return vector.lane(0)


def compress(values: Value, keep: Value) -> Value:
    """The kept lanes, moved to the front. The others are undefined."""
    name, kind = f"llvm.experimental.vector.compress.{suffix(values)}", values.raw.type
    return Value(values.builder, call_declared(values.builder, name, kind, [values.raw, keep.raw, values.raw]))


def count_from(first: Value, lanes: int) -> Value:
    """The vector first, first + 1, ..."""
    return first + Value(first.builder, ir.Constant(ir.VectorType(INTEGER, lanes), list(range(lanes))))


def vector_of(scalars: Sequence[Value]) -> Value:
    builder = scalars[0].builder
    raw = ir.Constant(ir.VectorType(scalars[0].element, len(scalars)), ir.Undefined)
    for index, scalar in enumerate(scalars):
        raw = builder.insert_element(raw, scalar.raw, LANE(index))
    return Value(builder, raw)
