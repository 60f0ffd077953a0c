import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import smcframe as smc
from smcframe.distributions import Distribution, Uniform
from smcframe.errors import SmcError
from smcframe_models import Additive, NonlinearGrowth, StochasticVolatility, Trend, components

FAMILIES = [
    ("normal", stats.norm(scale=2).cdf),
    ("cauchy", stats.cauchy(scale=2).cdf),
    ({"kind": "t", "df": 3}, stats.t(3, scale=2).cdf),
    ({"kind": "pearson", "shape": 2.5}, stats.t(4, scale=1).cdf),
    (
        {"kind": "mixture", "probability": 0.3, "ratio": 25},
        lambda v: 0.7 * special.ndtr(v / 2) + 0.3 * special.ndtr(v / 10),
    ),
]
RECURSIONS = [
    ("trend", {"order": 1}, [1, -1]),
    ("trend", {"order": 2}, [1, -2, 1]),
    ("seasonal", {"period": 2}, [1, 1]),
    ("seasonal", {"period": 7}, [1] * 7),
    ("seasonal", {"period": 4, "form": "difference"}, [1, 0, 0, 0, -1]),
    ("cycle", {"period": 8}, [1, -np.sqrt(2), 1]),
    ("cycle", {"period": 6, "damping": 0.5}, [1, -0.5, 0.25]),
    ("ar", {"coefficients": [0.5]}, [1, -0.5]),
    ("ar", {"coefficients": [0.5, -0.3, 0.2]}, [1, -0.5, 0.3, -0.2]),
]


@pytest.mark.parametrize(("noise", "cdf"), FAMILIES)
def test_every_component_and_the_observation_take_each_noise(noise, cdf):
    chosen = {name: (options, polynomial) for name, options, polynomial in RECURSIONS}
    terms = {name: {**options, "noise": noise, "tau2": 4} for name, (options, _) in chosen.items()}
    regression = {"coefficients": ["u"], "noise": noise, "tau2": 4}
    model = Additive(**terms, regression=regression, mean=3, errors=noise, sigma2=4)
    u = np.linspace(-1, 1, 1200)
    states, y = smc.simulate(model, len(u), seed=1, covariates={"u": u})
    total = 3 + sum(states[name] for name in chosen) + u * states["regression.u"]
    np.testing.assert_allclose(states["fitted"], total)
    noises = [np.convolve(states[name], polynomial, "valid") for name, (_, polynomial) in chosen.items()]
    for each in [*noises, np.diff(states["regression.u"]), y - total]:
        assert stats.kstest(each, cdf).pvalue > 0.001


class Unshaken:
    """A step whose draws are the centres."""

    def draw(self, distribution):
        return distribution.centre


def centres(state):
    return {name: each.centre if isinstance(each, Distribution) else each for name, each in state.items()}


@pytest.mark.parametrize(("name", "options", "polynomial"), RECURSIONS)
def test_a_component_follows_its_equation_and_backward_undoes_it(name, options, polynomial):
    model = Additive(**{name: {**options, "tau2": 0, "x0_variance": 1}})
    simulation = smc.simulate(model, 30, seed=1)
    assert np.ptp(simulation.states[name]) > 0 or len(polynomial) == 2
    np.testing.assert_allclose(np.convolve(simulation.states[name], polynomial, "valid"), 0, atol=1e-12)
    first = {key: simulation.states[key][0][..., None] for key in simulation.initial}
    for key, value in centres(model.backward(first, Unshaken())).items():
        np.testing.assert_allclose(value[..., 0], simulation.initial[key], atol=1e-12)


def test_backward_noise_is_the_forward_noise_through_the_inverse():
    x = {"ar": np.ones(1), "h": np.ones(1)}
    assert Additive(ar={"coefficients": [-0.5], "tau2": 9}).backward(x, None)["ar"].scale == 6
    back = StochasticVolatility(phi=0.8, sigma=1).backward(x, None)["h"]
    assert (back.loc, back.scale) == (1.25, 1.25)


@pytest.mark.parametrize("options", [{}, {"form": "difference"}, {"whole_period": True}])
def test_the_pattern_is_that_of_the_first_period(options):
    pattern = [3.0, -1.0, -4.0, 2.0]
    model = Additive(seasonal={"period": 4, "pattern": pattern, "tau2": 0, "x0_variance": 0, **options})
    np.testing.assert_allclose(smc.simulate(model, 8, seed=1).states["seasonal"], pattern * 2)


