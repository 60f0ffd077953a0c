"""The usual summaries of each step of a batch of steps: `engine.summaries.marginals` once more, as machine code.

Each thread or process surveys its own particles. Threads then share out the quantiles, and processes find them
together in Python.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from smcframe.backends.cpu import barrier, callbacks, jit, propagate
from smcframe.backends.cpu.dynamics import CompiledDynamics
from smcframe.engine.interfaces import Context
from smcframe.engine.partition import block_count
from smcframe.engine.summaries.marginals import BATCH
from smcframe.engine.summaries.options import Summaries, statistics
from smcframe.engine.summaries.quantiles import Binned, selected
from smcframe.engine.table import Key
from smcframe.kernels import ir, quantiles
from smcframe.kernels.ir import Column, Memory, Value, Variable, where
from smcframe.kernels.quantiles import BINS
from smcframe.kernels.weights import emit_tree_sum

# A line is one row at one stage. A row of integers is first copied to an array of floats.
_IS_DERIVED, _ROW, _FLOATS, _IS_PREDICTED, _LINE = range(5)
# A slot is a line of the batch in hand: three addresses, its row of the table, and three floats.
_OWN, _VALUES, _WEIGHTS, _OUT, _TOTAL, _CENTRE, _VARIANCE, _SLOT = range(8)
_MOST_SELECTING = 8
"""The threads that find quantiles. If the values crowd into a few bins, each needs room for a copy of the cloud."""


class _Job(NamedTuple):
    advance: Any
    stages: Any
    """The stage of the derived values, or None if there are none."""
    sizes: Any
    key: Any
    derived: Any
    """The addresses of the derived rows."""
    lines: Any
    count: Any
    slots: Any
    """How many lines are a batch."""
    start: Any
    size: Any
    particles: Any
    blocks: Any
    block: Any
    scale: Any
    equal: Any
    probabilities: Any
    points: Any
    table: Any
    sums: Any
    """For both passes and every block: whether a derived value failed its check, and two sums for each slot."""
    width: Any
    """The words of those for one block."""
    bins: Any
    threads: Any
    selecting: Any
    scratch: Any
    """For each thread, the addresses of its `_Room`."""


class _Room(NamedTuple):
    work: Any
    slots: Any
    histograms: Any
    """One for each slot, and one more in which to add up those of all the threads."""
    spare: Any


class SummaryKernel:
    """Holds the arrays of `native`, which a batch of steps calls after each of its steps."""

    def __init__(self, dynamics: CompiledDynamics, steps: int, options: Summaries, context: Context) -> None:
        self._share, signature = (share := context.share), dynamics.signature
        self._forms = {name: (signature.carried | signature.derived)[name] for name in context.summarised}
        self._stages = [stage for stage in ("predicted", "filtered") if getattr(options, stage)]
        self._derived = dynamics.empty(share.size, signature.derived)
        self._floats: dict[int, np.ndarray] = {}
        # Rows are batched to save messages. In one process, a row at a time needs less memory, and stays in cache.
        batch = 1 if share.alone else BATCH // max(len(self._stages), 1)
        lines = np.array(list(self._lines(dynamics, batch)), np.int64)
        slots = max(min(len(lines), batch * len(self._stages)), 1)
        blocks = block_count(share.total, share.block)
        stages, sizes = (signature.derived and dynamics.deriving) or (None, dynamics.program.sizes)
        points = len(options.quantiles)
        selecting = min(len(share.runs), _MOST_SELECTING) if points and share.alone else 0
        self._scratch = []
        for thread in range(len(share.runs)):
            spare = 2 * share.size if thread < selecting else blocks  # most of it is seldom touched
            shapes = (slots, _SLOT), (slots + 1, BINS), spare
            self._scratch.append(_Room(propagate.workspace(sizes), *(np.empty(shape, np.int64) for shape in shapes)))
        self._equal = context.equal.values
        self._job = _Job(
            advance=propagate.native.address, stages=stages, sizes=sizes, key=context.randomness.key("derived"),
            derived=dynamics.addresses(self._derived), lines=lines, count=len(lines), slots=slots, start=share.start,
            size=share.size, particles=share.total, blocks=blocks, block=share.block, scale=share.scale,
            equal=self._equal, probabilities=np.array(options.quantiles, float), points=points,
            table=np.empty((steps * len(lines), 2 + points)), sums=np.empty((2, blocks, 1 + 2 * slots)),
            width=1 + 2 * slots, bins=np.empty((slots, share.size if points else 0), np.uint16),
            threads=len(share.runs), selecting=selecting, scratch=np.stack(list(map(jit.words_of, self._scratch))),
        )  # fmt: skip
        self.words, self._steps = jit.words_of(self._job), steps

    @staticmethod
    def serves(dynamics: CompiledDynamics, options: Summaries) -> bool:
        usual = not (options.covariance or options.density or options.residuals)
        return usual and (not dynamics.signature.derived or dynamics.deriving is not None)

    def register(self, runner: callbacks.HostCallbacks, arrays: Iterable[np.ndarray]) -> None:
        """For a process among several. `arrays` are the batch's own particles and weights."""
        job, room, share = self._job, self._scratch[0], self._share
        arrays = (*arrays, *self._derived.values(), *self._floats.values(), self._equal)
        rows = {jit.address_of(row): row for array in arrays for row in array.reshape(-1, share.size)}

        def find() -> None:
            first = room.slots.item(0, _OUT)
            slots = room.slots[: job.count - first % job.count].tolist()
            binned = [Binned(rows[slot[_VALUES]], rows[slot[_WEIGHTS]], job.bins[at]) for at, slot in enumerate(slots)]
            found = selected(binned, room.histograms[: len(slots)], job.probabilities, share)
            job.table[first : first + len(slots), 2:] = found

        runner.pool(callbacks.FIRST_SUMS, job.sums[0])
        runner.pool(callbacks.SECOND_SUMS, job.sums[1])
        runner.known[callbacks.QUANTILES] = find

    def columns(self) -> dict[Key, np.ndarray]:
        columns: dict[Key, np.ndarray] = {}
        for at, stage in enumerate(self._stages):
            table = self._job.table.reshape(self._steps, self._job.count, 2 + self._job.points)
            table, first = table[:, at :: len(self._stages)], 0
            for name, form in self._forms.items():
                own = table[:, first : first + form.width]
                columns |= statistics(stage, name, own.reshape(len(table), *form.rows, -1))
                first += form.width
        return columns

    def _lines(self, dynamics: CompiledDynamics, batch: int) -> Iterable[tuple[int, ...]]:
        """Each of the `batch` rows that are in hand at once has an array for its floats, if it needs one."""
        rows = collections.defaultdict(list)
        for is_derived, forms in enumerate((dynamics.signature.carried, dynamics.signature.derived)):
            for row, name in enumerate(name for name, form in forms.items() for _ in range(form.width)):
                rows[name].append((is_derived, row, forms[name].integer))
        for at, (is_derived, row, integer) in enumerate(each for name in self._forms for each in rows[name]):
            if integer and at % batch not in self._floats:
                self._floats[at % batch] = np.empty(self._share.size)
            floats = jit.address_of(self._floats[at % batch]) if integer else 0
            yield from ((is_derived, row, floats, stage == "predicted") for stage in self._stages)


