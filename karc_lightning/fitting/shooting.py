"""The normal equations of multi-step errors: one pass over the data, in pieces that run side by side.

Each piece's first state is unknown. The filter estimates it as the piece goes by, which projects it out, and carries
along how its estimate depends on the parameters. Without process noise that is multiple shooting. With some, the
rollout forgets its start, and stays near the data however chaotic the system is. What is left is one regression.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from karc_lightning._trajectories import Segment
from karc_lightning.features.compiled import array
from karc_lightning.features.window import WindowMap
from karc_lightning.fitting.filter import Noise, Trace, sweep
from karc_lightning.solvers.linalg import add_inner, zeros

BATCH_VALUES = 2**24
_MOST_PIECES = 512
_OUTLYING = 10.0
_WORST_SURPRISE = 1e6


class Equations(NamedTuple):
    """Sums over the pieces. Errors are whitened, and a piece that errs far more than is usual counts for less."""

    counts: Tensor
    """The number of values, their robust sum of squares, and the log determinant of their covariance."""
    channels: Tensor
    """`(2, channels)`: each channel's weighted sum of squares, and the sum of the weights."""
    gram: Tensor
    """Of the errors' derivatives by the parameters, with the errors as one more column; only the upper triangle."""

    @property
    def variance(self) -> float:
        return max(float(self.counts[1] / self.counts[0]), 1e-300)


def cut(segments: Iterable[Segment], history: int, steps: int) -> Iterator[Segment]:
    """Pieces of at most `steps` targets each."""
    for segment in segments:
        targets = len(segment) - history
        count = math.ceil(targets / steps)
        for part in range(count):
            yield segment[targets * part // count : targets * (part + 1) // count + history]


def _side_by_side(pieces: Iterator[Segment], size: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The states and the inputs of up to `size` pieces at a time. A shorter piece ends in unmeasured frames."""
    while some := list(islice(pieces, size)):
        yield (
            pad_sequence([one.states for one in some], True, math.nan),
            pad_sequence([one.inputs for one in some], True),
        )


def sensitivities(model: WindowMap, trace: Trace, delayed: Tensor) -> Tensor:
    """The whitened predictions' derivatives `(B, steps, channels, n_parameters + 1)`, with the errors last."""
    batch, steps, channels, size = trace.gains.shape
    rows, delayed = delayed.new_empty(batch, steps, channels, len(model.parameters) + 1), delayed[:, :steps]
    rows[..., -1] = trace.errors
    if model.kernels:
        reading = array(model.window.reading.T[: None if model.window.learnt else 0])
        given = [model.beside(delayed), *model.drive(delayed), trace.windows, trace.whitenings, trace.gains]
        model.run_compiled(model.kernels.sensitivities, [reading], [*given, rows], slopes=True)
        return rows
    carried = rows.new_zeros(batch, size, rows.shape[-1] - 1)
    for step in range(steps):
        predicted = model.by_parameters(trace.windows[:, step], delayed[:, step]) + trace.jacobians[:, step] @ carried
        rows[:, step, :, :-1] = whitened = trace.whitenings[:, step] @ predicted
        carried = torch.cat([carried[:, channels:], predicted], 1) - trace.gains[:, step].mT @ whitened
    return rows


def equations(
    model: WindowMap, segments: Iterable[Segment], noise: Noise, steps: int, *, derivatives: bool
) -> Equations:
    """Of scaled `segments`, cut into pieces of `steps` frames. Without `derivatives` the Gram matrix is empty."""
    window, like = model.window, model.weights
    columns = (len(model.parameters) + 1) * derivatives
    counts, channels, gram = like.new_zeros(3), like.new_zeros(2, window.channels), zeros(columns, columns, like=like)
    # Compiled loops gain from staying in the cache, and torch from few calls.
    room = BATCH_VALUES // (16 if model.kernels else 1) // (steps * window.channels * (columns + 4 * window.size))
    size = min(_MOST_PIECES, max(torch.get_num_threads(), room))
    for states, inputs in _side_by_side(cut(segments, window.history_length, steps), size):
        delayed, measured = window.delayed(inputs), ~states[:, window.history_length :, :1].isnan()
        trace, frames = sweep(model, states, delayed, noise), measured.sum((1, 2))
        squares = torch.where(measured, trace.errors, 0).square_().sum(1)
        spread = -2 * torch.where(measured, trace.whitenings.diagonal(dim1=-2, dim2=-1), 1).log_().sum((1, 2))
        surprise = squares.mean(1) / frames
        sound = (surprise < _WORST_SURPRISE) & spread.isfinite()
        surprise = torch.where(sound, surprise, _WORST_SURPRISE)
        weights = torch.where(sound, 1 / (1 + surprise / _OUTLYING), 0)
        spread = torch.where(sound, spread, frames * (noise.measurement + noise.process).log().sum())
        values = frames * window.channels
        counts += torch.stack([values.sum(), (values * _OUTLYING * (surprise / _OUTLYING).log1p()).sum(), spread.sum()])
        channels[0] += weights[sound] @ squares[sound]
        channels[1] += (weights * frames).sum()
        if derivatives:
            rows = sensitivities(model, trace, delayed).mul_(weights.sqrt()[:, None, None, None])
            rows[~(measured[..., 0] & sound[:, None])] = 0
            add_inner(gram, rows.flatten(0, 2))
    return Equations(counts, channels, gram)
