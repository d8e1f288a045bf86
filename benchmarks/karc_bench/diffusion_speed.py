"""Measure the denoising speed-up on a FLUX whose blocks dominate. The weights are random: time does not depend on them.

A shared machine drifts by more than the few percent in question. So the full call and the accelerated ones take turns,
step by step, over the same stretch of time, and each is charged the CPU time of its own thread.

    python -m karc_bench.diffusion_speed benchmarks/results/diffusion_speed.json
"""

import argparse
import math
import statistics
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

from karc_bench.results import hardware, write_record
from karc_diffusers import calibrate, enable_karc
from karc_diffusers._schedule import Schedule
from karc_diffusers.testing import tiny_flux_pipeline

STEPS = 50
REPEATS = 7
MODEL = {"width": 512, "depth": 8}
CALL = {"prompt": "a cat", "height": 24, "width": 24, "max_sequence_length": 8, "output_type": "latent"}


def interleaved_seconds(pipes: list[Any], schedules: list[list[int]]) -> list[float]:
    """The CPU time of one call of each pipeline. The call that has done the least of its full steps goes next."""
    progress = [0.0] * len(pipes)
    turn = threading.Condition()

    def timed_call(index: int) -> float:
        def wait_for_turn(pipe: Any, step: int, timestep: Any, tensors: dict[str, Any]) -> dict[str, Any]:
            if step in schedules[index]:
                progress[index] += 1 / len(schedules[index])
                turn.notify_all()
                turn.wait_for(lambda: progress[index] == min(progress))
            return tensors

        with turn:
            start = time.thread_time()
            try:
                pipes[index](**CALL, num_inference_steps=STEPS, callback_on_step_end=wait_for_turn)
                return time.thread_time() - start
            finally:
                progress[index] = math.inf
                turn.notify_all()

    with ThreadPoolExecutor(len(pipes)) as threads:
        return list(threads.map(timed_call, range(len(pipes))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path)
    output = parser.parse_args().output
    torch.set_num_threads(1)
    # What a profile costs depends on its schedule alone, so one from a tiny model serves, with its model check off.
    call = CALL | {"num_inference_steps": STEPS}
    profiles = [calibrate(tiny_flux_pipeline(), [call], full_steps=count, max_passes=2 * STEPS) for count in (10, 5)]
    for profile in profiles:
        profile._model.update(config={}, output_bias=[])
    methods: list[tuple[str, dict[str, Any], list[int]]] = [
        ("default", {"alpha": 0.75}, Schedule(alpha=0.75).full_steps(STEPS)),
        ("default", {"alpha": 3.0}, Schedule(alpha=3.0).full_steps(STEPS)),
        *(("calibrated", {"profile": profile}, profile.full_steps) for profile in profiles),
    ]
    pipes = [tiny_flux_pipeline(**MODEL) for _ in range(1 + len(methods))]
    for pipe, (_, options, _) in zip(pipes[1:], methods, strict=True):
        enable_karc(pipe, **options)
    for pipe in pipes:
        pipe(**CALL, num_inference_steps=1)
    schedules = [list(range(STEPS)), *(schedule for *_, schedule in methods)]
    repeats = [interleaved_seconds(pipes, schedules) for _ in range(REPEATS)]
    rows = []
    for index, (name, _, schedule) in enumerate(methods, 1):
        speedups = [seconds[0] / seconds[index] for seconds in repeats]
        share = statistics.median(speedups) * len(schedule) / STEPS
        rows.append({"method": name, "full_steps": len(schedule), "speedups": speedups, "share_of_ideal": share})
        print(rows[-1])
    results = {"hardware": hardware(), "model": MODEL, "full_run_seconds": [seconds[0] for seconds in repeats]}
    write_record(output, results | {"rows": rows}, format_version=1, indent=1)


if __name__ == "__main__":
    main()
