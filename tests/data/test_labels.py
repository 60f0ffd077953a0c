"""Dates and names in any library's form give what plain times and ordered columns give."""

import collections
import datetime
import json
import zoneinfo

import attrs
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import smcframe as smc
from smcframe.data.convert import as_series
from smcframe.distributions import Normal
from smcframe.errors import DataError, SmcWarning

pytestmark = pytest.mark.filterwarnings("error::smcframe.errors.SmcWarning")


@attrs.frozen
class Gauges(smc.Model):
    """Its results depend on the gaps, on which column is which, and on the covariate."""

    def initial(self, step):
        return {"x": Normal(0, 1)}

    def transition(self, x, step):
        return {"x": Normal(x["x"], np.sqrt(step.dt))}

    def observation(self, x, step):
        rain = step.covariates.get("rain", 0)
        return {"a": Normal(x["x"] + rain, 1), "b": Normal(x["x"] + 3, 2)}


PIPELINE = smc.Pipeline(Gauges()).particles(200).seed(1).compile(False)
A, B, RAIN = [0.0, 1.0, 0.5, -1.0, 0.3], [3.0, 4.0, 3.5, 2.0, 2.5], [0.1, 0.0, 0.7, 0.2, 0.4]
TIMES = [1, 2, 3, 7, 8]
DAYS = pd.Timestamp("2024-03-28") + pd.to_timedelta(np.array(TIMES) - 1, "D")
PARIS = DAYS.tz_localize(zoneinfo.ZoneInfo("Europe/Paris"))
HOURS = pd.date_range("2024-10-27", periods=8, freq="h", tz="Europe/Paris")[np.array(TIMES) - 1]
NOLEAP = xr.date_range("2024-02-26", periods=8, calendar="noleap", use_cftime=True)[np.array(TIMES) - 1]
INDEXES = {
    "dates": pd.Index(DAYS.date),
    "datetimes": pd.Index(list(PARIS.to_pydatetime()), dtype=object),
    "arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "arrow with a zone": pd.Index(PARIS, dtype=pd.ArrowDtype(pa.timestamp("us", "Europe/Paris"))),
    "text": pd.Index(DAYS.strftime("%Y-%m-%d")),
    "mixed offsets, daily": pd.Index([datetime.datetime.fromisoformat(each.isoformat()) for each in PARIS]),
    "mixed offsets, hourly": pd.Index([each.isoformat() for each in HOURS]),
    "period objects": pd.Index(list(DAYS.to_period("D")), dtype=object),
    "categories": pd.CategoricalIndex(DAYS),
    "levels": pd.MultiIndex.from_product([["north"], DAYS]),
    "intervals": pd.IntervalIndex.from_arrays(DAYS, DAYS + pd.Timedelta(days=1)),
    "time deltas": pd.to_timedelta(TIMES, "min"),
    "time delta objects": pd.Index([datetime.timedelta(hours=each) for each in TIMES], dtype=object),
    "nanoseconds": pd.to_timedelta(4 * np.array(TIMES), "ns"),
    "cftime": NOLEAP,
}
FRAMES = {
    "mapping": dict,
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "arrow": pa.table,
    "batch": pa.record_batch,
    "structured": lambda columns: pd.DataFrame(columns).to_records(index=False),
    "xarray": lambda columns: xr.Dataset({name: ("row", list(each)) for name, each in columns.items()}, {"depth": 3}),
}


def expected(**data):
    return PIPELINE.log_likelihood(np.column_stack([A, B]), times=TIMES, **data)


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_any_index_of_dates_gives_its_times_and_is_stored(index, tmp_path):
    y, rain = pd.DataFrame({"b": B, "a": A}, index), pd.DataFrame({"rain": RAIN}, index)
    saving = PIPELINE.checkpoint(tmp_path / "run")
    saving.run(y.iloc[:4], covariates=rain)
    result = saving.run(y, covariates=rain.iloc[::-1])
    assert result.log_likelihood == expected(covariates={"rain": RAIN})
    assert result.to_frame().index.equals(index)
    assert len(json.loads(result.to_json())["index"]) == result.to_xarray().sizes["time"] == 5
    result.save(tmp_path / "result.h5")
    loaded = smc.load(tmp_path / "result.h5", model=Gauges())
    one, other = (each.forecast(2, covariates={"rain": [0, 0]}) for each in (result, loaded))
    assert one.times.tolist() == other.times.tolist() == [9, 10]
    assert list(one.index) == list(other.index)
    with pytest.raises(DataError, match="go back"):
        PIPELINE.run(y.iloc[::-1])


@pytest.mark.parametrize("name", ["dates", "time deltas", "cftime"])
def test_a_plot_spaces_the_rows_by_their_dates(name):
    ax = PIPELINE.run(pd.DataFrame({"a": A, "b": B}, INDEXES[name])).forecast(2).plot()
    (data,) = (line for line in ax.lines if line.get_label() == "data")
    gaps = np.diff(data.get_xydata()[:, 0])
    np.testing.assert_allclose(gaps / gaps[0], np.diff(TIMES))


