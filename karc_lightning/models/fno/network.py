"""neuraloperator's FNO, set up as in the FNO paper and made safe to nest in a checkpoint."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from karc_lightning._extras import require
from karc_lightning.models.fno.spectral import TruncatedSpectralConv

_TIME_PADDING = 0.1


def _drop_metadata(module: nn.Module, state: dict[str, Any], prefix: str, local_metadata: Any) -> None:
    # FNO adds its constructor's arguments, classes included, under an unprefixed key.
    state.pop("_metadata", None)


class Network(nn.Module):
    """An FNO over `grid`, `(x, y)` or `(time, x, y)`, that knows where each point is and starts out returning zero."""

    def __init__(
        self, inputs: int, outputs: int, grid: tuple[int, ...], *, modes: tuple[int, ...], width: int, layers: int
    ) -> None:
        super().__init__()
        # Position as waves, because a ramp would jump at the edge of a periodic domain.
        phases = torch.meshgrid(*(torch.arange(points) / points for points in grid), indexing="ij")
        position = [wave(2 * math.pi * phase) for phase in phases[-2:] for wave in (torch.sin, torch.cos)]
        self.position: Tensor
        self.register_buffer("position", torch.stack([*phases[:-2], *position]), persistent=False)
        self.fno = require("neuralop.models", "fno").FNO(
            n_modes=tuple(2 * min(count, (points + 1) // 2) - 1 for count, points in zip(modes, grid, strict=True)),
            in_channels=inputs + len(self.position),
            out_channels=outputs,
            hidden_channels=width,
            n_layers=layers,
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