def test_an_autoregression_starts_in_its_stationary_distribution():
    coefficients = [0.9, -0.5, 0.3]
    companion = np.vstack([coefficients, np.eye(3)[:2]])
    expected = linalg.solve_discrete_lyapunov(companion, np.diag([2.0, 0, 0]))
    model = Additive(ar={"coefficients": coefficients, "tau2": 2})
    cloud = smc.Pipeline(model).particles(100_000).seed(1).run([np.nan]).particles(1)
    np.testing.assert_allclose(np.cov(np.vstack([cloud["ar"], cloud["ar_lags"]])), expected, atol=0.07)


COVARIATES = {"u": np.array([0.0, 1.0, 2.0]), "n": np.array([5, 9, 20])}
SUM = 0.2 + 0.3 * COVARIATES["u"]


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ("poisson", stats.poisson(np.exp(SUM)).logpmf),
        ({"kind": "poisson", "exposure": "n"}, stats.poisson(COVARIATES["n"] * np.exp(SUM)).logpmf),
        ({"kind": "negative-binomial", "size": 2.5}, stats.nbinom(2.5, 2.5 / (2.5 + np.exp(SUM))).logpmf),
        ({"kind": "binomial", "trials": 6}, stats.binom(6, special.expit(SUM)).logpmf),
        ({"kind": "binomial", "trials": "n"}, stats.binom(COVARIATES["n"], special.expit(SUM)).logpmf),
        ("lognormal", stats.lognorm(2, scale=np.exp(SUM)).logpdf),
    ],
)
def test_counts_and_products_see_the_sum_through_their_link(errors, expected):
    model = Additive(
        trend={"x0_mean": 0.2, "x0_variance": 0, "tau2": 0},
        regression={"coefficients": {"u": 0.3}, "fixed": True},
        errors=errors,
        sigma2=4,
    )
    found = smc.Pipeline(model).particles(10).compile(False).log_likelihood([1, 4, 2], covariates=COVARIATES)
    assert found == pytest.approx(expected([1, 4, 2]).sum())


WALK = {"noise": "cauchy", "tau2": 3.53e-5}


@pytest.mark.parametrize(
    ("model", "file", "expected"),
    [
        (Trend(tau2=1469.1, sigma2=15099, x0_mean=1000, x0_variance=1e5), "nile.csv", -639.306901),
        (Trend(tau2=0.014, sigma2=1.048), "pfilter_sample.csv", -594.150171),
        (Trend(**WALK, sigma2=1.045), "pfilter_sample.csv", -589.798),
        (Trend(**WALK, x0=Uniform(-4, 4)), "pfilter_sample.csv", -590.595),
        (Trend(**WALK, x0_variance=0), "pfilter_sample.csv", -587.947),
        (NonlinearGrowth(), "nlmodel.csv", -277.7751),
        (StochasticVolatility(phi=0.9741, sigma=0.1714, beta=0.6316), "gbp_usd_1981_1985.csv", -918.653),
    ],
)
def test_the_reference_likelihoods(data, model, file, expected):
    y = data(file).iloc[:, -1]
    y = y - y.mean() if isinstance(model, StochasticVolatility) else y
    pipeline = smc.Pipeline(model).particles(20_000)
    found = [pipeline.seed(seed).log_likelihood(y) for seed in range(8)]
    error = stats.sem(found)
    assert error < 0.2
    assert np.mean(found) + np.var(found) / 2 == pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Trend(order=3), "Trend.order is 3: give a whole number, from 1 to 2"),
        (lambda: Trend(tau2=-1), "Trend.tau2 is -1"),
        (lambda: Trend(sigma2=np.nan), "Trend.sigma2 is nan"),
        (lambda: Trend(sigma2="1"), "give a positive number"),
        (lambda: Trend(noise="Cauchi"), "Did you mean 'cauchy'"),
        (lambda: Trend(noise="poisson"), "Choose from: normal, cauchy, t, pearson, mixture."),
        (lambda: Trend(noise={"kind": "t", "dof": 3}), "Did you mean 'df'"),
        (lambda: Trend(noise={"kind": "pearson", "shape": 0.5}), "above 0.5"),
        (lambda: Trend(x0=3), "x0_mean"),
        (lambda: Additive(seasonal=12), "give a table of options"),
        (lambda: Additive(seasonal={"periods": 12}), "Did you mean 'period'"),
        (lambda: components.Seasonal(period=4, pattern=[1, 2]), "2 values for a period of 4"),
        (lambda: components.Autoregression(coefficients=[1.0]), "set x0_variance"),
        (lambda: components.Autoregression(coefficients=[0.5, 2.0]), "stationary"),
        (lambda: components.Regression(), "covariates' names"),
        (lambda: components.Regression(coefficients=["a"], tau2={"b": 1}), r"one for each of \['a'\]"),
        (lambda: StochasticVolatility(phi=1), "between -1 and 1"),
    ],
)
def test_a_bad_option_is_refused_by_name(make, message):
    with pytest.raises(SmcError, match=message):
        make()


