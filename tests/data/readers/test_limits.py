import gzip
import io
import zipfile

import pytest

from smcframe.data.readers import read
from smcframe.data.readers.limits import LIMITS
from smcframe.errors import DataError


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "1," * 20_000 + "1\n", "16,384 columns"),
        (lambda: "1" * 1_000_001, "1,000,000 characters in a line"),
        (lambda: ("1," * 10_000 + "1\n") * 5_000, "50,000,000 cells"),
        (lambda: "a title\n" * 10_001 + "n,y\n" + "1,2.5\n" * 5_000, "10,000 rows above or below"),
        (lambda: gzip.compress(gzip.compress(b"1\n2\n")), "gzip file inside another"),
    ],
)
def test_past_a_limit_comes_a_refusal(load, make, message):
    with pytest.raises(DataError, match=message):
        load(make())


def test_filling_skipped_periods_is_limited_too(load):
    with pytest.raises(DataError, match=r"skipped periods.*50,000,000 cells"):
        load("time,y\n1,5\n2,5\n3,5\n90000000000,5\n", skipped="fill")


def test_size_is_limited_however_the_bytes_arrive(load, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes", 10_000)
    large, packed = b"1\n" * 10_000, io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", large)
    for content in (large, gzip.compress(large), packed.getvalue()):
        with pytest.raises(DataError, match="10,000 bytes"):
            load(content)
    with pytest.raises(DataError, match="10,000 bytes"):
        read(io.BytesIO(large))


def test_a_wide_file_within_the_limit_is_read(load):
    rows = [[f"y{i}" for i in range(1000)], *([f"{i}.{row}" for i in range(1000)] for row in (5, 25, 75))]
    assert load("\n".join(map(",".join, rows))).y999.tolist() == [999.5, 999.25, 999.75]


def test_a_long_gap_at_the_end_is_not_counted_as_notes(load):
    assert len(load("y,z\n" + "1.5,2\n" * 100 + "NA,NA\n" * 10_001)) == 10_101
