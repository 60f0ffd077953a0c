"""The filter's loop as machine code: look ahead, resample, move and weigh, as `engine.step` does, for many steps.

Both are made of the same kernels, and tests hold them to identical results. Threads or processes all run this, each
on its own blocks: threads wait for one another in `barrier`, and processes talk through `callbacks`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from smcframe.backends.abstract_graph import RESAMPLING_KEY, Layout
from smcframe.backends.cpu import barrier, callbacks, exchange, jit, propagate, summaries
from smcframe.backends.cpu.exchange import INTEGERS, SQUARES, SUMS, TOTAL
from smcframe.backends.cpu.structs import Float, Int, Struct
from smcframe.kernels import ir, whole_cloud
from smcframe.kernels.ir import Memory, Value, Variable, where
from smcframe.kernels.resampling import UniformGrid, emit_ancestors, emit_offset
from smcframe.kernels.schemes import HILBERT
from smcframe.kernels.weights import emit_defensive, emit_exponentiate, emit_log_mean, emit_maximum, emit_tree_sum

# The programs of a step.
MOVE, LOOK_AHEAD, ANCESTOR, FINISH, PROGRAMS = range(5)
# What is recorded of each step. Any summaries follow.
LOG_MEAN, ESS, WEIGHT, RESAMPLED, DISTINCT, INCREMENT, RECORD = range(7)
# The parts of a worker's places, by where their parents were. Only a process has others than its own.
_EARLIER, _OWN, _LATER, _PARTS = range(4)


class Job(Struct):
    """What all the threads are told. `size` is this process's particles, and `rows` those of the carried arrays."""

    propagate: Int
    programs: Memory
    """`(steps, PROGRAMS)` addresses, or one such row for all steps if `program_pitch` is 0."""
    program_pitch: Int
    keys: Memory
    theta: Memory
    inputs: Memory
    input_width: Int
    steps: Int
    rows: Int

    # The cloud that the steps start from. Once they are all taken, these describe the last cloud instead.
    first_rows: Memory
    """The address of each row; or 0 if they lie one after another, at `first_states`."""
    first_states: Memory
    first_log: Memory
    first_values: Memory
    log_mean: Float
    ess: Float
    total: Float

    out: Memory
    """The clouds that they make, each laid out as `cloud_words` says."""
    keeps: Int
    """Whether each step has a cloud there. If not, the steps take turns with `spare`, and the last is at `out`."""
    spare: Memory
    records: Memory
    record_width: Int

    # How the cloud is cut, and how it is resampled.
    start: Int
    size: Int
    particles: Int
    block: Int
    scale: Float
    threshold: Float
    offset: Float
    copies: Int
    sort_row: Int
    sorts_integers: Int
    """For the Hilbert order, these two are how many rows it reads, and a bit for each that holds integers."""
    log_rest: Float
    log_floor: Float
    """The logs of the look-ahead's two shares: that of its guess, and that of its floor."""
    table: Memory
    """What the interaction is told."""

    # What the workers share.
    sums: Memory
    """Those of every block of the whole cloud."""
    scratch: Memory
    barrier: Memory
    tops: Memory
    """The highest log-weight of each thread or process, and after those how many parents each has used."""
    workers: Int
    rank: Int
    summarise: Int
    summaries: Memory
    exchange: Int
    exchanges: Memory
    callbacks: Memory


class Features(NamedTuple):
    """What a loop does besides the bootstrap filter's work. Each set of them is compiled when it is first needed."""

    scheme: tuple[int, bool] | None = None
    """A resampling scheme that needs the whole cloud, and whether it sorts."""
    looks_ahead: bool = False
    pins: bool = False
    interaction: Callable[..., None] | None = None
    apart: bool = False
    """Whether the cloud is split over processes."""

    def native(self) -> jit.Native:
        return jit.native(_write, ir.INTEGER, **self._asdict())


def cloud_words(rows: Any, size: Any, blocks: Any) -> Any:
    """A cloud is its rows, its log-weights, its weights and its ancestors, and then each block's integer weight."""
    return (rows + 3) * size + blocks


