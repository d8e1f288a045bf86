"""Where a report goes: files beside the run's checkpoints, and Weights & Biases."""

import csv
import io
import tempfile
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.loggers import WandbLogger

from karc_lightning._files import write_text

Contents = dict[str, Any]
"""Figures, and tables as lists of rows. A table whose key ends in "_curve" has its horizontal axis first."""


def run_directory(trainer: Trainer) -> str:
    """The folder, or the URL, of this run: the one in which Lightning puts `checkpoints`."""
    logger = trainer.logger
    if logger is None:
        return trainer.default_root_dir
    if logger.log_dir:
        return logger.log_dir
    if isinstance(logger, WandbLogger):
        _ = logger.experiment  # The run has no id, which is its version, until it starts.
    version = logger.version if isinstance(logger.version, str) else f"version_{logger.version}"
    return f"{logger.save_dir or trainer.default_root_dir}/{logger.name}/{version}"


def wandb_loggers(trainer: Trainer) -> list[WandbLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, WandbLogger)]


def publish(contents: Contents, trainer: Trainer) -> None:
    """Write each figure as PNG and each table as CSV to the run's `report` folder, and log them to W&B."""
    from karc_lightning.reporting.canvas import save_figure

    target = f"{run_directory(trainer)}/report"
    is_remote, pictures = "://" in target, {}
    tables = {key: rows for key, rows in contents.items() if isinstance(rows, list) and rows}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch if is_remote else target)
        for key, content in contents.items():
            name = key.replace("/", "_")
            if key in tables:
                text = io.StringIO()
                csv.writer(text, lineterminator="\n").writerows([content[0], *(row.values() for row in content)])
                write_text(folder / f"{name}.csv", text.getvalue())
            elif content:
                pictures[key] = folder / f"{name}.png"
                save_figure(content, pictures[key])
        for logger in wandb_loggers(trainer):
            _log(pictures, tables, logger, trainer.fit_loop.epoch_loop._batches_that_stepped)
        for file in folder.iterdir() if is_remote else ():
            get_filesystem(target).put_file(str(file), f"{target}/{file.name}")


def _log(pictures: dict[str, Path], tables: Contents, logger: WandbLogger, step: int) -> None:
    """Curves become metrics on axes of their own, so that W&B overlays those of several runs."""
    import wandb

    run, curves = logger.experiment, [key for key in tables if key.endswith("_curve")]
    media: dict[str, Any] = {key: wandb.Image(str(path)) for key, path in pictures.items()}
    for key in tables.keys() - curves:
        media[key] = wandb.Table(columns=list(tables[key][0]), data=[list(row.values()) for row in tables[key]])
    logger.log_metrics(media, step)
    for key in curves:
        horizontal, vertical = (f"{key}/{column}" for column in tables[key][0])
        run.define_metric(horizontal, hidden=True, summary="none")
        run.define_metric(vertical, step_metric=horizontal, summary="none")
        for row in tables[key]:
            run.log({f"{key}/{column}": value for column, value in row.items()})


def is_online(logger: WandbLogger) -> bool:
    """Whether the run is being sent to a server."""
    return not (logger.experiment.offline or logger.experiment.disabled)


def upload_checkpoint(path: str, logger: WandbLogger) -> None:
    """Log the checkpoint as an artifact, under the names that `WandbLogger(log_model=True)` would use."""
    import wandb

    artifact = wandb.Artifact(f"model-{logger.experiment.id}", type="model")
    artifact.add_file(path, name="model.ckpt")
    logger.experiment.log_artifact(artifact)
