"""The end of the data, kept from the search and the fit, and the errors of forecasts on it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from karc_datamodules.files import Recording
from karc_datamodules.files.splitting import Span, split_recording
from karc_datamodules.files.streaming import BLOCK_VALUES, Frames
from karc_lightning._trajectories import Trajectories
from karc_lightning.cli.forecasting.continuation import forecast_quietly

PERSISTENCE = "persistence"
FEWEST_STARTS = 20
_FEWEST_FRAMES = 12
_MOST_STARTS = 100
_MOST_COLUMNS = 16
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
        total = sum(lengths)
        share = min(max(0.2, (steps + FEWEST_STARTS) * len(recording.ends) / total), 1 / 3)
        rate = min(_FRAMES_PER_SECOND, _VALUES_PER_SECOND / math.prod(recording.state_shape))
        affordable = max(int(rate * budget_seconds), 200, 10 * steps)
        most_held = min(max(20_000, 200 * steps), affordable // 2)
        earlier, self.held = split_recording(recording, [min(share, most_held / total)])
        self.train = newest(earlier, affordable)
        self.leaves_frames_out = self.train != earlier
        self.steps = steps

    def training_data(self) -> list[Frames]:
        return [span.of(self.recording) for span in self.train]

    def held_out_data(self, history_length: int) -> list[Frames]:
        """Stretches whose frames after the first `history_length` are all held out."""
        stretches = [span.of(self.recording, history_length) for span in self.held]
        usable = [frames for frames in stretches if len(frames) > history_length]
        if not usable:
            raise ValueError(
                f"The newest pieces of {self.recording.path.name} are too short to test a model on. "
                "Pass --gaps interpolate instead of split."
            )
        return usable

    def score(self, models: dict[str, Any]) -> Scores:
        """Forecast from the same starts with each of `models`, and with persistence."""
        history = max(model.history_length for model in models.values())
        stretches = self.held_out_data(history)
        horizon = _horizon(np.array([len(frames) - history for frames in stretches]), self.steps)
        batch = max(1, BLOCK_VALUES // ((history + horizon) * math.prod(self.recording.state_shape)))
        starts = min(_MOST_STARTS, max(FEWEST_STARTS, batch))
        bounds = Trajectories(stretches, name="the held-out data").rollouts(history, horizon, starts)

        def attempt(chosen: list[tuple[int, int, int]]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
            frames = np.stack([stretches[index][start:stop] for index, start, stop in chosen])
            past, truth = frames[:, :history], frames[:, history:]
            forecasts = {name: forecast_quietly(model, past, horizon) for name, model in models.items()}
            return truth, forecasts | {PERSISTENCE: np.broadcast_to(past[:, -1:], truth.shape)}

        parts: dict[str, list[np.ndarray]] = {name: [] for name in [*models, PERSISTENCE]}
        for first in range(0, len(bounds), batch):
            truth, forecasts = attempt(bounds[first : first + batch])
            for name, forecast in forecasts.items():
                parts[name].append(self.squared_errors(forecast, truth))
        errors = {name: np.concatenate(blocks) for name, blocks in parts.items()}
        typical = np.argsort(next(iter(errors.values())).mean(axis=1))[len(bounds) // 2]
        truth, forecasts = attempt([bounds[typical]])
        return Scores(errors, truth[0], {name: forecast[0] for name, forecast in forecasts.items()})

    def squared_errors(self, forecast: np.ndarray, truth: np.ndarray) -> np.ndarray:
        """`(B, steps)` from two `(B, steps, *state)`, in units of the training data's variance."""
        with np.errstate(over="ignore", invalid="ignore"):
            squared = (((forecast - truth) * self._weights) ** 2).reshape(*truth.shape[:2], -1).sum(axis=2)
        return np.where(squared < 1e100, squared, np.inf)  # a diverged forecast has failed

    @cached_property
    def _weights(self) -> np.ndarray:
        """`(*state)` factors that make each varying column, or each field as a whole, count alike in the NMSE."""
        state = self.recording.state_shape
        spans = newest(self.train, max(8, BLOCK_VALUES // math.prod(state)))
        frames = np.concatenate([span.of(self.recording)[:] for span in spans])
        variance = np.where(np.ptp(frames, axis=0) > 0, frames.var(axis=0), 0)
        if math.prod(state) > _MOST_COLUMNS and not self.recording.columns:
            has_channels = len(self.recording.names) > 1 and self.recording.mask is None
            pooled = variance.mean(axis=tuple(range(has_channels, len(state))), keepdims=True)
            variance = np.broadcast_to(pooled, state)
        if not variance.any():
            variance = np.ones(state)
        return np.sqrt((variance > 0) / np.where(variance > 0, variance, 1) / np.count_nonzero(variance))


def newest(spans: list[Span], frames: int) -> list[Span]:
    """The last `frames` frames of `spans`."""
    kept: list[Span] = []
    for span in reversed(spans):
        if frames > 0:
            kept.append(span._replace(start=max(span.start, span.stop - frames)))
        frames -= span.length
    return kept[::-1]


def _horizon(rooms: np.ndarray, steps: int) -> int:
    """`steps`, shortened to leave room for 20 starts; in little data, to a third of the room."""
    longest, least = min(steps, int(rooms.max())), max(1, int(rooms.max()) // 3)
    enough = (h for h in range(longest, least, -1) if np.maximum(rooms - h + 1, 0).sum() >= FEWEST_STARTS)
    return next(enough, min(steps, least))
