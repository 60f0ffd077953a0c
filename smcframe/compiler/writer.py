"""A scheduled graph as two LLVM functions, each of which returns whether a check failed.

`prepare(environment, inputs, shared)` works out what is the same for all particles.
`run(environment, shared, source, target, spare, count, address)` takes a chunk from one bank of rows to another.
`address` holds the noise's key, the step, the first draw number and the first particle.
"""

from __future__ import annotations

from llvmlite import ir as llvm

from smcframe.compiler import machine
from smcframe.compiler.instructions import INSTRUCTIONS
from smcframe.compiler.machine import ELEMENTS, PAD, ROW
from smcframe.compiler.schedule import Schedule
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable
from smcframe.tracing.graph import Node

# A loop shorter than this takes two registers' worth at a turn, to hide the latency of its instructions.
_SHORT_LOOP = 40


def write(schedule: Schedule, module: llvm.Module) -> None:
    with machine.function(module, "prepare", 3, ir.INTEGER) as arguments:
        _prepare(schedule, *map(Memory, arguments))
    with machine.function(module, "run", 7, ir.INTEGER) as arguments:
        _Run(schedule, arguments).write()


def _computed(node: Node, args: list[Value], environment: Memory) -> Value:
    if node.op != "lookup":
        return INSTRUCTIONS[node.op, _kind(args[-1])](*args)
    table, (offsets,) = Memory(environment.load(node.data)), args
    entries = [table.load(each, "f" if node.kind == "f" else "i") for each in _lanes(offsets)]
    found = ir.vector_of(entries) if offsets.lanes else entries[0]
    return found != 0 if node.kind == "b" else found


def _lanes(value: Value) -> list[Value]:
    return [value.lane(lane) for lane in range(value.lanes)] or [value]


def _kind(value: Value) -> str:
    return next(kind for kind, element in ELEMENTS.items() if element == value.element)


def _literal(node: Node, beside: Value) -> Value:
    return Value(beside.builder, llvm.Constant(ELEMENTS[node.kind], node.data))


def _finish(flagged: Value) -> None:
    flagged.builder.ret(flagged.builder.zext(flagged.raw, ir.INTEGER))


class _Caller:
    """Calls routines as NumPy calls the inner loop of a ufunc."""

    def __init__(self, schedule: Schedule, environment: Memory, length: Value) -> None:
        most = 1 + max((len(node.args) for node in schedule.lowered.nodes), default=0)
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
            for at in range(4):
                self._address.store(at, address.load(at) + (number[0] if at == 2 else 0))
            data = self._address.address
        else:
            data = self._environment.address + 8 * number[0] if number else self._environment.load(word + 1)
        arguments = (each.address for each in (self._pointers, self._length, self._strides))
        machine.call(self._environment.load(word), *arguments, data)


def _prepare(schedule: Schedule, environment: Memory, inputs: Memory, shared: Memory) -> None:
    nodes, values, zero = schedule.lowered.nodes, dict[int, Value](), shared.address.constant(0)
    words = {number: word for word, number in enumerate(schedule.shared)}
    call, flagged = _Caller(schedule, environment, zero + 1), zero != 0
    for number in schedule.shared:
        node = nodes[number]
        if node.op == "check":
            flagged |= ~values[node.args[0]]
            continue
        if node.op == "constant":
            value = _literal(node, zero)
        elif node.op in ("parameter", "input"):
            value = (environment if node.op == "parameter" else inputs).load(node.data, node.kind)
        elif node.op == "call":
            call(node, [shared.address + 8 * words[each] for each in (*node.args, number)])
            value = shared.load(words[number], node.kind)
        else:
            value = _computed(node, [values[arg] for arg in node.args], environment)
        values[number] = value
        shared.store(words[number], value)
    _finish(flagged)


class _Run:
    def __init__(self, schedule: Schedule, arguments: list[Value]) -> None:
        *pointers, self.count, address = arguments
        self.environment, self.shared, self.source, self.target, self.spare = map(Memory, pointers)
        self.schedule, self.nodes, self.address = schedule, schedule.lowered.nodes, Memory(address)
        self.words = {number: word for word, number in enumerate(schedule.shared)}
        self.padded = (self.count + (PAD - 1)) & -PAD
        self.flagged = Variable(self.count.constant(0) != 0)

    def write(self) -> None:
        call, repeated = _Caller(self.schedule, self.environment, self.padded), set()
        for work in self.schedule.passes:
            node = self.nodes[work[0]]
            if node.op != "call":
                self._loop(work)
                continue
            for arg in self.schedule.spread(work):
                if arg not in repeated:
                    repeated.add(arg)
                    with ir.loop(self.count.constant(0), self.padded, PAD) as at:
                        self.spare.store(at + ROW * self.schedule.rows[arg], self._read(arg, at, PAD))
            places = map(self._place, (*node.args, work[0]))
            call(node, [bank.address + 8 * offset for bank, offset in places], self.address)
        _finish(self.flagged.get())

    def _loop(self, work: list[int]) -> None:
        lanes = ir.REGISTER * (2 if len(work) < _SHORT_LOOP else 1)
        with ir.loop(self.count.constant(0), self.padded, lanes) as at:
            values: dict[int, Value] = {}
            holds = None
            for number in work:
                node = self.nodes[number]
                for arg in set(node.args) - values.keys():
                    values[arg] = self._read(arg, at, lanes)
                args = [values[arg] for arg in node.args]
                if node.op == "check":
                    holds = args[0] if holds is None else holds & args[0]
                elif node.op == "store":
                    self.target.store(at + ROW * node.data, args[0])
                else:
                    values[number] = _computed(node, args, self.environment)
                    if number in self.schedule.rows:
                        self.spare.store(at + ROW * self.schedule.rows[number], values[number])
            if holds is not None:
                with at.builder.if_then((~holds).any().raw, likely=False):
                    real = ir.count_from(at, lanes) < self.count  # the padding draws noise of its own
                    self.flagged.set(self.flagged.get() | (~holds & real).any())

    def _place(self, number: int) -> tuple[Memory, int]:
        node = self.nodes[number]
        return (self.source, ROW * node.data) if node.op == "state" else (self.spare, ROW * self.schedule.rows[number])

    def _read(self, number: int, at: Value, lanes: int) -> Value:
        node = self.nodes[number]
        if number in self.words:
            value = _literal(node, at) if node.op == "constant" else self.shared.load(self.words[number], node.kind)
            return value.spread(lanes)
        bank, offset = self._place(number)
        return bank.load(at + offset, node.kind, lanes)
