"""Measure the time and memory of a forecast at FLUX.1-dev's size: 4096 tokens × 3072, in bfloat16.

python benchmarks/diffusion_forecast_cost.py benchmarks/results/diffusion_forecast_cost.json
"""

import argparse
import gc
import statistics
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import torch

from karc_diffusers._enable import make_planner
from karc_diffusers._plan import Memory
from karc_diffusers._profile import CalibratedMemory
from karc_lightning.bench.results import hardware, write_record

STEPS = 50
SHAPE = (1, 4096, 3072)


def tensor_bytes() -> int:
    return sum(item.nbytes for item in gc.get_objects() if type(item) is torch.Tensor)


def cost(memory: Memory, full_steps: int) -> dict[str, float]:
    """Median times, and the tensors that one guidance branch holds after `full_steps`."""
    hidden, before = torch.ones(SHAPE, dtype=torch.bfloat16), tensor_bytes()
    records = [timeit.timeit(partial(memory.record, step, hidden.clone()), number=1) for step in range(full_steps)]
    forecasts = timeit.repeat(partial(memory.forecast, STEPS - 1), number=1, repeat=5)
    return {
        "full_steps": full_steps,
        "record_ms": round(1000 * statistics.median(records), 1),
        "forecast_ms": round(1000 * statistics.median(forecasts), 1),
        "held_mb": round((tensor_bytes() - before) / 1e6),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path)
    output = parser.parse_args().output
    sigmas = np.linspace(1, 0, STEPS + 1).tolist()
    default, linear = (make_planner(options)(sigmas).new_memory for options in ({}, {"blend": 1}))
    calibrated = partial(CalibratedMemory, 0.5 + np.eye(STEPS), 1e-6)
    cases = [("default", default, 14), ("default", default, 28), ("linear", linear, 14), ("calibrated", calibrated, 14)]
    rows = [{"method": name, **cost(new_memory(), full_steps)} for name, new_memory, full_steps in cases]
    print(*rows, sep="\n")
    write_record(output, {"hardware": hardware(), "rows": rows}, format_version=1, indent=1)


if __name__ == "__main__":
    main()
