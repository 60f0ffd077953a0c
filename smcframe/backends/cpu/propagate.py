"""The one loop that takes particles through a model's compiled stages, a chunk at a time.

A chunk is fetched into a buffer of rows, goes through every stage and sub-step while it is in cache, and is then
written out. All rows are handled as int64, whatever their bits mean.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from smcframe.backends.abstract_graph import Layout
from smcframe.backends.cpu import jit
from smcframe.backends.cpu.jit import PAD, ROW
from smcframe.backends.cpu.structs import Float, Int, Packed, Struct
from smcframe.backends.lowering import FAILED, GUARDED, OVERFLOWED
from smcframe.kernels import ir
from smcframe.kernels.ir import Column, Memory, Value, Variable, where
from smcframe.kernels.weights import emit_maximum
from smcframe.support.interrupts import interruptibly

# A stage is a row of a table with these columns.
PREPARE, RUN, ENVIRONMENT, SHARED, DRAWS, WHEN, ROLE, _STAGE = range(8)
# When it runs: some of the observation is missing in a GAP, and some is there but not all in a PARTIAL.
ALWAYS, RESTARTING, COMPLETE, GAP, PARTIAL = range(5)
# What it is: a move of the state that is made once, one sub-step, or the log density.
MOVE, SUBSTEP, SCORE = range(3)
# The first words of a workspace: the noise's address, and one that another thread sets to end the call.
_STOP, _HEADER = 4, 5
KEPT_SUBSTEPS = 64
_NAN = jit.bits_of(math.nan)
LONG_CALL = 2e8
"""The nanoseconds beyond which a call must be open to Ctrl-C."""


class Program(Struct):
    """Stages that run one after another, with the sizes of their buffers.

    A packed one holds its `sequence`: each `CompiledStage`, or None if it has no code, with when it runs and its role.
    """

    stages: Memory
    count: Int
    chunk: Int
    rows: Int
    """How many rows it reads."""
    picked: Int
    """How many of those belong to a particle's parent. Any others are its own."""
    targets: Int
    """How many rows it gives."""
    weighs: Int
    """Whether its one stage gives a log-weight after those rows. If not, the score is a `SCORE` stage's."""
    shared_words: Int
    substep_words: Int
    """The shared words of one sub-step. Those of the first `KEPT_SUBSTEPS` are worked out for the first chunk alone."""
    width: Int
    """That of a row of the data."""
    inputs: Int
    """That of a row of inputs."""
    workspace: Int
    """The words that a thread needs for it."""
    nanoseconds: Int
    """A generous guess at its time for one particle and sub-step."""


class Pass(Struct):
    """One run of a program over the places from `low` up to `high`."""

    program: Memory
    work: Memory
    keys: Memory
    theta: Memory
    inputs: Memory
    sources: Memory
    """The address of each row that is read."""
    targets: Memory
    """The address of each row that is written, if any are wanted."""
    picks: Memory
    """The parent of each place, if it is not the particle at that place."""
    carried: Memory
    """Log-weights which, with `shift`, are added to the scores."""
    shift: Float
    scores: Memory
    start: Int
    """The number of the particle at place 0."""
    low: Int
    high: Int


def run(program: Packed, inputs: np.ndarray, low: int, high: int, **fields: Any) -> float:
    """Gives the highest score, or NaN if a check failed. `fields` are the others of `Pass`."""
    work = workspace(program.fields.workspace)
    job = Pass.pack(program=program, work=work, inputs=inputs, low=low, high=high, **fields)
    call = native.call  # compiled here, where Ctrl-C is heard
    if program.fields.nanoseconds * inputs.item(Layout.SUBSTEPS) * (high - low + PAD) < LONG_CALL:
        return call(job.address)
    return interruptibly(lambda: call(job.address), lambda: work.put(_STOP, 1))


def emit_run(native: Value, **fields: Any) -> Value:
    """The same, from machine code that has been given the address of `native`."""
    return jit.call(native, Pass.write(native, **fields), result=ir.FLOAT)


