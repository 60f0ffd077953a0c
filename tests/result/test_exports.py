"""Frames, datasets, CSV, JSON and the summary, for particle, exact and loaded results."""

import csv
import html.parser
import io
import json
import sys
import warnings

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import smcframe as smc
from smcframe import exact
from smcframe.distributions import Normal
from smcframe.errors import MissingDependencyError, StorageError, UnknownNameError
from support.walk import Walk, Y, posterior

MONTHS = pd.period_range("2020-01", periods=5, freq="M", name="month")
SALES = pd.Series([1.0, np.nan, 2.0, 1.0, 3.0], MONTHS, name="sales")
INDEXES = {
    "periods": MONTHS,
    "month ends": pd.date_range("2020-01-31", periods=5, freq="ME"),
    "weekdays": pd.bdate_range("2024-01-01", periods=5),
    "zoned hours": pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Berlin"),
    "years": pd.Index(range(1871, 1876), name="year"),
    "words": pd.Index(list("abcde")),
    "levels": pd.MultiIndex.from_product([[2020], range(5)]),
}


@attrs.frozen
class Named(smc.Model):
    """A vector state of any name, in two columns."""

    name: str = "z"

    def initial(self, step):
        return {self.name: Normal(np.zeros((2, 1)), 1.0)}

    def transition(self, x, step):
        return {self.name: Normal(x[self.name], 1.0)}

    def observation(self, x, step):
        return Normal(x[self.name], 1.0)


def by_particles(model=None):
    return smc.Pipeline(model or Walk()).particles(300).seed(1).compile(False).summaries(residuals=True)


@pytest.fixture(scope="module", params=["particles", "kalman", "grid", "loaded"])
def result(request, tmp_path_factory):
    if request.param == "kalman":
        return exact.kalman(Walk(), SALES)
    if request.param == "grid":
        return exact.grid(Walk(), SALES, bounds={"x": (-14, 16)}, nodes=200)
    made = by_particles().smoother("fixed-lag", lag=2).summaries(density=True, covariance=True).run(SALES)
    if request.param == "loaded":
        made.save(path := tmp_path_factory.mktemp("saved") / "result.h5")
        return smc.load(path, model=Walk())
    return made


