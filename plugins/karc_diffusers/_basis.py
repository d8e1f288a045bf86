"""The paper's forecasters: a ridge fit of hidden states to basis functions of time, blended with a line."""

from functools import partial
from typing import Any

import numpy as np
import torch

from karc_diffusers._plan import Memory, Plan
from karc_diffusers._schedule import Schedule
from karc_diffusers._scheduler import Course
from karc_lightning.bases import make_basis
from karc_lightning.support import real_number

# Chebyshev's are Spectrum's, and serve any other basis too. The rest suit a smooth model.
_SIZE_AND_RIDGE = {"chebyshev": (4, 0.1), "fourier": (4, 1e-3), "bspline": (5, 1e-4)}


class BasisForecaster:
    """Plans runs for a schedule. The other arguments are those of `enable_karc`."""

    def __init__(self, schedule: Schedule, *, basis: str = "fourier", blend: float = 0.25, **fit: Any) -> None:
        n_basis, ridge = _SIZE_AND_RIDGE.get(str(basis), _SIZE_AND_RIDGE["chebyshev"])
        period = {"period": 4.0} if basis == "fourier" else {}
        self._basis = make_basis(basis, fit.get("n_basis", n_basis), **{**period, **fit.get("basis_options", {})})
        self._ridge = real_number("ridge", fit.get("ridge", ridge))
        self._schedule, self._blend = schedule, real_number("blend", blend, allow_zero=True)
        if self._blend > 1:
            raise ValueError(f"blend is the weight of linear extrapolation, from 0 to 1, not {blend!r}.")

    def plan(self, course: Course) -> Plan:
        """The fit to the whole history needs one running sum for each column, however many steps there are."""
        design, full_steps = self._design(course.steps), self._schedule.full_steps(course.steps)
        warmup = sum(step == rank for rank, step in enumerate(full_steps))
        return Plan(full_steps, partial(Memory, design, 2 if self._blend else 0, partial(self._weigh, design), warmup))

    def _design(self, steps: int) -> np.ndarray:
        """Basis responses `(steps, columns)`, with the steps 0 to `steps` mapped to [-1, 1]. A line alone has none."""
        if self._blend == 1:
            return np.empty((steps, 0))
        responses = self._basis(torch.arange(steps, dtype=torch.float64, device="cpu") * (2 / steps) - 1).numpy()
        spans_constant = np.allclose(responses.sum(axis=1), 1)
        return responses if spans_constant else np.column_stack([np.ones(steps), responses])

    def _weigh(self, design: np.ndarray, known: list[int], step: int) -> np.ndarray:
        fit = np.linalg.solve(design[known].T @ design[known] + self._ridge * np.eye(design.shape[1]), design[step])
        line = np.ones(1)
        if len(known) > 1:
            reach = (step - known[-1]) / (known[-1] - known[-2])
            line = np.array([-reach, 1 + reach])
        return np.concatenate([(1 - self._blend) * fit, self._blend * line]) if self._blend else fit
