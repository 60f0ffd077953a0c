"""Made-up files in the shapes that agencies and instruments publish. Each must give the series that went in."""

import itertools

import numpy as np
import pandas as pd
import pytest

from smcframe.data.readers import read
from smcframe.errors import DataError, UnknownNameError

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.errors.SmcWarning")

Y = [round(20.25 + 1.5 * i - 7 * (i % 3), 2) for i in range(24)]
DAYS = pd.date_range("2019-04-20", periods=24)
HOURS = pd.date_range("2019-04-20 15:00", periods=24, freq="h")
MONTHS = pd.period_range("2018-01", periods=24, freq="M")
QUARTERS = pd.period_range("2014Q1", periods=24, freq="Q")
YEARS = pd.RangeIndex(1990, 2014)
NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"


def lines(form, times):
    """A line for each time `t`, with its value `y` and its position `i`."""
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    return "".join(form.format(t=t, y=y, i=i) + "\n" for i, (t, y) in enumerate(zip(times, Y, strict=False)))


def across(form, times, mark=","):
    return lines(form, times).strip("\n").replace("\n", mark)


def years_down(head, mark, tail="", parts=12, first=2018):
    rows = np.reshape(Y, (-1, parts))
    return head + "".join(mark.join(map(str, [year, *row])) + tail + "\n" for year, row in enumerate(rows, first))


