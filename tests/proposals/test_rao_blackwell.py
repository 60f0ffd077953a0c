import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import smcframe as smc
from smcframe import exact
from smcframe.distributions import Cauchy, LogNormal, Mixture, Normal, Poisson, StudentT, Uniform
from smcframe.errors import OptionError, UnknownNameError, UnsupportedError
from smcframe.proposals import gaussian_algebra
from smcframe_models import seasonal
from support.judging import (
    DRIVEN_DATA,
    DRIVEN_Y,
    SWITCHED_Y,
    Companion,
    Driven,
    Flowing,
    Remembering,
    Switched,
    assert_close,
    assert_moments,
    assert_stages,
    enumerated,
    enumerated_at_lag,
    seeded,
)
from support.sketch import sketch
from support.walk import Walk, Y, errors_from, posterior

GAPPY = np.array([1.0, np.nan, 2.0, 1.0, np.nan, np.nan, 3.0, 0.5, -1.0])
LINEAR = {
    "covariate and uneven times": (Driven(), DRIVEN_Y, DRIVEN_DATA),
    "lag": (Companion(), GAPPY, {}),
    "the step before": (Remembering(), GAPPY, {}),
    "sub-steps": (Flowing(), GAPPY, {}),
    "no errors": (Walk(sigma=0.0), GAPPY, {}),
    "season": (seasonal(period=4), GAPPY, {}),
    "sensors": (sketch(observation=lambda x, step: Normal(smc.stack([x["x"], 2 * x["x"]]), 1)), SWITCHED_Y, {}),
    "branch": (sketch(transition=lambda x, step: {"x": Normal(x["x"] * (2 if step.t > 3 else 0.5), 1)}), GAPPY, {}),
}


def mixed(model, particles, **options):
    return smc.Pipeline(model).particles(particles).seed(1).compile(False).proposal("rao-blackwell", **options)


def assert_equal(summary, truth):
    assert summary.names == truth.names
    np.testing.assert_allclose(summary.covariance(), truth.covariance(), atol=1e-8)
    for name in truth.names:
        np.testing.assert_allclose(summary.mean(name), truth.mean(name), atol=1e-8)
        np.testing.assert_allclose(summary.std(name), truth.std(name), atol=1e-8)
        np.testing.assert_allclose(summary.quantile(name), truth.quantile(name), atol=1e-8)


@pytest.mark.parametrize("smoother", ["stored-path", "fixed-lag"])
@pytest.mark.parametrize("particles", [1, 37])
@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_gaussian_model_gives_kalman_at_any_m(name, particles, smoother):
    model, y, data = LINEAR[name]
    result = mixed(model, particles).resample_below(1).summaries(covariance=True).smoother(smoother).run(y, **data)
    truth = exact.kalman(model, y, covariance=True, **data)
    np.testing.assert_allclose(result.increments, truth.increments, atol=1e-8)
    for stage in ("predicted", "filtered", "smoothed", "initial"):
        assert_equal(getattr(result, stage), getattr(truth, stage))
    if not data:
        ahead, known = result.forecast(3), truth.forecast(3)
        assert_equal(ahead.states, known.states)
        assert_equal(ahead.observations, known.observations)


@pytest.mark.parametrize("lag", [0, 1, 2, 4, 9])
def test_any_lag_equals_conditioning_on_the_data_up_to_it(lag):
    smoothed = mixed(Walk(), 3).smoother("fixed-lag", lag=lag).run(GAPPY).smoothed
    truth = np.array([[each[t] for each in posterior(GAPPY, t + lag)[1:]] for t in range(1, 10)]).T
    np.testing.assert_allclose([smoothed.mean(), smoothed.std()], truth, atol=1e-10)


def test_it_converges_to_the_enumeration_of_a_ten_step_switching_model():
    pipeline, errors = mixed(Switched(), 1, linear="v").smoother("stored-path").summaries(quantiles=()), []
    for particles in (50, 3200):
        runs = seeded(pipeline.particles(particles), SWITCHED_Y)
        errors.append(np.sqrt(np.mean([(run.smoothed.mean("v") - enumerated()[1]["v"][0]) ** 2 for run in runs])))
    assert errors[0] > 5 * errors[1]  # 8 in theory
    for stage, lag in (("predicted", -1), ("filtered", 0), ("smoothed", 10)):
        for name in ("v", "regime"):
            assert_moments([getattr(run, stage) for run in runs], name, *enumerated_at_lag(name, lag))