def test_a_count_is_adjusted_by_division_and_has_no_noise():
    seasonal = {"period": 2, "pattern": [0.5, -0.5], "tau2": 0, "x0_variance": 0}
    diagnostics = (
        smc.Pipeline(Additive(seasonal=seasonal, errors="poisson")).particles(10).run([4, np.nan, 2, 1]).diagnostics
    )
    assert list(diagnostics) == ["adjusted"]
    np.testing.assert_allclose(diagnostics["adjusted"], [4, np.nan, 2, 1] * np.exp([-0.5, 0.5, -0.5, 0.5]))


@pytest.mark.parametrize(
    ("smoother", "stage"), [(None, "filtered"), ("fixed-point", "filtered"), ("fixed-lag", "smoothed")]
)
def test_the_noise_rests_on_the_best_estimate_of_each_step(smoother, stage):
    y = np.array([1.0, 0.0, 2.0, 1.0, 3.0])
    result = smc.Pipeline(Trend()).particles(100).smoother(smoother).run(y)
    np.testing.assert_allclose(result.diagnostics["noise"], y - getattr(result, stage).mean("level"))


def test_a_skipped_month_that_would_shift_the_season_is_named():
    y = pd.Series(np.resize([1.0, -1, 2, -2], 16), pd.period_range("2020Q1", periods=16, freq="Q"))
    model = Additive(seasonal={"period": 4})
    with pytest.warns(smc.SmcWarning, match="skip a period before 2021Q3"):
        assert "reported" in smc.exact.kalman(model, y.drop(y.index[5])).verdict().kinds
    for times in (np.arange(16), np.arange(16) + 4 * (np.arange(16) > 5), np.arange(16) + 3 * (np.arange(16) // 4)):
        assert "reported" not in smc.exact.kalman(model, y.to_numpy(), times=times + 1.0).verdict().kinds
    with pytest.raises(smc.SmcError, match="2019Q1, is before the end of the data"):
        smc.exact.kalman(model, y).forecast(1, times=pd.period_range("2019Q1", periods=1, freq="Q"))


@pytest.mark.parametrize("model", ["trend", "stochastic-volatility", "nonlinear-growth", "switching-variances"])
def test_a_forecast_whose_times_skip_says_that_the_model_counts_steps(model):
    result = smc.Pipeline(model).particles(200).seed(1).compile(False).run([0.1, 0.2, 0.1, 0.2])
    with pytest.warns(smc.SmcWarning, match="time 9 does not follow 5 .* one step a row"):
        result.forecast(2, times=[5, 9])


@pytest.mark.filterwarnings("error::smcframe.SmcWarning")
def test_only_times_that_a_forecast_cannot_honour_are_warned_of():
    class Timed(Trend):
        def transition(self, x, step):
            return {"level": smc.distributions.Normal(x["level"], np.sqrt(step.dt))}

    y = pd.Series([0.1, 0.2, 0.1, 0.2, 0.3, 0.2], pd.date_range("2020-01-01", periods=6, freq="MS"))
    result = smc.exact.kalman(Trend(), y)
    result.forecast(2, times=["2020-07-01", "2020-08-01"])
    with pytest.warns(smc.SmcWarning, match="2020-08-01 does not follow 2020-06-01 at"):
        result.forecast(1, times=["2020-08-01"])
    smc.exact.kalman(Timed(), y).forecast(1, times=["2020-12-01"])
    uneven = smc.exact.kalman(Trend(), y.to_numpy(), times=[1, 2, 5, 6, 9, 10])
    uneven.forecast(2, times=[13, 14])
    with pytest.warns(smc.SmcWarning, match="30 does not follow 11"):
        uneven.forecast(2, times=[11, 30])


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
@pytest.mark.parametrize(
    ("model", "name"),
    [
        ("trend", "trend"),
        ("stochastic-volatility", "stochastic-volatility"),
        ("seasonal", "trend + seasonal"),
        ("multiplicative-seasonal", "self-organizing (trend + seasonal, on a log scale)"),
        ("seismic", "self-organizing (background + signal)"),
        ("self-organizing-growth", "self-organizing nonlinear-growth"),
        ("switching-trend", "self-organizing switching trend"),
        (type("Mine", (Additive,), {})(), "Mine"),
    ],
)
def test_a_summary_names_a_model_in_the_words_of_the_manual(model, name, tmp_path):
    result = smc.Pipeline(model).particles(20).seed(1).compile(False).run([1.0, 1.1])
    result.save(tmp_path / "result.h5")
    assert result.summary().facts["Model"] == smc.load(tmp_path / "result.h5").summary().facts["Model"] == name
