"""The profiles of format version 1, which forecast hidden states by their Gram matrix G[s, t] = ⟨h_s, h_t⟩.

The ridge forecast of h_t from the earlier full steps S has the weights w = (G_SS + λI)⁻¹ G_St.
"""

from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from karc_diffusers._plan import Memory, Plan
from karc_diffusers._schedule import search
from karc_diffusers._scheduler import interpolation


def plan(gram: np.ndarray, full_steps: list[int], ridge: float) -> Plan:
    def weigh(known: list[int], step: int) -> np.ndarray:
        return np.linalg.solve(gram[np.ix_(known, known)] + ridge * np.eye(len(known)), gram[known, step])

    return Plan(full_steps, partial(Memory, np.empty((len(gram), 0)), len(full_steps), weigh))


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


def resample(gram: np.ndarray, sigmas: np.ndarray, new_sigmas: np.ndarray) -> np.ndarray:
    """The Gram matrix of hidden states at `new_sigmas`."""
    mixing = interpolation(sigmas, new_sigmas, "sigmas")
    if not gram.all():
        raise ValueError(
            "This pipeline changed transformers during calibration, so its profile cannot adapt to other sigmas. "
            "Calibrate it again."
        )
    return mixing @ gram @ mixing.T
