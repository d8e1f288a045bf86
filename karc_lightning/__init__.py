"""Kolmogorov-Arnold Reservoir Computing: forecast a dynamical system with one ridge regression."""

from typing import TYPE_CHECKING

from karc_lightning._lazy import lazy_imports

if TYPE_CHECKING:
    from karc_lightning.evaluation.yardstick import DivergenceWarning as DivergenceWarning
    from karc_lightning.forecasting.api import forecast as forecast
    from karc_lightning.models.fno import FNO2D as FNO2D
    from karc_lightning.models.fno import FNO3D as FNO3D
    from karc_lightning.models.fno import KARCFNO as KARCFNO
    from karc_lightning.models.karc import KARC as KARC
    from karc_lightning.models.loading import load_model as load_model
    from karc_lightning.tuning import tune as tune

__version__ = "0.1.0"

# Lazy, so that `karc --help` and the diffusers plugin do not pay for importing Lightning.
__all__, __getattr__ = lazy_imports(__name__)
