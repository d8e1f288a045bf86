"""`tune` on 150 frames of periodic PDEs that exponax simulates, scored over 100 more. It needs the `bench` extra.

python -m karc_bench.field_rates OUTPUT_FOLDER
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from karc_bench.results import Record, Results, markdown_table, spread
from karc_bench.searches import tuned
from karc_lightning._extras import require

TRAIN, STEPS, STARTS, SECONDS = 150, 100, 20, 30
# The stepper and its options; dimensions, domain length and points; the time between frames, and steps within it.
SYSTEMS: dict[str, tuple[str, dict[str, Any], int, float, int, float, int]] = {
    "Kuramoto-Sivashinsky": ("KuramotoSivashinskyConservative", {}, 1, 40.0, 192, 0.5, 50),
    "Korteweg-de Vries": ("KortewegDeVries", {"hyper_diffusivity": 0.0}, 1, 30.0, 256, 0.1, 2000),
    "Korteweg-de Vries, coarser steps": ("KortewegDeVries", {"hyper_diffusivity": 0.0}, 1, 30.0, 256, 0.1, 200),
    "Burgers": ("Burgers", {"diffusivity": 0.02}, 1, 6.0, 512, 0.1, 50),
    "Swift-Hohenberg": ("SwiftHohenberg", {}, 1, 60.0, 256, 0.2, 20),
    "Gray-Scott, 2-D": ("GrayScott", {"kill_rate": 0.058}, 2, 0.25, 48, 10.0, 20),
    "Allen-Cahn, 2-D": ("AllenCahn", {"diffusivity": 0.01}, 2, 3.0, 64, 0.2, 10),
    "Kuramoto-Sivashinsky with |∇u|²": ("KuramotoSivashinsky", {}, 1, 40.0, 192, 0.5, 50),
}


def simulate(name: str, seed: int = 0) -> np.ndarray:
    """`(frames, *state)`, from a smooth random field after 10 frames."""
    exponax, jax = require("exponax", "bench"), require("jax", "bench")
    jax.config.update("jax_enable_x64", True)
    kind, options, dims, length, points, interval, within = SYSTEMS[name]
    make = getattr(exponax.stepper, kind, None) or getattr(exponax.stepper.reaction, kind)
    stepper = exponax.RepeatedStepper(make(dims, length, points, interval / within, order=4, **options), within)
    start = exponax.ic.RandomTruncatedFourierSeries(dims, cutoff=4, max_one=True)(points, key=jax.random.key(seed))
    if kind == "GrayScott":
        start = np.concatenate([0.4 - 0.1 * start, 0.25 + 0.1 * start])
    frames = np.asarray(exponax.rollout(stepper, 10 + TRAIN + STEPS + STARTS - 1)(start))[10:]
    return frames[:, 0] if frames.shape[1] == 1 else frames


def score(name: str) -> Record:
    """Relative L2 errors over `STEPS` frames, from each of the `STARTS` frames at the end of the training data on."""
    frames = simulate(name)
    model, record = tuned(frames[:TRAIN], seconds=SECONDS)
    starts = TRAIN + np.arange(STARTS)[:, None]
    history, truth = frames[starts + np.arange(-model.history_length, 0)], frames[starts + np.arange(STEPS)]
    for key, forecast in {"errors": model.forecast(history, STEPS).numpy(), "persistence": history[:, -1:]}.items():
        missed, size = (np.linalg.norm(one.reshape(STARTS, -1), axis=1) for one in (forecast - truth, truth))
        record[key] = np.nan_to_num(missed / size, nan=1e300).tolist()
    return record


def markdown(records: list[Record]) -> str:
    def cells(run: Record) -> Record:
        return {"`tune`": spread(run["errors"], ".1e"), "persistence": f"{np.median(run['persistence']):.2g}"}

    return markdown_table([{"system": run["system"]} | cells(run) for run in records])


if __name__ == "__main__":
    results = Results(Path(sys.argv[1]))
    for number, system in enumerate(SYSTEMS):
        results.add(f"{number}-{SECONDS}s", {"system": system}, score, system)
    results.write("field_rates", markdown, budget_seconds=SECONDS)
