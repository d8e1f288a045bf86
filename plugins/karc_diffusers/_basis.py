"""The paper's forecasters: a ridge fit of hidden states to basis functions of time, blended with a line."""

from collections import deque
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from karc_diffusers._plan import Plan, weighted_sum
from karc_diffusers._schedule import Schedule
from karc_diffusers._scheduler import Course
from karc_lightning.bases import make_basis
from karc_lightning.support import real_number


class _Defaults(NamedTuple):
    n_basis: int
    ridge: float
    options: Mapping[str, Any]


# Chebyshev's are Spectrum's, and serve any other basis too. The rest suit a smooth model.
_DEFAULTS = {
    "chebyshev": _Defaults(4, 0.1, {}),
    "fourier": _Defaults(4, 1e-3, {"period": 4.0}),
    "bspline": _Defaults(5, 1e-4, {}),
}
_BASIS, _BLEND = "fourier", 0.25


class BasisForecaster:
    """Plans runs for a basis and a schedule. The arguments are those of `enable_karc`."""

    def __init__(
        self,
        schedule: Schedule,
        *,
        basis: str | None = None,
        n_basis: int | None = None,
        basis_options: Mapping[str, Any] | None = None,
        ridge: float | None = None,
        blend: float | None = None,
    ) -> None:
        basis = _BASIS if basis is None else basis
        defaults = _DEFAULTS.get(str(basis), _DEFAULTS["chebyshev"])
        options = {**defaults.options, **(basis_options or {})}
        self._basis = make_basis(basis, defaults.n_basis if n_basis is None else n_basis, **options)
        self._ridge = real_number("ridge", defaults.ridge if ridge is None else ridge)
        self._blend = real_number("blend", _BLEND if blend is None else blend, allow_zero=True)
        if self._blend > 1:
            raise ValueError(f"blend is the weight of linear extrapolation, from 0 to 1, not {blend!r}.")
        self._schedule = schedule

    def plan(self, course: Course) -> Plan:
        steps = len(course.sigmas) - 1
        design, full_steps = self._design(steps), self._schedule.full_steps(steps)
        return Plan(
            full_steps=set(full_steps),
            new_memory=partial(BasisMemory, design, ridge=self._ridge, blend=self._blend),
            min_history=sum(step == rank for rank, step in enumerate(full_steps)),
            states_held=design.shape[1] * (self._blend < 1) + 2 * (self._blend > 0),
        )

    def _design(self, steps: int) -> np.ndarray:
        """Basis responses `(steps, columns)`, with the steps 0 to `steps` mapped to [-1, 1]."""
        times = torch.arange(steps, dtype=torch.float64, device="cpu") * (2 / steps) - 1
        responses = self._basis(times).numpy()
        spans_constant = np.allclose(responses.sum(axis=1), 1)
        return responses if spans_constant else np.column_stack([np.ones(steps), responses])


class BasisMemory:
    """One running sum Σ ψ_j(t) h_t per column of `design` `(steps, columns)`, and the last two states.

    The ridge fit to the whole history needs no more, so memory does not grow with the number of steps.
    """

    def __init__(self, design: np.ndarray, *, ridge: float, blend: float) -> None:
        self._design, self._blend = design, blend
        self._gram = ridge * np.eye(design.shape[1])
        self._sums: list[Tensor] = []
        self._latest: deque[tuple[int, Tensor]] = deque(maxlen=2 if blend > 0 else 0)
        self._dtype = torch.float32

    def record(self, step: int, hidden: Tensor) -> None:
        self._dtype = hidden.dtype
        self._latest.append((step, hidden))
        if self._blend == 1:
            return
        responses = self._design[step]
        self._gram += np.outer(responses, responses)
        precise = hidden.to(torch.promote_types(hidden.dtype, torch.float32))
        self._sums = self._sums or [torch.zeros_like(precise) for _ in responses]
        for total, response in zip(self._sums, responses.tolist(), strict=True):
            total.add_(precise, alpha=response)

    def forecast(self, step: int) -> Tensor:
        fit = np.linalg.solve(self._gram, self._design[step])[: len(self._sums)]
        line = np.ones(len(self._latest))
        if len(self._latest) == 2:
            (before, _), (last, _) = self._latest
            reach = (step - last) / (last - before)
            line = np.array([-reach, 1 + reach])
        weights = np.concatenate([(1 - self._blend) * fit, self._blend * line]).tolist()
        return weighted_sum(weights, [*self._sums, *(hidden for _, hidden in self._latest)], self._dtype)
