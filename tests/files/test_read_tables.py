"""Tables as people save them give the clean table's values, or a message that names the fix."""

import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest

from karc_datamodules.files import read_file
from karc_datamodules.files.tables import text as text_tables

CLEAN = "date,débit,level\n2021-03-12,12.5,1234.5\n2021-03-13,-3.25,1500.25\n2021-03-14,0.125,987\n2021-03-15,7,2000\n"
VALUES = [[12.5, 1234.5], [-3.25, 1500.25], [0.125, 987], [7, 2000]]
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_file(path, **options)

    return read


def following(recording, steps=1):
    timeline = recording.timelines[-1]
    return timeline.spell(timeline.future(steps))


RESAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-le"),
    "utf32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234").replace("2000", "2.000"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("2000", '"2,000"'),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in EUROPEAN.splitlines()),
    "aligned": CLEAN.replace(",", "   "),
    "aligned decimal commas": EUROPEAN.replace(";", "  "),
    "pipes": CLEAN.replace(",", " | "),
    "markdown": "\n".join(f"| {line.replace(',', ' | ')} |" for line in [HEADER, "---,---,---", *ROWS]),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "River report, 2021\nStation,42\n\n" + CLEAN,
    "comments": f"# made by: logger\n{HEADER}\n{ROWS[0]}\n# restarted\n" + "\n".join(ROWS[1:]),
    "commented header": f"# {HEADER}\n{BODY}",
    "units": f"{HEADER}\n,m3/s,mm\n{BODY}",
    "units in every column": f"{HEADER}\nUTC,m3/s,mm\n{BODY}",
    "groups": f"When,Values,\n{CLEAN}",
    "totals": CLEAN + "Total,16.375,5721.75\nSource: the river authority\n",
    "unlabelled totals": CLEAN + ",16.375,5721.75\n",
    "blank rows": CLEAN.replace("987\n", "987\n\n,,\n") + ",,\n",
    "header again": CLEAN.replace("987\n", f"987\n{HEADER}\n"),
    "index": "\n".join([f",{HEADER}", *(f"{number},{row}" for number, row in enumerate(ROWS))]),
    "row names of R": "\n".join([HEADER, *(f'"{number}",{row}' for number, row in enumerate(ROWS, 1))]),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "shuffled": "\n".join([HEADER, *(ROWS[index] for index in (2, 0, 3, 1))]),
    "remarks": "\n".join([f"{HEADER},remark", *(f'{row},"fine; really,\nfine"' for row in ROWS)]),
    "accountants": CLEAN.replace("-3.25", "(3.25)").replace("987", "$987").replace("0.125", "12.5%"),
    "typography": CLEAN.replace("-3.25", "−3.25").replace("987", "９８７"),
    "units in the cells": "\n".join([HEADER, *(f"{row} mm" for row in ROWS)]),
    "each line as one cell": "\n".join(f'"{line}"' for line in CLEAN.splitlines()),
    "a label under the names": f"{HEADER}\nstation,north,north\n{BODY}",
    "fortran": CLEAN.replace("0.125", "1.25D-01"),
}


@pytest.mark.parametrize("content", RESAVED.values(), ids=RESAVED)
def test_a_resaved_table_reads_like_the_clean_one(read, content):
    recording = read(content)
    assert recording.trajectories[0].tolist() == VALUES
    assert recording.names == ["débit", "level"]
    assert following(recording) == {"date": ["2021-03-16"]}


@pytest.mark.parametrize(
    ("name", "words"),
    [("title", "lines 1-2"), ("totals", "lines 6-7"), ("blank rows", "lines 5-6"), ("remarks", "'remark' (text)")],
)
def test_what_is_left_out_is_named(read, name, words):
    assert words in " ".join(read(RESAVED[name]).notes)


@pytest.mark.parametrize(("name", "encoding"), [("Температура воздуха", "cp1251"), ("気温の測定データ", "cp932")])
def test_other_code_pages_keep_their_values_and_take_a_flag(read, name, encoding):
    content = CLEAN.replace("débit", name).encode(encoding)
    guessed = read(content)
    assert guessed.trajectories[0].tolist() == VALUES
    assert "--encoding" in guessed.notes[0]
    assert read(content, encoding=encoding).names[0] == name


