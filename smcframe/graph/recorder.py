"""A model's methods, called with tracers by the same rules as `Dynamics` calls them with arrays.

The model keeps its own parameters, so what it works out from them alone may use any code at all. They enter the
graph as constants, but for any free parameters, which are inputs.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from smcframe.data.moment import Covariates, Moment
from smcframe.distributions import Distribution
from smcframe.distributions.base import joint_log_prob
from smcframe.errors import UnsupportedError
from smcframe.graph import numpy_ops  # noqa: F401 - teaches tracers NumPy's functions
from smcframe.graph.nodes import Untraceable
from smcframe.graph.tracer import TraceGraph, Tracer
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.rng import Batch, Purpose, Randomness
from smcframe.model.signature import LAST_Y, NEW, PREVIOUS, PREVIOUS_Y, Component, Signature
from smcframe.model.step import Components, Step


@attrs.frozen
class Site:
    """One distribution that was drawn from."""

    label: str
    nodes: tuple[int, ...]
    rows: tuple[int, ...]
    returned: bool
    """Whether the method returned it, and did not pass it to `step.draw`."""
    log_mass: int | None = None
    """The node of a discrete draw's log probability, if a gradient has asked for it."""


@attrs.frozen(eq=False)
class Trace:
    """One call of a method: the node of each row of what it gives."""

    graph: TraceGraph
    outputs: dict[str, list[int]]
    sites: list[Site]
    draws: int
    """How many draw numbers it uses up."""

    @property
    def nodes(self) -> list[int]:
        return [node for rows in self.outputs.values() for node in rows]

    @property
    def checked(self) -> list[int]:
        """The nodes at which NumPy could raise an error, whether or not an output needs them."""
        checked = [number for number, node in enumerate(self.graph.nodes) if node.op in ("draw", "index")]
        return checked + self.graph.guards


class Pattern(NamedTuple):
    """What must be known of a step to trace the whole of it."""

    observed: tuple[bool, ...]
    substeps: int
    after_missing: bool


@attrs.frozen
class Routine:
    """A function of a block of particles, such as a proposal's move, which may call the methods of `Dynamics`."""

    name: str
    function: Callable[..., Arrays] = attrs.field(eq=False)
    """Takes `(x, moment, batch, dynamics)`. Gives arrays by name, and any log-weights under the empty name."""
    gives: Mapping[str, Component] = attrs.field(eq=False)
    weighs: bool = False
    reads_new: bool = False
    """Whether it takes a second set of the carried arrays, whose names begin with `NEW`."""
    owner: Any = attrs.field(default=None, eq=False)
    """All that decides what it does, besides the model."""
    pattern: Pattern | None = None
    """The kind of step for which it is being traced."""

    def __str__(self) -> str:
        return self.name


Stage = str | Routine
"""What is traced: one call of one of the model's methods, by the name that `Recorder` has for it, or a routine."""


def method_of(stage: Stage) -> str:
    """The model's method that a stage calls."""
    return "observation" if stage in ("score", "masked_score", "observe", "last_y") else str(stage)


def shared_values(moment: Moment) -> dict[tuple[str, str], Any]:
    """By source and name, what a step is told besides its time and its data."""
    values = {("covariates", name): value for name, value in moment.covariates.items()}
    for name, (mean, variance) in (moment.moments or {}).items():
        values |= {("mean", name): mean, ("variance", name): variance}
    return values


def with_moments(dynamics: Dynamics, moment: Moment) -> Moment:
    """`moment`, with some values of the right shapes for `step.moments`."""
    if not dynamics.moments or moment.moments is not None:
        return moment
    rows = {name: dynamics.signature.components[name].rows for name in dynamics.moments}
    return attrs.evolve(moment, moments={name: (np.ones((*r, 1)) if r else 1.0,) * 2 for name, r in rows.items()})


