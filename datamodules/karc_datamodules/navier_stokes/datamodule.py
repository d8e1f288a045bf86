"""The FNO paper's Navier-Stokes benchmark (Li et al., 2021), simulated or read from that paper's files."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from karc_datamodules.cache import cached_array
from karc_datamodules.files.reader import read_file
from karc_datamodules.navier_stokes.solver import solve_vorticity
from karc_datamodules.trajectory import Splits, TrajectoryDataModule
from karc_lightning.support import available_bytes, free_memory, real_number, refuse_if_larger, whole_number

# Trajectories that share their time steps and a cache entry. A batch of this size stays in a CPU's cache.
_SHARD = 8
_SOLVER_ARRAYS = 40
# The paper prints 7^(3/2) as the factor of the covariance. The generator behind its data files
# multiplies the *field* by 7^(3/2) and by sqrt(2), so the published errors belong to this one.
PUBLISHED_DATA_VARIANCE = 2 * 7.0**3
# Fields are drawn up to this wavenumber on every grid, so a finer solver gets the same flow.
_DRAWN_GRID = 256


class NavierStokesDataModule(TrajectoryDataModule):
    """Vorticity `(frames, resolution, resolution)` at times 1, 2, ..., split by trajectory.

    Each validation and test trajectory is one rollout: `lead_in` frames observed, `horizon` predicted. Simulated test
    and validation trajectories come first, so raising `n_train` keeps them. From a file, training takes the first
    trajectories and testing the last, as in the FNO paper.

    Args:
        n_train: Training trajectories.
        n_val: Validation trajectories; 0 for none.
        n_test: Test trajectories.
        lead_in: Observed frames.
        horizon: Predicted frames.
        resolution: Points along each side of a frame.
        solver_resolution: The same for the solver, which keeps two thirds of its wavenumbers.
        viscosity: ν.
        initial_variance: Initial fields have covariance `initial_variance * (-Δ + 49)^-2.5`. The default is that of
            the FNO paper's generator; its text gives 7^1.5.
        seed: Seeds the initial fields.
        augment: Offer the forced flow's symmetries to the FNO models as augmentation. By default on for simulated
            data and off for a file, whose forcing is unknown.
        path: One of the FNO paper's .mat files (v5 or v7.3) to read in place of simulating.
        cache_dir: Where shards are kept; by default `$KARC_CACHE_DIR` or the user's cache folder.
    """

    def __init__(
        self,
        *,
        n_train: int = 1000,
        n_val: int = 40,
        n_test: int = 200,
        lead_in: int = 10,
        horizon: int = 20,
        resolution: int = 64,
        solver_resolution: int | None = None,
        viscosity: float = 1e-4,
        initial_variance: float = PUBLISHED_DATA_VARIANCE,
        seed: int = 0,
        augment: bool | None = None,
        path: str | Path | None = None,
        cache_dir: str | Path | None = None,
    ) -> None:
        self.n_train, self.n_test = whole_number("n_train", n_train), whole_number("n_test", n_test)
        self.n_val = whole_number("n_val", n_val, minimum=0)
        self.frames = whole_number("lead_in", lead_in) + whole_number("horizon", horizon)
        super().__init__(None, horizon=horizon, lead_in=lead_in, n_starts=max(self.n_val, self.n_test))
        self.resolution = whole_number("resolution", resolution, minimum=8)
        self.solver_resolution = whole_number(
            "solver_resolution", resolution if solver_resolution is None else solver_resolution, minimum=resolution
        )
        self.viscosity = real_number("viscosity", viscosity)
        self.initial_variance = real_number("initial_variance", initial_variance)
        self.seed = whole_number("seed", seed, minimum=0)
        self.path, self.cache_dir = path, cache_dir
        self._augment = path is None if augment is None else augment
        if self._augment and self.resolution % 4:
            raise ValueError(f"The symmetries need a resolution divisible by 4, not {resolution}. Set augment=False.")

    @property
    def settings(self) -> dict[str, Any]:
        """What defines the data, as JSON values, for logs."""
        source = self._simulation if self.path is None else {"path": str(self.path), "resolution": self.resolution}
        counts = {name: getattr(self, name) for name in ("n_train", "n_val", "n_test", "lead_in", "horizon")}
        return {"system": "navier_stokes", **source, **counts, "augment": self._augment}

    @property
    def _simulation(self) -> dict[str, Any]:
        names = ("frames", "resolution", "solver_resolution", "viscosity", "initial_variance", "seed")
        return {name: getattr(self, name) for name in names}

    def augment(self, frames: Tensor, random: np.random.Generator) -> Tensor:
        """`frames` `(T, n, n)` under a random symmetry of the flow."""
        return apply_symmetry(frames, int(random.integers(4 * self.resolution))) if self._augment else frames

    def load(self) -> Splits:
        """Simulate the shards that the cache lacks, or read the file, and split."""
        held_out = self.n_test + self.n_val
        total = held_out + self.n_train
        refuse_if_larger(
            4 * total * self.frames * self.resolution**2,
            free_memory(),
            f"Holding {total:,} trajectories of {self.frames} frames",
            "Lower n_train or resolution.",
        )
        if self.path is not None:
            data = self._read(Path(self.path), total)
            return Splits(data[: self.n_train], data[self.n_train : -self.n_test] or None, data[-self.n_test :])
        data = []
        # A full cache is read too quickly for the bar to appear.
        with tqdm(total=total, desc="Simulating Navier-Stokes", unit="trajectory", delay=1) as progress:
            for first in range(0, total, _SHARD):
                parameters = {**self._simulation, "first": first, "count": _SHARD}
                build = partial(self._simulate, first)
                shard = cached_array("navier_stokes", parameters, build, cache_dir=self.cache_dir)
                data += list(shard[: total - first])
                progress.update(len(data) - first)
        return Splits(data[held_out:], data[self.n_test : held_out] or None, data[: self.n_test])

    def _simulate(self, first: int) -> np.ndarray:
        size, device = self.solver_resolution, torch.device("cuda" if torch.cuda.is_available() else "cpu")
        refuse_if_larger(
            4 * _SOLVER_ARRAYS * _SHARD * size**2,
            available_bytes(device),
            f"Solving on {size} x {size} points",
            "Lower solver_resolution.",
        )
        initial = [
            random_vorticity(size, seed=self.seed, index=index, variance=self.initial_variance)
            for index in range(first, first + _SHARD)
        ]
        frames = solve_vorticity(
            torch.stack(initial).to(device, torch.float32),
            frames=self.frames,
            viscosity=self.viscosity,
            forcing=diagonal_forcing(size),
            resolution=self.resolution,
        )
        return frames.cpu().numpy()

    def _read(self, path: Path, total: int) -> list[np.ndarray]:
        stored = read_file(path, variable="u", trajectory_axis=0, time_axis=3).trajectories
        frames, *grid = stored[0].shape
        if len(grid) != 2 or grid[0] != grid[1] or grid[0] % self.resolution:
            raise ValueError(
                f"{path} has frames of shape {tuple(grid)}, which cannot be thinned to {self.resolution} x "
                f"{self.resolution}. It must hold u as (trajectory, x, y, time); set resolution to a divisor of x."
            )
        if len(stored) < total or frames < self.frames:
            raise ValueError(
                f"{path} has {len(stored)} trajectories of {frames} frames, but {total} of {self.frames} are needed. "
                "Lower n_train, n_val and n_test, or lead_in and horizon."
            )
        every = grid[0] // self.resolution
        chosen = [*stored[: self.n_train], *stored[self.n_train - total :]]
        return [np.asarray(one[: self.frames])[:, ::every, ::every].astype(np.float32) for one in chosen]


def random_vorticity(size: int, *, seed: int, index: int, variance: float) -> Tensor:
    """Draw field `index`, `(size, size)`, of covariance `variance * (-laplace + 49)^-2.5`."""
    noise = np.random.default_rng([seed, index]).standard_normal((2, _DRAWN_GRID, _DRAWN_GRID))
    top = (min(size, _DRAWN_GRID) - 1) // 2
    modes = np.arange(-top, top + 1)
    kept = np.ix_(modes, modes)
    eigenvalues = variance * (4 * math.pi**2 * (modes[:, None] ** 2 + modes**2) + 49) ** -2.5
    spectrum = np.zeros((size, size), dtype=complex)
    spectrum[kept] = np.sqrt(eigenvalues) * (noise[0][kept] + 1j * noise[1][kept])
    spectrum[0, 0] = 0
    return torch.from_numpy(np.fft.ifft2(spectrum, norm="forward").real.copy())


def diagonal_forcing(size: int) -> Tensor:
    """`0.1 (sin 2π(x + y) + cos 2π(x + y))`, `(size, size)`."""
    points = torch.arange(size, dtype=torch.float64) / size
    phase = 2 * math.pi * (points[:, None] + points)
    return 0.1 * (phase.sin() + phase.cos())


def apply_symmetry(vorticity: Tensor, element: int) -> Tensor:
    """Map a solution `(..., n, n)` to another, by one of the `4 n` symmetries of the forced flow.

    They are the `n` shifts along the forcing's crests, a half turn about a crest, and a mirror
    across the crests. The mirror flips the sign of vorticity, so half a period's shift goes with
    it. `n` must be a multiple of 4. Element 0 is the identity.
    """
    size = vorticity.shape[-1]
    shift, kind = divmod(element, 4)
    along_x, along_y = shift, -shift
    if kind & 1:
        vorticity = vorticity.flip(-2, -1)
        along_x, along_y = along_x + 1 + size // 4, along_y + 1
    if kind & 2:
        vorticity = -vorticity.transpose(-2, -1)
        along_x += size // 2
    return vorticity.roll((along_x, along_y), dims=(-2, -1))
