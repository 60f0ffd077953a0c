"""Separators, encodings, layouts and sources. Each form must give the clean file's result."""

import gzip
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from smcframe.data.readers import read
from smcframe.errors import DataError, OptionError, StorageError, UnknownNameError

HEAD = "month,sales,rate\n"
BODY = "2023-11,1120,0.5\n2023-12,963,-1.25\n2024-01,1210,3.75\n2024-02,87,12.5\n"
CLEAN = HEAD + BODY
EXPECTED = pd.DataFrame(
    {"sales": [1120.0, 963, 1210, 87], "rate": [0.5, -1.25, 3.75, 12.5]},
    pd.period_range("2023-11", periods=4, freq="M", name="month"),
)
FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": EXPECTED.reset_index().to_string(index=False),
    "space after comma": CLEAN.replace(",", ", "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "decimal commas in quotes": EXPECTED.to_csv(decimal=","),
    "all quoted": EXPECTED.to_csv(quoting=1),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "Windows": CLEAN.replace("\n", "\r\n"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "title": "Sales, by month\n\n" + CLEAN,
    "padded title": "Sales 2024,,\n,,\n" + CLEAN,
    "export details": "Exported,2024-03-01\nRows,4\n\n" + CLEAN,
    "comments": "# from the shop\n" + CLEAN.replace("2024-01", "# new till\n2024-01"),
    "notes": CLEAN + "\nSource: Statistics Office, table 7\n* provisional\n",
    "notes without a gap": CLEAN + "Figures are provisional,,\n",
    "empty rows": HEAD + "\n" + BODY.replace("2024-01", ",,\n  \n2024-01") + "\n,,\n",
    "units": HEAD + ",(kg),%\n" + BODY,
    "dashes for units": HEAD + ",-,-\n" + BODY,
    "groups above the names": ",Shop,Bank\n" + CLEAN,
    "a column of remarks": CLEAN.replace("\n", ',"checked,\ntwice"\n'),
    "Markdown": "".join(f"| {row.replace(',', ' | ')} |\n" for row in [HEAD.strip(), "---,---,---", *BODY.split()]),
    "newest first": EXPECTED[::-1].to_csv(),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(load, form):
    assert_frame_equal(load(FORMS[form]), EXPECTED)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((each, "Größe") for each in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("cp1252", "Température €"),
    ],
)
def test_encodings_are_recognised(load, encoding, name):
    frame = load(CLEAN.replace("sales", name).encode(encoding))
    assert_frame_equal(frame, EXPECTED.rename(columns={"sales": name}))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp932", "売上高"), ("cp1251", "Продажи"), ("cp1250", "Sprzedaż"), ("gb18030", "销售额")],
)
def test_a_code_page_is_found_from_the_name_asked_for_or_is_given(load, encoding, name):
    content = CLEAN.replace("sales", name).encode(encoding)
    assert load(content, name)[name].tolist() == EXPECTED.sales.tolist()
    assert list(load(content, encoding=encoding)) == [name, "rate"]


def test_a_code_page_must_hold_every_name_asked_for(load):
    content = CLEAN.replace("sales", "Größe").replace("rate", "Sprzedaż").encode("cp1250")
    np.testing.assert_array_equal(load(content, ["größe", "sprzedaż"]), EXPECTED)


def test_a_wrong_encoding_is_refused(load):
    with pytest.raises(DataError, match="row 1 is not utf-8"):
        load(CLEAN.replace("sales", "Größe").encode("cp1252"), encoding="utf-8")


def test_a_guessed_code_page_is_announced(load):
    frame = load(CLEAN.replace("sales", "月別の売上高").encode("cp932"), warns="--encoding")
    np.testing.assert_array_equal(frame, EXPECTED)


def test_a_total_is_left_out_with_a_warning(load):
    assert_frame_equal(load(CLEAN + "Total,3380,15.5\n", warns="row 6.*total"), EXPECTED)


def test_header_and_last_row_can_be_given(load):
    assert_frame_equal(load("1,2,3\n" + CLEAN + "4,5,6\n", header=2, last_row=6), EXPECTED)


def test_names_match_in_any_case_and_come_back_as_asked_for(load):
    frame = load(" MONTH ,Net Sales,RATE\n" + BODY, ["rate", "net_sales"], time="month")
    assert list(frame) == ["rate", "net_sales"]
    np.testing.assert_array_equal(frame, EXPECTED[["rate", "sales"]])


