"""The general rules that find a table, its names, its series and its months, on files shaped like real ones."""

import calendar
import sys

import numpy as np
import pandas as pd
import pytest

from karc_datamodules.files import read_file
from karc_datamodules.files.tables import formats

VALUES = np.round(np.random.default_rng(0).normal(size=(24, 2)) + 5, 4).tolist()
MONTHLY = np.round(np.random.default_rng(1).normal(size=(4, 12)), 2)
MONTH_NAMES = " ".join(calendar.month_abbr[1:])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_text(content)
        return read_file(tmp_path / "data", **options)

    return read


def rows(form, values=VALUES):
    return "".join(form.format(t=t, a=a, b=b) + "\n" for t, (a, b) in enumerate(values))


SETUP = "Simulator (8 Apr 2021)\nunits\t\tlj\natom_style\tatomic\nlattice\t\tfcc 0.84\npair_coeff\t1 1 1.0 1.0 2.5\n"
SETUP += "Setting up the Verlet run ...\nMemory (min/avg/max) = 2.7 | 2.7 | 2.7 Mbytes\n"
TIMING = "Loop time of 0.49 on 4 procs\n\nSection |  min time  |  avg time  |  max time\n" + "-" * 30 + "\n"
TIMING += "".join(f"Part{part}  | 0.35  | 0.37  | 0.38\n" for part in "ABCDEF") + "\nHistogram: 1 0 0 1\nBuilds = 12\n"
SIDE = ["Record Length,2.4e+01", "Sample Interval,1e-3", ",", "Source,CH1", "Vertical Units,V", "Firmware,FV:v22.11"]
SEGMENT = "Writer_Version\t2\nDecimal_Separator\t,\nDate\t2019/07/22\n***End_of_Header***\t\n\t\nChannels\t2\t\t\n"
SEGMENT += "Samples\t24\t24\t\nTime\t17:18:18,93\t17:18:18,93\t\nX_Dimension\tTime\tTime\t\nX0\t0,0E+0\t0,0E+0\t\n"
SEGMENT += "Delta_X\t1,000000\t1,000000\t\n***End_of_Header***\t\t\t\nX_Value\ta\tb\tComment\n"
KINDS = {
    "a log": (SETUP + "Step a b \n" + rows("  {t}0  {a}  {b} ") + TIMING, ["a", "b"]),
    "a log with a shorter run first": (
        "Step a b\n" + rows("{t} 1.5 2.5", VALUES[:6]) + TIMING + "Step a b\n" + rows("{t} {a} {b}") + TIMING,
        ["a", "b"],
    ),
    "vectors after a tab": ("# Probe 0 (0 0 0)\n# Time\n" + rows("{t}\t({a} {b})"), None),
    "nested vectors": (rows("{t} (({a} {b}))"), None),
    "directives": ('# made by x\n@ title "E"\n@TYPE xy\n@ s0 legend\n' + rows("{t} {a} {b}") + "&\n", None),
    "a name with an at sign": ("@timestamp,@a,b\n" + rows("2020-01-01 {t:02}:00,{a},{b}"), ["@a", "b"]),
    "segment headers": (SEGMENT + rows("\t{a}\t{b}").replace(".", ","), ["a", "b"]),
    "segment headers and a time": (SEGMENT + rows("{t}\t{a}\t{b}").replace(".", ","), ["a", "b"]),
    "settings beside the data": (
        "".join(f"{(SIDE + [','] * 24)[t]},,  {t / 1000:.6f},  {a},  {b},\n" for t, (a, b) in enumerate(VALUES)),
        None,
    ),
    "units of every sort": (
        "TOA5,Shed\nTIMESTAMP,RECORD,a,b\nTS,RN,Volts,furlongs\n,,Min,Smp\n" + rows("2020-01-01 {t:02}:00,{t},{a},{b}"),
        ["a", "b"],
    ),
    "a wide title, padded by a spreadsheet": (
        "TOA5,Shed,L1,1,v1\nTIMESTAMP,a,b,,\nTS,Deg C,furlongs,,\n" + rows("2020-01-01 {t:02}:00,{a},{b},,"),
        ["a", "b"],
    ),
    "commented names and units": ("# t a b\n# s m/s K\n" + rows("{t} {a} {b}"), ["a", "b"]),
    "a row that was commented out": ("# 9 9 9\n# t a b\n" + rows("{t} {a} {b}"), ["a", "b"]),
    "identifiers with digits": ("t,a,b,file\n" + rows("{t},{a},{b},run_{t}.v1.2.png"), ["a", "b"]),
    "settings above a table with remarks": (
        "".join(f"Key {key},{key}\n" for key in range(30)) + "t,a,b,remark\n" + rows("{t},{a},{b},fine"),
        ["a", "b"],
    ),
    "a header on every page": (
        "t a b\n" + rows("{t} {a} {b}").replace("\n12 ", "\n\nt a b\n12 ") + "t a b\n\nDivide by 100 for degrees.",
        ["a", "b"],
    ),
}


