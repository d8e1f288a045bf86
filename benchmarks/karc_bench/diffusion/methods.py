"""The methods that the diffusion benchmark compares, and how each is brought to a budget of full steps."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch

from karc_bench.diffusion.scores import psnr
from karc_diffusers import calibrate, enable_karc
from karc_diffusers._adapters import block_lists
from karc_diffusers._sampler import Sampler
from karc_diffusers._schedule import Schedule
from karc_diffusers._scheduler import StepHook

GROUPS = ("plain", "paper", "blends", "default", "passes", "calibrated", "taylorseer", "firstblock")
_BASIS_NAMES = {"chebyshev": "Spectrum", "fourier": "KARC Fourier", "bspline": "KARC B-spline"}
_THRESHOLD_BISECTIONS = 7
_TUNING_PROMPTS = 4


class Method(NamedTuple):
    """One row of the table."""

    name: str
    enabled: Callable[[], AbstractContextManager[Any]] = nullcontext
    steps: int | None = None
    settings: str = ""
    calibration: tuple[int, float] | None = None
    """The model passes and the seconds that it took."""


class Budget(NamedTuple):
    """A number of full steps. The paper's forecasters take Spectrum's schedule for `alpha`, or else their best."""

    full_steps: int
    alpha: float | None = None


class Sample(NamedTuple):
    image: np.ndarray
    """`(height, width, 3)`, from 0 to 1. The images of a batch lie one below the other."""
    seconds: float
    """From the first transformer call to the end of the last step."""
    full_steps: int
    """Steps on which the last block computed its attention."""


def sample(sampler: Sampler, method: Method, prompts: list[str], first_seed: int) -> Iterator[Sample]:
    """Generate and time an image for each prompt."""
    with method.enabled():
        for call in sampler.calls(prompts, first_seed):
            yield _timed_call(sampler, call | ({"num_inference_steps": method.steps} if method.steps else {}))


def _timed_call(sampler: Sampler, call: dict[str, Any]) -> Sample:
    pipe, model, times, full_steps, steps_done = sampler.pipe, sampler.pipe.transformer, [], set(), 0

    def now() -> None:
        if sampler.device.type != "cpu":
            torch.accelerator.synchronize(sampler.device)
        times.append(time.perf_counter())

    def on_step(arguments: dict[str, Any], step: Callable[[], Any]) -> Any:
        nonlocal steps_done
        result, steps_done = step(), steps_done + 1
        if steps_done == len(pipe.scheduler.timesteps):
            now()
        return result

    last_block = getattr(model, block_lists(model)[-1])[-1]
    attention = next(part for part in last_block.children() if "Attention" in type(part).__name__)
    projection = next(part for part in attention.modules() if isinstance(part, torch.nn.Linear))
    with ExitStack() as hooks:
        hooks.enter_context(model.register_forward_pre_hook(lambda *_: None if times else now(), prepend=True))
        hooks.enter_context(projection.register_forward_hook(lambda *_: full_steps.add(steps_done)))
        hooks.callback(StepHook(pipe.scheduler, on_step).remove)
        images = pipe(**call, output_type="np").images
    return Sample(np.concatenate(images), times[-1] - times[0], len(full_steps))


class Contenders:
    """Builds each group of methods for one budget, tuning on prompts that are never scored."""

    def __init__(self, sampler: Sampler, prompts: list[str], first_seed: int) -> None:
        self._sampler, self._prompts, self._first_seed = sampler, prompts, first_seed
        self._pipe, self._steps = sampler.pipe, sampler.settings["num_inference_steps"]
        self._enable = partial(enable_karc, sampler.pipe)

    def plain(self, budget: Budget) -> list[Method]:
        return [Method("Fewer steps, no forecasts", steps=budget.full_steps)]

    def paper(self, budget: Budget) -> list[Method]:
        return [self._karc(name, budget, basis=basis, blend=0) for basis, name in _BASIS_NAMES.items()]

    def blends(self, budget: Budget) -> list[Method]:
        return [
            *(self._karc(f"{name}, blend 0.5", budget, basis=b, blend=0.5) for b, name in _BASIS_NAMES.items()),
            # The usual ridge is far too strong for a smooth model.
            self._karc("Spectrum, blend 0.5, ridge 0.001", budget, basis="chebyshev", blend=0.5, ridge=1e-3),
            self._karc("Linear extrapolation", budget, blend=1),
        ]

    def default(self, budget: Budget) -> list[Method]:
        return [Method("KARC default", partial(self._enable, full_steps=budget.full_steps))]

    def passes(self, budget: Budget) -> list[Method]:
        start = time.perf_counter()
        with self._enable(passes=budget.full_steps) as handle:
            self._pipe(**self._sampler.call(self._prompts[0], self._first_seed))
        return [self._profiled("KARC passes", handle.profile, start)]

    def calibrated(self, budget: Budget) -> list[Method]:
        calls, start = self._sampler.calls(self._prompts, self._first_seed), time.perf_counter()
        profile = calibrate(self._pipe, calls, full_steps=budget.full_steps)
        return [self._profiled("KARC calibrated", profile, start)]

    def _profiled(self, name: str, profile: Any, start: float) -> Method:
        cost = (profile._passes, time.perf_counter() - start)
        return Method(name, partial(self._enable, profile=profile), None, f"full_steps={profile.full_steps}", cost)

    def taylorseer(self, budget: Budget) -> list[Method]:
        """The best warm-up and order within the budget, for the attention-only mode and the one that skips blocks."""
        from diffusers import TaylorSeerCacheConfig

        def candidates(name: str, lite: bool) -> Iterator[Method]:
            mode = {"use_lite_mode": lite, "taylor_factors_dtype": self._pipe.transformer.dtype}
            for (interval, warmup), order in itertools.product(schedules, (1, 2)):
                options = {"cache_interval": interval, "disable_cache_before_step": warmup, "max_order": order}
                yield self._cache(name, TaylorSeerCacheConfig, **options, **mode)

        schedules = _taylorseer_schedules(self._steps, budget.full_steps)
        return [self._best(*candidates("TaylorSeer", False)), self._best(*candidates("TaylorSeer lite", True))]

    def firstblock(self, budget: Budget) -> list[Method]:
        """The threshold whose mean number of full steps is nearest the budget. The first block comes on top."""
        from diffusers import FirstBlockCacheConfig

        low, high, tried = 0.01, 2.0, []
        for _ in range(_THRESHOLD_BISECTIONS):
            threshold = round((low * high) ** 0.5, 4)
            method = self._cache("FirstBlock", FirstBlockCacheConfig, threshold=threshold)
            excess = self._trial(method)[1] - budget.full_steps
            tried.append((abs(excess), threshold, method))
            low, high = (threshold, high) if excess > 0 else (low, threshold)
        return [min(tried, key=lambda trial: trial[:2])[2]]

    def _karc(self, name: str, budget: Budget, **options: Any) -> Method:
        tuned = budget.alpha is None
        schedules = _widening_schedules(self._steps, budget.full_steps) if tuned else [{"alpha": budget.alpha}]
        settings = [schedule | options for schedule in schedules]
        return self._best(*(Method(name, partial(self._enable, **one), settings=_spell(one)) for one in settings))

    def _best(self, *candidates: Method) -> Method:
        return candidates[0] if len(candidates) == 1 else max(candidates, key=lambda method: self._trial(method)[0])

    def _cache(self, name: str, config: Any, **options: Any) -> Method:
        return Method(name, partial(_cached, self._pipe, config(**options)), settings=_spell(options))

    def _samples(self, method: Method) -> list[Sample]:
        return list(sample(self._sampler, method, self._prompts[:_TUNING_PROMPTS], self._first_seed))

    @cached_property
    def _references(self) -> list[Sample]:
        return self._samples(Method("Full run"))

    def _trial(self, method: Method) -> tuple[float, float]:
        """Mean PSNR and mean number of full steps."""
        trials = self._samples(method)
        scores = (psnr(trial.image, full.image) for trial, full in zip(trials, self._references, strict=True))
        return statistics.mean(scores), statistics.mean(trial.full_steps for trial in trials)


def _widening_schedules(steps: int, budget: int) -> list[dict[str, Any]]:
    """For each warm-up up to Spectrum's, the middle one of the α that give `budget` full steps."""
    schedules: list[dict[str, Any]] = []
    for warmup in range(1, 6):
        alphas = [quarter / 4 for quarter in range(4 * steps)]
        if fitting := [a for a in alphas if len(Schedule(alpha=a, warmup=warmup).full_steps(steps)) == budget]:
            schedules.append({"alpha": statistics.median_low(fitting), "warmup": warmup})
    return schedules or [{"full_steps": budget}]


def _taylorseer_schedules(steps: int, budget: int) -> list[tuple[int, int]]:
    """The four shortest intervals that fit `budget` and lengthen the warm-up, each with the longest it has room for."""
    longest_warmup = {
        interval: warmup
        for interval in range(2, steps + 1)
        for warmup in range(1, budget + 1)
        if warmup + len(range(warmup + 1, steps, interval)) <= budget
    }
    shortest_interval = {warmup: interval for interval, warmup in reversed(longest_warmup.items())}
    return sorted((interval, warmup) for warmup, interval in shortest_interval.items())[:4]


@contextmanager
def _cached(pipe: Any, config: Any) -> Iterator[None]:
    pipe.transformer.enable_cache(config)
    try:
        yield
    finally:
        pipe.transformer.disable_cache()


def _spell(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in options.items())
