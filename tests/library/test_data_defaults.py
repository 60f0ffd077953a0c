import ast
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

import smcframe as smc
import smcframe_models as models
from smcframe.errors import DataError, OptionError, UnsupportedError
from smcframe.parts import registry
from smcframe_models import Additive, Trend, components, suited

LIBRARY = {
    entry.name: entry.factory for entry in registry().entries if entry.factory.__module__.startswith("smcframe_models")
}
SUITABLE = [name for name, make in LIBRARY.items() if hasattr(make, "suited_to")]


@pytest.fixture(scope="module")
def quarterly():
    """Positive and dated, with a trend, a season and two gaps."""
    noise = np.random.default_rng(0).normal(size=(2, 130))
    y = 50 + np.cumsum(0.3 * noise[0]) + np.resize([1.0, -0.5, -1.0, 0.5], 130) + noise[1]
    y[[0, 40, 41]] = np.nan
    return pd.Series(y, pd.period_range("1990Q1", periods=130, freq="Q"))


@pytest.mark.parametrize("name", LIBRARY)
def test_every_model_runs_by_name_and_backward_where_it_has_an_inverse(name):
    pipeline = smc.Pipeline(name).particles(2000).seed(1).compile(False)
    y = smc.simulate(pipeline.model, 4, seed=1).observations
    assert np.isfinite(pipeline.log_likelihood(y))
    one_way = ("nonlinear", "lorenz", "self-organizing-growth", "switching-trend", "switching-seasonal")
    if name.startswith((*one_way, "damped-trend", "structural")):
        with pytest.raises(UnsupportedError, match="backward"):
            pipeline.smoother("backward-equation").run(y)
    else:
        assert "smoothed" in pipeline.smoother("backward-equation").run(y).stages


@pytest.mark.parametrize("name", SUITABLE)
def test_suited_options_survive_toml_and_follow_the_datas_unit(name, quarterly):
    found = []
    for unit in (1e-6, 1e9):
        y = unit * quarterly
        options = tomllib.loads(tomli_w.dumps(LIBRARY[name].suited_to(y)))
        pipeline = smc.Pipeline(name, **options).particles(3000).seed(1).compile(False)
        found.append(pipeline.log_likelihood(y[:30]) + 29 * np.log(unit))
    assert found[0] == pytest.approx(found[1], abs=2.0)
    assert found[0] > (-170 if name == "stochastic-volatility" else -75)


def test_the_values_are_near_the_maximum_likelihood(data):
    nile = Trend.suited_to(data("nile.csv").iloc[:, -1])
    np.testing.assert_allclose([nile["tau2"], nile["sigma2"]], [1469.1, 15099], rtol=0.1)
    steps = data("pfilter_sample.csv").y
    gaussian, cauchy = Trend.suited_to(steps), Trend.suited_to(steps, noise="cauchy")
    np.testing.assert_allclose([gaussian["tau2"], gaussian["sigma2"]], [0.0198, 0.9865], rtol=0.1)
    assert 0.5 < cauchy["tau2"] / 2.8e-5 < 2


def test_variances_coefficients_and_a_far_level_are_recovered_from_a_long_simulation():
    truth = Additive(
        trend={"tau2": 0.5, "x0_mean": 1e8},
        seasonal={"period": 7, "tau2": 0.2},
        regression={"coefficients": {"price": -3.0}, "fixed": True},
        sigma2=2.0,
    )
    covariates = {"price": np.random.default_rng(0).normal(10, 1, 3000)}
    y = smc.simulate(truth, 3000, seed=1, covariates=covariates).observations
    options = {"trend": {}, "seasonal.period": 7, "regression.coefficients": ["price"]}
    found = suited(Additive, y, covariates, **options)
    for path in ("trend.tau2", "seasonal.tau2", "sigma2", "regression.coefficients.price"):
        assert smc.lookup(found, path) == pytest.approx(smc.lookup(truth, path), rel=0.2)
    assert abs(found.trend.x0_mean - 1e8) < 3 * np.sqrt(found.trend.x0_variance) < 20


def test_what_the_user_gives_stays_however_it_is_written(quarterly):
    assert suited(Trend, quarterly, tau2=7, noise={"kind": "mixture", "ratio": 9}).noise.ratio == 9
    assert suited(Trend, quarterly, tau2=7).tau2 == 7
    for options in ({"trend": {"tau2": 7}}, {"trend.tau2": 7}, {"trend": components.Trend(tau2=7)}):
        trend = suited(Additive, quarterly, **options).trend
        assert (trend.tau2, round(trend.x0_mean, -1)) == (7, 50)
    fixed = suited(models.multiplicative_seasonal, quarterly, sigma2=0.01)
    assert (fixed.model.sigma2, list(fixed.unknowns)) == (0.01, ["trend.tau2", "seasonal.tau2"])


