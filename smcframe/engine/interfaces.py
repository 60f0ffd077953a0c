"""What the engine calls, and what it hands over: the interfaces of the parts and of a back end, and `Context`.

They share a file because each needs the others. The interface of executors is in `parallel`.
"""

from __future__ import annotations

import abc
import contextlib
import copy
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud, Parents, Sample
from smcframe.engine.history import Entry, History
from smcframe.engine.partition import Share
from smcframe.engine.summaries.options import Summaries
from smcframe.engine.table import Key, RecordLayout
from smcframe.engine.weights import Weights, equal_weights, weigh
from smcframe.errors import PluginError, UnknownNameError, suggest
from smcframe.graph.recorder import Routine
from smcframe.kernels.lazy import checks, resampling, weighing, whole_cloud
from smcframe.kernels.schemes import RANDOM_OFFSET
from smcframe.model.base import Model
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch, Randomness, Stream
from smcframe.model.signature import visible
from smcframe.support.validation import among, share_between

P = TypeVar("P")
Memory = dict[Key, np.ndarray]
"""All that a smoother remembers, as plain arrays that are never written to, so that it can be checkpointed.

An array has this worker's particles on its last axis, and is cut anew if a run resumes on other workers. One
whose key begins with `"shared"` is instead the same on every worker, and of any shape.
"""


@attrs.define(eq=False, slots=False)
class Context:
    """The model, the data, the randomness and this worker's share of the particles."""

    dynamics: Dynamics
    series: Series
    share: Share
    randomness: Randomness
    proposal: Proposal
    resampler: Resampler
    threshold: float
    """The filter resamples when the ESS falls below this share of the particles, and always if it is 1."""
    summarised: tuple[str, ...] = ()
    """The components and derived values that the user wants summarised."""
    backend: Backend | None = None
    history: History = attrs.Factory(History)
    """The clouds so far, if the smoother needs them."""
    _equal: Weights | None = attrs.field(default=None, init=False)
    _derived: dict[tuple[int, int], tuple[Arrays, Arrays]] | None = attrs.field(default=None, init=False)

    @property
    def angles(self) -> tuple[str, ...]:
        """Those of the `summarised` names that are angles."""
        return tuple(name for name in self.dynamics.signature.angles if name in self.summarised)

    @property
    def equal(self) -> Weights:
        """Equal weights for the whole cloud."""
        # Under Python 3.11 a cached property has one lock for all threads, which must not be held while workers talk.
        if self._equal is None:
            self._equal = equal_weights(self.share)
        return self._equal

    def at(self, model: Model, theta: list[float], table: np.ndarray | None) -> Context:
        """The same with no history, for a model whose free parameters are `theta`, and for the proposal's table."""
        other = attrs.evolve(self, history=History())
        if self.backend:
            other.backend = self.backend.at(model, theta, table)
            other.dynamics = other.backend.dynamics
        elif table is not None:
            other.dynamics = copy.copy(self.dynamics)
            other.dynamics._table = table
        return other

    def map(
        self, function: Callable[[Arrays, Moment, Batch], Mapping[Any, np.ndarray]], x: Arrays, moment: Moment,
        *stream: int | str,
    ) -> dict[Any, np.ndarray]:  # fmt: skip
        """Calls a function such as `dynamics.transition` on each block, perhaps with randomness of its own."""
        randomness = self.randomness.child(*stream) if stream else self.randomness
        return self.share.map(
            lambda part, batch: function({name: a[..., part] for name, a in x.items()}, moment, batch),
            randomness,
        )

    def scores(self, function: StageFunction, x: Arrays, moment: Moment) -> np.ndarray:
        """The log-weights that one of a proposal's functions gives this worker's particles."""
        return np.array(self.map(lambda own, at, batch: function(own, at, batch, self), x, moment)[""], np.float64)

    def function_of(self, proposal: Proposal, name: str) -> StageFunction | None:
        """One of the proposal's `Stages.functions`, compiled if it has been."""
        if self.backend and self.backend.proposal is proposal and self.backend.functions is not None:
            return self.backend.functions.get(name)
        stages = proposal.stages(self) if name in ("look_ahead", "ancestor") else proposal._usable_stages(self)
        return stages.functions.get(name) if stages else None

    def sample(self, arrays: Arrays, weights: Weights, moment: Moment) -> Sample:
        """The components among `arrays`, with the model's derived values."""
        if not self.dynamics.signature.derived:
            return Sample(visible(arrays), weights)
        known = {} if self._derived is None else self._derived
        if (key := (id(arrays), moment.t)) not in known:
            derived = self.backend and self.backend.derived(arrays, moment, self)
            known[key] = arrays, derived or self.map(self.dynamics.derived, arrays, moment)
        return Sample(visible(arrays) | known[key][1], weights)

    @contextlib.contextmanager
    def deriving_once(self) -> Iterator[None]:
        """Within it, samples of the same arrays share their derived values."""
        self._derived = {}
        try:
            yield
        finally:
            self._derived = None


