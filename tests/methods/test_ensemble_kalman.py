"""The ensemble Kalman filters, against Kalman's filter and against the textbook's matrices."""

import attrs
import numpy as np
import pytest
from scipy import linalg, stats

import smcframe as smc
from smcframe import errors, exact
from smcframe.distributions import Cauchy, MultivariateNormal, Normal, Poisson
from smcframe.methods.letkf import gaspari_cohn
from smcframe_models import Lorenz96
from support.fields import Ring
from support.sketch import sketch

NAN = np.nan


def ensemble(model, name, members, **options):
    return smc.Pipeline(model).method(name, **options).particles(members).seed(1).compile(False)


def error(result, states, burn):
    return np.sqrt(np.mean((result.filtered.mean("x") - states["x"]) ** 2, axis=1))[burn:].mean()


@pytest.mark.parametrize(("members", "rotate"), [(8, False), (3, True)])
def test_with_no_system_noise_etkf_and_its_smoother_are_kalmans_from_the_members_own_moments(members, rotate):
    """Eight members work in the space of the four columns, and three in their own."""
    turn, seen = np.array([[0.9, 0.4], [-0.4, 0.9]]), np.array([[1, 0], [1, 1], [0, 2.0], [1, -1]])
    equations = {
        "transition": lambda x, step: {"x": turn @ x["x"]},
        "observation": lambda x, step: MultivariateNormal(seen @ x["x"], 0.5 * np.eye(4) + 0.3),
    }
    model = sketch(initial=lambda step: {"x": Normal(np.ones((2, 1)), 2.0)}, **equations)
    y = smc.simulate(model, 6, seed=1).observations
    y[1, 0] = y[3] = NAN
    result = ensemble(model, "etkf", members, rotate=rotate).smoother("fixed-lag", lag=6).run(y)
    x0 = result.particles(0)["x"]
    truth = exact.kalman(sketch(initial=lambda step: {"x": MultivariateNormal(x0.mean(1), np.cov(x0))}, **equations), y)
    assert result.log_likelihood == pytest.approx(truth.log_likelihood, abs=1e-9)
    for stage in ("predicted", "filtered", "smoothed", "initial"):
        found, expected = getattr(result, stage), getattr(truth, stage)
        np.testing.assert_allclose(found.mean("x"), expected.mean("x"), atol=1e-10)
        np.testing.assert_allclose(found.std("x") * np.sqrt(members / (members - 1)), expected.std("x"), atol=1e-10)


@pytest.mark.parametrize("name", ["enkf", "etkf"])
def test_with_system_noise_they_converge_to_kalmans_filter_and_smoother(name):
    y = smc.simulate(Ring(), 6, seed=1).observations
    result, truth = ensemble(Ring(), name, 20_000).smoother("fixed-lag", lag=6).run(y), exact.kalman(Ring(), y)
    assert result.log_likelihood == pytest.approx(truth.log_likelihood, abs=0.15)
    np.testing.assert_allclose(result.smoothed.mean(), truth.smoothed.mean(), atol=0.04)
    np.testing.assert_allclose(result.smoothed.std(), truth.smoothed.std(), rtol=0.025)


@pytest.mark.parametrize("members", [5, 12, 250])
def test_letkf_with_no_taper_is_etkf_even_with_a_parameter_in_the_state(members):
    model = smc.SelfOrganizing(Ring(), level=smc.Unknown(Normal(0, 1)))
    y = smc.simulate(Ring(), 5, seed=1).observations
    y[2, :2] = NAN
    local, whole = (
        ensemble(model, name, members, inflation=1.1, rotate=True, **more).smoother("fixed-lag", lag=2).run(y)
        for name, more in (("letkf", {"radius": np.inf}), ("etkf", {}))
    )
    for key, column in whole.columns.items():
        np.testing.assert_allclose(local.columns[key], column, atol=1e-9, err_msg=str(key))


@pytest.mark.parametrize("sigma", [1.0, 0.05, 1e-4])
def test_letkf_is_the_textbooks_analysis_at_each_site(sigma):
    """The most precise observations are beyond the kernel's series."""
    model, y = Ring(size=12, sigma=sigma), np.sin(np.arange(12.0))
    pipeline = ensemble(model, "letkf", 7, radius=1.7)
    x, found = (pipeline.run([each]).particles()["x"] for each in (y * NAN, y))
    deviations = x - x.mean(axis=1, keepdims=True)
    for site in range(12):
        z = np.minimum(abs(np.arange(12) - site), 12 - abs(np.arange(12) - site)) / 1.7
        weighted = deviations.T * gaspari_cohn(z) / sigma**2
        inverse = np.linalg.inv(6 * np.eye(7) + weighted @ deviations)
        weights = (inverse @ weighted @ (y - x.mean(axis=1)))[:, None] + linalg.sqrtm(6 * inverse).real
        np.testing.assert_allclose(found[site], x[site].mean() + deviations[site] @ weights, atol=1e-11 / sigma)


