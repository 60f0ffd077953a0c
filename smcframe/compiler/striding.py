"""Many steps of the plain filter in one call, for when nothing wants to see the steps between.

This is the engine's step once more, made of the same kernels, and its tests hold it to the same bits. It stops
before a step that goes wrong, which the engine then takes singly. Threads or processes all run it, each on its
own blocks.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from smcframe.compiler import crossing, describing, driver, errands, machine, meeting
from smcframe.compiler.crossing import INTEGERS, SQUARES, SUMS, TOTAL
from smcframe.compiler.dynamics import CompiledDynamics
from smcframe.compiler.program import gaps
from smcframe.compiler.skeleton import Layout
from smcframe.engine.cloud import Cloud
from smcframe.engine.context import Context, Stride
from smcframe.engine.lineage import Lineage
from smcframe.engine.share import Share, block_count
from smcframe.engine.summaries import Summaries
from smcframe.engine.table import Key
from smcframe.engine.weights import Weights
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable, where
from smcframe.kernels.philox import emit_pick, emit_uniforms
from smcframe.kernels.resampling import Comb, emit_ancestors
from smcframe.kernels.weighing import emit_exponentiate, emit_tree_sum
from smcframe.proposals.system_noise import SystemNoise
from smcframe.resamplers.ordered import Deterministic, Stratified, Systematic

_RANDOM_OFFSET = 2.0
# Python sees a signal, a checkpoint's clock or a budget only between calls, so one call moves about this many
# numbers: a tenth of a second. It takes a few steps even so, to repay setting up its arrays.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 50_000_000, 10, 20_000
# Each process is sent the sums of every block. Beyond so many, the engine's collectives are the shorter messages.
_MOST_BLOCKS = 1024
# What is recorded of each step.
_LOG_MEAN, _ESS, _TOTAL, _RESAMPLED, _DISTINCT, _INCREMENT, _RECORD = range(7)


class _Job(NamedTuple):
    """What the machine code is told."""

    advance: Any
    stages: Any
    stage_count: Any
    sizes: Any
    moving_key: Any
    scoring_key: Any
    resampling_key: Any
    inputs: Any
    steps: Any
    rows: Any
    """The addresses of the rows of two banks that take turns, and of the first cloud; then the same again, as
    they would be if the rows began at particle 0."""
    log: Any
    first_log: Any
    even_values: Any
    odd_values: Any
    first_values: Any
    sums: Any
    """Those of every block of the whole cloud."""
    ancestors: Any
    start: Any
    size: Any
    particles: Any
    block: Any
    scale: Any
    offset: Any
    threshold: Any
    log_mean: Any
    ess: Any
    total: Any
    meeting: Any
    tops: Any
    """The highest log-weight of each thread, or of each process."""
    workers: Any
    rank: Any
    describe: Any = None
    describer: Any = None
    cross: Any = None
    """This and the rest are for a filter that is split over processes."""
    crossings: Any = None
    errands: Any = None


def stride(
    dynamics: CompiledDynamics, cloud: Cloud, stop: int, options: Summaries | None, context: Context
) -> Stride | None:
    """Every process must ask, whatever its own `stop`."""
    share, offset = context.share, _offset(context)
    if offset is None or (options and not describing.Describer.serves(dynamics, options)):
        return None
    if not share.alone and block_count(share.total, share.block) > _MOST_BLOCKS:
        return None
    inputs = _inputs(dynamics, cloud.t, stop, context) if meeting.is_possible(share) else np.empty(0)
    old = dynamics.readable(cloud.arrays, share.size) if len(inputs) else None
    steps = share.communicator.reduce(len(inputs) if old and len(old) == len(cloud.arrays) else 0, min)
    while old and steps > 1:
        steps, taken = _attempt(dynamics, Cloud(cloud.t, old, cloud.weights), inputs[:steps], offset, options, context)
        if taken:
            return taken
    return None


def _attempt(
    dynamics: CompiledDynamics, cloud: Cloud, inputs: np.ndarray, offset: float, options: Summaries | None,
    context: Context,
) -> tuple[int, Stride | None]:  # fmt: skip
    """Gives how many steps went well. One that did not has spoilt the weights and ancestors of the one before."""
    share, program, weights, workers = context.share, dynamics.program, cloud.weights, context.share.communicator
    banks = [dynamics.empty(share.size) for _ in range(2)]
    # The predicted summaries need the weights of the step before.
    values = [np.empty(share.size) for _ in range(2)] if options else [np.empty(share.size)] * 2
    describer = options and describing.Describer(dynamics, len(inputs), options, context)
    moving_key, scoring_key = dynamics.keys(context.randomness)
    rows = np.stack([dynamics.addresses(arrays) for arrays in (*banks, cloud.arrays)])
    sums = np.empty((block_count(share.total, share.block), SUMS), np.int64)
    sums[:, INTEGERS] = np.concatenate(workers.allgather(weights.integers))
    tops = np.empty(len(share.runs) * workers.size)
    job = _Job(
        advance=driver.native.address, stages=program.whole, stage_count=len(program.whole), sizes=program.sizes,
        inputs=inputs, steps=len(inputs), meeting=meeting.place(len(share.runs)), tops=tops, workers=len(tops),
        moving_key=moving_key, scoring_key=scoring_key, resampling_key=context.randomness.key("resample"),
        rows=np.stack([rows, rows - 8 * share.start]), log=np.empty(share.size), first_log=weights.log,
        even_values=values[0], odd_values=values[1], first_values=weights.values,
        sums=sums, ancestors=np.empty(share.size, np.int64), rank=workers.rank,
        start=share.start, size=share.size, particles=share.total, block=share.block, scale=share.scale,
        offset=offset, threshold=float(context.threshold), log_mean=weights.log_mean, ess=weights.ess,
        total=weights.total,
    )  # fmt: skip
    if describer:
        job = job._replace(describe=describing.native.address, describer=describer.words)
    if share.alone:
        done, records = _run(job, share)
    else:
        runner = errands.Errands(share)
        runner.pool(errands.TOPS, tops, by_block=False)
        runner.pool(errands.TOTALS, sums)
        crossings = crossing.Crossings(share, rows.shape[1], sums, runner)
        if describer:
            describer.enlist(runner, (*banks[0].values(), *banks[1].values(), *values, weights.values))
        with runner:
            apart = job._replace(cross=crossing.native.address, crossings=crossings.words, errands=runner.words)
            done, records = _run(apart, share)
    if done < len(inputs):
        return done, None
    last, (log_mean, ess, total, resampled, distinct, _) = (done - 1) % 2, records[-1].tolist()
    integers = sums[share.start // share.block :][: share.blocks, INTEGERS].copy()
    weights, lineage = Weights(share, job.log, values[last], total, log_mean, ess, integers), None
    if resampled:
        lineage = attrs.evolve(Lineage.of(job.ancestors, share), fertile=int(distinct))
    columns = _columns(records, share) | describer.columns() if describer else {}
    columns["increment",] = records[:, _INCREMENT]
    return done, Stride(Cloud(cloud.t + done, banks[last], weights, lineage), columns)


def _run(job: _Job, share: Share) -> tuple[int, np.ndarray]:
    """How many steps were taken, and the record of each."""
    words, records = machine.words_of(job), np.zeros((len(share.runs), job.steps, _RECORD))

    def run(low: int, high: int) -> int:
        done = 0
        try:
            thread = share.runs.index((low, high))
            work, sums = np.empty(job.sizes[driver.WORKSPACE], np.int64), np.empty(2 * len(job.sums))
            done = _steps(words, thread, low, high, work, sums, records[thread])
        finally:
            if done < job.steps:
                meeting.call_off(job.meeting)
        return done

    _ = _steps.address  # compiled once, not by every thread
    try:
        done = min(share.each(run))
    finally:
        meeting.call_off(job.meeting)
    records[0, :, _DISTINCT] = records[:, :, _DISTINCT].sum(axis=0)
    return done, records[0]


def _columns(records: np.ndarray, share: Share) -> dict[Key, np.ndarray]:
    resampled = records[:, _RESAMPLED] > 0
    distinct = np.where(resampled, share.communicator.sum(records[:, _DISTINCT].astype(np.int64)), share.total)
    return {("ess",): records[:, _ESS], ("resampled",): resampled, ("distinct",): distinct}


def _offset(context: Context) -> float | None:
    """The comb's offset, or None if this filter is not the plain one."""
    resampler = context.resampler
    if context.proposal != SystemNoise() or context.dynamics.moments or resampler.sort_by:
        return None
    if type(resampler) is Deterministic:
        return float(resampler.offset)
    offsets: dict[type, float] = {Systematic: _RANDOM_OFFSET, Stratified: -1.0}
    return offsets.get(type(resampler))


