"""Counts in several categories or compartments, and the wrappers for reported data, against scipy."""

import attrs
import numpy as np
import pytest
from scipy import interpolate, stats

import smcframe as smc
from smcframe import distributions as d
from smcframe.errors import ModelError
from support.laws import LEVEL, fit, fit_to

P, A = [0.2, 0.5, 0.3], [0.4, 3.0, 1.5]
K = np.arange(-2.0, 25)
FIRST_SEEN = np.array([[True], [False], [False]])


def draws(distribution, size=20_000):
    return distribution.sample(d.Noise(1, 2, 0, size))


def column(values):
    return np.array(values, float)[:, None]


def test_the_multinomial():
    ours = d.Multinomial(12, P)
    assert ours.log_prob(column([2, 6, 4])) == pytest.approx(stats.multinomial(12, P).logpmf([2, 6, 4]))
    assert ours.log_prob(column([2, 6, 3])) == -np.inf
    assert ours.total_log_prob(column([2, 2, 2]), FIRST_SEEN) == pytest.approx(stats.binom(12, 0.2).logpmf(2))
    assert (draws(ours).sum(axis=0) == 12).all()
    assert min(fit_to(row, stats.binom(12, p)) for row, p in zip(draws(ours), P, strict=True)) > LEVEL


def test_the_dirichlet():
    ours = d.Dirichlet(A)
    assert ours.log_prob(column(P)) == pytest.approx(stats.dirichlet(A).logpdf(P))
    assert ours.log_prob(column([0.2, 0.5, 0.4])) == ours.log_prob(column([-0.1, 0.7, 0.4])) == -np.inf
    assert ours.total_log_prob(column([0.2] * 3), FIRST_SEEN) == pytest.approx(stats.beta(0.4, 4.5).logpdf(0.2))
    assert min(fit_to(row, stats.beta(a, sum(A) - a)) for row, a in zip(draws(ours), A, strict=True)) > LEVEL
    np.testing.assert_allclose(draws(d.Dirichlet([1e-4] * 3), 100).sum(axis=0), 1)


def test_the_beta_binomial():
    ours, theirs = d.BetaBinomial(20, 0.7, 3.0), stats.betabinom(20, 0.7, 3.0)
    np.testing.assert_allclose(ours.log_prob(K), theirs.logpmf(K))
    np.testing.assert_allclose(ours.cdf(K), theirs.cdf(K))
    assert (ours.mean, ours.variance) == pytest.approx(theirs.stats())
    assert fit_to(draws(ours), theirs) > LEVEL
    np.testing.assert_allclose(d.BetaBinomial(20, 1e13, 3e13).log_prob(K), stats.binom(20, 0.25).logpmf(K))
    assert d.BetaBinomial(0, 1, 2).log_prob(0) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("ours", "cdf"),
    [
        (d.ZeroInflated(d.Poisson(4.0), 0.3), lambda k: 0.3 * (k >= 0) + 0.7 * stats.poisson(4).cdf(k)),
        (d.Rounded(d.Normal(3, 2)), lambda k: stats.norm(3, 2).cdf(k + 0.5)),
        (d.Censored(d.Rounded(d.Normal(1, 2)), low=0), lambda k: (k >= 0) * stats.norm(1, 2).cdf(k + 0.5)),
        (
            d.ZeroInflated(d.Rounded(d.Normal(1, 2)), 0.3),
            lambda k: 0.3 * (k >= 0) + 0.7 * stats.norm(1, 2).cdf(k + 0.5),
        ),
    ],
)
def test_a_wrapped_count_has_the_distribution_of_its_definition(ours, cdf):
    np.testing.assert_allclose(np.exp(ours.log_prob(K)), cdf(K) - cdf(K - 1), atol=1e-14)
    np.testing.assert_allclose(ours.cdf(K), cdf(K), atol=1e-14)
    np.testing.assert_array_equal(ours.quantile(cdf(K[2:9])), K[2:9])
    assert ours.log_prob(0.5) == -np.inf
    assert fit(draws(ours), cdf, K) > LEVEL


