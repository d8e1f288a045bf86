"""Settings that find themselves."""

from karc_lightning.tuning.api import linear_autoregression, tune
from karc_lightning.tuning.config import save_config
from karc_lightning.tuning.entries import Trial

__all__ = ["Trial", "linear_autoregression", "save_config", "tune"]
