"""How a frame is shared out between reservoirs: whole, or in overlapping patches of a periodic line."""

import math
from typing import Any

import torch
from torch import Tensor


class Patches:
    """`count` patches along the last axis. Each also reads `overlap` points on either side, wrapping around.

    For B series there are `count * B` copies of the reservoir, those of the first patch first. `reads`
    `(n_inputs, count)` holds the coordinates that each patch reads.
    """

    def __init__(self, state_shape: tuple[int, ...], count: int, overlap: int, shared: bool, device: torch.device):
        points = state_shape[-1] if state_shape else 1
        if points % count:
            divisors = [str(size) for size in range(1, points + 1) if points % size == 0]
            raise ValueError(
                f"reservoirs={count} does not divide the {points} points on the last axis of a state. "
                f"Choose from: {', '.join(divisors)}."
            )
        if overlap > points:
            raise ValueError(f"overlap={overlap} is more than the {points} points on the last axis. Lower overlap.")
        self.count, self.readouts, self.is_whole = count, 1 if shared else count, count == 1 and not overlap
        self._channels, self._size = math.prod(state_shape) // points, points // count
        read = (torch.arange(-overlap, self._size + overlap)[:, None] + self._size * torch.arange(count)) % points
        self.reads = (points * torch.arange(self._channels)[:, None, None] + read).flatten(0, 1).to(device)
        self.n_inputs, self.n_outputs = len(self.reads), self._channels * self._size

    def to_rows(self, values: Tensor) -> Tensor:
        """`(T, count * B, width)` to regression rows `(*readouts, rows, width)`."""
        if self.readouts == 1:
            return values.flatten(0, 1)
        return values.unflatten(1, (self.count, -1)).transpose(0, 1).flatten(1, 2)

    def target_rows(self, frames: Tensor) -> Tensor:
        """`(T, B, coordinates)` to the targets of those rows."""
        by_patch = frames.unflatten(2, (self._channels, self.count, self._size)).permute(0, 3, 1, 2, 4)
        return self.to_rows(by_patch.reshape(len(frames), -1, self.n_outputs))

    def by_readout(self, features: Any) -> Any:
        """One step's `(count * B, width)` to `(*readouts, rows, width)`, as an array or a tensor."""
        return features if self.readouts == 1 else features.reshape(self.count, -1, features.shape[-1])

    def to_frame(self, outputs: Any) -> Any:
        """The readouts' outputs for those features to a frame `(coordinates, B)`."""
        by_channel = outputs.reshape(self.count, -1, self._channels, self._size).swapaxes(1, 2).swapaxes(0, 1)
        return by_channel.swapaxes(2, 3).reshape(self.count * self.n_outputs, -1)
