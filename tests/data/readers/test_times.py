import numpy as np
import pandas as pd
import pytest

from smcframe.errors import DataError

DAYS = pd.date_range("2023-12-30", periods=4)
MONTHS = pd.period_range("2023-11", periods=4, freq="M")
QUARTERS = pd.period_range("2023Q3", periods=4, freq="Q")
NAN = np.nan


def table(cells, name="date"):
    return f"{name};y\n" + "".join(f"{cell};{row}.5\n" for row, cell in enumerate(cells))


def holds(frame, times):
    return list(frame.index) == list(times) and frame.y.tolist() == [row + 0.5 for row in range(len(times))]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d %b %Y"),
        *("%d-%b-%Y", "%d%b%Y", "%B %d, %Y", "%a, %d %b %Y", "%Y-%m-%d 00:00:00", "%Y-%m-%dT00:00:00Z"),
    ],
)
def test_spellings_of_days(load, spelling):
    assert holds(load(table(DAYS.strftime(spelling))), DAYS)


@pytest.mark.parametrize(
    "cells",
    [
        *(MONTHS.strftime(each) for each in ("%Y-%m", "%Y/%m", "%Y%m", "%YM%m", "%Y.%m", "%Y:%m", "%m/%Y")),
        *(MONTHS.strftime(each) for each in ("%m.%Y", "%b %Y", "%B %Y", "%Y %b", "%b-%Y", "%Y-%m-15")),
        MONTHS.strftime("%Y-%m-01"),
        MONTHS.strftime("%Y-%m-%d"),
        ["2023.11", "2023.12", "2024.1", "2024.2"],
        ["November 2023", "Dez. 2023", "janvier 2024", "févr. 2024"],
        ["2023年11月", "2023年12月", "2024年1月", "2024年2月"],
    ],
    ids=lambda cells: ascii(cells[-1]),
)
def test_spellings_of_months(load, cells):
    assert holds(load(table(cells, "Month")), MONTHS)


@pytest.mark.parametrize(
    "cells",
    [
        *(QUARTERS.strftime(each) for each in ("%YQ%q", "%Y-Q%q", "%Y q%q", "Q%q %Y", "Q%q/%Y", "%qQ%Y")),
        *(QUARTERS.strftime(each) for each in ("%Y-%q", "%Y.%q", "%Y:%q", "%Y-%m-%d", "%Y-%m")),
        QUARTERS.to_timestamp().strftime("%Y-%m-%d"),
        ["2023-III", "2023-IV", "2024-I", "2024-II"],
    ],
    ids=lambda cells: cells[-1],
)
@pytest.mark.parametrize("name", ["date", "quarter"])
def test_spellings_of_quarters(load, cells, name):
    assert holds(load(table(cells, name)), QUARTERS)


@pytest.mark.parametrize(
    ("name", "cells", "times"),
    [
        ("year", ["1999", "2000", "2001"], [1999, 2000, 2001]),
        ("date", ["1999-12-31", "2000-12-31", "2001-12-31"], [1999, 2000, 2001]),
        ("year", ["2001/02", "2002/03", "2003/04"], [2001, 2002, 2003]),
        ("time", ["0.5", "1.7", "2.0", "5.5"], [0.5, 1.7, 2.0, 5.5]),
        ("date", ["2020-W53", "2021-W01"], pd.period_range("2020-12-28", periods=2, freq="W")),
        ("week", ["2020-53", "2021-01"], pd.period_range("2020-12-28", periods=2, freq="W")),
        ("date", ["2023H2", "2024H1"], pd.period_range("2023Q3", periods=2, freq="2Q")),
        ("when", MONTHS.strftime("%Y%m"), MONTHS),
        ("year;month", MONTHS.strftime("%Y;%m"), MONTHS),
        ("Year;Period", MONTHS.strftime("%Y;M%m"), MONTHS),
        ("year;month", ["2023;Nov", ";Dec", "2024;Jan", ";Feb"], MONTHS),
        ("year;quarter", QUARTERS.strftime("%Y;%q"), QUARTERS),
        ("day;month;year", DAYS.strftime("%d;%m;%Y"), DAYS),
        (
            "date;time",
            ["1/31/2024;11:30 PM", "2/1/2024;12:00 AM"],
            pd.date_range("2024-01-31 23:30", periods=2, freq="30min"),
        ),
        (
            "date",
            ["2020-03-29T01:00+01:00", "2020-03-29T03:00+02:00"],
            pd.date_range("2020-03-29", periods=2, freq="h", tz="UTC"),
        ),
        (
            "timestamp",
            ["1701010000", "1701010060"],
            pd.to_datetime([1701010000, 1701010060], unit="s", utc=True),
        ),
    ],
)
def test_other_times(load, name, cells, times):
    assert holds(load(table(cells, name)), times)


@pytest.mark.parametrize(("head", "spelling"), [("", "%Y %m"), ("month y\n", "%b %Y"), ("", "%Y %b")])
def test_a_year_and_a_month_apart_in_a_whitespace_file(load, head, spelling):
    frame = load(head + "".join(f"{cell} 1.5\n" for cell in MONTHS.strftime(spelling)))
    assert list(frame.index) == list(MONTHS)
    assert frame.shape == (4, 1)


