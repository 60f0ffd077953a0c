"""The machine code that takes derivatives through a filter's stored clouds, a chunk of particles at a time.

A step is a list of calls, each of one stage. Its noise is made again from its address, so only the clouds are stored.
`inference/particle_gradient.py` gives the formulas, and `graph/gradients.py` the rows that the stages read and write.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from smcframe.backends.abstract_graph import Layout
from smcframe.backends.cpu import jit
from smcframe.backends.cpu.jit import PAD, ROW
from smcframe.backends.cpu.structs import Int, Struct
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable, where

# A stage is a row of a table: the model's own code, that of its derivative, and the parameters that an adjoint gives.
_PREPARE, _RUN, _ENVIRONMENT = range(3)
_PLAIN, _DERIVATIVE, _COUNT, _POSITIONS, _STAGE = 0, 3, 6, 7, 8
_LANES = 16


class Sweep(Struct):
    stages: Memory
    calls: Memory
    """For each call: its stage, and its first draw number."""
    inputs: Memory
    width: Int
    """That of a call's row of inputs."""
    steps: Int
    firsts: Memory
    """The first call of each step, and of the step after them."""
    discounts: Memory
    clouds: Memory
    """For the cloud before the steps and that after each: the addresses of its rows, and of any ancestors."""
    weights: Memory
    """Those clouds' normalised weights."""
    rows: Int
    active: Int
    """How many of the rows depend on a parameter."""
    size: Int
    chunk: Int
    keys: Memory
    theta: Memory
    carried: Memory
    """What goes from step to step for each particle: a row for the score, and one for each active row."""
    next_carried: Memory
    """As much room, full of zeros."""
    totals: Memory
    """Going backward, the derivative by each parameter. Going forward, that of each step's log-likelihood."""
    shared: Memory
    shared_words: Int
    """The room for the values that one call works out for all particles."""
    buffers: Memory
    buffer_rows: Int
    frames: Memory
    """The rows of a chunk before each call of a step."""
    spare: Memory


class _Step:
    def __init__(self, job: Sweep, number: Value) -> None:
        self.job, self.zero = job, number.constant(0)
        self.first, self.stop = job.firsts.load(number), job.firsts.load(number + 1)
        self.discount = job.discounts.load(number, "f")
        self.before = job.clouds + number * (job.rows + 1)
        self.ancestors = Memory(self.before.load(2 * job.rows + 1))
        self.earlier_weights = job.weights + number * job.size
        self.address = Memory.on_stack(number.builder, 4)
        self.address.store(0, job.keys.address)
        self.parents = Memory.on_stack(number.builder, jit.CHUNK)
        self.here, self.there = Variable(job.buffers.address), Variable((job.buffers + ROW * job.buffer_rows).address)

    def prepare(self, *codes: int) -> None:
        with ir.loop(self.first, self.stop) as call:
            inputs = self.job.inputs + call * self.job.width
            for code in codes:
                own = self.stage(call) + code
                arguments = own.load(_ENVIRONMENT), inputs.address, self.job.theta.address, self._shared(call, code)
                jit.call(own.load(_PREPARE), *arguments, result=ir.INTEGER)

    @contextmanager
    def chunks(self) -> Iterator[None]:
        """A loop over the chunks. The padding repeats the last particle."""
        job, resampled = self.job, self.ancestors.address != 0
        with ir.loop(self.zero, job.size, job.chunk) as self.start:
            self.count = ir.least(job.chunk, job.size - self.start)
            self.padded = (self.count + (PAD - 1)) & -PAD
            with ir.loop(self.zero, self.padded) as at:
                self.parents.store(at, self.start + ir.least(at, self.count - 1))
                with ir.when(resampled):
                    self.parents.store(at, self.ancestors.load(self.parents.load(at)))
            yield

    def weights(self, at: Value) -> tuple[Value, Value]:
        """The normalised weight of a particle of the chunk, before the observation and after it."""
        own = self.earlier_weights + (self.start + at)
        before = where(self.ancestors.address != 0, 1.0 / self.job.size.to_float(), own.load(0, "f"))
        return before, own.load(self.job.size, "f")

    def fetch_parents(self, target: Memory) -> None:
        with ir.loop(self.zero, self.job.rows) as row:
            self.gather(Memory(self.before.load(row)), target + ROW * row)

    def gather(self, source: Memory, target: Memory) -> None:
        for at in ir.unrolled(self.zero, self.padded, 4):
            target.store(at, source.load(self.parents.load(at)))

    def run(self, call: Value, code: int, source: Memory, target: Memory) -> None:
        own = self.stage(call) + code
        self.address.store(1, self.job.inputs.load(call * self.job.width + Layout.T))
        self.address.store(2, self.job.calls.load(2 * call + 1))
        self.address.store(3, self.start)
        buffers = source.address, target.address, self.job.spare.address
        arguments = own.load(_ENVIRONMENT), self._shared(call, code), *buffers, self.count, self.address.address
        jit.call(own.load(_RUN), *arguments, result=ir.INTEGER)

    def stage(self, call: Value) -> Memory:
        return self.job.stages + _STAGE * self.job.calls.load(2 * call)

    def frame(self, call: Value) -> Memory:
        return self.job.frames + ROW * self.job.rows * (call - self.first)

    def extra(self, buffer: Variable, row: Value | int) -> Memory:
        """A row after those of the state."""
        return Memory(buffer.get()) + ROW * (self.job.rows + row)

    def own(self, carried: Memory, row: Value | int) -> Memory:
        """The chunk's part of a row that is carried."""
        return carried + (self.job.size * row + self.start)

    def swap(self) -> None:
        here = self.here.get()
        self.here.set(self.there.get())
        self.there.set(here)

    def finish(self) -> None:
        job = self.job
        with ir.loop(self.zero, (job.active + 1) * job.size) as at:
            job.carried.store(at, job.next_carried.load(at))
            job.next_carried.store(at, self.zero)

    def _shared(self, call: Value, code: int) -> Value:
        return (self.job.shared + self.job.shared_words * (2 * (call - self.first) + (code == _DERIVATIVE))).address