def workspace(words: int) -> np.ndarray:
    work = np.empty(words, np.int64)
    work[_STOP] = 0
    return work


def overflowed(top: float) -> bool:
    """Whether the NaN that `run` gave, whose low bits are the checks' flags, tells of an integer past int64."""
    return jit.bits_of(top) & (OVERFLOWED | GUARDED) == OVERFLOWED


def _write(address: Value) -> Value:
    job, zero = Pass.at(Memory(address)), address.constant(0)
    program = Program.at(job.program)
    step = _Step(program, job)
    picked = where(job.picks.address != 0, program.picked, 0)
    top = Variable(zero.constant(-math.inf, ir.FLOAT))
    with ir.loop(job.low, job.high, program.chunk) as first:
        size = ir.least(program.chunk, job.high - first)
        step.begin(job.start + first, size)
        with ir.when(picked > 0):
            _gather(job.sources, picked, job.picks + first, job.high - first, step)
        with ir.loop(zero, program.rows) as row:
            with ir.when(row >= picked):
                _copy(Memory(job.sources.load(row)) + first, step.row(row), size)
            _pad(step.row(row), size)
        with ir.loop(zero, program.count) as stage:
            step.take(program.stages + _STAGE * stage, first == job.low)
        with ir.when(job.targets.address != 0), ir.loop(zero, program.targets) as row:
            _copy(step.row(row), Memory(job.targets.load(row)) + first, size)
        with ir.when(job.scores.address != 0):
            own = step.scores()
            with ir.when(job.carried.address != 0):
                _weigh(own, (job.carried + first).column(size), job.shift)
            _copy(own, job.scores + first, size)
            top.set(ir.greatest(emit_maximum(own.column(size)), top.get()))
    return top.get()


class _Step:
    """The workspace of one step: the noise's address, the sub-step's inputs, shared values, and the buffers."""

    def __init__(self, program: Program, job: Pass) -> None:
        self.program, self.inputs, self.theta = program, job.inputs, job.theta
        self.zero = job.low.constant(0)
        self.address, self.part = job.work, job.work + _HEADER
        self.shared = self.part + program.inputs
        self.kept = self.shared + program.shared_words
        self.first_buffer = ((self.kept + KEPT_SUBSTEPS * program.substep_words).address + 63) & -64
        self.buffer = 8 * ROW * ir.greatest(program.rows, program.targets + program.weighs)
        self.here, self.there = Variable(self.zero), Variable(self.zero)
        self.present, self.substeps = job.inputs.load(Layout.PRESENT), job.inputs.load(Layout.SUBSTEPS)
        self.dt = job.inputs.load(Layout.DT, "f") / self.substeps.to_float()
        with ir.loop(self.zero, program.inputs) as column:
            self.part.store(column, job.inputs.load(column))
        self.part.store(Layout.DT, self.dt)
        self.address.store(0, job.keys.address)
        self.address.store(1, job.inputs.load(Layout.T))

    def begin(self, particle: Value, size: Value) -> None:
        self.size = size
        self.address.store(3, particle)
        self.here.set(self.first_buffer)
        self.there.set(self.first_buffer + self.buffer)

    def row(self, number: Value) -> Memory:
        return Memory(self.here.get()) + ROW * number

    def take(self, stage: Memory, is_first_chunk: Value) -> None:
        with ir.when((emit_due(self.inputs, self.program.width) >> stage.load(WHEN)) & 1 != 0):
            _give_up(where(stage.load(RUN) == 0, self.zero + FAILED, 0))
            role, environment = stage.load(ROLE), stage.load(ENVIRONMENT)
            repeats = where(role == SUBSTEP, self.substeps, 1)
            told = where(role == SUBSTEP, self.part.address, self.inputs.address)
            with ir.loop(self.zero, repeats) as done:
                is_kept = (repeats > 1) & (done < KEPT_SUBSTEPS)
                own = where(
                    is_kept,
                    (self.kept + done * self.program.substep_words).address,
                    (self.shared + stage.load(SHARED)).address,
                )
                with ir.when(is_first_chunk | (done >= KEPT_SUBSTEPS)):
                    ahead = (repeats - 1 - done).to_float() * self.dt
                    self.part.store(Layout.TIME, self.inputs.load(Layout.TIME, "f") - ahead)
                    _give_up(
                        jit.call(stage.load(PREPARE), environment, told, self.theta.address, own, result=ir.INTEGER)
                    )
                self.address.store(2, done * stage.load(DRAWS))
                here = self.here.get()
                there = self.there.get()
                spare = self.first_buffer + 2 * self.buffer
                arguments = environment, own, here, there, spare, self.size, self.address.address
                _give_up(jit.call(stage.load(RUN), *arguments, result=ir.INTEGER) | self.address.load(_STOP))
                self.here.set(where(role == SCORE, here, there))
                self.there.set(where(role == SCORE, there, here))

    def scores(self) -> Memory:
        weighs = self.program.weighs != 0
        own = Memory(where(weighs, self.row(self.program.targets).address, self.there.get()))
        with ir.when(~weighs & (self.present == 0)), ir.loop(self.zero, self.size, PAD) as at:
            own.store(at, self.zero.spread(PAD))
        return own


