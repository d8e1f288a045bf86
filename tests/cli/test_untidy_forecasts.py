"""Forecasts of short, seasonal, driven and untidy data. The files' numbers are made up."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal

from karc_lightning import KARC, forecast, load_model
from karc_lightning.cli.main import main
from karc_lightning.models.blend import structural

FIXTURES = Path(__file__).parents[1] / "fixtures"
INPUTS = FIXTURES / "inputs"
QUICK = {"max_trials": 2, "budget_seconds": 30}


def nmse(result, row="this forecast"):
    return float(re.search(rf"^  {row} +(\S+)", str(result), re.MULTILINE)[1])


def months(values, **columns):
    return pd.DataFrame({"y": values, **columns}, pd.date_range("1950", periods=len(values), freq="MS"))


def test_pure_noise_in_a_panel_is_not_trusted_and_each_series_keeps_its_level():
    result = forecast(INPUTS / "panel_pure_noise.csv", 10, **QUICK)
    assert 0.8 < nmse(result) < 1.25 and result.trusted_steps == 0 and "series e" in str(result)
    data = pd.read_csv(INPUTS / "panel_pure_noise.csv").groupby("unique_id")["y"]
    values, lower, upper = (
        part.groupby("unique_id")["y"].mean() for part in (result.values, result.lower, result.upper)
    )
    np.testing.assert_allclose(values, data.mean(), rtol=0.02)
    np.testing.assert_allclose(upper - lower, 3.29 * data.std(), rtol=0.35)


def test_a_very_short_series_is_named_and_does_not_limit_the_others():
    table = pd.read_csv(INPUTS / "panel_one_short.csv")
    with pytest.warns(UserWarning, match="'new' has under 12 frames"):
        together = forecast(table, 10, **QUICK)
    alone = forecast(table[table["unique_id"] != "new"], 10, **QUICK)
    assert nmse(together) == nmse(alone) < 0.01 and "Series new: This series was not tested" in str(together)
    np.testing.assert_allclose(together.values.query("unique_id != 'new'")["y"], alone.values["y"])
    assert np.isfinite(together.values["y"]).all()


def test_runs_of_one_system_are_not_scaled_apart():
    runs = [start / (1 + 0.0 * np.arange(40.0)) for start in (0.1, 0.5, 3.0, 9.0)]
    for run in runs:
        for t in range(1, 40):
            run[t] = run[t - 1] + 0.1 * run[t - 1] * (1 - run[t - 1] / 2)
    result = forecast([run[:35] for run in runs], 5, max_trials=5, budget_seconds=30)
    np.testing.assert_allclose(result.values, [run[35:] for run in runs], atol=1e-4)


def test_a_spike_is_named_does_not_flatter_the_score_and_can_be_dropped():
    with pytest.warns(UserWarning, match="outlier.*line 402"):
        assert nmse(forecast(INPUTS / "one_spike.csv", 20, **QUICK), "the average") > 0.5
    result = forecast(INPUTS / "one_spike.csv", 20, outliers="drop", **QUICK)
    assert np.abs(result.values["y"] - np.sin(0.2 * np.arange(1000, 1020))).mean() < 0.05


def test_known_inputs_from_the_command_and_with_its_saved_model(capsys):
    command = ["forecast", str(INPUTS / "known_input.csv"), "--output", "out.csv", "--steps"]
    truth = np.loadtxt(INPUTS / "known_input.truth.txt")
    for flags in (["--input", "valve", "--max-trials", "2", "--save-model", "m.ckpt"], ["--model", "m.ckpt"]):
        main([*command, "20", *flags])
        written = pd.read_csv("out.csv")
        assert list(written) == ["t", "level"] and written["t"][0] == 500
        np.testing.assert_allclose(written["level"], truth, atol=1e-3)
    with pytest.raises(SystemExit):
        main([*command, "21", "--input", "valve"])
    assert "lower --steps to 20" in capsys.readouterr().err
    table = pd.read_csv(INPUTS / "known_input.csv")
    direct = load_model("m.ckpt").forecast(table[["level"]][:500], 20, inputs=table[["valve"]])
    np.testing.assert_allclose(direct[:, 0], truth, atol=1e-3)
    with pytest.raises(ValueError, match="--input 'valve'"):
        forecast(np.zeros((50, 1)), 3, model="m.ckpt")


def test_an_input_acts_on_its_own_row_as_a_column_or_as_an_array():
    offer = np.random.default_rng(0).normal(size=105)
    by_name = forecast(
        pd.DataFrame({"y": np.r_[2 * offer[:100], [np.nan] * 5], "offer": offer}), 5, inputs="offer", **QUICK
    )
    assert list(by_name.values.index) == list(range(100, 105))
    for values in (by_name.values["y"], forecast(2 * offer[:100], 5, inputs=offer, **QUICK).values):
        np.testing.assert_allclose(values, 2 * offer[100:], atol=1e-4)


@pytest.mark.parametrize(("change", "message"), [({"t": 30.0}, "do not follow|uneven|gap"), ({"u": np.nan}, "missing")])
def test_a_hole_in_the_future_inputs_is_refused(change, message):
    table = pd.DataFrame(
        {"t": np.arange(24.0), "y": np.r_[np.sin(np.arange(20)), [np.nan] * 4], "u": np.arange(24.0) % 3}
    )
    table.loc[21, list(change)] = list(change.values())
    with pytest.raises(ValueError, match=message):
        forecast(table, 2, inputs="u")


def test_a_short_trend_goes_on_rising():
    result = forecast(INPUTS / "short_trend.csv", 6, **QUICK)
    sales = result.values["sales"].to_numpy()
    assert sales[-1] > sales[0] + 40 and 420 < sales[0] < 500 and 480 < sales[-1] < 650
    assert np.isfinite(result.upper["sales"]).all()


def test_a_season_that_multiplies_a_growing_level_is_continued():
    t = np.arange(138)
    clean = 100 * np.exp(0.01 * t + 0.2 * np.sin(np.pi * t / 6) + 0.1 * (t % 12 == 11))
    noisy = clean[:120] * np.exp(0.02 * np.random.default_rng(0).normal(size=120))
    np.testing.assert_allclose(forecast(months(noisy), 18, **QUICK).values["y"], clean[120:], rtol=0.05)
    np.testing.assert_allclose(forecast(noisy, 18, **QUICK).values, clean[120:], rtol=0.05)


def test_a_noisy_year_has_intervals_as_wide_as_its_noise_and_follows_new_dates():
    result = forecast(INPUTS / "season_plus_noise.csv", 365, **QUICK)
    assert (result.upper - result.lower)["temp"].mean() == pytest.approx(8.2, abs=0.6)
    table = pd.read_csv(INPUTS / "season_plus_noise.csv", index_col=0, parse_dates=True)
    result.model.save("year.ckpt")
    earlier = forecast(table[:-180], 180, model="year.ckpt").values
    assert (earlier - table[-180:])["temp"].std() < 2.8
    np.testing.assert_allclose(result.model.forecast(table[:-180], 180), earlier)
    with pytest.warns(UserWarning, match="follows the calendar"):
        np.testing.assert_allclose(result.model.forecast(table.to_numpy(), 365), result.values)
    with pytest.raises(ValueError, match="no dates"):
        forecast(table.to_numpy(), 5, model=result.model)


def test_the_search_finds_a_damping_that_varies_with_the_month():
    turn, random = np.array([[np.cos(0.4), -np.sin(0.4)], [np.sin(0.4), np.cos(0.4)]]), np.random.default_rng(0)
    keeps, states = 0.9 + 0.3 * np.sin(np.pi * np.arange(912) / 6), [np.zeros(2)]
    for t in range(899):
        states.append(keeps[t] * turn @ states[-1] + random.normal(size=2))
    table = months(np.array(states)[:, 0], z=np.array(states)[:, 1])
    result = forecast(table[:840], 6, **QUICK)
    assert "changes the weights" in str(result)
    missed = size = 0
    for end in range(840, 900, 5):
        expected = [
            np.prod(keeps[end - 1 : end + k]) * np.linalg.matrix_power(turn, k + 1) @ states[end - 1] for k in range(6)
        ]
        missed += np.square(forecast(table[:end], 6, model=result.model).values.to_numpy() - expected).sum()
        size += np.square(expected).sum()
    assert missed < 0.03 * size


def test_modulated_weights_are_those_of_a_direct_solve():
    random = np.random.default_rng(0)
    states, inputs = random.normal(size=(80, 2)), random.normal(size=(80, 3))
    model = KARC("monomial", 1, 2, 1, 0.1, modulated=1, scaling="none", target="state").fit(states, inputs=inputs)
    past = np.c_[states[:-1], states[1:]]
    rows = np.c_[past, inputs[1:], inputs[1:, :1] * past, np.ones(79)]
    weights = np.linalg.solve(rows[:-1].T @ rows[:-1] + 0.1 * np.eye(12), rows[:-1].T @ states[2:])
    np.testing.assert_allclose(model.forecast(states, 1, inputs=inputs)[0], rows[-1] @ weights)


def test_the_reason_for_distrust_is_true():
    settled = forecast(INPUTS / "settling.csv", 20, **QUICK)
    assert "half as wide" not in str(settled) and (settled.upper - settled.lower)["y"].max() < 0.3
    walk = forecast(np.random.default_rng(1).normal(size=2000).cumsum(), 10, **QUICK)
    assert walk.trusted_steps == 0 and "not clearly better than persistence" in str(walk)
    assert nmse(walk) < 1.15 * nmse(walk, "persistence")


@pytest.mark.parametrize("steps", [60, 250])
def test_chaos_is_trusted_while_it_is_predictable_and_then_falls_back_to_the_average(steps):
    values = [0.3]
    for _ in range(2000):
        values.append(3.9 * values[-1] * (1 - values[-1]))
    result = forecast(np.round(values, 3), steps, max_trials=4, budget_seconds=30)
    assert 8 <= result.trusted_steps <= 22 and result.values[40:].std() < 0.3 * np.std(values)


def test_what_is_never_negative_stays_so():
    result = forecast(INPUTS / "never_negative.csv", 40, **QUICK)
    assert result.values["rain"].min() >= 0 and result.lower["rain"].min() == 0


def test_a_side_column_has_its_own_score_and_both_files_look_alike():
    result = forecast(INPUTS / "side_count_column.csv", 24, **QUICK)
    assert nmse(result, "column 3") < 0.4 and nmse(result, "column 4") < 3
    files = result.save("out.csv")
    assert [path.read_text().split(",")[:2] for path in files[:2]] == [["2000", "1"]] * 2
    curves = [line.get_ydata() for panel in result.plot().subfigs[1].axes[:1] for line in panel.lines]
    np.testing.assert_array_equal(curves[1], result._outcome.examples["this forecast"][:, 0])


def test_the_weights_are_scored_on_frames_that_did_not_choose_them():
    # The season stops halfway through the held-out fifth, so each half favours what fails on the other.
    series = np.r_[np.sin(np.pi * np.arange(900) / 6), np.zeros(100)] + 0.01 * np.random.default_rng(0).normal(
        size=1000
    )
    result = forecast(series, 1, **QUICK)
    assert nmse(result) > 1.2 * min(nmse(result, row) for row in ("KARC", "seasonal repetition", "the average"))


def test_a_structural_kernel_gives_the_gaussian_likelihood_and_its_intervals_cover():
    kernel, factor = (part[57] for part in structural._factors(24, 4))
    times, values = np.arange(24), np.random.default_rng(0).normal(size=(24, 2)).cumsum(0)
    variances, likelihoods = structural._likelihoods(factor, values, np.arange(2), np.full(2, 24))
    covariance = np.tensordot(kernel, structural._parts(times[:, None], times, 4), 1)
    exact = [
        multivariate_normal(cov=covariance * v).logpdf(one)
        - multivariate_normal(cov=covariance[0, 0] * v).logpdf(one[0])
        for one, v in zip(values.T, variances, strict=True)
    ]
    assert likelihoods[0] - likelihoods[1] == pytest.approx(exact[0] - exact[1], abs=1e-6)
    random = np.random.default_rng(1)
    walks = (
        0.5 * random.normal(size=(120, 72)).cumsum(1)
        + random.normal(size=(120, 72))
        + 3 * np.sin(np.arange(72) * np.pi / 6)
    )
    centre, spread = structural.structural_forecast(list(walks), [np.array([60])] * 120, 12, 12, with_spread=True)
    assert 0.86 < (np.abs(centre - walks[:, 60:]) < 1.645 * spread).mean() < 0.96


@pytest.mark.parametrize("name", ["blend", "components", "free_rate", "gradients", "stencil_rate"])
def test_stored_version_3_checkpoints_give_their_stored_forecasts(name):
    model, stored = (
        load_model(FIXTURES / "checkpoint_v3" / f"{name}.ckpt"),
        np.load(FIXTURES / "checkpoint_v3" / "forecasts.npz"),
    )
    history = months(stored["blend_history"]) if name == "blend" else stored["field"]
    torch.testing.assert_close(model.forecast(history, 3), torch.from_numpy(stored[name]))
    if name == "blend":
        np.testing.assert_allclose(forecast(history, 3, model=model).upper, stored["blend_upper"])


def test_a_version_2_model_that_went_without_a_grids_repeated_point_still_takes_the_whole_grid():
    wave = np.sin(np.linspace(0, 2 * np.pi, 17) - 0.1 * np.arange(43)[:, None])
    np.testing.assert_allclose(
        forecast(wave[:40], 3, model=FIXTURES / "fields_v2" / "open_grid.ckpt").values, wave[40:], atol=1e-3
    )


def test_intervals_grow_with_a_count_and_not_with_a_level_of_even_noise():
    random, mean = np.random.default_rng(0), 21 + 20 * np.sin(2 * np.pi * np.arange(1524) / 24)
    series = np.c_[random.poisson(mean), 30 + mean + 2 * random.normal(size=len(mean))]
    result, mean = forecast(series[:-24], 24, max_trials=6), mean[-24:]
    counts, even = (result.upper - result.values).T
    assert counts[mean > 35].mean() > 2 * counts[mean < 7].mean()
    np.testing.assert_allclose(counts[mean > 35].mean(), 1.645 * 39**0.5, rtol=0.35)
    np.testing.assert_allclose(even, 1.645 * 2, rtol=0.35)
