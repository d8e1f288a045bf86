"""What a run did and how long it took, measured without making the host wait for the device."""

import statistics
import time
from dataclasses import dataclass
from typing import Any

import torch


@dataclass(frozen=True)
class Report:
    """One pipeline call. Steps count from 0; a step is full if any of its guidance branches ran the blocks."""

    steps: int
    full_steps: list[int]
    seconds: float
    """Time spent in the transformer, forecasts included."""
    seconds_saved: float
    """What the skipped calls would have taken at this run's median time for a full one, less what they took."""

    def __str__(self) -> str:
        return (
            f"{len(self.full_steps)} of {self.steps} steps in full, {self.seconds:.2f} s in the transformer, "
            f"about {self.seconds_saved:.2f} s saved"
        )


class Call:
    """One call of the transformer. On a GPU two events time it, and the host waits only when `seconds` is read."""

    def __init__(self, step: int, branch: tuple[Any, ...], device: torch.device) -> None:
        self.step, self.branch, self.full, self._device = step, branch, True, device
        self._start = self._end = self._now()

    def _now(self) -> Any:
        if self._device.type not in ("cuda", "xpu"):
            return time.perf_counter()
        backend = torch.get_device_module(self._device)
        event = backend.Event(enable_timing=True)
        event.record(backend.current_stream(self._device))
        return event

    def stop(self) -> None:
        self._end = self._now()

    @property
    def seconds(self) -> float:
        if isinstance(self._end, float):
            return self._end - self._start
        self._end.synchronize()
        return self._start.elapsed_time(self._end) / 1000


def summarise(calls: list[Call]) -> Report:
    """The report of a run's finished calls, of which there is at least one."""
    saved = 0.0
    for branch in {call.branch for call in calls if not call.full}:
        own = [call for call in calls if call.branch == branch]
        # Under a profile, a branch that starts late may never run.
        timed = [call for call in own if call.full] or [call for call in calls if call.full]
        typical = statistics.median(call.seconds for call in timed)
        saved += sum(typical - call.seconds for call in own if not call.full)
    full_steps = sorted({call.step for call in calls if call.full})
    return Report(calls[-1].step + 1, full_steps, sum(call.seconds for call in calls), saved)
