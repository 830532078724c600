"""Station CSVs: every spelling gives one table, and the output loses nothing."""

import csv
import datetime
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpfda_torch as gf
from gpfda_torch.eo.files.tables.stations import read_stations
from gpfda_torch.eo.files.tables.writing import write_stations

HEADER = "site,lon,lat,time,rain\n"
ROWS = """\
Zürich,8.55,47.375,2024-01-02,1234.5
007,-3.125,40,2024-01-02,-0.25
007,-3.125,40,2024-03-13,
Zürich,8.55,47.375,2024-03-13,12
007,-3.125,40,2024-03-14,1.125
"""
PLAIN = HEADER + ROWS
EXPECTED = xr.DataArray(
    [[-0.25, 1234.5], [np.nan, 12], [1.125, np.nan]],
    dims=("time", "site"),
    coords={
        "time": np.array(["2024-01-02", "2024-03-13", "2024-03-14"], dtype="M8[us]"),
        "site": ["007", "Zürich"],
        "lon": ("site", [-3.125, 8.55]),
        "lat": ("site", [40, 47.375]),
    },
)
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "in.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_stations(path, **options)

    return read


@pytest.fixture
def write(tmp_path):
    """The bytes of the output, for a result that has 7.5 in every gap."""

    def write(table, *more):
        data, name = table.data, table.data.name
        added = {f"{name}_{end}": xr.full_like(data, 0.5) for end in ("std", *more)}
        result = xr.Dataset({name: data.fillna(7.5), f"{name}_filled": data.isnull(), **added})
        write_stations(table, result.isel(site=slice(None, None, -1)), tmp_path / "out.csv")
        return (tmp_path / "out.csv").read_bytes()

    return write


def cells(output):
    return list(csv.reader(output.decode("utf-8-sig").splitlines(keepends=True)))


def dated(pattern):
    return re.sub(
        r"2024-\d\d-\d\d", lambda day: f"{datetime.date.fromisoformat(day[0]):{pattern}}", PLAIN
    )


def series(*readings):
    """One site's table, from "time,value" pairs."""
    return HEADER + "".join(f"a,1.5,2.5,{reading}\n" for reading in readings)


SPELLINGS = {
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"separator {mark!r}": PLAIN.replace(",", mark) for mark in (";", "\t", "|", " , ")},
    **{f"line end {end!r}": PLAIN.replace("\n", end) for end in ("\r\n", "\r", ",,\n", "\n,,\n\n")},
    **{f"gap {word}": PLAIN.replace(",\n", f",{word}\n") for word in ("NA", "NaN", "#N/A", "-")},
    **{
        pattern: dated(pattern)
        for pattern in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%d%b%Y"),
            *('"%A, %B %d, %Y"', "%Y-%m-%dT00:00:00.000", "%m/%d/%Y 12:00 AM", "%Y年%m月%d日"),
        )
    },
    "German months": dated("%d. %b %Y").replace("Mar", "März"),
    "aligned with spaces": PLAIN.replace(",\n", ",NA\n").replace(",", "   "),
    "sep line": "sep=~\n" + PLAIN.replace(",", "~"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "thousands commas": PLAIN.replace("1234.5", '"1,234.5"'),
    "minus signs": PLAIN.replace("-3.125", "−3.125").replace("-0.25", "(0.25)"),
    "hemispheres": PLAIN.replace("-3.125", "3.125°W").replace("47.375", "47.375 N"),
    "decomposed accents": PLAIN.replace("ü", "u\u0308"),
    "synonyms": ' Station ID ,LONGITUDE,"Lat\n(°N)",Date, rain\n' + ROWS,
    "titles": '"Rain; by site, 2024\n# site,lon,lat,time,rain\n\n' + PLAIN,
    "units and footers": f"{HEADER},deg,deg,UTC,mm\n{ROWS}Total,7.7,214,,1247\nSource: us, 2024\n",
    "joined files": PLAIN.replace("007", f"# more\n\ufeff{HEADER}007", 1) + "\x1a",
    "an empty first column": "".join(f",{line}\n" for line in PLAIN.splitlines()),
}


@pytest.mark.parametrize("case", SPELLINGS)
def test_every_spelling_gives_one_table_and_one_output(case, read, write):
    table = read(SPELLINGS[case])
    xr.testing.assert_identical(table.data, EXPECTED.rename("rain"))
    assert write(table) == write(read(PLAIN))


def test_a_code_page_is_announced_or_asked_for(read):
    with pytest.warns(UserWarning, match="Line 2 .* Windows-1252.*--encoding"):
        xr.testing.assert_equal(read(PLAIN.encode("cp1252")).data, EXPECTED)
    russian = PLAIN.replace("Zürich", "Тверь").encode("cp1251")
    with pytest.raises(ValueError, match=r"Line 2 .* not UTF-8.*--encoding"):
        read(russian)
    assert read(russian, encoding="cp1251").data.site[1] == "Тверь"


