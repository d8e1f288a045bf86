"""`passes=`: calibration on a user's own call, which runs in full and is only watched."""

import sys
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor
from tqdm import tqdm

from karc_diffusers import _gram, _jumps
from karc_diffusers._plan import Observer, Plan
from karc_diffusers._profile import ClosedLoopProfile
from karc_diffusers._scheduler import Course
from karc_diffusers._trials import sample_values

# These three were chosen on validation prompts of a small model and its rough copy.
_CAUTION = 0.01
_RIDGE_PER_ROUGHNESS = 0.2
# Above this roughness, the outputs at one run's timesteps say too little about those between them.
_SMOOTH = 1e-3


def plan(passes: int, model: dict[str, Any], profiles: list[Any], course: Course) -> Plan:
    """The plan of a profile that suits this run. If none does, a full run that adds one to `profiles`."""
    steps = len(course.sigmas) - 1
    _gram.check_length(steps)
    if steps <= passes and not profiles:
        raise ValueError(
            f"passes={passes} leaves nothing to skip in a call of {steps} steps. "
            "Lower it, or raise num_inference_steps."
        )
    if steps <= passes:
        return Plan(range(steps))
    alike = [one for one in reversed(profiles) if one._has_scheduler_of(course) and one._has_guidance_of(course)]
    exact = [profile for profile in alike if _gram.same_sigmas(profile._sigmas, np.array(course.sigmas))]
    for profile in exact + [profile for profile in alike if _roughness(profile._gram) < _SMOOTH]:
        with suppress(ValueError):  # It does not cover these timesteps.
            return profile._plan(course)
    return Plan(range(steps), observer=_observer(passes, model, profiles, course))


def _observer(passes: int, model: dict[str, Any], profiles: list[Any], course: Course) -> Observer:
    """Keep a sample of each output. Only the last step makes a profile, so an interrupted call leaves none."""
    steps, rows = len(course.sigmas) - 1, []

    def observe(step: int, latent: Tensor, output: Tensor) -> None:
        if step == 0:
            again = " again, for other timesteps, guidance or scheduler" if profiles else ""
            tqdm.write(f"KARC is calibrating{again}: this call runs all {steps} steps.", file=sys.stderr)
            rows.append(sample_values(latent))
        rows.append(sample_values(output))
        if step == steps - 1 and not np.isfinite(rows).all():
            warnings.warn("The outputs are not finite, so KARC is not calibrated. Try bfloat16.", stacklevel=1)
        elif step == steps - 1:
            profiles.append(_fit(np.array(rows), course, passes, model))
            tqdm.write(f"KARC is calibrated. Later calls like this one take {passes} passes.", file=sys.stderr)

    return observe


def _fit(path: np.ndarray, course: Course, passes: int, model: dict[str, Any]) -> ClosedLoopProfile:
    # Accelerated trials, as `calibrate` makes them, gain nothing on one image.
    gram = path @ path.T / path.shape[1]
    ridge = max(_RIDGE_PER_ROUGHNESS * _roughness(gram), 1e-6)
    schedule, weights = _jumps.solve(path, course.response(), passes, 1, ridge, _CAUTION)
    settings = {"ridge": ridge, "warmup": 1, "caution": _CAUTION, "passes": len(path) - 1}
    return ClosedLoopProfile._of(course, gram, model=model, full_steps=schedule, weights=weights, **settings)


def _roughness(gram: np.ndarray) -> float:
    """The share of the outputs' variance that is white noise in time, estimated from their second differences."""
    outputs = gram[1:, 1:]
    squares = np.diff(np.diff(outputs, 2, axis=0), 2, axis=1).diagonal()
    return float(np.median(squares) / (6 * outputs.diagonal().mean() + 1e-30))
