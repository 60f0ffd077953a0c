import io

import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe.errors import DataError, OptionError
from smcframe.parts import as_series

TABLE = "day,y,shop\n2024-01-03,3,10\n2024-01-02,2,\n2024-01-01,1,20\n"


@pytest.mark.parametrize(
    ("frequency", "seasons"),
    [
        ("YS", {}),
        ("QS", {"yearly": 4}),
        ("ME", {"yearly": 12}),
        ("W", {"yearly": 365.25 / 7}),
        ("4W", {"yearly": 365.25 / 28}),
        ("D", {"weekly": 7, "yearly": 365.25}),
        ("B", {"weekly": 5, "yearly": 365.25 * 5 / 7}),
        ("h", {"daily": 24, "weekly": 168, "yearly": 8766}),
        ("bh", {"daily": 8, "weekly": 40, "yearly": 365.25 * 40 / 7}),
    ],
)
def test_the_seasons_count_the_rows_that_there_are(frequency, seasons):
    dates = pd.date_range("1990-01-01", periods=200, freq=frequency)
    assert as_series(np.zeros(200), dates).seasons == pytest.approx(seasons)


@pytest.mark.parametrize("column", [["b", "a", "b"], np.array(["b", "a", "b"]), pd.Categorical(["b", "a", "b"])])
def test_a_categorical_covariate_becomes_an_indicator_for_each_level(column):
    series = as_series([1, 2, 3], covariates={"kind": column})
    assert {name: each.tolist() for name, each in series.covariates.items()} == {
        "kind:a": [0, 1, 0],
        "kind:b": [1, 0, 1],
    }
    assert series.categories == {"kind": ["kind:a", "kind:b"]}


@pytest.mark.parametrize("column", [["b", None, "b"], [1.0, "n/a", 2.0], ["1", "2", "oops"]])
def test_a_missing_level_and_text_among_numbers_are_refused(column):
    with pytest.raises(DataError, match="kind"):
        as_series([1, 2, 3], covariates={"kind": column})


def test_the_reader_keeps_codes_as_categories_in_the_order_of_time():
    frame = smc.read(io.StringIO(TABLE), categorical="shop")
    assert frame["y"].tolist() == [1, 2, 3]
    assert frame["shop"].astype(object).fillna("").tolist() == ["20", "", "10"]
    with pytest.raises(OptionError, match="name it in one"):
        smc.read(io.StringIO(TABLE), ["y", "shop"], categorical="shop")
    with pytest.raises(OptionError, match="Categories have no mean"):
        smc.read(io.StringIO(TABLE), categorical="shop", repeated="mean")
