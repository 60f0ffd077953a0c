"""Random numbers with an address, from Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).

The key is the generator's key. The four words of the counter are:

0. the low 32 bits of an index;
1. its next 16 bits, and above them the attempt (below 2^16);
2. the step, modulo 2^32;
3. the draw number, modulo 2^32.

One call gives two uniforms. For a plain draw the attempt is 0, and the index is that of a pair of particles: the even
one takes the first uniform, or the cosine of the Box-Muller pair, and the odd one the second, or the sine. Later
attempts belong to the rejection samplers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from smcframe.kernels.elementary import emit_log_of_normal, emit_sincos_turns
from smcframe.kernels.ir import WIDE, Column, Memory, Value, count_from, inline, loop, shuffle, sqrt, where
from smcframe.kernels.jit import kernel

# Particles in one turn of a loop. Several registers' worth hides the latency of the ten dependent rounds;
# more than the registers hold takes up to twice as long.
LANES = 64 if WIDE else 16
_CHUNK, _PAIRS = 128, 32 if WIDE else 16
_WORD = 2**32 - 1
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)

Pair = tuple[Value, Value]


def emit_philox(key: Value, counter: Sequence[Value]) -> Pair:
    """The generator's four output words, as two 64-bit integers with the earlier word high.

    Each word sits in a 64-bit lane whose upper half is ignored, so a round is two widening multiplications,
    two shifts and two three-way exclusive ors.
    """
    a, b, c, d = counter
    low, high = key, key >> 32
    for _ in range(10):
        first, second = (a & _WORD) * _MULTIPLIERS[0], (c & _WORD) * _MULTIPLIERS[1]
        a, b, c, d = (second >> 32) ^ b ^ low, second, (first >> 32) ^ d ^ high, first
        low, high = low + _KEY_STEPS[0], high + _KEY_STEPS[1]
    return (a << 32) | (b & _WORD), (c << 32) | (d & _WORD)


def emit_words(key: Value, step: Value, draw: Value, index: Value, attempt: Value | int = 0) -> Pair:
    """The two words of 64 random bits at an address."""
    return emit_philox(key, (index, (index >> 32) | (attempt << 16), step, draw))


def uniform_of(word: Value) -> Value:
    """From a word's upper 52 bits, an odd multiple of 2^-53, so never 0, 1/2 or 1."""
    return ((word >> 12) | (1023 << 52)).from_bits() - (1 - 2.0**-53)


def emit_uniforms(key: Value, step: Value, draw: Value, index: Value, attempt: Value | int = 0) -> Pair:
    """The two uniforms at an address."""
    first, second = emit_words(key, step, draw, index, attempt)
    return uniform_of(first), uniform_of(second)


def emit_normals(key: Value, step: Value, draw: Value, index: Value, attempt: Value | int = 0) -> Pair:
    """The two standard normals at an address, by Box and Muller's transform. Neither is ever 0."""
    first, second = emit_uniforms(key, step, draw, index, attempt)
    return _box_muller(emit_log_of_normal(first), second)


def _box_muller(log_uniform: Value, turns: Value) -> Pair:
    radius = sqrt(log_uniform * -2.0)
    sine, cosine = emit_sincos_turns(turns)
    return radius * cosine, radius * sine


