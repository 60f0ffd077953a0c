"""Every smoother but the backward-equation one tends to the exact smoother, in mean and in spread."""

import functools

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe import exact
from smcframe.distributions import Normal
from smcframe_models import NonlinearGrowth
from support.judging import Remembering, assert_close, assert_moments, assert_stages, seeded
from support.walk import Walk, Y, posterior

STEPS, LAG, AT = 10, 3, 2
SMOOTHERS = {
    "stored-path": {},
    "fixed-lag": {"lag": LAG},
    "fixed-point": {"at": AT},
    "two-filter": {},
    "backward-simulation": {},
}


@attrs.frozen
class Reverting(smc.Model):
    """x0 is six stationary deviations out, so a backward filter that began from the stationary law would be wrong."""

    def initial(self, step):
        return {"x": Normal(5, 0.5)}

    def transition(self, x, step):
        return {"x": Normal(0.8 * x["x"], 0.5)}

    def observation(self, x, step):
        return Normal(x["x"], 1)

    def backward(self, x, step):
        return {"x": Normal(x["x"] / 0.8, 0.5 / 0.8)}


MODELS = {"walk": Walk(), "reverting": Reverting(), "growth": NonlinearGrowth()}


@functools.cache
def case(name):
    """The data, and the exact smoother of each run of first rows."""
    model = MODELS[name]
    y = np.array(smc.simulate(model, STEPS, seed=4).observations)
    y[4] = np.nan
    method = functools.partial(exact.grid, bounds={"x": (-30, 30)}, nodes=600) if name == "growth" else exact.kalman
    return y, {n: method(model, y[:n], quantiles=()) for n in range(AT, STEPS + 1)}


def target(name, smoother):
    places = {
        "fixed-lag": [(min(t + LAG, STEPS), t) for t in range(1, STEPS + 1)],
        "fixed-point": [(n, AT) for n in range(AT, STEPS + 1)],
    }.get(smoother, [(STEPS, t) for t in range(1, STEPS + 1)])
    smoothed = {n: result.smoothed for n, result in case(name)[1].items()}
    return np.array([(smoothed[n].mean("x")[t - 1], smoothed[n].std("x")[t - 1]) for n, t in places]).T


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize("name", MODELS)
def test_the_error_falls_as_the_root_of_the_particles(name, smoother):
    means, stds = target(name, smoother)
    pipeline = smc.Pipeline(MODELS[name]).smoother(smoother, **SMOOTHERS[smoother])
    pipeline, errors = pipeline.summaries(quantiles=(), predicted=False, filtered=False), []
    for particles in (400, 10_000):
        runs = seeded(pipeline.particles(particles), case(name)[0], 24)
        found = np.array([[run.smoothed.mean("x"), run.smoothed.std("x")] for run in runs])[..., -len(means) :]
        errors.append(np.sqrt(np.mean(((found - [means, stds]) / stds) ** 2, axis=(0, 2))))
    assert np.all(errors[0] / errors[1] > 2.5)  # 5 in theory
    assert_close(found[:, 0], means, stds)
    assert_close(found[:, 1], stds, stds)


def test_the_comparison_tells_a_lag_that_is_one_step_short():
    runs = seeded(smc.Pipeline(Reverting()).smoother("fixed-lag", lag=LAG - 1), case("reverting")[0], 10)
    with pytest.raises(AssertionError, match="not strictly ordered"):
        assert_moments([run.smoothed for run in runs], "x", *target("reverting", "fixed-lag"))


@pytest.mark.parametrize("threshold", [0, 1])
@pytest.mark.parametrize("smoother", ["stored-path", "fixed-lag", "two-filter", "backward-simulation"])
def test_weights_count_whether_or_not_a_step_resampled(smoother, threshold):
    runs = seeded(smc.Pipeline(Walk()).particles(5000).resample_below(threshold).smoother(smoother), Y)
    _, means, stds = posterior(Y)
    np.testing.assert_allclose(means[1:], [0.6806, 0.7014, 1.4236, 1.5694, 2.2847], atol=1e-4)
    assert_moments([run.smoothed for run in runs], "x", means[1:], stds[1:])
    assert_moments([run.initial for run in runs], "x", means[0], stds[0])
    assert_close([run.smoothed.quantile("x", 0.84) for run in runs], (means + stds)[1:], stds[1:])


@pytest.mark.parametrize("smoother", [*SMOOTHERS, "backward-equation"])
def test_at_the_last_step_smoothed_is_filtered(smoother):
    options = {"at": 5} if smoother == "fixed-point" else {}
    result = smc.Pipeline(Reverting()).particles(500).seed(1).compile(False).smoother(smoother, **options).run(Y)
    assert result.ess[-1] < 490
    for statistic in ("mean", "std", "quantile"):
        smoothed, filtered = (getattr(stage, statistic)("x")[-1] for stage in (result.smoothed, result.filtered))
        np.testing.assert_array_equal(smoothed, filtered)


@pytest.mark.parametrize(
    ("smoother", "y"),
    [(name, Y) for name in ("stored-path", "fixed-lag", "two-filter", "backward-simulation")]
    + [(name, [1.0, np.nan, 2.0, np.nan, np.nan, 0.5]) for name in ("stored-path", "backward-simulation")],
)
def test_a_model_that_reads_the_step_before(smoother, y):
    runs = seeded(smc.Pipeline(Remembering()).particles(5000).smoother(smoother), y)
    assert_stages(runs, exact.kalman(Remembering(), y), ["smoothed"])


@pytest.mark.parametrize("smoother", ["two-filter", "backward-simulation", "backward-equation"])
def test_the_compiled_model_gives_what_numpy_gives(smoother):
    pipeline = smc.Pipeline(Reverting()).particles(500).seed(1).smoother(smoother)
    compiled, plain = (pipeline.compile(each).run(case("reverting")[0]) for each in (True, False))
    assert compiled.compiled
    np.testing.assert_allclose(compiled.smoothed.mean("x"), plain.smoothed.mean("x"), rtol=1e-9)
