"""From configs and options to a model, its data and a Trainer, through LightningCLI."""

from typing import Any, NoReturn

import torch
from lightning import LightningDataModule, LightningModule, Trainer
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

import karc_datamodules
import karc_lightning.models.loading  # noqa: F401  (defines the models that a bare class name can mean)
from karc_lightning._extras import require
from karc_lightning.cli.trainer_errors import explain
from karc_lightning.models import baselines
from karc_lightning.reporting.callback import ForecastReport
from karc_lightning.reporting.destinations import run_directory

_OWN_CLASSES = {
    "model": ["KARC", "KARCFNO", "FNO2D", "FNO3D", *baselines.__all__],
    "data": [name for name in karc_datamodules.__all__ if name.endswith("DataModule")],
}


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise _SettingsError(message) from ex


class _SettingsError(Exception):
    """Its own type, so that jsonargparse does not catch and wrap it again."""


class _SaveConfig(SaveConfigCallback):
    """Saves into the run's folder. With W&B, Lightning would use the working directory, and fail on a second run."""

    def save_config(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            folder = run_directory(trainer)
            files = get_filesystem(folder)
            files.makedirs(folder, exist_ok=True)
            files.pipe_file(f"{folder}/config.yaml", self.parser.dump(self.config, skip_none=False).encode())


class Settings(LightningCLI):
    """Builds `model`, `datamodule` and `trainer` from LightningCLI's `arguments`, and runs nothing."""

    def __init__(self, command: str, arguments: list[str]) -> None:
        # A bare class name, as in `--data Lorenz63DataModule`, is found only once the lazy package has imported it.
        for name in {word for argument in arguments for word in argument.split("=")} & set(_OWN_CLASSES["data"]):
            getattr(karc_datamodules, name)
        try:
            super().__init__(
                LightningModule,
                LightningDataModule,
                subclass_mode_model=True,
                subclass_mode_data=True,
                args=arguments,
                run=False,
                parser_class=_Parser,
                parser_kwargs={"prog": f"karc {command}", "allow_abbrev": False},
                save_config_callback=_SaveConfig,
                save_config_kwargs={"save_to_log_dir": False},
                seed_everything_default=0,
                trainer_defaults={
                    # Apple's GPUs have no float64, and several devices are for the user to ask for.
                    "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
                    "devices": 1,
                    "enable_model_summary": False,
                },
                auto_configure_optimizers=False,
                # That support stores the name of a function to call in every checkpoint.
                load_from_checkpoint_support=False,
            )
        except (_SettingsError, ValueError, MisconfigurationException) as error:
            raise ValueError(explain(str(error), arguments, _OWN_CLASSES)) from error

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        # The original warns whenever sys.argv is not empty.
        self.config = parser.parse_args(args)

    def before_instantiate_classes(self) -> None:
        if "WandbLogger" in str(self.config.trainer.logger):
            require("wandb", "wandb")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        trainer = self.config_init.trainer
        if trainer.logger in (None, True):
            # The same files on every machine, whether or not TensorBoard is installed.
            kwargs["logger"] = CSVLogger(trainer.default_root_dir or "", name="lightning_logs")
        callbacks = trainer.callbacks if isinstance(trainer.callbacks, list) else [trainer.callbacks]
        callbacks = [callback for callback in callbacks if callback is not None]
        if trainer.enable_progress_bar is not False and not any(isinstance(each, ProgressBar) for each in callbacks):
            # Lightning's other bar would print an error of 1e-8 as 0.000.
            callbacks.append(TQDMProgressBar())
        if not any(isinstance(each, ForecastReport) for each in callbacks):
            callbacks.append(ForecastReport())
        return super().instantiate_trainer(callbacks=callbacks, **kwargs)
