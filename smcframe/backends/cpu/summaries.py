"""The usual summaries of each step of a batch of steps: `engine.summaries.marginals` once more, as machine code.

Each thread or process surveys its own particles. Threads then share out the quantiles, and processes find them
together in Python.
"""

from __future__ import annotations

import collections
import ctypes
import itertools
import math
from collections.abc import Iterable

import numpy as np

from smcframe.backends.cpu import barrier, callbacks, jit, propagate
from smcframe.backends.cpu.dynamics import CompiledDynamics, row_addresses
from smcframe.backends.cpu.structs import Float, Int, Struct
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
from smcframe.model.signature import Signature

# A line is one row at one stage. A row of integers is first copied to an array of floats.
_TABLE, _ROW, _FLOATS, _IS_PREDICTED, _LINE = range(5)
# The tables of rows that a line may be in. The last two are for predictions that are drawn anew.
_CARRIED, _DERIVED, _DRAWN, _DRAWN_DERIVED, _TABLES = range(5)
# A slot is a line of the batch in hand: three addresses, its row of the output, and three floats.
_OWN, _VALUES, _WEIGHTS, _OUT, _TOTAL, _CENTRE, _VARIANCE, _SLOT = range(8)
_MOST_SELECTING = 8
"""The threads that find quantiles. If the values crowd into a few bins, each needs room for a copy of the cloud."""


class _Job(Struct):
    propagate: Int
    deriving: Int
    """The program of the derived values, if any are wanted."""
    derived: Memory
    """`(derived_rows, size)` for each slot of the loop."""
    derived_rows: Int
    predicting: Int
    """The model's own transition, if the predicted particles are not those that the step has moved."""
    predicting_keys: Memory
    drawn: Memory
    drawn_derived: Memory
    lines: Memory
    count: Int
    slots: Int
    """How many lines are a batch."""
    start: Int
    size: Int
    particles: Int
    blocks: Int
    block: Int
    scale: Float
    equal: Memory
    probabilities: Memory
    points: Int
    sums: Memory
    """For both passes and every block: whether a program failed a check, and two sums for each slot."""
    width: Int
    """The words of those for one block."""
    bins: Memory
    threads: Int
    selecting: Int
    scratch: Memory
    """For each thread, the address of its `_Scratch`."""


class _Scratch(Struct):
    derived: Memory
    """The addresses of this step's derived rows."""
    slots: Memory
    histograms: Memory
    """One for each slot, and one more in which to add up those of all the threads."""
    spare: Memory


class Step(Struct):
    """What the loop tells one thread of the step that it has taken."""

    barrier: Memory
    callbacks: Memory
    thread: Int
    low: Int
    high: Int
    work: Memory
    keys: Memory
    theta: Memory
    inputs: Memory
    before: Memory
    rows: Memory
    """This and `before` hold the addresses of the rows of the two clouds."""
    slot: Int
    resampled: Int
    prior: Memory
    prior_total: Float
    weights: Memory
    total: Float
    out: Memory
    """For each line: its mean, its deviation and its quantiles."""


