"""From a recording to the written forecast."""

import argparse
import math
from typing import Any

import numpy as np

from karc_datamodules.files import Recording, write_forecast
from karc_datamodules.files.streaming import BLOCK_VALUES
from karc_datamodules.files.writer import write_intervals
from karc_lightning.cli.forecasting.fitting import choose_and_fit
from karc_lightning.cli.forecasting.holdout import forecast_quietly
from karc_lightning.cli.forecasting.outputs import Outputs
from karc_lightning.cli.forecasting.plot import Picture, save_picture
from karc_lightning.cli.forecasting.saved import load_matching_model, save_model
from karc_lightning.cli.reading import say
from karc_lightning.diagnostics import PredictionIntervals

_RECENT_FRAMES = 2000
_RUNAWAY_RANGES = 100


def forecast_recording(recording: Recording, outputs: Outputs, args: argparse.Namespace) -> None:
    if args.model is None:
        model, scores = choose_and_fit(recording, args)
    else:
        model, scores = load_matching_model(args.model.expanduser(), recording), None
    if outputs.model is not None:
        save_model(model, recording, outputs.model)

    intervals = PredictionIntervals.from_model(model)
    forecasts, bounds, runaways = [], [], []
    for index in recording.ends:
        history = _recent(recording, index, model)
        forecast, runaway = _without_runaway(forecast_quietly(model, history[None], args.steps)[0], history)
        forecasts.append(forecast)
        runaways += [runaway] if runaway else []
        if intervals is not None:
            bounds.append(np.stack([np.asarray(bound) for bound in intervals.bounds(forecast, history)]))
    say("\n" + (intervals.statement() if intervals else "This model has no intervals; --save-model stores them."))
    if runaways:
        which = f" in {len(runaways)} of {len(forecasts)} series, first" if len(forecasts) > 1 else ""
        say(f"Warning: the forecast diverges{which} at step {min(runaways)}. From there it repeats the step before.")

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
        trusted_steps=intervals.trusted_steps if intervals else None,
        scores=scores,
    )
    save_picture(picture, outputs.plot)
    written = [outputs.forecast, outputs.intervals if bounds else None, outputs.plot, outputs.model]
    several = f" The forecast continues each of the {len(forecasts):,} series." if len(forecasts) > 1 else ""
    say(f"Wrote {', '.join(str(path) for path in written if path)}.{several}")


def _recent(recording: Recording, index: int, model: Any) -> np.ndarray:
    """The end of a trajectory: what the model needs, and more for the intervals and the plot."""
    frames = recording.trajectories[index]
    if len(frames) < model.history_length:
        which = f"series {recording.labels[index]}" if recording.labels else "the last piece"
        advice = "Pass --gaps interpolate." if len(recording.trajectories) > len(recording.ends) else "Give more."
        raise ValueError(
            f"The model starts from {model.history_length} consecutive frames, but {which} of {recording.path.name} "
            f"has {len(frames)}. {advice}"
        )
    wanted = min(_RECENT_FRAMES, BLOCK_VALUES // math.prod(recording.state_shape))
    return frames[-max(wanted, model.history_length + 8) :]


def _without_runaway(forecast: np.ndarray, history: np.ndarray) -> tuple[np.ndarray, int | None]:
    """`forecast`, held still from the step at which it takes off if it blows up; and that step, counted from 1."""
    elapsed = np.arange(1, len(forecast) + 1) / len(history)
    # The allowance grows with time, since a steady trend leaves the past's range without diverging.
    allowance = (np.ptp(history, axis=0).max() + 1e-6 * np.abs(history).max() + 1e-300) * (1 + elapsed)
    distance = np.abs(forecast - history[-1]).reshape(len(forecast), -1).max(axis=1) / allowance
    if np.all(distance <= _RUNAWAY_RANGES):
        return forecast, None
    step = int(np.argmin(distance <= 2))
    held = forecast.copy()
    held[step:] = forecast[step - 1] if step else history[-1]
    return held, step + 1
