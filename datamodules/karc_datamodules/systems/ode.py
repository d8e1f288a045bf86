"""Ordinary differential equations, integrated close to the limit of float64."""

import dataclasses
from abc import abstractmethod
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from scipy.integrate import ode

from karc_datamodules.systems.datamodule import SimulatedDataModule
from karc_datamodules.systems.simulation import System


@dataclasses.dataclass(frozen=True, kw_only=True)
class OrdinarySystem(System):
    """An autonomous ODE sampled every `time_step`, by the eighth-order Dormand-Prince method."""

    time_step: float
    tolerance: float = 1e-13

    @abstractmethod
    def derivative(self, state: np.ndarray) -> list[float]:
        """The rate of change `(dimension,)` of `state` `(dimension,)`."""

    def advance(self, state: np.ndarray, frames: int) -> np.ndarray:
        # `ode` ends a step on every sample. `solve_ivp` would interpolate, which is less accurate
        # than its steps, and the accuracy of the data caps every forecast.
        solver = ode(lambda _, point: self.derivative(point))
        solver.set_integrator("dop853", rtol=self.tolerance, atol=self.tolerance, nsteps=100_000)
        run = np.empty((frames, len(state)))
        for frame in range(frames):
            state = solver.set_initial_value(np.array(state), 0.0).integrate(self.time_step)
            if not solver.successful():
                raise ValueError(f"The integration of {self} failed near {state}.")
            run[frame] = state
        return run


class OrdinaryDataModule(SimulatedDataModule):
    """The data module of a chaotic ODE. A subclass sets the three class attributes.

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

    equations: ClassVar[OrdinarySystem]
    lyapunov_steps: ClassVar[float]
    horizon_lyapunov_times: ClassVar[float]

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
        layout: dict[str, Any] = {"horizon": horizon, "n_starts": n_starts, "start_spacing": start_spacing}
        layout |= {"steps_per_lyapunov_time": self.lyapunov_steps, "lyapunov_times": self.horizon_lyapunov_times}
        super().__init__(self.equations, n_train, lead_in, seed, cache_dir, segment_length=segment_length, **layout)
