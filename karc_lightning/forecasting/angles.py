"""Angles reach the models as a cosine and a sine, or unwrapped if they turn steadily, and come back as angles."""

from dataclasses import replace

import numpy as np

from karc_datamodules.files import Recording
from karc_datamodules.files.angles import Angles
from karc_lightning.reporting.outcome import Outcome

_UNWRAPPED = "unwrapped({})"


def with_open_angles(recording: Recording, fitted_names: list[str] | None = None) -> Recording:
    """A rotor's changing speed is linear in its unwrapped angle. A saved model gets the form that it was fitted on."""
    if not recording.angles:
        return recording
    every = Angles(recording.trajectories[-1], recording.names, recording.angles)
    tables, names = [np.array(frames).reshape(len(frames), -1) for frames in recording.trajectories], list(every.names)
    for at in every.columns:
        runs = [np.unwrap(table[:, at], period=every.periods[at]) for table in tables]
        name = _UNWRAPPED.format(names[at])
        steps = np.concatenate([np.diff(run) for run in runs]) / every.periods[at]
        if name in fitted_names if fitted_names else abs(steps.sum()) > max(3, 0.9 * np.abs(steps).sum()):
            names[at] = name
            for table, run in zip(tables, runs, strict=True):
                table[:, at] = run
    states = Angles(tables[-1], names, recording.angles)
    inputs = [Angles(known, recording.input_names, recording.angles) for known in recording.inputs]
    return replace(
        recording,
        trajectories=[states.opened(table) for table in tables],
        observed=[mask if mask is None else states.opened(mask.reshape(len(mask), -1)) for mask in recording.observed],
        names=states.open_names,
        inputs=[one.opened(known) for one, known in zip(inputs, recording.inputs, strict=True)],
        input_names=inputs[0].open_names if recording.input_names else [],
        angles={},
    )


def with_closed_angles(outcome: Outcome, open_names: list[str]) -> Outcome:
    """The bounds lie to either side of an angle, so they may pass the ends of its range."""
    recording, bounds = outcome.recording, outcome.bounds
    if not recording.angles:
        return outcome
    frames = np.concatenate(recording.trajectories)
    every = Angles(frames, recording.names, recording.angles)
    names = [_UNWRAPPED.format(name) if _UNWRAPPED.format(name) in open_names else name for name in every.names]
    angles = Angles(frames.reshape(len(frames), -1), names, recording.angles)
    values = every.wrapped(angles.closed(outcome.values))
    examples = {name: every.wrapped(angles.closed(one)) for name, one in outcome.examples.items()}
    if bounds is not None:
        half = (bounds[1] - bounds[0]) / 2
        # The arc of the unit circle that lies within the two intervals' reach of the forecast.
        reach, radius = (np.abs(angles.pairs(one)) for one in (half.clip(max=4), outcome.values))
        cosine = np.minimum((1 + radius**2 - reach**2) / (2 * radius + 1e-12), 1 - reach**2 / 2)
        half, table = half[..., angles.firsts], bounds[..., angles.firsts]
        half[..., angles.columns] = np.arccos(cosine.clip(-1)) * angles.periods[angles.columns] / (2 * np.pi)
        half, centre = half.clip(max=every.periods / 2), values.reshape(half.shape)
        bounds = np.where(every.periods > 0, [centre - half, centre + half], table).reshape(2, *values.shape)
    return replace(outcome, values=values, bounds=bounds, examples=examples)
