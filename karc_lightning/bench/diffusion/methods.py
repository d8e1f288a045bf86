"""The methods that the diffusion benchmark compares, and how each is brought to a budget of full steps."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch

from karc_diffusers import calibrate, enable_karc
from karc_diffusers._adapters import BLOCK_LISTS, family
from karc_diffusers._sampler import Sampler
from karc_diffusers._schedule import Schedule
from karc_lightning.bench.diffusion.scores import psnr

_BASIS_NAMES = {"chebyshev": "Spectrum", "fourier": "KARC Fourier", "bspline": "KARC B-spline"}
_THRESHOLD_BISECTIONS = 7
_CACHE_TUNING_PROMPTS = 4


@dataclass(frozen=True)
class Method:
    """One row of the table."""

    name: str
    enabled: Callable[[], AbstractContextManager[Any]] = nullcontext
    steps: int | None = None
    settings: str = ""


class Sample(NamedTuple):
    image: np.ndarray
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
    pipe, times, full_steps = sampler.pipe, [], set()

    def now() -> None:
        if sampler.device.type != "cpu":
            torch.accelerator.synchronize(sampler.device)
        times.append(time.perf_counter())

    def on_step_end(pipe: Any, step: int, timestep: Any, tensors: dict[str, Any]) -> dict[str, Any]:
        if step == pipe.num_timesteps - 1:
            now()
        return tensors

    last_block = getattr(pipe.transformer, BLOCK_LISTS[family(pipe.transformer)][-1])[-1]
    with (
        pipe.transformer.register_forward_pre_hook(lambda *_: None if times else now(), prepend=True),
        last_block.attn.to_q.register_forward_hook(lambda *_: full_steps.add(pipe.scheduler.step_index)),
    ):
        image = pipe(**call, callback_on_step_end=on_step_end).images[0]
    return Sample(np.asarray(image), times[-1] - times[0], len(full_steps))


class Contenders:
    """Builds each group of methods for the schedule of one `alpha`, tuning on prompts that are never scored."""

    def __init__(self, sampler: Sampler, prompts: list[str], first_seed: int) -> None:
        self._sampler = sampler
        self._prompts = prompts
        self._first_seed = first_seed
        self._steps = sampler.settings["num_inference_steps"]

    def budget(self, alpha: float) -> int:
        return len(Schedule(alpha=alpha).full_steps(self._steps))

    def plain(self, alpha: float) -> list[Method]:
        return [Method("Fewer steps, no forecasts", steps=self.budget(alpha))]

    def paper(self, alpha: float) -> list[Method]:
        return [self._karc(name, alpha=alpha, basis=basis, blend=0) for basis, name in _BASIS_NAMES.items()]

    def blends(self, alpha: float) -> list[Method]:
        return [
            *(self._karc(f"{name}, blend 0.5", alpha=alpha, basis=b, blend=0.5) for b, name in _BASIS_NAMES.items()),
            # Spectrum's best on the validation prompts of benchmarks/small_flux/defaults.py.
            self._karc("Spectrum, blend 0.5, ridge 0.001", alpha=alpha, basis="chebyshev", blend=0.5, ridge=1e-3),
            self._karc("Linear extrapolation", alpha=alpha, blend=1),
        ]

    def default(self, alpha: float) -> list[Method]:
        return [self._karc("KARC default", alpha=alpha)]

    def calibrated(self, alpha: float) -> list[Method]:
        calls = self._sampler.calls(self._prompts, self._first_seed)
        profile = calibrate(self._sampler.pipe, calls, full_steps=self.budget(alpha))
        enabled = partial(enable_karc, self._sampler.pipe, profile=profile)
        return [Method("KARC calibrated", enabled, settings=f"full_steps={profile.full_steps}")]

    def taylorseer(self, alpha: float) -> list[Method]:
        """The best warm-up and order within the budget, for the attention-only mode and the one that skips blocks."""
        from diffusers import TaylorSeerCacheConfig

        budget, methods = self.budget(alpha), []
        for name, lite in (("TaylorSeer", False), ("TaylorSeer lite", True)):
            candidates = [
                self._cache(
                    name,
                    TaylorSeerCacheConfig,
                    cache_interval=interval,
                    disable_cache_before_step=warmup,
                    max_order=order,
                    use_lite_mode=lite,
                    taylor_factors_dtype=self._sampler.pipe.transformer.dtype,
                )
                for interval, warmup in _taylorseer_schedules(self._steps, budget)
                for order in (1, 2)
            ]
            methods.append(max(candidates, key=lambda method: self._trial(method)[0]))
        return methods

    def firstblock(self, alpha: float) -> list[Method]:
        """The threshold whose mean number of full steps is nearest the budget. The first block comes on top."""
        from diffusers import FirstBlockCacheConfig

        budget, low, high, tried = self.budget(alpha), 0.01, 2.0, []
        for _ in range(_THRESHOLD_BISECTIONS):
            threshold = round((low * high) ** 0.5, 4)
            method = self._cache("FirstBlock", FirstBlockCacheConfig, threshold=threshold)
            excess = self._trial(method)[1] - budget
            tried.append((abs(excess), threshold, method))
            low, high = (threshold, high) if excess > 0 else (low, threshold)
        return [min(tried, key=lambda trial: trial[:2])[2]]

    def _karc(self, name: str, **options: Any) -> Method:
        return Method(name, partial(enable_karc, self._sampler.pipe, **options), settings=_spell(options))

    def _cache(self, name: str, config: Any, **options: Any) -> Method:
        return Method(name, partial(_cached, self._sampler.pipe, config(**options)), settings=_spell(options))

    def _samples(self, method: Method) -> list[Sample]:
        return list(sample(self._sampler, method, self._prompts[:_CACHE_TUNING_PROMPTS], self._first_seed))

    @cached_property
    def _references(self) -> list[Sample]:
        return self._samples(Method("Full run"))

    def _trial(self, method: Method) -> tuple[float, float]:
        """Mean PSNR and mean number of full steps."""
        pairs = list(zip(self._references, self._samples(method), strict=True))
        return (
            statistics.mean(psnr(trial.image, reference.image) for reference, trial in pairs),
            statistics.mean(trial.full_steps for _, trial in pairs),
        )


def _taylorseer_schedules(steps: int, budget: int) -> list[tuple[int, int]]:
    """The three shortest intervals that fit `budget`, each with the longest warm-up that it leaves room for."""
    longest_warmup = {
        interval: warmup
        for interval in range(2, steps + 1)
        for warmup in range(1, budget + 1)
        if warmup + len(range(warmup + 1, steps, interval)) <= budget
    }
    return list(longest_warmup.items())[:3]


@contextmanager
def _cached(pipe: Any, config: Any) -> Iterator[None]:
    pipe.transformer.enable_cache(config)
    try:
        yield
    finally:
        pipe.transformer.disable_cache()


def _spell(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in options.items())
