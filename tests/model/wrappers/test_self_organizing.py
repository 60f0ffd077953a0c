import itertools
import pickle

import attrs
import numpy as np
import pytest
from scipy import special, stats

import smcframe as smc
from smcframe.distributions import Categorical, Cauchy, Laplace, MultivariateNormal, Normal, Uniform
from smcframe.errors import ModelError, OptionError, UnknownNameError
from smcframe_models import Additive, Trend

Y = np.array([1.0, 0.0, 2.0, 1.0, 3.0, 2.5, 1.5, 4.0])


def local_level_likelihood(y, tau2, sigma2):
    steps = np.arange(1, len(y) + 1)
    cov = 1 + tau2 * np.minimum.outer(steps, steps) + sigma2 * np.eye(len(y))
    return stats.multivariate_normal(cov=cov).logpdf(y)


def run(model, y, particles=20_000, seed=1):
    return smc.Pipeline(model).particles(particles).seed(seed).run(y)


def cauchy_trend():
    trend = Trend(noise="cauchy", x0_variance=4)
    return smc.SelfOrganizing(trend, tau2=smc.Unknown(Uniform(-8, -2), transform="log10"))


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
def test_particles_give_the_reference_likelihood_and_posterior(data):
    y = data("pfilter_sample.csv").y
    pipeline = smc.Pipeline(cauchy_trend()).particles(50_000).summaries(quantiles=())
    results = [pipeline.seed(seed).run(y) for seed in range(6)]
    found = np.array(
        [
            [r.log_likelihood, *(np.asarray(f("log10_tau2"))[-1] for f in (r.filtered.mean, r.filtered.std))]
            for r in results
        ]
    )
    error = found.std(axis=0, ddof=1) / np.sqrt(len(found))
    assert np.all(error < [0.25, 0.08, 0.06])
    assert np.all(np.abs(found.mean(axis=0) - [-591.56, -4.69, 0.59]) < 3.5 * error + 0.01)


@pytest.mark.parametrize(
    ("transform", "prior", "inverse"),
    [
        (None, (0.2, 3.0), lambda z: z),
        ("log10", (-1.0, 1.0), lambda z: 10**z),
        ("log", (-2.0, 2.0), np.exp),
        ("logit", (-2.0, 3.0), special.expit),
    ],
)
def test_each_transform_gives_the_posterior_of_a_quadrature_on_both_scales(transform, prior, inverse):
    nodes = np.linspace(*prior, 401)[1::2]
    likelihoods = np.exp([local_level_likelihood(Y, inverse(node), 1.0) for node in nodes])
    posterior = likelihoods / likelihoods.sum()
    result = run(smc.SelfOrganizing(Trend(), tau2=smc.Unknown(Uniform(*prior), transform)), Y, 100_000)
    name = f"{transform}_tau2" if transform else "tau2"
    assert result.log_likelihood == pytest.approx(np.log(likelihoods.mean()), abs=0.04)
    assert result.filtered.mean(name)[-1] == pytest.approx(posterior @ nodes, abs=0.04)
    assert result.filtered.mean("tau2")[-1] == pytest.approx(posterior @ inverse(nodes), rel=0.03)


def test_a_joint_transform_ties_parameters_and_leaves_other_unknowns_alone():
    model = smc.SelfOrganizing(
        Trend(),
        total=smc.Unknown(Uniform(0, 1.5), "log"),
        share=smc.Unknown(Uniform(0.1, 0.9)),
        x0_mean=smc.Unknown(0.0),
        joint=lambda total, share: {"tau2": total * share, "sigma2": total * (1 - share)},
    )
    nodes = np.array(list(itertools.product(np.exp(np.linspace(0, 1.5, 41)[1::2]), np.linspace(0.1, 0.9, 41)[1::2])))
    tau2, sigma2 = nodes[:, 0] * nodes[:, 1], nodes[:, 0] * (1 - nodes[:, 1])
    likelihoods = np.exp([local_level_likelihood(Y, *pair) for pair in zip(tau2, sigma2, strict=True)])
    result = run(model, Y, 100_000)
    assert result.log_likelihood == pytest.approx(np.log(likelihoods.mean()), abs=0.04)
    assert result.filtered.mean("sigma2")[-1] == pytest.approx(likelihoods @ sigma2 / likelihoods.sum(), rel=0.03)


