"""Fields `(..., x, y)` on regular grids, and changing the grid."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate


def resample(fields: Tensor, grid: tuple[int, int], *, periodic: bool = True) -> Tensor:
    """`fields` on another grid: by keeping the wavenumbers that both resolve if periodic, else bilinearly."""
    if fields.shape[-2:] == grid:
        return fields
    if not periodic:
        flat = fields.reshape(-1, 1, *fields.shape[-2:])
        return interpolate(flat, grid, mode="bilinear", antialias=True).reshape(*fields.shape[:-2], *grid)
    rows, columns = ((min(old, new) + 1) // 2 for old, new in zip(fields.shape[-2:], grid, strict=True))
    spectrum = torch.fft.rfft2(fields, norm="forward")
    kept = torch.arange(1 - rows, rows, device=fields.device)
    resized = spectrum.new_zeros(*fields.shape[:-2], grid[0], grid[1] // 2 + 1)
    resized[..., kept, :columns] = spectrum[..., kept, :columns]
    return torch.fft.irfft2(resized, s=grid, norm="forward")