class _Noise:
    """Stands for `Noise`, and numbers the draws as it does."""

    def __init__(self, graph: TraceGraph, purpose: Purpose) -> None:
        self._graph, self._purpose = graph, purpose
        self.size, self.draws = graph.size, 0

    def uniform(self, rows: tuple[int, ...] = ()) -> Tracer:
        return self._draw("uniform", rows=rows)

    def normal(self, rows: tuple[int, ...] = ()) -> Tracer:
        return self._draw("normal", rows=rows)

    def _sobol_uniform(self, rows: tuple[int, ...] = ()) -> Tracer:
        return self._draw("_sobol_uniform", rows=rows)

    def _sobol_normal(self, rows: tuple[int, ...] = ()) -> Tracer:
        return self._draw("_sobol_normal", rows=rows)

    gamma, poisson, binomial, von_mises = (
        functools.partialmethod(lambda self, *given: self._draw(*given), primitive)
        for primitive in ("gamma", "poisson", "binomial", "von_mises")
    )

    def _draw(self, primitive: str, *parameters: Any, rows: tuple[int, ...] = ()) -> Tracer:
        graph = self._graph
        lifted = [graph.lift(each, "f") for each in parameters]
        shape = np.broadcast_shapes((*rows, self.size), *(each.shape for each in lifted))
        columns = [graph.rows(each.like(np.broadcast_to(each.codes, shape))) for each in lifted]
        nodes = []
        for row in range(int(np.prod(shape[:-1]))):
            args = tuple(column[row] for column in columns)
            nodes.append(graph.add("noise", args, "f", (primitive, self._purpose, self.draws)))
            self.draws += 1
        return graph.per_particle(np.reshape(nodes, shape[:-1]), "f")


@attrs.define(kw_only=True)
class _Batch(Batch):
    graph: TraceGraph

    @property
    def numbers(self) -> Any:
        return self.graph.per_particle(self.graph.add("particle", (), "i"), "i")

    def _plain_noise(self, purpose: str, t: int) -> Any:
        return _Noise(self.graph, (self.randomness.stream, purpose))


@attrs.define(eq=False, kw_only=True)
class _Moment(Moment):
    """Any step of one pattern."""

    mask: np.ndarray
    substeps: int

    @property
    def observed(self) -> np.ndarray:
        return self.mask


