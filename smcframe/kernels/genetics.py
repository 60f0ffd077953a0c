"""The genetic filter's coding, pairing and bit operations. A code is an unsigned fixed-point number in an int64."""

from __future__ import annotations

import numpy as np

from smcframe.kernels.jit import kernel


@kernel
def encode(values: np.ndarray, low: float, high: float, bits: int) -> np.ndarray:
    """The nearest of 2^bits even points from `low` to `high`."""
    top, codes = float((1 << bits) - 1), np.empty(len(values), np.int64)
    for i in range(len(values)):
        codes[i] = int(np.rint(min(max((values[i] - low) / (high - low), 0.0), 1.0) * top))
    return codes


@kernel
def decode(codes: np.ndarray, low: float, high: float, bits: int) -> np.ndarray:
    top, values = float((1 << bits) - 1), np.empty(len(codes))
    for i in range(len(codes)):
        share = codes[i] / top
        values[i] = min(max((1.0 - share) * low + share * high, low), high)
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
def _alike(codes: np.ndarray, a: int, b: int) -> bool:
    differing = 0
    for row in range(len(codes)):
        differing |= codes[row, a] ^ codes[row, b]
    return differing == 0


@kernel
def pair(codes: np.ndarray, order: np.ndarray) -> np.ndarray:
    """As many pairs of unlike particles as there can be, from neighbours in `order`, as two rows.

    A particle that meets its like waits for the next one that differs. So all that wait are alike, and any that
    are left at the end part other pairs to get a mate.
    """
    pairs, waiting = np.empty((2, len(order) // 2), np.int64), np.empty(len(order), np.int64)
    made = left = 0
    for particle in order:
        if left and not _alike(codes, waiting[left - 1], particle):
            pairs[0, made], pairs[1, made] = waiting[left - 1], particle
            made, left = made + 1, left - 1
        else:
            waiting[left] = particle
            left += 1
    for at in range(made):
        if left < 2:
            break
        if not (_alike(codes, waiting[0], pairs[0, at]) or _alike(codes, waiting[0], pairs[1, at])):
            pairs[0, made], pairs[1, made] = waiting[left - 1], pairs[1, at]
            pairs[1, at] = waiting[left - 2]
            made, left = made + 1, left - 2
    return pairs[:, :made]