def emit_due(inputs: Memory, width: Value) -> Value:
    """A bit for each kind of stage that runs at a step. `width` is that of a row of the data."""
    present = inputs.load(Layout.PRESENT)
    gap = where(present > 0, width.constant(1 << GAP | 1 << PARTIAL), 1 << GAP)
    observed = where(present < width, gap, 1 << COMPLETE)
    return observed | (inputs.load(Layout.RESTARTS) << RESTARTING) | (1 << ALWAYS)


def _give_up(flags: Value) -> None:
    ir.return_if(flags != 0, (flags | _NAN).from_bits())


def _copy(source: Memory, target: Memory, size: Value) -> None:
    for at in target.column(size).sweep(aligned=True):
        target.column(size).store(at, source.column(size).load(at, ir.REGISTER))


def _pad(row: Memory, size: Value) -> None:
    """Repeats the last particle, so that the padding is as quick to work on as a real one."""
    with ir.loop(size, (size + (PAD - 1)) & -PAD) as at:
        row.store(at, row.load(size - 1))


def _gather(sources: Memory, rows: Value, picks: Memory, left: Value, step: _Step) -> None:
    """Eight particles at a time. In order, their parents mostly lie within two registers, and one shuffle will do."""
    zero = rows.constant(0)
    whole = step.size & -8
    known = picks.load(left - 1)
    with ir.loop(zero, whole, 8) as at:
        lowest, slow = picks.load(at), zero == 0
        picks.prefetch(at + 2 * jit.CHUNK)
        if ir.WIDE:
            within = picks.load(at, "i", 8) - lowest
            slow = (within >> 4 != 0).any() | (lowest + 15 > known)
            with ir.when(~slow), ir.loop(zero, rows) as row:
                source = Memory(sources.load(row)) + lowest
                source.prefetch(step.size)
                step.row(row).store(at, ir.permute(source.load(0, "i", 8), source.load(8, "i", 8), within))
        with ir.when(slow):
            _pick(sources, rows, picks, step, [at + lane for lane in range(8)])
    with ir.loop(whole, step.size) as at:
        _pick(sources, rows, picks, step, [at])


def _pick(sources: Memory, rows: Value, picks: Memory, step: _Step, places: list[Value]) -> None:
    parents = [picks.load(at) for at in places]
    with ir.loop(rows.constant(0), rows) as row:
        source = Memory(sources.load(row))
        for at, parent in zip(places, parents, strict=True):
            step.row(row).store(at, source.load(parent))


def _weigh(own: Memory, carried: Column, shift: Value) -> None:
    for at in carried.sweep():
        own.store(at, (carried.load(at, ir.REGISTER) + shift) + own.load(at, "f", ir.REGISTER))


native = jit.Native(_write, ir.FLOAT)
