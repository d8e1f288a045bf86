"""Gradient descent and scoring, shared by the hybrid and its baselines."""

import math
from typing import Any

import numpy as np
import torch
from lightning.pytorch.callbacks import Timer
from torch import Tensor

from karc_lightning._trajectories import Trajectories
from karc_lightning.models.fno.field_model import FieldModel
from karc_lightning.models.fno.windows import Folds

_SCALING_WINDOWS = 32
_WARM_UP_STEPS = 20
# In units of the data's spread. Keeps a nearly blank frame from dominating a relative loss.
_SMALLEST_AMPLITUDE = 0.1


class TrainedFieldModel(FieldModel):
    """Trains on rollouts of its own, with a learning rate that falls to zero as the Trainer's budget runs out.

    An epoch has one step for each training segment of the data module. A segment is too correlated to be a batch, so
    each step draws its windows from all of the training data instead. The draw depends only on the seed, the step and
    the process, so a resumed run continues exactly.
    """

    _reports_relative_l2 = True

    def _rollout_length(self, progress: float) -> int:
        return min(self.hparams["rollout_steps"], 1 + int(progress * self.hparams["rollout_steps"]))

    def _fit_closed_form(self, folds: Folds) -> None:
        """Fit any closed-form part, before gradient descent begins."""

    def _first_guess(self, history: Tensor, fold: int | None) -> Tensor:
        """What the network corrects, `(B, 1, channels, x, y)`."""
        return history[:, -1:]

    def _split(self, train: Any) -> Folds:
        data = Trajectories(train, name="train")
        self._take_shape(data.state_shape, "train")
        return Folds(data, count=self.hparams.get("folds", 1), window=self.history_length + self._rollout_length(1))

    def setup(self, stage: str) -> None:
        if self.trainer.precision.endswith("-true") and self.trainer.precision != "32-true":
            raise ValueError(f"An FNO cannot run in precision={self.trainer.precision!r}. Use '32-true' or '-mixed'.")
        if stage != "fit":
            return
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not hasattr(data, "splits"):
            raise ValueError(
                f"{type(self).__name__} needs whole trajectories to draw from. "
                "Call trainer.fit(model, TrajectoryDataModule(train, val))."
            )
        self._folds = self._split(data.splits.train)

    def teardown(self, stage: str) -> None:
        for passing in ("_folds", "_evaluation_reader", "_scores"):
            self.__dict__.pop(passing, None)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(
            [parameter for parameter in self.parameters() if parameter.requires_grad],
            lr=self.hparams["learning_rate"],
            weight_decay=self.hparams["weight_decay"],
            # Lightning cannot clip a fused optimiser's gradients under mixed precision.
            fused=self.trainer.precision == "32-true",
        )

    @torch.no_grad()
    def on_train_start(self) -> None:
        # Here, and not in setup, so that the Trainer's max_time counts it.
        if self._descent_has_begun:
            return
        self._fit_scale(self._folds)
        self._fit_closed_form(self._folds)
        steps, random = self._rollout_length(0.0), np.random.default_rng(self.hparams["seed"])
        history, truth = self._draw(_SCALING_WINDOWS, steps, 0, random)
        missing = (truth - self._first_guess(history, 0)).square().mean((0, 1, 3, 4)).sqrt()
        self.scale.output.copy_(missing[:, None, None])
        self._can_forecast = self._descent_has_begun = True

    def _draw(self, size: int, steps: int, fold: int, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        windows = self._folds.draw(size, self.history_length + steps, fold, random)
        if augment := getattr(self.trainer.datamodule, "augment", None):  # type: ignore[attr-defined]
            windows = [augment(window, random) for window in windows]
        fields = self._standardise(torch.stack(windows))
        return fields[:, : self.history_length], fields[:, self.history_length :]

    def _progress(self) -> float:
        """The share of the budget that is spent, by steps or by time, whichever is further."""
        trainer = self.trainer
        steps = trainer.estimated_stepping_batches
        shares = [trainer.global_step / steps if steps > 0 else 0.0]
        for timer in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
                shares.append(timer.time_elapsed() / max(timer.time_elapsed() + left, 1e-9))
        # The processes' clocks differ, and they must all use the same learning rate.
        return float(trainer.strategy.broadcast(min(1.0, max(shares))))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if "inputs" in batch:
            raise ValueError(f"{type(self).__name__} does not take known inputs. Leave them out, or use KARC.")
        progress = self._progress()
        rate = self.hparams["learning_rate"] * min(1, (self.global_step + 1) / _WARM_UP_STEPS) * (1 - progress)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = rate
        within_step = batch_idx % self.trainer.accumulate_grad_batches
        random = np.random.default_rng([self.hparams["seed"], self.global_step, within_step, self.global_rank])
        steps, fold = self._rollout_length(progress), int(random.integers(self._folds.count))
        history, truth = self._draw(self.hparams["batch_size"], steps, fold, random)
        error = (self._rollout(history, steps, fold) - truth).flatten(2).norm(dim=2)
        size = truth.flatten(2).norm(dim=2).clamp(min=_SMALLEST_AMPLITUDE * math.sqrt(truth[0, 0].numel()))
        loss = (error / size).mean()
        if not loss.isfinite():
            raise ValueError(f"The loss is not finite at step {self.global_step}. Lower learning_rate, and fit again.")
        self.log("train/loss", loss, prog_bar=True, batch_size=len(truth))
        self.log("train/learning_rate", rate, batch_size=len(truth))
        return loss
