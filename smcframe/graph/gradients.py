"""The derivatives of a model's stages by its free parameters, as graphs that a back end compiles like any other.

A stage takes a particle's rows x to x', and may add log g, the observation's log density, and log m, the log
probability of its discrete draws. Each derivative reads the rows x, then `WEIGHT` and `MASS`, and then one row for each
row of x that depends on a parameter.

- `adjoint` is reverse mode. The extra rows are the derivatives of a sum by log g, log m and x'. It gives those by x,
  and then those by some of the parameters.
- `tangent` is forward mode. The extra rows are the derivatives of log g, log m and x along one direction, which follows
  the parameters in `theta`. It gives all the same rows after the stage.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from smcframe.data.moment import Moment
from smcframe.errors import UnsupportedError
from smcframe.graph import autodiff, random_draws
from smcframe.graph.nodes import Untraceable
from smcframe.graph.random_draws import number_of
from smcframe.graph.recorder import Trace
from smcframe.graph.trace import TraceError, place_of, trace
from smcframe.kernels.lazy import special
from smcframe.model.dynamics import Dynamics

Row = tuple[str, int | None]
"""A carried array, and a row of it if it is a vector."""
WEIGHT: Row = ("~weight", None)
MASS: Row = ("~mass", None)
SLOPES = "~slopes"
_ROUNDING = ("floor", "ceil", "rint", "trunc", "floor_divide", "cast")
_Linear = Callable[[int], int]
"""Multiplies a node by one partial derivative."""


class Differentiated:
    """Some stages of a model. A set of parameters is an integer, with a bit for each position in `theta`."""

    def __init__(self, dynamics: Dynamics, moment: Moment, names: Sequence[str], rows: Sequence[Row]) -> None:
        assert dynamics._free
        self._rows, self._count = list(rows), len(dynamics._free.values)
        self._stages = {name: _Stage(dynamics, name, moment, rows) for name in names}
        state = dict.fromkeys(rows, 0)
        before = None
        while state != before:
            before = dict(state)
            for stage in self._stages.values():
                stage.follow(state)
        self.active = [row for row in rows if state[row]]
        """The rows that depend on a parameter."""
        self.extra_rows: list[Row] = [WEIGHT, MASS, *((SLOPES, at) for at in range(len(self.active)))]
        self.reached = 0
        """The parameters whose derivatives can be other than zero."""
        self.rounded: dict[str, int] = {}
        """By method, the parameters on which a value that it rounds depends."""
        for stage in self._stages.values():
            stage.check()
            self.reached |= stage.depends[stage.weight] | stage.depends[stage.mass]
            self.rounded[stage.place] = self.rounded.get(stage.place, 0) | stage.rounded()

    def plain(self, name: str) -> Trace:
        """The stage itself, which gives all the rows of x."""
        stage = self._stages[name]
        return Trace(stage.graph, {"": list(stage.outputs.values())}, [], stage.draws)

    @np.errstate(all="ignore")
    def adjoint(self, name: str) -> tuple[Trace, list[int]]:
        """With the positions of the parameters whose derivatives it gives."""
        stage = self._stages[name]
        outputs = [stage.weight, stage.mass, *(stage.outputs[row] for row in self.active)]
        found = stage.pulled(list(zip(outputs, map(stage.input, self.extra_rows), strict=True)))
        by_parameter: dict[int, int] = {}
        # What all particles share is differentiated forward, and so only once for a step.
        for position in range(self._count):
            slopes = stage.pushed({stage.parameter(position): stage.graph.constant(1.0)}, stage.shared)
            for number in sorted(slopes.keys() & found.keys()):
                stage.add(by_parameter, position, stage.product(slopes[number], found[number]))
        rows = [found.get(stage.input(row), stage.zero) for row in self.active]
        return Trace(stage.graph, {"": [*rows, *by_parameter.values()]}, [], stage.draws), list(by_parameter)

    @np.errstate(all="ignore")
    def tangent(self, name: str) -> Trace:
        stage = self._stages[name]
        weight, mass, *slopes = map(stage.input, self.extra_rows)
        seeds = dict(zip(map(stage.input, self.active), slopes, strict=True))
        seeds |= {stage.parameter(at): stage.parameter(self._count + at) for at in range(self._count)}
        found = stage.pushed(seeds, stage.order)
        sums = [
            stage.graph.apply(np.add, a, found.get(b, stage.zero))
            for a, b in [(weight, stage.weight), (mass, stage.mass)]
        ]
        rows = [found.get(stage.outputs[row], stage.zero) for row in self.active]
        return Trace(stage.graph, {"": [*(stage.outputs[row] for row in self._rows), *sums, *rows]}, [], stage.draws)


class _Stage:
    @np.errstate(all="ignore")
    def __init__(self, dynamics: Dynamics, name: str, moment: Moment, rows: Sequence[Row]) -> None:
        self.place, self._forms = place_of(dynamics, name), dynamics.signature.carried
        try:
            self._traced = traced = trace(dynamics, name, moment, recorder=random_draws.MassRecorder)
        except TraceError as error:
            raise UnsupportedError(f"{error} The gradient is read from the trace.") from None
        self.graph = graph = traced.graph
        self.draws, self.zero = traced.draws, graph.constant(0.0)
        scores = name in ("score", "masked_score")
        given = {} if scores else traced.outputs
        self.outputs = {row: given[row[0]][row[1] or 0] if row[0] in given else self.input(row) for row in rows}
        self.weight = self._sum([self._if_present(dynamics, each) for each in traced.outputs] if scores else [])
        self.mass = self._sum(random_draws.log_masses(traced))
        self._roots = [self.weight, self.mass, *self.outputs.values()]
        self.order = graph.needed(self._roots)
        varying = set[int]()
        for number in self.order:
            op, args, _, data = graph.nodes[number]
            if op in ("noise", "particle") or (op == "input" and data[0] == "x") or varying.intersection(args):
                varying.add(number)
        self.shared = [number for number in self.order if number not in varying]
        self.depends: dict[int, int] = {}
        """The parameters of which each node is a smooth function."""

    def input(self, row: Row) -> int:
        return self.graph.add(
            "input", (), "i" if row[0] in self._forms and self._forms[row[0]].integer else "f", ("x", *row)
        )

    def parameter(self, position: int) -> int:
        return self.graph.add("input", (), "f", ("theta", "", position))

    def follow(self, state: dict[Row, int]) -> None:
        """From the parameters that each row depends on before the stage, adds those that it does after."""
        for number in self.order:
            node = self.graph.nodes[number]
            if node.op == "input":
                source, *row = node.data
                own = 1 << row[1] if source == "theta" else state[tuple(row)] if source == "x" else 0
            else:
                own = self._of_arguments(number) if self._is_smooth(number) else 0
            self.depends[number] = own
        for row, number in self.outputs.items():
            state[row] |= self.depends[number]

    def check(self) -> None:
        """Refuses whatever depends on a parameter and has no rule."""
        try:
            random_draws.check_draws(self._traced, self.depends)
            with np.errstate(all="ignore"):
                for number in self._differentiated():
                    list(self._edges(number))
        except Untraceable as error:
            raise UnsupportedError(
                f"{self.place} has no gradient: {error}. Write it in another way, leave out the parameters that it "
                'depends on, or fit with method="if2", which needs no gradient.'
            ) from None

    def rounded(self) -> int:
        """A value that is only compared is left out, since the distributions' own checks round."""
        graph, found = self.graph, 0
        for number in graph.needed(self._roots, lambda n: graph.nodes[n].kind == "b" or random_draws.is_held(graph, n)):
            if graph.nodes[number].op in _ROUNDING and graph.nodes[number].kind != "b":
                found |= self._of_arguments(number)
        return found

    def pulled(self, seeds: Sequence[tuple[int, int]]) -> dict[int, int]:
        """Reverse mode, as far back as the inputs and the nodes that all particles share."""
        found: dict[int, int] = {}
        for number, seed in seeds:
            if self.depends[number]:
                self.add(found, number, seed)
        shared = set(self.shared)
        for number in reversed(self.order):
            if number in found and number not in shared:
                for arg, times in self._edges(number):
                    self.add(found, arg, times(found[number]))
        return found

    def pushed(self, seeds: Mapping[int, int], among: Sequence[int]) -> dict[int, int]:
        """Forward mode."""
        found, wanted = dict(seeds), set(self._differentiated())
        for number in among:
            if number in wanted and any(arg in found for arg in self.graph.nodes[number].args):
                for arg, times in self._edges(number):
                    if arg in found:
                        self.add(found, number, times(found[arg]))
        return found

    def add(self, totals: dict[int, int], key: int, term: int) -> None:
        totals[key] = self.graph.apply(np.add, totals[key], term) if key in totals else term

    def product(self, partial: int, factor: int) -> int:
        """Zero times anything is zero, so an infinite slope in a dead particle or an unused branch does no harm."""
        graph, known = self.graph, self.graph.value(partial)
        if known == 1:
            return factor
        plain = graph.apply(np.multiply, partial, factor)
        if known and math.isfinite(known):
            return plain
        zeros = (graph.apply(np.equal, each, self.zero, kind="b") for each in (partial, factor))
        return graph.add("where", (graph.apply(np.logical_or, *zeros, kind="b"), self.zero, plain), "f")

    def _differentiated(self) -> list[int]:
        return [each for each in self.graph.needed(self._roots, lambda n: not self.depends[n]) if self.depends[each]]

    def _edges(self, number: int) -> Iterator[tuple[int, _Linear]]:
        """Each argument that depends on a parameter, with what multiplies by the node's derivative by it."""
        graph, node = self.graph, self.graph.nodes[number]
        if conditions := self._conditions(number):
            for arg, (condition, holds) in conditions:
                if self.depends[arg]:
                    yield arg, functools.partial(self._kept, condition, holds)
        elif node.args:
            for arg, partial in zip(autodiff.arguments(node), self._partials(number), strict=True):
                if self.depends[arg] and partial is None:
                    place = random_draws.drawing(self._traced, number)
                    raise Untraceable(f"the derivative of {node.op}{f', in {place},' if place else ''} is not known")
                if self.depends[arg]:
                    yield arg, functools.partial(self.product, number_of(graph, partial))

    def _conditions(self, number: int) -> list[tuple[int, tuple[int, bool]]]:
        """For a node that picks one of its arguments: each of them, a condition, and its value when that is picked."""
        graph, (op, args, _, _) = self.graph, self.graph.nodes[number]
        if op == "choose":
            places = (graph.apply(np.equal, args[0], graph.constant(at, "i"), kind="b") for at in range(len(args) - 1))
            return [(arg, (place, True)) for arg, place in zip(args[1:], places, strict=True)]
        if op in ("maximum", "minimum", "fmax", "fmin"):
            args = graph.apply(np.equal, number, args[0], kind="b"), *args
        elif op != "where":
            return []
        return [(args[1], (args[0], True)), (args[2], (args[0], False))]

    def _kept(self, condition: int, holds: bool, factor: int) -> int:
        return self.graph.add("where", (condition, factor, self.zero) if holds else (condition, self.zero, factor), "f")

    def _partials(self, number: int) -> Sequence[Any]:
        node = self.graph.nodes[number]
        values = [self.graph.shared(each, self.graph.nodes[each].kind) for each in (*autodiff.arguments(node), number)]
        rule = _OWN_RULES.get(node.op) or autodiff.RULES.get(node.op)
        partials = rule(*values) if rule else (None,) * (len(values) - 1)
        return partials if isinstance(partials, tuple) else (partials,)

    def _is_smooth(self, number: int) -> bool:
        node = self.graph.nodes[number]
        return node.data[0] == "gamma" if node.op == "noise" else node.kind == "f" and node.op not in autodiff.STEPWISE

    def _of_arguments(self, number: int) -> int:
        return functools.reduce(
            int.__or__, (self.depends[arg] for arg in autodiff.arguments(self.graph.nodes[number])), 0
        )

    def _sum(self, terms: Sequence[int]) -> int:
        return functools.reduce(functools.partial(self.graph.apply, np.add), terms) if terms else self.zero

    def _if_present(self, dynamics: Dynamics, name: str) -> int:
        """An output's log density, or 0 if it is wholly missing."""
        graph, output = self.graph, dynamics.signature.outputs[name]
        rows = range(output.width) if output.rows else [None]
        present = [graph.add("input", (), "b", ("present", name, row)) for row in rows]
        either = functools.reduce(functools.partial(graph.apply, np.logical_or, kind="b"), present)
        return self._kept(either, True, self._traced.outputs[name][0])


