"""The one loop that takes particles through a model's compiled stages, a chunk at a time.

A chunk is fetched into a bank of rows, goes through every stage and sub-step while it is in cache, and is then
written out. All rows are handled as int64, whatever their bits mean.
"""

from __future__ import annotations

import numpy as np
from llvmlite import ir as llvm

from smcframe.compiler.machine import PAD, ROW, Memory
from smcframe.compiler.skeleton import Layout
from smcframe.kernels import ir
from smcframe.kernels.ir import Value, inline
from smcframe.kernels.jit import kernel

# A stage is a row of a table with these columns.
PREPARE, RUN, ENVIRONMENT, SHARED, DRAWS, WHEN, ROLE = range(7)
# When it runs: some of the observation is missing in a GAP, and some is there but not all in a PARTIAL.
ALWAYS, RESTARTING, COMPLETE, GAP, PARTIAL = range(5)
# What it is: a move of the state by the observation's noise if any, one sub-step, or the log density.
MOVE, SUBSTEP, SCORE = range(3)
# A model's sizes.
CHUNK, ROWS, SHARED_WORDS, WIDTH, WORKSPACE = range(5)

TIME, DT, SUBSTEPS, RESTARTS, PRESENT = (
    Layout.TIME,
    Layout.DT,
    Layout.SUBSTEPS,
    Layout.RESTARTS,
    Layout.PRESENT,
)


def _emit_call(function: Value, *arguments: Value) -> Value:
    builder, kind = function.builder, llvm.FunctionType(ir.INTEGER, [ir.INTEGER] * len(arguments))
    pointer = builder.inttoptr(function.raw, kind.as_pointer())
    return Value(builder, builder.call(pointer, [each.raw for each in arguments]))


def _emit_copy(source: Value, target: Value, count: Value) -> None:
    origin, destination, whole = Memory(source), Memory(target), count & -PAD
    with ir.loop(count.constant(0), whole, PAD) as at:
        destination.store(at, origin.load(at, "i", PAD))
    with ir.loop(whole, count, 1) as at:
        destination.store(at, origin.load(at))


def _emit_gather(source: Value, picks: Value, target: Value, count: Value) -> None:
    origin, places, destination, whole = Memory(source), Memory(picks), Memory(target), count & -8
    with ir.loop(count.constant(0), whole, 8) as at:
        for lane in range(8):
            destination.store(at + lane, origin.load(places.load(at + lane)))
    with ir.loop(whole, count, 1) as at:
        destination.store(at, origin.load(places.load(at)))


def _emit_pad(row: Value, count: Value) -> None:
    """Repeats the last particle, so that the padding is as quick to work on as a real one."""
    words = Memory(row)
    with ir.loop(count, (count + (PAD - 1)) & -PAD, 1) as at:
        words.store(at, words.load(count - 1))


def _emit_weigh(scores: Value, carried: Value, shift: Value, target: Value, count: Value) -> None:
    own, before, destination, whole = Memory(scores), Memory(carried), Memory(target), count & -PAD
    for first, stop, lanes in ((count.constant(0), whole, PAD), (whole, count, 0)):
        with ir.loop(first, stop, lanes or 1) as at:
            destination.store(at, (before.load(at, "f", lanes) + shift) + own.load(at, "f", lanes))


def _emit_clear(row: Value, count: Value) -> None:
    with ir.loop(count.constant(0), count, PAD) as at:
        Memory(row).store(at, count.constant(0).spread(PAD))


_prepare, _run = inline(_emit_call, "iiii->i"), inline(_emit_call, "iiiiiiii->i")
_copy, _gather = inline(_emit_copy, "iii->"), inline(_emit_gather, "iiii->")
_pad, _clear, _weigh = inline(_emit_pad, "ii->"), inline(_emit_clear, "ii->"), inline(_emit_weigh, "iifii->")
_as_float, _as_bits = inline(Value.from_bits, "i->f"), inline(Value.bits, "f->i")


@kernel
def advance(
    stages: np.ndarray,
    sizes: np.ndarray,
    inputs: np.ndarray,
    keys: tuple[int, int],
    sources: np.ndarray,
    targets: np.ndarray,
    picks: int,
    carried: int,
    shift: float,
    scores: int,
    start: int,
    low: int,
    high: int,
) -> bool:
    """Runs the stages on the places from `low` to `high`, and gives whether every check held.

    `sources` and `targets` hold the address of each row. `picks`, `carried` and `scores` are addresses, or 0 for
    none. The particle at place 0 has the number `start`. `keys` are the transition's and the observation's.
    """
    work = np.empty(sizes[WORKSPACE] + len(inputs), np.int64)
    address, part = work[:4], work[len(work) - len(inputs) :]
    shared = np.int64(work.ctypes.data) + 32
    first_bank = (shared + 8 * sizes[SHARED_WORDS] + 63) & -64
    bank = 8 * ROW * sizes[ROWS]
    present, substeps = inputs[PRESENT], inputs[SUBSTEPS]
    gap = present < sizes[WIDTH]
    due = 1 | inputs[RESTARTS] << RESTARTING | (1 << GAP if gap else 1 << COMPLETE) | (gap and present > 0) << PARTIAL
    dt = _as_float(inputs[DT]) / substeps
    for column in range(len(inputs)):
        part[column] = inputs[column]
    part[DT] = _as_bits(dt)
    address[1] = inputs[0]
    flagged = 0
    for first in range(low, high, sizes[CHUNK]):
        count = min(sizes[CHUNK], high - first)
        here, there = first_bank, first_bank + bank
        address[3] = start + first
        for row in range(len(sources)):
            if picks:
                _gather(sources[row], picks + 8 * first, here + 8 * ROW * row, count)
            else:
                _copy(sources[row] + 8 * first, here + 8 * ROW * row, count)
            _pad(here + 8 * ROW * row, count)
        for stage in range(len(stages)):
            if not due >> stages[stage, WHEN] & 1:
                continue
            if not stages[stage, RUN]:
                return False
            role, environment = stages[stage, ROLE], stages[stage, ENVIRONMENT]
            own = shared + 8 * stages[stage, SHARED]
            repeats, told = (substeps, part) if role == SUBSTEP else (1, inputs)
            address[0] = keys[0] if role == SUBSTEP else keys[1]
            for done in range(repeats):
                if first == low or repeats > 1:
                    part[TIME] = _as_bits(_as_float(inputs[TIME]) - (repeats - 1 - done) * dt)
                    flagged |= _prepare(stages[stage, PREPARE], environment, told.ctypes.data, own)
                address[2] = done * stages[stage, DRAWS]
                spare = first_bank + 2 * bank
                flagged |= _run(stages[stage, RUN], environment, own, here, there, spare, count, address.ctypes.data)
                if role != SCORE:
                    here, there = there, here
        if flagged:
            return False
        for row in range(len(targets)):
            _copy(here + 8 * ROW * row, targets[row] + 8 * first, count)
        if scores and not present:
            _clear(there, count)
        if scores and carried:
            _weigh(there, carried + 8 * first, shift, scores + 8 * first, count)
        elif scores:
            _copy(there, scores + 8 * first, count)
    return work[1] == inputs[0]  # this last use keeps the workspace alive, which only addresses refer to
