"""Many steps of the plain filter in one call, for when nothing wants to see the steps between.

This sets up a batch of steps, and the code of `loop_codegen` takes them. It stops before a step that goes wrong,
which the engine then takes singly.
"""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.backends.cpu import barrier, callbacks, exchange, jit, loop_codegen, propagate, summaries
from smcframe.backends.cpu.compiled_model import gaps
from smcframe.backends.cpu.dynamics import CompiledDynamics
from smcframe.backends.cpu.exchange import INTEGERS, SUMS
from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Cloud
from smcframe.engine.interfaces import Context, StepBatch
from smcframe.engine.partition import Share, block_count
from smcframe.engine.summaries.options import Summaries
from smcframe.engine.table import Key
from smcframe.engine.weights import Weights

# Python sees a signal, a checkpoint's clock or a budget only between calls, so one call moves about this many
# numbers: a tenth of a second. It takes a few steps even so, to repay setting up its arrays.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 50_000_000, 10, 20_000
# Nor does it take more nanoseconds than this, by a generous guess. A longer step goes singly, open to Ctrl-C.
_LONGEST_CALL = 6e8
# Each process is sent the sums of every block. Beyond so many, the engine's collectives are the shorter messages.
_MOST_BLOCKS = 1024


def run_steps(
    dynamics: CompiledDynamics, cloud: Cloud, stop: int, options: Summaries | None, context: Context
) -> StepBatch | None:
    """Every process must ask, whatever its own `stop`."""
    share, offset = context.share, context.resampler.grid_offset
    if offset is None or not context.proposal.is_bootstrap or dynamics.moments:
        return None
    if not share.alone and block_count(share.total, share.block) > _MOST_BLOCKS:
        return None
    able = barrier.is_possible(share) and (not options or summaries.SummaryKernel.serves(dynamics, options))
    inputs = _inputs(dynamics, cloud.t, stop, context) if able else np.empty(0)
    old = dynamics.readable(cloud.arrays, share.size) if len(inputs) else None
    steps = share.communicator.reduce(len(inputs) if old and len(old) == len(cloud.arrays) else 0, min)
    while old and steps > 1:  # after a step that went wrong, those before it are taken again
        steps, taken = _attempt(dynamics, Cloud(cloud.t, old, cloud.weights), inputs[:steps], offset, options, context)
        if taken:
            return taken
    return None


