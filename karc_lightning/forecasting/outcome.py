"""Each series' continuation, with its intervals and a verdict on how far to trust it."""

from typing import Any

import numpy as np

from karc_datamodules.files import Recording
from karc_datamodules.files.recording import listing
from karc_lightning.forecasting.continuation import continue_series
from karc_lightning.forecasting.fitting import Fit, Say
from karc_lightning.forecasting.holdout import end_of
from karc_lightning.forecasting.plot import Outcome
from karc_lightning.forecasting.trust import Trust
from karc_lightning.models.blend.members import floor_of


def outcome_of(model: Any, recording: Recording, steps: int, fit: Fit | None, say: Say) -> Outcome:
    series, bounds, verdicts, recipe = [], [], {}, getattr(model, "recipe", None)
    for index in recording.ends:
        end = end_of(recording, index, steps, model.history_length)
        if len(end.states) < model.history_length and recipe is None:
            which = f"series {recording.labels[index]}" if recording.labels else "the last piece"
            advice = (
                "Pass --gaps interpolate." if len(recording.trajectories) > len(recording.ends) else "Give it more."
            )
            raise ValueError(
                f"The model starts from {model.history_length} consecutive frames, but {which} of "
                f"{recording.path.name} has {len(end.states)}. {advice}"
            )
        series.append(ahead := continue_series(model, end, steps))
        trust, floor = Trust(model, end.label), floor_of(end.states, recipe)
        ahead.values = np.maximum(ahead.values, floor)
        bounds.append(np.maximum(trust.bounds(ahead, end), floor))
        verdicts[end.label] = trust.verdict(steps)
    runaways, far = [one.runaway for one in series if one.runaway], [one.far for one in series if one.far]
    trusted_steps, statement = _doubted(
        *_overall(verdicts), min(runaways, default=None), fit.parting_step if fit else None
    )
    say(f"\n{statement}")
    if (
        trust.coverage
        and not runaways
        and (infinite := np.isinf(np.array(bounds)[:, 1]).reshape(len(bounds), steps, -1).any((0, 2))).any()
    ):
        which = "some" if len(bounds) > 1 else "the"
        say(f"From step {infinite.argmax() + 1:,} on, no errors were measured, so {which} intervals are infinite.")
    if runaways:
        which = f" in {len(runaways)} of {len(series)} series, first" if len(series) > 1 else ""
        say(f"Warning: the forecast diverges{which} at step {min(runaways):,}. From there it repeats the step before.")
    elif far:
        say(f"Warning: from step {min(far):,} the forecast lies far outside the range of the data.")
    return Outcome(
        recording=recording,
        history=end.states,
        values=np.stack([one.values for one in series]),
        bounds=np.stack(bounds, axis=1) if trust.coverage else None,
        coverage=trust.coverage,
        trusted_steps=trusted_steps if trusted_steps is None else min(trusted_steps, steps),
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


def _doubted(trusted: int | None, statement: str, runaway: int | None, parting: int | None) -> tuple[int | None, str]:
    doubts = {runaway: "it diverges", parting: "it parts from the tested fit's: the data has moved on to new states"}
    step = min(filter(None, doubts), default=None)
    if trusted is None or step is None or step > trusted:
        return trusted, statement
    count = f"{step - 1:,} step{'s' * (step != 2)}"
    return step - 1, f"The forecast can be trusted for at most {count}; at the next, {doubts[step]}."
