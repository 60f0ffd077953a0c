import math

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe.distributions import Distribution, Normal, Poisson
from smcframe.errors import DataError, ModelError
from support.walk import Walk, Y, errors_from


def walk_with(**methods):
    return type("Mine", (Walk,), methods)()


def moving(function):
    return walk_with(transition=lambda self, x, step: function(x, step))


def writes_in_place(x, step):
    x["x"] += 1
    return x


def writes_an_element(x, step):
    x["x"][0] = 1
    return x


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (lambda x, step: {"x": x["x"][:, None]}, "shape"),
        (lambda x, step: {"x": Normal(x["x"][:, None], 1)}, "shape"),
        (lambda x, step: {"x": x["x"][:-1]}, "shape"),
        (lambda x, step: {"x": x["x"] + np.ones(3)}, r"\(d, 1\)"),
        (lambda x, step: {}, "left out 'x'"),
        (lambda x, step: {"X": x["x"]}, "unknown name 'X'.*Did you mean 'x'"),
        (lambda x, step: {"x": x["level"]}, "no component 'level'"),
        (lambda x, step: Normal(x["x"], 1), "return a mapping"),
        (lambda x, step: None, "return a mapping"),
        (lambda x, step: {"x": stats.norm(x["x"])}, "smcframe.distributions"),
        (lambda x, step: {"x": x["x"] * 1j}, "real numbers"),
        (writes_in_place, "read-only"),
        (writes_an_element, "read-only"),
        (lambda x, step: {"x": x["x"] - x["x"].mean()}, "mixes particles"),
        (lambda x, step: {"x": np.roll(x["x"], 1)}, "mixes particles"),
        (lambda x, step: {"x": x["x"] if x["x"] > 0 else 0}, "np.where"),
        (lambda x, step: {"x": math.exp(x["x"])}, "NumPy's functions"),
        (lambda x, step: {"x": step.draw(x["x"])}, "step.draw"),
        (lambda x, step: {"x": step.covariates["rain"]}, "covariates="),
    ],
)
def test_a_broken_rule_names_the_method(transition, message):
    with pytest.raises(smc.SmcError, match=message) as caught:
        smc.Pipeline(moving(transition)).run(Y)
    assert "Mine.transition" in str(caught.value)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize("method", ["transition", "observation"])
@pytest.mark.parametrize("scale", [lambda x: 3.9 - x, lambda x: np.sqrt(3.9 - x)])
def test_one_bad_particle_is_named_the_same_however_it_runs(method, scale):
    def bad(self, x, step):
        distribution = Normal(x["x"], np.where(step.t == 4, scale(x["x"]), 1.0))
        return {"x": distribution} if method == "transition" else distribution

    pipeline, messages = smc.Pipeline(walk_with(**{method: bad})).particles(5000, block=100).seed(1), set()
    for each in (pipeline, pipeline.compile(False), pipeline.executor("threads", workers=3)):
        for call in (each.run, each.log_likelihood):
            with pytest.raises(ModelError, match=rf"Mine.{method}.*step 4.*particle \d+, x=.*scale.*tau=1") as caught:
                call(Y)
            messages.add(str(caught.value))
    assert len(messages) == 1


