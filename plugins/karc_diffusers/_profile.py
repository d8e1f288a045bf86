"""The result of calibration: its file, the check of the model it is used with, and its plan for each run."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from karc_diffusers import _gram, _jumps
from karc_diffusers._adapters import family, unwrap, weights_on_disk
from karc_diffusers._plan import Plan, weighted_sum
from karc_diffusers._scheduler import Course
from karc_lightning.support import check_format_version, real_number, whole_number, write_text

_FORMAT = "karc-diffusion-profile"
_MAX_BYTES = 10_000_000


class Profile:
    """Forecast weights and a schedule fitted to one model. Get one from a handle, `calibrate` or `Profile.load`."""

    # This class itself is format version 1, which forecasts hidden states by their Gram matrix `(steps, steps)`.
    _version = 1

    def __init__(
        self,
        *,
        model: dict[str, Any],
        sigmas: np.ndarray,
        gram: np.ndarray,
        ridge: float,
        warmup: int,
        full_steps: list[int],
    ) -> None:
        self._model = model
        self._sigmas = sigmas
        self._gram = gram
        self._ridge = ridge
        self._warmup = warmup
        self._full_steps = full_steps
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
        return f"Profile({self._model['class']}, steps={self.steps}, full_steps={self.full_steps})"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the profile as JSON, atomically."""
        write_text(path, json.dumps(self._content(), allow_nan=False) + "\n")

    def _content(self) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "format_version": self._version,
            "model": self._model,
            "full_steps": self._full_steps,
            "ridge": self._ridge,
            "warmup": self._warmup,
            "sigmas": self._sigmas.tolist(),
            "gram": self._gram[np.tril_indices_from(self._gram)].tolist(),
        }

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
        check_format_version(content.get("format_version"), ClosedLoopProfile._version, f"The profile {path}")
        kind = Profile if content["format_version"] == 1 else ClosedLoopProfile
        try:
            return kind(**kind._parse(content))
        except KeyError as error:
            raise ValueError(damaged.replace("{}", f"{error} is missing")) from error
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(damaged.replace("{}", str(error))) from error

    @classmethod
    def _parse(cls, content: dict[str, Any]) -> dict[str, Any]:
        steps = whole_number("the number of steps", len(content["sigmas"]) - 1, minimum=2)
        _gram.check_length(steps)
        sigmas, ridge = _numbers(content, "sigmas", steps + 1), real_number("ridge", content["ridge"])
        # From version 2 on, the first latent has a row too.
        gram = _triangle(content, "gram", steps + (cls._version > 1))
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
        arrays = {"sigmas": sigmas, "gram": gram}
        return arrays | {"model": model, "ridge": ridge, "warmup": warmup, "full_steps": full_steps}

    def _check_model(self, model: nn.Module) -> None:
        """Refuse another architecture; warn of other weights, since a fine-tune usually behaves like its base."""
        ours, theirs = self._model, describe(model)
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

    def _plan(self, course: Course) -> Plan:
        key = course.key()
        if key not in self._adapted:
            steps = len(course.sigmas) - 1
            _gram.check_length(steps)
            self._adapted[key] = Plan(range(steps)) if steps <= len(self._full_steps) else self._adapt(course)
        return self._adapted[key]

    def _adapt(self, course: Course) -> Plan:
        """The calibrated plan, or at other sigmas the best there with the same number of full steps."""
        gram, full_steps, sigmas = self._gram, self._full_steps, np.array(course.sigmas)
        if not _gram.same_sigmas(self._sigmas, sigmas):
            gram = _gram.resample(gram, self._sigmas, sigmas)
            full_steps = _gram.best_schedule(gram, sigmas, len(full_steps), self._ridge, self._warmup)
        return Plan(set(full_steps), lambda: CalibratedMemory(gram, self._ridge), states_held=len(full_steps))