def _attempt(
    dynamics: CompiledDynamics, cloud: Cloud, inputs: np.ndarray, offset: float, options: Summaries | None,
    context: Context,
) -> tuple[int, StepBatch | None]:  # fmt: skip
    """Gives how many steps went well. One that did not has spoilt the weights and ancestors of the one before."""
    share, program, weights, workers = context.share, dynamics.program, cloud.weights, context.share.communicator
    buffers = [dynamics.empty(share.size) for _ in range(2)]
    # The predicted summaries need the weights of the step before.
    values = [np.empty(share.size) for _ in range(2)] if options else [np.empty(share.size)] * 2
    summary_kernel = options and summaries.SummaryKernel(dynamics, len(inputs), options, context)
    moving_key, scoring_key = dynamics.keys(context.randomness)
    rows = np.stack([dynamics.addresses(arrays) for arrays in (*buffers, cloud.arrays)])
    sums = np.empty((block_count(share.total, share.block), SUMS), np.int64)
    sums[:, INTEGERS] = np.concatenate(workers.allgather(weights.integers))
    tops = np.empty(len(share.runs) * workers.size)
    job = loop_codegen.Job(
        advance=propagate.native.address, stages=program.whole, stage_count=len(program.whole), sizes=program.sizes,
        inputs=inputs, steps=len(inputs), barrier=barrier.allocate(len(share.runs)), tops=tops, workers=len(tops),
        moving_key=moving_key, scoring_key=scoring_key, resampling_key=context.randomness.key("resample"),
        rows=rows, shifted=rows - 8 * share.start, log=np.empty(share.size), first_log=weights.log,
        even_values=values[0], odd_values=values[1], first_values=weights.values,
        sums=sums, ancestors=np.empty(share.size, np.int64), rank=workers.rank,
        start=share.start, size=share.size, particles=share.total, block=share.block, scale=share.scale,
        offset=offset, threshold=float(context.threshold), log_mean=weights.log_mean, ess=weights.ess,
        total=weights.total,
    )  # fmt: skip
    if summary_kernel:
        job = job._replace(describe=summaries.native.address, summary_kernel=summary_kernel.words)
    if share.alone:
        done, records = _run(job, share)
    else:
        runner = callbacks.HostCallbacks(share)
        runner.pool(callbacks.TOPS, tops, by_block=False)
        runner.pool(callbacks.TOTALS, sums)
        exchanges = exchange.ParticleExchange(share, rows.shape[1], sums, runner)
        if summary_kernel:
            summary_kernel.register(runner, (*buffers[0].values(), *buffers[1].values(), *values, weights.values))
        with runner:
            apart = job._replace(cross=exchange.native.address, exchanges=exchanges.words, callbacks=runner.words)
            done, records = _run(apart, share)
    if done < len(inputs):
        return done, None
    last, (log_mean, ess, total, resampled, distinct, _) = (done - 1) % 2, records[-1].tolist()
    integers = sums[share.start // share.block :][: share.blocks, INTEGERS].copy()
    weights, lineage = Weights(share, job.log, values[last], total, log_mean, ess, integers), None
    if resampled:
        lineage = attrs.evolve(Lineage.of(job.ancestors, share), fertile=int(distinct))
    columns = _columns(records, share) | summary_kernel.columns() if summary_kernel else {}
    columns["increment",] = records[:, loop_codegen.INCREMENT]
    return done, StepBatch(Cloud(cloud.t + done, buffers[last], weights, lineage), columns)


def _run(job: loop_codegen.Job, share: Share) -> tuple[int, np.ndarray]:
    """How many steps were taken, and the record of each."""
    words = jit.words_of(job)
    records = np.zeros((len(share.runs), job.steps, loop_codegen.RECORD))

    def run(low: int, high: int) -> int:
        done = 0
        try:
            thread = share.runs.index((low, high))
            work = propagate.workspace(job.sizes)
            sums = np.empty(2 * len(job.sums))
            done = loop_codegen.native(words, thread, low, high, work, sums, records[thread])
        finally:
            if done < job.steps:
                barrier.abort(job.barrier)
        return done

    _ = loop_codegen.native.address  # compiled once, not by every thread
    try:
        done = min(share.each(run))
    finally:
        barrier.abort(job.barrier)
    records[0, :, loop_codegen.DISTINCT] = records[:, :, loop_codegen.DISTINCT].sum(axis=0)
    return done, records[0]


def _columns(records: np.ndarray, share: Share) -> dict[Key, np.ndarray]:
    resampled = records[:, loop_codegen.RESAMPLED] > 0
    distinct = np.where(
        resampled, share.communicator.sum(records[:, loop_codegen.DISTINCT].astype(np.int64)), share.total
    )
    return {("ess",): records[:, loop_codegen.ESS], ("resampled",): resampled, ("distinct",): distinct}


def _inputs(dynamics: CompiledDynamics, t: int, stop: int, context: Context) -> np.ndarray:
    """A row for each step that is worth taking in one call, which may be none."""
    series, program = context.series, dynamics.program
    first, work = t - series.offset, context.share.size * len(program.layout.rows)
    left, usual = stop - t, min(max(_WORK // work, _FEWEST_STEPS), _MOST_STEPS)
    stop = first + (left if left < 1.25 * usual else usual)  # a few steps are not left over for a call of their own
    if stop - first < 2 or not program.reads(series):
        return np.empty(0)
    substeps = np.ones(stop - first)
    if dynamics.max_substep is not None:
        substeps = np.maximum(np.ceil(gaps(series, first, stop) / dynamics.max_substep - 1e-9), 1)
    nanoseconds = program.sizes[propagate.NANOSECONDS] * (context.share.runs[0][1] + jit.PAD)
    substeps = substeps[np.cumsum(substeps) <= _LONGEST_CALL / nanoseconds]
    return program.all_inputs(series, first, first + len(substeps), substeps) if len(substeps) > 1 else np.empty(0)
