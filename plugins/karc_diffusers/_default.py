"""The forecaster that needs no calibration: the jumps of `_jumps`, fitted to a prior in place of a measured run."""

import numpy as np

from karc_diffusers import _jumps
from karc_diffusers._plan import Plan
from karc_diffusers._schedule import Schedule
from karc_diffusers._scheduler import Course

# The outputs are taken for a Matérn-3/2 process over a run of length 1, plus this share of white noise.
_LENGTH_SCALE, _NOISE = 0.5, 3e-3


def plan(schedule: Schedule, course: Course) -> Plan:
    steps = len(course.sigmas) - 1
    full_steps = schedule.full_steps(steps)
    if len(full_steps) == steps:
        return Plan(range(steps))
    lags = np.abs(np.arange(steps)[:, None] - np.arange(steps)) / (steps * _LENGTH_SCALE)
    outputs = np.linalg.cholesky((1 + lags) * np.exp(-lags) + _NOISE * np.eye(steps))
    # The first latent is left out, because each scheduler has its own scale for it.
    path = np.vstack([np.zeros(steps), outputs])
    weights = _jumps.step_weights(path[_jumps.known_rows(full_steps)], path, course.response(), full_steps, 0)
    return Plan(set(full_steps), weights=weights)
