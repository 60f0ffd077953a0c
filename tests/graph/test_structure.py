import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe.data.convert import as_series
from smcframe.distributions import Cauchy, Laplace, Normal, Poisson, StudentT, Uniform
from smcframe.errors import UnsupportedError
from smcframe.graph import structure_of
from smcframe.model.rng import Batch, Randomness
from smcframe.model.validate import validate_model

BATCH = Batch(Randomness(3), 0, 11)


def prepared(transition, observation=None, names=("a",), y=(0.3, -0.2, 0.5), **declared):
    @attrs.frozen
    class Toy(smc.Model):
        def initial(self, step):
            return {name: Normal(1.0, 2.0) for name in names}

        def transition(self, x, step):
            return transition(x, step)

        def observation(self, x, step):
            return observation(x, step) if observation else Normal(x["a"], 0.5)

    for name, value in declared.items():
        setattr(Toy, name, value)
    dynamics, series = validate_model(Toy(), as_series(y, times=[1.0, 2.5, 3.0], covariates={"u": [0.1, 0.2, 0.3]}))
    x = dynamics.initial(series.moment(0), BATCH)
    return structure_of(dynamics, series.moment(0)), dynamics, series, x


def outside(value):
    return np.tanh(np.frombuffer(value.tobytes()))


@pytest.mark.parametrize("bend", [np.tanh, outside])
def test_the_density_follows_draws_that_are_components(bend):
    def transition(x, step):
        b = step.draw(Normal(bend(x["b"]), np.sqrt(step.dt)))
        return {"a": StudentT(4.0, x["a"] + step.covariates["u"], np.exp(b)), "b": b, "c": x["c"]}

    structure, dynamics, series, x = prepared(transition, names="abc")
    equation, moment = structure.transition, series.moment(2)
    new = dynamics.transition(x, moment, BATCH)
    expected = stats.norm.logpdf(new["b"], np.tanh(x["b"]), 1.5**0.5)
    expected += stats.t.logpdf(new["a"], 4, x["a"] + 0.2, np.exp(new["b"]))
    assert [law.kind for law in equation.laws.values()] == ["drawn", "drawn", "static"]
    assert equation.laws["a"].given == {"b"}
    assert "'c' is carried on unchanged" in equation.why_no_density()
    assert equation.why_no_density(ignoring=equation.static) is None
    np.testing.assert_allclose(equation.log_density(new, x, moment), expected)
    np.testing.assert_allclose(equation.distributions(new, x, moment)["a"].scale, np.exp(new["b"]))
    first = sum(stats.norm.logpdf(x[name], 1, 2) for name in "abc")
    np.testing.assert_allclose(structure.initial.log_density(x, {}, series.moment(0)), first)
    np.testing.assert_allclose(structure.noise_free(x, moment)["b"], np.tanh(x["b"]))


def test_the_rows_of_one_draw_may_be_separate_components():
    def transition(x, step):
        both = step.draw(Normal(smc.stack([x["b"], x["a"]]), 2.0))
        return {"a": both[1], "b": both[0]}

    structure, dynamics, series, x = prepared(transition, names="ab")
    new = dynamics.transition(x, series.moment(1), BATCH)
    assert structure.transition.why_no_density() is None
    expected = sum(stats.norm.logpdf(new[name], x[name], 2) for name in "ab")
    np.testing.assert_allclose(structure.transition.log_density(new, x, series.moment(1)), expected)


@pytest.mark.parametrize(
    ("transition", "declared", "reason"),
    [
        (lambda x, s: {"a": Normal(x["b"], 1.0), "b": x["a"]}, {}, "'b' is worked out with no noise"),
        (lambda x, s: {"a": Normal(s.draw(Normal()), 1.0), "b": Normal()}, {}, "'a' rests on a draw"),
        (lambda x, s: {"a": Normal(s.rng.normal(size=s.size), 1.0), "b": Normal()}, {}, "rests on a draw"),
        (lambda x, s: {"a": Normal(x["a"], 1.0), "b": Normal(x["b"], 0.0)}, {}, "scale is 0"),
        (lambda x, s: {"a": Normal(x["a"], 1.0), "b": Normal()}, {"max_substep": 0.1}, "sub-steps"),
    ],
)
def test_a_missing_density_has_its_reason(transition, declared, reason):
    assert reason in prepared(transition, names="ab", **declared)[0].transition.why_no_density()


