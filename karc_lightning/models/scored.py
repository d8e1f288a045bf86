"""Validating, testing and predicting under a Trainer, for every model."""

from typing import Any

import torch
from torch import Tensor

from karc_lightning._devices import with_float64
from karc_lightning.evaluation.reported import ReportedScores
from karc_lightning.evaluation.rollouts import Rollouts, quietly
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.models.batches import BatchReader, single_loader
from karc_lightning.models.stored import StoredModel


class ScoredModel(StoredModel):
    """Each segment of an evaluation batch is one rollout: a history, then the frames to forecast."""

    _reports_relative_l2 = False

    @property
    def _compute_device(self) -> torch.device:
        """Where float64 frames are kept."""
        return with_float64(self.device)

    def _apply_batch_transfer_handler(self, batch: Any, device: Any = None, dataloader_idx: int = 0) -> Any:
        # Overriding the public transfer_batch_to_device would hide a data module's own, and warn.
        return super()._apply_batch_transfer_handler(batch, self._compute_device, dataloader_idx)

    @property
    def _ranks(self) -> Ranks:
        return Ranks(self._compute_device, distributed=self.trainer.world_size > 1)

    def _reader(self, loaders: Any, name: str) -> BatchReader:
        return BatchReader(single_loader(loaders), name, self.history_length + 1, self._ranks)

    def _new_scores(self, *, distributed: bool) -> ReportedScores:
        steps = getattr(self.trainer.datamodule, "steps_per_lyapunov_time", None)  # type: ignore[attr-defined]
        return ReportedScores(steps, self._compute_device, distributed=distributed, relative=self._reports_relative_l2)

    def _log_scores(self, scores: dict[str, float]) -> None:
        for name, value in scores.items():
            self.log(name, value, prog_bar=name.endswith(("nrmse", "vpt_steps", "vpt_lyapunov", "relative_l2")))

    def _start_evaluation(self, loaders: Any, name: str) -> None:
        self._evaluation_reader = self._reader(loaders, name)
        self._scores = self._new_scores(distributed=self.trainer.world_size > 1)

    def _evaluate(self, batch: Any, *, warns: bool = False) -> dict[str, Tensor]:
        self._require_fit()
        if segments := self._evaluation_reader.read(batch):
            if (shape := tuple(segments[0].states.shape[1:])) != self.state_shape:
                raise ValueError(
                    f"The validation or test data has states of shape {shape}, but the training data has "
                    f"{self.state_shape}. Give both in the same layout."
                )
            rollouts = Rollouts.of(segments, self.history_length, self._lead_in)
            forecast, truth = rollouts.forecast(quietly(self, warns=warns)), rollouts.truth
        else:  # Nothing but a distributed sampler's padding.
            forecast = truth = torch.empty(0, 1, *self.state_shape, dtype=torch.float64, device=self._compute_device)
        self._scores.update(forecast, truth)
        return {"forecast": forecast, "truth": truth}

    def on_validation_epoch_start(self) -> None:
        self._start_evaluation(self.trainer.val_dataloaders, "validation")

    def validation_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor] | None:
        """`forecast` and `truth`, each `(B, horizon, *state)`; None while a fit has no model yet."""
        return None if self.trainer.state.fn == "fit" and not self.is_fitted else self._evaluate(batch)

    def on_validation_epoch_end(self) -> None:
        self._log_scores(self._scores.compute("val"))

    def on_test_epoch_start(self) -> None:
        self._start_evaluation(self.trainer.test_dataloaders, "test")

    def test_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor]:
        return self._evaluate(batch)

    def on_test_epoch_end(self) -> None:
        self._log_scores(self._scores.compute("test"))

    def on_predict_epoch_start(self) -> None:
        self._start_evaluation(self.trainer.predict_dataloaders, "prediction")

    def predict_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The forecast `(B, horizon, *state)` of each segment's frames after its history."""
        return self._evaluate(batch, warns=True)["forecast"]
