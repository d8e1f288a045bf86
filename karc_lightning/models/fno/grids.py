"""Fields `(..., x, y)` on regular grids: changing the grid, and velocity from vorticity."""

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


def wavenumbers(grid: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Whole wavenumbers of a half spectrum, `(x, 1)` and `(y // 2 + 1,)`."""
    return torch.fft.fftfreq(grid[0], 1 / grid[0]).round()[:, None], torch.arange(grid[1] // 2 + 1.0)


def velocity_filters(grid: tuple[int, int], aspect: float) -> Tensor:
    """`(2, x, y // 2 + 1)`: times i and the half spectrum of vorticity, those of u and v.

    The domain is 2π long in x and `aspect` times that in y.
    """
    along_x, along_y = wavenumbers(grid)
    along_y = along_y / aspect
    stream = 1 / (along_x**2 + along_y**2)
    stream[0, 0] = 0
    return torch.stack([along_y * stream, -along_x * stream])
