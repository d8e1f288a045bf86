"""Trajectories that stay on disk."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

BLOCK_VALUES = 2**22


class DiskTrajectory:
    """A `(T, *state)` float64 trajectory whose frames are read when they are sliced, and not kept.

    It holds no open file, so it can be sent to another process. `np.asarray` loads all of it.
    """

    dtype = np.dtype(np.float64)

    def __init__(self, read: Callable[[int, int], np.ndarray], shape: tuple[int, ...], first: int = 0) -> None:
        self._read = read
        self._first = first
        self.shape = shape
        self.ndim = len(shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"DiskTrajectory(shape={self.shape})"

    def __getitem__(self, key: Any) -> np.ndarray:
        time, *rest = key if isinstance(key, tuple) else (key,)
        if not isinstance(time, slice):
            index = range(len(self))[operator.index(time)]
            return self[index : index + 1][(0, *rest)]
        wanted = range(len(self))[time]
        if not wanted:
            frames = np.empty((0, *self.shape[1:]))
        elif wanted.step == 1:
            frames = self._read(self._first + wanted.start, self._first + wanted.stop)
        else:
            frames = take(self, np.asarray(wanted))[:]
        return frames[(slice(None), *rest)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)

    def window(self, start: int, stop: int) -> "DiskTrajectory":
        """Frames `start` to `stop`, still on disk."""
        wanted = range(len(self))[start:stop]
        return DiskTrajectory(self._read, (len(wanted), *self.shape[1:]), self._first + wanted.start)


Frames = np.ndarray | DiskTrajectory


def window(frames: Frames, start: int, stop: int) -> Frames:
    """`frames[start:stop]`, without reading or copying."""
    return frames.window(start, stop) if isinstance(frames, DiskTrajectory) else frames[start:stop]


def block_length(shape: tuple[int, ...]) -> int:
    """How many frames of a trajectory of this `shape` make a block that is comfortable to hold."""
    return max(1, BLOCK_VALUES // max(1, math.prod(shape[1:])))


def incomplete_frames(frames: Frames) -> np.ndarray:
    """The indices of the frames that hold a NaN."""
    length = block_length(frames.shape)
    blocks = (frames[start : start + length] for start in range(0, len(frames), length))
    return np.flatnonzero(np.concatenate([np.isnan(block).reshape(len(block), -1).any(axis=1) for block in blocks]))


def take(frames: Frames, rows: np.ndarray, fractions: np.ndarray | None = None) -> Frames:
    """The frames at `rows`; or, on disk and for `(T, 2)` rows, those `fractions` of the way between each pair."""
    if isinstance(frames, np.ndarray):
        return frames[rows]
    return DiskTrajectory(partial(_take, frames, rows, fractions), (len(rows), *frames.shape[1:]))


def _take(frames: Frames, rows: np.ndarray, fractions: np.ndarray | None, start: int, stop: int) -> np.ndarray:
    unique = np.unique(rows[start:stop])
    # One read per block that is touched: a read per row would open the file thousands of times.
    groups = np.split(unique, np.flatnonzero(np.diff(unique // block_length(frames.shape))) + 1)
    read = np.concatenate([frames[group[0] : group[-1] + 1][group - group[0]] for group in groups])
    taken = read[np.searchsorted(unique, rows[start:stop])]
    if fractions is None:
        return taken
    weight = fractions[start:stop].reshape(-1, *[1] * (frames.ndim - 1))
    return taken[:, 0] + weight * (taken[:, 1] - taken[:, 0])
