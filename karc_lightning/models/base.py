"""The life cycle that every closed-form model shares, under a Trainer or without one."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor

from karc_lightning._checks import real_number
from karc_lightning._trajectories import Segment, Trajectories, stack_alike
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.fitting.run import FitRun
from karc_lightning.fitting.survey import Surveyor
from karc_lightning.models.batches import BatchReader, single_loader
from karc_lightning.models.forecaster import Forecaster
from karc_lightning.models.scores import Scores
from karc_lightning.models.trainer_setup import adapt_trainer
from karc_lightning.solvers.base import Accumulator

_PROGRESS_KEY = "closed_form_progress"


class ClosedFormForecaster(Forecaster):
    """A model fitted by accumulating rows and solving a ridge regression. `Forecaster` lists what a subclass defines.

    Under a Trainer an epoch is one pass over the data, its last batch solves, and the run ends with the last stage.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self.automatic_optimization = False
        self._run: FitRun | None = None
        self._resume_from: dict[str, Any] | None = None
        self._undo_trainer_changes: Callable[[], None] | None = None

    # Without a Trainer.

    def _read(self, data: Trajectories, bounds: list[tuple[int, int, int]]) -> Iterator[list[Segment]]:
        for position, where in enumerate(bounds):
            segment = data.read(*where)
            yield [Segment(segment.states.to(self._compute_device), segment.inputs.to(self._compute_device), position)]

    @torch.no_grad()
    def fit(self, train: Any, val: Any = None, *, inputs: Any = None, val_inputs: Any = None) -> Self:
        """Fit as `Trainer().fit(self, TrajectoryDataModule(train, val))` does, but silently and writing no files."""
        data = Trajectories(train, inputs, name="train")
        bounds, validation = data.segments(self.history_length), None
        if val is not None:
            held_out = Trajectories(val, val_inputs, name="val")
            validation = self._read(
                held_out, held_out.rollouts(self.history_length, self.hparams.get("validation_steps"))
            )
        run = FitRun(self, self._read(data, bounds), validation, Ranks(self._compute_device))
        run.complete(lambda: self._read(data, bounds))
        return self

    def _require_statistics(self) -> Accumulator:
        if self._statistics is None:
            self._require_fit()
            raise RuntimeError(
                "This needs the accumulated statistics, which only rank 0 keeps and a checkpoint holds only when they "
                "are small. Fit again, with save_statistics=True if the model is to be loaded from a file."
            )
        return self._statistics

    @torch.no_grad()
    def solve(self, ridge: float) -> Self:
        """Solve the last stage again with another λ, without a pass over the data."""
        ridge = real_number("ridge", ridge, allow_zero=True)
        readout = self._solve(self._require_statistics(), ridge)
        self._stages, self._ridges = self._stages[: self.n_passes - 1], self._ridges[: self.n_passes - 1]
        self._add_stage(readout, ridge, self.ridge_scores)
        self.attachments = {}  # They describe the readout that was replaced.
        return self

    @torch.no_grad()
    def update(self, data: Any, *, inputs: Any = None) -> Self:
        """Add trajectories to the fit. The result is that of fitting on all the data with the same scaling and λ.

        To continue a trajectory without losing a sample, begin `data` with its last `history_length` frames.
        """
        if self.n_passes > 1:
            raise ValueError(
                "A model with several stages cannot be updated, as each depends on the last. Fit it again."
            )
        new = Trajectories(data, inputs, name="data")
        bounds = new.segments(self.history_length)
        surveyor = Surveyor(self.history_length, self._images, self._side_coordinates)
        for segments in self._read(new, bounds):
            surveyor.add(segments)
        # On a copy, so that an error leaves the model as it was.
        accumulator, before = self._new_accumulator(), self._require_statistics()
        assert surveyor.survey is not None
        survey = self._survey + surveyor.survey
        accumulator.merge(before.state())
        for segments in self._read(new, bounds):
            self._add_segments(accumulator, segments)
        self._stages = [self._solve(accumulator, self.fitted_ridge)]
        self._statistics, self._survey, self.attachments = accumulator, survey, {}
        self._build()  # `clip` follows the wider range.
        return self

    # Fitting under a Trainer.

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        # The only hook that runs before Lightning warns about max_epochs.
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if trainer is not None and trainer.lightning_module is self:
            self._release_trainer()
            self._undo_trainer_changes = adapt_trainer(trainer, self.n_passes)

    def _release_trainer(self) -> None:
        if self._undo_trainer_changes is not None:
            self._undo_trainer_changes()
        self._undo_trainer_changes = self._resume_from = None
        if self.is_fitted:  # A pass that was stopped stays, for `trainer.save_checkpoint`.
            self._run = None

    def teardown(self, stage: str) -> None:
        self._release_trainer()

    def __getstate__(self) -> dict[str, Any]:
        passing = dict.fromkeys(("_undo_trainer_changes", "_run", "_training_reader", "_evaluation_reader", "_scores"))
        return super().__getstate__() | passing

    def configure_optimizers(self) -> None:
        return None

    def configure_callbacks(self) -> list[Callback]:
        if not self.trainer.loggers:
            return []
        from karc_lightning.reporting.callback import ForecastReport

        present = any(isinstance(callback, ForecastReport) for callback in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [] if present else [ForecastReport()]

    def _apply_batch_transfer_handler(self, batch: Any, device: Any = None, dataloader_idx: int = 0) -> Any:
        # Overriding the public transfer_batch_to_device would hide a data module's own, and warn.
        return super()._apply_batch_transfer_handler(batch, self._compute_device, dataloader_idx)

    @property
    def _ranks(self) -> Ranks:
        return Ranks(self._compute_device, distributed=self.trainer.world_size > 1)

    def _reader(self, loaders: Any, name: str) -> BatchReader:
        return BatchReader(single_loader(loaders), name, self.history_length + 1, self._ranks)

    def _own_pass(self, loaders: Any, name: str, limit: float) -> Iterator[list[Segment]]:
        return self._reader(loaders, name).read_all(
            limit, lambda batch: self._apply_batch_transfer_handler(self._on_before_batch_transfer(batch))
        )

    def _training_pass(self) -> Iterator[list[Segment]]:
        trainer = self.trainer
        limit = min(trainer.num_training_batches, trainer.max_steps if trainer.max_steps > 0 else float("inf"))
        return self._own_pass(trainer.train_dataloader, "training", limit)

    @torch.no_grad()
    def on_train_start(self) -> None:
        trainer, resumed, self._run = self.trainer, self._resume_from, None
        if resumed is not None and self.is_fitted:
            trainer.should_stop = True
            return
        validation = None
        if trainer.enable_validation and sum(trainer.num_val_batches) > 0:
            validation = self._own_pass(trainer.val_dataloaders, "validation", sum(trainer.num_val_batches))
        self._run = FitRun(self, self._training_pass(), validation, self._ranks, resumed or None)

    def on_train_epoch_start(self) -> None:
        self._training_reader = self._reader(self.trainer.train_dataloader, "training")

    def training_step(self, batch: Any, batch_idx: int) -> None:
        self.optimizers().step()  # type: ignore[union-attr]  # Counts the step; ModelCheckpoint skips step 0.
        if self._run is not None and not self.is_fitted and self._run.batches_in_pass == batch_idx:
            with torch.no_grad():
                self._run.add(self._training_reader.read(batch))
            if self._run.batches_in_pass == self._run.n_batches:
                self._finish_pass(self._run)

    @torch.no_grad()
    def _finish_pass(self, run: FitRun) -> None:
        trainer = self.trainer
        run.finish_pass()
        too_few_steps = 0 < trainer.max_steps < trainer.global_step + run.n_batches
        if too_few_steps or trainer.current_epoch + 1 == trainer.max_epochs:
            run.complete(self._training_pass)  # The Trainer allows fewer passes than there are stages.
        trainer.should_stop = trainer.should_stop or self.is_fitted

    def on_train_epoch_end(self) -> None:
        run = self._run
        if run is None:
            return
        # A loader that ran short of its survey. A pass that was stopped, as by max_time, stays resumable instead.
        if not self.is_fitted and run.batches_in_pass and self.trainer.is_last_batch:
            self._finish_pass(run)
        if self.is_fitted:
            scores = self._new_scores(distributed=False)
            for forecast, truth in run.holdout_forecasts:
                scores.update(forecast, truth)
            self._log_scores(scores.compute("val"))
            self.log("fit/ridge", torch.tensor(self.fitted_ridge, dtype=torch.float64))
            self.log("fit/n_features", float(self.n_features))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._run is not None and not self.is_fitted:
            checkpoint[_PROGRESS_KEY] = self._run.progress()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._resume_from = checkpoint.get(_PROGRESS_KEY, {})
        if self._resume_from:
            # Lightning would restart the loader but keep its batch count. Go through all of it, and skip by content.
            checkpoint.pop("loops", None)
            checkpoint["epoch"] = checkpoint["global_step"] = 0

    # Scoring under a Trainer.

    def _new_scores(self, *, distributed: bool) -> Scores:
        steps = getattr(self.trainer.datamodule, "steps_per_lyapunov_time", None)  # type: ignore[attr-defined]
        return Scores(steps, self._compute_device, distributed=distributed)

    def _log_scores(self, scores: dict[str, float]) -> None:
        for name, value in scores.items():
            self.log(name, value, prog_bar=name.endswith(("nrmse", "vpt_steps", "vpt_lyapunov")))

    def _start_evaluation(self, loaders: Any, name: str) -> None:
        self._evaluation_reader = self._reader(loaders, name)
        self._scores = self._new_scores(distributed=self.trainer.world_size > 1)

    def _evaluate(self, batch: Any) -> dict[str, Tensor]:
        self._require_fit()
        length, segments = self.history_length, self._evaluation_reader.read(batch)
        if segments:
            self._survey.check_alike(segments[0], "The validation or test data")
            ((states, inputs),) = stack_alike(segments)
            truth = states[:, length:]
            forecast = self._forecast(states[:, :length], truth.shape[1], inputs)
        else:  # Nothing but a distributed sampler's padding.
            forecast = truth = self._survey.low.new_empty(0, 1, *self.state_shape)
        self._scores.update(forecast, truth)
        return {"forecast": forecast, "truth": truth}

    def on_validation_epoch_start(self) -> None:
        self._start_evaluation(self.trainer.val_dataloaders, "validation")

    def validation_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor] | None:
        """`forecast` and `truth`, each `(B, horizon, *state)`; None while a fit has stages to go."""
        return None if self.trainer.state.fn == TrainerFn.FITTING and not self.is_fitted else self._evaluate(batch)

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
        """The forecast `(B, horizon, *state)` of each segment's frames after its first `history_length`."""
        result = self._evaluate(batch)
        self._warn_of_divergence(result["truth"][:, :1], result["forecast"])
        return result["forecast"]
