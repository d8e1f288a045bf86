"""Small made-up files, each standing for a kind that instruments, simulators and agencies write."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from karc_datamodules.files import read_file

INPUTS = Path(__file__).parents[1] / "fixtures" / "inputs"

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")


def following(recording):
    timeline = recording.timelines[-1]
    return timeline and [cells[0] for cells in timeline.spell(timeline.future(1)).values()]


@pytest.mark.parametrize(
    ("name", "names", "frames", "first", "last", "time"),
    [
        ("vector_probes.txt", None, 60, [2, 0.1, 0], [1.08742, 0.04089, -0.00746], ["3.05"]),
        ("logger_units_row.dat", ["AirT_Avg", "SoilT_Avg"], 40, [12, 9.3], [13, 9.02], ["2023-04-01 10:00:00"]),
        (
            "buoy_two_comment_rows.txt",
            ["WIND", "AIRT", "SEAT"],
            40,
            [5, 12, 8],
            [6, 11.6, 8.4],
            ["2023", "4", "2", "16", "0"],
        ),
        ("thermo_log.txt", ["Temp", "Press"], 40, [1, 3.2], [1.0964, 3.0533], ["4000"]),
        ("plot_directives.xvg", None, 40, [1], [1.1078], ["80"]),
        ("two_channels.lvm", ["load", "strain"], 40, [0, 1], [-0.762, 0.6476], None),
        ("scope_side_header.csv", None, 40, [0], [0.1078], ["0.04"]),
        ("rain_by_year.csv", ["mm"], 40, [600], [713], ["2020"]),
        ("dated_the_30th.csv", ["y"], 38, [0], [6], ["2023-03-30"]),
        ("daily_local_offsets.csv", ["y"], 120, [0], [-0.91], ["2021-12-30 00:00:00-05:00"]),
        ("one_cell_column.csv", ["pump", "level"], 40, [0, 3], [0.999, 2.054], None),
    ],
)
def test_a_table_reads_without_options(name, names, frames, first, last, time):
    recording = read_file(INPUTS / name)
    (values,) = recording.trajectories
    assert (len(values), values[0].tolist(), values[-1].tolist()) == (frames, first, last)
    assert names is None or recording.names == names
    assert following(recording) == time


def test_a_tsf_file_is_refused_by_name():
    with pytest.raises(ValueError, match=r"Monash \.tsf.*Save it as CSV"):
        read_file(INPUTS / "three_series.tsf")


@pytest.mark.parametrize("name", ["valid_range.nc", "packed_default_fill.nc"])
def test_netcdfs_missing_value_is_reported(name):
    with pytest.raises(ValueError, match=r"missing or infinite at frame 7 \(first at position \[1\]"):
        read_file(INPUTS / name)
    (values,) = read_file(INPUTS / name, gaps="interpolate").trajectories
    assert values[7, 1] == pytest.approx(values[[6, 8], 1].mean())


def test_a_year_by_month_table_names_its_flag():
    yearly = read_file(INPUTS / "year_by_month.csv")
    assert "--year-by-month" in yearly.notes[0]
    monthly = read_file(INPUTS / "year_by_month.csv", year_by_month=True)
    assert monthly.trajectories[0].tolist() == yearly.trajectories[0].reshape(360, 1).tolist()
    assert following(monthly) == ["2020", "1"]


def test_the_codes_after_the_newest_month_are_no_gap():
    with pytest.raises(ValueError, match="--year-by-month"):
        read_file(INPUTS / "year_by_month_footer.txt")
    recording = read_file(INPUTS / "year_by_month_footer.txt", year_by_month=True)
    expected = np.loadtxt(INPUTS / "year_by_month_footer.txt", skiprows=1, max_rows=30)[:, 1:].ravel()[:353]
    assert recording.trajectories[0][:, 0].tolist() == expected.tolist()
    assert following(recording) == ["2019", "6"]


def test_tiny_imaginary_parts_are_dropped():
    (values,) = read_file(INPUTS / "tiny_imaginary.mat").trajectories
    assert values.shape == (60, 32)
    np.testing.assert_array_equal(values, scipy.io.loadmat(INPUTS / "tiny_imaginary.mat")["u"].real.T, strict=True)


def test_local_midnights_are_one_day_apart():
    (timeline,) = read_file(INPUTS / "daily_local_offsets.csv").timelines
    assert timeline.clock.describe() == "day"
    np.testing.assert_array_equal(timeline.stamps, pd.date_range("2021-09-01", periods=120))


def test_a_panel_is_read_by_its_identifying_column():
    recording = read_file(INPUTS / "panel_pure_noise.csv")
    groups = pd.read_csv(INPUTS / "panel_pure_noise.csv", float_precision="round_trip").groupby("unique_id").y
    assert [piece[:, 0].tolist() for piece in recording.trajectories] == [group.tolist() for _, group in groups]
    assert recording.labels == list("abcde")
    assert "5 series by 'unique_id'" in recording.notes[0]


@pytest.mark.parametrize("gaps", ["interpolate", "split", "ignore"])
def test_a_column_that_ended_does_not_cost_the_newest_rows(gaps):
    path = INPUTS / "retired_sensor.csv"
    with pytest.raises(ValueError, match=r"'temp' ends at line 121.*to leave out such a column"):
        read_file(path)
    recording = read_file(path, gaps=gaps)
    assert (recording.names, len(recording.trajectories[0]), following(recording)) == (["flow"], 200, ["2022-07-20"])
    assert "'temp' ends at line 121" in recording.notes[0]
    both = read_file(path, gaps=gaps, variable=["flow", "temp"])
    assert both.trajectories[0].shape == (120, 2)
    assert "leaves out the newest 80 of 200 lines" in " ".join(both.notes)


def test_a_nearly_empty_column_is_named():
    for gaps in ("error", "interpolate"):
        recording = read_file(INPUTS / "one_cell_column.csv", gaps=gaps)
        assert recording.trajectories[0].shape == (40, 2)
        assert "nearly empty: 'dt' (1 of 40)" in recording.notes[0]
    with pytest.raises(ValueError, match="leaves out the newest 39 of 40 lines"):
        read_file(INPUTS / "one_cell_column.csv", variable=["pump", "dt"])