@attrs.frozen
class Rotation(smc.Model):
    """Has a validator, a field derived from another, and a matrix of its parameters."""

    angle: float = attrs.field(default=0.3, validator=attrs.validators.instance_of(float))
    gains: tuple = (0.9, 0.5)
    variance: float = attrs.field(default=1.0, validator=attrs.validators.gt(0))
    scale: float = attrs.field(init=False, default=attrs.Factory(lambda self: np.sqrt(self.variance), True))

    def initial(self, step):
        return {"z": Normal(np.zeros((2, 1)), self.scale)}

    def transition(self, x, step):
        cos, sin = self.gains[0] * np.cos(self.angle), self.gains[0] * np.sin(self.angle)
        mean = smc.matvec(smc.matrix([[cos, -sin], [sin, cos]]), x["z"])
        return {"z": MultivariateNormal(mean, smc.matrix([[self.variance, 0.1], [0.1, self.gains[1]]]))}

    def observation(self, x, step):
        return Normal(x["z"][0], self.scale)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_wrapped_model_at_known_values_gives_the_numbers_of_the_plain_one(compiled):
    inner = smc.SelfOrganizing(Rotation(), {"gains[1]": smc.Unknown(np.log(0.7), "log")}, angle=smc.Unknown(1.1))
    wrapped = smc.SelfOrganizing(inner, variance=smc.Unknown(np.log10(2.5), "log10"))
    plain = Rotation(angle=1.1, gains=(0.9, 0.7), variance=2.5)
    found, expected = (
        smc.Pipeline(model).particles(500).seed(1).compile(compiled).run(Y) for model in (wrapped, plain)
    )
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-9)
    np.testing.assert_allclose(found.filtered.mean("z"), expected.filtered.mean("z"), atol=1e-9)


@attrs.frozen
class Echo(smc.Model):
    """Shows in its state the parameter that it was given."""

    value: float = 0.0
    max_substep: float | None = None

    def initial(self, step):
        return {"seen": self.value + np.zeros(step.size)}

    def transition(self, x, step):
        assert list(x) == ["seen"]
        return {"seen": self.value + np.zeros(step.size)}

    def observation(self, x, step):
        return Normal(x["seen"], 1.0)


@pytest.mark.parametrize(
    ("walk", "expected"),
    [
        (0.3, stats.norm(0, 0.3)),
        (Cauchy(0, 0.1), stats.cauchy(0, 0.1)),
        (Laplace(0.2, 1), stats.laplace(0.2, 1)),
    ],
)
def test_a_drifting_parameter_takes_its_step_before_the_model_does(walk, expected):
    states, _ = smc.simulate(smc.SelfOrganizing(Echo(), value=smc.Unknown(0.0, walk=walk)), 2000, seed=1)
    np.testing.assert_array_equal(states["seen"], states["value"])
    assert stats.kstest(np.diff(states["value"]), expected.cdf).pvalue > 0.01


def test_a_walk_is_for_one_unit_of_time_however_many_sub_steps():
    model = smc.SelfOrganizing(Echo(max_substep=0.25), value=smc.Unknown(0.0, walk=0.5))
    result = smc.Pipeline(model).particles(20_000).seed(1).run([np.nan, np.nan], times=[1.0, 9.0], t0=0.0)
    np.testing.assert_allclose(result.filtered.std("value"), [0.5, 1.5], rtol=0.02)


def test_a_constant_that_collapses_is_reported_and_shrinkage_saves_it():
    y = 0.7 + np.random.default_rng(0).normal(size=3000)
    with pytest.warns(smc.SmcWarning, match=r"'value'.* distinct.*shrinkage"):
        run(smc.SelfOrganizing(Echo(), value=smc.Unknown(Normal(0, 3))), y, 1000)
    result = run(smc.SelfOrganizing(Echo(), value=smc.Unknown(Normal(0, 3), shrinkage=0.98)), y, 1000)
    exact = 1 / np.sqrt(len(y) + 1 / 9)
    assert result.filtered.mean("value")[-1] == pytest.approx(y.mean(), abs=exact)
    assert result.filtered.std("value")[-1] == pytest.approx(exact, rel=0.25)


def test_shrinkage_keeps_the_mean_and_variance_of_the_cloud():
    model = smc.SelfOrganizing(Echo(), value=smc.Unknown(Uniform(2, 8), shrinkage=0.8))
    result = run(model, np.full(20, np.nan), 50_000)
    assert result.filtered.mean("value")[-1] == pytest.approx(5.0, abs=0.07)
    assert result.filtered.std("value")[-1] == pytest.approx(np.sqrt(3), rel=0.03)
    assert result.filtered.quantile("value", 0.9987)[-1] > 9


@pytest.mark.filterwarnings("error::smcframe.SmcWarning")
def test_a_discrete_prior_has_few_values_by_design_and_gives_bayes_rule():
    result = run(smc.SelfOrganizing(Echo(), value=smc.Unknown(Categorical([0.5, 0.5]))), [1.0, 0.5])
    assert result.filtered.mean("value")[-1] == pytest.approx(special.expit(0.5), abs=0.012)


