"""The two Fourier neural operators of Li et al. (2021)."""

from torch import Tensor

from karc_lightning.models.fno.training import TrainedFieldModel
from karc_lightning.models.stored import arguments


class FNO2D(TrainedFieldModel):
    """An FNO over space that predicts the change to the next frame, for frames `(x, y)` or `(channels, x, y)`.

    Args:
        history: Past frames that the network sees.
        modes: Wavenumbers below this are mixed, along each axis.
        width: Hidden channels.
        layers: Fourier layers.
        rollout_steps: Training rollouts grow from one step to this many over the run.
        batch_size: Rollouts in each training step.
        learning_rate: AdamW's peak rate. It falls linearly to zero at the Trainer's step, epoch or time limit.
        weight_decay: AdamW's.
        seed: Seeds the weights and the draws.
    """

    def __init__(
        self,
        *,
        history: int = 5,
        modes: int = 12,
        width: int = 20,
        layers: int = 4,
        rollout_steps: int = 3,
        batch_size: int = 4,
        learning_rate: float = 1e-2,
        weight_decay: float = 1e-2,
        seed: int = 0,
    ) -> None:
        super().__init__(arguments(locals()))


class FNO3D(TrainedFieldModel):
    """An FNO over time and space that predicts `horizon` frames at once. Longer forecasts chain such blocks.

    The arguments that are not listed here are `FNO2D`'s.

    Args:
        horizon: Frames in each block.
        time_modes: Frequencies below this are mixed along time, as `modes` are along each axis of space.
    """

    def __init__(
        self,
        *,
        history: int = 10,
        horizon: int = 20,
        modes: int = 8,
        time_modes: int = 4,
        width: int = 20,
        layers: int = 4,
        batch_size: int = 1,
        learning_rate: float = 1e-2,
        weight_decay: float = 1e-2,
        seed: int = 0,
    ) -> None:
        super().__init__(arguments(locals()))

    def _rollout_length(self, progress: float) -> int:
        return self.hparams["horizon"]

    def _build(self, channels: int, grid: tuple[int, ...]) -> None:
        super()._build(channels, (self.hparams["horizon"], *grid))

    def _advance(self, history: Tensor, fold: int | None = None) -> Tensor:
        repeated = history.flatten(1, 2)[:, :, None].expand(-1, -1, self.hparams["horizon"], -1, -1)
        return history[:, -1:] + self.scale.output * self.network(repeated).transpose(1, 2)
