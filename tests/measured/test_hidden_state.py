"""KARC with a hidden state, against systems whose answer is known."""

from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Trainer
from measured_systems import driven, noisy
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.signal import dlsim, lfilter

from karc_datamodules import TrajectoryDataModule
from karc_lightning import KARC, load_model
from karc_lightning._trajectories import Span
from karc_lightning.diagnostics import calibrate_intervals
from karc_lightning.features import compiled
from karc_lightning.features.state_space import Pieces, StateMap
from karc_lightning.fitting import simulation

LINEAR = {"basis": "monomial", "n_basis": 1, "order": 1}
FIXTURES = Path(__file__).parents[1] / "fixtures" / "checkpoint_v4"


def rmse(forecast, truth):
    return np.sqrt(np.mean(np.square(np.asarray(forecast) - truth)))


def resonator(poles, frames, width):
    """The outputs of a system with these poles and their conjugates, and its `width` inputs."""
    random, n = np.random.default_rng(0), 2 * len(poles)
    transition = block_diag(*([[pole.real, pole.imag], [-pole.imag, pole.real]] for pole in poles))
    system = transition, random.normal(size=(n, width)), random.normal(size=(width, n)), np.zeros((width, width)), 1
    push = random.normal(size=(frames, width))
    return dlsim(system, push)[1], push


def poles_of(model):
    weights, n = model._method.stages[0]["weights"], model.hparams["states"]
    return np.linalg.eigvals(weights[model._method.window.products.size :][:n, :n].numpy())


