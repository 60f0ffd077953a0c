"""A fit says when its likelihood has no maximum, and only then."""

import warnings

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Poisson, StudentT

POSITIVE = (0, None)
VARIANCES = {"tau2": POSITIVE, "sigma2": POSITIVE}
CONSTANT = np.full(12, 5.0)


@attrs.frozen
class Independent(smc.Model):
    counts: bool
    a: float = 4.0

    def initial(self, step):
        return {"x": 0.0}

    def transition(self, x, step):
        return {"x": x["x"]}

    def observation(self, x, step):
        return Poisson(self.a + x["x"]) if self.counts else StudentT(self.a, x["x"])


def fitted(model, y, bounds, **options):
    pipeline = smc.Pipeline(model).particles(100).seed(1).compile(False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = inference.maximize(pipeline, y, bounds, starts=1, **options)
    return fit, " ".join(str(each.message) for each in caught)


def trend(**options):
    return smc.Pipeline("trend", x0_mean=5.0, **options).model


@pytest.mark.parametrize(
    ("model", "y", "bounds", "options"),
    [
        (trend(), CONSTANT, VARIANCES, {}),
        (trend(), CONSTANT, VARIANCES, {"method": inference.IteratedFiltering(iterations=15)}),
        (trend(order=2, tau2=0.0), 0.1 * np.arange(12), {"sigma2": POSITIVE}, {}),  # ends at rounding error
        (Independent(False), np.linspace(-1, 1, 12), {"a": POSITIVE}, {}),  # tails lighter than any t's
    ],
)
def test_a_likelihood_that_keeps_rising_has_no_maximum(model, y, bounds, options):
    fit, said = fitted(model, y, bounds, **options)
    assert "has no maximum" in said
    assert not fit.converged


@pytest.mark.parametrize(
    ("model", "y", "name", "top"),
    [
        (trend(), CONSTANT, "tau2", 0.0),
        (Independent(True), 0 * CONSTANT, "a", 0.0),
        (Independent(True, 100.0), CONSTANT, "a", 5.0),
        (trend(tau2=0.0, x0_variance=0.0), 5 + 1e-9 * np.resize([1, -1], 12), "sigma2", 1e-18),
    ],
)
def test_a_finite_top_is_a_maximum_even_at_a_bound(model, y, name, top):
    fit, said = fitted(model, y, {name: POSITIVE})
    assert fit.parameters[name] == pytest.approx(top, rel=0.02, abs=0 if top else 1e-3)
    assert said == ""


def test_a_profile_says_so_too():
    pipeline = smc.Pipeline(trend(tau2=0.0)).seed(1)
    with pytest.warns(smc.SmcWarning, match="has no maximum"), pytest.raises(smc.SmcError, match="give the values"):
        inference.profile(pipeline, CONSTANT, {"sigma2": POSITIVE}, "sigma2", starts=1)


def test_a_parameter_with_no_effect_is_named():
    _, said = fitted(trend(), np.arange(12.0) ** 2, {"tau2": POSITIVE, "slope_mean": None})
    assert said.startswith("slope_mean has no effect")
    assert "maximum" not in said
