"""A scheduled graph as two LLVM functions, each of which returns the flags of the checks that failed.

`prepare(environment, inputs, theta, shared)` works out what is the same for all particles.
`run(environment, shared, source, target, spare, count, address)` takes a chunk from one buffer of rows to another.
`address` holds where the noise's keys are, the step, the first draw number and the first particle.
"""

from __future__ import annotations

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator

from llvmlite import ir as llvm

from smcframe.backends.cpu import jit
from smcframe.backends.cpu.jit import ELEMENTS, PAD, ROW
from smcframe.backends.cpu.schedule import Schedule
from smcframe.backends.instructions import INSTRUCTIONS
from smcframe.graph.nodes import Node
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable
from smcframe.kernels.ir.values import call_declared

# A loop shorter than this takes two registers' worth at a turn, to hide the latency of its instructions.
_SHORT_LOOP = 40
# So does any loop of a graph with fewer varying nodes than this, where the longer compilation is not felt.
_SMALL_GRAPH = 200
# LLVM's time grows faster than the length of a function, and Ctrl-C waits for the module at hand.
_LONGEST_PIECE = 300


def parts(schedule: Schedule) -> Iterator[Callable[[llvm.Module], None]]:
    """The writers of the modules, in order. A long function is cut into pieces, each of which calls the next."""
    nodes = schedule.lowered.nodes
    shared = _pieces([[number] for number in schedule.shared if nodes[number].op not in ("constant", "parameter")])
    passes = _pieces(schedule.passes)
    repeated = set[int]()

    def write(number: int, module: llvm.Module) -> None:
        if number < len(shared):
            with _piece(module, "prepare", 4, number, len(shared)) as (arguments, flags):
                _prepare(schedule, [node for (node,) in shared[number]], flags, *map(Memory, arguments))
        if number < len(passes):
            with _piece(module, "run", 7, number, len(passes)) as (arguments, flags):
                _Run(schedule, arguments, flags).write(passes[number], repeated)

    return (functools.partial(write, number) for number in range(max(len(shared), len(passes))))


def _pieces(passes: list[list[int]]) -> list[list[list[int]]]:
    pieces: list[list[list[int]]] = [[]]
    size = 0
    for work in passes:
        if size >= _LONGEST_PIECE:
            pieces.append([])
            size = 0
        pieces[-1].append(work)
        size += len(work)
    return pieces


@contextlib.contextmanager
def _piece(
    module: llvm.Module, name: str, count: int, number: int, total: int
) -> Iterator[tuple[list[Value], Variable]]:
    with jit.function(module, f"{name}{number or ''}", count, ir.INTEGER) as arguments:
        builder, flags = arguments[0].builder, Variable(arguments[0].constant(0))
        yield arguments, flags
        if number + 1 < total:
            later = call_declared(builder, f"{name}{number + 1}", ir.INTEGER, [each.raw for each in arguments])
            flags.set(flags.get() | Value(builder, later))
        builder.ret(flags.get().raw)


def computed(node: Node, args: list[Value], environment: Memory) -> Value:
    """An instruction, or an entry of a table."""
    if node.op not in ("lookup", "load"):
        return INSTRUCTIONS[node.op, _kind(args[-1])](*args)
    table, offsets = Memory(args[0].lane(0) if node.op == "load" else environment.load(node.data)), args[-1]
    entries = [table.load(each, "f" if node.kind == "f" else "i") for each in _lanes(offsets)]
    found = ir.vector_of(entries) if offsets.lanes else entries[0]
    return found != 0 if node.kind == "b" else found


def _lanes(value: Value) -> list[Value]:
    return [value.lane(lane) for lane in range(value.lanes)] or [value]


def _kind(value: Value) -> str:
    return next(kind for kind, element in ELEMENTS.items() if element == value.element)


def literal(node: Node, beside: Value) -> Value:
    return Value(beside.builder, llvm.Constant(ELEMENTS[node.kind], node.data))


def _raise_flag(flags: Variable, flag: int, failed: Value) -> None:
    flags.set(flags.get() | ir.where(failed, flags.get().constant(flag), 0))


def _shared_value(schedule: Schedule, number: int, environment: Memory, shared: Memory) -> Value:
    node = schedule.lowered.nodes[number]
    if node.op == "constant":
        return literal(node, shared.address)
    if node.op == "parameter":
        return environment.load(node.data, node.kind)
    return shared.load(schedule.words[number], node.kind)


class _Caller:
    """Calls routines as NumPy calls the inner loop of a ufunc."""

    def __init__(self, schedule: Schedule, environment: Memory, length: Value) -> None:
        most = schedule.most_arguments + 1
        self._environment = environment
        self._pointers, self._strides, self._length, self._address = (
            Memory.on_stack(length.builder, words) for words in (most, most, 1, 4)
        )
        self._length.store(0, length)
        for at in range(most):
            self._strides.store(at, length.constant(8))

    def __call__(self, node: Node, pointers: list[Value], address: Memory | None = None) -> None:
        word, source, *number = node.data
        for at, pointer in enumerate(pointers):
            self._pointers.store(at, pointer)
        if source == "draw" and address:
            self._address.store(0, Memory(address.load(0)).load(number[1]))
            for at in range(1, 4):
                self._address.store(at, address.load(at) + (number[0] if at == 2 else 0))
            data = self._address.address
        else:
            data = self._environment.address + 8 * number[0] if number else self._environment.load(word + 1)
        arguments = (each.address for each in (self._pointers, self._length, self._strides))
        jit.call(self._environment.load(word), *arguments, data)


