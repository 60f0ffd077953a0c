"""The loops that run a sampler on many particles, so that a rejection never holds up its neighbours.

A block of particles goes through short passes, each over whole vectors. In round 0 every particle has one candidate,
and a pair of particles shares a call of the generator. The particles that are still pending are then gathered. In
each later round they have a call of their own, which gives two candidates, and take the first that is accepted.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from smcframe.kernels import ir
from smcframe.kernels.elementary import emit_exp_of_moderate
from smcframe.kernels.ir import Column, Memory, Value, Variable, fma, where
from smcframe.kernels.philox import Pair, emit_pick, emit_uniforms, emit_words, interleaved, uniform_of

PENDING, SEARCHED = -math.inf, -1.0
"""What stands for a variate that rejection, or a search, has yet to find."""
SEARCH_STEPS = 112
"""A search ends here, so that rounding cannot keep it going."""

# Every method accepts more often than not, so rejection in all these rounds has a chance below 2^-200.
_ROUNDS = 100
# The attempt number from which a round takes the late digits of its uniforms.
_LATE = 1024
# Below this mean, two bounds settle most searches.
_RARE = 0.25
_BLOCK, _SCAN = 256, 32
# Four registers' worth hides latency. Two are faster where more values would be live than the registers hold.
_LANES, _FEWER_LANES = 4 * ir.REGISTER, 2 * ir.REGISTER


class Search(NamedTuple):
    """Inversion of a count of independent events, with P(k) / P(k - 1) = rise / k - fall."""

    mean: Callable[..., Value]
    series: Callable[..., Sequence[Value]]
    """From the parameters: log P(0), rise and, unless it is 0, fall."""
    finish: Callable[..., Value]
    """From k and the parameters: the variate."""


class Method(NamedTuple):
    """A sampler, as functions of one particle's values that work at any width."""

    parameters: int
    noise: Sequence[Callable[..., Pair]]
    """For each random number that a candidate needs, the function of `philox` that gives two."""
    begin: Callable[..., Value]
    """From the parameters: `PENDING`, `SEARCHED`, or the variate if it is certain or NaN."""
    attempt: Callable[..., Value]
    """From a `Candidate` and the parameters: the variate, or `PENDING`."""
    search: Search | None = None
    """If there is one, the first random number is a word of bits, and the search takes its uniform."""


class Candidate(NamedTuple):
    noise: list[Value]
    wanted: Value
    """Whether the lane's result will be used."""
    slot: Value
    late_uniform: Callable[[Value], Value]
    """One more uniform for the candidate in a slot. It costs a call of the generator, so it is for rare use."""


def emit_sample(
    method: Method, key: Value, step: Value, draw: Value, start: Value, sources: Sequence[Column], out: Column
) -> None:
    """Fills `out` for the particles from `start` on. Each of `sources` is a parameter, as long as `out`."""
    with ir.loop(start.constant(0), out.size, _BLOCK) as base:
        block = _Block(method, (key, step, draw), start + base, ir.least(out.size - base, _BLOCK))
        for source, row in zip(sources, block.parameters, strict=True):
            for at in _offsets(block.size):
                row.store(at, source.load(base + at, _LANES))
        block.run()
        for at in _offsets(block.size, _FEWER_LANES):
            out.store(base + at, block.values.load(at, "f", _FEWER_LANES))


def emit_one(method: Method, key: Value, step: Value, draw: Value, particle: Value, *parameters: Value) -> Value:
    """The variate that `emit_sample` gives one particle, in scalar code, as a thread of a GPU needs it."""
    builder, zero = particle.builder, particle.constant(0)
    value, tried = Variable(method.begin(*parameters)), Variable(zero)
    if search := method.search:
        with ir.when(value.get() == SEARCHED):
            uniform = uniform_of(emit_pick(emit_words, key, step, draw, particle))
            mean = search.mean(*parameters)
            k, known = _at_most_one(uniform, mean)
            value.set(k)
            with ir.when(~(known & (mean < _RARE))):
                log_mass, *ratio = search.series(*parameters)
                value.set(_invert(uniform, _reciprocals(zero), emit_exp_of_moderate(log_mass), *ratio))
            value.set(search.finish(value.get(), *parameters) + 0.0)
    with ir.loop_while(builder, lambda: (value.get() == PENDING) & (tried.get() <= 2 * _ROUNDS)):
        number = (tried.get() + 1) >> 1
        slot = where(number == 0, particle, 2 * particle + ((tried.get() + 1) & 1))
        attempts = enumerate(method.noise)
        noise = [emit_pick(pairs, key, step, draw, slot, number * len(method.noise) + at) for at, pairs in attempts]
        candidate = Candidate(
            noise, zero == 0, slot, lambda own: emit_pick(emit_uniforms, key, step, draw, own, _LATE + number)
        )
        value.set(method.attempt(candidate, *parameters) + 0.0)
        tried.add(1)
    return where(value.get() == PENDING, math.nan, value.get())