PROSE = "The pump at the upper hut was out of order from 14 to 19 in the spring of 2012 and was replaced.\n"
STACKED = (
    '"Title","Widgets"\n"CDID","WX01"\n"PreUnit",""\n"Unit","%"\n"Release date","14-02-2020"\n"Important notes",\n'
    '"2018","1.5"\n"2019","2.5"\n'
    + "".join(f'"{each.year} Q{each.quarter}","3.5"\n' for each in QUARTERS[-8:])
    + lines('"{t:%Y %b}","{y}"', MONTHS).upper()
)
FACTORS = (
    "This file was made from the 201912 database.\nThe 1-month bill is from Bank, Inc.\n\n,Mkt-RF,RF\n"
    + lines("{t:%Y%m},  {y},  0.22", MONTHS)
    + "\n Annual Factors: January-December \n,Mkt-RF,RF\n  2018,  9.5,  3.1\n  2019,  8.5,  3.5\n\nCopyright 2020 Us\n"
)
WIDE = f"Province,Country,Lat,Long,{across('{t.month}/{t.day}/{t:%Y}', DAYS)}\n" + "".join(
    f"{place},1.5,-3.25,{across(form, DAYS)}\n"
    for place, form in [(",Land A", "{i}"), (",Land C", "{y}"), ("North,Land D", "7"), ("South,Land D", "{y}")]
)
# The text, the column to ask for, and its times.
FILES = {
    "comments with numbers": (
        "".join(f"# {PROSE}" for _ in range(40))
        + "#       decimal  monthly\n#       date     average\n"
        + lines(" {t:%Y}  {t.month}  {t:%Y}.{i:04}  {y}  -1", MONTHS),
        4,
        MONTHS,
    ),
    "comments after a percent sign": (
        f"% {PROSE}%\n% Year, Month, Anomaly\n\n" + lines("{t:%Y %m} {y}", MONTHS),
        3,
        MONTHS,
    ),
    "names in a comment": (
        "# 260: 5.180 52.100 1.9 Station\n#\n# STN,YYYYMMDD,   TG\n\n" + lines("  260,{t:%Y%m%d},  {y}", DAYS),
        "TG",
        DAYS,
    ),
    "names and units in comments": (
        "#YY  MM DD hh mm WSPD\n#yr  mo dy hr mn m/s\n" + lines("{t:%Y %m %d %H %M} {y}", HOURS),
        "WSPD",
        HOURS,
    ),
    "quoted prose and three rows of names": (
        f'"{PROSE.strip()}"\n' * 30
        + "  Yr, Mo, Date, CO2,seasonally\n    ,   ,     ,    , adjusted\n    ,   , Excel,[ppm],[ppm]\n"
        + lines("{t:%Y, %m}, 4{i:04}, {y}, 1.5", MONTHS),
        "CO2",
        MONTHS,
    ),
    "a row of formats": (
        "# Gauge 12\n#\nagency_cd\tsite_no\tdatetime\t101_00060\t101_00060_cd\n5s\t15s\t20d\t14n\t10s\n"
        + lines("XYZ\t00112233\t{t:%F}\t{y}\tA", DAYS),
        "101_00060",
        DAYS,
    ),
    "a row of formats over years": ("year\tflow\n4s\t12n\n" + lines("{t}\t{y}", YEARS), "flow", YEARS),
    "a logger's four rows": (
        '"TOA5","Hut","CR1000","1234","Std.32","CPU:a.CR1","5678","Hourly"\n"TIMESTAMP","RECORD","AirT_Avg"\n'
        '"TS","RN","Deg C"\n"","","Avg"\n' + lines('"{t:%F %T}",{i},{y}', HOURS),
        "AirT_Avg",
        HOURS,
    ),
    "tickers under the names": (
        "Price,Close,Volume\nTicker,ABC,ABC\nDate,,\n" + lines("{t:%F},{y},1200", DAYS),
        "Close",
        DAYS,
    ),
    "metadata under the names": (
        ";BB.D.USD;BB.D.USD_FLAGS\n;Kurs / 1 EUR = ... USD;\nEinheit;USD;\nStand vom;12.01.2024 15:59:01 Uhr;\n"
        "Dezimalstellen;4;\n" + lines("{t:%F};{y};", DAYS).replace(".", ",") + ";Bemerkung: neu ab 2019;\n",
        "BB.D.USD",
        DAYS,
    ),
    "ten rows of metadata": (
        ",Jobs,Hours\nUnit,000,000\nSeries Type,Trend,Trend\nCollection Month,1,1\nSeries Start,Jan-2018,Jan-2018\n"
        "Series End,Dec-2019,Dec-2019\nNo. Obs,24,24\nSeries ID,A84423127L,A84423113X\n"
        + lines("{t:%b-%Y},{y},5", MONTHS),
        "Jobs",
        MONTHS,
    ),
    "coordinates under the names": ("date,a,b\nLatitude,52.1,53.4\n" + lines("{t:%F},{y},5", DAYS), "a", DAYS),
    "a small table above": (
        "latitude,longitude,elevation\n52.5,13.4,38.0\n\ntime,rain (mm),snow\n" + lines("{t:%FT%R},{y},0", HOURS),
        "rain (mm)",
        HOURS,
    ),
    "a small table of numbers directly above": ("lat,lon\n52.5,13.4\nyear,y\n" + lines("{t},{y}", YEARS), "y", YEARS),
    "more metadata than data": (
        "".join(f"Setting {i}: {i}.5\n" for i in range(60)) + "date,y\n" + lines("{t:%F},{y}", DAYS),
        "y",
        DAYS,
    ),
    "fields above aligned columns": (
        "Title:       Real Widgets\nDate Range:  2014-01-01 to 2019-10-01\nUnits:       Billions of 2012 Dollars\n"
        f"Notes:       {PROSE}\nDATE         VALUE\n" + lines("{t:%F}   {y}", QUARTERS),
        "value",
        QUARTERS,
    ),
    "a station's prose, names and units": (
        f"Hilltop\nLocation 450900E 207200N, Lat 51.761 Lon -1.262, 63 metres amsl\n{PROSE}"
        "   yyyy  mm   tmax    af     sun\n              degC  days   hours\n"
        + lines("   {t:%Y}  {t.month}   {y}   4   ---", MONTHS)[:-1]
        + "  Provisional\nSite closed\n",
        "tmax",
        MONTHS,
    ),
    "units that look like names": (
        "Year, Month, Day,  Extent, Source\nYYYY,  MM,  DD, 10^6 sq km, Source data: http://example.org/a\n"
        + lines("{t:%Y,  %m,  %d}, {y},\"['a.bin', 'b.bin']\"", DAYS),
        "Extent",
        DAYS,
    ),
    "a category above": ("Category: All\n\nMonth,tea: (World)\n" + lines("{t:%Y-%m},{y}", MONTHS), 2, MONTHS),
    "codes for names": (
        "Source: SDW\n,EXR.M.USD\n,Dollar/Euro\nCollection:,Average (A)\nPeriod\\Unit:,[US dollar]\n"
        + "".join(lines("{t:%Y%b},{y}", MONTHS).splitlines(keepends=True)[::-1]),
        "EXR.M.USD",
        MONTHS,
    ),
    "numbers for names": ("Yields,,(%)\nDay,1,10\n" + lines("{t:%F},0.5,{y}", DAYS), "10", DAYS),
    "maturities for names": ("Yields,,(%)\nAs of,3M,10Y\n" + lines("{t:%F},0.5,{y}", DAYS), "10Y", DAYS),
    "era dates": (
        (
            "国債金利情報,,(単位 : %)\n基準日,1年,10年\n"
            + lines("H31.{t.month}.{t.day},-,{y}", DAYS).replace("H31.5", "R1.5")
            + ",,\n※最新のデータは1日後です,,\n"
        ).encode("cp932"),
        "10年",
        DAYS,
    ),
    "eras by name": (
        "月,y\n" + lines("{t:%Y}年{t.month}月,{y}", MONTHS).replace("2018", "平成30").replace("2019", "令和元"),
        "y",
        MONTHS,
    ),
    "a quoted line break between tabs": (
        "date\ty\tnote\n" + lines("{t:%F}\t{y}\tok", DAYS).replace("ok", '"ok\nsecond line"', 1),
        "y",
        DAYS,
    ),
    "year, month and day with no names": (lines("{t:%Y;%m;%d;%Y}.{i:03}; {y}; -1.0;1", DAYS), 5, DAYS),
    "decimal years with no names": (lines("  {t}.5; {y}; 0;000", YEARS), 2, YEARS + 0.5),
    "day of the year": ("-BEGIN-\nLat 1.5\n-END-\nYEAR,DOY,T2M\n" + lines("{t:%Y,%j},{y}", DAYS), "T2M", DAYS),
    "day of the year as a day": ("Year #day Vol\n" + lines("{t:%Y %j} {y}", DAYS), "Vol", DAYS),
    "day of the year and hour with no names": (lines("{t:%Y %j} {t.hour} {y}", HOURS), 4, HOURS),
    "day of the year in one cell": ("date,y\n" + lines("{t:%Y-%j},{y}", DAYS), "y", DAYS),
    "day of the year in one number": ("date,y\n" + lines("{t:%Y%j},{y}", DAYS), "y", DAYS),
    "day of the year and a clock": ("Year,Julian,Time,y\n" + lines("{t:%Y,%j,%R},{y}", HOURS), "y", HOURS),
    "year, month, day and a clock": ("Year,Month,Day,Time,y\n" + lines("{t:%Y,%m,%d,%R},{y}", HOURS), "y", HOURS),
    "numbered columns": ("Year,a,y\n(1),(2),(3)\n" + lines("{t},{i},{y}", YEARS), "y", YEARS),
    "numbered columns over dates": ("Date,a,y\n1,2,3\n" + lines("{t:%F},{i},{y}", DAYS), "y", DAYS),
    "an index's base": ("Month,CPI\n,2015=100\n" + lines("{t:%Y-%m},{y}", MONTHS), "CPI", MONTHS),
    "a comment after the values": (
        "year y\n" + lines("{t} {y}", YEARS).replace("\n2001", " # 3 gauges\n2001"),
        "y",
        YEARS,
    ),
    "zeros that pad": (("date,y,site\n" + lines("{t:%F},{y},Bonn\0\0", DAYS)).encode() + bytes(50), "y", DAYS),
    "KOI8": (("Дата;Продажи\n" + lines("{t:%F};{y}", DAYS)).encode("koi8-r"), "Продажи", DAYS),
    "Latin-2": (("Data;Wartość\n" + lines("{t:%F};{y}", DAYS)).encode("iso8859-2"), "Wartość", DAYS),
    "financial years across": (f"Item,{across('FY{t}', YEARS)}\nSales,{across('{y}', YEARS)}\n", "Sales", YEARS),
    "stacked frequencies": (STACKED, "WX01", MONTHS),
    "a year after its quarters": (
        "period,y\n"
        + "".join(f"{t},{y}\n" + f"{t.year},9\n" * (t.quarter == 4) for t, y in zip(QUARTERS, Y, strict=True)),
        "y",
        QUARTERS,
    ),
    "a second table below": (FACTORS, "Mkt-RF", MONTHS),
    "the header over again": ("year y\n" + lines("{t} {y}", YEARS).replace("2000", "\nyear y\n2000"), "y", YEARS),
    "days across": (WIDE, "Land C", DAYS),
    "days across, by province": (WIDE, "south", DAYS),
    "years across": (
        f'"Data Source","Indicators",\n\n"Last Updated Date","2020-03-28",\n\nName,Code,{across("{t}", YEARS)},\n'
        f"Aland,ALA,{across('', YEARS)},\nBland,BLA,{across('{y}', YEARS)},\n",
        "BLA",
        YEARS,
    ),
    "marked years across": (f"Name,{across('{t} [YR{t}]', YEARS)}\nBland,{across('{y}', YEARS)}\n", "Bland", YEARS),
    "months across, with joined labels": (
        "\t".join(
            ["unit,geo\\TIME", across("{t:%Y-%m} ", MONTHS, "\t") + "\nPC,AT", across(": ", MONTHS, "\t") + "\nPC,DE"]
        )
        + "\t"
        + across("{y} ", MONTHS, "\t"),
        "DE",
        MONTHS,
    ),
    "times over values": (f"{across('{t}', YEARS)}\n{across('{y}', YEARS)}\n", None, YEARS),
    "years down and months across": (
        years_down(f"Global Means\nYear,{NAMES.replace(' ', ',')},J-D,DJF\n", ",", ",1.5,***"),
        None,
        MONTHS,
    ),
    "years down and numbered months across": (years_down("yr 1 2 3 4 5 6 7 8 9 10 11 12\n", " "), None, MONTHS),
    "years down and unnamed months across": (years_down(" 2018 2019\n", " ") + " -99.99\n An index\n", None, MONTHS),
    "years down and quarters across": (years_down("Year;Q1;Q2;Q3;Q4\n", ";", "", 4, 2014), None, QUARTERS),
    "months down and years across": (
        "Month,2018,2019,2020\n" + "".join(f"{name},{Y[i]},{Y[i + 12]},\n" for i, name in enumerate(NAMES.split())),
        None,
        MONTHS,
    ),
}