def _prepare(
    schedule: Schedule,
    numbers: list[int],
    flags: Variable,
    environment: Memory,
    inputs: Memory,
    theta: Memory,
    shared: Memory,
) -> None:
    nodes, words = schedule.lowered.nodes, schedule.words
    call = _Caller(schedule, environment, shared.address.constant(1))
    for number in numbers:
        node = nodes[number]
        args = [_shared_value(schedule, arg, environment, shared) for arg in node.args]
        if node.op == "check":
            _raise_flag(flags, node.data, ~args[0])
        elif node.op == "call":
            for arg, value in zip(node.args, args, strict=True):
                shared.store(words[arg], value)
            call(node, [shared.address + 8 * words[each] for each in (*node.args, number)])
        elif node.op == "theta_address":
            shared.store(words[number], theta.address)
        elif node.op in ("input", "theta"):
            shared.store(words[number], (inputs if node.op == "input" else theta).load(node.data, node.kind))
        else:
            shared.store(words[number], computed(node, args, environment))


class _Run:
    def __init__(self, schedule: Schedule, arguments: list[Value], flags: Variable) -> None:
        *pointers, self.count, address = arguments
        self.environment, self.shared, self.source, self.target, self.spare = map(Memory, pointers)
        self.schedule = schedule
        self.nodes = schedule.lowered.nodes
        self.address = Memory(address)
        self.padded, self.flags = (self.count + (PAD - 1)) & -PAD, flags

    def write(self, passes: list[list[int]], repeated: set[int]) -> None:
        """`repeated` holds the shared values that have been spread over a row."""
        call = _Caller(self.schedule, self.environment, self.padded)
        for work in passes:
            node = self.nodes[work[0]]
            if node.op != "call":
                with self._if_needed(work[0]):
                    self._loop(work)
                continue
            for arg in self.schedule.spread(work):
                if arg not in repeated:
                    repeated.add(arg)
                    with ir.loop(self.count.constant(0), self.padded, PAD) as at:
                        self.spare.store(at + ROW * self.schedule.rows[arg], self._read(arg, at, PAD))
            places = map(self._place, (*node.args, work[0]))
            with self._if_needed(work[0]):
                call(node, [buffer.address + 8 * offset for buffer, offset in places], self.address)

    def _if_needed(self, number: int) -> contextlib.AbstractContextManager[object]:
        holds = [self._read(condition, self.count, 0) for condition in self.schedule.conditions[number]]
        return ir.when(functools.reduce(operator.or_, holds)) if holds else contextlib.nullcontext()

    def _loop(self, work: list[int]) -> None:
        wide = len(work) < _SHORT_LOOP or sum(self.schedule.lowered.varying) < _SMALL_GRAPH
        lanes = ir.REGISTER * (2 if wide else 1)
        with ir.loop(self.count.constant(0), self.padded, lanes) as at:
            values: dict[int, Value] = {}
            holds: dict[int, Value] = {}
            for number in work:
                node = self.nodes[number]
                for arg in set(node.args) - values.keys():
                    values[arg] = self._read(arg, at, lanes)
                args = [values[arg] for arg in node.args]
                if node.op == "check":
                    holds[node.data] = holds[node.data] & args[0] if node.data in holds else args[0]
                elif node.op == "store":
                    self.target.store(at + ROW * node.data, args[0])
                else:
                    values[number] = self._value(node, args, at, lanes)
                    if number in self.schedule.rows:
                        self.spare.store(at + ROW * self.schedule.rows[number], values[number])
            if holds:
                with at.builder.if_then((~functools.reduce(operator.and_, holds.values())).any().raw, likely=False):
                    real = ir.count_from(at, lanes) < self.count  # the padding draws noise of its own
                    for flag, held in holds.items():
                        _raise_flag(self.flags, flag, (~held & real).any())

    def _value(self, node: Node, args: list[Value], at: Value, lanes: int) -> Value:
        if node.op == "particle":
            return ir.count_from(self.address.load(3) + at, lanes)
        return computed(node, args, self.environment)

    def _place(self, number: int) -> tuple[Memory, int]:
        node = self.nodes[number]
        return (self.source, ROW * node.data) if node.op == "state" else (self.spare, ROW * self.schedule.rows[number])

    def _read(self, number: int, at: Value, lanes: int) -> Value:
        node = self.nodes[number]
        if number in self.schedule.words:
            return _shared_value(self.schedule, number, self.environment, self.shared).spread(lanes)
        buffer, offset = self._place(number)
        return buffer.load(at + offset, node.kind, lanes)
