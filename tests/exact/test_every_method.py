"""What the methods have in common, against one joint normal and the reference values."""

import functools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smcframe as smc
from smcframe import errors, exact
from smcframe.distributions import MultivariateNormal, Normal
from support.sketch import sketch
from support.walk import Walk, Y, posterior

NAN = np.nan
METHODS = {
    "kalman": exact.kalman,
    "extended-kalman": exact.extended_kalman,
    "unscented-kalman": exact.unscented_kalman,
    "grid": functools.partial(exact.grid, bounds={"x": (-18, 22)}, nodes=800),
}
close = functools.partial(np.testing.assert_allclose, rtol=0, atol=1e-8)


@pytest.fixture(params=METHODS)
def run(request):
    return METHODS[request.param]


@pytest.mark.parametrize("y", [Y, [NAN, 0, NAN, 1, 3], [1, 0, NAN], [NAN] * 3, [0.5]])
def test_every_stage_is_that_of_the_joint_normal(run, y):
    result = run(Walk(), y)
    total, means, stds = posterior(y)
    close(result.log_likelihood, total)
    close([result.initial.mean(), *result.smoothed.mean()], means)
    close([result.initial.std(), *result.smoothed.std()], stds)
    for t in range(1, len(y) + 1):
        for summary, through in ((result.predicted, t - 1), (result.filtered, t)):
            total, means, stds = posterior(y, through)
            close([summary.mean()[t - 1], summary.std()[t - 1]], [means[t], stds[t]])
        close(result.increments[:t].sum(), total)
    spread = np.hypot(result.predicted.std(), 1)
    close(result.residuals, stats.norm.cdf(y, result.predicted.mean(), spread))


def test_quantiles_densities_and_modes_are_normal(run):
    smoothed = run(Walk(), Y, quantiles=[0.01, 0.5, 0.9], density=True).smoothed
    _, means, stds = posterior(Y)
    truth = stats.norm(means[1:, None], stds[1:, None])
    points, heights = smoothed.density()
    close(smoothed.quantile(), truth.ppf([0.01, 0.5, 0.9]), atol=2e-3)
    close(heights, truth.pdf(points), atol=2e-3)
    close(smoothed.mode(), means[1:], atol=1e-3)
    close(run(Walk(), Y, density={"x": (-1, 2)}).filtered.density()[0][:, [0, -1]], [[-1, 2]] * 5)


@pytest.mark.parametrize(
    "observation",
    [
        lambda x, step: Normal(smc.stack([x["x"], x["x"]]), 1),
        lambda x, step: MultivariateNormal(smc.stack([x["x"], x["x"]]), np.eye(2)),
        lambda x, step: {"a": Normal(x["x"], 1), "b": Normal(x["x"], 1)},
    ],
)
def test_a_missing_column_drops_its_own_term(run, observation):
    y = np.array([(1, 1), (0, NAN), (NAN, NAN), (NAN, 1), (3, 2)])
    result = run(sketch(observation=observation), y)
    close(result.log_likelihood, -9.4251, atol=1e-4)
    np.testing.assert_array_equal(np.isnan(result.residuals), np.isnan(y))
    ahead = result.forecast(2).observations
    close(
        np.column_stack([ahead.mean(name) for name in ahead.names]),
        np.full((2, 2), result.filtered.mean()[-1]),
    )


def test_uneven_times(run):
    close(run(Walk(), Y, times=[1, 1.5, 5, 5.1, 10], t0=0).log_likelihood, -8.4698, atol=1e-4)


def test_covariates_and_the_time_enter_at_their_own_step(run):
    push, offsets = np.array([0.5, -1, 0, 2, 1]), np.arange(10.0).reshape(5, 2) / 10
    model = sketch(
        transition=lambda x, step: {"x": Normal(x["x"] + step.covariates["push"], 1)},
        observation=lambda x, step: Normal(x["x"] + step.covariates["offsets"][1] + 0.1 * step.t, 1),
        derived=lambda x, step: {"later": x["x"] + step.time},
    )
    result = run(model, Y, covariates={"push": push, "offsets": offsets})
    total, means, _ = posterior(Y - push.cumsum() - offsets[:, 1] - 0.1 * np.arange(1, 6))
    close(result.log_likelihood, total)
    close(result.smoothed.mean("later"), means[1:] + push.cumsum() + np.arange(1, 6))
    close(result.initial.mean("later"), means[0])
    ahead = result.forecast(1, covariates={"push": [2.0], "offsets": [[0.0, 1.0]]})
    close(ahead.mean("y"), result.filtered.mean("x")[-1] + 2 + 1 + 0.6)


