"""Many steps of the plain filter in one call, for when nothing wants to see the steps between.

This is the engine's step once more, made of the same kernels, and its tests hold it to the same bits. It stops
before a step that goes wrong, which the engine then takes singly. Threads all run it, each on its own blocks,
and the first makes the summaries.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from smcframe.compiler import describing, driver, machine, meeting
from smcframe.compiler.dynamics import CompiledDynamics
from smcframe.compiler.program import gaps
from smcframe.compiler.skeleton import Layout
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.context import Context, Stride
from smcframe.engine.lineage import Lineage
from smcframe.engine.share import Share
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
# What is recorded of each step.
_LOG_MEAN, _ESS, _TOTAL, _DISTINCT, _INCREMENT, _RECORD = range(6)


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
    """The addresses of the rows of two banks that take turns, and then of the first cloud."""
    log: Any
    first_log: Any
    even_values: Any
    odd_values: Any
    first_values: Any
    integers: Any
    sums: Any
    ancestors: Any
    size: Any
    block: Any
    scale: Any
    offset: Any
    threshold: Any
    log_mean: Any
    ess: Any
    total: Any
    describe: Any
    describer: Any
    meeting: Any
    tops: Any
    """The highest log-weight of each thread."""


def stride(
    dynamics: CompiledDynamics, cloud: Cloud, stop: int, options: Summaries | None, context: Context
) -> Stride | None:
    share, offset, program, weights = context.share, comb_offset(context), dynamics.program, cloud.weights
    if offset is None or (options and not describing.Describer.serves(dynamics, options)):
        return None
    if (place := meeting.place(len(share.runs))) is None or len(share.runs) > share.communicator.threads:
        return None
    if (started := start(dynamics, cloud, stop, context)) is None:
        return None
    old, inputs = started
    banks = [dynamics.empty(share.size) for _ in range(2)]
    # The predicted summaries need the weights of the step before.
    values = [np.empty(share.size) for _ in range(2)] if options else [np.empty(share.size)] * 2
    describer = options and describing.Describer(dynamics, len(inputs), options, context)
    moving_key, scoring_key = dynamics.keys(context.randomness)
    job = _Job(
        advance=driver.native.address, stages=program.whole, stage_count=len(program.whole), sizes=program.sizes,
        inputs=inputs, steps=len(inputs), meeting=place, tops=np.empty(len(share.runs)),
        moving_key=moving_key, scoring_key=scoring_key, resampling_key=context.randomness.key("resample"),
        rows=np.stack([dynamics.addresses(arrays) for arrays in (*banks, old)]),
        log=np.empty(share.size), first_log=weights.log,
        even_values=values[0], odd_values=values[1], first_values=weights.values,
        integers=weights.integers.copy(), sums=np.empty(2 * share.blocks), ancestors=np.empty(share.size, np.int64),
        size=share.size, block=share.block, scale=share.scale,
        offset=offset, threshold=float(context.threshold), log_mean=weights.log_mean, ess=weights.ess,
        total=weights.total, describe=describer and describing.native.address, describer=describer and describer.words,
    )  # fmt: skip
    done, records = _run(job, share)
    if done < len(inputs):  # the step that went wrong has spoilt the weights and ancestors of the one before
        del job, banks, values, describer
        return stride(dynamics, cloud, cloud.t + done, options, context)
    last, (log_mean, ess, total, distinct, _) = (done - 1) % 2, records[-1].tolist()
    weights = Weights(share, job.log, values[last], total, log_mean, ess, job.integers)
    lineage = Lineage(share, job.ancestors, None, int(distinct)) if distinct else None
    columns = _columns(records, share.size) | (describer.columns() if describer else {})
    return Stride(Cloud(cloud.t + done, banks[last], weights, lineage), columns)


def _run(job: _Job, share: Share) -> tuple[int, np.ndarray]:
    """How many steps were taken, and the record of each."""
    words, records = machine.words_of(job), np.zeros((len(share.runs), job.steps, _RECORD))

    def run(low: int, high: int) -> int:
        done = 0
        try:
            thread = share.runs.index((low, high))
            work, sums = np.empty(job.sizes[driver.WORKSPACE], np.int64), np.empty_like(job.sums)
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


def _columns(records: np.ndarray, size: int) -> dict[Key, np.ndarray]:
    distinct = records[:, _DISTINCT].astype(np.int64)
    return {
        ("ess",): records[:, _ESS],
        ("resampled",): distinct > 0,
        ("distinct",): np.where(distinct, distinct, size),
        ("increment",): records[:, _INCREMENT],
    }


def comb_offset(context: Context) -> float | None:
    """The comb's offset, or None if this filter is not the plain one."""
    resampler = context.resampler
    if context.proposal != SystemNoise() or context.dynamics.moments or resampler.sort_by:
        return None
    if type(resampler) is Deterministic:
        return float(resampler.offset)
    offsets: dict[type, float] = {Systematic: _RANDOM_OFFSET, Stratified: -1.0}
    return offsets.get(type(resampler))


def start(dynamics: CompiledDynamics, cloud: Cloud, stop: int, context: Context) -> tuple[Arrays, np.ndarray] | None:
    """The cloud's arrays as the machine code reads them, and the inputs of each step, if there are several to take."""
    old, inputs = dynamics.readable(cloud.arrays, context.share.size), _inputs(dynamics, cloud.t, stop, context)
    return None if inputs is None or old is None or len(old) != len(cloud.arrays) else (old, inputs)


