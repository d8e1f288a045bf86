"""`karc_lightning.forecast`, on each kind of data."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

from karc_lightning import KARC, KARCFNO, forecast
from karc_lightning.cli.main import main

QUICK = {"max_trials": 2, "budget_seconds": 30}
WAVES = np.c_[np.sin(0.5 * np.arange(246)), 50 + 10 * np.cos(0.2 * np.arange(246))]
MODEL = KARC("monomial", 1, 3, 1, 1e-12).fit(WAVES)


def test_a_dataframe_is_continued_as_the_command_continues_its_file():
    values = WAVES + 0.02 * np.random.default_rng(0).normal(size=WAVES.shape)
    whole = pd.DataFrame(values, pd.date_range("2001-01", periods=246, freq="MS", name="month"), ["flow", "level"])
    frame, truth = whole[:-24], whole[-24:]
    result = forecast(frame, 24, **QUICK)
    pd.testing.assert_frame_equal(result.values, truth, atol=0.15)
    assert (result.lower < result.values).all(axis=None) and (result.values < result.upper).all(axis=None)
    assert result.trusted_steps == 24 and "Held-out NMSE" in str(result)
    assert isinstance(result.plot(), Figure)

    frame.to_csv("in.csv")
    main(
        [
            "forecast",
            "in.csv",
            "--steps",
            "24",
            "--output",
            "command.csv",
            "--max-trials",
            "2",
            "--budget-seconds",
            "30",
        ]
    )
    assert [path.name for path in result.save("own.csv")] == ["own.csv", "own.intervals.csv", "own.png"]
    for suffix in (".csv", ".intervals.csv"):
        ours, theirs = (pd.read_csv(name + suffix, parse_dates=[0]) for name in ("own", "command"))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-12)
    from_path = forecast("in.csv", 24, model=result.model).values
    pd.testing.assert_frame_equal(from_path, result.values, check_freq=False, check_index_type=False)

    newer = forecast(whole[["level", "flow"]], 3, model=result.model)
    assert newer.model is result.model and newer.values.index[0] == pd.Timestamp("2021-07-01")
    np.testing.assert_array_equal(newer.values[["flow", "level"]], result.model.forecast(whole, 3))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(246),
        pd.RangeIndex(10, 1240, 5),
        pd.Index(np.arange(1700, 1946), name="year"),
        pd.Index(np.arange(246) / 4),
        pd.period_range("1990Q1", periods=246, freq="Q"),
        pd.timedelta_range(0, periods=246, freq="250ms"),
        pd.bdate_range("2020-01-01", periods=246),
        pd.date_range("2001-01-31", periods=246, freq="ME"),
        pd.date_range(end="2024-03-31 06:00", periods=246, freq="h", tz="Europe/Berlin"),
        pd.date_range(end="2024-10-29", periods=246, freq="D", tz="Europe/Berlin"),
    ],
    ids=lambda index: f"{index.dtype} {index[1]}",
)
def test_each_kind_of_index_is_continued(index):
    whole = pd.DataFrame(WAVES, index)
    pd.testing.assert_frame_equal(forecast(whole.iloc[:240], 6, model=MODEL).values, whole.iloc[240:], atol=1e-6)


@pytest.mark.parametrize("time", [pd.date_range("2020", periods=246), pd.date_range("2020", periods=246).astype(str)])
def test_a_time_column_is_continued_and_text_is_left_out(time):
    whole = pd.DataFrame({"a": WAVES[:, 0], "date": time, "b": WAVES[:, 1]})
    result = forecast(whole[:240].assign(note="ok"), 6, model=MODEL)
    pd.testing.assert_frame_equal(result.values, whole[240:], atol=1e-6)
    assert "Left out 'note'" in str(result) and np.isinf(result.upper["a"]).all() and result.trusted_steps is None


def test_series_arrays_tensors_and_lists_come_back_as_such():
    series = pd.Series(WAVES[:, 0], pd.date_range("2020", periods=246), name="tide")
    result = forecast(series[:240], 6, **QUICK)
    pd.testing.assert_series_equal(result.values, series[240:], atol=1e-4)
    assert isinstance(result.lower, pd.Series)
    np.testing.assert_allclose(forecast(list(WAVES[:240, 0]), 6, model=result.model).values, WAVES[240:, 0], atol=1e-4)
    torch.testing.assert_close(forecast(torch.tensor(WAVES[:240]), 6, model=MODEL).values, torch.tensor(WAVES[240:]))
    several = forecast([WAVES[:100], WAVES[100:240]], 6, **QUICK)
    assert isinstance(several.values, list) and several.upper[1].shape == (6, 2)
    np.testing.assert_allclose(several.values, [WAVES[100:106], WAVES[240:]], atol=1e-3)


def test_a_panel_keeps_its_labels():
    days = pd.date_range("2020", periods=123)
    whole = pd.DataFrame({"id": np.repeat([7, 9], 123), "date": [*days, *days], "a": WAVES[:, 0], "b": WAVES[:, 1]})
    values = forecast(whole[whole["date"] < days[120]], 3, model=MODEL, trajectory_column="id").values
    truth = whole[whole["date"] >= days[120]]
    pd.testing.assert_frame_equal(values.reset_index(drop=True), truth.reset_index(drop=True), atol=1e-6)


@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame])
def test_holes_follow_the_policy_that_is_named(kind):
    holed = WAVES[:240].copy()
    holed[17, 0] = np.nan
    with pytest.raises(ValueError, match=r"(?s)missing.*keyword of forecast"):
        forecast(kind(holed), 6, model=MODEL, gaps="error")
    np.testing.assert_allclose(forecast(kind(holed), 6, model=MODEL, gaps="split").values, WAVES[240:], atol=1e-6)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (WAVES, {"gap": "split"}, "Did you mean 'gaps'"),
        (WAVES, {"variable": "a"}, "takes only gaps"),
        (WAVES, {"coverage": 90}, "share below 1"),
        (WAVES, {"model": 3}, "fitted model or the path"),
        (WAVES[:5], {}, "too short"),
        ([], {}, "empty"),
        ([WAVES, WAVES[:, 0]], {}, r"data\[1\] has"),
        (pd.DataFrame(WAVES, columns=["a", "a"]), {}, "distinct names"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        forecast(data, 3, **options)


def test_a_diverging_forecast_warns():
    growth = 1.5 ** np.arange(20)
    with pytest.warns(UserWarning, match="diverges at step"):
        forecast(growth, 300, model=KARC("monomial", 1, 1, 1, 1e-12).fit(growth))


def test_the_command_takes_a_hybrids_checkpoint():
    points = np.arange(8) * np.pi / 4
    field = np.sin(points + 0.3 * np.arange(60)[:, None, None]) * np.cos(points)[:, None]
    model = KARCFNO(coarse_size=8, modes=3, width=4, layers=1, karc={"stages": 1, "ridge": 1e-6}).fit_coarse(field)
    model.save("hybrid.ckpt")
    np.save("field.npy", field)
    main(["forecast", "field.npy", "--time-axis", "0", "--steps", "4", "--output", "out.npy", "--model", "hybrid.ckpt"])
    np.testing.assert_allclose(np.load("out.npy"), model.forecast(field, 4))
