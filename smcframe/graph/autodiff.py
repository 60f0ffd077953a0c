"""What a graph depends on, whether it is linear, and its derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np

from smcframe.graph.nodes import Graph, Node, Untraceable
from smcframe.graph.tracer import SHIFT, TraceGraph

_SUMS = {"add", "subtract", "negative", "positive", "draw", "valid"}
STEPWISE = {"floor", "ceil", "rint", "trunc", "sign", "floor_divide", "heaviside", "noise", "cast"}


def arguments(node: Node) -> tuple[int, ...]:
    """The arguments that decide a value. A distribution's check of its parameters decides only NaN."""
    return node.args[1:] if node.op == "valid" else node.args


def sources(graph: Graph, outputs: Iterable[int], stop: Collection[int] = ()) -> list[int]:
    """The nodes whose values reach the outputs, in order, looking no further than `stop`."""
    found = set()
    waiting = list(outputs)
    while waiting:
        number = waiting.pop()
        if number not in found:
            found.add(number)
            waiting.extend(() if number in stop else arguments(graph.nodes[number]))
    return sorted(found)


def state_read(graph: Graph, outputs: Iterable[int], stop: Collection[int] = ()) -> frozenset[str]:
    """The carried arrays that the outputs depend on."""
    nodes = (graph.nodes[number] for number in sources(graph, outputs, stop))
    return frozenset(node.data[1] for node in nodes if node.op == "input" and node.data[0] == "x")


def degrees(graph: Graph, order: Sequence[int], variables: Collection[int]) -> dict[int, int]:
    """For each node of `order`: 0 if it is free of the variables, 1 if it is affine in them, and otherwise 2."""
    found: dict[int, int] = {}
    for number in order:
        node = graph.nodes[number]
        own = [found[arg] for arg in arguments(node)]
        if number in variables:
            found[number] = 1
        elif not any(own):
            found[number] = 0
        elif node.op == "multiply":
            found[number] = min(2, sum(own))
        else:
            selects = node.op in ("where", "choose") and not own[0]
            affine = node.op in _SUMS or selects or (node.op == "divide" and not own[1])
            found[number] = max(own) if affine and node.kind == "f" else 2
    return found


def first_nonlinear(graph: Graph, output: int, found: dict[int, int]) -> int:
    """The operation at which a node of degree 2 stopped being affine."""
    return next(number for number in sources(graph, [output]) if found[number] == 2)


def always_noisy(graph: Graph, order: Sequence[int], normals: Collection[int]) -> dict[int, bool]:
    """For each node, whether one of the normals spreads it smoothly, whichever way its choices go."""
    found: dict[int, bool] = {}
    for number in order:
        node = graph.nodes[number]
        own = [found[arg] for arg in arguments(node)]
        if node.op in ("where", "choose"):
            found[number] = all(own[1:])
        else:
            smooth = node.kind == "f" and node.op not in STEPWISE
            found[number] = number in normals or (smooth and any(own))
    return found


def _special(name: str, x: Any) -> Any:
    from scipy import special

    return getattr(special, name)(x)


def _bell(x: Any) -> Any:
    return np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def _first_wins(a: Any, b: Any, y: Any) -> tuple[Any, Any]:
    return np.where(y == a, 1.0, 0.0), np.where(y == a, 0.0, 1.0)


