"""The KARC + FNO-2D hybrid for 2-D fields, and the FNO baselines that share its training."""

from karc_lightning.models.fno.baselines import FNO2D, FNO3D
from karc_lightning.models.fno.hybrid import KARCFNO

__all__ = ["FNO2D", "FNO3D", "KARCFNO"]
