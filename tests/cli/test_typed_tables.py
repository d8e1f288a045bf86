"""Tables of pandas, polars, Arrow and xarray come back as they came, and their times go on as pandas' do."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from karc_lightning import KARC, forecast
from karc_lightning.cli.main import main
from karc_lightning.forecasting import saved

WAVE = np.sin(0.3 * np.arange(200))
MODEL = KARC("monomial", 1, 2, 1, 1e-12).fit(WAVE[:, None])
DAYS = pd.date_range("2025-01-01", periods=66)
FREQUENCIES = (
    "7ns us 100us 250ms s 90s min 15min h 5h 24h D 3D B C W W-WED 2W SMS SME MS ME 2MS BMS BME QS QE QS-FEB BQS BQE "
    "YS YE YE-JUN BYS BYE WOM-3FRI bh 28D 30D"
)
ZONES = ["Europe/Berlin", "America/New_York", "Australia/Lord_Howe"]


def continued(data, steps=6, **options):
    return forecast(data, steps, model=MODEL, **options).values


@pytest.mark.parametrize("frequency", FREQUENCIES.split())
def test_every_frequency_goes_on_as_date_range_does(frequency):
    rng = np.random.default_rng(list(frequency.encode()))
    for zone in (None, str(rng.choice(ZONES))):
        start, length = pd.Timestamp("1985") + pd.Timedelta(days=rng.integers(12_000)), rng.integers(30, 70)
        index = pd.date_range(start, periods=length + 30, freq=frequency, tz=zone, name="when")
        whole = pd.DataFrame({"y": WAVE[: len(index)]}, index)
        pd.testing.assert_index_equal((result := continued(whole[:length], 30)).index, index[length:])
        assert result.index.freq == index.freq
        if frequency != "24h" or zone is None:  # In a column, which has no frequency, that is a day.
            column = continued(whole[:length].reset_index(), 30)["when"]
            pd.testing.assert_index_equal(pd.Index(column), index[length:])


def test_a_frequency_with_holidays_and_one_of_24_hours():
    working = pd.offsets.CustomBusinessDay(holidays=["2025-02-03", "2025-03-31"])
    for index in (
        pd.date_range("2025", periods=66, freq=working),
        pd.date_range("2024-01-28", periods=66, freq="24h", tz="Europe/Berlin"),
    ):
        pd.testing.assert_index_equal(continued(pd.Series(WAVE[:60], index[:60])).index, index[60:])


@pytest.mark.parametrize("start", ["2024-08-01", "2024-07-11", "2024-07-08"])
def test_days_in_a_zone_that_skips_midnight(start):
    index = pd.date_range(start, periods=66).tz_localize("America/Santiago", nonexistent="shift_forward")
    pd.testing.assert_index_equal(continued(pd.Series(WAVE[:60], index[:60])).index, index[60:])


TIMES = {
    "100 microseconds": pd.timedelta_range(0, periods=66, freq="100us"),
    "microseconds": pd.timedelta_range("200D", periods=66, freq="1us"),
    "seconds": pd.timedelta_range(0, periods=66, freq="1s"),
    "weeks": pd.period_range("2020", periods=66, freq="W"),
    "months": pd.period_range("2020", periods=66, freq="M"),
    "days in a zone": DAYS.tz_localize("Asia/Tokyo").as_unit("ms"),
}


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_durations_and_periods_as_an_index_a_column_and_in_parquet(times):
    whole = pd.DataFrame({"time": times, "y": WAVE[:66]})
    pd.testing.assert_frame_equal(continued(whole[:60]), whole[60:], atol=1e-6)
    whole = whole.set_index("time")
    whole.iloc[:60].to_parquet("a.parquet")
    for data in (whole.iloc[:60], "a.parquet"):
        pd.testing.assert_index_equal(continued(data).index, whole.index[60:])
    forecast("a.parquet", 6, model=MODEL).save("out.csv")
    assert pd.read_csv("out.csv", dtype=str)["time"].tolist() == list(times[60:].astype(str))


@pytest.mark.parametrize(
    "times",
    [
        DAYS.date,
        DAYS.strftime("%Y%m%d").astype("int32"),
        DAYS.as_unit("ns").asi8 + 1,
        pd.array(DAYS, "timestamp[ms][pyarrow]"),
        pd.array(DAYS.date, "date32[pyarrow]"),
        pd.array(DAYS.astype(str), "string"),
        pd.array(range(66), "Int16"),
    ],
    ids=lambda times: str(times.dtype),
)
@pytest.mark.parametrize("kind", ["float32", "Float64"])
def test_columns_keep_their_dtypes(times, kind):
    whole = pd.DataFrame({"time": times, "y": pd.array(WAVE[:66], kind)})
    result = continued(whole[:60])
    pd.testing.assert_frame_equal(result, whole[60:], atol=1e-4)
    assert result["time"].tolist() == whole["time"][60:].tolist()


@pytest.mark.parametrize(
    "ids",
    [
        pd.Categorical([2, 1]),
        [True, False],
        np.array([7, 9], object),
        pd.array(["a", "b"], "string"),
        [2**62, 2**62 + 1],
    ],
    ids=str,
)
def test_a_panel_keeps_its_own_ids(ids):
    whole = pd.DataFrame({"id": pd.Series(ids).repeat(66).array, "date": [*DAYS] * 2, "y": WAVE[:132]})
    past, future = whole[whole["date"] < DAYS[60]], whole[whole["date"] >= DAYS[60]]
    pd.testing.assert_frame_equal(continued(past).set_axis(future.index), future, atol=1e-6)
    levels = ["id", "date"]
    pd.testing.assert_frame_equal(continued(past.set_index(levels)), future.set_index(levels), atol=1e-6)


def test_a_polars_table_of_dates():
    whole = pl.DataFrame({"day": pl.date_range(datetime.date(2025, 1, 1), datetime.date(2025, 5, 3), eager=True)})
    whole.with_columns(y=WAVE[:123]).write_csv("a.csv")
    table = pl.read_csv("a.csv", try_parse_dates=True)[:120]
    for data in (table, table.lazy()):
        result = continued(data, 3)
        assert result.schema == table.schema and result.row(0) == (datetime.date(2025, 5, 1), pytest.approx(WAVE[120]))
    assert continued(table["y"], 3).to_list() == pytest.approx(WAVE[120:123])


@pytest.mark.parametrize("library", [pl.from_pandas, lambda frame: pa.Table.from_pandas(frame, preserve_index=False)])
@pytest.mark.parametrize("ids", [pd.Categorical(["x", "y"]), np.array([3, 4], "uint8")], ids=str)
def test_a_panel_of_polars_or_arrow_with_a_zone_and_a_null(library, ids):
    hours = pd.date_range("2024-03-28 14:00", periods=66, freq="h", tz="Europe/Berlin", unit="ms")
    whole = pd.DataFrame({"id": ids.repeat(66), "ds": hours.append(hours), "y": WAVE[:132].astype("float32")})
    whole.loc[20, "y"] = None
    result, truth = continued(library(whole[whole["ds"] < hours[60]])), library(whole[whole["ds"] >= hours[60]])
    assert type(result) is type(truth) and result.schema == truth.schema
    pd.testing.assert_frame_equal(result.to_pandas(), truth.to_pandas(), atol=1e-4)


def test_a_model_finds_the_columns_of_polars_by_name():
    table = pl.DataFrame({"a": WAVE, "b": 5 + np.cos(0.7 * np.arange(200))})
    model = KARC("monomial", 1, 3, 1, 1e-12).fit(table[:190])
    np.testing.assert_allclose(model.forecast(table[:190].select("b", "a"), 10), table[190:].to_numpy(), atol=1e-6)


def test_xarray_is_continued_along_its_time():
    values = np.sin(0.3 * np.arange(66) + np.arange(20)[:, None])
    values[3] = np.nan
    whole = xr.DataArray(values, {"x": np.arange(20) / 2, "time": DAYS}, ("x", "time"), "u", {"units": "K"})
    result = forecast(whole[:, :60], 6, max_trials=1)
    xr.testing.assert_allclose(result.values, whole[:, 60:].T, atol=1e-3)
    assert (result.values.name, result.values.attrs) == ("u", {"units": "K"})
    bare = forecast(xr.DataArray(values[:, :60], dims=("x", "time")), 5, model=result.model).values
    assert dict(bare.sizes) == {"time": 5, "x": 20}
    with pytest.raises(ValueError, match="time=NAME"):
        forecast(xr.DataArray(values, dims=("x", "y")), 5)
    dataset = xr.Dataset({"y": ("t", WAVE[:66])}, {"t": np.arange(66) / 4})
    xr.testing.assert_allclose(continued(dataset.isel(t=slice(60))), dataset.isel(t=slice(60, None)), atol=1e-6)


def test_a_checkpoint_is_loaded_once(monkeypatch):
    loads, load = [], saved.load_model
    monkeypatch.setattr(saved, "load_model", lambda path: loads.append(path) or load(path))
    MODEL.save("m.ckpt")
    pd.DataFrame({"y": WAVE}).to_csv("a.csv")
    forecast("a.csv", 3, model="m.ckpt")
    main(["forecast", "a.csv", "--steps", "3", "--output", "out.csv", "--model", "m.ckpt"])
    assert len(loads) == 2
