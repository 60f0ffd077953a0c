import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import smcframe as smc
from smcframe.distributions import Categorical, MultivariateNormal, Normal
from smcframe.engine.parallel import Communicator
from smcframe.engine.partition import Share, default_block
from smcframe.engine.summaries import moments
from smcframe.engine.summaries.options import SEVEN_POINTS
from smcframe.engine.summaries.quantiles import quantiles
from smcframe.engine.weights import weigh
from smcframe.errors import NotKeptError, UnknownNameError
from support.walk import Walk, Y, errors_from, posterior

SHAPES = {
    "normal": lambda rng, n: rng.normal(1e6, 1e-3, n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n) ** 5,
    "sorted": lambda rng, n: np.sort(rng.exponential(size=n)),
    "ties": lambda rng, n: rng.integers(-1, 2, n) * 1.0,
    "constant": lambda rng, n: np.full(n, -3.7),
    "huge": lambda rng, n: rng.normal(size=n) * 1e300,
    "tiny": lambda rng, n: rng.normal(size=n) * 1e-310,
}


def weighted(seed, size, block, spread):
    rng = np.random.default_rng(seed)
    log = rng.normal(-1e4, spread, size)
    log[1:][rng.random(size - 1) < 0.2] = -np.inf
    return rng, weigh(log, Share(size, block, Communicator()))


clouds = (
    st.integers(0, 99),
    st.integers(1, 5000),
    st.sampled_from([7, 100, 16384]),
    st.sampled_from([0, 1, 300]),
)


@given(*clouds)
def test_weights_equal_plain_numpy(seed, size, block, spread):
    _, weights = weighted(seed, size, block, spread)
    plain = np.exp(weights.log - weights.log.max())
    np.testing.assert_allclose(weights.values, plain, rtol=1e-15, atol=1e-140)
    assert weights.log_mean == pytest.approx(weights.log.max() + np.log(plain.mean()), rel=1e-14)
    assert weights.ess == pytest.approx(plain.sum() ** 2 / (plain**2).sum(), rel=1e-12)
    assert weights.integers.sum() == np.rint(weights.values * weights.share.scale).astype(np.int64).sum()


@pytest.mark.parametrize("shape", SHAPES)
@given(*clouds)
def test_quantiles_equal_those_of_a_sort(shape, seed, size, block, spread):
    rng, weights = weighted(seed, size, block, spread)
    values, probabilities = SHAPES[shape](rng, size), np.array([0, *SEVEN_POINTS, 1])
    order = np.argsort(values)
    running = np.cumsum(np.rint(weights.values * weights.share.scale).astype(np.int64)[order])
    targets = np.ceil(probabilities * running[-1]).astype(np.int64).clip(1, running[-1])
    with np.errstate(all="ignore"):
        mean, variance = moments.mean_and_variance(values, weights)
    found = quantiles(values, weights, probabilities, mean[0], np.sqrt(variance[0]))
    np.testing.assert_array_equal(found, values[order][np.searchsorted(running, targets)])


@given(*clouds)
def test_moments_equal_plain_numpy_far_from_zero(seed, size, block, spread):
    rng, weights = weighted(seed, size, block, spread)
    near = rng.integers(-1000, 1000, (3, size)) / 1024
    centred = near - np.average(near, 1, weights.values)[:, None]
    expected = (centred * weights.normalised) @ centred.T
    mean, variance = moments.mean_and_variance(near + 1e9, weights)
    np.testing.assert_allclose(mean, 1e9 + near @ weights.normalised, rtol=1e-15)
    np.testing.assert_allclose(variance, np.diag(expected), atol=1e-12)
    np.testing.assert_allclose(moments.covariance(near + 1e9, weights), expected, atol=1e-10)


@given(st.integers(1, 10**10))
def test_default_blocks_fit_in_cache_and_cover_the_cloud(particles):
    assert 16 <= default_block(particles) <= 16384
    assert particles <= 16384 or default_block(particles) > 8192


@pytest.fixture(scope="module")
def runs():
    pipeline = smc.Pipeline(Walk()).particles(20_000).smoother("fixed-lag", lag=2).summaries(density=True)
    return [pipeline.seed(seed).run(Y) for seed in range(24)]


@pytest.mark.parametrize(("stage", "later"), [("predicted", -1), ("filtered", 0), ("smoothed", 2)])
def test_each_stage_agrees_with_the_exact_normal(runs, stage, later):
    means, stds = np.transpose([[each[t] for each in posterior(Y, t + later)[1:]] for t in range(1, 6)])
    found = [getattr(result, stage) for result in runs]
    assert errors_from([each.mean("x") for each in found], means) < 4
    assert errors_from([each.std("x") for each in found], stds) < 4
    assert errors_from([each.std("x") for each in found], stds * 1.01) > 4
    assert (
        errors_from(
            [each.quantile("x") for each in found],
            stats.norm(means[:, None], stds[:, None]).ppf(SEVEN_POINTS),
        )
        < 4.5
    )
    points, heights = found[0].density("x")
    np.testing.assert_allclose(heights, stats.norm(means[:, None], stds[:, None]).pdf(points), atol=0.04)
    np.testing.assert_allclose(np.trapezoid(heights, points), 1, atol=2e-3)
    assert errors_from([each.mode("x") for each in found], means) < 4


