"""Forecast errors over many starts, as functions and as torchmetrics classes."""

from karc_lightning.metrics.classes import CumulativeNRMSE, HorizonNRMSE, RelativeMassError, ValidPredictionTime
from karc_lightning.metrics.functional import cumulative_nrmse, relative_mass_error, valid_prediction_time

__all__ = [
    "CumulativeNRMSE",
    "HorizonNRMSE",
    "RelativeMassError",
    "ValidPredictionTime",
    "cumulative_nrmse",
    "relative_mass_error",
    "valid_prediction_time",
]