def interleaved(even: Value, odd: Value) -> Value:
    return shuffle(even, odd, [lane // 2 + even.lanes * (lane % 2) for lane in range(2 * even.lanes)])


def emit_run(pairs: Callable[..., Pair], key: Value, step: Value, draw: Value, first: Value, lanes: int) -> Value:
    """`emit_uniforms` or `emit_normals`, for `lanes` particles from the even particle `first` on."""
    return interleaved(*pairs(key, step, draw, count_from(first >> 1, lanes // 2)))


@contextmanager
def runs(start: Value, out: Column, lanes: int = LANES) -> Iterator[Value]:
    """A loop over offsets into `out` at which the particle is even: from -1, if `start` is odd."""
    with loop(-(start & 1), out.size, lanes) as offset:
        yield offset


@contextmanager
def normal_runs(key: Value, step: Value, draw: Value, start: Value, out: Column) -> Iterator[Pair]:
    """A loop over offsets into `out`, each with the standard normals of the particles from there on.

    Three short loops over a chunk are a sixth faster than one long one, whose turns cannot overlap.
    """
    radii, turns = (Memory.on_stack(key.builder, _CHUNK) for _ in range(2))
    zero = start.constant(0)
    with runs(start, out, 2 * _CHUNK) as base:
        left = (out.size - base + 1) >> 1
        pairs = where(left < _CHUNK, left, _CHUNK)
        with loop(zero, pairs, _PAIRS) as at:
            uniforms = emit_uniforms(key, step, draw, count_from(((start + base) >> 1) + at, _PAIRS))
            radii.store(at, uniforms[0])
            turns.store(at, uniforms[1])
        with loop(zero, pairs, _PAIRS) as at:
            radii.store(at, emit_log_of_normal(radii.load(at, "f", _PAIRS)))
        with loop(zero, pairs, _PAIRS // 2) as at:
            normals = _box_muller(radii.load(at, "f", _PAIRS // 2), turns.load(at, "f", _PAIRS // 2))
            yield base + 2 * at, interleaved(*normals)


def emit_fill_uniform(key: Value, step: Value, draw: Value, start: Value, out: Column) -> None:
    with runs(start, out) as offset:
        out.store(offset, emit_run(emit_uniforms, key, step, draw, start + offset, LANES))


def emit_fill_normal(key: Value, step: Value, draw: Value, start: Value, out: Column) -> None:
    with normal_runs(key, step, draw, start, out) as (offset, normals):
        out.store(offset, normals)


def emit_fill_normal_draws(key: Value, step: Value, draw: Value, pair: Value, even: Column, odd: Column) -> None:
    with loop(draw.constant(0), even.size, LANES // 2) as at:
        for column, normals in zip(
            (even, odd), emit_normals(key, step, count_from(draw + at, LANES // 2), pair), strict=True
        ):
            column.store(at, normals)


def emit_pick(
    pairs: Callable[..., Pair], key: Value, step: Value, draw: Value, particle: Value, attempt: Value | int = 0
) -> Value:
    """`emit_uniforms` or `emit_normals`, for any particles."""
    even, odd = pairs(key, step, draw, particle >> 1, attempt)
    return where((particle & 1) == 0, even, odd)


def _picker(pairs: Callable[..., Pair]) -> Any:
    return inline(lambda *address: emit_pick(pairs, *address), "iiii->f")


_fill_uniform, _fill_normal = inline(emit_fill_uniform, "iiiic->"), inline(emit_fill_normal, "iiiic->")
_fill_normal_draws = inline(emit_fill_normal_draws, "iiiicc->")
# For kernels: (key, step, draw, particle) gives what the array kernels give that particle.
uniform_at, normal_at = _picker(emit_uniforms), _picker(emit_normals)
# For kernels: (key, step, draw, index, attempt) gives both uniforms of one call.
uniforms_at = inline(emit_uniforms, "iiiii->ff")


@kernel
def fill_uniform(key: int, step: int, draw: int, start: int, out: np.ndarray) -> None:
    """Fill the contiguous float64 array `out` with uniforms in (0, 1), for the particles from `start` on."""
    _fill_uniform(key, step, draw, start, out)


@kernel
def fill_normal(key: int, step: int, draw: int, start: int, out: np.ndarray) -> None:
    """Fill the contiguous float64 array `out` with standard normals, for the particles from `start` on."""
    _fill_normal(key, step, draw, start, out)


@kernel
def fill_normal_draws(key: int, step: int, draw: int, pair: int, out: np.ndarray) -> None:
    """The same normals, with a row for each particle from 2 `pair` on, and a column for each draw from `draw` on.

    With a few particles of many rows, only the draws can fill a vector.
    """
    for at in range(len(out) // 2):
        _fill_normal_draws(key, step, draw, pair + at, out[2 * at], out[2 * at + 1])