def test_dependence_is_read_by_component():
    structure, *_ = prepared(
        lambda x, s: {"a": Normal(x["a"] + x["b"], 1.0), "b": Normal(x["b"], 1.0)},
        lambda x, s: Normal(x["b"] - s.previous["b"], 1.0),
        names="ab",
    )
    assert [law.depends_on for law in structure.transition.laws.values()] == [{"a", "b"}, {"b"}]
    assert structure.observation_depends_on == {"b", "~previous.b"}


@pytest.mark.parametrize(
    ("transition", "observation", "fault"),
    [
        (
            lambda x, s: {"a": Normal(np.clip(x["a"], -1e9, 1e9), 1.0)},
            None,
            "transition, 'a' is not linear.*clip",
        ),
        (lambda x, s: {"a": Normal(x["a"], x["a"] ** 2)}, None, "transition, 'a' is not linear"),
        (lambda x, s: {"a": x["a"] * s.draw(Normal())}, None, "transition, 'a' is not Gaussian"),
        (lambda x, s: {"a": Cauchy(x["a"], 1.0)}, None, "transition, 'a' is not Gaussian: it has Cauchy"),
        (lambda x, s: {"a": Normal(outside(x["a"]), 1.0)}, None, "transition cannot be traced at line"),
        (
            lambda x, s: {"a": Normal(x["a"], 1.0)},
            lambda x, s: Laplace(x["a"], 1.0),
            "observation, 'y' is not G",
        ),
    ],
)
def test_what_is_not_linear_and_gaussian_is_named(transition, observation, fault):
    with pytest.raises(UnsupportedError, match=f"Toy.{fault}"):
        prepared(transition, observation)[0].linear_gaussian()


@pytest.mark.parametrize("rate", [lambda step: -0.3, lambda step: -0.3 if step.t > 1 else 0.0])
def test_substeps_and_accumulators_compose(rate):
    def transition(x, step):
        shock = step.draw(Normal(0.0, 2.0 * np.sqrt(step.dt)))
        return {"a": x["a"] * (1 + rate(step) * step.dt) + shock, "b": x["b"] + x["a"] * step.dt}

    structure, _, series, x = prepared(transition, names="ab", max_substep=0.5, accumulators=("b",))
    form = structure.linear_gaussian()
    found = form.transition(x, series.moment(2), BATCH)
    one, matrix, cov = np.array([[0.85, 0], [0.5, 1]]), np.diag([1.0, 0.0]), np.zeros((2, 2))
    for _ in range(3):
        matrix, cov = one @ matrix, one @ cov @ one.T + np.diag([2.0, 0.0])
    np.testing.assert_allclose(found.jacobian[..., 0], matrix)
    np.testing.assert_allclose(found.cov[..., 0], cov)
    np.testing.assert_allclose(found.mean, matrix @ form.pack(x))
    normals = np.random.default_rng(1).normal(size=(3, BATCH.size))
    moved = form.pack(form.move(x, series.moment(2), BATCH, normals))
    np.testing.assert_allclose(moved, found.mean + found.root[..., 0] @ normals)


def test_a_missing_previous_observation_joins_the_vector():
    structure, _, series, x = prepared(
        lambda x, s: {"a": Normal(x["a"] + 0.5 * s.previous_y, 1.0)}, y=[0.3, np.nan, 1.0]
    )
    form = structure.linear_gaussian()
    last = form.rows["~y.y"].start
    seen, missing = (form.transition(x, series.moment(t), BATCH) for t in (1, 2))
    assert (seen.mean[last, 0], seen.cov[last, last, 0]) == (0.3, 0.0)
    assert missing.cov[last, last, 0] == 1.25
    assert missing.jacobian[last, last, 0] == 0.5
    assert form.initial(series.moment(0), BATCH).cov[last, last, 0] == 4.25


