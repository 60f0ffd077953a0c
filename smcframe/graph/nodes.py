"""Elementwise operations on one particle's numbers, each after its arguments."""

from __future__ import annotations

import contextlib
import contextvars
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from smcframe.graph.origin import at_users_line

DTYPES: dict[str, np.dtype] = {"f": np.dtype(np.float64), "i": np.dtype(np.int64), "b": np.dtype(np.bool_)}


_refusals: contextvars.ContextVar[list[Untraceable]] = contextvars.ContextVar("refusals")


class Untraceable(BaseException):
    """The model does something that a graph cannot hold. The model's own handlers do not catch this."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.place = at_users_line(traceback.walk_stack(sys._getframe(1)))
        _refusals.get([]).append(self)


class TooLarge(Untraceable):
    """The graph has outgrown its limit."""


@contextlib.contextmanager
def hearing_refusals() -> Iterator[None]:
    """Raises an `Untraceable` that was swallowed within, after which the trace has followed the wrong path.

    A bare `except` swallows one, and so does compiled code such as pandas' hash tables.
    """
    refusals: list[Untraceable] = []
    token = _refusals.set(refusals)
    try:
        yield
    finally:
        _refusals.reset(token)
    for refusal in refusals:
        refusal.args = (f"{refusal}, in code that catches an error and carries on",)
        raise refusal


class Node(NamedTuple):
    """One number. `op` is the name of a ufunc, which `data` then holds, or one of these:

    - `constant`: `data` is its value.
    - `input`: `data` is `(source, name, row)`. The source `theta` is the vector of free parameters.
    - `particle`: the particle's number in the whole cloud.
    - `noise`: `data` is `(primitive, purpose, draw number)`, and the arguments are its parameters.
    - `draw`: its argument, marked as row `data[1]` of the value of distribution number `data[0]`. It must be
      finite, and becomes an integer if the distribution is discrete.
    - `cast`, `where`: as in NumPy.
    - `valid`: the second argument, or NaN where the first says that a distribution's parameter is invalid.
    - `index`: its argument as an index into `data` places, counted from the end if negative, and checked.
    - `choose`: the argument, after the first, that the first one numbers.
    - `lookup`: an element of table number `data`.
    - `search`: how many elements of the sorted table `data[0]` come before its argument, from side `data[1]`.
    - `tabled`: of the proposal's table, the entry for the step and the column that are its arguments. The table
      follows the `data` free parameters in `theta`, after its numbers of rows and of columns.
    """

    op: str
    args: tuple[int, ...]
    kind: str
    data: Any = None


class Graph:
    """Nodes by number. An operation that is repeated gives the same node.

    Equal float constants stay apart, and none is special, so that the graph has the same shape for all values of
    a model's parameters.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.tables: list[np.ndarray] = []
        self.in_distribution = False
        self.guards: list[int] = []
        """Conditions without which Python's own arithmetic would raise an error."""
        self.single_precision = False
        """Whether it holds numbers with which NumPy would compute in float32."""
        self._known: dict[Node, int] = {}

    def constant(self, value: Any, kind: str = "f") -> int:
        node = Node("constant", (), kind, value)
        if kind != "f" and node in self._known:
            return self._known[node]
        self.nodes.append(node)
        if kind != "f":
            self._known[node] = len(self.nodes) - 1
        return len(self.nodes) - 1

    def add(self, op: str, args: tuple[int, ...], kind: str, data: Any = None) -> int:
        node = Node(op, args, kind, data)
        number = self._known.get(node)
        if number is None:
            number = self._folded(node)
            if number is None:
                number = len(self.nodes)
                self.nodes.append(node)
            self._known[node] = number
        return number

    def apply(self, ufunc: np.ufunc, *args: int, kind: str = "f") -> int:
        """A ufunc of arguments that already have the kinds that it takes."""
        return self.add(ufunc.__name__, args, kind, ufunc)

    def cast(self, number: int, kind: str) -> int:
        return number if self.nodes[number].kind == kind else self.add("cast", (number,), kind)

    def table(self, array: np.ndarray) -> int:
        self.single_precision |= array.dtype == np.float32
        self.tables.append(np.array(array, DTYPES[kind_of(array.dtype)], order="C").ravel())
        return len(self.tables) - 1

    def value(self, number: int) -> Any:
        """A constant's value, or None for any other node."""
        node = self.nodes[number]
        return node.data if node.op == "constant" else None

    def needed(self, outputs: Iterable[int], stop: Callable[[int], bool] | None = None) -> list[int]:
        """The nodes that the outputs rest on, in order, looking no further than those that `stop` accepts."""
        found = set()
        waiting = list(outputs)
        while waiting:
            number = waiting.pop()
            if number not in found:
                found.add(number)
                if stop is None or not stop(number):
                    waiting.extend(self.nodes[number].args)
        return sorted(found)

    def _folded(self, node: Node) -> int | None:
        if not node.args or node.op in ("noise", "draw") or self.nodes[node.args[0]].op != "constant":
            return None
        values = [self.value(each) for each in node.args]
        if node.op == "where":
            return node.args[1 if values[0] else 2]
        if node.op == "choose":
            return node.args[1 + values[0]]
        if None in values or node.op == "index":
            return None
        return self.constant(np.asarray(self.function(node)(*values)).item(), node.kind)

    def function(self, node: Node) -> Callable[..., Any]:
        """What NumPy does for a node that has arguments and is not noise."""
        match node.op:
            case "draw" if node.kind == "f":
                return lambda value: value
            case "cast" | "draw":
                return lambda value: np.asarray(value).astype(DTYPES[node.kind])
            case "where":
                return np.where
            case "valid":
                return lambda holds, value: np.where(holds, value, np.nan)
            case "index":
                return lambda index: _checked_index(index, node.data)
            case "choose":
                return _choose
            case "lookup":
                return self.tables[node.data].take
            case "search":
                return lambda value: np.searchsorted(self.tables[node.data[0]], value, node.data[1])
        return node.data


