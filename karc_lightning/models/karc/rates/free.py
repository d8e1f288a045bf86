"""A field's rate with the weights of a map's readout: for each wavenumber, or for each point of a stencil."""

import itertools

import torch
from torch import Tensor

from karc_lightning.features.field_rate import FieldRate, exponentials, times
from karc_lightning.features.layouts import PeriodicLayout, StencilLayout
from karc_lightning.features.rows import Delayed, Rows
from karc_lightning.fitting.method import Readout
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.karc.rates.base import Attempt, FieldKARC, Pairs
from karc_lightning.solvers.base import Accumulator

# Beside columns of unit length. Some products of a vorticity and its velocity are sums of the others.
_DAMPING, _DAMPING_IF_SYMMETRIC = 1e-16, 1e-6
_FAINTEST_COLUMN = 1e-8
_PAIRS_PER_WEIGHT = 30
_STARTING_SOLVES = 4
_FOLLOWED = 0.01
_UNALIASED = 7 / 8  # Products alias mostly into the top eighth of the wavenumbers.


class FreeRate(FieldKARC):
    """A periodic readout's: the weights are `(wavenumbers, columns, channels)`."""

    def n_parameters(self, survey: Survey) -> int:
        design = self.new_design(survey, self.orders(survey))
        return design.n_columns(0) * design.layout.channels

    def n_pairs(self, survey: Survey) -> int:
        columns = self.new_design(survey, self.orders(survey)).n_columns(0)
        return min(survey.n_samples, max(super().n_pairs(survey), _PAIRS_PER_WEIGHT * columns))

    def solving_bytes(self, survey: Survey) -> int:
        design = self.new_design(survey, self.orders(survey))
        return 8 * design.layout.dtype.itemsize * design.layout.groups * design.n_columns(0) * self.n_pairs(survey)

    def solve(self, accumulator: Accumulator, ridge: float) -> Readout:
        return {"weights": accumulator.solve(ridge), "kept": self._resolved}

    def _band(self, pairs: Pairs, error: Tensor) -> Tensor:
        return self._numbers.abs().amax(1) <= _UNALIASED

    def _linear_terms(self, weights: Tensor) -> Tensor:
        """`(wavenumbers, channels, channels)`."""
        return weights[:, : weights.shape[2]]

    def _effect(self, rate: FieldRate, substep: int, columns: Tensor) -> Tensor:
        """In all, the columns' means along the path."""
        return columns / rate.substeps

    def _regress(self, columns: Tensor, targets: Tensor, errors: Tensor, distrust: float) -> Tensor:
        """The weights that take `columns` to `targets`, where pairs with large squared `errors` count for little."""
        sound = errors < 1e299
        floor = errors.min().maximum(1e-4 * errors.median())
        trust = (floor / errors[sound].clamp(min=floor))[:, None] ** (distrust / 4)
        rows, targets = columns[:, sound] * trust, targets[:, sound] * trust
        return self._symmetric_fit(rows, targets) if self.settings.velocity else self._scaled_fit(rows, targets)

    def _scaled_fit(self, rows: Tensor, targets: Tensor, damping: float = _DAMPING) -> Tensor:
        shared = (0, 1) if self.settings.readout == "stencil" else 1
        norms, accumulator = torch.linalg.vector_norm(rows, dim=shared, keepdim=True), self.new_accumulator()
        # Rounding noise at a wavenumber that the data never reach must not be scaled up into a feature.
        norms = norms.clamp(min=_FAINTEST_COLUMN * float(norms.max()) + 1e-300)
        rows = rows / norms
        accumulator.add(Rows(Delayed(rows[..., :-1]), rows[..., -1:], targets))
        return accumulator.solve(damping) / norms.mT

    def _symmetric_fit(self, rows: Tensor, targets: Tensor) -> Tensor:
        """Also on each pair turned by half a circle, which but for its forcing a flow does not notice.

        Without that, small phases in the weights feed the finest scales until a rollout blows up.
        """
        probe = rows.real.new_tensor([[0.3, 0.4, 0.6] + [0.2] * self.survey.n_inputs] * 2)
        probe[1, 1:3] *= -1  # A half turn reverses the velocity, and conjugates the spectra.
        plain, turned = self._pointwise(probe)[:, [0, *self._nonlinear.tolist()]]
        if not torch.allclose(plain.abs(), turned.abs()):
            return self._scaled_fit(rows, targets)
        both, constant = torch.cat([rows[..., :-1], targets], -1), rows[..., -1:]
        means = constant.mH @ both / (constant.mH @ constant).real.clamp(min=1e-300)
        both = both - constant * means
        both = torch.cat([both, both.conj() * torch.cat([(plain * turned).sign(), plain.new_ones(1)])], 1)
        weights = self._scaled_fit(both[..., :-1], both[..., -1:], _DAMPING_IF_SYMMETRIC)
        return torch.cat([weights, means[..., -1:] - means[..., :-1] @ weights], 1)

    def _first_attempt(self, weights: Tensor, pairs: Pairs) -> Attempt:
        # The trapezoid rule holds where little changes, so those pairs say where to start.
        means = (self._columns(pairs.start, pairs.inputs) + self._columns(pairs.end, pairs.inputs)) / 2
        change = self._as_targets(pairs.end - pairs.start)
        errors = change.abs().square().sum((0, 2)).square()
        for _ in range(_STARTING_SOLVES):
            weights = self._regress(means, change, errors.clamp(min=1e-300), 2)
            errors = (change - means @ self.design.layout.spread(weights)).abs().square().sum((0, 2))
        return super()._first_attempt(weights, pairs)

    def _is_followed(self, last: Attempt) -> Tensor | bool:
        """Which modes the model has about right. It would make the others ever stiffer, to be rid of them."""
        missed, size = (
            one.abs().square().sum(2).nanmedian(1).values
            for one in (last.missed, last.effects[..., : last.missed.shape[2]])
        )
        return (missed < _FOLLOWED * size)[:, None, None]

    def _proposal(self, last: Attempt, *, is_final: bool) -> Tensor:
        # A stiff mode forgets most of a change of the rate by the end of the frame, and φ₁ says how much it keeps.
        kept, linear = last.readout["kept"][:, None, None], self._linear_terms(last.readout["weights"])
        keeps = exponentials(linear * kept * self._is_followed(last))[1]
        needed = times(last.missed.nan_to_num() * kept, torch.linalg.pinv(keeps.nan_to_num()))
        # Where the model misses the next frame its path is wrong, which biases the weights towards zero. So at first
        # a pair's weight falls faster with its error than the usual inverse square.
        return self._regress(last.effects, self._as_targets(needed), last.errors, 2 if is_final else 3)


