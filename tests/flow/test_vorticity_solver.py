import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from karc_datamodules.navier_stokes.datamodule import apply_symmetry, diagonal_forcing, random_vorticity
from karc_datamodules.navier_stokes.solver import solve_vorticity


def field(size, index=0):
    return random_vorticity(size, seed=0, index=index, variance=686.0)


def distance(one, other):
    return float((one - other).norm() / other.norm())


def test_taylor_green_vortex_decays_at_the_exact_rate():
    wave = torch.sin(2 * torch.pi * torch.arange(16, dtype=torch.float64) / 16)
    vortex = 3 * wave[:, None] * wave
    frames = solve_vorticity(vortex[None], frames=4, viscosity=0.01, frame_interval=0.5)[0]
    decay = torch.exp(-8 * torch.pi**2 * 0.01 * 0.5 * torch.arange(1, 5, dtype=torch.float64))
    torch.testing.assert_close(frames, decay[:, None, None] * vortex, atol=1e-12, rtol=0)


def test_forcing_spins_up_the_laminar_flow():
    forcing, rate = diagonal_forcing(16), 8 * np.pi**2 * 0.01
    frame = solve_vorticity(torch.zeros(1, 16, 16).double(), frames=2, viscosity=0.01, forcing=forcing)[0, -1]
    assert distance(frame, forcing * (1 - np.exp(-2 * rate)) / rate) < 1e-6


def test_agrees_with_scipy_on_the_convective_form_and_converges_at_fourth_order():
    size, viscosity = 16, 1e-3
    modes = np.fft.fftfreq(size, 1 / size)
    kept = (abs(modes[:, None]) <= 5) & (abs(modes) <= 5)
    dx, dy = 2j * np.pi * modes[:, None], 2j * np.pi * modes
    laplacian = (dx**2 + dy**2).real
    start = 12 * np.fft.ifft2(np.fft.fft2(field(size)) * kept).real

    def rate(_, values):
        spectrum = np.fft.fft2(values.reshape(size, size))
        stream = -spectrum / np.where(laplacian, laplacian, 1)
        u, v, wx, wy = np.fft.ifft2([dy * stream, -dx * stream, dx * spectrum, dy * spectrum]).real
        change = np.fft.ifft2(viscosity * laplacian * spectrum - kept * np.fft.fft2(u * wx + v * wy)).real
        return (change + diagonal_forcing(size).numpy()).ravel()

    exact = solve_ivp(rate, (0, 2), start.ravel(), "DOP853", rtol=1e-11, atol=1e-11).y[:, -1].reshape(size, size)
    settings = {"frames": 1, "frame_interval": 2.0, "viscosity": viscosity, "forcing": diagonal_forcing(size)}
    coarse, fine = (
        distance(solve_vorticity(torch.tensor(start)[None], courant=courant, **settings)[0, 0], torch.tensor(exact))
        for courant in (0.2, 0.1)
    )
    assert distance(torch.tensor(start), torch.tensor(exact)) > 0.5
    assert fine < 1e-5
    assert 12 < coarse / fine < 20


def test_converges_with_the_grid():
    *coarser, finest = (
        solve_vorticity(field(size)[None], frames=5, viscosity=1e-3, forcing=diagonal_forcing(size), resolution=16)
        for size in (16, 24, 32, 64)
    )
    errors = [distance(frames[0, -1], finest[0, -1]) for frames in coarser]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]


def test_the_step_follows_the_speed():
    start = 200 * field(16)[None].float()
    frames = solve_vorticity(start, frames=1, viscosity=1e-4)
    assert 0.3 * start.norm() < frames.norm() <= start.norm()


@pytest.mark.parametrize("element", [1, 2, 3, 4, 21, 62, 63])
def test_symmetries_map_solutions_to_solutions(element):
    start = torch.stack([field(16), apply_symmetry(field(16), element)])
    plain, image = solve_vorticity(start, frames=3, viscosity=1e-3, forcing=diagonal_forcing(16))
    assert distance(image, apply_symmetry(plain, element)) < 1e-12
    assert distance(image, plain) > 0.05


def test_initial_fields_have_the_stated_covariance():
    fields = torch.stack([field(8, index) for index in range(120)])
    modes = torch.fft.fftfreq(8, 1 / 8)
    expected = 686 * (4 * torch.pi**2 * (modes[:, None] ** 2 + modes**2) + 49) ** -2.5
    ratio = torch.fft.fft2(fields, norm="forward").abs().square().mean(0) / expected
    assert ratio[0, 0] < 1e-20
    assert ratio[:4, :4].flatten()[1:].mean() == pytest.approx(1, abs=0.08)
    assert (ratio[:4, :4].flatten()[1:] - 1).abs().max() < 0.35


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="not finite before frame 1"):
        solve_vorticity(torch.full((1, 8, 8), torch.nan), frames=1, viscosity=1e-3)
    with pytest.raises(ValueError, match=r"\(B, n, n\)"):
        solve_vorticity(torch.zeros(8, 8), frames=1, viscosity=1e-3)
    with pytest.raises(ValueError, match="courant"):
        solve_vorticity(torch.zeros(1, 8, 8), frames=1, viscosity=1e-3, courant=2)
