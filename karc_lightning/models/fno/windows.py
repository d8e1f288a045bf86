"""Training trajectories as folds, from which the closed-form fit takes stretches and gradient descent takes windows."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from torch import Tensor

from karc_lightning._trajectories import Trajectories

_LONGEST_STRETCH = 64


class Folds:
    """The trajectories split into `count` folds. If there are too few, each is split into blocks of time.

    Args:
        data: The training trajectories.
        count: The number of folds.
        window: The frames in one training sample. No window crosses from one fold to another.
    """

    def __init__(self, data: Trajectories, *, count: int, window: int) -> None:
        self.data, self.count, self.window = data, count, window
        blocks = 1 if len(data.lengths) >= count else count
        if min(data.lengths) < blocks * window:
            in_folds = f" for each of {count} folds" if blocks > 1 else ""
            raise ValueError(
                f"A training trajectory has only {min(data.lengths)} frames, and this model needs {window}{in_folds}. "
                "Give more frames, or lower history, rollout_steps or horizon; keep time on the first axis."
            )
        pieces = [
            (index, start, stop)
            for index, length in enumerate(data.lengths)
            for start, stop in pairwise(length * block // blocks for block in range(blocks + 1))
        ]
        self._pieces = [pieces[fold::count] for fold in range(count)]

    def stretches(self, frames: int, *, without: int | None = None) -> Iterator[Tensor]:
        """About `frames` frames in stretches `(T, *state)`, spread over every fold but `without`."""
        bounds: list[tuple[int, int, int]] = []
        for fold, pieces in enumerate(self._pieces):
            for index, start, stop in pieces if fold != without else []:
                parts = max(1, (stop - start) // max(_LONGEST_STRETCH // 2, self.window))
                cuts = (start + (stop - start) * part // parts for part in range(parts + 1))
                bounds += [(index, *ends) for ends in pairwise(cuts)]
        total = sum(stop - start for _, start, stop in bounds)
        wanted = min(len(bounds), max(1, round(len(bounds) * frames / total)))
        for pick in np.linspace(0, len(bounds) - 1, wanted).round().astype(int):
            yield self.data.read(*bounds[pick]).states

    def draw(self, size: int, frames: int, fold: int, random: np.random.Generator) -> list[Tensor]:
        """`size` windows `(frames, *state)` of `fold`, all equally likely."""
        pieces = self._pieces[fold]
        starts = np.array([stop - start - frames + 1 for _, start, stop in pieces])
        windows = []
        for pick in random.choice(len(pieces), size, p=starts / starts.sum()):
            index, start, _ = pieces[pick]
            start += int(random.integers(starts[pick]))
            windows.append(self.data.read(index, start, start + frames).states)
        return windows
