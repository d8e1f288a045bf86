"""Fit forecast weights and a schedule to a model, from a few runs in full."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from karc_diffusers import _gram
from karc_diffusers._adapters import denoisers
from karc_diffusers._hooks import Hooks
from karc_diffusers._plan import Plan
from karc_diffusers._profile import Profile, describe
from karc_diffusers._run import Client
from karc_lightning.support import real_number, whole_number

# Values of each hidden state that are widened to float64 at a time.
_CHUNK = 1 << 16


def calibrate(
    pipe: Any, calls: Iterable[Mapping[str, Any]], *, full_steps: int, warmup: int = 1, ridge: float = 1e-6
) -> Profile:
    """Run `calls` in full, and fit the best forecasts and schedule for a budget of `full_steps`.

    One call's hidden states are held in host memory at a time. The pipeline is left as it was.

    Args:
        pipe: As for `enable_karc`.
        calls: The keyword arguments of each pipeline call, like those you will make later. About eight images do.
            The profile is made for the sigmas of the first.
        full_steps: How many steps may run in full.
        warmup: How many of them are the first steps. The search does not see that early errors can grow.
        ridge: The penalty λ on the weights, relative to the mean squared norm of a hidden state.
    """
    budget = whole_number("full_steps", full_steps)
    ridge = real_number("ridge", ridge)
    warmup = whole_number("warmup", warmup)
    if warmup > budget:
        raise ValueError(f"warmup={warmup} does not fit into full_steps={budget}. Lower the first or raise the second.")
    calls = list(calls)
    if not calls or not all(isinstance(call, Mapping) for call in calls):
        raise ValueError('calls must be a list of pipeline arguments, such as [{"prompt": "a cat"}].')
    sigmas, gram = _measure(pipe, calls[0], budget)
    for call in calls[1:]:
        other_sigmas, other = _measure(pipe, call, budget)
        gram += _gram.resample(other, other_sigmas, sigmas)
    # Symmetric to the last bit, so that a saved profile, which holds one triangle, gives the same images.
    gram = (gram + gram.T) / (2 * gram.diagonal().mean())
    schedule = _gram.best_schedule(gram, sigmas, budget, ridge, warmup)
    model = describe(denoisers(pipe)[0])
    return Profile(model=model, sigmas=sigmas, gram=gram, ridge=ridge, warmup=warmup, full_steps=schedule)


class _Recording:
    """Every hidden state of one branch."""

    def __init__(self) -> None:
        self.states: dict[int, Tensor] = {}

    def record(self, step: int, hidden: Tensor) -> None:
        self.states[step] = hidden.flatten().cpu()

    def forecast(self, step: int) -> Tensor:
        raise RuntimeError("A calibration run skips no step.")

    def gram(self) -> np.ndarray:
        chunks = zip(*(state.split(_CHUNK) for state in self.states.values()), strict=True)
        blocks = (torch.stack(chunk).double() for chunk in chunks)
        return np.sum([(block @ block.T).numpy() for block in blocks], axis=0)


def _measure(pipe: Any, call: Mapping[str, Any], budget: int) -> tuple[np.ndarray, np.ndarray]:
    """The sigmas `(steps + 1,)` of one call, and the Gram matrix `(steps, steps)` of its hidden states."""
    recordings: list[_Recording] = []
    sigmas: list[float] = []

    def new_recording() -> _Recording:
        recordings.append(_Recording())
        return recordings[-1]

    def plan(run_sigmas: Sequence[float]) -> Plan:
        sigmas[:] = run_sigmas
        _check_budget(budget, len(sigmas) - 1)
        return Plan(full_steps=range(len(sigmas) - 1), new_memory=new_recording, record_all=True)

    client = Client(plan)
    hooks = Hooks.attach(pipe, client)
    suspended, hooks.default = hooks.default, client
    try:
        pipe(**{"output_type": "latent", **call})
    finally:
        hooks.default = suspended
        hooks.detach(client)
    _check_budget(budget, client.latest_calls[-1].step + 1 if client.latest_calls else 0)
    return np.array(sigmas), _combine(recordings, len(sigmas) - 1)


def _check_budget(budget: int, steps: int) -> None:
    _gram.check_length(steps)
    if budget >= steps:
        raise ValueError(
            f"full_steps={budget} leaves nothing to skip in a call of {steps} steps. "
            "Lower it, or raise num_inference_steps."
        )


def _combine(recordings: list[_Recording], steps: int) -> np.ndarray:
    gram = np.zeros((steps, steps))
    spans: list[list[int]] = []
    for recording in sorted(recordings, key=lambda recording: -len(recording.states)):
        span = list(recording.states)
        # A branch that covers only part of another's steps, as skip-layer guidance does, would add a false jump.
        if span and all(span == other or set(span).isdisjoint(other) for other in spans):
            spans.append(span)
            gram[np.ix_(span, span)] += recording.gram()
    if not np.isfinite(gram).all():
        raise ValueError("The model's hidden states are not finite. Calibrate in bfloat16 or float32.")
    if not gram.diagonal().all():
        raise ValueError("A calibration call did not run all its steps. Remove the callback that interrupts it.")
    return gram