def test_a_file_with_no_header_keeps_its_first_row(load):
    assert load(BODY).to_dict("list") == {
        "column2": [1120, 963, 1210, 87],
        "column3": [0.5, -1.25, 3.75, 12.5],
    }
    assert load(BODY, 3).index.equals(EXPECTED.index)


@pytest.mark.parametrize(
    "text", ["y\n1.5\n-2\n30.25\n", "1.5\n-2\n30.25", "y\n1,5\n-2\n30,25\n", "Yield\n\ny\n1.5\n-2\n30.25"]
)
def test_a_single_column(load, text):
    frame = load(text)
    assert frame.to_numpy().tolist() == [[1.5], [-2], [30.25]]
    assert frame.index.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "text",
    [
        '"","a","b"\n"1",1.5,7\n"2",2.5,3\n"3",0.5,4\n',
        '"a" "b"\n"1" 1.5 7\n"2" 2.5 3\n"3" 0.5 4\n',
        ",a,b\n0,1.5,7\n1,2.5,3\n2,0.5,4\n",
        "# a b\n1.5e+00 7.0e+00\n2.5e+00 3.0e+00\n5.0e-01 4.0e+00\n",
    ],
)
def test_files_from_r_pandas_and_numpy(load, text):
    assert load(text).to_dict("list") == {"a": [1.5, 2.5, 0.5], "b": [7, 3, 4]}


def test_with_no_times_an_empty_row_keeps_its_place(load):
    np.testing.assert_array_equal(load("y\n1\n\n3\n4\n", warns="row 3").y, [1, np.nan, 3, 4])
    assert load("y\n1\n\n3\n4\n", skipped="ignore").y.tolist() == [1, 3, 4]


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("y\noops\n1\n2\n", "row 1.*title"),
        ("name,2021,2022,2023\nsales,5,7,6\n", "times for names"),
        (CLEAN + "2024-03,5\n", "row 6 ends before column 'rate'"),
    ],
)
def test_a_doubtful_layout_is_announced(load, text, warns):
    assert len(load(text, warns=warns))


@pytest.mark.parametrize("text", ["1,5\n7,25\n3,1\n", "y\n1,5\n2,25\n3,1\n", "101,5\n103,25\n107,1\n"])
def test_two_columns_or_one_decimal_comma_is_asked(load, text):
    with pytest.raises(DataError, match=r"ambiguous.*--separator.*--decimal"):
        load(text)
    assert (load(text, decimal=",").to_numpy() % 1).ravel() == pytest.approx([0.5, 0.25, 0.1])
    assert load(text, 2, separator=",").to_numpy().ravel().tolist() == [5, 25, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEAD, "no rows of numbers"),
        (CLEAN.replace("1210", "1,210"), "row 4 has 4 cells"),
        (CLEAN.replace("963", '"963'), "row 3 has a quotation mark that is not closed"),
        (CLEAN.replace("963,", "").replace(",", " "), "row 3 has 2 cells"),
        (CLEAN.replace("rate", "sales"), "columns 2, 3 are all named 'sales'"),
        ("<!DOCTYPE html><p>404", "web page"),
        (b"%PDF-1.7", "PDF"),
        (bytes(range(256)), "neither text nor a workbook"),
    ],
)
def test_what_is_no_table_is_refused_with_its_cause(load, content, message):
    with pytest.raises(DataError, match=message):
        load(content)


def test_misspelt_names_get_a_suggestion(load, save):
    with pytest.raises(UnknownNameError, match="Did you mean 'sales'"):
        load(CLEAN, "sails")
    with pytest.raises(StorageError, match=r"Did you mean 'data\.csv'"):
        read(save(CLEAN).with_name("date.csv"))


@pytest.mark.parametrize(
    "option",
    [
        {"decimal": ";"},
        {"separator": "ab"},
        {"encoding": "klingon"},
        {"header": -1},
        {"skipped": "drop"},
        {"sheet": 1},
    ],
    ids=str,
)
def test_a_bad_option_is_named(load, option):
    with pytest.raises(OptionError, match=f"--{next(iter(option))}"):
        load(CLEAN, **option)


def test_open_files():
    assert_frame_equal(read(io.StringIO(CLEAN)), EXPECTED)
    assert_frame_equal(read(io.BytesIO(CLEAN.encode("utf-16"))), EXPECTED)


def test_standard_input():
    code = "from smcframe.data.readers import read; print(read('-').to_csv(lineterminator=' '))"
    piped = FORMS["decimal commas"].encode("utf-16")
    done = subprocess.run([sys.executable, "-c", code], input=piped, capture_output=True, check=True)
    assert done.stdout.decode().split() == EXPECTED.to_csv().split()
