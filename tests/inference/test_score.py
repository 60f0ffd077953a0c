"""Gradients, against central differences, the Kalman filter, the forward algorithm and closed forms."""

import functools

import attrs
import numpy as np
import pytest
from scipy import special, stats

import smcframe as smc
from smcframe import exact, inference
from smcframe.backends import compile_model
from smcframe.data.convert import as_series
from smcframe.distributions import (
    Binomial,
    Categorical,
    Distribution,
    Gamma,
    LogNormal,
    Mixture,
    MultivariateNormal,
    Normal,
    Poisson,
    StudentT,
    Truncated,
    VonMises,
)
from smcframe.engine.filter import Filter
from smcframe.engine.history import History
from smcframe.errors import ModelError, OptionError, UnknownNameError, UnsupportedError
from smcframe.inference import particle_gradient
from smcframe.inference.gradients import Gradients, Stencil
from smcframe.inference.likelihood import Target
from smcframe.model.validate import validate_model


def differences(function, values, step=1e-6):
    return np.array(
        [
            (function(values | {name: value + step}) - function(values | {name: value - step})) / (2 * step)
            for name, value in values.items()
        ]
    )


def flat(found):
    return np.hstack(list(found.gradient.values()))


def runs(pipeline, y, values, count, discount=1.0, informs=False):
    """Independent gradients from one compiled filter."""
    stencil = Stencil(values, {name: (value - 1e-6, value + 1e-6, 1e-6) for name, value in values.items()})
    target = attrs.evolve(Target.of(pipeline, pipeline, y, None, None, None), seed=1)
    gradients = Gradients(target, stencil, discount)
    return [gradients.at(stencil, (n,), informs) for n in range(count)]


def assert_unbiased(pipeline, y, values, expected, count=20):
    found = np.array([each.gradient for each in runs(pipeline, y, values, count)])
    error = found.std(axis=0, ddof=1) / np.sqrt(count)
    assert np.all(abs(found.mean(axis=0) - expected) < 4 * error)
    assert np.all(error < 0.05 * np.maximum(abs(expected), 1))


_UNARY = [
    np.tanh,
    np.sin,
    special.expit,
    lambda a: np.clip(a, -0.5, 0.7),
    lambda a: np.sqrt(np.maximum(a, 0.0) ** 3),
    lambda a: np.where(a > 0.2, np.log(a), a),
    lambda a: np.exp(-abs(a)),
    lambda a: np.interp(a, [-1.0, 0.0, 2.0], [0.3, -0.2, 1.0]),
]
_BINARY = [
    np.add,
    np.multiply,
    np.minimum,
    np.logaddexp,
    lambda a, b: a / (1 + b * b),
    lambda a, b: (1 + a * a) ** np.tanh(b),
]


@attrs.frozen
class Random(smc.Model):
    """Seeded arithmetic on the state, the time, two covariates and the last observation, in sub-steps."""

    seed: int
    weights: tuple = (0.4, -0.3, 0.8)
    scale: float = 0.5
    variance: float = attrs.field(init=False, default=attrs.Factory(lambda self: self.scale**2, takes_self=True))
    max_substep = 0.4
    accumulators = ("total",)

    def initial(self, step):
        return {"v": Normal(smc.stack([self.weights[0], 0.0]), self.scale), "total": 0.0}

    def transition(self, x, step):
        rng = np.random.default_rng(self.seed)
        terms = [*x["v"], *self.weights, np.cos(step.time), step.covariates["c"], step.previous_y["a"]]
        terms[-2] = terms[-2] + self.scale * step.covariates["grid"] * np.sin(step.start)
        for _ in range(8):
            a, b = (terms[at] for at in rng.permutation(len(terms))[:2])
            terms.append(_UNARY[rng.integers(len(_UNARY))](_BINARY[rng.integers(len(_BINARY))](a, b)))
        drift = smc.stack([sum(terms[2::2]), sum(terms[3::2])])
        v = step.draw(Normal(x["v"] + (np.tanh(drift) - x["v"]) * step.dt, np.sqrt(self.variance * step.dt)))
        return {"v": v, "total": x["total"] + v[0] * step.dt}

    def observation(self, x, step):
        return {"a": Normal(x["total"], self.scale), "b": StudentT(4 + self.scale, x["v"] - step.previous["v"], 1.0)}


