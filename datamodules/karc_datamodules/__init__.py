"""Lightning data modules for arrays, files and simulated systems."""

from typing import TYPE_CHECKING

from karc_lightning.support import lazy_attributes

if TYPE_CHECKING:
    from karc_datamodules.trajectory import Splits as Splits
    from karc_datamodules.trajectory import TrajectoryDataModule as TrajectoryDataModule

# Lazy, so that reading a file does not pay for importing Lightning.
_MODULES = {
    "Splits": "trajectory",
    "TrajectoryDataModule": "trajectory",
    "FileDataModule": "files",
    "read_file": "files",
    "DoubleScrollDataModule": "systems",
    "KuramotoSivashinskyDataModule": "systems",
    "Lorenz63DataModule": "systems",
    "ShallowWaterDataModule": "systems",
    "NavierStokesDataModule": "navier_stokes",
}
__all__ = list(_MODULES)
__getattr__ = lazy_attributes(__name__, _MODULES)
