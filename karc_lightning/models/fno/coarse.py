"""The hybrid's closed-form part: a KARC on a coarser grid."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from karc_lightning.models.fno.continuous import ContinuousKARC
from karc_lightning.models.fno.grids import resample, velocity_filters

_KARC_DEFAULTS = {
    "readout": "periodic",
    "intercept": "local",
    "basis": "monomial",
    "n_basis": 1,
    "order": 2,
    "delays": 2,
    "stages": 3,
    "target": "state",
    "clip": True,
}


def make_karc(settings: dict[str, Any] | None) -> Any:
    """The one-step-per-frame coarse model, with `settings` over the defaults."""
    from karc_lightning.models.karc import KARC

    return KARC(**{**_KARC_DEFAULTS, **(settings or {}), "grid_dims": 2}).requires_grad_(False)


class CoarseModel(nn.Module):
    """Takes and returns standardised fields on the fine grid, and works on the coarse one. See `KARCFNO`."""

    filters: Tensor

    def __init__(
        self,
        shape: tuple[int, int, int],
        *,
        size: int,
        velocity: bool,
        substeps: int | None,
        karc: dict[str, Any] | None,
    ) -> None:
        super().__init__()
        channels, rows, columns = shape
        if velocity and channels != 1:
            raise ValueError(f"velocity=True needs vorticity as the only channel, but the data has {channels}.")
        shrink = min(1.0, size / max(rows, columns))
        self.fine, self.grid = (rows, columns), (max(2, round(rows * shrink)), max(2, round(columns * shrink)))
        self.channels, self.velocity, self.continuous = channels, velocity, substeps is not None
        self.periodic = (karc or {}).get("readout", "periodic") == "periodic"
        self.register_buffer("filters", velocity_filters(self.grid, columns / rows), persistent=False)
        self.karc: Any = (
            make_karc(karc)
            if substeps is None
            else ContinuousKARC(channels, self.grid, substeps=substeps, velocity=velocity, aspect=columns / rows)
        )

    def _state(self, frames: Tensor) -> Tensor:
        frames = resample(frames, self.grid, periodic=self.periodic)
        if self.continuous or not self.velocity:
            return frames
        velocity = torch.fft.irfft2(torch.fft.rfft2(frames) * 1j * self.filters.float(), s=self.grid)
        return torch.cat([frames, velocity], -3)

    @torch.no_grad()
    def fit(self, trajectories: Iterable[Tensor]) -> None:
        """Fit on trajectories, each `(T, channels, x, y)`."""
        with torch.autocast(self.filters.device.type, enabled=False):
            self.karc.fit([self._state(trajectory) for trajectory in trajectories])

    @torch.no_grad()
    def forward(self, history: Tensor, steps: int = 1) -> Tensor:
        """`(B, T, channels, x, y)` to `(B, steps, channels, x, y)`, never leaving the coarse grid in between."""
        with torch.autocast(history.device.type, enabled=False):
            if self.continuous:
                frames = [self._state(history[:, -1])]
                for _ in range(steps):
                    frames.append(self.karc(frames[-1]))
                future = torch.stack(frames[1:], 1)
            else:
                future = self.karc.forecast(self._state(history[:, -self.karc.history_length :]), steps)
            return resample(future[:, :, : self.channels].to(history), self.fine, periodic=self.periodic)
