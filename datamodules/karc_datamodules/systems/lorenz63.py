"""The Lorenz63 system."""

import dataclasses

import numpy as np

from karc_datamodules.systems.datamodule import SimulatedDataModule
from karc_datamodules.systems.simulation import OrdinarySystem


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
    """Lorenz63 at 40 frames per unit time; a frame is `(x, y, z)`. `SimulatedDataModule` has the arguments."""

    equations = Lorenz63()
    variable_names = ("x", "y", "z")
    lyapunov_steps = 44.16
    horizon_lyapunov_times = 45
