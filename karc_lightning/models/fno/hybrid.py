"""The KARC + FNO-2D hybrid."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from karc_lightning.models.fno.coarse import CoarseModel, make_karc, resample
from karc_lightning.models.fno.network import Network
from karc_lightning.models.fno.training import TrainedFieldModel
from karc_lightning.models.fno.windows import Folds
from karc_lightning.models.stored import arguments


class KARCFNO(TrainedFieldModel):
    """KARC forecasts the next frame on a coarse grid, and an FNO-2D refines it.

    Frames are `(x, y)` or `(channels, x, y)`. The arguments that are not listed here are `FNO2D`'s.

    `Trainer.fit` first fits the KARC in closed form, then the refiner by gradient descent. The refiner only ever trains
    on forecasts of a KARC that did not see the data in question, because in-sample forecasts are too accurate.

    Args:
        coarse_size: Points along the longer side of the coarse grid.
        velocity: The field is the vorticity of a periodic incompressible flow; KARC gets its velocity too.
        substeps: If given, KARC learns the field's rate of change and integrates it in this many Runge-Kutta steps a
            frame. For periodic fields that move far between frames. By default KARC takes one step per frame.
        karc: Arguments of `KARC` that replace the coarse model's defaults.
        coarse_frames: About how many training frames each closed-form fit uses.
        folds: Parts of the training data, each forecast by a KARC fitted on the others.
        history: Past frames that the refiner sees beside the coarse forecast.
    """

    def __init__(
        self,
        *,
        coarse_size: int = 32,
        velocity: bool = False,
        substeps: int | None = None,
        karc: dict[str, Any] | None = None,
        coarse_frames: int = 1000,
        folds: int = 2,
        history: int = 1,
        modes: int = 18,
        width: int = 16,
        layers: int = 3,
        rollout_steps: int = 3,
        batch_size: int = 4,
        learning_rate: float = 1e-2,
        weight_decay: float = 1e-2,
        seed: int = 0,
    ) -> None:
        super().__init__(arguments(locals()))
        self._coarse_history = make_karc(self.hparams).history_length

    @property
    def history_length(self) -> int:
        """How many frames `forecast` needs."""
        return max(super().history_length, self._coarse_history)

    def _build(self, channels: int, grid: tuple[int, int]) -> None:
        self.coarse, *others = (CoarseModel(channels, grid, self.hparams) for _ in range(self.hparams["folds"] + 1))
        self.out_of_fold = nn.ModuleList(others)
        self.network = Network((self.hparams["history"] + 2) * channels, channels, grid, self.hparams)

    def _fit_one(self, model: Any, folds: Folds, without: int | None = None) -> None:
        model.fit(map(self._standardise, folds.stretches(self.hparams["coarse_frames"], without=without)))

    def _fit_closed_form(self, folds: Folds) -> None:
        self._fit_one(self.coarse, folds)
        for fold, model in enumerate(self.out_of_fold):
            self._fit_one(model, folds, without=fold)

    def _first_guess(self, history: Tensor, fold: int | None) -> Tensor:
        return (self.coarse if fold is None else self.out_of_fold[fold])(history)

    def _advance(self, history: Tensor, fold: int | None = None) -> Tensor:
        # No gradient passes through KARC, so one through the refiner's other inputs alone would mislead.
        history = history.detach()
        guess = self._first_guess(history, fold)
        # The upper half of the coarse wavenumbers is weak, but predicts the missing scales best, so it is amplified.
        half = (max(1, self.coarse.grid[0] // 2), max(1, self.coarse.grid[1] // 2))
        periodic = self.coarse.periodic
        smooth = resample(resample(guess, half, periodic=periodic), self.coarse.fine, periodic=periodic)
        detail = (guess - smooth) / self.scale.output.clamp(min=0.01) / 4
        inputs = torch.cat([history[:, -self.hparams["history"] :], guess, detail], 1)
        return guess + self.scale.output * self.network(inputs.flatten(1, 2))[:, None]

    def fit_coarse(self, train: Any) -> Self:
        """Fit the closed-form part alone, without a Trainer, on a trajectory or a list. The refiner stays at zero."""
        if self._descent_has_begun:
            raise ValueError("This model's refiner depends on its present coarse model. Use a new KARCFNO.")
        folds = self._split(train)
        self._fit_scale(folds)
        self._fit_one(self.coarse, folds)
        self._can_forecast = True
        return self

    def coarse_forecast(self, history: Any, steps: int) -> Tensor:
        """Like `forecast`, by KARC alone: a rollout on the coarse grid, upsampled."""
        self._require_fit()
        return self._checked_forecast(history, steps, self.coarse)
