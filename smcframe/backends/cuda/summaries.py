"""The mean, the deviation and the quantiles of one row of a cloud, on the card, with the CPU's very results.

A quantile is found without a sort. One pass sums the integer weights in the bins of `kernels.quantiles`, and each
thread then lists its particles in the bins that hold a quantile. Eight passes over those lists settle the value's
bits, a byte at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from smcframe.backends.cuda.group import Group
from smcframe.backends.cuda.threads import WARP, atomic_add
from smcframe.kernels import ir, quantiles
from smcframe.kernels.ir import Memory, Value, Variable, where
from smcframe.kernels.quantiles import BINS
from smcframe.kernels.weights import emit_integer

_DIGITS = 256
_AT_ONCE = BINS // _DIGITS
"""The quantiles whose histograms of one byte fit in the room of the first."""
# What is known of a quantile: its bin, the leading bytes of its value, and the weight that is still to be reached.
_BIN, _PREFIX, _REMAINDER, _STATE = range(4)
_SIGN = -(2**63)
SHARED_WORDS = BINS + 2 * _AT_ONCE * _STATE
CONTROL_WORDS = 3 * BINS
"""The whole group's histograms, which must begin as zeros. One is filled while the last is read and another cleared."""

Reader = Callable[[Value], Value]
"""Gives a float for a particle."""


