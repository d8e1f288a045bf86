"""The result of calibration: its file, the check of the model it is used with, and its plan for each run."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from karc_diffusers import _gram, _jumps
from karc_diffusers._plan import Plan
from karc_diffusers._schedule import check_length
from karc_diffusers._scheduler import Course
from karc_lightning.support import check_format_version, real_number, whole_number, write_text

_FORMAT, _VERSION = "karc-diffusion-profile", 2
_MAX_BYTES = 10_000_000


class Profile:
    """Forecast weights and a schedule fitted to one model. Get one from a handle, `calibrate` or `Profile.load`."""

    # Format version 2 steers the latent, and `gram` is that of the full runs' path: see `_jumps`. In its `steering`,
    # `weights` hold for the calibrated `scheduler` and sigmas; `times`, `response` and `caution` serve to adapt; and
    # `passes` is what calibration cost. Version 1 has no steering, and forecasts hidden states: see `_gram`.
    def __init__(
        self,
        *,
        model: dict[str, Any],
        sigmas: np.ndarray,
        gram: np.ndarray,
        ridge: float,
        warmup: int,
        full_steps: list[int],
        **steering: Any,
    ) -> None:
        self._model = model
        self._sigmas = sigmas
        self._gram = gram
        self._ridge = ridge
        self._warmup = warmup
        self._full_steps = full_steps
        self._steering, self._passes = steering, steering.get("passes")
        self._adapted: dict[tuple[Any, ...], Plan] = {}

    @property
    def steps(self) -> int:
        """The number of steps in the calibration runs."""
        return len(self._sigmas) - 1

    @property
    def full_steps(self) -> list[int]:
        """The steps that run in full at the calibrated sigmas."""
        return list(self._full_steps)

    def __repr__(self) -> str:
        cost = f", calibrated in {self._passes} passes" if self._steering else ""
        return f"Profile({self._model['class']}, steps={self.steps}, full_steps={self.full_steps}{cost})"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the profile as JSON, atomically."""
        content: dict[str, Any] = {"format": _FORMAT, "format_version": _VERSION if self._steering else 1}
        content |= {"model": self._model, "full_steps": self._full_steps, "ridge": self._ridge, "warmup": self._warmup}
        content |= {"sigmas": self._sigmas, "gram": self._gram, **self._steering}
        for name in content.keys() & {"gram", "response"}:
            content[name] = content[name][np.tril_indices_from(content[name])]
        write_text(path, json.dumps(content, allow_nan=False, default=np.ndarray.tolist) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Profile":
        """Read a file that `save` wrote."""
        damaged = f"The profile {path} is truncated or damaged ({{}}). Copy it again, or run `karc calibrate`."
        foreign = f"{path} is not a KARC diffusion profile. `karc calibrate` writes one."
        if Path(path).stat().st_size > _MAX_BYTES:
            raise ValueError(foreign)
        try:
            content = json.loads(Path(path).read_bytes())
        except (ValueError, RecursionError) as error:
            raise ValueError(damaged.replace("{}", "it is not valid JSON")) from error
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise ValueError(foreign)
        check_format_version(content.get("format_version"), _VERSION, f"The profile {path}")
        try:
            return Profile(**_parse(content))
        except KeyError as error:
            raise ValueError(damaged.replace("{}", f"{error} is missing")) from error
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(damaged.replace("{}", str(error))) from error

    def _check_model(self, theirs: dict[str, Any]) -> None:
        """Refuse another architecture; warn of other weights, since a fine-tune usually behaves like its base."""
        ours = self._model
        differences = [
            f"{name}={value}, not {theirs['config'][name]}"
            for name, value in ours["config"].items()
            if theirs["config"].get(name, value) != value
        ]
        if ours["class"] != theirs["class"]:
            differences = [f"{ours['class']}, not {theirs['class']}"]
        if differences:
            raise ValueError(
                f"The profile was calibrated on another model ({'; '.join(differences)}), and its weights describe "
                "that model alone. Leave out the profile, and use passes= to calibrate this one."
            )
        bias, other = np.array(ours["output_bias"]), np.array(theirs["output_bias"])
        # The tolerance lets the same weights pass in any precision down to float8.
        if len(bias) == len(other) and np.linalg.norm(bias - other) > 0.1 * np.linalg.norm(bias):
            warnings.warn(
                "The profile was calibrated on the same architecture with other weights. "
                "Calibrate this model unless it is a light fine-tune of that one.",
                stacklevel=6,
            )

    def _has_settings(self, settings: dict[str, Any]) -> bool:
        """Whether the calibration's scheduler and guidance agree with `settings` on every name that both have."""
        return all(settings.get(name, value) == value for name, value in self._steering["scheduler"].items())

    def _plan(self, course: Course) -> Plan:
        """The calibrated plan, or for another course the best one with the same number of full steps."""
        check_length(course.steps)
        if course.steps <= len(self._full_steps):
            return Plan()
        key = (*course.sigmas, *course.settings.items())
        if key not in self._adapted:
            self._adapted[key] = self._steer(course) if self._steering else self._forecast_hidden_states(course)
        return self._adapted[key]

    def _steer(self, course: Course) -> Plan:
        stored = self._steering
        if self._has_settings(course.settings) and course.has_sigmas(self._sigmas):
            return Plan(self._full_steps, weights=stored["weights"])
        values, vectors = np.linalg.eigh(self._gram)  # Any path with this Gram matrix will do.
        path = course.path_from(stored["times"], stored["response"]) @ (vectors * np.sqrt(values.clip(0)))
        if course.settings["step"] != stored["scheduler"]["step"]:
            path[0] = 0  # Schedulers differ in how they scale the latent, so the first one is of no use.
        settings = (len(self._full_steps), self._warmup, self._ridge, stored["caution"])
        schedule, weights = _jumps.solve(path, course.response(), *settings)
        return Plan(schedule, weights=weights)

    def _forecast_hidden_states(self, course: Course) -> Plan:
        gram, full_steps = self._gram, self._full_steps
        if not course.has_sigmas(self._sigmas):
            gram = _gram.resample(gram, self._sigmas, course.sigmas)
            full_steps = _gram.best_schedule(gram, course.sigmas, len(full_steps), self._ridge, self._warmup)
        return _gram.plan(gram, full_steps, self._ridge)


def calibrated(course: Course, gram: np.ndarray, **fit: Any) -> Profile:
    """The profile of a `fit` to full runs of `course`."""
    scheduler = course.settings | {"guidance_branches": course.branches}
    steering: dict[str, Any] = {"scheduler": scheduler, "times": course.times(), "response": course.response()}
    # Symmetric to the last bit, so that a saved profile, which holds one triangle, gives the same images.
    return Profile(sigmas=course.sigmas, gram=(gram + gram.T) / 2, **steering, **fit)


def _parse(content: dict[str, Any]) -> dict[str, Any]:
    """The checked arguments of a `Profile`, from its file's `content`."""
    steps = whole_number("the number of steps", len(content["sigmas"]) - 1, minimum=2)
    check_length(steps)
    sigmas, ridge = _numbers(content, "sigmas", steps + 1), real_number("ridge", content["ridge"])
    steers = content["format_version"] > 1
    gram = _triangle(content, "gram", steps + steers)  # A path has a row for the first latent too.
    gram += np.tril(gram, -1).T
    if np.linalg.eigvalsh(gram)[0] <= -max(ridge, 1e-12 * gram.trace()):
        raise ValueError("its Gram matrix is not positive definite")
    full_steps = sorted({whole_number("a full step", step, minimum=0) for step in content["full_steps"]})
    warmup = whole_number("warmup", content["warmup"])
    if full_steps[warmup - 1 : warmup] != [warmup - 1] or full_steps[-1] >= steps:
        raise ValueError(f"its full steps must start with the warm-up and stay below {steps}")
    stored = content["model"]
    model = {"class": str(stored["class"]), "config": dict(stored["config"])}
    model["output_bias"] = [float(value) for value in stored["output_bias"]]
    found = {"model": model, "sigmas": sigmas, "gram": gram, "ridge": ridge, "warmup": warmup, "full_steps": full_steps}
    if steers:
        found["scheduler"] = {**content["scheduler"], "step": str(content["scheduler"]["step"])}
        found["times"] = _numbers(content, "times", steps + 1)
        found["response"] = _triangle(content, "response", steps + 1)
        found["weights"] = _numbers(content, "weights", steps, 1 + len(full_steps))
        found["caution"] = real_number("caution", content["caution"])
        found["passes"] = whole_number("passes", content["passes"])
    return found


def _numbers(content: dict[str, Any], key: str, *shape: int) -> np.ndarray:
    numbers = np.array(content[key], dtype=float)
    if numbers.shape != shape or not np.isfinite(numbers).all():
        raise ValueError(f"its {key} and its steps do not fit together")
    return numbers


def _triangle(content: dict[str, Any], key: str, size: int) -> np.ndarray:
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = _numbers(content, key, size * (size + 1) // 2)
    return matrix