@pytest.mark.parametrize(
    ("time", "options", "expected"),
    [
        ("01/02/2024", {"day_first": True}, "2024-02-01"),
        ("01/02/24", {"day_first": False}, "2024-01-02"),
        ("2024-01-02", {"day_first": True}, "2024-01-02"),
        ("3rd Sept 1850 2:05 pm", {}, "1850-09-03T14:05"),
        ("2024-01-02 24:00", {}, "2024-01-03"),
        ("2024-01-02T05:30:01.5+05:30", {}, "2024-01-02T00:00:01.5"),
        ("20240102T0600Z", {}, "2024-01-02T06"),
        ("2 Jan 2024 22:00 EST", {}, "2024-01-03T03"),
        ("2024010206", {}, "2024-01-02T06"),
        ("March 2024", {}, "2024-03-01"),
        ("202403", {}, "2024-03-01"),
    ],
)
def test_times_are_read_and_come_back(time, options, expected, read, write):
    table = read(series(f"{time},1"), **options)
    assert table.data.time.values[0] == np.datetime64(expected)
    assert read(write(table)).data.time.values[0] == np.datetime64(expected)


@pytest.mark.parametrize("count", ["45293.3333333", "1704182400", "1704182400000"])
def test_usual_counts_of_time_are_dates_with_a_warning(count, read, write):
    with pytest.warns(UserWarning, match="is 2024-01-02T08:00:00"):
        table = read(series(f"{count},1"))
    assert cells(write(table))[1][3] == count


def test_other_numbers_stay_numbers(read):
    assert read(series("10,1", "9.5,2", "2024,3")).data.time.values.tolist() == [9.5, 10, 2024]


@pytest.mark.parametrize(
    ("names", "parts"), [("date,time", "2024-01-02,06:00"), ("year,month,day,hour", "2024,1,2,6")]
)
def test_a_time_in_several_columns(names, parts, read, write):
    output = write(read(f"site,x,y,{names},rain\na,5e5,4e6,{parts},3\n"))
    assert ",".join(cells(output)[1]).startswith(f"a,5e5,4e6,{parts},3,2024-01-02T06:00:00,")
    assert read(output).data.sel(time="2024-01-02T06", site="a") == 3


def test_the_decimal_mark_can_be_named(read):
    text = "site;lon;lat;time;rain\na;1;2;0;1,234\n"
    with pytest.raises(ValueError, match=r"Line 2, column 'rain'.* 1234 or 1.234.*--decimal"):
        read(text)
    assert read(text, decimal=",").data.item() == 1.234
    assert read(text, decimal=".").data.item() == 1234
    assert read(text.replace(";1;", ";1,5;")).data.item() == 1.234


def test_the_column_of_values_is_found_or_asked_for(read):
    text = ",site,lon,lat,elevation,time,Rain (mm),note,snow\n0,a,1,2,30,0,4,fine,{}\n"
    assert read(text.format("")).data.name == "Rain (mm)"
    for snow in ("5", "5 cm"):
        with pytest.raises(ValueError, match=r"\['Rain \(mm\)', 'snow'\].*--var"):
            read(text.format(snow))
    assert read(text.format("5"), var="rain").data.item() == 4


FAULTS = {
    r"Line 3, column 'time'.* 01 February 2024 or 02 January 2024.*--day-first": series(
        "01/01/2024,1", "01/02/2024,2"
    ),
    "'13-01-20' is ambiguous": series("13-01-20,1"),
    "Line 3, column 'time'.* month first.*line 2": series("13/01/2024,1", "01/14/2024,2"),
    **{
        f"Line 3, column 'time': '{time}' is not a date": series("20240101,1", f"{time},2")
        for time in ("2024-13-01", "2023-02-29", "today", "12:00", "Jan 5", "2024-01-01 25:00")
    },
    "'20241301' is not a date": series("20240101,1", "20241301,2"),
    "Line 2, column 'time'.* no time zone": series("2024-01-01,1", "2024-01-02T00:00Z,2"),
    "Line 3, column 'time': the empty cell": series("1,1", ",2", "3,3"),
    **{
        f"Line 4, column 'rain': '{cell}' is not a number": "\n" + series("1,1", f"2,{cell}")
        for cell in ("about 3", "#DIV/0!", "inf", "1e999", "<0.5", "1_000", "1.2.3")
    },
    "Line 3, column 'rain'.* decimal comma.*line 2": series("1,1.5", '2,"2,5"'),
    "Line 2 has 6 cells": series("1,1,5"),
    "Line 2 opens a quotation mark": series('1,"1', "2,2", '3,"3'),
    "Line 3 opens a quotation mark": series("1,1", '2,"2'),
    "Line 3, column 'lat'.* 2.6, but at 2.5 on line 2": series("1,1") + "a,1.5,2.6,2,1",
    "Line 3, column 'lon'.* 'b' has no position": series("1,1") + "b,,,2,1",
    "Line 2, column 'lat'.* swapped": HEADER + "a,40,-100,1,1",
    "Line 2, column 'site'": HEADER + ",1,2,3,4",
    "no column for lat.* line 2": "Title\nsite,lon,height,time,rain\na,1,2,3,4",
    "no column of values": "site,lon,lat,time\na,1,2,3",
    "'rain' has no values": series("1,NA"),
    "no rows": HEADER,
    "is empty": " \n",
    "workbook": b"PK\x03\x04",
    "Line 2 .* NUL": series("1,\0" + "1"),
    "Round the times": HEADER + "".join(f"s{i},1,2,{i},4\n" for i in range(3200)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_with_its_place(message, read):
    with pytest.raises(ValueError, match=message):
        read(FAULTS[message])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"day_first": False}, "Line 4, column 'time'.* month first.*--day-first"),
        ({"decimal": ","}, "Line 2, column 'rain'.*--decimal"),
        ({"decimal": ";"}, "not ';'"),
        ({"encoding": "klingon"}, "'klingon' is unknown"),
        ({"var": "snow"}, r"'snow'.*\['rain'\]"),
    ],
)
def test_an_option_that_does_not_fit_is_named(options, message, read):
    with pytest.raises(ValueError, match=message):
        read(dated("%d/%m/%Y"), **options)


