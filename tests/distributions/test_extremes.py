"""Far tails and extreme parameters, where scipy underflows or cancels, against exact arithmetic."""

import mpmath as mp
import numpy as np
import pytest

from smcframe import distributions as d


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(60):
        yield


def close(got, exact, tolerance=1e-10, floor=1e-300):
    assert got == pytest.approx(float(exact), rel=tolerance, abs=floor)


def log_poisson(k, rate):
    return k * mp.log(rate) - rate - mp.loggamma(mp.mpf(k) + 1)


def log_binomial(k, n, p):
    k, n, p = map(mp.mpf, (k, n, p))
    ways = mp.loggamma(n + 1) - mp.loggamma(k + 1) - mp.loggamma(n - k + 1)
    return ways + k * mp.log(p) + (n - k) * mp.log1p(-p)


def log_negative_binomial(k, mean, size):
    k, mean, size = map(mp.mpf, (k, mean, size))
    return log_binomial(k, k + size, mean / (mean + size)) + mp.log(size / (size + k))


def log_series(log_term, first, stride, last=None):
    """The log of a tail, summed until its terms no longer count."""
    total, k = mp.mpf(0), first
    while k >= 0 and (last is None or k <= last):
        term = mp.exp(log_term(k))
        total, k = total + term, k + stride
        if term < total * 1e-16:
            break
    return mp.log(total)


@pytest.mark.parametrize(
    ("k", "rate"), [(0, 1e-300), (3, 1e-300), (999, 990.0), (5, 1e300), (1e15, 1e15 + 3e7), (1e6, 2.0)]
)
def test_poisson_mass(k, rate):
    close(d.Poisson(rate).log_prob(k), log_poisson(k, rate), 1e-9)


@pytest.mark.parametrize(
    ("k", "n", "p"),
    [
        (3, 1e15, 1e-15),
        (4e14, 1e15, 0.4),
        (0, 1e9, 1e-20),
        (10, 10, 1 - 1e-15),
        (7, 20, 1e-300),
        (900, 1999, 0.45),
    ],
)
def test_binomial_mass(k, n, p):
    close(d.Binomial(n, p).log_prob(k), log_binomial(k, n, p), floor=1e-14)


@pytest.mark.parametrize(
    ("k", "mean", "size"),
    [
        (3, 4, 1e14),
        (3, 4, 1e-12),
        (0, 1e-200, 2),
        (2, 1e-200, 2),
        (1e12, 1e12, 3),
        (5, 1e200, 2),
        (0, 1e200, 2),
    ],
)
def test_negative_binomial_mass(k, mean, size):
    with mp.workdps(300):
        close(d.NegativeBinomial(mean, size).log_prob(k), log_negative_binomial(k, mean, size))


@pytest.mark.parametrize("z", [-200, -40, -6, -4, 4, 6, 40, 200])
@pytest.mark.parametrize("mean", [2.0, 300.0, 5e4])
@pytest.mark.parametrize("kind", ["poisson", "binomial", "negative binomial"])
def test_count_tails(kind, mean, z):
    ours, log_term, last = {
        "poisson": (d.Poisson(mean), lambda k: log_poisson(k, mean), None),
        "binomial": (d.Binomial(mean * 8, 0.125), lambda k: log_binomial(k, mean * 8, 0.125), mean * 8),
        "negative binomial": (
            d.NegativeBinomial(mean, mean),
            lambda k: log_negative_binomial(k, mean, mean),
            None,
        ),
    }[kind]
    k = int(np.clip(mean + z * np.sqrt(ours.variance), 0, (last or np.inf) - 1))
    near, far = (ours.log_cdf, ours.log_sf) if z < 0 else (ours.log_sf, ours.log_cdf)
    exact = log_series(log_term, k, -1) if z < 0 else log_series(log_term, k + 1, 1, last)
    close(near(k), exact, 1e-9)
    close(far(k), mp.log1p(-mp.exp(exact)), 1e-8)


@pytest.mark.parametrize(
    ("shape", "x"),
    [(1e-8, 1e-3), (1e-8, 5.0), (0.5, 1e-300), (3, 1e-200), (3, 1e5), (900, 2.0), (900, 4000.0)],
)
def test_gamma(shape, x):
    ours = d.Gamma(shape)
    close(ours.log_prob(x), log_poisson(shape, x) + mp.log(mp.mpf(shape) / x))
    lower, upper = mp.gammainc(shape, 0, x, regularized=True), mp.gammainc(shape, x, mp.inf, regularized=True)
    close(ours.log_cdf(x), mp.log(lower) if lower < 0.5 else mp.log1p(-upper))
    close(ours.log_sf(x), mp.log(upper) if upper < 0.5 else mp.log1p(-lower))


