import pickle
import tracemalloc

import attrs
import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe.distributions import Normal
from smcframe.errors import DataError, OptionError, TooLargeError, UnknownNameError
from smcframe.resamplers import Deterministic
from support.walk import Walk, Y, errors_from, same_bits

PIPELINE = smc.Pipeline(Walk()).particles(1000).seed(1)


@attrs.frozen
class Driven(Walk):
    def transition(self, x, step):
        return {"x": Normal(x["x"] + step.covariates["push"], np.sqrt(step.dt))}


def test_each_call_leaves_the_pipeline_as_it_was():
    before = repr(PIPELINE)
    changed = PIPELINE.particles(5).resampler("deterministic", offset=0.25).smoother("fixed-lag").set(tau=2.0)
    assert repr(PIPELINE) == before != repr(changed)
    assert changed.resampler(Deterministic(0.25)) == changed == pickle.loads(pickle.dumps(changed))
    assert changed.set({"smoother.lag": 3, "resampler.offset": 0.0}).get("smoother.lag") == 3
    with pytest.raises(AttributeError):
        PIPELINE.plan = None


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: smc.Pipeline("stochastic_volatility"), "Did you mean 'stochastic-volatility'"),
        (lambda: smc.Pipeline("stochastic-volatility", phy=0.9), "no option 'phy'. Did you mean 'phi'"),
        (lambda: smc.Pipeline(Walk(), sgima=1), "Did you mean 'sigma'"),
        (lambda: smc.Pipeline(object()), "not a model"),
        (lambda: smc.Pipeline("trend", noise="t", df=3), "Did you mean 'noise.df'"),
        (lambda: smc.Pipeline(type("Half", (smc.Model,), {"initial": Walk.initial})), "observation and transition"),
        (lambda: PIPELINE.resampler("sistematic"), "Did you mean 'systematic'"),
        (lambda: PIPELINE.resampler("fixed-lag"), "name of a smoother"),
        (lambda: PIPELINE.resampler("deterministic", offset=1), "offset"),
        (lambda: PIPELINE.smoother("fixed-lag", lags=2), "Did you mean 'lag'"),
        (lambda: PIPELINE.smoother("fixed-lag", lag=-1), "lag is -1"),
        (lambda: PIPELINE.executor("threads", workers=0), "workers is 0"),
        (lambda: PIPELINE.particles(0), "1 or more"),
        (lambda: PIPELINE.particles(10.5), "whole number"),
        (lambda: PIPELINE.particles("100"), "whole number"),
        (lambda: PIPELINE.seed(-1), "seed"),
        (lambda: PIPELINE.resample_below(50), "from 0 to 1"),
        (lambda: PIPELINE.resample_below(np.nan), "from 0 to 1"),
        (lambda: PIPELINE.compile("no"), "True or False"),
        (lambda: PIPELINE.summaries(quantile=[0.5]), "Did you mean 'quantiles'"),
        (lambda: PIPELINE.summaries(quantiles=[95]), "from 0 to 1"),
        (lambda: PIPELINE.summaries(density={"x": (1, 0)}), "low, high"),
        (lambda: PIPELINE.summaries(components=["X"]).run(Y), "Did you mean 'x'"),
        (lambda: PIPELINE.keep(9).run(Y), "end at step 5"),
        (lambda: PIPELINE.set({"smoother.lag": 3}), "no smoother"),
    ],
)
def test_a_bad_name_or_option_is_explained(build, message):
    with pytest.raises((OptionError, UnknownNameError), match=message):
        build()


def test_a_single_particle_and_a_float_count_work():
    assert PIPELINE.particles(1).run(Y).filtered.std("x").tolist() == [0] * 5
    assert PIPELINE.particles(1e3) == PIPELINE


def test_a_result_survives_pickling():
    result = PIPELINE.smoother("fixed-lag").run(Y)
    copy = pickle.loads(pickle.dumps(result))
    same_bits(copy, result)
    np.testing.assert_array_equal(copy.forecast(2).mean("x"), result.forecast(2).mean("x"))


