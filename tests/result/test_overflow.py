"""A forecast whose tail overflows keeps its quantiles, and a fault of the model is still an error."""

from collections.abc import Callable

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe.distributions import Binomial, Gamma, LogNormal, Mixture, NegativeBinomial, Normal, Poisson
from smcframe.errors import ModelError

PARTICLES, STEPS, STRIDE = 2000, 9, 100.0
PROBABILITIES = [0.6, 0.9, 0.9995]


@attrs.frozen
class Wild(smc.Model):
    """At step t, x is normal with the deviation 100 sqrt(t), so that about 1% of exp(x) overflow at step 9."""

    seen: Callable

    def initial(self, step):
        return {"x": 0.0}

    def transition(self, x, step):
        return {"x": Normal(x["x"], STRIDE)}

    def observation(self, x, step):
        return self.seen(x["x"], step)

    def derived(self, x, step):
        return {"size": np.exp(x["x"])}


def forecast(model, steps=STEPS):
    pipeline = smc.Pipeline(model).particles(PARTICLES, block=512).seed(1).compile(False)
    return pipeline.summaries(quantiles=PROBABILITIES, covariance=True).run([np.nan]).forecast(steps - 1)


def assert_ranks(values, probabilities):
    probabilities = np.array(probabilities)
    found = stats.norm.cdf(np.log(values) / (STRIDE * np.sqrt(STEPS)))
    assert np.all(abs(found - probabilities) < 4 * np.sqrt(probabilities * (1 - probabilities) / PARTICLES))


@pytest.mark.parametrize(
    "seen",
    [
        lambda x, step: Poisson(np.exp(x)),
        lambda x, step: NegativeBinomial(np.exp(x), 5.0),
        lambda x, step: LogNormal(x, 0.1),
        lambda x, step: Gamma(np.exp(x) + 1, 1.0),
        lambda x, step: Normal(np.exp(x), 0.1 * np.exp(x)),
        lambda x, step: Mixture([0.5, 0.5], [Poisson(np.exp(x)), Poisson(2 * np.exp(x))]),
        lambda x, step: Binomial(step.draw(Poisson(np.exp(x * (step.t > 1)))), 0.5),  # past int64, a run is refused
    ],
)
def test_overflowed_particles_count_as_the_largest(seen):
    with pytest.warns(smc.SmcWarning, match="overflows in its tail"):
        ahead = forecast(Wild(seen))
    for name in ("y", "size"):
        quantiles = ahead.quantile(name)
        assert_ranks(quantiles[-1, :2], PROBABILITIES[:2])
        assert quantiles[-1, 2] == ahead.mean(name)[-1] == ahead.std(name)[-1] == np.inf
        assert not np.isnan([*quantiles.ravel(), *ahead.mean(name), *ahead.std(name)]).any()
    assert "Forecast" in str(ahead)


def test_a_ratio_of_overflowed_values_is_left_out():
    with pytest.warns(smc.SmcWarning, match="overflows"):
        ahead = forecast(Wild(lambda x, step: Binomial(10, np.exp(x) / (1 + np.exp(x)))))
    assert ahead.quantile("y")[-1].tolist() == [10, 10, 10]


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: Poisson(np.where(x < -600, -1.0, 1.0)),
        lambda x: Poisson(np.exp(x) + np.sqrt(x + 600)),
        lambda x: Poisson(np.exp(np.maximum(x, 0)) + np.sqrt(x + 600)),
        lambda x: Normal(1 / np.maximum(x + 600, 0), 1.0),
    ],
)
def test_a_fault_is_an_error_even_beside_an_overflow(fault):
    with pytest.raises(ModelError, match=r"Wild.observation gave (NaN|inf) .* x=-[6-9]\d\d"):
        forecast(Wild(lambda x, step: fault(x)))


@attrs.frozen
class Branching(smc.Model):
    def initial(self, step):
        return {"n": 1000, "growth": Normal(0.0, 1.0)}

    def transition(self, x, step):
        return {"n": Poisson(x["n"] * np.exp(x["growth"])), "growth": x["growth"]}

    def observation(self, x, step):
        return Binomial(x["n"], 0.5)


def test_a_count_grows_past_the_integers_and_the_floats():
    with pytest.warns(smc.SmcWarning, match="'n' overflows"):
        ahead = forecast(Branching(), 300)
    growth = ahead.quantile("growth")[-1]
    assert np.log(ahead.quantile("n")[-1, :2] / 1000) == pytest.approx(300 * growth[:2], rel=0.01)
    assert ahead.quantile("y")[-1, 2] == np.inf


def test_an_exact_forecast_warns_too():
    result = smc.exact.kalman(smc.Pipeline("trend", errors="lognormal", tau2=100.0).model, [1.0, 1.0])
    with pytest.warns(smc.SmcWarning, match="'y' overflows"):
        ahead = result.forecast(30)
    assert ahead.quantile("y", 0.5) == pytest.approx(1.0)


def test_particles_that_carry_kalman_filters_overflow_one_by_one():
    pipeline = smc.Pipeline("moving-variance", log_variance={"order": 1, "tau2": 300.0**2}).compile(False)
    result = pipeline.particles(PARTICLES).seed(1).proposal("rao-blackwell").run([np.nan])
    with pytest.warns(smc.SmcWarning, match="overflows"):
        ahead = result.forecast(8)
    assert_ranks(ahead.quantile("volatility", [0.5, 0.8413])[-1] ** (2 / 3), [0.5, 0.8413])


@pytest.mark.parametrize("executor", ["serial", "threads"])
def test_a_deviation_whose_square_overflows_is_not_nan(executor):
    pipeline = smc.Pipeline(Wild(lambda x, step: Normal())).particles(PARTICLES, block=512).seed(1).compile(False)
    assert pipeline.executor(executor).run([np.nan] * 3).filtered.std("size")[-1] > 1e150