@pytest.mark.parametrize(
    "function",
    [
        *(
            np.exp,
            np.expm1,
            np.exp2,
            np.log,
            np.log1p,
            np.log2,
            np.log10,
            np.sqrt,
            np.cbrt,
            np.square,
            np.abs,
        ),
        *(np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.sinh, np.cosh, np.tanh, np.arctanh),
        lambda a: a**2.5 / (1 + a**3) - 2.0**a,
        lambda a: np.hypot(a, 2 * a + 1) * np.arctan2(a, 1 - a) + np.logaddexp(a, -a),
        lambda a: np.where(a > 0.5, a * a, -a) + np.clip(a, 0.3, 0.6) + a % 0.37,
        lambda a: np.interp(a, [0.0, 0.4, 0.7], [1.0, 3.0, -2.0]),
    ],
)
def test_jacobians_equal_differences(function):
    structure, _, series, _ = prepared(lambda x, s: {"a": Normal(function(x["a"]), np.sqrt(x["a"]))})
    a = np.linspace(0.11, 0.93, BATCH.size)
    found = structure.linearised().transition({"a": a}, series.moment(1), BATCH)
    np.testing.assert_allclose(found.mean[0], function(a))
    np.testing.assert_allclose(found.cov[0, 0], a)
    differences = (function(a + 1e-6) - function(a - 1e-6)) / 2e-6
    np.testing.assert_allclose(np.broadcast_to(found.jacobian[0, 0], a.shape), differences, rtol=1e-6, atol=1e-8)


def test_everything_but_the_linear_components_is_sampled():
    def transition(x, step):
        b = step.draw(Normal(x["b"], 0.1))
        return {"a": Cauchy(np.tanh(b) * x["a"], np.exp(b)), "b": b}

    def observation(x, step):
        return {"count": Poisson(np.exp(x["b"])), "level": StudentT(3.0, x["a"], 0.5)}

    y = {"count": [1, 2, 0], "level": [0.1, 0.2, 0.3]}
    structure, dynamics, series, x = prepared(transition, observation, names="ab", y=y)
    form, moment = structure.conditionally_linear(["a"]), series.moment(1)
    found, new = form.transition(x, moment, BATCH), dynamics.transition(x, moment, BATCH)
    np.testing.assert_allclose(found.rest["b"], new["b"])
    np.testing.assert_allclose(found.jacobian[0, 0], np.tanh(new["b"]))
    noise = BATCH.noise("transition", 1).normal((2,))
    np.testing.assert_allclose(found.mean[0] + found.root[0, 0] * noise[1], new["a"])
    assert form.columns.tolist() == [1]
    np.testing.assert_allclose(form.other_log_likelihood(new, moment, BATCH), stats.poisson.logpmf(1, np.exp(new["b"])))
    many = Batch(Randomness(1), 0, 4000)
    scale = form.observation(dynamics.initial(series.moment(0), many), moment, many).root[0, 0]
    assert stats.kstest(3 * (0.5 / scale) ** 2, "chi2", (3,)).pvalue > 0.01
    with pytest.raises(UnsupportedError, match="'a' is not one of the linear components, yet depends on 'b'"):
        structure.conditionally_linear(["b"])


def test_an_observation_without_normal_noise_is_refused():
    structure, *_ = prepared(lambda x, s: {"a": Normal(x["a"], 1.0)}, lambda x, s: Uniform(x["a"] - 1, x["a"] + 1))
    with pytest.raises(UnsupportedError, match="neither normal nor a mixture"):
        structure.conditionally_linear(["a"])
    assert structure.linearised(sample_rest=True).columns.size == 0
