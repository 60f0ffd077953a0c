import numpy as np
import pandas as pd
import pytest
import xarray as xr

import smcframe as smc
from smcframe.data.convert import as_series
from smcframe.errors import DataError
from support.walk import Walk, Y

PIPELINE = smc.Pipeline(Walk()).particles(100).seed(1)
GAPPED = [1.0, np.nan, 2.0]


@pytest.mark.parametrize(
    "y",
    [
        (1, None, 2),
        np.array(GAPPED, np.float32)[:, None],
        np.ma.masked_equal([1, -9, 2], -9),
        {"flow": GAPPED},
        pd.Series([1, pd.NA, 2], dtype="Int64"),
        pd.Series(GAPPED, index=[1990, 1991, 1992], name="flow"),
        pd.Series(GAPPED, index=list("abc")),
        pd.DataFrame({"flow": GAPPED}, index=pd.period_range("2001Q1", periods=3, freq="Q")),
        pd.Series(GAPPED, index=pd.date_range("2001-01-31", periods=3, freq="ME")),
    ],
)
def test_every_form_of_data_gives_one_result(y):
    result = PIPELINE.run(y)
    assert result.log_likelihood == PIPELINE.log_likelihood(GAPPED)
    assert list(result.index) == list(y.index if isinstance(y, pd.Series | pd.DataFrame) else [1, 2, 3])


@pytest.mark.parametrize(
    ("dates", "times", "following"),
    [
        (["2001-01-01", "2001-02-01", "2001-03-01", "2001-05-01"], [1, 2, 3, 5], "2001-06-01"),
        (["2001-03-31", "2001-06-30", "2001-09-30"], [1, 2, 3], "2001-12-31"),
        (["1999-01-01", "2000-01-01", "2001-01-01"], [1, 2, 3], "2002-01-01"),
        (
            ["2024-01-04", "2024-01-05", "2024-01-08", "2024-01-09", "2024-01-12"],
            [1, 2, 3, 4, 7],
            "2024-01-15",
        ),
        (["2024-01-07", "2024-01-14", "2024-01-28", "2024-02-04"], [1, 2, 4, 5], "2024-02-11"),
        (["2024-01-01 23:00", "2024-01-02 00:00", "2024-01-02 01:00"], [1, 2, 3], "2024-01-02 02:00"),
    ],
)
def test_dates_count_in_the_series_own_period(dates, times, following):
    result = PIPELINE.run(pd.Series(0.0, index=pd.to_datetime(dates)))
    assert (result.times.tolist(), result.series.t0) == (times, 0)
    assert result.forecast(1).index[0] == pd.Timestamp(following)


def test_a_change_of_clocks_does_not_stretch_a_day():
    days = pd.date_range("2024-03-29", periods=5, freq="D", tz="Europe/Paris")
    assert as_series(pd.Series(Y, index=days)).times.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("y", "data", "message"),
    [
        ([], {}, "empty"),
        ("nile.csv", {}, "smc.read"),
        (3.0, {}, "sequence"),
        ([1, "two"], {}, "Row 2.*'two'"),
        ([1, np.inf], {}, "Row 2.*infinite"),
        ([[1, 2], [3]], {}, "differ in length"),
        (Y, {"times": [1, 2, 3]}, "3 times for 5"),
        (Y, {"times": [1, 2, 4, 3, 5]}, "go back at row 4"),
        (Y, {"times": [1, 2, np.nan, 4, 5]}, "missing"),
        (Y, {"t0": 2}, "t0"),
        (Y, {"covariates": {"rain": [1, 2]}}, "'rain' has 2 row"),
        (Y, {"covariates": {"rain": [1, 2, np.nan, 4, 5]}}, "Row 3 of covariate 'rain'"),
    ],
)
def test_bad_data_are_named(y, data, message):
    with pytest.raises(DataError, match=message):
        PIPELINE.run(y, **data)


def test_a_result_does_not_follow_later_edits_of_the_data():
    y = np.array(Y)
    result = PIPELINE.run(y)
    y[:] = 0
    assert result.observations.tolist() == Y


def test_an_xarray_keeps_its_dates():
    months = pd.date_range("2001-01-01", periods=3, freq="MS")
    flow = xr.DataArray(GAPPED, coords={"month": months}, name="flow")
    for y in (flow, flow.to_dataset()):
        result = PIPELINE.run(y)
        assert result.index.equals(months)
        assert result.log_likelihood == PIPELINE.log_likelihood(GAPPED)
