"""From a recording to the written forecast."""

import argparse

import numpy as np

from karc_datamodules.files import Recording, write_forecast
from karc_datamodules.files.writer import write_intervals
from karc_lightning.cli.forecasting.continuation import continue_series, first_far_step, recent_frames
from karc_lightning.cli.forecasting.fitting import choose_and_fit
from karc_lightning.cli.forecasting.grids import find_closed_axes, open_grid
from karc_lightning.cli.forecasting.outputs import Outputs
from karc_lightning.cli.forecasting.plot import Picture, save_picture
from karc_lightning.cli.forecasting.saved import load_matching_model, save_model
from karc_lightning.cli.reading import say
from karc_lightning.diagnostics import PredictionIntervals


def forecast_recording(recording: Recording, outputs: Outputs, args: argparse.Namespace) -> None:
    fit = None
    if args.model:
        model, recording = load_matching_model(args.model.expanduser(), recording)
    else:
        if axes := find_closed_axes(recording):
            say("  The grid ends on its first point again. The model goes without the repeat; the output has it.")
            recording = open_grid(recording, axes)
        fit = choose_and_fit(recording, args)
        model = fit.model
    if outputs.model is not None:
        save_model(model, recording, outputs.model)

    intervals = PredictionIntervals.from_model(model)
    forecasts, bounds, runaways = [], [], []
    for index in recording.ends:
        history = recent_frames(recording, index, model.history_length)
        forecast, runaway = continue_series(model, history, args.steps)
        forecasts.append(forecast)
        if runaway:
            runaways.append(runaway)
        if intervals is not None:
            bounds.append(_bounds(intervals, forecast, history, runaway))
    trusted_steps, statement = _trust(intervals, min(runaways, default=None), fit.parting_step if fit else None)
    say(f"\n{statement}")
    if intervals is not None and intervals.calibrated_steps < args.steps:
        say(f"From step {intervals.calibrated_steps + 1:,} on, no errors were measured, so the intervals are infinite.")
    if runaways:
        which = f" in {len(runaways)} of {len(forecasts)} series, first" if len(forecasts) > 1 else ""
        say(f"Warning: the forecast diverges{which} at step {min(runaways):,}. From there it repeats the step before.")
    elif far := first_far_step(forecast, history):
        say(f"Warning: from step {far:,} the forecast lies far outside the range of the data.")

    write_forecast(outputs.forecast, recording, np.stack(forecasts))
    if bounds:
        write_intervals(outputs.intervals, recording, *np.stack(bounds, axis=1))
    elif outputs.intervals.exists():
        say(f"Warning: {outputs.intervals} is from an earlier forecast.")
    picture = Picture(
        recording=recording,
        history=history,
        forecast=forecasts[-1],
        bounds=bounds[-1] if bounds else None,
        coverage=intervals.coverage if intervals else None,
        trusted_steps=trusted_steps,
        scores=fit.scores if fit else None,
    )
    save_picture(picture, outputs.plot)
    written = [outputs.forecast, outputs.intervals if bounds else None, outputs.plot, outputs.model]
    several = f" The forecast continues each of the {len(forecasts):,} series." if len(forecasts) > 1 else ""
    say(f"Wrote {', '.join(str(path) for path in written if path)}.{several}")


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
