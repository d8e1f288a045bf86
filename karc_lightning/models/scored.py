"""Reading a Trainer's batches, and validating, testing and predicting with them, for every model."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from karc_lightning._devices import with_float64
from karc_lightning._trajectories import Segment, as_float64, check_finite
from karc_lightning.evaluation.reported import ReportedScores
from karc_lightning.evaluation.rollouts import Rollouts, quietly
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.models.stored import StoredModel


class BatchReader:
    """Turns one pass over `loader` into segments, leaving out the repeats that pad a DistributedSampler's shards.

    A batch is `(B, T, *state)`, or a dict of that as `states` with optional `inputs` `(B, T, n_inputs)`.
    """

    def __init__(self, loader: Any, name: str, min_length: int, ranks: Ranks) -> None:
        if isinstance(loader, list | tuple) and all(isinstance(one, DataLoader) for one in loader):
            if len(loader) > 1:
                raise ValueError("This model takes one DataLoader per stage. Join the data with ConcatDataset.")
            loader = loader[0] if loader else None
        self.loader, self._name, self._min_length, self._device = loader, name, min_length, ranks.device
        self._is_batched = not isinstance(loader, DataLoader) or loader.batch_sampler is not None
        self._count, self._real_count = 0, float("inf")
        sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", getattr(loader, "sampler", None))
        is_iterable = isinstance(getattr(loader, "dataset", None), IterableDataset)
        if ranks.size > 1 and isinstance(sampler, DistributedSampler):
            # The repeats come last, however the sampler shuffles.
            self._real_count = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
        elif ranks.size > 1 and name == "training" and not is_iterable:
            raise ValueError(
                "Every process would add the same training data. Use a DataLoader with a DistributedSampler "
                "(the Trainer's default), or an IterableDataset that gives each process its own share."
            )

    def read(self, batch: Any) -> list[Segment]:
        """The next batch's segments."""
        if isinstance(batch, list | tuple) and len(batch) == 1:
            batch = batch[0]
        parts = batch if isinstance(batch, Mapping) else {"states": batch}
        if not hasattr(parts.get("states"), "shape") or len(parts["states"].shape) < 1 + self._is_batched:
            raise ValueError(
                f"A {self._name} batch must be one tensor (batch, time, *state) of consecutive frames, or a dict with "
                "that as 'states'. Make each dataset item a segment (time, *state); the model makes its own targets."
            )
        states = as_float64(parts["states"], f"A {self._name} batch").to(self._device)
        states = states if self._is_batched else states[None]
        if states.shape[1] < self._min_length:
            raise ValueError(
                f"A {self._name} batch of shape {tuple(states.shape)}, read as (batch, time, *state), is too short: "
                f"this model needs at least {self._min_length} frames. Use longer segments, or lower the delays."
            )
        inputs = states.new_empty(*states.shape[:2], 0)
        if "inputs" in parts:
            inputs = as_float64(parts["inputs"], "inputs").to(states.device).reshape(*states.shape[:2], -1)
        real = int(max(0, min(len(states), self._real_count - self._count)))
        first, self._count = self._count, self._count + len(states)
        lead_in = int(torch.as_tensor(parts.get("lead_in", 0)).max())
        segments = [Segment(*pair, lead_in) for pair in zip(states[:real], inputs[:real], strict=True)]
        if not (states.sum() + inputs.sum()).isfinite():
            for number, segment in enumerate(segments, first):
                check_finite(segment.states, f"Segment {number} of the {self._name} data")
                check_finite(segment.inputs, f"The input to segment {number} of the {self._name} data")
        return segments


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
        return BatchReader(loaders, name, self.history_length + 1, self._ranks)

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
            self._check_frames(tuple(segments[0].states.shape[1:]), "The validation or test data")
            rollouts = Rollouts.of(segments, self.history_length, self.lead_in)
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
