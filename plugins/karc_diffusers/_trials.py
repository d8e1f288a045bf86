"""The pipeline calls of a calibration: made repeatable, counted against a budget, and shown as progress."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_leaves
from tqdm.auto import tqdm

from karc_diffusers._hooks import Hooks
from karc_diffusers._plan import Plan, Planner
from karc_diffusers._run import Client
from karc_diffusers._schedule import check_budget
from karc_diffusers._scheduler import Course

_DEFAULT_PASSES = 4


def _repeatable(pipe: Any, arguments: Mapping[str, Any]) -> Callable[[], None]:
    """A pipeline call that draws the same noise every time it is made."""
    arguments = {"output_type": "latent", **arguments}
    states = {leaf: leaf.get_state() for leaf in tree_leaves(arguments) if isinstance(leaf, torch.Generator)}
    # Some pipelines draw from the global generator even when they are given one.
    seed = next(iter(states)).initial_seed() if states else int(torch.randint(2**62, (), device="cpu"))

    def call() -> None:
        for generator, state in states.items():
            generator.set_state(state)
        # Without `device_type`, torch 2.6 takes any accelerator for CUDA.
        count = torch.accelerator.device_count()
        kind = str(torch.accelerator.current_accelerator()) if count else "cuda"
        with torch.random.fork_rng(devices=range(count), device_type=kind):
            torch.manual_seed(seed)
            pipe(**arguments)

    return call


class Trials:
    """Makes `calls` of `pipe` in full, and then with `budget` full steps as often as `max_passes` allows.

    Until `undo` closes, it takes this thread's calls from any handle, and shows one progress bar for them all.

    Attributes:
        path: `(1 + steps, values)`: the first latent and the outputs of the full runs that have the first one's sigmas.
        sizes: How many of those values each image has.
        gram: The Gram matrix of all the full runs' paths, at those sigmas.
    """

    def __init__(self, pipe: Any, calls: list[Any], budget: int, max_passes: int | None, undo: ExitStack) -> None:
        self.budget, self._max_passes, self._n_calls = budget, max_passes, len(calls)
        self.passes = self._trial_passes = self._limit = 0
        self._client = Client(lambda course: Plan())
        hooks = Hooks.attach(pipe, self._client)
        undo.callback(hooks.detach, self._client)
        hooks.thread.client = self._client
        undo.callback(setattr, hooks.thread, "client", None)
        undo.callback(pipe.set_progress_bar_config, **getattr(pipe, "_progress_bar_config", {}))
        pipe.set_progress_bar_config(disable=True)
        self.progress = undo.enter_context(tqdm(desc="Calibrating", unit="pass", mininterval=1, smoothing=0))

        self._repeated, self.sizes, paths, grams = [], [], [], []
        for index, arguments in enumerate(calls):
            call = _repeatable(pipe, arguments)
            course, samples = self._run(call, partial(self._plan_in_full, self.passes, len(calls) - index))
            path = samples.reshape(len(samples), -1)
            if not np.isfinite(path).all():
                raise ValueError("The model's outputs are not finite. Calibrate in bfloat16 or float32.")
            if index == 0:
                self.course, self.response = course, course.response()
            if self.course.has_sigmas(course.sigmas):
                self._repeated.append(call)
                self.sizes += [len(image) for image in samples[0]]
                paths.append(path)
            else:
                path = self.course.path_from(course.times(), course.response()) @ path
            grams.append(path @ path.T / path.shape[1])
        self.path, self.gram = np.hstack(paths), np.mean(grams, axis=0)

    def affords_another(self) -> bool:
        return self.passes + self._trial_passes <= self._limit

    def run_accelerated(self, schedule: list[int], weights: np.ndarray) -> np.ndarray:
        """`(1 + full steps, values)`: the first latent and the outputs that the runs of `path` meet under this plan."""
        before = self.passes
        runs = [self._run(call, lambda course: Plan(schedule, weights=weights))[1] for call in self._repeated]
        known = np.hstack([samples.reshape(len(samples), -1) for samples in runs])
        # Counted, not planned: a guidance branch that starts late with inputs of its own shape runs once more.
        self._trial_passes = self.passes - before
        if known[0].shape != self.path[0].shape or not np.allclose(known[0], self.path[0], rtol=0.05, atol=0.05):
            raise ValueError("A calibration call began from other noise when it was repeated. Pass it a generator.")
        return known

    def _plan_in_full(self, passes_before: int, calls_left: int, course: Course) -> Plan:
        """Plans a full run, or refuses after its first step what could not be finished."""
        check_budget("full_steps", self.budget, course.steps)
        in_full = passes_before + course.steps * calls_left
        least = in_full + self.budget * self._n_calls
        if self._max_passes is not None and self._max_passes < least:
            raise ValueError(
                f"max_passes={self._max_passes} is too few: the full runs and one trial take {least}. "
                "Raise it, or calibrate on fewer calls."
            )
        self._limit = self.progress.total = self._max_passes or _DEFAULT_PASSES * in_full
        return Plan()

    def _run(self, call: Callable[[], None], planner: Planner) -> tuple[Course, np.ndarray]:
        """Make `call`, and return its course and all that its observer was shown, `(rows, images, values)`."""
        courses, steps = [], []
        shown: list[np.ndarray] = []

        def plan(course: Course) -> Plan:
            courses.append(course)
            return replace(planner(course), observer=observe)

        def observe(step: int, samples: list[np.ndarray]) -> None:
            steps.append(step)
            shown[:] = samples
            if step == 0 or self._client.latest_calls[-1].full:
                self.passes += 1
                self.progress.update()

        self._client.planner = plan
        call()
        # A call of one step ends before its plan is needed, so it has not been refused yet.
        check_budget("full_steps", self.budget, courses[-1].steps if courses else 1)
        if steps != list(range(courses[-1].steps)):
            raise ValueError(
                "A calibration call did not run all its steps, once each. Remove the callback or the option that "
                "interrupts or repeats them."
            )
        return courses[-1], np.array(shown)
