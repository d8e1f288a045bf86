"""What follows from the Gram matrix of a run's states: a search for its schedule, and the matrix at other sigmas.

The weights here are those of the profiles of format version 1, whose states are hidden states. With G[s, t] =
⟨h_s, h_t⟩, the ridge forecast of h_t from the earlier full steps S has the weights w = (G_SS + λI)⁻¹ G_St.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_triangular

Costs = Callable[[list[list[int]]], list[float]]
"""Gives the cost of each of several schedules."""

MAX_STEPS = 200
"""The search for a schedule takes seconds at this length, and grows with its fourth power."""


def check_length(steps: int) -> None:
    if steps > MAX_STEPS:
        raise ValueError(f"Calibration handles up to {MAX_STEPS} steps, not {steps}. Leave out passes and profile.")


def schedule_cost(gram: np.ndarray, step_sizes: np.ndarray, full_steps: list[int], ridge: float) -> float:
    """Σ |Δσ_t| · ‖forecast error at t‖ over the skipped steps, for sorted `full_steps` that start with 0."""
    # Row k of L⁻¹G is what the k-th full step adds to the ones before it, so one factor serves every step.
    rows = gram[full_steps]
    factor = np.linalg.cholesky(rows[:, full_steps] + ridge * np.eye(len(full_steps)))
    explained = solve_triangular(factor, rows, lower=True, check_finite=False) ** 2
    earlier = np.array(full_steps)[:, None] < np.arange(len(gram))
    errors = np.sqrt(np.maximum(gram.diagonal() - (explained * earlier).sum(axis=0), 0))
    errors[full_steps] = 0
    return float(errors @ step_sizes)


def best_schedule(gram: np.ndarray, sigmas: np.ndarray, budget: int, ridge: float, warmup: int = 1) -> list[int]:
    """What `search` finds by `schedule_cost`; `sigmas` is `(steps + 1,)`."""
    sizes = np.abs(np.diff(sigmas))
    return search(lambda tried: [schedule_cost(gram, sizes, one, ridge) for one in tried], len(gram), budget, warmup)


def search(costs: Costs, steps: int, budget: int, warmup: int) -> list[int]:
    """The `budget` full steps of least cost that a local search finds, the first `warmup` steps among them."""

    def least(schedules: list[list[int]]) -> tuple[float, list[int]]:
        return min(zip(costs(schedules), schedules, strict=True))

    def descend(schedule: list[int]) -> tuple[float, list[int]]:
        best, previous = least([schedule]), None
        while best != previous:
            previous = best
            for rank in range(warmup, budget):
                best = min(best, least(moves(best[1], rank, steps)))
        return best

    # Starts that crowd the full steps early, spread them evenly, and crowd them late.
    ranks = np.arange(budget)
    progress = np.maximum(ranks - warmup + 1, 0) / (budget - warmup + 1)
    starts = (ranks + ((steps - budget) * progress**power).astype(int) for power in (2, 1, 0.5))
    return min(descend(start.tolist()) for start in starts)[1]


def moves(schedule: list[int], rank: int, steps: int) -> list[list[int]]:
    """Schedules with the full step at `rank` anywhere else, or with it and those after it shifted by one."""
    others = schedule[:rank] + schedule[rank + 1 :]
    moved = [sorted([*others, step]) for step in range(steps) if step not in schedule]
    for shift in (-1, 1):
        if schedule[rank] + shift > schedule[rank - 1] and schedule[-1] + shift < steps:
            moved.append(schedule[:rank] + [step + shift for step in schedule[rank:]])
    return moved


def same_sigmas(first: np.ndarray, second: np.ndarray) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=0, atol=1e-5)


def resample(gram: np.ndarray, sigmas: np.ndarray, new_sigmas: np.ndarray) -> np.ndarray:
    """The Gram matrix of hidden states at `new_sigmas`."""
    interpolation = _interpolation(sigmas, new_sigmas, "sigmas")
    if not gram.all():
        raise ValueError(
            "This pipeline changed transformers during calibration, so its profile cannot adapt to other sigmas. "
            "Calibrate it again."
        )
    return interpolation @ gram @ interpolation.T


def path_map(times: np.ndarray, response: np.ndarray, new_times: np.ndarray) -> np.ndarray:
    """Gives a run's first latent and outputs at `new_times` from those at `times`, where it has this `response`."""
    interpolation = _interpolation(times, new_times, "timesteps")
    return np.vstack([interpolation[0] @ response[:-1], np.pad(interpolation, ((0, 0), (1, 0)))])


def _interpolation(levels: np.ndarray, new_levels: np.ndarray, name: str) -> np.ndarray:
    """`(new steps, steps)`, for a state that is a smooth function of the noise level.

    Both arrays hold one level for each step and the one the run ends at.
    """
    known, wanted = levels[:-1], new_levels[:-1]
    if (np.diff(known) >= 0).any() or (np.diff(wanted) > 0).any():
        raise ValueError(f"A profile adapts only between falling {name}. Calibrate with the {name} of this call.")
    if wanted[0] > 2 * known[0] - known[1] or wanted[-1] < levels[-1]:
        raise ValueError(
            f"This call's {name} run from {wanted[0]:.4g} to {wanted[-1]:.3g}, but calibration saw only "
            f"{known[0]:.4g} to {levels[-1]:.3g}. Calibrate on calls that cover the whole range."
        )
    return CubicSpline(-known, np.eye(len(known)), bc_type="natural")(-wanted)
