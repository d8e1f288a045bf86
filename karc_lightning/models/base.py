"""Fitting a closed-form model under a Trainer, which expects gradient descent."""

import copy
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch.utils.data import DataLoader

from karc_lightning._columns import Names
from karc_lightning._trajectories import Segment
from karc_lightning.fitting.run import FitRun
from karc_lightning.models.forecaster import Forecaster

_PROGRESS_KEY = "closed_form_progress"
# Advice about gradient descent or slow loaders, none of which applies.
MISLEADING_WARNINGS = (
    r".*does not have many workers",
    r"The number of training batches .* is smaller than the logging interval",
    r".*configure_optimizers` returned `None`",
    r"You defined a `validation_step` but have no `val_dataloader`",
    r"Total length of `list` across ranks is zero",
    r"Using `DistributedSampler` with the dataloaders",
    r"It is recommended to use `self.log\(.*sync_dist=True",
    r"Your `IterableDataset` has `__len__` defined",
    r"You're resuming from a checkpoint that ended before the epoch ended",
    r"Using ModelCheckpoint with manual optimization",
    r".*isinstance\(treespec, LeafSpec\)",
)


def _adapt_trainer(trainer: Trainer, n_passes: int) -> Callable[[], None]:
    """Give `trainer` an epoch for each pass unless the user set a number, hush it, and return the undoing."""
    if trainer.precision.endswith("16-true"):
        raise ValueError(
            f"precision={trainer.precision!r} would round the data before the float64 fit. "
            "Use '32-true', '64-true' or a '-mixed' setting; none of them changes the result."
        )
    filters_before = list(warnings.filters)
    for message in MISLEADING_WARNINGS:
        warnings.filterwarnings("ignore", message=message)
    added = [entry for entry in warnings.filters if entry not in filters_before]
    max_epochs, sanity_steps = trainer.max_epochs, trainer.num_sanity_val_steps
    if max_epochs is None:
        trainer.fit_loop.max_epochs = trainer.current_epoch + n_passes
    trainer.num_sanity_val_steps = 0

    def undo() -> None:
        trainer.fit_loop.max_epochs, trainer.num_sanity_val_steps = max_epochs, sanity_steps
        warnings.filters[:] = [entry for entry in warnings.filters if entry not in added]  # type: ignore[index]

    return undo


class ClosedFormForecaster(Forecaster):
    """A model fitted by accumulating rows and solving a ridge regression.

    Under a Trainer an epoch is one pass over the data, its last batch solves, and the run ends with the last stage.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self.automatic_optimization = False
        self._run: FitRun | None = None
        self._resume_from: dict[str, Any] | None = None
        self._undo_trainer_changes: Callable[[], None] | None = None

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        # The only hook that runs before Lightning warns about max_epochs.
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if trainer is not None and trainer.lightning_module is self:
            self._release_trainer()
            self._undo_trainer_changes = _adapt_trainer(trainer, self.n_passes)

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

    def _own_pass(self, loaders: Any, name: str, limit: float) -> Iterator[list[Segment]]:
        """The first `limit` batches, read in a way that leaves the Trainer's own pass undisturbed."""
        reader = self._reader(loaders, name)
        if isinstance(loader := reader.loader, Iterator):
            raise ValueError(
                f"The {name} data can be read only once, but scaling needs a look at it before the fit. "
                "Pass a DataLoader or a list in place of the generator."
            )
        if isinstance(loader, DataLoader) and loader.persistent_workers:
            loader = copy.copy(loader)
            loader._iterator = None
        for batch in itertools.islice(loader, None if limit == float("inf") else int(limit)):
            yield reader.read(self._apply_batch_transfer_handler(self._on_before_batch_transfer(batch)))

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
        names = getattr(trainer.datamodule, "_column_names", Names())  # type: ignore[attr-defined]
        if resumed:
            self._run = FitRun(self._method, self._training_pass, validation, self._ranks, names, resumed)
        else:
            self._run = self._start_run(self._training_pass, validation, self._ranks, names)

    def on_train_epoch_start(self) -> None:
        self._training_reader = self._reader(self.trainer.train_dataloader, "training")

    def training_step(self, batch: Any, batch_idx: int) -> None:
        # ModelCheckpoint skips step 0, so count one. Stepping the stand-in optimizer would upset a gradient scaler.
        steps = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
        steps.increment_ready()
        steps.increment_completed()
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
            run.complete()  # The Trainer allows fewer passes than there are stages.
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