# The partial derivatives, from the arguments and the result.
RULES: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, y: (1.0, 1.0),
    "subtract": lambda a, b, y: (1.0, -1.0),
    "multiply": lambda a, b, y: (b, a),
    "divide": lambda a, b, y: (1.0 / b, -y / b),
    "power": lambda a, b, y: (b * np.power(a, b - 1.0), np.where(a == 0, 0.0, y * np.log(a))),
    "remainder": lambda a, b, y: (1.0, -np.floor_divide(a, b)),
    "fmod": lambda a, b, y: (1.0, -np.trunc(a / b)),
    "hypot": lambda a, b, y: (a / y, b / y),
    "arctan2": lambda a, b, y: (b / (a * a + b * b), -a / (a * a + b * b)),
    "logaddexp": lambda a, b, y: (np.exp(a - y), np.exp(b - y)),
    "copysign": lambda a, b, y: (np.sign(a) * np.copysign(1.0, b), 0.0),
    "xlogy": lambda a, b, y: (np.log(b), a / b),
    **dict.fromkeys(("maximum", "minimum", "fmax", "fmin"), _first_wins),
    **dict.fromkeys(("positive", "draw", "valid"), lambda x, y: 1.0),
    **dict.fromkeys(("absolute", "fabs"), lambda x, y: np.sign(x)),
    **dict.fromkeys(("deg2rad", "radians"), lambda x, y: math.pi / 180),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x, y: 180 / math.pi),
    "negative": lambda x, y: -1.0,
    "square": lambda x, y: 2.0 * x,
    "reciprocal": lambda x, y: -y * y,
    "sqrt": lambda x, y: 0.5 / y,
    "cbrt": lambda x, y: 1.0 / (3.0 * y * y),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: np.exp(x),
    "exp2": lambda x, y: y * math.log(2),
    "log": lambda x, y: 1.0 / x,
    "log1p": lambda x, y: 1.0 / (1.0 + x),
    "log2": lambda x, y: 1.0 / (x * math.log(2)),
    "log10": lambda x, y: 1.0 / (x * math.log(10)),
    "sin": lambda x, y: np.cos(x),
    "cos": lambda x, y: -np.sin(x),
    "tan": lambda x, y: 1.0 + y * y,
    "arcsin": lambda x, y: 1.0 / np.sqrt(1.0 - x * x),
    "arccos": lambda x, y: -1.0 / np.sqrt(1.0 - x * x),
    "arctan": lambda x, y: 1.0 / (1.0 + x * x),
    "sinh": lambda x, y: np.cosh(x),
    "cosh": lambda x, y: np.sinh(x),
    "tanh": lambda x, y: 1.0 - y * y,
    "arcsinh": lambda x, y: 1.0 / np.hypot(x, 1.0),
    "arccosh": lambda x, y: 1.0 / np.sqrt(x * x - 1.0),
    "arctanh": lambda x, y: 1.0 / (1.0 - x * x),
    "expit": lambda x, y: y * (1.0 - y),
    "log_expit": lambda x, y: -np.expm1(y),
    "logit": lambda x, y: 1.0 / (x * (1.0 - x)),
    "erf": lambda x, y: np.exp(-x * x) * (2 / math.sqrt(math.pi)),
    "erfc": lambda x, y: np.exp(-x * x) * (-2 / math.sqrt(math.pi)),
    "ndtr": lambda x, y: _bell(x),
    "log_ndtr": lambda x, y: np.exp(-0.5 * x * x - y) / math.sqrt(2 * math.pi),
    "ndtri": lambda x, y: 1.0 / _bell(y),
    "ndtri_exp": lambda x, y: np.exp(x + 0.5 * y * y) * math.sqrt(2 * math.pi),
    "gammaln": lambda x, y: _special("psi", x),
    # SciPy has no public ufunc for the trigamma function. This difference gives it to about ten digits.
    "psi": lambda x, y: (_special("psi", x * (1 + 1e-5)) - _special("psi", x * (1 - 1e-5))) / (2e-5 * x),
    "gamma": lambda x, y: y * _special("psi", x),
    "betaln": lambda a, b, y: tuple(_special("psi", each) - _special("psi", a + b) for each in (a, b)),
    "xlog1py": lambda a, b, y: (np.log1p(b), a / (1.0 + b)),
    "i0e": lambda x, y: _special("i1e", x) - np.sign(x) * y,
    "erfcx": lambda x, y: 2.0 * x * y - 2 / math.sqrt(math.pi),
    "erfinv": lambda x, y: np.exp(y * y) * (math.sqrt(math.pi) / 2),
}


def derivatives(
    graph: TraceGraph, outputs: Sequence[int], variables: Sequence[int], zeros: Collection[int]
) -> list[dict[int, int]]:
    """For each output, the node of its derivative by each variable's position, where `zeros` are all 0."""
    one = graph.constant(1.0)
    found = {number: {position: one} for position, number in enumerate(variables)}
    for number in sources(graph, outputs, found):
        node = graph.nodes[number]
        if number in found:
            continue
        own = [found[arg] for arg in arguments(node)]
        if node.kind != "f" or node.op in STEPWISE or not any(own):
            found[number] = {}
        elif node.op in ("where", "choose"):
            found[number] = _selected(graph, node, own[1:])
        else:
            found[number] = _chained(graph, _partials(graph, number), own, zeros)
    return [found[output] for output in outputs]


def _partials(graph: TraceGraph, number: int) -> list[int]:
    node = graph.nodes[number]
    if node.op not in RULES:
        raise Untraceable(f"the derivative of {node.op} is not known")
    partials = RULES[node.op](*(graph.shared(each, "f") for each in (*arguments(node), number)))
    partials = partials if isinstance(partials, tuple) else (partials,)
    return [graph.lift(each, "f").codes.item() >> SHIFT for each in partials]


def _selected(graph: Graph, node: Node, options: list[dict[int, int]]) -> dict[int, int]:
    """A slope that every option has needs no choice, so the particles of a mixture share one Jacobian."""
    zero, found = graph.constant(0.0), {}
    for position in sorted(set().union(*options)):
        slopes = [each.get(position, zero) for each in options]
        values = {graph.value(each) for each in slopes}
        alike = len(set(slopes)) == 1 or (len(values) == 1 and None not in values)
        found[position] = slopes[0] if alike else graph.add(node.op, (node.args[0], *slopes), "f")
    return found


def _chained(graph: Graph, partials: list[int], own: list[dict[int, int]], zeros: Collection[int]) -> dict[int, int]:
    total: dict[int, int] = {}
    for partial, inner in zip(partials, own, strict=True):
        if partial in zeros:  # left out, not multiplied, since the derivative of a noise's scale may be infinite
            continue
        for position, factor in inner.items():
            term = factor if graph.value(partial) == 1 else partial
            if 1 not in (graph.value(partial), graph.value(factor)):
                term = graph.apply(np.multiply, partial, factor)
            total[position] = graph.apply(np.add, total[position], term) if position in total else term
    return total
