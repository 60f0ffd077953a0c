"""The one loop that takes particles through a model's compiled stages, a chunk at a time.

A chunk is fetched into a buffer of rows, goes through every stage and sub-step while it is in cache, and is then
written out. All rows are handled as int64, whatever their bits mean.
"""

from __future__ import annotations

import math

import numpy as np

from smcframe.backends.abstract_graph import Layout
from smcframe.backends.cpu import jit
from smcframe.backends.cpu.jit import PAD, ROW
from smcframe.backends.lowering import FAILED, GUARDED, OVERFLOWED
from smcframe.kernels import ir
from smcframe.kernels.ir import Column, Memory, Value, Variable, where
from smcframe.kernels.weights import emit_maximum
from smcframe.support.interrupts import interruptibly

# A stage is a row of a table with these columns.
PREPARE, RUN, ENVIRONMENT, SHARED, DRAWS, WHEN, ROLE, _STAGE = range(8)
# When it runs: some of the observation is missing in a GAP, and some is there but not all in a PARTIAL.
ALWAYS, RESTARTING, COMPLETE, GAP, PARTIAL = range(5)
# What it is: a move of the state by the observation's noise if any, one sub-step, or the log density.
MOVE, SUBSTEP, SCORE = range(3)
# A model's sizes.
CHUNK, ROWS, TARGETS, SHARED_WORDS, WIDTH, INPUTS, WORKSPACE, NANOSECONDS = range(8)
# The first words of a workspace: the noise's address, and one that another thread sets to end the call.
_STOP, _HEADER = 4, 5
_NAN = jit.word_of(math.nan)
_LONG_CALL = 2e8
"""The nanoseconds beyond which a call must be open to Ctrl-C."""


def advance(
    stages: np.ndarray,
    sizes: np.ndarray,
    inputs: np.ndarray,
    keys: tuple[int, int],
    sources: np.ndarray,
    targets: np.ndarray | None,
    picks: np.ndarray | None,
    carried: np.ndarray | None,
    shift: float,
    scores: np.ndarray | None,
    start: int,
    low: int,
    high: int,
) -> float:
    """Runs the stages on the places from `low` to `high`. Gives the highest score, or NaN if a check failed.

    `sources` and `targets` hold the address of each row. The particle at place 0 has the number `start`. `keys`
    are the transition's and the observation's.
    """
    work = workspace(sizes)
    model = stages, len(stages), sizes, work, *keys
    arguments = *model, inputs, sources, targets, picks, carried, float(shift), scores, start, low, high
    if sizes.item(NANOSECONDS) * inputs.item(Layout.SUBSTEPS) * (high - low + PAD) < _LONG_CALL:
        return native(*arguments)
    _ = native.address  # compiled here, where Ctrl-C is heard
    return interruptibly(lambda: native(*arguments), lambda: work.put(_STOP, 1))


def workspace(sizes: np.ndarray) -> np.ndarray:
    work = np.empty(sizes[WORKSPACE], np.int64)
    work[_STOP] = 0
    return work


def overflowed(top: float) -> bool:
    """Whether the NaN that `advance` gave, whose low bits are the checks' flags, tells of an integer past int64."""
    return jit.word_of(top) & (OVERFLOWED | GUARDED) == OVERFLOWED


def _write(
    stages: Value, count: Value, sizes: Value, work: Value, moving_key: Value, scoring_key: Value, inputs: Value,
    sources: Value, targets: Value, picks: Value, carried: Value, shift: Value, scores: Value, start: Value,
    low: Value, high: Value,
) -> Value:  # fmt: skip
    step = _Step(Memory(sizes), Memory(inputs), Memory(work), (moving_key, scoring_key))
    zero = low.constant(0)
    chunk, rows = step.sizes.load(CHUNK), step.sizes.load(ROWS)
    top = Variable(zero.constant(-math.inf, ir.FLOAT))
    with ir.loop(low, high, chunk) as first:
        size = ir.least(chunk, high - first)
        step.begin(start + first, size)
        with ir.when(picks != 0):
            _gather(Memory(sources), rows, Memory(picks) + first, high - first, step)
        with ir.loop(zero, rows) as row:
            with ir.when(picks == 0):
                _copy(Memory(Memory(sources).load(row)) + first, step.row(row), size)
            _pad(step.row(row), size)
        with ir.loop(zero, count) as stage:
            step.take(Memory(stages) + _STAGE * stage, first == low)
        with ir.when(targets != 0), ir.loop(zero, step.sizes.load(TARGETS)) as row:
            _copy(step.row(row), Memory(Memory(targets).load(row)) + first, size)
        with ir.when(scores != 0):
            own = step.scores()
            with ir.when(carried != 0):
                _weigh(own, (Memory(carried) + first).column(size), shift.from_bits())
            _copy(own, Memory(scores) + first, size)
            top.set(ir.greatest(emit_maximum(own.column(size)), top.get()))
    return top.get()


