"""How a gradient passes through a random draw.

A continuous draw is a smooth function of its parameters and of noise that stays fixed, and the gradient follows that
path. A discrete draw has no such path. It is held at its value, and the derivative of its log probability is added
to the particle's score instead. The same is done for a discrete choice inside a continuous draw, as in a mixture.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.distributions import Distribution
from smcframe.distributions.base import joint_log_prob
from smcframe.errors import UnsupportedError
from smcframe.graph import autodiff
from smcframe.graph.nodes import Graph, Untraceable, hearing_refusals
from smcframe.graph.recorder import Recorder, Trace
from smcframe.graph.tracer import SHIFT, TraceGraph, Tracer
from smcframe.kernels.lazy import special
from smcframe.model.step import Step

_COMPARISONS = ("less", "less_equal", "greater", "greater_equal")


class MassRecorder(Recorder):
    """Also records the log probability of each discrete draw, before the model can change the draw's parameters."""

    def _drawn(self, distribution: Distribution, step: Step, returned: bool) -> Tracer:
        value = super()._drawn(distribution, step, returned)
        if distribution.discrete:
            try:
                with hearing_refusals():
                    term = joint_log_prob(distribution, self.graph.lift(value, "f"))
                    (node,) = self.graph.rows(self.graph.lift(term, "f"))
            except (Untraceable, UnsupportedError):
                return value  # which matters only if the draw depends on a parameter
            self.sites[-1] = attrs.evolve(self.sites[-1], log_mass=node)
        return value


def is_held(graph: Graph, number: int) -> bool:
    """Whether a node is the value of a discrete draw."""
    return graph.nodes[number].op == "draw" and graph.nodes[number].kind == "i"


def log_masses(traced: Trace) -> list[int]:
    """The log probability of each draw that is held at its value, but for terms that no parameter enters."""
    graph = traced.graph
    used = set(graph.needed(traced.nodes))
    masses = [site.log_mass for site in traced.sites if site.log_mass is not None and used.intersection(site.nodes)]
    roots = [*traced.nodes, *masses]
    outside = graph.needed(roots, functools.partial(is_held, graph))
    as_numbers = set(graph.needed(roots, lambda number: is_held(graph, number) or graph.nodes[number].kind == "b"))
    for number in outside:
        node = graph.nodes[number]
        if node.op != "noise":
            continue
        value = graph.shared(number, "f")
        if node.data[0] in _LOG_MASSES:
            masses.append(
                number_of(graph, _LOG_MASSES[node.data[0]](value, *(graph.shared(a, "f") for a in node.args)))
            )
        elif node.data[0] == "uniform" and number not in as_numbers:
            comparisons = [graph.nodes[each].args for each in outside if graph.nodes[each].op in _COMPARISONS]
            limits = [graph.shared(a if b == number else b, "f") for a, b in comparisons if number in (a, b)]
            masses.append(number_of(graph, _log_interval(value, limits)))
    return masses


def check_draws(traced: Trace, depends: Mapping[int, int]) -> None:
    """Refuses a draw that depends on a parameter and has no rule. `depends` is nonzero for the nodes that do."""
    graph = traced.graph
    used = set(graph.needed(traced.nodes))
    for site in traced.sites:
        if site.log_mass is None and is_held(graph, site.nodes[0]) and used.intersection(site.nodes):
            values = [graph.nodes[node].args[0] for node in site.nodes]
            if any(depends[each] for each in graph.needed(values, functools.partial(is_held, graph))):
                raise Untraceable(f"it draws from {site.label}, which is discrete and has no log_prob that compiles")
    for number in graph.needed(traced.nodes, functools.partial(is_held, graph)):
        node = graph.nodes[number]
        if node.op != "noise" or node.data[0] in ("gamma", "poisson", "von_mises"):
            continue
        if any(depends[arg] for arg in (node.args[:1] if node.data[0] == "binomial" else node.args)):
            raise Untraceable(f"the {node.data[0]} noise in {drawing(traced, number)} has no derivative")


def drawing(traced: Trace, number: int) -> str | None:
    """In words, the first draw that a node goes into."""
    graph = traced.graph
    for site in traced.sites:
        values = [graph.nodes[node].args[0] for node in site.nodes]
        if number in autodiff.sources(graph, values, [node for each in traced.sites for node in each.nodes]):
            return f"its draw from {site.label}"
    return None


def gamma_slope(shape: Any, value: Any) -> Any:
    """The derivative of a gamma variate by its shape, at a fixed quantile: -(dF / dshape) / density.

    See Figurnov, Mohamed and Mnih (2018). F has no derivative in closed form, so it is differenced.
    """
    step = 1e-5 * np.minimum(shape, np.sqrt(shape))
    fall = (special.gammainc(shape - step, value) - special.gammainc(shape + step, value)) / (2.0 * step)
    slope = fall * value * np.exp(value + special.gammaln(shape) - shape * np.log(value))
    return np.where(shape > 1e6, 0.5 * (1.0 + value / shape), np.where(value > 0, slope, 0.0))


def number_of(graph: TraceGraph, value: Any) -> int:
    """The node of a number, or of a tracer for one."""
    return graph.lift(value, "f").codes.item() >> SHIFT


def _log_interval(uniform: Any, limits: list[Any]) -> Any:
    """A uniform that is only compared with some limits chooses the interval between two of them."""
    low: Any = 0.0
    high: Any = 1.0
    for limit in limits:
        low = np.maximum(low, np.where(limit < uniform, limit, 0.0))
        high = np.minimum(high, np.where(limit >= uniform, limit, 1.0))
    return np.log(high - low)


def _times_log(count: Any, probability: Any) -> Any:
    return np.where(count == 0, 0.0, count * np.log(probability))


_LOG_MASSES: dict[str, Callable[..., Any]] = {
    "poisson": lambda k, rate: _times_log(k, rate) - rate,
    "binomial": lambda k, n, p: _times_log(k, p) + _times_log(n - k, 1.0 - p),
    # Its sampler rejects, so it has no path. A density serves as a mass does, since the support never moves.
    "von_mises": lambda angle, concentration: (
        concentration * (np.cos(angle) - 1.0) - np.log(special.i0e(concentration))
    ),
}
