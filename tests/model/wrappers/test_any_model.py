"""A wrapped model keeps all that a model can do, under every way of running."""

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe.data.convert import as_series
from smcframe.distributions import Cauchy, Distribution, Laplace, Normal, Uniform
from smcframe.model.validate import validate_model
from smcframe.parts import Batch, Randomness
from smcframe_models import Trend

Y = np.array([1.0, 0.0, np.nan, 1.0, 3.0])


@attrs.frozen
class Demanding(smc.Model):
    """Uses sub-steps, an accumulator, a covariate, both pasts, named columns and a derived value."""

    gain: float = 0.0
    doubled: bool = False
    max_substep = 0.5
    accumulators = ("total",)
    accumulate_over_missing = True

    def initial(self, step):
        return {"x": self.gain, "total": 0.0}

    def transition(self, x, step):
        push = self.gain * step.covariates["u"] * step.dt * (1 + self.doubled)
        return {"x": x["x"] + push, "total": x["total"] + x["x"] * step.dt}

    def observation(self, x, step):
        return {
            "a": Normal(x["total"] + step.previous["x"], 1.0),
            "b": Normal(self.gain * step.previous_y["b"], 2.0),
        }

    def derived(self, x, step):
        return {"scaled": self.gain * x["x"]}


def always(regime):
    return smc.Switch({"never": {}, "always": regime}, stay=1, initial=[0, 1])


@pytest.mark.parametrize(
    "model",
    [
        smc.SelfOrganizing(Demanding(doubled=True), gain=smc.Unknown(0.3)),
        smc.Switching(Demanding(doubled=True), s=always({"gain": 0.3})),
        smc.Switching(Demanding(), s=always({"gain": smc.Unknown(0.3), "doubled": True})),
        smc.Switching(Demanding(), s=always(smc.SelfOrganizing(Demanding(doubled=True), gain=smc.Unknown(0.3)))),
    ],
)
def test_a_wrapper_passes_on_every_feature_of_the_model(model):
    y = {"a": [1.0, 2.0, 0.5, np.nan, 1.0], "b": [0.5, -1.0, 2.0, np.nan, np.nan]}
    data = {"times": [1, 2.5, 3, 4, 6], "covariates": {"u": [1.0, -1.0, 2.0, 0.5, 1.0]}}
    found, expected = (
        smc.Pipeline(each).particles(50).seed(1).run(y, **data) for each in (model, Demanding(0.3, True))
    )
    np.testing.assert_allclose(found.increments[1:], expected.increments[1:])
    np.testing.assert_allclose(found.filtered.mean("scaled"), expected.filtered.mean("scaled"))


@attrs.frozen
class Bell(Distribution):
    """Has a density alone."""

    loc: object

    def log_prob(self, value):
        return -0.5 * (value - self.loc) ** 2 - 0.5 * np.log(2 * np.pi)


@attrs.frozen
class SeenThroughBell(Trend):
    def observation(self, x, step):
        return Bell(x["level"])


def test_a_regime_may_observe_through_a_distribution_of_the_users_own():
    model = smc.Switching(Trend(), s=smc.Switch({"plain": {}, "own": SeenThroughBell()}))
    assert smc.Pipeline(model).particles(50_000).seed(1).log_likelihood([1, 0, 2, 1, 3]) == pytest.approx(
        -8.6039, abs=0.04
    )


def nested():
    regimes = {
        "calm": {},
        "wild": {"noise": "cauchy", "tau2": smc.Unknown(Uniform(-2, 0), "log10", Laplace(0, 0.1))},
    }
    switching = smc.Switching(Trend(), mood=smc.Switch(regimes))
    return smc.SelfOrganizing(switching, sigma2=smc.Unknown(Normal(0, 1), "log", shrinkage=0.95))


