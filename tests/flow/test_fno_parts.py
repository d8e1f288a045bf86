import numpy as np
import pytest
import scipy.signal
import torch
from neuralop.layers.spectral_convolution import SpectralConv

from karc_datamodules.navier_stokes.datamodule import diagonal_forcing, random_vorticity
from karc_datamodules.navier_stokes.solver import solve_vorticity
from karc_lightning import KARC, KARCFNO, DivergenceWarning
from karc_lightning._trajectories import Trajectories
from karc_lightning.evaluation.reported import relative_l2
from karc_lightning.models.fno.coarse import resample
from karc_lightning.models.fno.network import TruncatedSpectralConv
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
    return solve_vorticity(start, frames=12, viscosity=2e-3, forcing=diagonal_forcing(16)).double()


def rate(**options):
    return KARC("monomial", 1, 1, 2, readout="periodic", intercept="local", scaling="none", **options)


def test_a_rate_finds_viscosity_and_forcing_from_frames_alone_and_follows_unseen_flows(flow):
    model = rate(substeps=6, velocity=True, max_solves=10).fit(list(flow[:6]))
    weights = model.state_dict()["_extra_state"]["stages"][0]["weights"].reshape(16, 9, -1)
    for kx, ky in ((1, 0), (2, 1), (-1, 3)):
        assert weights[kx, ky, 0].item() == pytest.approx(-2e-3 * 4 * np.pi**2 * (kx**2 + ky**2), rel=0.03)
    forcing = torch.fft.irfft2(weights[..., -1], norm="ortho")
    torch.testing.assert_close(forcing, diagonal_forcing(16), atol=2e-3, rtol=0)
    assert relative_l2(model.forecast(flow[6:, :4], 8)[:, -1], flow[6:, 11]).max() < 0.02
    assert relative_l2(flow[6:, 3], flow[6:, 11]).min() > 0.4


def test_a_fast_field_gets_more_substeps_and_a_hopeless_one_is_held(flow):
    model = KARCFNO(coarse_size=16, velocity=True, substeps=6, modes=2, width=2, layers=1).fit_coarse(list(flow[:6]))
    fields = flow[6:7, 11:] * torch.tensor([1.0, 10.0, 1e4])[:, None, None, None]
    with pytest.warns(DivergenceWarning, match="substeps"):
        usual, fast, hopeless = model.coarse_forecast(fields, 1)
    torch.testing.assert_close(usual, model.coarse_forecast(fields[0], 1))
    assert 0.3 < (fast - fields[1]).norm() / fields[1].norm() < 2
    assert (hopeless - fields[2]).norm() / fields[2].norm() < 1e-5


def test_a_rate_learns_drift_and_coupling_of_any_channels():
    start = resample(torch.randn(12, 2, 5, 5, generator=torch.Generator().manual_seed(0)).double(), (8, 12))
    times = torch.arange(8.0).double()[:, None, None]
    spectra = torch.fft.rfft2(start)[:, :, None] * torch.exp(-0.4j * times * torch.arange(7))
    first, second = torch.fft.irfft2(spectra, s=(8, 12)).unbind(1)
    cosine, sine = (0.3 * times).cos(), (0.3 * times).sin()
    frames = torch.stack([cosine * first - sine * second, sine * first + cosine * second], 2)
    model = rate(substeps=3).fit(list(frames[:-1]))
    assert relative_l2(model.forecast(frames[-1, :1], 7), frames[-1, 1:]).max() < 1e-6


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
