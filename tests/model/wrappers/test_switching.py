import itertools
import pickle

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe.distributions import Normal, Poisson, StudentT, Uniform
from smcframe.errors import ModelError, OptionError, UnknownNameError
from smcframe_models import Additive, Trend

MATRIX = np.array([[0.9, 0.08, 0.02], [0.2, 0.7, 0.1], [0.05, 0.15, 0.8]])


@attrs.frozen
class Emission(smc.Model):
    """With a switch round it, a hidden Markov model."""

    mean: float = 0.0
    scale: float = 1.0
    heavy: bool = False
    max_substep: float | None = None

    def initial(self, step):
        return {}

    def transition(self, x, step):
        return {}

    def backward(self, x, step):
        return {}

    def observation(self, x, step):
        return StudentT(3, self.mean, self.scale) if self.heavy else Normal(self.mean, self.scale)


def forward_backward(first, matrix, densities):
    filtered, log_likelihood, current = [], 0.0, np.asarray(first)
    for row in densities:
        current = current @ matrix * row
        log_likelihood += np.log(current.sum())
        current = current / current.sum()
        filtered.append(current)
    smoothed = [filtered[-1]]
    for each in filtered[-2::-1]:
        smoothed.append(each * (matrix @ (smoothed[-1] / (each @ matrix))))
    return log_likelihood, np.array(filtered), np.array(smoothed[::-1])


def run(model, y, particles=100_000):
    return smc.Pipeline(model).particles(particles).seed(1).smoother("fixed-lag", lag=len(y)).run(y)


def assert_same_chain(result, expected, indicators):
    log_likelihood, filtered, smoothed = expected
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=0.06)
    for name, indicator in indicators.items():
        np.testing.assert_allclose(result.filtered.mean(name), filtered @ indicator, atol=0.015)
        np.testing.assert_allclose(result.smoothed.mean(name), smoothed @ indicator, atol=0.025)


def three_regimes(**chain):
    regimes = {"low": {"mean": -2}, "middle": {}, "high": {"mean": 2.0, "scale": 0.5}}
    return smc.Switching(Emission(), state=smc.Switch(regimes, **chain))


def three_densities(y):
    return np.nan_to_num(stats.norm([-2, 0, 2], [1, 1, 0.5]).pdf(y[:, None]), nan=1.0)


@pytest.mark.parametrize(
    ("chain", "first", "matrix"),
    [
        ({}, np.full(3, 1 / 3), 0.025 + 0.925 * np.eye(3)),
        (
            {"stay": [0.9, 0.5, 0.7]},
            np.full(3, 1 / 3),
            [[0.9, 0.05, 0.05], [0.25, 0.5, 0.25], [0.15, 0.15, 0.7]],
        ),
        ({"matrix": MATRIX, "initial": [0.1, 0.1, 0.8]}, [0.1, 0.1, 0.8], MATRIX),
    ],
)
def test_regime_probabilities_equal_a_forward_backward_pass(chain, first, matrix):
    y = smc.simulate(three_regimes(matrix=MATRIX), 30, seed=3).observations
    y[7] = np.nan
    expected = forward_backward(first, np.array(matrix), three_densities(y))
    names = ["state.low", "state.middle", "state.high"]
    assert_same_chain(run(three_regimes(**chain), y), expected, dict(zip(names, np.eye(3), strict=True)))


WHERE = smc.Switch({"left": {"mean": -1.0}, "right": {"mean": 1.0}}, stay=0.9)
TAILS = smc.Switch({"thin": {}, "fat": {"heavy": True, "scale": 2.0}}, stay=0.8)
TAILS_AS_MODELS = smc.Switch({"thin": {}, "fat": Emission(heavy=True, scale=2.0)}, stay=0.8)


@pytest.mark.parametrize(
    "model",
    [
        smc.Switching(Emission(), where=WHERE, tails=TAILS),
        smc.Switching(Emission(), where=WHERE, tails=TAILS_AS_MODELS),
        smc.Switching(smc.Switching(Emission(), where=WHERE), tails=TAILS),
        smc.Switching(smc.Switching(Emission(), tails=TAILS), where=WHERE),
    ],
)
def test_independent_switches_of_values_and_equations_equal_their_product_chain(model):
    y = smc.simulate(model, 25, seed=2).observations
    families = [(stats.norm(mean), stats.t(3, mean, 2)) for mean in (-1, 1)]
    densities = np.column_stack([family.pdf(y) for pair in families for family in pair])
    matrix = np.kron([[0.9, 0.1], [0.1, 0.9]], [[0.8, 0.2], [0.2, 0.8]])
    expected = forward_backward(np.full(4, 0.25), matrix, densities)
    assert model.regimes == {"where": ("left", "right"), "tails": ("thin", "fat")}
    assert_same_chain(run(model, y), expected, {"where.right": [0, 0, 1, 1], "tails.fat": [0, 1, 0, 1]})