class SummaryKernel:
    """Holds the arrays of `native`, which the loop calls after each step."""

    def __init__(
        self, dynamics: CompiledDynamics, options: Summaries, context: Context, threads: int, blind: bool
    ) -> None:
        self._share = share = context.share
        signature = dynamics.signature
        self._forms = {name: (signature.carried | signature.derived)[name] for name in context.summarised}
        self._stages = [stage for stage in ("predicted", "filtered") if getattr(options, stage)]
        self._draws = options.predicted and not blind
        self._floats: dict[tuple[int, bool], np.ndarray] = {}
        self._points = points = len(options.quantiles)
        self.derived_rows = sum(form.width for form in signature.derived.values())
        # Rows are batched to save messages. In one process, a row at a time needs less memory, and stays in cache.
        batch = 1 if share.alone else BATCH // max(len(self._stages), 1)
        lines = np.array(list(self._lines(signature, batch)), np.int64)
        self.width = len(lines) * (2 + points)
        """The numbers that it adds to a step's record."""
        slots = max(min(len(lines), batch * len(self._stages)), 1)
        blocks = block_count(share.total, share.block)
        selecting = min(threads, _MOST_SELECTING) if points and share.alone else 0
        self._scratch = [
            _Scratch.pack(
                derived=np.empty(self.derived_rows, np.int64),
                slots=np.empty((slots, _SLOT), np.int64),
                histograms=np.empty((slots + 1, BINS), np.int64),
                spare=np.empty(2 * share.size if thread < selecting else blocks),  # most of it is seldom touched
            )
            for thread in range(threads)
        ]
        self._drawn = [
            dynamics.empty(share.size * self._draws, each) for each in (signature.carried, signature.derived)
        ]
        self.job = _Job.pack(
            propagate=propagate.native.address,
            deriving=dynamics.deriving if signature.derived else None,
            derived=np.empty((self.derived_rows, share.size)),
            derived_rows=self.derived_rows,
            predicting=dynamics.code.moving if self._draws else None,
            drawn=row_addresses(self._drawn[0]),
            drawn_derived=row_addresses(self._drawn[1]),
            lines=lines,
            count=len(lines),
            slots=slots,
            start=share.start,
            size=share.size,
            particles=share.total,
            blocks=blocks,
            block=share.block,
            scale=share.scale,
            equal=context.equal.values,
            probabilities=np.array(options.quantiles, float),
            points=points,
            sums=np.empty((2, blocks, 1 + 2 * slots)),
            width=1 + 2 * slots,
            bins=np.empty((slots, share.size if points else 0), np.uint16),
            threads=threads,
            selecting=selecting,
            scratch=np.array([each.address for each in self._scratch], np.int64),
        )

    @staticmethod
    def serves(dynamics: CompiledDynamics, options: Summaries) -> bool:
        return options.are_marginal and (not dynamics.signature.derived or dynamics.deriving is not None)

    def register(self, runner: callbacks.HostCallbacks) -> None:
        """For a process among several."""
        job, own, share = self.job.held, self._scratch[0].held, self._share

        def floats(address: int, count: int = share.size) -> np.ndarray:
            return np.frombuffer(memoryview((ctypes.c_double * count).from_address(address)))

        def find() -> None:
            slots = [slot for slot in own["slots"].tolist() if slot[_OUT]]
            binned = [Binned(floats(s[_VALUES]), floats(s[_WEIGHTS]), job["bins"][at]) for at, s in enumerate(slots)]
            found = selected(binned, own["histograms"][: len(slots)], job["probabilities"], share)
            floats(slots[0][_OUT], len(slots) * (2 + self._points)).reshape(len(slots), -1)[:, 2:] = found

        runner.pool(callbacks.FIRST_SUMS, job["sums"][0])
        runner.pool(callbacks.SECOND_SUMS, job["sums"][1])
        runner.known[callbacks.QUANTILES] = find

    def places(self, first: int) -> dict[Key, np.ndarray]:
        """For each summary, where its numbers are in a record in which these begin at `first`."""
        places: dict[Key, np.ndarray] = {}
        table = np.arange(first, first + self.width).reshape(-1, 2 + self._points)
        for at, stage in enumerate(self._stages):
            rows = iter(table[at :: len(self._stages)])
            for name, form in self._forms.items():
                own = np.array(list(itertools.islice(rows, form.width)))
                places |= statistics(stage, name, own.reshape(*form.rows, -1))
        return places

    def _lines(self, signature: Signature, batch: int) -> Iterable[tuple[int, ...]]:
        """Each of the `batch` rows that are in hand at once has an array for its floats, if it needs one."""
        rows = collections.defaultdict(list)
        for table, forms in ((_CARRIED, signature.carried), (_DERIVED, signature.derived)):
            for row, name in enumerate(name for name, form in forms.items() for _ in range(form.width)):
                rows[name].append((table, row, forms[name].integer))
        for at, (table, row, integer) in enumerate(each for name in self._forms for each in rows[name]):
            for stage in self._stages:
                is_drawn = stage == "predicted" and self._draws
                if integer and (at % batch, is_drawn) not in self._floats:
                    self._floats[at % batch, is_drawn] = np.empty(self._share.size)
                floats = jit.address_of(self._floats[at % batch, is_drawn]) if integer else 0
                yield table + _DRAWN * is_drawn, row, floats, stage == "predicted"


