"""Covariates with times of their own, against sums that are worked out by hand."""

import attrs
import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe.distributions import Normal
from smcframe.errors import DataError, StorageError

TIMES, VALUES = np.array([0, 0.3, 1.7, 2.1, 9]), np.array([1.0, -2.0, 4.0, 0.5, 3.0])
PUSH = {"push": smc.Covariate(VALUES, TIMES)}
Y = [0.5, 1.0, np.nan, 4.0]


@attrs.frozen
class Pushed(smc.Model):
    max_substep: float | None = 0.1

    def initial(self, step):
        return {"x": Normal(step.covariates["push"] + step.start, 0.1), "sum": 0.0}

    def transition(self, x, step):
        push = step.covariates["push"] * step.dt
        return {"x": Normal(x["x"] + push, 0.3 * np.sqrt(step.dt)), "sum": x["sum"] + push}

    def observation(self, x, step):
        return Normal(x["x"] - step.covariates["push"], 1)


PIPELINE = smc.Pipeline(Pushed()).particles(4000).seed(1)


def sums(read, steps, parts=10):
    return np.cumsum(read(np.arange(steps * parts) / parts))[parts - 1 :: parts] / parts


def linear(times):
    return np.interp(times, TIMES, VALUES)


@pytest.mark.parametrize("compiles", [True, False])
@pytest.mark.parametrize(
    ("kind", "read"), [("linear", linear), ("previous", lambda t: VALUES[np.searchsorted(TIMES, t, "right") - 1])]
)
def test_a_transition_reads_it_at_the_start_of_each_sub_step(kind, read, compiles):
    result = PIPELINE.compile(compiles).run(Y, covariates={"push": smc.Covariate(VALUES, TIMES, kind)})
    assert result.backend == ("cpu" if compiles else "numpy")
    np.testing.assert_allclose(result.filtered.mean("sum"), sums(read, 4))
    np.testing.assert_allclose(result.forecast(3).mean("sum"), sums(read, 7)[4:])


@attrs.frozen
class Days(Pushed):
    def transition(self, x, step):
        return {"x": x["x"], "sum": x["sum"] + np.floor(step.start)}


@pytest.mark.parametrize("compiles", [True, False])
def test_rounding_never_starts_a_sub_step_in_the_day_before(compiles):
    pipeline = smc.Pipeline(Days(1 / 7)).particles(10).compile(compiles)
    result = pipeline.run(np.full(9, np.nan), covariates=PUSH)
    assert result.compiled == compiles
    np.testing.assert_allclose(result.filtered.mean("sum"), 7 * np.cumsum(np.arange(9)))


@pytest.mark.parametrize("parts", [1, 10])
def test_x0_and_an_observation_read_it_at_their_own_times_in_the_kalman_filter_too(parts):
    model = Pushed(None if parts == 1 else 0.1)
    ahead = smc.exact.kalman(model, [np.nan], covariates=PUSH).forecast(3)
    np.testing.assert_allclose(ahead.mean("y"), (1 + sums(linear, 4, parts) - linear([1, 2, 3, 4]))[1:])


def test_a_forecast_takes_another_grid_and_a_saved_result_keeps_its_own(tmp_path):
    result = PIPELINE.run(Y, covariates=PUSH)
    result.save(tmp_path / "result.h5")
    loaded = smc.load(tmp_path / "result.h5", model=Pushed())
    np.testing.assert_allclose(loaded.forecast(2).paths(1)["sum"][0], sums(linear, 6)[4:])
    with pytest.raises(DataError, match="from 0 to 9, and is needed from 4 to 10"):
        result.forecast(6)
    ahead = result.forecast(6, covariates={"push": smc.Covariate([2], [4], "previous")})
    for found in (ahead.mean("sum"), ahead.paths(1)["sum"][0]):
        np.testing.assert_allclose(found, sums(linear, 4)[-1] + 2 * np.arange(1, 7))


def test_dates_an_online_filter_and_a_checkpoint(tmp_path):
    expected = PIPELINE.log_likelihood(Y, covariates=PUSH)
    online = PIPELINE.start(t0=0)
    for at, value in enumerate(Y):
        online.update(value, covariates=PUSH if at < 2 else None)
    assert online.log_likelihood == expected

    start = pd.Timestamp("2020-01-06")
    y = pd.Series(Y, pd.date_range(start, periods=5, freq="10D")[1:])
    dated = smc.Covariate(pd.Series(VALUES, start + pd.to_timedelta(np.rint(10 * TIMES), "D")))
    assert PIPELINE.log_likelihood(y, covariates={"push": dated}) == pytest.approx(expected)

    saved = PIPELINE.checkpoint(tmp_path / "run")
    saved.run(Y[:3], covariates=PUSH)
    with pytest.raises(StorageError, match="between the observations"):
        saved.run(Y, covariates={"push": smc.Covariate([1, 9, linear(1), *VALUES[2:]], [0, 0.3, 1, *TIMES[2:]])})
    assert saved.run(Y, covariates=PUSH).log_likelihood == expected


@attrs.frozen
class Towns(smc.Model):
    def initial(self, step):
        return {"x": 0.0 * step.covariates["sizes"]}

    def transition(self, x, step):
        return {"x": step.covariates["sizes"]}

    def observation(self, x, step):
        return Normal(x["x"][0], 1)


def test_several_columns_are_a_vector():
    result = smc.Pipeline(Towns()).particles(10).run(Y, covariates={"sizes": smc.Covariate([[0, 8], [4, 0]], [0, 4])})
    assert result.compiled
    np.testing.assert_allclose(result.filtered.mean("x"), [[0, 8], [1, 6], [2, 4], [3, 2]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 9]), "needed from 0 to 4"),
        (([1, 2], [0, 3, 9]), "a time for each"),
        (([1, 2],), "a time for each"),
        (([1, 2, 3], [0, 9, 9]), "do not increase at row 3"),
        (([1, np.nan], [0, 9]), "missing value"),
        (([1, 2], ["2020-01-01", "2021-01-01"]), "are dates"),
        (([1, 2], [0, 9], "cubic"), '"linear" or "previous"'),
    ],
)
def test_a_bad_grid_is_explained(arguments, message):
    with pytest.raises(DataError, match=message):
        PIPELINE.run(Y, covariates={"push": smc.Covariate(*arguments)})
