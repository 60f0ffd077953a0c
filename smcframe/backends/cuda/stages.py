"""A model's stages in the scalar code of one thread, from the same lowered graphs as the CPU's.

A value that depends on the free parameters alone, or on the step alone, is worked out once by the CPU's code, and
the card reads it from a table (`tables`). So any ufunc serves there, and gives the CPU's bits.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from llvmlite import ir as llvm

from smcframe.backends.abstract_graph import AbstractGraph
from smcframe.backends.cpu.codegen import computed, literal
from smcframe.backends.cpu.routines import emit_search, resolve
from smcframe.backends.cpu.schedule import Schedule, depth_first
from smcframe.backends.cuda.functions import OF_FLOATS, OF_INTEGERS
from smcframe.backends.lowering import lower
from smcframe.graph.nodes import Node, Untraceable
from smcframe.kernels import ir, philox, rejection
from smcframe.kernels.ir import Memory, Value, Variable
from smcframe.kernels.samplers import METHODS

_BY_FILTER, _BY_STEP, _ON_CARD = 1, 2, 3
_PLAIN_NOISE = {"uniform": philox.emit_uniforms, "normal": philox.emit_normals}
_INLINED = ("exp", "log")


class Tabled(NamedTuple):
    """The nodes that a stage reads from one table. Its first column says whether all the `checks` hold."""

    values: list[int]
    checks: list[int]

    @property
    def width(self) -> int:
        return 1 + len(self.values)


class SplitStage:
    """A stage's nodes, by where they are worked out. Raises `Untraceable` for one that the card cannot run."""

    def __init__(self, graph: AbstractGraph, at_x0: bool) -> None:
        self.lowered = lowered = lower(graph)
        self.outputs, nodes = len(graph.outputs), lowered.nodes
        self.words = Schedule(resolve(lowered)).words
        """Where the CPU's code leaves each value that all particles share."""
        places: list[int] = []
        for node, varies in zip(nodes, lowered.varying, strict=True):
            own = _BY_STEP if node.op == "input" and not at_x0 else _BY_FILTER if node.op == "theta" else 0
            is_literal = node.op == "check" and nodes[node.args[0]].op == "constant"
            reads = functools.reduce(operator.or_, (places[arg] for arg in node.args), own)
            places.append(_ON_CARD if varies or is_literal else reads)
        self.order = [number for number in depth_first(lowered) if places[number] == _ON_CARD]
        read = dict.fromkeys(arg for number in self.order for arg in nodes[number].args)
        tabled = [number for number in read if nodes[number].op not in ("constant", "parameter")]
        self.by_filter, self.by_step = (
            Tabled(
                [number for number in tabled if places[number] in kinds],
                [nodes[number].args[0] for number in lowered.roots if places[number] in kinds],
            )
            for kinds in ((0, _BY_FILTER), (_BY_STEP,))
        )
        for node in (nodes[number] for number in self.order):
            if node.op == "call":
                _emitter(node, nodes)
            elif node.op == "noise" and node.data[0] not in (*_PLAIN_NOISE, *METHODS):
                raise Untraceable(f"it draws {node.data[0].strip('_')} noise, which the card cannot")

    @property
    def filter_width(self) -> int:
        """Its words in a filter's row: its environment, and then its values."""
        return self.lowered.words + self.by_filter.width


split = functools.lru_cache(maxsize=512)(SplitStage)


def _emitter(node: Node, nodes: Sequence[Node]) -> Callable[..., Value]:
    name, kinds = node.data.__name__, {node.kind, *(nodes[arg].kind for arg in node.args)}
    known = OF_FLOATS if kinds == {"f"} else OF_INTEGERS if kinds == {"i"} else {}
    if name not in known:
        whole = " of whole numbers" if name in OF_FLOATS else ""
        raise Untraceable(f"it calls {name}{whole}, which the card does not have")
    return known[name]


