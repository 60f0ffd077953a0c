"""The three operators of Higuchi (1997, section 2). Any function of the same form can take the place of one."""

from __future__ import annotations

import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context
from smcframe.kernels.lazy import LazyModule

__all__ = ["creep_mutation", "noise_free_growth", "one_bit_mutation", "one_point_crossover"]

kernels = LazyModule("smcframe.kernels.genetics")


def noise_free_growth(x: Arrays, moment: Moment, context: Context) -> Arrays:
    """Moves a block of particles by the transition, with every noise at its centre."""
    from smcframe.graph import structure_of

    return structure_of(context.dynamics, moment).noise_free(x, moment)


def one_point_crossover(
    first: np.ndarray, second: np.ndarray, bits: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The children of pairs of codes: the bits up to a site from 1 to `bits` - 1 change places."""
    return kernels.swap_low_bits(first, second, rng.integers(1, bits, len(first)))


def one_bit_mutation(codes: np.ndarray, bits: int, rng: np.random.Generator) -> np.ndarray:
    """Each code with one of its bits flipped."""
    return kernels.flip_bits(codes, rng.integers(1, bits + 1, len(codes)))


def creep_mutation(codes: np.ndarray, bits: int, rng: np.random.Generator) -> np.ndarray:
    """Each code moved up or down by the worth of one of its bits, unless that would pass a bound.

    This is not the paper's. A flip can move a code only one way, so that 0111 is four flips from its neighbour
    1000, and a population may stall at such a Hamming cliff. A creep has no cliffs.
    """
    moved = codes + (rng.choice([-1, 1], len(codes)) << rng.integers(0, bits, len(codes)))
    return np.where(moved >> bits, codes, moved)
