"""One long simulated run, split in time."""

import dataclasses
import math
from pathlib import Path
from types import EllipsisType
from typing import Any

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
        validation_horizon: The validation split leaves at least this many frames after its last start, so that a
            shorter `horizon` does not move the test starts. With None there is no such split.
        transient: Frames dropped at the beginning of the run.
        observed: The one field of the state to keep, or `...` for all of it.
    """

    def __init__(
        self,
        system: System,
        *,
        n_train: int,
        horizon: int,
        n_starts: int,
        start_spacing: int,
        lead_in: int,
        validation_horizon: int | None = None,
        transient: int = 0,
        seed: int = 0,
        observed: int | EllipsisType = ...,
        steps_per_lyapunov_time: float | None = None,
        segment_length: int | None = None,
        cache_dir: str | Path | None = None,
    ) -> None:
        self.n_train = whole_number("n_train", n_train, minimum=2)
        self.seed = whole_number("seed", seed, minimum=0)
        lead_in = min(whole_number("lead_in", lead_in, minimum=0), self.n_train)
        super().__init__(
            None,
            horizon=horizon,
            n_starts=n_starts,
            start_spacing=start_spacing,
            lead_in=lead_in,
            segment_length=segment_length,
            steps_per_lyapunov_time=steps_per_lyapunov_time,
        )
        self.system = system
        self.cache_dir = cache_dir
        self._transient = transient
        self._observed = observed
        first_to_last_start = (n_starts - 1) * start_spacing
        self._test_frames = first_to_last_start + horizon
        self._validation_frames = 0
        if validation_horizon is not None:
            self._validation_frames = first_to_last_start + max(horizon, validation_horizon)

    @property
    def settings(self) -> dict[str, Any]:
        """What defines the data, as JSON values, for logs."""
        return {
            "system": self.system.name,
            **dataclasses.asdict(self.system),
            "n_train": self.n_train,
            "seed": self.seed,
        }

    def load(self) -> Splits:
        """Simulate the run, or read it from the cache, and split it."""
        test_begins = self.n_train + self._validation_frames
        run = simulate(
            self.system,
            frames=test_begins + self._test_frames,
            transient=self._transient,
            seed=self.seed,
            observed=self._observed,
            cache_dir=self.cache_dir,
        )
        val = run[self.n_train - self.lead_in : test_begins] if self._validation_frames else None
        return Splits(run[: self.n_train], val, run[test_begins - self.lead_in :])


def chaotic_layout(
    *,
    steps_per_lyapunov_time: float,
    lyapunov_times: float,
    horizon: int | None,
    start_spacing: int | None,
) -> dict[str, Any]:
    """The arguments of `SimulatedDataModule` that follow from a system's Lyapunov time."""
    usual_horizon = math.ceil(lyapunov_times * steps_per_lyapunov_time)
    usual_spacing = math.ceil(LYAPUNOV_TIMES_BETWEEN_STARTS * steps_per_lyapunov_time)
    return {
        "steps_per_lyapunov_time": steps_per_lyapunov_time,
        "horizon": usual_horizon if horizon is None else horizon,
        "start_spacing": usual_spacing if start_spacing is None else start_spacing,
        "validation_horizon": usual_horizon,
        "transient": TRANSIENT_FRAMES,
    }
