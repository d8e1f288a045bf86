"""Angles reach the models as a cosine and a sine, and come back as angles."""

from dataclasses import replace

import numpy as np

from karc_datamodules.files import Recording
from karc_datamodules.files.angles import Angles
from karc_lightning.reporting.outcome import Outcome


def with_open_angles(recording: Recording) -> Recording:
    if not recording.angles:
        return recording
    states = Angles(recording.trajectories[-1], recording.names, recording.angles)
    inputs = [Angles(known, recording.input_names, recording.angles) for known in recording.inputs]
    return replace(
        recording,
        trajectories=[states.opened(frames) for frames in recording.trajectories],
        observed=[states.opened(mask) for mask in recording.observed],
        names=states.open_names,
        inputs=[one.opened(known) for one, known in zip(inputs, recording.inputs, strict=True)],
        input_names=inputs[0].open_names if recording.input_names else [],
        angles={},
    )


def with_closed_angles(outcome: Outcome, recording: Recording) -> Outcome:
    """The bounds lie to either side of an angle, so they may pass the ends of its range."""
    if not set(recording.angles) - set(recording.input_names):
        return outcome
    angles = Angles(np.concatenate(recording.trajectories), recording.names, recording.angles)
    order = [outcome.recording.names.index(name) for name in angles.open_names]

    def closed(wide: np.ndarray) -> np.ndarray:
        return angles.closed(wide[..., order])

    bounds, scores = outcome.bounds, outcome.scores
    if bounds is not None:
        # The arc of the unit circle that lies within the two intervals' reach of the forecast.
        reach = np.abs(angles.pairs((bounds[1] - bounds[0]).clip(max=8)[..., order])) / 2
        radius = np.abs(angles.pairs(outcome.values[..., order])).clip(1e-9)
        cosine = np.minimum((1 + radius**2 - reach**2) / (2 * radius), 1 - reach**2 / 2)
        half = np.arccos(cosine.clip(-1)) * angles.periods[angles.columns] / (2 * np.pi)
        centre = closed(outcome.values).reshape(*half.shape[:-1], -1)[..., angles.columns]
        table = bounds[..., order][..., angles.firsts]
        table[..., angles.columns] = centre - half, centre + half
        bounds = table.reshape(*table.shape[:-1], *recording.state_shape)
    if scores is not None:
        examples = {name: closed(values) for name, values in scores.examples.items()}
        scores = replace(scores, truth=closed(scores.truth), examples=examples)
    history, values = closed(outcome.history), closed(outcome.values)
    return replace(outcome, recording=recording, history=history, values=values, bounds=bounds, scores=scores)
