"""How each component of `initial`, `transition` or `backward` comes about, and their density."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping
from typing import Any, Literal

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.distributions import Distribution
from smcframe.distributions.base import joint_log_prob
from smcframe.errors import ModelError, UnsupportedError
from smcframe.graph import autodiff
from smcframe.graph.recorder import Trace
from smcframe.graph.tracer import Tracer
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.rng import Batch, Randomness
from smcframe.model.step import Step

Kind = Literal["drawn", "joint", "static", "deterministic", "noisy"]
Place = tuple[str, int | None]
"""A component, and a row of it or None for all of it."""

_RANDOMNESS = Randomness(0, ("structure",))
_PROBE = Batch(_RANDOMNESS, 0, 17)
_WHY = {
    "static": "is carried on unchanged, with no noise",
    "deterministic": "is worked out with no noise of its own, as a lag is",
    "noisy": "rests on a draw that is not itself a component",
}


@attrs.frozen
class Conditional:
    """One component of an equation.

    Attributes:
        kind: `drawn` from one distribution; `joint`, made of whole draws' rows that other components share or
            that are stacked; `static`; `deterministic`, given the old state and the components that are drawn;
            or `noisy`, resting on a draw that is no component.
        depends_on: the carried arrays of the old state that it reads, other than through `given`.
        given: the new components whose draws it uses.
    """

    kind: Kind
    depends_on: frozenset[str]
    given: frozenset[str] = frozenset()


class _Replay:
    """Calls a method with chosen values for its `step.draw`s, and keeps their distributions."""

    def __init__(self, dynamics: Dynamics, values: Mapping[int, np.ndarray]) -> None:
        self._dynamics, self.values = dynamics, values
        self.drawn: list[tuple[Distribution, np.ndarray, np.ndarray]] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._dynamics, name)

    def draw(self, distribution: Distribution, step: Step) -> np.ndarray:
        value: Any = self.values.get(len(self.drawn))
        if value is None:
            value = self._sample(distribution, step)
            value = value if type(value) is Tracer else np.asarray(value)
        handed = value.astype(np.int64 if distribution.discrete else np.float64)
        self.drawn.append((distribution, value, handed))
        return handed

    def run(self, method: str, x: Arrays, moment: Moment, size: int) -> tuple[Mapping[str, Any], Step]:
        x = self.restarted(x, moment) if method == "transition" and self.accumulators else x
        step = Step(self, method, x, moment, Batch(_RANDOMNESS, 0, size))
        if method == "initial":
            return self._guarded(self.model.initial, step, step), step
        return self.call(getattr(self.model, method), step), step


class Factorization:
    """One of `initial`, `transition` and `backward`. With no trace, it is read from a call on real particles."""

    def __init__(self, dynamics: Dynamics, method: str, moment: Moment, traced: Trace | None) -> None:
        self._dynamics, self._method = dynamics, method
        self._place = f"{type(dynamics.model).__name__}.{method}"
        self._start = attrs.evolve(moment, t=0, y=np.full_like(moment.y, np.nan), present=0)
        self._moment = self._start if method == "initial" else attrs.evolve(moment, t=max(moment.t, 1))
        self._draws: dict[int, tuple[tuple[int, ...], list[Place]]] = {}
        """For each `step.draw` that is returned unchanged, its rows and where they go."""
        with np.errstate(all="ignore"):
            self.laws: dict[str, Conditional] = self._watched() if traced is None else self._read(traced)

    @property
    def static(self) -> tuple[str, ...]:
        """The components that are carried on unchanged."""
        return tuple(name for name, law in self.laws.items() if law.kind == "static")

    def why_no_density(self, ignoring: Collection[str] = ()) -> str | None:
        """Why the components, other than those ignored, have no joint density; or None if they have one."""
        if self._dynamics.max_substep is not None and self._method != "initial":
            return f"{self._place} runs in sub-steps, and the states between them are not kept"
        for name, law in self.laws.items():
            if law.kind == "noisy" or (law.kind in _WHY and name not in ignoring):
                return f"in {self._place}, {name!r} {_WHY[law.kind]}"
        return self._degenerate

    def distributions(self, new: Arrays, x: Arrays, moment: Moment, dynamics: Dynamics | None = None) -> dict[str, Any]:
        """For one call of the method, each drawn component's distribution and each other one's value.

        A `step.draw` that is a component takes its value from `new`. If it is not there, what rests on it means
        nothing. `dynamics` is what calls the model, if it is being traced.
        """
        replay, given, step = self._replayed(new, x, moment, dynamics)
        whole = {places[0][0]: site for site, (_, places) in self._draws.items()}
        found = {}
        for name, law in self.laws.items():
            if isinstance(given[name], Distribution):
                found[name] = given[name]
            elif law.kind == "drawn":
                found[name] = replay.drawn[whole[name]][0]
            else:
                found[name] = replay._spread(name, given[name], replay.signature.components[name], step)
        return found

    def log_density(self, new: Arrays, x: Arrays, moment: Moment, dynamics: Dynamics | None = None) -> np.ndarray:
        """The log density of the drawn components of `new`, given `x`, for each particle."""
        dynamics, total = dynamics or self._dynamics, None
        for name, distribution, value, step in self._terms(new, x, moment, dynamics):
            term = dynamics._guarded(joint_log_prob, step, distribution, value)
            if not (
                type(term) is np.ndarray and term.shape == (step.size,) and term.dtype == float and term.flags.carray
            ):
                term = np.zeros(step.size) + term
            term = dynamics._usable(name, term, distribution, step)
            total = term if total is None else total + term
        return np.zeros(next(iter(new.values())).shape[-1]) if total is None else total

    def _terms(
        self, new: Arrays, x: Arrays, moment: Moment, dynamics: Dynamics
    ) -> list[tuple[str, Distribution, Any, Step]]:
        replay, given, step = self._replayed(new, x, moment, dynamics)
        terms = [(places[0][0], *replay.drawn[site][:2], step) for site, (_, places) in self._draws.items()]
        return terms + [(name, d, new[name], step) for name, d in given.items() if isinstance(d, Distribution)]

    def _replayed(
        self, new: Arrays, x: Arrays, moment: Moment, dynamics: Dynamics | None = None
    ) -> tuple[_Replay, Mapping[str, Any], Step]:
        values = {}
        for site, (rows, places) in self._draws.items():
            if all(name in new for name, _ in places):
                parts = [new[name] if row is None else new[name][row] for name, row in places]
                values[site] = (np.stack(parts) if len(parts) > 1 else parts[0]).reshape(*rows, -1)
        size = next((array.shape[-1] for array in (*new.values(), *x.values())), 1)
        replay = _Replay(dynamics or self._dynamics, values)
        given, step = replay.run(self._method, x, moment, size)
        returned = {name for name, source in given.items() if isinstance(source, Distribution)}
        if returned != self._returned or len(replay.drawn) != self._count:
            raise UnsupportedError(
                f"{self._place} draws other components at {moment} than at {self._moment}, so it has no one "
                "density: return distributions for the same components at every step."
            )
        return replay, given, step

    @functools.cached_property
    def _degenerate(self) -> str | None:
        """Finds a distribution with no `log_prob`, or with none for its parameters, such as a scale of zero."""
        dynamics, reason = self._dynamics, None
        moment = attrs.evolve(self._moment, dt=self._moment.dt or 1.0)
        with np.errstate(all="ignore"):
            x = self._some_state()
            for _ in range(2):  # x0 may be a constant at which the noise happens to vanish
                new = dynamics.initial(moment, _PROBE) if not x else getattr(dynamics, self._method)(x, moment, _PROBE)
                terms = self._terms(new, x, moment, dynamics)
                reason = next(filter(None, (self._fault(*term[:3]) for term in terms)), None)
                if reason is None or not x:
                    break
                x = x | new
        return reason

    def _fault(self, name: str, distribution: Distribution, value: Any) -> str | None:
        start = f"in {self._place}, the {type(distribution).__name__} of {name!r} has no density"
        try:
            if np.any(joint_log_prob(distribution, value) < np.inf):
                return None
        except (UnsupportedError, ModelError) as error:
            return f"{start}: {str(error).rstrip('.')}"
        return f"{start}: {distribution.problem(0) or 'its noise is degenerate'}"

    def _some_state(self) -> Arrays:
        return {} if self._method == "initial" else self._dynamics.initial(self._start, _PROBE)

    def _read(self, traced: Trace) -> dict[str, Conditional]:
        graph, components = traced.graph, self._dynamics.signature.components
        outputs = {name: [_bare(traced, node) for node in traced.outputs[name]] for name in components}
        places: dict[int, Place] = {}
        for name, nodes in outputs.items():
            for row, node in enumerate(nodes):
                places.setdefault(node, (name, row if components[name].rows else None))
        kept = {at: site for at, site in enumerate(traced.sites) if all(node in places for node in site.nodes)}
        owner = {node: places[node] for site in kept.values() for node in site.nodes}
        self._draws = {at: (s.rows, [places[n] for n in s.nodes]) for at, s in kept.items() if not s.returned}
        self._returned = {places[site.nodes[0]][0] for site in traced.sites if site.returned}
        self._count = sum(not site.returned for site in traced.sites)
        laws = {}
        for name, nodes in outputs.items():
            rows = list(range(len(nodes))) if components[name].rows else [None]
            own = {node for node, row in zip(nodes, rows, strict=True) if owner.get(node) == (name, row)}
            others = owner.keys() - own
            used = autodiff.sources(graph, nodes, others)
            kind: Kind = "deterministic"
            if any(graph.nodes[number].op == "draw" and number not in owner for number in used):
                kind = "noisy"
            elif len(own) == len(nodes):
                whole = any(s.nodes == tuple(nodes) and s.rows == components[name].rows for s in kept.values())
                kind = "drawn" if whole else "joint"
            elif [graph.nodes[node].data for node in nodes] == [("x", name, row) for row in rows]:
                kind = "deterministic" if name in self._dynamics.accumulators else "static"
            given = frozenset(owner[number][0] for number in used if number in others)
            laws[name] = Conditional(kind, autodiff.state_read(graph, nodes, others), given)
        return laws

    def _watched(self) -> dict[str, Conditional]:
        """With no graph, everything may depend on everything, and on every draw that comes before it."""
        x = self._some_state()
        replay = _Replay(self._dynamics, {})
        given, step = replay.run(self._method, x, self._moment, _PROBE.size)
        self._returned = {name for name, source in given.items() if isinstance(source, Distribution)}
        self._count = len(replay.drawn)
        for site, (_, value, handed) in enumerate(replay.drawn):
            names = [name for name, source in given.items() if source is handed]
            if names and np.array_equal(value, handed):
                self._draws[site] = value.shape[:-1], [(names[0], None)]
        drawn = [places[0][0] for _, places in self._draws.values()]
        hidden = step._rng is not None or len(drawn) < self._count
        laws = {}
        for name in replay.signature.components:
            kind: Kind = "noisy" if hidden else "drawn" if name in (*drawn, *self._returned) else "deterministic"
            laws[name] = Conditional(
                kind, frozenset(x), frozenset(drawn[: drawn.index(name)] if name in drawn else drawn)
            )
            if name in x and _is_view(given[name], x[name]):
                laws[name] = Conditional("static", frozenset([name]))
        return laws


def _bare(traced: Trace, number: int) -> int:
    """A discrete draw is still itself when it is kept in a float component."""
    node = traced.graph.nodes[number]
    return node.args[0] if node.op == "cast" and node.kind == "f" else number


def _is_view(value: Any, array: np.ndarray) -> bool:
    if not isinstance(value, np.ndarray):
        return False
    return (value.ctypes.data, value.shape, value.strides) == (array.ctypes.data, array.shape, array.strides)