@pytest.mark.parametrize(
    ("form", "frequency"),
    [
        *[(form, "D") for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y")],
        *[(form, "D") for form in ("%B %d, %Y", "%a, %d %b %Y", "%Y年%m月%d日")],
        *[(form, "MS") for form in ("%Y-%m", "%m/%Y", "%b %Y", "%b-%y", "%Y%m", "%YM%m", "%d/%m/%Y", "%m/%d/%Y")],
        *[("%Y-%m-%d", frequency) for frequency in ("ME", "QS", "QE", "YS", "W", "28D", "30D", "B")],
        *[(form, "90min") for form in ("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+05:30", "%m/%d/%Y %I:%M %p")],
        *[(form, "90min") for form in ("%H:%M", "%H:%M:%S", "%I:%M %p", "%Y-%m-%d %H:%M UTC")],
        ("%Y-%m-%d %H:%M:%S.%f", "250ms"),
        ("%G-W%V", "W-MON"),
        ("%Y", "YS"),
    ],
)
def test_dates_continue_in_their_own_spelling(read, form, frequency):
    dates = list(pd.date_range("1967-12-20", periods=55, freq=frequency).strftime(form))
    values = np.random.default_rng(0).normal(size=40)
    recording = read(pd.DataFrame({"date": dates[:40], "v": values}).to_csv(index=False))
    assert recording.trajectories[0][:, 0].tolist() == values.tolist()
    assert following(recording, 15) == {"date": dates[40:]}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("q,v\n2020Q3,1\n2020Q4,5\n2021Q1,2", {"q": ["2021Q2"]}),
        ("date,v\n44256,1\n44257,5\n44258,2", {"date": ["2021-03-04"]}),
        ("Year,Month,v\n2020,10,1\n2020,11,5\n2020,12,2", {"Year": ["2021"], "Month": ["1"]}),
        (
            "year,month,decimal date,v\n2020,10,2020.7917,1\n2020,11,2020.875,5\n2020,12,2020.9583,2",
            {"year": ["2021"], "month": ["1"]},
        ),
        ("Year,Month,v\n2020,Oct,1\n2020,Nov,5\n2020,Dec,2", {"Year": ["2021"], "Month": ["Jan"]}),
        ("year,quarter,v\n2020,2,1\n2020,3,5\n2020,4,2", {"year": ["2021"], "quarter": ["1"]}),
        ("2020 10 2020.792 1\n2020 11 2020.875 5\n2020 12 2020.958 2", {"column 1": ["2021"], "column 2": ["1"]}),
        ("czas,v\n0.5,1\n1.0,5\n1.5,2", {"czas": ["2"]}),
        ("2020;10;1\n2020;11;5\n2020;12;2", {"column 1": ["2021"], "column 2": ["1"]}),
        (
            "Date,Time,v\n31.12.2020,21:00,1\n31.12.2020,22:00,5\n31.12.2020,23:00,2",
            {"Date": ["01.01.2021"], "Time": ["00:00"]},
        ),
        ("when v\n2020-12-31 21:00 1\n2020-12-31 22:00 5\n2020-12-31 23:00 2", {"when": ["2021-01-01 00:00"]}),
        (
            "when,v\n2021-03-28T00:00+01:00,1\n2021-03-28T01:00+01:00,5\n2021-03-28T03:00+02:00,2",
            {"when": ["2021-03-28T04:00+02:00"]},
        ),
        ("when,v\n1/13/2020 22:00,1\n1/13/2020 23:00,5\n1/14/2020,2", {"when": ["01/14/2020 01:00"]}),
        ("v,Time (s)\n1,0.0\n5,0.1\n2,0.2", {"Time (s)": ["0.3"]}),
        ("step,time,v\n1,0.0,1\n2,0.1,5\n3,0.2,2", {"time": ["0.3"]}),
        ("0.5 1\n1.0 5\n1.5 2", {"column 1": ["2"]}),
        ("0,1\n1,5\n2,2", {"column 1": ["3"]}),
        (",v\n0,1\n1,5\n2,2", {"column 1": ["3"]}),
        ("# t v\n0 1\n2 5\n4 2", {"t": ["6"]}),
        ("time [s] v\n0 1\n2 5\n4 2", {"time [s]": ["6"]}),
    ],
)
def test_time_is_recognised_and_never_a_variable(read, content, expected):
    recording = read(content)
    assert recording.trajectories[0].tolist() == [[1], [5], [2]]
    assert following(recording) == expected


@pytest.mark.parametrize(
    ("content", "names", "values"),
    [
        ("T,p\n20.1,1\n20.4,5\n21.9,2", ["T", "p"], [[20.1, 1], [20.4, 5], [21.9, 2]]),
        ("p,ramp\n1,1\n5,2\n2,3", ["p", "ramp"], [[1, 1], [5, 2], [2, 3]]),
        ("1.5,5.5,2.5", ["column 1"], [[1.5], [5.5], [2.5]]),
        ("1\n2\n3", ["column 1"], [[1], [2], [3]]),
        ("v\n1,5\n2,05\n3", ["v"], [[1.5], [2.05], [3]]),
        ("0,1\n.5,1\n.2,5\n.9,2", ["0", "1"], [[0.5, 1], [0.2, 5], [0.9, 2]]),
        ("a,a\n5,1\n2,5\n9,2", ["a", "a.1"], [[5, 1], [2, 5], [9, 2]]),
        ("a;b\n1.234;0.500\n2.345;0.125", ["a", "b"], [[1.234, 0.5], [2.345, 0.125]]),
    ],
)
def test_tables_without_a_time(read, content, names, values):
    recording = read(content)
    assert (recording.names, recording.trajectories[0].tolist(), recording.timelines) == (names, values, [None])


def test_a_table_can_run_across(read):
    recording = read("t,0,1,2\na,1,5,2\nb,7,8,4", time_axis=1)
    assert (recording.names, recording.trajectories[0].tolist()) == (["a", "b"], [[1, 7], [5, 8], [2, 4]])