@pytest.mark.parametrize("form", FILES)
def test_a_published_form_gives_its_series(save, form):
    content, column, times = FILES[form]
    series = read(save(content), column).squeeze(axis=1).dropna()
    assert list(series.index) == list(times)
    assert series.tolist() == Y


ABOVE = [
    "",
    "Sales 2024\n",
    PROSE + "\n",
    f"# {PROSE}" * 30,
    "Site{0}7\nMade{0}2024-03-01\n",
    "Report{0}{0}(%)\n",
    "1{0}2{0}3\n",
]
UNDER = ["", "{0}kg{0}m/s\n", "10d{0}8n{0}8n\n", "Site{0}A{0}B\nHeight{0}10{0}20\n", "# since 2019, 3 of 4\n"]


@pytest.mark.parametrize("mark", ",;\t")
@pytest.mark.parametrize("rows", [3, 24])
def test_what_stands_above_or_under_the_names_changes_nothing(save, mark, rows):
    body = lines("{t:%F},{y},{i}", DAYS[:rows]).replace(",", mark)
    for above, under in itertools.product(ABOVE, UNDER):
        text = (above + "date{0}y{0}z\n" + under).format(mark) + body
        frame = read(save(text))
        assert frame.to_dict("list") == {"y": Y[:rows], "z": list(range(rows))}, text
        assert list(frame.index) == list(DAYS[:rows]), text


