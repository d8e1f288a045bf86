"""A job's data and model, ready to fit and to score."""

from typing import Any

import numpy as np

import karc_datamodules
from karc_bench.paper.peers import ResdagESN, ReservoirpyESN
from karc_bench.paper.rows import Settings
from karc_lightning._checks import choice
from karc_lightning._trajectories import Span, Trajectories
from karc_lightning.evaluation.rollouts import Rollouts, place_starts, quietly
from karc_lightning.evaluation.score import Judge
from karc_lightning.evaluation.yardstick import Yardstick
from karc_lightning.models import baselines
from karc_lightning.models.karc import KARC

MODELS = {kind.__name__: kind for kind in (KARC, ReservoirpyESN, ResdagESN)} | {
    name: getattr(baselines, name) for name in baselines.__all__
}


class Task:
    """The data of a `Row.job`. Searches see `train` and `validation`, and never `test`."""

    def __init__(self, job: Settings) -> None:
        self.data = data = getattr(karc_datamodules, job["datamodule"])(**job["data"])
        self.make_model = MODELS[choice("model", job["model"], MODELS)]
        self.steps = min(job["steps"] or data.horizon, data.horizon)
        self.train, self.val = np.array(data.splits.train), data.splits.val
        self.test = Trajectories(data.splits.test, name="test")
        # Without validation data the starts follow directly on the frames that are fitted, as in the test.
        held = 0 if self.val is not None else (data.n_starts - 1) * data.start_spacing + self.steps
        self._seen_in_search = len(self.train) - held

    def starts(self, history: int) -> list[Span]:
        """Of the test rollouts."""
        return self._place(self.test, history, self.data.horizon, self.data.lead_in)

    def _place(self, data: Trajectories, history: int, steps: int, first: int) -> list[Span]:
        within = [Span(0, first, data.lengths[0])]
        return place_starts(data, history, steps, within, count=self.data.n_starts, spacing=self.data.start_spacing)

    def validation(self, history: int) -> Rollouts:
        frames, first = (self.train, self._seen_in_search) if self.val is None else (self.val, self.data.lead_in)
        data = Trajectories(frames, name="val")
        return Rollouts.read(data, self._place(data, history, self.steps, first)[::2], history)

    def training_frames(self, frames: int | None, *, searching: bool = False) -> np.ndarray:
        """The newest `frames` of those that a fit may see."""
        return self.train[: self._seen_in_search if searching else None][-(frames or len(self.train)) :]

    def validation_score(self, model: Any) -> float:
        """The score of `ridge="auto"`, for any model; lower is better."""
        rollouts = self.validation(model.history_length)
        return Judge(rollouts, Yardstick.of(list(rollouts.truth)))(quietly(model)).value
