import numpy as np
import pytest
from scipy import stats

from smcframe import distributions as d
from support.laws import LEVEL, fit_to

CASES = [
    (d.Normal(1, 2.5), stats.norm(1, 2.5)),
    (d.Cauchy(-1, 0.3), stats.cauchy(-1, 0.3)),
    (d.Laplace(2, 3), stats.laplace(2, 3)),
    (d.StudentT(0.7, 1, 2), stats.t(0.7, 1, 2)),
    (d.StudentT(5, 1, 2), stats.t(5, 1, 2)),
    (d.StudentT(np.inf, 1, 2), stats.norm(1, 2)),
    (d.PearsonVII(1, 0, 2), stats.cauchy(0, 2)),
    (d.PearsonVII(3, 1, 2), stats.t(5, 1, 2 / np.sqrt(5))),
    (d.Uniform(-8, -2), stats.uniform(-8, 6)),
    (d.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    (d.Gamma(0.2, 3), stats.gamma(0.2, scale=3)),
    (d.Gamma(1, 3), stats.expon(scale=3)),
    (d.Gamma(2000, 0.1), stats.gamma(2000, scale=0.1)),
    (d.Beta(0.3, 2), stats.beta(0.3, 2)),
    (d.Beta(1, 1), stats.uniform()),
    (d.Beta(400, 30), stats.beta(400, 30)),
    (d.Poisson(0.3), stats.poisson(0.3)),
    (d.Poisson(1500), stats.poisson(1500)),
    (d.Binomial(12, 0.8), stats.binom(12, 0.8)),
    (d.Binomial(5000, 0.02), stats.binom(5000, 0.02)),
    (d.NegativeBinomial(6, 0.4), stats.nbinom(0.4, 0.4 / 6.4)),
    (d.NegativeBinomial(900, 2000), stats.nbinom(2000, 20 / 29)),
    (d.NegativeBinomial(6, np.inf), stats.poisson(6)),
    (d.Categorical([0.125, 0.375, 0.375, 0.125]), stats.binom(3, 0.5)),
    (d.Truncated(d.Normal(1, 2), 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
    (d.Truncated(d.Normal(), low=45), stats.truncnorm(45, np.inf)),
    (d.Truncated(d.Normal(), -50, -49), stats.truncnorm(-50, -49)),
    (d.Truncated(d.Gamma(1, 2), low=300), stats.expon(300, 2)),
    (d.Truncated(d.Laplace(), low=900), stats.expon(900)),
    (d.Truncated(d.Cauchy(), low=0), stats.halfcauchy()),
    (d.Truncated(d.NegativeBinomial(3, 1), low=0.5), stats.geom(0.25)),
    (d.Truncated(d.NegativeBinomial(3, 1), low=200), stats.geom(0.25, loc=199)),
    (d.Transformed(d.Normal(0, 0.5), np.exp, np.log, lambda y: -np.log(abs(y))), stats.lognorm(0.5)),
    (d.Transformed(d.Gamma(6), np.reciprocal, np.reciprocal, lambda y: -np.log(y * y)), stats.invgamma(6)),
    (d.Mixture([0.3, 0.7], [d.Uniform(0, 0.3), d.Uniform(0.3, 1)]), stats.uniform()),
    (d.Mixture([0.5, 0.5], [d.Binomial(1, 0.1), d.Binomial(1, 0.5)]), stats.bernoulli(0.3)),
]
LEVELS = np.array([1e-6, 1e-3, 0.11, 0.37, 0.62, 0.93, 0.999, 1 - 1e-6])
each_case = pytest.mark.parametrize(("ours", "theirs"), CASES, ids=[repr(ours)[:60] for ours, _ in CASES])


def density(theirs):
    return getattr(theirs, "logpmf", None) or theirs.logpdf


@each_case
def test_density_and_tails(ours, theirs):
    x = theirs.ppf(LEVELS)
    pairs = {"log_prob": density(theirs), "cdf": theirs.cdf, "log_cdf": theirs.logcdf, "log_sf": theirs.logsf}
    for name, expected in pairs.items():
        tolerance = 1e-10 if name == "log_prob" else 1e-7
        method = getattr(ours, name)
        for got in (method(x), [method(each) for each in x.tolist()]):
            np.testing.assert_allclose(got, expected(x), rtol=tolerance, atol=1e-11, err_msg=name)


@each_case
def test_quantiles(ours, theirs):
    np.testing.assert_allclose(ours.quantile(LEVELS), theirs.ppf(LEVELS), rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose([ours.quantile(0.0), ours.quantile(1.0)], theirs.support(), atol=1e-12)
    assert np.isnan(ours.quantile(np.array([-0.1, 1.1, np.nan]))).all()
    if ours.discrete:
        k = theirs.ppf(LEVELS)
        np.testing.assert_array_equal(ours.quantile(ours.cdf(k)), k)


@each_case
def test_draws(ours, theirs):
    draws = ours.sample(d.Noise(7, 1, 0, 20_000 if isinstance(ours, d.Truncated) else 200_000))
    assert draws.dtype == np.float64
    assert ours.discrete == hasattr(theirs, "pmf") == (draws == np.rint(draws)).all()
    assert fit_to(draws, theirs) > LEVEL


@each_case
def test_outside_the_support(ours, theirs):
    assert np.isnan([ours.log_prob(np.nan), ours.log_cdf(np.nan), ours.log_sf(np.nan)]).all()
    if isinstance(ours, d.Transformed):  # there it is up to the inverse
        return
    low, high = theirs.support()
    for x, cdf in [(-np.inf, 0), (low - 1.0, 0), (high + 1.0, 1), (np.inf, 1)]:
        assert (ours.log_prob(x), ours.cdf(x), np.exp(ours.log_sf(x))) == (-np.inf, cdf, 1 - cdf)
    if ours.discrete:
        assert ours.log_prob(low + 0.5) == -np.inf
        assert ours.cdf(low + 0.5) == ours.cdf(low)


def has_moments(ours):
    if isinstance(ours, d.Truncated):
        return isinstance(ours.base, d.Normal)
    return not isinstance(ours, d.Cauchy | d.Transformed)


@pytest.mark.parametrize(("ours", "theirs"), [case for case in CASES if has_moments(case[0])])
def test_moments(ours, theirs):
    expected = theirs.stats() if np.isfinite(theirs.mean()) else (np.nan, np.nan)
    np.testing.assert_allclose([ours.mean, ours.variance], expected, rtol=1e-5 if hasattr(ours, "base") else 1e-12)


@pytest.mark.parametrize("concentration", [1e-9, 0.5, 8, 45])
def test_von_mises(concentration):
    ours, theirs = d.VonMises(2.0, concentration), stats.vonmises(concentration, 2.0)
    x = 2 + np.linspace(-3, 3, 13) / max(1, np.sqrt(concentration))
    for turns in (0, -1, 3):
        np.testing.assert_allclose(ours.log_prob(x + 2 * np.pi * turns), theirs.logpdf(x), atol=1e-12)
        np.testing.assert_allclose(ours.cdf(x + 2 * np.pi * turns), theirs.cdf(x), atol=1e-11)
    np.testing.assert_allclose(ours.quantile(theirs.cdf(x)), x, atol=1e-9)
    assert ours.variance == pytest.approx(theirs.expect(lambda x: (x - 2) ** 2))
    assert fit_to(ours.sample(d.Noise(1, 1, 0, 200_000)), theirs) > LEVEL


@pytest.mark.parametrize("shape", [0.5, 1.0, 2.0])
def test_densities_at_the_ends_of_the_support(shape):
    assert d.Gamma(shape, 2).log_prob(0.0) == pytest.approx(stats.gamma.logpdf(0, shape, scale=2))
    assert d.Beta(shape, 3).log_prob(0.0) == pytest.approx(stats.beta.logpdf(0, shape, 3))
    assert d.Beta(3, shape).log_prob(1.0) == pytest.approx(stats.beta.logpdf(1, 3, shape))


@pytest.mark.parametrize("df", [1, 2, 3, 4.0, 5, 8, 29, 30, 2.5, 31])
def test_the_quick_t_cdf_is_as_exact_as_the_careful_one(df):
    values = np.array([-np.inf, -1e200, -1e4, -30, *np.linspace(-6, 6, 25), 50, 1e200, np.inf, np.nan])
    law = d.StudentT(df, 0.5, 2.0)
    np.testing.assert_allclose(law.cdf(values), np.exp(law.log_cdf(values)), rtol=1e-11)
    np.testing.assert_allclose(law.cdf(values[2:-3]), stats.t(df, 0.5, 2.0).cdf(values[2:-3]), rtol=1e-10)
