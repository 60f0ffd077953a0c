"""Sets up the machine code of `loop_codegen` for one filter, and reads what it has written."""

from __future__ import annotations

import math
from collections.abc import Mapping

import attrs
import numpy as np

from smcframe.backends.abstract_graph import Layout
from smcframe.backends.cpu import barrier, callbacks, exchange, jit, loop_codegen, propagate, summaries
from smcframe.backends.cpu.dynamics import CompiledDynamics, row_addresses
from smcframe.backends.cpu.exchange import INTEGERS, SUMS
from smcframe.backends.cpu.loop_codegen import PROGRAMS, RECORD
from smcframe.backends.cpu.routine_code import RoutineCode
from smcframe.backends.cpu.steps import Format, Steps
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context, Resampler, Stages
from smcframe.engine.partition import block_count
from smcframe.engine.summaries.options import Summaries
from smcframe.graph.recorder import Routine
from smcframe.kernels import whole_cloud
from smcframe.kernels.schemes import GRID, HILBERT, HILBERT_ROWS

# Python sees a signal, a checkpoint's clock or a budget only between calls, so one call moves about this many
# numbers: a tenth of a second. It takes a few steps even so, to repay setting up its arrays.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 50_000_000, 10, 20_000
LONGEST_CALL = 6e8
"""Nor does it take more nanoseconds than this, by a generous guess. A longer step is left to the engine."""
_KEPT_NUMBERS = 2**19
"""The most that one call keeps of its clouds, so that they are still in cache when they are read."""
_MOST_BLOCKS = 1024
"""Each process is sent the sums of every block. Beyond so many, the engine's collectives are the shorter messages."""


@attrs.frozen(eq=False)
class CompiledParts:
    """What the loop needs of the proposal."""

    stages: Stages
    routines: Mapping[int, RoutineCode]
    """By their place among a step's programs. Without one for the move, that is the model's own."""
    start: Routine | None = None
    """What draws x0, if not the model."""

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
        self._summaries = options and summaries.SummaryKernel(
            dynamics, options, context, threads, context.proposal._is_blind
        )
        places = self._summaries.places(RECORD) if self._summaries else {}
        self.format = Format.of(
            dynamics.signature, share, places, RECORD + (self._summaries.width if self._summaries else 0)
        )
        self.sums = np.empty((block_count(share.total, share.block), SUMS), np.int64)
        self._barrier = barrier.allocate(threads)
        self._tops = np.empty(2 * threads * share.communicator.size)
        self._last: Cloud | None = None
        """The cloud that it gave last, which the job still describes."""
        self._row = np.empty((1, dynamics.code.layout.width), np.int64)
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
            spare=np.empty((rows + 2) * share.size),  # a page takes no memory until it is touched
            keeps=keeps,
            record_width=self.format.record_width,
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
            **_sorting(dynamics, context.resampler),
        )
        if self._summaries:
            self.job.set(summarise=summaries.native.address, summaries=self._summaries.job)

    def run(self, cloud: Cloud, stop: int, context: Context) -> Steps | None:
        """As many steps up to `stop` as suit one call, or None. Every process must ask, whatever its own `stop`."""
        inputs = self.inputs(cloud.t, stop, context)
        steps = len(inputs) if cloud is self._last or self._can_read(cloud.arrays) else 0
        if not self.share.alone:  # a lone step, as of a large cloud that is kept, is left to the engine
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
            inputs = self._row if code.write_inputs(series, t - series.offset, self._row) else _NO_STEPS
        elif code.reads(series):
            numbers = max(self.share.size * self.rows, 1)
            usual = min(max(_WORK // numbers, _FEWEST_STEPS), _MOST_STEPS)
            count = stop - t if stop - t < 1.25 * usual else usual  # a few are not left over for a call of their own
            if self.keeps:
                count = min(count, max(_KEPT_NUMBERS // (numbers + 3 * self.share.size), 1))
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

    def _can_read(self, arrays: Arrays) -> bool:
        readable = self.dynamics.readable(arrays, self.share.size)
        return readable is not None and len(readable) == len(arrays)

    def _start_from(self, cloud: Cloud) -> None:
        weights, workers = cloud.weights, self.share.communicator
        self._readable = self.dynamics.readable(cloud.arrays, self.share.size) or {}  # which may be a copy
        self.job.set(
            first_rows=row_addresses(self._readable),
            first_log=jit.address_of(weights.log),
            first_values=jit.address_of(weights.values),
            log_mean=weights.log_mean,
            ess=weights.ess,
            total=weights.total,
        )
        self.sums[:, INTEGERS] = np.concatenate(workers.allgather(weights.integers))

    def _attempt(self, cloud: Cloud, inputs: np.ndarray, steps: int) -> tuple[int, Steps]:
        """Gives how many steps went well, and all that was written."""
        alone, fields, address = self.share.alone, self.job.fields, jit.address_of
        if cloud is not self._last:
            self._start_from(cloud)
        self._last, taken = None, Steps(self.format, cloud.t, steps, self.keeps)
        fields.inputs, fields.steps = address(inputs), steps
        fields.out, fields.records = address(taken.words), address(taken.records)
        if self.keeps and self._summaries and self.format.derived:
            taken.derived = np.empty((steps, self._summaries.derived_rows, self.share.size))
            self._summaries.job.set(derived=taken.derived)
        if not alone:
            done = self._among_processes()
        else:
            done = self.native.call(*self._arguments[0]) if len(self._runs) == 1 else self._on_threads(steps)
        self._readable = {}
        if done == steps:
            taken.finish()
            self._last = taken.last if alone and len(taken.words) == 1 else None
        return done, taken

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


_NO_STEPS = np.empty((0, 0), np.int64)


def _numbered(runs: list[tuple[int, int]]) -> list[tuple[int, int, int]]:
    return [(thread, *run) for thread, run in enumerate(runs)]


def _sorting(dynamics: CompiledDynamics, resampler: Resampler) -> dict[str, int]:
    if resampler.scheme and resampler.scheme[0] == HILBERT:
        kinds = [form.integer for form in dynamics.signature.components.values() for _ in range(form.width)]
        kinds = kinds[:HILBERT_ROWS]
        return {"sort_row": len(kinds), "sorts_integers": sum(kind << at for at, kind in enumerate(kinds))}
    for (name, row), at in dynamics.code.layout.rows.items():
        if resampler.sort_by == (name if row is None else f"{name}[{row}]"):
            return {"sort_row": at, "sorts_integers": dynamics.signature.carried[name].integer}
    return {}
