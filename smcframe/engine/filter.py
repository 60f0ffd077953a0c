"""A filter as three functions: `prepare` makes one, `Filter.init` gives its first state, and `Filter.advance` the next.

A filter holds no state of its own. Runs, forecasts, online use and fits are all callers that keep one.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.engine.cloud import Cloud
from smcframe.engine.history import History
from smcframe.engine.interfaces import Backend, Context, Many, Proposal
from smcframe.engine.memory_check import check_fits, reuse_freed_memory
from smcframe.engine.parallel import Communicator
from smcframe.engine.partition import Share
from smcframe.engine.plan import Plan
from smcframe.engine.recording import StepRecorder
from smcframe.engine.signals import abandon_if_late
from smcframe.engine.state import FilterState, Records
from smcframe.engine.step import first_cloud, next_cloud
from smcframe.engine.table import Table
from smcframe.errors import DeviceError, UnsupportedError, warn
from smcframe.model.base import Model
from smcframe.model.dynamics import Dynamics
from smcframe.model.free_parameters import FreeParameters
from smcframe.model.rng import Randomness, Stream, checked_seed
from smcframe.support.interrupts import check_cancelled

Compiler = Callable[[Dynamics, Series, str], tuple[Backend | None, str | None]]
"""Gives the model as machine code for a device, or the reason why it runs as NumPy."""
_LEFT_TO_CPU = (
    "The GPU could not take some steps, which the CPU took in its place, and far more slowly. The model's numbers "
    "there passed what compiled code can hold, or a step had over a million sub-steps."
)


def prepare(plan: Plan, series: Series, compiler: Compiler, free: FreeParameters | None = None) -> Filter:
    """The filter of one worker, which can also serve any model that differs in its `free` parameters alone."""
    dynamics, series = plan.validated(series)
    dynamics._free = free
    return Filter(plan, dynamics, series, compiler)


class Filter:
    """One worker's part of a filter, for a model that has been validated.

    Its `theta` is a model, and its `key` a `Randomness`. Both are the plan's unless others are given.
    """

    def __init__(
        self,
        plan: Plan,
        dynamics: Dynamics,
        series: Series,
        compiler: Compiler,
        communicator: Communicator | None = None,
        history: Callable[[Context], History | None] = lambda _: None,
    ) -> None:
        self.plan, self._plain, self._compiler = plan, dynamics, compiler
        communicator, signature = communicator or Communicator(), dynamics.signature
        seed = communicator.allgather(checked_seed(None))[0] if plan.seed is None else plan.seed
        self.context = context = Context(
            dynamics,
            series,
            Share(plan.cloud_size, plan.block_size, communicator, bool(plan.method and not plan.method.has_weights)),
            Randomness(seed, plan.stream),
            plan.proposal,
            plan.resampler,
            1.0 if plan.proposal.resamples_always else plan.threshold,
            plan.summaries.chosen(signature.components | signature.derived) if plan.summaries else (),
        )
        with np.errstate(all="ignore"):
            why_numpy = (plan.method and plan.method.why_numpy(dynamics)) if plan.compile else "compile is off"
            self._use(*(None, why_numpy) if why_numpy else compiler(dynamics, series, plan.device))
            self._check_device()
            context.proposal = plan.proposal.prepare(context)
            context.resampler = plan.resampler.prepare(context)
            self._use_table(context.proposal._table)
            self._compile_parts()
            self._use_table(context.proposal._tabulate(self._theta, context))
            stored = history(context)
            context.history = stored or context.history
            self.smoother = plan.smoother and context.proposal.adapt(plan.smoother, context).prepare(context)
            if self.smoother and context.backend:
                self.smoother = context.backend.adapt(self.smoother)
            keeps_history = bool(stored or (self.smoother and self.smoother.needs_history))
            self.recorder = StepRecorder(plan, context, self.smoother, keeps_history)
            self._choose_loop()
        reuse_freed_memory()
        check_fits(plan, self.smoother, context)

    def init(
        self, theta: Model | None = None, key: Randomness | None = None, records: Records | None = None
    ) -> FilterState:
        """The state at x0."""
        own = self.at(theta, key)
        with np.errstate(all="ignore"):
            cloud = first_cloud(own.context)
            cloud = self.plan.x0.instead_of(cloud, own.context) if self.plan.x0 else cloud
            return FilterState(cloud, 0.0, own.recorder.first(cloud, records or Records(Table())))

    def advance(
        self,
        state: FilterState,
        theta: Model | None = None,
        key: Randomness | None = None,
        steps: int | None = None,
        records: Records | None = None,
    ) -> FilterState:
        """The state so many steps later, by default at the end of the series. Any summaries go to `records`."""
        own, records = self.at(theta, key), records or Records(Table())
        stop = self.end if steps is None else min(state.cloud.t + steps, self.end)
        with np.errstate(all="ignore"):
            while state.cloud.t < stop:
                state = own.advance_some(state, stop, records)
                check_cancelled()
                abandon_if_late()
        return state

    def advance_some(self, state: FilterState, stop: int, records: Records) -> FilterState:
        """One step, or as many up to `stop` as one call of machine code takes. Call it with NumPy's warnings off."""
        context = self.context
        if (needs := self._loop) and context.backend:
            stop = self.recorder.next_stop(state.cloud.t, stop, needs)
            if batch := context.backend.run_steps(state.cloud, state.memory, stop, needs, context):
                memory = self.recorder.steps(state, batch, records, needs.options is not None, needs.keeps)
                return FilterState(batch.last, batch.log_likelihood(state.log_likelihood), memory)
        self._check_device()
        moment = context.series.moment(state.cloud.t + 1)
        cloud, increment = next_cloud(state.cloud, moment, context)
        if self.plan.device != "cpu":
            warn(_LEFT_TO_CPU)
        memory = self.recorder.step(state, cloud, increment, records, moment)
        kept = Cloud(cloud.t, cloud.arrays, cloud.weights, cloud.lineage)  # without what a method left for the records
        return FilterState(kept, state.log_likelihood + increment, memory)

    def log_likelihoods(
        self, thetas: Sequence[list[float]], seed: int, streams: Sequence[Stream], table: np.ndarray | None = None
    ) -> np.ndarray:
        """That of a whole filter for each vector of the free parameters and its stream, all in machine code.

        NaN marks a filter that could not be run so, or that went wrong. `init` and `advance` then tell which.
        """
        context = self.context
        calls: Iterable[Many] = [Many(thetas, seed, streams)]
        if context.backend is None:
            return np.full(len(thetas), np.nan)
        if context.proposal._table is not None:  # each filter then has a table of its own
            calls = (
                Many([theta], seed, [stream], context.proposal._tabulate(theta, context) if table is None else table)
                for theta, stream in zip(thetas, streams, strict=True)
            )
        found = [context.backend.run_many(many, context) for many in calls]
        return np.full(len(thetas), np.nan) if None in found else np.concatenate([each[0] for each in found if each])

    @property
    def end(self) -> int:
        """The last step of the series."""
        return self.context.series.offset + len(self.context.series.times)

    @property
    def takes_theta(self) -> bool:
        """Whether it can serve other models than the plan's. What a part derives from a model holds for that alone."""
        proposal, backend = self.context.proposal, self.context.backend
        stages = proposal._usable_stages(self.context)
        is_compiled = backend is not None and (stages is None or backend.functions is not None)
        derives = type(self.plan.proposal).prepare is not Proposal.prepare or proposal is not self.plan.proposal
        is_general = (proposal._takes_theta or not derives) and self.context.resampler is self.plan.resampler
        return is_compiled and is_general and self.smoother is None

    def at(self, theta: Model | None, key: Randomness | None = None, table: np.ndarray | None = None) -> Filter:
        """The same filter and machine code, for another model, other random numbers or another proposal's table."""
        if theta is None and key is None and table is None:
            return self
        context, free = self.context, self._plain._free
        model = self.context.dynamics.model if theta is None else theta
        vector = free.vector(model) if free else [] if model is self.plan.model else None
        if vector is None or (vector and not self.takes_theta):
            raise UnsupportedError("This filter was not prepared for that model: prepare another.")
        if table is None and context.proposal._table is not None:
            table = context.dynamics._table
            if theta is not None:
                table = context.proposal._tabulate(vector, context.at(model, vector, table))
        context = context.at(model, vector, table)
        context.randomness = key or context.randomness
        return self._in(context)

    def keeping(self, history: History) -> Filter:
        """The same filter, which adds every cloud to `history`."""
        other = self._in(attrs.evolve(self.context, history=history))
        other.recorder = attrs.evolve(other.recorder, keeps_history=True)
        other._choose_loop()
        return other

    def over(self, series: Series, threshold: float) -> Filter:
        """The same filter for the rows that follow its own, as a forecast has them. It makes no summaries."""
        other = self.at(None, self.context.randomness)
        other.context.series, other.context.threshold = series, threshold
        other.plan = self.plan.but(summaries=None)
        other.recorder = attrs.evolve(other.recorder, plan=other.plan)
        other.compare(series)
        other._choose_loop()
        return other

    def compare(self, series: Series, last_row_only: bool = False) -> str | None:
        """Compares the machine code with the model on new rows. If they differ it says where, and turns to NumPy."""
        backend = self.context.backend
        if backend and (reason := backend.mismatch(series, last_row_only)):
            self._use(None, reason)
            return reason
        return None

    def compile_again(self) -> None:
        """For a series whose covariates are of other types than those that the machine code reads."""
        if self.context.backend:
            with np.errstate(all="ignore"):
                self._use(*self._compiler(self._plain, self.context.series, self.plan.device))
                self._compile_parts()
                self._choose_loop()

    def _in(self, context: Context) -> Filter:
        other = copy.copy(self)
        other.context, other.recorder = context, attrs.evolve(self.recorder, context=context)
        return other

    def _use(self, backend: Backend | None, reason: str | None) -> None:
        table = self.context.dynamics._table
        self.context.dynamics = backend.dynamics if backend else self._plain
        self.context.backend, self.not_compiled = backend, reason
        self._use_table(table)

    def _use_table(self, table: np.ndarray | None) -> None:
        if table is not None:
            tabled = self.context.at(self.context.dynamics.model, self._theta, table)
            self.context.backend, self.context.dynamics = tabled.backend, tabled.dynamics

    @property
    def _theta(self) -> list[float]:
        """The free parameters of the plan's own model."""
        return list(self._plain._free.values.values()) if self._plain._free else []

    def _compile_parts(self) -> None:
        if backend := self.context.backend:
            backend.compile_parts(self.context.proposal._usable_stages(self.context), self.context)
        self._check_device()

    def _check_device(self) -> None:
        """A filter that is meant for a GPU must never run on the CPU instead."""
        backend = self.context.backend
        if self.plan.device != "cpu" and (reason := backend.why_no_loop if backend else self.not_compiled):
            raise DeviceError(
                f"This filter cannot run on {self.plan.device}: {reason.rstrip('.')}. "
                'Change that, or run it with .device("cpu").'
            )

    def _choose_loop(self) -> None:
        """All the workers must take their steps in the same way."""
        backend = self.context.backend
        has_loop = self.context.share.communicator.reduce(backend is not None and backend.why_no_loop is None, min)
        self._loop = self.recorder.needs() if has_loop else None
