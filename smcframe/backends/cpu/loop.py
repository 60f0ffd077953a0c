"""Sets up the machine code of `loop_codegen` for one filter, and reads what it has written."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import attrs
import numpy as np

from smcframe.backends.abstract_graph import Layout
from smcframe.backends.cpu import barrier, callbacks, exchange, jit, loop_codegen, propagate, summaries
from smcframe.backends.cpu.dynamics import CompiledDynamics, row_addresses
from smcframe.backends.cpu.exchange import INTEGERS, SUMS
from smcframe.backends.cpu.loop_codegen import DISTINCT, ESS, INCREMENT, PROGRAMS, RECORD, RESAMPLED, WEIGHT
from smcframe.backends.cpu.routine_code import RoutineCode
from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context, Stages
from smcframe.engine.partition import block_count
from smcframe.engine.summaries.options import Summaries
from smcframe.engine.table import Key, RecordLayout
from smcframe.engine.weights import Weights
from smcframe.kernels import whole_cloud
from smcframe.kernels.schemes import GRID
from smcframe.model.signature import Component

# Python sees a signal, a checkpoint's clock or a budget only between calls, so one call moves about this many
# numbers: a tenth of a second. It takes a few steps even so, to repay setting up its arrays.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 50_000_000, 10, 20_000
LONGEST_CALL = 6e8
"""Nor does it take more nanoseconds than this, by a generous guess. A longer step is left to the engine."""
_KEPT_NUMBERS = 2**19
"""The most that one call keeps of its clouds, so that they are still in cache when they are read."""
_MOST_BLOCKS = 1024
"""Each process is sent the sums of every block. Beyond so many, the engine's collectives are the shorter messages."""

Rows = list[tuple[str, int | slice, bool]]
"""For each array: its name, its place among the rows of a cloud, and whether it holds integers."""


@attrs.frozen(eq=False)
class CompiledParts:
    """What the loop needs of the proposal."""

    stages: Stages
    routines: Mapping[int, RoutineCode]
    """By their place among a step's programs. Without one for the move, that is the model's own."""

    def features(self, context: Context) -> loop_codegen.Features | None:
        """Those of the loop that serves this filter on these workers, if any does."""
        share, resampler, stages = context.share, context.resampler, self.stages
        if resampler.scheme is None or context.dynamics.moments:
            return None
        sorts = resampler.sort_by is not None
        features = loop_codegen.Features(
            scheme=(resampler.scheme[0], sorts) if sorts or resampler.scheme[0] != GRID else None,
            looks_ahead=stages.look_ahead is not None,
            pins=stages.ancestor is not None,
            interaction=stages.interaction.emit if stages.interaction else None,
        )
        if share.alone:
            return features if len(share.runs) == 1 or barrier.is_possible(share) else None
        is_plain = features == loop_codegen.Features() and context.proposal.offspring == 1 and len(share.runs) == 1
        fits = block_count(share.total, share.block) <= _MOST_BLOCKS
        return features._replace(apart=True) if is_plain and fits else None


