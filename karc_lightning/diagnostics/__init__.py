"""How far a fitted model can be trusted."""

from karc_lightning.diagnostics.error_bound import ErrorBound, feature_norm_bound, one_step_error_bound
from karc_lightning.diagnostics.intervals import PredictionIntervals, calibrate_intervals
from karc_lightning.diagnostics.long_run import LongRunReport, check_long_run, largest_lyapunov_exponent

__all__ = [
    "ErrorBound",
    "LongRunReport",
    "PredictionIntervals",
    "calibrate_intervals",
    "check_long_run",
    "feature_norm_bound",
    "largest_lyapunov_exponent",
    "one_step_error_bound",
]
