"""The state of one pipeline call: its step, its guidance branches and their memories."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from types import FrameType
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only
from tqdm import tqdm

from karc_diffusers._adapters import check_pipeline
from karc_diffusers._override import Override
from karc_diffusers._plan import Memory, Plan, Planner, weighted_sum
from karc_diffusers._report import Call, Stopwatch
from karc_diffusers._scheduler import Course, StepHook

_NOISE_WARNING = (
    "This scheduler adds fresh noise on every step, which no forecast can follow, so the images will be far from the "
    "full run's. Use a scheduler that adds none, such as Euler, DDIM or DPM++."
)
_MANY_BYTES = 2e9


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


@dataclass
class _Branch:
    memory: Memory
    records: int = 0
    last_step: int = 0

    def record(self, step: int, hidden: Tensor) -> None:
        self.memory.record(step, hidden)
        self.records += 1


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
        self._plan: Plan | None = None
        self._begun = False
        self._step = self._position = self._last_step = self._last_skipped = 0
        self._step_line: tuple[Any, int] = (None, 0)
        self._calls: list[Call] = []
        self._first_states: dict[tuple[Any, ...], Tensor] = {}
        self._branches: dict[tuple[Any, ...], _Branch] = {}
        # For a plan with weights: what they combine, and an output of the right form for each form of input.
        self._known: list[Tensor] = []
        self._stand_ins: dict[Any, Any] = {}

    @property
    def forecasts_hidden_states(self) -> bool:
        return self._plan is not None and self._plan.new_memory is not None

    def follows(self, scheduler: Any) -> bool:
        """Whether `scheduler` is still in this run: every pipeline call makes a new tensor of timesteps."""
        return scheduler.timesteps is self._timesteps

    def claim(self, client: Client) -> None:
        """Let `client` plan this run, if step 1 has not begun."""
        if not self._begun:
            self.client, self._plan = client, None
            self._look_ahead()

    def close(self) -> None:
        """Let any further steps run in full, and free the memory: the decoder that follows needs it more."""
        if self.client is not None and not self._begun:
            self.client.latest_calls = self._calls
        while self._removables:
            self._removables.pop().remove()
        self._prepare(self, False)
        self._begun, self._scheduler, self._plan, self._course, self.client = True, None, None, None, None
        self._first_states, self._branches, self._known, self._stand_ins = {}, {}, [], {}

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
        # Few pipelines name their guidance branches, but all call them in a fixed order.
        key = (model_id, self._position, tuple(latent.shape for latent in latents))
        self._position += 1
        stopwatch, substitute = Stopwatch(latents[0].device), None
        if self._plan is not None and self._plan.new_memory is not None:
            branch = self._branches[key] = self._branches.get(key) or _Branch(self._plan.new_memory())
            branch.last_step = self._step
            if self._skips() and branch.records >= self._plan.min_history:
                substitute = branch.memory.forecast(self._step)
        elif self._skips():
            substitute = self._stand_ins.get(key[-1])
        return Call(self._step, key, substitute is None, stopwatch), substitute

    def end_call(self, call: Call, hidden: Tensor | None, output: Any) -> None:
        """Finish `call`; `hidden` `(batch, tokens, width)` is what its blocks computed, if that was recorded."""
        # Cloned, because a CUDA graph overwrites its outputs on the next call.
        if hidden is not None and call.step == 0:
            self._first_states[call.branch] = hidden.detach().clone()
        elif hidden is not None and call.branch in self._branches and call.step < self._last_skipped:
            self._branches[call.branch].record(call.step, hidden.detach().clone())
        if not self.forecasts_hidden_states and call.branch[-1] not in self._stand_ins:
            self._stand_ins[call.branch[-1]] = tree_map_only(Tensor, lambda part: part.detach().clone(), output)
        call.stopwatch.stop()
        self._calls.append(call)

    def _scheduler_step(self, arguments: dict[str, Any], step: Callable[..., Any]) -> Any:
        if self._position == 0 or not self.follows(self._scheduler):
            return step()
        sample, output, plan = arguments.get("sample"), arguments.get("model_output"), self._plan
        if self._step == 0:
            if (frame := pipeline_frame()) is not None:
                self._step_line = (frame.f_code, frame.f_lineno)
            inputs = sum(shape[0] for call in self._calls for shape in call.branch[-1] if shape)
            course = Course(self._scheduler, arguments, inputs // len(sample) if isinstance(sample, Tensor) else 1)
            self._known = [part.detach().clone() for part in (sample, output) if isinstance(part, Tensor)]
            result = step()
            course.locate(self._scheduler)
            self._course, self._last_step = course, len(course.sigmas) - 2
        elif plan is not None and plan.weights is not None:
            if self._step in plan.full_steps:
                self._known.append(arguments["model_output"].detach().clone())
            weights = plan.weights[self._step, : len(self._known)].tolist()
            result = step(model_output=weighted_sum(weights, self._known, self._known[-1].dtype))
        else:
            result = step()
        if plan is not None and plan.observer is not None:
            plan.observer(self._step, arguments["sample"], arguments["model_output"])
        self._branches = {key: branch for key, branch in self._branches.items() if branch.last_step == self._step}
        self._step, self._position = self._step + 1, 0
        self._look_ahead()
        if self._step > self._last_step > 0:
            self.close()
        return result

    def _look_ahead(self) -> None:
        # torch fetches a model's `forward` before its hooks run, so skipping it is settled a step early.
        if not self._begun and self.client is not None and self._course is not None:
            # A callback may yet take over from a client that refuses this run. If none does, `_begin` raises.
            with suppress(ValueError):
                self._plan = self.client.planner(self._course)
        self._prepare(self, self._skips())

    def _skips(self) -> bool:
        return self._plan is not None and self._step not in self._plan.full_steps

    def _begin(self, pipe: Any) -> None:
        if self.client is None or self._course is None:
            self.close()
            return
        self._begun, self.client.latest_calls = True, self._calls
        check_pipeline(pipe)
        self._plan = plan = self._plan or self.client.planner(self._course)
        self._last_skipped = max(set(range(self._last_step + 1)).difference(plan.full_steps), default=0)
        if (self._last_skipped or plan.observer) and self._course.adds_noise():
            warnings.warn(_NOISE_WARNING, stacklevel=1)
        if plan.new_memory is not None:
            self._begin_memories(plan.new_memory, plan.states_held)
        elif plan.weights is not None or plan.observer is not None:
            self._check_outputs()
        if plan.observer is not None:
            plan.observer(0, *self._known)
        self._first_states = {}

    def _begin_memories(self, new_memory: Callable[[], Memory], states_held: int) -> None:
        size = states_held * sum(4 * hidden.numel() for hidden in self._first_states.values())
        if size > _MANY_BYTES:
            message = f"This forecaster will hold up to {size / 1e9:.1f} GB of hidden states on the model's device."
            warnings.warn(f"{message} The default, passes=10 and a new profile hold only latents.", stacklevel=1)
        self._known, self._stand_ins = [], {}
        for key, hidden in self._first_states.items():
            self._branches[key] = _Branch(new_memory())
            self._branches[key].record(0, hidden)

    def _check_outputs(self) -> None:
        outputs = [output.values() if isinstance(output, dict) else output for output in self._stand_ins.values()]
        several = any(sum(isinstance(p, Tensor | list) for p in o) > 1 for o in outputs if not isinstance(o, Tensor))
        if several or len(self._known) != 2 or self._known[0].shape != self._known[1].shape:
            raise ValueError(
                "KARC forecasts one output of the latent's shape, and this model predicts more, such as sound or a "
                'variance. If docs/diffusion.md lists the model, basis="fourier" forecasts its hidden state instead.'
            )
