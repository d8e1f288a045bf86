"""Following a diffusers scheduler: a hook on its steps, its noise levels, and what it does with a model's outputs."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline

from karc_diffusers._override import Override

# Small enough that no scheduler's clipping or thresholding acts on it.
_PROBE = 2.0**-7


def _step_method(kind: type) -> Any:
    """The `step` of a scheduler class that names its arguments: a subclass may only pass them on."""
    methods = [vars(ancestor)["step"] for ancestor in kind.__mro__ if "step" in vars(ancestor)]
    return next((method for method in methods if "sample" in inspect.signature(method).parameters), methods[0])


class StepHook:
    """Sends each `scheduler.step` through `hook(arguments, step)` until it is removed.

    `arguments` are the call's, by name, and `step(**changes)` makes the call with some of them replaced.
    """

    def __init__(self, scheduler: Any, hook: Callable[[dict[str, Any], Callable[..., Any]], Any]) -> None:
        self._scheduler, self._hook = scheduler, hook
        self.__wrapped__ = scheduler.step  # Pipelines read its signature.
        self._names = list(inspect.signature(_step_method(type(scheduler))).parameters)[1:]
        self.remove = Override(scheduler, "step", self).remove

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        def step(**changes: Any) -> Any:
            replaced = [changes.pop(name, value) for name, value in zip(self._names, args, strict=False)]
            return self.__wrapped__(*replaced, *args[len(replaced) :], **kwargs | changes)

        return self._hook(dict(zip(self._names, args, strict=False)) | kwargs, step)

    def __reduce__(self) -> tuple[Any, ...]:
        # An interrupted call leaves the hook until the next one. A copy of the scheduler gets its own plain method.
        return getattr, (self._scheduler, "step")


class Course:
    """The way that a scheduler takes in one run.

    Args:
        before: A `snapshot` of the scheduler before the first step.
        after: The scheduler after it, which shows where the run began: img2img does not always tell it before.
        arguments: Those of that step.
        branches: How many inputs the model took for each image on it: 2 under classifier-free guidance.
    """

    def __init__(self, before: Any, after: Any, arguments: dict[str, Any], branches: int = 1) -> None:
        if getattr(after, "step_index", None) is not None and hasattr(after, "sigmas"):
            start, levels = after.step_index - 1, after.sigmas.tolist()
        else:
            times = np.array([*after.timesteps.tolist(), 0])
            start = int(np.abs(times[:-1] - float(arguments.get("timestep", times[0]))).argmin())
            levels = times / after.config.get("num_train_timesteps", 1)
        self.sigmas = np.array(levels[start:])
        """The noise level of each step, and the one the run ends at."""
        self.steps, self.branches = len(self.sigmas) - 1, branches
        method = _step_method(type(before))
        config = {name: one for name, one in before.config.items() if isinstance(one, str | int) and name[0] != "_"}
        self.settings = config | {"step": method.__qualname__}
        """What tells this scheduler's steps from another's at the same sigmas."""
        self._scheduler, self._timesteps = before, before.timesteps[start:]
        self._names = set(inspect.signature(method).parameters)
        self._options = {name: arguments[name] for name in arguments.keys() & {"eta", "generator"}}

    def has_sigmas(self, sigmas: np.ndarray) -> bool:
        return len(sigmas) == len(self.sigmas) and np.allclose(sigmas, self.sigmas, rtol=0, atol=1e-5)

    def times(self) -> np.ndarray:
        """Each step's timestep, and one to end at. The model sees them, so all schedulers share their scale."""
        times = self._timesteps.tolist()
        return np.array([*times, min(0, times[-1])], dtype=float)

    def path_from(self, times: np.ndarray, response: np.ndarray) -> np.ndarray:
        """The matrix that gives this run's first latent and outputs from those of a run with these two."""
        mixing = interpolation(times, self.times(), "timesteps")
        return np.vstack([mixing[0] @ response[:-1], np.pad(mixing, ((0, 0), (1, 0)))])

    def response(self) -> np.ndarray:
        """`(steps + 1, steps + 1)`: row t gives the latent before step t from the first latent and each step's output.

        Euler, multistep and DDIM schedulers are all linear in those, so a copy that is fed unit vectors shows the
        weights. A second copy is fed zeros, to take off the noise that a stochastic one adds.
        """
        return np.tril((self._latents(_PROBE) - self._latents(0)) / _PROBE)

    def adds_noise(self) -> bool:
        return bool(self._latents(0).any())

    def _latents(self, size: float) -> np.ndarray:
        device = getattr(getattr(self._scheduler, "sigmas", None), "device", "cpu")
        inputs = size * torch.eye(len(self.sigmas), dtype=torch.float32, device=device)[:, None, None, None]
        scheduler, latents = snapshot(self._scheduler), [inputs[0]]
        scheduler.is_scale_input_called = True
        options = self._options | ({"generator": torch.Generator()} if "generator" in self._names else {})
        # CogVideoX's multistep scheduler leaves its history to the caller.
        history = dict.fromkeys(self._names & {"old_pred_original_sample", "timestep_back"})
        for output, time in zip(inputs[1:], self._timesteps, strict=False):
            arguments = {"model_output": output, "timestep": time, "sample": latents[-1], "return_dict": False}
            result = scheduler.step(**arguments, **options, **history)
            latents.append(result[0])
            history = history and {"old_pred_original_sample": result[1], "timestep_back": time}
        return torch.stack(latents).flatten(1).cpu().double().numpy()


def snapshot(scheduler: Any) -> Any:
    """A scheduler that steps on its own. Steps rebind attributes or change lists, and never write into a tensor."""
    twin = copy.copy(scheduler)
    vars(twin).pop("step", None)
    vars(twin).update({name: list(value) for name, value in vars(twin).items() if isinstance(value, list)})
    return twin


def interpolation(levels: np.ndarray, new_levels: np.ndarray, name: str) -> np.ndarray:
    """`(new steps, steps)`, for a state that is a smooth function of the noise level.

    Both arrays hold one level for each step and the one the run ends at.
    """
    known, wanted = levels[:-1], new_levels[:-1]
    if (np.diff(known) >= 0).any() or (np.diff(wanted) > 0).any():
        raise ValueError(f"A profile adapts only between falling {name}. Calibrate with the {name} of this call.")
    if wanted[0] > 2 * known[0] - known[1] or wanted[-1] < levels[-1]:
        raise ValueError(
            f"This call's {name} run from {wanted[0]:.4g} to {wanted[-1]:.3g}, but calibration saw only "
            f"{known[0]:.4g} to {levels[-1]:.3g}. Calibrate on calls that cover the whole range."
        )
    return CubicSpline(-known, np.eye(len(known)), bc_type="natural")(-wanted)
