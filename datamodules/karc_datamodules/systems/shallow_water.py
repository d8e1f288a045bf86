"""Rotating shallow water in a closed square basin."""

import dataclasses
import math
from pathlib import Path
from typing import Any, Literal

import numpy as np

from karc_datamodules.systems.datamodule import SimulatedDataModule
from karc_datamodules.systems.simulation import System
from karc_datamodules.trajectory import Splits
from karc_lightning.support import choice, whole_number

_TEST_BUMPS, _BUMP_SPACING = 5, 50


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShallowWater(System):
    """Linear momentum equations with friction on a beta plane, and a nonlinear mass equation.

    `u_t = f v - g eta_x - friction u`, `v_t = -f u - g eta_y - friction v` and
    `eta_t = -((depth + eta) u)_x - ((depth + eta) v)_y`, with `f = coriolis + beta y`, in SI units.

    A state is `(eta, u, v)`, each indexed `[x, y]`, on a staggered (Arakawa C) grid: `u[i, j]` and
    `v[i, j]` lie on the far faces of cell `[i, j]`, so their last row and column are walls and stay
    zero. Mass fluxes are upwind. Each frame is one classical Runge-Kutta step.
    """

    name = "shallow_water"

    num_points: int = 64
    domain_extent: float = 1e6
    depth: float = 100.0
    gravity: float = 9.81
    coriolis: float = 1e-4
    beta: float = 2e-11
    friction: float = 1 / (5 * 24 * 3600)
    courant_number: float = 0.1

    @property
    def spacing(self) -> float:
        """Metres between cell centres."""
        return self.domain_extent / (self.num_points - 1)

    @property
    def time_step(self) -> float:
        """Seconds between frames."""
        return self.courant_number * self.spacing / math.sqrt(self.gravity * self.depth)

    @property
    def centres(self) -> np.ndarray:
        """The cell centres `(num_points,)` along either axis, from the middle of the basin."""
        return np.linspace(-self.domain_extent / 2, self.domain_extent / 2, self.num_points)

    def initial_state(self, generator: np.random.Generator) -> np.ndarray:
        """Water at rest under an off-centre Gaussian bump, 1 m high; the same for every seed."""
        return self._bump(self.domain_extent / 2.7, self.domain_extent / 4, self.domain_extent / 20)

    def _bump(self, x: float, y: float, width: float) -> np.ndarray:
        state = np.zeros((3, self.num_points, self.num_points))
        state[0] = np.exp(-((self.centres[:, None] - x) ** 2 + (self.centres[None, :] - y) ** 2) / (2 * width**2))
        return state

    def advance(self, state: np.ndarray, frames: int) -> np.ndarray:
        step = self.time_step
        run = np.empty((frames, *state.shape))
        for frame in range(frames):
            k1 = self.derivative(state)
            k2 = self.derivative(state + step / 2 * k1)
            k3 = self.derivative(state + step / 2 * k2)
            k4 = self.derivative(state + step * k3)
            state = run[frame] = state + step / 6 * (k1 + 2 * (k2 + k3) + k4)
        return run

    def derivative(self, state: np.ndarray) -> np.ndarray:
        """The rate of change `(3, x, y)` of `state` `(3, x, y)`."""
        eta, u, v = state[0], state[1, :-1], state[2, :, :-1]
        rate = np.zeros_like(state)
        eta_rate, u_rate, v_rate = rate[0], rate[1, :-1], rate[2, :, :-1]

        # Along x, and then along y.
        for height, flow, height_rate, flow_rate in ((eta, u, eta_rate, u_rate), (eta.T, v.T, eta_rate.T, v_rate.T)):
            flux = flow * (self.depth + np.where(flow > 0, height[:-1], height[1:])) / self.spacing
            height_rate[:-1] -= flux
            height_rate[1:] += flux
            flow_rate -= self.gravity / self.spacing * (height[1:] - height[:-1]) + self.friction * flow

        # Both velocities meet f at the cell corners, so that the Coriolis force does no work.
        quarter_f = (self.coriolis + self.beta * (self.centres[:-1] + self.spacing / 2)) / 4
        turning = quarter_f * (v[:-1] + v[1:])
        u_rate[:, :-1] += turning
        u_rate[:, 1:] += turning
        turning = quarter_f * (u[:, :-1] + u[:, 1:])
        v_rate[:-1] -= turning
        v_rate[1:] -= turning
        return rate


class _OtherBump(ShallowWater):
    name = "shallow_water_other_bump"

    def initial_state(self, generator: np.random.Generator) -> np.ndarray:
        return self._bump(*(self.domain_extent * generator.uniform([-0.4, -0.4, 0.05], [0.4, 0.4, 0.08])))


class ShallowWaterDataModule(SimulatedDataModule):
    """One decaying run of shallow water; a frame is `(x, y)`, or `(3, x, y)` with all fields.

    By default there is no validation split: a model holds out the tail of the training frames. The first
    test forecast begins where training ends, and the others follow one frame apart.
    The arguments that are not listed here are `SimulatedDataModule`'s.

    Args:
        fields: "eta" for the surface height alone, "all" for `(eta, u, v)`.
        other_bumps: Validate on a run, and test on five more, that start from bumps of other places and widths.
        num_points: Grid points along each side.
    """

    def __init__(
        self,
        *,
        fields: Literal["eta", "all"] = "eta",
        other_bumps: bool = False,
        num_points: int = 64,
        n_train: int = 3000,
        horizon: int = 200,
        n_starts: int = 20,
        lead_in: int = 200,
        segment_length: int | None = None,
        cache_dir: str | Path | None = None,
    ) -> None:
        eta_alone = choice("fields", fields, ("eta", "all")) == "eta"
        self.equations = ShallowWater(num_points=whole_number("num_points", num_points, minimum=4))
        self.lyapunov_steps = self.horizon_lyapunov_times = 0
        self._observed, spacing = 0 if eta_alone else ..., _BUMP_SPACING if other_bumps else 1
        starts: dict[str, Any] = {"horizon": horizon, "n_starts": n_starts, "start_spacing": spacing}
        super().__init__(n_train=n_train, lead_in=lead_in, segment_length=segment_length, cache_dir=cache_dir, **starts)
        self.variable_names = ("eta",) if eta_alone else ("eta", "u", "v")
        self._other_bumps = other_bumps

    def load(self) -> Splits:
        """Simulate the runs, or read them from the cache."""
        if not self._other_bumps:
            return super().load()
        other, shortest = _OtherBump(**dataclasses.asdict(self.system)), (self.lead_in or 0) + (self.horizon or 0)
        starts = [self.n_starts, *[math.ceil(self.n_starts / _TEST_BUMPS)] * _TEST_BUMPS]
        lengths = [shortest + (count - 1) * _BUMP_SPACING for count in starts]
        val, *test = (self._run(other, frames=frames, seed=seed) for seed, frames in enumerate(lengths))
        return Splits(self._run(self.system, frames=self.n_train), val, test)
