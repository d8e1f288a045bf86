"""The two ways to switch acceleration on: for every call of a pipeline, or for those that pass a callback."""

import os
import weakref
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Self

from karc_diffusers import _passes
from karc_diffusers._adapters import check_adapted, describe
from karc_diffusers._basis import BasisForecaster
from karc_diffusers._hooks import Hooks
from karc_diffusers._jumps import default_plan
from karc_diffusers._profile import Profile
from karc_diffusers._report import Report, summarise
from karc_diffusers._run import Client
from karc_diffusers._schedule import MAX_STEPS, Schedule
from karc_lightning.support import suggestion, whole_number

_SCHEDULE_OPTIONS = ("alpha", "warmup", "window", "full_steps", "final_steps")
_BASIS_OPTIONS = ("basis", "n_basis", "basis_options", "ridge", "blend")


class KARCHandle:
    """What `enable_karc` returns. As a context manager it removes itself on exit."""

    def __init__(self, pipe: Any, options: Mapping[str, Any]) -> None:
        self._client = make_client(options, pipe)
        self._hooks = Hooks.attach(pipe, self._client)

    @property
    def report(self) -> Report | None:
        """Which steps of the latest call ran in full, and the time saved. None before the first call."""
        calls = self._client.latest_calls
        return summarise(calls) if calls else None

    @property
    def profile(self) -> Profile | None:
        """The latest profile that `passes` calibrated, or the one that was given. None if there is none yet."""
        return self._client.profiles[-1] if self._client.profiles else None

    def remove(self) -> None:
        """Leave the pipeline as it was. Calling it again does nothing."""
        self._hooks.detach(self._client)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.remove()


def enable_karc(
    pipe: Any,
    *,
    passes: int | None = None,
    basis: str | None = None,
    n_basis: int | None = None,
    basis_options: Mapping[str, Any] | None = None,
    ridge: float | None = None,
    blend: float | None = None,
    alpha: float | None = None,
    warmup: int | None = None,
    window: float | None = None,
    full_steps: int | Iterable[int] | None = None,
    final_steps: int | None = None,
    profile: Profile | str | os.PathLike[str] | None = None,
) -> KARCHandle:
    """Accelerate every call of `pipe`, and of pipelines that share its transformer, until the handle is removed.

    It replaces an earlier `enable_karc` on the same transformer. With no option, it forecasts the model's output
    without calibration, from 14 of 50 steps. `passes` is far more accurate.

    Args:
        pipe: A pipeline with a transformer or a UNet.
        passes: The first call runs in full and calibrates. Later calls run this many steps in full.
        basis: "fourier", "bspline" or "chebyshev". This or any of the next four selects the paper's forecaster of
            hidden states, by default with "fourier" and on Spectrum's schedule. Chebyshev with `blend=0` is Spectrum.
        n_basis: Number of basis functions. A constant is added unless they sum to one.
        basis_options: Such as `{"period": 4.0}` or `{"degree": 2}`. A run spans [-1, 1].
        ridge: The penalty λ on every coefficient.
        blend: Weight of linear extrapolation from the last two full steps, from 0 to 1 (0.25).
        alpha: What each full step after the warm-up adds to the window (0.75). This or either of the next two
            selects Spectrum's schedule, and with it the paper's forecaster.
        warmup: Number of first steps that run in full (5).
        window: Distance from the warm-up to the next full step (2).
        full_steps: How many evenly spread steps run in full, or a list of the steps, counted from 0.
        final_steps: Number of last steps that also run in full (0).
        profile: A `Profile` or its file, in place of the other options. With `passes`, it is where calibration starts.

    Examples:
        >>> from karc_diffusers.testing import tiny_flux_pipeline
        >>> pipe = tiny_flux_pipeline()
        >>> with enable_karc(pipe, passes=10) as handle:
        ...     for prompt in ("a cat", "a dog"):
        ...         images = pipe(prompt, num_inference_steps=50, height=8, width=8, max_sequence_length=8).images
        ...         print(len(handle.report.full_steps))
        50
        10
    """
    options = {name: value for name, value in locals().items() if name != "pipe"}
    handle = KARCHandle(pipe, options)
    hooks = handle._hooks
    if hooks.default is not None:
        hooks.detach(hooks.default)
    hooks.default = handle._client
    return handle


