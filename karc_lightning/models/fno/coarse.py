"""The hybrid's closed-form part: a KARC on a coarser grid."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from karc_lightning.evaluation.yardstick import DivergenceWarning
from karc_lightning.features.field_rate import velocity_filters
from karc_lightning.models.fno.grids import resample
from karc_lightning.models.fno.upgrade import upgrade_rate

_POINTWISE_PRODUCTS = {"readout": "periodic", "intercept": "local", "basis": "monomial", "n_basis": 1, "order": 2}
_MAP = _POINTWISE_PRODUCTS | {"delays": 2, "stages": 3, "target": "state", "clip": True}
_RATE = _POINTWISE_PRODUCTS | {"delays": 1, "scaling": "none", "max_solves": 8}
_GROWTH_LIMIT = 2.0


def make_karc(substeps: int | None, velocity: bool, settings: dict[str, Any] | None) -> Any:
    """The coarse model, with `settings` over the defaults."""
    from karc_lightning.models.karc import KARC

    defaults = _MAP if substeps is None else _RATE | {"substeps": substeps, "velocity": velocity}
    return KARC(**{**defaults, **(settings or {}), "grid_dims": 2}).requires_grad_(False)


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
        self.channels, self.velocity, self.is_rate = channels, velocity, substeps is not None
        self.periodic = (karc or {}).get("readout", "periodic") == "periodic"
        self.karc, self._aspect = make_karc(substeps, velocity, karc), columns / rows
        # The velocity's filters are imaginary, and a real buffer survives casts.
        filters = (
            velocity_filters(self.grid, self._aspect, torch.device("cpu")).imag[:, 0].T.unflatten(1, (self.grid[0], -1))
        )
        self.register_buffer("filters", filters.float(), persistent=False)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        if f"{prefix}karc.weight" in state_dict:
            weight, size = (state_dict.pop(f"{prefix}karc.{name}") for name in ("weight", "largest_norm"))
            upgrade_rate(self.karc, weight, float(size), self.grid, self._aspect)
            state_dict.update(self.karc.state_dict(prefix=f"{prefix}karc."))
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _state(self, frames: Tensor) -> Tensor:
        frames = resample(frames, self.grid, periodic=self.periodic)
        if self.velocity and not self.is_rate:  # A rate finds the velocity itself, at each substep.
            velocity = torch.fft.irfft2(torch.fft.rfft2(frames) * 1j * self.filters.float(), s=self.grid)
            frames = torch.cat([frames, velocity], -3)
        return frames.to(self.karc._compute_device).double()

    @torch.no_grad()
    def fit(self, trajectories: Iterable[Tensor]) -> None:
        """Fit on trajectories, each `(T, channels, x, y)`."""
        with torch.autocast(self.filters.device.type, enabled=False):
            self.karc.fit([self._state(trajectory) for trajectory in trajectories])

    def _next_by_rate(self, frame: Tensor) -> Tensor:
        """The next frame, or `frame` itself where the step diverges. A CPU first retries with more substeps."""
        method = self.karc._fitted
        largest = torch.maximum(method.survey.high.max(), -method.survey.low.min())
        limit = _GROWTH_LIMIT * frame.abs().amax((1, 2, 3, 4), keepdim=True).maximum(largest)
        result, is_bounded = frame, torch.zeros_like(limit, dtype=torch.bool)
        for factor in (1, 2, 4):
            finer = method.stages[0] | {"substeps": torch.tensor(factor * method.settings.substeps)}
            tried = method.forecast(frame, 1, frame.new_empty(len(frame), 1, 0), None if factor == 1 else finer)
            is_new = ~is_bounded & (tried.abs().amax((1, 2, 3, 4), keepdim=True) <= limit)
            result, is_bounded = torch.where(is_new, tried, result), is_bounded | is_new
            if not frame.is_cpu or is_bounded.all():  # Asking another device would stall it on every frame.
                return result
        warnings.warn(
            "The coarse forecast diverged within a frame, so the previous frame is repeated. "
            "Raise substeps, or train on data like this history.",
            DivergenceWarning,
            stacklevel=2,
        )
        return result

    @torch.no_grad()
    def forward(self, history: Tensor, steps: int = 1) -> Tensor:
        """`(B, T, channels, x, y)` to `(B, steps, channels, x, y)`, never leaving the coarse grid in between."""
        with torch.autocast(history.device.type, enabled=False):
            frames = [self._state(history[:, -self.karc.history_length :])]
            if self.is_rate:
                for _ in range(steps):
                    frames.append(self._next_by_rate(frames[-1]))
            else:
                no_inputs = frames[0].new_empty(len(history), frames[0].shape[1] + steps, 0)
                frames.append(self.karc._fitted.forecast(frames[0], steps, no_inputs))
            future = torch.cat(frames[1:], 1)[:, :, : self.channels].to(history.dtype).to(history.device)
            return resample(future, self.fine, periodic=self.periodic)
