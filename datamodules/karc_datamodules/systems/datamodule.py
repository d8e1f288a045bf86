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
    """Training frames, then validation frames, then test frames, of one run of `system`.

    The last two begin with `lead_in` frames borrowed from the split before. Those are only ever a
    forecast's history, and they give every model the same starts. `OrdinaryDataModule` describes the other arguments.

    Args:
        lyapunov_times: For a chaotic system, the default horizon. Its run drops a transient, and has a validation split
            that leaves at least this long after its last start, so that a shorter `horizon` does not move the test.
        observed: The one field of the state to keep, or `...` for all of it.
        layout: The `horizon`, `n_starts`, `start_spacing`, `segment_length` and `steps_per_lyapunov_time`.
    """

    def __init__(
        self,
        system: System,
        n_train: int,
        lead_in: int,
        seed: int,
        cache_dir: str | Path | None,
        *,
        lyapunov_times: float = 0,
        observed: int | EllipsisType = ...,
        **layout: Any,
    ) -> None:
        self.n_train = whole_number("n_train", n_train, minimum=2)
        self.seed = whole_number("seed", seed, minimum=0)
        self.system, self.cache_dir, self._observed = system, cache_dir, observed
        unit = layout.get("steps_per_lyapunov_time", 0)
        usual = {"horizon": lyapunov_times * unit, "start_spacing": LYAPUNOV_TIMES_BETWEEN_STARTS * unit}
        layout |= {name: math.ceil(steps) for name, steps in usual.items() if layout[name] is None}
        super().__init__(None, lead_in=min(whole_number("lead_in", lead_in, minimum=0), self.n_train), **layout)
        to_last_start = (self.n_starts - 1) * layout["start_spacing"]
        self._test_frames = to_last_start + layout["horizon"]
        self._validation_frames = max(self._test_frames, to_last_start + math.ceil(usual["horizon"])) if unit else 0
        self._transient = TRANSIENT_FRAMES if unit else 0

    @property
    def settings(self) -> dict[str, Any]:
        """What defines the data, as JSON values, for logs."""
        system = dataclasses.asdict(self.system)
        return {"system": self.system.name, **system, "n_train": self.n_train, "seed": self.seed}

    def _run(self, system: System, **run: int) -> np.ndarray:
        return simulate(system, transient=self._transient, observed=self._observed, cache_dir=self.cache_dir, **run)

    def load(self) -> Splits:
        """Simulate the run, or read it from the cache, and split it."""
        test_begins = self.n_train + self._validation_frames
        run = self._run(self.system, frames=test_begins + self._test_frames, seed=self.seed)
        val = run[self.n_train - self.lead_in : test_begins] if self._validation_frames else None
        return Splits(run[: self.n_train], val, run[test_begins - self.lead_in :])
