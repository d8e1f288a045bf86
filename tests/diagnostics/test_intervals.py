from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import norm

from karc_lightning import KARC, load_model
from karc_lightning.diagnostics import PredictionIntervals, calibrate_intervals

MEMORY = 0.95


def process(frames, seed, spread=1.0):
    values = np.random.default_rng(seed).standard_normal(frames) * spread
    for t in range(1, frames):
        values[t] += MEMORY * values[t - 1]
    return values


def linear(train, **data):
    return KARC("monomial", 1, delays=1, order=1, ridge=1e-9).fit(train, **data)


@pytest.fixture(scope="module")
def model():
    return linear(process(20_000, 0))


def covered(model, intervals, series, steps):
    starts = np.arange(50, len(series) - steps)[:, None]
    history, truth = series[starts + np.arange(-50, 0)], series[starts + np.arange(steps)]
    lower, upper = intervals.bounds(model.forecast(history, steps), history)
    return ((lower.numpy() <= truth) & (truth <= upper.numpy())).mean(0)


def test_widths_and_trusted_steps_match_the_theory_of_an_autoregression(model):
    intervals = calibrate_intervals(model, process(40_000, 1), 10, local=False)
    share = 1 - MEMORY ** (2 * np.arange(1, 11))
    np.testing.assert_allclose(intervals.half_widths, norm.ppf(0.95) * np.sqrt(share / (1 - MEMORY**2)), rtol=0.07)
    assert intervals.trusted_steps == 0  # The best forecast's squared error is 0.975 of persistence's.


def test_trust_ends_where_theory_says_that_the_average_is_nearly_as_good():
    train, held_out = lfilter([1], [1, 0.8], np.random.default_rng(0).normal(size=(2, 20_000)))
    intervals = calibrate_intervals(linear(train), held_out, 10)
    assert 1 - 0.8 ** (2 * 3) < 0.85 < 1 - 0.8 ** (2 * 5)
    assert intervals.trusted_steps in (3, 4) and f"trusted for {intervals.trusted_steps} steps" in intervals.statement()


@pytest.mark.parametrize("coverage", [0.5, 0.9])
def test_coverage_is_nominal_on_later_data(model, coverage):
    intervals = calibrate_intervals(model, process(10_000, 2), 5, coverage)
    np.testing.assert_allclose(covered(model, intervals, process(10_000, 3), 5), coverage, atol=0.035)


def test_local_scaling_keeps_most_of_the_coverage_when_the_amplitude_doubles(model):
    calm, lively = process(5000, 4), process(5000, 5, spread=2.0)
    local, constant = (calibrate_intervals(model, calm, 3, local=local) for local in (True, False))
    assert covered(model, local, lively, 3).min() > 0.83
    assert covered(model, constant, lively, 3).max() < 0.65


@given(frames=st.integers(2, 40), coverage=st.sampled_from([0.5, 0.8, 0.9]))
def test_half_widths_are_the_conformal_order_statistics_and_infinite_where_data_run_out(model, frames, coverage):
    series = process(frames, frames)
    intervals = calibrate_intervals(model, series, 6, coverage, local=False)
    forecasts = model.forecast(series[:, None], 6).numpy()
    _, upper = intervals.bounds(np.zeros(7), series)
    for step in range(6):
        errors = sorted(abs(forecasts[t, step] - series[t + step + 1]) for t in range(frames - step - 1))
        fewest, rank = (-(-(len(errors) + overlap) * round(10 * coverage) // 10) for overlap in (1, step + 1))
        expected = errors[min(rank, len(errors)) - 1] if fewest <= len(errors) else np.inf
        assert upper[step].item() == pytest.approx(expected)
    assert upper[6] == np.inf


def test_each_coordinate_has_its_own_width_and_a_constant_one_none():
    def columns(seed):
        return np.stack([process(3000, seed), 100 * process(3000, seed + 1), np.full(3000, 7.0)], 1)

    model, held_out = linear(columns(0)), columns(2)
    intervals = calibrate_intervals(model, [held_out[:2000], held_out[2000:]], 2)
    lower, upper = intervals.bounds(model.forecast(held_out, 2), held_out)
    assert intervals.half_widths[0, 1] / intervals.half_widths[0, 0] == pytest.approx(100, rel=0.1)
    assert (upper - lower)[:, 2].max() < 1e-9


def test_known_inputs_explain_the_error_away():
    push = np.random.default_rng(0).standard_normal(400)
    series = np.r_[0, push[:-1]]
    model = linear(series[:200], inputs=push[:200])
    intervals = calibrate_intervals(model, series[200:], 4, inputs=push[200:])
    assert intervals.half_widths.max() < 1e-6
    assert "at least 4 steps" in intervals.statement()


def test_a_diverged_forecast_has_infinite_bounds(model):
    lower, upper = calibrate_intervals(model, process(100, 0), 2).bounds([1.0, np.nan], np.zeros(3))
    assert lower[0] < 1 < upper[0] < np.inf
    assert (lower[1], upper[1]) == (-np.inf, np.inf)


def test_checkpoints_carry_the_intervals_and_a_new_fit_drops_them():
    model = linear(process(300, 0))
    intervals = calibrate_intervals(model, process(300, 1), 4)
    model.save("model.ckpt")
    loaded = load_model("model.ckpt")
    torch.testing.assert_close(vars(PredictionIntervals.from_model(loaded)), vars(intervals))
    loaded.attachments["intervals"]["format_version"] = 3
    with pytest.raises(ValueError, match="format version 3"):
        PredictionIntervals.from_model(loaded)
    assert PredictionIntervals.from_model(model.fit(process(300, 2))) is None


def test_stored_intervals_stay_readable(model):
    model.attachments["intervals"] = torch.load(
        Path(__file__).parents[1] / "fixtures/intervals_v1.pt", weights_only=True
    )
    lower, upper = PredictionIntervals.from_model(model).bounds([0.0, 0.0], [0.0])
    assert (lower.tolist(), upper.tolist()) == ([-1.0, -2.0], [1.0, 2.0])


def test_stored_intervals_that_follow_the_level_stay_readable(model):
    model.attachments["intervals"] = torch.load(
        Path(__file__).parents[1] / "fixtures/intervals_v2.pt", weights_only=True
    )
    lower, upper = PredictionIntervals.from_model(model).bounds([0.0, 12.0], [0.0])
    assert (lower.tolist(), upper.tolist()) == ([-0.5, 8.0], [0.5, 16.0])


def test_bad_arguments_are_named(model):
    with pytest.raises(ValueError, match="below 1"):
        calibrate_intervals(model, process(50, 0), 2, coverage=90)
    with pytest.raises(ValueError, match="too short"):
        calibrate_intervals(model, np.ones(1), 2)
    with pytest.raises(ValueError, match="frames of shape"):
        calibrate_intervals(model, np.ones((50, 2)), 2)
    with pytest.raises(ValueError, match="history that it was made from"):
        calibrate_intervals(model, process(50, 0), 2).bounds(np.ones((3, 2)), np.ones((4, 9)))
