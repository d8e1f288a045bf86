"""KARC for a periodic field's rate of change, with the wavenumbers tied together as a differential operator.

The rate is Σ W D φ(u), over the pointwise features φ and the partial derivatives D up to some order. So there are few
real weights W, whatever the size of the grid. The closed-form pass finds them by the trapezoid rule. Further solves
regress what the integrated model still misses on the features' integrals along its own path.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from karc_lightning._memory import refuse_if_larger
from karc_lightning.evaluation.score import Judge
from karc_lightning.features.field_rate import FieldRate, derivative_symbols, wavenumbers
from karc_lightning.features.layouts import PeriodicLayout
from karc_lightning.features.rows import Delayed, Rows
from karc_lightning.features.scaling import Scaling
from karc_lightning.fitting.method import Passes, Readout
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.karc.method import KARCMethod
from karc_lightning.models.karc.windowed import MOST_WEIGHTS
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.linalg import solve_shifted
from karc_lightning.solvers.planning import BLOCK_BYTES
from karc_lightning.solvers.qr import QRAccumulator
from karc_lightning.solvers.relevance import relevance_precisions

_SAMPLE_VALUES, _FEWEST_PAIRS = 2**16, 12
_DAMPING = 1e-13  # Beside a Gram matrix of unit diagonal.
_ABOVE_THE_FLOOR, _NEGLIGIBLE_SHARE = 10.0, 1e-3
_WORTHWHILE_GAIN = 0.05
_STEP_LENGTHS = (1.0, 0.5, 0.2)


@dataclass
class _Pairs:
    """The spectra of some frames and of those that follow them, with the known inputs between."""

    start: Tensor
    end: Tensor
    inputs: Tensor | None


@dataclass
class _Attempt:
    """A readout, with what it misses of each pair, and that miss's approximate derivatives by the operator."""

    readout: Readout
    missed: Tensor
    effects: Tensor
    """`(wavenumbers, pairs, features, channel that the rate acts on, channel that changes)`."""

    @property
    def errors(self) -> Tensor:
        return torch.view_as_real(self.missed).square().sum((0, 2, 3)).nan_to_num(math.inf).clamp(1e-300, 1e300)

    def loss(self, usual: Tensor) -> float:
        """Cauchy's, so that a few fast transients do not bend the fit."""
        return float((self.errors + usual).log().mean())


