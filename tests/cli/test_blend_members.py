"""What the blend's members and weights are for, each on made-up data with a known continuation."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from karc_lightning import forecast
from karc_lightning.models.blend import direct, structural
from karc_lightning.models.blend.members import DYNAMICS, STRUCTURAL, late_step
from karc_lightning.models.blend.related import related_columns
from karc_lightning.models.blend.weighing import weigh

QUICK = {"max_trials": 2, "budget_seconds": 8}


def test_last_week_is_a_naive_forecast_of_hourly_data():
    hours = pd.date_range("2024-01-01", periods=6 * 168, freq="h")
    clean = 15 + 60.0 * ((hours.dayofweek < 5) & (hours.hour >= 8) & (hours.hour < 18))
    table = pd.DataFrame({"load": clean + 2 * np.random.default_rng(0).normal(size=len(hours))}, hours)
    result = forecast(table[:-168], 168, **QUICK)
    assert np.abs(result.values - table[-168:])["load"].mean() < 2.5 and "  last week" in str(result)


def test_an_unrelated_column_does_not_spoil_the_others():
    points, random = [np.array([0.1, 0.2])], np.random.default_rng(0)
    for _ in range(609):
        points.append(np.array([1 - 1.4 * points[-1][0] ** 2 + points[-1][1], 0.3 * points[-1][0]]))
    table = np.c_[points, random.integers(4, size=61).repeat(10)]
    assert related_columns(table) == [0, 1] and related_columns(table[:, :2]) == []
    assert related_columns(random.normal(size=(600, 3)).cumsum(0)) == []
    values = forecast(table[:600], 10, max_trials=3, budget_seconds=8).values
    np.testing.assert_allclose(values[:, :2], table[600:, :2], atol=1e-4)


def test_a_late_step_is_no_trend():
    series = 50 + np.random.default_rng(0).normal(size=90) + 20 * (np.arange(90) >= 86)
    assert np.abs(forecast(series, 40, **QUICK).values - 70).max() < 4


@pytest.mark.parametrize(
    "series", [np.arange(100.0) % 12, 1.1 ** np.arange(100), np.r_[np.zeros(90), 0.7 ** np.arange(10)]], ids=str
)
def test_a_sawtooth_growth_and_a_fading_push_are_no_steps(series):
    assert not late_step(series).any()


@pytest.mark.parametrize(("frames", "columns", "leader"), [(12, 1, STRUCTURAL), (600, 1, DYNAMICS), (60, 10, DYNAMICS)])
def test_the_prior_decides_only_where_little_was_held_out(frames, columns, leader):
    errors = {STRUCTURAL: np.full((20, 12, columns), 0.94), DYNAMICS: np.full((20, 12, columns), 0.58)}
    assert weigh(errors, np.zeros(20), np.array([frames]))[0][leader].min() > 0.8


def test_the_direct_readouts_solve_tends_to_the_least_absolute_error_fit(monkeypatch):
    random = np.random.default_rng(0)
    features = random.normal(size=(2000, 3))
    targets = features @ [1, -2, 3] + random.standard_t(3, 2000) + 20 * (np.arange(2000) % 20 == 0) * features[:, 0]
    monkeypatch.setattr(direct, "_REWEIGHTINGS", 60)
    monkeypatch.setattr(direct, "_HUBER", 1e-3)
    best = minimize(lambda w: np.abs(features @ w - targets).sum(), np.zeros(3), method="Nelder-Mead", tol=1e-6).x
    np.testing.assert_allclose(direct._robust_ridge(np.c_[features, targets], 10**9), best, atol=0.01)


def test_the_direct_readout_learns_two_seasons_and_never_reads_past_its_origin():
    times = np.arange(1500)
    clean = 10 + np.sin(2 * np.pi * times / 6) + 2 * (times % 42 < 12)
    values, waves = clean + 0.2 * np.random.default_rng(0).normal(size=1500), np.zeros((1600, 0))
    model = direct.Direct([6, 42], 50).fit([(values[:1200], waves, np.ones(1200, bool))], 0, 4000, is_positive=True)
    future = model.forecast(values, waves, np.array([1300]), 50)
    assert np.abs(future - clean[1300:1350]).mean() < 0.12
    np.testing.assert_allclose(model.forecast(values[:1300], waves, np.array([1300]), 50), future)


def test_structural_forecasts_from_several_origins_and_of_many_steps_are_the_exact_ones(monkeypatch):
    series = 50 + np.random.default_rng(0).normal(0.2, 1, 96).cumsum() + 3 * np.sin(np.arange(96) * np.pi / 6)
    alone = [structural.structural_forecast([series[:end]], [np.array([end])], 1500, 12)[0, 0] for end in (80, 96)]
    monkeypatch.setattr(structural, "_EXACT_STEPS", 600)
    together = structural.structural_forecast([series], [np.array([80, 96])], 1500, 12)[0]
    np.testing.assert_allclose(together, alone, rtol=1e-5)


def test_many_steps_are_forecast_in_little_memory_and_too_many_are_refused_first():
    walk, lines = np.random.default_rng(0).normal(size=400).cumsum(), []
    assert np.isfinite(forecast(walk, 200_000, **QUICK).values).all()
    with pytest.raises(MemoryError, match="Lower --steps"):
        forecast(walk, 10**12, progress=lines.append)
    assert not lines
