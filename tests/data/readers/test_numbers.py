import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smcframe.data.readers import read
from smcframe.errors import DataError


def table(*cells, separator=","):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("year", "y"), *enumerate(cells, 2001)])
    return text.getvalue()


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "cells",
    [
        ("1,234.5", "-7.25", "1,000,000"),
        ("1.234,5", "-7,25", "1.000.000"),
        ("1 234,5", "-7,25", "1\xa0000\u202f000"),
        ("1'234.50", "\u22127.25", "1\u2019000\u2019000"),
        ("1,234.5", "(7.25)", "10,00,000"),
        ("$1,234.50", "-$7.25", "$1,000,000.00"),
        ("1234,5 €", "7,25- €", "1000000 €"),
        ("1234.5%", "-7.25%", "+1000000%"),
        ("1.2345E+03", "-.725e1", "1.0D+06"),
        ("\uff11\uff12\uff13\uff14\uff0e\uff15", "\uff0d\uff17\uff0e\uff12\uff15", "1e6"),
    ],
    ids=ascii,
)
def test_spellings_of_numbers(load, cells, separator):
    assert load(table(*cells, separator=separator)).y.tolist() == [1234.5, -7.25, 1e6]


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=20),
    st.sampled_from([",.", ";,", ";.", "\t,", " ."]),
)
def test_every_float_comes_back_exactly(values, marks):
    frame = pd.DataFrame({"y": values}, pd.RangeIndex(2001, 2001 + len(values), name="year"))
    text = frame.to_csv(sep=marks[0], decimal=marks[1])
    assert read(io.StringIO(text), decimal=marks[1]).y.tolist() == values


@pytest.mark.parametrize("separator", ",;")
def test_one_comma_before_three_digits_is_never_guessed(load, separator):
    text = table("987", "1,234", separator=separator)
    with pytest.raises(DataError, match=r"row 3, column 'y': '1,234' is ambiguous.*--decimal"):
        load(text)
    assert load(text, decimal=".").y.tolist() == [987, 1234]
    assert load(text, decimal=",").y.tolist() == [987, 1.234]


def test_a_point_before_three_digits_is_decimal_unless_the_file_suggests_thousands(load):
    assert load(table("1.234", "5.678")).y.tolist() == [1.234, 5.678]
    for text in (table("1.234", "5.678", separator=";"), table("963", "1.120")):
        with pytest.raises(DataError, match="ambiguous"):
            load(text)


def test_a_point_that_nothing_confirms_is_pointed_out_where_it_could_mark_thousands(load):
    text = table("9.059", "10.955", separator="\t")
    assert load(text, warns=r"row 2.*'9.059'.*--decimal").y.tolist() == [9.059, 10.955]
    assert load(text, decimal=",").y.tolist() == [9059, 10955]
    assert load(table("9.059", "0.955", separator="\t")).y.tolist() == [9.059, 0.955]


def test_other_cells_settle_the_decimal_mark(load):
    assert load(table("1,234", "0,567")).y.tolist() == [1.234, 0.567]
    assert load("year;y;z\n2001;1.234;0,5\n2002;5.678;1,5\n").y.tolist() == [1234, 5678]


@pytest.mark.parametrize("cell", ["", " ", "NA", "n/a", "NaN", "NULL", "None", "#N/A", "-", ".", "..", "?", "\u2014"])
@pytest.mark.parametrize("row", range(3))
def test_usual_missing_values(load, cell, row):
    cells, expected = ["1.5", "2.5", "3.5"], [1.5, 2.5, 3.5]
    cells[row], expected[row] = cell, np.nan
    np.testing.assert_array_equal(load(table(*cells)).y, expected)


def test_a_users_own_missing_values(load):
    frame = load(table("1.5", "-999", "-999.00", "Broken", "999"), missing=[-999, "broken"])
    np.testing.assert_array_equal(frame.y, [1.5, np.nan, np.nan, np.nan, 999])


def test_an_undeclared_code_is_kept_and_announced(load):
    assert load(table("1.5", "-999", "2"), warns="row 3.*--missing -999").y.tolist() == [1.5, -999, 2]


