import itertools

import numpy as np
import pytest
from scipy import integrate, stats

from smcframe import distributions as d
from smcframe.errors import ModelError, UnsupportedError
from support.laws import LEVEL, fit, fit_to

MEAN = np.array([1.0, -2.0, 0.5])
COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
VALUE = np.array([[0.3], [-1.0], [2.0]])
MASKS = [np.array(each)[:, None] for each in itertools.product([True, False], repeat=3) if any(each)]


def draws(distribution, size=200_000):
    return distribution.sample(d.Noise(5, 1, 0, size))


def marginal(mean, cov, observed):
    kept = observed[:, 0]
    return stats.multivariate_normal(mean[kept], cov[np.ix_(kept, kept)]).logpdf(VALUE[kept, 0])


@pytest.mark.parametrize("mean", [MEAN, MEAN[:, None], MEAN.tolist(), np.tile(MEAN[:, None], 3)])
@pytest.mark.parametrize("cov", [COV, COV.tolist(), np.dstack([COV] * 3)])
def test_multivariate_normal_takes_every_form(mean, cov):
    ours = d.MultivariateNormal(mean, cov)
    np.testing.assert_allclose(ours.log_prob(VALUE), stats.multivariate_normal(MEAN, COV).logpdf(VALUE[:, 0]))
    np.testing.assert_array_equal(draws(ours, 3), draws(d.MultivariateNormal(MEAN, COV), 3))
    np.testing.assert_array_equal(ours.variance[:, 0], np.diag(COV))


@pytest.mark.parametrize("observed", MASKS)
def test_a_partly_missing_vector_is_scored_by_its_marginal(observed):
    scales = np.array([1.0, 2.0, 1e-3, 50.0])
    ours = d.MultivariateNormal(MEAN[:, None] * scales, COV[:, :, None] * scales)
    expected = [marginal(MEAN * each, COV * each, observed) for each in scales]
    np.testing.assert_allclose(ours.total_log_prob(VALUE, observed), expected)
    mixture = d.Mixture([0.25, 0.75], [d.MultivariateNormal(MEAN * each, COV * each) for each in (1, 2)])
    assert np.exp(mixture.total_log_prob(VALUE, observed)) == pytest.approx(np.exp(expected[:2]) @ [0.25, 0.75])
    doubled = d.Transformed(d.MultivariateNormal(MEAN, COV), lambda w: 2 * w, lambda y: y / 2, lambda y: -np.log(2))
    total = doubled.total_log_prob(VALUE, None if observed.all() else observed)
    assert total == pytest.approx(marginal(2 * MEAN, 4 * COV, observed))


def test_multivariate_normal_draws_are_normal_in_every_direction():
    x = draws(d.MultivariateNormal(MEAN, COV))
    for direction in np.vstack([np.eye(3), 1 - np.eye(3)]):
        assert fit_to(direction @ x, stats.norm(direction @ MEAN, np.sqrt(direction @ COV @ direction))) > LEVEL


@pytest.mark.parametrize(("size", "rank"), [(2, 0), (2, 1), (5, 2), (13, 3), (13, 12), (30, 15)])
def test_a_singular_covariance_is_sampled_exactly(size, rank):
    rng, count = np.random.default_rng(size), 400
    units = 10.0 ** rng.uniform(-6, 6, (size, 1))
    loadings = rng.normal(size=(size, rank, count))
    cov = np.einsum("ikm,jkm->ijm", loadings, loadings)
    ours = d.MultivariateNormal(np.zeros(size), cov * units[:, None] * units[None])
    x = np.stack([ours.sample(d.Noise(step, 0, 0, count)) / units for step in range(20)], axis=1)
    fits = [np.linalg.lstsq(loadings[..., i], x[..., i])[0] for i in range(count)]
    np.testing.assert_allclose(np.einsum("ikm,mkn->inm", loadings, np.array(fits)), x, atol=1e-3)
    assert not rank or fit_to(np.ravel(fits), stats.norm()) > LEVEL


@pytest.mark.parametrize(
    ("cov", "reason"),
    [
        ([[1, 2], [2, 1]], "eigenvalue -1"),
        ([[0, 1], [1, 1]], "eigenvalue"),
        ([[-1, 0], [0, 1]], "eigenvalue -1"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[1, 0], [0, np.nan]], "cov[1, 1] is nan"),
        ([[np.inf, 0], [0, 1]], "cov[0, 0] is inf"),
    ],
)
def test_an_invalid_covariance_gives_nan_for_its_particle(cov, reason):
    ours = d.MultivariateNormal([0, 0], np.dstack([np.eye(2), cov]))
    assert np.isnan(draws(ours, 2)).tolist() == [[False, True]] * 2
    assert np.isnan(ours.log_prob(VALUE[:2])).tolist() == [False, True]
    assert ours.problem(0) is None
    assert reason in ours.problem(1)