def test_its_likelihood_is_unbiased_with_five_particles():
    pipeline = mixed(Switched(), 5)
    ratios = np.exp([pipeline.seed(seed).log_likelihood(SWITCHED_Y) - enumerated()[0] for seed in range(150)])
    assert errors_from(ratios, 1.0) < 3.5 < errors_from(ratios, 1.4)


def jumpy(loc):
    return Mixture([0.8, 0.2], [Normal(loc, 0.3), Normal(loc + 0.5, 2)])


@pytest.mark.parametrize(
    "methods",
    [
        {"transition": lambda x, step: {"x": Cauchy(x["x"], 0.3)}},
        {"transition": lambda x, step: {"x": StudentT(3, 0.8 * x["x"], 0.5)}},
        {"transition": lambda x, step: {"x": jumpy(x["x"])}},
        {"observation": lambda x, step: Cauchy(x["x"], 0.5)},
        {"observation": lambda x, step: StudentT(3, x["x"], 0.5)},
        {"observation": lambda x, step: jumpy(x["x"])},
        {"observation": lambda x, step: LogNormal(x["x"], 0.5)},
    ],
    ids=["Cauchy noise", "t noise", "mixed noise", "Cauchy errors", "t errors", "mixed errors", "log-normal errors"],
)
def test_scales_and_indicators_are_sampled(methods):
    model, y = sketch(**methods), [1.0, 0.4, 3.5, 3.0, 0.8]
    runs = seeded(mixed(model, 1500).smoother("fixed-lag").summaries(quantiles=[0.16]), y)
    truth = exact.grid(model, y, {"x": (-12, 14)}, 800, quantiles=[0.16])
    assert runs[0].diagnostics["linear x"]
    assert_stages(runs, truth, ["filtered", "smoothed"])
    assert_close(
        [run.smoothed.quantile("x", 0.16) for run in runs],
        truth.smoothed.quantile("x", 0.16),
    )


def test_a_drifting_variance_is_sampled_and_a_count_may_depend_on_it():
    def transition(x, step):
        h = step.draw(Normal(0.8 * x["h"], 0.5))
        return {"h": h, "x": Normal(x["x"], np.exp(h / 2))}

    model = sketch(
        initial=lambda step: {"h": Normal(0, 0.7), "x": Normal(0, 1)},
        transition=transition,
        observation=lambda x, step: {"y": Normal(x["x"], 1), "n": Poisson(np.exp(x["h"]))},
        derived=lambda x, step: {"above": x["x"] > 1, "twice": 2 * x["x"] + x["h"]},
    )
    y = {"y": [1.0, 0.0, 3.0, np.nan], "n": [0, np.nan, 3, 1]}
    runs = seeded(mixed(model, 2000).smoother("fixed-lag"), y)
    assert [name for name in runs[0].diagnostics if name.startswith("linear")] == ["linear x"]
    plain = smc.Pipeline(model).particles(600_000).summaries(quantiles=()).smoother("fixed-lag")
    assert_stages(runs, seeded(plain, y, 1)[0])


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
@pytest.mark.parametrize("smoother", ["fixed-lag", "stored-path"])
@pytest.mark.parametrize("shrinkage", [None, 0.999])
def test_a_parameter_in_the_state(shrinkage, smoother):
    model = smc.SelfOrganizing(Walk(), tau=smc.Unknown(Uniform(0.5, 2), shrinkage=shrinkage))
    each = [posterior(Y, tau=tau) for tau in np.linspace(0.5, 2, 101)[:-1] + 0.0075]
    fits = np.exp([fit for fit, _, _ in each])
    runs = seeded(mixed(model, 1000).resample_below(1).smoother(smoother), Y)
    assert_close([np.exp(run.log_likelihood) / fits.mean() for run in runs], 1.0)
    assert_close([run.smoothed.mean("x") for run in runs], fits @ [means[1:] for _, means, _ in each] / fits.sum())