StageFunction = Callable[[Arrays, Moment, Batch, Context], Arrays]
"""Gives arrays for a block of particles, with any log-weights under the empty name."""


@attrs.frozen(eq=False)
class Interaction:
    """Work on all the particles at once, between a move that gives no weights and a `finish` that does."""

    emit: Callable[..., None]
    """Writes it as machine code, from `(table, rows, size, key, t, scratch)`. It changes the rows in place."""
    table: np.ndarray
    words: int
    """The size of its scratch space."""
    finish: StageFunction
    """Takes the parents' arrays, and the new ones under names that begin with `~new.`."""


@attrs.frozen(eq=False, kw_only=True)
class Stages:
    """A proposal's step as functions of one block, each with the arguments `(x, moment, batch, context)`.

    They are traced as a model's methods are, and so the same rules hold for their code. One that cannot be traced
    runs as NumPy.

    Attributes:
        move: Gives what `Proposal.move` does. None stands for the model's own transition and observation.
        look_ahead: Gives a guess at the log density of the coming observation, by which resampling is tilted.
        floor: The share of that tilt which is constant, so that no particle is ever ruled out.
        ancestor: Pins particle 0's ancestor. At each resampling it is drawn with a chance proportional to each
            particle's weight, times the exponential of what this gives.
        initial: Draws x0 in the model's place, from the arguments `(moment, batch, context)`. The weights stay equal.
    """

    move: Callable[..., Any] | None = None
    look_ahead: Callable[..., np.ndarray] | None = None
    floor: float = attrs.field(default=0.05, converter=share_between("floor"))  # type: ignore[misc]
    ancestor: Callable[..., np.ndarray] | None = None
    interaction: Interaction | None = None
    initial: Callable[..., Arrays] | None = None

    @property
    def functions(self) -> dict[str, StageFunction]:
        """Those that it has, in one form."""
        functions: dict[str, StageFunction] = {}
        if self.move:
            functions["move"] = self.move if self.interaction else _as_function(self.move)
        if look_ahead := self.look_ahead:
            functions["look_ahead"] = lambda x, at, batch, context: {
                "": look_ahead(x, at, batch.child("look ahead"), context)
            }
        if ancestor := self.ancestor:
            functions["ancestor"] = lambda x, at, batch, context: {
                "": ancestor(x, at, batch.child("ancestor"), context)
            }
        if self.interaction:
            functions["finish"] = self.interaction.finish
        if initial := self.initial:
            functions["initial"] = lambda x, at, batch, context: initial(
                attrs.evolve(at, t=0, present=0), batch, context
            )
        return functions


def _as_function(move: Callable[..., tuple[Arrays, np.ndarray]]) -> StageFunction:
    def function(x: Arrays, moment: Moment, batch: Batch, context: Context) -> Arrays:
        arrays, log_weights = move(x, moment, batch, context)
        return {**arrays, "": log_weights}

    return function


