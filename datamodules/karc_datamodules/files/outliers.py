"""Values that are no measurements: codes for "missing" such as -99.99, and lone glitches far from their neighbours."""

import contextlib
import warnings

import numpy as np

from karc_datamodules.files.filling import resampled
from karc_datamodules.files.options import NONE, ReadOptions

_NINES = [10.0**digits - tail for digits in range(2, 8) for tail in (1, 0.1, 0.01, 0.001)]
_EITHER_SIGN = [*_NINES, 6999, 7777, 7999, 8888, 32767, 65535, 2147483647]
_CODES = np.array([*_EITHER_SIGN, *(-code for code in _EITHER_SIGN), -9.99, -9.999, -32768, -2147483648])
_HUGE = 9.9e19  # 1e20, 9.97e36 and the like are the fill values of climate data
_MOST_COLUMNS = 64
_MOST_VALUES, _FEWEST_FRAMES = 2**24, 12
_RARE_SHARE, _RARE_COUNT = 0.02, 3
_FAR, _FAR_FROM_THE_RANGE = 6.0, 0.5


def blank_missing(values: np.ndarray, options: ReadOptions, known_range: tuple[float, ...] = ()) -> list[float]:
    """Set infinities, declared missing values and sentinels in `(T, *state)` to NaN, and return the sentinels.

    A sentinel is a customary code, or a repeated negative whole number, that lies well outside the other values and
    outside `known_range`.
    """
    values[np.isinf(values)] = np.nan
    for word in options.missing_words:
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            code = float(word)
            values[(values == code) | (values == float(np.float32(code)))] = np.nan
    if NONE in options.missing_words or not values.size:
        return []
    narrow = values.ndim == 2 and values.shape[1] <= _MOST_COLUMNS
    return sorted({code for part in (values.T if narrow else [values]) for code in _blank_sentinels(part, known_range)})


def _blank_sentinels(values: np.ndarray, known_range: tuple[float, ...]) -> list[float]:
    suspects: list[float] = []
    rest = values
    # Only an extreme can be an outlier, so clean data costs two reductions.
    while rest.size and (codes := [float(end) for end in _extremes(rest) if _is_code(end, rest)]) and len(suspects) < 6:
        suspects += codes
        rest = rest[~np.isin(rest, codes) & ~np.isnan(rest)]
    if not suspects:
        return []
    bounds = [*(_extremes(rest) if rest.size else ()), *known_range]
    found = [code for code in suspects if _is_out_of_range(code, bounds)]
    values[np.isin(values, found)] = np.nan
    return found


def _is_out_of_range(code: float, bounds: list[float]) -> bool:
    if not bounds:
        return code <= -99 or code >= _HUGE
    low, high = min(bounds), max(bounds)
    if abs(code) >= _HUGE:
        return abs(code) > 1e6 * max(abs(low), abs(high))
    if code < 0:
        return low >= 0 or low - code > 0.5 * (high - low)
    return code - high > 2 * (high - low) and code > 2 * high


def _extremes(values: np.ndarray) -> tuple[float, float]:
    return np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)


def _is_code(value: float, values: np.ndarray) -> bool:
    if abs(value) >= _HUGE or np.any((value == _CODES) | (value == _CODES.astype(np.float32))):
        return True
    if not value <= -99 or value % 1 or np.count_nonzero(values == value) < 2:
        return False
    # Neither a setting with a few levels, nor a signal that clips or is mostly at that value.
    others = values[values > value]
    is_apart = others.size > values.size / 2 and others.min() - value > max(-value / 2, others.std())
    return bool(is_apart and len(np.unique(others)) > 10)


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