def test_far_tails_a_continuous_base_and_a_floor():
    assert d.Rounded(d.Normal(0, 1)).log_prob(60) == pytest.approx(stats.norm.logsf(59.5))
    rain = d.ZeroInflated(d.Gamma(0.5, 2), 0.4)
    assert np.exp(rain.log_prob(np.array([0.0, 1.0]))) == pytest.approx([0.4, 0.6 * stats.gamma(0.5, scale=2).pdf(1)])
    floored = d.Floored(d.Poisson(column([0, 2])), 1e-3)
    assert np.exp(floored.total_log_prob(column([5, 1]))) == pytest.approx(1e-3 * (1e-3 + stats.poisson(2).pmf(1)))


def test_each_compartment_of_a_vector_is_an_euler_multinomial_of_its_own():
    n, first = column([30, 80]), column([0.5, 2.0])
    ours, each = d.EulerMultinomial(n, [first, 0.4], 0.5), [d.EulerMultinomial(30, [0.5, 0.4], 0.5)]
    each.append(d.EulerMultinomial(80, [2.0, 0.4], 0.5))
    drawn = draws(ours)
    assert drawn.shape == (2, 2, 20_000)
    np.testing.assert_allclose(ours.log_prob(drawn[..., :9]), sum(each[at].log_prob(drawn[:, at, :9]) for at in (0, 1)))
    for exit, at in np.ndindex(2, 2):
        assert fit_to(drawn[exit, at], stats.binom(n.item(at), each[at].mean.item(exit) / n.item(at))) > LEVEL
    assert abs(np.corrcoef(drawn[0])[0, 1]) < 0.03
    assert draws(d.EulerMultinomial(n, first, 0.5), 5).shape == (2, 5)
    with pytest.raises(ModelError, match="same length"):
        draws(d.EulerMultinomial(n, [column([1, 2, 3])], 0.5))


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_a_periodic_spline_is_scipys(degree):
    values, times = [0.7, 6.4, -3.4, 4.2, 3.3, 4.5], np.linspace(-1, 5, 97)
    knots = (np.arange(60 + degree + 1) - 24 - (degree + 1) / 2) / 3
    np.testing.assert_allclose(
        smc.periodic_spline(times, values, 2, degree),
        interpolate.BSpline(knots, values * 10, degree)(times),
        atol=1e-12,
    )
    with pytest.raises(ModelError, match="more coefficients than the degree"):
        smc.periodic_spline(0.5, values[:degree], degree=degree)


@attrs.frozen
class Everything(smc.Model):
    def initial(self, step):
        return {"n": column([300, 500]).astype(int), "p": d.Dirichlet(A)}

    def transition(self, x, step):
        rate = np.exp(smc.periodic_spline(step.time / 7, [-3, -2, -1, -2]))
        out = step.draw(d.EulerMultinomial(x["n"], [rate * x["p"][:2], 0.01], step.dt))
        return {
            "n": x["n"] - out[0] - out[1] + step.draw(d.Multinomial(9, [0.4, 0.6])),
            "p": d.Dirichlet(1 + 9 * x["p"]),
        }

    def observation(self, x, step):
        return {
            "sorted": d.Multinomial(20, x["p"]),
            "shares": d.Dirichlet(1 + x["p"]),
            "positive": d.ZeroInflated(d.BetaBinomial(30, 1 + x["p"][0], 2), 0.1),
            "reports": d.Floored(d.Rounded(d.Normal(0.5 * x["n"], 9))),
        }


def test_they_all_compile():
    y = smc.simulate(Everything(), 5, seed=1).observations
    y["sorted"][2, 0] = y["shares"][3, 1] = np.nan
    pipeline = smc.Pipeline(Everything()).particles(200).seed(1)
    result = pipeline.run(y)
    assert result.backend == "cpu", result.not_compiled
    assert result.log_likelihood == pytest.approx(pipeline.compile(False).log_likelihood(y), rel=1e-9)
