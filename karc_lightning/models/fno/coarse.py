"""The hybrid's closed-form part: a KARC on a coarser grid."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from karc_lightning.evaluation.yardstick import DivergenceWarning
from karc_lightning.features.field_rate import velocity_filters, wavenumbers
from karc_lightning.models.karc import KARC

_POINTWISE_PRODUCTS = {"readout": "periodic", "intercept": "local", "basis": "monomial", "n_basis": 1, "order": 2}
_MAP = _POINTWISE_PRODUCTS | {"delays": 2, "stages": 3, "target": "state", "clip": True}
_RATE = _POINTWISE_PRODUCTS | {"delays": 1, "scaling": "none", "max_solves": 8}
_GROWTH_LIMIT = 2.0
_PEAK_OVER_NORM, _KEPT_SHARE = 4.0, 7 / 8  # Those of the rates in old checkpoints.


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


def make_karc(settings: Mapping[str, Any]) -> Any:
    """The coarse model for a `KARCFNO`'s `settings`."""
    substeps, velocity = settings["substeps"], settings["velocity"]
    defaults = _MAP if substeps is None else _RATE | {"substeps": substeps, "velocity": velocity}
    return KARC(**{**defaults, **(settings["karc"] or {}), "grid_dims": 2}).requires_grad_(False)


class CoarseModel(nn.Module):
    """Takes and returns standardised fields on the `fine` grid, and works on the coarse one. See `KARCFNO`."""

    filters: Tensor

    def __init__(self, channels: int, fine: tuple[int, int], settings: Mapping[str, Any]) -> None:
        super().__init__()
        self.channels, self.velocity, self.is_rate = channels, settings["velocity"], settings["substeps"] is not None
        if self.velocity and channels != 1:
            raise ValueError(f"velocity=True needs vorticity as the only channel, but the data has {channels}.")
        shrink = min(1.0, settings["coarse_size"] / max(fine))
        self.fine, self.grid = fine, (max(2, round(fine[0] * shrink)), max(2, round(fine[1] * shrink)))
        self.karc, self._aspect = make_karc(settings), fine[1] / fine[0]
        self.periodic = self.karc.hparams["readout"] == "periodic"
        # The velocity's filters are imaginary, and a real buffer survives casts.
        filters = velocity_filters(self.grid, self._aspect, torch.device("cpu")).imag[:, 0].T
        self.register_buffer("filters", filters.unflatten(1, (self.grid[0], -1)).float(), persistent=False)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        if f"{prefix}karc.weight" in state_dict:  # Up to format version 2, a coarse rate was not yet a KARC.
            weight, size = (state_dict.pop(f"{prefix}karc.{name}") for name in ("weight", "largest_norm"))
            if size:  # It was fitted.
                self._upgrade_rate(weight, float(size))
            state_dict.update(self.karc.state_dict(prefix=f"{prefix}karc."))
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _upgrade_rate(self, weight: Tensor, largest_norm: float) -> None:
        """Make `karc` the model that had this `weight` `(features, channels, x, y // 2 + 1, 2)`."""
        weights = torch.view_as_complex(weight.cpu().double().contiguous()).flatten(2).permute(2, 0, 1).clone()
        weights[:, -1] *= math.sqrt(math.prod(self.grid))  # Its spectra were divided by the points, not by their root.
        if self.karc.hparams["velocity"]:  # Its only products were u v and v² - u².
            linear, mixed, squares, constant = weights.unbind(1)
            weights = torch.stack([linear, *[0 * linear] * 3, -squares, mixed, squares, constant], 1)
        extremes = _PEAK_OVER_NORM * largest_norm * torch.tensor([1.0, -1.0]).double()
        method = self.karc.fit(extremes[:, None, None, None].expand(-1, weights.shape[2], *self.grid))._method
        kept = wavenumbers(self.grid, weights.device).abs().amax(1) <= _KEPT_SHARE
        method.planned["aspect"] = self._aspect
        method.stages = [{"weights": weights, "kept": kept, "explicit": torch.tensor(True)}]
        method.restore(method.state(with_statistics=False), method.device)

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
