"""One traced stage of a step, as a function of a Gaussian vector and of standard normal noises."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.errors import UnsupportedError
from smcframe.graph import autodiff
from smcframe.graph.nodes import Graph, Interpreter, Untraceable
from smcframe.graph.recorder import Trace
from smcframe.graph.tracer import blank
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.signature import HIDDEN

_OPERATIONS = {
    "multiply": "a product",
    "divide": "a division",
    "maximum": "a clip or a maximum",
    "minimum": "a clip or a minimum",
    "noise": "a draw that is not normal",
    "cast": "a conversion to whole numbers",
    **dict.fromkeys(("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"), "a comparison"),
}


@attrs.frozen
class Terms:
    """What a Gaussian form may assume. `exact` asks for linearity, and `sampling` allows other noise."""

    exact: bool
    sampling: bool


@attrs.frozen(eq=False)
class _Matrix:
    """Some columns of a stage's derivatives. All particles share them, unless one of these entries differs."""

    fixed: np.ndarray
    places: list[tuple[int, int]]
    nodes: list[int]
    """The entries that are not constants."""

    @classmethod
    def of(cls, graph: Graph, entries: Sequence[tuple[int, int, int]], rows: int, columns: range) -> _Matrix:
        own = {(row, column - columns.start): node for row, column, node in entries if column in columns}
        fixed = np.zeros((rows, len(columns), 1))
        for place, node in own.items():
            fixed[place] = graph.value(node) or 0.0
        fixed.flags.writeable = False
        changing = {place: node for place, node in own.items() if graph.value(node) is None}
        return cls(fixed, list(changing), list(changing.values()))

    def filled(self, values: Sequence[Any]) -> np.ndarray:
        if not values:
            return self.fixed
        matrix = blank((*self.fixed.shape[:2], max(map(np.size, values))), np.float64, values)
        matrix[...] = self.fixed
        for place, value in zip(self.places, values, strict=True):
            matrix[place] = value
        return matrix


