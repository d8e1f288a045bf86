import numpy as np
import pytest
from export_models import KINDS, fitted, record
from scipy import signal

from karc_lightning import KARC
from karc_lightning.bases import Monomial

A, B, C = np.array([[0.9, 0.3], [-0.3, 0.8]]), np.array([[0.2], [1.0]]), np.array([[2.0, -1.0]])
LINEAR = {"basis": "monomial", "n_basis": 1, "order": 1, "ridge": 1e-10}
FORCE = np.random.default_rng(0).normal(size=(600, 1))
_, OUTPUT, STATES = signal.dlsim((A, B, C, 0, 1), FORCE)


def test_a_measured_state_gives_the_systems_own_matrices():
    states = STATES * [100, 0.01] + 7
    system = KARC(**LINEAR, delays=1).fit(states, inputs=FORCE).linearize(states, inputs=FORCE, time_step=0.1)
    units = np.diag([100, 0.01])
    assert isinstance(system, signal.StateSpace) and system.dt == 0.1
    for found, true in zip(
        (system.A, system.B, system.C), (units @ A @ np.linalg.inv(units), units @ B, np.eye(2)), strict=True
    ):
        np.testing.assert_allclose(found, true, rtol=1e-7)


@pytest.mark.parametrize("settings", [{"delays": 2}, {"states": 2, "max_solves": 10}], ids=["window", "hidden"])
def test_one_output_gives_the_poles_and_the_frequency_response(settings):
    system = KARC(**LINEAR, **settings).fit(OUTPUT, inputs=FORCE).linearize(OUTPUT[:50], inputs=FORCE[:50])
    poles = np.linalg.eigvals(system.A)
    np.testing.assert_allclose(np.sort_complex(poles[abs(poles) > 1e-3]), np.sort(np.linalg.eigvals(A)), atol=1e-5)
    for z in np.exp([0.1j, 1j, 3j]):
        response = system.C @ np.linalg.solve(z * np.eye(len(poles)) - system.A, system.B) + system.D
        np.testing.assert_allclose(response, C @ np.linalg.solve(z * np.eye(2) - A, B), rtol=1e-4)


def first_response(model, history, inputs):
    """Of the next frame to the newest input, by central differences of `forecast`."""
    nudge = 1e-4 * np.eye(len(inputs))[:, -1:]
    above, below = (model.forecast(history, 1, inputs=inputs + one)[0].numpy() for one in (nudge, -nudge))
    return (above - below) / 2e-4


@pytest.mark.parametrize("kind", KINDS)
def test_the_response_to_an_input_agrees_with_finite_differences(kind):
    history, inputs = (one[520:560].to_numpy() for one in record())
    system = fitted(kind).linearize(history, inputs=inputs)
    np.testing.assert_allclose((system.C @ system.B)[:, 0], first_response(fitted(kind), history, inputs), atol=1e-6)


@pytest.mark.parametrize("kind", ["fourier", "bspline", "stages", "rate", "learnt"])
def test_the_transition_matrix_agrees_with_finite_differences(kind):
    model, (history, inputs) = fitted(kind), (one[520:522].to_numpy() for one in record())
    nudges = 1e-5 * np.eye(4).reshape(4, 2, 2)
    above, below = (model.forecast(history + one, 1, inputs=inputs)[:, 0].numpy() for one in (nudges, -nudges))
    system = model.linearize(history, inputs=inputs)
    np.testing.assert_allclose((system.C @ system.A)[:, :4], (above - below).T / 2e-5, atol=1e-6)


class Powers(Monomial):
    """To the package, a basis of the user's own."""


def test_a_map_without_inputs_and_with_a_basis_of_ones_own():
    series = [0.3]
    for _ in range(200):
        series.append(3.9 * series[-1] * (1 - series[-1]))
    model = KARC(Powers(2), delays=1, order=1, ridge=1e-12).fit(series)
    system = model.linearize([0.7])
    assert system.A[0, 0] == pytest.approx(3.9 * (1 - 2 * 0.7)) and system.B.shape == (1, 0)
    with pytest.raises(ValueError, match="one history"):
        model.linearize(np.ones((3, 5)))
