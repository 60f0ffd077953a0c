"""The kernel: groups of threads take whole filters through many steps, as `cpu.loop_codegen` does on the CPU.

A cloud is one array of rows, each with a word for every particle: the carried rows, the log-weights, the rows that
`Programs.extras` give, and the fixed-lag smoother's window. A step reads one cloud and writes another.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from smcframe.backends.abstract_graph import RESAMPLING_KEY, Layout
from smcframe.backends.cpu.loop_codegen import emit_increment, emit_resamples
from smcframe.backends.cpu.propagate import SCORE, SUBSTEP, emit_due
from smcframe.backends.cpu.structs import Float, Int, Struct
from smcframe.backends.cuda import group, summaries
from smcframe.backends.cuda.group import Group, load_if
from smcframe.backends.cuda.stages import Particles
from smcframe.backends.cuda.tables import FIRST_SUBSTEP, Programs, Slot
from smcframe.backends.cuda.threads import WARP, Threads, atomic_load
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable, where
from smcframe.kernels.quantiles import emit_deviation
from smcframe.kernels.resampling import UniformGrid, emit_end, emit_offset, emit_spacing
from smcframe.kernels.weights import emit_integer, emit_log_mean, emit_weight

# A line of summaries: its row of the cloud, whether that holds integers, its place in a record, and its first step.
ROW, IS_INTEGER, COLUMN, EARLIEST, LINE = range(5)
# What is told of each filter: how many steps went well, which is -1 if x0 did not, and their log-likelihood.
DONE, LOG_LIKELIHOOD, OUTCOME = range(3)
_MOST_PAIRED_ROWS, _MOST_PAIRED_NODES = 12, 400
"""Beyond these, two particles would not fit in a thread's registers."""
_UNHEEDING = 128
"""The sub-steps between looks at whether the host wants the launch to end."""


class Job(Struct):
    """The kernel's arguments."""

    filters: Int
    group: Int
    """The thread blocks that work on each."""
    steps: Int
    size: Int
    block: Int
    scale: Float
    threshold: Float
    offset: Float
    copies: Int
    keys: Memory
    key_count: Int
    by_filter: Memory
    by_step: Memory
    by_substep: Memory

    first: Memory
    """Each filter's cloud before the steps, or 0 to draw x0."""
    last: Memory
    """Where each one's last cloud goes, if it is wanted."""
    ancestors: Memory
    """Where those of the last resampling go, if they are wanted."""
    outcomes: Memory
    records: Memory
    """A row for each filter and step, if they are wanted. It begins as that of the CPU's loop does."""
    record_width: Int

    lines: Memory
    predicted_lines: Int
    line_count: Int
    """The predicted lines come first. With no steps to take, the first cloud is summarised."""
    probabilities: Memory
    points: Int
    window: Int
    """The rows of the smoother's window, the oldest step first."""
    followed: Memory
    followed_count: Int
    """The rows of the cloud that each step adds to the window."""

    control: Memory
    work: Memory
    """That of each group, or 0 if it is in shared memory."""
    work_words: Int
    stop: Memory
    """The host sets this word to end the launch."""


