import numpy as np
import pytest
import scipy.signal
import torch
from neuralop.layers.spectral_convolution import SpectralConv

from karc_datamodules.navier_stokes.problem import diagonal_forcing, random_vorticity
from karc_datamodules.navier_stokes.solver import solve_vorticity
from karc_lightning import DivergenceWarning
from karc_lightning._trajectories import Trajectories
from karc_lightning.evaluation.reported import relative_l2
from karc_lightning.models.fno.continuous import ContinuousKARC
from karc_lightning.models.fno.grids import resample
from karc_lightning.models.fno.spectral import TruncatedSpectralConv
from karc_lightning.models.fno.windows import Folds


@pytest.mark.parametrize(("grid", "modes"), [((12, 10), (7, 5)), ((8, 9), (1, 9)), ((6, 8, 10), (3, 5, 7))])
def test_spectral_layer_is_neuraloperators(grid, modes):
    torch.manual_seed(0)
    ours, theirs = TruncatedSpectralConv(3, 2, modes), SpectralConv(3, 2, modes)
    with torch.no_grad():
        ours.weight.copy_(torch.view_as_real(theirs.weight.to_tensor().flatten(2).permute(2, 0, 1)))
        ours.bias.copy_(theirs.bias.flatten())
    x = torch.randn(4, 3, *grid, requires_grad=True)
    results = [layer(x) for layer in (ours, theirs)]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(result.sin().sum(), x) for result in results))


@pytest.mark.parametrize(("old", "new"), [((9, 7), (16, 12)), ((16, 12), (9, 7))])
def test_resampling_is_scipys(old, new):
    values = np.random.default_rng(0).normal(size=(2, *old))
    expected = scipy.signal.resample(scipy.signal.resample(values, new[0], axis=1), new[1], axis=2)
    np.testing.assert_allclose(resample(torch.tensor(values), new), expected, atol=1e-12)


@pytest.fixture(scope="module")
def flow():
    start = torch.stack([random_vorticity(16, seed=0, index=index, variance=5000.0) for index in range(8)]).float()
    frames = solve_vorticity(start, frames=12, viscosity=2e-3, forcing=diagonal_forcing(16))[:, :, None]
    model = ContinuousKARC(1, (16, 16), substeps=6, velocity=True)
    model.fit(list(frames[:6]))
    return model, frames[6:]


def test_continuous_karc_finds_viscosity_advection_and_forcing_from_frames_alone(flow):
    weight = torch.view_as_complex(flow[0].weight)[:, 0]
    for kx, ky in ((1, 0), (2, 1), (-1, 3)):
        expected = torch.tensor([-2e-3 * 4 * np.pi**2 * (kx**2 + ky**2), kx**2 - ky**2, kx * ky]) + 0j
        torch.testing.assert_close(weight[:3, kx, ky], expected, rtol=0.03, atol=0.02)
    forcing = torch.fft.irfft2(weight[3], norm="forward")
    torch.testing.assert_close(forcing, diagonal_forcing(16).float(), atol=2e-3, rtol=0)


def test_continuous_karc_follows_unseen_flows(flow):
    model, unseen = flow
    state = unseen[:, 3]
    for _ in range(8):
        state = model(state)
    assert relative_l2(state, unseen[:, 11]).max() < 0.02
    assert relative_l2(unseen[:, 3], unseen[:, 11]).min() > 0.4


def test_a_fast_field_gets_more_substeps_and_a_hopeless_one_is_held(flow):
    model, unseen = flow
    fields = unseen[:1, 11] * torch.tensor([1.0, 10.0, 1e4])[:, None, None, None]
    with pytest.warns(DivergenceWarning, match="substeps"):
        usual, fast, hopeless = model(fields)
    torch.testing.assert_close(usual, model(fields[:1])[0])
    assert 0.3 < (fast - fields[1]).norm() / fields[1].norm() < 2
    assert (hopeless - fields[2]).norm() / fields[2].norm() < 1e-5


def test_continuous_karc_learns_drift_and_coupling_of_any_channels():
    start = resample(torch.randn(12, 2, 5, 5, generator=torch.Generator().manual_seed(0)), (8, 12))
    times = torch.arange(8.0)[:, None, None]
    spectra = torch.fft.rfft2(start)[:, :, None] * torch.exp(-0.4j * times * torch.arange(7))
    first, second = torch.fft.irfft2(spectra, s=(8, 12)).unbind(1)
    cosine, sine = (0.3 * times).cos(), (0.3 * times).sin()
    frames = torch.stack([cosine * first - sine * second, sine * first + cosine * second], 2)
    model = ContinuousKARC(2, (8, 12), substeps=3, velocity=False)
    model.fit(list(frames[:-1]))
    assert relative_l2(model(frames[-1, :-1]), frames[-1, 1:]).max() < 2e-3


@pytest.mark.parametrize("lengths", [[200], [40, 9, 70, 12], [30, 31]])
def test_no_frame_of_a_fold_is_in_the_stretches_without_it(lengths):
    numbered = [1000.0 * index + np.arange(length) for index, length in enumerate(lengths)]
    folds, random = Folds(Trajectories(numbered, name="train"), count=3, window=4), np.random.default_rng(0)
    everything = set(np.concatenate(numbered))
    for fold in range(3):
        windows = torch.stack(folds.draw(800, 4, fold, random))
        assert (windows.diff() == 1).all()
        inside, outside = (
            set(windows.flatten().tolist()),
            set(torch.cat([*folds.stretches(999, without=fold)]).tolist()),
        )
        assert not inside & outside
        assert inside | outside == everything
