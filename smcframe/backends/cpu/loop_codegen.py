"""The machine code of a batch of steps: the engine's step once more, made of the same kernels.

Its tests hold it to the engine's bits. Threads or processes all run it, each on its own blocks: threads wait for one
another in `barrier`, and processes talk through `callbacks`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from smcframe.backends.abstract_graph import Layout
from smcframe.backends.cpu import barrier, callbacks, jit, propagate
from smcframe.backends.cpu.exchange import INTEGERS, SQUARES, SUMS, TOTAL
from smcframe.engine.interfaces import RANDOM_OFFSET
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable, where
from smcframe.kernels.philox import emit_pick, emit_uniforms
from smcframe.kernels.resampling import UniformGrid, emit_ancestors
from smcframe.kernels.weights import emit_exponentiate, emit_tree_sum

# The parts of a worker's places, by where their parents were. Only a process has others than its own.
_EARLIER, _OWN, _LATER, _PARTS = range(4)
# What is recorded of each step.
LOG_MEAN, ESS, _TOTAL, RESAMPLED, DISTINCT, INCREMENT, RECORD = range(7)


class Job(NamedTuple):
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
    """The addresses of the rows of two buffers that take turns, and then of the first cloud."""
    shifted: Any
    """The same, as they would be if the rows began at particle 0 of the whole cloud, as ancestors are numbered."""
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
    barrier: Any
    tops: Any
    """The highest log-weight of each thread, or of each process."""
    workers: Any
    rank: Any
    describe: Any = None
    summary_kernel: Any = None
    cross: Any = None
    """This and the rest are for a filter that is split over processes."""
    exchanges: Any = None
    callbacks: Any = None


def _write(address: Value, thread: Value, low: Value, high: Value, work: Value, sums: Value, records: Value) -> Value:
    """One thread's particles, with its own workspace, copy of the sums and records. Gives the steps that it took."""
    job = jit.read(Job, address, floats=("scale", "offset", "threshold", "log_mean", "ess", "total"))
    zero = address.constant(0)
    sizes = Memory(job.sizes)
    others = barrier.Barrier(job.barrier)
    buffers = [(Memory(job.rows) + buffer * sizes.load(propagate.ROWS)).address for buffer in range(3)]
    carried = [Variable(v) for v in (buffers[2], job.first_log, job.first_values, job.log_mean, job.ess, job.total)]
    source, log, values, log_mean, ess, last_total = carried
    edges, tops = (Memory.on_stack(zero.builder, words) for words in (_PARTS + 1, _PARTS))
    with ir.loop(zero, job.steps) as step:
        inputs = Memory(job.inputs) + step * sizes.load(propagate.INPUTS)
        record = Memory(records) + step * RECORD
        t, even = inputs.load(Layout.T), step & 1 == 0
        target = where(even, buffers[0], buffers[1])
        resamples = ((job.threshold >= 1.0) & (t > 1)) | (ess.get() < job.threshold * job.particles.to_float())
        for at, edge in enumerate((low, low, high, high)):
            edges.store(at, edge)
        with ir.when(resamples):
            uniform = emit_pick(emit_uniforms, job.resampling_key, t, zero + 1, zero)
            offset = where(job.offset == RANDOM_OFFSET, uniform, job.offset)
            with ir.when(job.cross != 0):
                grid = job.scale.bits(), offset.bits(), job.resampling_key, t
                arrays = values.get(), source.get(), target, job.ancestors, (edges + _OWN).address
                ir.return_if(jit.call(job.cross, job.exchanges, *grid, *arrays, result=ir.INTEGER) != 0, step)
            record.store(RESAMPLED, (zero + 1).to_float())
            record.store(DISTINCT, _resample(job, Memory(values.get()), offset, t, low, high).to_float())
        ir.return_if(others.wait(), step)
        # Parents from other processes, before and after this one's own, are in their offspring's places already.
        with ir.loop(zero, zero + _PARTS) as part:
            picked = resamples & (part == _OWN)
            parents = where(picked, source.get() - job.rows + job.shifted, where(part == _OWN, source.get(), target))
            top = jit.call(
                job.advance, job.stages, job.stage_count, job.sizes, work, job.moving_key, job.scoring_key,
                inputs.address, parents, target, where(picked, job.ancestors, 0), where(resamples, 0, log.get()),
                (-log_mean.get()).bits(), job.log, job.start, edges.load(part), edges.load(part + 1), result=ir.FLOAT,
            )  # fmt: skip
            tops.store(part, top)
        Memory(job.tops).store(job.rank + thread, _highest(tops, zero + _PARTS))  # one of the two is always 0
        ir.return_if(others.wait() | callbacks.emit_callback(job.callbacks, callbacks.TOPS), step)
        top = _highest(Memory(job.tops), job.workers)
        ir.return_if(~(top > -math.inf), step)
        # If nothing will read these log-weights again, the weights take their place, which is less to move in memory.
        spent = (job.threshold >= 1.0) & (job.describe == 0) & (step + 1 < job.steps)
        new_values = where(spent, job.log, where(even, job.even_values, job.odd_values))
        _weigh(job, top, Memory(new_values), low, high)
        ir.return_if(others.wait() | callbacks.emit_callback(job.callbacks, callbacks.TOTALS), step)
        total, squares = _totals(job, Memory(sums))
        with ir.when(job.describe != 0):
            worker = job.summary_kernel, job.barrier, job.callbacks, thread, low, high, step, inputs.address, target
            both = where(resamples, 0, values.get()), last_total.get().bits(), new_values, total.bits()
            ir.return_if(jit.call(job.describe, *worker, *both, result=ir.INTEGER) != 0, step)
        mean, new_ess = top + ir.call("log", total / job.particles.to_float()), total * total / squares
        increment = where((inputs.load(Layout.PRESENT) > 0) | (abs(mean) >= 1e-12), mean, 0.0)
        for variable, value in zip(carried, (target, job.log, new_values, mean, new_ess, total), strict=True):
            variable.set(value)
        for column, value in ((LOG_MEAN, mean), (ESS, new_ess), (_TOTAL, total), (INCREMENT, increment)):
            record.store(column, value)
    return job.steps


