"""`forecast` on data with holes, uneven times, angles, switches and clock changes."""

import numpy as np
import pandas as pd
import pytest

from karc_datamodules import read_file
from karc_lightning import KARC, forecast
from karc_lightning.cli.main import main

QUICK = {"max_trials": 2, "budget_seconds": 30}
T = np.arange(640)

pytestmark = pytest.mark.filterwarnings("ignore:the forecast starts after estimates")


def apart(one, other, period=360):
    return np.abs((np.asarray(one) - other + period / 2) % period - period / 2)


def holed(values, share, seed=0):
    return np.where(np.random.default_rng(seed).random(values.shape) < share, np.nan, values)


def filled(columns, **options):
    pd.DataFrame(columns).to_csv("a.csv", index=False)
    return read_file("a.csv", **{"gaps": "fill"} | options)


def test_holes_need_no_flag_and_the_forecast_starts_after_the_last_row():
    clean = np.sin(1.3 * T) + 0.5 * np.sin(0.21 * T)
    values = holed(clean[:600].round(4), 0.2)
    values[-3:] = np.nan
    pd.DataFrame({"t": T[:600], "y": values}).to_csv("a.csv", index=False)
    main(["forecast", "a.csv", "--steps", "40", "--output", "out.csv", "--max-trials", "2"])
    written = pd.read_csv("out.csv")
    assert written["t"].tolist() == list(range(600, 640)) and np.abs(written["y"] - clean[600:]).mean() < 0.01


def test_uneven_times_need_no_flag():
    times = T[:600] + np.random.default_rng(0).uniform(0.5, 1.4, 600).cumsum() % 0.9
    result = forecast(pd.DataFrame({"t": times, "y": np.sin(0.3 * times)}), 40, **QUICK)
    t, y = result.values.to_numpy().T
    assert t[0] > times[-1] and np.ptp(np.diff(t)) < 1e-6 and np.abs(y - np.sin(0.3 * t)).mean() < 0.01
    assert "uneven" in str(result)


def test_a_hole_follows_the_season_and_the_other_columns():
    rng = np.random.default_rng(0)
    shop, noise = np.tile(rng.uniform(0, 10, 48), 20) + rng.normal(0, 0.1, 960), rng.normal(size=960)
    truth = np.c_[shop, noise, 2 * noise + rng.normal(0, 0.05, 960)]
    values = truth.copy()
    values[500:530, 0], values[:, 1] = np.nan, holed(noise, 0.1)
    recording = filled(dict(zip("abc", values.T, strict=True)))
    np.testing.assert_array_equal(recording.observed[0], ~np.isnan(values))
    np.testing.assert_array_equal(recording.trajectories[0][~np.isnan(values)], values[~np.isnan(values)])
    assert np.abs(recording.trajectories[0] - truth).max() < 0.5


def test_holes_in_a_chaotic_map_follow_its_law():
    x = [0.3]
    for _ in range(499):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    values = holed(np.array(x), 0.1)
    errors = np.abs(filled({"t": T[:500], "x": values}).trajectories[0][:, 0] - x)[np.isnan(values)]
    assert np.median(errors) < 1e-3


def test_a_hole_that_is_too_long_to_estimate_cuts_the_series():
    times = np.r_[0:100, 5000:5100]
    recording = filled({"t": times, "y": np.sin(0.3 * times)})
    assert [timeline.stamps[0] for timeline in recording.timelines] == [0, 5000]


def test_a_sparse_series_of_a_panel_takes_the_others_step():
    days = np.r_[0:60, np.sort(np.random.default_rng(0).choice(60, 20, replace=False))]
    recording = filled({"id": ["a"] * 60 + ["b"] * 20, "t": days, "y": np.sin(days)})
    assert [timeline.clock.step for timeline in recording.timelines] == [1, 1]


def test_a_switch_drives_a_level_with_holes_and_is_not_forgotten_silently():
    pump, level = np.random.default_rng(0).random(320) < 0.5, np.zeros(320)
    for t in range(1, 320):
        level[t] = 0.8 * level[t - 1] + pump[t - 1]
    table = pd.DataFrame({"pump": pump, "level": np.r_[holed(level[:299], 0.05), level[299], [np.nan] * 20]})
    np.testing.assert_allclose(forecast(table, 20, inputs="pump", **QUICK).values["level"], level[300:], atol=1e-3)
    offer = np.sin(0.3 * T[:105])
    result = forecast(2 * offer[:100], 5, inputs=np.where(T[:105] == 50, np.nan, offer), max_trials=1)
    np.testing.assert_allclose(result.values, 2 * offer[100:], atol=1e-3)
    with pytest.raises(ValueError, match="--input"):
        forecast(table.astype(float), 20)


