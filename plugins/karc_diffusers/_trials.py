"""The pipeline calls of a calibration: made repeatable, sampled, counted against a budget, and shown as progress."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from tqdm.auto import tqdm

from karc_diffusers import _gram
from karc_diffusers._hooks import Hooks
from karc_diffusers._plan import Plan, Planner
from karc_diffusers._run import Client
from karc_diffusers._scheduler import Course

# A jump has a dozen weights, so this many values of each latent settle them, whatever the size of the image or video.
_SAMPLED_VALUES = 1 << 14
_DEFAULT_PASSES = 4


@lru_cache(maxsize=1)
def _sampled_places(size: int) -> Tensor:
    return torch.randperm(size, generator=torch.Generator().manual_seed(0), device="cpu")[:_SAMPLED_VALUES].clone()


def sample_values(latent: Tensor) -> np.ndarray:
    """The same values of every latent and output of one shape, on the host, one image after the other."""
    places = _sampled_places(latent[0].numel()).to(latent.device)
    return latent.detach().flatten(1)[:, places].cpu().double().numpy().ravel()


class _Replay:
    """One pipeline call that draws the same noise every time it is made."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self._arguments = {"output_type": "latent", **arguments}
        generators = [leaf for leaf in tree_leaves(self._arguments) if isinstance(leaf, torch.Generator)]
        self._states = [(generator, generator.get_state()) for generator in generators]
        # Some pipelines draw from the global generator even when they are given one.
        self._seed = int(torch.randint(2**62, (), device="cpu")) if not generators else generators[0].initial_seed()
        self.sizes: list[int] = []

    def __call__(self, pipe: Any) -> None:
        for generator, state in self._states:
            generator.set_state(state)
        # Without `device_type`, torch 2.6 takes any accelerator for CUDA.
        count = torch.accelerator.device_count()
        kind = str(torch.accelerator.current_accelerator()) if count else "cuda"
        with torch.random.fork_rng(devices=range(count), device_type=kind):
            torch.manual_seed(self._seed)
            pipe(**self._arguments)


class Trials:
    """Makes `calls` of `pipe` for a budget of `full_steps`, in at most `max_passes` full steps in all."""

    _progress: tqdm
    course: Course
    response: np.ndarray
    path: np.ndarray
    """`(1 + steps, values)`: the first latent and the outputs of the full runs that have the first one's sigmas."""
    sizes: list[int]
    """How many of those values each image has."""
    gram: np.ndarray
    """The Gram matrix of all the full runs' paths, at those sigmas."""

    def __init__(self, pipe: Any, calls: list[Mapping[str, Any]], full_steps: int, max_passes: int | None) -> None:
        self._pipe, self._calls, self._full_steps, self._max_passes = pipe, calls, full_steps, max_passes
        self._replays: list[_Replay] = []
        self._client = Client(lambda course: Plan(full_steps=()))
        self.passes = self._trial_passes = self._limit = 0

    @contextmanager
    def running(self) -> Iterator[Self]:
        """Take this thread's calls from any handle, and show one progress bar in place of the pipeline's many."""
        hooks, bar = Hooks.attach(self._pipe, self._client), getattr(self._pipe, "_progress_bar_config", {})
        try:
            hooks.thread.client = self._client
            self._pipe.set_progress_bar_config(disable=True)
            with tqdm(desc="Calibrating", unit="pass", mininterval=1, smoothing=0) as self._progress:
                yield self
                self._progress.total = self.passes
        finally:
            self._pipe.set_progress_bar_config(**bar)
            hooks.thread.client = None
            hooks.detach(self._client)

    def affords_another(self) -> bool:
        return self.passes + self._trial_passes <= self._limit

    def run_in_full(self) -> None:
        paths, grams = [], []
        for index, arguments in enumerate(self._calls):
            replay = _Replay(arguments)
            course, path = self._run(replay, partial(self._plan_in_full, self.passes, len(self._calls) - index))
            if not np.isfinite(path).all():
                raise ValueError("The model's outputs are not finite. Calibrate in bfloat16 or float32.")
            if index == 0:
                self.course, self.response = course, course.response()
            if _gram.same_sigmas(np.array(course.sigmas), np.array(self.course.sigmas)):
                self._replays.append(replay)
                paths.append(path)
            else:
                path = _gram.path_map(course.times(), course.response(), self.course.times()) @ path
            grams.append(path @ path.T / path.shape[1])
        self.path, self.sizes = np.hstack(paths), [size for replay in self._replays for size in replay.sizes]
        self.gram = np.mean(grams, axis=0)

    def run_accelerated(self, schedule: list[int], weights: np.ndarray) -> np.ndarray:
        """`(1 + full steps, values)`: the first latent and the outputs that the runs of `path` meet under this plan."""
        plan, before = Plan(full_steps=set(schedule), weights=weights), self.passes
        known = np.hstack([self._run(replay, lambda course: plan)[1] for replay in self._replays])
        # Counted, not planned: a guidance branch that starts late with inputs of its own shape runs once more.
        self._trial_passes = self.passes - before
        if known[0].shape != self.path[0].shape or not np.allclose(known[0], self.path[0], rtol=0.05, atol=0.05):
            raise ValueError("A calibration call began from other noise when it was repeated. Pass it a generator.")
        return known

    def _plan_in_full(self, passes_before: int, calls_left: int, course: Course) -> Plan:
        """Plans a full run, or refuses after its first step what could not be finished."""
        steps = len(course.sigmas) - 1
        _check_steps(self._full_steps, steps)
        in_full = passes_before + steps * calls_left
        least = in_full + self._full_steps * len(self._calls)
        if self._max_passes is not None and self._max_passes < least:
            raise ValueError(
                f"max_passes={self._max_passes} is too few: the full runs and one trial take {least}. "
                "Raise it, or calibrate on fewer calls."
            )
        self._limit = self._progress.total = self._max_passes or _DEFAULT_PASSES * in_full
        return Plan(full_steps=range(steps))

    def _run(self, replay: _Replay, planner: Planner) -> tuple[Course, np.ndarray]:
        rows: list[np.ndarray] = []
        steps: list[int] = []
        planned: list[tuple[Course, Plan]] = []

        def plan(course: Course) -> Plan:
            planned.append((course, replace(planner(course), observer=observe)))
            return planned[-1][1]

        def observe(step: int, latent: Tensor, output: Tensor) -> None:
            steps.append(step)
            if step == 0:
                rows.append(sample_values(latent))
                replay.sizes = [len(rows[0]) // len(latent)] * len(latent)
            if step == 0 or step in planned[-1][1].full_steps:
                rows.append(sample_values(output))
            if step == 0 or self._client.latest_calls[-1].full:
                self.passes += 1
                self._progress.update()

        self._client.planner = plan
        replay(self._pipe)
        if not planned:
            _check_steps(self._full_steps, 1)
        if steps != list(range(len(planned[-1][0].sigmas) - 1)):
            raise ValueError(
                "A calibration call did not run all its steps, once each. Remove the callback or the option that "
                "interrupts or repeats them."
            )
        return planned[-1][0], np.array(rows)


def _check_steps(full_steps: int, steps: int) -> None:
    _gram.check_length(steps)
    if full_steps >= steps:
        raise ValueError(
            f"full_steps={full_steps} leaves nothing to skip in a call of {steps} steps. "
            "Lower it, or raise num_inference_steps."
        )
