"""The two ways to switch acceleration on: for every call of a pipeline, or for those that pass a callback."""

import inspect
import os
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from karc_diffusers._adapters import check_adapted, denoisers
from karc_diffusers._basis import SAFE_DEFAULT, BasisForecaster
from karc_diffusers._hooks import Hooks
from karc_diffusers._plan import Planner
from karc_diffusers._profile import Profile
from karc_diffusers._report import Report, summarise
from karc_diffusers._run import Client
from karc_diffusers._schedule import Schedule
from karc_lightning.support import suggestion

_SCHEDULE_OPTIONS = tuple(inspect.signature(Schedule).parameters)
_BASIS_OPTIONS = ("basis", "n_basis", "basis_options", "ridge", "blend")


class KARCHandle:
    """What `enable_karc` returns. As a context manager it removes itself on exit."""

    def __init__(self, pipe: Any, options: Mapping[str, Any]) -> None:
        self._client = Client(make_planner(options, pipe))
        self._hooks = Hooks.attach(pipe, self._client)

    @property
    def report(self) -> Report | None:
        """Which steps of the latest call ran in full, and the time saved. None before the first call."""
        calls = self._client.latest_calls
        return summarise(calls) if calls else None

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
    basis: str | None = None,
    n_basis: int | None = None,
    basis_options: Mapping[str, Any] | None = None,
    ridge: float | None = None,
    blend: float | None = None,
    alpha: float | None = None,
    warmup: int | None = None,
    window: float | None = None,
    full_steps: Iterable[int] | None = None,
    final_steps: int | None = None,
    profile: Profile | str | os.PathLike[str] | None = None,
) -> KARCHandle:
    """Accelerate every call of `pipe`, and of pipelines that share its transformer, until the handle is removed.

    It replaces an earlier `enable_karc` on the same transformer. With none of the first five options, the forecaster is
    the one that did best in the worst case; with any of them, it is the plain ridge fit that they describe.

    Args:
        pipe: A pipeline of FLUX or another model in docs/diffusion.md; with a profile, of any model.
        basis: "fourier" (the default), "bspline" or "chebyshev". Chebyshev with `blend=0` is Spectrum.
        n_basis: Number of basis functions. A constant is added unless they sum to one.
        basis_options: Such as `{"period": 4.0}` or `{"degree": 2}`. A run spans [-1, 1].
        ridge: The penalty λ on every coefficient.
        blend: Weight of linear extrapolation from the last two full steps, from 0 to 1 (0.25).
        alpha: What each full step after the warm-up adds to the window (0.75). Larger is faster.
        warmup: Number of first steps that run in full (5).
        window: Distance from the warm-up to the next full step (2).
        full_steps: The steps to run in full, counted from 0, in place of `alpha`, `warmup` and `window`.
        final_steps: Number of last steps that also run in full (0).
        profile: The result of `calibrate`, or its file, in place of all the other options.

    Examples:
        >>> from karc_diffusers.testing import tiny_flux_pipeline
        >>> pipe = tiny_flux_pipeline()
        >>> with enable_karc(pipe) as handle:
        ...     images = pipe("a cat", num_inference_steps=50, height=8, width=8, max_sequence_length=8).images
        >>> len(handle.report.full_steps)
        14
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

    Its hooks stay on the transformer until it is removed or garbage-collected.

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
        run = self._hooks.run
        if not self._hooks.serves(self._client) or run is None or not run.follows(pipe.scheduler):
            raise ValueError(
                "This KARCCallback was removed, or made for another pipeline. Make a new one for this one."
            )
        run.claim(self._client)
        return tensors if self._callback is None else self._callback(pipe, step, timestep, tensors)


def make_planner(options: Mapping[str, Any], pipe: Any = None) -> Planner:
    """Check the `options` of `enable_karc`, against `pipe` if there is one yet, and return their planner."""
    known = (*_BASIS_OPTIONS, *_SCHEDULE_OPTIONS, "profile")
    for name in options.keys() - known:
        raise TypeError(f"Unknown option {name!r}.{suggestion(name, known)} The options are: {', '.join(known)}.")
    given = {name: value for name, value in options.items() if value is not None}
    profile = given.pop("profile", None)
    if profile is None:
        schedule = Schedule(**{name: given.pop(name) for name in _SCHEDULE_OPTIONS if name in given})
        forecaster = BasisForecaster(schedule, **given or SAFE_DEFAULT)
        if pipe is not None:
            check_adapted(pipe)
        return lambda course: forecaster.plan(course.sigmas)
    if given:
        raise ValueError(f"A profile sets both the forecast and the schedule. Leave out {', '.join(given)}.")
    profile = profile if isinstance(profile, Profile) else Profile.load(profile)
    if pipe is not None:
        profile._check_model(denoisers(pipe)[0])
    return profile._plan
