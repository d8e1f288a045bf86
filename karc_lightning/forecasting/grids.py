"""Models that `forecast` saved in format version 1 or 2 go without the repeat of a periodic grid's first point."""

from dataclasses import replace
from functools import partial

import numpy as np

from karc_datamodules.files import DiskTrajectory, Recording
from karc_datamodules.files.streaming import Frames


def open_grid(recording: Recording, axes: tuple[int, ...]) -> Recording:
    """`recording` without the last point along `axes`; its `restore` puts the point back."""
    key = (slice(None), *(slice(-1 if axis in axes else None) for axis in range(len(recording.state_shape))))

    def trimmed(frames: Frames) -> Frames:
        if isinstance(frames, np.ndarray):
            return frames[key]
        return DiskTrajectory(partial(_read, frames, key), (len(frames), *frames[:0][key].shape[1:]))

    masks = [one if one is None else one[key] for one in recording.observed]
    return replace(recording, trajectories=list(map(trimmed, recording.trajectories)), observed=masks, closed_axes=axes)


def _read(frames: Frames, key: tuple[slice, ...], start: int, stop: int) -> np.ndarray:
    return frames[start:stop][key]