class Proposal(abc.ABC):
    """Moves and weighs the particles. `move` is enough; the other methods have defaults that are always valid.

    A proposal may carry arrays of its own, under names that begin with `~`. They are resampled, sent and
    checkpointed with the components.
    """

    __slots__ = ()

    offspring: int = 1
    """How many moves each resampled particle makes. The cloud is this many times the particles asked for."""

    resamples_always: bool = False
    """Whether it resamples at every step, whatever `resample_below` says."""

    is_transition: bool = False
    """Whether `move` is the model's own transition, weighed by its own observation density."""

    _is_blind: bool = False
    """Whether it ignores the observation, so that the particles that it has moved are a sample of the prediction."""

    _takes_theta: bool = False
    """Whether, once it is prepared, it still serves any values of the model's free parameters."""

    _table: np.ndarray | None = None
    """Once it is prepared: a table of the shape that its stages read through `Dynamics._tabled`, if they do."""

    _sees_ahead: str | None = None
    """If its clouds are weighed by later data too: why there are then no filtered summaries."""

    def prepare(self, context: Context) -> Proposal:
        """The proposal ready for one run. Raise `UnsupportedError` here if the model lacks something."""
        return self

    def adapt(self, smoother: Smoother, context: Context) -> Smoother:
        """The smoother to use with this proposal. Raise `UnsupportedError` if it is not valid."""
        return smoother

    def footprint(self, context: Context) -> float:
        """The numbers in its own arrays, for each particle."""
        return 0

    def initial(self, moment: Moment, batch: Batch, context: Context) -> Arrays:
        """Draws x0 for one block."""
        own = context.function_of(self, "initial")
        return own({}, moment, batch, context) if own else context.dynamics.initial(moment, batch)

    def stages(self, context: Context) -> Stages | None:
        """Once it is prepared: its step as functions that can be traced, so that whole runs stay in machine code."""
        return None

    def look_ahead(self, cloud: Cloud, moment: Moment, context: Context) -> np.ndarray | None:
        """Finite logs of factors that tilt the resampling. The engine divides them out again."""
        guess = context.function_of(self, "look_ahead") if moment.present else None
        if guess is None:
            return None
        floor, factors = self.stages(context).floor, context.scores(guess, cloud.arrays, moment)  # type: ignore[union-attr]
        level = weigh(cloud.weights.log + factors, context.share).log_mean - cloud.weights.log_mean
        if level == -math.inf:
            return None
        weighing.defensive(factors, math.log1p(-floor) - level, math.log(floor))
        return factors

    @abc.abstractmethod
    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
        """For one block: new arrays, and the log of (transition times observation over proposal) densities."""

    def propagate(self, parents: Parents, moment: Moment, context: Context) -> tuple[Arrays, Weights]:
        """Moves all of this worker's particles. Override it only if particles must meet one another."""
        backend, move = context.backend, context.function_of(self, "move") or _as_function(self.move)
        is_plain = (
            backend and backend.proposal is self and backend.functions is not None and "move" not in backend.functions
        )
        if backend and is_plain and (found := backend.propagate(parents, moment, context)):
            return found

        def move_block(part: slice, batch: Batch) -> Arrays:
            arrays = move(parents.part(part), moment, batch, context)
            log_weights = arrays.pop("")
            if not self.is_transition:
                log_weights = self._checked(arrays, log_weights, parents, moment, batch)
            return {**arrays, "": parents.weighted(log_weights, part)}

        arrays = context.share.map(move_block, context.randomness)
        return arrays, weigh(arrays.pop(""), context.share)

    def filtered(self, cloud: Cloud, moment: Moment, context: Context) -> Sample:
        """The state at `moment` given the data up to it."""
        return context.sample(cloud.arrays, cloud.weights, moment)

    def observed(self, cloud: Cloud, moment: Moment, context: Context) -> Sample:
        """The observation at `moment` given the cloud, for forecasts."""
        return Sample(context.map(context.dynamics.observe, cloud.arrays, moment), cloud.weights)

    def prior(self, before: Cloud, cloud: Cloud, moment: Moment, context: Context) -> tuple[Arrays, Weights]:
        """Points drawn from the state at `moment` given the earlier data, by the model's own transition."""
        if self._is_blind:
            return cloud.arrays, before.weights if cloud.lineage is None else context.equal
        return context.map(context.dynamics.transition, before.arrays, moment, "predicted"), before.weights

    def predicted(self, before: Cloud, cloud: Cloud, moment: Moment, context: Context) -> Sample:
        """The state at `moment` given the earlier data."""
        return context.sample(*self.prior(before, cloud, moment, context), moment)

    def residuals(self, before: Cloud, moment: Moment, context: Context) -> Mapping[int, float]:
        """By column, any one-step residuals that it knows better than the points of `prior` would tell."""
        return {}

    def notes(self, cloud: Cloud, context: Context) -> Mapping[str, Any]:
        """Numbers for the cloud's row of `result.diagnostics`, the same on every worker."""
        return {}

    def review(self, result: Any) -> Mapping[str, Any] | None:
        """Warns of anything in the finished result that may mislead, and gives named diagnostics."""
        return None

    def _as_points(self, arrays: Arrays) -> Arrays:
        """Its x0, once the components have been replaced by points that the user gave."""
        return arrays

    def _tabulate(self, theta: list[float], context: Context) -> np.ndarray | None:
        """Its table at these values of the free parameters."""
        return self._table

    def _usable_stages(self, context: Context) -> Stages | None:
        """None if a subclass has since changed a step that the stages stand for."""
        owner = next(each for each in type(self).__mro__ if "stages" in vars(each))
        return self.stages(context) if self._is_just(owner) else None

    def _is_just(self, kind: type[Proposal]) -> bool:
        """Whether its steps are those of `kind`. A subclass that has changed one cannot use the stages of its base."""
        return all(getattr(type(self), name) is getattr(kind, name) for name in ("look_ahead", "move", "propagate"))

    def _checked(
        self, arrays: Arrays, log_weights: np.ndarray, parents: Parents, moment: Moment, batch: Batch
    ) -> np.ndarray:
        expected = {name: (*array.shape[:-1], batch.size) for name, array in parents.sources[0].arrays.items()}
        found = {name: np.shape(array) for name, array in arrays.items()}
        if found != expected or np.shape(log_weights) != (batch.size,):
            raise PluginError(
                f"{type(self).__name__}.move gave the shapes {found} and {np.shape(log_weights)} at {moment}: "
                f"expected {expected}, and a log-weight for each particle."
            )
        log_weights = np.ascontiguousarray(log_weights, np.float64)
        if checks.any_nan_or_positive_infinity(log_weights):
            particle = int(np.argmin(log_weights < np.inf))
            raise PluginError(
                f"{type(self).__name__}.move gave the log-weight {log_weights[particle]} at {moment} for particle "
                f"{batch.start + particle}: a proposal's density must be positive wherever it draws."
            )
        return log_weights


