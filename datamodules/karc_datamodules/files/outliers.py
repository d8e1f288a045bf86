"""Lone values that lie far from their neighbours, such as a logger's glitch or a slip of the decimal point."""

import warnings

import numpy as np

from karc_datamodules.files.filling import resampled

_MOST_VALUES, _FEWEST_FRAMES = 2**24, 12
_RARE_SHARE, _RARE_COUNT = 0.02, 3
_FAR, _FAR_FROM_THE_RANGE = 6.0, 0.5


def find_outliers(values: np.ndarray) -> np.ndarray:
    """Which of `values` `(T, *state)` leave the median around them by far more than all but a few others do."""
    if len(values) < _FEWEST_FRAMES or values.size > _MOST_VALUES or values.ndim > 2 or values[0].size > 64:
        return np.broadcast_to(False, values.shape)
    padded = np.pad(values, [(2, 2)] + [(0, 0)] * (values.ndim - 1), "reflect")
    rare, has_holes = max(_RARE_SHARE, _RARE_COUNT / len(values)), np.isnan(values).any()
    median, quantile = (np.nanmedian, np.nanquantile) if has_holes else (np.median, np.quantile)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A stretch of nothing but holes has no median.
        apart = np.abs(values - median(np.lib.stride_tricks.sliding_window_view(padded, 5, axis=0), axis=-1))
        usual, (low, high) = quantile(apart, 1 - rare, axis=0), quantile(values, [rare, 1 - rare], axis=0)
    # The ends have neighbours on one side only, where a transient looks like a glitch.
    factor = np.where(np.isin(np.arange(len(values)), [0, 1, len(values) - 2, len(values) - 1]), 4, 1)
    limit = np.maximum(_FAR * usual, _FAR_FROM_THE_RANGE * (high - low))
    return (apart > factor.reshape(-1, *[1] * (values.ndim - 1)) * limit) & (high > low)


def without_outliers(values: np.ndarray, outliers: np.ndarray) -> np.ndarray:
    """`values` with the `outliers` interpolated from the other values of their columns."""
    rows = np.arange(len(values))
    lines = resampled(np.where(outliers, np.nan, values), rows, rows, smooth=False)[0]
    return np.where(outliers, lines.reshape(values.shape), values)
