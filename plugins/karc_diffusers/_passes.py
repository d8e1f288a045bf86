"""`passes=`: calibration on a user's own call, which runs in full and is only watched."""

import sys
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from tqdm import tqdm

from karc_diffusers import _jumps
from karc_diffusers._plan import Plan
from karc_diffusers._profile import Profile, calibrated
from karc_diffusers._schedule import check_budget
from karc_diffusers._scheduler import Course

# These three were chosen on validation prompts of a small model and its rough copy.
_CAUTION = 0.01
_RIDGE_PER_ROUGHNESS = 0.2
# Above this roughness, the outputs at one run's timesteps say too little about those between them.
_SMOOTH = 1e-3


def plan(passes: int, model: dict[str, Any], profiles: list[Profile], course: Course) -> Plan:
    """The plan of a profile that suits this run. If none does, a full run that adds one to `profiles` as it ends."""
    if course.steps <= passes and profiles:
        return Plan()
    check_budget("passes", passes, course.steps)
    settings = course.settings | {"guidance_branches": course.branches}
    alike = [one for one in reversed(profiles) if one._has_settings(settings)]
    exact = [profile for profile in alike if course.has_sigmas(profile._sigmas)]
    for profile in exact + [profile for profile in alike if _roughness(profile._gram) < _SMOOTH]:
        with suppress(ValueError):  # It does not cover these timesteps.
            return profile._plan(course)

    def observe(step: int, samples: list[np.ndarray]) -> None:
        if step == 0:
            again = " again, for other timesteps, guidance or scheduler" if profiles else ""
            tqdm.write(f"KARC is calibrating{again}: this call runs all {course.steps} steps.", file=sys.stderr)
        elif step == course.steps - 1 and not np.isfinite(samples).all():
            warnings.warn("The outputs are not finite, so KARC is not calibrated. Try bfloat16.", stacklevel=1)
        elif step == course.steps - 1:
            profiles.append(_fit(np.reshape(samples, (len(samples), -1)), course, passes, model))
            tqdm.write(f"KARC is calibrated. Later calls like this one take {passes} passes.", file=sys.stderr)

    return Plan(observer=observe)


def _fit(path: np.ndarray, course: Course, passes: int, model: dict[str, Any]) -> Profile:
    # Accelerated trials, as `calibrate` makes them, gain nothing on one image.
    gram = path @ path.T / path.shape[1]
    ridge = max(_RIDGE_PER_ROUGHNESS * _roughness(gram), 1e-6)
    settings: dict[str, Any] = {"warmup": 1, "ridge": ridge, "caution": _CAUTION}
    schedule, weights = _jumps.solve(path, course.response(), passes, **settings)
    return calibrated(course, gram, model=model, full_steps=schedule, weights=weights, passes=course.steps, **settings)


def _roughness(gram: np.ndarray) -> float:
    """The share of the outputs' variance that is white noise in time, estimated from their second differences."""
    outputs = gram[1:, 1:]
    squares = np.diff(np.diff(outputs, 2, axis=0), 2, axis=1).diagonal()
    return float(np.median(squares) / (6 * outputs.diagonal().mean() + 1e-30))
