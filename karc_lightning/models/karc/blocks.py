"""Training data in blocks of a size that memory holds as features."""

import itertools
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from karc_lightning.models.karc.design import Design
from karc_lightning.solvers.planning import BLOCK_BYTES

_FEWEST_BLOCK_ROWS = 1024


class Block(NamedTuple):
    """Frames of `n_series` interleaved series, in the layout's shape."""

    frames: Tensor
    inputs: Tensor | None
    newest: Tensor
    """The newest frame of each row's history."""
    following: Tensor
    n_series: int


def with_noise(states: Tensor, noise: float) -> Tensor:
    """`states` `(B, T, *state)` plus noise, seeded by each series' first frames: not by its place, nor by rounding."""
    beginnings = (1e4 * states[:, :2].flatten(1)[:, :64].abs() + 0.37).long().cpu()
    generators = [torch.Generator().manual_seed(zlib.crc32(one.numpy().tobytes())) for one in beginnings]
    draws = [torch.randn(states.shape[1:], generator=one, dtype=torch.float64) for one in generators]
    return states + noise * torch.stack(draws).to(states.device)


def blocks(design: Design, states: Tensor, inputs: Tensor, noise: float, *, whole_series: bool) -> Iterator[Block]:
    """From `states` `(B, T, *state)`. The frames that are read get the `noise`, and those that follow do not."""
    layout, history = design.layout, design.history_length
    seen = with_noise(states, noise) if noise else states
    width = design.n_delayed if design.row_products else design.frame_width
    block = max(BLOCK_BYTES // (layout.dtype.itemsize * layout.groups * width), _FEWEST_BLOCK_ROWS // layout.groups)
    length = states.shape[1] - history
    n_series, n_rows = (1, length) if whole_series else (max(1, block // states.shape[1]), max(block, 4 * history))
    for first, start in itertools.product(range(0, len(states), n_series), range(0, length, n_rows)):
        clean, noisy, known = (
            values[first : first + n_series, start : start + n_rows + history].transpose(0, 1)
            for values in (states, seen, inputs)
        )
        frames, count = layout.to_frames(noisy[:-1]), clean.shape[1]
        driving = known[:-1].flatten(0, 1) if known.shape[2] else None
        yield Block(frames, driving, frames[(history - 1) * count :], layout.to_frames(clean[history:]), count)
