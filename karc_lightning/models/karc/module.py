"""The KARC LightningModule: its settings, and the parts they select."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from karc_lightning.bases import Basis, make_basis
from karc_lightning.features.layouts import DenseLayout, GridLayout, PeriodicLayout, StencilLayout
from karc_lightning.features.scaling import Scaling, looks_like_a_field
from karc_lightning.features.symmetry import symmetric_images
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.base import ClosedFormForecaster
from karc_lightning.models.forecaster import Readout
from karc_lightning.models.karc.design import Design, SideCoordinates
from karc_lightning.models.karc.dynamics import Dynamics
from karc_lightning.models.karc.settings import allows_dual, checked_settings
from karc_lightning.models.stored import arguments
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.dual import DualAccumulator
from karc_lightning.solvers.low_rank import low_rank_factors
from karc_lightning.solvers.planning import Problem, choose_solver
from karc_lightning.solvers.pooled import PooledAccumulator
from karc_lightning.solvers.primal import PrimalAccumulator
from karc_lightning.solvers.qr import QRAccumulator

_AUTO_ORDER_2_UP_TO_FEATURES = 2500


class KARC(ClosedFormForecaster):
    """Delay-embed the state, expand each coordinate over a fixed basis, and solve one ridge regression.

    The next frame is W Ψ(x), where x holds the last `delays` frames scaled to [-1, 1] and W = YHᵀ(HHᵀ + λI)⁻¹.

    Args:
        basis: "fourier", "bspline", "chebyshev", "monomial", or a `Basis` of your own.
        n_basis: Functions per coordinate (m).
        delays: Frames that the model sees (k), the newest included.
        order: Use products of up to this many responses (R), or of exactly the listed numbers. "auto" is 2 for a dense
            readout that then has at most 2,500 features, and otherwise 1.
        ridge: λ, or "auto" to choose it by validation rollouts.
        basis_options: For the basis: {"period": 8.0} for Fourier, {"degree": 3} for B-splines.
        stride: Steps between delays.
        target: Learn the "increment" to the next frame, or the next "state". "auto" is the state for a field, where it
            damps the patterns that training never saw, and the increment for few coordinates or a trend.
        scaling: To [-1, 1] for each "coordinate", for each whole "field", or "none". "auto" takes many coordinates
            with like ranges for a field.
        solver: "primal", "dual", "qr", or "auto" to choose by size. All give the same solution.
        readout: "dense"; "periodic", a convolution over a periodic grid; or "stencil", shared and local.
        grid_dims: How many of the state's last axes are the grid; any before them are channels. By default up to two.
        stencil_radius: Grid points that a stencil reaches in each direction.
        boundary: For a stencil: "walls" learns separate weights near each edge, "mirror" reflects the field there, and
            "periodic" wraps around.
        intercept: "shared" by the grid points of a periodic or stencil readout, "local" to each, or "none".
        stages: Each stage after the first also sees the responses to the last one's prediction. One pass each.
        linear_memory: False leaves the linear term to the newest frame alone, which steadies fields with many delays.
        rank: Store the readout as two factors of this rank (d_l).
        symmetries: "sign", "reflect" (the last axis), or dicts such as {"sign": [-1, -1, 1]} and
            {"sign": -1, "reflect": [-1]}. The model is fitted on all images of the data under them.
        combinations: Rows of coefficients. Each adds a linear combination of the coordinates (on a grid, of the
            channels) as one more input.
        noise: The standard deviation of noise added to the scaled inputs while fitting, against blow-up.
        conserve: True keeps the sum of the state constant in forecasts; weights of its shape keep a weighted sum.
        clip: Keep forecasts within the training range.
        validation_steps: The longest rollout that `ridge="auto"` scores.
        max_memory_gb: Refuse a fit estimated to need more. By default, what is free.
        save_statistics: Whether checkpoints hold what `solve` and `update` need. By default, if that is under 64 MB.
    """

    accepts_inputs = True

    def __init__(
        self,
        basis: str | Basis = "fourier",
        n_basis: int = 6,
        delays: int = 2,
        order: int | list[int] | str = "auto",
        ridge: float | str = "auto",
        *,
        basis_options: dict[str, Any] | None = None,
        stride: int = 1,
        target: str = "auto",
        scaling: str = "auto",
        solver: str = "auto",
        readout: str = "dense",
        grid_dims: int | None = None,
        stencil_radius: int = 2,
        boundary: str = "walls",
        intercept: str = "shared",
        stages: int = 1,
        linear_memory: bool = True,
        rank: int | None = None,
        symmetries: list[str | dict[str, Any]] | None = None,
        combinations: list[list[float]] | None = None,
        noise: float = 0.0,
        conserve: bool | list[Any] = False,
        clip: bool = False,
        validation_steps: int | None = None,
        max_memory_gb: float | None = None,
        save_statistics: bool | None = None,
    ) -> None:
        settings = checked_settings(arguments(locals()))
        super().__init__(settings)
        self.basis = make_basis(settings["basis"], settings["n_basis"], **settings["basis_options"] or {})
        self.n_passes = settings["stages"]

    @property
    def history_length(self) -> int:
        return (self.hparams["delays"] - 1) * self.hparams["stride"] + 1

    @property
    def n_features(self) -> int:
        """Columns of the last stage's regression (on a grid, of each one), the constant included."""
        self._require_fit()
        stage = self.n_passes - 1
        return self._design.n_columns(stage) - len(self._unused_columns(stage)) - (self.hparams["intercept"] == "none")

    @property
    def fitted_solver(self) -> str:
        """The solver that the fit used."""
        self._require_fit()
        return self._planned["solver"]

    def smallest_singular_value(self) -> float:
        """σ_min(H) of a dense readout, which the error bound needs; 0 when features outnumber samples."""
        if self.hparams["readout"] != "dense":
            raise ValueError("σ_min(H) is defined for readout='dense' only. Fit a dense model for the error bound.")
        if self.n_features > self.n_samples or self.fitted_solver == "dual":
            return 0.0
        return self._require_statistics().smallest_singular_value()

    def _layout(self, state_shape: tuple[int, ...]) -> DenseLayout:
        settings, device = self.hparams, self._compute_device
        grid_dims = settings["grid_dims"] or min(len(state_shape), 2)
        if settings["readout"] == "periodic":
            return PeriodicLayout(state_shape, device, grid_dims)
        if settings["readout"] == "stencil":
            return StencilLayout(state_shape, device, grid_dims, settings["stencil_radius"], settings["boundary"])
        return DenseLayout(state_shape, device)

    def _combinations(self, layout: DenseLayout) -> Tensor:
        """`(channels, n_combinations)`."""
        rows = self.hparams["combinations"] or []
        if rows and len(rows[0]) != layout.channels:
            raise ValueError(f"Each row of combinations needs {layout.channels} coefficients here, not {len(rows[0])}.")
        return torch.tensor(rows, dtype=torch.float64, device=layout.device).reshape(-1, layout.channels).T

    def _images(self, states: Tensor) -> Iterable[Tensor]:
        return symmetric_images(states, self.hparams["symmetries"] or [])

    def _side_coordinates(self, states: Tensor, inputs: Tensor) -> Tensor:
        if not self.hparams["combinations"]:
            return inputs
        layout = self._layout(tuple(states.shape[1:]))
        combined = (layout.to_frames(states) @ self._combinations(layout)).flatten(0, -2)
        return torch.cat([torch.stack([values.amin(0), values.amax(0)]) for values in (combined, inputs)], 1)

    def _choose_scaling(self, survey: Survey) -> Scaling:
        kind = self.hparams["scaling"]
        if kind == "auto" and isinstance(self._layout(survey.state_shape), GridLayout):
            kind = "field"
        return Scaling.from_range(kind, survey.low, survey.high, self.hparams["grid_dims"])

    def _new_design(self, survey: Survey, orders: list[int]) -> Design:
        return Design(
            self._layout(survey.state_shape),
            self.basis,
            delays=self.hparams["delays"],
            stride=self.hparams["stride"],
            orders=orders,
            n_combinations=len(self.hparams["combinations"] or []),
            n_inputs=survey.n_inputs,
        )

    def _orders(self, survey: Survey) -> list[int]:
        order = self.hparams["order"]
        if order == "auto":
            small = self._new_design(survey, [1, 2]).n_columns(0) <= _AUTO_ORDER_2_UP_TO_FEATURES
            order = 2 if small and self.hparams["readout"] == "dense" else 1
        return order if isinstance(order, list) else list(range(1, order + 1))

    def _problem(self, survey: Survey, design: Design) -> Problem:
        layout = design.layout
        regressions = layout.n_classes if isinstance(layout, StencilLayout) else layout.groups
        pooled = layout.groups // regressions
        return Problem(
            n_features=design.n_columns(self.n_passes - 1),
            n_outputs=layout.channels,
            n_samples=survey.n_samples * pooled,
            n_series=survey.n_series * pooled,
            history_length=self.history_length,
            frame_width=design.frame_width,
            lags=1 if design.row_products else design.delays,
            highest_order=max(design.orders),
            regressions=regressions,
            is_complex=layout.dtype.is_complex,
        )

    def _plan(self, survey: Survey, scaling: Scaling) -> dict[str, Any]:
        settings, design = self.hparams, self._new_design(survey, self._orders(survey))
        problem = self._problem(survey, design)
        if (settings["rank"] or 0) > min(problem.n_features, problem.n_outputs):
            raise ValueError(f"rank must be at most {min(problem.n_features, problem.n_outputs)}, the full readout's.")
        solver = choose_solver(
            problem,
            settings["solver"],
            ridge=None if settings["ridge"] == "auto" else settings["ridge"],
            limit=self._memory_limit,
            allow_dual=allows_dual(dict(settings)),
            fix="Lower order, n_basis or delays; for a field, use readout='periodic' or 'stencil'.",
        )
        side = Scaling.from_range(
            "none" if settings["scaling"] == "none" else "coordinate", survey.side_low, survey.side_high
        )
        return {"solver": solver, "orders": design.orders, "side": vars(side), "drift": self._drift(survey, scaling)}

    def _drift(self, survey: Survey, scaling: Scaling) -> Tensor | None:
        """The scaled mean increment `(*state)` to take out of increment targets; None for next-state targets.

        Taking it out lets a trend continue, whatever the basis does outside the training range.
        """
        settings = self.hparams
        is_field = settings["readout"] != "dense" or looks_like_a_field(survey.low, survey.high)
        trends = (survey.total_change.abs() >= 0.9 * (survey.high - survey.low) * survey.n_series).double().mean() > 0.5
        if settings["target"] == "state" or (settings["target"] == "auto" and is_field and not trends):
            return None
        drift = survey.total_change / survey.n_samples / scaling.half_range
        return torch.zeros_like(drift) if "none" in (settings["scaling"], settings["intercept"]) else drift

    def _build(self) -> None:
        settings, scaling, survey = self.hparams, self._scaling, self._survey
        self._design = self._new_design(survey, self._planned["orders"])
        layout = self._design.layout
        drift = None if self._planned["drift"] is None else layout.to_frames(self._planned["drift"])
        low, high = (layout.to_frames(scaling.apply(bound)) for bound in (survey.low, survey.high))
        if isinstance(layout, GridLayout):
            low, high = low.amin(1, keepdim=True), high.amax(1, keepdim=True)
            drift = None if drift is None else drift.mean(1, keepdim=True)
        self._dynamics = Dynamics(
            self._design,
            self._scaled_side_coordinates(layout),
            layout.intercept(settings["intercept"]),
            drift,
            settings["noise"],
            (low, high) if settings["clip"] else None,
            self._invariant(layout),
        )

    def _scaled_side_coordinates(self, layout: DenseLayout) -> SideCoordinates:
        combinations, side = self._combinations(layout), Scaling(**self._planned["side"])
        count = combinations.shape[1]
        centre, half_range = (
            layout.to_frames(values).flatten(0, -2)[0] for values in (self._scaling.centre, self._scaling.half_range)
        )
        return SideCoordinates(
            matrix=half_range[:, None] * combinations / side.half_range[:count],
            offset=(centre @ combinations - side.centre[:count]) / side.half_range[:count],
            input_centre=side.centre[count:],
            input_half_range=side.half_range[count:],
        )

    def _invariant(self, layout: DenseLayout) -> Tensor | None:
        if self.hparams["conserve"] is False:
            return None
        half_range = self._scaling.half_range
        weights = torch.tensor(self.hparams["conserve"], dtype=torch.float64, device=layout.device)
        sizes = zip(reversed(weights.shape), reversed(half_range.shape), strict=False)
        if weights.ndim > half_range.ndim or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f"conserve has shape {tuple(weights.shape)}. Give weights that broadcast to {layout.state_shape}."
            )
        direction = layout.to_frames(weights * half_range)
        return direction / direction.norm()

    def _unused_columns(self, stage: int) -> list[int]:
        return [] if self.hparams["linear_memory"] else self._design.linear_memory_columns(stage)

    def _new_accumulator(self) -> Accumulator:
        design, layout, solver = self._design, self._design.layout, self._planned["solver"]
        if solver == "dual":
            return DualAccumulator(
                self.basis, design.delays, design.stride, design.orders, bool(self._dynamics.intercept)
            )
        kind = QRAccumulator if solver == "qr" else PrimalAccumulator
        stage = min(len(self._stages), self.n_passes - 1)
        unused = self._unused_columns(stage)
        if self.hparams["intercept"] == "none":
            unused.append(design.n_columns(stage) - 1)
        return (
            PooledAccumulator(layout.site_class, lambda: kind(unused))
            if isinstance(layout, StencilLayout)
            else kind(unused)
        )

    def _accumulate(self, accumulator: Accumulator, states: Tensor, inputs: Tensor) -> None:
        earlier = self._stages[: self.n_passes - 1]
        for rows in self._dynamics.rows(states, inputs, earlier, expand=self._planned["solver"] != "dual"):
            accumulator.add(rows)

    def _solve(self, accumulator: Accumulator, ridge: float) -> Readout:
        weights = accumulator.solve(ridge)
        if isinstance(accumulator, DualAccumulator):
            return {"weights": weights} | {name: accumulator.state()[name] for name in ("frames", "oldest")}
        if self.hparams["rank"] is None:
            return {"weights": weights}
        weights, mixing = low_rank_factors(weights, accumulator.cross(), self.hparams["rank"])
        return {"weights": weights, "mixing": mixing}

    def _rollout(self, history: Tensor, steps: int, inputs: Tensor, stages: list[Readout]) -> Tensor:
        return self._dynamics.rollout(history, steps, inputs, stages)
