"""neuraloperator's FNO, set up as in the FNO paper, with a spectral layer that computes only the modes it keeps."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from karc_lightning._extras import require

_TIME_PADDING = 0.1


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

    It is the same function as neuraloperator's own layer. That one transforms every mode, shifts them, and drops most.
    Here each axis is one small matrix product, which also leaves the modes first, as the channel mixing wants them.
    The weights are stored as real pairs, so casts and fused optimisers treat them properly.
    """

    def __init__(self, in_channels: int, out_channels: int, n_modes: Sequence[int], **_: Any) -> None:
        super().__init__()
        self.modes = tuple((count + 1) // 2 for count in n_modes)
        self.kept = (*(2 * count - 1 for count in self.modes[:-1]), self.modes[-1])
        self._mean_mode = math.prod(self.kept[:-1]) // 2 * self.kept[-1]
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
            x[self._mean_mode] += self.bias
            for matrix in inverse[:-1]:
                x = x.reshape(len(matrix), -1).T @ matrix
            x = torch.view_as_real(x).movedim(-1, 0).reshape(len(inverse[-1]), -1).T @ inverse[-1]
        return x.view(batch, -1, *grid)


def _drop_metadata(module: nn.Module, state: dict[str, Any], prefix: str, local_metadata: Any) -> None:
    # FNO adds its constructor's arguments, classes included, under an unprefixed key.
    state.pop("_metadata", None)


class Network(nn.Module):
    """An FNO over `grid`, `(x, y)` or `(time, x, y)`, that knows where each point is and starts out returning zero."""

    def __init__(self, inputs: int, outputs: int, grid: tuple[int, ...], settings: Mapping[str, Any]) -> None:
        super().__init__()
        # Position as waves, because a ramp would jump at the edge of a periodic domain.
        phases = torch.meshgrid(*(torch.arange(points) / points for points in grid), indexing="ij")
        position = [wave(2 * math.pi * phase) for phase in phases[-2:] for wave in (torch.sin, torch.cos)]
        self.position: Tensor
        self.register_buffer("position", torch.stack([*phases[:-2], *position]), persistent=False)
        modes = [settings[name] for name in ("time_modes", "modes", "modes")[-len(grid) :]]
        self.fno = require("neuralop.models", "fno").FNO(
            n_modes=tuple(2 * min(count, (points + 1) // 2) - 1 for count, points in zip(modes, grid, strict=True)),
            in_channels=inputs + len(self.position),
            out_channels=outputs,
            hidden_channels=settings["width"],
            n_layers=settings["layers"],
            lifting_channel_ratio=0,
            use_channel_mlp=False,
            positional_embedding=None,
            domain_padding=[_TIME_PADDING, 0, 0] if len(grid) == 3 else None,
            conv_module=TruncatedSpectralConv,
        )
        for parameter in self.fno.projection.fcs[-1].parameters():
            nn.init.zeros_(parameter)
        self.register_state_dict_post_hook(_drop_metadata)

    def forward(self, fields: Tensor) -> Tensor:
        """`(B, inputs, *grid)` to `(B, outputs, *grid)`."""
        position = self.position.expand(len(fields), *self.position.shape)
        return self.fno(torch.cat([fields.to(position.dtype), position], 1)).float()