@pytest.mark.parametrize(("frequency", "period"), [("MS", 12), ("QE", 4), ("W", 52), ("D", 7), ("B", 5), ("h", 24)])
def test_dates_give_the_period(frequency, period):
    y = pd.Series(np.random.default_rng(0).normal(size=150), pd.date_range("2000", periods=150, freq=frequency))
    assert suited(models.seasonal, y.to_frame("y")).seasonal.period == period
    assert suited(Additive, y, seasonal={}).seasonal.period == period


@pytest.mark.parametrize(
    ("make", "y", "options", "error", "message"),
    [
        (Trend, [1.0, 2.0, np.nan], {}, DataError, "takes 5 observations, and there are 2"),
        (Trend, [3.0] * 20, {}, DataError, "Every observation is 3"),
        (Trend, np.ones((20, 2)), {}, DataError, "one column"),
        (Trend, {"a": [1.0], "b": [1.0]}, {}, DataError, "Choose from: a, b"),
        (Trend, ["1", "x"], {}, DataError, "must be numbers"),
        (Trend, np.arange(20) / 2, {"errors": "poisson"}, DataError, "Row 2 of the data is 0.5"),
        (Trend, np.arange(20), {"errors": "binomial"}, DataError, "errors.trials"),
        (Trend, np.arange(20), {"tau": 1}, smc.SmcError, "Did you mean 'tau2'"),
        (models.multiplicative_seasonal, np.arange(20), {"period": 4}, DataError, "must be positive"),
        (models.seasonal, np.arange(50), {}, OptionError, "set period"),
        (Additive, np.arange(50), {"regression.coefficients": "u"}, DataError, "covariate 'u'"),
        (models.NonlinearGrowth, np.arange(50), {}, OptionError, "has suited_to"),
    ],
)
def test_data_that_cannot_suit_a_model_are_refused(make, y, options, error, message):
    with pytest.raises(error, match=message):
        suited(make, y, **options)


@pytest.mark.parametrize("name", SUITABLE)
@pytest.mark.parametrize("y", [np.arange(1.0, 141), np.repeat([1.0, 2.0], 70), np.resize([1.0, 2, 4, 3], 140)])
def test_a_series_without_noise_still_gives_a_model(name, y):
    y = pd.Series(y, pd.period_range("1990Q1", periods=len(y), freq="Q"))
    assert np.all(np.isfinite(list(smc.parameters(suited(LIBRARY[name], y)).values())))


def test_the_library_uses_the_public_interface_alone():
    public = ("smcframe", "smcframe.distributions", "smcframe.errors", "smcframe.jit", "smcframe.parts")
    for file in Path(models.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "smcframe":
                assert node.module in public, file.name
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "smc":
                assert node.attr in smc.__all__, file.name


def test_gaps_do_not_pass_for_smoothness():
    truth = Additive(trend={"tau2": 0.09}, seasonal={"period": 4, "tau2": 0.05, "x0_variance": 25})
    y = smc.simulate(truth, 4000, seed=1).observations
    y[:100] = y[np.random.default_rng(0).random(len(y)) < 0.5] = np.nan
    found = suited(Additive, y, trend={}, seasonal={"period": 4})
    np.testing.assert_allclose([found.trend.tau2, found.seasonal.tau2, found.sigma2], [0.09, 0.05, 1], rtol=0.25)


def test_a_covariate_may_have_any_name():
    price = np.random.default_rng(0).normal(size=50)
    y, covariates = 2 * price + np.cos(np.arange(50)), {"price [$, incl. tax]": price}
    model = suited(Additive, y, covariates, regression={"coefficients": list(covariates)})
    filtered = smc.exact.kalman(model, y, covariates=covariates).filtered
    assert filtered.mean("regression.price [$, incl. tax]")[-1] == pytest.approx(2, abs=0.3)


def test_a_table_changes_only_what_it_mentions():
    assert models.MovingVariance(trend={"noise": "cauchy"}).trend == components.Trend(order=2, noise="cauchy")


@pytest.mark.parametrize("gap", [slice(0), slice(50, 54)])
def test_the_slope_does_not_chase_a_season_that_grows(data, gap):
    y = data("airpassengers.csv").passengers.to_numpy(float)
    known = y[:120].copy()
    known[gap] = np.nan
    forecast = smc.exact.kalman(suited(models.seasonal, known, period=12), known).forecast(24).states.mean("fitted")
    assert np.abs(forecast / y[120:] - 1).mean() < 0.15


def test_a_slope_that_truly_moves_fast_is_left_free():
    truth = Additive(trend={"order": 2, "tau2": 2.0}, seasonal={"period": 12, "tau2": 0.1})
    found = suited(models.seasonal, smc.simulate(truth, 600, seed=1).observations, period=12)
    assert found.trend.tau2 == pytest.approx(2.0, rel=0.3)