def _reciprocals(beside: Value) -> Memory:
    return Memory.of_floats(beside.builder, [1 / k for k in range(1, SEARCH_STEPS + 1)])


def _offsets(size: Value, lanes: int = _LANES) -> Iterator[Value]:
    with ir.loop(size.constant(0), size, lanes) as at:
        yield at


class _Block:
    """Rows on the stack. The gathered particles' parameters and values follow the block's own, twice each."""

    def __init__(self, method: Method, address: tuple[Value, Value, Value], first: Value, size: Value) -> None:
        self.method = method
        self.address = address
        self.first = first
        self.size = size
        self.zero = size.constant(0)
        self.parameters = [self._row(3) for _ in range(method.parameters)]
        self.values = self._row(3)
        self.indices = self._row(1)
        self.noise = [self._row(2) for _ in method.noise]
        self.kinds = ["i" if pairs is emit_words else "f" for pairs in method.noise]

    def _row(self, blocks: int) -> Memory:
        return Memory.on_stack(self.size.builder, blocks * _BLOCK + 2 * _SCAN + 8)

    def run(self) -> None:
        calls = Variable((self.size + (self.first & 1) + 1) >> 1)
        for at in _offsets(calls.get()):
            self.indices.store(at, ir.count_from((self.first >> 1) + at, _LANES))
        number = Variable(self.zero)
        with ir.loop_while(self.size.builder, lambda: calls.get() > 0):
            count, is_first = calls.get(), number.get() == 0
            self._draw(count, number.get())
            with ir.when(is_first):
                self._begin()
            self._attempt(where(is_first, self.size, 2 * count), number.get())
            calls.set(self.zero)
            with ir.either(is_first) as (first, later):
                with first:
                    self._find_pending(calls)
                with later:
                    self._scatter(count, calls, number.get() >= _ROUNDS)
            self._gather(calls.get())
            number.add(1)

    def _draw(self, calls: Value, number: Value) -> None:
        for which, (pairs, row) in enumerate(zip(self.method.noise, self.noise, strict=True)):
            attempt = number * len(self.noise) + which
            for at in _offsets(calls):
                row.store(2 * at, interleaved(*pairs(*self.address, self.indices.load(at, "i", _LANES), attempt)))

    def _parameters_at(self, at: Value, lanes: int = _LANES) -> list[Value]:
        return [row.load(at, "f", lanes) for row in self.parameters]

    def _begin(self) -> None:
        search = self.method.search
        for at in _offsets(self.size, _FEWER_LANES):
            parameters = self._parameters_at(at, _FEWER_LANES)
            values = self.method.begin(*parameters)
            self.values.store(at, values)
            if search:
                mean = search.mean(*parameters)
                with ir.when((mean < _RARE).any()):
                    k, known = _at_most_one(self._uniform(at), mean)
                    known = known & (mean < _RARE) & (values == SEARCHED)
                    self._settle(at, known, search.finish(k, *parameters))
        if search:
            self._search(search)

    def _uniform(self, at: Value) -> Value:
        return uniform_of(self.noise[0].load(at + (self.first & 1), "i", _FEWER_LANES))

    def _search(self, search: Search) -> None:
        """Short passes overlap their turns. The loop over k cannot, as it ends at a branch that is not foreseen."""
        offsets, count = self._row(1), Variable(self.zero)
        for at in _offsets(self.size):
            offsets.store(count.get(), at)
            count.add((self.values.load(at, "f", _LANES) == SEARCHED).any().cast("zext", ir.INTEGER))
        for at in map(offsets.load, _offsets(count.get(), 1)):
            wanted = self.values.load(at, "f", _LANES) == SEARCHED
            series = search.series(*(where(wanted, each, 0.0) for each in self._parameters_at(at)))
            rows = [self._row(1) for _ in series]
            for row, value in zip(rows, series, strict=True):
                row.store(at, value)
        for at in map(offsets.load, _offsets(count.get(), 1)):
            rows[0].store(at, emit_exp_of_moderate(rows[0].load(at, "f", _LANES)))
        reciprocals = _reciprocals(self.size)
        for first in map(offsets.load, _offsets(count.get(), 1)):
            with ir.loop(first, first + _LANES, _FEWER_LANES) as at:
                k = _invert(self._uniform(at), reciprocals, *(row.load(at, "f", _FEWER_LANES) for row in rows))
                wanted = self.values.load(at, "f", _FEWER_LANES) == SEARCHED
                self._settle(at, wanted, search.finish(k, *self._parameters_at(at, _FEWER_LANES)))

    def _settle(self, at: Value, wanted: Value, found: Value) -> None:
        """Adding 0 keeps LLVM from making this a masked store, which is slow on AMD's processors."""
        self.values.store(at, where(wanted, found, self.values.load(at, "f", found.lanes)) + 0.0)

    def _attempt(self, candidates: Value, number: Value) -> None:
        place = where(number == 0, self.zero, _BLOCK)
        parity = where(number == 0, self.first & 1, 0)

        def late_uniform(slot: Value) -> Value:
            return emit_pick(
                emit_uniforms, *self.address, 2 * self.indices.load(slot >> 1) + (slot & 1), _LATE + number
            )

        for at in _offsets(candidates):
            wanted = self.values.load(place + at, "f", _LANES) == PENDING
            with ir.when(wanted.any()):
                noise = [row.load(at + parity, kind, _LANES) for row, kind in zip(self.noise, self.kinds, strict=True)]
                candidate = Candidate(noise, wanted, ir.count_from(at + parity, _LANES), late_uniform)
                tried = self.method.attempt(candidate, *self._parameters_at(place + at))
                self._settle(place + at, wanted, tried)

    def _find_pending(self, count: Variable) -> None:
        self.values.store(self.size, self.zero.constant(0.0, ir.FLOAT).spread(_SCAN))
        for at in _offsets(self.size, _SCAN):
            for lane in ir.true_lanes(self.values.load(at, "f", _SCAN) == PENDING):
                self.indices.store(count.get(), self.first + at + lane)
                count.add(1)

    def _gather(self, count: Value) -> None:
        pending = self.zero.constant(PENDING, ir.FLOAT)
        for at in _offsets(count, 1):
            own = self.indices.load(at) - self.first
            for row in self.parameters:
                row.store(_BLOCK + 2 * at, row.load(own, "f").spread(2))
            self.values.store(_BLOCK + 2 * at, pending.spread(2))
        # The last vector is filled with harmless numbers, whose results are not wanted.
        for row in (*self.parameters, self.values):
            row.store(_BLOCK + 2 * count, pending.constant(1.0).spread(_LANES))

    def _scatter(self, waiting: Value, count: Variable, is_last: Value) -> None:
        for at in _offsets(waiting, 1):
            particle = self.indices.load(at)
            pair = self.values.load(_BLOCK + 2 * at, "f", 2)
            # A choice between vectors is never compiled as a branch, which could not be foreseen.
            value = where(pair == PENDING, ir.shuffle(pair, pair, [1, 0]), pair).lane(0)
            rejected = value == PENDING
            self.values.store(particle - self.first, where(rejected, math.nan, value))
            self.indices.store(count.get(), particle)
            count.add((rejected & ~is_last).cast("zext", ir.INTEGER))


