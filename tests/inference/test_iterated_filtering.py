"""What makes iterated filtering hard to misuse."""

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Normal, Poisson
from support.fitting import SERIES, WALK, kalman, maximum
from support.walk import Walk

BRIEF = inference.IteratedFiltering(iterations=30)


@attrs.frozen
class Fragile(Walk):
    """A `Walk` where both scales are positive. Elsewhere a count, a state and a density are each NaN."""

    def initial(self, step):
        return {"x": Normal(0, 1), "count": 0}

    def transition(self, x, step):
        return {"x": x["x"] + np.sqrt(self.tau) * step.draw(Normal(0, 1)), "count": Poisson(self.tau)}


def test_a_particle_that_fails_has_no_weight():
    pipeline = smc.Pipeline(Fragile(tau=0.3, sigma=0.5)).particles(500).seed(1)
    bounds = {"tau": (None, None), "sigma": (None, None)}
    with pytest.warns(smc.SmcWarning, match="which got no weight"):
        fit = inference.maximize(pipeline, SERIES, bounds, method=BRIEF, starts=1, exact=False)
    assert np.isfinite(fit.attempts[0].trace["log_likelihood"]).all()
    top = maximum(lambda tau, sigma: kalman(SERIES, tau, sigma), [1, 1])[1]
    assert kalman(SERIES, np.sqrt(fit.parameters["tau"]), fit.parameters["sigma"]) > top - 0.2


@attrs.frozen
class Placed(smc.Model):
    start: float = 0.0

    def initial(self, step):
        return {"x": self.start}

    def transition(self, x, step):
        return {"x": x["x"]}

    def observation(self, x, step):
        return Normal(x["x"], 0.01 + 1e3 * (step.t > 1))


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
def test_a_parameter_of_x0_alone_does_not_walk_after_it():
    # One particle survives the first observation. Any later walk would take the swarm's mean away from it.
    pipeline = smc.Pipeline(Placed()).particles(2000).seed(1).resample_below(1).resampler("multinomial")
    method = inference.IteratedFiltering(iterations=1, walk={"start": 1})
    fit = inference.maximize(pipeline, np.full(3000, 1.5), {"start": (None, None)}, method=method, starts=1)
    assert fit.parameters["start"] == pytest.approx(1.5, abs=0.03)


@pytest.mark.parametrize("exact", [True, False])
def test_a_fit_that_has_frozen_short_of_the_top_has_not_converged(exact):
    frozen = inference.IteratedFiltering(iterations=20, walk=1e-3)
    with pytest.warns(smc.SmcWarning, match="stopped short of the maximum"):
        fit = inference.maximize(WALK.set(sigma=2.0), SERIES, {"sigma": (0, None)}, method=frozen, exact=exact)
    assert not fit.converged


@attrs.frozen
class Sloped(Walk):
    slope: float = 0.0

    def observation(self, x, step):
        return Normal(x["x"] + self.slope * 1e4 * (step.t % 2), self.sigma)


def test_a_tiny_coefficient_gets_a_walk_of_its_own_size():
    odd = np.arange(1, 41) % 2
    y = SERIES + 3 * odd
    pipeline = smc.Pipeline(Sloped(tau=0.6, sigma=0.9)).particles(500).seed(1)
    fit = inference.maximize(pipeline, y, {"slope": (None, None)}, method=BRIEF, starts=2)
    assert fit.converged
    assert fit.log_likelihood > maximum(lambda step: kalman(y - step * odd, 0.6, 0.9), [1])[1] - 0.2