class Particles:
    """The one particle of a thread, or an even one and the next, which share each call of the generator."""

    def __init__(self, first: Value, count: int, keys: Memory, t: Value) -> None:
        self.numbers = [first + offset for offset in range(count)]
        self.sound = [Variable(first == first) for _ in self.numbers]
        """Whether each has passed every check so far."""
        self._keys, self._t = keys, t

    def require(self, holds: Value) -> None:
        for sound in self.sound:
            sound.set(sound.get() & holds)

    def run(
        self, stage: SplitStage, states: Sequence[Sequence[Value]], of_filter: Memory, of_step: Memory, draw: Value
    ) -> list[list[Value]]:
        """Takes the bits of each particle's rows, and gives those of its outputs. Draws are numbered from `draw`."""
        nodes = stage.lowered.nodes
        places: dict[int, Memory] = {}
        for tabled, row in ((stage.by_filter, of_filter + stage.lowered.words), (stage.by_step, of_step)):
            places |= {number: row + column for column, number in enumerate(tabled.values, 1)}
            if tabled.checks:
                self.require(row.load(0, "b"))

        def read(number: int) -> Value:
            node = nodes[number]
            if node.op == "constant":
                return literal(node, draw)
            return (of_filter + node.data if node.op == "parameter" else places[number]).load(0, node.kind)

        values: dict[int, list[Value]] = {}
        outputs = [[draw] * stage.outputs for _ in self.numbers]
        for number in stage.order:
            node = nodes[number]
            args = [values.get(arg) or [read(arg)] * len(self.numbers) for arg in node.args]
            each = [[arg[at] for arg in args] for at in range(len(self.numbers))]
            if node.op == "check":
                for sound, (holds,) in zip(self.sound, each, strict=True):
                    sound.set(sound.get() & holds)
            elif node.op == "store":
                for own, (value,) in zip(outputs, each, strict=True):
                    own[node.data] = _as_word(value)
            elif node.op == "state":
                values[number] = [own[node.data].from_bits() if node.kind == "f" else own[node.data] for own in states]
            elif node.op == "particle":
                values[number] = self.numbers
            elif node.op == "noise":
                values[number] = self._noise(node, each, draw)
            elif stage.lowered.varying[number]:
                values[number] = [self._value(node, nodes, own, of_filter) for own in each]
            else:
                values[number] = [self._value(node, nodes, each[0], of_filter)] * len(each)
        return outputs

    def _value(self, node: Node, nodes: Sequence[Node], args: list[Value], environment: Memory) -> Value:
        if node.op == "search":
            return emit_search(node.data[0], environment + node.data[1], *args)
        if node.op != "call":
            return computed(node, args, environment)
        name, emit = node.data.__name__, _emitter(node, nodes)
        return (
            emit(*args) if name in _INLINED and len(self.numbers) > 1 else _called(f"{name}_{node.kind}", emit, *args)
        )

    def _noise(self, node: Node, parameters: list[list[Value]], first_draw: Value) -> list[Value]:
        name, draw, key = node.data
        address = self._keys.load(key), self._t, first_draw + draw
        if name in METHODS:
            emit = functools.partial(rejection.emit_one, METHODS[name])
        elif len(self.numbers) == 1:
            emit = functools.partial(philox.emit_pick, _PLAIN_NOISE[name])
        else:
            return list(_PLAIN_NOISE[name](*address, self.numbers[0] >> 1))
        own = zip(self.numbers, parameters, strict=True)
        return [_called(f"draw_{name}", emit, *address, number, *given, result=ir.FLOAT) for number, given in own]


def _as_word(value: Value) -> Value:
    if value.element == ir.BOOLEAN:
        return value.cast("sext", ir.INTEGER)
    return value.bits() if value.element == ir.FLOAT else value


def _called(name: str, emit: Callable[..., Value], *args: Value, result: llvm.Type | None = None) -> Value:
    """`emit(*args)` by a function that the module holds once, which keeps a large model quick to compile."""
    builder = args[0].builder
    function = builder.module.globals.get(name)
    if function is None:
        kind = llvm.FunctionType(result or args[0].element, [each.element for each in args])
        function = llvm.Function(builder.module, kind, name)
        function.linkage = "internal"
        inner = llvm.IRBuilder(function.append_basic_block())
        inner.ret(emit(*(Value(inner, each) for each in function.args)).raw)
    return Value(builder, builder.call(function, [each.raw for each in args]))
