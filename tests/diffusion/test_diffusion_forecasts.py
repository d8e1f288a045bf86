"""Schedules and basis forecasters, against published values and independent solves."""

import itertools
from types import SimpleNamespace

import diffusers
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import Ridge
from tiny_pipelines import STEPS, noise, run, sdxl, spectrum_forecast

from karc_diffusers import enable_karc
from karc_diffusers._basis import BasisForecaster
from karc_diffusers._schedule import Schedule


def remember(states, *, steps=50, **options):
    memory = BasisForecaster(Schedule(warmup=1), **options).plan(SimpleNamespace(steps=steps)).new_memory()
    for step, state in states.items():
        memory.record(step, state)
    return memory


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"alpha": 0.75}, [0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 25, 31, 38, 46]),
        ({"alpha": 3}, [0, 1, 2, 3, 4, 6, 11, 19, 30, 44]),
        ({"alpha": 0, "warmup": 2, "window": 20, "final_steps": 2}, [0, 1, 21, 41, 48, 49]),
        ({"basis": "fourier"}, [0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 25, 31, 38, 46]),
        ({}, [0, 3, 8, 12, 16, 20, 24, 27, 31, 34, 38, 41, 44, 48]),
        ({"full_steps": 10}, [0, 4, 11, 17, 22, 27, 32, 37, 42, 47]),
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


@given(st.integers(1, 300), st.integers(1, 300))
def test_a_number_of_full_steps_is_met_exactly(count, steps):
    chosen = Schedule(full_steps=count).full_steps(steps)
    assert chosen[0] == 0 and len(chosen) == min(count, steps)


@pytest.mark.parametrize("full", [[0, 2, 5, 8, 11], [0, 1, 8, 10]])
def test_the_default_lands_where_a_gaussian_process_of_the_outputs_does(pipe, full):
    """The reference calls the transformer itself, and integrates scikit-learn's fit from the first latent."""
    inputs, outputs, times = [], [], np.arange(STEPS)[:, None] / STEPS
    with pipe.transformer.register_forward_pre_hook(lambda _, __, kwargs: inputs.append(kwargs), with_kwargs=True):
        run(pipe)
    latent, sizes = inputs[0]["hidden_states"], pipe.scheduler.sigmas.diff().numpy()
    for start, end in itertools.pairwise([*full, STEPS]):
        outputs.append(pipe.transformer(**inputs[start] | {"hidden_states": latent})[0].detach().flatten().numpy())
        known = full[: len(outputs)]
        process = GaussianProcessRegressor(Matern(0.5 * 3**0.5, nu=1.5), alpha=3e-3, optimizer=None)
        fitted = process.fit(times[known], outputs).predict(times)
        fitted[known] = outputs
        latent = inputs[0]["hidden_states"] + torch.tensor(sizes[:end] @ fitted[:end]).float().view_as(latent)
    with enable_karc(pipe, full_steps=full):
        torch.testing.assert_close(run(pipe), latent, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["EulerDiscrete", "DDIM", "PNDM", "DPMSolverMultistep", "UniPCMultistep"])
def test_the_default_serves_a_unet_and_beats_fewer_steps(name):
    pipe, base = sdxl(getattr(diffusers, f"{name}Scheduler"))
    plain, fewer = run(pipe, base), run(pipe, base, num_inference_steps=6)
    with enable_karc(pipe, full_steps=6):
        assert (run(pipe, base) - plain).norm() < (fewer - plain).norm()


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
        ({"full_steps": 0}, "at least 1"),
        ({"full_steps": "14"}, "a number of steps, or a list"),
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
