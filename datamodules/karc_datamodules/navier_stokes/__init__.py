"""Forced 2-D Navier-Stokes flow on the unit torus."""

from karc_datamodules.navier_stokes.datamodule import NavierStokesDataModule

__all__ = ["NavierStokesDataModule"]
