"""The Lorenz63 system."""

import dataclasses
from pathlib import Path

import numpy as np

from karc_datamodules.systems.datamodule import SimulatedDataModule, chaotic_layout
from karc_datamodules.systems.ode import OrdinarySystem


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lorenz63(OrdinarySystem):
    """`x' = sigma (y - x)`, `y' = x (rho - z) - y`, `z' = x y - beta z`."""

    name = "lorenz63"

    time_step: float = 0.025
    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8.0 / 3.0

    def initial_state(self, generator: np.random.Generator) -> np.ndarray:
        return np.array([1.0, 1.0, 25.0]) + generator.standard_normal(3)

    def derivative(self, state: np.ndarray) -> list[float]:
        x, y, z = state.tolist()
        return [self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z]


class Lorenz63DataModule(SimulatedDataModule):
    """Lorenz63 at 40 frames per unit time; a frame is `(x, y, z)`.

    Args:
        n_train: Training frames.
        horizon: Frames that each rollout is scored on; by default 45 Lyapunov times.
        n_starts: Rollouts in the validation split, and in the test split.
        start_spacing: Frames between two starts; by default 3 Lyapunov times.
        lead_in: Frames of history before the first start.
        seed: Seeds the initial state.
        cache_dir: Where runs are kept; by default `$KARC_CACHE_DIR` or the user's cache folder.
    """

    variable_names = ("x", "y", "z")

    def __init__(
        self,
        *,
        n_train: int = 4000,
        horizon: int | None = None,
        n_starts: int = 20,
        start_spacing: int | None = None,
        lead_in: int = 200,
        seed: int = 0,
        cache_dir: str | Path | None = None,
    ) -> None:
        layout = chaotic_layout(
            steps_per_lyapunov_time=44.16,
            lyapunov_times=45,
            horizon=horizon,
            start_spacing=start_spacing,
        )
        super().__init__(
            Lorenz63(),
            n_train=n_train,
            n_starts=n_starts,
            lead_in=lead_in,
            seed=seed,
            cache_dir=cache_dir,
            **layout,
        )
