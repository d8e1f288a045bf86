"""Each series' continuation, with its intervals and a verdict on how far to trust it."""

from typing import Any

import numpy as np

from karc_datamodules.files import Recording
from karc_datamodules.files.recording import listing
from karc_lightning._trajectories import as_float64
from karc_lightning.evaluation.rollouts import quietly
from karc_lightning.evaluation.yardstick import DIVERGED, Yardstick
from karc_lightning.forecasting.prepare import Say, end_of
from karc_lightning.forecasting.trust import Trust, half_widths
from karc_lightning.models.blend.members import Stretch, floor_of

_RUNAWAY_RANGES = 1e4


def continued(
    model: Any, recording: Recording, places: np.ndarray, leads: np.ndarray, say: Say
) -> tuple[np.ndarray, np.ndarray | None, float | None, int | None]:
    """The values, bounds, coverage and trusted steps of an `Outcome`.

    `places` says where the model has each value of a frame, and `leads` which of its steps each step is.
    """
    steps, recipe = int(leads.max()) + 1, getattr(model, "recipe", None)
    ends = [end_of(recording, index, steps, model.history_length) for index in recording.ends]
    firsts = np.unique(places, return_index=True)[1].reshape(model.state_shape)
    for end in ends:
        end.states = end.states.reshape(len(end.states), -1).take(firsts, 1)
    values = model.continued(ends, steps) if recipe else np.stack([_run(model, recording, one, steps) for one in ends])
    runaways, far = np.array([_hold_runaway(model, one, end.states) for one, end in zip(values, ends, strict=True)]).T
    floors = np.stack([floor_of(end.states, recipe) for end in ends])[:, None]
    values, trusts = np.maximum(values, floors), [Trust(model, end.label) for end in ends]
    widths, coverage = half_widths(model, trusts, ends, values), trusts[-1].coverage
    widths[np.arange(1, steps + 1) >= runaways[:, None]] = np.inf
    trusted, statement = _overall({end.label: one.verdict(steps) for end, one in zip(ends, trusts, strict=True)})
    if (runaway := int(runaways.min())) <= min(trusted or 0, steps):
        trusted, statement = runaway - 1, f"The forecast can be trusted only before step {runaway:,}."
    say(f"\n{statement}")
    if runaway <= steps:
        which = f" in {np.sum(runaways <= steps)} of {len(ends)} series, first" if len(ends) > 1 else ""
        say(f"Warning: the forecast diverges{which} at step {runaway:,}. From there it repeats the step before.")
    elif far.min() <= steps:
        say(f"Warning: from step {far.min():,} the forecast lies far outside the range of the data.")
    if coverage and runaway > steps and (infinite := np.isinf(widths).reshape(len(ends), steps, -1).any((0, 2))).any():
        which = "some" if len(ends) > 1 else "the"
        say(f"From step {infinite.argmax() + 1:,} on, no errors were measured, so {which} intervals are infinite.")
    bands = np.maximum([values, values - widths, values + widths], floors).reshape(3, len(ends), steps, -1)
    bands = bands[:, np.arange(len(ends))[:, None], leads].take(places, -1)
    return bands[0], bands[1:] if coverage else None, coverage, trusted and int((leads < trusted).sum(1).min())


def _run(model: Any, recording: Recording, end: Stretch, steps: int) -> np.ndarray:
    """The forecast of a model that is no blend."""
    if len(end.states) < model.history_length:
        advice = "Pass --gaps interpolate." if len(recording.trajectories) > len(recording.ends) else "Give it more."
        raise ValueError(
            f"The model starts from {model.history_length} consecutive frames, but "
            f"{f'series {end.label}' if end.label else 'the last piece'} of {recording.path.name} has "
            f"{len(end.states)}. {advice}"
        )
    inputs = None if end.inputs is None else as_float64(end.inputs, "inputs")[None]
    return quietly(model)(as_float64(end.states, "history")[None], steps, inputs)[0].cpu().numpy()


def _hold_runaway(model: Any, values: np.ndarray, history: np.ndarray) -> tuple[int, int]:
    """Hold a forecast that blows up still. The step of that, and the first far outside the range, or one too many."""
    past, recipe, never = as_float64(history, "history"), getattr(model, "recipe", None), len(values) + 1
    yardstick = Yardstick.of([past])
    if hasattr(model, "training_ranges") and not (recipe and recipe.has_own_scale):  # A still column may move again.
        yardstick.width = yardstick.width.maximum(model.training_ranges.cpu().reshape(yardstick.width.shape))
    distance = yardstick.distances(past[None], as_float64(values[None], "forecast"))[0].numpy()
    if np.all(distance <= _RUNAWAY_RANGES):
        return never, int(np.argmax(np.r_[distance > DIVERGED, True])) + 1
    step = int(np.argmin(distance <= 1))
    values[step:] = values[step - 1] if step else history[-1]
    return step + 1, never


def _overall(verdicts: dict[str, tuple[int | None, str]]) -> tuple[int | None, str]:
    """The least trust of any series, and each sentence with the series that it is true of."""
    by_sentence: dict[str, list[str]] = {}
    for label, (_, sentence) in verdicts.items():
        by_sentence.setdefault(sentence, []).append(label)
    least, sentence = min(verdicts.values(), key=lambda verdict: verdict[0] or 0)
    lines = [f"Series {listing(labels)}: {sentence}" for sentence, labels in by_sentence.items()]
    return least, "\n".join(lines) if len(lines) > 1 else sentence
