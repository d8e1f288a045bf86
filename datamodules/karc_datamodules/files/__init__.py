"""Trajectories from users' files, and forecasts written back in the same layout."""

from typing import TYPE_CHECKING

from karc_lightning.support import lazy_imports

if TYPE_CHECKING:
    from karc_datamodules.files.datamodule import FileDataModule as FileDataModule
    from karc_datamodules.files.reader import read_file as read_file
    from karc_datamodules.files.recording import Recording as Recording
    from karc_datamodules.files.streaming import DiskTrajectory as DiskTrajectory
    from karc_datamodules.files.writer import write_forecast as write_forecast

__all__, __getattr__ = lazy_imports(__name__)
