"""What the engine calls, and what it hands over: the interfaces of the parts and of a back end, and `Context`.

They share a file because each needs the others. The interface of executors is in `parallel`.
"""

from __future__ import annotations

import abc
import contextlib
import copy
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, TypeVar

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud, Parents, Sample
from smcframe.engine.history import History
from smcframe.engine.partition import Share
from smcframe.engine.summaries.options import Summaries
from smcframe.engine.table import Key
from smcframe.engine.weights import Weights, equal_weights, weigh
from smcframe.errors import PluginError, UnknownNameError, suggest
from smcframe.kernels.lazy import checks
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch, Randomness
from smcframe.model.signature import visible
from smcframe.support.validation import among

RANDOM_OFFSET, OWN_OFFSETS = 2.0, -1.0
"""In place of a fixed `Resampler.grid_offset`: one uniform draw for all the points, and one for each."""
P = TypeVar("P", bound="Proposal")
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
    def equal(self) -> Weights:
        """Equal weights for the whole cloud."""
        # Under Python 3.11 a cached property has one lock for all threads, which must not be held while workers talk.
        if self._equal is None:
            self._equal = equal_weights(self.share)
        return self._equal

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

    is_bootstrap: bool = False
    """Whether it does nothing but that, once for each particle, so that a back end may take its steps for it."""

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
        return context.dynamics.initial(moment, batch)

    def look_ahead(self, cloud: Cloud, moment: Moment, context: Context) -> np.ndarray | None:
        """Finite logs of factors that tilt the resampling. The engine divides them out again."""
        return None

    @abc.abstractmethod
    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
        """For one block: new arrays, and the log of (transition times observation over proposal) densities."""

    def propagate(self, parents: Parents, moment: Moment, context: Context) -> tuple[Arrays, Weights]:
        """Moves all of this worker's particles. Override it only if particles must meet one another."""

        def move_block(part: slice, batch: Batch) -> Arrays:
            arrays, log_weights = self.move(parents.part(part), moment, batch, context)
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
    """A copy of a frozen proposal, with values for its derived fields."""
    prepared = copy.copy(proposal)
    for name, value in derived.items():
        object.__setattr__(prepared, name, value)
    return prepared


class Resampler(abc.ABC):
    """Chooses ancestors. `ancestors` is enough."""

    __slots__ = ()

    sort_by: str | None = None
    """A component, or a row of one such as `x[0]`, by which the particles are sorted first."""

    grid_offset: float | None = None
    """If it lays evenly spaced points on the running sum of the weights: their offset. A back end can then do it."""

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

    def turn(self, memory: Memory, cloud: Cloud, context: Context) -> Memory:
        """The memory with which the backward pass begins, given the last cloud."""
        return memory

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        """One step of the backward pass, for t from the last down to 0. No estimate ends the pass.

        `cloud` is the last one.
        """
        return memory, None

    def conclude(self, memory: Memory, context: Context) -> Mapping[Key, np.ndarray]:
        """Arrays for `result.extras`, the same on every worker, from the memory that the backward pass left."""
        return {}

    def review(self, result: Any) -> Mapping[str, Any] | None:
        """Warns of anything in the finished result that may mislead, and gives named diagnostics."""
        return None


@attrs.define(eq=False)
class StepBatch:
    """Several steps that were taken in one call: the cloud after the last, and the record of each."""

    cloud: Cloud
    columns: dict[Key, np.ndarray]


class Backend(Protocol):
    """A model's transition and observation as one kernel. `smcframe.backends.cpu` makes it."""

    @property
    def dynamics(self) -> Dynamics:
        """Takes the place of the plain NumPy one."""

    def mismatch(self, series: Series, last_row_only: bool) -> str | None:
        """Where the kernel differs from the Python model on rows that it was not compiled for, if it does."""

    def propagate(self, parents: Parents, moment: Moment, context: Context) -> tuple[Arrays, Weights]:
        """`Proposal.propagate` for the model's own transition."""

    def derived(self, arrays: Arrays, moment: Moment, context: Context) -> Arrays | None:
        """The derived values of all this worker's particles; or None to have them worked out block by block."""

    def run_steps(self, cloud: Cloud, stop: int, options: Summaries | None, context: Context) -> StepBatch | None:
        """Any number of steps up to `stop`, with the bits of single steps; or None to have one taken singly."""
