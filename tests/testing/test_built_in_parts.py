"""Every built-in part, library model and distribution goes through the kit, as a third party's would."""

import os

import numpy as np
import pytest

from smcframe import distributions as d
from smcframe import testing
from smcframe.parts import registry
from smcframe.proposals import SystemNoise
from smcframe.resamplers import Systematic

NEEDED = {"genetic": {"bounds": (-8, 8)}, "letkf": {"radius": 1}}
OWN = [each for each in registry().entries if each.source == "smcframe"]
# MPI is started by mpiexec alone, in test_other_peoples_parts.py. system-noise is bootstrap.
LEFT_OUT = ("mpi", "system-noise")
PARTS = [
    each.factory(**NEEDED.get(each.name, {})) for each in OWN if each.kind != "model" and each.name not in LEFT_OUT
]
MODELS = {each.name: each.factory() for each in OWN if each.kind == "model"}

DISTRIBUTIONS = [
    d.Beta(0.3, 2),
    d.Binomial(200, 0.3),
    d.Categorical([0.2, 0, 0.8]),
    d.Cauchy(1, 2),
    d.Censored(d.Normal(0, 1), -1, 0.5),
    d.EulerMultinomial(30, [0.5, 2.0], 0.5),
    d.Multinomial(12, [0.2, 0.5, 0.3]),
    d.Dirichlet([2.0, 3.0, 1.5]),
    d.Detections(d.Normal(), d.Uniform(-3, 3), 0.5, 0.8, most=8),
    d.BetaBinomial(20, 2.0, 3.0),
    d.ZeroInflated(d.Poisson(4.0), 0.3),
    d.Rounded(d.Normal(2.0, 3.0)),
    d.Floored(d.Normal(2.0, 3.0)),
    d.Gamma(2.5, 3),
    d.Laplace(-1, 0.1),
    d.LogNormal(0, 2),
    d.Mixture([0.9, 0.1], [d.Normal(), d.Cauchy(30, 0.01)]),
    d.MultivariateNormal([1, 0, 2], [[2, 0.9, 0], [0.9, 1, 0.2], [0, 0.2, 3]]),
    d.NegativeBinomial(30, 0.5),
    d.Normal(1e6, 1e-3),
    d.PearsonVII(0.75),
    d.Poisson(3),
    d.StudentT(3),
    d.Transformed(d.Normal(0, 0.5), np.exp, np.log, lambda y: -np.log(y)),
    d.Truncated(d.Normal(), 4),
    d.Uniform(-1, 3),
    d.VonMises(3, 0.7),
]
AWKWARD = [
    d.Beta(2, 0.05),
    d.Gamma(0.005),
    d.Mixture([0.5, 0.5], [d.Uniform(0, 1), d.Uniform(5, 5.1)]),
    d.Mixture([0.3, 0.7], [d.Normal(np.zeros((2, 1)), 1), d.Normal(np.full((2, 1), 4.0), 0.5)]),
    d.MultivariateNormal([0, 0], [[1, 1], [1, 1]]),
    d.Normal(np.arange(23.0), 1 + np.arange(23.0)),
    d.Normal(np.array([[0.0], [5.0]]), 2),
    d.Normal(2, 0),
    d.Poisson(0),
    d.Poisson(1e-4),
    d.Poisson(1e9),
    d.Truncated(d.Poisson(2), 1),
]


@testing.parametrize(*PARTS, Systematic(sort_by="level"), SystemNoise(draws=3))
def test_the_parts(check):
    check()


@pytest.mark.parametrize("name", MODELS)
def test_the_library(name):
    """Each model costs a compilation, and tests/backends has the compiler itself."""
    compiled = os.environ.get("SMCFRAME_THOROUGH") or name in ("trend", "stochastic-volatility")
    for check in testing.checks(MODELS[name]):
        if check.name != "densities" and (compiled or check.name != "compiled"):
            check()


@pytest.fixture
def densities(monkeypatch):
    """The check passes over built-in distributions, which are all that the library uses. Here it takes them too."""
    monkeypatch.setattr("smcframe.testing.models._is_users", lambda _: True)
    return lambda model: next(each for each in testing.checks(model) if each.name == "densities")


@pytest.mark.parametrize("name", MODELS)
def test_the_librarys_densities_agree_with_their_samplers_at_its_own_parameters(name, densities, monkeypatch):
    """A density that is 10% too large must fail, or the check has met none."""
    densities(MODELS[name])()
    for kind in {type(each) for each in DISTRIBUTIONS}:
        monkeypatch.setattr(kind, "log_prob", lambda self, y, true=kind.log_prob: true(self, y) + 0.1)
    with pytest.raises(testing.ConformanceError, match="its density says"):
        densities(MODELS[name])()


def test_no_distribution_is_left_out():
    assert {type(each).__name__ for each in DISTRIBUTIONS} == set(d.__all__) - {"Distribution", "Noise"}


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=lambda each: type(each).__name__)
def test_the_distributions(distribution):
    # Shares and sets of detections do not fill their space, so the kit cannot integrate their density.
    assert {d.Dirichlet: "moments", d.Detections: "shapes"}.get(type(distribution), "density") in testing.check(
        distribution
    ).passed


@pytest.mark.parametrize("distribution", AWKWARD, ids=lambda each: type(each).__name__)
def test_poles_gaps_points_and_vectors_raise_no_alarm(distribution):
    assert "shapes" in testing.check(distribution).passed
