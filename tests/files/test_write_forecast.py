"""A forecast is written in the layout of the file that it continues."""

import numpy as np
import openpyxl
import pytest

from karc_datamodules.files import read_file, write_forecast
from karc_datamodules.files.writer import write_intervals


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "in.csv").write_text(content, encoding="utf-8")
        return read_file(tmp_path / "in.csv", **options)

    return read


@pytest.mark.parametrize(
    ("content", "options", "forecast", "expected"),
    [
        (
            "b,Month,é\n1,1983-11,2\n5,1983-12,6",
            {},
            [[0.1, -2], [3, 4]],
            "b,Month,é\n0.1,1984-01,-2.0\n3.0,1984-02,4.0\n",
        ),
        ("1\n5\n2", {}, [[1 / 3]], "0.3333333333333333\n"),
        ("-0.5 1\n-0.4 5\n-0.3 2", {}, [[7]], "-0.2,7.0\n"),
        (",v\n0,1\n1,5\n2,2", {}, [[7]], ",v\n3,7.0\n"),
        ("t,a,b\n0,1,2\n1,5,6", {"variable": ["b", "a"]}, [[20, 10]], "t,a,b\n2,10.0,20.0\n"),
        (
            "t,site,v\n0,=a,1\n0,b,7\n1,=a,2\n1,b,9\n2,=a,4",
            {"trajectory_column": "site"},
            [[[5]], [[6]]],
            "t,site,v\n3,'=a,5.0\n2,b,6.0\n",
        ),
    ],
)
def test_a_table_keeps_its_columns_and_continues_its_time(read, tmp_path, content, options, forecast, expected):
    write_forecast(tmp_path / "out.csv", read(content, **options), forecast)
    assert (tmp_path / "out.csv").read_text(encoding="utf-8") == expected


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_names_that_look_like_formulas_stay_text(read, tmp_path, suffix):
    names = ["=1+1", "+a", "-b", "@c"]
    path, forecast = tmp_path / f"out{suffix}", np.arange(12.0).reshape(3, 4)
    write_forecast(path, read(f"t,{','.join(names)}\n0,1,2,3,4\n1,5,6,7,8"), forecast)
    if suffix == ".xlsx":
        header = openpyxl.load_workbook(path).active[1][1:]
        assert [(cell.value, cell.data_type) for cell in header] == [(name, "s") for name in names]
    else:
        assert path.read_text().replace("\t", ",").startswith("t,'=1+1,'+a,'-b,'@c\n")
    again = read_file(path)
    assert (again.names, again.timelines[0].stamps.tolist()) == (names, [2, 3, 4])
    np.testing.assert_array_equal(again.trajectories[0], forecast)


def test_a_field_keeps_its_grid_and_its_holes(tmp_path):
    field = np.random.default_rng(0).normal(size=(20, 2, 2))
    field[:, 0, 1] = np.nan
    np.savez(tmp_path / "in.npz", u=field, t=np.arange(20))
    recording = read_file(tmp_path / "in.npz")
    for name in ("out.NPY", "out.npz", "out.csv"):
        write_forecast(tmp_path / name, recording, [[1, 2, 3]])
    np.testing.assert_array_equal(np.load(tmp_path / "out.NPY"), [[[1, np.nan], [2, 3]]])
    with np.load(tmp_path / "out.npz") as archive:
        assert (archive["forecast"].shape, archive["time"].tolist()) == ((1, 2, 2), [20])
    assert (tmp_path / "out.csv").read_text() == "t,u[0][0],u[0][1],u[1][0],u[1][1]\n20,1.0,nan,2.0,3.0\n"


def test_intervals_have_two_columns_for_each_variable(read, tmp_path):
    write_intervals(tmp_path / "out.csv", read("t,a,b\n0,1,2\n1,5,6"), [[1, 3]], [[2, 4]])
    assert (tmp_path / "out.csv").read_text() == "t,a_lower,a_upper,b_lower,b_upper\n2,1.0,2.0,3.0,4.0\n"


def test_a_refused_write_changes_nothing(read, tmp_path):
    recording = read("t,v\n0,1\n1,5")
    (tmp_path / "link.csv").hardlink_to(tmp_path / "in.csv")
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "old.csv").write_text("kept")
    for name, forecast, message in [
        ("in.csv", [[1]], "overwrite the input"),
        ("link.csv", [[1]], "overwrite the input"),
        ("folder.csv", [[1]], "is a folder"),
        ("old.csv/out.csv", [[1]], "is a file"),
        ("out.json", [[1]], "must end in"),
        ("old.csv", [[1, 2]], r"needs \(steps, 1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            write_forecast(tmp_path / name, recording, forecast)
    assert (tmp_path / "in.csv").read_text() == "t,v\n0,1\n1,5"
    assert (tmp_path / "old.csv").read_text() == "kept"
    assert len(list(tmp_path.iterdir())) == 4
