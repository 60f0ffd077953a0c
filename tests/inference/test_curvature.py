"""Standard errors, against generalised least squares and second differences of the test's own Kalman filters."""

import pickle

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Categorical
from support import panels
from support.fitting import SCALES, SERIES, WALK, kalman
from support.regression import Regression, simulated


def inverse_curvature(function, point, step=1e-4):
    axes = step * np.eye(len(point))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    rises = [[sum(i * j * function(point + i * a + j * b) for i, j in corners) for a in axes] for b in axes]
    return np.linalg.inv(-np.array(rises) / (4 * step**2))


def assert_close(found, expected, share):
    """The standard errors agree to within a share, and the correlations to within twice that."""
    own, other = np.sqrt(found.diagonal()), np.sqrt(expected.diagonal())
    assert own == pytest.approx(other, rel=share)
    assert found / np.outer(own, own) == pytest.approx(expected / np.outer(other, other), abs=2 * share)


@pytest.mark.parametrize(
    ("options", "share"),
    [({}, 1e-4), ({"exact": False}, 0.1), ({"exact": False, "method": inference.IFAD(iterations=0, steps=30)}, 0.1)],
    ids=["exact", "search", "ifad"],
)
def test_the_covariance_is_the_inverse_of_the_curvature_on_the_parameters_own_scale(options, share):
    fit = inference.maximize(WALK, SERIES, SCALES, starts=1, **options)
    estimates = np.array(list(fit.parameters.values()))
    in_logs = inverse_curvature(lambda each: kalman(SERIES, *np.exp(each)), np.log(estimates))
    expected = in_logs * np.outer(estimates, estimates)
    assert_close(fit.covariance, expected, share)
    assert fit.parameter_errors == dict(zip(SCALES, np.sqrt(fit.covariance.diagonal()), strict=True))
    assert np.array_equal(pickle.loads(pickle.dumps(fit)).covariance, fit.covariance)


def test_many_parameters_get_their_covariance_from_gradients():
    y, covariates, best, information = simulated(np.ones(10), common=2.0)
    pipeline, method = (
        smc.Pipeline(Regression(tuple(best))).particles(200).seed(1),
        inference.IFAD(iterations=0, steps=9),
    )
    fit = inference.maximize(pipeline, y, {"slopes": None}, method=method, covariates=covariates, exact=False, starts=1)
    assert_close(fit.covariance, np.linalg.inv(information), 0.08)
    assert fit.parameter_errors["slopes"] == tuple(np.sqrt(fit.covariance.diagonal()))


@pytest.mark.parametrize(("exact", "share"), [(True, 1e-3), (False, 0.15)])
def test_a_panel_has_an_error_for_each_series_own_parameter(exact, share):
    data, pipeline = panels.panel(3), smc.Pipeline(panels.Town()).particles(400).seed(1)
    fit = inference.maximize(pipeline, data, panels.BOUNDS, specific="mu", exact=exact, starts=1)
    point = fit.to_frame().to_numpy()[0, :5]
    expected = inverse_curvature(lambda each: panels.exact(list(data.values()), each[:3], *each[3:]).sum(), point)
    assert_close(fit.covariance, expected, share)
    assert fit.parameter_errors["mu"]["town 1"] == np.sqrt(fit.covariance[1, 1])


@attrs.frozen
class Die(smc.Model):
    shares: tuple = (0.3, 0.3, 0.4)

    def initial(self, step):
        return {"x": 0.0}

    def transition(self, x, step):
        return {"x": x["x"]}

    def observation(self, x, step):
        return Categorical(list(self.shares))


def test_shares_have_the_multinomial_covariance():
    shares = np.array([0.2, 0.3, 0.5])
    y = np.repeat([0, 1, 2], [20, 30, 50])
    fit = inference.maximize(smc.Pipeline(Die()).particles(2).seed(1), y, {"shares": "simplex"}, starts=1)
    assert_close(fit.covariance, (np.diag(shares) - np.outer(shares, shares)) / len(y), 0.03)


@pytest.mark.parametrize("exact", [True, False])
def test_an_estimate_at_its_bound_has_no_standard_error_and_leaves_the_others_theirs(exact):
    y = np.resize([1.0, -1.0], 30)
    fit = inference.maximize(WALK, y, SCALES, exact=exact, starts=1)
    with pytest.warns(smc.SmcWarning, match="The standard error of tau is NaN"):
        errors = fit.parameter_errors
    expected = inverse_curvature(lambda each: kalman(y, 0.0, *each), np.array([fit.parameters["sigma"]]))
    assert np.isnan(errors["tau"])
    assert errors["sigma"] == pytest.approx(np.sqrt(expected.item()), rel=0.1)


def test_parameters_that_the_data_cannot_tell_apart_have_no_standard_errors():
    def tied(a, b, sigma):
        return WALK.set(tau=a * b, sigma=sigma)

    fit = inference.maximize(tied, SERIES, dict.fromkeys(("a", "b", "sigma"), (0, None)), starts=1)
    with pytest.warns(smc.SmcWarning, match="The standard error of a, b is NaN"):
        error = fit.parameter_errors["sigma"]
    assert error == pytest.approx(inference.maximize(WALK, SERIES, SCALES).parameter_errors["sigma"], rel=1e-3)
