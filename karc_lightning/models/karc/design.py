"""The parts that KARC's settings select: which columns a row has, how a readout reads them, and what a frame obeys."""

from dataclasses import dataclass

import torch
from torch import Tensor

from karc_lightning.features.layouts import DenseLayout
from karc_lightning.features.products import Modulation, Products
from karc_lightning.features.rows import Delayed
from karc_lightning.fitting.method import Readout
from karc_lightning.models.karc.settings import KARCSettings


@dataclass
class SideCoordinates:
    """Scaled coordinates beside the state: linear combinations of a scaled frame, then known inputs."""

    matrix: Tensor
    """`(channels, n_combinations)`."""
    offset: Tensor
    input_centre: Tensor
    input_half_range: Tensor
    replaces_the_state: bool = False
    """Whether the combinations are principal components, which stand for the frame."""

    def append_to(self, frames: Tensor, inputs: Tensor | None) -> Tensor:
        """`frames` `(M, ..., channels)` with the combinations and the unscaled `inputs` `(M, n_inputs)`, if any."""
        parts = [] if self.replaces_the_state else [frames]
        if len(self.offset):
            parts.append(frames @ self.matrix + self.offset)
        if inputs is not None:
            scaled = (inputs - self.input_centre) / self.input_half_range
            parts.append(scaled if frames.ndim == 2 else scaled[:, None].expand(*frames.shape[:2], -1))
        return torch.cat(parts, -1) if len(parts) > 1 else parts[0]


class Design:
    """A row is the delayed features; then, after stage 1, the responses to the last stage's prediction; then 1.

    Products are of all the responses in a row, or for a periodic readout and a field's rate, of those within one frame
    and one grid point. That keeps the former a convolution, and the latter's readout a linear operator.

    Making one allocates nothing, so it also tells the sizes of a model that is too large.
    """

    def __init__(
        self, settings: KARCSettings, layout: DenseLayout, n_basis: int, orders: list[int], n_inputs: int
    ) -> None:
        self.layout, self.n_basis, self.orders = layout, n_basis, orders
        self.delays, self.stride = settings.delays, settings.stride
        self.history_length = (self.delays - 1) * self.stride + 1
        n_combinations = len(settings.fixed_combinations) + 2 * settings.velocity
        self._predicted = (settings.components or layout.channels + n_combinations) * n_basis
        self._responses = self._predicted + n_inputs * n_basis
        self.frame_width, self.prediction_width = self._responses * layout.taps, self._predicted * layout.taps
        self.frame_products: dict[int, Products] = {}
        self.row_products: Products | Modulation | None = None
        if (modulated := settings.modulated) is not None:
            self.row_products = Modulation(self.delays, self._predicted, n_inputs * n_basis, modulated * n_basis)
        elif orders != [1] and (settings.readout == "periodic" or settings.is_field_rate):
            for width in (self._responses, self._predicted):
                self.frame_products[width] = Products(width, orders, layout.device)
            self.frame_width = self.frame_products[self._responses].size * layout.taps
            self.prediction_width = self.frame_products[self._predicted].size
        elif orders != [1]:
            self.row_products = Products(self.delays * self.frame_width, orders, layout.device)
        self.n_delayed = self.row_products.size if self.row_products else self.delays * self.frame_width

    def n_columns(self, stage: int) -> int:
        """Of stage `stage`, counting from 0."""
        return self.n_delayed + (stage > 0) * self.prediction_width + 1

    def linear_memory_columns(self, stage: int) -> list[int]:
        """The columns of the first basis function, in all but the newest frame and in the prediction."""
        taps, step = self.layout.taps, self.n_basis
        blocks = [(delay * self.frame_width, self._responses) for delay in range(self.delays - 1)]
        blocks += [(self.n_delayed, self._predicted)] * (stage > 0)
        return [column for start, width in blocks for column in range(start, start + taps * width, step)]


class Stage:
    """A solved readout, split by the kind of column."""

    def __init__(self, readout: Readout, design: Design, index: int, intercept: Tensor) -> None:
        weights = design.layout.spread(readout["weights"])
        n_delayed = weights.shape[-2] - 1 - (index > 0) * design.prediction_width
        self.delayed, self.predicted = weights[..., :n_delayed, :], weights[..., n_delayed:-1, :]
        self.bias = weights[..., -1:, :] * intercept
        self.mixing = readout.get("mixing")

    def __call__(self, delayed: Tensor | Delayed, predicted: Tensor | None) -> Tensor:
        outputs = (delayed @ self.delayed).add_(self.bias)
        if predicted is not None:
            outputs += predicted @ self.predicted
        return self.mix(outputs)

    def mix(self, values: Tensor) -> Tensor:
        return values if self.mixing is None else values @ self.mixing


@dataclass
class Constraints:
    """What each forecast frame is made to obey."""

    bounds: tuple[Tensor, Tensor] | None
    invariant: Tensor | None
    """A unit vector of the shape of a frame, whose product with the state each step keeps."""

    def __call__(self, prediction: Tensor, newest: Tensor) -> Tensor:
        if self.bounds is not None:
            prediction = prediction.clamp(*self.bounds)
        if self.invariant is not None:
            excess = ((prediction - newest) * self.invariant).sum(tuple(range(1, newest.ndim)), keepdim=True)
            prediction = prediction - excess * self.invariant
        return prediction
