"""The engine's use of a compiled model on the CPU."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import attrs
import numpy as np

from smcframe.backends.cpu import backward, loop_codegen, many_filters, propagate
from smcframe.backends.cpu.dynamics import CompiledDynamics, row_addresses, with_table
from smcframe.backends.cpu.loop import CompiledParts, Loop
from smcframe.backends.cpu.routine_code import RoutineCode
from smcframe.backends.cpu.steps import Steps, by_step, rows_of
from smcframe.backends.cpu.summaries import SummaryKernel
from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.engine.cloud import Arrays, Cloud, Parents
from smcframe.engine.history import Entry, History
from smcframe.engine.interfaces import Context, Many, Memory, Needs, Paths, Proposal, Smoother, StageFunction, Stages
from smcframe.engine.summaries.options import Summaries
from smcframe.engine.table import Key
from smcframe.engine.weights import Weights, weigh
from smcframe.graph.recorder import Recorder, Routine
from smcframe.kernels import weights
from smcframe.model.base import Model
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch, Randomness, hashed_keys

_WORTH_THREADS = 100_000
"""The particles times steps of one call for which it pays to wake other threads."""
_LEAST_FOR_A_THREAD = 1024


class CpuBackend:
    """Gives the results that its `dynamics` and its `functions` give block by block."""

    name = "cpu"
    filters_at_once = 1

    def __init__(self, dynamics: CompiledDynamics) -> None:
        self.dynamics = dynamics
        self.proposal: Proposal | None = None
        self.functions: dict[str, StageFunction] | None = None
        self.why_no_loop: str | None = None
        self._idle: list[many_filters.ManyFilters | None] = []
        """Several threads may run filters at once, and each takes one of these for as long as it needs."""
        self._parts: CompiledParts | None = None
        self._loops: dict[tuple[Any, ...], Loop | None] = {}

    def at(self, model: Model, theta: list[float], table: np.ndarray | None = None) -> Self:
        other = copy.copy(self)
        other.dynamics, other._idle, other._loops = self.dynamics.at(model, theta, table), [], {}
        return other

    def mismatch(self, series: Series, last_row_only: bool) -> str | None:
        self.dynamics.extend(series)
        return self.dynamics.mismatch(series, last_row_only)

    def compile(self, routine: Routine, context: Context) -> _Compiled | str:
        code = self.dynamics.compile(_of_dynamics(routine, context))
        return code if isinstance(code, str) else _Compiled(code)

    def compile_parts(self, stages: Stages | None, context: Context) -> None:
        proposal, self._loops, self._parts, self.functions = context.proposal, {}, None, None
        self.proposal, name = proposal, type(proposal).__name__
        if stages is None:
            self.why_no_loop = f"the proposal {name} offers no stages"
            return
        routines: dict[int, RoutineCode] = {}
        functions: dict[str, StageFunction] = {}
        for place, (field, routine) in _routines(stages, context).items():
            compiled = self.compile(routine, context)
            if isinstance(compiled, str):
                self.why_no_loop = compiled.rstrip(".")
                return
            routines[place], functions[field] = compiled.code, compiled
        start = None
        if stages.initial:
            start = Routine(f"{name}'s initial", stages.functions["initial"], self.dynamics.signature.carried, owner=())
            start = _of_dynamics(start, context)
            functions["initial"] = functools.partial(_started, start)
        self.functions, self._parts = functions, CompiledParts(stages, routines, start)
        if context.resampler.scheme is None:
            self.why_no_loop = f"the resampler {type(context.resampler).__name__} has no kernel"
        elif self.dynamics.moments:
            self.why_no_loop = "the model reads step.moments"
        elif self._parts.features(context) is None:
            self.why_no_loop = "these workers cannot share the compiled loop of this filter"
        elif idle := [code.why_not for code in routines.values() if code.why_not and not code.takes_observations]:
            self.why_no_loop = idle[0].rstrip(".")

    def summarises(self, options: Summaries) -> bool:
        return SummaryKernel.serves(self.dynamics, options)

    def adapt(self, smoother: Smoother) -> Smoother:
        return smoother

    def host_numbers(self, width: float) -> float:
        return 3 * width + 7

    def first_cloud(self, context: Context) -> Cloud | None:
        return None

    def forecast(self, cloud: Cloud, options: Summaries, context: Context) -> dict[Key, np.ndarray] | None:
        return None

    def run_steps(self, cloud: Cloud, memory: Memory, stop: int, needs: Needs, context: Context) -> Steps | None:
        share, threads, (options, keeps, _) = context.share, 1, needs
        if share.communicator.threads > 1 and (len(share.runs) > 1 or (stop - cloud.t) * share.size >= _WORTH_THREADS):
            threads = max(
                min(share.communicator.threads, share.blocks, share.size // _LEAST_FOR_A_THREAD), len(share.runs)
            )
        if (key := (options is None, keeps, threads)) not in self._loops:
            self._loops[key] = self._new_loop(context, options, keeps, threads)
        loop = self._loops[key]
        return loop.run(cloud, stop, context) if loop else None

    def run_many(self, many: Many, context: Context) -> tuple[np.ndarray, np.ndarray | None] | None:
        try:
            filters = self._idle.pop()
        except IndexError:
            filters = self._many_filters(context)
        try:
            purposes = list(self.dynamics.code.layout.purposes)
            keys = np.array([hashed_keys(many.seed, stream, purposes) for stream in many.streams], np.int64)
            return filters(with_table(many.thetas, many.table), keys, many) if filters else None
        finally:
            self._idle.append(filters)

    def nanoseconds(self, context: Context) -> float:
        substeps = np.sum(self.dynamics.substeps_over(np.diff(context.series.times, prepend=context.series.t0)))
        return self.dynamics.code.whole.fields.nanoseconds * context.share.total * max(substeps, len(context.series))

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
        if not isinstance(density, _Compiled):
            return None
        found = backward.sample(self.dynamics, density.code, x, parents, t, entries, streams, context)
        if found is None:
            return None
        return Paths(by_step(found[0], rows_of(self.dynamics.signature.carried)), *found[1:])

    def propagate(self, parents: Parents, moment: Moment, context: Context) -> tuple[Arrays, Weights] | None:
        dynamics, share, code = self.dynamics, context.share, self.dynamics.code
        inputs = code.inputs(moment, dynamics.substeps(moment))
        olds = [dynamics.readable(each.arrays, next(iter(each.arrays.values())).shape[-1]) for each in parents.sources]
        readable = [(source, old) for source, old in zip(parents.sources, olds, strict=True) if old is not None]
        if inputs is None or len(readable) < len(olds):
            return None
        new, log = dynamics.empty(share.size), np.empty(share.size)
        told = {
            "keys": code.keys(context.randomness),
            "theta": dynamics.theta,
            "targets": row_addresses(new),
            "carried": None if parents.log_weights is None else np.ascontiguousarray(parents.log_weights),
            "shift": float(parents.shift),
            "scores": log,
            "start": share.start,
        }

        def advance(low: int, high: int) -> float:
            top = -math.inf
            for source, old in readable:
                start, stop = source.within(low, high)
                if start < stop and not math.isnan(top):
                    sources = row_addresses(old) - 8 * source.first
                    own = propagate.run(code.whole, inputs, start, stop, sources=sources, picks=source.picks, **told)
                    top = top if own <= top else own
            return top

        def run(low: int, high: int) -> float:
            if not math.isnan(top := advance(low, high)):
                return top
            for first in range(low, high, share.batch):
                stop = min(first + share.batch, high)
                if math.isnan(advance(first, stop)):
                    self._replay(parents, slice(first, stop), moment, context, new, log)
            return weights.maximum(log, low, high)

        return new, weigh(log, share, max(share.each(run)))

    def derived(self, arrays: Arrays, moment: Moment, context: Context) -> Arrays | None:
        dynamics, share = self.dynamics, context.share
        program, inputs = dynamics.deriving, dynamics.code.inputs(moment, 1)
        if program is None or inputs is None or (old := dynamics.readable(arrays, share.size)) is None:
            return None
        new = dynamics.empty(share.size, dynamics.signature.derived)
        rows: dict[str, Any] = {"sources": row_addresses(old), "targets": row_addresses(new)}
        told: dict[str, Any] = {
            "keys": dynamics.code.keys(context.randomness),
            "theta": dynamics.theta,
            "start": share.start,
        }
        tops = share.sweep(functools.partial(propagate.run, program, inputs, **rows, **told))
        return None if any(map(math.isnan, tops)) else new

    def _many_filters(self, context: Context) -> many_filters.ManyFilters | None:
        """None unless x0 is compiled too, and one call can take the whole series."""
        start, series = self._parts.start if self._parts else None, context.series
        starting = self.dynamics.starting(start)
        loop = self._new_loop(context, None, False, 1)
        if loop is None or starting is None or type(context.proposal).initial is not Proposal.initial:
            return None
        inputs = loop.inputs(0, len(series), context)
        return many_filters.ManyFilters(loop, inputs, starting, context) if len(inputs) == len(series) > 0 else None

    def _new_loop(self, context: Context, options: Summaries | None, keeps: bool, threads: int) -> Loop | None:
        features = self._parts.features(context) if self._parts else None
        if self._parts is None or features is None:
            return None
        return Loop(self.dynamics, self._parts, features, context, options, keeps, threads)

    def _replay(
        self, parents: Parents, part: slice, moment: Moment, context: Context, new: Arrays, log: np.ndarray
    ) -> None:
        """One block, by the methods that fall back on NumPy. Most often this raises the model's error."""
        batch = Batch(context.randomness, context.share.start + part.start, part.stop - part.start)
        moved = self.dynamics.transition(parents.part(part), moment, batch)
        log[part] = parents.weighted(self.dynamics.log_likelihood(moved, moment, batch), part)
        for name, array in moved.items():
            new[name][..., part] = array


