"""Periodic grids that list their first point again at the end.

The repeat is a kink to a periodic readout, which then errs far more and blows up. Leaving it out loses nothing.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from karc_datamodules.files import DiskTrajectory, Recording
from karc_datamodules.files.streaming import Frames, block_length

_SHORTEST_GRID = 17
_ROUNDING = 1e-6


def find_closed_axes(recording: Recording) -> tuple[int, ...]:
    """The state's axes whose last point equals their first, in the oldest and newest frames of the trajectories."""
    state = recording.state_shape
    axes = [axis for axis, size in enumerate(state) if size >= _SHORTEST_GRID and recording.mask is None]
    for frames in recording.trajectories[:: max(1, len(recording.trajectories) // 20)] if axes else []:
        length = block_length(frames) // 4 + 1
        for block in (frames[:length], frames[-length:]):
            limit = _ROUNDING * np.ptp(block, axis=0).max()
            axes = [axis for axis in axes if np.abs(block.take(0, axis + 1) - block.take(-1, axis + 1)).max() <= limit]
    return tuple(axes)


def open_grid(recording: Recording, axes: tuple[int, ...]) -> Recording:
    """`recording` without the last point along `axes`; its `restore` puts the point back."""
    key = (slice(None), *(slice(-1 if axis in axes else None) for axis in range(len(recording.state_shape))))

    def trimmed(frames: Frames) -> Frames:
        if isinstance(frames, np.ndarray):
            return frames[key]
        return DiskTrajectory(partial(_read, frames, key), (len(frames), *frames[:0][key].shape[1:]))

    return replace(recording, trajectories=[trimmed(frames) for frames in recording.trajectories], closed_axes=axes)


def _read(frames: Frames, key: tuple[slice, ...], start: int, stop: int) -> np.ndarray:
    return frames[start:stop][key]
