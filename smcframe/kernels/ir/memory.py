"""Reading and writing arrays, a number or a vector at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir

from smcframe.kernels.ir.control import Variable, either, loop, when
from smcframe.kernels.ir.values import (
    BOOLEAN,
    FLOAT,
    INTEGER,
    LANE,
    REGISTER,
    SHORT,
    Value,
    call_declared,
    count_from,
    greatest,
    least,
    suffix,
)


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
                name = f"llvm.masked.load.{suffix(filler)}.p0"
                arguments = [pointer, LANE(self._bytes), self._inside(offset, lanes).raw, filler.raw]
                result.set(Value(self.builder, call_declared(self.builder, name, filler.raw.type, arguments)))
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
                arguments = [vector.raw, pointer, LANE(self._bytes), self._inside(offset, vector.lanes).raw]
                call_declared(self.builder, f"llvm.masked.store.{suffix(vector)}.p0", ir.VoidType(), arguments)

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

    @classmethod
    def of_floats(cls, builder: ir.IRBuilder, numbers: Sequence[float]) -> Memory:
        """A table of constants, which is part of the code."""
        kind = ir.ArrayType(FLOAT, len(numbers))
        table = ir.GlobalVariable(builder.module, kind, builder.module.get_unique_name("table"))
        table.initializer = ir.Constant(kind, list(numbers))
        table.global_constant = True
        table.linkage = "private"
        return cls(Value(builder, builder.ptrtoint(table, INTEGER)))

    def __add__(self, words: Value | int) -> Memory:
        return Memory(self.address + 8 * words)

    def load(self, at: Value | int, kind: str = "i", lanes: int = 0) -> Value:
        element = FLOAT if kind == "f" else INTEGER
        whole = ir.VectorType(element, lanes) if lanes else element
        value = Value(self._builder, self._builder.load(self._pointer(at, whole), align=8, typ=whole))
        return value < 0 if kind == "b" else value

    def store(self, at: Value | int, value: Value) -> None:
        if value.element == BOOLEAN:
            value = value.cast("sext", INTEGER)
        self._builder.store(value.raw, self._pointer(at, value.raw.type), align=8)

    def prefetch(self, at: Value) -> None:
        """Asks for the cache line of a word that is needed soon. Any address will do."""
        options = [LANE(0), LANE(3), LANE(1)]
        call_declared(self._builder, "llvm.prefetch.p0", ir.VoidType(), [self._pointer(at, INTEGER), *options])

    def column(self, size: Value, element: Any = FLOAT) -> Column:
        return Column(self._builder, self._builder.bitcast(self._words, element.as_pointer()), size.raw, element)

    def _pointer(self, at: Value | int, kind: Any) -> Any:
        index = at.raw if isinstance(at, Value) else INTEGER(at)
        return self._builder.bitcast(self._builder.gep(self._words, [index], source_etype=INTEGER), kind.as_pointer())


def load(source: Column | Value, offset: Value, lanes: int) -> Value:
    """A vector from a column, or the one number that stands for all of its elements."""
    return source.load(offset, lanes) if isinstance(source, Column) else source