def test_each_regime_estimates_its_own_unknown_and_the_chain_may_be_unknown_too():
    y = np.array([-1.5, -2.5, -1.8, 2.2, 1.1, 1.9, 2.4, -2.0])
    regimes = {"low": {"mean": -2.0}, "high": {"mean": smc.Unknown(Uniform(0, 4))}}
    switching = smc.Switching(Emission(), state=smc.Switch(regimes))
    result = run(smc.SelfOrganizing(switching, {"state.stay": smc.Unknown(Uniform(0.2, 1))}), y)
    nodes = np.array(list(itertools.product(np.linspace(0, 4, 61)[1::2], np.linspace(0.2, 1, 41)[1::2])))
    likelihoods = np.exp(
        [
            forward_backward([0.5, 0.5], np.where(np.eye(2), stay, 1 - stay), stats.norm([-2, mean]).pdf(y[:, None]))[0]
            for mean, stay in nodes
        ]
    )
    found = [result.filtered.mean(name)[-1] for name in ("state.high.mean", "state.stay")]
    assert result.log_likelihood == pytest.approx(np.log(likelihoods.mean()), abs=0.05)
    np.testing.assert_allclose(found, likelihoods @ nodes / likelihoods.sum(), atol=0.02)


def test_switching_the_order_of_a_trend_equals_an_enumeration_of_the_regimes():
    y, tau2 = np.array([0.1, 0.0, 0.8, 1.7, 2.3, 2.2]), (0.3, 0.05)
    regimes = {"flat": {"tau2": tau2[0]}, "slope": {"order": 2, "tau2": tau2[1]}}
    model = smc.Switching(Trend(sigma2=0.1, slope_variance=0.2), shape=smc.Switch(regimes, stay=0.8))
    paths, weights, noises = np.array(list(itertools.product([0, 1], repeat=len(y)))), [], np.eye(len(y) + 2)
    for path in paths:
        levels = [noises[0] + np.sqrt(0.2) * noises[1], noises[0]]
        for noise, sloping in zip(noises[2:], path, strict=True):
            levels.append(levels[-1] + sloping * (levels[-1] - levels[-2]) + np.sqrt(tau2[sloping]) * noise)
        loadings = np.array(levels[2:])
        density = stats.multivariate_normal(cov=loadings @ loadings.T + 0.1 * np.eye(len(y))).pdf(y)
        weights.append(0.5 * np.prod(np.where(np.diff(path), 0.2, 0.8)) * density)
    result = run(model, y, 200_000)
    assert result.log_likelihood == pytest.approx(np.log(np.sum(weights)), abs=0.04)
    np.testing.assert_allclose(result.smoothed.mean("shape.slope"), weights @ paths / np.sum(weights), atol=0.02)


@attrs.frozen
class Counter(smc.Model):
    frozen: bool = False
    table: np.ndarray = attrs.field(default=np.array([1.0, 1.0]))

    def initial(self, step):
        return {"count": 0}

    def transition(self, x, step):
        return {"count": x["count"] if self.frozen else Poisson(self.table[1])}

    def observation(self, x, step):
        return {"y": Normal(x["count"], 1.0)}


def test_a_regime_may_be_deterministic_or_bring_a_table_and_integers_stay_integers():
    regimes = {"held": {"frozen": True}, "few": {}, "many": {"table": np.array([0.0, 500.0])}}
    states, _ = smc.simulate(smc.Switching(Counter(), mode=smc.Switch(regimes, stay=0.5)), 200, seed=1)
    count, mode = states["count"], states["mode"]
    assert count.dtype == mode.dtype == np.int64
    assert np.all(np.diff(count)[mode[1:] == 0] == 0)
    assert count[mode == 1].max() < 10 < 400 < count[mode == 2].min()