@pytest.mark.parametrize(("content", "names"), KINDS.values(), ids=KINDS)
def test_the_table_is_found(read, content, names):
    recording = read(content)
    assert recording.trajectories[0].tolist() == VALUES
    assert recording.names == names or (names is None and all(name.startswith("column") for name in recording.names))


def test_a_short_table_beats_a_longer_list_of_settings(read):
    content = "".join(f"Key {key},{key}\n" for key in range(40)) + "t,a,b\n" + rows("{t},{a},{b}", VALUES[:3])
    assert read(content).trajectories[0].tolist() == VALUES[:3]


def test_a_short_table_beats_a_longer_one_of_labelled_timings(read):
    assert read(SETUP + "Step a b\n" + rows("{t} {a} {b}", VALUES[:4]) + TIMING).trajectories[0].tolist() == VALUES[:4]


@pytest.mark.parametrize(("heading", "length"), [("Step c d", 20), ("Step a b", 3)])
def test_rival_tables_are_refused_with_the_choices(read, heading, length):
    content = "Step a b\n" + rows("{t} {a} {b}") + f"Done\n{heading}\n" + rows("{t} {b} {a}", VALUES[:length])
    with pytest.raises(ValueError, match=r"--header-line 1 .* lines 2-25, --header-line 27 .* lines 28-"):
        read(content)
    assert read(content, header_line=1).trajectories[0].tolist() == VALUES
    assert read(content, header_line=27).trajectories[0][:, ::-1].tolist() == VALUES[:length]


@pytest.mark.parametrize("cell", ["S{t}:{a}", '"({a}, {b})"', "[{a} {b}]", "T={a}", "{a}+{b}j"])
def test_a_cell_that_holds_numbers_is_not_dropped_as_text(read, cell):
    content = "t,a,b,more\n" + rows("{t},{a},{b}," + cell)
    with pytest.raises(ValueError, match=r"'more' holds numbers.*leave that column out.*--variable"):
        read(content)
    assert read(content, variable=["a", "b"]).trajectories[0].tolist() == VALUES


def test_rows_with_a_code_word_are_data_from_the_first(read):
    lines = rows("2023 04 01 {t:02} 00 {a} {b} MM").replace("MM", "1.5", 20).splitlines()[::-1]
    content = "#YY MM DD hh mm a b c\n#yr mo dy hr mn m/s hPa ft\n" + "\n".join(lines)
    with pytest.raises(ValueError, match=r"--missing 'MM'"):
        read(content)
    assert read(content, variable=["a", "b"]).trajectories[0].tolist() == VALUES
    assert read(content, missing="MM", gaps="interpolate").trajectories[0].tolist() == VALUES


def years(delimiter=" ", extra=""):
    return "\n".join(delimiter.join([str(2000 + at), *map(str, row)]) + extra for at, row in enumerate(MONTHLY))


