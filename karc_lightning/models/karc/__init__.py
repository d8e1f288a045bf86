"""Kolmogorov-Arnold Reservoir Computing."""

from karc_lightning.models.karc.module import KARC

__all__ = ["KARC"]
