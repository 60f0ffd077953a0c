"""What holds for every distribution, and what a user's own gets from the base class."""

import dataclasses
import pickle

import attrs
import numpy as np
import pytest
from scipy import stats

from smcframe import distributions as d
from smcframe.errors import UnsupportedError

# Each takes a parameter between 0 and 1, which must not be negative.
BY_ROW = {
    "Normal": lambda x: d.Normal(1, x),
    "Cauchy": lambda x: d.Cauchy(1, x),
    "Laplace": lambda x: d.Laplace(1, x),
    "StudentT": lambda x: d.StudentT(40 * x),
    "StudentT scale": lambda x: d.StudentT(3, 0, x),
    "PearsonVII": lambda x: d.PearsonVII(0.5 + x),
    "Uniform": lambda x: d.Uniform(0, x),
    "LogNormal": lambda x: d.LogNormal(0, x),
    "Gamma": lambda x: d.Gamma(3 * x),
    "Gamma scale": lambda x: d.Gamma(2, x),
    "Beta": lambda x: d.Beta(2, 3 * x),
    "VonMises": lambda x: d.VonMises(1, x),
    "Poisson": lambda x: d.Poisson(90 * x),
    "Binomial": lambda x: d.Binomial(200, x),
    "Binomial n": lambda x: d.Binomial(np.rint(4000 * x), 0.01),
    "NegativeBinomial": lambda x: d.NegativeBinomial(30 * x, 2),
    "NegativeBinomial size": lambda x: d.NegativeBinomial(30, x),
    "BetaBinomial": lambda x: d.BetaBinomial(40, 3 * x, 2),
    "ZeroInflated": lambda x: d.ZeroInflated(d.Poisson(5), x),
    "ZeroInflated base": lambda x: d.ZeroInflated(d.Normal(0, x), 0.3),
    "Rounded": lambda x: d.Rounded(d.Normal(3, 9 * x)),
    "Floored": lambda x: d.Floored(d.Normal(0, x)),
    "Censored": lambda x: d.Censored(d.Normal(0, x), -1, 1),
    "Censored high": lambda x: d.Censored(d.Normal(0, 0.1), -0.2, 0.3 * x),
    "Truncated": lambda x: d.Truncated(d.Poisson(90 * x), 1),
    "Truncated high": lambda x: d.Truncated(d.Normal(), 0, x),
    "Transformed": lambda x: d.Transformed(d.Normal(0, x), np.exp, np.log, np.negative),
}
JOINT = {
    "Categorical": lambda x: d.Categorical([x / 2, 0.5, (1 - x) / 2]),
    "Mixture": lambda x: d.Mixture([x, 1 - x], [d.Normal(), d.Cauchy()]),
    "Mixture scale": lambda x: d.Mixture([0.5, 0.5], [d.Normal(0, x), d.Laplace(0, x)]),
    "EulerMultinomial": lambda x: d.EulerMultinomial(300, [x, 2.0], 0.5),
    "Multinomial": lambda x: d.Multinomial(50, [x / 2, 0.5, (1 - x) / 2]),
    "Detections": lambda x: d.Detections(d.Normal(0, x), d.Normal(0, 5), 2 * x, 0.8, most=4),
    "Dirichlet": lambda x: d.Dirichlet([x, 2.0, 0.5]),
    "MultivariateNormal": lambda x: d.MultivariateNormal([x, 0], [[x, 0.1 * x], [0.1 * x, 1]]),
}
ALL = BY_ROW | JOINT
X = np.random.default_rng(0).uniform(0.05, 0.95, 101)


def noise(start=0, size=X.size):
    return d.Noise(3, 4, start, size)


def test_every_distribution_is_covered():
    assert {name.split()[0] for name in ALL} == set(d.__all__) - {"Distribution", "Noise"}