@pytest.mark.parametrize("seed", range(3))
def test_with_no_resampling_the_gradient_is_that_of_the_filters_own_log_likelihood(seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(8, 3))
    y[2], y[4, 0], y[5, 1] = np.nan, np.nan, np.nan
    data = {"times": np.cumsum(rng.uniform(0.2, 1.3, 8)), "t0": 0, "covariates": {"c": rng.normal(size=8)}}
    data["covariates"]["grid"] = smc.Covariate(rng.normal(size=30), np.linspace(0, 11, 30))
    pipeline = smc.Pipeline(Random(seed)).particles(150).resample_below(0).seed(seed)
    found = inference.score(pipeline, y, ["weights", "scale"], discount=1, **data)
    values = {f"weights[{at}]": each for at, each in enumerate(Random(0).weights)} | {"scale": 0.5}
    expected = differences(lambda each: pipeline.compile(False).set(each).log_likelihood(y, **data), values)
    assert found.log_likelihood == pytest.approx(pipeline.compile(False).log_likelihood(y, **data), abs=1e-9)
    assert flat(found) == pytest.approx(expected, rel=1e-6, abs=1e-7)


@attrs.frozen
class Linear(smc.Model):
    phi: float = 0.7
    sigma: float = 1.0
    tau: float = 0.8
    mu: float = 0.5

    def initial(self, step):
        return {"x": Normal(self.mu, self.sigma)}

    def transition(self, x, step):
        return {"x": Normal(self.mu + self.phi * x["x"], self.sigma)}

    def observation(self, x, step):
        return Normal(x["x"], self.tau)


VALUES = smc.parameters(Linear())
_, Y = smc.simulate(Linear(phi=0.3, sigma=1.4), 12, seed=1)
Y[5] = np.nan


def off_parameter(values, discount, threshold, size=200):
    """MOP-alpha as its paper has it: a filter at other values, with the noise and the ancestors of `Linear()`."""
    history = clouds(threshold, size)
    old, new = Linear(), Linear(**values)
    x = history[0][0]["x"]
    moved, log_weights, ratios, total = new.mu + (x - old.mu) * new.sigma / old.sigma, np.zeros(size), np.zeros(size), 0
    for t, y in enumerate(Y, 1):
        arrays, _, ancestors = history[t]
        if ancestors is not None:
            x, moved, ratios, log_weights = x[ancestors], moved[ancestors], ratios[ancestors], np.zeros(size)
        noise = (arrays["x"] - old.mu - old.phi * x) / old.sigma
        x, moved = arrays["x"], new.mu + new.phi * moved + new.sigma * noise
        if not np.isnan(y):
            own, other = stats.norm.logpdf(y, x, old.tau), stats.norm.logpdf(y, moved, new.tau)
            total += special.logsumexp(log_weights + ratios + other) - special.logsumexp(log_weights + ratios)
            log_weights, ratios = log_weights + own, discount * (ratios + other - own)
    return total


@functools.cache
def clouds(threshold, size):
    plan = smc.Pipeline(Linear()).particles(size).resample_below(threshold).seed(1).stream(0).plan.but(summaries=None)
    own = Filter(plan, *validate_model(plan.model, as_series(Y)), compile_model, history=lambda _: History())
    own.advance(own.init())
    return [own.context.history.entry(t) for t in range(len(Y) + 1)]


@pytest.mark.parametrize(("discount", "threshold"), [(0.0, 1), (0.8, 1), (0.97, 0.5), (1.0, 1)])
def test_with_the_noise_and_the_ancestors_frozen_the_gradient_equals_central_differences(
    discount, threshold, monkeypatch
):
    expected = differences(lambda each: off_parameter(each, discount, threshold), VALUES)
    pipeline = smc.Pipeline(Linear()).particles(200).resample_below(threshold)
    for stored in (2**26, 1):  # with no room, stretches of the filter are run twice
        monkeypatch.setattr(particle_gradient, "_MOST_STORED", stored)
        for informs in (False, True):
            (found,) = runs(pipeline, Y, VALUES, 1, discount, informs)
            assert found.gradient == pytest.approx(expected, rel=1e-6)


