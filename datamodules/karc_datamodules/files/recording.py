"""What the reader returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from karc_datamodules.files.clock import is_dated
from karc_datamodules.files.streaming import DiskTrajectory, Frames
from karc_datamodules.files.timeline import Timeline
from karc_lightning.support import choice


@dataclass(kw_only=True)
class Recording:
    """The evenly sampled, finite float64 trajectories of one file.

    Attributes:
        path: The file.
        trajectories: Each `(T, *state)`, oldest frame first: an array, or a `DiskTrajectory` for a large file.
        timelines: The times of each trajectory, or None where the file has none.
        names: The columns or arrays that were read, one for each channel. Empty for a bare array.
        columns: The table's columns that were used, in the file's order, each with its heading or "". Empty for arrays.
        labels: The names of independent trajectories. Empty if the trajectories are pieces of one series, in order.
        mask: Where some points never have a value, True at the others; the state is then those points, flattened.
        closed_axes: Axes of the state along which the file repeats the first point at the end, and the state does not.
        inputs: For each trajectory, the known inputs `(T, n_inputs)`; empty if there are none. Those of a series' last
            piece go on for as many rows as give inputs and no state.
        input_names: Their columns.
        observed: For each trajectory, True where a value was measured and False where it was filled in, in the
            trajectory's shape; or None if all of its values were measured.
        angles: The period of each column or input that is an angle.
        sample: For a table with typed columns, a row of each series, with the table's own ids and dtypes.
        notes: What was chosen, left out or filled in, one sentence each.
    """

    path: Path
    trajectories: list[np.ndarray | DiskTrajectory]
    timelines: list[Timeline | None]
    names: list[str] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    mask: np.ndarray | None = None
    closed_axes: tuple[int, ...] = ()
    inputs: list[np.ndarray] = field(default_factory=list)
    input_names: list[str] = field(default_factory=list)
    observed: list[np.ndarray | None] = field(default_factory=list)
    angles: Mapping[str, float] = field(default_factory=dict)
    sample: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.observed = self.observed or [None] * len(self.trajectories)
        if self.angles and (len(self.state_shape) > 1 or self.mask is not None):
            raise ValueError("--angle is for columns. Give a field's cosine and sine as two channels.")
        names = self.names or map(str, range(sum(self.state_shape) or 1))
        known = [*names, *self.input_names] if self.angles else []
        for name in self.angles:
            choice("--angle column", name, known)

    @property
    def state_shape(self) -> tuple[int, ...]:
        return tuple(self.trajectories[0].shape[1:])

    @property
    def file_shape(self) -> tuple[int, ...]:
        """The shape of a frame in the file, and after `restore`."""
        return self.restore(np.zeros(self.state_shape)).shape

    @property
    def value_names(self) -> list[str]:
        """A name for each value in a frame of the file, flattened."""
        names = self.names or ["value"]
        points = list(np.ndindex(self.file_shape[len(names) > 1 :]))
        return [name + "".join(f"[{index}]" for index in point if points[1:]) for name in names for point in points]

    @property
    def ends(self) -> list[int]:
        """The trajectories that a forecast continues: the last piece of each independent series."""
        if not self.labels:
            return [len(self.trajectories) - 1]
        return list({label: index for index, label in enumerate(self.labels)}.values())

    def dates(self, index: int, start: int, stop: int) -> np.ndarray | None:
        """The local dates of frames `start` to `stop` of a trajectory, also past its end."""
        timeline = self.timelines[index]
        if timeline is None or not is_dated(timeline.stamps):
            return None
        ahead = timeline.clock.advance(timeline.stamps[-1], np.arange(1, stop - len(timeline.stamps) + 1))
        stamps = np.r_[timeline.stamps[start:stop], ahead[max(0, start - len(timeline.stamps)) :]]
        return timeline.wall(stamps) if timeline.wall else stamps

    def restore(self, states: np.ndarray) -> np.ndarray:
        """`(..., *state)` on the file's own grid, with NaN at the points that `mask` left out."""
        for axis in self.closed_axes:
            at = axis - len(self.state_shape)
            states = np.concatenate([states, states.take([0], at)], at)
        if self.mask is None:
            return states
        restored = np.full((*states.shape[:-1], *self.mask.shape), np.nan)
        restored[..., self.mask] = states
        return restored

    def describe(self) -> str:
        """One line on what was read."""
        lengths = [len(trajectory) for trajectory in self.trajectories]
        frames = f"{lengths[0]:,}" if min(lengths) == max(lengths) else f"{min(lengths):,} to {max(lengths):,}"
        text = f"{len(lengths):,} trajectories of " * (len(lengths) > 1) + f"{frames} frame{'s' * (frames != '1')}"
        size = " x ".join(map(str, self.state_shape)) or "1"
        text += f" of {size} value{'' if size == '1' else 's'}"
        if self.names:
            text += f" ({listing(self.names)})"
        if self.input_names:
            text += f", driven by {listing(self.input_names)}"
        if (timeline := self.timelines[-1]) is not None:
            text += f", {timeline.describe()}"
        return text + (", streamed from disk" if isinstance(self.trajectories[0], DiskTrajectory) else "")


def series_labels(recording: Recording) -> list[str]:
    """For each trajectory, the series that it is a piece of."""
    return recording.labels or [""] * len(recording.trajectories)


def named(frames: Frames, recording: Recording) -> Frames | pd.DataFrame:
    """`frames` of `recording`, as a DataFrame if it is a table with a header, so that a model keeps the names."""
    has_header = any(recording.columns.values()) and frames.shape[1:] == (len(recording.names),)
    return pd.DataFrame(frames, columns=recording.names, copy=False) if has_header else frames


def listing(items: list[str], limit: int = 8) -> str:
    """The first few `items`, and how many more there are."""
    return ", ".join(items[:limit]) + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def places(unit: str, numbers: np.ndarray | list[int]) -> str:
    """Such as "line 4" or "lines 4-9, 12"."""
    unique = np.unique(numbers)
    breaks = np.flatnonzero(np.diff(unique) != 1)
    runs = list(zip(unique[np.r_[0, breaks + 1]][:6], unique[np.r_[breaks, -1]][:6], strict=True))
    text = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)
    more = np.count_nonzero(unique > runs[-1][1])
    return f"{unit}{'s' if len(unique) > 1 else ''} {text}" + (f" and {more:,} more" if more else "")
