"""A spectral convolution for neuraloperator's FNO that computes only the modes it keeps.

It is the same function as neuraloperator's own layer. That one transforms every mode, shifts them, and drops most.
Here each axis is one small matrix product, which also leaves the modes first, as the channel mixing wants them.
The weights are stored as real pairs, so casts and fused optimisers treat them properly.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn


@lru_cache(maxsize=32)
def _transforms(
    grid: tuple[int, ...], modes: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> tuple[list[Tensor], list[Tensor]]:
    """Forward and inverse matrices `(wavenumbers, points)` by axis. The last axis stacks real on imaginary parts."""
    forward, inverse = [], []
    # The cache outlives a validation run, whose inference tensors could not be used in training.
    with torch.inference_mode(False):
        for axis, (points, count) in enumerate(zip(grid, modes, strict=True)):
            is_last = axis == len(grid) - 1
            wavenumbers = torch.arange(0 if is_last else 1 - count, count, dtype=torch.float64)[:, None]
            waves = torch.exp(-2j * math.pi / points * wavenumbers * torch.arange(points))
            if is_last:
                parts = torch.cat([waves.real, waves.imag])
                with_mirror_image = (1 + (wavenumbers > 0)).repeat(2, 1)
                forward.append((parts / points).to(dtype).to(device))
                inverse.append((parts * with_mirror_image).to(dtype).to(device))
            else:
                forward.append((waves / points).to(dtype.to_complex()).to(device))
                inverse.append(waves.conj().resolve_conj().to(dtype.to_complex()).to(device))
    return forward, inverse


class TruncatedSpectralConv(nn.Module):
    """Mixes channels at each wavenumber of magnitude below `(n_modes + 1) // 2` along every axis.

    The arguments are those that `neuralop.models.FNO` passes to its `conv_module`.
    """

    def __init__(self, in_channels: int, out_channels: int, n_modes: Sequence[int], **_: Any) -> None:
        super().__init__()
        self.modes = tuple((count + 1) // 2 for count in n_modes)
        self.kept = (*(2 * count - 1 for count in self.modes[:-1]), self.modes[-1])
        # A tenth of neuraloperator's: with large random filters, a short run is spent undoing them.
        spread = 0.1 * (in_channels + out_channels) ** -0.5
        self.weight = nn.Parameter(spread * torch.randn(math.prod(self.kept), in_channels, out_channels, 2))
        self.bias = nn.Parameter(torch.zeros(out_channels))

    def transform(self, x: Tensor, output_shape: None = None) -> Tensor:
        """What FNO applies to a skip connection to match this layer's grid, which never changes."""
        return x

    def forward(self, x: Tensor, output_shape: None = None) -> Tensor:
        """`(B, in_channels, *grid)` to `(B, out_channels, *grid)`."""
        batch, channels, *grid = x.shape
        forward, inverse = _transforms(tuple(grid), self.modes, self.weight.dtype, x.device)
        with torch.autocast(x.device.type, enabled=False):
            x = torch.complex(*(forward[-1] @ x.to(self.weight.dtype).reshape(-1, grid[-1]).T).chunk(2))
            for matrix in reversed(forward[:-1]):
                x = matrix @ x.reshape(-1, matrix.shape[1]).T
            x = torch.bmm(x.reshape(-1, batch, channels), torch.view_as_complex(self.weight))
            # The mean mode carries the bias, which saves a pass over the whole grid.
            mean_mode = 0
            for count, kept in zip(self.modes[:-1], self.kept[1:], strict=True):
                mean_mode = (mean_mode + count - 1) * kept
            x[mean_mode] += self.bias
            for matrix in inverse[:-1]:
                x = x.reshape(len(matrix), -1).T @ matrix
            x = torch.view_as_real(x).movedim(-1, 0).reshape(len(inverse[-1]), -1).T @ inverse[-1]
        return x.view(batch, -1, *grid)
