"""The simulators against facts that do not come from them."""

import dataclasses
import decimal

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from karc_datamodules.systems import etdrk4
from karc_datamodules.systems.double_scroll import DoubleScroll
from karc_datamodules.systems.kuramoto_sivashinsky import KuramotoSivashinsky
from karc_datamodules.systems.lorenz63 import Lorenz63
from karc_datamodules.systems.shallow_water import ShallowWater


def settled(system, frames=400):
    return system.advance(system.initial_state(np.random.default_rng(0)), frames)[-1]


def largest_lyapunov_exponent(system, *, rounds, frames):
    """Benettin's method: follow a neighbour, and pull it back after each round."""
    state, distance, growth = settled(system), 1e-7, []
    offset = system.initial_state(np.random.default_rng(1))
    for _ in range(rounds + 5):
        neighbour = system.advance(state + distance * offset / np.linalg.norm(offset), frames)[-1]
        state = system.advance(state, frames)[-1]
        offset = neighbour - state
        growth.append(np.log(np.linalg.norm(offset) / distance))
    return np.mean(growth[5:]) / (frames * system.time_step)


def exact_lorenz_step(state):
    """The Taylor series to order 40, in 28 decimal digits."""
    x, y, z = ([decimal.Decimal(value)] for value in state)
    for n in range(40):
        xz, xy = (sum(x[i] * other[n - i] for i in range(n + 1)) for other in (z, y))
        x.append(10 * (y[n] - x[n]) / (n + 1))
        y.append((28 * x[n] - y[n] - xz) / (n + 1))
        z.append((xy - 8 * z[n] / 3) / (n + 1))
    return [float(sum(term / 40**n for n, term in enumerate(series))) for series in (x, y, z)]


def test_lorenz_frames_match_a_high_precision_taylor_series():
    run = Lorenz63().advance(settled(Lorenz63()), 60)
    assert np.abs(run[1:] - [exact_lorenz_step(state) for state in run[:-1]]).max() < 2e-12


def test_double_scroll_matches_an_implicit_solver_and_visits_both_scrolls():
    def circuit(_, state):
        v1, v2, current = state
        diodes = (v1 - v2) / 3.44 + 2.25e-5 * (np.exp(11.6 * (v1 - v2)) - np.exp(-11.6 * (v1 - v2)))
        return [v1 / 1.2 - diodes, diodes - current, v2 - 0.193 * current]

    run = DoubleScroll().advance(settled(DoubleScroll()), 400)
    reference = solve_ivp(circuit, (0, 5), run[0], method="Radau", rtol=1e-12, atol=1e-12).y[:, -1]
    assert np.abs(run[20] - reference).max() < 1e-10
    assert run[:, 0].min() < -1.5 and run[:, 0].max() > 1.5


@pytest.mark.parametrize(
    ("system", "rounds", "frames", "published", "tolerance"),
    [
        (Lorenz63(tolerance=1e-10), 150, 40, 0.9056, 0.07),
        (KuramotoSivashinsky(substeps=1), 300, 80, 0.05, 0.2),
        (KuramotoSivashinsky(domain_extent=200, num_points=512, substeps=1), 40, 60, 0.09, 0.2),
    ],
    ids=["lorenz63", "ks22", "ks200"],
)
def test_the_largest_lyapunov_exponent_is_the_published_one(system, rounds, frames, published, tolerance):
    assert largest_lyapunov_exponent(system, rounds=rounds, frames=frames) == pytest.approx(published, rel=tolerance)


def test_the_double_scrolls_lyapunov_exponent_is_that_of_its_tangent_equations():
    def with_tangent(_, values):
        drop, direction = values[0] - values[1], values[3:6]
        slope = 1 / 3.44 + 2 * 2.25e-5 * 11.6 * np.cosh(min(abs(11.6 * drop), 50))
        stretched = np.array([[1 / 1.2 - slope, slope, 0], [slope, -slope, -1], [0, 1, -0.193]]) @ direction
        growth = direction @ stretched / (direction @ direction)
        return [*DoubleScroll().derivative(values[:3]), *(stretched - growth * direction), growth]

    start = [*settled(DoubleScroll()), 1, 0, 0, 0]
    tangent = solve_ivp(with_tangent, (0, 900), start, method="LSODA", rtol=1e-6, atol=1e-8).y[-1, -1] / 900
    measured = largest_lyapunov_exponent(DoubleScroll(tolerance=1e-10), rounds=120, frames=30)
    # Both fall short of the paper's 1 / 7.81, which stays the unit of time so that results compare.
    assert [measured, tangent] == pytest.approx([0.09, 0.09], rel=0.2)