def strictly(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_frame_holds_the_right_numbers():
    frame = exact.kalman(Walk(), Y).to_frame()
    _, means, deviations = posterior(Y)
    np.testing.assert_allclose(frame["smoothed_mean_x"], means[1:])
    np.testing.assert_allclose(frame["smoothed_q2.28_x"], means[1:] - 2 * deviations[1:])
    assert frame.index.tolist() == [1, 2, 3, 4, 5]


def test_the_frame_has_the_users_dates_and_is_the_users_own(result):
    frame = result.to_frame()
    pd.testing.assert_series_equal(frame["sales"], SALES)
    np.testing.assert_array_equal(frame["filtered_q50_x"], result.filtered.median())
    np.testing.assert_array_equal(frame["residual"], result.residuals)
    frame.iloc[:, :2] = -1.0
    assert result.observations[0] == 1.0
    assert result.smoothed.mean()[0] != -1.0


def test_stages_and_components_can_be_chosen(result):
    assert {name.split("_")[0] for name in result.to_frame("smoothed", "x") if name.endswith("_x")} == {"smoothed"}
    with pytest.raises(UnknownNameError, match="Did you mean 'smoothed'"):
        result.to_frame("smothed")
    with pytest.raises(UnknownNameError, match="no component 'level'"):
        result.to_csv(components=["level"])


def test_a_forecast_carries_the_dates_on(result):
    forecast = result.forecast(2)
    frame = forecast.to_frame()
    assert frame.index.equals(pd.period_range("2020-06", periods=2, freq="M"))
    np.testing.assert_array_equal(frame["observations_std_sales"], forecast.std("sales"))
    assert forecast.to_csv().splitlines()[2].startswith("2020-07,")
    assert strictly(forecast.to_json())["index"] == ["2020-06", "2020-07"]
    assert forecast.to_xarray()["states_mean_x"].sel(time="2020-07-01") == forecast.mean("x")[1]
    assert "2020-07" in str(forecast)
    assert "<table>" in forecast._repr_html_()


def test_a_forecast_knows_columns_by_the_datas_names():
    forecast = exact.kalman(Named(), {"a": Y, "b": np.negative(Y)}).forecast(2)
    assert forecast.mean("b")[0] == forecast.to_frame()["observations_mean_b"].iloc[0] < -2


def assert_agrees_with_its_file(result, path):
    result.save(path)
    with xr.open_dataset(path) as stored:
        xr.testing.assert_equal(result.to_xarray(), stored)


def test_the_dataset_is_that_of_the_saved_file(result, tmp_path):
    assert_agrees_with_its_file(result, tmp_path / "result.h5")


@pytest.mark.parametrize("kind", INDEXES)
def test_every_kind_of_index_is_exported(kind, tmp_path):
    y = pd.DataFrame({"a b": Y, "ess": Y}, INDEXES[kind])
    result = by_particles(Named("a/b")).summaries(covariance=True).run(y, covariates={"u": np.ones((5, 2))})
    frame = result.to_frame()
    assert frame.index.equals(y.index)
    assert (frame["ess"].tolist(), frame["ess_"].tolist()) == (Y, result.ess.tolist())
    np.testing.assert_array_equal(frame["filtered_mean_a/b[1]"], result.filtered.mean("a/b")[:, 1])
    assert len(strictly(result.to_json())["index"]) == len(pd.read_csv(io.StringIO(result.to_csv()))) == 5
    assert_agrees_with_its_file(result, tmp_path / "result.h5")


def test_csv_and_json_keep_every_bit(result):
    heading, *rows = csv.reader(io.StringIO(result.to_csv()))
    frame = result.to_frame()
    assert heading == ["month", *frame]
    words = {"": np.nan, "True": 1, "False": 0}
    np.testing.assert_array_equal(
        [[float(words.get(cell, cell)) for cell in row[1:]] for row in rows], frame.astype(float)
    )
    found = strictly(result.to_json())
    assert found["log_likelihood"] == result.log_likelihood
    assert found["observations"] == {"sales": [1.0, None, 2.0, 1.0, 3.0]}
    assert found["smoothed"]["x"]["quantile"] == result.smoothed.quantile("x").tolist()
    assert found["verdict"]["ok"] is True


def test_close_quantiles_keep_apart():
    frame = exact.kalman(Walk(), Y, quantiles=[1e-5, 2e-5, 0.5]).to_frame("filtered")
    assert [name for name in frame if "_q" in name] == ["filtered_q0.001_x", "filtered_q0.002_x", "filtered_q50_x"]


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", "a;=1", "a\r=1", 'a",=1'])
def test_a_name_stays_text_in_a_spreadsheet(name):
    y = pd.Series([-1.0, -2.0], pd.Index([name, "b"], name=name + "i"), name=name)
    text = exact.kalman(Walk(), y).to_csv()
    heading, first, _ = csv.reader(io.StringIO(text, newline=""))
    for cell in (*heading, first[0]):
        assert not cell.lstrip().startswith(tuple("=+-@"))
    assert heading[1].removeprefix("'") == first[0].removeprefix("'") == name
    assert float(first[1]) == -1.0
    assert ";" not in name or f'"{name}"' in text


def test_a_file_is_replaced_only_on_request(tmp_path):
    first, second = (exact.kalman(Walk(), SALES.rename(name)) for name in ("größe", "other"))
    path = tmp_path / "new" / "out.csv"
    first.to_csv(path)
    first.to_csv(path)
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    with pytest.raises(StorageError, match="overwrite=True"):
        second.to_csv(path)
    assert "größe" in pd.read_csv(path)
    second.to_json(path, overwrite=True)
    assert "other" in strictly(path.read_text())["observations"]
    with pytest.raises(StorageError, match="is a folder"):
        first.to_json(tmp_path)
    with pytest.raises(StorageError, match="cannot be written"):
        first.to_csv(path / "below.csv")
    assert [each.name for each in path.parent.iterdir()] == ["out.csv"]


def test_without_xarray_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(MissingDependencyError, match=r"smcframe\[xarray\]"):
        exact.kalman(Walk(), Y).to_xarray()


def test_the_summary_tells_the_run_and_repr_stays_short(result):
    text = str(result)
    assert text == repr(result.summary())
    for expected in ("Walk", "tau=1", "sales: 5 steps from 2020-01 to 2020-05", "1 value(s) missing", "Verdict"):
        assert expected in text
    assert f"{result.log_likelihood:.3f}" in text
    mean, std = map(float, next(line for line in text.splitlines() if line.startswith("  x ")).split()[1:3])
    assert (mean, std) == pytest.approx((result.filtered.mean()[-1], result.filtered.std()[-1]), abs=1e-3)
    assert max(map(len, text.splitlines())) <= 100
    assert len(repr(result)) < 100


class Page(html.parser.HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.pieces = set(), []
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.pieces.append(data)


def test_a_name_stays_text_in_a_notebook_and_on_a_terminal():
    name = r"<script>$a$ \(b\)"
    y = pd.DataFrame({name: np.arange(30.0) ** 2, "\x1b[2J": 0.0}, [f"<img>{n}" for n in range(30)])
    result = exact.kalman(Named(name), y)
    for shown in (result, result.forecast(2), result.verdict()):
        page = Page(shown._repr_html_())
        assert not page.tags & {"script", "img"}
        assert name in "".join(page.pieces)
        assert all(piece == "$" or "$" not in piece for piece in page.pieces)
        assert "\x1b" not in str(shown)


def test_a_result_with_no_steps_or_no_summaries_still_exports():
    with warnings.catch_warnings(action="ignore"), pytest.raises(smc.errors.ImpossibleObservationError) as caught:
        by_particles().run([1e200])
    bare = by_particles().summaries(predicted=False, filtered=False, quantiles=[]).run(Y)
    for result in (caught.value.result, bare, by_particles().summaries(quantiles=[]).run([1.0])):
        assert len(result.to_frame()) == result.to_xarray().sizes["time"] == len(result)
        assert len(strictly(result.to_json())["index"]) == len(result.to_csv().splitlines()) - 1 == len(result)
        assert "Log-likelihood" in str(result)
