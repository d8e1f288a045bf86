"""The result of calibration: its file, the check of the model it is used with, and its forecasts."""

import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from karc_diffusers import _gram
from karc_diffusers._adapters import family, unwrap
from karc_diffusers._plan import Plan, weighted_sum
from karc_lightning.support import check_format_version, real_number, whole_number, write_text

_FORMAT = "karc-diffusion-profile"
_FORMAT_VERSION = 1
_MAX_BYTES = 10_000_000


class Profile:
    """Forecast weights and a schedule fitted to one model. Get one from `calibrate` or `Profile.load`."""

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
        self._adapted: dict[tuple[float, ...], tuple[np.ndarray, list[int]]] = {}

    @property
    def steps(self) -> int:
        """The number of steps in the calibration runs."""
        return len(self._gram)

    @property
    def full_steps(self) -> list[int]:
        """The steps that run in full at the calibrated sigmas."""
        return list(self._full_steps)

    def __repr__(self) -> str:
        return f"Profile({self._model['class']}, steps={self.steps}, full_steps={self.full_steps})"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the profile as JSON, atomically."""
        content = {
            "format": _FORMAT,
            "format_version": _FORMAT_VERSION,
            "model": self._model,
            "full_steps": self._full_steps,
            "ridge": self._ridge,
            "warmup": self._warmup,
            "sigmas": self._sigmas.tolist(),
            "gram": self._gram[np.tril_indices(self.steps)].tolist(),
        }
        write_text(path, json.dumps(content, allow_nan=False) + "\n")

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
        check_format_version(content.get("format_version"), _FORMAT_VERSION, f"The profile {path}")
        try:
            return cls._parse(content)
        except KeyError as error:
            raise ValueError(damaged.replace("{}", f"{error} is missing")) from error
        except (TypeError, ValueError) as error:
            raise ValueError(damaged.replace("{}", str(error))) from error

    @classmethod
    def _parse(cls, content: dict[str, Any]) -> "Profile":
        sigmas, triangle = (np.array(content[key], dtype=float).ravel() for key in ("sigmas", "gram"))
        steps = whole_number("the number of steps", len(sigmas) - 1, minimum=2)
        if len(triangle) != steps * (steps + 1) // 2 or not np.isfinite(np.append(sigmas, triangle)).all():
            raise ValueError("its Gram matrix and sigmas do not fit together")
        gram = np.zeros((steps, steps))
        gram[np.tril_indices(steps)] = triangle
        gram += np.tril(gram, -1).T
        ridge = real_number("ridge", content["ridge"])
        if np.linalg.eigvalsh(gram)[0] <= -ridge:
            raise ValueError("its Gram matrix is not positive definite")
        full_steps = sorted({whole_number("a full step", step, minimum=0) for step in content["full_steps"]})
        warmup = whole_number("warmup", content["warmup"])
        if full_steps[warmup - 1 : warmup] != [warmup - 1] or full_steps[-1] >= steps:
            raise ValueError(f"its full steps must start with the warm-up and stay below {steps}")
        stored = content["model"]
        model = {"class": str(stored["class"]), "config": dict(stored["config"])}
        model["output_bias"] = [float(value) for value in stored["output_bias"]]
        return cls(model=model, sigmas=sigmas, gram=gram, ridge=ridge, warmup=warmup, full_steps=full_steps)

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
                "that model alone. Calibrate this one, or use a basis forecaster, which needs no profile."
            )
        bias, other = np.array(ours["output_bias"]), np.array(theirs["output_bias"])
        # The tolerance lets the same weights pass in any precision down to float8.
        if len(bias) == len(other) and np.linalg.norm(bias - other) > 0.1 * np.linalg.norm(bias):
            warnings.warn(
                "The profile was calibrated on the same architecture with other weights. "
                "Calibrate this model unless it is a light fine-tune of that one.",
                stacklevel=5,
            )

    def _plan(self, sigmas: Sequence[float]) -> Plan:
        key = tuple(sigmas)
        if key not in self._adapted:
            self._adapted[key] = self._adapt(np.array(sigmas))
        gram, full_steps = self._adapted[key]
        return Plan(full_steps=set(full_steps), new_memory=lambda: CalibratedMemory(gram, self._ridge))

    def _adapt(self, sigmas: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """The Gram matrix at `sigmas`, and the best schedule there with the same number of full steps."""
        steps, budget = len(sigmas) - 1, len(self._full_steps)
        if _gram.same_sigmas(self._sigmas, sigmas):
            return self._gram, self._full_steps
        if steps <= budget:
            return np.eye(steps), list(range(steps))
        _gram.check_length(steps)
        gram = _gram.resample(self._gram, self._sigmas, sigmas)
        return gram, _gram.best_schedule(gram, sigmas, budget, self._ridge, self._warmup)


class CalibratedMemory:
    """Every full step's hidden state, weighted as `gram` `(steps, steps)` says is best."""

    def __init__(self, gram: np.ndarray, ridge: float) -> None:
        self._gram = gram
        self._ridge = ridge
        self._states: dict[int, Tensor] = {}

    def record(self, step: int, hidden: Tensor) -> None:
        self._states[step] = hidden

    def forecast(self, step: int) -> Tensor:
        weights = _gram.forecast_weights(self._gram, list(self._states), step, self._ridge)
        states = list(self._states.values())
        return weighted_sum(weights.tolist(), states, states[0].dtype)


def describe(model: nn.Module) -> dict[str, Any]:
    """What tells one model from another: its class, its sizes, and a few weights unless they are offloaded."""
    inner = unwrap(model)
    bias = inner.proj_out.bias
    return {
        "class": family(inner),
        "config": {name: value for name, value in inner.config.items() if isinstance(value, int) and name[0] != "_"},
        "output_bias": [] if bias is None or bias.is_meta else bias.detach()[:16].float().tolist(),
    }