@pytest.mark.parametrize("name", ALL)
def test_a_particle_does_not_depend_on_its_batch(name):
    make = ALL[name]
    whole = make(X).sample(noise())
    log_prob = make(X).total_log_prob(whole)
    assert log_prob.shape == X.shape
    assert np.isfinite(log_prob).all()
    for part in (slice(0, 1), slice(1, 3), slice(3, 70), slice(70, 101)):
        batch = make(X[part])
        np.testing.assert_array_equal(batch.sample(noise(part.start, len(X[part]))), whole[..., part])
        np.testing.assert_allclose(batch.total_log_prob(whole[..., part]), log_prob[part], rtol=1e-13)
    np.testing.assert_allclose(make(X.item(8)).sample(noise())[..., 8], whole[..., 8], rtol=1e-13)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_an_invalid_parameter_gives_nan_for_its_particle_alone_and_is_named(name, bad):
    ours, value = ALL[name](np.array([0.5, bad, 0.7])), ALL[name](0.5).sample(noise(size=1))
    results = [ours.sample(noise(size=3)), ours.total_log_prob(value), ours.total_log_prob(value * 0 + 1)]
    if len(ours.value_shape) < 2:
        for x in (value.item(), -50.0, 1e6):
            results += [ours.log_prob(x), ours.cdf(x), ours.log_sf(x)] if x > 0 or name != "Transformed" else []
        results.append(ours.quantile(0.3))
    for index, result in enumerate(results):
        assert (np.isnan(result) == [False, True, False]).all(), index
    assert "must" in ours.problem(1) or "may" in ours.problem(1)
    assert ours.problem(0) is None
    assert np.isnan(ALL[name](bad).sample(noise(size=3))).all()
    assert np.isnan(ALL[name](bad).total_log_prob(value)).all()


@pytest.mark.parametrize("name", BY_ROW)
@pytest.mark.parametrize("width", [1, 4000])
def test_rows_are_independent_and_a_missing_one_drops_its_own_term(name, width):
    ours = BY_ROW[name](np.full((3, width), 0.5))
    x = ours.sample(noise(size=4000))
    assert x.shape == (3, 4000)
    assert ours.value_shape == (3, width)
    assert abs(stats.spearmanr(x[0], x[1]).statistic) < 4.5 / np.sqrt(4000)
    expected = BY_ROW[name](0.5).log_prob(x[[0, 2], 0]).sum()
    np.testing.assert_allclose(ours.total_log_prob(x[:, :1], np.array([[True], [False], [True]])), expected)


@pytest.mark.parametrize("name", ALL)
def test_a_distribution_is_a_value_whose_centre_it_can_take(name):
    ours = ALL[name](X)
    assert pickle.loads(pickle.dumps(ours)) == ours != ALL[name](X / 2)
    assert hash(ours) == hash(ALL[name](X.copy()))
    assert np.isfinite(ours.total_log_prob(ours.centre)).all()


@pytest.mark.parametrize("loc", [0, 0.5, X, X[::-1], X.astype(np.float32), np.arange(101)])
@pytest.mark.parametrize("scale", [2, np.float64(0.1), X])
def test_the_fused_normal_matches_its_numpy_twin(loc, scale):
    ours, source = d.Normal(loc, scale), noise(7)
    np.testing.assert_array_equal(ours.sample(source), loc + scale * noise(7).normal())
    assert source.draws == 1
    for value in (1, 0.25, X):
        np.testing.assert_allclose(ours.total_log_prob(value), stats.norm.logpdf(value, loc, scale), atol=1e-5)


def test_a_scale_of_zero_can_be_sampled_but_has_no_density_at_the_centre():
    ours = d.Normal(X, 0.0)
    np.testing.assert_array_equal(ours.sample(noise()), X)
    assert np.isnan(ours.log_prob(X.item(0))[0])
    assert (ours.log_prob(X.item(0))[1:] == -np.inf).all()
    assert "scale is 0" in ours.problem(0)


class Plain(d.Distribution):
    def __init__(self, mean):
        self.mean = mean

    def log_prob(self, value):
        return -np.log(self.mean) - value / self.mean


@dataclasses.dataclass
class Data(d.Distribution):
    mean: float
    variance: float


@attrs.frozen
class Exponential(d.Distribution):
    mean: float

    def cdf(self, value):
        return -np.expm1(-np.maximum(value, 0) / self.mean)

    def quantile(self, probability):
        return -self.mean * np.log1p(-probability)


def test_a_users_field_may_be_called_mean():
    assert Plain(2.0).centre == Data(2.0, 1.0).centre == Exponential(2.0).centre == 2


def test_log_prob_alone_serves_an_observation():
    ours = Plain(np.array([[1.0, np.nan], [2.0, 2.0]]))
    assert ours.total_log_prob(np.ones((2, 1)))[0] == pytest.approx(stats.expon.logpdf(1, scale=[1, 2]).sum())
    assert ours.problem(1) == "mean is nan, and must be a number"
    with pytest.raises(UnsupportedError, match="Plain has no sampler: define sample"):
        ours.sample(noise())


def test_a_users_distribution_can_be_truncated():
    ours = d.Truncated(Exponential(2.0), low=1)
    np.testing.assert_allclose(ours.quantile(X), stats.expon.ppf(X, 1, 2))
    np.testing.assert_allclose(ours.log_sf(1 + X), -X / 2)
