"""The method of the paper, from scaling to rollout.

With x the last k frames, scaled, and Ψ(x) their basis responses and the products of those, the next frame is W Ψ(x).
Stack the training features into H and their targets into Y. Then W = YHᵀ(HHᵀ + λI)⁻¹.

`KARCPlan` picks the parts that are used here. `FitRun` feeds the data through them, and chooses λ.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from karc_lightning.features.rows import Delayed, Rows
from karc_lightning.features.scaling import Scaling
from karc_lightning.fitting.method import Readout
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.karc.blocks import blocks
from karc_lightning.models.karc.compiled import compiled_rollout
from karc_lightning.models.karc.design import Stage
from karc_lightning.models.karc.plan import KARCPlan
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.dual import DualAccumulator, DualFeatures
from karc_lightning.solvers.low_rank import low_rank_factors


class KARCMethod(KARCPlan):
    """Frames are scaled and in the layout's shape: `(M, coordinates)`, or on a grid `(M, sites, channels)`."""

    _dual: DualFeatures | None = None

    # 1. Scaling: the training range becomes [-1, 1], where the basis functions live.

    def choose_scaling(self, survey: Survey) -> Scaling:
        kind = "field" if self.settings.scaling == "auto" and self.settings.on_grid else self.settings.scaling
        return Scaling.from_range(kind, survey.low, survey.high, self.settings.grid_dims)

    # 2. Delays: a row holds k frames side by side. It is a view of the series, so nothing is copied.

    def delay(self, series: Tensor, n_series: int) -> Delayed:
        return Delayed(series, self.settings.delays, self.settings.stride * n_series)

    # 3. Basis: each coordinate becomes m responses. A frame is in k rows, so it is expanded once, before it is delayed.

    def expand(self, frames: Tensor, inputs: Tensor | None = None) -> Tensor:
        return self._respond(self.side.append_to(frames, inputs))

    def _respond(self, coordinates: Tensor) -> Tensor:
        return self.design.layout.lift(self._pointwise(coordinates))

    def _pointwise(self, coordinates: Tensor) -> Tensor:
        responses = self.basis(coordinates).flatten(-2)
        if self.design.frame_products:  # A periodic readout multiplies within a frame, before its FFT.
            responses = self.design.frame_products[responses.shape[-1]](responses)
        return responses

    # 4. Products: of up to R responses in a row, which is what couples the coordinates.

    def multiply(self, delayed: Delayed) -> Delayed:
        products = self.design.row_products
        return Delayed(products(delayed.dense())) if products else delayed

    # 5. Accumulation: HHᵀ and YHᵀ are sums over the rows, so H is never held whole.

    def accumulate(self, accumulator: Accumulator, states: Tensor, inputs: Tensor) -> None:
        earlier, is_dual = self._split(self.stages[: self.n_passes - 1]), self.planned["solver"] == "dual"
        for block in blocks(self.design, states, inputs, self.settings.noise, whole_series=is_dual):
            if is_dual:  # The dual form keeps the frames themselves, and expands them as it solves.
                features = self.delay(self.side.append_to(block.frames, block.inputs), 1)
            else:
                features = self.multiply(self.delay(self.expand(block.frames, block.inputs), block.n_series))
            targets = block.following if self.drift is None else block.following - block.newest - self.drift
            targets = self.design.layout.lift_targets(targets)
            extra = self.intercept.expand(*targets.shape[:-1], 1)
            if earlier:
                extra = torch.cat([self.expand(self._predict(earlier, features, block.newest)), extra], -1)
            accumulator.add(Rows(features, extra, targets))

    # 6. Solve: one ridge regression. The accumulator does it by Cholesky, by QR or in the dual form.

    def solve(self, accumulator: Accumulator, ridge: float) -> Readout:
        weights = accumulator.solve(ridge)
        if isinstance(accumulator, DualAccumulator):
            return {"weights": weights} | {name: accumulator.state()[name] for name in ("frames", "oldest")}
        if self.settings.rank is None:
            return {"weights": weights}
        weights, mixing = low_rank_factors(weights, accumulator.cross(), self.settings.rank)
        return {"weights": weights, "mixing": mixing}

    # 7. Rollout: each forecast frame becomes the newest of the next row.

    def rollout(self, history: Tensor, steps: int, inputs: Tensor, stages: list[Readout]) -> Tensor:
        layout, readouts = self.design.layout, self._split(stages)
        if "frames" not in stages[0] and (fast := compiled_rollout(self, readouts, history, steps, inputs)) is not None:
            return fast
        expand, to_row = self._dual_maps(stages[0]) if "frames" in stages[0] else (self.expand, self._row)
        known = iter(inputs.unbind(1)) if inputs.shape[2] else itertools.repeat(None)
        *older, newest = (layout.to_frames(states) for states in history.unbind(1))
        window, future = [expand(frame, next(known)) for frame in older], []
        for _ in range(steps):
            window.append(expand(newest, next(known)))
            newest = self.constrain(self._predict(readouts, to_row(window[:: self.settings.stride]), newest), newest)
            future.append(newest)
            del window[0]
        return layout.to_states(torch.stack(future, 1).flatten(0, 1)).unflatten(0, (len(history), steps))

    def _row(self, window: list[Tensor]) -> Tensor:
        row = torch.cat(window, -1) if len(window) > 1 else window[0]
        return self.design.row_products(row) if self.design.row_products else row

    def _predict(self, stages: list[Stage], features: Tensor | Delayed, newest: Tensor) -> Tensor:
        """W Ψ(x), as the next frame or the step to it. A later stage also sees the one before's prediction."""
        base, prediction = None if self.drift is None else newest + self.drift, None
        for stage in stages:
            outputs = self.design.layout.lower(stage(features, None if prediction is None else self.expand(prediction)))
            prediction = outputs if base is None else outputs + base
        assert prediction is not None
        return prediction

    def _split(self, readouts: list[Readout]) -> list[Stage]:
        return [Stage(readout, self.design, index, self.intercept) for index, readout in enumerate(readouts)]

    def _dual_maps(self, readout: Readout) -> tuple[Callable[..., Tensor], Callable[[list[Tensor]], Tensor]]:
        """In the dual form a frame's features are its inner products with the training frames'."""
        if self._dual is None or self._dual.frames is not readout["frames"]:
            self._dual = None  # Frees the old responses before the new ones are made.
            frames, oldest = readout["frames"], readout["oldest"]
            self._dual = DualFeatures(frames, oldest, self._respond, self.settings.stride, self.design.orders)
        dual = self._dual
        return lambda frames, inputs: dual.compare(self.expand(frames, inputs)), dual.combine
