"""Many steps of the plain filter in one call, for when nothing wants to see the steps between.

This is the engine's step once more, made of the same kernels, and its tests hold it to the same bits. It stops
before a step that goes wrong, which the engine then takes singly.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from smcframe.compiler import describing, driver, machine
from smcframe.compiler.dynamics import CompiledDynamics
from smcframe.compiler.program import gaps
from smcframe.compiler.skeleton import Layout
from smcframe.engine.cloud import Cloud
from smcframe.engine.context import Context, Stride
from smcframe.engine.lineage import Lineage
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
    work: Any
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
    records: Any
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


def stride(
    dynamics: CompiledDynamics, cloud: Cloud, stop: int, options: Summaries | None, context: Context
) -> Stride | None:
    share, offset, program, weights = context.share, _offset(context), dynamics.program, cloud.weights
    if offset is None or (options and not describing.Describer.serves(dynamics, options)):
        return None
    old, inputs = dynamics.readable(cloud.arrays, share.size), _inputs(dynamics, cloud.t, stop, context)
    if inputs is None or old is None or len(old) != len(cloud.arrays):
        return None
    banks = [dynamics.empty(share.size) for _ in range(2)]
    # The predicted summaries need the weights of the step before.
    values = [np.empty(share.size) for _ in range(2)] if options else [np.empty(share.size)] * 2
    describer = options and describing.Describer(dynamics, len(inputs), options, context)
    moving_key, scoring_key = dynamics.keys(context.randomness)
    job = _Job(
        advance=driver.native.address, stages=program.whole, stage_count=len(program.whole), sizes=program.sizes,
        work=np.empty(program.sizes[driver.WORKSPACE], np.int64), inputs=inputs, steps=len(inputs),
        moving_key=moving_key, scoring_key=scoring_key, resampling_key=context.randomness.key("resample"),
        rows=np.stack([dynamics.addresses(arrays) for arrays in (*banks, old)]),
        log=np.empty(share.size), first_log=weights.log,
        even_values=values[0], odd_values=values[1], first_values=weights.values,
        integers=weights.integers.copy(), sums=np.empty(2 * share.blocks), ancestors=np.empty(share.size, np.int64),
        records=np.zeros((len(inputs), _RECORD)), size=share.size, block=share.block, scale=share.scale,
        offset=offset, threshold=float(context.threshold), log_mean=weights.log_mean, ess=weights.ess,
        total=weights.total, describe=describer and describing.native.address, describer=describer and describer.words,
    )  # fmt: skip
    done = _steps(machine.words_of(job))
    if done < len(inputs):  # the step that went wrong has spoilt the weights and ancestors of the one before
        del job, banks, values, describer
        return stride(dynamics, cloud, cloud.t + done, options, context)
    last, (log_mean, ess, total, distinct, _) = (done - 1) % 2, job.records[-1].tolist()
    weights = Weights(share, job.log, values[last], total, log_mean, ess, job.integers)
    lineage = Lineage(share, job.ancestors, None, int(distinct)) if distinct else None
    columns = _columns(job.records, share.size) | (describer.columns() if describer else {})
    return Stride(Cloud(cloud.t + done, banks[last], weights, lineage), columns)


def _columns(records: np.ndarray, size: int) -> dict[Key, np.ndarray]:
    distinct = records[:, _DISTINCT].astype(np.int64)
    return {
        ("ess",): records[:, _ESS],
        ("resampled",): distinct > 0,
        ("distinct",): np.where(distinct, distinct, size),
        ("increment",): records[:, _INCREMENT],
    }


def _offset(context: Context) -> float | None:
    """The comb's offset, or None if this filter is not the plain one on one thread."""
    share, resampler = context.share, context.resampler
    if not share.undivided or context.proposal != SystemNoise() or context.dynamics.moments or resampler.sort_by:
        return None
    if type(resampler) is Deterministic:
        return float(resampler.offset)
    offsets: dict[type, float] = {Systematic: _RANDOM_OFFSET, Stratified: -1.0}
    return offsets.get(type(resampler))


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


def _write(address: Value) -> Value:
    """Gives the number of steps that it took."""
    job = machine.read(_Job, address, floats=("scale", "offset", "threshold", "log_mean", "ess", "total"))
    zero, sizes = address.constant(0), Memory(job.sizes)
    banks = [(Memory(job.rows) + bank * sizes.load(driver.ROWS)).address for bank in range(3)]
    carried = [Variable(v) for v in (banks[2], job.first_log, job.first_values, job.log_mean, job.ess, job.total)]
    source, log, values, log_mean, ess, last_total = carried
    with ir.loop(zero, job.steps) as step:
        inputs, record = Memory(job.inputs) + step * sizes.load(driver.INPUTS), Memory(job.records) + step * _RECORD
        t, even = inputs.load(Layout.T), step & 1 == 0
        resamples = ((job.threshold >= 1.0) & (t > 1)) | (ess.get() < job.threshold * job.size.to_float())
        with ir.when(resamples):
            record.store(_DISTINCT, _resample(job, Memory(values.get()), t).to_float())
        target = where(even, banks[0], banks[1])
        top = machine.call(
            job.advance, job.stages, job.stage_count, job.sizes, job.work, job.moving_key, job.scoring_key,
            inputs.address, source.get(), target, where(resamples, job.ancestors, 0), where(resamples, 0, log.get()),
            (-log_mean.get()).bits(), job.log, zero, zero, job.size, result=ir.FLOAT,
        )  # fmt: skip
        _stop_at(step, ~(top > -math.inf))
        # If nothing will read these log-weights again, the weights take their place, which is less to move in memory.
        spent = (job.threshold >= 1.0) & (job.describe == 0) & (step + 1 < job.steps)
        new_values = where(spent, job.log, where(even, job.even_values, job.odd_values))
        total, squares = _weigh(job, Memory(job.log), top, Memory(new_values))
        with ir.when(job.describe != 0):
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


def _resample(job: _Job, values: Memory, t: Value) -> Value:
    zero = t.constant(0)
    total = Variable(zero)
    with ir.loop(zero, _blocks(job)) as block:
        total.add(Memory(job.integers).load(block))
    uniform = emit_pick(emit_uniforms, job.resampling_key, t, zero + 1, zero)
    offset = where(job.offset == _RANDOM_OFFSET, uniform, job.offset)
    comb = (job.scale, total.get(), job.size, zero + 1, offset, job.resampling_key, t)
    ancestors = Memory(job.ancestors).column(job.size, ir.INTEGER)
    return emit_ancestors(Comb._make(comb), values.column(job.size), zero, zero, zero, ancestors)


def _weigh(job: _Job, log: Memory, top: Value, out: Memory) -> tuple[Value, Value]:
    """Gives the sums of the weights and of their squares."""
    blocks = _blocks(job)
    tables = Memory(job.sums), Memory(job.sums) + blocks, Memory(job.integers)
    with ir.loop(blocks.constant(0), blocks) as block:
        first = block * job.block
        logs, values = (each.column(job.size).part(first, first + job.block) for each in (log, out))
        for table, total in zip(tables, emit_exponentiate(logs, top, job.scale, values), strict=True):
            table.store(block, total)
    return emit_tree_sum(tables[0], blocks), emit_tree_sum(tables[1], blocks)


_steps = machine.Native(_write, ir.INTEGER)
