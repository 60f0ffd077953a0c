"""The kernels of weights, resampling and quantiles, each beside its twin in plain NumPy."""

import numpy as np
import pytest

from smcframe.kernels import quantiles, resampling
from smcframe.kernels import weights as weighing

SIZES = [1, 2, 7, 8, 9, 63, 65, 511, 513, 1024, 1025, 3001]
SCALE, GUARD = 2.0**40, -7


def guarded(size, shift, dtype):
    """An array at any alignment, and the test that nothing around it was written."""
    whole = np.full(size + 100, GUARD, dtype)
    inner = whole[40 + shift : 40 + shift + size]
    return inner, lambda: (whole[: 40 + shift] == GUARD).all() and (whole[40 + shift + size :] == GUARD).all()


def some_weights(rng, size):
    weights = np.exp(rng.normal(size=size) * rng.choice([0, 1, 8])) * (rng.random(size) < rng.choice([0.05, 1]))
    weights[rng.integers(size)] += 1
    return weights / weights.max()


@pytest.mark.parametrize("size", SIZES)
def test_weights_and_their_sums(size):
    rng = np.random.default_rng(size)
    log, block = rng.normal(size=size) * 200, int(rng.integers(1, size + 1))
    log[1::5] = -np.inf
    starts, (out, untouched) = np.arange(0, size, block), guarded(size, size % 8, float)
    sums, integers = np.empty((len(starts), 2)), np.empty(len(starts), np.int64)
    assert weighing.maximum(log, 0, size) == log.max()
    weighing.exponentiate(log, log.max(), SCALE, block, out, sums, integers, 0, size)
    np.testing.assert_allclose(out, np.exp(log - log.max()), rtol=1e-15, atol=1e-147)
    np.testing.assert_allclose(sums, np.add.reduceat(np.column_stack([out, out**2]), starts), rtol=1e-13)
    np.testing.assert_array_equal(integers, np.add.reduceat(np.rint(out * SCALE).astype(int), starts))
    assert untouched()


@pytest.mark.parametrize("size", SIZES)
def test_ancestors_of_any_part_from_any_part(size):
    rng = np.random.default_rng(size)
    for shift in range(16):
        weights, offset, copies = some_weights(rng, size), rng.random(), int(rng.choice([1, 3]))
        running = np.cumsum(np.rint(weights * SCALE).astype(int))
        ends = np.where(running == running[-1], size, np.floor(running * (size / running[-1]) + offset)).astype(int)
        counts = np.diff(ends, prepend=0) * copies
        expected = np.repeat(np.arange(size), counts)
        (first, stop), (low, high) = (np.sort(rng.choice(n + 1, 2, replace=False)) for n in (size, size * copies))
        out, untouched = guarded(high - low, shift % 8, np.int64)
        grid = resampling.UniformGrid(SCALE, int(running[-1]), size, copies, offset, 0, 0)
        before = running[first - 1] if first else 0
        fertile = resampling.fill_ancestors(grid, weights[first:stop], before, first, low, out)
        own = (expected >= first) & (expected < stop)
        np.testing.assert_array_equal(out, np.where(own, expected, GUARD)[low:high])
        assert fertile == np.count_nonzero(counts[first:stop]) and untouched()


@pytest.mark.parametrize("size", SIZES)
def test_summaries_of_any_values(size):
    rng, points = np.random.default_rng(size), np.array([0.0, 0.001, 0.3, 0.5, 0.5001, 0.99, 1.0])
    normal = rng.normal(size=size)
    rows = np.stack([normal, np.sort(normal), np.rint(normal), 0 * normal, normal**-5, 1e9 + normal])
    weights = some_weights(rng, size)
    found = quantiles.describe(rows, weights, weights.sum(), SCALE, int(rng.integers(1, size + 1)), points)
    for row, (mean, std, *own) in zip(rows, found, strict=True):
        order = np.argsort(row)
        running = np.cumsum(np.rint(weights[order] * SCALE).astype(int))
        assert own == row[order][np.searchsorted(running, np.ceil(points * running[-1]).clip(1))].tolist()
        assert mean == pytest.approx(np.average(row, weights=weights), rel=1e-11, abs=1e-13)
        assert std == pytest.approx(np.sqrt(np.average((row - mean) ** 2, weights=weights)), rel=1e-7, abs=1e-7)