class Summariser:
    """Every thread of the group must call its methods. `shared` and `control` have the words named above."""

    def __init__(self, group: Group, shared: Memory, control: Memory, block: Value, scale: Value) -> None:
        self._group, self._threads, self._zero = group, group.threads, group.zero
        self._histogram, self._states, self._control = shared, shared + BINS, control
        self._block, self._scale = block, scale
        self._turn = Variable(self._zero)
        with self._each_bin() as at:
            self._histogram.store(at, self._zero)
        self._threads.barrier()

    def moments(self, value: Reader, weight: Reader, total: Value, sums: Memory) -> tuple[Value, Value]:
        """The mean and the variance. The second pass also corrects the mean's rounding."""
        centre, variance = Variable(total.constant(0)), Variable(total.constant(0))

        def factors(at: Value) -> tuple[Value, Value]:
            deviation = value(at) - centre.get()
            return weight(at) * deviation, deviation

        with ir.loop(self._zero, self._zero + 2):
            error, squares = (each / total for each in self._group.sums(factors, self._block, sums))
            centre.add(error)
            variance.set(squares - error * error)
        return centre.get(), variance.get()

    def quantiles(
        self,
        value: Reader,
        weight: Reader,
        moments: tuple[Value, Value],
        probabilities: ir.Column,
        lists: Memory,
        out: Memory,
    ) -> None:
        """Writes one to `out` for each probability. `lists` has a word for each particle."""
        group, zero = self._group, self._zero
        centre, inverse = quantiles.emit_standardising(moments[0], quantiles.emit_spread(*moments))

        def bin_of(at: Value) -> Value:
            return quantiles.emit_bin((value(at) - centre) * inverse)

        with ir.loop(zero, probabilities.size, _AT_ONCE) as first:
            some, listed = probabilities.part(first, first + _AT_ONCE), Variable(group.rank)
            with ir.loop(zero, zero + 9) as done:
                known, found = (self._states + ((done + side) & 1) * (_AT_ONCE * _STATE) for side in (1, 0))
                with ir.either(done > 0) as (later, at_first):
                    with later, ir.loop(zero, some.size) as which:
                        state, shift = known + _STATE * which, 64 - 8 * done
                        with self._tallying() as tally, ir.loop(group.rank, listed.get(), group.size) as place:
                            at = lists.load(place)
                            key = _key(value(at)) >> shift
                            with ir.when((bin_of(at) == state.load(_BIN)) & (key >> 8 == state.load(_PREFIX))):
                                tally(_DIGITS * which + (key & (_DIGITS - 1)), weight(at))
                    with at_first, self._tallying() as tally, ir.loop(group.rank, group.particles, group.size) as at:
                        tally(bin_of(at), weight(at))
                self._locate(self._pooled(), done == 0, some, known, found)
                with ir.when(done == 0):
                    self._list(bin_of, found, some.size, lists, listed)
            with ir.when(group.rank < some.size):
                out.store(first + group.rank, _value_of(self._states.load(_STATE * group.rank + _PREFIX)))

    @contextmanager
    def _tallying(self) -> Iterator[Callable[[Value, Value], None]]:
        """Gives a function that adds a weight to a bin. Ties are common, so a run in one bin is added at once."""
        latest, held = Variable(self._zero), Variable(self._zero)

        def flush() -> None:
            with ir.when(held.get() != 0):
                atomic_add(self._histogram, latest.get(), held.get())
            held.set(self._zero)

        def tally(place: Value, weight: Value) -> None:
            with ir.when(place != latest.get()):
                flush()
                latest.set(place)
            held.add(emit_integer(weight, self._scale))

        yield tally
        flush()

    def _pooled(self) -> Memory:
        """The sum of every block's histogram, each of which is left empty."""
        group, turn = self._group, self._turn.get()
        pooled, spent = self._control + turn * BINS, self._control + where(turn == 0, 2, turn - 1) * BINS
        self._turn.set(where(turn == 2, 0, turn + 1))
        self._threads.barrier()
        with self._each_bin() as at, ir.when(self._histogram.load(at) != 0):
            atomic_add(pooled, at, self._histogram.load(at))
            self._histogram.store(at, self._zero)
        group.barrier()
        with ir.loop(group.rank, self._zero + BINS, group.size) as at:
            spent.store(at, self._zero)
        return pooled

    def _locate(self, pooled: Memory, is_first: Value, probabilities: ir.Column, known: Memory, found: Memory) -> None:
        """In every block, a warp finds the bin in which each quantile lies."""
        group, threads, zero = self._group, self._threads, self._zero
        with ir.loop(threads.thread // WARP, probabilities.size, threads.threads // WARP) as which:
            sums, state = pooled + where(is_first, 0, _DIGITS * which), known + _STATE * which
            length = where(is_first, zero + BINS // WARP, _DIGITS // WARP)
            own, place = Variable(zero), Variable(group.lane * length)
            with ir.loop(place.get(), place.get() + length) as at:
                own.add(sums.load(at))
            reached = group.running(own.get())
            total = group.from_lane(reached, zero + (WARP - 1))
            target = where(is_first, quantiles.emit_target(probabilities.get(which), total), state.load(_REMAINDER))
            left = Variable(target - (reached - own.get()))
            with ir.when((left.get() > 0) & (target <= reached)):
                with ir.loop_while(zero.builder, lambda: sums.load(place.get()) < left.get()):
                    left.add(-sums.load(place.get()))
                    place.add(1)
                new = found + _STATE * which
                new.store(_BIN, where(is_first, place.get(), state.load(_BIN)))
                new.store(_PREFIX, where(is_first, 0, (state.load(_PREFIX) << 8) | place.get()))
                new.store(_REMAINDER, left.get())
        threads.barrier()

    def _list(self, bin_of: Reader, states: Memory, count: Value, lists: Memory, listed: Variable) -> None:
        """A thread's list takes the places of its own particles, so it cannot overflow."""
        group = self._group
        with ir.loop(group.rank, group.particles, group.size) as at:
            own, is_wanted = bin_of(at), Variable(at != at)
            with ir.loop(self._zero, count) as which:
                is_wanted.set(is_wanted.get() | (own == states.load(_STATE * which + _BIN)))
            with ir.when(is_wanted.get()):
                lists.store(listed.get(), at)
                listed.add(group.size)

    def _each_bin(self) -> AbstractContextManager[Value]:
        return ir.loop(self._threads.thread, self._zero + BINS, self._threads.threads)


def _key(value: Value) -> Value:
    """Bits that rise with the value, as an unsigned integer. -0.0 and 0.0 are one value."""
    bits = (value + 0.0).bits()
    return bits ^ (bits.shift_signed(63) | _SIGN)


def _value_of(key: Value) -> Value:
    return where(key < 0, key ^ _SIGN, ~key).from_bits()
