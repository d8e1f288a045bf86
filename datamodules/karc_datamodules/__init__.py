"""Lightning data modules for arrays, files and simulated systems."""

from typing import TYPE_CHECKING

from karc_lightning.support import lazy_imports

if TYPE_CHECKING:
    from karc_datamodules.files import FileDataModule as FileDataModule
    from karc_datamodules.files import read_file as read_file
    from karc_datamodules.navier_stokes import NavierStokesDataModule as NavierStokesDataModule
    from karc_datamodules.systems import DoubleScrollDataModule as DoubleScrollDataModule
    from karc_datamodules.systems import KuramotoSivashinskyDataModule as KuramotoSivashinskyDataModule
    from karc_datamodules.systems import Lorenz63DataModule as Lorenz63DataModule
    from karc_datamodules.systems import ShallowWaterDataModule as ShallowWaterDataModule
    from karc_datamodules.trajectory import Splits as Splits
    from karc_datamodules.trajectory import TrajectoryDataModule as TrajectoryDataModule

# Lazy, so that reading a file does not pay for importing Lightning.
__all__, __getattr__ = lazy_imports(__name__)