def _inputs(dynamics: CompiledDynamics, t: int, stop: int, context: Context) -> np.ndarray | None:
    series, program = context.series, dynamics.program
    first, work = t - series.offset, context.share.size * len(program.layout.rows)
    stop = min(stop - series.offset, first + min(max(_WORK // work, _FEWEST_STEPS), _MOST_STEPS))
    if stop - first < 2 or not program.reads(series):
        return None
    substeps = np.ones(stop - first)
    if dynamics.max_substep is not None:
        substeps = np.maximum(np.ceil(gaps(series, first, stop) / dynamics.max_substep - 1e-9), 1)
        substeps = substeps[np.cumsum(substeps) <= _WORK / work]
    return program.all_inputs(series, first, first + len(substeps), substeps) if len(substeps) > 1 else None


def _write(address: Value, thread: Value, low: Value, high: Value, work: Value, sums: Value, records: Value) -> Value:
    """One thread's particles, with its own workspace, copy of the sums and records. Gives the steps that it took."""
    job = machine.read(_Job, address, floats=("scale", "offset", "threshold", "log_mean", "ess", "total"))
    zero, sizes, others = address.constant(0), Memory(job.sizes), meeting.Meetings(job.meeting)
    banks = [(Memory(job.rows) + bank * sizes.load(driver.ROWS)).address for bank in range(3)]
    carried = [Variable(v) for v in (banks[2], job.first_log, job.first_values, job.log_mean, job.ess, job.total)]
    source, log, values, log_mean, ess, last_total = carried
    with ir.loop(zero, job.steps) as step:
        inputs, record = Memory(job.inputs) + step * sizes.load(driver.INPUTS), Memory(records) + step * _RECORD
        t, even = inputs.load(Layout.T), step & 1 == 0
        resamples = ((job.threshold >= 1.0) & (t > 1)) | (ess.get() < job.threshold * job.size.to_float())
        with ir.when(resamples):
            record.store(_DISTINCT, _resample(job, Memory(values.get()), t, low, high).to_float())
        _stop_at(step, others.meet())
        target = where(even, banks[0], banks[1])
        top = machine.call(
            job.advance, job.stages, job.stage_count, job.sizes, work, job.moving_key, job.scoring_key,
            inputs.address, source.get(), target, where(resamples, job.ancestors, 0), where(resamples, 0, log.get()),
            (-log_mean.get()).bits(), job.log, zero, low, high, result=ir.FLOAT,
        )  # fmt: skip
        Memory(job.tops).store(thread, top)
        _stop_at(step, others.meet())
        top = _highest(Memory(job.tops), others.threads)
        _stop_at(step, ~(top > -math.inf))
        # If nothing will read these log-weights again, the weights take their place, which is less to move in memory.
        spent = (job.threshold >= 1.0) & (job.describe == 0) & (step + 1 < job.steps)
        new_values = where(spent, job.log, where(even, job.even_values, job.odd_values))
        _weigh(job, top, Memory(new_values), low, high)
        _stop_at(step, others.meet())
        total, squares = _totals(job, Memory(sums))
        with ir.when((job.describe != 0) & (thread == 0)):
            told = where(resamples, 0, values.get()), last_total.get().bits(), new_values, total.bits()
            failed = machine.call(job.describe, job.describer, step, inputs.address, target, *told, result=ir.INTEGER)
            _stop_at(step, failed != 0)
        mean, new_ess = top + ir.call("log", total / job.size.to_float()), total * total / squares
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
    return (job.size + job.block - 1) // job.block


def _highest(tops: Memory, count: Value) -> Value:
    """NaN if any is."""
    top = Variable(tops.load(0, "f"))
    with ir.loop(count.constant(1), count) as thread:
        own = tops.load(thread, "f")
        top.set(where((own > top.get()) | ~(own >= -math.inf), own, top.get()))
    return top.get()


def _resample(job: _Job, values: Memory, t: Value, low: Value, high: Value) -> Value:
    zero = t.constant(0)
    total, before = Variable(zero), Variable(zero)
    with ir.loop(zero, _blocks(job)) as block:
        total.add(Memory(job.integers).load(block))
        before.set(where(block * job.block < low, total.get(), before.get()))
    uniform = emit_pick(emit_uniforms, job.resampling_key, t, zero + 1, zero)
    offset = where(job.offset == _RANDOM_OFFSET, uniform, job.offset)
    comb = Comb._make((job.scale, total.get(), job.size, zero + 1, offset, job.resampling_key, t))
    ancestors = Memory(job.ancestors).column(job.size, ir.INTEGER)
    return emit_ancestors(comb, values.column(job.size).part(low, high), before.get(), low, zero, ancestors)


def _weigh(job: _Job, top: Value, out: Memory, low: Value, high: Value) -> None:
    """Each block's weights, and its sums of them, of their squares and of their integers."""
    tables = Memory(job.sums), Memory(job.sums) + _blocks(job), Memory(job.integers)
    with ir.loop(low, high, job.block) as first:
        logs, values = (each.column(job.size).part(first, first + job.block) for each in (Memory(job.log), out))
        for table, total in zip(tables, emit_exponentiate(logs, top, job.scale, values), strict=True):
            table.store(first // job.block, total)


def _totals(job: _Job, own: Memory) -> tuple[Value, Value]:
    """The sums of the weights and of their squares. The tree sums in place, so each thread has a copy."""
    blocks = _blocks(job)
    with ir.loop(blocks.constant(0), 2 * blocks) as at:
        own.store(at, Memory(job.sums).load(at))
    return emit_tree_sum(own, blocks), emit_tree_sum(own + blocks, blocks)


_steps = machine.Native(_write, ir.INTEGER)
