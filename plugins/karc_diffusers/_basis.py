"""Forecasts by ridge regression on basis functions of time, blended with linear extrapolation."""

from collections import deque
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from karc_diffusers._plan import Plan, weighted_sum
from karc_diffusers._schedule import Schedule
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
# What an option that is left out means, once any other is given.
_BASIS, _BLEND = "fourier", 0.25
# With none given: the best worst case over smooth and rough models, by karc_bench.small_flux.defaults.
SAFE_DEFAULT: dict[str, Any] = {"ridge": 0.3, "blend": 0.25, "trust": 0.7, "correction": 0.65}


class BasisForecaster:
    """Plans runs for a basis and a schedule. The arguments are those of `enable_karc`, and `BasisMemory`'s."""

    def __init__(
        self,
        schedule: Schedule,
        *,
        basis: str | None = None,
        n_basis: int | None = None,
        basis_options: Mapping[str, Any] | None = None,
        ridge: float | None = None,
        blend: float | None = None,
        trust: float = 0.0,
        correction: float = 0.0,
    ) -> None:
        basis = _BASIS if basis is None else basis
        defaults = _DEFAULTS.get(str(basis), _DEFAULTS["chebyshev"])
        options = {**defaults.options, **(basis_options or {})}
        self._basis = make_basis(basis, defaults.n_basis if n_basis is None else n_basis, **options)
        self._ridge = real_number("ridge", defaults.ridge if ridge is None else ridge)
        self._blend = real_number("blend", _BLEND if blend is None else blend, allow_zero=True)
        if self._blend > 1:
            raise ValueError(f"blend is the weight of linear extrapolation, from 0 to 1, not {blend!r}.")
        self._schedule, self._safeguards = schedule, {"trust": trust, "correction": correction}

    def plan(self, sigmas: Sequence[float]) -> Plan:
        steps, sizes = len(sigmas) - 1, np.abs(np.diff(sigmas))
        full_steps = self._schedule.full_steps(steps)
        settings = {"ridge": self._ridge, "blend": self._blend, **self._safeguards}
        return Plan(
            full_steps=set(full_steps),
            new_memory=partial(BasisMemory, self._design(steps), sizes, full_steps, **settings),
            min_history=sum(step == rank for rank, step in enumerate(full_steps)),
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

    A line is the better forecast of a smooth model, and the worse of a rough one. So up to `trust` is added to `blend`,
    for each image, as far as its last moves kept their direction. That number stays on the device.

    A full step also shows what the forecasts before it missed. The share `correction` of that, weighted by the steps'
    `sizes` `(steps,)`, is added to the forecasts up to the next of `full_steps`, which takes the latent back on course.
    """

    def __init__(
        self,
        design: np.ndarray,
        sizes: np.ndarray,
        full_steps: list[int],
        *,
        ridge: float,
        blend: float,
        trust: float,
        correction: float,
    ) -> None:
        self._design, self._sizes, self._full_steps = design, sizes, full_steps
        self._least_blend, self._trust, self._correction = blend, trust, correction
        self._blend: Any = blend
        self._straightness: Any = 0.0
        self._gram = ridge * np.eye(design.shape[1])
        self._sums: list[Tensor] = []
        self._latest: deque[tuple[int, Tensor]] = deque(maxlen=2 if blend > 0 else 0)
        self._amends: list[Tensor] = []
        self._dtype = torch.float32

    def record(self, step: int, hidden: Tensor) -> None:
        self._dtype = hidden.dtype
        self._amends = self._missed(step, hidden) if self._correction and self._latest else []
        if self._trust and len(self._latest) == 2:
            (_, before), (_, last) = self._latest
            self._straightness = (self._straightness + _cosine(before, last, hidden)) / 2
            self._blend = self._least_blend + self._trust * self._straightness.clamp(min=0) ** 2
        self._latest.append((step, hidden))
        if self._least_blend == 1:
            return
        responses = self._design[step]
        self._gram += np.outer(responses, responses)
        precise = hidden.to(torch.promote_types(hidden.dtype, torch.float32))
        self._sums = self._sums or [torch.zeros_like(precise) for _ in responses]
        for total, response in zip(self._sums, responses.tolist(), strict=True):
            total.add_(precise, alpha=response)

    def forecast(self, step: int) -> Tensor:
        weights = self._blended(*self._weights(step)) + [1.0] * len(self._amends)
        return weighted_sum(weights, [*self._held(), *self._amends], self._dtype)

    def _held(self) -> list[Tensor]:
        return [*self._sums, *(hidden for _, hidden in self._latest)]

    def _weights(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Those of the ridge fit on the sums, and those of the line on the latest states."""
        fit = np.linalg.solve(self._gram, self._design[step])[: len(self._sums)]
        if len(self._latest) < 2:
            return fit, np.ones(len(self._latest))
        (before, _), (last, _) = self._latest
        reach = (step - last) / (last - before)
        return fit, np.array([-reach, 1 + reach])

    def _blended(self, fit: np.ndarray, line: np.ndarray) -> list[Any]:
        rest = 1 - self._blend
        return [rest * weight for weight in fit.tolist()] + [self._blend * weight for weight in line.tolist()]

    def _missed(self, step: int, hidden: Tensor) -> list[Tensor]:
        """What to add to each forecast after `step`, taking a parabola through the last three states as the truth."""
        times = np.array([*(time for time, _ in self._latest), step]) - step
        skipped = np.arange(times[-2] + 1, 0)
        behind = self._sizes[step + skipped]
        ahead = self._sizes[step + 1 : next((full for full in self._full_steps if full > step), None)]
        if not (behind.any() and ahead.any()):
            return []
        # A short stretch makes up only for part of a long one: a state pushed far would leave what the head knows.
        shares = behind * self._correction / max(ahead.sum(), behind.sum() / 2)
        fits, lines = zip(*map(self._weights, step + skipped), strict=True)
        weights = [*self._blended(-shares @ np.array(fits), -shares @ np.array(lines)), 0.0]
        parabola = np.linalg.solve(np.vander(times).T, shares @ np.vander(skipped, len(times))).tolist()
        weights[-len(times) :] = [given + true for given, true in zip(weights[-len(times) :], parabola, strict=True)]
        return [weighted_sum(weights, [*self._held(), hidden], torch.promote_types(hidden.dtype, torch.float32))]


def _cosine(first: Tensor, second: Tensor, third: Tensor) -> Tensor:
    """`(batch, 1, ...)`: the cosine of the angle between two moves, for each image."""
    middle = second.to(torch.promote_types(second.dtype, torch.float32))
    before, after = (move.reshape(len(move), -1) for move in (middle - first, third - middle))
    lengths = before.norm(dim=1) * after.norm(dim=1)
    return (torch.linalg.vecdot(before, after) / lengths.clamp(min=1e-30)).view(-1, *[1] * (second.ndim - 1))