def test_nested_parameters_and_the_wrappers_own_have_paths():
    unknown = smc.Unknown(Uniform(-1, 1), walk=0.1)
    model = smc.SelfOrganizing(
        Additive(ar={"coefficients": [0.5, 0.1], "x0_variance": 1}), {"ar.coefficients[1]": unknown}
    )
    changed = smc.bind(model, {"ar.coefficients[1].walk": 0, "ar.coefficients[1].prior.low": 0.0, "sigma2": 3.0})
    assert changed.unknowns == {"ar.coefficients[1]": smc.Unknown(Uniform(0, 1))}
    assert (changed.model.sigma2, changed.constants) == (3.0, ("ar.coefficients[1]",))
    fixed = smc.bind(model, {"ar.coefficients[1]": 0.3})
    assert (fixed.unknowns, fixed.model.ar.coefficients) == ({}, (0.5, 0.3))
    assert pickle.loads(pickle.dumps(model)) == model


PRIOR = Uniform(0, 1)
UNKNOWN = smc.Unknown(PRIOR)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: smc.SelfOrganizing(Trend, tau2=UNKNOWN), OptionError, "instance of a model"),
        (lambda: smc.SelfOrganizing(Trend()), OptionError, "needs unknowns"),
        (lambda: smc.SelfOrganizing(Trend(), tau=UNKNOWN), UnknownNameError, "Did you mean 'tau2'"),
        (lambda: smc.SelfOrganizing(Trend(), tau2=PRIOR), OptionError, r"give smc.Unknown\(prior\)"),
        (lambda: smc.SelfOrganizing(Trend(), order=UNKNOWN), OptionError, "whole number"),
        (lambda: smc.SelfOrganizing(Rotation(), gains=UNKNOWN), OptionError, r"gains\[0\]"),
        (lambda: smc.SelfOrganizing(cauchy_trend(), tau2=UNKNOWN), OptionError, "already unknown"),
        (lambda: smc.SelfOrganizing(Trend(), a=UNKNOWN, joint=lambda b: {}), OptionError, "joint takes 'b'"),
        (
            lambda: smc.SelfOrganizing(Echo(0, 0.1), value=smc.Unknown(0, walk=PRIOR)),
            OptionError,
            "sub-steps",
        ),
        (lambda: smc.Unknown((0, 1)), OptionError, "give a distribution"),
        (lambda: smc.Unknown(PRIOR, "ln"), UnknownNameError, "log10, log, logit"),
        (lambda: smc.Unknown(PRIOR, np.log), OptionError, "joint="),
        (lambda: smc.Unknown(PRIOR, walk=-1), OptionError, "0 or more"),
        (lambda: smc.Unknown(PRIOR, shrinkage=1), OptionError, "between 0 and 1"),
        (lambda: smc.Unknown(PRIOR, walk=1, shrinkage=0.9), OptionError, "one of them"),
    ],
)
def test_a_mistake_is_refused_when_the_model_is_made(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (smc.SelfOrganizing(Trend(), level=UNKNOWN, joint=lambda level: {"tau2": level}), "already has"),
        (smc.SelfOrganizing(Trend(), a=UNKNOWN, joint=lambda a: a), "return a mapping"),
        (smc.SelfOrganizing(Trend(), tau2=UNKNOWN, joint=lambda tau2: {"tau2": tau2**2}), "another name"),
        (smc.SelfOrganizing(Trend(), tau2=smc.Unknown(Uniform(-8, -2))), r"NaN(.|\n)*tau2=-"),
    ],
)
def test_a_mistake_that_shows_only_in_a_run_is_named(model, message):
    with pytest.raises(ModelError, match=message):
        run(model, Y, 100)


def test_the_grid_gives_the_reference_likelihood_and_posterior(data):
    bounds = {"level": (-8, 8), "log10_tau2": (-8, -2)}
    result = smc.exact.grid(
        cauchy_trend(), data("pfilter_sample.csv").y, bounds=bounds, nodes={"level": 401, "log10_tau2": 31}
    )
    assert result.log_likelihood == pytest.approx(-591.56, abs=0.02)
    assert result.smoothed.mean("log10_tau2")[[0, -1]] == pytest.approx(-4.69, abs=0.01)
    assert result.smoothed.std("log10_tau2")[-1] == pytest.approx(0.59, abs=0.01)


def test_a_drifting_parameter_gives_the_same_by_grid_and_by_particles():
    model = smc.SelfOrganizing(Trend(), tau2=smc.Unknown(Normal(0, 0.5), "log", walk=0.3))
    exact = smc.exact.grid(
        model, Y, bounds={"level": (-8, 12), "log_tau2": (-5, 5)}, nodes={"level": 200, "log_tau2": 50}
    )
    result = run(model, Y, 100_000)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.04)
    np.testing.assert_allclose(result.filtered.mean("tau2"), exact.filtered.mean("tau2"), rtol=0.03)
