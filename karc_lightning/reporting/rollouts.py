"""The rollouts of one evaluation, reduced to what a report shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from karc_lightning.metrics import cumulative_nrmse, valid_prediction_time

_MOST_KEPT_VALUES = 2**23


class Start(NamedTuple):
    """The scores of the forecast from one start."""

    position: int
    valid_steps: int
    limited: bool
    errors: np.ndarray


class Rollouts:
    """The scores of every start, and the frames of as many as a fixed amount of memory holds."""

    def __init__(self) -> None:
        self.starts: list[Start] = []
        self._kept: list[tuple[Start, Tensor, Tensor]] = []
        self._kept_values = 0

    def add(self, forecast: Tensor, truth: Tensor, positions: Sequence[int] | None = None) -> None:
        """Add `forecast` and `truth` `(starts, steps, *state)`; `positions` number the starts."""
        for index, pair in enumerate(zip(forecast.detach(), truth.detach(), strict=True)):
            one = pair[0][None], pair[1][None]
            steps, limited = valid_prediction_time(*one)
            position = len(self.starts) if positions is None else positions[index]
            start = Start(position, int(steps), bool(limited), cumulative_nrmse(*one)[0].cpu().numpy())
            self.starts.append(start)
            self._kept_values += pair[1].numel()
            if not self._kept or self._kept_values <= _MOST_KEPT_VALUES:
                self._kept.append((start, pair[0].to("cpu", copy=True), pair[1].to("cpu", copy=True)))

    def gather(self) -> None:
        """Take in the scores of the other processes. Every rank must call this."""
        shares: list[list[Start]] = [[] for _ in range(torch.distributed.get_world_size())]
        torch.distributed.all_gather_object(shares, self.starts)
        self.starts = sorted((start for share in shares for start in share), key=lambda start: start.position)

    def errors(self) -> np.ndarray:
        """The cumulative NRMSE `(starts, steps)`, as far as the shortest rollout goes."""
        steps = min(len(start.errors) for start in self.starts)
        return np.stack([start.errors[:steps] for start in self.starts])

    def typical(self) -> tuple[Start, Tensor, Tensor]:
        """The kept start whose valid prediction time is nearest the median, its forecast and its truth."""
        median = np.median([start.valid_steps for start in self.starts])
        return min(self._kept, key=lambda kept: abs(kept[0].valid_steps - median))
