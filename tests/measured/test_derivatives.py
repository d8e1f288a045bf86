"""The map's derivatives and the filter, against finite differences and textbook algebra, on both engines."""

import numpy as np
import pytest
import torch
from measured_systems import driven

from karc_lightning import KARC
from karc_lightning.features import compiled
from karc_lightning.fitting.filter import Noise, smooth, sweep
from karc_lightning.fitting.shooting import sensitivities

STATES, PUSH = driven()
SETTINGS = [
    {"basis": "fourier", "n_basis": 2, "order": 2, "input_delays": 4},
    {"basis": "chebyshev", "n_basis": 2, "order": [1, 3], "delays": 1, "substeps": 2},
    {"basis": "bspline", "n_basis": 5, "combinations": 2, "stride": 2, "substeps": 1},
    {"basis": "monomial", "n_basis": 3, "combinations": 1, "differences": True},
    {"basis": "monomial", "n_basis": 1, "order": 2, "combinations": [[1, -1]], "target": "state", "filtered": True},
]


@pytest.fixture(params=["compiled", "torch"], autouse=True)
def engine(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(compiled, "_KINDS", ())


def fitted_map(**settings):
    method = KARC(ridge=0.1, max_solves=0, **settings).fit(STATES, inputs=PUSH)._method
    states = method.scaling.apply(torch.tensor(STATES))[None, :30]
    return method.map_of(method.stages[0]), states, method.window.delayed(torch.tensor(PUSH)[None, :30])[:, :-1]


def differences(function, point, step=1e-6):
    nudges = step * torch.eye(len(point), dtype=torch.float64)
    return torch.stack([(function(point + one) - function(point - one)) / (2 * step) for one in nudges], -1)


def noise(measurement, process):
    return Noise(*(torch.tensor(one, dtype=torch.float64) for one in (measurement, process)))


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_sensitivities_of_a_rollout_match_finite_differences(settings):
    model, states, delayed = fitted_map(**settings)
    start = model.window.first(states)
    states[0, model.window.history_length :] = model.rollout(start, delayed)[0]
    trace = sweep(model, states, delayed, noise([1.0, 1.0], [0.0, 0.0]))
    by_window = differences(lambda one: model.rollout(one[None], delayed[:, :1])[0, 0], start[0])
    torch.testing.assert_close(trace.jacobians[0, 0], by_window, atol=1e-7, rtol=0)

    by_parameters = differences(lambda one: model.with_parameters(one).rollout(start, delayed)[0], model.parameters)
    free = trace._replace(gains=0 * trace.gains, whitenings=torch.eye(2).double().expand_as(trace.whitenings))
    torch.testing.assert_close(sensitivities(model, free, delayed)[0, ..., :-1], by_parameters, atol=1e-6, rtol=1e-6)

    # With its gains, the filter projects out the first window, of which the first frames are measurements.
    by_start = differences(lambda one: model.rollout(one[None], delayed)[0], start[0]).flatten(0, 1)
    rows = by_parameters.flatten(0, 1)
    shared = by_start.T @ rows
    projected = rows.T @ rows - shared.T @ torch.linalg.solve(by_start.T @ by_start + torch.eye(len(shared)), shared)
    ours = sensitivities(model, trace, delayed)[0, ..., :-1].flatten(0, 1)
    torch.testing.assert_close(ours.T @ ours, projected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("holes", [0.0, 0.3])
def test_on_a_linear_system_the_filter_and_the_smoother_are_exact(holes):
    """The reference is generalised least squares over all the frames at once."""
    model, states, delayed = fitted_map(basis="monomial", n_basis=1, delays=2, order=1, filtered=True)
    missing = np.random.default_rng(0).random((28, 2)) < holes
    states[0, 2:][torch.tensor(missing)] = np.nan
    measurement, process = np.array([0.02, 0.005]), np.array([1e-3, 4e-3])
    offsets = model.rollout(torch.zeros(28, 4).double(), delayed.transpose(0, 1))[:, 0].numpy()
    matrix = (
        model.rollout(torch.eye(4).double(), delayed[:, :1].expand(4, -1, -1))[:, 0].numpy().T - offsets[0][:, None]
    )
    dynamics = np.zeros((56, 60))
    for step in range(28):
        dynamics[2 * step : 2 * step + 2, 2 * step : 2 * step + 6] = np.c_[-matrix, np.eye(2)]
    seen = states[0].numpy().ravel()
    trust, stiffness = ~np.isnan(seen) / np.tile(measurement, 30), 1 / np.tile(process, 28)
    information = np.diag(trust) + dynamics.T * stiffness @ dynamics
    best = np.linalg.solve(information, trust * np.nan_to_num(seen) + dynamics.T * stiffness @ offsets.ravel())

    trace = sweep(model, states, delayed, noise(measurement, process))
    np.testing.assert_allclose(trace.windows[0, -1], best[-4:], atol=1e-9)
    np.testing.assert_allclose(trace.covariances[0, -1], np.linalg.inv(information)[-2:, -4:], atol=1e-10)
    smoothed = smooth(model, states[0], torch.tensor(PUSH[:30]), noise(measurement, process))
    np.testing.assert_allclose(smoothed.ravel(), best, atol=1e-9)


@pytest.mark.parametrize("basis", ["fourier", "bspline"])
def test_the_windowed_map_is_the_papers(basis):
    settings = {"n_basis": 4, "stride": 2, "order": 2, "ridge": 1e-2, "combinations": [[1, 2]], "clip": True}
    plain, windowed = (KARC(basis, input_delays=n, **settings).fit(STATES, inputs=PUSH) for n in (None, 2))
    assert type(plain._method) is not type(windowed._method) and plain.n_features == windowed.n_features
    torch.testing.assert_close(*(model.forecast(STATES[:50], 20, inputs=PUSH[:70]) for model in (plain, windowed)))
