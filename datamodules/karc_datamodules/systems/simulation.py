"""What a system must offer, and its long runs through the cache."""

import dataclasses
import hashlib
from abc import ABC, abstractmethod
from functools import partial
from pathlib import Path
from types import EllipsisType
from typing import ClassVar

import numpy as np
from scipy.integrate import ode
from tqdm.auto import tqdm

from karc_datamodules.cache import cached_array
from karc_lightning.support import free_memory, refuse_if_larger

FRAMES_PER_ENTRY = 500


@dataclasses.dataclass(frozen=True, kw_only=True)
class System(ABC):
    """A deterministic system sampled at even times. Its fields are its key in the cache."""

    name: ClassVar[str]
    # Raise this when a change to the numerics must not be served from old cache entries.
    revision: ClassVar[int] = 1

    @abstractmethod
    def initial_state(self, generator: np.random.Generator) -> np.ndarray:
        """A state `(*state)` to start from."""

    @abstractmethod
    def advance(self, state: np.ndarray, frames: int) -> np.ndarray:
        """The frames `(frames, *state)` that follow `state` `(*state)`."""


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


def simulate(
    system: System,
    *,
    frames: int,
    transient: int = 0,
    seed: int = 0,
    observed: int | EllipsisType = ...,
    cache_dir: str | Path | None = None,
) -> np.ndarray:
    """One run `(frames, *state[observed])`, less its first `transient` frames.

    The run is cached in pieces, so a longer or an interrupted run continues from what is there.
    A piece is keyed by the exact state that it starts from. Chaotic runs on different hardware
    diverge, and this keeps a shared cache from joining pieces of two of them.
    """
    state = system.initial_state(np.random.default_rng(seed))
    what, fix = f"A run of {frames:,} frames of {system.name}", "Lower n_train, horizon or the number of grid points."
    refuse_if_larger(frames * state[observed].nbytes, free_memory(), what, fix)
    run = np.empty((frames, *state[observed].shape))
    key = dataclasses.asdict(system) | {"revision": system.revision, "frames": FRAMES_PER_ENTRY}
    with tqdm(total=transient + frames, desc=f"Simulating {system.name}", unit="frame", delay=2.0) as progress:
        for first in range(-transient, frames, FRAMES_PER_ENTRY):
            parameters = key | {"start": hashlib.sha256(state.tobytes()).hexdigest()}
            piece = cached_array(system.name, parameters, partial(_finite_piece, system, state), cache_dir=cache_dir)
            kept = piece[max(-first, 0) : frames - first, observed]
            run[max(first, 0) :][: len(kept)] = kept
            state = piece[-1]
            progress.update(min(FRAMES_PER_ENTRY, frames - first))
    return run


def _finite_piece(system: System, state: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        piece = system.advance(state, FRAMES_PER_ENTRY)
    if not np.isfinite(piece).all():
        raise ValueError(f"The simulation of {system} blew up. Use more grid points or more substeps.")
    return piece