def own_words(rows: int, blocks: int) -> int:
    """The words that a thread needs before its workspace: tables of rows, and a copy of the sums."""
    return 4 * rows + 2 * blocks


def emit_resamples(threshold: Value, ess: Value, particles: Value, is_weighted: Value) -> Value:
    """Whether a step resamples. x0's equal weights would gain nothing but noise."""
    return ((threshold >= 1.0) & is_weighted) | (ess < threshold * particles.to_float())


def emit_increment(log_mean: Value, present: Value) -> Value:
    """A step's share of the log-likelihood. With nothing observed, a tiny one is rounding alone."""
    return where((present > 0) | (abs(log_mean) >= 1e-12), log_mean, 0.0)


class _Weights(NamedTuple):
    log: Memory
    values: Memory
    log_mean: Value
    ess: Value
    total: Value


def _write(address: Value, thread: Value, low: Value, high: Value, own: Value, **features: object) -> Value:
    """Runs one thread's particles, from `low` up to `high`. Gives how many steps went well."""
    job = Job.at(Memory(address))
    loop = _Loop(job, Features(**features), thread, low, high, Memory(own))  # type: ignore[arg-type]
    first_rows = loop.table(job.first_states, loop.tables + job.rows)
    source = Variable(where(job.first_rows.address != 0, job.first_rows.address, first_rows.address))
    carried = [
        Variable(each) for each in (job.first_log.address, job.first_values.address, job.log_mean, job.ess, job.total)
    ]
    with ir.loop(low.constant(0), job.steps) as step:
        log, values, *sums = (each.get() for each in carried)
        rows, weights = loop.take(step, Memory(source.get()), _Weights(Memory(log), Memory(values), *sums))
        source.set(rows.address)
        for variable, value in zip(carried, (weights.log.address, weights.values.address, *weights[2:]), strict=True):
            variable.set(value)
    with ir.when(thread == 0):
        log, values, log_mean, ess, total = (each.get() for each in carried)
        last = {"first_rows": low.constant(0), "first_states": Memory(source.get()).load(0)}
        Job.update(Memory(address), first_log=log, first_values=values, log_mean=log_mean, ess=ess, total=total, **last)
    return job.steps