def _power(base: Any, exponent: Any, value: Any) -> tuple[Any, Any]:
    """A division in place of a second power, which would cost as much as all the rest of a small model."""
    at_zero = np.where((exponent > 1) | (exponent == 0), 0.0, np.where(exponent == 1, 1.0, exponent * np.inf))
    return np.where(base == 0, at_zero, exponent * value / base), np.where(base == 0, 0.0, value * np.log(base))


def _gamma_density(a: Any, x: Any) -> Any:
    return np.exp(special.xlogy(a - 1.0, x) - x - special.gammaln(a))


def _beta_density(a: Any, b: Any, x: Any) -> Any:
    return np.exp(special.xlogy(a - 1.0, x) + special.xlog1py(b - 1.0, -x) - special.betaln(a, b))


# As `autodiff.RULES`. None stands for a derivative that is not known.
_OWN_RULES: dict[str, Callable[..., Any]] = {
    "noise": random_draws.gamma_slope,
    "power": _power,
    "float_power": _power,
    "gammainc": lambda a, x, y: (None, _gamma_density(a, x)),
    "gammaincc": lambda a, x, y: (None, -_gamma_density(a, x)),
    "gammaincinv": lambda a, p, y: (None, 1.0 / _gamma_density(a, y)),
    "gammainccinv": lambda a, p, y: (None, -1.0 / _gamma_density(a, y)),
    "betainc": lambda a, b, x, y: (None, None, _beta_density(a, b, x)),
    "betaincc": lambda a, b, x, y: (None, None, -_beta_density(a, b, x)),
}
