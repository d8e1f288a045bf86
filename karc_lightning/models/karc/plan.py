"""From KARC's settings and a survey of the data to the parts that the method uses."""

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from karc_lightning.bases.base import Basis, is_alike, specimen
from karc_lightning.features.layouts import DenseLayout, GridLayout, PeriodicLayout, StencilLayout
from karc_lightning.features.scaling import Scaling, looks_like_a_field
from karc_lightning.features.symmetry import symmetric_images
from karc_lightning.fitting.directions import principal_components
from karc_lightning.fitting.method import Method, Passes
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.karc.design import Constraints, Design, SideCoordinates
from karc_lightning.models.karc.settings import KARCSettings
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.dual import DualAccumulator
from karc_lightning.solvers.planning import Problem, choose_solver
from karc_lightning.solvers.pooled import PooledAccumulator
from karc_lightning.solvers.primal import PrimalAccumulator
from karc_lightning.solvers.qr import QRAccumulator

_AUTO_ORDER_2_UP_TO_FEATURES = 2500
_SHORTEST_CLOSED_GRID = 17
_SAMPLE_FRAMES, _SAMPLE_VALUES = 1000, 2**23


def _is_closed(survey: Survey, axis: int) -> bool:
    """Whether the last point along `axis` repeats the first, as far as a survey shows, and not by mirror symmetry."""
    figures = torch.stack([survey.low, survey.high, survey.total_change, survey.variance.sqrt()])
    if figures.shape[axis] < _SHORTEST_CLOSED_GRID:
        return False
    ends, beside = ((figures.select(axis, place) - figures.select(axis, -1 - place)).abs().max() for place in (0, 1))
    rounding = 1e-6 * (survey.high - survey.low).max()
    return bool(ends <= rounding and beside > 100 * rounding)


