"""Gaps, duplicates, uneven sampling and missing values are reported with their rows, and mended only on request."""

import numpy as np
import pandas as pd
import pytest

from karc_datamodules.files import read_file


@pytest.fixture
def read(tmp_path):
    def read(times, values, **options):
        lines = [f"{time},{value}" for time, value in zip(times, values, strict=True)]
        (tmp_path / "data.csv").write_text("\n".join(["time,v", *lines]))
        return read_file(tmp_path / "data.csv", **options)

    return read


def pieces(recording):
    return [piece[:, 0].tolist() for piece in recording.trajectories]


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 1, 2, 5, 6], [1, 3, 2, 8, 4], "gap before line 5.*steps absent: 2"),
        (["2020-11", "2020-12", "2021-01", "2021-04", "2021-05"], [1, 3, 2, 8, 4], "every month.*line 5"),
        (range(7), [1, 3, 2, "", "NA", 8, 4], "lines 5-6 in 'v'"),
        (range(7), [1, 3, 2, -99.99, -999, 8, 4], "lines 5-6.*-99.99.*--missing none"),
        (range(7), [1, 3, 2, "inf", 9.96921e36, 8, 4], "lines 5-6"),
    ],
)
def test_each_policy_for_a_hole(read, times, values, message):
    with pytest.raises(ValueError, match=f"{message}.*--gaps interpolate.*--gaps split"):
        read(times, values)
    expected = {"split": [[1, 3, 2], [8, 4]], "interpolate": [[1, 3, 2, 4, 6, 8, 4]], "ignore": [[1, 3, 2, 8, 4]]}
    for gaps, result in expected.items():
        recording = read(times, values, gaps=gaps)
        assert pieces(recording) == result
        assert "line" in recording.notes[0]


def test_uneven_sampling_is_resampled_to_end_on_the_newest_row(read):
    times = np.array([0, 1, 2.4, 3.4, 4.1, 5.1, 6.1])
    with pytest.raises(ValueError, match=r"uneven.*lines 4, 6"):
        read(times, times**2)
    recording = read(times, times**2, gaps="interpolate")
    grid = np.arange(7) + 0.1
    np.testing.assert_allclose(recording.timelines[0].stamps, grid)
    np.testing.assert_allclose(pieces(recording)[0], np.interp(grid, times, times**2))


@pytest.mark.parametrize(("step", "digits"), [(0.025, 2), (1 / 12, 3), (1 / 3, 2)])
def test_times_written_with_few_digits_are_even(read, step, digits):
    times = np.round(np.arange(60) * step, digits)
    assert read(times, np.sin(times)).timelines[0].clock.step == pytest.approx(step, rel=0.005)
    with pytest.raises(ValueError, match="line 32"):
        read(np.delete(times, 30), np.sin(np.delete(times, 30)))


def test_duplicates(read):
    times, values = [0, 1, 1, 2], [1, 2, 4, 8]
    with pytest.raises(ValueError, match=r"1 is at lines 3-4.*--duplicates"):
        read(times, values)
    for duplicates, middle in (("first", 2), ("last", 4), ("mean", 3)):
        assert pieces(read(times, values, duplicates=duplicates)) == [[1, middle, 8]]


def test_a_time_that_starts_again_is_split(read):
    assert pieces(read([0, 1, 2, 0, 1, 2], range(6), gaps="split")) == [[0, 1, 2], [3, 4, 5]]


def test_a_holiday_among_weekdays_is_a_gap(read):
    days = pd.bdate_range("2024-03-04", periods=20).strftime("%Y-%m-%d").delete(7)
    with pytest.raises(ValueError, match=r"every weekday, with a gap before line 9.*steps absent: 1"):
        read(days, range(19))


def test_missing_ends_are_trimmed_and_never_extrapolated(read):
    recording = read(range(5), ["", 1, 5, 2, ""], gaps="interpolate")
    assert pieces(recording) == [[1, 5, 2]]
    assert recording.timelines[0].future(1).tolist() == [4]
    assert "from line 3 to line 5" in " ".join(recording.notes)


def test_interpolation_keeps_the_other_values_of_a_row(tmp_path):
    (tmp_path / "a.csv").write_text("t,a,b\n0,1,1\n1,,50\n2,3,2")
    assert read_file(tmp_path / "a.csv", gaps="interpolate").trajectories[0].tolist() == [[1, 1], [2, 50], [3, 2]]


def test_a_mistyped_time_is_not_interpolated_into_millions_of_frames(read):
    with pytest.raises(ValueError, match="Check the time at line 5"):
        read([0, 1, 2, 3e12], range(4), gaps="interpolate")


def test_codes_within_the_data_are_values(read):
    for values in ([-120, -99, 30, 80], [10, 60, 99, 45], [-80, -99, 30, 80]):
        assert pieces(read(range(4), values)) == [values]
    assert pieces(read(range(4), [1, 2, -999, 4], missing="none")) == [[1, 2, -999, 4]]
    assert pieces(read(range(4), [1, 2, -1, 4], missing=-1, gaps="interpolate")) == [[1, 2, 3, 4]]
