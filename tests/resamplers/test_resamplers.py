import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import smcframe as smc
from smcframe.errors import OptionError, PluginError, UnknownNameError
from smcframe.resamplers import Deterministic, Multinomial, Residual, Stratified, Systematic
from support.walk import Walk, Y, errors_from, posterior

UNBIASED = [Systematic(), Stratified(), Multinomial(), Residual()]
ALL = [*UNBIASED, Deterministic(), Deterministic(offset=0.0), Deterministic(offset=1 - 2**-53)]

weight_lists = st.lists(st.sampled_from([0.0, 0.0, 1e-300, 1e-17, 0.1, 1.0]) | st.floats(0, 1), min_size=1).filter(any)


class Stuck:
    """A generator at one end of its range."""

    def __init__(self, value):
        self.value = value

    def random(self):
        return self.value

    def standard_exponential(self, size):
        return np.eye(size)[0 if self.value else -1]


@pytest.mark.parametrize("resampler", ALL, ids=repr)
@given(weight_lists, st.integers(1, 3000), st.sampled_from([0.0, 1 - 2**-53, None]))
def test_indices_are_in_range_and_never_of_zero_weight(resampler, weights, size, stuck):
    weights = np.array(weights) / sum(weights) * (1 - 2**-52)
    ancestors = resampler.ancestors(weights, size, np.random.default_rng(size) if stuck is None else Stuck(stuck))
    assert ancestors.shape == (size,)
    assert ancestors.min() >= 0
    assert np.all(weights[ancestors] > 0)
    assert np.all(np.diff(ancestors) >= 0)


@pytest.mark.parametrize(("resampler", "slack"), [(Systematic(), 1), (Deterministic(), 1), (Stratified(), 2)], ids=repr)
@given(st.integers(1, 5000), st.integers(1, 5000), st.sampled_from([0.01, 1.0]))
def test_offspring_stay_near_their_expected_number(resampler, slack, count, size, concentration):
    rng = np.random.default_rng(count)
    weights = rng.dirichlet(np.full(count, concentration))
    offspring = np.bincount(resampler.ancestors(weights, size, rng), minlength=count)
    assert np.abs(offspring - size * weights).max() < slack + 1e-9


@given(st.integers(1, 5000), st.integers(1, 5000), st.floats(0, 0.99))
def test_deterministic_equals_the_papers_search(count, size, offset):
    weights = np.random.default_rng(count).dirichlet(np.ones(count))
    expected = np.searchsorted(np.cumsum(weights), (np.arange(1, size + 1) - offset) / size).clip(max=count - 1)
    np.testing.assert_array_equal(Deterministic(offset).ancestors(weights, size, np.random.default_rng(0)), expected)


@pytest.mark.parametrize("resampler", [each for each in ALL if each != Multinomial()], ids=repr)
@pytest.mark.parametrize("count", [1, 3, 49, 1000, 4099])
def test_equal_weights_keep_every_particle(resampler, count):
    ancestors = resampler.ancestors(np.full(count, 1 / count), count, np.random.default_rng(0))
    np.testing.assert_array_equal(ancestors, np.arange(count))


@pytest.mark.parametrize("resampler", UNBIASED, ids=repr)
def test_expected_offspring_are_proportional_to_weight(resampler):
    weights, rng = np.array([0.03, 0.31, 0.17, 0.05, 0.44]), np.random.default_rng(1)
    offspring = [np.bincount(resampler.ancestors(weights, 7, rng), minlength=5) for _ in range(10_000)]
    assert errors_from(offspring, 7 * weights) < 3.5
    assert errors_from(offspring, 7 * (weights + np.array([0.01, 0, 0, 0, -0.01]))) > 3.5


@pytest.mark.parametrize("resampler", UNBIASED, ids=repr)
@pytest.mark.parametrize("sort_by", [None, "x"])
def test_the_filter_is_unbiased_under_each(resampler, sort_by):
    pipeline = smc.Pipeline(Walk()).particles(30, block=8).resample_below(1).resampler(resampler, sort_by=sort_by)
    found = [pipeline.compile(False).seed(seed).log_likelihood(Y) for seed in range(300)]
    assert errors_from(np.exp(np.array(found) - posterior(Y)[0]), 1) < 3.5