@pytest.mark.parametrize("cell", ["1O.5", "12l", "1.2.3", "1d5", "twelve", "#DIV/0!", "inf", "1e999", "7,5", "3 4"])
@pytest.mark.parametrize("row", range(4))
def test_a_bad_cell_is_named_wherever_it_is(load, cell, row):
    cells = ["1.5", "2.5", "3.5", "4.5"]
    cells[row] = cell
    with pytest.raises(DataError, match=re.escape(f"row {row + 3}, column 'y': '{cell}'")):
        load("A title\n" + table(*cells))


def test_a_bad_cell_is_named_among_many_good_ones(load):
    rows = [f"{n},{n % 97}.5\n" for n in range(70_000)]
    rows[66_001] = "66001,4..5\n"
    with pytest.raises(DataError, match=re.escape("row 66003, column 'y': '4..5'")):
        load("n,y\n" + "".join(rows))


def test_a_bound_asks_for_a_censored_model(load):
    with pytest.raises(DataError, match=r"row 3, column 'y': '<0\.5'.*censored model.*'<0\.5' in row 4"):
        load(table("1.5", "<0.5", "<0.5"))


def test_mixed_units_are_refused(load):
    with pytest.raises(DataError, match="'7M' is not in 'k'"):
        load(table("5k", "6k", "7M"))


def test_a_bad_cell_in_another_column_does_no_harm(load):
    assert load("year,y,z\n2001,1,5\n2002,2,x5\n2003,4,6\n", "y").y.tolist() == [1, 2, 4]


def test_a_logical_column_is_read_when_asked_for(load):
    assert load("y,law\n1.5,FALSE\n2.5,TRUE\n3.5,true\n", ["y", "law"]).law.tolist() == [0, 1, 1]


@pytest.mark.parametrize("note", ["", "revised"])
def test_a_number_cut_in_two_is_not_hidden_by_a_column_of_notes(load, note):
    content = "month,y,note\n2024-01,987,\n2024-02,1,234,{}\n2024-03,999,strike\n2024-04,950,\n"
    with pytest.raises(DataError, match=r"row 3 has .* put quotes"):
        load(content.format(note), "y")
    assert load(content.replace("1,234,{}", "1234,cold,wet"), "y")["y"].tolist() == [987, 1234, 999, 950]


def monthly(header, rows):
    return "\n".join([f"month,{header}", *(f"2024-0{n},{row}" for n, row in enumerate(rows.split("|"), 1))]) + "\n"


@pytest.mark.parametrize(
    ("header", "rows", "cut"),
    [
        ("y,note", "987,|1,234|999,strike|950,", "1,234"),
        ("y,note", "987|1,234|999|950", "1,234"),
        ("y,note", "987|1,234|1,999|1,950", "1,234"),
        ("y,note", ",|1,234|1,999|1,950", "1,234"),
        ("y,event", "987,|1,234|999,strike|950,", "1,234"),
        ("y,event", "987,|-1,234.5|999,|950,", "-1,234.5"),
        ("y,event", "9.5,fair|1,5|9.9,strike|9.1,", "1,5"),
        ("y,z,event", "987,5,fair|1,234,-6|999,7,strike|950,8,", "1,234"),
        ("y,event,by", "987,fair,me|1,234,strike|999,flood,you|950,,", "1,234"),
    ],
)
def test_a_number_cut_in_two_is_pointed_out_when_its_row_leaves_out_a_last_cell(load, header, rows, cut):
    load(monthly(header, rows), "y", warns=f"row 3, column 'y': '{cut}' was read as two cells.*put quotes")


def test_a_number_cut_in_two_by_a_space_is_pointed_out(load):
    load("year y note\n2001 987 fair\n2002 1 234\n2003 999 strike\n", "y", warns="row 3, column 'y': '1 234'")


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("y,note", '987.5|"1,234.5"|999,strike|950'),
        ("y,note", "987,|990,1|999,strike|950,2020"),
        ("y,z", "120,345|130,350|125,|1,360"),
        ("y,z", "120,345|130,350|125|140,x5"),
        ("y,z", "120,|130,350|125,|140,"),
        ("y,z", "1,345|2,350|1,360|3,355"),
    ],
)
def test_neighbours_that_are_two_numbers_are_read_in_silence(load, header, rows):
    assert len(load(monthly(header, rows), "y")) == 4


def test_a_row_of_nines_far_above_all_else_is_pointed_out(load):
    assert load("y\n2\n9999\n3\n", warns="row 3.*--missing 9999")["y"].tolist() == [2, 9999, 3]
    assert load("y\n8000\n9999\n7000\n")["y"].tolist() == [8000, 9999, 7000]
