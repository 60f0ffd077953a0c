"""Vectors, simplexes and joint priors, on counts whose maximum and posterior are known in closed form."""

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Dirichlet, Gamma, Multinomial, MultivariateNormal, Normal
from smcframe.errors import OptionError
from smcframe.inference.priors import Priors

COUNTS = np.array([[1, 3, 6], [0, 4, 6], [2, 2, 6], [1, 1, 8]])


@attrs.frozen
class Votes(smc.Model):
    shares: tuple = (0.5, 0.5, 0.0)
    a: float = 0.5
    b: float = 0.5

    def initial(self, step):
        return {"x": 0.0}

    def transition(self, x, step):
        return {"x": x["x"]}

    def observation(self, x, step):
        return Multinomial(10, [share + x["x"] for share in self.shares])


PIPELINE = smc.Pipeline(Votes()).particles(200).seed(1)


@pytest.mark.parametrize(
    ("source", "key", "method"),
    [
        (PIPELINE, "shares", "search"),
        (PIPELINE, ("shares[2]", "shares[0]", "shares[1]"), "if2"),
        (lambda shares: PIPELINE.set(shares=shares), "shares", "search"),
    ],
    ids=["vector", "names", "function"],
)
def test_shares_are_fitted_on_the_simplex(source, key, method):
    start = {} if source is PIPELINE else {"shares": [0.3, 0.3, 0.4]}
    fit = inference.maximize(source, COUNTS, {key: "simplex"}, method=method, start=start, starts=1)
    assert fit.pipeline.model.shares == pytest.approx([0.1, 0.25, 0.65], abs=0.02)
    assert sum(fit.pipeline.model.shares) == pytest.approx(1, abs=1e-12)
    assert PIPELINE.set(fit.parameters).model == fit.pipeline.model
    assert fit.parameters["shares[1]"] == fit.pipeline.model.shares[1]
    assert fit.aic == pytest.approx(4 - 2 * fit.log_likelihood)


@attrs.frozen
class Levels(Votes):
    def observation(self, x, step):
        return Normal(x["x"] + smc.stack(self.shares), 1)


def test_a_vector_has_bounds_for_all_its_elements_or_for_each():
    fit = inference.maximize(smc.Pipeline(Levels()), COUNTS, {"shares": (0, [None, None, 5])}, starts=1)
    assert fit.parameters["shares"] == pytest.approx((1, 2.5, 5), abs=0.01)


def test_a_dirichlet_prior_gives_the_conjugate_posterior():
    found = inference.pmmh(PIPELINE.particles(2), COUNTS, {"shares": Dirichlet([6, 1, 2])}, draws=1500, chains=2)
    law = stats.dirichlet(COUNTS.sum(axis=0) + np.array([6, 1, 2]))
    for at, (name, draws) in enumerate(found.draws.items()):
        assert draws.mean() == pytest.approx(law.mean()[at], abs=4 * np.sqrt(law.var()[at] / found.ess[name]))
    assert found.trajectories(2)["x"].shape == (2, 4)


@pytest.mark.parametrize(
    ("priors", "bounds"),
    [
        ({"shares": stats.dirichlet([2, 3, 4])}, None),
        ({("a", "b"): MultivariateNormal([0, 1], [[1, 0.8], [0.8, 1]])}, None),
        ({("a", "b"): stats.multivariate_normal([0, 1], [[1, 0.8], [0.8, 1]])}, None),
        ({("a", "b"): Gamma(4, 0.3)}, None),
        ({("a", "b"): lambda a, b: np.log(24 * a**2 * b**2 * (1 - b) * 1.5)}, {("a", "b"): (0, 1)}),
    ],
)
def test_a_joint_prior_has_unit_mass_on_the_free_scale(priors, bounds):
    prior = Priors.of(priors, bounds, PIPELINE.set(shares=(0.3, 0.3, 0.4)), None)
    axes = [np.linspace(-10, 10, 31) / each.unit for each in prior.transforms.by_name.values()]
    density = np.exp([[prior.log_density(np.array([u, v])) for v in axes[1]] for u in axes[0]])
    assert np.trapezoid(np.trapezoid(density, axes[1]), axes[0]) == pytest.approx(1, abs=2e-3)


def test_a_joint_prior_of_the_wrong_size_is_refused():
    with pytest.raises(OptionError, match="distribution of 2 numbers, and that names 3"):
        inference.pmmh(PIPELINE, COUNTS, {"shares": Dirichlet([1, 1])})


@pytest.mark.parametrize(
    ("priors", "bounds", "words"),
    [
        ({"shares": Dirichlet([1, 1, 1])}, {"shares": (0.2, 1)}, "take no bounds"),
        ({"shares": Dirichlet([1, 1, 1])}, {"shares[0]": (0.2, None)}, "take no bounds"),
        ({"shares": Normal(0, 0.2)}, {"shares": "simplex"}, "give a Dirichlet"),
        ({("a", "b"): lambda both: 0.0}, None, r"a function of \(a, b\)"),
        ({"a": lambda a: None}, None, "returned None"),
    ],
)
def test_a_prior_that_would_not_be_followed_is_refused(priors, bounds, words):
    with pytest.raises(OptionError, match=words):
        inference.smc2(PIPELINE, COUNTS, priors, size=10, bounds=bounds)


def test_a_score_refuses_an_element_that_its_vector_already_names():
    with pytest.raises(OptionError, match="named twice"):
        inference.score(PIPELINE, COUNTS, ["shares", "shares[0]"])


def test_a_profile_of_a_share_gives_the_other_shares():
    pipeline, bounds = PIPELINE.particles(2), {"shares": "simplex"}
    found = inference.profile(pipeline, COUNTS, bounds, "shares[0]", np.linspace(0.01, 0.3, 8), starts=1)
    assert found.values + found.others["shares[1]"] + found.others["shares[2]"] == pytest.approx(1)
    with pytest.raises(OptionError, match=r"bounds \('shares\[1\]', 'shares\[0\]', 'shares\[2\]'\)"):
        inference.profile(pipeline, COUNTS, bounds, "shares[1]")
