"""One-step residuals, against the Kalman recursion written out, and against the uniform distribution."""

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import exact
from smcframe.distributions import Censored, Distribution, LogNormal, MultivariateNormal, Normal, Poisson
from support.walk import Walk


def residuals_of_walk(y, tau=1.0, sigma=1.0):
    mean, variance, found = 0.0, 1.0, []
    for value in y:
        variance += tau**2
        found.append(stats.norm.cdf(value, mean, np.sqrt(variance + sigma**2)))
        gain = 0.0 if np.isnan(value) else variance / (variance + sigma**2)
        mean, variance = mean + gain * np.nan_to_num(value - mean), (1 - gain) * variance
    return np.array(found)


Y = np.array([0.3, 1.9, np.nan, 0.2, -1.5, -0.4, np.nan, np.nan, 2.5, 1.0, 3.1, 2.2])


def plain(model, particles):
    return smc.Pipeline(model).particles(particles).seed(1).compile(False).summaries(residuals=True, quantiles=[])


@attrs.frozen
class Seen(smc.Model):
    """A stationary state, seen through any distribution."""

    through: object

    def initial(self, step):
        return {"x": Normal(0, 0.5)}

    def transition(self, x, step):
        return {"x": Normal(0.8 * x["x"], 0.3)}

    def observation(self, x, step):
        return self.through(x["x"])


@pytest.mark.parametrize("below", [0.5, 1.0])
@pytest.mark.parametrize(
    ("proposal", "options"),
    [
        ("system-noise", {}),
        ("system-noise", {"draws": 2}),
        ("guided", {}),
        ("auxiliary", {}),
        ("rao-blackwell", {}),
    ],
)
def test_every_proposal_gives_the_exact_residuals(proposal, options, below):
    result = plain(Walk(), 20_000).proposal(proposal, **options).resample_below(below).run(Y)
    # A probability's standard error is at most 0.5 / sqrt(ESS), about 0.005.
    np.testing.assert_allclose(result.residuals, residuals_of_walk(Y), atol=0.015)


def test_the_genetic_filter_places_the_data_in_its_own_predictions():
    pipeline = plain(Walk(), 4000).proposal("genetic", bounds={"x": (-8, 8)})
    result = pipeline.keep("all").resample_below(1).run(Y[:2])
    for t in (1, 2):
        assert result.residuals[t - 1] == pytest.approx(stats.norm.cdf(Y[t - 1], result.particles(t)["x"]).mean())


def test_a_compiled_run_gives_them_too():
    result = plain(Walk(), 20_000).compile(True).run(Y)
    assert result.compiled
    np.testing.assert_allclose(result.residuals, residuals_of_walk(Y), atol=0.015)


@pytest.mark.parametrize(
    ("method", "options"),
    [(exact.kalman, {}), (exact.extended_kalman, {}), (exact.grid, {"bounds": {"x": (-14, 14)}, "nodes": 800})],
)
def test_the_exact_methods_give_the_exact_residuals(method, options):
    np.testing.assert_allclose(method(Walk(), Y, **options).residuals, residuals_of_walk(Y), atol=2e-4)


@attrs.frozen
class LogWalk(Walk):
    def observation(self, x, step):
        return LogNormal(x["x"], self.sigma)


@pytest.mark.parametrize(("model", "y"), [(Walk(sigma=0.01), Y), (LogWalk(sigma=0.01), np.exp(Y))])
def test_rao_blackwell_knows_the_tails_with_two_particles(model, y):
    result = plain(model, 2).proposal("rao-blackwell").run(y)
    np.testing.assert_allclose(result.residuals, residuals_of_walk(Y, sigma=0.01), rtol=1e-9)


@attrs.frozen
class OnlyDensity(Distribution):
    loc: object

    def log_prob(self, value):
        return Normal(self.loc, 0.5).log_prob(value)


@attrs.frozen
class NoCdf(OnlyDensity):
    def sample(self, noise):
        return Normal(self.loc, 0.5).sample(noise)


WITH_ATOMS = {
    "rare counts": lambda x: Poisson(0.7 * np.exp(x)),
    "censored": lambda x: Censored(Normal(x, 0.5), low=0.0, high=0.7),
    "censored counts": lambda x: Censored(Poisson(2 * np.exp(x)), low=1, high=3),
}
OTHERS = {
    "no cdf": NoCdf,
    "joint": lambda x: MultivariateNormal(smc.stack([x, -x]), np.array([[0.5, 0.2], [0.2, 0.3]])),
}


def assert_uniform(result):
    for column in result.residuals.reshape(len(result), -1).T:
        assert stats.kstest(column, "uniform").pvalue > 0.005
        assert 0 < column.min() < column.max() < 1
    assert result.verdict().ok


@pytest.mark.parametrize("name", WITH_ATOMS | OTHERS)
def test_residuals_are_uniform_under_the_true_model(name):
    model = Seen((WITH_ATOMS | OTHERS)[name])
    assert_uniform(plain(model, 300).run(smc.simulate(model, 500, seed=3).observations))


@pytest.mark.parametrize("name", WITH_ATOMS)
def test_the_grid_spreads_counts_and_limits_too(name):
    model = Seen(WITH_ATOMS[name])
    y = smc.simulate(model, 400, seed=3).observations
    assert_uniform(exact.grid(model, y, bounds={"x": (-3, 3)}, nodes=80, smooth=False, quantiles=[]))


def test_a_missing_value_has_no_residual_and_its_neighbour_has():
    result = plain(Seen(OTHERS["joint"]), 100).run([[0.1, np.nan], [np.nan, np.nan], [0.2, 0.3]])
    assert np.isnan(result.residuals).tolist() == [[False, True], [True, True], [False, False]]


def test_a_density_alone_runs_and_the_verdict_says_what_it_lacks():
    result = plain(Seen(OnlyDensity), 100).run(np.zeros(25))
    assert np.isnan(result.residuals).all()
    assert "no cdf" in result.verdict().unchecked[0]


def test_recording_residuals_changes_no_other_number():
    pipeline = plain(Seen(WITH_ATOMS["rare counts"]), 200)
    with_them, without = (pipeline.summaries(residuals=each).run([1, 0, 3, 0]) for each in (True, False))
    for key, column in without.columns.items():
        np.testing.assert_array_equal(column, with_them.columns[key])
