"""A periodic field's rate with the wavenumbers tied together as a differential operator.

The rate is Σ W D φ(u), over the pointwise features φ and the partial derivatives D up to some order. So there are few
real weights W, whatever the size of the grid. With `gradients`, φ also has products with the channels' slopes.
"""

import math

import torch
from torch import Tensor

from karc_lightning.features.field_rate import FieldRate, derivative_symbols
from karc_lightning.features.layouts import PeriodicLayout
from karc_lightning.fitting.method import Readout
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.karc.design import Design
from karc_lightning.models.karc.rates.base import Attempt, FieldKARC
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.linalg import solve_shifted
from karc_lightning.solvers.relevance import relevance_precisions

_DAMPING = 1e-13  # Beside a Gram matrix of unit diagonal.


class TiedRate(FieldKARC):
    """The weights are `(derivatives, features, channels)`. The first features are the channels themselves."""

    _remembered = 8

    @property
    def n_features(self) -> int:
        return int(self._in_use[:, :-1].sum()) + bool(self.intercept[0])

    def n_parameters(self, survey: Survey) -> int:
        design = self.new_design(survey, self.orders(survey))
        assert isinstance(design.layout, PeriodicLayout)
        derivatives = math.comb((self.settings.derivatives or 0) + len(design.layout.grid), len(design.layout.grid))
        return (derivatives + self.settings.gradients) * self.n_columns(design) * design.layout.channels

    def n_columns(self, design: Design) -> int:
        assert isinstance(design.layout, PeriodicLayout)
        return design.n_columns(0) + self.settings.gradients * len(design.layout.grid) * design.layout.channels**2

    def solving_bytes(self, survey: Survey) -> int:
        design = self.new_design(survey, self.orders(survey))
        layout, width = design.layout, self.n_columns(design) * design.layout.channels
        per_mode = width * (6 * self.n_pairs(survey) * layout.channels + 3 * width)
        return 16 * layout.groups * per_mode + 48 * self.n_parameters(survey) ** 2

    def build(self) -> None:
        super().build()
        self._symbols = derivative_symbols(self._numbers, self.settings.derivatives or 0)
        plain = self.design.layout.channels + len(self._nonlinear)
        of_gradients = self.n_columns(self.design) - self.design.n_columns(0)
        self._in_use = self._numbers.new_ones(self._symbols.shape[1] + bool(of_gradients), plain + of_gradients + 1)
        self._in_use[1:, -1] = 0  # The constant has no derivatives.
        if of_gradients:
            # A squared gradient lifts the whole field, and simulators often take that out. So its mean is a term too.
            self._symbols = torch.cat([self._symbols, ~self._numbers.any(1, keepdim=True)], 1)
            self._in_use[-1, :plain] = 0
            self._slopes = 1j * self._numbers.T * self._resolved

    def _nonlinear_fields(self, spectra: Tensor, inputs: Tensor | None) -> list[Tensor]:
        fields = super()._nonlinear_fields(spectra, inputs)
        if not self.settings.gradients:
            return fields
        # These are the products of two values or slopes that no derivative of a pointwise product makes.
        slopes = self._on_grid(spectra[:, None] * self._slopes[:, None])
        for channel, slope in enumerate(slopes):
            fields.append((slopes[channel:] * slope).flatten(0, 1))
        for channel, value in enumerate(self._on_grid(spectra[:-1]) if len(spectra) > 1 else ()):
            fields.append((slopes[channel + 1 :] * value).flatten(0, 1))
        return fields

    def _tied(self, gram: Tensor, cross: Tensor, kept: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From each wavenumber's normal equations, those of the real weights with a unit diagonal, and their scale."""
        symbols = self._symbols[kept]
        reach = symbols.abs().amax(0).clamp(min=1e-300)
        symbols = symbols / reach
        products = (symbols.conj()[:, :, None] * symbols[:, None]).flatten(1)
        tied = (products.T @ gram[kept].flatten(1)).real.reshape(len(reach), len(reach), *gram.shape[1:])
        in_use = self._in_use.repeat_interleave(gram.shape[1] // self._in_use.shape[1], 1).reshape(-1, 1)
        tied = tied.transpose(1, 2).flatten(2).flatten(0, 1) * in_use * in_use.T
        # A feature that is only rounding noise must not be scaled up to look like one that counts.
        norms = tied.diagonal().clamp(min=1e-24 * float(tied.diagonal().max()) + 1e-300).sqrt()[:, None]
        moments = (symbols.mH @ cross[kept].flatten(1)).real.reshape(len(tied), -1) * in_use
        return tied / norms / norms.T, moments / norms, norms * reach.repeat_interleave(gram.shape[1])[:, None]

    def solve(self, accumulator: Accumulator, ridge: float) -> Readout:
        factor, kept = accumulator.state()["factor"], self._resolved
        gram, moments, scale = self._tied(factor.mH @ factor, accumulator.cross(), kept)
        weights = solve_shifted(gram, moments, _DAMPING + ridge / max(accumulator.scale(), 1e-300)) / scale
        return {"weights": weights.unflatten(0, (self._symbols.shape[1], -1)), "kept": kept}

    def _rate(self, readout: Readout) -> FieldRate:
        operator = torch.tensordot(self._symbols, readout["weights"].to(self._symbols), 1)
        return super()._rate(readout | {"weights": operator})

    def _effect(self, rate: FieldRate, substep: int, columns: Tensor) -> Tensor:
        """`(wavenumbers, pairs, features, channel that the rate acts on, channel that changes)`."""
        return columns[..., None, None] * rate.effect(substep)[:, None, None]

    def _proposal(self, last: Attempt, *, is_final: bool) -> Tensor:
        errors, weights = last.errors, last.readout["weights"]
        usual = errors.median()
        trust = (errors + usual).rsqrt()[:, None]
        sound = errors < 1e299
        rows = (last.effects[:, sound].flatten(2, 3).mT * trust[sound, None]).flatten(1, 2)
        targets = (last.missed[:, sound] * trust[sound]).flatten(1)[..., None]
        gram, moments, scale = self._tied(rows.mH @ rows, rows.mH @ targets, last.readout["kept"])
        present, precision = weights.reshape(-1, 1) * scale, torch.zeros_like(scale)
        if is_final:
            # Weights that the data cannot tell from zero are held there. A pair counts as one observation, since
            # what a model misses is alike all over the grid.
            precision = relevance_precisions(gram, moments[:, 0], present[:, 0], precision[:, 0])[:, None]
        change = solve_shifted(gram + precision[:, 0].diag(), moments - precision * present, _DAMPING)
        return (change / scale).view_as(weights)
