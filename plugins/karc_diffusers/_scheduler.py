"""Following a diffusers scheduler: a hook on its steps, its noise levels, and what it does with a model's outputs."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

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
    """The way that a scheduler takes in one run. Make it just before the first step, from that step's `arguments`."""

    def __init__(self, scheduler: Any, arguments: dict[str, Any], branches: int = 1) -> None:
        self.branches = branches
        """How many inputs the model takes for each image on the first step: 2 under classifier-free guidance."""
        self._scheduler = _snapshot(scheduler)
        self._timestep = arguments.get("timestep")
        self._options = {name: arguments[name] for name in arguments.keys() & {"eta", "generator"}}
        self._start = 0
        self.sigmas: list[float] = []
        """The noise level of each step, and the one the run ends at. `locate` sets it."""

    def locate(self, scheduler: Any) -> None:
        """Find where the run began, from `scheduler` after its first step: img2img does not always tell it before."""
        index = getattr(scheduler, "step_index", None)
        if index is not None and hasattr(scheduler, "sigmas"):
            self._start, levels = index - 1, scheduler.sigmas.tolist()
        else:
            times = scheduler.timesteps.tolist()
            first = times[0] if self._timestep is None else float(self._timestep)
            self._start = int(np.abs(np.array(times) - first).argmin())
            levels = [time / scheduler.config.get("num_train_timesteps", 1) for time in [*times, 0]]
        self.sigmas = levels[self._start :]

    def times(self) -> np.ndarray:
        """Each step's timestep, and one to end at. The model sees them, so all schedulers share their scale."""
        times = self._scheduler.timesteps[self._start :].tolist()
        return np.array([*times, min(0, times[-1])], dtype=float)

    def describe(self) -> dict[str, Any]:
        """What tells this scheduler's steps from another's at the same sigmas."""
        config = self._scheduler.config.items()
        settings = {name: value for name, value in config if isinstance(value, str | int) and name[0] != "_"}
        return settings | {"step": _step_method(type(self._scheduler)).__qualname__}

    def key(self) -> tuple[Any, ...]:
        """Equal for runs that one plan serves."""
        return (tuple(self.sigmas), *self.describe().items())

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
        scheduler, latents = _snapshot(self._scheduler), [inputs[0]]
        scheduler.is_scale_input_called = True
        options = self._options | ({"generator": torch.Generator()} if "generator" in self._names() else {})
        # CogVideoX's multistep scheduler leaves its history to the caller.
        history = dict.fromkeys(self._names() & {"old_pred_original_sample", "timestep_back"})
        for output, time in zip(inputs[1:], scheduler.timesteps[self._start :], strict=False):
            arguments = {"model_output": output, "timestep": time, "sample": latents[-1], "return_dict": False}
            result = scheduler.step(**arguments, **options, **history)
            latents.append(result[0])
            history = history and {"old_pred_original_sample": result[1], "timestep_back": time}
        return torch.stack(latents).flatten(1).cpu().double().numpy()

    def _names(self) -> set[str]:
        return set(inspect.signature(_step_method(type(self._scheduler))).parameters)


def _snapshot(scheduler: Any) -> Any:
    """A scheduler that steps on its own. Steps rebind attributes or change lists, and never write into a tensor."""
    twin = copy.copy(scheduler)
    vars(twin).pop("step", None)
    vars(twin).update({name: list(value) for name, value in vars(twin).items() if isinstance(value, list)})
    return twin
