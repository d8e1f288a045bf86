"""Each series' continuation, with its intervals and a verdict on how far to trust it."""

from typing import Any

import numpy as np

from karc_datamodules.files import Recording
from karc_datamodules.files.recording import listing
from karc_lightning._trajectories import as_float64
from karc_lightning.evaluation.rollouts import quietly
from karc_lightning.evaluation.yardstick import DIVERGED, Yardstick
from karc_lightning.forecasting.fitting import Fit, Say
from karc_lightning.forecasting.prepare import end_of
from karc_lightning.forecasting.trust import Trust
from karc_lightning.models.blend.members import Stretch, floor_of
from karc_lightning.reporting.outcome import Outcome

_RUNAWAY_RANGES = 1e4


def _continued(model: Any, recording: Recording, ends: list[Stretch], steps: int) -> np.ndarray:
    if getattr(model, "recipe", None):
        return model.continued(ends, steps)
    futures = []
    for end in ends:
        if len(end.states) < model.history_length:
            advice = "Pass --gaps interpolate." if len(recording.trajectories) > len(ends) else "Give it more."
            raise ValueError(
                f"The model starts from {model.history_length} consecutive frames, but "
                f"{f'series {end.label}' if end.label else 'the last piece'} of {recording.path.name} has "
                f"{len(end.states)}. {advice}"
            )
        # A model of plain numbers also serves a table of one column.
        past = as_float64(end.states, "history").reshape(1, -1, *model.state_shape)
        inputs = None if end.inputs is None else as_float64(end.inputs, "inputs")[None]
        futures.append(quietly(model)(past, steps, inputs).cpu().numpy().reshape(steps, *end.states.shape[1:]))
    return np.stack(futures)


def _hold_runaway(model: Any, values: np.ndarray, history: np.ndarray) -> tuple[int, int]:
    """Hold a forecast that blows up still. The step of that, and the first far outside the range; 0 for none."""
    past, recipe = as_float64(history, "history"), getattr(model, "recipe", None)
    yardstick = Yardstick.of([past])
    if hasattr(model, "training_ranges") and not (
        recipe and recipe.has_own_scale
    ):  # A column that lay still may move again.
        yardstick.width = yardstick.width.maximum(model.training_ranges.cpu().reshape(yardstick.width.shape))
    distance = yardstick.distances(past[None], as_float64(values[None], "forecast"))[0].numpy()
    if np.all(distance <= _RUNAWAY_RANGES):
        return 0, int(np.argmax(distance > DIVERGED)) + 1 if distance.max() > DIVERGED else 0
    step = int(np.argmin(distance <= 1))
    values[step:] = values[step - 1] if step else history[-1]
    return step + 1, 0


def outcome_of(model: Any, recording: Recording, steps: int, fit: Fit | None, say: Say) -> Outcome:
    ends = [end_of(recording, index, steps, model.history_length) for index in recording.ends]
    values, trusts = _continued(model, recording, ends, steps), [Trust(model, end.label) for end in ends]
    runaways, far = zip(
        *(_hold_runaway(model, one, end.states) for one, end in zip(values, ends, strict=True)), strict=True
    )
    floors = np.stack([floor_of(end.states, getattr(model, "recipe", None)) for end in ends])[:, None]
    values, coverage = np.maximum(values, floors), trusts[-1].coverage
    widths = Trust.half_widths(trusts, ends, values)
    for own, step in zip(widths, runaways, strict=True):
        own[step - 1 if step else steps :] = np.inf
    trusted, statement = _overall({end.label: one.verdict(steps) for end, one in zip(ends, trusts, strict=True)})
    if (runaway := min(filter(None, runaways), default=0)) and (trusted or 0) >= runaway:
        trusted, statement = runaway - 1, f"The forecast can be trusted only before step {runaway:,}."
    say(f"\n{statement}")
    if runaway:
        which = f" in {np.count_nonzero(runaways)} of {len(ends)} series, first" if len(ends) > 1 else ""
        say(f"Warning: the forecast diverges{which} at step {runaway:,}. From there it repeats the step before.")
    elif any(far):
        say(f"Warning: from step {min(filter(None, far)):,} the forecast lies far outside the range of the data.")
    if coverage and not runaway and (infinite := np.isinf(widths).reshape(len(ends), steps, -1).any((0, 2))).any():
        which = "some" if len(ends) > 1 else "the"
        say(f"From step {infinite.argmax() + 1:,} on, no errors were measured, so {which} intervals are infinite.")
    return Outcome(
        recording=recording,
        history=ends[-1].states,
        values=values,
        bounds=np.maximum(np.stack([values - widths, values + widths]), floors) if coverage else None,
        coverage=coverage,
        trusted_steps=trusted and min(trusted, steps),
        scores=fit.scores if fit else None,
    )


def _overall(verdicts: dict[str, tuple[int | None, str]]) -> tuple[int | None, str]:
    """The least trust of any series, and each sentence with the series that it is true of."""
    by_sentence: dict[str, list[str]] = {}
    for label, (_, sentence) in verdicts.items():
        by_sentence.setdefault(sentence, []).append(label)
    least = min(verdicts.values(), key=lambda verdict: verdict[0] or 0)
    if len(by_sentence) == 1:
        return least
    return least[0], "\n".join(f"Series {listing(labels)}: {sentence}" for sentence, labels in by_sentence.items())
