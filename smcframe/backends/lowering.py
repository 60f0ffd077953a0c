"""An abstract graph in terms of instructions, symbolic calls, and checks. It knows no target."""

from __future__ import annotations

import functools
import math
import operator
from typing import Any, NamedTuple

import numpy as np

from smcframe.backends.abstract_graph import AbstractGraph
from smcframe.backends.instructions import INSTRUCTIONS
from smcframe.graph.nodes import Node
from smcframe.graph.tracer import SHIFT, TraceGraph, Tracer

_INT64 = 2.0**63
_MODERATE = 100.0
_DEEPEST_CHOICE = 4
_GROWING = ("add", "subtract", "multiply", "square", "power", "left_shift")
FAILED, OVERFLOWED, GUARDED = 1, 2, 4


class Lowered(NamedTuple):
    """Nodes that are instructions, constants, `parameter`, `theta`, `state`, `particle`, `input`, `lookup`, or:

    - `call`: of the ufunc `data`, which the target supplies.
    - `noise`: a draw. `data` is its primitive, its number and which key it has. The arguments are its parameters.
    - `search`: how many elements of a sorted table come before its argument. `data` is the side, and the table's word.
    - `theta_address`, `load`: where the free parameters are, and the float at an index from there.
    - `optional`: its second argument where the first, which all particles share, is true, and otherwise 0. The work
      that only the second needs may then be skipped.
    - `store`: writes its argument to the row `data` of the result.
    - `check`: flags the particles for which its argument is false. NumPy then takes over. `data` is the flag:
      `OVERFLOWED` for a whole number past int64; `GUARDED` where Python's numbers or small integers follow other
      rules than the kernel's, so that an overflow means nothing; or else `FAILED`.

    The environment holds the parameters, and then each table's address and length.
    """

    nodes: tuple[Node, ...]
    varying: tuple[bool, ...]
    """Whether each node differs between particles."""
    roots: tuple[int, ...]
    words: int
    """The length of the environment. A target may add words of its own."""


def lower(abstract_graph: AbstractGraph) -> Lowered:
    with np.errstate(all="ignore"):
        return _Lowering(abstract_graph).lowered()


class _Unfolded(TraceGraph):
    """NumPy cannot work out lowered nodes, even from constants."""

    def _folded(self, node: Node) -> None:
        return None


