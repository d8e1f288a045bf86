"""The callback that turns a run's forecasts into pictures and tables."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn

from karc_lightning.reporting import destinations
from karc_lightning.reporting.rollouts import Rollouts


class ForecastReport(Callback):
    """Reports a typical forecast, the error against the horizon, each start's scores and the ridge search.

    They become files in the run's `report` folder, and go to Weights & Biases if it is a logger. A fit is reported
    once, at its end. A report that cannot be made is a warning, never an error.

    The closed-form models add this callback themselves whenever the Trainer has a logger. It suits any module whose
    `validation_step` and `test_step` return `{"forecast", "truth"}`, each `(B, steps, *state)`.
    """

    def __init__(self) -> None:
        self._rollouts = Rollouts()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str = "") -> None:
        self._rollouts = Rollouts()

    teardown = on_validation_start = setup

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not _is_wanted(trainer) or trainer.sanity_checking or dataloader_idx:
            return
        if isinstance(outputs, Mapping) and "forecast" in outputs and "truth" in outputs:
            with _never_fatal("score the forecasts"):
                numbered = isinstance(batch, Mapping) and "position" in batch
                positions = torch.as_tensor(batch["position"]).reshape(-1).tolist() if numbered else None
                self._rollouts.add(outputs["forecast"], outputs["truth"], positions)

    on_test_batch_end = on_validation_batch_end

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _is_wanted(trainer) and trainer.world_size > 1 and torch.distributed.is_initialized():
            self._rollouts.gather()
        if trainer.state.fn != TrainerFn.FITTING:
            self._report_rollouts(trainer)

    on_test_end = on_validation_end

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not _is_wanted(trainer) or not trainer.is_global_zero:
            return
        if not self._rollouts.starts:
            # Without validation data, a closed-form fit has forecast the tail that it held out.
            with _never_fatal("score the held-out forecasts"):
                for forecast, truth in getattr(getattr(pl_module, "_run", None), "holdout_forecasts", ()):
                    self._rollouts.add(forecast, truth)
        self._report_rollouts(trainer)
        with _never_fatal("report the ridge search"):
            if scores := getattr(pl_module, "ridge_scores", None):
                from karc_lightning.reporting.contents import ridge_contents

                chosen = pl_module.fitted_ridge if getattr(pl_module, "is_fitted", False) else None
                destinations.publish(ridge_contents(scores, chosen), trainer)  # type: ignore[arg-type]
        checkpoint = getattr(trainer.checkpoint_callback, "best_model_path", "")
        for logger in destinations.wandb_loggers(trainer):
            with _never_fatal("upload the checkpoint"):
                # With log_model the logger uploads it itself.
                if checkpoint and destinations.is_online(logger) and not logger._log_model:
                    destinations.upload_checkpoint(checkpoint, logger)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for logger in destinations.wandb_loggers(trainer):
            with _never_fatal("log the settings"):
                data = getattr(getattr(trainer, "datamodule", None), "settings", None)
                logger.log_hyperparams({"model_class": type(pl_module).__name__, **({"data": data} if data else {})})

    on_test_start = on_train_start

    def _report_rollouts(self, trainer: Trainer) -> None:
        split = "test" if trainer.state.fn == TrainerFn.TESTING else "val"
        if trainer.is_global_zero and self._rollouts.starts:
            with _never_fatal(f"report the {split} forecasts"):
                from karc_lightning.reporting.contents import evaluation_contents

                name, data = type(trainer.lightning_module).__name__, getattr(trainer, "datamodule", None)
                destinations.publish(evaluation_contents(self._rollouts, split, name, data), trainer)


def _is_wanted(trainer: Trainer) -> bool:
    return bool(trainer.loggers) and not getattr(trainer, "fast_dev_run", False)


@contextmanager
def _never_fatal(task: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        warnings.warn(f"ForecastReport could not {task} ({error!r}). The model is not affected.", stacklevel=3)