def cut(text, months, filler):
    """`text` with `filler` in place of its last months."""
    return text.rsplit(" ", months)[0] + filler * months


@pytest.mark.parametrize(
    ("content", "length"),
    [
        (f"Means\nYear,{MONTH_NAMES.replace(' ', ',')},J-D,DJF\n" + years(",", ",0.5,***"), 48),
        (f"Year {MONTH_NAMES} J-D Year\n" + years(extra=" **** 2000") + "\nDivide by 100.", 48),
        (f"Year {MONTH_NAMES}\n" + cut(years(), 5, " *****"), 43),
        (f"{MONTH_NAMES}\n" + cut(years(), 11, ""), 37),
        ("2000 2003\n" + cut(years(), 3, " -9.90") + "\n-9.9\nIndex 3.4 from the centre\n1981 2010", 45),
        ("Jahr;Jän;Feb;Mär;Apr;Mai;Jun;Jul;Aug;Sep;Okt;Nov;Dez;Mittel\n" + years(";", ";1.5").replace(".", ","), 48),
        (pd.DataFrame(MONTHLY, range(2000, 2004), MONTH_NAMES.split()).sort_index(axis=1).to_csv(), 48),
        ("year,1,2,3,4,5,6,7,8,9,10,11,12\n" + "\n".join(years(",").splitlines()[::-1]), 48),
    ],
)
def test_years_by_months(read, content, length):
    recording = read(content, year_by_month=True)
    assert recording.trajectories[0][:, 0].tolist() == MONTHLY.ravel()[:length].tolist()
    np.testing.assert_array_equal(recording.timelines[0].stamps, pd.date_range("2000", periods=length, freq="MS"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,a,b\n2000,1,2\n2001,4,3", "twelve columns"),
        ("Year Oct Nov Dec Jan Feb Mar Apr May Jun Jul Aug Sep\n" + years(), "one calendar year"),
        (years().replace(f" {MONTHLY[1, 3]} ", " -999 ", 1), "missing.*line"),
        (f"Year {MONTH_NAMES} Winter\n" + cut(years(extra=" 1.5"), 6, ""), "Line 5 has 8 cells"),
    ],
)
def test_what_is_not_a_whole_year_by_month_table_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, year_by_month=True)


def test_a_panel_by_a_number_and_a_name_that_agree(read):
    content = "ds,town,code,a,b\n" + rows("{t},Ely,7,{a},{b}") + rows("{t},Rye,9,{b},{a}")
    recording = read(content)
    assert (recording.labels, recording.names) == (["Ely", "Rye"], ["a", "b"])
    assert recording.trajectories[1][:, ::-1].tolist() == VALUES
    merged = read(content, duplicates="first", variable=["a", "b"])
    assert merged.trajectories[0].tolist() == VALUES
    assert "merges the 2 series in 'town'" in merged.notes[0]


def test_a_repeat_within_a_panel_is_merged_within_its_series(read):
    content = "t,id,a,b\n" + rows("{t},x,{a},{b}") + "23,x,0.5,0.5\n" + rows("{t},y,{a},{b}")
    assert [piece.tolist() for piece in read(content, duplicates="first").trajectories] == [VALUES, VALUES]


def test_a_single_repeat_beside_a_status_is_no_panel(read):
    with pytest.raises(ValueError, match=r"--trajectory-column.*--duplicates.*leaves 24 of 25 lines"):
        read("t,state,a,b\n" + rows("{t},final,{a},{b}") + "23,draft,1.5,2.5")


def test_a_slow_sensor_is_kept_where_it_can_be_interpolated(read):
    content = "t,a,b\n" + "\n".join(f"{t},{t % 7},{t if t % 20 == 0 else ''}" for t in range(41))
    assert read(content).names == ["a"]
    assert read(content, gaps="interpolate").trajectories[0][:, 1].tolist() == list(range(41))