class StencilRate(FreeRate):
    """The weights are `(classes, columns, channels)`.

    Between walls the spectrum is that of the field beside its mirror images. The stiff terms that it can take in are
    those of the interior that look the same in a mirror, such as diffusion.
    """

    def _spectral_layout(self) -> PeriodicLayout:
        layout = self.design.layout
        assert isinstance(layout, StencilLayout)
        self._stencil, self._is_mirrored = layout, self.settings.boundary != "periodic"
        grid = tuple(size * (1 + self._is_mirrored) for size in layout.grid)
        return PeriodicLayout((layout.channels, *grid), self.device, len(grid))

    def build(self) -> None:
        super().build()
        self._resolved = torch.ones_like(self._resolved)
        reach = range(-self.settings.stencil_radius, self.settings.stencil_radius + 1)
        shifts = self._numbers.new_tensor(list(itertools.product(reach, repeat=len(self._stencil.grid))))
        phases = torch.pi * self._numbers[:, None] * shifts
        self._taps = phases.cos().prod(2) + 0j if self._is_mirrored else (1j * phases.sum(2)).exp()

    def n_pairs(self, survey: Survey) -> int:
        return FieldKARC.n_pairs(self, survey)

    def _to_spectra(self, frames: Tensor) -> Tensor:
        field = frames.unflatten(1, self._stencil.grid)
        for axis in range(1, field.ndim - 1) if self._is_mirrored else ():
            field = torch.cat([field, field.flip(axis)], axis)
        return self._spectral.lift(field.flatten(1, -2))

    def _to_frames(self, spectra: Tensor) -> Tensor:
        field = self._spectral.lower(spectra).unflatten(1, self._spectral.grid)
        return field[(slice(None), *map(slice, self._stencil.grid))].flatten(1, -2)

    def _columns(self, spectra: Tensor, inputs: Tensor | None) -> Tensor:
        features = self.expand(self._to_frames(spectra), inputs)
        return torch.cat([features, self.intercept.expand(*features.shape[:2], 1)], -1)

    def _as_targets(self, spectra: Tensor) -> Tensor:
        return self._stencil.lift_targets(self._to_frames(spectra))

    def _band(self, pairs: Pairs, error: Tensor) -> Tensor:
        return self._resolved if self._is_mirrored else FieldKARC._band(self, pairs, error)

    def _linear_terms(self, weights: Tensor) -> Tensor:
        by_tap = weights[len(weights) // 2, :-1].unflatten(0, (self._stencil.taps, -1))  # The interior's class.
        linear = by_tap[:, self._linear] if self._linear else by_tap.new_zeros(len(by_tap), *[weights.shape[2]] * 2)
        return torch.tensordot(self._taps, linear + 0j, 1)

    def _is_followed(self, last: Attempt) -> bool:
        return True

    def _rate(self, readout: Readout) -> FieldRate:
        linear, weights = self._linear_terms(readout["weights"]), self._stencil.spread(readout["weights"])

        def rest(spectra: Tensor, inputs: Tensor | None) -> tuple[Tensor, Tensor]:
            columns = self._columns(spectra, inputs)
            return self._to_spectra(self._stencil.lower(columns @ weights)) - times(spectra, linear), columns

        return FieldRate(linear, rest, readout["kept"], self.settings.substeps or 1)