def test_numbers_can_be_column_names(read):
    recording = read("time,0.25,0.5\n0,1,2\n1,5,6\n2,3,9")
    assert (recording.names, recording.trajectories[0].tolist()) == (["0.25", "0.5"], [[1, 2], [5, 6], [3, 9]])


@pytest.mark.parametrize(
    ("content", "message", "options", "first_row"),
    [
        ("d,v\n01/02/2024,1\n02/02/2024,5\n03/02/2024,2", "line 2.*--date-format", {"date_format": "day-first"}, [1]),
        ('a\n"1,234"\n"2,345"\n"1,500"', "line 2.*'1,234'.*--decimal", {"decimal": "."}, [1234]),
        ("a;b\n1.234;1\n987;5\n1.500;2", "line 2.*'1.234'.*--decimal", {"decimal": ","}, [1234, 1]),
        ("12,5\n7,25\n3,75\n9,5", "--decimal ,.*--delimiter ,", {"decimal": ","}, [12.5]),
        ("12,5\n7,25\n3,75\n9,5", "--decimal ,.*--delimiter ,", {"delimiter": ","}, [12, 5]),
        ("a,b\n1,2\n5,3\n2,oops\n9,1", "'b'.*line 4.*'oops'.*--variable", {"variable": "a"}, [1]),
        ("about 4,2\n5,3\n2,8\n9,1", "line 1.*--missing", {"missing": "about 4", "gaps": "split"}, [5, 3]),
        ("date,v\n1 Jänner,1\n2 Jänner,5\n3 Jänner,2", "'1 Jänner'.*--time none", {"time": "none"}, [1]),
        ("date,v\n2020/032,1\n2020/033,5", "--date-format", {"date_format": "%Y/%j"}, [1]),
    ],
)
def test_an_ambiguous_table_names_the_flag_that_settles_it(read, content, message, options, first_row):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **options).trajectories[0][0].tolist() == first_row


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (HEADER, {}, "no rows of numbers"),
        (CLEAN.replace("1500.25", "1,500.25"), {}, "Line 3 has 4 cells"),
        ("date,v\n2021-03-12,12,5\n2021-03-13,3,25", {}, "2 names, but the rows have 3"),
        (CLEAN.replace("-3.25", '"-3.25'), {}, "Line 3 opens a quotation mark"),
        (CLEAN.replace("2021-03-13", "2021-02-30"), {}, "line 3, '2021-02-30' is not a date"),
        (CLEAN.replace("2021-03-13", ""), {}, "line 3, the time is missing"),
        ("a b c\n1 2 3\n4 6\n7 8 1\n3 3 3", {}, "Line 3 has 2 cells"),
        (bytes(range(256)), {}, "neither a text table"),
        (b"\x80\x04K\x01.", {}, "pickle"),
        (b"\xd0\xcf\x11\xe0....", {}, "Save it as .xlsx"),
        (CLEAN, {"variable": "levle"}, "Did you mean 'level'"),
        (CLEAN, {"gap": "split"}, "Did you mean 'gaps'"),
        (CLEAN, {"gaps": "interpolat"}, "Did you mean 'interpolate'"),
        (CLEAN, {"trajectory_axis": 0}, "--trajectory-axis is for arrays"),
        ("[1.5, 2.5, 3.5]", {}, "JSON"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
        (CLEAN, {"header_line": 9}, "past the end"),
    ],
)
def test_a_broken_table_gets_one_clear_message(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_table_past_the_size_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(text_tables, "MOST_BYTES", 100)
    for content in (CLEAN * 9, gzip.compress(b"1\n" * 1000)):
        with pytest.raises(ValueError, match="stream from disk"):
            read(content)


def test_a_long_table_holds_several_series(read):
    content = "t,site,v\n0,a,1\n0,b,7\n1,a,2\n1,b,9\n2,a,4"
    for recording in (read(content), read(content, trajectory_column="site")):
        assert [piece[:, 0].tolist() for piece in recording.trajectories] == [[1, 2, 4], [7, 9]]
        assert recording.labels == ["a", "b"]


def test_a_workbook_with_notes_a_title_and_an_offset_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file", 2021])
    sheet = book.create_sheet("data")
    for row in ([None, "River report"], [], [None, *HEADER.split(",")]):
        sheet.append(row)
    for day, row in enumerate(VALUES, 12):
        sheet.append([None, datetime.date(2021, 3, day), "12,5" if day == 12 else row[0], row[1]])
    book.save(tmp_path / "a.xlsx")
    recording = read_file(tmp_path / "a.xlsx")
    assert recording.trajectories[0].tolist() == VALUES
    assert following(recording) == {"date": ["2021-03-16"]}

    book.copy_worksheet(sheet).title = "copy"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match=r"'data', 'copy'. Pass --sheet"):
        read_file(tmp_path / "a.xlsx")
    assert read_file(tmp_path / "a.xlsx", sheet="copy").names == ["débit", "level"]
