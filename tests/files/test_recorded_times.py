"""Times, codes and formats as people and instruments record them."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pytest

from karc_datamodules.files import read_file, write_forecast

HOURS = pd.date_range("2023-02-27", periods=72, freq="h")


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(10, 2, count).round(2)


def read(columns, *, sep=",", **options):
    pd.DataFrame(columns).to_csv("data.csv", index=False, sep=sep)
    return read_file("data.csv", **options)


def following(recording, steps=1):
    timeline = recording.timelines[-1]
    return [" ".join(cells) for cells in zip(*timeline.spell(timeline.future(steps)).values(), strict=True)]


def stamps(recording):
    return pd.DatetimeIndex(recording.timelines[-1].stamps).as_unit("ns")


def schedule(frequency, is_open, periods):
    times = pd.date_range("2025-02-03", periods=periods, freq=frequency)
    return times[is_open(times)]


SCHEDULES = {
    "opening hours": schedule("h", lambda t: (t.weekday < 5) & (t.hour >= 9) & (t.hour < 17), 1100),
    "a six-day week": schedule("D", lambda t: t.weekday < 6, 150),
    "Sunday to Thursday": schedule("D", lambda t: ~t.weekday.isin([4, 5]), 150),
    "three days a week": schedule("D", lambda t: t.weekday.isin([0, 2, 4]), 250),
    "three readings a day": schedule("h", lambda t: t.hour.isin([7, 14, 21]), 1000),
    "a short Saturday": schedule(
        "30min", lambda t: (t.weekday < 6) & (t.hour >= 8) & (t.hour < np.where(t.weekday == 5, 13, 18)), 2400
    ),
}


@pytest.mark.parametrize("times", SCHEDULES.values(), ids=SCHEDULES)
@pytest.mark.parametrize("gaps", ["error", "ignore", "fill"])
def test_opening_hours_and_working_weeks_are_continued(times, gaps):
    past, values = times[:-20], noise(len(times) - 20)
    kept = np.random.default_rng(1).random(len(past)) > 0.05 * (gaps == "fill")
    kept[[0, -1]] = True
    recording = read({"time": past[kept], "v": values[kept]}, gaps=gaps)
    assert stamps(recording).equals(past)
    assert pd.DatetimeIndex(following(recording, 20)).equals(times[-20:])
    np.testing.assert_array_equal(recording.trajectories[0][kept, 0], values[kept])


def test_split_still_cuts_at_closing_time():
    recording = read({"time": SCHEDULES["opening hours"][:160], "v": noise(160)}, gaps="split")
    assert [len(piece) for piece in recording.trajectories] == [8] * 20
    assert following(recording) == ["2025-03-03 09:00:00"]


@pytest.mark.parametrize("frequency", ["h", "5h", "D", "15min"])
def test_random_holes_are_not_taken_for_closing_times(frequency):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        times = pd.date_range("2024", periods=rng.integers(30, 400), freq=frequency)
        kept = np.r_[True, rng.random(len(times) - 2) > 0.1, True]
        assert stamps(read({"time": times[kept], "v": 1.5}, gaps="fill")).equals(times), seed


@pytest.mark.parametrize("gaps", ["interpolate", "fill"])
def test_a_lagging_logger_is_not_moved_in_time(gaps):
    times = np.cumsum(1 + np.random.default_rng(0).exponential(0.05, 600)).round(3)
    recording = read({"t": times, "y": np.sin(0.2 * times)}, gaps=gaps)
    grid = recording.timelines[0].stamps
    assert times[0] <= grid[0] and grid[-1] == pytest.approx(times[-1]) and np.ptp(np.diff(grid)) < 1e-9
    np.testing.assert_allclose(recording.trajectories[0][:, 0], np.sin(0.2 * grid), atol=0.02)


@pytest.mark.parametrize("gaps", ["interpolate", "fill"])
def test_about_monthly_readings_are_not_moved_in_time(gaps):
    def level(dates):
        return 5 + np.sin(2 * np.pi * (dates - pd.Timestamp("2008")).days.to_numpy() / 365.25)

    dates = pd.Timestamp("2008") + pd.to_timedelta(np.cumsum(np.random.default_rng(0).integers(26, 38, 150)), "D")
    recording = read({"date": dates, "head": level(dates)}, gaps=gaps)
    np.testing.assert_allclose(recording.trajectories[0][:, 0], level(stamps(recording)), atol=0.06)


def test_a_stray_last_row_does_not_move_the_others_off_their_grid():
    times = HOURS.append(HOURS[-1:] + pd.Timedelta("17min"))
    recording = read({"time": times, "v": noise(73)}, gaps="fill")
    assert stamps(recording).equals(HOURS) and recording.trajectories[0][:, 0].tolist() == noise(73)[:72].tolist()


SPELLINGS = {
    "day of the year, HHMM": lambda t: {"YEAR": t.year, "DOY": t.dayofyear, "HRMIN": 100 * t.hour + t.minute},
    "day of the year, decimal hour": lambda t: {"Year": t.year, "DoY": t.dayofyear, "Hour": t.hour + t.minute / 60},
    "parts and a clock": lambda t: {"yr": t.year, "mo": t.month, "day": t.day, "Time": t.strftime("%H:%M")},
    "a date, an hour and a minute": lambda t: {"Date": t.strftime("%Y-%m-%d"), "Hour": t.hour, "Min": t.minute},
    "a date and HHMM as numbers": lambda t: {"YYYYMMDD": t.strftime("%Y%m%d"), "HHMM": 100 * t.hour + t.minute},
    "one number under any name": lambda t: {"MESS_DATUM": t.strftime("%Y%m%d%H%M")},
    "a clock with dots": lambda t: {"Date": t.strftime("%d/%m/%Y"), "Time": t.strftime("%H.%M.%S")},
    "the clock first": lambda t: {"Time": t.strftime("%H.%M"), "Date": t.strftime("%d.%m.%Y")},
    "dots in one cell": lambda t: {"when": t.strftime("%d.%m.%Y %H.%M")},
    "the year first, with dots": lambda t: {"Date Time": t.strftime("%y.%m.%d %H:%M:%S")},
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_half_hours_are_read_and_continued_in_their_own_spelling(spell):
    times = pd.date_range("2023-02-27", periods=194, freq="30min")
    recording = read(spell(times[:144]) | {"TA": noise(144)}, sep=";")
    assert recording.names == ["TA"] and stamps(recording).equals(times[:144])
    write_forecast("next.csv", recording, np.zeros((50, 1)))
    written, truth = pd.read_csv("next.csv", dtype=str).iloc[:, :-1], pd.DataFrame(spell(times[144:]))
    assert written.astype(truth.dtypes).to_numpy().tolist() == truth.to_numpy().tolist()


@pytest.mark.parametrize(
    ("spell", "last"),
    [
        (
            lambda day, hour: {"Date": day.strftime("%Y-%m-%d"), "Time": [f"{h:02}:00" for h in hour]},
            "2023-03-02 24:00",
        ),
        (lambda day, hour: {"Date": day.strftime("%m/%d/%Y"), "Hour": hour}, "03/02/2023 24"),
        (lambda day, hour: {"year": day.year, "month": day.month, "day": day.day, "hour": hour}, "2023 3 2 24"),
    ],
)
def test_a_day_may_end_at_hour_24(spell, last):
    recording = read(spell(HOURS, HOURS.hour + 1) | {"flow": noise(72)})
    assert stamps(recording).equals(HOURS + pd.Timedelta("1h")) and following(recording, 24)[-1] == last


def test_dates_as_numbers_beside_a_station_and_an_end():
    days = pd.date_range(end="2024-12-31", periods=90)
    ends = (days + pd.Timedelta("1D")).strftime("%Y%m%d")
    recording = read({"site": 417, "YYYYMMDD": days.strftime("%Y%m%d"), "until": ends, "temp": noise(90)})
    assert stamps(recording).equals(days) and following(recording) == ["20250101"] and "until" not in recording.names


def test_years_and_weeks():
    weeks = pd.date_range("2019-01-07", periods=106, freq="W-MON")
    recording = read({"year": weeks.isocalendar().year, "week": weeks.isocalendar().week, "cases": noise(106)})
    assert stamps(recording).equals(weeks) and following(recording) == ["2021 3"]


@pytest.mark.parametrize(
    ("form", "dates"),
    [
        ("%y.%m.%d", pd.date_range("2024-06-03", periods=26)),
        ("%d.%m.%y", pd.date_range("2024-06-03", periods=26)),
        ("%d.%m.%y", pd.date_range("2001-12-31", periods=20, freq="YE")),
        ("%d.%m.%y", pd.date_range("2001-01-01", periods=20, freq="YS")),
    ],
)
def test_days_are_not_mistaken_for_years(form, dates):
    assert stamps(read({"date": dates.strftime(form), "v": noise(len(dates))})).equals(dates)


@pytest.mark.parametrize("start", ["2001-01-29", "2001-12-29", "2004-02-26"])
def test_months_days_and_hours_without_a_year(start):
    times = pd.date_range(start, periods=144, freq="h")
    recording = read({"Month": times.month, "Day": times.day, "Hour": times.hour, "Air": 3.5, "Output": noise(144)})
    assert stamps(recording).equals(times) and recording.trajectories[0][:, 1].tolist() == noise(144).tolist()


@pytest.mark.parametrize(("years", "days"), [((2004, 1997), 6), ((1991, 1996, 1988, 2005), 70)])
def test_a_typical_year_keeps_the_order_of_its_rows(tmp_path, years, days):
    times, dry = pd.date_range("2001-01-29", periods=24 * days, freq="h"), noise(24 * days)
    rest = "0.0,81,100700,0,1400,294,0,0,0,0,0,0,0,220,2.1,5,5,9999,1000,9,999999999,0,0.1,0,88,999,0.0,0.0"
    rows = [
        f"{years[t.month - 1]},{t.month},{t.day},{t.hour + 1},60,?9?9,{v},{rest}"
        for t, v in zip(times, dry, strict=True)
    ]
    head = ["LOCATION,Ely,-,GBR,x,0,52,0,0,10", "DESIGN CONDITIONS,0", "DATA PERIODS,1,1,Data,Monday, 1/29, 2/ 3"]
    (tmp_path / "a.epw").write_text("\n".join(head + rows))
    recording = read_file("a.epw")
    assert recording.names[0] == "dry bulb temperature" and not {"albedo", "visibility"} & set(recording.names)
    assert recording.trajectories[0][:, 0].tolist() == dry.tolist()
    assert list((stamps(recording) - pd.Timedelta("1h")).strftime("%m%d%H")) == list(times.strftime("%m%d%H"))


@pytest.mark.parametrize(("step", "form"), [("200ms", "%Y-%m-%d %H:%M:%S"), ("10s", "%d.%m.%Y %H:%M")])
@pytest.mark.parametrize("order", [1, -1])
def test_a_clock_that_is_coarser_than_the_sampling(step, form, order):
    times, values = pd.date_range("2025-03-13 10:00", periods=302, freq=step)[2:], np.sin(1.1 * np.arange(300)).round(4)
    recording = read({"time": times.strftime(form)[::order], "accel": values[::order]})
    assert stamps(recording).equals(times) and recording.trajectories[0][:, 0].tolist() == values.tolist()
    assert "coarser than the sampling" in recording.notes[-1]


def test_two_sensors_without_a_name_get_both_readings_and_no_advice_that_loses_one():
    times = pd.date_range("2025", periods=50, freq="s").repeat(2)
    with pytest.raises(ValueError, match=r"several series.*coarser than the sampling") as error:
        read({"time": times, "v": noise(100) + 20 * (np.arange(100) % 2)})
    assert "--duplicates" not in str(error.value)
    with pytest.raises(ValueError, match="--duplicates first"):
        read({"time": times, "v": noise(50).repeat(2)})


@pytest.mark.parametrize(
    ("zone", "start", "step"),
    [
        ("Europe/Berlin", "2025-10-22", "h"),
        ("Europe/London", "2025-03-28", "30min"),
        ("America/Chicago", "2024-11-02", "15min"),
        ("Australia/Sydney", "2024-04-05", "h"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_local_times_across_a_clock_change(zone, start, step, order):
    local = pd.date_range(start, periods=194, freq=step, tz=zone).tz_localize(None)
    recording = read({"time": local[:-1][::order], "load": noise(193)[::order]})
    assert recording.trajectories[0][:, 0].tolist() == noise(193).tolist() and "clock change" in recording.notes[0]
    assert following(recording) == [str(local[-1])]
    np.testing.assert_array_equal(recording.dates(0, 0, 194), local)


@pytest.mark.parametrize("code", [-200, -7999, 6999, -555, 65535])
def test_a_code_for_missing_is_named(code):
    values = noise(240)
    values[50:62] = code
    with pytest.raises(ValueError, match=f"{code} was taken as a code"):
        read({"CO": values})
    assert np.ptp(read({"CO": values}, gaps="interpolate").trajectories[0]) == np.ptp(values[values != code])


def test_repeated_negative_values_that_are_no_code():
    wave = 300 * np.sin(0.3 * np.arange(200))
    for values in (wave.clip(-200), np.where(wave > 0, 200.0, -200.0), np.where(wave > 250, wave, -200)):
        np.testing.assert_allclose(read({"v": values}).trajectories[0][:, 0], values)


@pytest.mark.parametrize("other", ["zürich", "Zürich.", unicodedata.normalize("NFD", "Zürich")])
def test_spellings_of_an_id_are_one_series_unless_they_share_a_time(other):
    days = [*pd.date_range("2025", periods=40)] * 2
    recording = read({"store": ["Zürich"] * 37 + [other] * 3 + ["Bern"] * 40, "date": days, "sales": noise(80)})
    assert recording.labels == ["Zürich", "Bern"] and repr(other) in recording.notes[-1]
    assert np.concatenate(recording.trajectories)[:, 0].tolist() == noise(80).tolist()
    assert read({"store": ["Zürich"] * 40 + [other] * 40, "date": days, "sales": noise(80)}).labels == ["Zürich", other]


def test_thousands_millions_and_billions():
    cells = ["845.20K", "1.31M", "950", "2.5B", "12k", *["1.25M"] * 25]
    recording = read({"date": pd.date_range("2025", periods=30), "volume": cells, "tenor": "3M", "T": "300 K"})
    assert recording.trajectories[0][:6, 0].tolist() == [845_200, 1_310_000, 950, 2.5e9, 12_000, 1_250_000]
    assert recording.trajectories[0][0, -1] == 300


@pytest.mark.parametrize("words", [("False", "True"), ("no", "yes"), ("OFF", "ON")])
def test_a_switch_is_a_number_where_it_is_named(words):
    pump = np.arange(30) % 3 // 2
    recording = read({"t": range(30), "pump": np.array(words)[pump], "level": noise(30)}, inputs="pump")
    assert recording.inputs[0][:, 0].tolist() == pump.tolist()


def test_rows_that_only_log_an_event():
    events = pd.DataFrame({"time": HOURS[[0, 30, 40, 71]] + pd.to_timedelta([4, 16, 0, 41], "min"), "Lid": "Logged"})
    recording = read(pd.concat([pd.DataFrame({"time": HOURS, "temp": noise(72)}), events]).sort_values("time"))
    assert stamps(recording).equals(HOURS) and recording.trajectories[0][:, 0].tolist() == noise(72).tolist()
    assert re.search("Skipped lines 3, 34.*events", recording.notes[-1])


def test_no_advice_loses_most_of_the_rows():
    values = np.where(np.random.default_rng(0).random((60, 8)) < 0.2, np.nan, 1.5)
    with pytest.raises(ValueError, match="--gaps fill") as error:
        read(values)
    assert "--gaps split" not in str(error.value) and len(read(values, gaps="fill").trajectories[0]) == 60


WAVES = 50 * np.c_[np.sin(0.4 * np.arange(500)), np.cos(0.05 * np.arange(500))]


def test_edf_with_a_slower_channel(tmp_path):
    edfio = pytest.importorskip("edfio")
    signals = [edfio.EdfSignal(one, 50, label=name) for name, one in zip(("left", "right"), WAVES.T, strict=True)]
    edfio.Edf([*signals, edfio.EdfSignal(noise(10), 1, label="pulse")]).write("a.rec")
    recording = read_file("a.rec")
    assert recording.names == ["left", "right"] and recording.timelines[0].clock.step == 0.02
    np.testing.assert_allclose(recording.trajectories[0], WAVES, atol=0.01)
    assert "'pulse'" in recording.notes[0] and len(read_file("a.rec", variable="pulse").trajectories[0]) == 10
    with pytest.raises(ValueError, match="sampled alike"):
        read_file("a.rec", variable=["left", "pulse"])
    with pytest.raises(ValueError, match="--time-axis is not for Parquet, EDF or TDMS"):
        read_file("a.rec", time_axis=1)
    (tmp_path / "cut.edf").write_bytes((tmp_path / "a.rec").read_bytes()[:300])
    with pytest.raises(ValueError, match="cut short"):
        read_file("cut.edf")


def test_tdms_with_one_name_in_two_groups():
    nptdms = pytest.importorskip("nptdms")
    places = [("rig", "force"), ("rig", "travel"), ("spare", "travel")]
    with nptdms.TdmsWriter("a.tdms") as writer:
        columns = zip(places, WAVES.T[[0, 1, 1]], strict=True)
        writer.write_segment([nptdms.ChannelObject(*at, one, {"wf_increment": 0.002}) for at, one in columns])
    recording = read_file("a.tdms")
    assert recording.names == ["force", "rig/travel", "spare/travel"] and following(recording) == ["1"]
    np.testing.assert_array_equal(recording.trajectories[0][:, :2], WAVES)


def test_a_sheet_keeps_the_spelling_of_ids():
    ids = ["1.1", "1.10", "1E5", "12345678901234567890", "12345678901234567891", "7"]
    recording = read({"id": np.repeat(ids, 3), "t": [0, 1, 2] * 6, "v": noise(18)}, trajectory_column="id", time="t")
    write_forecast("out.xlsx", recording, np.ones((6, 1, 1)))
    assert pd.read_excel("out.xlsx", dtype=object)["id"].tolist() == [1.1, *ids[1:5], 7]
