"""The genetic filter's operators on integer codes (Higuchi, 1997), for Python and for the compiled loop."""

from __future__ import annotations

from typing import Any

import numpy as np

from smcframe.kernels import ir
from smcframe.kernels.ir import Column, Memory, Value, Variable, where
from smcframe.kernels.jit import kernel
from smcframe.kernels.philox import emit_fill_uniform

# A table of floats says what to breed: a head, and then a row for each gene.
GENES, BITS, CREEPS, HEAD = range(4)
ROW, IS_INTEGER, LOW, HIGH, CROSSOVER, MUTATION, GENE = range(7)
_FIRST_DRAW = 4
"""The draw numbers before this are the resampling's, whose key it shares."""


def emit_encode(value: Value, low: Value, high: Value, bits: Value) -> Value:
    """The nearest of 2^bits even points from `low` to `high`."""
    share = ir.least(ir.greatest((value - low) / (high - low), 0.0), 1.0)
    return ir.call("rint", share * _top(bits)).to_integer()


def emit_decode(code: Value, low: Value, high: Value, bits: Value) -> Value:
    share = code.to_float() / _top(bits)
    return ir.least(ir.greatest((1.0 - share) * low + share * high, low), high)


def _top(bits: Value) -> Value:
    return ((bits.constant(1) << bits) - 1).to_float()


def emit_pair(codes: Memory, genes: Value, size: Value, order: Memory, pairs: Memory, waiting: Memory) -> Value:
    """Writes as many pairs of unlike particles as there can be, from neighbours in `order`, and gives their number.

    A particle that meets its like waits for the next one that differs. So all that wait are alike, and any that
    are left at the end part other pairs to get a mate.
    """
    zero = size.constant(0)
    made, left = Variable(zero), Variable(zero)

    def differ(one: Value, other: Value) -> Value:
        bits = Variable(zero)
        with ir.loop(zero, genes) as gene:
            bits.set(bits.get() | (codes.load(gene * size + one) ^ codes.load(gene * size + other)))
        return bits.get() != 0

    def marry(one: Value, other: Value) -> None:
        pairs.store(2 * made.get(), one)
        pairs.store(2 * made.get() + 1, other)

    with ir.loop(zero, size) as at:
        particle = order.load(at)
        waiting.store(left.get(), particle)
        mate = waiting.load(ir.greatest(left.get() - 1, 0))
        marry(mate, particle)
        matched = differ(mate, particle)
        made.add(where(matched, zero + 1, 0))
        left.add(where(matched, zero - 1, 1))
    with ir.loop(zero, made.get()) as at, ir.when(left.get() > 1):
        second = pairs.load(2 * at + 1)
        with ir.when(differ(waiting.load(0), pairs.load(2 * at)) & differ(waiting.load(0), second)):
            marry(waiting.load(left.get() - 1), second)
            pairs.store(2 * at + 1, waiting.load(left.get() - 2))
            made.add(1)
            left.add(-2)
    return made.get()


def emit_breed(table: Memory, codes: Memory, size: Value, key: Value, t: Value, scratch: Memory) -> None:
    """One-point crossover and then mutation, in place. A uniform below a rate also says where the operator acts."""
    zero, genes, bits = size.constant(0), _whole(table, GENES), _whole(table, BITS)
    uniforms, order, waiting, pairs = (scratch + row * size for row in range(4))

    def draw(number: Value, count: Value) -> None:
        emit_fill_uniform(key, t, number + _FIRST_DRAW, zero, uniforms.column(count))

    draw(zero, size)
    with ir.loop(zero, size) as at:  # the shuffle of Fisher and Yates
        other = (uniforms.load(at, "f") * (at + 1).to_float()).to_integer()
        order.store(at, order.load(other))
        order.store(other, at)
    count = emit_pair(codes, genes, size, order, pairs, waiting)
    with ir.loop(zero, genes) as gene:
        row, facts = codes + gene * size, table + (HEAD + gene * GENE)
        draw(2 * gene + 1, count)
        with ir.loop(zero, count) as at:
            share = uniforms.load(at, "f") / facts.load(CROSSOVER, "f")
            with ir.when(share < 1.0):
                mates, site = (
                    [pairs.load(2 * at + side) for side in range(2)],
                    (share * (bits - 1).to_float()).to_integer(),
                )
                differing = (row.load(mates[0]) ^ row.load(mates[1])) & (((zero + 2) << site) - 1)
                for mate in mates:
                    row.store(mate, row.load(mate) ^ differing)
        draw(2 * gene + 2, size)
        with ir.loop(zero, size) as at:
            share = uniforms.load(at, "f") / facts.load(MUTATION, "f")
            with ir.when(share < 1.0):
                choice, code = (share * (2 * bits).to_float()).to_integer(), row.load(at)
                worth = (zero + 1) << (choice >> 1)
                crept = code + where(choice & 1 == 0, worth, -worth)
                row.store(at, where(_whole(table, CREEPS) == 0, code ^ worth, where(crept >> bits == 0, crept, code)))


