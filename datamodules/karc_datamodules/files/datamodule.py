"""The data module for a user's file."""

import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_info

from karc_datamodules.files.reader import read_file
from karc_datamodules.files.recording import Recording, named, series_labels
from karc_datamodules.files.streaming import window
from karc_datamodules.trajectory import Splits, TrajectoryDataModule
from karc_lightning.support import Span, Trajectories, hold_out, real_number


class FileDataModule(TrajectoryDataModule):
    """Serves any file that `read_file` reads. A large array streams from disk.

    The end of each series is held out for validation, then testing. Of ten or more independent trajectories, the
    last ones are held out whole.

    Args:
        path: The file.
        reading: Keywords for `read_file`, such as {"variable": "u", "gaps": "split"}.
        val_fraction: The share for validation. With 0, the model holds out the end of the training data to choose λ,
            and then fits on that too.
        test_fraction: The share for testing.
        horizon: Steps in each rollout. This and the rest are as for `TrajectoryDataModule`.
        n_starts: Rollouts in each of validation and testing.
        start_spacing: Steps between starts.
        lead_in: No rollout starts before this frame of a held-out stretch.
        segment_length: Training targets in each batch.
        steps_per_lyapunov_time: If given, the valid prediction time is also reported in Lyapunov times.
    """

    def __init__(
        self,
        path: str | os.PathLike,
        *,
        reading: dict[str, Any] | None = None,
        val_fraction: float = 0.1,
        test_fraction: float = 0.1,
        horizon: int | None = None,
        n_starts: int = 20,
        start_spacing: int | None = None,
        lead_in: int = 0,
        segment_length: int | None = None,
        steps_per_lyapunov_time: float | None = None,
    ) -> None:
        super().__init__(
            None,
            horizon=horizon,
            n_starts=n_starts,
            start_spacing=start_spacing,
            lead_in=lead_in,
            segment_length=segment_length,
            steps_per_lyapunov_time=steps_per_lyapunov_time,
        )
        self.path, self.reading = Path(path), dict(reading or {})
        self.val_fraction = real_number("val_fraction", val_fraction, allow_zero=True)
        self.test_fraction = real_number("test_fraction", test_fraction, allow_zero=True)
        if self.val_fraction + self.test_fraction >= 1:
            raise ValueError("val_fraction and test_fraction leave nothing to train on. Their sum must be under 1.")

    @cached_property
    def recording(self) -> Recording:
        """The whole file, with its names and times."""
        if self.reading.get("inputs"):
            raise ValueError("FileDataModule takes no inputs. Give read_file's arrays to TrajectoryDataModule instead.")
        recording = read_file(self.path, **self.reading)
        rank_zero_info("\n  ".join([f"Read {self.path.name}: {recording.describe()}.", *recording.notes[:12]]))
        return recording

    def load(self) -> Splits:
        recording, shares = self.recording, [self.val_fraction, self.test_fraction]
        whole = [Span(index, 0, len(frames)) for index, frames in enumerate(recording.trajectories)]
        parts = (
            [named(window(recording.trajectories[index], start, stop), recording) for index, start, stop in spans]
            for spans in hold_out(whole, shares, series_labels(recording))
        )
        return Splits(*(pieces or None for pieces in parts))

    def _trajectories(self, split: str) -> Trajectories:
        if getattr(self.splits, split) is None:
            raise ValueError(f"No part of {self.path.name} is {split} data. Change val_fraction or test_fraction.")
        pieces, history = super()._trajectories(split), self._history_length()
        pieces.name = f"The {split} part of {self.path.name}"
        usable = pieces.select(pieces.spans, longer_than=history)
        if split == "train" and max(pieces.lengths) > history >= min(pieces.lengths):
            warnings.warn(
                f"Left out {len(pieces.lengths) - len(usable.lengths)} of the {len(pieces.lengths)} training pieces of "
                f"{self.path.name}: they have fewer than the {history + 1} frames that this model needs.",
                stacklevel=2,
            )
        return usable