class ClosedLoopProfile(Profile):
    """Format version 2, which steers the latent. Its Gram matrix is that of the full runs' path: see `_jumps`.

    `weights` hold for the calibrated `scheduler` and sigmas. `times`, `response` and `caution` serve to adapt.
    """

    _version = 2

    def __init__(
        self,
        *,
        scheduler: dict[str, Any],
        times: np.ndarray,
        response: np.ndarray,
        weights: np.ndarray,
        caution: float,
        passes: int,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        self._scheduler, self._times, self._response = scheduler, times, response
        self._weights, self._caution, self._passes = weights, caution, passes

    @classmethod
    def _of(cls, course: Course, gram: np.ndarray, **fit: Any) -> "ClosedLoopProfile":
        settings = course.describe() | {"guidance_branches": course.branches}
        scheduler: dict[str, Any] = {"scheduler": settings, "times": course.times(), "response": course.response()}
        # Symmetric to the last bit, so that a saved profile, which holds one triangle, gives the same images.
        return cls(sigmas=np.array(course.sigmas), gram=(gram + gram.T) / 2, **scheduler, **fit)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, calibrated in {self._passes} passes)"

    def _content(self) -> dict[str, Any]:
        return super()._content() | {
            "scheduler": self._scheduler,
            "times": self._times.tolist(),
            "response": self._response[np.tril_indices_from(self._response)].tolist(),
            "weights": self._weights.tolist(),
            "caution": self._caution,
            "passes": self._passes,
        }

    @classmethod
    def _parse(cls, content: dict[str, Any]) -> dict[str, Any]:
        common = super()._parse(content)
        rows = len(common["sigmas"])
        return common | {
            "scheduler": {**content["scheduler"], "step": str(content["scheduler"]["step"])},
            "times": _numbers(content, "times", rows),
            "response": _triangle(content, "response", rows),
            "weights": _numbers(content, "weights", rows - 1, 1 + len(common["full_steps"])),
            "caution": real_number("caution", content["caution"]),
            "passes": whole_number("passes", content["passes"]),
        }

    def _has_scheduler_of(self, course: Course) -> bool:
        scheduler = course.describe()
        return all(scheduler.get(name, value) == value for name, value in self._scheduler.items())

    def _has_guidance_of(self, course: Course) -> bool:
        return self._scheduler.get("guidance_branches", course.branches) == course.branches

    def _adapt(self, course: Course) -> Plan:
        if self._has_scheduler_of(course) and _gram.same_sigmas(self._sigmas, np.array(course.sigmas)):
            return Plan(set(self._full_steps), weights=self._weights)
        path = _gram.path_map(self._times, self._response, course.times()) @ _jumps.factor(self._gram)
        if course.describe()["step"] != self._scheduler["step"]:
            path[0] = 0  # Schedulers differ in how they scale the latent, so the first one is of no use.
        settings = (len(self._full_steps), self._warmup, self._ridge, self._caution)
        schedule, weights = _jumps.solve(path, course.response(), *settings)
        return Plan(set(schedule), weights=weights)


def _numbers(content: dict[str, Any], key: str, *shape: int) -> np.ndarray:
    numbers = np.array(content[key], dtype=float)
    if numbers.shape != shape or not np.isfinite(numbers).all():
        raise ValueError(f"its {key} and its steps do not fit together")
    return numbers


def _triangle(content: dict[str, Any], key: str, size: int) -> np.ndarray:
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = _numbers(content, key, size * (size + 1) // 2)
    return matrix


class CalibratedMemory:
    """Every full step's hidden state, weighted as `gram` `(steps, steps)` says is best."""

    def __init__(self, gram: np.ndarray, ridge: float) -> None:
        self._gram = gram
        self._ridge = ridge
        self._states: dict[int, Tensor] = {}

    def record(self, step: int, hidden: Tensor) -> None:
        self._states[step] = hidden

    def forecast(self, step: int) -> Tensor:
        known, states = list(self._states), list(self._states.values())
        penalised = self._gram[np.ix_(known, known)] + self._ridge * np.eye(len(known))
        weights = np.linalg.solve(penalised, self._gram[known, step])
        return weighted_sum(weights.tolist(), states, states[0].dtype)


def describe(model: nn.Module) -> dict[str, Any]:
    """What tells one model from another: its class, its sizes, and a few weights unless they are offloaded."""
    inner = unwrap(model)
    # FLUX.2's output layer has no bias, and other models call theirs by other names: their last vector serves.
    vectors = [weight for name, weight in inner.named_parameters() if weight.ndim == 1 and "lora" not in name]
    bias = getattr(getattr(inner, "proj_out", None), "bias", None)
    readable = [] if weights_on_disk(inner) else vectors[-1:] if bias is None else [bias]
    return {
        "class": family(inner),
        "config": {name: value for name, value in inner.config.items() if isinstance(value, int) and name[0] != "_"},
        "output_bias": [value for one in readable if not one.is_meta for value in one.detach()[:16].float().tolist()],
    }