def test_sorting_orders_the_offspring():
    @attrs.frozen
    class Still(Walk):
        def transition(self, x, step):
            return x

    result = smc.Pipeline(Still()).particles(200).resample_below(1).resampler("stratified", sort_by="x").run(Y[:2])
    assert np.all(np.diff(result.particles()["x"]) >= 0)
    assert result.distinct[-1] == len(np.unique(result.particles()["x"]))
    with pytest.raises(UnknownNameError, match="sort by"):
        smc.Pipeline(Still()).resampler("stratified", sort_by="level").run(Y)


# Kitagawa (1996), Table A.1, with its erratum: random, stratified and deterministic, sorted and then unsorted.
TABLE = {
    10: [0.0326, 0.00379, 0.00176, 0.0321, 0.00859, 0.00513],
    100: [0.00381, 0.636e-4, 0.311e-4, 0.00405, 0.939e-3, 0.612e-3],
    1000: [0.398e-3, 0.838e-6, 0.407e-6, 0.379e-3, 0.982e-4, 0.611e-4],
    10_000: [0.387e-4, 0.101e-7, 0.498e-8, 0.406e-4, 0.936e-5, 0.636e-5],
}


def squared_distances(m, rng):
    """The integral of the squared gap between the weighted and the resampled distribution function."""
    x = rng.normal(size=m) + 0.1 * rng.standard_cauchy(m)
    weights = stats.norm.pdf(2 - x)
    weights, order = weights / weights.sum(), np.argsort(x)
    for arrangement in (order, np.arange(m)):
        for resampler in (Multinomial(), Stratified(), Deterministic()):
            shares = np.bincount(arrangement[resampler.ancestors(weights[arrangement], m, rng)], minlength=m) / m
            yield np.cumsum((shares - weights)[order])[:-1] ** 2 @ np.diff(x[order])


def test_table_a1_and_its_orders_of_convergence():
    rng = np.random.default_rng(1996)
    repeats = np.array([[list(squared_distances(m, rng)) for _ in range(1000)] for m in TABLE])
    found, published = repeats.mean(axis=1), np.array(list(TABLE.values()))
    # Random resampling has the mean distance of any sample from its law: the integral of F (1 - F), over m.
    x, width = np.linspace(-8, 12, 4001, retstep=True)
    cdf = np.cumsum(special.voigt_profile(x, 1, 0.1) * stats.norm.pdf(2 - x))
    exact = np.sum(cdf / cdf[-1] * (1 - cdf / cdf[-1])) * width / np.array([[1000], [10_000]])
    errors = repeats.std(axis=1) / np.sqrt(1000)
    assert np.all(np.abs(found[2:, [0, 3]] - exact) < 3.5 * errors[2:, [0, 3]])
    # The paper's own figures for it are some 8% below that, and each has a Monte Carlo error of 3%.
    np.testing.assert_allclose(found[:, [0, 3, 4, 5]], published[:, [0, 3, 4, 5]], rtol=0.2)
    # The sorted combs' distance is proportional to the range integrated over, which here is the whole line.
    np.testing.assert_allclose(found, published, rtol=0.3)
    orders = np.log10(found[1] / found[3]) / 2
    np.testing.assert_allclose(orders, [1, 2, 2, 1, 1, 1], atol=0.13)


@pytest.mark.parametrize("weights", [[], [0, 0], [1, np.nan], [1, -1], [[1]], [np.inf]])
def test_unusable_weights_are_refused(weights):
    with pytest.raises(OptionError, match="weights"):
        Systematic().ancestors(weights, 3, np.random.default_rng(0))


@pytest.mark.parametrize("wrong", [lambda n: np.arange(n) + 1, lambda n: np.arange(n) - 1, np.zeros, lambda n: [0]])
def test_a_plugins_bad_indices_are_named(wrong):
    class Broken(smc.Resampler):
        def ancestors(self, weights, size, rng):
            return wrong(size)

    with pytest.raises(PluginError, match=r"Broken\.ancestors"):
        smc.Pipeline(Walk()).resampler(Broken()).resample_below(1).run(Y)