@pytest.mark.parametrize("cov", [np.ones((2, 2)), np.outer([0.1, 0.7], [0.1, 0.7]), np.diag([1.0, 0])])
def test_a_singular_covariance_has_no_density(cov):
    ours = d.MultivariateNormal([0, 0], cov)
    assert np.isnan(ours.log_prob(VALUE[:2]))
    assert "singular" in ours.problem(0)


def exits(n, rates, dt):
    stay = np.exp(-sum(rates) * dt)
    return stats.multinomial(n, [*(np.array(rates) / sum(rates) * (1 - stay)), stay])


@pytest.mark.parametrize("rates", [[1.0, 2.0, 0.5], [0.0, 3.0, 0.0], [2.0, 0.0, 1.0]])
def test_euler_multinomial_is_the_multinomial_of_competing_risks(rates):
    ours, theirs = d.EulerMultinomial(4, rates, 0.3), exits(4, rates, 0.3)
    cells = np.array(list(itertools.product(range(5), repeat=3))).T
    expected = theirs.pmf(np.vstack([cells, 4 - cells.sum(axis=0)]).T)
    np.testing.assert_allclose(np.exp(ours.log_prob(cells)), expected, rtol=1e-12)
    codes = np.array([25, 5, 1]) @ draws(ours)
    assert fit(codes, lambda k: np.cumsum(expected)[k], np.flatnonzero(expected)) > LEVEL
    np.testing.assert_allclose(ours.mean[:, 0], theirs.mean()[:3])
    np.testing.assert_allclose(ours.variance[:, 0], np.diag(theirs.cov())[:3])
    value = np.array([[1], [2], [0]])
    for observed in MASKS:
        agrees = ((cells == value) | ~observed).all(axis=0)
        assert np.exp(ours.total_log_prob(value, observed)) == pytest.approx(expected[agrees].sum())


def test_euler_multinomial_edges():
    for idle in [(0, [1, 2], 1), (9, [0, 0], 1), (9, [1, 2], 0)]:
        assert not draws(d.EulerMultinomial(*idle), 50).any()
        assert d.EulerMultinomial(*idle).log_prob(np.zeros((2, 1))) == pytest.approx(0, abs=1e-13)
    assert (draws(d.EulerMultinomial(9, [1e9, 1e9], 1), 50).sum(axis=0) == 9).all()
    assert d.EulerMultinomial(3, [99, 99], 1).centre.sum() == 3
    single = d.EulerMultinomial(30, 0.5, 2)
    assert fit_to(draws(single), stats.binom(30, 1 - np.exp(-1))) > LEVEL
    assert single.log_prob(20) == pytest.approx(stats.binom.logpmf(20, 30, 1 - np.exp(-1)))


def test_a_category_of_probability_zero_is_never_picked():
    ours = d.Categorical([0, 0.1, 0, 0.2, 0.7, 0])
    assert ours.quantile(np.array([0, 2.0**-53, 0.1, 0.10001, 1 - 2.0**-53, 1])).tolist() == [
        1,
        1,
        1,
        3,
        4,
        4,
    ]
    assert ours.centre == 4


def test_a_mixture_of_normals():
    ours = d.Mixture([0.8, 0.2], [d.Normal(0, 1), d.Normal(3, 10)])
    x = np.linspace(-30, 30, 31)

    def cdf(x):
        return 0.8 * stats.norm.cdf(x) + 0.2 * stats.norm.cdf(x, 3, 10)

    np.testing.assert_allclose(np.exp(ours.log_prob(x)), 0.8 * stats.norm.pdf(x) + 0.2 * stats.norm.pdf(x, 3, 10))
    np.testing.assert_allclose(ours.cdf(x), cdf(x))
    np.testing.assert_allclose(ours.quantile(cdf(x)), x, atol=1e-10)
    assert fit(draws(ours), cdf, x) > LEVEL
    assert (ours.mean, ours.variance) == pytest.approx((0.6, 0.8 + 0.2 * 109 - 0.36))


def test_a_mixture_of_vectors_makes_one_choice_for_all_rows():
    x = draws(d.Mixture([0.5, 0.5], [d.Normal(np.full((2, 1), -50.0), 1), d.Normal(50, 1)]), 1000)
    assert (np.sign(x[0]) == np.sign(x[1])).all()
    assert (x[0] != x[1]).all()