def _inputs(dynamics: CompiledDynamics, t: int, stop: int, context: Context) -> np.ndarray:
    """A row for each step that is worth taking in one call, which may be none."""
    series, program = context.series, dynamics.program
    first, work = t - series.offset, context.share.size * len(program.layout.rows)
    left, usual = stop - t, min(max(_WORK // work, _FEWEST_STEPS), _MOST_STEPS)
    stop = first + (left if left < 1.25 * usual else usual)
    if stop - first < 2 or not program.reads(series):
        return np.empty(0)
    substeps = np.ones(stop - first)
    if dynamics.max_substep is not None:
        substeps = np.maximum(np.ceil(gaps(series, first, stop) / dynamics.max_substep - 1e-9), 1)
        substeps = substeps[np.cumsum(substeps) <= _WORK / work]
    return program.all_inputs(series, first, first + len(substeps), substeps) if len(substeps) > 1 else np.empty(0)


def _write(address: Value, thread: Value, low: Value, high: Value, work: Value, sums: Value, records: Value) -> Value:
    """One thread's particles, with its own workspace, copy of the sums and records. Gives the steps that it took."""
    job = machine.read(_Job, address, floats=("scale", "offset", "threshold", "log_mean", "ess", "total"))
    zero, sizes, others = address.constant(0), Memory(job.sizes), meeting.Meetings(job.meeting)
    banks = [(Memory(job.rows) + bank * sizes.load(driver.ROWS)).address for bank in range(3)]
    carried = [Variable(v) for v in (banks[2], job.first_log, job.first_values, job.log_mean, job.ess, job.total)]
    source, log, values, log_mean, ess, last_total = carried
    edges, tops = (Memory.on_stack(zero.builder, words) for words in (4, 3))
    with ir.loop(zero, job.steps) as step:
        inputs, record = Memory(job.inputs) + step * sizes.load(driver.INPUTS), Memory(records) + step * _RECORD
        t, even = inputs.load(Layout.T), step & 1 == 0
        target = where(even, banks[0], banks[1])
        resamples = ((job.threshold >= 1.0) & (t > 1)) | (ess.get() < job.threshold * job.particles.to_float())
        for at, edge in enumerate((low, low, high, high)):
            edges.store(at, edge)
        with ir.when(resamples):
            uniform = emit_pick(emit_uniforms, job.resampling_key, t, zero + 1, zero)
            offset = where(job.offset == _RANDOM_OFFSET, uniform, job.offset)
            with ir.when(job.cross != 0):
                comb = job.scale.bits(), offset.bits(), job.resampling_key, t
                arrays = values.get(), source.get(), target, job.ancestors, (edges + 1).address
                _stop_at(step, machine.call(job.cross, job.crossings, *comb, *arrays, result=ir.INTEGER) != 0)
            record.store(_RESAMPLED, (zero + 1).to_float())
            record.store(_DISTINCT, _resample(job, Memory(values.get()), offset, t, low, high).to_float())
        _stop_at(step, others.meet())
        # Parents from other processes, before and after this one's own, are in their offspring's places already.
        with ir.loop(zero, zero + 3) as part:
            picked = resamples & (part == 1)
            parents = where(part == 1, source.get() + where(resamples, 8 * 3 * sizes.load(driver.ROWS), zero), target)
            top = machine.call(
                job.advance, job.stages, job.stage_count, job.sizes, work, job.moving_key, job.scoring_key,
                inputs.address, parents, target, where(picked, job.ancestors, 0), where(resamples, 0, log.get()),
                (-log_mean.get()).bits(), job.log, job.start, edges.load(part), edges.load(part + 1), result=ir.FLOAT,
            )  # fmt: skip
            tops.store(part, top)
        Memory(job.tops).store(job.rank + thread, _highest(tops, zero + 3))
        _stop_at(step, others.meet() | errands.ask(job.errands, errands.TOPS))
        top = _highest(Memory(job.tops), job.workers)
        _stop_at(step, ~(top > -math.inf))
        # If nothing will read these log-weights again, the weights take their place, which is less to move in memory.
        spent = (job.threshold >= 1.0) & (job.describe == 0) & (step + 1 < job.steps)
        new_values = where(spent, job.log, where(even, job.even_values, job.odd_values))
        _weigh(job, top, Memory(new_values), low, high)
        _stop_at(step, others.meet() | errands.ask(job.errands, errands.TOTALS))
        total, squares = _totals(job, Memory(sums))
        with ir.when(job.describe != 0):
            worker = job.describer, job.meeting, job.errands, thread, low, high, step, inputs.address, target
            both = where(resamples, 0, values.get()), last_total.get().bits(), new_values, total.bits()
            _stop_at(step, machine.call(job.describe, *worker, *both, result=ir.INTEGER) != 0)
        mean, new_ess = top + ir.call("log", total / job.particles.to_float()), total * total / squares
        increment = where((inputs.load(Layout.PRESENT) > 0) | (abs(mean) >= 1e-12), mean, 0.0)
        for variable, value in zip(carried, (target, job.log, new_values, mean, new_ess, total), strict=True):
            variable.set(value)
        for column, value in ((_LOG_MEAN, mean), (_ESS, new_ess), (_TOTAL, total), (_INCREMENT, increment)):
            record.store(column, value)
    return job.steps


def _stop_at(step: Value, condition: Value) -> None:
    with ir.when(condition):
        step.builder.ret(step.raw)


def _blocks(job: _Job) -> Value:
    return (job.particles + job.block - 1) // job.block


def _highest(tops: Memory, count: Value) -> Value:
    """NaN if any is."""
    top = Variable(tops.load(0, "f"))
    with ir.loop(count.constant(1), count) as thread:
        own = tops.load(thread, "f")
        top.set(where((own > top.get()) | ~(own >= -math.inf), own, top.get()))
    return top.get()


def _resample(job: _Job, values: Memory, offset: Value, t: Value, low: Value, high: Value) -> Value:
    zero, first = t.constant(0), job.start + low
    total, before = Variable(zero), Variable(zero)
    with ir.loop(zero, _blocks(job)) as block:
        total.add(Memory(job.sums).load(SUMS * block + INTEGERS))
        before.set(where(block * job.block < first, total.get(), before.get()))
    comb = Comb._make((job.scale, total.get(), job.particles, zero + 1, offset, job.resampling_key, t))
    ancestors = Memory(job.ancestors).column(job.size, ir.INTEGER)
    return emit_ancestors(comb, values.column(job.size).part(low, high), before.get(), first, job.start, ancestors)


def _weigh(job: _Job, top: Value, out: Memory, low: Value, high: Value) -> None:
    """Each block's weights and sums."""
    with ir.loop(low, high, job.block) as first:
        logs, values = (each.column(job.size).part(first, first + job.block) for each in (Memory(job.log), out))
        sums = Memory(job.sums) + SUMS * ((job.start + first) // job.block)
        for at, total in zip((TOTAL, SQUARES, INTEGERS), emit_exponentiate(logs, top, job.scale, values), strict=True):
            sums.store(at, total)


def _totals(job: _Job, own: Memory) -> tuple[Value, Value]:
    """The sums of the weights and of their squares. The tree sums in place, so each thread has a copy."""
    blocks = _blocks(job)
    with ir.loop(blocks.constant(0), blocks) as block:
        own.store(block, Memory(job.sums).load(SUMS * block + TOTAL))
        own.store(blocks + block, Memory(job.sums).load(SUMS * block + SQUARES))
    return emit_tree_sum(own, blocks), emit_tree_sum(own + blocks, blocks)


_steps = machine.Native(_write, ir.INTEGER)