def _at_most_one(uniform: Value, mean: Value) -> tuple[Value, Value]:
    """0 or 1, and whether the search would surely give that.

    By Bonferroni's inequalities, P(k >= 1) lies between mean - mean^2 / 2 and mean, and P(k >= 2) below mean^2 / 2.
    """
    above, pairs = 1.0 - uniform, 0.5 * mean * mean
    one = (above < mean - pairs) & (above > pairs)
    return where(one, 1.0, 0.0), one | (above > mean)


def _invert(uniform: Value, reciprocals: Memory, mass: Value, rise: Value, fall: Value | None = None) -> Value:
    """The number of partial sums of the probabilities that lie below `uniform`."""
    left, term = Variable(uniform - mass), Variable(mass)
    count, k = Variable(uniform.constant(0, ir.INTEGER)), Variable(reciprocals.address.constant(0))
    with ir.loop_while(uniform.builder, lambda: (left.get() > 0.0).any() & (k.get() < SEARCH_STEPS)):
        for _ in range(4):
            count.set(count.get() - (left.get() > 0.0).cast("sext", ir.INTEGER))
            reciprocal = reciprocals.load(k.get(), "f")
            term.set(term.get() * (rise * reciprocal if fall is None else fma(rise, reciprocal, -fall)))
            left.set(left.get() - term.get())
            k.add(1)
    # Rounding can leave the total just short of the uniform; the tiny remainder goes to 0.
    return where(left.get() > 0.0, 0.0, (count.get() | (1075 << 52)).from_bits() - 2.0**52)
