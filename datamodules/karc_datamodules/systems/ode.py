"""Ordinary differential equations, integrated close to the limit of float64."""

import dataclasses
from abc import abstractmethod

import numpy as np
from scipy.integrate import ode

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