class _Step:
    """The workspace of one step: the noise's address, the sub-step's inputs, shared values, and the buffers."""

    def __init__(self, sizes: Memory, inputs: Memory, work: Memory, keys: tuple[Value, Value]) -> None:
        self.sizes = sizes
        self.inputs = inputs
        self.keys = keys
        self.zero = work.address.constant(0)
        self.address, self.part = work, work + _HEADER
        self.shared = self.part + sizes.load(INPUTS)
        self.first_buffer = ((self.shared + sizes.load(SHARED_WORDS)).address + 63) & -64
        self.buffer = 8 * ROW * ir.greatest(sizes.load(ROWS), sizes.load(TARGETS))
        self.here, self.there = Variable(self.zero), Variable(self.zero)
        self.present, self.substeps = inputs.load(Layout.PRESENT), inputs.load(Layout.SUBSTEPS)
        self.dt = inputs.load(Layout.DT, "f") / self.substeps.to_float()
        with ir.loop(self.zero, sizes.load(INPUTS)) as column:
            self.part.store(column, inputs.load(column))
        self.part.store(Layout.DT, self.dt)
        self.address.store(1, inputs.load(Layout.T))

    def begin(self, particle: Value, size: Value) -> None:
        self.size = size
        self.address.store(3, particle)
        self.here.set(self.first_buffer)
        self.there.set(self.first_buffer + self.buffer)

    def row(self, number: Value) -> Memory:
        return Memory(self.here.get()) + ROW * number

    def take(self, stage: Memory, is_first_chunk: Value) -> None:
        with ir.when((self._due() >> stage.load(WHEN)) & 1 != 0):
            _give_up(where(stage.load(RUN) == 0, self.zero + FAILED, 0))
            role, environment = stage.load(ROLE), stage.load(ENVIRONMENT)
            own = (self.shared + stage.load(SHARED)).address
            repeats = where(role == SUBSTEP, self.substeps, 1)
            told = where(role == SUBSTEP, self.part.address, self.inputs.address)
            self.address.store(0, where(role == SUBSTEP, *self.keys))
            with ir.loop(self.zero, repeats) as done:
                with ir.when(is_first_chunk | (repeats > 1)):
                    ahead = (repeats - 1 - done).to_float() * self.dt
                    self.part.store(Layout.TIME, self.inputs.load(Layout.TIME, "f") - ahead)
                    _give_up(jit.call(stage.load(PREPARE), environment, told, own, result=ir.INTEGER))
                self.address.store(2, done * stage.load(DRAWS))
                here = self.here.get()
                there = self.there.get()
                spare = self.first_buffer + 2 * self.buffer
                arguments = environment, own, here, there, spare, self.size, self.address.address
                _give_up(jit.call(stage.load(RUN), *arguments, result=ir.INTEGER) | self.address.load(_STOP))
                self.here.set(where(role == SCORE, here, there))
                self.there.set(where(role == SCORE, there, here))

    def scores(self) -> Memory:
        own = Memory(self.there.get())
        with ir.when(self.present == 0), ir.loop(self.zero, self.size, PAD) as at:
            own.store(at, self.zero.spread(PAD))
        return own

    def _due(self) -> Value:
        """A bit for each kind of stage that runs at this step."""
        gap = where(self.present > 0, self.zero + (1 << GAP | 1 << PARTIAL), 1 << GAP)
        observed = where(self.present < self.sizes.load(WIDTH), gap, 1 << COMPLETE)
        return observed | (self.inputs.load(Layout.RESTARTS) << RESTARTING) | (1 << ALWAYS)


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