def test_a_model_may_branch_on_the_step(run):
    model = sketch(transition=lambda x, step: {"x": Normal(x["x"] + (2 if step.t == 3 else 0), 1)})
    close(run(model, Y).log_likelihood, posterior(Y - np.array([0, 0, 2, 2, 2]))[0])


def test_sub_steps_compose(run):
    def decay(x, step):
        return {"x": Normal((1 - 0.4 * step.dt) * x["x"], np.sqrt(step.dt))}

    whole = sketch(transition=lambda x, step: {"x": Normal(0.9**4 * x["x"], 0.5 * np.sqrt((1 - 0.81**4) / 0.19))})
    found, expected = run(sketch(transition=decay, max_substep=0.25), Y), exact.kalman(whole, Y)
    close(found.log_likelihood, expected.log_likelihood)
    close(found.smoothed.std(), expected.smoothed.std())


def test_the_observation_may_read_the_previous_state(run):
    model = sketch(observation=lambda x, step: Normal(x["x"] - 0.5 * step.previous["x"], 1))
    result = run(model, Y)
    design = np.eye(6)[1:] - 0.5 * np.eye(6)[:-1]
    cov = design @ (1 + np.minimum.outer(range(6), range(6))) @ design.T + np.eye(5)
    close(result.log_likelihood, stats.multivariate_normal(cov=cov).logpdf(Y))
    assert result.filtered.names == ("x",)


def test_derived_values_linear_or_not(run):
    def derived(x, step):
        return {"size": np.exp(x["x"] / 2), "both": smc.stack([2 * x["x"] + 1, -x["x"]]), "up": x["x"] > 1}

    smoothed = run(sketch(derived=derived), Y, covariance=True).smoothed
    mean, std = (each[1:] for each in posterior(Y)[1:])
    size = stats.lognorm(std / 2, scale=np.exp(mean / 2))
    assert smoothed.names == ("x", "size", "both", "up")
    close(smoothed.mean("both"), np.column_stack([2 * mean + 1, -mean]))
    close(smoothed.covariance("both[0]", "x"), 2 * std**2)
    close(smoothed.mean("size"), size.mean(), atol=1e-3)
    close(smoothed.quantile("size", 0.8413), size.ppf(0.841345), atol=3e-3)
    close(smoothed.mean("up"), stats.norm.sf(1, mean, std), atol=1e-3)
    np.testing.assert_array_equal(smoothed.median("up"), mean > 1)


def test_a_forecast_survives_pickling_and_a_file(run, tmp_path):
    result = run(Walk(), pd.Series(Y, pd.period_range("2001", periods=5, freq="Y")))
    result.save(tmp_path / "result.h5")
    for copy in (pickle.loads(pickle.dumps(result)), smc.load(tmp_path / "result.h5", model=Walk())):
        ahead = copy.forecast(3)
        close([ahead.mean("x")[-1], ahead.std("x")[-1] ** 2], [2.2847, 3.6181], atol=1e-4)
        close(ahead.quantile("y", 0.8413)[-1], 2.2847 + np.sqrt(4.6181), atol=1e-4)
        assert str(ahead.index[-1]) == "2008"


@pytest.mark.parametrize("method", METHODS)
def test_options_choose_what_is_kept(method):
    result = METHODS[method](Walk(), Y, smooth=False, predicted=False, residuals=False, quantiles=[])
    assert result.stages == ("filtered",)
    assert json.loads(json.dumps(result.settings))["method"] == method
    with pytest.raises(smc.SmcError, match="quantiles"):
        METHODS[method](Walk(), Y, quantile=[0.5])
    with pytest.raises(errors.UnknownNameError, match="'z'"):
        METHODS[method](Walk(), Y, components=["z"])


def test_a_bad_scale_is_reported_with_its_step(run):
    model = sketch(transition=lambda x, step: {"x": Normal(x["x"], 4.5 - step.t)})
    with pytest.raises(errors.ModelError, match=r"Sketch\.transition .* step 5"):
        run(model, Y)


def test_shrinkage_is_refused(run):
    model = smc.SelfOrganizing(Walk(), tau=smc.Unknown(Normal(0, 1), "log", shrinkage=0.9))
    with pytest.raises(errors.UnsupportedError, match="shrinkage"):
        run(model, Y)