def test_a_component_of_weight_zero_may_be_invalid():
    ours = d.Mixture([1, 0], [d.Normal(0, 1), d.Normal(0, -1)])
    assert ours.log_prob(1.0) == pytest.approx(stats.norm.logpdf(1))
    assert np.isfinite(draws(ours, 100)).all()
    assert ours.problem(0) is None


def test_a_censored_normal_has_the_tails_mass_at_each_limit():
    ours, base = d.Censored(d.Normal(1, 2), 0, 4), stats.norm(1, 2)
    x = np.array([-1, 0, 2, 4, 5.0])
    np.testing.assert_allclose(np.exp(ours.log_prob(x)), [0, base.cdf(0), base.pdf(2), base.sf(4), 0])
    np.testing.assert_allclose(ours.cdf(x), [0, base.cdf(0), base.cdf(2), 1, 1])
    np.testing.assert_allclose(np.exp(ours.log_sf(x)), 1 - ours.cdf(x))
    assert fit(draws(ours), base.cdf, np.linspace(0, 3.999, 20)) > LEVEL
    first, second = (integrate.quad(lambda x, k=k: x**k * base.pdf(x), 0, 4)[0] + 4**k * base.sf(4) for k in (1, 2))
    assert (ours.mean, ours.variance) == pytest.approx((first, second - first**2))


@pytest.mark.parametrize("kind", [d.Censored, d.Truncated])
@pytest.mark.parametrize(("low", "high"), [(2, 6), (1.5, 6.5), (1, np.inf), (-np.inf, 3), (3, 3)])
def test_limits_on_counts_are_included(kind, low, high):
    k = np.arange(60)
    mass = stats.poisson.pmf(k, 4)
    if kind is d.Censored:
        mass = np.bincount(np.clip(k, np.ceil(low), np.floor(high)).astype(int), mass, 60)
    else:
        mass = np.where((k >= low) & (k <= high), mass, 0)
    ours, mass = kind(d.Poisson(4), low, high), mass / mass.sum()
    np.testing.assert_allclose(np.exp(ours.log_prob(k)), mass)
    np.testing.assert_allclose(ours.cdf(k), np.cumsum(mass))
    shares = np.bincount(draws(ours, 20_000).astype(int), minlength=60) / 20_000
    assert (np.abs(shares - mass) <= 4.5 * np.sqrt(mass * (1 - mass) / 20_000)).all()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: draws(d.MultivariateNormal(np.zeros(2), COV), 3), ModelError, r"\(3, 3\)"),
        (lambda: draws(d.MultivariateNormal([0, 0], [1, 1]), 3), ModelError, r"\(d, d\)"),
        (lambda: d.MultivariateNormal(MEAN, COV).log_prob(1.0), ModelError, "3 row"),
        (lambda: draws(d.Categorical(0.5), 3), ModelError, "one for each alternative"),
        (lambda: draws(d.Mixture([0.5, 0.5], [d.Normal()]), 3), ModelError, "2 weight"),
        (lambda: draws(d.Mixture([0.5, 0.5], [0, d.Normal()]), 3), ModelError, "int, Normal"),
        (lambda: d.Mixture([0.5, 0.5], [d.Poisson(0), d.Normal()]).log_prob(0), UnsupportedError, "Censored"),
        (lambda: d.EulerMultinomial(5, [1, 2], 1).log_prob(VALUE), ModelError, "2 exit"),
        (lambda: draws(d.Censored(0, 1), 3), ModelError, "give a distribution"),
        (lambda: draws(d.Truncated(d.VonMises(0, 1), 0), 3), ModelError, "on the line"),
        (lambda: d.Transformed(d.Normal(), np.exp).log_prob(1), UnsupportedError, "inverse"),
        (lambda: d.Transformed(d.Normal(), np.exp, np.log).log_prob(1), UnsupportedError, "log_jacobian"),
        (lambda: draws(d.Poisson(np.ones(4)), 3), ModelError, "4 values"),
        (lambda: draws(d.Normal(0, [1, 2]), 3), ModelError, "scale is a sequence: .* smc.stack"),
        (lambda: d.Normal(d.Normal(), 1).log_prob(0.0), ModelError, "loc is a distribution: .* step.draw"),
        (lambda: draws(d.Poisson("many"), 3), ModelError, "rate is 'many'"),
        (lambda: d.Gamma(None).log_prob(1.0), ModelError, "shape is None"),
        (lambda: d.Cauchy().mean, UnsupportedError, "no mean"),
    ],
)
def test_misuse_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
