"""`forecast`: from data to its continuation."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from karc_datamodules.files import Recording
from karc_lightning._checks import real_number, whole_number
from karc_lightning.diagnostics import PredictionIntervals
from karc_lightning.forecasting.continuation import continue_series, recent_frames
from karc_lightning.forecasting.fitting import Fit, Request, Say, choose_and_fit
from karc_lightning.forecasting.grids import find_closed_axes, open_grid
from karc_lightning.forecasting.outputs import check_size
from karc_lightning.forecasting.plot import Outcome
from karc_lightning.forecasting.result import Forecast
from karc_lightning.forecasting.saved import matching_model, remember_source
from karc_lightning.forecasting.sources import open_source


def forecast(
    data: Any,
    steps: int,
    *,
    model: Any = None,
    budget_seconds: float = 20.0,
    coverage: float = 0.9,
    seed: int = 0,
    max_trials: int | None = None,
    max_memory_gb: float | None = None,
    progress: Callable[[str], None] | None = None,
    **reading: Any,
) -> Forecast:
    """Choose a model for `data`, score it on frames that it has not seen, and forecast the next `steps` frames.

    This is what `karc forecast` runs. Print the result for the scores and for how far to trust it.

    Args:
        data: A path, a DataFrame, a Series, an array `(T,)` or `(T, *state)`, or a list of the last three.
        steps: How many frames to forecast. The search minimises the error over that many.
        model: A fitted model, or the path of a checkpoint. Nothing is fitted then.
        budget_seconds: For the search. The linear baseline, the scoring and the last fit come on top.
        coverage: The share of true values that the intervals should hold.
        seed: Of the search.
        max_trials: End the search after this many models, which makes it repeatable.
        max_memory_gb: For the fits. By default, what is free.
        progress: Called with each line of the report as it is made, such as `print`.
        **reading: The options of `read_file`, such as `gaps="interpolate"` or `variable=["x", "y"]`.
    """
    steps, lines = whole_number("steps", steps), []
    if real_number("coverage", coverage) >= 1:
        raise ValueError(f"coverage is a share below 1, such as 0.9, not {coverage:g}.")

    def say(line: str) -> None:
        lines.append(line)
        if progress is not None:
            progress(line)

    try:
        source = open_source(data, reading)
        recording, fit = source.recording, None
        for note in recording.notes[:12] if data is not recording else ():
            say(note)
        check_size(recording, steps)
        if model is not None:
            model, recording = matching_model(model, recording, say)
        else:
            if axes := find_closed_axes(recording):
                say("  The grid ends on its first point again. The model goes without the repeat; the output has it.")
                recording = open_grid(recording, axes)
            request = Request(
                steps=steps,
                budget_seconds=real_number("budget_seconds", budget_seconds),
                coverage=coverage,
                seed=seed,
                max_trials=max_trials,
                max_memory_gb=max_memory_gb,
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
    intervals = PredictionIntervals.from_model(model)
    series, bounds = [], []
    for index in recording.ends:
        history = recent_frames(recording, index, model.history_length)
        series.append(ahead := continue_series(model, history, steps))
        if intervals is not None:
            bounds.append(_bounds(intervals, ahead.values, history, ahead.runaway))
    runaways, far = [one.runaway for one in series if one.runaway], [one.far for one in series if one.far]
    trusted_steps, statement = _trust(intervals, min(runaways, default=None), fit.parting_step if fit else None)
    say(f"\n{statement}")
    if intervals is not None and intervals.calibrated_steps < steps:
        say(f"From step {intervals.calibrated_steps + 1:,} on, no errors were measured, so the intervals are infinite.")
    if runaways:
        which = f" in {len(runaways)} of {len(series)} series, first" if len(series) > 1 else ""
        say(f"Warning: the forecast diverges{which} at step {min(runaways):,}. From there it repeats the step before.")
    elif far:
        say(f"Warning: from step {min(far):,} the forecast lies far outside the range of the data.")
    return Outcome(
        recording=recording,
        history=history,
        values=np.stack([one.values for one in series]),
        bounds=np.stack(bounds, axis=1) if bounds else None,
        coverage=intervals.coverage if intervals else None,
        trusted_steps=trusted_steps if trusted_steps is None else min(trusted_steps, steps),
        scores=fit.scores if fit else None,
    )


def _bounds(
    intervals: PredictionIntervals, forecast: np.ndarray, history: np.ndarray, runaway: int | None
) -> np.ndarray:
    """`(2, steps, *state)`."""
    shape = (-1, *intervals.half_widths.shape[1:])
    bounds = intervals.bounds(forecast.reshape(shape), history.reshape(shape))
    lower, upper = (bound.numpy().reshape(forecast.shape) for bound in bounds)
    # Something that is often near zero and never below it, such as a count, will not be below it next.
    near_zero = np.count_nonzero(history <= 0.02 * history.max(axis=0), axis=0)
    has_floor = (history.min(axis=0) >= 0) & (near_zero >= 0.02 * len(history) + 5)
    lower = np.where(has_floor & np.isfinite(lower), np.maximum(lower, np.minimum(forecast, 0)), lower)
    if runaway:
        lower[runaway - 1 :], upper[runaway - 1 :] = -np.inf, np.inf
    return np.stack([lower, upper])


def _trust(intervals: PredictionIntervals | None, runaway: int | None, parting: int | None) -> tuple[int | None, str]:
    """How many steps can be trusted, and that as a sentence."""
    if intervals is None:
        return None, "This model has no intervals, so nothing says how far to trust it. --save-model stores them."
    doubts = {runaway: "it diverges", parting: "it parts from the tested fit's: the data has moved on to new states"}
    step = min(filter(None, doubts), default=None)
    if step is None or step > intervals.trusted_steps:
        return intervals.trusted_steps, intervals.statement()
    count = f"{step - 1:,} step{'s' * (step != 2)}"
    return step - 1, f"The forecast can be trusted for at most {count}; at the next, {doubts[step]}."