class _Loop:
    def __init__(self, job: Job, features: Features, thread: Value, low: Value, high: Value, own: Memory) -> None:
        self.job, self.features, self.thread, self.low, self.high = job, features, thread, low, high
        self.zero = low.constant(0)
        self.own_blocks = (job.size + job.block - 1) // job.block
        self.blocks = (job.particles + job.block - 1) // job.block
        self.tables = own
        self.own_sums = own + 4 * job.rows
        self.work = self.own_sums + 2 * self.blocks
        self.fertile = Variable(self.zero)
        self.others = barrier.Barrier(job.barrier.address)

    def table(self, states: Memory, out: Memory) -> Memory:
        """Writes the addresses of rows that lie one after another."""
        with ir.loop(self.zero, self.job.rows) as row:
            out.store(row, (states + row * self.job.size).address)
        return out

    def take(self, step: Value, source: Memory, before: _Weights) -> tuple[Memory, _Weights]:
        """One step from the cloud with the rows `source`. Gives the rows and the weights of the next."""
        job = self.job
        self.step, self.source = step, source
        self.inputs = job.inputs + step * job.input_width
        self.programs = job.programs + step * job.program_pitch
        self.t = self.inputs.load(Layout.T)
        cloud = job.out + where(job.keeps != 0, step, 0) * cloud_words(job.rows, job.size, self.own_blocks)
        turn = Memory(where((job.keeps == 0) & ((job.steps - step) & 1 == 0), job.spare.address, cloud.address))
        self.target = self.table(turn, self.tables + (step & 1) * job.rows)
        log = cloud + job.rows * job.size
        self.ancestors = log + 2 * job.size

        selecting, looked = self._look_ahead(before)
        resamples = emit_resamples(job.threshold, selecting.ess, job.particles, (self.t > 1) | looked)
        edges = self._resample(selecting, resamples)
        if self.features.pins:
            with ir.when(resamples):
                self._pin(before)
        top = self._move(before, selecting, resamples, looked, edges, log)
        distinct = self._distinct()

        # If nothing will read these log-weights again, the weights take their place, which is less to move in memory.
        spent = (job.threshold >= 1.0) & (job.summarise == 0) & (job.keeps == 0) & (step + 1 < job.steps)
        # The predicted summaries need the weights of the step before.
        values = (Memory(where(job.summarise != 0, turn.address, cloud.address)) + (job.rows + 1) * job.size).address
        if not (self.features.looks_ahead or self.features.pins):
            values = where(spent, log.address, values)
        after = self._weigh(log, top, Memory(values))
        self._record(after, resamples, distinct, cloud + (job.rows + 3) * job.size)
        with ir.when(job.summarise != 0):
            self._summarise(before, after, resamples)
        return self.target, after

    def _wait(self, callback: int | None = None) -> None:
        """Waits for the other threads, or has the processes pool what the callback names."""
        failed = self.others.wait()
        if callback is not None and self.features.apart:
            failed = failed | callbacks.emit_callback(self.job.callbacks.address, callback)
        ir.return_if(failed, self.step)

    def _run(self, program: Value, **fields: Value | Memory) -> Value:
        job = self.job
        usual = {"sources": self.source, "low": self.low, "high": self.high}
        shared = {"work": self.work, "keys": job.keys, "theta": job.theta, "inputs": self.inputs, "start": job.start}
        return propagate.emit_run(job.propagate, program=program, **shared, **usual | fields)

    def _own(self, row: Memory) -> ir.Column:
        return (row + self.low).column(self.high - self.low)

    def _scratch(self, row: int) -> Memory:
        return self.job.scratch + row * self.job.size

    def _look_ahead(self, before: _Weights) -> tuple[_Weights, Value]:
        """The weights by which to resample, and whether they are tilted. Row 0 of the scratch then holds the tilt."""
        if not self.features.looks_ahead:
            return before, self.zero != 0
        job, looks = self.job, self.inputs.load(Layout.PRESENT) > 0
        guess, log, values = (self._scratch(row) for row in range(3))
        sums = [Variable(each) for each in before[2:]]
        with ir.when(looks):
            top = self._run(self.programs.load(LOOK_AHEAD), scores=guess)
            first = self._weigh(log, self._highest(where(top != top, top, self._added(before.log, guess, log))), values)
            emit_defensive(self._own(guess), job.log_rest - (first.log_mean - before.log_mean), job.log_floor)
            second = self._weigh(log, self._highest(self._added(before.log, guess, log)), values)
            for variable, value in zip(sums, second[2:], strict=True):
                variable.set(value)
        chosen = Memory(where(looks, values.address, before.values.address))
        return _Weights(log, chosen, *(each.get() for each in sums)), looks

    def _added(self, first: Memory, second: Memory, out: Memory) -> Value:
        """Gives the highest of this thread's sums."""
        for at in self._own(out).sweep():
            terms = (self._own(each).load(at, ir.REGISTER) for each in (first, second))
            self._own(out).store(at, next(terms) + next(terms))
        return emit_maximum(self._own(out))

    def _resample(self, weights: _Weights, resamples: Value) -> Memory:
        """Fills in the ancestors. Gives the edges of the `_PARTS` of this thread's places."""
        job, zero = self.job, self.zero
        edges = Memory.on_stack(zero.builder, _PARTS + 1)
        for at, edge in enumerate((self.low, self.low, self.high, self.high)):
            edges.store(at, edge)
        self.fertile.set(zero)
        with ir.when(resamples):
            key = job.keys.load(RESAMPLING_KEY)
            offset = emit_offset(job.offset, key, self.t)
            grid = UniformGrid._make((job.scale, zero, job.particles // job.copies, job.copies, offset, key, self.t))
            if self.features.apart:
                told = exchange.Step.write(
                    zero,
                    scale=job.scale,
                    offset=offset,
                    key=key,
                    t=self.t,
                    values=weights.values,
                    source=self.source,
                    target=self.target,
                    ancestors=self.ancestors,
                    own=edges + _OWN,
                )
                ir.return_if(jit.call(job.exchange, job.exchanges.address, told, result=ir.INTEGER) != 0, self.step)
            if self.features.scheme is None:
                self.fertile.set(self._resample_own(grid, weights.values))
            else:
                with ir.when(self.thread == 0):
                    self.fertile.set(self._resample_whole(grid, weights.values, *self.features.scheme))
        self._wait()
        return edges

    def _resample_own(self, grid: UniformGrid, values: Memory) -> Value:
        """The offspring of this thread's particles, from the running sum of the blocks before them."""
        job, first = self.job, self.job.start + self.low
        total, before = Variable(self.zero), Variable(self.zero)
        with ir.loop(self.zero, self.blocks) as block:
            total.add(job.sums.load(SUMS * block + INTEGERS))
            before.set(where(block * job.block < first, total.get(), before.get()))
        grid, out = grid._replace(total=total.get()), self.ancestors.column(job.size, ir.INTEGER)  # type: ignore[arg-type]
        return emit_ancestors(grid, self._own(values), before.get(), first, job.start, out)

    def _resample_whole(self, grid: UniformGrid, values: Memory, scheme: int, sorts: bool) -> Value:
        job = self.job
        keys: Any = (Memory(self.source.load(job.sort_row)), job.sorts_integers) if sorts else None
        if scheme == HILBERT:
            keys = self.source, job.sort_row, job.sorts_integers
        return whole_cloud.emit_resample(scheme, grid, values.column(job.size), keys, self.ancestors, self._scratch(3))

    def _pin(self, before: _Weights) -> None:
        job, log, values = self.job, self._scratch(1), self._scratch(2)
        top = self._run(self.programs.load(ANCESTOR), carried=before.log, scores=log)
        self._weigh(log, self._highest(top), values)
        with ir.when(self.thread == 0):
            whole_cloud.emit_pin(values.column(job.size), job.keys.load(RESAMPLING_KEY), self.t, self.ancestors)
        self._wait()

    def _move(
        self, before: _Weights, selecting: _Weights, resamples: Value, looked: Value, edges: Memory, log: Memory
    ) -> Value:
        """Moves and scores this thread's particles. Gives the highest log-weight of the whole cloud."""
        job, zero = self.job, self.zero
        carried = where(resamples, 0, before.log.address)
        shift = where(resamples, selecting.log_mean - before.log_mean, -before.log_mean)
        if self.features.looks_ahead:
            with ir.when(resamples & looked), ir.loop(self.low, self.high) as at:
                self._scratch(1).store(at, -self._scratch(0).load(self.ancestors.load(at), "f"))
            carried = where(resamples & looked, self._scratch(1).address, carried)
        scored: dict[str, Value | Memory] = {"targets": self.target, "carried": carried, "shift": shift, "scores": log}
        picks = where(resamples, self.ancestors.address, 0)
        if self.features.apart:
            return self._highest(self._move_parts(resamples, edges, scored))
        if self.features.interaction is None:
            return self._highest(self._run(self.programs.load(MOVE), picks=picks, **scored))
        self._highest(where(self._run(self.programs.load(MOVE), picks=picks, targets=self.target) < 0.0, 0.0, math.nan))
        with ir.when(self.thread == 0):
            self.features.interaction(
                job.table, self.target, job.size, job.keys.load(RESAMPLING_KEY), self.t, self._scratch(3)
            )
        self._wait()
        both = self.tables + 2 * job.rows
        with ir.loop(zero, job.rows) as row:
            both.store(row, self.source.load(row))
            both.store(job.rows + row, self.target.load(row))
        return self._highest(self._run(self.programs.load(FINISH), sources=both, picks=picks, **scored))

    def _move_parts(self, resamples: Value, edges: Memory, scored: dict[str, Value | Memory]) -> Value:
        """Parents from other processes, before and after this one's own, are in their offspring's places already."""
        job, zero = self.job, self.zero
        shifted, tops = self.tables + 2 * job.rows, Memory.on_stack(zero.builder, _PARTS)
        with ir.loop(zero, job.rows) as row:  # ancestors are numbered in the whole cloud
            shifted.store(row, self.source.load(row) - 8 * job.start)
        with ir.loop(zero, zero + _PARTS) as part:
            picked = resamples & (part == _OWN)
            sources = where(picked, shifted.address, where(part == _OWN, self.source.address, self.target.address))
            picks, low, high = where(picked, self.ancestors.address, 0), edges.load(part), edges.load(part + 1)
            tops.store(
                part, self._run(self.programs.load(MOVE), sources=sources, picks=picks, low=low, high=high, **scored)
            )
        return _greatest(tops, zero + _PARTS)

    def _highest(self, top: Value) -> Value:
        """The highest of every worker's `top`. The step is given up if one is NaN, or if all are -inf."""
        job = self.job
        job.tops.store(job.rank + self.thread, top)  # one of the two is always 0
        job.tops.store(job.workers + self.thread, self.fertile.get())
        self._wait(callbacks.TOPS)
        top = _greatest(job.tops, job.workers)
        ir.return_if(~(top > -math.inf), self.step)
        return top

    def _distinct(self) -> Value:
        """How many of this process's particles have offspring."""
        count = Variable(self.zero)
        with ir.loop(self.zero, self.zero + 1 if self.features.apart else self.job.workers) as thread:
            count.add(self.job.tops.load(self.job.workers + thread))
        return count.get()

    def _weigh(self, log: Memory, top: Value, out: Memory) -> _Weights:
        """As `engine.weights.weigh`."""
        job = self.job
        with ir.loop(self.low, self.high, job.block) as first:
            logs, values = (each.column(job.size).part(first, first + job.block) for each in (log, out))
            sums = job.sums + SUMS * ((job.start + first) // job.block)
            for at, value in zip(
                (TOTAL, SQUARES, INTEGERS), emit_exponentiate(logs, top, job.scale, values), strict=True
            ):
                sums.store(at, value)
        self._wait(callbacks.TOTALS)
        # The tree sums in place, so each thread has a copy.
        with ir.loop(self.zero, self.blocks) as block:
            self.own_sums.store(block, job.sums.load(SUMS * block + TOTAL))
            self.own_sums.store(self.blocks + block, job.sums.load(SUMS * block + SQUARES))
        total = emit_tree_sum(self.own_sums, self.blocks)
        squares = emit_tree_sum(self.own_sums + self.blocks, self.blocks)
        return _Weights(log, out, emit_log_mean(top, total, job.particles), total * total / squares, total)

    def _record(self, weights: _Weights, resamples: Value, distinct: Value, integers: Memory) -> None:
        job, mean = self.job, weights.log_mean
        with ir.when(self.thread == 0):
            record = job.records + self.step * job.record_width
            increment = emit_increment(mean, self.inputs.load(Layout.PRESENT))
            values = mean, weights.ess, weights.total, resamples.to_float(), distinct.to_float(), increment
            for column, value in enumerate(values):
                record.store(column, value)
            with ir.loop(self.zero, self.own_blocks) as block:
                integer = job.sums.load(SUMS * (job.start // job.block + block) + INTEGERS)
                integers.store(block, integer)

    def _summarise(self, before: _Weights, after: _Weights, resamples: Value) -> None:
        job = self.job
        told = summaries.Step.write(
            self.zero,
            barrier=job.barrier,
            callbacks=job.callbacks,
            thread=self.thread,
            low=self.low,
            high=self.high,
            work=self.work,
            keys=job.keys,
            theta=job.theta,
            inputs=self.inputs,
            before=self.source,
            rows=self.target,
            slot=where(job.keeps != 0, self.step, 0),
            resampled=where(resamples, self.zero + 1, 0),
            prior=before.values,
            prior_total=before.total,
            weights=after.values,
            total=after.total,
            out=job.records + (self.step * job.record_width + RECORD),
        )
        ir.return_if(jit.call(job.summarise, job.summaries.address, told, result=ir.INTEGER) != 0, self.step)


def _greatest(tops: Memory, count: Value) -> Value:
    """NaN if any is."""
    top = Variable(tops.load(0, "f"))
    with ir.loop(count.constant(1), count) as thread:
        own = tops.load(thread, "f")
        top.set(where((own > top.get()) | ~(own >= -math.inf), own, top.get()))
    return top.get()
