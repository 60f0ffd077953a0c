"""Loops over particles' numbers, for the smoothers."""

from __future__ import annotations

import numpy as np

from smcframe.kernels.elementary import log
from smcframe.kernels.jit import kernel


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
def to_numbers(uniforms: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers below `total`, each as likely as the next."""
    numbers = np.empty(len(uniforms), np.int64)
    for index in range(len(uniforms)):
        numbers[index] = min(np.int64(uniforms[index] * total), total - 1)
    return numbers


@kernel
def metropolis(
    uniforms: np.ndarray, new: np.ndarray, old: np.ndarray, proposed: np.ndarray, current: np.ndarray
) -> np.ndarray:
    """`proposed` with probability exp(new - old), and otherwise `current`. No branch depends on the data."""
    chosen = np.empty(len(current), np.int64)
    for index in range(len(current)):
        accepted = log(uniforms[index]) < new[index] - old[index]
        chosen[index] = current[index] + accepted * (proposed[index] - current[index])
    return chosen
