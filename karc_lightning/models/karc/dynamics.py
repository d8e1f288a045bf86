"""KARC's map from delayed frames to the next one: in bulk to make regression rows, and stepwise to forecast."""

import itertools
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from karc_lightning.features.rows import Delayed, Rows
from karc_lightning.models.forecaster import Readout
from karc_lightning.models.karc.design import Design, SideCoordinates
from karc_lightning.solvers.dual import DualFeatures
from karc_lightning.solvers.planning import BLOCK_BYTES

_FEWEST_BLOCK_ROWS = 1024


class _Stage:
    """A solved readout, split by the kind of column."""

    def __init__(self, readout: Readout, design: Design, index: int, intercept: Tensor) -> None:
        weights = design.layout.spread(readout["weights"])
        n_delayed = weights.shape[-2] - 1 - (index > 0) * design.prediction_width
        self._delayed, self._predicted = weights[..., :n_delayed, :], weights[..., n_delayed:-1, :]
        self._bias = weights[..., -1:, :] * intercept
        self._mixing = readout.get("mixing")

    def __call__(self, delayed: Tensor | Delayed, predicted: Tensor | None) -> Tensor:
        outputs = (delayed @ self._delayed).add_(self._bias)
        if predicted is not None:
            outputs += predicted @ self._predicted
        return outputs if self._mixing is None else outputs @ self._mixing


@dataclass
class Dynamics:
    """All states here are scaled, and frames are in the layout's shape."""

    design: Design
    side: SideCoordinates
    intercept: Tensor
    drift: Tensor | None
    """For increment targets, the mean increment, which the readout need not learn. None for next-state targets."""
    noise: float = 0.0
    bounds: tuple[Tensor, Tensor] | None = None
    invariant: Tensor | None = None
    """A unit vector of the shape of a frame, whose product with the state each step keeps."""
    _dual: DualFeatures | None = field(default=None, init=False)

    def _respond(self, frames: Tensor, inputs: Tensor | None = None) -> Tensor:
        return self.design.respond(self.side.append_to(frames, inputs))

    def _stages(self, readouts: list[Readout]) -> list[_Stage]:
        return [_Stage(readout, self.design, index, self.intercept) for index, readout in enumerate(readouts)]

    def _predict(self, stages: list[_Stage], delayed: Tensor | Delayed, newest: Tensor) -> Tensor:
        base = None if self.drift is None else newest + self.drift
        prediction = None
        for stage in stages:
            prediction = self.design.layout.lower(
                stage(delayed, None if prediction is None else self._respond(prediction))
            )
            prediction = prediction if base is None else prediction + base
        assert prediction is not None
        return prediction

    def _noisy(self, states: Tensor) -> Tensor:
        # Seeded by each series' content, so that neither the order of the batches nor the process matters.
        seeds = [zlib.crc32(series[:2].cpu().contiguous().numpy().tobytes()) for series in states.float()]
        generators = [torch.Generator().manual_seed(seed) for seed in seeds]
        draws = [torch.randn(states.shape[1:], generator=one, dtype=torch.float64) for one in generators]
        return states + self.noise * torch.stack(draws).to(states.device)

    def rows(self, states: Tensor, inputs: Tensor, earlier: list[Readout], *, expand: bool) -> Iterator[Rows]:
        """Blocks of regression rows from `states` `(B, T, *state)`, for the stage after the `earlier` ones.

        Without `expand`, for the dual solver, each block is one series of coordinates rather than features.
        """
        design, layout, history = self.design, self.design.layout, self.design.history_length
        stages, seen = self._stages(earlier), self._noisy(states) if self.noise else states
        width = design.n_delayed if design.row_products else design.frame_width
        block = max(BLOCK_BYTES // (layout.dtype.itemsize * layout.groups * width), _FEWEST_BLOCK_ROWS // layout.groups)
        length = states.shape[1] - history
        n_series = max(1, block // states.shape[1]) if expand else 1
        n_rows = max(block, 4 * history) if expand else length
        for first, start in itertools.product(range(0, len(states), n_series), range(0, length, n_rows)):
            clean, noisy, known = (
                values[first : first + n_series, start : start + n_rows + history].transpose(0, 1)
                for values in (states, seen, inputs)
            )
            frames, interleaved = layout.to_frames(noisy[:-1]), clean.shape[1]
            coordinates = self.side.append_to(frames, known[:-1].flatten(0, 1) if known.shape[2] else None)
            delayed = Delayed(coordinates, design.delays, design.stride)
            if expand:
                delayed = design.delay(design.respond(coordinates), interleaved)
            newest, targets = frames[(history - 1) * interleaved :], layout.to_frames(clean[history:])
            targets = layout.lift_targets(targets if self.drift is None else targets - newest - self.drift)
            extra = self.intercept.expand(*targets.shape[:-1], 1)
            if stages:
                extra = torch.cat([self._respond(self._predict(stages, delayed, newest)), extra], -1)
            yield Rows(delayed, extra, targets)

    def _feature_maps(self, readout: Readout) -> tuple[Callable[..., Tensor], Callable[[list[Tensor]], Tensor]]:
        """How a frame becomes its features, and a window of those a row."""
        design = self.design
        if "frames" not in readout:
            return self._respond, design.combine
        if self._dual is None or self._dual.frames is not readout["frames"]:
            self._dual = None  # Frees the old responses before the new ones are made.
            self._dual = DualFeatures(
                readout["frames"], readout["oldest"], design.respond, design.stride, design.orders
            )
        dual = self._dual
        return lambda frames, inputs: dual.compare(self._respond(frames, inputs)), dual.combine

    def _constrain(self, prediction: Tensor, newest: Tensor) -> Tensor:
        if self.bounds is not None:
            prediction = prediction.clamp(*self.bounds)
        if self.invariant is not None:
            excess = ((prediction - newest) * self.invariant).sum(tuple(range(1, newest.ndim)), keepdim=True)
            prediction = prediction - excess * self.invariant
        return prediction

    def rollout(self, history: Tensor, steps: int, inputs: Tensor, readouts: list[Readout]) -> Tensor:
        """`(B, steps, *state)` after `history` `(B, history_length, *state)`. Each frame is expanded once."""
        layout, stride, stages = self.design.layout, self.design.stride, self._stages(readouts)
        respond, combine = self._feature_maps(readouts[0])
        known = iter(inputs.unbind(1)) if inputs.shape[2] else itertools.repeat(None)
        *older, newest = (layout.to_frames(states) for states in history.unbind(1))
        window = [respond(frame, next(known)) for frame in older]
        future = []
        for _ in range(steps):
            window.append(respond(newest, next(known)))
            newest = self._constrain(self._predict(stages, combine(window[::stride]), newest), newest)
            future.append(newest)
            del window[0]
        return layout.to_states(torch.stack(future, 1).flatten(0, 1)).unflatten(0, (len(history), steps))