@pytest.mark.parametrize(
    ("a", "b", "x"),
    [(1e-6, 1e-6, 0.3), (5, 2, 1e-200), (2, 900, 0.9), (900, 900, 0.01), (0.5, 40, 1 - 1e-15)],
)
def test_beta(a, b, x):
    ours, y = d.Beta(a, b), 1 - mp.mpf(x)
    close(ours.log_prob(x), (mp.mpf(a) - 1) * mp.log(x) + (mp.mpf(b) - 1) * mp.log(y) - mp.log(mp.beta(a, b)))
    lower, upper = mp.betainc(a, b, 0, x, regularized=True), mp.betainc(b, a, 0, y, regularized=True)
    close(ours.log_cdf(x), mp.log(lower) if lower < 0.5 else mp.log1p(-upper))
    close(ours.log_sf(x), mp.log(upper) if upper < 0.5 else mp.log1p(-lower))


@pytest.mark.parametrize("df", [0.01, 1, 4, 300])
@pytest.mark.parametrize("x", [1e-9, 3, 60, 1e20, 1e300])
def test_student(df, x):
    half, square = mp.mpf(df) / 2, mp.mpf(x) ** 2
    log_prob = -(half + 0.5) * mp.log1p(square / df) - mp.log(mp.sqrt(df) * mp.beta(half, 0.5))
    log_tail = mp.log(mp.betainc(half, 0.5, 0, df / (df + square), regularized=True) / 2)
    for ours in [d.StudentT(df), d.Cauchy()] if df == 1 else [d.StudentT(df)]:
        close(ours.log_prob(x), log_prob)
        close(ours.log_sf(x), log_tail)
        close(ours.log_cdf(-x), log_tail)


@pytest.mark.parametrize(("concentration", "x"), [(0.0, 3.0), (20, 3.1), (500, 0.01), (500, 2.0), (1e8, 1e-3)])
def test_von_mises(concentration, x):
    constant = concentration * mp.cos(x) - mp.log(2 * mp.pi * mp.besseli(0, concentration))
    cuts = [x + (mp.pi - x) * each for each in (0, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1)]
    tail = mp.quad(lambda s: mp.exp(concentration * (mp.cos(s) - mp.cos(x))), cuts)
    close(d.VonMises(0, concentration).log_prob(x), constant)
    close(d.VonMises(0, concentration).log_sf(x), constant + mp.log(tail))


def test_a_censored_value_far_in_the_tail_keeps_a_finite_weight():
    close(d.Censored(d.Normal(100, 1), low=0).log_prob(0.0), mp.log(mp.ncdf(-100)))
    close(d.Censored(d.Poisson(1), high=500).log_prob(500), log_series(lambda k: log_poisson(k, 1), 500, 1))


def test_a_mixture_keeps_a_density_that_underflows():
    ours = d.Mixture([0.9, 0.1], [d.Normal(0, 1), d.Normal(0, 2)])
    close(ours.log_prob(500.0), mp.log(0.9 * mp.npdf(500) + 0.1 * mp.npdf(500, 0, 2)))


@pytest.mark.parametrize(
    "make",
    [d.Poisson, lambda x: d.NegativeBinomial(x, 2.0), lambda x: d.Gamma(2.0, x), lambda x: d.Normal(0, x)],
)
def test_a_particle_whose_exponential_overflows_or_underflows_is_merely_impossible(make):
    for value in (3.0, 3000.0):
        assert make(np.array([0.0, np.inf])).log_prob(value).tolist() == [-np.inf, -np.inf]
    assert not np.isnan(make(np.array([1e-320, 1e308, np.inf])).log_prob(0.0)).any()


@pytest.mark.parametrize("ours", [d.Gamma(1e-4, 2), d.Beta(1e-4, 1e-4), d.Beta(1e-3, 5), d.StudentT(1e-3)])
def test_tiny_shapes_give_draws_with_a_finite_density(ours):
    assert np.isfinite(ours.log_prob(ours.sample(d.Noise(1, 1, 0, 10_000)))).all()
