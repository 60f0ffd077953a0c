"""The analysis of the local ensemble transform filter, with no matrix decomposition.

At a site with the whitened deviations Z and innovations d of its tapered observations, a row x of deviations becomes

    x (I + Z'Z)^(-1/2) + x (I + Z'Z)^(-1) Z'd.

Both functions of Z'Z are Chebyshev series, summed to rounding error, and each term is one product of Z'Z with a vector.
With 20 members that takes a thirtieth of the time of an eigendecomposition. `methods/letkf.py` has the plain form.
"""

from __future__ import annotations

import functools

import numpy as np

from smcframe.kernels import ir
from smcframe.kernels.ir import Column, Value, Variable, fma, inline, loop, where
from smcframe.kernels.jit import kernel

LANES = 8
"""The rows of Z are padded with zeros to a multiple of this, after d as one more column."""
_ROWS = 4
"""Independent sums, which hide the latency of an addition."""
_LEAST, _MOST = -8, 11
"""The series serve eigenvalues of up to 2 to these powers."""


@functools.cache
def series() -> tuple[np.ndarray, np.ndarray]:
    """For each bound b: the coefficients of (1 + t)^(-1/2) and (1 + t)^(-1) from 0 to b, and how many count."""
    points = 1024
    angles = np.pi * (np.arange(points) + 0.5) / points
    bounds = 2.0 ** np.arange(_LEAST, _MOST + 1)
    values = (1 + bounds[:, None, None] * (1 + np.cos(angles)) / 2) ** np.array([[-0.5], [-1.0]])
    spectrum = np.fft.rfft(np.concatenate([values, values[..., ::-1]], axis=-1))[..., :points]
    coefficients = (spectrum * np.exp(-0.5j * np.pi * np.arange(points) / points)).real / points
    coefficients[..., 0] /= 2
    decay = np.log((np.sqrt(1 + bounds) + 1) / (np.sqrt(1 + bounds) - 1))
    return np.ascontiguousarray(coefficients.swapaxes(1, 2)), np.ceil(30 / decay).astype(np.int64) + 1


def _emit_products(
    scaled: Column, neighbours: Column, tapers: Column, first: Value, stop: Value, members: Value, *rest: Column
) -> None:
    """The tapered Z'Z, with Z'd as one more column. `row` gives the padded width."""
    (row, out), zero = rest, first.constant(0)
    width = row.size
    with loop(zero, members, _ROWS) as top, loop(zero, width, LANES) as left:
        sums = [Variable(zero.constant(0, ir.FLOAT).spread(LANES)) for _ in range(_ROWS)]
        with loop(first, stop) as at:
            observation = scaled.memory + neighbours.get(at) * width
            tapered = observation.load(left, "f", LANES) * tapers.get(at)
            for below, total in enumerate(sums):
                total.set(fma(observation.load(top + below, "f"), tapered, total.get()))
        for below, total in enumerate(sums):
            out.memory.store((top + below) * width + left, total.get() * where(top + below < members, 1.0, 0.0))


def _emit_series(
    matrix: Column, members: Value, scale: Value, table: Column, first: Value, terms: Value, *rest: Column
) -> Value:
    """Adds the first series to `out`, and gives the second. `work` holds the row, then zeros, then room."""
    (work, out), zero = rest, members.constant(0)
    width, shift = out.size, Variable(scale.constant(0))
    products = work.memory + 2 * width
    with loop(zero, terms) as term:
        current, previous = work.memory + (term & 1) * width, work.memory + (1 - (term & 1)) * width
        with loop(zero, width, LANES) as left:
            sums = [Variable(scale.constant(0).spread(LANES)) for _ in range(_ROWS)]
            with loop(zero, members, _ROWS) as top:
                for below, total in enumerate(sums):
                    entries = matrix.memory.load((top + below) * width + left, "f", LANES)
                    total.set(fma(current.load(top + below, "f"), entries, total.get()))
            product, own = (
                (sums[0].get() + sums[1].get()) + (sums[2].get() + sums[3].get()),
                current.load(left, "f", LANES),
            )
            products.store(left, product)
            out.memory.store(left, fma(table.get(first + 2 * term), own, out.memory.load(left, "f", LANES)))
            following = where(term > 0, 2.0, 1.0) * (scale * product - own) - previous.load(left, "f", LANES)
            previous.store(left, following)
        shift.add(table.get(first + 2 * term + 1) * products.load(members, "f"))
    return shift.get()


_products, _series = inline(_emit_products, "ccciiicc->"), inline(_emit_series, "cifciicc->f")


@kernel
def analyse(
    values: np.ndarray,
    firsts: np.ndarray,
    scaled: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    tapers: np.ndarray,
    table: np.ndarray,
    terms: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """Site s has the rows of `values` from `firsts[s]`, and the `neighbours` and `tapers` from `starts[s]`.

    Gives whether each site was left undone, since its observations are too precise for the series.
    """
    members, width = values.shape[1], scaled.shape[1]
    matrix, work, row = np.empty((width, width)), np.empty(3 * width), np.empty(width)
    undone = np.zeros(len(firsts) - 1, np.bool_)
    for site in range(len(undone)):
        _products(scaled, neighbours, tapers, starts[site], starts[site + 1], members, row, matrix)
        trace = 0.0
        for member in range(members):
            trace += matrix[member, member]
        if not trace < 2.0**_MOST:
            undone[site] = True
            continue
        level, bound = 0, 2.0**_LEAST
        while bound < trace:
            level, bound = level + 1, 2 * bound
        for at in range(firsts[site], firsts[site + 1]):
            mean = 0.0
            for member in range(members):
                mean += values[at, member]
            mean /= members
            work[:] = 0.0
            row[:] = 0.0
            for member in range(members):
                work[member] = values[at, member] - mean
            mean += _series(matrix, members, 2 / bound, table, 2 * level * table.shape[1], terms[level], work, row)
            for member in range(members):
                out[at, member] = mean + row[member] if trace else values[at, member]
    return undone
