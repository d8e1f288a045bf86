"""Where a report goes: files beside the run's checkpoints, and Weights & Biases."""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning import Trainer
from lightning.pytorch.loggers import WandbLogger

from karc_lightning._files import write_text

if TYPE_CHECKING:
    from karc_lightning.reporting.contents import Contents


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


def write_files(contents: "Contents", folder: Path) -> None:
    """Write each picture as PNG, and each table and curve as CSV."""
    from karc_lightning.reporting.canvas import save_figure

    for key, figure in contents.pictures.items():
        save_figure(figure, _file(folder, key, "png"))
    for key, rows in (contents.tables | contents.curves).items():
        if rows:
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows([rows[0].keys(), *(row.values() for row in rows)])
            write_text(_file(folder, key, "csv"), text.getvalue())


def log_to_wandb(contents: "Contents", folder: Path, logger: WandbLogger, step: int) -> None:
    """Log `contents`, whose pictures `write_files` has put in `folder`."""
    import wandb

    media: dict[str, Any] = {key: wandb.Image(str(_file(folder, key, "png"))) for key in contents.pictures}
    for key, rows in contents.tables.items():
        media[key] = wandb.Table(columns=list(rows[0]), data=[list(row.values()) for row in rows])
    logger.log_metrics(media, step)
    run = logger.experiment
    for key, rows in contents.curves.items():
        if rows:
            horizontal, vertical = (f"{key}/{column}" for column in rows[0])
            run.define_metric(horizontal, hidden=True, summary="none")
            run.define_metric(vertical, step_metric=horizontal, summary="none")
        for row in rows:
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


def _file(folder: Path, key: str, suffix: str) -> Path:
    return folder / f"{key.replace('/', '_')}.{suffix}"