def emit_generation(table: Memory, rows: Memory, size: Value, key: Value, t: Value, scratch: Memory) -> None:
    """Codes the genes among a cloud's rows, breeds them, and writes their new values back."""
    zero, genes, bits = size.constant(0), _whole(table, GENES), _whole(table, BITS)
    for encodes in (True, False):
        with ir.loop(zero, genes) as gene:
            facts, codes = table + (HEAD + gene * GENE), scratch + gene * size
            row, is_integer = Memory(rows.load(_whole(facts, ROW))), _whole(facts, IS_INTEGER) != 0
            coding = facts.load(LOW, "f"), facts.load(HIGH, "f"), bits
            with ir.loop(zero, size) as at:
                if encodes:
                    codes.store(at, emit_encode(where(is_integer, row.load(at).to_float(), row.load(at, "f")), *coding))
                else:
                    value = emit_decode(codes.load(at), *coding)
                    row.store(at, where(is_integer, ir.call("rint", value).to_integer(), value.bits()))
        if encodes:
            emit_breed(table, scratch, size, key, t, scratch + genes * size)


def _whole(table: Memory, at: int) -> Value:
    return table.load(at, "f").to_integer()


def _on_memory(emit: Any, signature: str) -> Any:
    return ir.inline(lambda *given: emit(*(a.memory if isinstance(a, Column) else a for a in given)), signature)


_encode, _decode = ir.inline(emit_encode, "fffi->i"), ir.inline(emit_decode, "iffi->f")
_pair, _breed = _on_memory(emit_pair, "ciiccc->i"), _on_memory(emit_breed, "cciiic->")


@kernel
def encode(values: np.ndarray, low: float, high: float, bits: int) -> np.ndarray:
    codes = np.empty(len(values), np.int64)
    for i in range(len(values)):
        codes[i] = _encode(values[i], low, high, bits)
    return codes


@kernel
def decode(codes: np.ndarray, low: float, high: float, bits: int) -> np.ndarray:
    values = np.empty(len(codes))
    for i in range(len(codes)):
        values[i] = _decode(codes[i], low, high, bits)
    return values


@kernel
def swap_low_bits(first: np.ndarray, second: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's children: the lowest `sites` bits change places."""
    differing = (first ^ second) & ((1 << sites) - 1)
    return first ^ differing, second ^ differing


@kernel
def flip_bits(codes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Point 1 is the lowest bit."""
    return codes ^ (1 << (points - 1))


@kernel
def pair(codes: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The pairs of `emit_pair`, as two rows."""
    pairs, waiting = np.empty((len(order) // 2 + 1, 2), np.int64), np.empty(len(order), np.int64)
    return pairs[: _pair(np.ascontiguousarray(codes), len(codes), len(order), order, pairs, waiting)].T


@kernel
def breed(table: np.ndarray, codes: np.ndarray, key: int, t: int) -> None:
    _breed(table, codes, codes.shape[1], key, t, np.empty(4 * codes.shape[1] + 2, np.int64))