def test_increments_and_smoothed_x0(runs):
    exact = np.diff([posterior(Y, t)[0] for t in range(6)])
    assert errors_from([result.increments for result in runs], exact) < 4
    assert errors_from([result.initial.mean("x") for result in runs], posterior(Y, 2)[1][0]) < 4
    assert runs[0].increments.sum() == pytest.approx(runs[0].log_likelihood, rel=1e-14)


@pytest.mark.parametrize("lag", [0, 1, 2, 3, 7, 50])
@pytest.mark.parametrize("threshold", [0, 0.6, 1])
def test_fixed_lag_equals_carrying_the_whole_window(lag, threshold):
    @attrs.frozen
    class Remembering(Walk):
        def initial(self, step):
            return {"x": Normal(0, 1), "past": np.zeros((14, 1))}

        def transition(self, x, step):
            return {"x": Normal(x["x"], 0.2), "past": np.concatenate([x["x"][None], x["past"][:-1]])}

    y = np.sin(np.arange(14))
    pipeline = smc.Pipeline(Remembering()).particles(500, block=64).seed(1).resample_below(threshold).compile(False)
    result = pipeline.smoother("fixed-lag", lag=lag).run(y)
    window = np.column_stack([result.filtered.mean("x"), result.filtered.mean("past")])
    expected = [window[min(row + lag, 13), min(lag, 13 - row)] for row in range(14)]
    np.testing.assert_array_equal(result.smoothed.mean("x"), expected)


COVARIANCE = np.array([[2.0, -0.9], [-0.9, 1.0]])


@attrs.frozen
class Mixed(smc.Model):
    def initial(self, step):
        return {
            "v": MultivariateNormal(np.array([1.0, 2.0]), COVARIANCE),
            "k": Categorical(smc.stack([0.2, 0.7, 0.1])),
        }

    def transition(self, x, step):
        return x

    def observation(self, x, step):
        return Normal(x["v"][0], 1)

    def derived(self, x, step):
        return {"above": x["v"][0] > 1, "sum": x["v"].sum(axis=0)}


def test_vectors_integers_and_derived_values():
    result = smc.Pipeline(Mixed()).particles(100_000).seed(1).summaries(covariance=True, density=["k"]).run([np.nan])
    summary = result.filtered
    assert summary.names == ("v", "k", "above", "sum")
    assert summary.quantile("v", [0.5, 0.84]).shape == (1, 2, 2)
    np.testing.assert_allclose(summary.covariance("v")[0], COVARIANCE, atol=0.03)
    assert summary.covariance("v[1]", "sum") == pytest.approx([0.1], abs=0.02)
    assert summary.covariance().shape == (1, 5, 5)
    assert summary.mean("above") == pytest.approx([0.5], abs=0.007)
    assert summary.mean("v[1]") == summary.mean("v")[:, 1]
    assert summary.median("k") == summary.mode("k") == [1]
    assert result.particles()["k"].dtype == np.int64


def test_what_was_not_kept_says_how_to_keep_it():
    result = smc.Pipeline(Mixed()).summaries(components="v", quantiles=[0.05, 0.95], predicted=False).run([0, 1, 2])
    for ask, remedy in [
        (lambda: result.predicted, "predicted=True"),
        (lambda: result.smoothed, "fixed-lag"),
        (lambda: result.residuals, "residuals=True"),
        (lambda: result.particles(2), r"keep\(2\)"),
        (lambda: result.filtered.quantile("v", 0.5), "quantiles="),
        (lambda: result.filtered.mode("v"), "density=True"),
        (lambda: result.filtered.covariance(), "covariance=True"),
    ]:
        with pytest.raises(NotKeptError, match=remedy):
            ask()
    with pytest.raises(UnknownNameError, match="Choose from: v"):
        result.filtered.mean("k")


def test_a_quantile_is_never_swapped_for_its_neighbour(runs):
    summary = runs[0].filtered
    for rounded in (0.16, 0.159, 0.1587, 0.158655):
        np.testing.assert_array_equal(summary.quantile("x", rounded), summary.quantile("x")[:, 2])
    for rounded in (0.0013, 0.00135, 0.0227, 0.0228, 0.023, 0.9987):
        assert summary.quantile("x", rounded).shape == (5,)
    for other in (0.025, 0.15, 0.49, 0.975, 0.001):
        with pytest.raises(NotKeptError):
            summary.quantile("x", other)


def test_kept_particles_are_those_summarised():
    result = smc.Pipeline(Walk()).seed(1).keep(2, range(3, 5)).smoother("fixed-lag", lag=2).run(Y)
    for t in (2, 3, 4, 5):
        for summary, cloud in [
            (result.filtered, result.particles(t)),
            (result.smoothed, result.particles(t, smoothed=True)),
        ]:
            assert cloud.weights @ cloud["x"] == pytest.approx(summary.mean("x")[t - 1], rel=1e-12)
    assert 1 / (result.particles(-1).weights ** 2).sum() == pytest.approx(result.ess[-1])
    assert stats.kstest(result.particles(0)["x"], "norm").pvalue > 0.001
