"""The end of the data, kept from the search and the fit, and the errors of forecasts on it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from karc_datamodules.files.recording import Recording, series_labels
from karc_datamodules.files.streaming import BLOCK_VALUES
from karc_lightning._trajectories import Trajectories
from karc_lightning.evaluation.holdout import hold_out, newest, share_for
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS, Rollouts, place_starts, quietly, usable_horizon
from karc_lightning.evaluation.yardstick import Yardstick
from karc_lightning.forecasting.sources import trajectories_of

PERSISTENCE = "persistence"
_FEWEST_FRAMES = 12
_MOST_STARTS = 100
_FRAMES_PER_SECOND = 20_000
_VALUES_PER_SECOND = 4_000_000


@dataclass
class Scores:
    """Held-out errors by model name.

    Attributes:
        errors: `(starts, horizon)` squared errors, in units of the training data's variance.
        truth: `(horizon, *state)` after the start at which the first model does typically well.
        examples: Each model's forecast of `truth`.
    """

    errors: dict[str, np.ndarray]
    truth: np.ndarray
    examples: dict[str, np.ndarray]

    def nmse(self, name: str) -> np.ndarray:
        """`(starts,)`."""
        return self.errors[name].mean(axis=1)


class Holdout:
    """Holds out a fifth of `recording`: up to a third if `steps` needs it, and less of a very long one.

    `train` is the rest, or as much of its end as can be read and fitted several times within `budget_seconds`.
    """

    def __init__(self, recording: Recording, steps: int, budget_seconds: float) -> None:
        self.recording = recording
        lengths = [len(frames) for frames in recording.trajectories]
        if max(lengths) < _FEWEST_FRAMES:
            advice = " Pass --gaps interpolate instead of split." if len(lengths) > len(recording.ends) else ""
            if not advice and math.prod(recording.state_shape) >= _FEWEST_FRAMES:
                advice = " If time runs along another axis, pass --time-axis."
            raise ValueError(
                f"{recording.path.name} is too short: choosing and testing a model needs at least {_FEWEST_FRAMES} "
                f"consecutive frames, and it has {max(lengths)}.{advice}"
            )
        self.data = trajectories_of(recording)
        total, self._size = sum(lengths), math.prod(recording.state_shape)
        affordable = max(
            int(min(_FRAMES_PER_SECOND, _VALUES_PER_SECOND / self._size) * budget_seconds), 200, 10 * steps
        )
        most_held = min(max(20_000, 200 * steps), affordable // 2)
        share = min(share_for(steps, total / len(recording.ends)), most_held / total)
        earlier, self.held = hold_out(self.data.spans, [share], series_labels(recording))
        self.train = newest(earlier, affordable)
        self.leaves_frames_out = self.train != earlier
        self.steps = steps
        sample = [self.data.read(*span).states for span in newest(self.train, max(8, BLOCK_VALUES // self._size))]
        self.yardstick = Yardstick.of(sample, is_field=False if recording.columns else None)

    def lead_in(self, models: Iterable[Any]) -> int:
        """The history that all of `models` start from. A filter gets as much as precedes the held-out frames."""
        needed, wanted = (
            max(lengths) for lengths in zip(*((one.history_length, one._lead_in) for one in models), strict=True)
        )
        return max(needed, min(wanted, min(max(span.start, span.stop // 3) for span in self.held)))

    def held_out_data(self, history_length: int) -> Trajectories:
        """Stretches whose frames after the first `history_length` are all held out."""
        spans = [span._replace(start=max(0, span.start - history_length)) for span in self.held]
        if max(span.length for span in spans) <= history_length:
            raise ValueError(
                f"The newest pieces of {self.recording.path.name} are too short to test a model on. "
                "Pass --gaps interpolate instead of split."
            )
        return self.data.select(spans, longer_than=history_length)

    def score(self, models: dict[str, Any]) -> Scores:
        """Forecast from the same starts with each of `models`, and with persistence."""
        history = self.lead_in(models.values())
        data = self.held_out_data(history)
        horizon = usable_horizon(data, history, data.spans, self.steps)
        batch = max(1, BLOCK_VALUES // ((history + horizon) * self._size))
        starts = place_starts(data, history, horizon, count=min(_MOST_STARTS, max(ENOUGH_STARTS, batch)))
        methods = {name: quietly(model) for name, model in models.items()}
        methods[PERSISTENCE] = lambda past, steps, inputs: past[:, -1:].expand(-1, steps, *past.shape[2:])
        parts: dict[str, list[torch.Tensor]] = {name: [] for name in methods}
        for first in range(0, len(starts), batch):
            some = Rollouts.read(data, starts[first : first + batch], history)
            for name, method in methods.items():
                parts[name].append(self.yardstick.squared_errors(some.forecast(method), some.truth))
        errors = {name: torch.cat(blocks).numpy() for name, blocks in parts.items()}
        middle = np.argsort(next(iter(errors.values())).mean(axis=1))[len(starts) // 2]
        typical = Rollouts.read(data, [starts[middle]], history)
        examples = {name: typical.forecast(method)[0].numpy() for name, method in methods.items()}
        return Scores(errors, typical.truth[0].numpy(), examples)