class KARCCallback(KARCHandle):
    """Accelerates the calls of `pipe` that pass it as `callback_on_step_end`, and no others.

    With `passes`, pass the same callback every time: it holds the calibration. Its hooks stay on the transformer until
    it is removed or garbage-collected.

    Args:
        pipe: As for `enable_karc`.
        callback: A step-end callback of your own, called after every step.
        options: Those of `enable_karc`.
    """

    def __init__(self, pipe: Any, *, callback: Callable[..., dict[str, Any]] | None = None, **options: Any) -> None:
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function of (pipe, step, timestep, tensors), not {callback!r}.")
        super().__init__(pipe, options)
        self._callback = callback
        weakref.finalize(self, self._hooks.detach, self._client)

    @property
    def tensor_inputs(self) -> list[str]:
        """The tensors that `callback` asks for; diffusers' `MultiPipelineCallbacks` reads this."""
        return list(getattr(self._callback, "tensor_inputs", []))

    def __call__(self, pipe: Any, step: int, timestep: Any, tensors: dict[str, Any]) -> dict[str, Any]:
        run = self._hooks.runs.get(pipe.scheduler)
        if self._client not in self._hooks.clients or run is None or not run.follows(pipe.scheduler):
            raise ValueError(
                "This KARCCallback was removed, or made for another pipeline. Make a new one for this one."
            )
        run.claim(self._client)
        return tensors if self._callback is None else self._callback(pipe, step, timestep, tensors)


def make_client(options: Mapping[str, Any], pipe: Any = None) -> Client:
    """Check the `options` of `enable_karc`, against `pipe` if there is one yet, and return the client for them."""
    known = ("passes", *_BASIS_OPTIONS, *_SCHEDULE_OPTIONS, "profile")
    for name in options.keys() - known:
        raise TypeError(f"Unknown option {name!r}.{suggestion(name, known)} The options are: {', '.join(known)}.")
    given = {name: value for name, value in options.items() if value is not None}
    passes, profile = given.pop("passes", None), given.pop("profile", None)
    if passes is not None or profile is not None:
        if given:
            raise ValueError(f"Calibration sets both the forecast and the schedule. Leave out {', '.join(given)}.")
        return _calibrated_client(passes, profile, pipe)
    timing = {name: given.pop(name) for name in _SCHEDULE_OPTIONS if name in given}
    widens = not timing.keys() <= {"full_steps", "final_steps"}
    if widens and "full_steps" in timing:
        raise ValueError("full_steps sets the whole schedule. Leave out alpha, warmup and window, or full_steps.")
    if not given and not widens:
        return Client(partial(default_plan, Schedule(**timing)))
    forecaster = BasisForecaster(Schedule(**timing), **given)
    if pipe is not None:
        check_adapted(pipe)
    return Client(forecaster.plan, needs_hidden_states=True)


def _calibrated_client(passes: int | None, profile: Any, pipe: Any) -> Client:
    profiles = [] if profile is None else [profile if isinstance(profile, Profile) else Profile.load(profile)]
    model = {} if pipe is None else describe(pipe)
    if profiles and model:
        profiles[0]._check_model(model)
    steers = all(one._steering for one in profiles)
    if passes is None:
        return Client(profiles[0]._plan, needs_hidden_states=not steers, profiles=profiles)
    passes = whole_number("passes", passes, minimum=2)
    if passes >= MAX_STEPS:
        raise ValueError(f"passes must be below {MAX_STEPS}, the most steps that calibration handles.")
    if not steers or any(len(one.full_steps) != passes for one in profiles):
        raise ValueError(f"This profile is of format 1, or not for {passes} passes. Leave out passes or the profile.")
    return Client(partial(_passes.plan, passes, model, profiles), profiles=profiles)