def test_the_users_own_error_stays_theirs():
    with pytest.raises(ZeroDivisionError) as caught:
        smc.Pipeline(moving(lambda x, step: 1 // 0)).run(Y)
    assert "Mine.transition" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    "draw",
    [
        lambda size: np.random.normal(size=size),  # noqa: NPY002
        stats.norm().rvs,
        lambda size: np.random.default_rng().normal(size=size),
    ],
)
def test_randomness_outside_the_seed_is_warned_of(draw):
    with pytest.warns(smc.SmcWarning, match="seed does not govern"):
        result = smc.Pipeline(moving(lambda x, step: {"x": x["x"] + draw(step.size)})).particles(50_000).run(Y)
    assert not result.compiled
    assert result.log_likelihood == pytest.approx(-8.6039, abs=0.1)


@attrs.frozen
class Witness(smc.Model):
    """Writes what each step tells it into the state."""

    max_substep: float | None = None
    accumulate_over_missing: bool = False
    accumulators = ("elapsed", "calls")

    def initial(self, step):
        return {"t": step.t, "time": step.time, "elapsed": 0.0, "calls": 0, "rain": 0.0, "y": 0.0}

    def transition(self, x, step):
        return {
            "t": step.t,
            "time": step.time,
            "elapsed": x["elapsed"] + step.dt,
            "calls": x["calls"] + 1,
            "rain": step.covariates["rain"],
            "y": step.previous_y,
        }

    def observation(self, x, step):
        return Normal(step.covariates["rain"], 2)

    def derived(self, x, step):
        return {"before": step.previous["time"]}


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("model", "elapsed", "calls"),
    [
        (Witness(), [1, 0.5, 0, 2.5], [1, 1, 1, 1]),
        (Witness(0.5), [1, 0.5, 0, 2.5], [2, 1, 1, 5]),
        (Witness(0.5, True), [1, 0.5, 0, 2.5], [2, 1, 1, 6]),
    ],
)
def test_what_a_step_tells_the_model(model, elapsed, calls, compiled):
    data = {"times": [11, 11.5, 11.5, 14], "t0": 10, "covariates": {"rain": [1.0, 2.0, 30.0, 4.0]}}
    result = smc.Pipeline(model).seed(1).compile(compiled).run([5, 6, np.nan, 8], **data)
    mean = result.filtered.mean
    assert mean("t").tolist() == [1, 2, 3, 4]
    assert mean("time").tolist() == data["times"]
    assert mean("before").tolist() == [10, 11, 11.5, 11.5]
    assert (mean("elapsed").tolist(), mean("calls").tolist()) == (elapsed, calls)
    assert mean("rain").tolist() == [1, 2, 30, 4]
    assert mean("y")[1:3].tolist() == [5, 6]
    assert (mean("y")[3], result.filtered.std("y")[3]) == pytest.approx((30, 2), abs=0.08)
    assert result.log_likelihood == pytest.approx(3 * stats.norm(0, 2).logpdf(4))


def test_a_density_alone_serves_as_an_observation():
    class Bell(Distribution):
        def __init__(self, centre):
            self.middle = centre

        def log_prob(self, value):
            return -0.5 * (value - self.middle) ** 2 - 0.5 * np.log(2 * np.pi)

    mine = smc.Pipeline(walk_with(observation=lambda self, x, step: Bell(x["x"]))).seed(1)
    assert mine.log_likelihood(Y) == pytest.approx(smc.Pipeline(Walk()).seed(1).log_likelihood(Y), rel=1e-12)


def test_a_component_that_starts_whole_may_go_on_as_a_float():
    result = smc.Pipeline(walk_with(initial=lambda self, step: {"x": 0})).run(Y)
    assert result.particles()["x"].dtype == np.float64


def test_columns_must_match_the_observation():
    with pytest.raises(DataError, match=r"observes 1 column.*have 2"):
        smc.Pipeline(Walk()).run(np.ones((5, 2)))
    named = walk_with(observation=lambda self, x, step: {"flow": Normal(x["x"], 1)})
    with pytest.raises(DataError, match=r"no column 'flow'.*Did you mean 'Flow'"):
        smc.Pipeline(named).run({"Flow": Y})


def test_simulation_has_the_models_law_and_feeds_a_run():
    model = walk_with(observation=lambda self, x, step: {"a": Normal(x["x"], 0.5), "b": Poisson(3.0)})
    states, y = smc.simulate(model, 4000, seed=1, times=np.arange(4000) * 4.0)
    assert stats.kstest(np.diff(states["x"]) / 2, "norm").pvalue > 0.001
    assert stats.kstest((y["a"] - states["x"]) / 0.5, "norm").pvalue > 0.001
    assert errors_from(y["b"], 3) < 4
    short = smc.simulate(model, 5, seed=1)
    np.testing.assert_array_equal(short.observations["a"], smc.simulate(model, 5, seed=1).observations["a"])
    assert short.initial["x"] not in smc.Pipeline(model).seed(1).run(short.observations).particles(0)["x"]


@pytest.mark.parametrize("value", [2.5, -1])
def test_a_value_that_is_no_count_is_named(value):
    counts = walk_with(observation=lambda self, x, step: Poisson(np.exp(x["x"])))
    with pytest.raises(smc.errors.ImpossibleObservationError, match=r"step 2, .*observes counts"):
        smc.Pipeline(counts).particles(50).compile(False).run([1, value])