def derived_field() -> Any:
    """An attrs field that is no option: it holds what `prepare` derives from the model."""
    return attrs.field(default=None, init=False, eq=False, repr=False)


def holding(proposal: P, **derived: Any) -> P:
    """A copy of a frozen part, with values for its derived fields."""
    prepared = copy.copy(proposal)
    for name, value in derived.items():
        object.__setattr__(prepared, name, value)
    return prepared


class Resampler(abc.ABC):
    """Chooses ancestors. `ancestors` is enough."""

    __slots__ = ()

    sort_by: str | None = None
    """A component, or a row of one such as `x[0]`, by which the particles are sorted first."""

    scheme: tuple[int, float] | None = None
    """For a built-in resampler: the number of its kernel, and any offset of its grid."""

    @abc.abstractmethod
    def ancestors(self, weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        """`size` indices into the normalised `weights`."""

    def prepare(self, context: Context) -> Resampler:
        """The resampler ready for one run."""
        components = context.dynamics.signature.components
        rows = [
            f"{name}[{row}]" if each.rows else name for name, each in components.items() for row in range(each.width)
        ]
        if self.sort_by is not None and not among(self.sort_by, rows):
            raise UnknownNameError(f"There is no component {self.sort_by!r} to sort by. {suggest(self.sort_by, rows)}")
        return self

    def select(self, arrays: Arrays, weights: Weights, t: int, context: Context) -> Lineage:
        """The ancestors of this worker's particles. Every worker gathers the weights, which does not scale."""
        share, copies = context.share, context.proposal.offspring
        if self.scheme is not None:
            return self._by_kernel(*self.scheme, arrays, weights, t, context)
        normalised, size = share.whole(weights.normalised), share.total // copies
        order = None if self.sort_by is None else np.argsort(share.whole(_row(arrays, self.sort_by)), kind="stable")
        rng = context.randomness.generator("resample", t)
        ancestors = self._checked(self.ancestors(normalised if order is None else normalised[order], size, rng), size)
        if not 0 <= ancestors.min() <= ancestors.max() < share.total:
            raise PluginError(
                f"{type(self).__name__}.ancestors gave indices from {ancestors.min()} to {ancestors.max()} at step "
                f"{t}, for {share.total} particles: keep them in range, even if the weights sum to just under 1."
            )
        ancestors = ancestors if order is None else order[ancestors]
        lineage = Lineage.of(share.own(np.repeat(ancestors, copies) if copies > 1 else ancestors), share)
        lineage.fertile = int(np.count_nonzero(share.own(np.bincount(ancestors, minlength=share.total))))
        return lineage

    def _by_kernel(
        self, scheme: int, offset: float, arrays: Arrays, weights: Weights, t: int, context: Context
    ) -> Lineage:
        share, copies, key = context.share, context.proposal.offspring, context.randomness.key("resample")
        offset = resampling.shared_uniform(key, t) if offset == RANDOM_OFFSET else offset
        grid = resampling.UniformGrid(share.scale, 0, share.total // copies, copies, offset, key, t)
        row = np.empty(0) if self.sort_by is None else np.array(share.whole(_row(arrays, self.sort_by)))
        ancestors = np.empty(share.total, np.int64)
        told = share.whole(weights.values), row.view(np.int64), int(row.dtype.kind == "i"), ancestors
        distinct = whole_cloud.resample(scheme, grid, *told)
        lineage = Lineage.of(share.own(ancestors), share)
        lineage.fertile = 0 if share.start else distinct  # they are only ever summed over the workers
        return lineage

    def _is_just(self, kind: Any) -> bool:
        """Whether it chooses as `kind` does. A subclass that does not cannot use the kernel of its base."""
        return all(getattr(type(self), name) is getattr(kind, name) for name in ("ancestors", "select"))

    def _checked(self, given: np.ndarray, size: int) -> np.ndarray:
        ancestors = np.asarray(given)
        if ancestors.shape != (size,) or ancestors.dtype.kind not in "iu":
            raise PluginError(
                f"{type(self).__name__}.ancestors gave {ancestors.dtype} of shape {ancestors.shape}: "
                f"return {size} integer indices."
            )
        return ancestors.astype(np.int64, copy=False)


def _row(arrays: Arrays, name: str) -> np.ndarray:
    found = re.fullmatch(r"(.*)\[(\d+)\]", name)
    return arrays[name] if name in arrays or not found else arrays[found[1]][int(found[2])]


@attrs.define(eq=False)
class Estimate:
    """A smoothed sample, for the row of step `t`. Step 0 is x0."""

    t: int
    sample: Sample
    notes: Mapping[str, Any] = attrs.Factory(dict)
    """Numbers for the same row of `result.diagnostics`, the same on every worker."""


class Smoother(abc.ABC):  # noqa: B024 - a smoother defines either pass, or both
    """Works as the filter goes (`start`, `update`), in a pass back from the end (`turn`, `backward`), or both.

    The backward pass leaves the forward memory as it was, so the filter can go on when more data come.
    """

    __slots__ = ()

    needs_history: bool = False
    """Whether it reads `context.history`."""

    follows_ancestry: bool = False
    """Whether it only traces the filter's samples through their ancestors, and never calls the model itself."""

    _lag_in_loop: int = 0
    """If the back end's loop can do its forward pass: how many steps after its own each estimate is made."""

    def prepare(self, context: Context) -> Smoother:
        """The smoother ready for one run. Raise `UnsupportedError` here if the model lacks something."""
        return self

    def footprint(self, context: Context) -> float:
        """The most numbers that it holds for each particle, the history aside."""
        return 0

    def target(self, row: int, known: int) -> tuple[int, int]:
        """What a row estimates, if it is given after `known` steps: the state's step, and the last step of data used.

        The conformance kit holds the smoother to this.
        """
        return row, known

    def start(self, cloud: Cloud, sample: Sample, context: Context) -> Memory:
        """Its memory at x0."""
        return {}

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, Estimate | None]:
        """Its memory after a step, and any estimate that is now final. `sample` is the filtered one."""
        return memory, None

    def update_many(self, memory: Memory, steps: StepBatch, context: Context) -> tuple[Memory, Estimates] | None:
        """What `update` would give over several steps, or None to have it called for each."""
        return None

    def turn(self, memory: Memory, cloud: Cloud, context: Context) -> Memory:
        """The memory with which the backward pass begins, given the last cloud."""
        return memory

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        """One step of the backward pass, for t from the last down to 0. No estimate ends the pass.

        `cloud` is the last one.
        """
        return memory, None

    def backward_many(
        self, memory: Memory, t: int, most: int, cloud: Cloud, context: Context
    ) -> tuple[Memory, Estimates] | None:
        """What `backward` would give for up to `most` steps from `t` down, or None to have it called for step `t`."""
        return None

    def conclude(self, memory: Memory, context: Context) -> Mapping[Key, np.ndarray]:
        """Arrays for `result.extras`, the same on every worker, from the memory that the backward pass left."""
        return {}

    def estimands(self, paths: Arrays, context: Context) -> Mapping[Key, np.ndarray]:
        """For some of the keys of `conclude`: the function of a path whose mean, given all the data, it estimates.

        Each component's paths have the steps first, from x0 on, and the paths last, as the values must have too. The
        conformance kit holds the smoother to this.
        """
        return {}

    def review(self, result: Any) -> Mapping[str, Any] | None:
        """Warns of anything in the finished result that may mislead, and gives named diagnostics."""
        return None


@attrs.frozen(eq=False)
class Estimates:
    """The smoothed samples of several consecutive steps, from one worker that holds the whole cloud."""

    times: range
    values: Arrays
    """By name, with the steps first."""
    weights: np.ndarray
    """`(steps, particles)` as `Weights.values`, or one row for all the steps."""
    totals: np.ndarray
    sample: Callable[[int], Sample]
    """Gives that of one of the steps, by its place."""
    notes: Mapping[str, np.ndarray] = attrs.Factory(dict)
    tables: Arrays | None = None
    """Their summaries by name, if a back end has made them. They then stand in for the values and the weights."""


class Needs(NamedTuple):
    """What a back end's loop is to do besides taking steps."""

    options: Summaries | None
    """The summaries that it is to make itself."""
    keeps: bool
    """Whether it must give the cloud of every step."""
    lag: int = 0
    """That of the smoother, if it is to run that too."""


class Paths(NamedTuple):
    """Paths that have been drawn back over several steps."""

    states: Arrays
    """The carried arrays at each earlier step, the latest first."""
    parents: np.ndarray
    """Those of the earliest states."""
    distinct: np.ndarray


class Many(NamedTuple):
    """Filters that a back end is to take from step `t` to the end of the series, or to `stop`."""

    thetas: Sequence[list[float]]
    seed: int
    streams: Sequence[Stream]
    table: np.ndarray | None = None
    """The proposal's, for them all."""
    t: int = 0
    stop: int | None = None
    """If it is given, their last clouds are wanted."""
    clouds: np.ndarray | None = None
    """Unless they start at x0: for each, the bits of its carried rows and then its log-weights, as float64."""


class StepBatch(Protocol):
    """Consecutive steps that a back end took in one call, after step `t`.

    The clouds before the last, and the arrays with a row for each step, are there only if it was asked to keep them.
    """

    t: int
    last: Cloud
    records: np.ndarray
    layout: RecordLayout

    def __len__(self) -> int: ...

    @property
    def log_weights(self) -> np.ndarray:
        """`(steps, particles)`, as are the next two."""

    @property
    def values(self) -> np.ndarray:
        """As `Weights.values`."""

    @property
    def ancestors(self) -> np.ndarray:
        """A row means nothing unless its step `resampled`."""

    @property
    def totals(self) -> np.ndarray: ...

    @property
    def resampled(self) -> np.ndarray: ...

    def cloud(self, step: int) -> Cloud:
        """That of one of the steps, counted from 0. Every worker must ask."""

    def stacked(self, derived: bool = True) -> Arrays:
        """The carried arrays, and the derived values if it summarised them, with the steps first."""

    def log_likelihood(self, before: float) -> float:
        """That of all the data so far, from that of the data before these steps."""


class Backend(Protocol):
    """A model, and the stages of its proposal, as machine code. It owns its buffers, and gives NumPy arrays.

    A method that gives None leaves the work to the engine, whose result is then identical.
    """

    name: str
    proposal: Proposal | None
    functions: dict[str, StageFunction] | None
    """The compiled form of that proposal's `Stages.functions`, if they compile."""
    why_no_loop: str | None
    """Why it cannot take whole steps with these parts, if it cannot."""
    filters_at_once: int
    """How many filters `run_many` needs if it is to be kept busy."""

    @property
    def dynamics(self) -> Dynamics:
        """Takes the place of the plain NumPy one."""

    def at(self, model: Model, theta: list[float], table: np.ndarray | None = None) -> Backend:
        """The same code for another model, whose free parameters have the values `theta`, and its proposal's table."""

    def compile_parts(self, stages: Stages | None, context: Context) -> None:
        """Makes ready for the context's proposal, whose stages these are, and for its resampler."""

    def compile(self, routine: Routine, context: Context) -> StageFunction | str:
        """A routine whose function is a `StageFunction`, as machine code; or why it must stay as it is."""

    def mismatch(self, series: Series, last_row_only: bool) -> str | None:
        """Where the machine code differs from the Python code on these rows, if it does."""

    def summarises(self, options: Summaries) -> bool:
        """Whether `run_steps` can make these summaries."""

    def adapt(self, smoother: Smoother) -> Smoother:
        """The smoother to use in this one's place."""

    def host_numbers(self, width: float) -> float:
        """The most numbers that it holds in the host's memory for a particle that carries so many."""

    def first_cloud(self, context: Context) -> Cloud | None:
        """x0."""

    def run_steps(self, cloud: Cloud, memory: Memory, stop: int, needs: Needs, context: Context) -> StepBatch | None:
        """Any number of steps up to `stop`, from a cloud and the smoother's memory."""

    def forecast(self, cloud: Cloud, options: Summaries, context: Context) -> dict[Key, np.ndarray] | None:
        """The summaries of the `states` and of the `observations` at every row of a series that has no data."""

    def run_many(self, many: Many, context: Context) -> tuple[np.ndarray, np.ndarray | None] | None:
        """Each filter's log-likelihood; or if `many.stop` is given, that of each of its steps, and its last cloud.

        NaN leaves a filter to the engine.
        """

    def nanoseconds(self, context: Context) -> float:
        """A generous guess at the time of one whole filter."""

    def paths(
        self,
        density: StageFunction,
        x: Arrays,
        parents: np.ndarray,
        t: int,
        entries: Sequence[Entry],
        streams: Sequence[Randomness],
        context: Context,
    ) -> Paths | None:
        """Draws paths back from `x` at step `t` through these clouds, with a Metropolis step for each stream."""

    def propagate(self, parents: Parents, moment: Moment, context: Context) -> tuple[Arrays, Weights] | None:
        """`Proposal.propagate` for the model's own transition."""

    def derived(self, arrays: Arrays, moment: Moment, context: Context) -> Arrays | None:
        """The derived values of all this worker's particles."""