def test_millimetres_that_could_be_months(read):
    assert read("year,mm\n2000,4\n2001,12\n2002,7\n2003,1").trajectories[0].tolist() == [[4], [12], [7], [1]]


@pytest.mark.parametrize("frequency", ["h", "6h", "D", "W", "MS"])
@pytest.mark.parametrize("start", ["2021-03-27", "2021-10-30"])
def test_local_times_across_a_change_of_offset(read, start, frequency):
    dates = pd.date_range(start, periods=41, freq=frequency, tz="Europe/Paris")
    recording = read(pd.DataFrame({"date": dates[:40], "v": np.arange(40) % 7}).to_csv(index=False))
    assert recording.timelines[0].future(1)[0] == dates[40].tz_localize(None)


@pytest.mark.parametrize("day", [28, 29, 30])
def test_a_day_of_the_month_outlasts_february(read, day):
    dates = [(pd.Timestamp(2022, 10, day) + pd.DateOffset(months=count)).date() for count in range(8)]
    (timeline,) = read("date,v\n" + "\n".join(f"{date},{date.month % 3}" for date in dates[:5])).timelines
    assert timeline.future(3).astype("datetime64[D]").tolist() == dates[5:]


FRAME = pd.DataFrame(VALUES, columns=["a", "b"])
HOURS = pd.date_range("2021-03-27 12:00", periods=24, freq="h")


@pytest.mark.parametrize(
    ("frame", "time"),
    [
        (FRAME, None),
        (FRAME.set_axis(np.arange(24) ** 2), None),
        (FRAME.set_axis(HOURS), "2021-03-28 12:00"),
        (FRAME.assign(when=HOURS.tz_localize("UTC").tz_convert("Europe/Paris"), ok=True), "2021-03-28 14:00"),
        (FRAME.set_axis(pd.period_range("2020-01", periods=24, freq="M", name="month")), "2022-01-01"),
        (FRAME.assign(day=pd.date_range("2020", periods=24).date, note=None), "2020-01-25"),
        (FRAME.assign(time=pd.date_range("2020", periods=24, freq="250us")), "2020-01-01 00:00:00.006"),
    ],
)
def test_parquet(tmp_path, frame, time):
    frame.to_parquet(tmp_path / "data")
    recording = read_file(tmp_path / "data")
    assert (recording.names, recording.trajectories[0].tolist()) == (["a", "b"], VALUES)
    (timeline,) = recording.timelines
    assert (timeline and timeline.future(1)[0]) == (time and pd.Timestamp(time))


def test_a_parquet_panel_with_a_null(tmp_path):
    index = pd.MultiIndex.from_product([pd.Categorical(["x", "y"]), HOURS[:3]], names=["id", "ds"])
    pd.DataFrame({"v": pd.array([1, None, 5, 2, 9, 4], "Int64")}, index).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(ValueError, match="at row 2 in 'v'"):
        read_file(tmp_path / "a.parquet")
    recording = read_file(tmp_path / "a.parquet", gaps="interpolate")
    assert [piece[:, 0].tolist() for piece in recording.trajectories] == [[1, 3, 5], [2, 9, 4]]


def test_parquet_that_cannot_be_read(tmp_path, monkeypatch):
    path = tmp_path / "a.parquet"
    FRAME.assign(more=VALUES).to_parquet(path)
    with pytest.raises(ValueError, match="'more' holds a list"):
        read_file(path)
    assert read_file(path, variable=["a", "b"]).trajectories[0].tolist() == VALUES
    with pytest.raises(ValueError, match="--header-line is not for Parquet"):
        read_file(path, header_line=1)
    monkeypatch.setattr(formats, "MOST_CELLS", 95)
    with pytest.raises(ValueError, match="up to 95 cells, not 96"):
        read_file(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="cut short"):
        read_file(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"pip install .*\[formats\]"):
        read_file(path)
