"""The threads that work on one filter, and what they work out together.

A group is one thread block, or several that meet at a barrier in the card's memory. No result depends on its size:
integers and maxima are the same in any order, and floats are added in the order of the CPU's code.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any

from smcframe.backends.cuda.threads import THREADS, WARP, Threads, atomic_add, atomic_load
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable, where
from smcframe.kernels.weights import LANES

Combine = Callable[[Value, Value], Value]
Pair = tuple[Value, Value]
_WARPS = THREADS // WARP
SHARED_WORDS = 2 * _WARPS
"""What a group takes from the start of each block's shared memory."""
RUN = 4
"""A thread reads so many neighbouring numbers before it uses any, which hides the latency of memory."""


def control_words(blocks: Any) -> Any:
    """The words through which a group of so many thread blocks meets. They must begin as zeros."""
    return 1 + 2 * blocks


def sum_words(blocks: Any) -> Any:
    """The scratch space of `Group.sums`, for so many blocks of particles."""
    return 8 * blocks + 16


def load_if(inside: Value, memory: Memory, at: Value, otherwise: Value) -> Value:
    found = Variable(otherwise)
    with ir.when(inside):
        found.set(memory.load(at, "f" if otherwise.element == ir.FLOAT else "i"))
    return found.get()


class Group:
    """Every thread of the group must call each of these methods, in the same order.

    Each warp has a stretch of neighbouring particles, from `low` up to `high`, which may be empty.
    """

    def __init__(self, threads: Threads, blocks: Value, control: Memory, particles: Value) -> None:
        self.threads, self.blocks, self.particles, self._control = threads, blocks, particles, control
        self.zero = blocks.constant(0)
        self.block = threads.block - threads.block // blocks * blocks
        self.rank = self.block * threads.threads + threads.thread
        self.size = blocks * threads.threads
        self.lane = threads.thread & (WARP - 1)
        self._warps = self.size // WARP
        self._dealt = threads.thread // WARP * blocks + self.block
        """This warp's turn when work is dealt out, such that a little work spreads over many multiprocessors."""
        length = ((particles + self._warps - 1) // self._warps + (RUN * WARP - 1)) & -(RUN * WARP)
        self.low = self.rank // WARP * length
        self.high = ir.least(self.low + length, particles)
        self._arrivals = Variable(self.zero)
        self._turn = Variable(self.zero)

    def runs(self) -> Iterator[list[Value]]:
        """A `for` loop over this warp's particles, `RUN` for each thread at a time. The last may lie past `high`."""
        with ir.loop(self.low, self.high, RUN * WARP) as first:
            yield [first + RUN * self.lane + offset for offset in range(RUN)]

    def barrier(self) -> None:
        threads = self.threads
        threads.barrier()
        with ir.when(self.blocks > 1):
            self._arrivals.add(self.blocks)
            with ir.when(threads.thread == 0):
                threads.fence()
                atomic_add(self._control, 0, self.zero + 1)
                with ir.loop_while(self.zero.builder, lambda: atomic_load(self._control) < self._arrivals.get()):
                    threads.pause()
                threads.fence()
            threads.barrier()

    def from_lane(self, value: Value, lane: Value) -> Value:
        if value.element == ir.FLOAT:
            return self.threads.shuffle(value.bits(), lane).from_bits()
        return self.threads.shuffle(value, lane)

    def of_warp(self, value: Value, combine: Combine, gaps: tuple[int, ...] = (1, 2, 4, 8, 16)) -> Value:
        """Combines the lanes that are each of these gaps apart, in turn. Every lane gets the result."""
        for gap in gaps:
            value = combine(value, self.from_lane(value, self.lane ^ gap))
        return value

    def running(self, value: Value) -> Value:
        """The sum of the integers of this lane and those before it."""
        for gap in (1, 2, 4, 8, 16):
            value = value + where(self.lane >= gap, self.from_lane(value, (self.lane - gap) & (WARP - 1)), 0)
        return value

    def pool(self, value: Value, combine: Combine, nothing: float = 0) -> Pair:
        """Combines a value of each thread. Gives that of the warps before this one, and of all. It is a barrier too."""
        threads, turn, start = self.threads, self._next_turn(), value.constant(nothing)
        value, own, warp = self.of_warp(value, combine), threads.shared + turn * _WARPS, threads.thread // WARP
        with ir.when(self.lane == 0):
            own.store(warp, value)
        threads.barrier()
        before, total = map(Variable, _combined(own, (self.zero, threads.threads // WARP, 1), warp, combine, start))
        with ir.when(self.blocks > 1):
            slots = self._control + (1 + turn * self.blocks)
            with ir.when(threads.thread == 0):
                slots.store(self.block, total.get())
            self.barrier()
            earlier, every = _combined(slots, (self.lane, self.blocks, WARP), self.block, combine, start)
            before.set(combine(self.of_warp(earlier, combine), before.get()))
            total.set(self.of_warp(every, combine))
        return before.get(), total.get()

    def sums(self, factors: Callable[[Value], Pair], block: Value, scratch: Memory) -> Pair:
        """The sums of a and of a b over all the particles, where `factors` gives a and b. It is a barrier too.

        As in `kernels.weights`, each block of particles is summed in 16 lanes, here by half a warp, and the blocks
        are then added in a tree of siblings.
        """
        count = Variable((self.particles + block - 1) // block)
        level = Variable((scratch + self._next_turn() * (sum_words(count.get()) >> 1)).address)
        with ir.loop(2 * self._dealt, count.get(), 2 * self._warps) as even:
            number, lane = even + self.lane // LANES, self.lane & (LANES - 1)
            own = _lane_sums(factors, number * block + lane, ir.least((number + 1) * block, self.particles))
            found = [self.of_warp(each, operator.add, (8, 4, 2, 1)) for each in own]
            _store_pair((lane == 0) & (number < count.get()), Memory(level.get()) + 2 * number, found)
        self.barrier()
        with ir.loop_while(block.builder, lambda: count.get() > WARP):
            nodes, parents = Memory(level.get()), (count.get() + (WARP - 1)) // WARP
            above = nodes + 2 * count.get()
            with ir.loop(self._dealt, parents, self._warps) as parent:
                _store_pair(self.lane == 0, above + 2 * parent, self._subtree(nodes, parent, count.get()))
            self.barrier()
            level.set(above.address)
            count.set(parents)
        totals = [Variable(Memory(level.get()).load(side, "f")) for side in range(2)]
        with ir.when(count.get() > 1):
            for total, value in zip(totals, self._subtree(Memory(level.get()), self.zero, count.get()), strict=True):
                total.set(value)
        return totals[0].get(), totals[1].get()

    def _subtree(self, nodes: Memory, parent: Value, count: Value) -> list[Value]:
        """The two sums over 32 nodes. Zeros in place of those past `count` leave the tree's sums as they are."""
        node, nothing = WARP * parent + self.lane, self.zero.to_float()
        return [self.of_warp(load_if(node < count, nodes, 2 * node + side, nothing), operator.add) for side in range(2)]

    def _next_turn(self) -> Value:
        """Buffers take turns, since a slow thread may still be reading what the last meeting left."""
        self._turn.set(self._turn.get() ^ 1)
        return self._turn.get()


def _combined(words: Memory, span: tuple[Value, Value, int], own: Value, combine: Combine, start: Value) -> Pair:
    """Over a range of words: those before `own`, and all."""
    before, total = Variable(start), Variable(start)
    with ir.loop(*span) as at:
        total.set(combine(total.get(), words.load(at, "f" if start.element == ir.FLOAT else "i")))
        before.set(where(at < own, total.get(), before.get()))
    return before.get(), total.get()


def _lane_sums(factors: Callable[[Value], Pair], first: Value, stop: Value) -> Pair:
    plain, products = (Variable(first.constant(0, ir.FLOAT)) for _ in range(2))
    at = Variable(first)
    for turns in (8, 1):  # the additions must wait for one another, but eight loads need not
        with ir.loop_while(first.builder, lambda turns=turns: at.get() + (turns - 1) * LANES < stop):  # type: ignore[misc]
            for a, b in [factors(at.get() + turn * LANES) for turn in range(turns)]:
                plain.add(a)
                products.set(ir.fma(a, b, products.get()))
            at.add(turns * LANES)
    return plain.get(), products.get()


def _store_pair(condition: Value, memory: Memory, values: list[Value]) -> None:
    with ir.when(condition):
        for at, value in enumerate(values):
            memory.store(at, value)
