"""Many filters in one call, one after another, each with its own parameters and keys."""

from __future__ import annotations

import math

import numpy as np

from smcframe.backends.abstract_graph import Layout
from smcframe.backends.cpu import jit, loop_codegen, propagate
from smcframe.backends.cpu.exchange import INTEGERS, SUMS
from smcframe.backends.cpu.loop import Loop
from smcframe.backends.cpu.steps import Steps
from smcframe.backends.cpu.structs import Int, Packed, Struct
from smcframe.engine.interfaces import Context, Many
from smcframe.engine.signals import abandon_if_late
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable, where
from smcframe.kernels.weights import emit_exponentiate, emit_log_mean, emit_maximum, emit_tree_sum
from smcframe.support.interrupts import check_cancelled

_CALL = 1e8
"""The nanoseconds, by a generous guess, after which Python gets a turn to see a signal."""


class _Batch(Struct):
    loop: Int
    job: Memory
    own: Memory
    starting: Int
    """The program of x0."""
    start_inputs: Memory
    work: Memory
    equal: Memory
    """The integer weight of each block of x0."""
    blocks: Int
    keys: Memory
    key_count: Int
    thetas: Memory
    theta_count: Int
    out: Memory
    increments: Memory
    """This and the next two have a row for each filter, if they are there: see `Many`."""
    first_clouds: Memory
    last_clouds: Memory
    scratch: Memory


class ManyFilters:
    """Holds the buffers of one thread. `inputs` has a row for every step of the series."""

    def __init__(self, loop: Loop, inputs: np.ndarray, starting: Packed, context: Context) -> None:
        equal, first = context.equal, np.empty((loop.rows, loop.share.size))
        self._loop, self._inputs, self._programs = loop, inputs, loop.job.held["programs"]
        self._held = first
        taken = Steps(loop.format, 0, len(inputs), keeps=False)
        loop.job.set(
            out=taken.words,
            records=taken.records,
            first_rows=jit.address_of(first) + first.strides[0] * np.arange(loop.rows),
            first_log=equal.log,
            first_values=equal.values,
            log_mean=equal.log_mean,
            ess=equal.ess,
            total=equal.total,
        )
        self._batch = _Batch.pack(
            loop=loop.native.address,
            job=loop.job,
            own=loop.own[0],
            starting=starting,
            start_inputs=loop.dynamics.code.inputs(context.series.moment(0), 1),
            work=propagate.workspace(starting.fields.workspace),
            equal=equal.integers,
            blocks=len(equal.integers),
            scratch=np.empty(loop.share.size + 2 * len(equal.integers)),
        )
        self._at_once = max(int(_CALL / (loop.nanoseconds * inputs[:, Layout.SUBSTEPS].sum())), 1)

    def __call__(self, thetas: np.ndarray, keys: np.ndarray, many: Many) -> tuple[np.ndarray, np.ndarray | None]:
        """What `Backend.run_many` gives, for each row of parameters and of keys."""
        loop, inputs, out = self._loop, self._inputs[many.t : many.stop], np.empty(len(keys))
        loop.job.set(inputs=inputs, steps=len(inputs), programs=self._programs[many.t if loop.parts.routines else 0 :])
        increments = clouds = None
        if many.stop is not None:
            increments = np.full((len(keys), len(inputs)), np.nan)
            clouds = np.empty((len(keys), loop.rows + 1, loop.share.size))
        self._batch.set(increments=increments, first_clouds=many.clouds, last_clouds=clouds)
        self._batch.set(keys=keys, key_count=keys.shape[1], thetas=thetas, theta_count=thetas.shape[1], out=out)
        for low in range(0, len(out), self._at_once):
            native.call(self._batch.address, low, min(low + self._at_once, len(out)))
            check_cancelled()
            abandon_if_late()
        return out if increments is None else increments, clouds


def _write(address: Value, low: Value, high: Value) -> Value:
    batch, zero = _Batch.at(Memory(address)), address.constant(0)
    job = loop_codegen.Job.at(batch.job)
    with ir.loop(low, high) as number:
        own = {"keys": batch.keys + number * batch.key_count, "theta": batch.thetas + number * batch.theta_count}
        told = {"program": batch.starting, "work": batch.work, "inputs": batch.start_inputs, "targets": job.first_rows}
        this, words = loop_codegen.Job.write(zero, job, **own), (job.rows + 1) * job.size
        top, total = (Variable(zero.constant(math.nan, ir.FLOAT)) for _ in range(2))
        with ir.either(batch.first_clouds.address == 0) as (from_x0, from_cloud):
            with from_x0:
                top.set(propagate.emit_run(job.propagate, high=job.size, **own, **told))
                with ir.loop(zero, batch.blocks) as block:
                    job.sums.store(SUMS * block + INTEGERS, batch.equal.load(block))
            with from_cloud:
                top.set(_start_from(batch.first_clouds + number * words, Memory(this), job, batch))
        with ir.when(top.get() == top.get()):
            done = jit.call(batch.loop, this, zero, zero, job.size, batch.own.address, result=ir.INTEGER)
            total.set(where(done == job.steps, 0.0, math.nan))
            with ir.loop(zero, done) as step:
                increment = job.records.load(step * job.record_width + loop_codegen.INCREMENT, "f")
                total.add(increment)
                with ir.when(batch.increments.address != 0):
                    batch.increments.store(number * job.steps + step, increment)
            with ir.when(batch.last_clouds.address != 0), ir.loop(zero, words) as at:
                batch.last_clouds.store(number * words + at, job.out.load(at))
        batch.out.store(number, total.get())
    return zero


def _start_from(cloud: Memory, this: Memory, job: loop_codegen.Job, batch: _Batch) -> Value:
    """Weighs a cloud as `engine.weights.weigh` does, and points the job at `this` to it. Gives its top log-weight."""
    zero, log, values = job.size.constant(0), cloud + job.rows * job.size, batch.scratch
    top, sums = emit_maximum(log.column(job.size)), batch.scratch + job.size
    with ir.loop(zero, batch.blocks) as block:
        logs, out = (each.column(job.size).part(block * job.block, (block + 1) * job.block) for each in (log, values))
        total, squares, integers = emit_exponentiate(logs, top, job.scale, out)
        sums.store(block, total)
        sums.store(batch.blocks + block, squares)
        job.sums.store(SUMS * block + INTEGERS, integers)
    total, squares = emit_tree_sum(sums, batch.blocks), emit_tree_sum(sums + batch.blocks, batch.blocks)
    weights = {"log_mean": emit_log_mean(top, total, job.size), "ess": total * total / squares}
    places = {"first_rows": zero, "first_states": cloud, "first_log": log, "first_values": values}
    loop_codegen.Job.update(this, total=total, **weights, **places)  # type: ignore[arg-type]
    return top


native = jit.Native(_write, ir.INTEGER)