@pytest.mark.parametrize(
    ("form", "warns"),
    [
        ("stacked frequencies", "mixes frequencies. Its months were read, and 10 longer periods"),
        ("a second table below", "row 30.*another table.*--header"),
        ("coordinates under the names", "row 2.*Latitude.*left out"),
        ("times over values", "times for names across the top"),
        ("years down and quarters across", "quarters across the top.*--time 1"),
    ],
)
def test_what_is_left_out_or_rearranged_is_announced(load, form, warns):
    assert len(load(*FILES[form][:2], warns=warns)) == 24


def test_the_other_parts_of_a_file_can_be_had(save):
    assert read(save(STACKED), 2, last_row=8).squeeze().to_dict() == {2018: 1.5, 2019: 2.5}
    assert list(read(save(STACKED), 2, last_row=16).index) == list(QUARTERS[-8:])
    assert read(save(FACTORS), "RF", header=31, time=1).RF.to_dict() == {2018: 3.1, 2019: 3.5}
    months_across = save(FILES["years down and months across"][0])
    assert read(months_across, "Feb").Feb.to_dict() == {2018: Y[1], 2019: Y[13]}
    assert read(months_across, time=1).shape == (2, 13)


def test_a_name_from_any_row_of_the_header_can_be_asked_for(save):
    path = save(FILES["tickers under the names"][0])
    assert read(path, "Close", time="Date").Close.tolist() == Y


