"""Arithmetic on LLVM values, so that one Python function writes both the scalar and the vector code.

A `Value` is a float64, an int64 or a boolean, alone or in a vector. Operators write instructions, and a
scalar or a Python number that meets a vector is repeated across its lanes. No instruction has a fast-math
flag, so every width gives the same bits. `inline` makes such a function callable from a kernel.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic

FLOAT, INTEGER, SHORT, BOOLEAN, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(16), ir.IntType(1), ir.IntType(32)
_ELEMENTS = {types.float64: FLOAT, types.int64: INTEGER, types.uint16: SHORT}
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
        single = Value(self.builder, self.builder.insert_element(empty, self.raw, _LANE(0)))
        return shuffle(single, single, [0] * lanes)

    def lane(self, index: int) -> Value:
        return Value(self.builder, self.builder.extract_element(self.raw, _LANE(index)))

    def bits(self) -> Value:
        """The integer with this float's bits."""
        return self._cast("bitcast", INTEGER)

    def from_bits(self) -> Value:
        """The float with this integer's bits."""
        return self._cast("bitcast", FLOAT)

    def to_float(self, signed: bool = True) -> Value:
        """Before AVX-512, only an integer that is not `signed` is converted a vector at a time."""
        return self._cast("sitofp" if signed and self.element != BOOLEAN else "uitofp", FLOAT)

    def to_integer(self) -> Value:
        return self._cast("fptosi", INTEGER)

    def to_short(self) -> Value:
        return self._cast("trunc", SHORT)

    def true_lanes(self) -> Iterator[Value]:
        """A `for` loop over the lanes in which a boolean vector is true."""
        left = Variable(self._mask())
        with loop_while(self.builder, lambda: left.get() != 0):
            yield Value(self.builder, self.builder.cttz(left.get().raw, BOOLEAN(1)))
            left.set(left.get() & (left.get() - 1))

    def any(self) -> Value:
        """Whether a boolean is true in any lane."""
        if not self.lanes:
            return self
        return Value(self.builder, self.builder.bitcast(self.raw, ir.IntType(self.lanes))) != 0

    def count(self) -> Value:
        """The number of lanes in which a boolean vector is true."""
        return Value(self.builder, self.builder.ctpop(self._mask().raw))

    def _mask(self) -> Value:
        return Value(self.builder, self.builder.bitcast(self.raw, ir.IntType(self.lanes)))._cast("zext", INTEGER)

    def _cast(self, instruction: str, element: Any) -> Value:
        kind = ir.VectorType(element, self.lanes) if self.lanes else element
        return Value(self.builder, getattr(self.builder, instruction)(self.raw, kind))


def _alike(*operands: Any) -> list[Value]:
    """Values and Python numbers, as Values of one width."""
    values = [each for each in operands if isinstance(each, Value)]
    lanes = max(each.lanes for each in values)
    return [(each if isinstance(each, Value) else values[0].constant(each)).spread(lanes) for each in operands]


def _suffix(value: Value) -> str:
    return (f"v{value.lanes}" if value.lanes else "") + ("f64" if value.element == FLOAT else str(value.element))


