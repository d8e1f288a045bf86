"""The state of one pipeline call: its step, its guidance branches and their memories."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only
from tqdm import tqdm

from karc_diffusers._adapters import check_pipeline
from karc_diffusers._override import Override
from karc_diffusers._plan import Memory, Plan, Planner, weighted_sum
from karc_diffusers._report import Call
from karc_diffusers._scheduler import Course, StepHook, snapshot

_NOISE_WARNING = (
    "This scheduler adds fresh noise on every step, which no forecast can follow, so the images will be far from the "
    "full run's. Use a scheduler that adds none, such as Euler, DDIM or DPM++."
)
_MANY_BYTES = 2e9
# A jump has a dozen weights, so this many values of each latent settle them, whatever the size of the image or video.
_SAMPLED_VALUES = 1 << 14
_UNPLANNED = Plan()

Branch = tuple[Any, ...]
"""A call's model, its place in the step and its inputs' shapes. Pipelines call their branches in a fixed order."""


def pipeline_frame() -> FrameType | None:
    """The frame of the innermost pipeline whose `__call__` is running on this thread.

    `from_pipe` siblings share a transformer but not always a scheduler, and the transformer is told nothing about
    who calls it. Only the stack says whose steps to count, or that the call is no part of a sampling loop.
    """
    from diffusers import DiffusionPipeline

    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "__call__" and isinstance(frame.f_locals.get("self"), DiffusionPipeline):
            break
        frame = frame.f_back
    return frame


@dataclass(eq=False)
class Client:
    """A handle, a callback or a calibration, as the hooks see it."""

    planner: Planner
    needs_hidden_states: bool = False
    profiles: list[Any] = field(default_factory=list)
    latest_calls: list[Call] = field(default_factory=list)


class Run:
    """Follows the denoising loop in the pipeline's `frame`, through the model's calls and the scheduler's steps.

    Step 0 always runs in full and is kept, because the plan is not final until step 1. By then a step-end callback has
    had its turn to claim the run. `prepare` is told before each later step whether it may be skipped.
    """

    def __init__(self, frame: FrameType, client: Client | None, prepare: Callable[["Run", bool], None]) -> None:
        scheduler, bar = frame.f_locals["self"].scheduler, frame.f_locals.get("progress_bar")
        self.client, self._prepare = client, prepare
        self._scheduler, self._timesteps = scheduler, scheduler.timesteps
        self._removables: list[Any] = [StepHook(scheduler, self._scheduler_step)]
        if isinstance(bar, tqdm):
            # A pipeline tells no hook that it stopped early, but it closes its progress bar however its loop ends.
            self._removables.append(Override(bar, "close", partial(self._close_with, bar.close)))
        self._course: Course | None = None
        self.plan, self._begun = _UNPLANNED, False
        self._step = self._last_skipped = 0
        self._step_line: tuple[Any, int] = (None, 0)
        self._calls: list[Call] = []
        self._branches_of_step: list[Branch] = []
        self._first_states: dict[Branch, Tensor] = {}
        self._memories: dict[Branch, Memory] = {}
        # For a plan with weights: what they combine, and an output of the right form for each form of input.
        self._known: list[Tensor] = []
        self._stand_ins: dict[Any, Any] = {}
        self._samples: list[np.ndarray] = []

    def follows(self, scheduler: Any) -> bool:
        """Whether `scheduler` is still in this run: every pipeline call makes a new tensor of timesteps."""
        return scheduler.timesteps is self._timesteps

    def claim(self, client: Client) -> None:
        """Let `client` plan this run, if step 1 has not begun."""
        if not self._begun:
            self.client, self.plan = client, _UNPLANNED
            self._look_ahead()

    def close(self) -> None:
        """Let any further steps run in full, and free the memory: the decoder that follows needs it more."""
        if self.client is not None and not self._begun:
            self.client.latest_calls = self._calls
        while self._removables:
            self._removables.pop().remove()
        self._prepare(self, False)
        self._begun, self._scheduler, self.plan, self._course, self.client = True, None, _UNPLANNED, None, None
        self._first_states, self._memories, self._known, self._stand_ins, self._samples = {}, {}, [], {}, []

    def _close_with(self, close_bar: Callable[[], None]) -> None:
        self.close()
        close_bar()

    def begin_call(self, frame: FrameType, model_id: int, inputs: Any) -> tuple[Call | None, Any]:
        """The call to pass to `end_call` (None if it is no part of the run), and what replaces its work if skipped.

        That is a hidden state, or under a plan with weights the model's whole output.
        """
        # A call from below the scheduler's step in the loop is a step callback's, and belongs to no guidance branch.
        if frame.f_code is self._step_line[0] and frame.f_lineno > self._step_line[1]:
            return None, None
        if self._step > 0 and not self._begun:
            self._begin(frame.f_locals["self"])
        if self._scheduler is None:
            return None, None
        latents = [leaf for leaf in tree_leaves(inputs) if isinstance(leaf, Tensor)]
        branch = (model_id, len(self._branches_of_step), tuple(latent.shape for latent in latents))
        self._branches_of_step.append(branch)
        call, substitute = Call(self._step, branch, latents[0].device), None
        if self.plan.new_memory is not None and branch not in self._memories:
            self._memories[branch] = self.plan.new_memory()
        if self.plan.skips(self._step):
            memory = self._memories.get(branch)
            substitute = self._stand_ins.get(branch[-1]) if memory is None else memory.forecast(self._step)
        call.full = substitute is None
        return call, substitute

    def end_call(self, call: Call, hidden: Tensor | None, output: Any) -> None:
        """Finish `call`; `hidden` `(batch, tokens, width)` is what its blocks computed, if that was recorded."""
        if hidden is not None and call.step == 0:
            self._first_states[call.branch] = _kept(hidden)
        elif hidden is not None and call.branch in self._memories and call.step < self._last_skipped:
            self._memories[call.branch].record(call.step, _kept(hidden))
        if self.plan.new_memory is None and call.branch[-1] not in self._stand_ins:
            self._stand_ins[call.branch[-1]] = tree_map_only(Tensor, _kept, output)
        call.stop()
        self._calls.append(call)

    def _scheduler_step(self, arguments: dict[str, Any], step: Callable[..., Any]) -> Any:
        if not self._branches_of_step or not self.follows(self._scheduler):
            return step()
        result = self._later_step(arguments, step) if self._step else self._first_step(arguments, step)
        self._memories = {key: memory for key, memory in self._memories.items() if key in self._branches_of_step}
        self._step, self._branches_of_step = self._step + 1, []
        self._look_ahead()
        if self._course is not None and self._step >= self._course.steps > 1:
            self.close()
        return result

    def _first_step(self, arguments: dict[str, Any], step: Callable[..., Any]) -> Any:
        if (frame := pipeline_frame()) is not None:
            self._step_line = (frame.f_code, frame.f_lineno)
        sample, output = arguments.get("sample"), arguments.get("model_output")
        self._known = [_kept(part) for part in (sample, output) if isinstance(part, Tensor)]
        inputs = sum(shape[0] for call in self._calls for shape in call.branch[-1] if shape)
        branches = inputs // len(sample) if isinstance(sample, Tensor) else 1
        before, result = snapshot(self._scheduler), step()
        self._course = Course(before, self._scheduler, arguments, branches)
        return result

    def _later_step(self, arguments: dict[str, Any], step: Callable[..., Any]) -> Any:
        plan, is_full = self.plan, not self.plan.skips(self._step)
        if plan.observer is not None:
            if is_full:
                self._samples.append(_sample_values(arguments["model_output"]))
            plan.observer(self._step, self._samples)
        if plan.weights is None:
            return step()
        if is_full:
            self._known.append(_kept(arguments["model_output"]))
        weights = plan.weights[self._step, : len(self._known)]
        return step(model_output=weighted_sum(weights, self._known, self._known[-1].dtype))

    def _look_ahead(self) -> None:
        # torch fetches a model's `forward` before its hooks run, so skipping it is settled a step early.
        if not self._begun and self.client is not None and self._course is not None:
            # A callback may yet take over from a client that refuses this run. If none does, `_begin` raises.
            with suppress(ValueError):
                self.plan = self.client.planner(self._course)
        self._prepare(self, self.plan.skips(self._step))

    def _begin(self, pipe: Any) -> None:
        if self.client is None or self._course is None:
            self.close()
            return
        self._begun, self.client.latest_calls = True, self._calls
        check_pipeline(pipe)
        self.plan = plan = self.client.planner(self._course) if self.plan is _UNPLANNED else self.plan
        self._last_skipped = max(filter(plan.skips, range(self._course.steps)), default=0)
        if (self._last_skipped or plan.observer) and self._course.adds_noise():
            warnings.warn(_NOISE_WARNING, stacklevel=1)
        if plan.new_memory is not None:
            self._begin_memories(plan.new_memory)
        elif plan.weights is not None or plan.observer is not None:
            self._check_outputs()
        if plan.observer is not None:
            self._samples = [_sample_values(part) for part in self._known]
            plan.observer(0, self._samples)
        self._first_states = {}

    def _begin_memories(self, new_memory: Callable[[], Memory]) -> None:
        size = new_memory().most_states * sum(4 * hidden.numel() for hidden in self._first_states.values())
        if size > _MANY_BYTES:
            message = f"This forecaster will hold up to {size / 1e9:.1f} GB of hidden states on the model's device."
            warnings.warn(f"{message} The default, passes=10 and a new profile hold only latents.", stacklevel=1)
        self._known, self._stand_ins = [], {}
        for branch, hidden in self._first_states.items():
            self._memories[branch] = new_memory()
            self._memories[branch].record(0, hidden)

    def _check_outputs(self) -> None:
        outputs = [output.values() if isinstance(output, dict) else output for output in self._stand_ins.values()]
        several = any(sum(isinstance(p, Tensor | list) for p in o) > 1 for o in outputs if not isinstance(o, Tensor))
        if several or len(self._known) != 2 or self._known[0].shape != self._known[1].shape:
            raise ValueError(
                "KARC forecasts one output of the latent's shape, and this model predicts more, such as sound or a "
                'variance. If docs/diffusion.md lists the model, basis="fourier" forecasts its hidden state instead.'
            )


def _kept(tensor: Tensor) -> Tensor:
    """A copy, because a CUDA graph overwrites its outputs on the next call."""
    return tensor.detach().clone()


@lru_cache(maxsize=1)
def _sampled_places(size: int) -> Tensor:
    return torch.randperm(size, generator=torch.Generator().manual_seed(0), device="cpu")[:_SAMPLED_VALUES].clone()


def _sample_values(latent: Tensor) -> np.ndarray:
    """`(images, values)` on the host, from the same places of every latent and output of one shape."""
    return latent.detach().flatten(1)[:, _sampled_places(latent[0].numel()).to(latent.device)].cpu().double().numpy()
