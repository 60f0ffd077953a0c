"""A trace parted into its shape, which decides the machine code, and the numbers that the code is given."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from smcframe.graph.nodes import Node
from smcframe.graph.recorder import Routine, Stage, Trace
from smcframe.model.rng import Purpose
from smcframe.model.signature import NEW, Signature

RESAMPLING_KEY = 0


class AbstractGraph(NamedTuple):
    """Nodes that hold no name and no float. Besides the graph's operations they may be:

    - `parameter`: the float constant number `data`.
    - `theta`: the free parameter number `data`.
    - `state`: the row `data` of the carried arrays.
    - `input`: the column `data` of the step's inputs.
    - `y`, `present`: the data's value, or whether it is there, at the input column `data[0]`. The columns from
      `data[1]` up to `data[2]` make up its output.
    """

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    """A node for each row of the carried arrays or of the derived values, or else the log density of each output."""
    presence: tuple[tuple[int, int], ...]
    """For a log density, the input columns of each output."""
    weighs: bool
    """Whether the last output is a log-weight, which may be -inf."""
    guards: tuple[int, ...]
    parameters: int
    tables: int
    checked: bool = True
    """False for a derivative, which repeats work that has been checked, and which may itself be infinite."""


class Layout:
    """Where each number is: the carried arrays in rows, and all that a step is told in columns."""

    T, TIME, DT, SUBSTEPS, RESTARTS, PRESENT, Y = range(7)

    def __init__(self, signature: Signature, shared: Mapping[tuple[str, str], Any]) -> None:
        self.signature = signature
        places = [(name, row) for name, form in signature.carried.items() for row in _rows(form.rows)]
        self.rows = {place: at for at, place in enumerate(places)}
        self.new_rows = {(NEW + name, row): len(places) + at for (name, row), at in self.rows.items()}
        self.purposes: dict[Purpose, int] = {((), "resample"): RESAMPLING_KEY}
        """Where the key of each kind of noise is. It grows as stages are compiled."""
        self.columns: dict[tuple[str, str, int | None], int] = {
            ("step", "t", None): self.T,
            ("step", "time", None): self.TIME,
            ("step", "dt", None): self.DT,
        }
        others = [(*key, row) for key, value in shared.items() for row in _rows(np.shape(value)[:-1])]
        self.columns |= {key: at for at, key in enumerate(others, self.Y + signature.width)}
        self.columns |= {("row", "y", column): self.Y + column for column in range(signature.width)}
        self.width = self.Y + signature.width + len(others)

    def span(self, output: str) -> tuple[int, int]:
        columns = self.signature.outputs[output].columns
        return self.Y + columns.start, self.Y + columns.stop

    def placed(self, node: Node) -> Node:
        source, name, row = node.data
        if source == "x":
            return Node("state", (), node.kind, (self.new_rows if name.startswith(NEW) else self.rows)[name, row])
        if source == "theta":
            return Node("theta", (), node.kind, row)
        if source in ("y", "present"):
            return Node(source, (), node.kind, (self.span(name)[0] + (row or 0), *self.span(name)))
        return Node("input", (), node.kind, self.columns[node.data])


def _rows(rows: tuple[int, ...]) -> list[Any]:
    return list(range(rows[0])) if rows else [None]


def lift_constants(traced: Trace, layout: Layout, stage: Stage) -> tuple[AbstractGraph, list[float], list[np.ndarray]]:
    """The abstract graph, its parameters and its tables."""
    graph, outputs = traced.graph, traced.nodes
    scores = stage in ("score", "masked_score")
    if not (scores or stage == "derived" or isinstance(stage, Routine)):
        outputs = [
            traced.outputs[name][row or 0]
            if name in traced.outputs
            else graph.add("input", (), "i" if layout.signature.carried[name].integer else "f", ("x", name, row))
            for name, row in layout.rows
        ]
    nodes: list[Node] = []
    numbers = dict[int, int]()
    parameters = list[float]()
    tables = dict[int, int]()
    for number in graph.needed([*outputs, *traced.checked]):
        node = op, args, kind, data = graph.nodes[number]
        if op == "input":
            op, args, kind, data = layout.placed(node)
            if op == "y" and stage in ("score", "known_y"):  # these never meet a vector that is partly missing
                op, data = "input", data[0]
        elif op == "constant" and kind == "f":
            parameters.append(data)
            op, data = "parameter", len(parameters) - 1
        elif op == "noise":
            data = data[0], layout.purposes.setdefault(data[1], len(layout.purposes)), data[2]
        elif op == "lookup":
            data = tables.setdefault(data, len(tables))
        elif op == "search":
            data = tables.setdefault(data[0], len(tables)), data[1]
        numbers[number] = len(nodes)
        nodes.append(Node(op, tuple([numbers[arg] for arg in args]), kind, data))
    abstract_graph = AbstractGraph(
        tuple(nodes),
        tuple(numbers[node] for node in outputs),
        tuple(layout.span(name) for name in traced.outputs) if scores else (),
        isinstance(stage, Routine) and stage.weighs,
        tuple(numbers[node] for node in graph.guards),
        len(parameters),
        len(tables),
    )
    return abstract_graph, parameters, [graph.tables[table] for table in tables]
