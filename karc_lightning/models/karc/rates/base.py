"""What all rates of a field share.

The closed-form pass finds the weights by the trapezoid rule. Further solves regress what the integrated model still
misses on the features' integrals along its own path.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from karc_lightning._memory import refuse_if_larger
from karc_lightning.features.field_rate import FieldRate, by_wavenumber, times, velocity_filters, wavenumbers
from karc_lightning.features.layouts import PeriodicLayout
from karc_lightning.features.rows import Delayed, Rows
from karc_lightning.features.scaling import Scaling
from karc_lightning.fitting.method import Passes, Readout
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.karc.design import Design
from karc_lightning.models.karc.method import KARCMethod
from karc_lightning.models.karc.windowed import MOST_WEIGHTS
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.planning import BLOCK_BYTES
from karc_lightning.solvers.qr import QRAccumulator

_SAMPLE_VALUES, _FEWEST_PAIRS = 2**16, 12
_BLOWN_UP = 2.0
_CACHED_MODES = 2**13
_WORTHWHILE_GAIN, _FINAL_SOLVES = 0.05, 3
_STEP_LENGTHS = (1.0, 0.5, 0.2)
_ABOVE_THE_FLOOR, _NEGLIGIBLE_SHARE = 10.0, 1e-3


@dataclass
class Pairs:
    """The spectra of some frames and of those that follow them, with the known inputs between."""

    start: Tensor
    end: Tensor
    inputs: Tensor | None


@dataclass
class Attempt:
    """A readout, with what it misses of each pair, and that miss's approximate derivatives by the weights."""

    readout: Readout
    missed: Tensor
    effects: Tensor

    @property
    def errors(self) -> Tensor:
        return self.missed.abs().square().sum((0, 2)).nan_to_num(math.inf).clamp(1e-300, 1e300)

    def loss(self, usual: Tensor) -> float:
        """Cauchy's, so that a few fast transients do not bend the fit."""
        return float((self.errors + usual).log().mean())


def _mixture(attempts: list[Attempt]) -> Attempt:
    """The blend of `attempts` that should miss the least, as in Anderson's acceleration.

    Their differences are exact derivatives, where the effects leave out how the nonlinear terms carry a change on.
    """
    *earlier, last = attempts
    if not earlier or not all(one.missed.isfinite().all() for one in attempts):
        return last
    missed = torch.stack([one.missed - last.missed for one in earlier] + [last.missed], -1)
    rows = torch.view_as_real(missed * (last.errors + last.errors.median()).rsqrt()[:, None, None]).mT.flatten(0, -2)
    shares = -torch.linalg.pinv(rows[:, :-1], rtol=1e-8) @ rows[:, -1]
    steps = torch.stack([one.readout["weights"] - last.readout["weights"] for one in earlier], -1)
    readout = last.readout | {"weights": last.readout["weights"] + steps @ shares.to(steps)}
    return Attempt(readout, last.missed + missed[..., :-1] @ shares.to(missed), last.effects)