def _write(address: Value, told: Value) -> Value:
    """Gives whether the step must be given up."""
    job, step, zero = _Job.at(Memory(address)), Step.at(Memory(told)), address.constant(0)
    own, others, failed = _scratch(job, step.thread), barrier.Barrier(step.barrier.address), zero + 1
    tables, top = _rows(job, step, own)
    are_equal = (step.resampled != 0) & (job.predicting == 0)
    prior = where(are_equal, job.equal.address, step.prior.address)
    prior_total = where(are_equal, job.particles.to_float(), step.prior_total)
    with ir.loop(zero, ir.greatest(job.count, 1), job.slots) as first:
        count = ir.least(job.count - first, job.slots)
        with ir.when(first > 0):
            ir.return_if(others.wait(), failed)
        with ir.loop(count, job.slots) as at:
            own.slots.store(_SLOT * at + _OUT, zero)
        with ir.loop(zero, count) as at:
            line, slot = job.lines + _LINE * (first + at), own.slots + _SLOT * at
            row = Memory(tables.load(line.load(_TABLE))).load(line.load(_ROW))
            predicted, floats = line.load(_IS_PREDICTED) != 0, line.load(_FLOATS)
            slot.store(_OWN, row)
            slot.store(_VALUES, where(floats == 0, row, floats))
            slot.store(_WEIGHTS, where(predicted, prior, step.weights.address))
            slot.store(_OUT, (step.out + (first + at) * (2 + job.points)).address)
            slot.store(_TOTAL, where(predicted, prior_total, step.total))
            slot.store(_CENTRE, zero)
            slot.store(_VARIANCE, zero)
        with ir.when(job.points > 0), ir.loop(zero, count * BINS, ir.REGISTER) as at:
            own.histograms.store(at, zero.spread(ir.REGISTER))
        with ir.loop(zero, zero + 2) as turn:
            sums = job.sums + turn * job.blocks * job.width
            with ir.loop(step.low, step.high, job.block) as start:
                of_block = sums + job.width * ((job.start + start) // job.block)
                of_block.store(0, top)
                with ir.loop(zero, count) as at:
                    _survey(job, own, at, start, turn, of_block + (1 + 2 * at))
            pooled = callbacks.FIRST_SUMS + turn
            ir.return_if(others.wait() | callbacks.emit_callback(step.callbacks.address, pooled), failed)
            with ir.loop(zero, job.blocks) as block:
                ir.return_if(~(sums.load(block * job.width, "f") >= -math.inf), failed)
            with ir.loop(zero, count) as at:
                _correct(job, own, own.slots + _SLOT * at, sums + (1 + 2 * at))
        with ir.when((job.points > 0) & (count > 0)):
            ir.return_if(callbacks.emit_callback(step.callbacks.address, callbacks.QUANTILES), failed)
        with ir.loop(zero, count) as at:
            _conclude(job, own, at, step.thread)
    return zero


def _rows(job: _Job, step: Step, own: _Scratch) -> tuple[Memory, Value]:
    """Works out the values that the cloud does not hold. Gives the `_TABLES`, and NaN if a check failed."""
    zero = step.low.constant(0)
    top = Variable(zero.to_float())

    def run(program: Value, keys: Memory, sources: Memory, targets: Memory) -> None:
        shared = {"work": step.work, "theta": step.theta, "inputs": step.inputs, "low": step.low, "high": step.high}
        with ir.when(program != 0):
            told = {"program": program, "keys": keys, "sources": sources, "targets": targets, "start": job.start}
            top.add(propagate.emit_run(job.propagate, **shared, **told))

    with ir.loop(zero, job.derived_rows) as row:
        own.derived.store(row, (job.derived + (step.slot * job.derived_rows + row) * job.size).address)
    run(job.deriving, step.keys, step.rows, own.derived)
    run(job.predicting, job.predicting_keys, step.before, job.drawn)
    run(where(job.predicting != 0, job.deriving, 0), step.keys, job.drawn, job.drawn_derived)
    tables = Memory.on_stack(zero.builder, _TABLES)
    for at, table in enumerate((step.rows, own.derived, job.drawn, job.drawn_derived)):
        tables.store(at, table.address)
    return tables, top.get()


def _scratch(job: _Job, thread: Value) -> _Scratch:
    return _Scratch.at(Memory(job.scratch.load(thread)))


def _columns(job: _Job, own: _Scratch, at: Value) -> tuple[Column, Column, Column]:
    """A slot's values, weights and bins."""
    values, weights = (Memory(own.slots.load(_SLOT * at + each)).column(job.size) for each in (_VALUES, _WEIGHTS))
    return values, weights, Memory(job.bins.address + 2 * at * job.size).column(job.size, ir.SHORT)


def _survey(job: _Job, own: _Scratch, at: Value, start: Value, turn: Value, sums: Memory) -> None:
    """One block of one slot. The slots take turns at each block, since they often have arrays in common."""
    slot = own.slots + _SLOT * at
    one = at.constant(1)
    values, weights, bins = (each.part(start, start + job.block) for each in _columns(job, own, at))
    with ir.when((turn == 0) & (slot.load(_OWN) != slot.load(_VALUES))):
        integers = (Memory(slot.load(_OWN)) + start).column(values.size, ir.INTEGER)
        for offset in integers.sweep():
            values.store(offset, integers.load(offset, ir.REGISTER).to_float())
    centre = slot.load(_CENTRE, "f")
    bins = bins.part(one - 1, where((turn > 0) & (job.points > 0), bins.size, 0))
    spread = quantiles.emit_spread(centre, slot.load(_VARIANCE, "f"))
    histogram = own.histograms + at * BINS
    told = centre, spread, bins, histogram.column(one * BINS, ir.INTEGER), sums.column(one), (sums + 1).column(one)
    quantiles.emit_survey(values, weights, job.scale, job.block, *told)


def _correct(job: _Job, own: _Scratch, slot: Memory, sums: Memory) -> None:
    """The tree sums in place, so each thread has a copy."""
    averages = []
    for side in range(2):
        with ir.loop(job.blocks.constant(0), job.blocks) as block:
            own.spare.store(block, sums.load(block * job.width + side))
        averages.append(emit_tree_sum(own.spare, job.blocks) / slot.load(_TOTAL, "f"))
    error, squares = averages
    slot.store(_CENTRE, slot.load(_CENTRE, "f") + error)
    slot.store(_VARIANCE, squares - error * error)


def _conclude(job: _Job, own: _Scratch, at: Value, thread: Value) -> None:
    """Writes this thread's part of a slot's row of the table."""
    slot = own.slots + _SLOT * at
    zero = at.constant(0)
    out = Memory(slot.load(_OUT))
    histogram = own.histograms + at * BINS
    with ir.when(thread == 0):
        out.store(0, slot.load(_CENTRE))
        out.store(1, quantiles.emit_deviation(slot.load(_VARIANCE, "f")))
    with ir.when(thread < job.selecting):
        pooled = Memory(where(job.threads > 1, own.histograms.address + 8 * BINS * job.slots, histogram.address))
        with ir.when(job.threads > 1), ir.loop(zero, job.threads) as other:
            theirs = _scratch(job, other).histograms + at * BINS
            with ir.loop(zero, zero + BINS, ir.REGISTER) as offset:
                before = where(other > 0, pooled.load(offset, "i", ir.REGISTER), 0)
                pooled.store(offset, before + theirs.load(offset, "i", ir.REGISTER))
        probabilities = job.probabilities.column(job.points)
        with quantiles.located(pooled.column(zero + BINS, ir.INTEGER), probabilities) as (which, *place):
            turn = at * job.points + which
            with ir.when(turn - turn // job.selecting * job.selecting == thread):  # the threads take turns
                values, weights, bins = _columns(job, own, at)
                found = quantiles.emit_quantile(values, weights, job.scale, bins, *place, own.spare)
                out.store(2 + which, found)


native = jit.Native(_write, ir.INTEGER)
