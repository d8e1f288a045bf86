"""The fit depends on the data alone: not on its units, its order, its names or the route to the model."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from core_reference import henon, noise, quiet_trainer
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from karc_datamodules import FileDataModule, TrajectoryDataModule
from karc_lightning import KARC, DivergenceWarning, load_model, tune
from karc_lightning.diagnostics import calibrate_intervals

MODELS = st.sampled_from(
    [
        {},
        {"basis": "chebyshev", "n_basis": 2, "order": 2},
        {"basis": "bspline", "n_basis": 5, "order": 1, "solver": "primal"},
        {"basis": "chebyshev", "n_basis": 3, "order": 1, "stages": 2, "noise": 1e-3},
    ]
)


def mixed(seed, length=600):
    """A clean Hénon column beside a noisy sine."""
    sine = np.sin(0.3 * np.arange(length)) + 0.1 * np.random.default_rng(seed).normal(size=length)
    return np.c_[henon(length, 0.1 + seed / 1000)[:, 0], sine]


def assert_same(model, other, history):
    assert model.fitted_ridge == other.fitted_ridge
    np.testing.assert_allclose(model.forecast(history, 3), other.forecast(history, 3), atol=1e-5)


@settings(max_examples=8)
@given(
    MODELS,
    st.integers(0, 99),
    st.integers(0, 1),
    st.sampled_from([1e-3, 0.37, 1e3]),
    st.floats(-100, 100),
    st.booleans(),
)
def test_rescaling_or_shifting_a_column_changes_nothing(options, seed, column, factor, shift, in_pieces):
    data, scale, offset = mixed(seed), np.ones(2), np.zeros(2)
    scale[column], offset[column] = factor, shift * factor
    plain, changed = (
        KARC(scaling="coordinate", **options).fit(list(values.reshape(12, 50, 2)) if in_pieces else values)
        for values in (data, data * scale + offset)
    )
    assert changed.fitted_ridge == plain.fitted_ridge
    restored = (changed.forecast(data * scale + offset, 3).numpy() - offset) / scale
    np.testing.assert_allclose(restored, plain.forecast(data, 3), atol=1e-5)


def test_a_wide_table_in_any_units_keeps_its_target():
    data = np.sin(0.3 * np.arange(200)[:, None] + np.arange(20)) + 0.01 * noise(200, 20)
    scale = 10.0 ** (np.arange(20) % 3)
    plain, changed = (KARC("monomial", 1, 2, 1, scaling="coordinate").fit(values) for values in (data, data * scale))
    np.testing.assert_allclose(changed.forecast(data * scale, 5).numpy() / scale, plain.forecast(data, 5), atol=1e-8)


@settings(max_examples=8)
@given(MODELS, st.integers(0, 99), st.sampled_from([4, 12]), st.booleans())
@example({"basis": "chebyshev", "n_basis": 2, "order": 2}, 0, 4, True)
def test_shuffling_the_batches_changes_nothing(options, seed, count, overlapping):
    data, length = mixed(seed, 602), 600 // count
    segments = np.stack([data[start : start + length + 2 * overlapping] for start in range(0, 600, length)])
    shuffled, model = segments[np.random.default_rng(seed).permutation(count)], KARC(**options)
    quiet_trainer().fit(model, DataLoader(shuffled, batch_size=1 + seed % 3, shuffle=True))
    assert_same(model, KARC(**options).fit(list(segments)), data)
    if overlapping and "noise" not in options:
        assert_same(model, KARC(**options).fit(data), data)


@pytest.mark.parametrize("options", [{}, {"basis": "chebyshev", "n_basis": 2}], ids=str)
def test_on_exact_data_rounding_does_not_choose_the_ridge(options):
    segments, rng = henon(600).reshape(12, 50, 2), np.random.default_rng(0)
    fits = (KARC(**options).fit(list(rng.permutation(segments) * rng.uniform(1, 9))) for _ in range(4))
    assert len({model.fitted_ridge for model in fits}) == 1


def test_the_order_of_many_validation_rollouts_changes_nothing():
    data, models = mixed(1, 3000), [KARC("chebyshev", 2), KARC("chebyshev", 2)]
    rollouts = data[600:].reshape(120, 20, 2)
    for model, order in zip(models, (rollouts, rollouts[::-1].copy()), strict=True):
        quiet_trainer().fit(model, DataLoader(data[None, :600]), DataLoader(order, batch_size=7))
    assert models[0].ridge_scores == pytest.approx(models[1].ridge_scores)


@pytest.mark.parametrize("steps", [None, 10, 5000])
@pytest.mark.parametrize("val", [None, mixed(2, 300)], ids=["tail", "val"])
def test_fit_equals_the_trainers(steps, val):
    data, model = mixed(0), KARC(validation_steps=steps)
    quiet_trainer().fit(model, TrajectoryDataModule(data, val))
    direct = KARC(validation_steps=steps).fit(data, val)
    assert model.ridge_scores == direct.ridge_scores
    assert_same(model, direct, data)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_a_column_that_runs_away_warns_whatever_its_size(size):
    data = np.c_[np.sin(0.3 * np.arange(100)), size * 1.1 ** np.arange(100) / 1.1**100]
    model = KARC("monomial", 1, 2, 1, 1e-10).fit(data)
    with pytest.warns(DivergenceWarning, match="diverges at step 20:"):
        model.forecast(data, 100)


FRAME = pd.DataFrame(henon(400) * [1, 100], columns=["x", "y"])
SWAPPED = FRAME[["y", "x"]]


def fitted_by_a_trainer(data):
    quiet_trainer().fit(model := KARC("chebyshev", 2, ridge=1e-9), data)
    return model


def fitted_on_a_file():
    FRAME.to_csv("frame.csv", index=False)
    return fitted_by_a_trainer(FileDataModule("frame.csv"))


@pytest.mark.parametrize(
    "fit",
    [
        lambda: KARC("chebyshev", 2).fit([FRAME[:200], SWAPPED[200:]], SWAPPED[:99]),
        lambda: KARC("chebyshev", 2, ridge=1e-9).fit(FRAME[:200]).update(SWAPPED[200:]),
        lambda: fitted_by_a_trainer(TrajectoryDataModule(FRAME, SWAPPED)),
        fitted_on_a_file,
        lambda: tune(FRAME, SWAPPED[:99], max_trials=3, clock=lambda: 0.0),
    ],
)
def test_columns_are_matched_by_name(fit):
    fit().save("model.ckpt")
    model = load_model("model.ckpt")
    np.testing.assert_allclose(model.forecast(SWAPPED[:300], 3), FRAME[300:303], atol=1e-3)
    assert quiet_trainer().test(model, TrajectoryDataModule(SWAPPED, test=SWAPPED))[0]["test/nrmse"] < 1e-3
    assert calibrate_intervals(model, SWAPPED, 2).half_widths.max() < 1e-2
    with pytest.raises(ValueError, match=r"history has the columns \['z', 'x'\]"):
        model.forecast(SWAPPED.rename(columns={"y": "z"}), 1)
    with pytest.warns(UserWarning, match="matched by position"):
        model.forecast(FRAME.set_axis(["a", "b"], axis=1), 1)


def test_known_inputs_are_matched_by_name():
    push = pd.DataFrame(noise(100, 2), columns=["on", "off"])
    level = np.r_[0, push["on"][:-1]]
    model = KARC("monomial", 1, 1, 1, 1e-12).fit(level, inputs=push)
    np.testing.assert_allclose(model.forecast(level[:90], 10, inputs=push[["off", "on"]]), level[90:], atol=1e-8)


def test_the_splits_of_a_dataframe_slice_by_position():
    splits = TrajectoryDataModule(FRAME, [SWAPPED]).splits
    np.testing.assert_array_equal([splits.train[0], splits.val[0][0]], FRAME.iloc[[0, 0]])


PUSH, WAVE = noise(300), np.sin(0.3 * np.arange(601))


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (WAVE[:300], WAVE[1:301]),
        (henon(310)[:300], henon(310)[10:]),
        (PUSH, np.convolve(PUSH, 0.8 ** np.arange(20))[:300]),
        (PUSH, PUSH**2),
        (noise(300, 3), PUSH),
    ],
    ids=["next frames", "later frames", "driven", "static", "another shape"],
)
def test_targets_in_the_place_of_validation_data_are_noticed(x, y):
    with pytest.warns(UserWarning, match=r"fit\(y, inputs=x\)"):
        KARC(order=1, ridge=1.0).fit(x, y)


@pytest.mark.parametrize("series", [WAVE[:600], henon(600), mixed(0), noise(600), noise(600).cumsum(), np.ones(600)])
def test_validation_data_of_the_same_length_is_not_mistaken_for_targets(series):
    with warnings.catch_warnings(action="error"):
        assert KARC(order=1, ridge=1.0).fit(series[:300], series[300:]).is_fitted


@pytest.mark.parametrize("length", [300, 1000])
@pytest.mark.parametrize("slope", [0.05, -0.02])
def test_a_trend_that_leaves_the_training_range_is_right_or_warned_of(length, slope):
    series = slope * np.arange(length + 100) + np.sin(0.3 * np.arange(length + 100))
    with pytest.warns(DivergenceWarning, match="trend takes the forecast out of the training range"):
        KARC().fit(series[:length]).forecast(series[:length], 100)
    with warnings.catch_warnings(action="error"):
        future = tune(series[:length], horizon=100, max_trials=3, clock=lambda: 0.0).forecast(series[:length], 100)
    np.testing.assert_allclose(future, series[length:], atol=1e-4)


@pytest.mark.parametrize("length", range(300, 321, 3))
def test_a_swing_that_ends_far_from_where_it_began_is_no_trend(length):
    series = np.sin(0.3 * np.arange(length) - 2)
    with warnings.catch_warnings(action="error"):
        KARC(ridge=1e-9).fit(series).forecast(series, 500)


@pytest.mark.parametrize("basis", ["fourier", "chebyshev", "bspline"])
def test_no_ridge_on_collinear_columns_gives_the_shortest_solution(basis):
    data = np.c_[WAVE, 2 * WAVE, np.ones(601)]
    future = KARC(basis, 4, ridge=0).fit(data[:500]).forecast(data[:500], 50)
    assert torch.allclose(future, torch.tensor(data[500:550]), atol=1e-3)
    with pytest.raises(ValueError, match="below the rounding error"):
        KARC(basis, 4, ridge=0, solver="primal").fit(data)