def _blocks(job: Job) -> Value:
    return (job.particles + job.block - 1) // job.block


def _highest(tops: Memory, count: Value) -> Value:
    """NaN if any is."""
    top = Variable(tops.load(0, "f"))
    with ir.loop(count.constant(1), count) as thread:
        own = tops.load(thread, "f")
        top.set(where((own > top.get()) | ~(own >= -math.inf), own, top.get()))
    return top.get()


def _resample(job: Job, values: Memory, offset: Value, t: Value, low: Value, high: Value) -> Value:
    zero, first = t.constant(0), job.start + low
    total, before = Variable(zero), Variable(zero)
    with ir.loop(zero, _blocks(job)) as block:
        total.add(Memory(job.sums).load(SUMS * block + INTEGERS))
        before.set(where(block * job.block < first, total.get(), before.get()))
    grid = UniformGrid._make((job.scale, total.get(), job.particles, zero + 1, offset, job.resampling_key, t))
    ancestors = Memory(job.ancestors).column(job.size, ir.INTEGER)
    return emit_ancestors(grid, values.column(job.size).part(low, high), before.get(), first, job.start, ancestors)


def _weigh(job: Job, top: Value, out: Memory, low: Value, high: Value) -> None:
    """Each block's weights and sums."""
    with ir.loop(low, high, job.block) as first:
        logs, values = (each.column(job.size).part(first, first + job.block) for each in (Memory(job.log), out))
        sums = Memory(job.sums) + SUMS * ((job.start + first) // job.block)
        for at, total in zip((TOTAL, SQUARES, INTEGERS), emit_exponentiate(logs, top, job.scale, values), strict=True):
            sums.store(at, total)


def _totals(job: Job, own: Memory) -> tuple[Value, Value]:
    """The sums of the weights and of their squares. The tree sums in place, so each thread has a copy."""
    blocks = _blocks(job)
    with ir.loop(blocks.constant(0), blocks) as block:
        own.store(block, Memory(job.sums).load(SUMS * block + TOTAL))
        own.store(blocks + block, Memory(job.sums).load(SUMS * block + SQUARES))
    return emit_tree_sum(own, blocks), emit_tree_sum(own + blocks, blocks)


native = jit.Native(_write, ir.INTEGER)