def _write(
    address: Value, place: Value, errand_words: Value, thread: Value, low: Value, high: Value, step: Value,
    inputs: Value, rows: Value, prior: Value, prior_total: Value, weights: Value, total: Value,
) -> Value:  # fmt: skip
    """Gives whether the step must be given up. `prior` is the weights before, or 0 if they were resampled."""
    job = jit.read(_Job, address, floats=("scale",))
    zero = address.constant(0)
    own = _room(job, thread)
    others = barrier.Barrier(place)
    top = Variable(zero.to_float())
    failed = zero + 1
    with ir.when(job.stages != 0):
        told = job.stages, zero + 1, job.sizes, own.work, zero, job.key, inputs, rows, job.derived, *[zero] * 4
        top.set(jit.call(job.advance, *told, job.start, low, high, result=ir.FLOAT))
    prior_total = where(prior == 0, job.particles.to_float(), prior_total.from_bits())
    prior = where(prior == 0, job.equal, prior)
    with ir.loop(zero, ir.greatest(job.count, 1), job.slots) as first:
        count = ir.least(job.count - first, job.slots)
        with ir.when(first > 0):
            ir.return_if(others.wait(), failed)
        with ir.loop(zero, count) as at:
            line = Memory(job.lines) + _LINE * (first + at)
            slot = Memory(own.slots) + _SLOT * at
            row = Memory(where(line.load(_IS_DERIVED) != 0, job.derived, rows)).load(line.load(_ROW))
            predicted = line.load(_IS_PREDICTED) != 0
            floats = line.load(_FLOATS)
            facts = (
                row,
                where(floats == 0, row, floats),
                where(predicted, prior, weights),
                step * job.count + first + at,
            )
            for column, fact in enumerate((*facts, where(predicted, prior_total, total.from_bits()), zero, zero)):
                slot.store(column, fact)
        with ir.loop(zero, count * BINS, ir.REGISTER) as at:
            Memory(own.histograms).store(at, zero.spread(ir.REGISTER))
        with ir.loop(zero, zero + 2) as turn:
            sums = Memory(job.sums) + turn * job.blocks * job.width
            with ir.loop(low, high, job.block) as start:
                of_block = sums + job.width * ((job.start + start) // job.block)
                of_block.store(0, top.get())
                with ir.loop(zero, count) as at:
                    _survey(job, own, at, start, turn, of_block + (1 + 2 * at))
            ir.return_if(others.wait() | callbacks.emit_callback(errand_words, callbacks.FIRST_SUMS + turn), failed)
            with ir.loop(zero, job.blocks) as block:
                ir.return_if(~(sums.load(block * job.width, "f") >= -math.inf), failed)
            with ir.loop(zero, count) as at:
                _correct(job, own, Memory(own.slots) + _SLOT * at, sums + (1 + 2 * at))
        with ir.when((job.points > 0) & (count > 0)):
            ir.return_if(callbacks.emit_callback(errand_words, callbacks.QUANTILES), failed)
        with ir.loop(zero, count) as at:
            _conclude(job, own, at, thread)
    return zero


def _room(job: _Job, thread: Value) -> _Room:
    return jit.read(_Room, (Memory(job.scratch) + len(_Room._fields) * thread).address, floats=())


def _columns(job: _Job, own: _Room, at: Value) -> tuple[Column, Column, Column]:
    """A slot's values, weights and bins."""
    values, weights = (
        Memory(Memory(own.slots).load(_SLOT * at + each)).column(job.size) for each in (_VALUES, _WEIGHTS)
    )
    return values, weights, Memory(job.bins + 2 * at * job.size).column(job.size, ir.SHORT)


def _survey(job: _Job, own: _Room, at: Value, start: Value, turn: Value, sums: Memory) -> None:
    """One block of one slot. The slots take turns at each block, since they often have arrays in common."""
    slot = Memory(own.slots) + _SLOT * at
    one = at.constant(1)
    values, weights, bins = (each.part(start, start + job.block) for each in _columns(job, own, at))
    with ir.when((turn == 0) & (slot.load(_OWN) != slot.load(_VALUES))):
        integers = (Memory(slot.load(_OWN)) + start).column(values.size, ir.INTEGER)
        for offset in integers.sweep():
            values.store(offset, integers.load(offset, ir.REGISTER).to_float())
    centre = slot.load(_CENTRE, "f")
    bins = bins.part(one - 1, where((turn > 0) & (job.points > 0), bins.size, 0))
    spread = quantiles.emit_spread(centre, slot.load(_VARIANCE, "f"))
    histogram = Memory(own.histograms) + at * BINS
    told = centre, spread, bins, histogram.column(one * BINS, ir.INTEGER), sums.column(one), (sums + 1).column(one)
    quantiles.emit_survey(values, weights, job.scale, job.block, *told)


def _correct(job: _Job, own: _Room, slot: Memory, sums: Memory) -> None:
    """The tree sums in place, so each thread has a copy."""
    averages = []
    for side in range(2):
        with ir.loop(job.blocks.constant(0), job.blocks) as block:
            Memory(own.spare).store(block, sums.load(block * job.width + side))
        averages.append(emit_tree_sum(Memory(own.spare), job.blocks) / slot.load(_TOTAL, "f"))
    error, squares = averages
    slot.store(_CENTRE, slot.load(_CENTRE, "f") + error)
    slot.store(_VARIANCE, squares - error * error)


def _conclude(job: _Job, own: _Room, at: Value, thread: Value) -> None:
    """Writes this thread's part of a slot's row of the table."""
    slot = Memory(own.slots) + _SLOT * at
    zero = at.constant(0)
    out = Memory(job.table) + slot.load(_OUT) * (2 + job.points)
    histogram = Memory(own.histograms) + at * BINS
    with ir.when(thread == 0):
        out.store(0, slot.load(_CENTRE))
        out.store(1, quantiles.emit_deviation(slot.load(_VARIANCE, "f")))
    with ir.when(thread < job.selecting):
        pooled = Memory(where(job.threads > 1, own.histograms + 8 * BINS * job.slots, histogram.address))
        with ir.when(job.threads > 1), ir.loop(zero, job.threads) as other:
            theirs = Memory(_room(job, other).histograms) + at * BINS
            with ir.loop(zero, zero + BINS, ir.REGISTER) as offset:
                before = where(other > 0, pooled.load(offset, "i", ir.REGISTER), 0)
                pooled.store(offset, before + theirs.load(offset, "i", ir.REGISTER))
        probabilities = Memory(job.probabilities).column(job.points)
        with quantiles.located(pooled.column(zero + BINS, ir.INTEGER), probabilities) as (which, *place):
            turn = at * job.points + which
            with ir.when(turn - turn // job.selecting * job.selecting == thread):  # the threads take turns
                values, weights, bins = _columns(job, own, at)
                found = quantiles.emit_quantile(values, weights, job.scale, bins, *place, Memory(own.spare))
                out.store(2 + which, found)


native = jit.Native(_write, ir.INTEGER)
