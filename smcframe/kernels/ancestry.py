"""Loops over particles' numbers, for the smoothers."""

from __future__ import annotations

import numpy as np

from smcframe.kernels.elementary import emit_log_of_normal
from smcframe.kernels.ir import Column, inline, loop, where
from smcframe.kernels.jit import kernel

_LANES = 16


def emit_metropolis(uniforms: Column, new: Column, old: Column, proposed: Column, current: Column, out: Column) -> None:
    """The particles' numbers pass through as the bits of floats."""
    with loop(out.size.constant(0), out.size, _LANES) as at:
        accepted = emit_log_of_normal(uniforms.load(at, _LANES)) < new.load(at, _LANES) - old.load(at, _LANES)
        out.store(at, where(accepted, proposed.load(at, _LANES), current.load(at, _LANES)))


_metropolis = inline(emit_metropolis, "cccccc->")


@kernel
def prune(parents: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes of a tree from which its last level descends, with their new parents and the levels' new ends.

    A parent comes before its children. A negative one lies outside the tree, and stays as it is.
    """
    leaves, first = ends[-2] if len(ends) > 1 else 0, ends[0]
    alive = np.zeros(len(parents), np.uint8)
    alive[leaves:] = 1
    for node in range(len(parents) - 1, first - 1, -1):
        alive[np.uint64(parents[node])] |= alive[node]
    places, kept = np.empty(len(parents) + 1, np.int64), np.empty(len(parents) + 1, np.int64)
    count = 0
    for node in range(len(parents)):
        places[node], kept[count] = count, node
        count += alive[node]
    places[-1] = count
    adopted = np.empty(count, np.int64)
    for place in range(count):
        node = kept[place]
        adopted[place] = parents[node] if node < first else places[np.uint64(parents[node])]
    return kept[:count], adopted, places[ends]


@kernel
def mark(numbers: np.ndarray, first: int, marks: np.ndarray) -> None:
    """marks[numbers - first] = 1. The numbers are not checked."""
    for index in range(len(numbers)):
        marks[np.uint64(numbers[index] - first)] = 1


@kernel
def strided(table: np.ndarray, first: int, stride: int) -> np.ndarray:
    """table[(first + stride * arange(n)) % n], where both numbers are below n."""
    picked, total, at = np.empty(len(table), np.int64), len(table), first
    for index in range(total):
        picked[index] = table[np.uint64(at)]
        at += stride
        at -= total if at >= total else 0
    return picked


@kernel
def lagged(ancestors: np.ndarray, lag: int) -> np.ndarray:
    """For each row k from `lag` - 1 on, each particle's ancestor before the rows from k - `lag` + 1 up to k.

    The rows are cut into windows of `lag`. One pass forward and one back through each give all the answers.
    """
    steps, size = ancestors.shape
    found = np.empty((steps - lag + 1, size), np.int64)
    back, origin, moved = np.empty((lag + 1, size), np.int64), np.empty(size, np.int64), np.empty(size, np.int64)
    for pivot in range(lag - 1, steps, lag):
        back[0] = origin[:] = np.arange(size)
        for depth in range(lag):
            _compose(ancestors[pivot - depth], back[depth], back[depth + 1])
        for ahead in range(min(lag, steps - pivot)):
            if ahead:
                _compose(origin, ancestors[pivot + ahead], moved)
                origin, moved = moved, origin
            _compose(back[lag - ahead], origin, found[pivot + ahead - lag + 1])
    return found


@kernel
def _compose(table: np.ndarray, numbers: np.ndarray, out: np.ndarray) -> None:
    for index in range(len(out)):
        out[index] = table[np.uint64(numbers[index])]


@kernel
def gathered(values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """values[k, :, numbers[k]] for each step k, on the bits of `(steps, rows, particles)` values."""
    out = np.empty((len(numbers), *values.shape[1:]), np.int64)
    for step in range(len(numbers)):
        for row in range(values.shape[1]):
            _compose(values[step, row], numbers[step], out[step, row])
    return out


@kernel
def metropolis(
    uniforms: np.ndarray, new: np.ndarray, old: np.ndarray, proposed: np.ndarray, current: np.ndarray
) -> np.ndarray:
    """`proposed` with probability exp(new - old), and otherwise `current`."""
    chosen = np.empty(len(current), np.int64)
    _metropolis(uniforms, new, old, proposed.view(np.float64), current.view(np.float64), chosen.view(np.float64))
    return chosen
