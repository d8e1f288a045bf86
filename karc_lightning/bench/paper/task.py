"""A job's data and model, ready to fit and to score."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import karc_datamodules
from karc_lightning._checks import choice
from karc_lightning.bench.paper.peers import ResdagESN, ReservoirpyESN
from karc_lightning.bench.paper.rows import Settings
from karc_lightning.fitting.ridge_search import rollout_score
from karc_lightning.models import baselines
from karc_lightning.models.karc import KARC

MODELS = {kind.__name__: kind for kind in (KARC, ReservoirpyESN, ResdagESN)} | {
    name: getattr(baselines, name) for name in baselines.__all__
}


@dataclass
class Starts:
    """Forecasts of `series` `(T, *state)` that begin at the frames `first`."""

    series: np.ndarray
    first: list[int]

    def frames(self, begin: int, end: int) -> Tensor:
        """`(starts, end - begin, *state)`, counting from each start."""
        return torch.from_numpy(np.stack([self.series[first + begin : first + end] for first in self.first]))

    def forecast(self, model: Any, steps: int) -> Tensor:
        return model.forecast(self.frames(-model.history_length, 0), steps)

    def only(self, indices: Any) -> "Starts":
        return Starts(self.series, [self.first[index] for index in indices])


class Task:
    """The data of a `Row.job`. Searches see `train` and `validation`, and never `test`."""

    def __init__(self, job: Settings) -> None:
        self.data = data = getattr(karc_datamodules, job["datamodule"])(**job["data"])
        self.make_model = MODELS[choice("model", job["model"], MODELS)]
        self.steps = min(job["steps"] or data.horizon, data.horizon)
        self.train, self.val = np.array(data.splits.train), data.splits.val
        offsets = range(0, data.n_starts * data.start_spacing, data.start_spacing)
        self.test = Starts(data.splits.test, [data.lead_in + offset for offset in offsets])
        if self.val is None:
            # As in the test, the starts follow directly on the frames that are fitted.
            self._seen_in_search = len(self.train) - offsets[-1] - self.steps
            self.validation = Starts(self.train, [self._seen_in_search + offset for offset in offsets[::2]])
        else:
            self._seen_in_search = len(self.train)
            self.validation = Starts(self.val, self.test.first[::2])

    def training_frames(self, frames: int | None, *, searching: bool = False) -> np.ndarray:
        """The newest `frames` of those that a fit may see."""
        return self.train[: self._seen_in_search if searching else None][-(frames or len(self.train)) :]

    def validation_score(self, model: Any) -> float:
        """The score of `ridge="auto"`, for any model; lower is better."""
        truth = self.validation.frames(0, self.steps)
        return float(rollout_score(self.validation.forecast(model, self.steps), truth, truth.std()).mean())
