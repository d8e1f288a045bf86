"""The models that the paper compares KARC with, on the same base class."""

from karc_lightning.models.baselines.esn import ESN, ParallelESN
from karc_lightning.models.baselines.ngrc import NGRC
from karc_lightning.models.baselines.random_features import RandomFeatures
from karc_lightning.models.baselines.volterra import VolterraRC

__all__ = ["ESN", "NGRC", "ParallelESN", "RandomFeatures", "VolterraRC"]
