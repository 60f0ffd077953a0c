"""Iterated filtering with the block filter."""

import attrs
import numpy as np
import pytest
from scipy import optimize

import smcframe as smc
from smcframe import errors, inference
from smcframe.distributions import Normal
from support.fields import Ring

pytestmark = pytest.mark.filterwarnings("ignore:The (fit|log-likelihood|likelihood)")
LEVELS = np.array([[1.0], [-1.0], [0.5], [0.0], [-0.5], [1.5]])
Y = smc.simulate(Ring(level=LEVELS), 25, seed=1).observations


def fitted(model, bounds, y=Y, iterations=1, particles=20, **options):
    pipeline = smc.Pipeline(model).method("block").particles(particles, block=particles).seed(1).compile(False)
    method = inference.IteratedFiltering(iterations=iterations, cooling=0.1)
    return inference.maximize(pipeline, y, bounds, method=method, starts=1, replicates=2, **options)


def test_it_comes_near_kalmans_maximum_in_a_shared_parameter_and_in_each_sites_own():
    fit = fitted(Ring(tau=2.0), {"level": None, "tau": (0, None)}, Y, 12, 500, specific=["level"])
    top = optimize.minimize(lambda z: -Ring(level=z[1:], tau=z[0]).exact_log_likelihood(Y), np.ones(7), tol=0.01)
    assert fit.parameters["level"].shape == (6, 1)
    assert fit.pipeline.model.exact_log_likelihood(Y) > -top.fun - 2.5
    assert Ring(tau=2.0).exact_log_likelihood(Y) < -top.fun - 40


def test_a_column_is_the_same_as_a_specific_number():
    column = fitted(Ring(level=np.zeros((6, 1))), {"level": (-3, 3)}, Y[:3], start={"level": 1.0})
    number = fitted(Ring(level=1.0), {"level": (-3, 3)}, Y[:3], specific="level")
    np.testing.assert_array_equal(column.parameters["level"], number.parameters["level"])
    assert len(np.unique(column.parameters["level"])) == 6


@attrs.frozen
class CommonShock(Ring):
    """With a `tau` for each site, each would have a shock of its own. `level` can only be a column."""

    def transition(self, x, step):
        return {"x": Normal(0.5 * x["x"] + np.reshape(self.level, (6, 1)) + step.draw(Normal(0, self.tau)), 1.0)}


def test_a_parameter_that_the_model_cannot_take_site_by_site_is_told_of():
    with pytest.warns(smc.SmcWarning, match="given tau as an array.*share one copy"):
        fitted(CommonShock(level=LEVELS), {"tau": (0.1, 2), "sigma": (0.1, 2)}, Y[:3])
    with pytest.raises(errors.UnsupportedError, match="its own 'level'"):
        fitted(CommonShock(level=LEVELS), {"level": (-3, 3)}, Y[:3])


@attrs.frozen
class Fragile(Ring):
    def observation(self, x, step):
        return Normal(x["x"], np.sqrt(self.sigma))


def test_a_particle_that_gives_nan_loses_its_weight_in_that_block():
    with pytest.warns(smc.SmcWarning, match="got no weight|refused its parameters"):
        fit = fitted(Fragile(sigma=0.5), {"sigma": (-1, 3)}, Y[:3], particles=200)
    assert np.isfinite(fit.attempts[0].trace["log_likelihood"]).all()
