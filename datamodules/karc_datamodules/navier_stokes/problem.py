"""The forced flow of the FNO paper (Li et al., 2021): its initial fields, forcing and symmetries."""

import math

import numpy as np
import torch
from torch import Tensor

# The paper prints 7^(3/2) as the factor of the covariance. The generator behind its data files
# multiplies the *field* by 7^(3/2) and by sqrt(2), so the published errors belong to this one.
PUBLISHED_DATA_VARIANCE = 2 * 7.0**3
# Fields are drawn up to this wavenumber on every grid, so a finer solver gets the same flow.
_DRAWN_GRID = 256


def random_vorticity(size: int, *, seed: int, index: int, variance: float) -> Tensor:
    """Draw field `index`, `(size, size)`, of covariance `variance * (-laplace + 49)^-2.5`."""
    noise = np.random.default_rng([seed, index]).standard_normal((2, _DRAWN_GRID, _DRAWN_GRID))
    top = (min(size, _DRAWN_GRID) - 1) // 2
    modes = np.arange(-top, top + 1)
    kept = np.ix_(modes, modes)
    eigenvalues = variance * (4 * math.pi**2 * (modes[:, None] ** 2 + modes**2) + 49) ** -2.5
    spectrum = np.zeros((size, size), dtype=complex)
    spectrum[kept] = np.sqrt(eigenvalues) * (noise[0][kept] + 1j * noise[1][kept])
    spectrum[0, 0] = 0
    return torch.from_numpy(np.fft.ifft2(spectrum, norm="forward").real.copy())


def diagonal_forcing(size: int) -> Tensor:
    """`0.1 (sin 2π(x + y) + cos 2π(x + y))`, `(size, size)`."""
    points = torch.arange(size, dtype=torch.float64) / size
    phase = 2 * math.pi * (points[:, None] + points)
    return 0.1 * (phase.sin() + phase.cos())


def apply_symmetry(vorticity: Tensor, element: int) -> Tensor:
    """Map a solution `(..., n, n)` to another, by one of the `4 n` symmetries of the forced flow.

    They are the `n` shifts along the forcing's crests, a half turn about a crest, and a mirror
    across the crests. The mirror flips the sign of vorticity, so half a period's shift goes with
    it. `n` must be a multiple of 4. Element 0 is the identity.
    """
    size = vorticity.shape[-1]
    shift, kind = divmod(element, 4)
    along_x, along_y = shift, -shift
    if kind & 1:
        vorticity = vorticity.flip(-2, -1)
        along_x, along_y = along_x + 1 + size // 4, along_y + 1
    if kind & 2:
        vorticity = -vorticity.transpose(-2, -1)
        along_x += size // 2
    return vorticity.roll((along_x, along_y), dims=(-2, -1))