@pytest.mark.parametrize(
    "times",
    [
        pl.Series(list(DAYS.date)),
        pl.Series(list(PARIS.to_pydatetime())),
        pl.Series(list(INDEXES["time delta objects"])),
        pl.Series(TIMES),
        pa.array(PARIS),
        pa.chunked_array([DAYS.date]),
        xr.DataArray(DAYS),
        xr.DataArray(NOLEAP),
        np.array(TIMES, "timedelta64[s]"),
        pd.Series(INDEXES["mixed offsets, daily"]),
    ],
    ids=lambda times: type(times).__name__,
)
def test_any_column_of_dates_serves_as_times(times):
    assert as_series(A, times).times.tolist() == TIMES


@pytest.mark.parametrize(
    ("index", "t0"),
    [
        (DAYS, pa.scalar(datetime.date(2024, 3, 25))),
        (DAYS, xr.DataArray(np.datetime64("2024-03-25", "ns"))),
        (DAYS.to_period("D"), "2024-03-25"),
        (PARIS, "2024-03-24T23:00Z"),
        (HOURS, "2024-10-26 21:00"),
        (NOLEAP, "2024-02-23"),
        (INDEXES["time deltas"], datetime.timedelta(minutes=-2)),
    ],
)
def test_t0_is_read_in_the_form_of_the_data(index, t0):
    assert as_series(pd.Series(A, index), t0=t0).t0 == -2


@pytest.mark.parametrize("index", [DAYS, DAYS.to_period("D"), NOLEAP])
@pytest.mark.parametrize("t0", [pd.Timedelta(0), pd.Period("2020Q1")])
def test_a_t0_of_another_kind_is_refused(index, t0):
    with pytest.raises(DataError, match="one form"):
        as_series(pd.Series(A, index), t0=t0)


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_any_frame_is_read_by_name_with_its_column_of_dates(frame):
    days = list(DAYS.date)
    y, rain = frame({"b": B, "day": days, "a": A}), frame({"rain": RAIN[::-1], "day": days[::-1]})
    assert PIPELINE.log_likelihood(y, covariates=rain) == expected(covariates={"rain": RAIN})
    assert PIPELINE.log_likelihood(frame({"b": B, "a": A}), times=TIMES) == expected()
    with pytest.raises(DataError, match="no column 'a'"):
        PIPELINE.run(frame({"b": B, "c": A}))
    with pytest.raises(DataError, match="all hold dates"):
        PIPELINE.run(frame({"b": B, "a": A, "day": days, "entered": days}))


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow", "structured", "xarray"])
def test_a_collection_may_be_any_frame(kind):
    pipeline = smc.Pipeline("trend", tau2=0.1, sigma2=1.0).particles(50).seed(1).compile(False)
    results = pipeline.run_many(FRAMES[kind]({"b": B, "day": list(DAYS.date), "a": A}))
    assert {name: each.observations.tolist() for name, each in results.items()} == {"a": A, "b": B}
    assert results["a"].times.tolist() == TIMES


def test_a_table_with_none_of_the_models_names_is_taken_in_order_with_a_warning():
    with pytest.warns(SmcWarning, match="by their order"):
        assert PIPELINE.log_likelihood(pl.DataFrame(np.column_stack([A, B])), times=TIMES) == expected()


def test_nulls_are_missing_and_lists_are_groups():
    columns = {"count": [1, None, 3], "pair": [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]}
    for frame in (pl.DataFrame(columns), pa.table(columns)):
        series = as_series(frame)
        assert series.names == {"count": 1, "pair": 2}
        np.testing.assert_array_equal(series.values, [[1, 1, 2], [np.nan, 3, 4], [3, 5, 6]])


def test_an_xarray_has_its_time_wherever_its_dates_are():
    across = xr.DataArray([B, A], {"gauge": ["b", "a"], "time": NOLEAP}, ["gauge", "time"])
    unindexed = across.rename(time="row").assign_coords(row=range(5), day=("row", DAYS))
    for y in (across, unindexed, across.to_dataset("gauge")):
        assert PIPELINE.log_likelihood(y) == expected()


