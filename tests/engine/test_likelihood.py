import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe.distributions import Cauchy, Normal, Uniform
from smcframe.errors import ImpossibleObservationError
from support.walk import Walk, Y, errors_from, posterior

NAN = np.nan


@attrs.frozen
class Level(smc.Model):
    tau2: float
    sigma2: float
    x0: object = attrs.Factory(lambda: Normal(0, 1))
    noise: type = Normal

    def initial(self, step):
        return {"x": self.x0}

    def transition(self, x, step):
        return {"x": self.noise(x["x"], np.sqrt(self.tau2))}

    def observation(self, x, step):
        return Normal(x["x"], np.sqrt(self.sigma2))


@attrs.frozen
class TwoSensors(Walk):
    named: bool = False

    def observation(self, x, step):
        if self.named:
            return {"a": Normal(x["x"], 1), "b": Normal(x["x"], 1)}
        return Normal(smc.stack([x["x"], x["x"]]), 1)


@attrs.frozen
class Boxed(Walk):
    def observation(self, x, step):
        return Uniform(x["x"] - 2, x["x"] + 2)


def ratios(pipeline, y, exact, seeds=16, **data):
    """Estimates of the likelihood over the exact one. Their mean is 1 for any number of particles."""
    return np.exp([pipeline.seed(seed).log_likelihood(y, **data) - exact for seed in range(seeds)])


CAUCHY = {"tau2": 3.53e-5, "sigma2": 1.0, "noise": Cauchy}
REFERENCES = [
    ("nile.csv", Level(1469.1, 15099.0, Normal(1000, np.sqrt(1e5))), -639.306901),
    ("pfilter_sample.csv", Level(0.014, 1.048), -594.150171),
    ("pfilter_sample.csv", Level(3.53e-5, 1.045, noise=Cauchy), -589.798),
    ("pfilter_sample.csv", Level(**CAUCHY), -589.476),
    ("pfilter_sample.csv", Level(**CAUCHY, x0=Normal(0, 2)), -590.140),
    ("pfilter_sample.csv", Level(**CAUCHY, x0=Normal(0, 4)), -590.824),
    ("pfilter_sample.csv", Level(**CAUCHY, x0=Uniform(-4, 4)), -590.595),
    ("pfilter_sample.csv", Level(**CAUCHY, x0=0.0), -587.947),
    ("pfilter_sample.csv", Level(**CAUCHY, x0=2.0), -596.207),
]


@pytest.mark.parametrize(("file", "model", "exact"), REFERENCES)
def test_reference_likelihoods(data, file, model, exact):
    # From x0 = 2 only a rare jump reaches the data.
    pipeline = smc.Pipeline(model).particles(150_000 if model.x0 == 2.0 else 20_000)
    found = ratios(pipeline, data(file).iloc[:, -1], exact, 12)
    assert errors_from(found, 1) < 4
    assert found.std() < 0.5


def test_a_slightly_wrong_model_is_told_apart(data):
    model = Level(0.014, 1.048 * 1.02)
    assert errors_from(ratios(smc.Pipeline(model).particles(20_000), data("pfilter_sample.csv").y, -594.150171), 1) > 4


def test_nonlinear_growth_likelihood(data):
    pipeline = smc.Pipeline("nonlinear-growth", tau2=1.0, sigma2=10.0).particles(20_000)
    assert errors_from(ratios(pipeline, data("nlmodel.csv").y, -277.7751), 1) < 4


def test_volatility_likelihood(data):
    y = data("gbp_usd_1981_1985.csv").return_pct
    pipeline = smc.Pipeline("stochastic-volatility", phi=0.9741, sigma=0.1714, beta=0.6316).particles(10_000)
    assert errors_from(ratios(pipeline, y - y.mean(), -918.653), 1) < 4


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_likelihood_is_unbiased_with_few_particles(threshold):
    found = ratios(smc.Pipeline(Walk()).particles(50).resample_below(threshold), Y, posterior(Y)[0], 1000)
    assert errors_from(found, 1) < 3.5
    assert errors_from(found, 1.12) > 3.5


def test_error_falls_as_the_root_of_the_particles():
    counts, exact = [100, 1600, 25_600], posterior(Y)[0]
    errors = [np.sqrt(np.mean(np.log(ratios(smc.Pipeline(Walk()).particles(m), Y, exact, 80)) ** 2)) for m in counts]
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.07)


SENSORS = [(1, 1), (0, NAN), (NAN, NAN), (NAN, 1), (3, 2)]


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("model", "y", "data", "exact"),
    [
        (Walk(), [NAN, 0, NAN, 1, 3], {}, -5.6868),
        (Walk(), [None, 0, None, 1, 3], {}, -5.6868),
        (TwoSensors(), SENSORS, {}, -9.4251),
        (TwoSensors(named=True), dict(zip("ba", np.transpose(SENSORS), strict=True)), {}, -9.4251),
        (Walk(), Y, {"times": [1, 1.5, 5, 5.1, 10], "t0": 0}, -8.4698),
    ],
)
def test_gaps_and_uneven_times(model, y, data, exact, compiled):
    assert errors_from(ratios(smc.Pipeline(model).particles(20_000).compile(compiled), y, exact, **data), 1) < 4


@pytest.mark.parametrize("threshold", [0, 1])
def test_nothing_observed_has_likelihood_one(threshold):
    pipeline = smc.Pipeline(Walk()).resample_below(threshold)
    assert pipeline.log_likelihood([NAN] * 4) == 0
    assert pipeline.run([1, NAN, NAN]).increments[1:].tolist() == [0, 0]


def test_an_outlier_gives_finite_results_and_a_warning():
    with pytest.warns(smc.SmcWarning, match="collapsed.* step 3"):
        result = smc.Pipeline(Walk()).seed(1).smoother("fixed-lag").run([1, 0, 1000, 1, 3])
    assert np.isfinite(result.log_likelihood)
    assert all(np.isfinite(column).all() for column in result.columns.values())


@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize("compiled", [True, False])
def test_an_impossible_observation_keeps_the_steps_before(step, compiled):
    pipeline, y = smc.Pipeline(Boxed()).seed(1).smoother("fixed-lag").compile(compiled), list(Y)
    y[step - 1] = 1000
    assert pipeline.log_likelihood(y) == -np.inf
    with pytest.raises(ImpossibleObservationError, match=f"step {step}") as caught:
        pipeline.run(y)
    partial = caught.value.result
    assert caught.value.step == len(partial) + 1 == step
    if step > 1:
        np.testing.assert_array_equal(partial.smoothed.mean("x"), pipeline.run(y[: step - 1]).smoothed.mean("x"))
