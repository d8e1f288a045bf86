"""The Kuramoto-Sivashinsky equation on a periodic interval."""

import dataclasses
import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from karc_datamodules.systems import etdrk4
from karc_datamodules.systems.datamodule import SimulatedDataModule
from karc_datamodules.systems.simulation import System
from karc_lightning.support import real_number, whole_number

POINTS_PER_UNIT_LENGTH = 2.5
# The largest Lyapunov exponent is near 0.05 around L = 22, and near 0.09 on long domains.
SHORTEST_LONG_DOMAIN = 30.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class KuramotoSivashinsky(System):
    """`u_t + u u_x + u_xx + u_xxxx = 0` at `x_j = j domain_extent / num_points`, by ETDRK4."""

    name = "kuramoto_sivashinsky"

    domain_extent: float = 22.0
    num_points: int = 64
    time_step: float = 0.25
    substeps: int = 10

    def initial_state(self, generator: np.random.Generator) -> np.ndarray:
        noise = 0.1 * generator.standard_normal(self.num_points)
        # The mean is conserved, and any other than zero would only add a drift.
        return np.asarray(noise - noise.mean())

    def advance(self, state: np.ndarray, frames: int) -> np.ndarray:
        # On a small grid a step costs less as four matrix products than as eight FFTs.
        integrate = etdrk4.integrate_dense if self.num_points <= 128 else etdrk4.integrate_spectral
        return integrate(state, self.multipliers, frames=frames, substeps=self.substeps)

    @cached_property
    def multipliers(self) -> etdrk4.Multipliers:
        k = 2 * np.pi * np.fft.rfftfreq(self.num_points, self.domain_extent / self.num_points)
        advection = -0.5j * k
        if self.num_points % 2 == 0:
            advection[-1] = 0  # the grid cannot hold the derivative of its shortest wave
        return etdrk4.multipliers(k**2 - k**4, advection, self.time_step / self.substeps)


class KuramotoSivashinskyDataModule(SimulatedDataModule):
    """Kuramoto-Sivashinsky at 4 frames per unit time; a frame is `(num_points,)`.

    The arguments that are not listed here are `SimulatedDataModule`'s.

    Args:
        domain_extent: The length L of the periodic domain.
        num_points: Grid points; by default the first power of two from 2.5 L on.
        horizon: Frames that each rollout is scored on; by default 30 Lyapunov times, or 22 from L = 30 on.
        substeps: ETDRK4 steps per frame. With fewer than 10, the data's own error limits every forecast.
        steps_per_lyapunov_time: By default that of L = 22 (80), or from L = 30 on that of L = 200 (44.4).
    """

    def __init__(
        self,
        *,
        domain_extent: float = 22.0,
        num_points: int | None = None,
        n_train: int = 40_000,
        horizon: int | None = None,
        n_starts: int = 20,
        start_spacing: int | None = None,
        lead_in: int = 200,
        substeps: int = 10,
        steps_per_lyapunov_time: float | None = None,
        seed: int = 0,
        segment_length: int | None = None,
        cache_dir: str | Path | None = None,
    ) -> None:
        domain_extent = real_number("domain_extent", domain_extent)
        if domain_extent <= 2 * math.pi:
            raise ValueError(
                f"domain_extent must be over 2π, got {domain_extent}: on a shorter domain every "
                "wave dies out. The usual chaotic choice is 22."
            )
        if num_points is None:
            num_points = 2 ** math.ceil(math.log2(POINTS_PER_UNIT_LENGTH * domain_extent))
        self.equations = KuramotoSivashinsky(
            domain_extent=domain_extent,
            # A coarser grid lacks the short waves that take the energy out.
            num_points=whole_number("num_points", num_points, minimum=math.ceil(domain_extent)),
            substeps=whole_number("substeps", substeps, minimum=1),
        )
        is_long = domain_extent >= SHORTEST_LONG_DOMAIN
        if steps_per_lyapunov_time is None:
            steps_per_lyapunov_time = 44.4 if is_long else 80.0
        self.lyapunov_steps = real_number("steps_per_lyapunov_time", steps_per_lyapunov_time)
        self.horizon_lyapunov_times = 22 if is_long else 30
        starts: dict[str, Any] = {"horizon": horizon, "n_starts": n_starts, "start_spacing": start_spacing}
        run: dict[str, Any] = {"n_train": n_train, "seed": seed, "cache_dir": cache_dir}
        super().__init__(lead_in=lead_in, segment_length=segment_length, **starts, **run)
