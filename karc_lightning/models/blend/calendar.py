"""The day, the week and the year, as waves of the date."""

import numpy as np

_DAYS = {"day": 1.0, "week": 7.0, "year": 365.2425}
_FEWEST_CYCLES, _FEWEST_FRAMES_IN_A_CYCLE = 1.9, 3.5


def _days(stamps: np.ndarray) -> np.ndarray:
    return (stamps - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")


def cycles_in(stamps: np.ndarray) -> dict[str, int]:
    """The frames in each cycle that these evenly spaced dates sample finely, and about twice over or more."""
    span = float(np.ptp(_days(stamps)))
    frames = {name: days * (len(stamps) - 1) / span for name, days in _DAYS.items() if span >= _FEWEST_CYCLES * days}
    return {name: round(count) for name, count in frames.items() if count >= _FEWEST_FRAMES_IN_A_CYCLE}


def calendar_terms(stamps: np.ndarray, harmonics: dict[str, int], *, is_monthly: bool) -> np.ndarray:
    """`(T, 2 × all harmonics)`: the first harmonic of each cycle, then the higher ones."""
    phases = {name: _days(stamps) / _DAYS[name] for name in harmonics}
    if is_monthly:  # Months of unequal length are still equal steps.
        phases["year"] = stamps.astype("datetime64[M]").astype(float) / 12
    waves = sorted((number, name) for name, count in harmonics.items() for number in range(1, count + 1))
    angles = np.array([2 * np.pi * number * (phases[name] % 1) for number, name in waves]).reshape(-1, len(stamps))
    return np.stack([np.cos(angles), np.sin(angles)], 1).reshape(-1, len(stamps)).T