def _call(builder: ir.IRBuilder, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def call(name: str, *operands: Any) -> Value:
    """An LLVM intrinsic whose operands and result are all of one type, such as "floor"."""
    values = _alike(*operands)
    first = values[0]
    raw = _call(first.builder, f"llvm.{name}.{_suffix(first)}", first.raw.type, [v.raw for v in values])
    return Value(first.builder, raw)


def fma(a: Any, b: Any, c: Any) -> Value:
    """a * b + c, rounded once."""
    return call("fma", a, b, c)


def sqrt(x: Value) -> Value:
    return call("sqrt", x)


def floor(x: Value) -> Value:
    return call("floor", x)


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


def shuffle(a: Value, b: Value, picks: Sequence[int]) -> Value:
    """The chosen lanes of `a` and `b` laid end to end."""
    mask = ir.Constant(ir.VectorType(_LANE, len(picks)), list(picks))
    return Value(a.builder, a.builder.shuffle_vector(a.raw, b.raw, mask))


def permute(a: Value, b: Value, picks: Value) -> Value:
    """`shuffle` of two vectors of 8 integers, by picks that are known only at run time. It needs AVX-512."""
    return Value(a.builder, _call(a.builder, "llvm.x86.avx512.vpermi2var.q.512", a.raw.type, [a.raw, picks.raw, b.raw]))


def pieces(vector: Value, lanes: int) -> list[Value]:
    """A vector cut into shorter ones."""
    return [shuffle(vector, vector, range(first, first + lanes)) for first in range(0, vector.lanes, lanes)]


def folded(vector: Value, combine: Callable[[Value, Value], Value]) -> Value:
    """A scalar, by combining the vector's halves again and again."""
    while vector.lanes > 1:
        vector = combine(*pieces(vector, vector.lanes // 2))
    return vector.lane(0)


def running(vector: Value, combine: Callable[[Value, Value], Value], carry: Variable) -> Value:
    """The running sum or maximum of integers that are not negative, carried on from the vectors before."""
    lanes, zeros = vector.lanes, vector.constant(0)
    for power in range(lanes.bit_length() - 1):
        vector = combine(vector, shuffle(zeros, vector, range(lanes - 2**power, 2 * lanes - 2**power)))
    before = carry.get()
    carry.set(combine(before, shuffle(vector, vector, [lanes - 1] * lanes)))
    return combine(before, vector)


def compress(values: Value, keep: Value) -> Value:
    """The kept lanes, moved to the front. The others are undefined."""
    name, kind = f"llvm.experimental.vector.compress.{_suffix(values)}", values.raw.type
    return Value(values.builder, _call(values.builder, name, kind, [values.raw, keep.raw, values.raw]))


def count_from(first: Value, lanes: int) -> Value:
    """The vector first, first + 1, ..."""
    return first + Value(first.builder, ir.Constant(ir.VectorType(INTEGER, lanes), list(range(lanes))))


class Variable:
    """A value that a branch or a loop can change."""

    def __init__(self, initial: Value) -> None:
        self._builder = initial.builder
        self._slot = cgutils.alloca_once(initial.builder, initial.raw.type)
        self.set(initial)

    def get(self) -> Value:
        return Value(self._builder, self._builder.load(self._slot))

    def set(self, value: Value) -> None:
        self._builder.store(value.raw, self._slot)

    def add(self, value: Value | int) -> None:
        self.set(self.get() + value)


def when(condition: Value) -> Any:
    """A `with` block whose code runs only if a scalar condition holds."""
    return condition.builder.if_then(condition.raw)


def either(condition: Value) -> Any:
    """Gives two `with` blocks: for when a scalar condition holds, as it mostly does, and for when it does not."""
    return condition.builder.if_else(condition.raw, likely=True)


@contextmanager
def loop_while(builder: ir.IRBuilder, condition: Callable[[], Value]) -> Iterator[None]:
    """A `with` block whose code repeats while a scalar condition holds."""
    test, body, end = (builder.append_basic_block(name) for name in ("test", "body", "end"))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(condition().raw, body, end)
    builder.position_at_end(body)
    yield
    builder.branch(test)
    builder.position_at_end(end)


@contextmanager
def loop(first: Value, stop: Value, stride: Value | int = 1) -> Iterator[Value]:
    """A `with` block whose code runs for each index of range(first, stop, stride)."""
    index = Variable(first)
    with loop_while(first.builder, lambda: index.get() < stop):
        yield index.get()
        index.set(index.get() + stride)


def unrolled(first: Value, stop: Value, times: int = 8) -> Iterator[Value]:
    """A `for` loop that writes its body several times over, to run for each index of range(first, stop)."""
    whole = first + ((stop - first) & -times)
    with loop(first, whole, times) as index:
        yield from (index + offset for offset in range(times))
    with loop(whole, stop) as index:
        yield index


class _Inside(Value):
    """An offset from which a whole vector is known to fit."""


class Column:
    """A contiguous array of numbers, as one row. Lanes beyond either end are neither read nor written."""

    def __init__(self, builder: ir.IRBuilder, data: Any, size: Any, element: Any = FLOAT) -> None:
        self.builder, self._data, self._element = builder, data, element
        self.size, self._bytes = Value(builder, size), 2 if element == SHORT else 8

    def load(self, offset: Value, lanes: int, beyond: float = 1) -> Value:
        """The vector of elements from `offset` on."""
        filler = offset.constant(beyond, self._element).spread(lanes)
        pointer = self._pointer(offset, filler.raw.type)

        def read() -> Value:
            return Value(self.builder, self.builder.load(pointer, align=self._bytes, typ=filler.raw.type))

        if isinstance(offset, _Inside):
            return read()
        result = Variable(filler)
        with either(self._covers(offset, lanes)) as (whole, part):
            with whole:
                result.set(read())
            with part:
                name = f"llvm.masked.load.{_suffix(filler)}.p0"
                arguments = [pointer, _LANE(self._bytes), self._inside(offset, lanes).raw, filler.raw]
                result.set(Value(self.builder, _call(self.builder, name, filler.raw.type, arguments)))
        return result.get()

    def store(self, offset: Value, vector: Value) -> None:
        pointer = self._pointer(offset, vector.raw.type)
        if isinstance(offset, _Inside):
            self.builder.store(vector.raw, pointer, align=self._bytes)
            return
        with either(self._covers(offset, vector.lanes)) as (whole, part):
            with whole:
                self.builder.store(vector.raw, pointer, align=self._bytes)
            with part:
                arguments = [vector.raw, pointer, _LANE(self._bytes), self._inside(offset, vector.lanes).raw]
                _call(self.builder, f"llvm.masked.store.{_suffix(vector)}.p0", ir.VoidType(), arguments)

    @property
    def memory(self) -> Memory:
        """The same elements, unchecked."""
        return Memory(Value(self.builder, self.builder.ptrtoint(self._data, INTEGER)))

    def sweep(self, lanes: int = REGISTER, aligned: bool = False) -> Iterator[Value]:
        """A `for` loop over offsets that cover this column, or any as long, with no test but at the ends.

        If `aligned`, each is at the start of a register's worth of memory.
        """
        first = self.size.constant(0)
        if aligned:
            first = -(self.memory.address >> 3) & (REGISTER - 1)
            with when(first > 0):
                yield first - lanes
        whole = first + (greatest(self.size - first, 0) & -lanes)
        with loop(first, whole, lanes) as offset:
            yield _Inside(self.builder, offset.raw)
        with when(whole < self.size):
            yield whole

    def part(self, first: Value, stop: Value) -> Column:
        """The elements from `first` up to `stop`, or to the end if that is sooner."""
        return Column(
            self.builder, self._pointer(first, self._element), (least(stop, self.size) - first).raw, self._element
        )

    def get(self, index: Value) -> Value:
        """One element. The index is not checked."""
        return Value(self.builder, self.builder.load(self._pointer(index, self._element), typ=self._element))

    def set(self, index: Value, value: Value) -> None:
        self.builder.store(value.raw, self._pointer(index, self._element))

    def _pointer(self, offset: Value, kind: Any) -> Any:
        address = self.builder.gep(self._data, [offset.raw], source_etype=self._element)
        return self.builder.bitcast(address, kind.as_pointer())

    def _covers(self, offset: Value, lanes: int) -> Value:
        return (offset >= 0) & (offset + lanes <= self.size)

    def _inside(self, offset: Value, lanes: int) -> Value:
        indices = count_from(offset, lanes)
        return (indices >= 0) & (indices < self.size)


class Memory:
    """Words of eight bytes from an address on. Nothing is checked. A boolean is kept as 0 or -1."""

    def __init__(self, address: Value) -> None:
        self.address, self._builder = address, address.builder
        self._words = self._builder.inttoptr(address.raw, INTEGER.as_pointer())

    @classmethod
    def on_stack(cls, builder: ir.IRBuilder, words: int) -> Memory:
        """Starting at a cache line: a vector that lies across two takes twice as long to store."""
        with builder.goto_entry_block():
            room = builder.alloca(INTEGER, words)
            room.align = 64
            return cls(Value(builder, builder.ptrtoint(room, INTEGER)))

    def __add__(self, words: Value | int) -> Memory:
        return Memory(self.address + 8 * words)

    def load(self, at: Value | int, kind: str = "i", lanes: int = 0) -> Value:
        element = FLOAT if kind == "f" else INTEGER
        whole = ir.VectorType(element, lanes) if lanes else element
        value = Value(self._builder, self._builder.load(self._pointer(at, whole), align=8, typ=whole))
        return value < 0 if kind == "b" else value

    def store(self, at: Value | int, value: Value) -> None:
        if value.element == BOOLEAN:
            value = value._cast("sext", INTEGER)
        self._builder.store(value.raw, self._pointer(at, value.raw.type), align=8)

    def prefetch(self, at: Value) -> None:
        """Asks for the cache line of a word that is needed soon. Any address will do."""
        options = [_LANE(0), _LANE(3), _LANE(1)]
        _call(self._builder, "llvm.prefetch.p0", ir.VoidType(), [self._pointer(at, INTEGER), *options])

    def column(self, size: Value, element: Any = FLOAT) -> Column:
        return Column(self._builder, self._builder.bitcast(self._words, element.as_pointer()), size.raw, element)

    def _pointer(self, at: Value | int, kind: Any) -> Any:
        index = at.raw if isinstance(at, Value) else INTEGER(at)
        return self._builder.bitcast(self._builder.gep(self._words, [index], source_etype=INTEGER), kind.as_pointer())


def load(source: Column | Value, offset: Value, lanes: int) -> Value:
    """A vector from a column, or the one number that stands for all of its elements."""
    return source.load(offset, lanes) if isinstance(source, Column) else source


def vector_of(scalars: Sequence[Value]) -> Value:
    builder = scalars[0].builder
    raw = ir.Constant(ir.VectorType(scalars[0].element, len(scalars)), ir.Undefined)
    for index, scalar in enumerate(scalars):
        raw = builder.insert_element(raw, scalar.raw, _LANE(index))
    return Value(builder, raw)


def inline(emit: Callable[..., Any], signature: str) -> Any:
    """`emit`, a function of Values, as a function that kernels can call.

    `signature` has a letter for each argument and, after "->", for each result: "f" is a float, "i" an
    integer, "c" a `Column`, and "p" a parameter that may be either a float or a column.
    """
    letters, results = signature.split("->")
    scalars = {"f": types.float64, "i": types.int64, "p": types.float64}
    returned = [scalars[letter] for letter in results]
    result = types.Tuple(returned) if len(returned) > 1 else returned[0] if returned else types.void

    def write(context: Any, builder: ir.IRBuilder, typed: Any, arguments: Any) -> Any:
        value = emit(*(_wrap(context, builder, *each) for each in zip(typed.args, arguments, strict=True)))
        if len(returned) > 1:
            return context.make_tuple(builder, result, [each.raw for each in value])
        return value.raw if returned else context.get_dummy_value()

    def resolve(typing_context: Any, *given: Any) -> Any:
        kinds = [
            kind if letter in "cp" and _is_column(kind) else scalars.get(letter)
            for letter, kind in zip(letters, given, strict=True)
        ]
        return None if None in kinds else (result(*kinds), write)

    functools.update_wrapper(resolve, emit, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
    names = ["typing_context", *(f"argument{index}" for index in range(len(letters)))]
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    resolve.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return intrinsic(resolve)


def _is_column(kind: Any) -> bool:
    is_flat = isinstance(kind, types.Array) and kind.layout == "C"
    return is_flat and kind.dtype in _ELEMENTS


def _wrap(context: Any, builder: ir.IRBuilder, kind: Any, raw: Any) -> Column | Value:
    if not isinstance(kind, types.Array):
        return Value(builder, raw)
    array = context.make_array(kind)(context, builder, raw)
    return Column(builder, array.data, array.nitems, _ELEMENTS[kind.dtype])
