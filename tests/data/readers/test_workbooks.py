import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from smcframe.errors import DataError, UnknownNameError

VALUES = [1.234, 0.1 + 0.7, None, 1200]
TABLE = [["Date", "y"], *([datetime.date(2024, month, 1), y] for month, y in enumerate(VALUES, 1))]
EXPECTED = pd.DataFrame({"y": VALUES}, pd.period_range("2024-01", periods=4, freq="M", name="Date"))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "sheets",
    [
        {"Data": TABLE},
        {"Data": [["Yield by month"], [], *TABLE, [], ["Source: the farm"]]},
        {"Data": [[], *([None, *row] for row in TABLE)]},
        {"Notes": [["Read me"], ["Made in", 2024]], "Empty": [], "Data": TABLE},
        {"Data": [[str(cell or "n/a") for cell in row] for row in TABLE]},
    ],
    ids=["clean", "title and note", "offset", "later sheet", "stored as text"],
)
def test_each_form_gives_the_clean_result(load, sheets):
    assert_frame_equal(load(workbook(**sheets)), EXPECTED, check_exact=True)


def test_the_decimal_option_does_not_touch_stored_numbers(load):
    assert_frame_equal(load(workbook(Data=TABLE), decimal=","), EXPECTED, check_exact=True)


def test_choosing_a_sheet(load):
    content = workbook(North=TABLE, South=[["z"], [1], [2], [4]])
    assert_frame_equal(load(content, warns="'South'.*--sheet"), EXPECTED)
    for option in ({"sheet": "south"}, {"sheet": 2}, {"columns": "z"}):
        np.testing.assert_array_equal(load(content, **option).z, [1, 2, 4])
    with pytest.raises(UnknownNameError, match="Did you mean 'South'"):
        load(content, sheet="Souht")


@pytest.mark.parametrize(
    ("cell", "message"),
    [("#DIV/0!", "not a number"), ("<0.5", "censored"), ("=B2+1", "formula with no saved value")],
)
def test_a_bad_cell_is_never_a_gap(load, cell, message):
    with pytest.raises(DataError, match=f"row 6, column 'y'.*{message}"):
        load(workbook(Data=[*TABLE, [datetime.date(2024, 5, 1), cell]]))


def test_times_that_drift_are_rounded_but_true_milliseconds_are_kept(load):
    def times(start, step):
        stamps = [start + row * step for row in range(30)]
        return stamps, load(workbook(Data=[["date", "y"], *([each, 1.5] for each in stamps)])).index

    start, hour, millisecond = datetime.datetime(2024, 1, 1), datetime.timedelta(hours=1), datetime.timedelta(0, 0.001)
    assert list(times(start, hour - millisecond / 8)[1]) == list(pd.date_range(start, periods=30, freq="h"))
    for stamps, found in (times(start, millisecond), times(start + 250 * millisecond, hour)):
        assert list(found) == stamps


def test_a_damaged_workbook(load):
    with pytest.raises(DataError, match="damaged"):
        load(workbook(Data=TABLE)[:-200])


def test_a_far_cell_is_refused_before_its_rectangle_is_made(load):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(file)
    with pytest.raises(DataError, match="limit of 50,000,000 cells"):
        load(file.getvalue())


def test_a_mark_in_a_text_cell_is_not_settled_by_the_stored_numbers(load):
    def sheet(*cells):
        return workbook(Data=[["kms", "price"], *([cell, 0.25] for cell in cells)])

    content = sheet("9.059", "7.685", "10.955")
    assert load(content, warns=r"'9\.059'.*--decimal")["kms"].tolist() == [9.059, 7.685, 10.955]
    assert load(content, decimal=",").to_dict("list") == {"kms": [9059, 7685, 10955], "price": [0.25] * 3}
    assert load(sheet("9.059", "1.210.955", 963))["kms"].tolist() == [9059, 1210955, 963]
    load(sheet(963, "9.059", 1120), warns=r"'9\.059'.*--decimal")
    for cells in (("9.059", "963", "1.120"), ("9,059", "7,685", "10,955")):
        with pytest.raises(DataError, match=r"9.059.*ambiguous"):
            load(sheet(*cells))