def test_the_chain_is_for_one_unit_of_time_however_many_sub_steps():
    switch = smc.Switch({"alive": {}, "dead": {"mean": 1.0}}, stay=[0.8, 1.0], initial=[1, 0])
    pipeline = smc.Pipeline(smc.Switching(Emission(max_substep=0.3), life=switch)).particles(50_000).seed(1)
    result = pipeline.run([np.nan] * 2, times=[0.5, 4.0], t0=0.0)
    np.testing.assert_allclose(result.filtered.mean("life.alive"), [0.8**0.5, 0.8**4], atol=0.008)


def test_a_regimes_values_have_paths_and_go_through_the_models_checks():
    switch = smc.Switch({"usual": {}, "wild": {"noise": "t", "noise.df": 3, "tau2": 2}})
    model = smc.Switching(Trend(), mood=switch)
    changed = smc.bind(model, {"mood.wild.tau2": 5.0, "mood.stay": 0.5})
    assert [smc.lookup(changed, path) for path in ("mood.wild.tau2", "mood.stay", "tau2")] == [5.0, 0.5, 1.0]
    assert pickle.loads(pickle.dumps(changed)) == changed != model
    with pytest.raises(OptionError, match=r"tau2 is -1"):
        smc.bind(model, {"mood.wild.tau2": -1.0})


TWO = {"a": {}, "b": {"tau2": 2.0}}


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: smc.Switch({"only": {}}), OptionError, "two or more regimes"),
        (lambda: smc.Switch({"a": 0.1, "b": 0.2}), OptionError, "mapping from paths"),
        (lambda: smc.Switch({"a.b": {}, "c": {}}), OptionError, "no dot"),
        (lambda: smc.Switch(TWO, stay=1.5), OptionError, "give a probability"),
        (lambda: smc.Switch(TWO, stay="high"), OptionError, "give a probability"),
        (lambda: smc.Switch(TWO, matrix=[[0.9, 0.2], [0.1, 0.8]]), OptionError, "each row adding up to 1"),
        (lambda: smc.Switch(TWO, matrix=MATRIX), OptionError, "2 rows of 2"),
        (lambda: smc.Switch(TWO, stay=0.5, matrix=np.eye(2)), OptionError, "both stay and matrix"),
        (lambda: smc.Switch(TWO, initial=[1, 1]), OptionError, "add up to 1"),
        (lambda: smc.Switching(Trend()), OptionError, "needs switches"),
        (lambda: smc.Switching(Trend(), s=TWO), OptionError, r"give smc.Switch\("),
        (
            lambda: smc.Switching(Trend(), s=smc.Switch(TWO), r=smc.Switch(TWO)),
            OptionError,
            "both set 'tau2'",
        ),
        (
            lambda: smc.Switching(smc.SelfOrganizing(Trend(), tau2=smc.Unknown(1)), s=smc.Switch(TWO)),
            OptionError,
            "already unknown",
        ),
        (lambda: smc.Switching(Emission(), s=smc.Switch(TWO)), UnknownNameError, "no parameter 'tau2'"),
    ],
)
def test_a_mistake_is_refused_when_the_model_is_made(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("model", "name", "regime", "message"),
    [
        (Trend(), "level", {"tau2": 2.0}, "already has a component"),
        (
            Additive(seasonal={"period": 4}),
            "s",
            {"seasonal.form": "difference"},
            r"'seasonal_lags' the lengths \[2, 3\]",
        ),
        (Trend(), "s", Counter(), "different columns"),
    ],
)
def test_regimes_that_do_not_fit_together_are_named(model, name, regime, message):
    with pytest.raises(ModelError, match=message):
        smc.simulate(smc.Switching(model, {name: smc.Switch({"a": {}, "b": regime})}), 3, seed=1)


def test_on_the_grid_regime_probabilities_are_exactly_those_of_a_forward_backward_pass():
    model = three_regimes(matrix=MATRIX)
    y = smc.simulate(model, 100, seed=4).observations
    log_likelihood, filtered, smoothed = forward_backward(np.full(3, 1 / 3), MATRIX, three_densities(y))
    result = smc.exact.grid(model, y, bounds={})
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=1e-9)
    np.testing.assert_allclose(result.filtered.mean("state.middle"), filtered[:, 1], atol=1e-10)
    np.testing.assert_allclose(result.smoothed.mean("state.high"), smoothed[:, 2], atol=1e-10)
