"""Many whole filters in one call, one after another, each with its own parameters and keys."""

from __future__ import annotations

import math

import numpy as np

from smcframe.backends.abstract_graph import Layout
from smcframe.backends.cpu import jit, loop_codegen, propagate
from smcframe.backends.cpu.exchange import INTEGERS, SUMS
from smcframe.backends.cpu.loop import Loop
from smcframe.backends.cpu.steps import Steps
from smcframe.backends.cpu.structs import Int, Packed, Struct
from smcframe.engine.interfaces import Context
from smcframe.engine.signals import abandon_if_late
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable, where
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


class ManyFilters:
    """Holds the buffers of one thread. `inputs` has a row for every step of the series."""

    def __init__(self, loop: Loop, inputs: np.ndarray, starting: Packed, context: Context) -> None:
        equal, first = context.equal, np.empty((loop.rows, loop.share.size))
        self._held = first, loop
        taken = Steps(loop.format, 0, len(inputs), keeps=False)
        loop.job.set(
            inputs=inputs,
            steps=len(inputs),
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
        )
        self._at_once = max(int(_CALL / (loop.nanoseconds * inputs[:, Layout.SUBSTEPS].sum())), 1)

    def __call__(self, thetas: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """The log-likelihood for each row of parameters and of keys, or NaN where the loop gave up."""
        out = np.empty(len(keys))
        self._batch.set(keys=keys, key_count=keys.shape[1], thetas=thetas, theta_count=thetas.shape[1], out=out)
        for low in range(0, len(out), self._at_once):
            native.call(self._batch.address, low, min(low + self._at_once, len(out)))
            check_cancelled()
            abandon_if_late()
        return out


def _write(address: Value, low: Value, high: Value) -> Value:
    batch, zero = _Batch.at(Memory(address)), address.constant(0)
    job = loop_codegen.Job.at(batch.job)
    with ir.loop(low, high) as number:
        own = {"keys": batch.keys + number * batch.key_count, "theta": batch.thetas + number * batch.theta_count}
        told = {"program": batch.starting, "work": batch.work, "inputs": batch.start_inputs, "targets": job.first_rows}
        top = propagate.emit_run(job.propagate, high=job.size, **own, **told)
        total = Variable(top.constant(math.nan))
        with ir.when(top == top):
            with ir.loop(zero, batch.blocks) as block:
                job.sums.store(SUMS * block + INTEGERS, batch.equal.load(block))
            this = loop_codegen.Job.write(zero, job, **own)
            done = jit.call(batch.loop, this, zero, zero, job.size, batch.own.address, result=ir.INTEGER)
            total.set(where(done == job.steps, 0.0, math.nan))
            with ir.loop(zero, done) as step:
                total.add(job.records.load(step * job.record_width + loop_codegen.INCREMENT, "f"))
        batch.out.store(number, total.get())
    return zero


native = jit.Native(_write, ir.INTEGER)