class FieldKARC(KARCMethod):
    """Its readout is `weights` `(derivatives, features, channels)`, and which wavenumbers are `kept`."""

    @property
    def needs_validation(self) -> bool:
        return False

    @property
    def is_refined(self) -> bool:
        return True

    @property
    def extrapolates(self) -> bool:
        return self.settings.has_linear_term

    @property
    def n_features(self) -> int:
        return self._symbols.shape[1] * (self.design.layout.channels + len(self._nonlinear)) + bool(self.intercept[0])

    def n_parameters(self, survey: Survey) -> int:
        design = self.new_design(survey, self.orders(survey))
        assert isinstance(design.layout, PeriodicLayout)
        derivatives = math.comb((self.settings.derivatives or 0) + len(design.layout.grid), len(design.layout.grid))
        return derivatives * design.n_columns(0) * design.layout.channels

    @staticmethod
    def n_pairs(survey: Survey) -> int:
        """How many pairs of frames the further solves look at."""
        return min(survey.n_samples, max(_FEWEST_PAIRS, _SAMPLE_VALUES // survey.low.numel()))

    def solving_bytes(self, survey: Survey) -> int:
        design = self.new_design(survey, self.orders(survey))
        layout, width = design.layout, design.n_columns(0) * design.layout.channels
        per_mode = width * (6 * self.n_pairs(survey) * layout.channels + 3 * width)
        return 16 * layout.groups * per_mode + 48 * self.n_parameters(survey) ** 2

    def plan(self, survey: Survey, scaling: Scaling) -> dict[str, Any]:
        fix = "Lower derivatives, order or n_basis."
        if (count := self.n_parameters(survey)) > MOST_WEIGHTS:
            raise ValueError(
                f"A rate takes at most {MOST_WEIGHTS:,} weights, and this model has {min(count, 10**15):,}. {fix}"
            )
        refuse_if_larger(self.solving_bytes(survey), self.memory_limit, f"A rate of {count:,} weights", fix)
        return super().plan(survey, scaling) | {"solver": "qr"}

    def build(self) -> None:
        super().build()
        layout, settings = self.design.layout, self.settings
        assert isinstance(layout, PeriodicLayout)
        self._numbers = wavenumbers(layout.grid, self.device)
        self._symbols = derivative_symbols(self._numbers, settings.derivatives or 0)
        linear = range(0, layout.channels * settings.n_basis * settings.has_linear_term, settings.n_basis)
        columns = [column for column in range(self.design.frame_width) if column not in linear]
        self._nonlinear = torch.tensor(columns, dtype=torch.long, device=self.device)

    def _features(self, spectra: Tensor, inputs: Tensor | None) -> Tensor:
        """The spectra of all the features but the channels themselves. The last is the constant."""
        layout = self.design.layout
        responses = self._pointwise(self.side.append_to(layout.lower(spectra), inputs))
        constant = self.intercept.expand(-1, spectra.shape[1], 1)
        if not len(self._nonlinear):
            return constant
        return torch.cat([layout.lift(responses.index_select(-1, self._nonlinear)), constant], -1)

    def _pairs(self, start: Tensor, end: Tensor, inputs: Tensor) -> _Pairs:
        layout = self.design.layout
        start, end = (layout.lift(layout.to_frames(one)) for one in (start, end))
        return _Pairs(start, end, inputs if inputs.numel() else None)

    # The closed-form pass: one summary for each wavenumber, tied together in the solve.

    def new_accumulator(self) -> Accumulator:
        return QRAccumulator()

    def accumulate(self, accumulator: Accumulator, states: Tensor, inputs: Tensor) -> None:
        block = max(1, BLOCK_BYTES // (32 * self.design.layout.groups * self.design.n_columns(0)))
        steps = (values.flatten(0, 1).split(block) for values in (states[:, :-1], states[:, 1:], inputs[:, :-1]))
        for pairs in itertools.starmap(self._pairs, zip(*steps, strict=True)):
            ends = [torch.cat([one, self._features(one, pairs.inputs)], -1) for one in (pairs.start, pairs.end)]
            features = (ends[0] + ends[1]) / 2
            accumulator.add(Rows(Delayed(features[..., :-1]), features[..., -1:], pairs.end - pairs.start))

    def _tied(self, gram: Tensor, cross: Tensor, kept: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From each wavenumber's normal equations, those of the real weights with a unit diagonal, and their scale."""
        symbols = self._symbols[kept]
        reach = symbols.abs().amax(0).clamp(min=1e-300)
        symbols = symbols / reach
        products = (symbols.conj()[:, :, None] * symbols[:, None]).flatten(1)
        tied = (products.T @ gram[kept].flatten(1)).real.reshape(len(reach), len(reach), *gram.shape[1:])
        tied = tied.transpose(1, 2).flatten(2).flatten(0, 1)
        # A feature that is only rounding noise must not be scaled up to look like one that counts.
        norms = tied.diagonal().clamp(min=1e-24 * float(tied.diagonal().max()) + 1e-300).sqrt()[:, None]
        moments = (symbols.mH @ cross[kept].flatten(1)).real.reshape(len(tied), -1)
        return tied / norms / norms.T, moments / norms, norms * reach.repeat_interleave(gram.shape[1])[:, None]

    def solve(self, accumulator: Accumulator, ridge: float) -> Readout:
        factor, kept = accumulator.state()["factor"], self._numbers.abs().amax(1) < 1
        gram, moments, scale = self._tied(factor.mH @ factor, accumulator.cross(), kept)
        weights = solve_shifted(gram, moments, _DAMPING + ridge / max(accumulator.scale(), 1e-300)) / scale
        return {"weights": weights.unflatten(0, (self._symbols.shape[1], -1)), "kept": kept}

    # Further solves, along the model's own path.

    def improve(
        self,
        readouts: tuple[Readout, Readout],
        ridge: float,
        passes: tuple[Passes, Passes],
        judge: Judge | None,
        ranks: Ranks,
    ) -> Readout:
        if not self.settings.max_solves:
            return readouts[1]
        every, sample = self.survey.n_samples / self.n_pairs(self.survey), []
        counts = ranks.gather(sum(1 for _ in self._steps(passes[1])))
        for place, step in enumerate(self._steps(passes[1]), sum(counts[: ranks.rank])):
            if place % every < 1:
                sample.append([part.clone() for part in step])
        start, end, inputs = map(torch.stack, zip(*ranks.concatenate(sample), strict=True))
        pairs = self._pairs(self.scaling.apply(start), self.scaling.apply(end), inputs)
        return ranks.on_first(partial(self._follow_paths, readouts[1], pairs))

    def _steps(self, passes: Passes) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for segment in itertools.chain.from_iterable(passes()):
            for image in self.images(segment.states[None]):
                yield from zip(image[0, :-1], image[0, 1:], segment.inputs, strict=False)

    def _rate(self, readout: Readout) -> FieldRate:
        operator = torch.tensordot(self._symbols, readout["weights"].to(self._symbols), 1)
        return FieldRate(operator, readout["kept"], self.settings.substeps or 1)

    def _attempt(self, readout: Readout, pairs: _Pairs) -> _Attempt:
        _, features, channels = readout["weights"].shape
        effects = pairs.start.new_zeros(*pairs.start.shape[:2], features, channels, channels)

        def add(seen: Tensor, effect: Tensor) -> None:
            effects.addcmul_(seen[..., None, None], effect[:, None, None])

        reached = self._rate(readout).advance(pairs.start, partial(self._features, inputs=pairs.inputs), add)
        return _Attempt(readout, pairs.end - reached, effects)

    def _band(self, pairs: _Pairs, error: Tensor) -> Tensor:
        """The wavenumbers out to the last that stands above the noise and matters beside the present `error`.

        A polynomial in the wavenumber grows without bound where no data holds it down.
        """
        power = torch.maximum(*(one.abs().square().sum(2).mean(1) for one in (pairs.start, pairs.end)))
        radius, floor = self._numbers.norm(dim=1), _ABOVE_THE_FLOOR * power.quantile(0.1)
        counts = power > torch.maximum(floor, _NEGLIGIBLE_SHARE * error / len(power))
        return (radius <= (radius * counts).max()) & (self._numbers.abs().amax(1) < 1)

    def _proposal(self, last: _Attempt, *, is_sparse: bool) -> Tensor:
        """The change of the weights that explains the most of what `last` misses."""
        errors, weights = last.errors, last.readout["weights"]
        usual = errors.median()
        trust = (errors + usual).rsqrt()[:, None]
        sound = errors < 1e299
        rows = (last.effects[:, sound].flatten(2, 3).mT * trust[sound, None]).flatten(1, 2)
        targets = (last.missed[:, sound] * trust[sound]).flatten(1)[..., None]
        gram, moments, scale = self._tied(rows.mH @ rows, rows.mH @ targets, last.readout["kept"])
        present, precision = weights.reshape(-1, 1) * scale, torch.zeros_like(scale)
        if is_sparse:  # A pair counts as one observation: what a model misses is alike all over the grid.
            precision = relevance_precisions(gram, moments[:, 0], present[:, 0], precision[:, 0])[:, None]
        change = solve_shifted(gram + precision[:, 0].diag(), moments - precision * present, _DAMPING)
        return (change / scale).view_as(weights)

    def _follow_paths(self, first: Readout, pairs: _Pairs) -> Readout:
        still = (pairs.end - pairs.start).abs().square().sum((0, 2)).median()
        weights, kept = first["weights"], self._band(pairs, still)
        last = self._attempt({"weights": weights, "kept": kept}, pairs)
        for share in (0.5, 0.0):
            if not last.errors.median() <= still:
                last = self._attempt({"weights": share * weights, "kept": kept}, pairs)
        is_sparse = False
        for _ in range(self.settings.max_solves):
            usual = last.errors.median()
            change, before = self._proposal(last, is_sparse=is_sparse), last.loss(usual)
            wider = self._band(pairs, usual) | last.readout["kept"]
            for length, kept in zip(_STEP_LENGTHS, (wider, last.readout["kept"], last.readout["kept"]), strict=True):
                tried = self._attempt({"weights": last.readout["weights"] + length * change, "kept": kept}, pairs)
                if tried.loss(usual) < before + _WORTHWHILE_GAIN * is_sparse:
                    last = tried
                    break
            if last.loss(usual) > before - _WORTHWHILE_GAIN:
                if is_sparse:
                    break
                is_sparse = True
        return last.readout

    # Forecasting.

    def rollout(self, history: Tensor, steps: int, inputs: Tensor, stages: list[Readout]) -> Tensor:
        layout, rate, future = self.design.layout, self._rate(stages[-1]), []
        newest = layout.to_frames(history[:, -1])
        for step in range(steps):
            features = partial(self._features, inputs=inputs[:, step] if inputs.shape[2] else None)
            future.append(newest := self.constrain(layout.lower(rate.advance(layout.lift(newest), features)), newest))
        return layout.to_states(torch.stack(future, 1).flatten(0, 1)).unflatten(0, (len(history), steps))