def test_what_was_assumed_of_a_date_is_announced(load):
    assert holds(load(table(range(45290, 45294)), warns="2023-12-30"), DAYS)
    century = pd.period_range("1999-11", periods=4, freq="M")
    assert holds(load(table(century.strftime("%b-%y")), warns="1999 to 2000"), century)
    assert holds(load(table(["Jan", "Feb", "Apr"], "month"), warns="file's order"), [1, 2, 3])


def test_day_or_month_first_is_asked(load):
    text = table(["01/01/2024", "01/02/2024", "01/03/2024"])
    with pytest.raises(DataError, match=r"row 3.*'01/02/2024' is ambiguous.*--day-first.*--month-first"):
        load(text)
    assert holds(load(text, day_first=True), pd.period_range("2024-01", periods=3, freq="M"))
    assert holds(load(text, day_first=False), pd.date_range("2024-01-01", periods=3))


@pytest.mark.parametrize("cell", ["2023-02-30", "2024-O1-01", "2024-13-01", "", "soon", "2024Q1"])
@pytest.mark.parametrize("row", range(4))
def test_a_bad_date_is_named_wherever_it_is(load, cell, row):
    cells = list(DAYS.strftime("%Y-%m-%d"))
    cells[row] = cell
    with pytest.raises(DataError, match=f"row {row + 2}, column 'date': '{cell}'"):
        load(table(cells))


def test_rows_out_of_order_are_sorted_and_named(load):
    frame = load(table(["2024-01", "2024-03", "2024-02", "2024-04"]), warns="row 4.*sorted")
    assert frame.y.tolist() == [0.5, 2.5, 1.5, 3.5]


@pytest.mark.parametrize(
    ("rule", "middle"), [("first", [1.5]), ("last", [2.5]), ("mean", [2]), ("sum", [4]), ("keep", [1.5, 2.5])]
)
def test_a_repeated_date_is_refused_until_a_rule_is_given(load, rule, middle):
    text = table(["2024-01", "2024-02", "2024-02", "2024-03"])
    with pytest.raises(DataError, match=r"row 4.*'2024-02' is repeated from row 3.*--repeated"):
        load(text)
    assert load(text, repeated=rule).y.tolist() == [0.5, *middle, 3.5]


@pytest.mark.parametrize(
    "times",
    [
        pd.period_range("2023-11", periods=8, freq="M"),
        pd.period_range("2023Q3", periods=8, freq="Q"),
        *(pd.date_range("2023-11-01", periods=8, freq=each) for each in ("MS", "ME", "BME", "W", "D", "h")),
        pd.RangeIndex(1990, 1998),
        pd.Index(1949 + np.arange(8) / 12).round(3),
    ],
    ids=lambda times: str(times[1]),
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_skipped_period_does_not_shift_the_season(load, times, order):
    head, *rows = table(times).splitlines(keepends=True)
    text = head + "".join((rows[:2] + rows[3:])[::order])
    frame = load(text, decimal=".", warns="skips")
    np.testing.assert_array_equal(frame.y, [0.5, 1.5, NAN, 3.5, 4.5, 5.5, 6.5, 7.5])
    assert len(load(text, decimal=".", skipped="ignore")) == 7


def test_trading_days_are_left_alone_unless_asked(load):
    days = pd.bdate_range("2024-01-01", periods=15)
    assert holds(load(table(days)), days)
    assert list(load(table(days), skipped="fill", warns="skips").index) == list(pd.date_range(days[0], days[-1]))


def test_holidays_among_working_days_get_rows_and_weekends_do_not(load):
    days = pd.bdate_range("2024-01-01", periods=15)
    found = load(table(days.delete([4, 5, 11])), skipped="weekdays", warns="skips 2024-01-05 to 2024-01-08")
    assert list(found.index) == list(days)
    assert list(np.flatnonzero(found.isna())) == [4, 5, 11]
    assert holds(load(table(days), skipped="weekdays"), days)


@pytest.mark.parametrize(
    "times",
    [["2024-01-05", "2024-01-06"], ["2024-01", "2024-02"], ["2024-01-02 10:00", "2024-01-02 11:00"], [0.5, 1.5]],
)
def test_other_times_have_no_weekdays_to_fill(load, times):
    with pytest.raises(DataError, match="Monday to Friday"):
        load(table(times), skipped="weekdays")


def test_a_mistyped_year_does_not_add_centuries_of_gaps(load):
    assert len(load(table(["2024-01", "2024-02", "2024-03", "2204-04"]), warns="jumps from 2024-03")) == 4


def test_the_time_column_can_be_chosen_or_declined(load):
    text = "year,age,y\n2001,30,5\n2002,31,6\n"
    assert load(text, "y", time="age").index.tolist() == [30, 31]
    assert list(load(text, time=False)) == ["year", "age", "y"]


@pytest.mark.parametrize("name", ["when", "When", "date"])
def test_serial_numbers_under_a_name_for_dates_are_times_and_not_values(load, name):
    found = load(f"{name},y\n45292,1\n45293,2\n45294,4\n", warns="spreadsheet's number")
    assert list(found) == ["y"] and list(found.index) == list(pd.date_range("2024-01-01", periods=3))


def test_a_count_named_like_time_stays_a_value(load):
    assert list(load("n,y\n5,1\n9,2\n4,3\n")) == ["n", "y"]


def test_a_code_for_missing_values_does_not_apply_to_times(load):
    assert holds(load(table([0, 1, 2], "time"), missing=0), [0, 1, 2])