@pytest.mark.parametrize("points", [64, 63, 256])
@pytest.mark.parametrize("mode", [1, 3, 5])
def test_small_ks_waves_follow_the_dispersion_relation(points, mode):
    k = 2 * np.pi * mode / 22
    wave = 1e-11 * np.cos(2 * np.pi * mode * np.arange(points) / points)
    later = KuramotoSivashinsky(num_points=points).advance(wave, 4)[-1]
    assert np.abs(later - np.exp(k**2 - k**4) * wave).max() < 1e-19


def test_ks_converges_at_fourth_order_to_an_implicit_solver():
    start = settled(KuramotoSivashinsky())
    k = 2 * np.pi * np.fft.fftfreq(64, 22 / 64)

    def equation(_, u):
        def derivative(order):
            return np.fft.ifft((1j * k) ** order * np.fft.fft(u)).real

        return -u * derivative(1) - derivative(2) - derivative(4)

    reference = solve_ivp(equation, (0, 0.25), start, method="Radau", rtol=1e-11, atol=1e-11).y[:, -1]
    assert np.abs(KuramotoSivashinsky().advance(start, 1)[0] - reference).max() < 1e-6
    # The equation is stiff, so the full order shows only at small steps.
    coarse, fine, finest = (KuramotoSivashinsky(substeps=n).advance(start, 1)[0] for n in (80, 160, 320))
    assert np.log2(np.abs(coarse - fine).max() / np.abs(fine - finest).max()) == pytest.approx(4, abs=0.25)


@pytest.mark.parametrize("points", [64, 45])
def test_dense_and_spectral_ks_steps_agree_and_conserve_the_mean(points):
    system = KuramotoSivashinsky(num_points=points)
    start = settled(system) + 0.3
    dense = etdrk4.integrate_dense(start, system.multipliers, frames=20, substeps=10)
    spectral = etdrk4.integrate_spectral(start, system.multipliers, frames=20, substeps=10)
    assert np.abs(dense - spectral).max() < 1e-11
    assert np.abs(dense.mean(axis=1) - 0.3).max() < 1e-11


@pytest.fixture(scope="module")
def sloshing():
    system = ShallowWater()
    start = system.initial_state(np.random.default_rng(0))
    return start, system.advance(start, 300)


def test_shallow_water_conserves_mass_behind_closed_walls(sloshing):
    start, run = sloshing
    assert np.abs(run[:, 0].sum(axis=(1, 2)) / start[0].sum() - 1).max() < 1e-13
    assert not run[:, 1, -1].any() and not run[:, 2, :, -1].any()
    assert np.abs(run[-1, 0] - start[0]).max() > 0.5


def test_shallow_water_energy_is_lost_to_friction_alone(sloshing):
    system, step = ShallowWater(), ShallowWater().time_step
    run = system.advance(1e-6 * sloshing[0], 200)
    kinetic = 100.0 * (run[:, 1:] ** 2).sum(axis=(1, 2, 3)) / 2
    energy = kinetic + 9.81 * (run[:, 0] ** 2).sum(axis=(1, 2)) / 2
    work = 2 / (5 * 24 * 3600) * step * (kinetic[1:] + kinetic[:-1]).sum() / 2
    assert energy[0] - energy[-1] == pytest.approx(work, rel=1e-3)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_long_gravity_wave_travels_at_the_root_of_g_h(axis):
    system = ShallowWater(coriolis=0, beta=0)
    start = np.zeros((3, 64, 64))
    start[0] = np.expand_dims(1e-3 * np.exp(-((system.centres / 6e4) ** 2) / 2), 1 - axis)
    half = system.advance(start, 170)[-1, 0].mean(axis=1 - axis)[32:]
    travelled = np.average(system.centres[32:], weights=half)
    assert travelled / (170 * system.time_step) == pytest.approx(np.sqrt(9.81 * 100), rel=0.01)


def test_a_current_turns_right_at_the_local_coriolis_frequency():
    system = ShallowWater(friction=0)
    start = np.zeros((3, 64, 64))
    start[1, :-1] = 1e-3
    _, u, v = system.advance(start, 40)[-1]
    for row in (16, 48):
        frequency = 1e-4 + 2e-11 * (system.centres[row] + system.spacing / 2)
        assert np.arctan2(-v[32, row], u[32, row]) == pytest.approx(frequency * 40 * system.time_step, rel=2e-3)


def test_shallow_water_converges_at_fourth_order_in_time(sloshing):
    start = 1e-6 * sloshing[0]  # small, as upwind fluxes are not smooth where the flow turns
    coarse, fine, finest = (
        dataclasses.replace(ShallowWater(), courant_number=0.2 / n).advance(start, 5 * n)[-1] for n in (1, 2, 4)
    )
    assert np.log2(np.abs(coarse - fine).max() / np.abs(fine - finest).max()) == pytest.approx(4, abs=0.2)
