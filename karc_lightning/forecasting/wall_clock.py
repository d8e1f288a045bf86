"""A routine that keeps the wall clock is forecast on it, so that a clock change does not shift it by an hour."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from karc_datamodules.files import Recording
from karc_datamodules.files.clock import DAY, as_numbers
from karc_datamodules.files.timeline import Timeline


def on_wall_clock(recording: Recording, steps: int, say: Callable[[str], None]) -> tuple[Recording, np.ndarray]:
    """`recording` with a frame for each local time, and the step there of each step: `(series or 1, steps)`."""
    lengths, timelines = [len(frames) for frames in recording.trajectories], recording.timelines
    clocks = [one.clock for one in timelines if one and one.wall and one.clock.unit == "microsecond"]
    if len(clocks) < len(timelines) or DAY / 24 % clocks[0].step:
        return recording, np.arange(steps)[None]
    rows, ahead, local = [], [], []
    for index, (length, clock) in enumerate(zip(lengths, clocks, strict=True)):
        dates = np.asarray(recording.dates(index, 0, length + steps))
        places = np.round(as_numbers(dates - dates[0]) / clock.step).astype(int)
        grid, reached = np.arange(places[:length].max() + 1), np.maximum.accumulate(places)
        # A skipped hour copies the frames after it, and a repeated one counts once.
        rows.append(np.searchsorted(reached, np.arange(reached[-1] + 1)))
        ahead.append((places[length:] - len(grid)).clip(0))
        local.append(Timeline(clock.advance(dates[0], grid), {}, clock))
    past = [own[: len(timeline.stamps)] for own, timeline in zip(rows, local, strict=True)]
    longest = int(np.argmax(lengths))
    frames, day = np.asarray(recording.trajectories[longest]), round(DAY / local[0].clock.step)
    is_moved = any(not np.array_equal(own, np.arange(size + steps)) for own, size in zip(rows, lengths, strict=True))
    if not is_moved or not _is_routine(frames, frames[past[longest]], day):
        return recording, np.arange(steps)[None]
    say("The daily pattern is taken to keep the wall clock across the clock change.")
    moved = replace(
        recording,
        trajectories=[np.asarray(one)[own] for one, own in zip(recording.trajectories, past, strict=True)],
        observed=[one if one is None else one[own] for one, own in zip(recording.observed, past, strict=True)],
        inputs=[one[np.r_[own, own[-1]]] for one, own in zip(recording.inputs, rows, strict=False)],
        timelines=list(local),
    )
    return moved, np.array([ahead[index] for index in recording.ends])


def _is_routine(elapsed: np.ndarray, local: np.ndarray, day: int) -> bool:
    """Whether days and weeks repeat at least as well on the wall clock, and better than an hour sooner or later."""
    lags = np.array([lag for lag in (day, 7 * day) if len(local) > lag + day])

    def change(frames: np.ndarray, lags: np.ndarray) -> float:
        return sum(np.mean((frames[lag:] - frames[:-lag]) ** 2 / (elapsed.var(0) + 1e-300)) for lag in lags)

    own, shifted = change(local, lags), min(change(local, lags + hour) for hour in (-day // 24, day // 24))
    return own < min(shifted, len(lags)) and own <= change(elapsed, lags)