def test_the_mean_gradient_of_particles_is_the_kalman_filters():
    expected = differences(lambda each: exact.kalman_log_likelihood(Linear(**each), Y), VALUES)
    assert_unbiased(smc.Pipeline(Linear()).particles(30_000), Y, VALUES, expected)


@attrs.frozen
class Coupled(smc.Model):
    """Singular noise, a wide prior, sub-steps, a covariate, correlated errors and a log-normal column."""

    a: float = 0.3
    q: float = 0.5
    r: float = 0.4
    z: float = 1.5
    max_substep = 0.6

    def initial(self, step):
        return {"level": Normal(self.a, 1e3), "slope": Normal(0.0, self.q)}

    def transition(self, x, step):
        slope = (1 - self.a * step.dt) * x["slope"] + self.z * step.covariates["c"]
        return {"level": x["level"] + x["slope"] * step.dt, "slope": Normal(slope, np.sqrt(self.q * step.dt))}

    def observation(self, x, step):
        mean = smc.stack([x["level"], self.z * x["slope"] + self.a])
        return {"pair": MultivariateNormal(mean, [[1.0, self.r], [self.r, 2.0]]), "size": LogNormal(x["slope"], self.r)}


def test_a_linear_gaussian_model_gets_the_kalman_filters_own_gradient():
    rng = np.random.default_rng(0)
    y = np.exp(rng.normal(size=(10, 3)))
    y[3], y[6, 1] = np.nan, np.nan
    data = {"times": np.cumsum(rng.uniform(0.3, 1.5, 10)), "t0": 0, "covariates": {"c": rng.normal(size=10)}}
    values = smc.parameters(Coupled())
    found = inference.score(smc.Pipeline(Coupled()), y, list(values), **data)
    expected = differences(lambda each: exact.kalman_log_likelihood(Coupled(**each), y, **data), values, 1e-5)
    assert found.exact
    assert found.log_likelihood == exact.kalman_log_likelihood(Coupled(), y, **data)
    assert flat(found) == pytest.approx(expected, rel=1e-6)


def test_a_function_may_tie_parameters_together_and_the_gradients_of_several_series_add():
    def tied(scales):
        return smc.Pipeline(Linear(sigma=scales[0], tau=scales[0] * scales[1]))

    parts = [inference.score(smc.Pipeline(Linear()), y, ["sigma", "tau"]).gradient for y in (Y[:7], Y[7:])]
    sigma, tau = (sum(each[name] for each in parts) for name in ("sigma", "tau"))
    found = inference.score(tied, [Y[:7], Y[7:]], {"scales": [1.0, 0.8]})
    assert found.gradient["scales"] == pytest.approx([sigma + 0.8 * tau, tau])


@attrs.frozen
class Counts(smc.Model):
    """Survivors and newcomers, whose rate follows a regime."""

    survival: float = 0.6
    rate: float = 1.5
    stay: float = 0.8

    def initial(self, step):
        return {"n": Poisson(self.rate), "regime": 0}

    def transition(self, x, step):
        first = np.where(x["regime"] == 0, self.stay, 1 - self.stay)
        regime = step.draw(Categorical([first, 1 - first]))
        n = x["n"].copy()
        n -= step.draw(Binomial(n, 1 - self.survival))  # in place, after the draw has read it
        return {"n": n + step.draw(Poisson(self.rate * (1 + regime))), "regime": regime}

    def observation(self, x, step):
        return Binomial(x["n"], 0.5)


def forward_algorithm(values, y, most=40):
    survival, rate, stay = values.values()
    n = np.arange(most)
    masses, total = np.outer([1, 0], stats.poisson.pmf(n, rate)), 0.0
    for value in y:
        masses = [[stay, 1 - stay], [1 - stay, stay]] @ masses @ stats.binom.pmf(n, n[:, None], survival)
        masses = np.array([row @ stats.poisson.pmf(n - n[:, None], rate * (1 + r)) for r, row in enumerate(masses)])
        masses *= stats.binom.pmf(value, n, 0.5)
        total += np.log(masses.sum())
        masses /= masses.sum()
    return total


