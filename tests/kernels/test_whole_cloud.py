"""The kernels that resample a whole cloud, against exact distributions and NumPy's sort."""

import collections
import itertools

import numpy as np
import pytest
from scipy import stats

from smcframe.kernels import whole_cloud
from smcframe.kernels.resampling import UniformGrid
from smcframe.kernels.schemes import GRID, MULTINOMIAL, RESIDUAL
from support.laws import LEVEL

WEIGHTS = np.array([0.0, 1.0, 0.15, 0.6, 0.35])
UNSORTED = np.empty(0)


def resampled(
    scheme: int, weights: np.ndarray, step: int = 1, row: np.ndarray = UNSORTED, copies: int = 1
) -> np.ndarray:
    scale = 2.0 ** min(51, 62 - (len(weights) - 1).bit_length())
    grid = UniformGrid(scale, 0, len(weights) // copies, copies, 0.5, 12345, step)
    out = np.full(len(weights) + 16, -7)
    distinct = whole_cloud.resample(scheme, grid, weights, row.view(np.int64), int(row.dtype.kind == "i"), out[:-16])
    assert (out[-16:] == -7).all()
    assert distinct == len(set(out[:-16].tolist()))
    return out[:-16]


@pytest.mark.parametrize("scheme", [MULTINOMIAL, RESIDUAL])
def test_the_counts_of_offspring_have_their_exact_joint_distribution(scheme: int) -> None:
    runs = 20_000
    expected = len(WEIGHTS) * WEIGHTS / WEIGHTS.sum()
    certain = np.floor(expected).astype(int) * (scheme == RESIDUAL)
    left = len(WEIGHTS) - certain.sum()
    law = stats.multinomial(left, (expected - certain)[1:] / left)
    cells = [each for each in itertools.product(range(left + 1), repeat=4) if sum(each) == left]
    seen = collections.Counter(
        tuple((np.bincount(resampled(scheme, WEIGHTS, step), minlength=5) - certain)[1:].tolist())
        for step in range(runs)
    )
    counts = np.array([seen[cell] for cell in cells])
    assert counts.sum() == runs
    chances = law.pmf(cells)
    groups = np.where(runs * chances < 5, chances.argmax(), np.arange(len(cells)))
    used = np.unique(groups)
    assert stats.chisquare(np.bincount(groups, counts)[used], runs * np.bincount(groups, chances)[used]).pvalue > LEVEL


def test_multinomial_draws_from_a_large_cloud_are_neither_more_nor_less_even_than_chance() -> None:
    weights = np.random.default_rng(1).uniform(0.2, 1, 5003)
    counts = sum(np.bincount(resampled(MULTINOMIAL, weights, step), minlength=5003) for step in range(40))
    assert LEVEL < stats.chisquare(counts, counts.sum() * weights / weights.sum()).pvalue < 1 - LEVEL


@pytest.mark.parametrize("scheme", [MULTINOMIAL, RESIDUAL])
def test_ancestors_are_in_order_and_have_weight_at_any_size(scheme: int) -> None:
    rng = np.random.default_rng(2)
    for size, share in itertools.product([*range(1, 70), 1000, 4097], [0.0, 0.3, 1.0]):
        weights = rng.random(size) ** 4 * (rng.random(size) < share)
        weights[rng.choice([0, size // 2, size - 1])] = 1.0
        ancestors = resampled(scheme, weights, size)
        assert (np.diff(ancestors, prepend=0) >= 0).all()
        assert (weights[ancestors] > 0).all()
        if scheme == RESIDUAL:
            extra = np.bincount(ancestors, minlength=size) - np.floor(size * weights / weights.sum() - 1e-9)
            assert extra.min() >= 0


@pytest.mark.parametrize("size", [1, 3, 49, 1000, 4099])
def test_residual_resampling_leaves_equal_weights_alone(size: int) -> None:
    np.testing.assert_array_equal(resampled(RESIDUAL, np.ones(size)), np.arange(size))


def rows_to_sort() -> list[np.ndarray]:
    rng = np.random.default_rng(3)
    wide = rng.normal(size=1001) * 10.0 ** rng.integers(-300, 300, 1001)
    edges = np.array([np.inf, 5e-324, -np.inf, 0.0, -5e-324, 1.0, np.nextafter(1, 0), -1.0, np.nextafter(-1, 0)])
    limits = np.iinfo(np.int64)
    integers = np.append(rng.integers(limits.min, limits.max, 300), [limits.max, 0, -1, limits.min])
    return [wide, edges, rng.integers(-3, 4, 500) + 0.5, integers, rng.integers(-3, 4, 257), np.array([2.0])]


@pytest.mark.parametrize("row", rows_to_sort())
def test_the_order_is_that_of_a_stable_sort(row: np.ndarray) -> None:
    order = np.argsort(row, kind="stable")
    np.testing.assert_array_equal(resampled(GRID, np.ones(len(row)), row=row), order)
    weights = np.random.default_rng(4).random(len(row))
    for scheme in (MULTINOMIAL, RESIDUAL):
        np.testing.assert_array_equal(resampled(scheme, weights, row=row), order[resampled(scheme, weights[order])])


def test_a_sorted_grid_is_a_search_of_the_running_weights() -> None:
    row, weights = np.random.default_rng(5).random((2, 300))
    order = np.argsort(row)
    places = np.searchsorted(np.cumsum(weights[order]) / weights.sum(), (np.arange(100) + 0.5) / 100)
    np.testing.assert_array_equal(resampled(GRID, weights, row=row, copies=3), np.repeat(order[places], 3))


def test_a_pinned_ancestor_follows_its_chances_and_takes_the_place_of_any_other_alike() -> None:
    table = np.zeros((5, 5))
    for step in range(10_000):
        ancestors = np.arange(10, 15)
        whole_cloud.pin(WEIGHTS, 12345, step, ancestors)
        (dropped,) = set(range(10, 15)) - set(ancestors.tolist())
        table[ancestors[0], dropped - 10] += 1
    assert not table[0].any()
    assert stats.chisquare(table[1:].ravel(), np.repeat(WEIGHTS[1:] / WEIGHTS.sum(), 5) * 2000).pvalue > LEVEL