def test_a_wind_near_north_from_the_command_and_with_its_saved_model(capsys):
    clean = 15 * np.sin(2 * np.pi * np.arange(408) / 24)
    measured = (clean + np.random.default_rng(0).normal(0, 3, 408)).round() % 360
    table = pd.DataFrame({"time": pd.date_range("2025-04", periods=360, freq="h"), "direction": measured[:360]})
    table.to_csv("a.csv", index=False)
    assert "--angle 'direction:360'" in read_file("a.csv").notes[0]
    for flags in (["--angle", "direction", "--max-trials", "2", "--save-model", "m.ckpt"], ["--model", "m.ckpt"]):
        main(["forecast", "a.csv", "--steps", "48", "--output", "out.csv", *flags])
        values, bounds = pd.read_csv("out.csv")["direction"], pd.read_csv("out.intervals.csv")
        assert apart(values, clean[360:]).max() < 5 and values.between(0, 360).all()
        half = bounds["direction_upper"] - values
        assert half.between(3, 9).all() and np.mean(apart(values, measured[360:]) <= half) > 0.75
    assert "Warning" not in capsys.readouterr().out


def test_a_phase_that_wraps_at_pi_in_an_array_with_holes():
    turned = 0.27 * T + 0.6 * np.sin(0.3 * T)
    measured = holed(np.angle(np.exp(1j * (turned + np.random.default_rng(0).normal(0, 0.02, 640)))), 0.05)
    result = forecast(measured[:600], 40, angles={0: 2 * np.pi}, **QUICK)
    assert apart(result.values, turned[600:], 2 * np.pi).max() < 0.3 and np.abs(result.values).max() <= np.pi
    assert np.all((result.upper - result.values > 0) & (result.upper - result.values < 0.6))
    later = forecast(measured[500:620], 20, model=result.model).values
    assert apart(later, turned[620:], 2 * np.pi).max() < 0.3


def test_angles_in_filling_duplicates_and_outliers():
    truth = (352.5 + 0.6 * np.arange(40)) % 360
    values, angles = truth.copy(), {"direction": 360}
    values[11:15] = np.nan
    for gaps in ("interpolate", "fill"):
        assert apart(filled({"direction": values}, gaps=gaps, angles=angles).trajectories[0][:, 0], truth).max() < 0.5
    twice = filled({"t": [0, 1, 1, 2], "direction": [5, 350, 20, 8]}, duplicates="mean", angles=angles)
    assert twice.trajectories[0][:, 0].tolist() == pytest.approx([5, 5, 8])
    recording = filled({"direction": np.where(np.arange(40) == 12, 170, truth)}, outliers="drop", angles=angles)
    assert "999 was taken" in filled({"direction": np.r_[truth, 999, truth]}, angles=angles).notes[0]
    assert "line 14 in 'direction' (170)" in recording.notes[0]
    assert apart(recording.trajectories[0][:, 0], truth).max() < 0.5


def test_an_angle_as_a_known_input_beside_other_columns():
    direction = np.random.default_rng(0).uniform(0, 360, 105)
    power = np.where(T[:105] < 100, 3 + np.cos(np.radians(direction - 40)), np.nan)
    table = pd.DataFrame({"direction": direction, "power": power})
    result = forecast(table, 5, inputs="direction", angles={"direction": 360}, max_trials=1)
    for values in (result.values, forecast(table, 5, model=result.model).values):
        np.testing.assert_allclose(values["power"], 3 + np.cos(np.radians(direction[100:] - 40)), atol=1e-3)


@pytest.mark.parametrize(("angles", "message"), [({"y": 0}, "period of 'y'"), ({"z": 360}, "'z'"), ("y", "period")])
def test_a_wrong_angle_is_named(angles, message):
    with pytest.raises(ValueError, match=message):
        forecast(pd.DataFrame({"y": np.sin(T)}), 3, angles=angles)


@pytest.mark.parametrize(
    ("end", "as_text"), [("2025-03-31 23:00", True), ("2025-03-28 23:00", False), ("2025-10-24 23:00", False)]
)
def test_a_routine_keeps_the_wall_clock(end, as_text):
    past = pd.date_range(end=end, periods=863, freq="h", tz="Europe/Berlin", name="time")
    hours = pd.date_range(past[0], periods=863 + 72, freq="h")
    clean = np.where((hours.hour >= 7) & (hours.hour <= 16), 40.0, 10.0)
    load = pd.Series(clean[:863] + np.random.default_rng(0).normal(0, 0.7, 863), past, name="load")
    load.to_csv("a.csv")
    yesterday = KARC("monomial", 1, 24, 1, 1e-9).fit(np.tile(np.random.default_rng(1).normal(size=24), 9))
    values = (forecast("a.csv", 72, **QUICK) if as_text else forecast(load, 72, model=yesterday)).values
    assert np.abs(values.to_numpy().ravel() - clean[863:]).max() < 3
    assert list(values.index.tz_localize(None)) == list(hours[863:].tz_localize(None))


def test_a_cycle_that_ignored_the_last_clock_change_keeps_elapsed_time():
    hours = pd.date_range(end="2025-04-02", periods=400, freq="h", tz="Europe/Berlin")
    sun = pd.Series(np.sin(2 * np.pi * T[:400] / 24), hours)
    pd.testing.assert_series_equal(forecast(sun[:376], 24, **QUICK).values, sun[376:], atol=1e-3)
