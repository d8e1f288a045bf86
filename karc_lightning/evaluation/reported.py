"""The figures that validation and testing log."""

import math

import torch
from torch import Tensor
from torchmetrics import MeanMetric

from karc_lightning.metrics import HorizonNRMSE, ValidPredictionTime

NRMSE_STEPS = 10


def relative_l2(forecast: Tensor, truth: Tensor, *, start_dim: int = 1) -> Tensor:
    """‖forecast - truth‖ / ‖truth‖ over the axes from `start_dim` on; infinite where the forecast is not finite."""
    error = (forecast - truth).flatten(start_dim).norm(dim=-1)
    size = truth.flatten(start_dim).norm(dim=-1)
    return (error / torch.where(size > 0, size, 1.0)).nan_to_num(nan=math.inf, posinf=math.inf)


class ReportedScores:
    """Valid prediction time over the starts, and NRMSE at one Lyapunov time or, if that is unknown, at 10 steps."""

    def __init__(
        self, steps_per_lyapunov_time: float | None, device: torch.device, *, distributed: bool, relative: bool
    ) -> None:
        self._lyapunov_steps = steps_per_lyapunov_time
        self._time = ValidPredictionTime(sync_on_compute=distributed).to(device)
        self._error = HorizonNRMSE(1, sync_on_compute=distributed).to(device)
        self._relative = MeanMetric(sync_on_compute=distributed).to(device) if relative else None

    def update(self, forecast: Tensor, truth: Tensor) -> None:
        """Both are `(starts, steps, *state)`."""
        self._time.update(forecast, truth)
        self._error.horizon = min(truth.shape[1], max(1, round(self._lyapunov_steps or NRMSE_STEPS)))
        self._error.update(forecast, truth)
        if self._relative is not None:
            self._relative.update(relative_l2(forecast, truth).float())

    def compute(self, split: str) -> dict[str, float]:
        """The figures under their logged names; none before the first update."""
        if not self._time.update_called:
            return {}
        time = {name: float(value) for name, value in self._time.compute().items()}
        scores = {"nrmse": float(self._error.compute()), "vpt_limited": time["limited"]}
        if self._relative is not None:
            scores["relative_l2"] = float(self._relative.compute())
        for name, unit in (("vpt_steps", 1.0), ("vpt_lyapunov", self._lyapunov_steps)):
            if unit:
                scores |= {name: time["median"] / unit} | {f"{name}_{end}": time[end] / unit for end in ("min", "max")}
        return {f"{split}/{name}": value for name, value in scores.items()}