class _Lowering:
    def __init__(self, abstract_graph: AbstractGraph) -> None:
        self.abstract_graph, self.graph = abstract_graph, _Unfolded(2)
        self.roots: dict[int, None] = {}
        self._varying: list[bool] = []
        self._fillers: dict[int, Tracer] = {}
        self._bounds: dict[int, float] = {}
        """No less than the size of some integer nodes, where that is known."""

    def lowered(self) -> Lowered:
        values: list[Tracer] = []
        for node in self.abstract_graph.nodes:
            rule = getattr(self, "_" + node.op, self._general)
            args = [values[arg] for arg in node.args]
            values.append(rule(node, *args))
            if node.kind == "i":
                self.bound(node, values[-1], args)
        for number in self.abstract_graph.guards:
            self.check(values[number], GUARDED)
        outputs = [values[number] for number in self.abstract_graph.outputs]
        if self.abstract_graph.presence:
            outputs = [functools.reduce(operator.add, map(self.term, outputs, self.abstract_graph.presence))]
        for row, value in enumerate(outputs):
            if self.abstract_graph.weighs and row == len(outputs) - 1:
                self.check(value < math.inf)
            elif value.kind == "f" and not self.abstract_graph.presence and self.op(value) != "state":
                self.check_finite(value)
            self.roots[self.number(self.node("store", value.kind, row, value))] = None
        varying = tuple(self.varies(number) for number in range(len(self.graph.nodes)))
        return Lowered(tuple(self.graph.nodes), varying, tuple(self.roots), self.table(self.abstract_graph.tables))

    def number(self, value: Tracer) -> int:
        return value.codes.item() >> SHIFT

    def op(self, value: Tracer) -> str:
        return self.graph.nodes[self.number(value)].op

    def node(self, op: str, kind: str, data: Any, *args: Tracer) -> Tracer:
        return self.graph.shared(self.graph.add(op, tuple(map(self.number, args)), kind, data), kind)

    def varies(self, number: int) -> bool:
        for node in self.graph.nodes[len(self._varying) : number + 1]:
            own = node.op in ("state", "particle", "store", "noise")
            self._varying.append(own or any(self._varying[arg] for arg in node.args))
        return self._varying[number]

    def check(self, holds: Tracer, flag: int = FAILED) -> None:
        if self.abstract_graph.checked:
            self.roots[self.number(self.node("check", "b", flag, holds))] = None

    def check_finite(self, value: Tracer) -> None:
        """Unlike a comparison with a new constant, this is one node however often it is asked for."""
        self.check(self.node("isfinite", "b", np.isfinite, value))

    def bound(self, node: Node, value: Tracer, args: list[Tracer]) -> None:
        """Notes how large an integer can be, and checks arithmetic that might wrap round."""
        sizes = [1.0 if arg.kind == "b" else self._bounds.get(self.number(arg), math.inf) for arg in args]
        size = _largest(node, sizes)
        if size >= _INT64 and node.op in _GROWING:
            self.check(self._fits(node, value, *args), OVERFLOWED)
        self._bounds[self.number(value)] = size

    def _fits(self, node: Node, value: Any, *args: Any) -> Tracer:
        if node.op == "add":
            return (args[0] ^ value) & (args[1] ^ value) >= 0
        if node.op == "subtract":
            return (args[0] ^ value) & (args[0] ^ args[1]) >= 0
        floats = [self.node("cast", "f", None, arg) for arg in args]
        if node.op == "left_shift":
            return abs(floats[0] * self.call(np.exp2, "f", floats[1])) < _INT64
        return abs(self.call(np.power, "f", *floats) if node.op == "power" else floats[0] * floats[-1]) < _INT64

    def call(self, ufunc: np.ufunc, kind: str, *args: Tracer) -> Tracer:
        return self.node("call", kind, ufunc, *args)

    def table(self, number: int) -> int:
        return self.abstract_graph.parameters + 2 * number

    def term(self, term: Any, span: tuple[int, int]) -> Any:
        """An output's log density. A lone output is not scored at all when it is missing."""
        if len(self.abstract_graph.presence) > 1:
            values = [self.node("input", "f", column) for column in range(*span)]
            present = functools.reduce(operator.or_, [value == value for value in values])
            term = self.node("optional", "f", None, present, term)
        self.check(term < math.inf)
        return term

    def _general(self, node: Node, *args: Tracer) -> Tracer:
        if not args or (node.op, args[-1].kind) in INSTRUCTIONS:
            return self.node(node.op, node.kind, node.data, *args)
        return self.call(node.data, node.kind, *args)

    def _log(self, node: Node, value: Tracer) -> Tracer:
        """The log of c exp(a), as in a density with a log link, is a + log(c) wherever nothing overflows."""
        found = self._exponential(self.number(value))
        if found is None:
            return self._general(node, value)
        product, power, factor = found
        sound = (value == product) & (abs(power) < _MODERATE)
        if factor is not None:
            shift = self.call(np.log, "f", factor)
            sound, power = sound & (abs(shift) < _MODERATE), power + shift
        return self.node("log_unless", "f", None, sound, power, value)

    def _exponential(self, number: int, depth: int = 0) -> tuple[Tracer, Tracer, Tracer | None] | None:
        """If a node is c exp(a), or a choice that may give that: the product, a, and c, which all particles share."""
        op, args, _, data = self.graph.nodes[number]
        if op == "where" and depth < _DEEPEST_CHOICE:
            return self._exponential(args[2], depth + 1) or self._exponential(args[1], depth + 1)
        value = functools.partial(self.graph.shared, kind="f")
        if op == "call" and data is np.exp and self.varies(number):
            return value(number), value(args[0]), None
        for own, other in (args, args[::-1]) if op == "multiply" else ():
            found = not self.varies(other) and self.graph.nodes[own].op == "call" and self._exponential(own)
            if found:
                return value(number), found[1], value(other)
        return None

    def _y(self, node: Node) -> Any:
        """A missing value is replaced by the first of its output that is present."""
        column, first, stop = node.data
        own = self.node("input", "f", column)
        if stop - first == 1:
            return own
        if first not in self._fillers:
            values = [self.node("input", "f", at) for at in reversed(range(first, stop))]
            self._fillers[first] = functools.reduce(lambda later, value: _unless_nan(value, later), values)
        return _unless_nan(own, self._fillers[first])

    def _present(self, node: Node) -> Tracer:
        value = self.node("input", "f", node.data[0])
        return value == value

    def _noise(self, node: Node, *parameters: Tracer) -> Tracer:
        primitive, key, number = node.data
        value = self.node("noise", "f", (primitive, number, key), *parameters)
        return 2.0 * self.call(np.arctan, "f", value) if primitive == "von_mises" else value

    def _draw(self, node: Node, value: Tracer) -> Tracer:
        if node.kind == "i":
            return self._cast(node, value)
        self.check_finite(value)
        return value

    def _cast(self, node: Node, value: Tracer) -> Any:
        if node.kind == "b":
            return value != 0
        if value.kind == "b":
            return np.where(value, *((1.0, 0.0) if node.kind == "f" else (1, 0)))
        op, args, *_ = self.graph.nodes[self.number(value)]
        if node.kind == "f" and op == "cast":
            # A float that was made a whole number, as a count's draw is. Adding 0 turns -0 into 0.
            return self.node("trunc", "f", np.trunc, self.graph.shared(args[0], "f")) + 0.0
        if node.kind == "i":
            self.check_finite(value)
            self.check(~(abs(value) >= _INT64) | (abs(value) == math.inf), OVERFLOWED)
        return self.node("cast", node.kind, None, value)

    def _valid(self, node: Node, holds: Tracer, value: Tracer) -> Any:
        return np.where(holds, value, math.nan)

    def _index(self, node: Node, index: Any) -> Any:
        low, high = self._range(self.number(index))
        if low >= 0 and high < node.data:
            return index
        index = np.where(index < 0, index + node.data, index)
        inside = (index >= 0) & (index < node.data)
        self.check(inside)
        return np.where(inside, index, 0)

    def _range(self, number: int, depth: int = 0) -> tuple[float, float]:
        """The least and the greatest value of an integer, where it has been clipped between constants."""
        op, args, _, data = self.graph.nodes[number]
        if op == "constant":
            return data, data
        if op not in ("maximum", "minimum") or depth == _DEEPEST_CHOICE:
            return -math.inf, math.inf
        lows, highs = zip(*(self._range(arg, depth + 1) for arg in args), strict=True)
        extreme = max if op == "maximum" else min
        return extreme(lows), extreme(highs)

    def _choose(self, node: Node, index: Tracer, chosen: Any, *others: Tracer) -> Any:
        for place, option in enumerate(others, 1):
            chosen = np.where(index == place, option, chosen)
        return chosen

    def _lookup(self, node: Node, offset: Tracer) -> Tracer:
        return self.node("lookup", node.kind, self.table(node.data), offset)

    def _tabled(self, node: Node, t: Tracer, column: Any) -> Tracer:
        rows, width = (self.node("cast", "i", None, self.node("theta", "f", node.data + at)) for at in range(2))
        index = np.minimum(t, rows - 1) * width + (node.data + 2) + column
        return self.node("load", "f", None, self.node("theta_address", "i", None), index)

    def _search(self, node: Node, value: Tracer) -> Tracer:
        return self.node("search", "i", (node.data[1], self.table(node.data[0])), value)

    def _power(self, node: Node, base: Tracer, exponent: Any) -> Tracer:
        if node.kind == "i":  # NumPy's loop would raise
            self.check(exponent >= 0)
            exponent = np.maximum(exponent, 0)
        return self.call(np.power, node.kind, base, exponent)


def _unless_nan(value: Any, other: Any) -> Tracer:
    return np.where(value == value, value, other)  # type: ignore[return-value]


def _largest(node: Node, sizes: list[float]) -> float:
    """A bound on the size of an integer node, from those on its arguments."""
    match node.op:
        case "constant" | "index":
            return float(abs(node.data))
        case "cast":
            return sizes[0]
        case "search":
            return 2.0**40
        case "add" | "subtract":
            return sum(sizes)
        case "multiply" | "square":
            return sizes[0] * sizes[-1] if all(sizes) else 0.0
        case "where" | "choose":
            return max(sizes[1:])
        case "maximum" | "minimum" | "negative" | "absolute" | "floor_divide":
            return max(sizes)
        case "remainder":
            return sizes[1]
    return math.inf