class Loop:
    """Keeps its workspaces from call to call. The clouds that it gives are always new arrays."""

    def __init__(
        self,
        dynamics: CompiledDynamics,
        parts: CompiledParts,
        features: loop_codegen.Features,
        context: Context,
        options: Summaries | None = None,
        keeps: bool = False,
        threads: int = 1,
    ) -> None:
        self.dynamics, self.parts, self.keeps = dynamics, parts, keeps
        self.share = share = context.share
        self.native = features.native()
        self._randomness = context.randomness
        self._runs = share.cut(threads)
        self.rows = rows = len(dynamics.code.layout.rows)
        self.carried, self.derived = rows_of(dynamics.signature.carried), rows_of(dynamics.signature.derived)
        self._summaries = options and summaries.SummaryKernel(
            dynamics, options, context, threads, context.proposal._is_blind
        )
        places = self._summaries.places(RECORD) if self._summaries else {}
        self.layout = _record_layout(places, share.total)
        self._record_width = RECORD + (self._summaries.width if self._summaries else 0)
        self.sums = np.empty((block_count(share.total, share.block), SUMS), np.int64)
        self._first_integers = self.sums[:, INTEGERS]
        self._barrier = barrier.allocate(threads)
        self._tops = np.empty(2 * threads * share.communicator.size)
        # Untouched pages take no memory, so a loop that never needs these does not pay for them.
        self._spare_states, self._spare_values = np.empty((rows, share.size)), np.empty(share.size)
        self._offsets = 8 * share.size * np.arange(rows)
        self._first_rows = np.empty(rows, np.int64)
        self._last: tuple[Arrays, int] | None = None
        """The arrays that it gave last, and where they begin."""
        self._purposes = 0
        self.own: list[np.ndarray] = []
        interaction, floor = parts.stages.interaction, parts.stages.floor
        needs_scratch = features._replace(apart=False) != loop_codegen.Features()
        scratch = 3 * share.size + max(whole_cloud.scratch_words(share.size), interaction.words if interaction else 0)
        self.job = loop_codegen.Job.pack(
            propagate=propagate.native.address,
            programs=np.array([dynamics.code.whole.address, *[0] * (PROGRAMS - 1)], np.int64),
            program_pitch=PROGRAMS if parts.routines else 0,
            theta=dynamics.theta,
            input_width=dynamics.code.layout.width,
            rows=rows,
            first_rows=self._first_rows,
            keeps=keeps,
            record_width=self._record_width,
            start=share.start,
            size=share.size,
            particles=share.total,
            block=share.block,
            scale=share.scale,
            threshold=float(context.threshold),
            offset=context.resampler.scheme and context.resampler.scheme[1],
            copies=context.proposal.offspring,
            log_rest=math.log1p(-floor),
            log_floor=math.log(floor),
            table=interaction and interaction.table,
            sums=self.sums,
            scratch=np.empty(scratch if needs_scratch else 0),
            barrier=self._barrier,
            tops=self._tops,
            workers=threads * share.communicator.size,
            rank=share.communicator.rank,
            **_sorting(dynamics, context.resampler.sort_by),
        )
        if self._summaries:
            self.job.set(summarise=summaries.native.address, summaries=self._summaries.job)

    def run(self, cloud: Cloud, stop: int, context: Context) -> Steps | None:
        """As many steps up to `stop` as suit one call, or None. Every process must ask, whatever its own `stop`."""
        inputs = self.inputs(cloud.t, stop, context)
        steps = len(inputs) if self._start_from(cloud.arrays) else 0
        if not self.share.alone:
            steps = self.share.communicator.reduce(steps if steps > 1 else 0, min)
        while steps:  # a step that goes wrong spoils the one before, so those before it are taken again
            done, taken = self._attempt(cloud, inputs, steps)
            if done == steps:
                return taken
            steps = done
        return None

    def inputs(self, t: int, stop: int, context: Context) -> np.ndarray:
        """A row for each step after `t` that one call can take. The job is made ready for those steps."""
        code, series = self.dynamics.code, context.series
        if stop == t + 1:
            moment = series.moment(stop)
            row = code.inputs(moment, self.dynamics.substeps(moment))
            inputs = _NO_STEPS if row is None else row[None]
        elif code.reads(series):
            numbers = max(self.share.size * self.rows, 1)
            usual = min(max(_WORK // numbers, _FEWEST_STEPS), _MOST_STEPS)
            count = stop - t if stop - t < 1.25 * usual else usual  # a few are not left over for a call of their own
            if self.keeps:
                count = min(count, max(_KEPT_NUMBERS // (numbers + 3 * self.share.size), 2))
            inputs = code.all_inputs(series, t - series.offset, t - series.offset + count)
        else:
            return _NO_STEPS
        if self.parts.routines and len(inputs):
            inputs = inputs[: self._set_programs(inputs)]
        if self._purposes != len(code.layout.purposes) or self.parts.routines:
            self._make_room()
        if len(inputs) == 1:
            return inputs if inputs.item(Layout.SUBSTEPS) * self.nanoseconds <= LONGEST_CALL else _NO_STEPS
        return (
            inputs[np.cumsum(inputs[:, Layout.SUBSTEPS], dtype=float) <= LONGEST_CALL / self.nanoseconds]
            if len(inputs)
            else inputs
        )

    def _set_programs(self, inputs: np.ndarray) -> int:
        """Gives how many of these steps come before the first that has no code."""
        programs = np.zeros((len(inputs), PROGRAMS), np.int64)
        programs[:, loop_codegen.MOVE] = self.dynamics.code.whole.address
        for place, code in self.parts.routines.items():
            programs[:, place] = code.addresses(inputs)
        self.job.set(programs=programs)
        return int(np.append(programs[:, list(self.parts.routines)].all(axis=1), False).argmin())

    def _make_room(self) -> None:
        """For every program that has been compiled so far: the keys of its noise, and a workspace for each thread."""
        code = self.dynamics.code
        own = [each for routine in self.parts.routines.values() for each in routine.programs.values() if each]
        deriving = self._summaries.job.held.get("deriving") if self._summaries else None
        programs = [code.whole, *own, *filter(None, [deriving])]
        words = loop_codegen.own_words(self.rows, len(self.sums)) + max(each.fields.workspace for each in programs)
        if not self.own or len(self.own[0]) < words:
            self.own = [np.zeros(words, np.int64) for _ in self._runs]
            self._arguments = [
                (self.job.address, *each, jit.address_of(self.own[each[0]])) for each in _numbered(self._runs)
            ]
        self.nanoseconds = (self._runs[0][1] + jit.PAD) * max(each.fields.nanoseconds for each in programs)
        """A generous guess at the time of one sub-step."""
        if self._purposes != len(code.layout.purposes):
            self._purposes = len(code.layout.purposes)
            self.job.set(keys=code.keys(self._randomness))
            if self._summaries:
                self._summaries.job.set(predicting_keys=code.keys(self._randomness.child("predicted")))

    def _start_from(self, arrays: Arrays) -> bool:
        """Points the job at a cloud's rows. Gives whether the code can read them."""
        if self._last and arrays is self._last[0]:
            np.add(self._offsets, self._last[1], self._first_rows)
            return True
        readable = self.dynamics.readable(arrays, self.share.size)
        if readable is None or len(readable) != len(arrays):
            return False
        self._first_rows[:] = row_addresses(readable)
        self.job.held["first cloud"] = readable
        return True

    def _attempt(self, cloud: Cloud, inputs: np.ndarray, steps: int) -> tuple[int, Steps]:
        """Gives how many steps went well, and all that was written."""
        share, weights, fields, address = self.share, cloud.weights, self.job.fields, jit.address_of
        taken = Steps(self, cloud.t, steps)
        fields.inputs, fields.steps = address(inputs), steps
        fields.first_log, fields.first_values = address(weights.log), address(weights.values)
        fields.log_mean, fields.ess, fields.total = weights.log_mean, weights.ess, weights.total
        self.write_to(taken)
        if share.alone:
            self._first_integers[:] = weights.integers
            done = self.native.call(*self._arguments[0]) if len(self._runs) == 1 else self._on_threads(steps)
        else:
            self._first_integers[:] = np.concatenate(share.communicator.allgather(weights.integers))
            done = self._among_processes()
        self._last = None
        self.job.held.pop("first cloud", None)
        if done == steps:
            taken.finish()
            if not self.keeps:
                self._last = taken.last.arrays, fields.states
        return done, taken

    def write_to(self, taken: Steps) -> None:
        fields, address = self.job.fields, jit.address_of
        fields.states, fields.values, fields.logs = address(taken.states), address(taken.values), address(taken.logs)
        fields.ancestors, fields.integers = address(taken.ancestors), address(taken.integers)
        fields.records = address(taken.records)
        if self.keeps:
            fields.state_pitch, fields.value_pitch = taken.states.strides[0], taken.values.strides[0]
            if self._summaries and self.derived:
                taken.derived = np.empty((len(taken), self._summaries.derived_rows, self.share.size))
                self._summaries.job.set(derived=taken.derived)
        elif taken.count > 1:
            fields.state_pitch = address(self._spare_states) - fields.states
            # The predicted summaries need the weights of the step before.
            fields.value_pitch = address(self._spare_values) - fields.values if self._summaries else 0

    def new_records(self, steps: int) -> np.ndarray:
        return np.empty((steps, self._record_width))

    def _on_threads(self, steps: int) -> int:
        call, words = self.native.call, self._barrier  # compiled once, and not by every thread

        def run(*arguments: int) -> int:
            done = 0
            try:
                done = call(*arguments)
            finally:
                if done < steps:
                    barrier.abort(words)
            return done

        barrier.reset(words)
        try:
            return min(self.share.communicator.each(run, self._arguments))
        finally:
            barrier.abort(words)

    def _among_processes(self) -> int:
        runner = callbacks.HostCallbacks(self.share)
        runner.pool(callbacks.TOPS, self._tops[: self.share.communicator.size], by_block=False)
        runner.pool(callbacks.TOTALS, self.sums)
        crossing = exchange.ParticleExchange(self.share, self.rows, self.sums, runner)
        if self._summaries:
            self._summaries.register(runner)
        self.job.set(exchange=exchange.native.address, exchanges=crossing.job, callbacks=runner.words)
        call = self.native.call
        with runner:
            return call(*self._arguments[0])


class Steps:
    """The `StepBatch` that one call of the loop writes. It holds every step's cloud, or the last alone."""

    last: Cloud

    def __init__(self, loop: Loop, t: int, count: int) -> None:
        share, slots = loop.share, count if loop.keeps else 1
        self.t, self.count, self.layout = t, count, loop.layout
        self._share, self._carried, self._derived = share, loop.carried, loop.derived
        self.states = np.empty((slots, loop.rows, share.size))
        self.derived: np.ndarray | None = None
        self.logs = np.empty((slots, share.size))
        self.values = np.empty((slots, share.size))
        self.ancestors = np.empty((slots, share.size), np.int64)
        self.integers = np.empty((slots, share.blocks), np.int64)
        self.records = loop.new_records(count)
        self._own_records = self.records

    def __len__(self) -> int:
        return self.count

    def finish(self) -> None:
        if not self._share.alone:
            self._own_records = self.records[:, :RECORD].copy()
            counts = self._share.communicator.sum(self.records[:, DISTINCT].astype(np.int64))
            self.records[:, DISTINCT] = counts
        self.last = self._cloud(self.count - 1)

    def cloud(self, step: int) -> Cloud:
        return self.last if step == self.count - 1 else self._cloud(step)

    def log_likelihood(self, before: float) -> float:
        if self.count == 1:
            return before + self.records.item(INCREMENT)
        return np.cumsum(np.append(before, self.records[:, INCREMENT])).item(-1)  # in the order of single steps

    @property
    def totals(self) -> np.ndarray:
        return self.records[:, WEIGHT].copy()

    @property
    def resampled(self) -> np.ndarray:
        return self.records[:, RESAMPLED] > 0

    def stacked(self) -> Arrays:
        arrays = named(self.states.transpose(1, 0, 2), self._carried)
        if self.derived is not None:
            arrays |= named(self.derived.transpose(1, 0, 2), self._derived)
        return {name: array.swapaxes(0, -2) for name, array in arrays.items()}

    def _cloud(self, step: int) -> Cloud:
        log_mean, ess, total, resampled, distinct, _ = self._own_records[step, :RECORD].tolist()
        if len(self.logs) == 1:
            states, log, values, ancestors = self.states[0], self.logs[0], self.values[0], self.ancestors[0]
        else:  # whoever keeps this cloud must not keep all the others alive
            states, log, values, ancestors = (
                a[step].copy() for a in (self.states, self.logs, self.values, self.ancestors)
            )
        weights = Weights(self._share, log, values, total, log_mean, ess, self.integers[min(step, len(self.logs) - 1)])
        lineage = None
        if resampled:
            lineage = Lineage.of(ancestors, self._share)
            lineage.fertile = int(distinct)
        return Cloud(self.t + step + 1, named(states, self._carried), weights, lineage)


_NO_STEPS = np.empty((0, 0), np.int64)


def _numbered(runs: list[tuple[int, int]]) -> list[tuple[int, int, int]]:
    return [(thread, *run) for thread, run in enumerate(runs)]


def rows_of(forms: Mapping[str, Component]) -> Rows:
    rows: Rows = []
    first = 0
    for name, form in forms.items():
        rows.append((name, slice(first, first + form.width) if form.rows else first, form.integer))
        first += form.width
    return rows


def named(block: np.ndarray, rows: Rows) -> Arrays:
    return {name: block[at].view(np.int64) if integer else block[at] for name, at, integer in rows}


def _sorting(dynamics: CompiledDynamics, sort_by: str | None) -> dict[str, int]:
    for (name, row), at in dynamics.code.layout.rows.items():
        if sort_by == (name if row is None else f"{name}[{row}]"):
            return {"sort_row": at, "sorts_integers": dynamics.signature.carried[name].integer}
    return {}


def _record_layout(summarised: Mapping[Key, np.ndarray], particles: int) -> RecordLayout:
    places: dict[Key, int | np.ndarray] = {("ess",): ESS, ("increment",): INCREMENT}
    places |= {key: place if place.ndim else int(place) for key, place in summarised.items()}
    return RecordLayout(places, functools.partial(_resampling_columns, particles))


def _resampling_columns(particles: int, records: np.ndarray) -> dict[Key, np.ndarray]:
    resampled = records[:, RESAMPLED] > 0
    return {
        ("resampled",): resampled,
        ("distinct",): np.where(resampled, records[:, DISTINCT].astype(np.int64), particles),
    }
