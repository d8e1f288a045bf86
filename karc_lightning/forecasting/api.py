"""`forecast`: from data to its continuation."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from karc_datamodules.files import Recording
from karc_datamodules.files.recording import listing
from karc_lightning._checks import real_number, whole_number
from karc_lightning._devices import usable_device
from karc_lightning.forecasting.continuation import continue_series
from karc_lightning.forecasting.fitting import Fit, Request, Say, choose_and_fit
from karc_lightning.forecasting.holdout import end_of
from karc_lightning.forecasting.outputs import check_size
from karc_lightning.forecasting.plot import Outcome
from karc_lightning.forecasting.result import Forecast
from karc_lightning.forecasting.saved import matching_model, remember_source, saved_inputs
from karc_lightning.forecasting.sources import open_source
from karc_lightning.forecasting.trust import Trust
from karc_lightning.models.blend.members import floor_of


def forecast(
    data: Any,
    steps: int,
    *,
    inputs: Any = None,
    model: Any = None,
    budget_seconds: float = 20.0,
    coverage: float = 0.9,
    seed: int = 0,
    max_trials: int | None = None,
    max_memory_gb: float | None = None,
    device: Any = None,
    progress: Callable[[str], None] | None = None,
    **reading: Any,
) -> Forecast:
    """Choose a model for `data`, score it on frames that it has not seen, and forecast the next `steps` frames.

    This is what `karc forecast` runs. Print the result for the scores and for how far to trust it.

    Args:
        data: A path, a DataFrame, a Series, an array `(T,)` or `(T, *state)`, or a list of the last three.
        steps: How many frames to forecast. The search minimises the error over that many.
        inputs: What drives the data and is known ahead: the names of a table's columns, whose last `steps` rows then
            have no state; or an array `(T + steps, n_inputs)`, or a list of those. A row acts on its own frame.
        model: A fitted model, or the path of a checkpoint. Nothing is fitted then.
        budget_seconds: For the search. The scoring and the last fit come on top.
        coverage: The share of true values that the intervals should hold.
        seed: Of the search.
        max_trials: End the search after this many models, which makes it repeatable.
        max_memory_gb: For the fits. By default, what is free.
        device: Where the fits run, such as "cuda". By default, the CPU.
        progress: Called with each line of the report as it is made, such as `print`.
        **reading: The options of `read_file`, such as `gaps="interpolate"` or `variable=["x", "y"]`.

    Examples:
        >>> import numpy as np
        >>> result = forecast(np.sin(0.3 * np.arange(200)), steps=10, max_trials=2)
        >>> np.allclose(result.values, np.sin(0.3 * np.arange(200, 210)), atol=1e-4), result.trusted_steps
        (True, 10)
    """
    steps, lines = whole_number("steps", steps), []
    if real_number("coverage", coverage) >= 1:
        raise ValueError(f"coverage is a share below 1, such as 0.9, not {coverage:g}.")

    def say(line: str) -> None:
        lines.append(line)
        if progress is not None:
            progress(line)

    try:
        if inputs is None and isinstance(data, str | os.PathLike | pd.DataFrame):
            inputs = saved_inputs(model) or None
        source = open_source(data, reading, inputs)
        recording, fit = source.recording, None
        for note in recording.notes[:12] if data is not recording else ():
            say(note)
        check_size(recording, steps)
        if model is not None:
            model, recording = matching_model(model, recording, say)
            model = model if device is None else model.to(usable_device(device))
        else:
            request = Request(
                steps=steps,
                budget_seconds=real_number("budget_seconds", budget_seconds),
                coverage=coverage,
                seed=whole_number("seed", seed, minimum=0) % 2**32,
                max_trials=None if max_trials is None else whole_number("max_trials", max_trials),
                max_memory_gb=None if max_memory_gb is None else real_number("max_memory_gb", max_memory_gb),
                device=usable_device(device),
            )
            fit = choose_and_fit(recording, request, say)
            model = fit.model
            remember_source(model, recording)
        outcome = _continue(model, recording, steps, fit, say)
    except (ValueError, MemoryError) as error:
        if " --" in str(error) and not hasattr(error, "__notes__"):
            error.add_note("In Python, each flag is a keyword of forecast: --gaps split is gaps='split'.")
        raise
    for line in lines if progress is None else ():
        if line.startswith("Warning: "):
            warnings.warn(line.removeprefix("Warning: "), stacklevel=2)
    return Forecast(model, outcome, source, lines)


def _continue(model: Any, recording: Recording, steps: int, fit: Fit | None, say: Say) -> Outcome:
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