def test_a_run_too_large_is_refused_with_its_estimate():
    with pytest.raises(TooLargeError, match=r"about [678]\d TB.*is available"):
        PIPELINE.particles(10**12).log_likelihood(Y)
    with pytest.raises(MemoryError, match="for the smoother"):
        PIPELINE.particles(10**7).smoother("fixed-lag", lag=10**5).run(np.zeros(10**5))


def test_forecast_of_states_and_observations():
    forecasts = [PIPELINE.particles(20_000).seed(seed).run(Y).forecast(3) for seed in range(16)]
    assert errors_from([each.states.mean("x") for each in forecasts], 2.2847) < 4
    assert errors_from([each.mean("y") for each in forecasts], 2.2847) < 4
    assert errors_from([each.states.variance("x") for each in forecasts], [1.6181, 2.6181, 3.6181]) < 4
    assert errors_from([each.observations.variance() for each in forecasts], [2.6181, 3.6181, 4.6181]) < 4
    assert forecasts[0].times.tolist() == [6, 7, 8]


def test_forecast_takes_times_and_covariates():
    result = smc.Pipeline(Driven()).particles(100_000).seed(1).run({"flow": Y}, covariates={"push": np.zeros(5)})
    forecast = result.forecast(2, times=[9, 10], covariates={"push": [10, 100]})
    assert forecast.mean("flow") == pytest.approx([12.2847, 112.2847], abs=0.05)
    assert forecast.states.variance("x") == pytest.approx([4.6181, 5.6181], rel=0.03)
    for covariates in (None, {"push": [10]}):
        with pytest.raises(DataError, match="push"):
            result.forecast(2, covariates=covariates)


def test_online_updates_give_each_steps_summaries():
    pipeline = smc.Pipeline(Driven()).seed(1).smoother("fixed-lag", lag=2)
    times, pushes = [1, 1.5, 5, 5.1, 10], [0, 1, 0.5, 0, -1]
    whole, online = pipeline.run(Y, times=times, t0=0, covariates={"push": pushes}), pipeline.start(t0=0)
    for row, value in enumerate(Y):
        update = online.update(value, time=times[row], covariates={"push": pushes[row]})
        assert (update.t, update.increment, update.ess) == (row + 1, whole.increments[row], whole.ess[row])
        assert update.predicted.quantile("x", 0.5) == whole.predicted.median("x")[row]
        assert update.filtered.mean("x") == whole.filtered.mean("x")[row]
        assert update.smoothed is None if row < 2 else update.smoothed.std("x") == whole.smoothed.std("x")[row - 2]
    np.testing.assert_array_equal(online.particles["x"], whole.particles()["x"])
    same_bits(online.result(), whole)


def test_online_dates_count_from_t0():
    months = pd.to_datetime(["2001-01-01", "2001-02-01", "2001-03-01", "2001-04-01", "2001-06-01"])
    online = PIPELINE.start(t0="2000-12-01")
    for value, month in zip(Y, months, strict=True):
        online.update(value, time=month)
    same_bits(online.result(), PIPELINE.run(pd.Series(Y, index=months)))
    assert online.result().forecast(1).index[0] == pd.Timestamp("2001-07-01")


def test_a_refused_update_loses_nothing():
    online = smc.Pipeline(Walk()).particles(1000).start()
    first = online.particles["x"]
    for value in Y:
        for bad in ({"value": "x"}, {"value": np.inf}, {"value": [1, 2]}, {"value": 1, "time": np.nan}):
            with pytest.raises(DataError):
                online.update(**bad)
        online.update(value)
    with pytest.raises(DataError, match="before the last"):
        online.update(1, time=2)
    result = online.result()
    same_bits(result, PIPELINE.seed(result.seed).run(Y))
    np.testing.assert_array_equal(result.particles(0)["x"], first)


def test_particle_memory_stays_flat_online():
    online = PIPELINE.particles(5000).smoother("fixed-lag", lag=20).start()
    for _ in range(100):
        online.update(0.0)
    tracemalloc.start()
    try:
        sizes = []
        for _ in range(3):
            for step in range(300):
                online.update(np.sin(step))
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[2] - sizes[0] < 600 * 1000  # a row of summaries a step, against 40 kB for a cloud
    assert len(repr(online)) < 100
