"""Yano's smoother: what it is, how far that is from the truth, and what it is good for."""

import tracemalloc

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import exact
from smcframe.distributions import Normal, StudentT, Uniform
from smcframe.errors import UnsupportedError
from smcframe.smoothers import initialize_filter
from smcframe_models import Trend
from support.judging import DRIVEN_DATA, DRIVEN_Y, Driven, assert_close, assert_moments, seeded
from support.sketch import sketch
from support.walk import Y, posterior, same_bits

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("particles", [10_000, 100_000])
def test_on_the_nile_its_error_is_the_filters_and_more_particles_do_not_help(data, particles):
    y = data("nile.csv").iloc[:, -1].to_numpy(float)
    model = Trend(tau2=1469.1, sigma2=15099, x0_mean=1000, x0_variance=1e5)
    truth = exact.kalman(model, y).smoothed
    pipeline = smc.Pipeline(model).particles(particles).seed(1).compile(False).summaries(quantiles=(), predicted=False)
    result, lagged = (pipeline.smoother(name).run(y) for name in ("backward-equation", "fixed-lag"))

    def error(summary):
        return rms((summary.mean("level") - truth.mean("level")) / truth.std("level"))

    assert error(result.smoothed) == pytest.approx(0.83, abs=0.02)
    assert error(result.filtered) == pytest.approx(0.84, abs=0.02)
    assert np.mean(result.smoothed.std("level") / truth.std("level")) == pytest.approx(1.30, abs=0.02)
    assert error(lagged.smoothed) < 8 / np.sqrt(particles)


def test_the_backward_likelihood_and_x0_are_those_of_a_kalman_filter_run_backward():
    model = sketch(backward=lambda _, x, step: {"x": Normal(x["x"], 1)})
    runs = seeded(smc.Pipeline(model).particles(4000).smoother("backward-equation"), Y)
    mean, variance, total = posterior(Y)[1][-1], posterior(Y)[2][-1] ** 2, 0.0
    for y in Y[-2::-1]:
        total += stats.norm.logpdf(y, mean, np.sqrt(variance + 2))
        gain = (variance + 1) / (variance + 2)
        mean, variance = mean + gain * (y - mean), gain
    assert_close([np.exp(run.diagnostics["backward log likelihood"] - total) for run in runs], 1.0)
    assert_moments([run.initial for run in runs], "x", mean, np.sqrt(variance + 1))


def test_its_memory_does_not_grow_with_the_series():
    model = sketch(backward=lambda _, x, step: {"x": Normal(x["x"], 1)})
    pipeline, peaks = smc.Pipeline(model).particles(20_000).seed(1).compile(False).smoother("backward-equation"), []
    for steps in (5, 10, 100):
        tracemalloc.start()
        pipeline.run(np.zeros(steps))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 2 * 8 * 20_000


@attrs.frozen
class Yano(smc.Model):
    """The paper's four examples, from its true prior or from its poor one."""

    example: str
    poor: bool = True

    def initial(self, step):
        return {"x": Uniform(10, 11) if self.poor else Normal(0, 1)}

    def transition(self, x, step):
        return {"x": self._noise(self._alpha * x["x"], 1)}

    def backward(self, x, step):
        return {"x": self._noise(x["x"] / self._alpha, 1 / self._alpha)}

    def observation(self, x, step):
        if self.example.startswith("linear"):
            return Normal(x["x"], 2 if self.example == "linear t" else 3)
        return StudentT(4, 0, np.exp(x["x"] / 2)) if self.example == "volatility t" else Normal(0, np.exp(x["x"] / 2))

    @property
    def _alpha(self):
        return 1.0 if self.example.startswith("linear") else 0.8

    def _noise(self, loc, scale):
        return StudentT(8, loc, scale) if self.example == "linear t" else Normal(loc, scale)


