"""The state of one pipeline call: its step, its guidance branches and their memories."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from karc_diffusers._adapters import check_pipeline
from karc_diffusers._plan import Memory, Plan, Planner, weighted_sum
from karc_diffusers._report import Call, Stopwatch
from karc_diffusers._scheduler import Course, StepHook


@dataclass(eq=False)
class Client:
    """A handle, a callback or a calibration, as the hooks see it."""

    planner: Planner
    observer: Callable[[int, Tensor, Tensor], None] | None = None
    """Is shown each step: its number, the latent before it, and the guided output."""
    latest_calls: list[Call] = field(default_factory=list)


@dataclass
class _Branch:
    memory: Memory
    records: int = 0
    last_step: int = 0


class Run:
    """Follows one denoising loop, through the model's calls and the scheduler's steps.

    Step 0 always runs in full and is kept, because the plan is not final until step 1. By then a step-end callback has
    had its turn to claim the run. `prepare` is told before each later step whether it leaves out the whole model.
    """

    def __init__(self, scheduler: Any, client: Client | None, prepare: Callable[[bool], None]) -> None:
        self._scheduler, self._timesteps, self._prepare = scheduler, scheduler.timesteps, prepare
        self._hook = StepHook(scheduler, self._scheduler_step)
        self._course: Course | None = None
        self._client: Client | None = None
        self._earlier_calls: list[Call] = []
        self._plan: Plan | None = None
        self._begun = False
        self._step = self._position = self._last_step = self._last_skipped = 0
        self._calls: list[Call] = []
        self._first_states: dict[tuple[Any, ...], Tensor] = {}
        self._branches: dict[tuple[Any, ...], _Branch] = {}
        # For a plan with weights: what they combine, and an output of the right form for each form of input.
        self._known: list[Tensor] = []
        self._stand_ins: dict[Any, Any] = {}
        if client is not None:
            self.claim(client)

    def follows(self, scheduler: Any) -> bool:
        """Whether `scheduler` is still in this run: every pipeline call makes a new tensor of timesteps."""
        return scheduler.timesteps is self._timesteps

    def claim(self, client: Client) -> None:
        """Let `client` plan this run, if step 1 has not begun."""
        if self._begun:
            return
        if self._client is not None:
            self._client.latest_calls = self._earlier_calls
        self._client, self._earlier_calls, self._plan = client, client.latest_calls, None
        client.latest_calls = self._calls
        self._look_ahead()

    def release(self, client: Client) -> None:
        """If this run is `client`'s, let what is left of it run in full."""
        if client is self._client:
            self._client, self._step = None, max(self._step, 1)
            self.close()

    def close(self) -> None:
        """Stop following, and free the memory: the decoder that follows needs it more."""
        self._hook.remove()
        self._prepare(False)
        self._plan = self._course = None
        self._first_states, self._branches, self._known, self._stand_ins = {}, {}, [], {}

    def begin_call(self, pipe: Any, model_id: int, inputs: Any) -> tuple[Call | None, Any]:
        """The call to pass to `end_call` (None in a run that nobody claimed), and what replaces its work if skipped.

        That is a hidden state, or under a plan with weights the model's whole output.
        """
        latents = [leaf for leaf in tree_leaves(inputs) if isinstance(leaf, Tensor)]
        # Few pipelines name their guidance branches, but all call them in a fixed order.
        key = (model_id, self._position, tuple(latent.shape for latent in latents))
        self._position += 1
        if self._step > 0 and not self._begun:
            self._begin(pipe)
        if self._step > 0 and self._plan is None:
            return None, None
        stopwatch, substitute = Stopwatch(latents[0].device), None
        if self._plan is not None and self._plan.new_memory is not None:
            branch = self._branch(key, self._plan.new_memory)
            if self._step not in self._plan.full_steps and branch.records >= self._plan.min_history:
                substitute = branch.memory.forecast(self._step)
        elif self._leaves_out_model():
            substitute = self._stand_ins.get(key[-1])
        return Call(self._step, key, substitute is None, stopwatch), substitute

    def end_call(self, call: Call, hidden: Tensor | None, output: Any) -> None:
        """Finish `call`; `hidden` `(batch, tokens, width)` is what its blocks computed, if it ran them."""
        # Cloned, because a CUDA graph overwrites its outputs on the next call.
        if hidden is not None and call.step == 0:
            self._first_states[call.branch] = hidden.detach().clone()
        elif hidden is not None and call.branch in self._branches and call.step < self._last_skipped:
            self._record(self._branches[call.branch], call.step, hidden.detach().clone())
        if (self._plan is None or self._plan.weights is not None) and call.branch[-1] not in self._stand_ins:
            self._stand_ins[call.branch[-1]] = tree_map_only(Tensor, lambda part: part.detach().clone(), output)
        call.stopwatch.stop()
        self._calls.append(call)

    def _scheduler_step(self, arguments: dict[str, Any], step: Callable[..., Any]) -> Any:
        if self._position == 0 or not self.follows(self._scheduler):
            return step()
        sample, output = arguments.get("sample"), arguments.get("model_output")
        if self._step == 0:
            course = Course(self._scheduler, arguments)
            self._known = [part.detach().clone() for part in (sample, output) if isinstance(part, Tensor)]
            result = step()
            course.locate(self._scheduler)
            self._course, self._last_step = course, len(course.sigmas) - 2
        elif self._plan is not None and self._plan.weights is not None:
            if self._step in self._plan.full_steps:
                self._known.append(arguments["model_output"].detach().clone())
            weights = self._plan.weights[self._step, : len(self._known)].tolist()
            result = step(model_output=weighted_sum(weights, self._known, self._known[-1].dtype))
        else:
            result = step()
        if self._client is not None and self._client.observer is not None:
            self._client.observer(self._step, arguments["sample"], arguments["model_output"])
        self._branches = {key: branch for key, branch in self._branches.items() if branch.last_step == self._step}
        self._step, self._position = self._step + 1, 0
        if self._step > self._last_step:
            self.close()
        self._look_ahead()
        return result

    def _look_ahead(self) -> None:
        # torch fetches a model's `forward` before its hooks run, so leaving it out is settled a step early.
        if not self._begun and self._client is not None and self._course is not None:
            # A callback may yet take over from a client that refuses this run. If none does, `_begin` raises.
            with suppress(ValueError):
                self._plan = self._client.planner(self._course)
        self._prepare(self._leaves_out_model())

    def _leaves_out_model(self) -> bool:
        return self._plan is not None and self._plan.weights is not None and self._step not in self._plan.full_steps

    def _begin(self, pipe: Any) -> None:
        self._begun = True
        if self._client is None or self._course is None:
            self.close()
            return
        check_pipeline(pipe)
        self._plan = plan = self._plan or self._client.planner(self._course)
        first_states, self._first_states = self._first_states, {}
        if plan.new_memory is None:
            self._check_outputs()
            return
        self._known, self._stand_ins = [], {}
        self._last_skipped = max(set(range(self._last_step + 1)).difference(plan.full_steps), default=0)
        for key, hidden in first_states.items():
            self._record(self._branch(key, plan.new_memory), 0, hidden)
            self._branches[key].last_step = 0

    def _check_outputs(self) -> None:
        outputs = [output.values() if isinstance(output, dict) else output for output in self._stand_ins.values()]
        several = any(sum(isinstance(p, Tensor | list) for p in o) > 1 for o in outputs if not isinstance(o, Tensor))
        if several or len(self._known) != 2 or self._known[0].shape != self._known[1].shape:
            raise ValueError(
                "A profile forecasts one output of the latent's shape, and this model predicts more, such as sound "
                "or a variance. Run this pipeline without a profile."
            )

    def _branch(self, key: tuple[Any, ...], new_memory: Callable[[], Memory]) -> _Branch:
        if key not in self._branches:
            self._branches[key] = _Branch(new_memory())
        self._branches[key].last_step = self._step
        return self._branches[key]

    @staticmethod
    def _record(branch: _Branch, step: int, hidden: Tensor) -> None:
        branch.memory.record(step, hidden)
        branch.records += 1