def test_rows_columns_and_digits_are_kept_and_absent_rows_follow(read, write):
    table = read(
        "note,site,lon,lat,time,rain,rain_std\n"
        '"wet, ""very""\nwet",b,350,2,2,0.12345678901234567890,-1\n'
        ",a,3,4,1,NA,02\n"
        "late,b,-10,,1,3.50\n"
        "Checked by us\n"
    )
    assert table.skipped == [6]
    assert write(table, "lower", "upper").decode().split("\r\n") == [
        "note,site,lon,lat,time,rain,rain_std_input,rain_std,rain_filled,rain_lower,rain_upper",
        '"wet, ""very""\nwet",b,350,2,2,0.12345678901234567890,-1,0.5,False,0.5,0.5',
        ",a,3,4,1,7.5,02,0.5,True,0.5,0.5",
        "late,b,-10,,1,3.50,,0.5,False,0.5,0.5",
        ",a,3,4,2,7.5,,0.5,True,0.5,0.5",
        "",
    ]


def test_two_readings_at_one_site_and_time_are_both_used_and_kept(read, write):
    with pytest.warns(UserWarning, match="Lines 2 and 4 have different values"):
        table = read(series("1,1", "2,5", "1,2", "2,5", "2,"))
    assert table.data.values.tolist() == [[1.5], [5]]
    written = [(row[4], row[6]) for row in cells(write(table))[1:]]
    assert written == [*((value, "False") for value in "1525"), ("5.0", "True")]


def test_no_cell_is_a_formula_and_names_come_back(read, write):
    names = ["007", "7", "1e3", "NA", "#1", "Total", "'t Zand", "=1+1", "+a", "-a", "@a", "''=a"]
    rows = "".join(f"{name},-1,2,3,-4,\t=A1\n" for name in names)
    table = read("site,lon,lat,time,=rain,@note\n" + rows)
    assert set(table.data.site.values) == {*names[:-1], "'=a"}
    output = write(table)
    risky = {cell for row in cells(output) for cell in row if re.match(r"\s*[=+@-]", cell)}
    assert risky == {"-1", "-4"}
    xr.testing.assert_identical(read(output).data, table.data)


def test_a_full_disk_leaves_the_older_output(read, write, tmp_path, monkeypatch):
    def write_half(path, contents):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    table = read(PLAIN)
    older = write(table)
    monkeypatch.setattr("pathlib.Path.write_bytes", write_half)
    with pytest.raises(OSError, match="No space"):
        write(table)
    assert (tmp_path / "out.csv").read_bytes() == older
    assert len(list(tmp_path.iterdir())) == 2


def test_a_table_is_filled(stations, tmp_path):
    given = stations.to_dataframe().dropna().reset_index()
    given.to_csv(tmp_path / "in.csv", index=False)
    table = read_stations(tmp_path / "in.csv")
    result = gf.fill(table.data, mask="all")
    write_stations(table, result, tmp_path / "out.csv")

    output = pd.read_csv(tmp_path / "out.csv", parse_dates=["time"])
    assert output.sst_filled.tolist() == [i >= len(given) for i in range(table.data.size)]
    assert output.notna().all(axis=None)
    for name, array in output.set_index(["time", "site"]).to_xarray()[["sst", "sst_std"]].items():
        np.testing.assert_allclose(array, result[name], rtol=1e-12)


def test_reading_needs_no_torch():
    code = "import sys, gpfda_torch.eo.files.tables.stations; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