class KARCPlan(Method):
    """Chooses the layout, the orders, the solver and the target. `KARCMethod` has the mathematics."""

    accepts_inputs = True
    settings: KARCSettings

    def __init__(self, settings: KARCSettings, basis: Basis) -> None:
        self.basis, self.n_passes = basis, settings.stages
        super().__init__(settings, settings.history_length)

    @property
    def n_features(self) -> int:
        return self._row_width(self.n_passes - 1) - len(self._unused_columns(self.n_passes - 1))

    def _row_width(self, stage: int) -> int:
        return self.design.n_columns(stage)

    @property
    def extrapolates(self) -> bool:
        is_linear = self.settings.is_polynomial and self.settings.n_basis == 1 and self.design.orders == [1]
        return is_linear or self.settings.differences

    def _layout(self, state_shape: tuple[int, ...], closed_axes: Sequence[int] = ()) -> DenseLayout:
        settings, device = self.settings, self.device
        grid_dims = settings.grid_dims or min(len(state_shape), 2)
        if settings.readout == "periodic":
            return PeriodicLayout(state_shape, device, grid_dims, closed_axes)
        if settings.readout == "stencil":
            return StencilLayout(
                state_shape, device, grid_dims, settings.stencil_radius, settings.boundary, closed_axes
            )
        return DenseLayout(state_shape, device)

    def _combinations(self, layout: DenseLayout) -> Tensor:
        """`(channels, n_combinations)`."""
        rows = self.settings.fixed_combinations
        if rows and len(rows[0]) != layout.channels:
            raise ValueError(f"Each row of combinations needs {layout.channels} coefficients here, not {len(rows[0])}.")
        return torch.tensor(rows, dtype=torch.float64, device=layout.device).reshape(-1, layout.channels).T

    def images(self, states: Tensor) -> Iterable[Tensor]:
        return symmetric_images(states, self.settings.symmetries or [])

    def side_coordinates(self, states: Tensor, inputs: Tensor) -> Tensor:
        if self.settings.differences:
            own = states.diff(dim=1).reshape(-1, math.prod(states.shape[2:]))
        elif self.settings.fixed_combinations:
            layout = self._layout(tuple(states.shape[2:]))
            own = (layout.to_frames(states.flatten(0, 1)) @ self._combinations(layout)).flatten(0, -2)
        else:
            return inputs.flatten(0, 1)
        return torch.cat([torch.stack(values.aminmax(dim=0)) for values in (own, inputs.flatten(0, 1))], 1)

    def new_design(self, survey: Survey, orders: list[int], closed_axes: Sequence[int] = ()) -> Design:
        layout = self._layout(survey.state_shape, closed_axes)
        return Design(self.settings, layout, self.basis.n_basis, orders, survey.n_inputs)

    def orders(self, survey: Survey) -> list[int]:
        order: Any = self.settings.order
        if order == "auto":
            small = self.new_design(survey, [1, 2]).n_columns(0) <= _AUTO_ORDER_2_UP_TO_FEATURES
            order = 2 if small and self.settings.readout == "dense" else 1
        return order if isinstance(order, list) else list(range(1, order + 1))

    def problem(self, survey: Survey, design: Design) -> Problem:
        layout = design.layout
        regressions = layout.n_classes if isinstance(layout, StencilLayout) else layout.groups
        pooled = layout.groups // regressions
        return Problem(
            n_features=design.n_columns(self.n_passes - 1),
            n_outputs=layout.channels,
            n_samples=survey.n_samples * pooled,
            n_series=survey.n_segments * pooled,
            history_length=self.history_length,
            frame_width=design.frame_width,
            lags=1 if design.row_products else design.delays,
            highest_order=max(design.orders),
            regressions=regressions,
            is_complex=layout.dtype.is_complex,
            on_cpu=self.device.type == "cpu",
        )

    def plan(self, survey: Survey, scaling: Scaling) -> dict[str, Any]:
        settings, design = self.settings, self.new_design(survey, self.orders(survey))
        problem = self.problem(survey, design)
        if (settings.rank or 0) > min(problem.n_features, problem.n_outputs):
            raise ValueError(f"rank must be at most {min(problem.n_features, problem.n_outputs)}, the full readout's.")
        if (settings.modulated or 0) > survey.n_inputs:
            raise ValueError(f"modulated must be at most {survey.n_inputs}, the number of known inputs. Pass inputs=.")
        if (settings.components or 0) > (most := min(survey.low.numel(), survey.n_samples)):
            raise ValueError(f"components must be at most {most:,} here, the fewer of a frame's values and the frames.")
        solver = choose_solver(
            problem,
            settings.solver,
            ridge=None if settings.ridge == "auto" else settings.ridge,
            limit=self.memory_limit,
            allow_dual=settings.allows_dual,
            fix="Lower order, n_basis or delays; for a field, use readout='periodic' or 'stencil'.",
        )
        side = Scaling.from_range(
            "none" if settings.scaling == "none" else "coordinate", survey.side_low, survey.side_high
        )
        choices = {"solver": solver, "orders": design.orders, "side": vars(side), "drift": self._drift(survey, scaling)}
        if isinstance(design.layout, GridLayout) and "periodic" in (settings.readout, settings.boundary):
            choices["closed_axes"] = [axis for axis in range(-len(design.layout.grid), 0) if _is_closed(survey, axis)]
        return choices | {"specimen": specimen(self.basis)}

    def prepare(self, passes: Passes, ranks: Ranks) -> None:
        if not (count := self.settings.components):
            return
        wanted = max(2 * count, min(_SAMPLE_FRAMES, _SAMPLE_VALUES // self.survey.low.numel()))
        every, sample = max(1, self.survey.n_samples // wanted), []
        for segment in itertools.chain.from_iterable(passes()):
            for image in self.images(segment.states[None, self.history_length :: every]):
                sample.append(self.design.layout.to_frames(self.scaling.apply(image[0])))
        frames = torch.cat(ranks.concatenate(sample))
        self.planned["components"] = ranks.on_first(lambda: list(principal_components(frames, count)))
        self.build()

    def _drift(self, survey: Survey, scaling: Scaling) -> Tensor | None:
        """The scaled mean increment `(*state)` to take out of increment targets; None for next-state targets.

        Taking it out lets a trend continue, whatever the basis does outside the training range.
        """
        settings = self.settings
        is_field = looks_like_a_field(survey.low, survey.high) if settings.is_field is None else settings.is_field
        learns_change = settings.differences or (settings.substeps and not settings.on_grid)
        prefers_state = is_field and not learns_change and survey.trends(0.9).double().mean() <= 0.5
        if settings.target == "state" or (settings.target == "auto" and prefers_state):
            return None
        drift = survey.total_change / survey.n_samples / scaling.half_range
        return torch.zeros_like(drift) if "none" in (settings.scaling, settings.intercept) else drift

    def build(self) -> None:
        settings, scaling, survey = self.settings, self.scaling, self.survey
        if "specimen" in self.planned and not is_alike(self.basis, self.planned["specimen"]):
            raise ValueError(
                f"This model was fitted with another basis than the one now named {settings.basis!r}. "
                "Import the class as it was defined then, or fit again."
            )
        self.design = self.new_design(survey, self.planned["orders"], self.planned.get("closed_axes", ()))
        layout = self.design.layout
        drift = None if self.planned["drift"] is None else layout.to_frames(self.planned["drift"])
        low, high = (layout.to_frames(scaling.apply(bound)) for bound in (survey.low, survey.high))
        if isinstance(layout, GridLayout):
            low, high = low.amin(1, keepdim=True), high.amax(1, keepdim=True)
            drift = None if drift is None else drift.mean(1, keepdim=True)
        self.drift = drift
        """For increment targets, the mean increment, which the readout need not learn. None for next-state targets."""
        self.side, self.intercept = self._scaled_side_coordinates(layout), layout.intercept(settings.intercept)
        self.constrain = Constraints((low, high) if settings.clip else None, self._invariant(layout))

    def _scaled_side_coordinates(self, layout: DenseLayout) -> SideCoordinates:
        combinations, side = self._combinations(layout), Scaling(**self.planned["side"])
        count = combinations.shape[1]
        if "components" in self.planned:
            axes, offset = self.planned["components"]
            return SideCoordinates(axes, offset, side.centre, side.half_range, replaces_the_state=True)
        centre, half_range = (
            layout.to_frames(values).flatten(0, -2)[0] for values in (self.scaling.centre, self.scaling.half_range)
        )
        return SideCoordinates(
            matrix=half_range[:, None] * combinations / side.half_range[:count],
            offset=(centre @ combinations - side.centre[:count]) / side.half_range[:count],
            input_centre=side.centre[count:],
            input_half_range=side.half_range[count:],
        )

    def _invariant(self, layout: DenseLayout) -> Tensor | None:
        if self.settings.conserve is False:
            return None
        half_range = self.scaling.half_range
        weights = torch.tensor(self.settings.conserve, dtype=torch.float64, device=layout.device)
        sizes = zip(reversed(weights.shape), reversed(half_range.shape), strict=False)
        if weights.ndim > half_range.ndim or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f"conserve has shape {tuple(weights.shape)}. Give weights that broadcast to {self.survey.state_shape}."
            )
        direction = layout.to_frames(weights * half_range)
        return direction / direction.norm()

    def _unused_columns(self, stage: int) -> list[int]:
        memory = [] if self.settings.linear_memory else self.design.linear_memory_columns(stage)
        return memory + [self._row_width(stage) - 1] * (self.settings.intercept == "none")

    def new_accumulator(self) -> Accumulator:
        design, layout, solver = self.design, self.design.layout, self.planned["solver"]
        if solver == "dual":
            return DualAccumulator(self.basis, design.delays, design.stride, design.orders, bool(self.intercept))
        unused = self._unused_columns(min(len(self.stages), self.n_passes - 1))
        new = partial(QRAccumulator if solver == "qr" else PrimalAccumulator, unused)
        return PooledAccumulator(layout.site_class, new) if isinstance(layout, StencilLayout) else new()