def _backward(address: Value) -> Value:
    job, zero = Sweep.at(Memory(address)), address.constant(0)
    with ir.loop(zero, job.steps) as done:
        step = _Step(job, job.steps - 1 - done)
        step.prepare(_PLAIN, _DERIVATIVE)
        with step.chunks():
            step.fetch_parents(step.frame(step.first))
            with ir.loop(step.first, step.stop - 1) as call:
                step.run(call, _PLAIN, step.frame(call), step.frame(call + 1))
            _seed(step)
            with ir.loop(step.first, step.stop) as undone:
                _undo(step, step.first + step.stop - 1 - undone)
            with ir.loop(zero, job.active + 1) as row:
                source, target = step.extra(step.here, row + 1), job.next_carried + job.size * row
                factor = where(row == 0, step.discount, 1.0)
                with ir.loop(zero, step.count) as at:
                    parent = step.parents.load(at)
                    target.store(parent, target.load(parent, "f") + factor * source.load(at, "f"))
        step.finish()
    return zero


def _seed(step: _Step) -> None:
    """The derivatives by each particle's log density, by the log probability of its draws, and by its new rows."""
    job = step.job
    with ir.loop(step.zero, step.count) as at:
        before, after = step.weights(at)
        total = after + step.own(job.carried, 0).load(at, "f")
        for buffer in (step.here, step.there):
            step.extra(buffer, 0).store(at, total)
            step.extra(buffer, 1).store(at, total - before)
    with ir.loop(step.zero, job.active) as row:
        _copy(step.own(job.carried, row + 1), step.extra(step.here, row + 2), step.count)


def _undo(step: _Step, call: Value) -> None:
    job, stage, here = step.job, step.stage(call), Memory(step.here.get())
    with ir.loop(step.zero, job.rows) as row:
        source, target = step.frame(call) + ROW * row, here + ROW * row
        with ir.loop(step.zero, step.padded, PAD) as at:
            target.store(at, source.load(at, "i", PAD))
    step.run(call, _DERIVATIVE, here, step.extra(step.there, 2))
    step.swap()
    with ir.loop(step.zero, stage.load(_COUNT)) as row:
        terms = step.extra(step.here, job.active + 2 + row).column(step.count)
        sums = Variable(step.zero.constant(0, ir.FLOAT).spread(_LANES))
        for at in terms.sweep(_LANES):
            sums.add(terms.load(at, _LANES, 0.0))
        total = job.totals + Memory(stage.load(_POSITIONS)).load(row)
        total.store(0, total.load(0, "f") + ir.folded(sums.get(), Value.__add__))


def _forward(address: Value) -> Value:
    job, zero = Sweep.at(Memory(address)), address.constant(0)
    with ir.loop(zero, job.steps) as number:
        step = _Step(job, number)
        step.prepare(_DERIVATIVE)
        total = Variable(zero.constant(0, ir.FLOAT))
        with step.chunks():
            step.fetch_parents(Memory(step.here.get()))
            with ir.loop(zero, job.active + 1) as row:
                step.gather(job.carried + job.size * row, step.extra(step.here, row + 1))
            with ir.loop(zero, step.padded, PAD) as at:
                step.extra(step.here, 0).store(at, zero.spread(PAD))
                step.extra(step.here, 1).store(at, step.discount * step.extra(step.here, 1).load(at, "f", PAD))
            with ir.loop(step.first, step.stop) as call:
                step.run(call, _DERIVATIVE, Memory(step.here.get()), Memory(step.there.get()))
                step.swap()
            with ir.loop(zero, step.count) as at:
                before, after = step.weights(at)
                earlier = step.extra(step.here, 1).load(at, "f")
                score = earlier + step.extra(step.here, 0).load(at, "f")
                total.add(where(after == 0.0, 0.0, after * score) - where(before == 0.0, 0.0, before * earlier))
                step.own(job.next_carried, 0).store(at, score)
            with ir.loop(zero, job.active) as row:
                _copy(step.extra(step.here, row + 2), step.own(job.next_carried, row + 1), step.count)
        job.totals.store(number, total.get())
        step.finish()
    return zero


def _copy(source: Memory, target: Memory, size: Value) -> None:
    for at in target.column(size).sweep():
        target.column(size).store(at, source.column(size).load(at, ir.REGISTER))


backward = jit.Native(_backward, ir.INTEGER)
forward = jit.Native(_forward, ir.INTEGER)
