"""The coarse rate in a hybrid's checkpoint of format version 1 or 2, which was not yet a `KARC`."""

import math
from typing import Any

import torch
from torch import Tensor

from karc_lightning.features.field_rate import wavenumbers

_PEAK_OVER_NORM = 4.0
_KEPT_SHARE = 7 / 8


def upgrade_rate(karc: Any, weight: Tensor, largest_norm: float, grid: tuple[int, int], aspect: float) -> None:
    """Make `karc` the model that had this `weight` `(features, channels, x, y // 2 + 1, 2)`, if that was fitted."""
    if not largest_norm:
        return
    weights = torch.view_as_complex(weight.cpu().double().contiguous()).flatten(2).permute(2, 0, 1).clone()
    weights[:, -1] *= math.sqrt(math.prod(grid))  # Its spectra were divided by the number of points, not by the root.
    if karc.hparams["velocity"]:  # Its only products were u v and v² - u².
        linear, mixed, squares, constant = weights.unbind(1)
        weights = torch.stack([linear, *[0 * linear] * 3, -squares, mixed, squares, constant], 1)
    extremes = _PEAK_OVER_NORM * largest_norm * torch.tensor([1.0, -1.0]).double()
    method = karc.fit(extremes[:, None, None, None].expand(-1, weights.shape[2], *grid))._method
    kept = wavenumbers(grid, weights.device).abs().amax(1) <= _KEPT_SHARE
    method.planned["aspect"] = aspect
    method.stages = [{"weights": weights, "kept": kept, "explicit": torch.tensor(True)}]
    method.restore(method.state(with_statistics=False), method.device)