@pytest.mark.parametrize("example", ["linear", "linear t", "volatility", "volatility t"])
def test_it_repairs_the_papers_poor_prior(example):
    pipeline = smc.Pipeline(Yano(example)).particles(2000).compile(False).summaries(quantiles=(), predicted=False)
    errors, scores = {"filter": [], "smoother": [], "second filter": []}, []
    for seed in range(6):
        states, y = smc.simulate(Yano(example, poor=False), 40, seed=seed)
        first = pipeline.seed(seed).smoother("backward-equation").run(y)
        second = initialize_filter(pipeline.seed(seed), y)
        for name, summary in zip(errors, (first.filtered, first.smoothed, second.filtered), strict=True):
            errors[name].append(summary.mean("x")[:3] - np.asarray(states["x"])[:3])
        scores.append(first.initial.mean("x") / np.hypot(1, first.initial.std("x")))
        assert second.log_likelihood > first.log_likelihood
    assert rms(errors["filter"]) > 2.5 * max(rms(errors["smoother"]), rms(errors["second filter"]))
    assert rms(scores) < 1.5  # the estimated x0 covers the true prior


@pytest.mark.parametrize("proposal", ["system-noise", "guided", "auxiliary"])
def test_initialization_runs_again_from_the_estimated_x0(proposal):
    pipeline = smc.Pipeline(Driven()).particles(20_000).seed(1).compile(False).proposal(proposal)
    first = pipeline.smoother("backward-equation").run(DRIVEN_Y, **DRIVEN_DATA)
    second = initialize_filter(pipeline.smoother("fixed-lag"), DRIVEN_Y, **DRIVEN_DATA)
    assert np.isin(second.particles(0)["x"], first.particles(0, smoothed=True)["x"]).all()

    class Restarted(Driven):
        def initial(self, step):
            return {"x": Normal(first.initial.mean("x"), first.initial.std("x"))}

    truth = exact.kalman(Restarted(), DRIVEN_Y, **DRIVEN_DATA)
    np.testing.assert_allclose(second.smoothed.mean("x"), truth.smoothed.mean("x"), atol=0.04)
    assert second.log_likelihood == pytest.approx(truth.log_likelihood, abs=0.06)


def test_initialization_keeps_its_seed_and_can_be_saved_and_resumed(tmp_path):
    pipeline = smc.Pipeline("trend", order=2).particles(300).summaries(components="level")
    result = initialize_filter(pipeline, Y)
    assert result.compiled
    assert "backward log likelihood" in result.diagnostics
    for _ in range(2):
        same_bits(initialize_filter(pipeline.seed(result.seed).checkpoint(tmp_path / "run"), Y), result)
    result.save(tmp_path / "result.h5")
    same_bits(smc.load(tmp_path / "result.h5"), result)
    assert np.isfinite(result.forecast(2).states.mean("level")).all()


def test_an_initialized_result_loads_with_the_pipeline_that_was_given(tmp_path):
    pipeline, path = smc.Pipeline("trend", order=2).particles(300).seed(1).compile(False), tmp_path / "result.h5"
    result = initialize_filter(pipeline, Y)
    result.save(path)
    for model in (pipeline, pipeline.model, result.model):
        assert np.array_equal(smc.load(path, model=model).forecast(2).mean("y"), result.forecast(2).mean("y"))
    with pytest.raises(smc.SmcError, match=r"another model: model\.tau2 was 1\.0 and is now 2"):
        smc.load(path, model=pipeline.set(tau2=2))


def test_initialization_needs_a_backward_equation():
    with pytest.raises(UnsupportedError, match=r"Filter initialization needs Sketch.backward"):
        initialize_filter(smc.Pipeline(sketch()).compile(False), Y)


def test_a_backward_equation_that_loses_the_data_is_an_error():
    model = sketch(
        observation=lambda x, step: Uniform(x["x"] - 3, x["x"] + 3), backward=lambda _, x, step: {"x": x["x"] + 50}
    )
    with pytest.raises(UnsupportedError, match=r"step 4: check that it undoes transition"):
        smc.Pipeline(model).particles(100).seed(1).compile(False).smoother("backward-equation").run(Y)