class Workspace(NamedTuple):
    """Where each array begins. The scratch space of the sums comes before them."""

    weights: Any
    """They give way to the ends of the particles' offspring, when a step resamples."""
    lists: Any
    spare: Any
    turn: Any
    """The steps write to these two clouds in turn. If the last cloud is wanted in the card's memory, that is `turn`."""
    end: Any

    @classmethod
    def of(cls, size: Any, block: Any, cloud_words: Any, summarises: bool) -> Workspace:
        weights = group.sum_words((size + block - 1) // block)
        spare = weights + size * (1 + summarises)
        return cls(weights, weights + size, spare, spare + cloud_words, spare + 2 * cloud_words)


def shared_words(summarises: bool) -> int:
    """The shared memory that a block needs before any workspace."""
    return group.SHARED_WORDS + summarises * summaries.SHARED_WORDS


def control_words(blocks: Any, summarises: bool) -> Any:
    return group.control_words(blocks) + summarises * summaries.CONTROL_WORDS


class _Weights(NamedTuple):
    log_mean: Value
    ess: Value
    total: Value
    before: Value
    """The sum of the integer weights of the particles before this warp's."""
    integers: Value


def write(programs: Programs, summarises: bool, threads: Threads, arguments: Sequence[Value]) -> None:
    job = Job.of_words(arguments)
    kernel = _Kernel(job, programs, summarises, threads)
    with ir.loop(threads.block // job.group, job.filters, threads.blocks // job.group) as number:
        kernel.filter(number)


class _Kernel:
    def __init__(self, job: Job, programs: Programs, summarises: bool, threads: Threads) -> None:
        self.job, self.programs, self.zero = job, programs, job.size.constant(0)
        own = threads.block // job.group
        control = job.control + own * control_words(job.group, summarises)
        self.group = Group(threads, job.group, control, job.size)
        self.summariser = None
        if summarises:
            histograms = control + group.control_words(job.group)
            shared = threads.shared + group.SHARED_WORDS
            self.summariser = summaries.Summariser(self.group, shared, histograms, job.block, job.scale)
        self.window_row = programs.rows + 1 + programs.derived_rows
        self.cloud_words = (self.window_row + job.window) * job.size
        self.places = Workspace.of(job.size, job.block, self.cloud_words, summarises)
        shared, elsewhere = threads.shared + shared_words(summarises), job.work + own * job.work_words
        self.work = Memory(where(job.work.address == 0, shared.address, elsewhere.address))
        self.weights = self.work + self.places.weights
        nodes = sum(len(slot.stage.order) for slot in programs)
        self.together = 2 if programs.rows <= _MOST_PAIRED_ROWS and nodes <= _MOST_PAIRED_NODES else 1

    def filter(self, number: Value) -> None:
        """Step -1 takes in the first cloud. A step that goes wrong, in any thread, ends the filter for all."""
        job, zero, nothing = self.job, self.zero, self.zero.to_float()
        self.number = number
        self.keys, self.constants = (
            job.keys + number * job.key_count,
            job.by_filter + number * self.programs.filter_width,
        )
        step, going, log_likelihood = Variable(zero - 1), Variable(zero == 0), Variable(nothing)
        source = Variable((job.first + number * self.cloud_words).address)
        weights = [Variable(each) for each in (nothing, nothing, nothing, zero, zero)]
        with ir.loop_while(zero.builder, lambda: going.get() & (step.get() < job.steps)):
            self.step, self.source = step.get(), Memory(source.get())
            self.told = job.by_step + self.step * self.programs.step_width
            self.cloud = self._target()
            self.top, self.distinct = Variable(nothing - math.inf), Variable(zero)
            self.resampled = Variable(zero != 0)
            with ir.either(self.step >= 0) as (moving, starting):
                with moving:
                    self._take(_Weights(*(each.get() for each in weights)))
                with starting:
                    self._start()
            with ir.when(self.group.threads.thread == 0):
                self.top.set(self._unless_stopped(self.top.get()))
            top = self.group.pool(self.top.get(), ir.greatest, -math.inf)[1]
            going.set(abs(top) < math.inf)
            with ir.when(going.get()):
                self._conclude(top, weights, log_likelihood)
                source.set(self.cloud.address)
                step.add(1)
        with ir.when(self.group.rank == 0):
            job.outcomes.store(OUTCOME * number + DONE, step.get())
            job.outcomes.store(OUTCOME * number + LOG_LIKELIHOOD, log_likelihood.get())

    def _target(self) -> Memory:
        """The cloud that this step leaves."""
        job, left = self.job, self.job.steps - self.step
        last = (job.last + self.number * self.cloud_words).address
        is_last = (job.last.address != 0) & ((left == 1) | ((job.work.address != 0) & (left & 1 == 1)))
        own = self.work + where(left & 1 == 1, self.places.turn, self.places.spare)
        is_given = (self.step < 0) & (job.first.address != 0)
        return Memory(where(is_given, self.source.address, where(is_last, last, own.address)))

    def _row(self, cloud: Memory, row: Value | int) -> Memory:
        return cloud + self.job.size * row

    def _start(self) -> None:
        group, log = self.group, self._row(self.cloud, self.programs.rows)
        with ir.when(self.job.first.address != 0), ir.loop(group.low + group.lane, group.high, WARP) as at:
            self.top.set(ir.greatest(log.load(at, "f"), self.top.get()))
        for slot in self.programs.start:
            with ir.when(self.job.first.address == 0), self._each_particle(self.zero) as particles:
                states = self._run(particles, slot, [[] for _ in particles.numbers])
                for at, own, sound in zip(particles.numbers, states, particles.sound, strict=True):
                    with ir.when(at < self.job.size):
                        self._store(at, own, self.zero.to_float(), sound.get())

    def _take(self, before: _Weights) -> None:
        """Resamples if the weights call for it, and then moves and scores each particle."""
        if not self.programs.step:
            return
        job, zero, rows, t = self.job, self.zero, self.programs.rows, self.told.load(Layout.T)
        resamples = emit_resamples(job.threshold, before.ess, job.size, t > 1)
        self.resampled.set(resamples)
        with ir.when(resamples):
            self._find_ends(before, t)
        latest, stride = Variable(zero), Variable(job.size)
        with self._each_particle(t) as particles:
            parents = [Variable(ir.least(at, job.size - 1)) for at in particles.numbers]
            with ir.when(resamples):
                for place, parent in enumerate(parents):
                    ahead = zero + 1 if place else stride.get()
                    latest.set(_first_above(self.weights, job.size, parent.get(), latest.get(), ahead))
                    parent.set(latest.get())
                stride.set(zero + self.together * WARP)
            states = [[self._row(self.source, row).load(each.get()) for row in range(rows)] for each in parents]
            states, scores = self._move(particles, states)
            extras = [self._run(particles, slot, states) for slot in self.programs.extras]
            for place, (at, parent) in enumerate(zip(particles.numbers, parents, strict=True)):
                with ir.when(at < job.size):
                    carried = load_if(~resamples, self._row(self.source, rows), at, before.log_mean)
                    log = where(resamples, scores[place], (carried + -before.log_mean) + scores[place])
                    derived = [value for each in extras for value in each[place]]
                    self._store(at, states[place], log, particles.sound[place].get(), derived)
                    self._follow(at, parent.get(), resamples)

    def _move(self, particles: Particles, first: list[list[Value]]) -> tuple[list[list[Value]], list[Value]]:
        """Runs the stages that are due at this step, as `cpu.propagate` does. Gives the new rows and the scores."""
        due = emit_due(self.told, self.zero + self.programs.columns)
        states = [[Variable(value) for value in own] for own in first]
        scores = [[Variable(self.zero)] for _ in first]
        particles.require(due & self.programs.lacking == 0)
        for slot in self.programs.step:
            repeats = self.told.load(Layout.SUBSTEPS) if slot.role == SUBSTEP else self.zero + 1
            count = Variable(self.zero)
            with self._repeating(count, where(due & slot.when != 0, repeats, 0), slot.role == SUBSTEP):
                found = self._run(particles, slot, [[each.get() for each in own] for own in states], count.get())
                for variables, values in zip(scores if slot.role == SCORE else states, found, strict=True):
                    for variable, value in zip(variables, values, strict=False):
                        variable.set(value)
        return [[each.get() for each in own] for own in states], [own.get().from_bits() for (own,) in scores]

    @contextmanager
    def _repeating(self, count: Variable, repeats: Value, may_be_long: bool) -> Iterator[None]:
        """A loop that counts up to `repeats`. A long one is left if the host asks, and its step is then given up."""
        with ir.loop_while(self.zero.builder, lambda: count.get() < repeats):
            yield
            count.add(1)
            if may_be_long:
                with ir.when(count.get() & (_UNHEEDING - 1) == 0):
                    self.top.set(self._unless_stopped(self.top.get()))
                    count.set(where(self.top.get() == math.inf, repeats, count.get()))

    def _unless_stopped(self, top: Value) -> Value:
        return where(atomic_load(self.job.stop) != 0, math.inf, top)

    def _run(
        self, particles: Particles, slot: Slot, states: list[list[Value]], done: Value | int = 0
    ) -> list[list[Value]]:
        told = self.told
        if slot.role == SUBSTEP:
            told = self.job.by_substep + (told.load(FIRST_SUBSTEP) + done) * self.programs.substep_width
        draw = self.zero + done * slot.compiled.draws
        return particles.run(slot.stage, states, self.constants + slot.filter_column, told + slot.step_column, draw)

    @contextmanager
    def _each_particle(self, t: Value) -> Iterator[Particles]:
        """A loop over this thread's particles. The second of the last pair may lie past the end of the cloud."""
        with ir.loop(self.group.low + self.together * self.group.lane, self.group.high, self.together * WARP) as first:
            yield Particles(first, self.together, self.keys, t)

    def _store(self, at: Value, state: list[Value], log: Value, sound: Value, derived: Sequence[Value] = ()) -> None:
        for row, value in enumerate((*state, log, *derived)):
            self._row(self.cloud, row).store(at, value)
        self.top.set(ir.greatest(where(sound, log, math.inf), self.top.get()))

    def _follow(self, at: Value, parent: Value, resampled: Value) -> None:
        """Notes a particle's parent, and gives it its parent's window, moved on by one step."""
        job = self.job
        with ir.when(resampled & (job.ancestors.address != 0)):
            job.ancestors.store(at, parent)
        if self.summariser is None:
            return
        with ir.when(resampled):
            is_eldest = load_if(parent > 0, self.weights, parent - 1, self.zero) == at
            self.distinct.add(is_eldest.cast("zext", ir.INTEGER))
        newest = self.window_row + job.window - job.followed_count
        with ir.loop(self.zero + self.window_row, newest) as row:
            self._row(self.cloud, row).store(at, self._row(self.source, row + job.followed_count).load(parent))
        with ir.loop(self.zero, job.followed_count) as which:
            self._row(self.cloud, newest + which).store(at, self._row(self.cloud, job.followed.load(which)).load(at))

    def _find_ends(self, weights: _Weights, t: Value) -> None:
        """Replaces each weight by the number of offspring up to its particle, by an exact scan of the integers."""
        job, group, key = self.job, self.group, self.keys.load(RESAMPLING_KEY)
        offset = emit_offset(job.offset, key, t)
        grid = UniformGrid._make((job.scale, weights.integers, job.size // job.copies, job.copies, offset, key, t))
        spacing, carry = emit_spacing(grid), Variable(weights.before)
        for places in group.runs():
            values = [load_if(at < job.size, self.weights, at, self.zero.to_float()) for at in places]
            integers = [emit_integer(each, job.scale) for each in values]
            own = sum(integers[1:], integers[0])
            through = group.running(own)
            reached = carry.get() + (through - own)
            carry.add(group.from_lane(through, self.zero + (WARP - 1)))
            for at, integer in zip(places, integers, strict=True):
                reached = reached + integer
                for shares in (True, False):
                    with ir.when((at < job.size) & (offset >= 0.0 if shares else offset < 0.0)):
                        self.weights.store(at, emit_end(grid, spacing, reached, shares))
        group.barrier()

    def _weigh(self, top: Value) -> _Weights:
        """As `engine.weights.weigh`."""
        job, group, log = self.job, self.group, self._row(self.cloud, self.programs.rows)
        own = Variable(self.zero)
        for places in group.runs():
            logs = [load_if(at < job.size, log, at, top) for at in places]
            for at, weight in zip(places, [emit_weight(each, top) for each in logs], strict=True):
                with ir.when(at < job.size):
                    self.weights.store(at, weight)
                    own.add(emit_integer(weight, job.scale))
        before, integers = group.pool(own.get(), operator.add)
        total, squares = group.sums(lambda at: (self.weights.load(at, "f"),) * 2, job.block, self.work)
        return _Weights(emit_log_mean(top, total, job.size), total * total / squares, total, before, integers)

    def _conclude(self, top: Value, weights: list[Variable], log_likelihood: Variable) -> None:
        """Weighs the new cloud and records the step. The predicted summaries need the weights of the step before."""
        job, zero = self.job, self.zero
        record = job.records + (self.number * job.steps + ir.greatest(self.step, 0)) * job.record_width
        with ir.loop(zero + (self.summariser is None), zero + 2) as is_filtered:
            with ir.when(is_filtered != 0):
                for variable, value in zip(weights, self._weigh(top), strict=True):
                    variable.set(value)
            found = _Weights(*(each.get() for each in weights))
            if self.summariser:
                first = where(is_filtered != 0, job.predicted_lines, 0)
                stop = where(is_filtered != 0, job.line_count, job.predicted_lines)
                with ir.when((self.step >= 0) | (job.steps == 0)), ir.loop(first, stop) as line:
                    are_equal = (is_filtered == 0) & self.resampled.get()
                    self._summarise(self.summariser, job.lines + LINE * line, are_equal, found.total, record)
        with ir.when(self.step >= 0):
            found, resampled = _Weights(*(each.get() for each in weights)), self.resampled.get().to_float()
            increment = emit_increment(found.log_mean, self.told.load(Layout.PRESENT))
            log_likelihood.add(increment)
            distinct = self.group.pool(self.distinct.get(), operator.add)[1] if self.summariser else zero
            with ir.when((job.records.address != 0) & (self.group.rank == 0)):
                for column, value in enumerate((*found[:3], resampled, distinct.to_float(), increment)):
                    record.store(column, value)

    def _summarise(
        self, summariser: summaries.Summariser, line: Memory, are_equal: Value, total: Value, record: Memory
    ) -> None:
        job, row, out = self.job, self._row(self.cloud, line.load(ROW)), record + line.load(COLUMN)
        is_integer = line.load(IS_INTEGER) != 0

        def value(at: Value) -> Value:
            return where(is_integer, row.load(at).to_float(), row.load(at, "f"))

        def weight(at: Value) -> Value:
            return where(are_equal, 1.0, self.weights.load(at, "f"))

        with ir.when(load_if(self.step >= 0, self.told, self.zero + Layout.T, self.zero) >= line.load(EARLIEST)):
            mean, variance = summariser.moments(value, weight, where(are_equal, job.size.to_float(), total), self.work)
            with ir.when(self.group.rank == 0):
                out.store(0, mean)
                out.store(1, emit_deviation(variance))
            probabilities, lists = job.probabilities.column(job.points), self.work + self.places.lists
            summariser.quantiles(value, weight, (mean, variance), probabilities, lists, out + 2)


def _first_above(ends: Memory, size: Value, place: Value, start: Value, stride: Value) -> Value:
    """The ancestor of a place. It is no earlier than `start`, and probably within `stride` of it."""
    low, high, ahead = Variable(start), Variable(ir.least(start + stride, size) - 1), Variable(stride)
    with ir.loop_while(size.builder, lambda: ends.load(high.get()) <= place):
        low.set(high.get() + 1)
        high.set(ir.least(high.get() + ahead.get(), size - 1))
        ahead.add(ahead.get())
    with ir.loop_while(size.builder, lambda: low.get() < high.get()):
        middle = (low.get() + high.get()) >> 1
        is_above = ends.load(middle) > place
        high.set(where(is_above, middle, high.get()))
        low.set(where(is_above, low.get(), middle + 1))
    return low.get()
