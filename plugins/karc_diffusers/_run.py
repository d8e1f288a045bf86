"""The state of one pipeline call: its step, its guidance branches and their memories."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from karc_diffusers._adapters import check_pipeline
from karc_diffusers._plan import Memory, Plan, Planner
from karc_diffusers._report import Call, Stopwatch


@dataclass(eq=False)
class Client:
    """A handle, a callback or a calibration, as the hooks see it."""

    planner: Planner
    latest_calls: list[Call] = field(default_factory=list)


@dataclass
class _Branch:
    memory: Memory
    records: int = 0
    last_step: int = 0


class Run:
    """Follows one denoising loop.

    Step 0 always runs in full, and planning waits for step 1. By then a step-end callback has had its turn to claim
    the run, and the scheduler shows where in its sigmas the loop began, which img2img does not always tell it.
    """

    def __init__(self, scheduler: Any, client: Client | None) -> None:
        self._timesteps = scheduler.timesteps
        self._index = getattr(scheduler, "step_index", None)
        # The only read from the device, made here because step 0 is never skipped.
        self._sigmas = scheduler.sigmas.tolist() if hasattr(scheduler, "sigmas") else []
        self._client: Client | None = None
        self._earlier_calls: list[Call] = []
        self._plan: Plan | None = None
        self._step = self._position = self._last_step = self._last_skipped = 0
        self._calls: list[Call] = []
        self._first_states: dict[tuple[Any, ...], Tensor] = {}
        self._branches: dict[tuple[Any, ...], _Branch] = {}
        if client is not None:
            self.claim(client)

    def follows(self, scheduler: Any) -> bool:
        """Whether `scheduler` is still in this run: every pipeline call makes a new tensor of timesteps."""
        return scheduler.timesteps is self._timesteps

    def claim(self, client: Client) -> None:
        """Let `client` plan this run, if it is not planned yet."""
        if self._step > 0:
            return
        if self._client is not None:
            self._client.latest_calls = self._earlier_calls
        self._client, self._earlier_calls = client, client.latest_calls
        client.latest_calls = self._calls

    def release(self, client: Client) -> None:
        """If this run is `client`'s, free its memory and let what is left of it run in full."""
        if client is self._client:
            self._client = self._plan = None
            self._branches.clear()
            self._first_states.clear()

    def begin_call(self, pipe: Any, model_id: int, latents: Tensor) -> tuple[Call | None, Tensor | None]:
        """The call to pass to `end_call` (None in a run that nobody claimed), and its forecast if it is skipped."""
        index = getattr(pipe.scheduler, "step_index", None)
        if index != self._index:
            self._index = index
            self._next_step(pipe)
        # Few pipelines name their guidance branches, but all call them in a fixed order.
        key = (model_id, self._position, latents.shape)
        self._position += 1
        if self._step == 0:
            return Call(0, key, True, Stopwatch(latents.device)), None
        if self._plan is None:
            return None, None
        branch = self._branch(key, self._plan)
        full = self._step in self._plan.full_steps or branch.records < self._plan.min_history
        call = Call(self._step, key, full, Stopwatch(latents.device))
        return call, None if full else branch.memory.forecast(self._step)

    def end_call(self, call: Call, hidden: Tensor | None) -> None:
        """Finish `call`; `hidden` `(batch, tokens, width)` is what its blocks computed, if it ran them."""
        # Cloned, because a CUDA graph overwrites its outputs on the next call.
        if hidden is not None and call.step == 0:
            self._first_states[call.branch] = hidden.detach().clone()
        elif hidden is not None and self._plan and (call.step < self._last_skipped or self._plan.record_all):
            self._record(self._branches[call.branch], call.step, hidden.detach().clone())
        if call.step >= self._last_step:
            # The decoder that follows needs the memory more.
            self._branches.pop(call.branch, None)
        call.stopwatch.stop()
        self._calls.append(call)

    def _next_step(self, pipe: Any) -> None:
        self._branches = {key: branch for key, branch in self._branches.items() if branch.last_step == self._step}
        self._step += 1
        self._position = 0
        first_states, self._first_states = self._first_states, {}
        if self._step > 1 or self._client is None:
            return
        check_pipeline(pipe)
        sigmas = self._sigmas[pipe.scheduler.step_index - 1 :]
        self._plan = plan = self._client.planner(sigmas)
        self._last_step = len(sigmas) - 2
        self._last_skipped = max(set(range(self._last_step + 1)).difference(plan.full_steps), default=0)
        for key, hidden in first_states.items():
            self._record(self._branch(key, plan), 0, hidden)
            self._branches[key].last_step = 0

    def _branch(self, key: tuple[Any, ...], plan: Plan) -> _Branch:
        if key not in self._branches:
            self._branches[key] = _Branch(plan.new_memory())
        self._branches[key].last_step = self._step
        return self._branches[key]

    @staticmethod
    def _record(branch: _Branch, step: int, hidden: Tensor) -> None:
        branch.memory.record(step, hidden)
        branch.records += 1