class Stage:
    """Gives a stage's outputs, and the derivatives of the Gaussian ones by the vector and by the normals."""

    def __init__(
        self,
        dynamics: Dynamics,
        place: str,
        traced: Trace,
        rows: Mapping[str, slice],
        names: Sequence[str],
        terms: Terms,
    ) -> None:
        self.names, self.draws = names, traced.draws
        self._place, self._traced, self._rows = place, traced, rows
        self._forms = dynamics.signature.carried
        graph = traced.graph
        self._order = autodiff.sources(graph, traced.nodes)
        self._vector = vector_nodes(traced, dynamics, rows)
        self._gaussian = [node for name in names for node in traced.outputs[name]]
        self.normals = self._linear_normals() if terms.exact else smooth_normals(traced)
        if not terms.sampling:
            self._refuse_other_noise()
        try:
            slopes = autodiff.derivatives(graph, self._gaussian, [*self._vector, *self.normals], self.normals)
        except Untraceable as error:
            raise UnsupportedError(f"{place} cannot be linearised: {error}.") from None
        entries = [(row, column, node) for row, each in enumerate(slopes) for column, node in each.items()]
        d, k = len(self._vector), len(self.normals)
        self._jacobian = _Matrix.of(graph, entries, len(slopes), range(d))
        self._root = _Matrix.of(graph, entries, len(slopes), range(d, d + k))
        self._values = Interpreter(graph, traced.nodes, self.normals)
        self._slopes = Interpreter(graph, [*traced.nodes, *self._jacobian.nodes, *self._root.nodes], self.normals)
        self._outputs = len(traced.nodes)

    def run(self, sources: Mapping[str, Any], noise: Any, normals: np.ndarray, size: int) -> Arrays:
        """The outputs, for given normals."""
        return self._arrays(self._values(sources, noise, normals), size)

    def linearise(self, sources: Mapping[str, Any], noise: Any, size: int) -> tuple[Arrays, np.ndarray, np.ndarray]:
        """The outputs with the normals at zero, and the derivatives there by the vector and by the normals."""
        values = self._slopes(sources, noise, [0.0] * len(self.normals))
        cut = self._outputs + len(self._jacobian.nodes)
        jacobian = self._jacobian.filled(values[self._outputs : cut])
        root = self._root.filled(values[cut:])
        return self._arrays(values, size), jacobian, root

    def _arrays(self, values: list[Any], size: int) -> Arrays:
        arrays, remaining = {}, iter(values)
        for name, nodes in self._traced.outputs.items():
            integer = self._traced.graph.nodes[nodes[0]].kind != "f"
            array = blank((len(nodes), size), np.int64 if integer else np.float64, values)
            for row in range(len(nodes)):
                array[row] = next(remaining)
            arrays[name] = array[0] if name in self._forms and not self._forms[name].rows else array
        return arrays

    def _linear_normals(self) -> list[int]:
        """As many normals as leave the Gaussian outputs affine, and the other outputs untouched."""
        graph, outputs = self._traced.graph, self._traced.outputs
        limits = [(name, node, int(name in self.names)) for name, nodes in outputs.items() for node in nodes]
        found = autodiff.degrees(graph, self._order, set(self._vector))
        for name, node, limit in limits:
            if found[node] > limit:
                raise UnsupportedError(self._not_linear(name, node, found))
        candidates = normal_nodes(self._traced)

        def affine(normals: list[int]) -> bool:
            found = autodiff.degrees(graph, self._order, {*self._vector, *normals})
            return all(found[node] <= limit for _, node, limit in limits)

        if affine(candidates):
            return candidates
        normals: list[int] = []
        for candidate in candidates:
            normals += [candidate] if affine([*normals, candidate]) else []
        return normals

    def _not_linear(self, name: str, node: int, found: dict[int, int]) -> str:
        graph = self._traced.graph
        if name not in self.names:
            read = _listed(autodiff.state_read(graph, [node]) & self._rows.keys())
            return f"In {self._place}, {_shown(name)} is not one of the linear components, yet depends on {read}."
        culprit = autodiff.first_nonlinear(graph, node, found)
        read, op = _listed(autodiff.state_read(graph, [culprit]) & self._rows.keys()), graph.nodes[culprit].op
        return f"In {self._place}, {_shown(name)} is not linear in {read}: it has {_OPERATIONS.get(op, op)}."

    def _refuse_other_noise(self) -> None:
        graph = self._traced.graph
        for name, nodes in self._traced.outputs.items():
            used = autodiff.sources(graph, nodes)
            for number in used:
                if graph.nodes[number].op == "noise" and number not in self.normals:
                    site = next(site for site in self._traced.sites if site.nodes[-1] > number)
                    normal = site.label in ("Normal", "MultivariateNormal")
                    fault = "its noise does not enter linearly" if normal else f"it has {site.label} noise"
                    raise UnsupportedError(f"In {self._place}, {_shown(name)} is not Gaussian: {fault}.")


def vector_nodes(traced: Trace, dynamics: Dynamics, rows: Mapping[str, slice]) -> list[int]:
    """The inputs that make up the Gaussian vector."""
    forms = dynamics.signature.carried
    places = [(name, row) for name in rows for row in (range(*forms[name].rows) if forms[name].rows else [None])]
    return [traced.graph.add("input", (), "f", ("x", name, row)) for name, row in places]


def normal_nodes(traced: Trace) -> list[int]:
    nodes = traced.graph.nodes
    used = autodiff.sources(traced.graph, traced.nodes)
    return [number for number in used if nodes[number].op == "noise" and nodes[number].data[0] == "normal"]


def smooth_normals(traced: Trace) -> list[int]:
    """The normals that can be set to zero: all but a divisor, which is the random scale of Cauchy noise."""
    divisors = {node.args[1] for node in traced.graph.nodes if node.op == "divide"}
    return [number for number in normal_nodes(traced) if number not in divisors]


def _shown(name: str) -> str:
    if not name.startswith(HIDDEN):
        return repr(name)
    kind, _, own = name[1:].partition(".")
    return f"step.previous[{own!r}]" if kind == "previous" else "step.previous_y"


def _listed(names: Any) -> str:
    return " and ".join(sorted(set(map(_shown, names))))