def tanks(frames, seed):
    """The level of the lower of two tanks, which drain as a square root, and the pump that fills the upper one."""
    pump = np.random.default_rng(seed).uniform(0.1, 1.2, frames // 25 + 1).repeat(25)[:frames]
    upper, levels = 0.5, [0.5]
    for flow in pump[:-1]:
        levels.append(levels[-1] + 0.1 * (upper**0.5 - levels[-1] ** 0.5))
        upper += 0.1 * (flow - upper**0.5)
    return np.array(levels), pump


@pytest.fixture(scope="module")
def tank_model():
    level, pump = tanks(2000, 0)
    return KARC(states=2, combinations=3).fit(noisy(level, 0.1), inputs=pump)


@pytest.mark.parametrize(
    ("pairs", "width", "noise", "solves", "tolerance"),
    [(2, 1, 0, 0, 1e-6), (2, 1, 0.2, 10, 3e-3), (10, 3, 0.02, 0, 2e-3), (10, 3, 0.02, 4, 8e-4)],
)
def test_the_poles_of_a_linear_system_are_recovered(pairs, width, noise, solves, tolerance):
    poles = np.exp(np.linspace(0.2, 2.4, pairs) * (1j - 0.02))
    outputs, push = resonator(poles, 3000, width)
    model = KARC(**LINEAR, states=2 * pairs, max_solves=solves)
    model.fit(noisy(outputs, noise, seed=1) + 7, inputs=push)
    assert np.abs(poles_of(model) - poles[:, None]).min(1).max() < tolerance
    assert rmse(model.forecast(outputs[:60] + 7, 200, inputs=push[:260]) - 7, outputs[60:260]) < 0.05 * outputs.std()


@pytest.mark.parametrize("engine", ["compiled", "torch"])
@pytest.mark.parametrize(
    "settings",
    [
        {"states": 3, "combinations": 2, "basis": "sigmoid", "n_basis": 3, "filtered": True},
        {"states": 2, "combinations": 2, "n_basis": 2, "order": 2, "clip": True},
        LINEAR | {"states": 9},
        {"states": 2, "basis": "monomial", "n_basis": 1, "order": [1, 3]},
    ],
    ids=str,
)
def test_the_derivatives_of_a_run_match_finite_differences(settings, engine, monkeypatch):
    states, push = driven()
    method = KARC(**settings, ridge=0.01, max_solves=0).fit(states, inputs=push)._method
    monkeypatch.setattr(compiled, "_KINDS", compiled._KINDS * (engine == "compiled"))
    model, random = method.map_of(method.stages[0]), torch.Generator().manual_seed(0)
    n, model.is_stable = model.n_states, False
    point = torch.cat([torch.zeros(n), model.parameters])
    point += 0.03 * torch.randn(len(point), generator=random)
    measured, whitening = method.scaling.apply(torch.tensor(states[None, 1:9])), torch.tensor([2.0, 3.0]).double()
    measured[0, 3, 1] = torch.nan
    pieces, is_measured = Pieces.of(torch.tensor(push[None, :8]), measured), ~measured.isnan()

    def run(values, *, wanted=False):
        changed = model.with_parameters(values[n:])
        return changed.run(values[None, :n], pieces, whitening, by_state=wanted, by_parameters=wanted)

    def outputs(values):
        return (run(values).frames[..., n:] * whitening * is_measured).flatten()

    directions, ours = torch.randn(6, len(point), generator=random).double(), run(point, wanted=True)
    slopes = torch.stack([(outputs(point + 1e-6 * one) - outputs(point - 1e-6 * one)) / 2e-6 for one in directions])
    errors = (measured * whitening).nan_to_num().flatten() - outputs(point)
    torch.testing.assert_close(directions @ ours.rows[0].T, slopes, atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(directions @ ours.gradients[0], slopes @ errors, atol=1e-4, rtol=1e-5)


def test_frames_that_share_rows_keep_the_gradient_and_about_the_gram_matrix(tank_model):
    method, (level, pump) = tank_model._method, tanks(8000, 1)
    model, measured = method.map_of(method.stages[0]), method.scaling.apply(torch.tensor(level))[None, :, None]
    given, ones = (method._input_scaling.apply(torch.tensor(pump))[None, :, None], measured), torch.ones(1).double()
    whole, merged = (
        model.run(measured.new_zeros(1, 2), Pieces.of(*given, count), ones, by_state=True, by_parameters=True)
        for count in (1, 5)
    )
    exact, sketched = (run.rows[0].T @ run.rows[0] for run in (whole, merged))
    assert merged.rows.shape[1] < 1700 and torch.equal(whole.gradients, merged.gradients)
    assert (sketched - exact).norm() < 0.15 * exact.norm()


@pytest.mark.parametrize("seed", range(6))
def test_bounded_inputs_give_a_bounded_run_whatever_the_weights(seed):
    random, (states, push) = np.random.default_rng(seed), driven()
    basis, n = ("sigmoid", "fourier", "chebyshev")[seed % 3], int(random.integers(1, 11))
    model = KARC(basis, 3, states=n, combinations=2, max_solves=0).fit(states, inputs=push)
    readout = model._method.stages[0]
    first = model._method.map_of(readout)
    readout |= first.with_parameters(first.parameters + torch.tensor(random.normal(size=len(first.free)))).stored
    assert np.abs(poles_of(model)).max() < 1
    inputs = torch.tensor(random.uniform(-5, 5, (1, 20_000, 1)))
    sizes = model._method.forecast(torch.tensor(states[None, :5]), 19_995, inputs).abs()
    assert sizes.isfinite().all() and sizes[:, 10_000:].max() < 3 * sizes[:, :10_000].max()


@pytest.mark.parametrize("history", [1, 5, 100])
def test_a_free_run_errs_far_less_than_the_sensor_from_any_history(tank_model, history):
    level, pump = tanks(800, 1)
    future, truth = tank_model.forecast(noisy(level, 0.1)[:history], 800 - history, inputs=pump), level[history:]
    assert rmse(future[100:], truth[100:]) < 0.04 * level.std()
    assert rmse(future[:100], truth[:100]) < 0.3 * level.std()


def test_a_batch_of_histories_with_holes_equals_single_forecasts(tank_model):
    level, pump = (part.reshape(3, 100) for part in tanks(300, 2))
    holed = np.where(np.arange(60) % 3 == 1, np.nan, level[:, :60])
    together = tank_model.forecast(holed, 40, inputs=pump)
    assert rmse(together, level[:, 60:]) < 0.05 * level.std()
    for history, inputs, expected in zip(holed, pump, together, strict=True):
        torch.testing.assert_close(tank_model.forecast(history, 40, inputs=inputs), expected)


def test_it_smooths_fills_holes_and_has_intervals(tank_model):
    level, pump = tanks(1500, 3)
    seen = noisy(level, 0.1, seed=3)
    holed = np.where((np.arange(1500) // 30) % 5 == 2, np.nan, seen)
    assert rmse(tank_model.smooth(holed, inputs=pump), level) < 0.04 * level.std()
    intervals = calibrate_intervals(tank_model, seen, 20, inputs=pump)
    assert 0.1 < float(intervals.half_widths.mean()) / level.std() < 0.3  # 1.64 times the noise


def test_a_long_run_is_made_in_pieces_that_give_the_same_forecast(tank_model, monkeypatch):
    level, pump = tanks(300, 1)
    whole, calls, roll = tank_model.forecast(level[:9], 291, inputs=pump), [], StateMap._roll
    monkeypatch.setattr(compiled, "_OPERATIONS_AT_ONCE", 20_000)
    monkeypatch.setattr(StateMap, "_roll", lambda *given: calls.append(1) or roll(*given))
    assert torch.equal(tank_model.forecast(level[:9], 291, inputs=pump), whole) and len(calls) > 3


def test_a_trainer_gives_the_same_fit_and_its_checkpoint_the_same_forecast(tank_model, tmp_path):
    (level, pump), model = tanks(2000, 0), KARC(states=2, combinations=3)
    trainer = Trainer(accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(model, TrajectoryDataModule(noisy(level, 0.1), inputs=pump))
    trainer.save_checkpoint(tmp_path / "tanks.ckpt")
    loaded = load_model(tmp_path / "tanks.ckpt")
    torch.testing.assert_close(*(one.forecast(level[:9], 50, inputs=pump[:59]) for one in (loaded, tank_model)))


def test_held_out_frames_are_run_through_but_never_fitted():
    (level, pump), (val, val_pump), blocks = tanks(900, 0), tanks(300, 1), [Span(0, 200, 300), Span(0, 600, 700)]
    spoilt, forecasts = level.copy(), []
    spoilt[200:299] = spoilt[600:699] = 5.0  # The last held-out frame starts the stretch that follows.
    for train in (level, spoilt):
        model = KARC("sigmoid", 3, states=2, combinations=3, max_solves=15)
        fitting = model.start_fit(train, val, inputs=pump, val_inputs=val_pump, held_out=blocks)
        fitting.advance()
        (batch,) = fitting._refining._refinement._cached[1]
        assert batch.pieces.measured.shape == (1, 899, 1) and batch.n_measured == 699
        forecasts.append(model.forecast(val[:20], 280, inputs=val_pump))
    assert torch.equal(*forecasts) and rmse(forecasts[0], val[20:]) < 0.15 * val.std()


def test_records_that_are_read_again_on_each_pass_give_the_same_fit(monkeypatch):
    levels, pumps = zip(*(tanks(frames, frames) for frames in (300, 300, 420)), strict=True)
    forecasts = []
    for cached in (simulation._CACHED_VALUES, 100):
        monkeypatch.setattr(simulation, "_CACHED_VALUES", cached)
        model = KARC(states=2, combinations=2, max_solves=6).fit(list(levels), inputs=list(pumps))
        forecasts.append(model.forecast(levels[0][:20], 100, inputs=pumps[0][:120]))
    torch.testing.assert_close(*forecasts, atol=1e-6, rtol=0)


def test_without_inputs_it_continues_a_noisy_limit_cycle():
    def van_der_pol(_, x):
        return x[1], (1 - x[0] ** 2) * x[1] - x[0]

    cycle = solve_ivp(van_der_pol, (0, 280), (2, 0), t_eval=0.2 * np.arange(1400), rtol=1e-8).y[0]
    seen = noisy(cycle, 0.1)
    assert rmse(KARC(states=2, combinations=3).fit(seen[:1200]).forecast(seen[:1200], 200), cycle[1200:]) < 0.1


def test_a_filter_forecasts_what_unmeasured_noise_drives():
    series = lfilter([1], [1, -1.8, 0.9], np.random.default_rng(0).normal(size=3000))
    model = KARC(**LINEAR, states=2, filtered=True, max_solves=5).fit(series[:2000])
    windows = np.lib.stride_tricks.sliding_window_view(series[2000:], 41)
    best = 1.8 * windows[:, -2] - 0.9 * windows[:, -3]
    assert rmse(model.forecast(windows[:, :40].copy(), 1)[:, 0], best) < 0.15


def test_an_onset_is_forecast_from_one_frame():
    def onset(phase):
        """The Stuart-Landau equation, solved exactly, with a mean shift and a harmonic beside its two coordinates."""
        times = np.arange(400)
        growth = 1 + 0.02**2 * np.expm1(0.04 * times)
        mode = 0.02 * np.exp((0.02 + 0.3j) * times + 1j * (phase + 0.5 * np.log(growth))) / np.sqrt(growth)
        return np.c_[mode.real, mode.imag, 0.2 * abs(mode) ** 2, 0.2 * (mode**2).real]

    model = KARC("monomial", 1, 1, 5, states=2, scaling="field").fit([onset(phase) for phase in range(5)])
    assert rmse(model.forecast(onset(5.5)[:1], 399), onset(5.5)[1:]) < 0.02


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"states": 0}, "states must be a whole number"),
        ({"states": 2, "combinations": 2, "substeps": 2}, "leave out substeps"),
        ({"states": 2, "combinations": [[1, 1]]}, "given as rows"),
        ({"states": 2, "combinations": 2, "stride": 2}, "leave out stride"),
        ({"states": 2, "combinations": 2, "readout": "periodic"}, "readout='dense'"),
        ({"states": 2, "filtered": True}, "filtered needs combinations"),
        ({"states": 5}, "at most 4 here"),
        ({"states": 190} | LINEAR, "needs stretches of at least"),
        ({"states": 130} | LINEAR, "besides any that are held out"),
        ({"states": 10**6, "combinations": 4}, "states or combinations"),
    ],
)
def test_senseless_arguments_are_refused_with_the_fix(settings, message):
    states, push = driven(150)
    with pytest.raises(ValueError, match=message):
        KARC(**settings).fit(states, inputs=push)


@pytest.mark.parametrize("settings", [{"states": 2, "combinations": 2}, LINEAR | {"states": 9}, {"states": 1}], ids=str)
def test_constant_columns_stay_constant(settings):
    model = KARC(**settings, max_solves=3).fit(np.full((200, 2), 3.0), inputs=np.ones(200))
    np.testing.assert_allclose(model.forecast(np.full((4, 2), 3.0), 5, inputs=np.ones(9)), 3.0, atol=1e-6)


@pytest.mark.parametrize("name", ["hidden", "filtered_linear", "decay"])
def test_stored_version_4_checkpoints_give_their_stored_forecasts(name):
    stored = np.load(FIXTURES / "hidden_forecasts.npz")
    future = load_model(FIXTURES / f"{name}.ckpt").forecast(stored["history"], 20, inputs=stored["inputs"])
    np.testing.assert_allclose(future, stored[name], atol=1e-6)
