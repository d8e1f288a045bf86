"""The double-scroll circuit."""

import dataclasses
import math

import numpy as np

from karc_datamodules.systems.datamodule import SimulatedDataModule
from karc_datamodules.systems.simulation import OrdinarySystem


@dataclasses.dataclass(frozen=True, kw_only=True)
class DoubleScroll(OrdinarySystem):
    """`V1' = V1 / r1 - g`, `V2' = g - I`, `I' = V2 - r4 I`.

    `g = dV / r2 + 2 reverse_current sinh(beta dV)` is the current that `dV = V1 - V2` drives
    through a resistor and two diodes.
    """

    name = "double_scroll"

    time_step: float = 0.25
    r1: float = 1.2
    r2: float = 3.44
    r4: float = 0.193
    beta: float = 11.6
    reverse_current: float = 2.25e-5

    def initial_state(self, generator: np.random.Generator) -> np.ndarray:
        # Far from the origin the circuit has a large limit cycle instead of the chaotic attractor.
        return generator.uniform(-0.1, 0.1, size=3)

    def derivative(self, state: np.ndarray) -> list[float]:
        v1, v2, current = state.tolist()
        drop = v1 - v2
        # A trial step that the solver is about to reject may reach far enough to overflow.
        exponent = max(-100.0, min(self.beta * drop, 100.0))
        coupling = drop / self.r2 + 2.0 * self.reverse_current * math.sinh(exponent)
        return [v1 / self.r1 - coupling, coupling - current, v2 - self.r4 * current]


class DoubleScrollDataModule(SimulatedDataModule):
    """The circuit at 4 frames per unit time; a frame is `(V1, V2, I)`. `SimulatedDataModule` has the arguments."""

    equations = DoubleScroll()
    variable_names = ("V1", "V2", "I")
    lyapunov_steps = 31.25
    horizon_lyapunov_times = 30
