"""Measure the time and memory of a forecast at FLUX.1-dev's size: 4096 tokens × 3072, in bfloat16.

python -m karc_bench.diffusion_forecast_cost benchmarks/results/diffusion_forecast_cost.json
"""

import argparse
import gc
import statistics
import timeit
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from karc_bench.results import hardware, write_record
from karc_diffusers._basis import SAFE_DEFAULT, BasisForecaster
from karc_diffusers._plan import Memory, weighted_sum
from karc_diffusers._schedule import Schedule

STEPS = 50
SHAPE = (1, 4096, 3072)
LATENT_SHAPE = (1, 4096, 64)


def tensor_bytes() -> int:
    return sum(item.nbytes for item in gc.get_objects() if type(item) is torch.Tensor)


def median_ms(seconds: list[float]) -> float:
    return round(1000 * statistics.median(seconds), 1)


def cost(memory: Memory, full_steps: list[int]) -> dict[str, float]:
    """Median times, and the tensors that one guidance branch holds after `full_steps`."""
    hidden, before = torch.ones(SHAPE, dtype=torch.bfloat16), tensor_bytes()
    records = [timeit.timeit(partial(memory.record, step, hidden.clone()), number=1) for step in full_steps]
    forecasts = timeit.repeat(partial(memory.forecast, STEPS - 1), number=1, repeat=5)
    held = round((tensor_bytes() - before) / 1e6)
    return {"record_ms": median_ms(records), "forecast_ms": median_ms(forecasts), "held_mb": held}


def calibrated_cost(full_steps: int) -> dict[str, float]:
    """A profile's run holds the first latent and each full step's output, for all guidance branches together."""
    known = [torch.ones(LATENT_SHAPE, dtype=torch.bfloat16) for _ in range(1 + full_steps)]
    forecasts = timeit.repeat(partial(weighted_sum, [0.5] * len(known), known, torch.bfloat16), number=1, repeat=5)
    return {"forecast_ms": median_ms(forecasts), "held_mb": round(sum(tensor.nbytes for tensor in known) / 1e6)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path)
    output = parser.parse_args().output
    sigmas, schedule = np.linspace(1, 0, STEPS + 1).tolist(), Schedule().full_steps(STEPS)
    rows: list[dict[str, Any]] = []
    for name, options in {"default": SAFE_DEFAULT, "linear": {"blend": 1}}.items():
        plan: Any = BasisForecaster(Schedule(), **options).plan(sigmas)
        rows.append({"method": name, **cost(plan.new_memory(), schedule)})
    rows.append({"method": "calibrated", **calibrated_cost(len(schedule))})
    print(*rows, sep="\n")
    write_record(output, {"hardware": hardware(), "rows": rows}, format_version=1, indent=1)


if __name__ == "__main__":
    main()
