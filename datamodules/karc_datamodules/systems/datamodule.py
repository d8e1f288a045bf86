"""One long simulated run, split in time."""

import dataclasses
import math
from pathlib import Path
from types import EllipsisType
from typing import Any

import numpy as np

from karc_datamodules.systems.simulation import System, simulate
from karc_datamodules.trajectory import Splits, TrajectoryDataModule
from karc_lightning.support import whole_number

LYAPUNOV_TIMES_BETWEEN_STARTS = 3
TRANSIENT_FRAMES = 2000


class SimulatedDataModule(TrajectoryDataModule):
    """Training frames, then validation frames, then test frames, of one run of a subclass's `equations`.

    The last two begin with `lead_in` frames borrowed from the split before. Those are only ever a
    forecast's history, and they give every model the same starts. A chaotic run drops a transient. Its validation split
    leaves at least the default horizon after its last start, so that a shorter `horizon` does not move the test.

    Args:
        n_train: Training frames.
        horizon: Frames that each rollout is scored on; by default `horizon_lyapunov_times` Lyapunov times.
        n_starts: Rollouts in the validation split, and in the test split.
        start_spacing: Frames between two starts; by default 3 Lyapunov times.
        lead_in: Frames of history before the first start.
        seed: Seeds the initial state.
        segment_length: Training targets in each batch. It changes memory and speed, not the fit.
        cache_dir: Where runs are kept; by default `$KARC_CACHE_DIR` or the user's cache folder.
    """

    equations: System
    lyapunov_steps: float  # 0 unless the system is chaotic
    horizon_lyapunov_times: float
    _observed: int | EllipsisType = ...  # the one field of the state to keep, or all of it

    def __init__(
        self,
        *,
        n_train: int = 4000,
        horizon: int | None = None,
        n_starts: int = 20,
        start_spacing: int | None = None,
        lead_in: int = 200,
        seed: int = 0,
        segment_length: int | None = None,
        cache_dir: str | Path | None = None,
    ) -> None:
        self.n_train = whole_number("n_train", n_train, minimum=2)
        self.seed = whole_number("seed", seed, minimum=0)
        self.system, self.cache_dir, unit = self.equations, cache_dir, self.lyapunov_steps
        usual = math.ceil(self.horizon_lyapunov_times * unit)
        horizon = usual if horizon is None else horizon
        spacing = math.ceil(LYAPUNOV_TIMES_BETWEEN_STARTS * unit) if start_spacing is None else start_spacing
        lead_in = min(whole_number("lead_in", lead_in, minimum=0), self.n_train)
        starts: dict[str, Any] = {"n_starts": n_starts, "start_spacing": spacing, "lead_in": lead_in}
        super().__init__(None, horizon=horizon, segment_length=segment_length, **starts)
        self.steps_per_lyapunov_time = unit or None
        self._test_frames = (self.n_starts - 1) * spacing + horizon
        self._validation_frames = self._test_frames + max(0, usual - horizon) if unit else 0

    @property
    def settings(self) -> dict[str, Any]:
        """What defines the data, as JSON values, for logs."""
        system = dataclasses.asdict(self.system)
        return {"system": self.system.name, **system, "n_train": self.n_train, "seed": self.seed}

    def _run(self, system: System, **run: int) -> np.ndarray:
        transient = TRANSIENT_FRAMES if self.lyapunov_steps else 0
        return simulate(system, transient=transient, observed=self._observed, cache_dir=self.cache_dir, **run)

    def load(self) -> Splits:
        """Simulate the run, or read it from the cache, and split it."""
        test_begins = self.n_train + self._validation_frames
        run = self._run(self.system, frames=test_begins + self._test_frames, seed=self.seed)
        val = run[self.n_train - self.lead_in : test_begins] if self._validation_frames else None
        return Splits(run[: self.n_train], val, run[test_begins - self.lead_in :])