@pytest.mark.parametrize(
    "index",
    [
        *map(DAYS.strftime, ["%d/%m/%Y", "%m/%d/%y", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "%YQ1"]),
        DAYS.time,
        pd.MultiIndex.from_product([DAYS[:1], range(5)]),
    ],
)
def test_dates_that_cannot_be_the_times_are_pointed_out(index):
    with pytest.warns(SmcWarning, match="not read as dates"):
        assert as_series(pd.Series(A, index)).times.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    "times",
    [
        xr.date_range("2000-01-01", periods=14, calendar="360_day", use_cftime=True),
        pd.interval_range(pd.Timestamp("2024-01-01"), periods=14),
        pd.MultiIndex.from_product([["gauge"], pd.date_range("2024-01-01", periods=14)]),
        pd.date_range("2024-01-01", periods=14, freq="1500ns", unit="ns"),
    ],
)
def test_an_index_gives_the_same_times_as_labels_and_as_times(times):
    times = times[[0, 1, 2, 12, 13]]
    for series in (as_series(A, times), as_series(pd.Series(A, times))):
        assert series.times.tolist() == [1, 2, 3, 13, 14]


Row = collections.namedtuple("Row", ["b", "day", "a"])


@pytest.mark.parametrize(
    "row",
    [
        lambda cells: cells,
        lambda cells: Row(**cells),
        lambda cells: pd.Series(cells),
        lambda cells: pl.DataFrame([cells]),
        lambda cells: pa.Table.from_pylist([cells]),
        lambda cells: pd.DataFrame([cells]).set_index("day"),
        lambda cells: pd.DataFrame([cells]).to_records(index=False)[0],
    ],
)
def test_an_online_row_is_read_by_name_with_its_date(row):
    online, rain = PIPELINE.start(), pl.DataFrame({"day": list(DAYS.date), "rain": RAIN})
    for a, b, day in zip(A, B, DAYS.date, strict=True):
        online.update(row({"b": b, "day": day, "a": a}), covariates=rain)
    assert online.log_likelihood == expected(covariates={"rain": RAIN})


@pytest.mark.parametrize("name", ["mixed offsets, daily", "mixed offsets, hourly", "time deltas", "cftime"])
def test_the_online_filter_takes_any_date_and_resumes(name, tmp_path):
    dates = list(INDEXES[name])
    first, second = (pd.Timestamp(each) if isinstance(each, str) else each for each in dates[:2])
    for rows in (range(2), range(2, 5)):
        with PIPELINE.checkpoint(tmp_path).start(t0=first - (second - first)) as online:
            for row in rows:
                online.update([A[row], B[row]], time=dates[row])
            result = online.result()
    assert result.log_likelihood == expected()
    assert result.forecast(1).times.tolist() == [9]


@pytest.mark.parametrize("rows", [lambda y: (row for _, row in y.iterrows()), xr.DataArray])
def test_the_date_that_labels_an_online_row_is_used_or_pointed_out(rows):
    y, online = pd.DataFrame({"b": B, "a": A}, DAYS), PIPELINE.start(t0="2024-03-27")
    for row in rows(y):
        online.update(row)
    assert online.log_likelihood == expected()
    with pytest.warns(SmcWarning, match="counts rows"):
        PIPELINE.start().update(row)


def test_a_date_that_the_period_cannot_tell_from_the_last_is_pointed_out():
    online = PIPELINE.start(t0="2023-12-01")
    online.update([0, 3], time="2024-01-01")
    with pytest.warns(SmcWarning, match="counts in months"):
        online.result().forecast(1, times=["2024-01-15"])
    with pytest.warns(SmcWarning, match="counts in months"):
        online.update([0, 3], time="2024-01-15")


def test_online_hours_count_as_parts_of_a_day():
    online = PIPELINE.start()
    assert [online.update([0, 3], time=f"2024-01-01 {hour}:00").time for hour in (10, 16, 22)] == [1, 1.25, 1.5]


@pytest.mark.parametrize("run", [PIPELINE.run, lambda y, **data: smc.exact.kalman(Gauges(), y, **data)])
def test_future_covariates_are_matched_by_date(run):
    months = pd.date_range("2024-01-31", periods=9, freq="ME")
    rain = pd.DataFrame({"rain": np.arange(9.0) ** 2 / 50}, months)
    result = run(pd.DataFrame({"a": A, "b": B}, months[:5]), covariates=rain)
    right = result.forecast(3, covariates={"rain": rain["rain"].to_numpy()[5:8]}).observations.mean("a")
    starts = rain.set_axis(months - pd.offsets.MonthBegin())
    for future in (rain, rain[::-1], rain.to_period("M"), starts, rain.rename_axis("month").reset_index()):
        np.testing.assert_array_equal(result.forecast(3, covariates=future).observations.mean("a"), right)
    for future, fault in [(rain[:3], "no row for 2024-06-30"), (pd.concat([rain, rain[6:7]]), "several rows")]:
        with pytest.raises(DataError, match=fault):
            result.forecast(3, covariates=future)


@pytest.mark.parametrize("other", [range(1994, 1989, -1), range(1980, 1985)])
def test_a_covariate_with_other_years_is_pointed_out(other):
    years = pd.Index([1990, 1991, 1992, 1993, 1994])
    with pytest.warns(SmcWarning, match="as they come"):
        as_series(pd.Series(A, years), covariates={"rain": pd.Series(RAIN, other)})
