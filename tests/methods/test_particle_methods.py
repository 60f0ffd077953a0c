"""The block, merging and regularised filters."""

import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import errors, exact
from smcframe.distributions import Gamma, MultivariateNormal
from support.fields import Ring, Towns
from support.sketch import sketch

NAN = np.nan


def test_one_block_is_the_bootstrap_filter():
    towns = Towns(np.array([[1e5], [3e5], [2e5]]))
    y = smc.simulate(towns, 8, seed=1).observations
    y[2] = y[4, 0] = NAN
    plain = smc.Pipeline(towns).particles(200).seed(1).resample_below(1).compile(False)
    found, expected = plain.method("block", size=3).run(y), plain.run(y)
    np.testing.assert_allclose(found.increments, expected.increments, atol=1e-10)
    np.testing.assert_allclose(found.ess, expected.ess)


def test_on_independent_sites_it_has_kalmans_answers_where_the_bootstrap_filter_collapses():
    model = Ring(size=30, coupling=0.0)
    y = smc.simulate(model, 8, seed=1).observations
    y[3, :7] = NAN
    plain = smc.Pipeline(model).particles(2000).seed(1).compile(False)
    blocks = [[site, site + 15] for site in range(15)]
    result, truth = plain.method("block", blocks=blocks).smoother("fixed-lag", lag=7).run(y), exact.kalman(model, y)
    assert result.log_likelihood == pytest.approx(truth.log_likelihood, abs=1.2)
    assert np.sqrt(np.mean((result.filtered.mean() - truth.filtered.mean()) ** 2)) < 0.04
    assert np.sqrt(np.mean((result.smoothed.mean() - truth.smoothed.mean()) ** 2)) < 0.08
    with pytest.warns(smc.SmcWarning, match=r'collapsed.*\.method\("letkf"'):
        assert "letkf" in str(plain.particles(50).run(y).verdict())


def test_a_collapse_on_counts_names_the_block_filter():
    towns = Towns(np.full((30, 1), 2e5))
    y = smc.simulate(towns, 8, seed=1).observations
    with pytest.warns(smc.SmcWarning, match=r'\.method\("block"\)'):
        smc.Pipeline(towns).particles(50).seed(1).compile(False).run(y)


def test_blocks_that_cannot_be_weighed_apart_are_refused():
    tied = sketch(
        Ring().initial, Ring().transition, lambda x, step: MultivariateNormal(x["x"], np.eye(6) + 1), sites=Ring().sites
    )
    with pytest.raises(errors.UnsupportedError, match="different blocks"):
        smc.Pipeline(tied).method("block").particles(9).compile(False).run(np.ones((1, 6)))
    with pytest.raises(errors.OptionError, match="each of the model's sites once"):
        smc.Pipeline(Ring()).method("block", blocks=[[0, 1], [1, 2]]).compile(False).run(np.ones((1, 6)))


def before_and_after(name, particles):
    """The weighted cloud of a skewed state, and what the method then makes of it."""
    model = sketch(lambda step: {"x": Gamma(2.0, 1.0)}, lambda x, step: x)
    result = smc.Pipeline(model).method(name).particles(particles).seed(1).compile(False)
    result = result.resample_below(1).keep(1).run([1.0, NAN])
    x, weights = result.particles(1)["x"], result.particles(1).weights
    return [weights @ x, *(weights @ (x - weights @ x) ** power for power in (2, 3))], result.particles()["x"]


def test_merging_keeps_two_moments_and_shrinks_the_third_by_the_sum_of_the_cubes():
    (mean, variance, third), x = before_and_after("merging", 100_000)
    np.testing.assert_allclose([x.mean(), x.var()], [mean, variance], rtol=0.015)
    assert stats.moment(x, 3) == pytest.approx(0.578125 * third, rel=0.07)
    assert len(np.unique(x)) == len(x)


def test_regularising_leaves_no_copies_and_adds_no_more_than_the_kernels_variance():
    (mean, variance, _), x = before_and_after("regularised", 20_000)
    assert len(np.unique(x)) == len(x)
    assert x.mean() == pytest.approx(mean, abs=0.01)
    assert 1 < x.var() / variance < 1.01 + (4 / 3 / 20_000) ** 0.4