def test_the_mean_gradient_of_discrete_draws_is_the_forward_algorithms():
    y, values = [3, 0, 4, 5, 2, 6], smc.parameters(Counts())
    expected = differences(lambda each: forward_algorithm(each, y), values)
    assert_unbiased(smc.Pipeline(Counts()).particles(30_000), np.array(y), values, expected)


@attrs.frozen
class Once(smc.Model):
    """One draw of x0, which is seen through noise."""

    law: object
    a: float = 0.7

    def initial(self, step):
        return {"x": self.law(self.a)}

    def transition(self, x, step):
        return {"x": x["x"]}

    def observation(self, x, step):
        return Normal(x["x"], 1.0)


@pytest.mark.parametrize(
    "law",
    [
        lambda a: Gamma(a, 2.0),
        lambda a: Mixture([a, 1 - a], [Normal(a, 1.0), Normal(3.0, a)]),
        lambda a: Truncated(Normal(0.0, 1.0), low=a),
        lambda a: VonMises(0.0, a),
    ],
    ids=["gamma", "mixture", "truncated", "von mises"],
)
def test_the_mean_gradient_through_a_continuous_draw_is_that_of_an_integral(law):
    def log_likelihood(values):
        quantiles = (np.arange(4000) + 0.5) / 4000
        return np.log(stats.norm.pdf(2.0, law(values["a"]).quantile(quantiles)).mean())

    expected = differences(log_likelihood, {"a": 0.7}, 5e-3)
    assert_unbiased(smc.Pipeline(Once(law)).particles(5000), np.array([2.0]), {"a": 0.7}, expected)


@attrs.frozen
class Unscored(Distribution):
    rate: float
    discrete = True

    def sample(self, noise):
        return noise.poisson(self.rate)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (lambda a: Normal(special.j0(a), 1.0), "Once.initial has no gradient: the derivative of j0"),
        (Unscored, "Unscored, which is discrete and has no log_prob"),
        (lambda a: Truncated(Gamma(a), high=3.0), "in its draw from Truncated"),
    ],
)
def test_what_has_no_rule_is_refused_by_name(law, words):
    with pytest.raises(UnsupportedError, match=words):
        inference.score(smc.Pipeline(Once(law)).particles(10), [2.0], "a", exact=False)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (lambda a: Normal(np.round(10 * a) + a, 1.0), "Once.initial rounds a value that depends on a"),
        (lambda a: Normal(np.where(a > 0.5, 1.0, 0.0), 1.0), "The gradient by a is always zero"),
    ],
)
def test_a_gradient_that_leaves_an_effect_out_warns(law, words):
    with pytest.warns(smc.SmcWarning, match=words):
        inference.score(smc.Pipeline(Once(law)).particles(10), [2.0], "a", exact=False)


def test_an_infinite_gradient_and_bad_arguments_are_errors():
    with pytest.raises(ModelError, match="by a is not finite"):
        inference.score(smc.Pipeline(Once(lambda a: Normal(np.sqrt(a), 1.0), 0.0)), [2.0], "a", exact=False)
    pipeline = smc.Pipeline(Linear())
    with pytest.raises(OptionError, match="discount is 2"):
        inference.score(pipeline, Y, "phi", discount=2)
    with pytest.raises(UnknownNameError, match="Did you mean 'phi'"):
        inference.score(pipeline, Y, ["phy"])
    with pytest.raises(UnsupportedError, match="has no gradient: use the bootstrap filter"):
        inference.score(pipeline.particles(20).method("enkf"), Y, "phi")
    with pytest.warns(smc.SmcWarning, match="Guided has no effect on a gradient"):
        inference.score(pipeline.particles(20).proposal("guided"), Y, "phi", exact=False)
    with pytest.warns(smc.SmcWarning, match="discount=0.5 has no effect"):
        inference.score(pipeline, Y, "phi", discount=0.5)
