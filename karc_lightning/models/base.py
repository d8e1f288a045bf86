"""The life cycle that every closed-form model shares, under a Trainer or without one."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self, cast

import torch
from lightning import Callback, LightningModule, Trainer

from karc_lightning._checks import real_number
from karc_lightning._columns import Names
from karc_lightning._trajectories import Segment, Span, Trajectories
from karc_lightning.evaluation.rollouts import Rollouts, lead_in_within, scored_starts
from karc_lightning.fitting.method import LONGEST_RUN, KeepGoing, Method, Passes
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.fitting.resumable import Refinable
from karc_lightning.fitting.run import FitRun, survey_data
from karc_lightning.fitting.targets import warn_if_targets
from karc_lightning.models.fitting import Fitting
from karc_lightning.models.forecaster import Forecaster
from karc_lightning.models.trainer_setup import adapt_trainer
from karc_lightning.solvers.base import Accumulator

_PROGRESS_KEY = "closed_form_progress"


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

    # Without a Trainer.

    def _read(self, data: Trajectories, spans: list[Span], lead_in: int = 0) -> Iterator[list[Segment]]:
        return ([replace(data.read(*span), lead_in=lead_in).to(self._compute_device)] for span in spans)

    def _passes(
        self, data: Trajectories, method: Method, held_out: list[Span] | None = None, *, as_gaps: bool = False
    ) -> Passes:
        if held_out:
            data = data.with_gaps(held_out) if as_gaps else data.around(held_out, method.history_length)
        spans = data.segments(method.history_length, LONGEST_RUN if as_gaps else None)
        return lambda: self._read(data, spans)

    def _start_run(self, batches: Passes, validation: Any, ranks: Ranks, names: Names, seed: int = 0) -> FitRun:
        # A new method, so that data which is refused leaves the last fit as it was.
        method = self._new_method()
        method.device, method.seed = self._compute_device, seed
        run = FitRun(method, batches, validation, ranks, names)
        self._method, self.attachments = method, {}
        return run

    def _finish_run(self, run: FitRun) -> None:
        """Make the passes that remain, and then any further solves."""
        run.complete()

    def fit(self, train: Any, val: Any = None, *, inputs: Any = None, val_inputs: Any = None) -> Self:
        """Fit as `Trainer().fit(self, TrajectoryDataModule(train, val))` does, but silently and writing no files.

        The model makes its own targets from `train`. `val` is other data of the same kind, on which λ is chosen.
        """
        self.start_fit(train, val, inputs=inputs, val_inputs=val_inputs).advance()
        return self

    @torch.no_grad()
    def start_fit(
        self,
        train: Any,
        val: Any = None,
        *,
        inputs: Any = None,
        val_inputs: Any = None,
        held_out: list[Span] | None = None,
        seed: int = 0,
    ) -> Fitting:
        """Make the closed-form pass of `fit`, after which the model can forecast. The result makes any further solves.

        `held_out` lists stretches `(trajectory, start, stop)` of `train` whose frames must not be targets. `seed` is
        for a model that starts from random values.
        """
        data = train if isinstance(train, Trajectories) else Trajectories(train, inputs, name="train")
        method = self._new_method()
        passes, validation = self._passes(data, method, held_out), val
        if val is not None and not isinstance(val, Rollouts) and not callable(val):
            other = Trajectories(val, val_inputs, name="val", like=data.names)
            warn_if_targets(data, other)
            lead_in = lead_in_within(max(other.lengths), method.history_length, method.lead_in)
            validation = self._read(other, scored_starts(other, lead_in), lead_in)
        run = self._start_run(passes, validation, Ranks(self._compute_device), data.names, seed)
        run.complete(refine=False)
        fitting = Fitting(self, run.refining)
        if held_out and val is not None and method.runs_through_gaps:
            fitting.extend(data, held_out=held_out)
        return fitting

    @torch.no_grad()
    def refit(self, data: Any, *, inputs: Any = None, keep_going: KeepGoing | None = None, **changes: Any) -> Self:
        """A new model with this one's settings, fitted on `data`. λ is scaled by the number of samples.

        A refined model goes on from its weights and keeps its scaling and its filter. It solves while `keep_going`,
        by default three times. Any other is fitted afresh, with these `changes` to its settings.
        """
        method = self._fitted
        data = data if isinstance(data, Trajectories) else Trajectories(data, inputs, name="data", like=method.names)
        data = data.select(data.spans, longer_than=self.history_length)
        passes = self._passes(data, method, as_gaps=method.runs_through_gaps)
        survey = survey_data(method, passes(), Ranks(method.device))[0]
        ridge = self.fitted_ridge * survey.n_samples / self.n_samples  # λ stands beside a sum over the samples.
        if isinstance(method, Refinable) and method.is_refined:
            method.survey.check_alike(data.read(0, 0, 1), "data")
            model = copy.deepcopy(self)
            model.attachments = {}
            cast(Refinable, model._method).extend(passes, survey, ridge, keep_going)
            return model
        if self.n_passes == 1:  # Stages each have a λ of their own, which only "auto" finds again.
            changes["ridge"] = ridge
        model = type(self)(**{**self.hparams, **changes}).to(self.device)
        model.start_fit(data, seed=method.seed).advance()
        return model

    def _require_statistics(self) -> Accumulator:
        if self._method.is_refined:
            raise ValueError(
                "A rate or a refined model is more than one regression, so this is not for it. Fit it again."
            )
        if self._method.statistics is None:
            self._require_fit()
            raise RuntimeError(
                "This needs the accumulated statistics, which only rank 0 keeps and a checkpoint holds only when they "
                "are small. Fit again, with save_statistics=True if the model is to be loaded from a file."
            )
        return self._method.statistics

    @torch.no_grad()
    def solve(self, ridge: float) -> Self:
        """Solve the last stage again with another λ, without a pass over the data."""
        ridge = real_number("ridge", ridge, allow_zero=True)
        self._method.add_stage(self._method.solve(self._require_statistics(), ridge), ridge, self.ridge_scores)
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
        before, method = self._require_statistics(), self._method
        new = Trajectories(data, inputs, name="data", like=method.names)
        spans = new.segments(self.history_length)
        survey = method.survey + survey_data(method, self._read(new, spans), Ranks(method.device))[0]
        accumulator = method.new_accumulator()  # A copy, so that an error leaves the model as it was.
        accumulator.merge(before.state())
        for segments in self._read(new, spans):
            method.add_segments(accumulator, segments)
        method.add_stage(method.solve(accumulator, self.fitted_ridge), self.fitted_ridge, self.ridge_scores)
        method.statistics, self.attachments = accumulator, {}
        method.take_survey(survey)  # `clip` follows the wider range.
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
            self._finish_run(run)  # The Trainer allows fewer passes than there are stages.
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
