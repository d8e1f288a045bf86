"""The period of a series, from its values alone."""

import numpy as np

_FEWEST_CYCLES, _WEAKEST_ECHO, _AS_HIGH = 3, 0.12, 0.8
_MOST_COLUMNS, _MOST_FRAMES = 64, 20_000
_SHORTEST_EXPERIMENT, _ALIKE = 400, 0.9


def _autocorrelation(series: np.ndarray, floor: np.ndarray | float = 0.0) -> np.ndarray:
    """The mean over the columns, at each lag. A column's spread counts as `floor` more than it is."""
    series = (series - series.mean(0)) / (series.std(0) + floor + 1e-300)
    power = (np.abs(np.fft.rfft(series, 2 * len(series), axis=0)) ** 2).mean(1)
    return np.fft.irfft(power)[: len(series)] / len(series)


def find_repetition(inputs: np.ndarray) -> int | None:
    """The length of the experiment that the `inputs` `(T, n_inputs)` repeat almost exactly, if they do."""
    echo, lags = _autocorrelation(inputs), np.arange(2 * len(inputs) // 3)
    overlapping = echo[lags] / (1 - lags / len(inputs))
    has_turned = np.minimum.accumulate(overlapping) < 0
    alike = lags[has_turned & (overlapping > _ALIKE * echo[0]) & (lags >= _SHORTEST_EXPERIMENT)]
    return int(max(alike[alike < 1.5 * alike[0]], key=overlapping.take)) if len(alike) else None


def find_period(frames: np.ndarray) -> int | None:
    """The lag at which the changes of `frames` `(T, *state)` repeat, if they clearly do."""
    columns = frames[-_MOST_FRAMES:].reshape(min(len(frames), _MOST_FRAMES), -1)
    columns = columns[:, :: max(1, columns.shape[1] // _MOST_COLUMNS)]
    longest = len(columns) // _FEWEST_CYCLES
    if longest < 4:
        return None
    # A slow season under noise shows in the levels, and one on a wandering level shows in the changes.
    times = np.linspace(-1, 1, len(columns))
    levels = columns - np.polynomial.polynomial.polyvander(times, 1) @ np.polynomial.polynomial.polyfit(
        times, columns, 1
    )
    best, period = max(_WEAKEST_ECHO, 4 / np.sqrt(len(columns) * min(columns.shape[1], 4))), None
    for series in (np.diff(columns, axis=0), levels):
        echo = _autocorrelation(series, 1e-9 * np.abs(columns).max(0))[: longest + 2]
        # Only past the first turn below zero is a peak a return, and not the series' memory.
        first = max(2, int(np.argmax(echo < 0)))
        if (echo < 0).any() and first <= longest and echo[lag := first + int(echo[first:-1].argmax())] > best:
            best = 2 * echo[lag]  # Chance makes slow swings more easily than it repeats changes.
            period = next(
                part for part in range(first, lag + 1) if lag % part == 0 and echo[part] > _AS_HIGH * echo[lag]
            )
    return period
