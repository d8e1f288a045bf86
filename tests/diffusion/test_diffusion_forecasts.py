"""Schedules and basis forecasters, against published values and independent solves."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.spatial.distance import cosine
from sklearn.linear_model import Ridge
from tiny_pipelines import noise, run, run_reference, spectrum_forecast

from karc_diffusers import enable_karc
from karc_diffusers._basis import SAFE_DEFAULT, BasisForecaster
from karc_diffusers._schedule import Schedule


def remember(states, *, steps=50, **options):
    memory = BasisForecaster(Schedule(), **options).plan([0.0] * (steps + 1)).new_memory()
    for step, state in states.items():
        memory.record(step, state)
    return memory


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"alpha": 0.75}, [0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 25, 31, 38, 46]),
        ({"alpha": 3}, [0, 1, 2, 3, 4, 6, 11, 19, 30, 44]),
        ({"alpha": 0, "warmup": 2, "window": 20, "final_steps": 2}, [0, 1, 21, 41, 48, 49]),
        ({"full_steps": np.array([30, 0, 7, 7, 90])}, [0, 7, 30]),
    ],
)
def test_a_pipeline_follows_the_schedule(pipe, options, expected):
    with enable_karc(pipe, **options) as handle:
        run(pipe, num_inference_steps=50)
    assert (handle.report.steps, handle.report.full_steps) == (50, expected)


@given(st.sets(st.integers(0, 39), min_size=1), st.integers(41, 60))
def test_chebyshev_matches_an_independent_ridge_solve(known, steps):
    states = {step: noise(2, 3, 4, seed=step).double() for step in sorted(known)}
    forecast = remember(states, steps=steps, basis="chebyshev", blend=0).forecast(40)
    torch.testing.assert_close(forecast, spectrum_forecast(list(states), list(states.values()), 40, steps))


def fourier_columns(times):
    return np.column_stack([times**0, *(wave(k * np.pi * times / 2) for k in (1, 2) for wave in (np.cos, np.sin))])


def bspline_columns(times):
    return BSpline.design_matrix(times, np.arange(-4.0, 5), 3).toarray()


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({"basis": "fourier", "n_basis": 4, "basis_options": {"period": 4}}, fourier_columns),
        ({"basis": "bspline", "n_basis": 5, "basis_options": {"degree": 3}}, bspline_columns),
    ],
)
@pytest.mark.parametrize("blend", [0, 0.3, 1])
def test_blends_match_scikit_learn(options, columns, blend):
    known = [0, 1, 2, 5, 11, 20, 32]
    states = noise(len(known), 6).double()
    design = columns(np.array([*known, 38]) / 25 - 1)
    fitted = Ridge(alpha=0.05, fit_intercept=False).fit(design[:-1], states).predict(design[-1:])[0]
    line = (states[-1] + (states[-1] - states[-2]) / 2).numpy()
    forecast = remember(dict(zip(known, states, strict=True)), ridge=0.05, blend=blend, **options).forecast(38)
    np.testing.assert_allclose(forecast, (1 - blend) * fitted + blend * line)


@pytest.mark.parametrize("full", [[0, 1, 2, 3, 4, 6, 8, 11], [0, 3, 4, 9], [0, 1, 8, 10]])
def test_the_default_matches_its_definition(pipe, full):
    least, trust, ridge, correction = (SAFE_DEFAULT[name] for name in ("blend", "trust", "ridge", "correction"))
    # The fastest sinusoids of the timestep make a random model rough, which would keep the blend at its least.
    pipe.transformer.time_text_embed.timestep_embedder.linear_1.weight.data *= 0.01

    def through(times, values, step):
        return np.polynomial.polynomial.polyval(step, np.polynomial.polynomial.polyfit(times, values, len(times) - 1))

    def plain(known, values, step):
        cosines = [1 - cosine(*moves) for moves in itertools.pairwise(np.diff(values, axis=0))]
        blend = least + trust * max(0, sum(value / 2**age for age, value in enumerate(reversed(cosines), 1))) ** 2
        design = fourier_columns(np.array([*known, step]) / 6 - 1)
        fitted = Ridge(alpha=ridge, fit_intercept=False).fit(design[:-1], values).predict(design[-1:])[0]
        return (1 - blend) * fitted + blend * through(known[-2:], values[-2:], step)

    def forecast(known, states, step, steps):
        values, sizes = torch.stack(states).flatten(1).double().numpy(), -pipe.scheduler.sigmas.diff().numpy()
        behind = range(known[-2] + 1, known[-1]) if len(known) > 1 else []
        missed = sum(
            sizes[t] * (through(known[-3:], values[-3:], t) - plain(known[:-1], values[:-1], t)) for t in behind
        )
        room = max(sizes[known[-1] + 1 : [*full, steps][len(known)]].sum(), sizes[behind].sum() / 2)
        return torch.tensor(plain(known, values, step) + correction * missed / room).float().view_as(states[0])

    expected = run_reference(pipe, full=full, forecast=forecast, min_history=1)
    with enable_karc(pipe, full_steps=full):
        torch.testing.assert_close(run(pipe), expected, rtol=1e-4, atol=1e-4)


def test_the_default_treats_the_images_of_a_batch_apart():
    smooth, rough = (
        {step: step * noise(1, 5, 4) + size * noise(1, 5, 4, seed=step) for step in range(5)} for size in (0, 9)
    )
    together = remember({step: torch.cat([smooth[step], rough[step]]) for step in smooth}, **SAFE_DEFAULT)
    alone = [remember(states, **SAFE_DEFAULT).forecast(9) for states in (smooth, rough)]
    torch.testing.assert_close(together.forecast(9), torch.cat(alone))


def test_one_state_is_held_constant():
    assert torch.equal(remember({0: noise(3)}, blend=1).forecast(4), noise(3))


def test_bfloat16_is_rounded_only_once():
    states = {step: (100 + noise(64, seed=step)).bfloat16() for step in range(30)}
    exact = remember({step: state.double() for step, state in states.items()}).forecast(33)
    forecast = remember(states).forecast(33)
    assert forecast.dtype == torch.bfloat16
    torch.testing.assert_close(forecast.double(), exact, rtol=2**-7.9, atol=0)


def test_float16_does_not_overflow():
    states = {0: torch.tensor([3e4]).half(), 1: torch.tensor([6e4]).half()}
    assert remember(states, blend=1).forecast(5).item() == 65504


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "furier"}, "Did you mean 'fourier'"),
        ({"blend": 1.5}, "from 0 to 1"),
        ({"alpha": float("nan")}, "alpha must be"),
        ({"warmup": 0}, "warmup must be"),
        ({"window": 0.5}, "at least 1"),
        ({"ridge": 0}, "ridge must be"),
        ({"full_steps": 14}, "use calibrate"),
        ({"full_steps": [1, 2]}, "step 0"),
        ({"full_steps": [0, -1]}, "at least 0"),
        ({"full_steps": [0], "alpha": 1}, "Leave out alpha"),
        ({"profile": "profile.json", "blend": 0}, "Leave out blend"),
    ],
)
def test_bad_options_are_refused_and_leave_no_hook(pipe, options, message):
    with pytest.raises(ValueError, match=message):
        enable_karc(pipe, **options)
    assert not pipe.transformer._forward_pre_hooks