def test_nested_wrappers_compile_and_give_the_same_numbers_however_they_run():
    pipeline = smc.Pipeline(nested()).particles(3001, block=512).seed(1)
    result, online = pipeline.run(Y), pipeline.start()
    for value in Y:
        online.update(value)
    assert result.compiled, result.not_compiled
    assert online.result().log_likelihood == result.log_likelihood == pipeline.log_likelihood(Y)
    assert pipeline.executor("threads", workers=3).log_likelihood(Y) == result.log_likelihood
    assert pipeline.compile(False).log_likelihood(Y) == pytest.approx(result.log_likelihood, abs=1e-9)


def test_a_forecast_keeps_the_posterior_of_a_shrunk_parameter():
    result = smc.Pipeline(nested()).particles(20_000).seed(1).run(Y)
    forecast = result.forecast(30).states
    assert forecast.mean("log_sigma2")[-1] == pytest.approx(result.filtered.mean("log_sigma2")[-1], abs=0.04)
    assert forecast.std("log_sigma2")[-1] == pytest.approx(result.filtered.std("log_sigma2")[-1], rel=0.1)


def step_back(model, state, size=20_000):
    dynamics, series = validate_model(model, as_series(Y))
    x = {name: np.full(size, value) for name, value in state.items()}
    with np.errstate(all="ignore"):
        return dynamics.backward(x, series.moment(2), Batch(Randomness(1, ()), 0, size))


def test_backward_undoes_the_step_with_the_parameter_that_made_it():
    model = smc.SelfOrganizing(Trend(), tau2=smc.Unknown(0.0, "log", walk=Cauchy(0.5, 0.1)))
    before = step_back(model, {"level": 1.0, "log_tau2": np.log(9)})
    assert stats.kstest(before["level"], stats.norm(1, 3).cdf).pvalue > 0.001
    assert stats.kstest(before["log_tau2"], stats.cauchy(np.log(9) - 0.5, 0.1).cdf).pvalue > 0.001


def test_backward_picks_each_regime_by_its_chance_of_leading_to_this_one():
    switch = smc.Switch({"a": {}, "b": {"tau2": 4.0}}, matrix=[[0.7, 0.3], [0.1, 0.9]])
    before = step_back(smc.Switching(Trend(), s=switch), {"level": 0.0, "s": 1})
    assert before["s"].mean() == pytest.approx(0.9 / 1.2, abs=0.01)
    assert before["level"].std() == pytest.approx(2, rel=0.02)


@attrs.frozen
class Sharp(smc.Model):
    """A random walk that is seen almost exactly, with its best guide."""

    tau2: float = 1.0
    label: str = "a"

    def initial(self, step):
        return {"x": 0.0}

    def transition(self, x, step):
        return {"x": Normal(x["x"], np.sqrt(self.tau2))}

    def observation(self, x, step):
        return Normal(x["x"], 0.001)

    def guide(self, x, step):
        variance = 1 / (1 / self.tau2 + 1e6)
        return {"x": Normal(variance * (x["x"] / self.tau2 + step.y * 1e6), np.sqrt(variance))}

    def look_ahead(self, x, step):
        return Normal(x["x"], np.sqrt(self.tau2))


@pytest.mark.parametrize("proposal", ["guided", "auxiliary"])
@pytest.mark.parametrize("other", [{"tau2": 4.0}, {"tau2": 4.0, "label": "b"}])
def test_a_wrapped_model_keeps_its_own_guide(proposal, other):
    model = smc.Switching(Sharp(), s=smc.Switch({"a": {}, "b": other}, stay=0.5))
    y = np.array([1.0, 0.0, 3.0, 2.5])
    expected = np.log(stats.norm(0, [1, 2]).pdf(np.diff(y, prepend=0)[:, None]).mean(axis=1)).sum()
    result = smc.Pipeline(model).particles(5000).seed(1).proposal(proposal).run(y)
    assert result.ess.min() > 1500
    assert result.log_likelihood == pytest.approx(expected, abs=0.06)
