"""Variables, branches and loops."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from smcframe.kernels.ir.values import BOOLEAN, Value, shuffle, where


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


def rarely(condition: Value) -> Any:
    """A `with` block whose code runs only if a condition holds in some lane, as it seldom does."""
    return condition.builder.if_then(condition.any().raw, likely=False)


def patched(usual: Value, rare: Value, special: Callable[[], Value]) -> Value:
    """`where(rare, special(), usual)`, which runs `special` only if some lane needs it."""
    result = Variable(usual)
    with rarely(rare):
        result.set(where(rare, special(), usual))
    return result.get()


def patched_by_lane(usual: Value, rare: Value, special: Callable[..., Value], *arguments: Value) -> Value:
    """`patched`, with `special(*arguments)` worked out on scalars. That is slower, and far quicker to compile."""
    result = Variable(usual)
    with rarely(rare):
        if usual.lanes:
            for lane in true_lanes(rare.spread(usual.lanes)):
                value = special(*(each.lane(lane) for each in arguments))
                result.set(result.get().with_lane(lane, value))
        else:
            result.set(special(*arguments))
    return result.get()


def return_if(condition: Value, result: Value) -> None:
    """Ends a native function early. Code that is inlined in a kernel must not use it."""
    with when(condition):
        condition.builder.ret(result.raw)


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


def true_lanes(vector: Value) -> Iterator[Value]:
    """A `for` loop over the lanes in which a boolean vector is true."""
    builder, left = vector.builder, Variable(vector.mask())
    with loop_while(builder, lambda: left.get() != 0):
        yield Value(builder, builder.cttz(left.get().raw, BOOLEAN(1)))
        left.set(left.get() & (left.get() - 1))


def running(vector: Value, combine: Callable[[Value, Value], Value], carry: Variable) -> Value:
    """The running sum or maximum of integers that are not negative, carried on from the vectors before."""
    lanes, zeros = vector.lanes, vector.constant(0)
    for power in range(lanes.bit_length() - 1):
        vector = combine(vector, shuffle(zeros, vector, range(lanes - 2**power, 2 * lanes - 2**power)))
    before = carry.get()
    carry.set(combine(before, shuffle(vector, vector, [lanes - 1] * lanes)))
    return combine(before, vector)