class Recorder(Dynamics):
    """Records one stage of a step. With `pinned`, the time and the covariates are those of `moment`.

    A stage takes the carried arrays and replaces some of them. A transition is `remember`, then `restart`, then
    `transition` for each sub-step, then `last_y`.
    """

    def __init__(self, dynamics: Dynamics, moment: Moment, size: int, pinned: bool, limit: float) -> None:
        super().__init__(dynamics.model, dynamics.signature)
        _refuse_fields(dynamics.signature, limit)
        self.graph = TraceGraph(size, limit)
        self.moment = moment
        self.pinned = pinned
        self.sites: list[Site] = []
        self.adapted: Callable[[Any], Any] | None = None
        """In a second attempt, what gave the model its hooks for tracers. A routine's own code may need them too."""
        self.state = self._carried("")
        self.batch = _Batch(Randomness(0), 0, size, graph=self.graph)
        self._table_start = len(dynamics._free.values) if dynamics._free else 0
        if dynamics._free:
            self.model = dynamics._free.holding(self._parameter, self.graph.lift)

    def record(self, stage: Stage) -> Trace:
        if isinstance(stage, Routine):
            values, draws = self._routine(stage), 0
        else:
            step = self._step(method_of(stage))
            values, draws = getattr(self, "_" + stage)(step), step._own_noise().draws
        outputs = {name: self.graph.rows(value) for name, value in values.items()}
        return Trace(self.graph, outputs, self.sites, draws)

    def record_use(self, feature: str) -> None:
        raise Untraceable("it draws from step.rng (step.draw compiles)")

    def _tabled(self, moment: Moment, columns: Any) -> Any:
        t = self._shared("step", "t", (), "i")
        return self.graph.operate("tabled", "f", self._table_start, t, self.graph.lift(columns, "i"))

    def _carried(self, prefix: str) -> dict[str, Any]:
        arrays = {
            prefix + name: self.graph.per_particle(
                self._inputs("x", prefix + name, form.rows, _kind(form)), _kind(form)
            )
            for name, form in self.signature.carried.items()
        }
        for array in arrays.values():
            array.codes.flags.writeable = False
        return arrays

    def _parameter(self, position: int, value: float) -> Tracer:
        number = self.graph.shared(self.graph.add("input", (), "f", ("theta", "", position)), "f")
        number.plain = type(value) is float
        return number

    def _routine(self, routine: Routine) -> dict[str, Tracer]:
        assert routine.pattern
        observed, substeps, after_missing = routine.pattern
        mask = np.array(observed, bool)
        y = np.where(mask, self.graph.shared(self._inputs("row", "y", mask.shape, "f"), "f"), np.nan)
        known: dict[str, Any] = {
            "y": y,
            "present": sum(observed),
            "after_missing": after_missing,
            "mask": mask,
            "substeps": substeps,
        }
        moment = _Moment(**attrs.asdict(self._general_moment(), recurse=False) | known)
        x = self.state | self._carried(NEW) if routine.reads_new else self.state
        given = routine.function(x, moment, self.batch, self)
        forms = {**routine.gives, "": Component()} if routine.weighs else routine.gives
        if given.keys() != forms.keys():
            raise Untraceable(f"it gives the arrays {list(given)}")
        size = self.graph.size
        return {
            name: np.broadcast_to(self.graph.lift(given[name], _kind(form)), (*form.rows, size))  # type: ignore[misc]
            for name, form in forms.items()
        }

    def _initial(self, step: Step) -> Mapping[str, Any]:
        new = self.sample_components(self.model.initial(step), step)
        if "previous_y" in self.signature.uses:
            for name, output in self.signature.outputs.items():
                new[LAST_Y + name] = self.to_array(name, 0.0, Component(), step) + np.zeros((*output.rows, 1))
        return new

    def _remember(self, step: Step) -> Mapping[str, Any]:
        pairs = {PREVIOUS + name: name for name in self.signature.components}
        pairs |= {PREVIOUS_Y + name: LAST_Y + name for name in self.signature.outputs}
        return {name: self.state[source] for name, source in pairs.items() if name in self.state}

    def _restart(self, step: Step) -> Mapping[str, Any]:
        return {name: np.zeros_like(self.state[name]) for name in self.accumulators}

    def _transition(self, step: Step) -> Mapping[str, Any]:
        return self.sample_components(self.call(self.model.transition, step), step)

    def _backward(self, step: Step) -> Mapping[str, Any]:
        return self.sample_components(self.call(self.model.backward, step), step)

    def _derived(self, step: Step) -> Mapping[str, Any]:
        return self.sample_components(self.call(self.model.derived, step), step, self.signature.derived)

    def _observe(self, step: Step) -> Mapping[str, Any]:
        """A draw of each output that has a sampler."""
        drawn = {}
        for name, distribution in self.distributions(step).items():
            try:
                drawn[name] = self.to_array(name, distribution, Component(self.signature.outputs[name].rows), step)
            except UnsupportedError:
                continue
        return drawn

    def _known_y(self, step: Step) -> Mapping[str, Any]:
        """As `last_y`, for a row with nothing missing."""
        return {LAST_Y + name: self._data("y", name) for name in self.signature.outputs}

    def _last_y(self, step: Step) -> Mapping[str, Any]:
        drawn = self._observe(step)
        return {
            LAST_Y + name: np.where(self._data("present", name), self._data("y", name), drawn[name])
            for name in self.signature.outputs
        }

    def _score(self, step: Step, masked: bool = False) -> Mapping[str, Any]:
        """Each output's log density. It means nothing if the output is wholly missing."""
        terms = {}
        for name, distribution in self.distributions(step).items():
            observed = self._data("present", name) if masked and self.signature.outputs[name].rows else None
            term = self.graph.lift(joint_log_prob(distribution, self._data("y", name), observed), "f")
            terms[name] = np.broadcast_to(term, (step.size,))
        return terms

    def _masked_score(self, step: Step) -> Mapping[str, Any]:
        """As `score`, for vectors that may be partly missing."""
        return self._score(step, masked=True)

    def draw(self, distribution: Distribution, step: Step) -> Any:
        return self._drawn(distribution, step, returned=False)

    def to_array(self, name: str, source: Any, component: Component, step: Step) -> Any:
        drawn = isinstance(source, Distribution)
        if isinstance(source, list | tuple):
            raise Untraceable(f"it gives a sequence for {name!r}")
        value = self._drawn(source, step, returned=True) if drawn else self.graph.lift(source)
        shape = (*component.rows, step.size)
        if value.shape not in (shape, (*component.rows, 1) if component.rows else ()):
            raise Untraceable(f"it gives {name!r} the shape {value.shape}")
        if component.integer and value.kind == "f":
            raise Untraceable(f"it gives floats for the integer component {name!r}")
        return np.broadcast_to(self.graph.lift(value, _kind(component)), shape)

    def _drawn(self, distribution: Distribution, step: Step, returned: bool) -> Tracer:
        graph = self.graph
        graph.in_distribution = True
        try:
            value = graph.lift(self._sample(distribution, step), "f")
        finally:
            graph.in_distribution = False
        kind, site = "i" if distribution.discrete else "f", len(self.sites)
        nodes = [graph.add("draw", (node,), kind, (site, row)) for row, node in enumerate(graph.rows(value))]
        self.sites.append(Site(type(distribution).__name__, tuple(nodes), value.shape[:-1], returned))
        return graph.per_particle(np.reshape(nodes, value.shape[:-1]), kind)

    def _view(self, state: Mapping[str, Any], prefix: str) -> Components:
        return Components({name: state[prefix + name] for name in self.signature.components})

    def _guarded(self, function: Callable[..., Any], step: Step, *arguments: Any) -> Any:
        return function(*arguments)

    def _spread(self, name: str, value: Any, component: Component, step: Step) -> Any:
        return np.broadcast_to(self.graph.lift(value), (*component.rows, step.size))

    def _finite(self, what: str, value: Any, source: Any, step: Step) -> Any:
        self.graph.add_guard(abs(self.graph.lift(value)) < np.inf)
        return value

    def _usable(self, name: str, term: Any, distribution: Distribution, step: Step) -> Any:
        self.graph.add_guard(self.graph.lift(term) < np.inf)
        return term

    def _step(self, method: str) -> Step:
        moment = with_moments(self, self.moment) if self.pinned else self._general_moment()
        step = Step(self, method, self.state, moment, self.batch)
        step.t = 0 if method == "initial" else step.t
        return step

    def _general_moment(self) -> Moment:
        given: dict[str, dict[str, Any]] = {"covariates": {}, "mean": {}, "variance": {}}
        for (source, name), value in shared_values(with_moments(self, self.moment)).items():
            given[source][name] = self._shared(source, name, np.shape(value)[:-1], np.asarray(value).dtype.kind)
        return attrs.evolve(
            self.moment,
            t=self._shared("step", "t", (), "i"),
            time=self._shared("step", "time", (), "f"),
            dt=self._shared("step", "dt", (), "f"),
            covariates=Covariates(given["covariates"]),
            moments=Components({name: (mean, given["variance"][name]) for name, mean in given["mean"].items()}),
        )

    def _data(self, source: str, name: str) -> Tracer:
        """An output's values (`y`), with a filler where they are missing, or which of them are `present`."""
        return self._shared(source, name, self.signature.outputs[name].rows, "f" if source == "y" else "b")

    def _shared(self, source: str, name: str, rows: tuple[int, ...], kind: str) -> Any:
        """A Python number, or a constant vector."""
        value = self.graph.shared(self._inputs(source, name, rows, kind), kind)
        value.plain = not rows
        return value[:, None] if rows else value

    def _inputs(self, source: str, name: str, rows: tuple[int, ...], kind: str) -> Any:
        if not rows:
            return self.graph.add("input", (), kind, (source, name, None))
        return [self.graph.add("input", (), kind, (source, name, row)) for row in range(rows[0])]


def _refuse_fields(signature: Signature, limit: float) -> None:
    """A node is one number, so a field is left to NumPy, which takes it whole."""
    shapes = {name: each.rows for name, each in (signature.components | signature.derived).items()}
    for name, shape in (shapes | {name: each.axes for name, each in signature.outputs.items() if each.axes}).items():
        if len(shape) > 1:
            raise Untraceable(f"{name!r} has several axes")
    if (width := sum(each.width for each in signature.components.values())) > limit:
        raise Untraceable(f"its state has {width:,} numbers")


def _kind(component: Component) -> str:
    return "i" if component.integer else "f"