def test_the_taper_is_gaspari_and_cohns():
    z = 1.5
    outer = 4 - 5 * z + 5 * z**2 / 3 + 5 * z**3 / 8 - z**4 / 2 + z**5 / 12 - 2 / (3 * z)
    np.testing.assert_allclose(gaspari_cohn(np.array([0, 1, z, 2, 3])), [1, 5 / 24, outer, 0, 0], atol=1e-14)


def test_inflation_scales_the_deviations_after_an_analysis_and_not_in_a_gap():
    y = [np.ones(6), np.full(6, NAN)]
    plain, inflated = (ensemble(Ring(), "etkf", 10, inflation=each).run(y) for each in (1, 1.5))
    np.testing.assert_allclose(inflated.filtered.mean()[0], plain.filtered.mean()[0])
    np.testing.assert_allclose(inflated.filtered.std()[0], 1.5 * plain.filtered.std()[0])
    np.testing.assert_array_equal(inflated.filtered.std()[1], inflated.predicted.std()[1])


def test_adaptive_inflation_keeps_lorenz_96_and_the_verdict_tells_when_it_is_lost():
    states, y = smc.simulate(Lorenz96(), 300, seed=3)
    kept = ensemble(Lorenz96(), "letkf", 7, radius=7.28, inflation="adaptive").run(y)
    assert error(kept, states, 150) < 0.26
    assert kept.verdict().ok
    assert stats.chisquare(kept.diagnostics["ranks"][150:].sum(axis=0)).pvalue > 1e-3
    lost = ensemble(Lorenz96(), "etkf", 7).run(y)
    assert error(lost, states, 150) > 2
    assert lost.verdict().kinds == {"spread", "ranks"}


def test_a_parameter_in_the_state_is_learnt():
    y = smc.simulate(Lorenz96(), 150, seed=3).observations
    model = smc.SelfOrganizing(Lorenz96(), forcing=smc.Unknown(Normal(7.0, 1.0)))
    result = ensemble(model, "letkf", 12, radius=6, inflation=1.03).run(y)
    assert result.filtered.mean("forcing")[-1] == pytest.approx(8, abs=0.15)


def test_counts_enter_by_their_mean_and_variance():
    model = sketch(initial=lambda step: {"x": Normal(100, 1)}, observation=lambda x, step: Poisson(x["x"]))
    x = ensemble(model, "etkf", 9).run([NAN]).particles()["x"]
    expected = stats.norm.logpdf(90, x.mean(), np.sqrt(x.var(ddof=1) + x.mean()))
    assert ensemble(model, "etkf", 9).log_likelihood([90]) == pytest.approx(expected)


@attrs.frozen
class Correlated(Ring):
    def observation(self, x, step):
        return MultivariateNormal(x["x"], np.eye(6) + 0.5)


@pytest.mark.parametrize(
    ("model", "name", "members", "options", "words"),
    [
        (sketch(observation=lambda x, step: Cauchy(x["x"], 1)), "etkf", 9, {}, "mean and.*variance.*block"),
        (sketch(lambda step: {"x": Poisson(3)}, lambda x, step: {"x": Poisson(3)}), "enkf", 9, {}, "whole number"),
        (sketch(), "etkf", 1, {}, "at least 2 members"),
        (sketch(), "letkf", 9, {"radius": 1}, r"sites\(self\)"),
        (Ring(), "letkf", 9, {}, "radius="),
        (Ring(), "letkf", 9, {"radius": -1}, "positive distance"),
        (Ring(), "etkf", 9, {"inflation": "much"}, "adaptive"),
        (Correlated(), "letkf", 9, {"radius": 1}, "correlated"),
    ],
)
def test_what_they_cannot_do_is_refused(model, name, members, options, words):
    with pytest.raises(errors.SmcError, match=words):
        ensemble(model, name, members, **options).run(np.ones((2, 6)) if isinstance(model, Ring) else [1.0])
