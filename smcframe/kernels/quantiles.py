"""Exact weighted quantiles without a sort.

One pass bins the values and sums integer weights by bin. A second collects the few values in the bins that hold
a quantile, and a selection among those finds it. The bins only affect the time taken, never the answer.
"""

from __future__ import annotations

import numpy as np

from smcframe.kernels.ir import Value, inline, where
from smcframe.kernels.jit import kernel
from smcframe.kernels.weighing import integer_weight

BINS = 2048
_CHUNK = 1024


def _emit_bin(z: Value) -> Value:
    """Bins that widen with the distance from zero, 64 to an octave, so that heavy tails cost nothing."""
    distance = ((abs(z) + 2.0**-6).bits() >> 46) - ((1023 - 6) << 6)
    distance = where(distance < BINS // 2, distance, BINS // 2 - 1)
    return where(z < 0.0, BINS // 2 - 1 - distance, BINS // 2 + distance)


_bin = inline(_emit_bin, "f->i")


@kernel
def histogram(
    values: np.ndarray, weights: np.ndarray, scale: float, centre: float, spread: float, bins: np.ndarray
) -> np.ndarray:
    """Fills `bins` with each value's bin, and gives each bin's integer weight."""
    inverse = 1.0 / spread
    if not (abs(centre) < np.inf and 0.0 < inverse < np.inf):
        centre, inverse = (centre if abs(centre) < np.inf else 0.0), 1.0
    sums, integers = np.zeros(BINS, np.int64), np.empty(_CHUNK, np.int64)
    for start in range(0, len(values), _CHUNK):
        stop = start + _CHUNK
        some, their_weights, their_bins = values[start:stop], weights[start:stop], bins[start:stop]
        for index in range(len(some)):
            their_bins[index] = _bin((some[index] - centre) * inverse)
            integers[index] = integer_weight(their_weights[index], scale)
        for index in range(len(some)):
            sums[their_bins[index]] += integers[index]
    return sums


@kernel
def locate(sums: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each rising probability, its bin and the weight within that bin that reaches it."""
    total = 0
    for index in range(len(sums)):
        total += sums[index]
    found, remainders = np.empty(len(probabilities), np.int64), np.empty(len(probabilities), np.int64)
    index, below = 0, 0
    for which in range(len(probabilities)):
        target = min(max(np.int64(np.ceil(probabilities[which] * total)), 1), total)
        while below + sums[index] < target:
            below += sums[index]
            index += 1
        found[which], remainders[which] = index, target - below
    return found, remainders


@kernel
def members(bins: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The positions of the values whose bins are wanted."""
    is_wanted = np.zeros(BINS, np.uint8)
    for index in range(len(wanted)):
        is_wanted[wanted[index]] = 1
    positions, count = np.empty(len(bins) + 1, np.uint32), np.uint64(0)
    for index in range(len(bins)):
        positions[count] = index
        count += np.uint64(is_wanted[bins[index]])
    return positions[:count]


@kernel
def select(values: np.ndarray, integers: np.ndarray, target: int) -> float:
    """The least value up to which the integer weights reach `target`. Overwrites both arrays."""
    count, turn = len(values), np.uint64(1)
    while True:
        # Scrambled, since particles may well arrive sorted.
        turn = turn * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        pivot = values[(turn >> np.uint64(33)) % np.uint64(count)]
        below = through = 0
        for index in range(count):
            below += integers[index] * (values[index] < pivot)
            through += integers[index] * (values[index] <= pivot)
        if below < target <= through:
            return pivot + 0.0  # -0.0 and 0.0 are one value
        lower, kept = target <= below, np.uint64(0)
        for index in range(count):
            value = values[index]
            values[kept], integers[kept] = value, integers[index]
            kept += np.uint64(value < pivot if lower else value > pivot)
        count, target = np.int64(kept), target if lower else target - through


@kernel
def finish(
    values: np.ndarray,
    weights: np.ndarray,
    scale: float,
    bins: np.ndarray,
    sums: np.ndarray,
    probabilities: np.ndarray,
) -> np.ndarray:
    """The quantiles of values that are all at hand, from their bins and histogram."""
    found, remainders = locate(sums, probabilities)
    positions = members(bins, found)
    picked, integers = np.empty(len(positions) + 1), np.empty(len(positions) + 1, np.int64)
    own, out = np.empty(len(positions) + 1, np.uint32), np.empty(len(probabilities))
    for which in range(len(found)):
        count = 0
        for position in positions:
            own[np.uint64(count)] = position
            count += bins[position] == found[which]
        for index in range(count):
            picked[index], integers[index] = values[own[index]], integer_weight(weights[own[index]], scale)
        out[which] = select(picked[:count], integers[:count], remainders[which])
    return out


@kernel
def to_integers(weights: np.ndarray, scale: float) -> np.ndarray:
    integers = np.empty(len(weights), np.int64)
    for index in range(len(weights)):
        integers[index] = integer_weight(weights[index], scale)
    return integers


@kernel
def even_histogram(
    values: np.ndarray, weights: np.ndarray, scale: float, low: float, width: float, count: int
) -> np.ndarray:
    """The integer weights in `count` bins of one width, from `low` on."""
    sums = np.zeros(count, np.int64)
    for index in range(len(values)):
        position = (values[index] - low) / width
        if 0.0 <= position < count:
            sums[np.int64(position)] += integer_weight(weights[index], scale)
    return sums
