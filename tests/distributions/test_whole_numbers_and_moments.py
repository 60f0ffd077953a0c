"""Integer parameters never wrap, and moments are not lost to cancellation."""

import numpy as np
import pytest
from scipy import stats

import smcframe as smc
import smcframe_models as models
from smcframe import distributions as d

LAWS = [
    lambda n: d.Normal(n, n),
    lambda n: d.Laplace(n, n),
    lambda n: d.Uniform(n // 2, n),
    lambda n: d.Gamma(n, n),
    lambda n: d.Beta(n, n),
    lambda n: d.Poisson(n),
    lambda n: d.Binomial(n, 0.5),
    lambda n: d.NegativeBinomial(n, n),
    lambda n: d.EulerMultinomial(n, n, n),
    lambda n: d.Censored(d.Normal(n, n), 0, n),
]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    "n", [np.array([6 * 10**18]), np.array([2**33]), np.array([2 * 10**9], np.int32), np.array([200], np.uint8), 10**20]
)
def test_integers_give_what_floats_do(law, n):
    def facts(n):
        return law(n).mean, law(n).variance, law(n).log_prob(n // 2), law(n).sample(d.Noise(1, 1, 0, 1))

    for found, expected in zip(facts(n), facts(1.0 * n), strict=True):
        assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("column", [[10**19, 10**19], np.array([10**19, 10**19], np.uint64)])
def test_data_past_int64_become_floats(column):
    model = models.Additive(regression={"coefficients": {"n": 1.0}, "fixed": True}, trend={})
    series = smc.Pipeline(model).particles(10).run(column, times=column, covariates={"n": column}, t0=0).series
    assert series.values[0, 0] == series.times[0] == series.covariates["n"][0] == 1e19


@pytest.mark.parametrize(
    ("loc", "scale", "low", "high", "offset", "variance"),
    [
        (0.0, 1e12, 0.0, 1.0, 1 / 2, 1 / 12),
        (0.0, 1.0, 4.0, 4 + 2.0**-30, 2.0**-31, 2.0**-60 / 12),
        (-1e6, 1.0, 0.0, np.inf, 1e-6, 1e-12),  # an exponential distribution
        (1e5, 2.0, -np.inf, 0.0, -4e-5, 16e-10),
        (0.0, 1.0, 0.0, np.inf, np.sqrt(2 / np.pi), 1 - 2 / np.pi),
        (1.0, 2.0, 0.0, 7.0, *stats.truncnorm(-0.5, 3, 1, 2).stats()),
    ],
)
def test_a_truncated_normal_has_its_moments_in_narrow_windows_and_far_tails(loc, scale, low, high, offset, variance):
    law = d.Truncated(d.Normal(loc, scale), low, high)
    assert law.mean - (low if low > -np.inf else high) == pytest.approx(offset, rel=1e-5, abs=0)
    assert law.variance == pytest.approx(variance, rel=1e-8, abs=0)


def test_a_compartment_that_nearly_empties_keeps_its_variance():
    assert d.EulerMultinomial(1e20, 50.0, 1.0).variance == pytest.approx(1e20 * np.exp(-50))
