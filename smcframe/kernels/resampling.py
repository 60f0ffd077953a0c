"""Ancestors from weights, with no search and no branch that depends on the data.

A particle whose running share of the weight is p / size has its offspring end at floor(p + offset). Marking
where each particle's offspring begin and taking a running maximum then gives every ancestor.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smcframe.kernels.jit import kernel
from smcframe.kernels.philox import uniform_at
from smcframe.kernels.weighing import integer_weight

_CHUNK = 1024  # particles whose ends stay in the first-level cache


class Comb(NamedTuple):
    """`size` teeth across integer weights that sum to `total`. Each tooth picks `copies` offspring."""

    scale: float
    total: int
    size: int
    copies: int
    offset: float
    """Every tooth's offset, or -1 if each has its own, drawn from `key` and `step`."""
    key: int
    step: int


@kernel
def to_ends(comb: Comb, sums: np.ndarray) -> None:
    """Replaces running sums of integer weights by the number of offspring up to each."""
    _, total, size, copies, offset, key, step = comb
    ratio = size / total
    # Two loops, so that the usual one has no generator in it.
    if offset >= 0.0:
        for index in range(len(sums)):
            position = sums[index] * ratio
            tooth = np.floor(position)
            end = np.int64(tooth + (position - tooth + offset >= 1.0))
            sums[index] = (size if sums[index] == total else min(end, size)) * copies
    else:
        for index in range(len(sums)):
            position = sums[index] * ratio
            tooth = np.floor(position)
            end = np.int64(tooth + (position - tooth + uniform_at(key, step, 0, np.int64(tooth)) >= 1.0))
            sums[index] = (size if sums[index] == total else min(end, size)) * copies


@kernel
def fill_ends(comb: Comb, weights: np.ndarray, before: int, ends: np.ndarray) -> int:
    """Where each particle's offspring begin, and at last where they end. Gives the running sum after them."""
    scale, after = comb.scale, ends[1:]
    for index in range(len(weights)):
        after[index] = integer_weight(weights[index], scale)
    ends[0] = before
    for index in range(len(weights)):
        before += after[index]
        after[index] = before
    to_ends(comb, ends)
    return before


@kernel
def fill_ancestors(comb: Comb, weights: np.ndarray, before: int, first: int, low: int, out: np.ndarray) -> int:
    """Writes the ancestors that `weights` give to the offspring numbered from `low`, which `out` holds.

    `before` is the integer weight ahead of these particles, and `first` the number of the first. Gives how many
    of them have offspring.
    """
    buffer = np.empty(_CHUNK + 1, np.int64)
    fertile = 0
    for start in range(0, len(weights), _CHUNK):
        chunk = weights[start : start + _CHUNK]
        count = len(chunk)
        ends = buffer[: count + 1]
        before = fill_ends(comb, chunk, before, ends)
        after = ends[1:]
        for index in range(count):
            fertile += after[index] > ends[index]
        begin, stop = max(ends[0] - low, 0), min(ends[count] - low, len(out))
        if begin >= stop:
            continue
        while ends[count - 1] - low >= stop:
            count -= 1
        part = out[begin:stop]
        for index in range(len(part)):
            part[index] = 0
        for index in range(count):
            out[np.uint64(max(ends[index] - low, 0))] = first + start + index
        latest = 0
        for index in range(len(part)):
            latest = max(latest, part[index])
            part[index] = latest
    return fertile


@kernel
def merge(weights: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The particle under each of the rising `positions` in [0, 1]. One of weight zero is never picked."""
    total, last = 0.0, 0
    for index in range(len(weights)):
        total += weights[index]
        last = index if weights[index] > 0.0 else last
    ancestors = np.empty(len(positions), np.int64)
    index, reached = 0, weights[0]
    for offspring in range(len(positions)):
        while reached <= positions[offspring] * total and index < last:
            index += 1
            reached += weights[index]
        ancestors[offspring] = index
    return ancestors


@kernel
def gather(rows: np.ndarray, indices: np.ndarray, first: int, out: np.ndarray, low: int, high: int) -> None:
    """out[:, low:high] = rows[:, indices[low:high] - first]. The indices are not checked."""
    picks = indices[low:high]
    for row in range(len(rows)):
        source, target = rows[row], out[row][low:high]
        for index in range(len(picks)):
            target[index] = source[np.uint64(picks[index] - first)]


@kernel
def shared_uniform(key: int, step: int) -> float:
    """The one uniform that all the teeth share."""
    return uniform_at(key, step, 1, 0)