def test_a_day_of_the_year_is_a_value_where_each_year_has_one(load):
    assert load("year,doy\n2001,95\n2002,102\n2003,88\n").doy.to_dict() == {2001: 95, 2002: 102, 2003: 88}


@pytest.mark.parametrize("mark", ", ")
def test_a_long_gap_at_the_start_does_not_hide_the_header(load, mark):
    frame = load(("y,z\n" + "NA,NA\n" * 1200 + "1.5,2\n" * 5).replace(",", mark))
    assert list(frame) == ["y", "z"] and frame.y.isna().sum() == 1200


def test_tables_side_by_side_keep_their_own_dates(load):
    text = "date,y,,date,z\n2024-01,1,,2020-05,4\n2024-02,2,,2020-06,5\n"
    assert [str(load(text, name).index[0]) for name in "yz"] == ["2024-01", "2020-05"]


def test_a_first_row_of_1_2_3_is_data_where_the_rows_are_counted(load):
    assert load("t,a,y\n1,2,3\n2,4,7\n3,5,8\n").y.tolist() == [3, 7, 8]


def test_a_leap_year_has_a_366th_day(load):
    frame = load("a b y\n2020 365 1\n2020 366 2\n2021 1 4\n", "y", time=[1, 2])
    assert list(frame.index) == list(pd.date_range("2020-12-30", periods=3))


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        (WIDE, "Land X", "transposed, as its times run across.*Land C"),
        ("item,Jan,Feb,Mar\nsales,1,2,3\ncost,3,4,5\n", "sales", "labels a row: reshape"),
        (WIDE, "Land D", "all named 'Land D'"),
        (WIDE.replace(",14.75,", ",14.7S,"), "Land C", "transposed.*'14.7S'"),
        (FILES["years down and months across"][0], "anomaly", "months in one column"),
        ("year,doy,y\n2019,365,1\n2019,366,2\n", "y", "row 3.*not a possible day of the year"),
        ("date,y\n" + lines("{t:%F},{y}", DAYS) + "2019-04,1\n2019-05,2\n", "y", "mixes frequencies"),
        ("year,period,y\n2018,M12,1\n2018,M13,2\n2019,M12,3\n2019,M13,4\n", "y", "mixes frequencies"),
        ("year,month,y\n2018,Nov,1\n2018,Dec,1\n2018,Annual,2\n2019,Jan,3\n", "y", "mixes frequencies"),
        (",2018,,2019,\n,Q3,Q4,Q1,Q2,Q3\nGDP,1,2,3,4,5\nC,1,2,3,4,5\n", None, "a row for each time"),
        ("land,year,y\n" + lines("A,{t},{y}", YEARS) + lines("B,{t},{y}", YEARS), "y", "several series"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_a_refusal_names_the_layout(save, text, column, message):
    with pytest.raises((DataError, UnknownNameError), match=message):
        read(save(text), column)


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("a,y\n112/01/05,1\n112/01/06,2\n", "not a date in a known spelling"),
        (years_down("Year Oct Nov Dec Jan Feb Mar Apr May Jun Jul Aug Sep\n", " "), "times for names"),
        (f"date,{across('H{t:%H}', HOURS)}\n" + lines("{t:%F}" + ",1.5" * 24, DAYS[:2]), "times for names"),
        ("date,2030,2035,2040\n2024-01-02,1,2,3\n2024-01-03,2,3,4\n", "times for names"),
    ],
)
def test_times_that_are_not_used_are_pointed_out(load, text, warns):
    assert len(load(text, warns=warns)) == 2