@attrs.frozen(eq=False)
class _Compiled:
    """A routine's code, as a `StageFunction`."""

    code: RoutineCode

    def __call__(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> Arrays:
        dynamics = context.dynamics
        if isinstance(dynamics, CompiledDynamics):
            return dynamics.perform(self.code, x, moment, batch)
        return self.code.routine.function(x, moment, batch, dynamics)


def _of_dynamics(routine: Routine, context: Context) -> Routine:
    """The routine of a `StageFunction`. It must not keep the run's own context alive, and with it the clouds."""
    bare = attrs.evolve(context, backend=None, history=History())
    return attrs.evolve(routine, function=functools.partial(_called, routine.function, bare))


def _started(routine: Routine, x: Arrays, moment: Moment, batch: Batch, context: Context) -> Arrays:
    dynamics = context.dynamics
    if isinstance(dynamics, CompiledDynamics):
        return dynamics.start(routine, moment, batch)
    return routine.function(x, moment, batch, dynamics)


def _called(
    function: Callable[..., Arrays], context: Context, x: Arrays, moment: Moment, batch: Batch, dynamics: Dynamics
) -> Arrays:
    return function(x, moment, batch, attrs.evolve(context, dynamics=dynamics))


def _stage_function(stages: Stages, name: str) -> StageFunction:
    """One of `stages.functions`, which may index its own tables by a tracer, as a model's methods may."""
    usual = stages.functions[name]

    def function(x: Arrays, moment: Moment, batch: Batch, context: Context) -> Arrays:
        adapted = context.dynamics.adapted if isinstance(context.dynamics, Recorder) else None
        return (adapted(stages).functions[name] if adapted else usual)(x, moment, batch, context)

    return function


def _routines(stages: Stages, context: Context) -> dict[int, tuple[str, Routine]]:
    """By their place among a step's programs: the name of each of a proposal's stages, and its routine."""
    proposal, carried = context.proposal, context.dynamics.signature.carried
    kind = type(proposal)
    owner = (
        (kind, [getattr(proposal, each.name) for each in attrs.fields(kind) if each.init])
        if attrs.has(kind)
        else proposal
    )
    forms: dict[str, tuple[int, dict[str, Any]]] = {
        "move": (loop_codegen.MOVE, {"gives": carried, "weighs": stages.interaction is None}),
        "look_ahead": (loop_codegen.LOOK_AHEAD, {"gives": {}, "weighs": True}),
        "ancestor": (loop_codegen.ANCESTOR, {"gives": {}, "weighs": True}),
        "finish": (loop_codegen.FINISH, {"gives": carried, "weighs": True, "reads_new": True}),
    }
    return {
        place: (name, Routine(f"{kind.__name__}'s {name}", _stage_function(stages, name), owner=owner, **form))
        for name, (place, form) in forms.items()
        if name in stages.functions
    }
