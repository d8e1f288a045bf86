"""The paper's simulated systems, one per file, each with its data module."""

from karc_datamodules.systems.double_scroll import DoubleScrollDataModule
from karc_datamodules.systems.kuramoto_sivashinsky import KuramotoSivashinskyDataModule
from karc_datamodules.systems.lorenz63 import Lorenz63DataModule
from karc_datamodules.systems.shallow_water import ShallowWaterDataModule

__all__ = [
    "DoubleScrollDataModule",
    "KuramotoSivashinskyDataModule",
    "Lorenz63DataModule",
    "ShallowWaterDataModule",
]