class Interpreter:
    """Some nodes of a graph, ready to be worked out on NumPy arrays. Those in `given` are supplied."""

    def __init__(self, graph: Graph, outputs: Sequence[int], given: Sequence[int] = ()) -> None:
        supplied = set(given)
        order = sorted({*graph.needed(outputs, supplied.__contains__), *given})
        place = {number: at for at, number in enumerate(order)}
        self._start = [graph.value(number) for number in order]
        self._given = [place[number] for number in given]
        self._outputs = [place[number] for number in outputs]
        self._inputs, self._steps = [], []
        last_use = {arg: number for number in order for arg in graph.nodes[number].args}
        kept = set(outputs)
        for number in order:
            node = graph.nodes[number]
            if node.op == "input":
                self._inputs.append((place[number], node.data))
            elif node.op != "constant" and number not in supplied:
                spent = [place[arg] for arg in node.args if last_use[arg] == number and arg not in kept]
                function = node.data if node.op == "noise" else _either_way(graph, node)
                self._steps.append((place[number], function, [place[arg] for arg in node.args], spent))

    def __call__(
        self, sources: Mapping[str, Mapping[str, Any]], noise: Callable[..., Any], given: Iterable[Any] = ()
    ) -> list[Any]:
        """`noise` takes a noise node's primitive, purpose, draw number and parameters."""
        values = self._start.copy()
        for at, value in zip(self._given, given, strict=True):
            values[at] = value
        for at, (source, name, row) in self._inputs:
            values[at] = sources[source][name] if row is None else sources[source][name][row]
        for at, function, args, spent in self._steps:
            arguments = [values[arg] for arg in args]
            values[at] = noise(*function, *arguments) if type(function) is tuple else function(*arguments)
            for arg in spent:
                values[arg] = None
        return [values[at] for at in self._outputs]


def _either_way(graph: Graph, node: Node) -> Callable[..., Any]:
    """A node's function, for arrays and for the tracers of another graph. A ufunc takes both by itself."""
    function = graph.function(node)

    def call(*arguments: Any) -> Any:
        for argument in arguments:
            if hasattr(argument, "graph"):
                return argument.graph.copy_of(node, graph, arguments)
        return function(*arguments)

    return function if isinstance(function, np.ufunc) else call


def kind_of(dtype: np.dtype) -> str:
    kind = "i" if dtype.kind == "u" else dtype.kind
    if kind not in DTYPES:
        raise Untraceable(f"it computes with values of type {dtype}")
    return kind


def _checked_index(index: Any, places: int) -> Any:
    outside = (index < -places) | (index >= places)
    if np.any(outside):
        raise IndexError(f"index {np.extract(outside, index)[0]} is out of bounds for size {places}")
    return np.where(index < 0, index + places, index)


def _choose(index: Any, *options: Any) -> Any:
    if len(options) == 2:  # ten times as fast
        return np.where(index, options[1], options[0])
    index, *spread = np.broadcast_arrays(index, *options)
    return np.take_along_axis(np.stack(spread), index[None], axis=0)[0]