class FieldKARC(KARCMethod):
    """A readout has `weights`, and which wavenumbers are `kept`. The state is integrated as its spectrum."""

    _remembered = 0
    """How many earlier attempts each solve also learns from. That pays where the weights are few."""

    @abstractmethod
    def n_parameters(self, survey: Survey) -> int:
        """The weights of one regression."""

    @abstractmethod
    def solving_bytes(self, survey: Survey) -> int: ...

    @abstractmethod
    def _effect(self, rate: FieldRate, substep: int, columns: Tensor) -> Tensor:
        """The share of an `Attempt`'s effects of one substep, at whose middle the features are `columns`."""

    @abstractmethod
    def _proposal(self, last: Attempt, *, is_final: bool) -> Tensor:
        """The change of the weights that explains the most of what `last` misses. The last few are final."""

    @property
    def extrapolates(self) -> bool:
        return self.settings.has_linear_term

    def n_columns(self, design: Design) -> int:
        return design.n_columns(0)

    def n_pairs(self, survey: Survey) -> int:
        """How many pairs of frames the further solves look at."""
        return min(survey.n_samples, max(_FEWEST_PAIRS, _SAMPLE_VALUES // survey.low.numel()))

    def plan(self, survey: Survey, scaling: Scaling) -> dict[str, Any]:
        if self.settings.velocity and (survey.low.ndim < 2 or survey.low.numel() != math.prod(survey.state_shape[-2:])):
            raise ValueError(
                f"velocity=True needs the vorticity on a 2-D grid as the only channel, but frames have shape "
                f"{survey.state_shape}. Leave it out, or pass the vorticity alone."
            )
        fix = "Lower derivatives, stencil_radius, order or n_basis."
        if (count := self.n_parameters(survey)) > MOST_WEIGHTS:
            raise ValueError(
                f"A rate takes at most {MOST_WEIGHTS:,} weights, and this model has {min(count, 10**15):,}. {fix}"
            )
        refuse_if_larger(self.solving_bytes(survey), self.memory_limit, f"A rate of {count:,} weights", fix)
        return super().plan(survey, scaling) | {"solver": "qr"}

    def new_accumulator(self) -> Accumulator:
        """One summary for each wavenumber, or for each class of a stencil's sites."""
        return super().new_accumulator() if self.settings.readout == "stencil" else QRAccumulator()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest_rate": None}

    def _spectral_layout(self) -> PeriodicLayout:
        assert isinstance(self.design.layout, PeriodicLayout)
        return self.design.layout

    def build(self) -> None:
        super().build()
        self._spectral, settings = self._spectral_layout(), self.settings
        self._numbers = wavenumbers(self._spectral.grid, self.device)
        self._resolved = self._numbers.abs().amax(1) < 1
        self._linear = range(0, self._spectral.channels * settings.n_basis * settings.has_linear_term, settings.n_basis)
        """Which of a point's features are the channels themselves."""
        grid, self._filters = self._spectral.grid, None
        if settings.velocity:
            self._filters = velocity_filters(grid, self.planned.get("aspect", grid[1] / grid[0]), self.device)
        # At each wavenumber, a velocity is a multiple of the vorticity.
        repeats = [settings.n_basis, 2 * settings.n_basis] if settings.velocity and self._linear else []
        others = [one for one in range(self.design.frame_width) if one not in (*self._linear, *repeats)]
        self._nonlinear = torch.tensor(others, dtype=torch.long, device=self.device)
        self._latest_rate: tuple[Readout, FieldRate] | None = None

    def _on_grid(self, spectra: Tensor) -> Tensor:
        """From `(..., wavenumbers)` to `(..., points)`."""
        grid = self._spectral.grid
        return torch.fft.irfftn(spectra.unflatten(-1, (*grid[:-1], -1)), grid, norm="ortho").flatten(-len(grid))

    def _nonlinear_fields(self, spectra: Tensor, inputs: Tensor | None) -> list[Tensor]:
        """Groups `(features, B, points)` of the nonlinear features, from `spectra` `(channels, B, wavenumbers)`."""
        if not len(self._nonlinear):
            return []
        if self._filters is not None:
            spectra = torch.cat([spectra, spectra * self._filters.permute(2, 1, 0)])
        fields = self._on_grid(spectra)
        if inputs is not None or len(self.side.offset):
            fields = self.side.append_to(fields.permute(1, 2, 0), inputs).permute(2, 0, 1)
        responses = self.basis(fields).movedim(-1, 1).flatten(0, 1)
        if self.design.frame_products:
            responses = self.design.frame_products[len(responses)].of_rows(responses)
        return [responses.index_select(0, self._nonlinear)]

    def _columns(self, spectra: Tensor, inputs: Tensor | None) -> Tensor:
        """The features `(groups, B, n_columns)` of states: the channels, the nonlinear ones, and the constant."""
        grid, channels = self._spectral.grid, spectra.permute(2, 1, 0)
        nonlinear = [
            torch.fft.rfftn(fields.unflatten(2, grid), grid, norm="ortho").flatten(2)
            for fields in self._nonlinear_fields(channels, inputs)
        ]
        constant = self.intercept.permute(2, 1, 0).expand(-1, spectra.shape[1], -1)
        return torch.cat([channels, *nonlinear, constant]).permute(2, 1, 0)

    def _rate(self, readout: Readout) -> FieldRate:
        """For a periodic readout, whose weights are `(wavenumbers, n_columns, channels)`.

        A readout may name its own `substeps`. One from a hybrid of format version 2 or less is marked `explicit`, and
        has its linear terms integrated like the others, as it was fitted.
        """
        operator, kept = readout["weights"], readout["kept"]
        first = 0 if "explicit" in readout else operator.shape[2]
        others = by_wavenumber(operator[:, first:])

        def rest(spectra: Tensor, inputs: Tensor | None) -> tuple[Tensor, Tensor]:
            columns = self._columns(spectra if first else spectra * kept[:, None, None], inputs)
            return times(columns[..., first:], others), columns

        substeps = int(readout.get("substeps", self.settings.substeps or 1))
        return FieldRate(operator[:, : operator.shape[2]] * bool(first), rest, kept, substeps)

    def _to_spectra(self, frames: Tensor) -> Tensor:
        return by_wavenumber(self._spectral.lift(frames))

    def _to_frames(self, spectra: Tensor) -> Tensor:
        return self._spectral.lower(spectra)

    def _as_targets(self, spectra: Tensor) -> Tensor:
        return spectra

    def _pairs(self, start: Tensor, end: Tensor, inputs: Tensor) -> Pairs:
        start, end = (self._to_spectra(self.design.layout.to_frames(one)) for one in (start, end))
        return Pairs(start, end, inputs if inputs.numel() else None)

    def accumulate(self, accumulator: Accumulator, states: Tensor, inputs: Tensor) -> None:
        block = max(1, BLOCK_BYTES // (32 * self.design.layout.groups * self.n_columns(self.design)))
        steps = (values.flatten(0, 1).split(block) for values in (states[:, :-1], states[:, 1:], inputs[:, :-1]))
        for pairs in itertools.starmap(self._pairs, zip(*steps, strict=True)):
            mean = (self._columns(pairs.start, pairs.inputs) + self._columns(pairs.end, pairs.inputs)) / 2
            accumulator.add(Rows(Delayed(mean[..., :-1]), mean[..., -1:], self._as_targets(pairs.end - pairs.start)))

    def improve(self, readout: Readout, passes: Passes, ranks: Ranks) -> Readout:
        if not self.settings.max_solves:
            return readout
        every, sample = self.survey.n_samples / self.n_pairs(self.survey), []
        counts = ranks.gather(sum(1 for _ in self._steps(passes)))
        for place, step in enumerate(self._steps(passes), sum(counts[: ranks.rank])):
            if place % every < 1:
                sample.append([part.clone() for part in step])
        start, end, inputs = map(torch.stack, zip(*ranks.concatenate(sample), strict=True))
        pairs = self._pairs(self.scaling.apply(start), self.scaling.apply(end), inputs)
        return ranks.on_first(partial(self._follow_paths, readout, pairs))

    def _steps(self, passes: Passes) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for segment in itertools.chain.from_iterable(passes()):
            for image in self.images(segment.states[None]):
                yield from zip(image[0, :-1], image[0, 1:], segment.inputs, strict=False)

    def _attempt(self, readout: Readout, pairs: Pairs) -> Attempt:
        rate, reached, effects = self._rate(readout), [], list[Tensor]()

        def add(substep: int, columns: Tensor) -> None:
            effect = self._effect(rate, substep, columns)
            effects.append(effects.pop().add_(effect) if substep else effect)

        batch = max(1, _CACHED_MODES // len(pairs.start))
        for first in range(0, pairs.start.shape[1], batch):
            inputs = None if pairs.inputs is None else pairs.inputs[first : first + batch]
            reached.append(rate.advance(pairs.start[:, first : first + batch], inputs, add))
        missed = pairs.end - torch.cat(reached, 1)
        missed[:, vector_norm(missed, dim=(0, 2)) > _BLOWN_UP * vector_norm(pairs.end, dim=(0, 2)).max()] = math.nan
        return Attempt(readout, missed, torch.cat(effects, 1))

    def _band(self, pairs: Pairs, error: Tensor) -> Tensor:
        """The wavenumbers out to the last that stands above the noise and matters beside the present `error`.

        Weights that are shared between wavenumbers can mean any growth where no data holds them down.
        """
        power = torch.maximum(*(one.abs().square().sum(2).mean(1) for one in (pairs.start, pairs.end)))
        radius, floor = self._numbers.norm(dim=1), _ABOVE_THE_FLOOR * power.quantile(0.1)
        counts = power > torch.maximum(floor, _NEGLIGIBLE_SHARE * error / len(power))
        # A simulator that removes aliases leaves a box of wavenumbers, and not a disc.
        sizes = torch.cat([self._numbers.abs(), radius[:, None]], 1)
        return (sizes <= (sizes * counts[:, None]).amax(0)).all(1) & self._resolved

    def _first_attempt(self, weights: Tensor, pairs: Pairs) -> Attempt:
        """With the closed-form `weights`, or less of them if they do worse than standing still."""
        still = (pairs.end - pairs.start).abs().square().sum((0, 2)).median()
        for share in (1.0, 0.5, 0.0):
            first = self._attempt({"weights": share * weights, "kept": self._band(pairs, still)}, pairs)
            if first.errors.median() <= still:
                break
        return first

    def _follow_paths(self, first: Readout, pairs: Pairs) -> Readout:
        last, is_final, recent = self._first_attempt(first["weights"], pairs), False, list[Attempt]()
        for left in range(self.settings.max_solves, 0, -1):
            is_final |= left <= min(_FINAL_SOLVES, self.settings.max_solves // 2)
            usual = last.errors.median()
            mixed = _mixture(
                recent := [
                    *(replace(one, effects=last.effects) for one in recent if one.missed is not last.missed),
                    last,
                ][-1 - self._remembered :]
            )
            change = mixed.readout["weights"] - last.readout["weights"] + self._proposal(mixed, is_final=is_final)
            before = last.loss(usual)
            wider = self._band(pairs, usual) | last.readout["kept"]
            for length, kept in zip(_STEP_LENGTHS, (wider, last.readout["kept"], last.readout["kept"]), strict=True):
                tried = self._attempt({"weights": last.readout["weights"] + length * change, "kept": kept}, pairs)
                if tried.loss(usual) < before + _WORTHWHILE_GAIN * is_final:
                    last = tried
                    break
            if last.loss(usual) > before - _WORTHWHILE_GAIN:
                if is_final:
                    break
                is_final = True
        return last.readout

    def rollout(self, history: Tensor, steps: int, inputs: Tensor, stages: list[Readout]) -> Tensor:
        # The exponentials cost more than a short rollout.
        if self._latest_rate is None or self._latest_rate[0] is not stages[-1]:
            self._latest_rate = stages[-1], self._rate(stages[-1])
        layout, rate, future = self.design.layout, self._latest_rate[1], []
        newest = layout.to_frames(history[:, -1])
        for step in range(steps):
            reached = rate.advance(self._to_spectra(newest), inputs[:, step] if inputs.shape[2] else None)
            future.append(newest := self.constrain(self._to_frames(reached), newest))
        return layout.to_states(torch.stack(future, 1).flatten(0, 1)).unflatten(0, (len(history), steps))