def test_a_very_wide_prior_and_sharp_observations_lose_no_precision():
    """A straight line's least squares, where a covariance update would subtract 1e14 from itself."""
    model = sketch(
        initial=lambda step: {"x": Normal(0, 1e7), "slope": Normal(0, 1e7)},
        transition=lambda x, step: {"x": x["x"] + x["slope"], "slope": x["slope"]},
        observation=lambda x, step: Normal(x["x"], 1e-3),
    )
    t = np.arange(1, 201)
    y = 3 + 0.5 * t + np.random.default_rng(0).normal(0, 1e-3, 200)
    smoothed = mixed(model, 2).smoother("stored-path").run(y).smoothed
    np.testing.assert_allclose(smoothed.mean("x"), np.polyval(np.polyfit(t, y, 1), t), atol=1e-7)
    np.testing.assert_allclose(smoothed.std("slope"), 1e-3 / np.sqrt(200 * t.var()), rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "linear", "message"),
    [
        (
            sketch(transition=lambda x, step: {"x": Normal(x["x"].clip(-50, 50), 1)}),
            "x",
            "transition, 'x' is not linear.*clip",
        ),
        (sketch(observation=lambda x, step: Normal(0, np.exp(x["x"]))), "x", "observation.*not linear in 'x'"),
        (
            sketch(observation=lambda x, step: Poisson(np.exp(x["x"]))),
            None,
            "No component is conditionally linear.*'x'",
        ),
        (Companion(), "x", "'lag' is not one of the linear components, yet depends on 'x'"),
        (Switched(), ["v", "regime"], "'regime' holds integers"),
    ],
)
def test_a_component_that_is_not_conditionally_linear_is_refused_by_name(model, linear, message):
    with pytest.raises(UnsupportedError, match=f'{message}.*"system-noise"'):
        mixed(model, 10, linear=linear).run(SWITCHED_Y if model == Switched() else [1, 0, 2])


def test_bad_names_are_explained():
    with pytest.raises(UnknownNameError, match="Did you mean 'x'"):
        mixed(Walk(), 10, linear="X").run(Y)
    with pytest.raises(OptionError, match="give components' names"):
        mixed(Walk(), 10, linear=[])


def test_more_trajectories_than_are_kept_points_to_no_smoother_that_is_refused():
    result = mixed(Walk(), 2000).smoother("stored-path").run(Y)
    with pytest.warns(smc.SmcWarning, match="repeat them") as caught:
        result.trajectories(1500)
    assert "backward-simulation" not in str(caught[0].message)


def test_few_particles_still_give_many_different_trajectories():
    paths = mixed(Walk(), 1).smoother("stored-path").run(Y).trajectories(1000)["x"]
    np.testing.assert_allclose(paths.std(axis=0), posterior(Y)[2][1:], rtol=0.1)


@given(*[st.integers(1, 7)] * 2, st.integers(0, 3), st.sampled_from([1, 15, 16, 37]), st.booleans(), st.integers(0, 99))
def test_the_compiled_update_equals_the_textbook_one(d, p, k, size, shared, seed):
    rng, own = np.random.default_rng(seed), 1 if shared else size
    s, f, g = rng.normal(size=(d, d, size)), rng.normal(size=(d, d, own)), rng.normal(size=(d, k, size))
    f *= rng.random(f.shape) < 0.6
    seen = gaussian_algebra.Seen(
        rng.normal(size=p), rng.normal(size=(p, size)), rng.normal(size=(p, d, own)), np.eye(p)[..., None]
    )
    found = gaussian_algebra.condition(s, f, g, seen)
    for i in range(size):
        moved, h = f[..., i % own] @ s[..., i], seen.jacobian[..., i % own]
        prior = moved @ moved.T + g[..., i] @ g[..., i].T
        spread, surprise = h @ prior @ h.T + np.eye(p), seen.values - seen.mean[:, i]
        gain = np.linalg.solve(spread, h @ prior).T
        np.testing.assert_allclose(found.shift[:, i], gain @ surprise, atol=1e-9)
        np.testing.assert_allclose(gaussian_algebra.covariance(found.root)[..., i], prior - gain @ h @ prior, atol=1e-9)
        assert found.log_density[i] == pytest.approx(stats.multivariate_normal(cov=spread).logpdf(surprise))
