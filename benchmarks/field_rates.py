"""`tune` on 150 frames of periodic PDEs that others simulated, scored over 100 more.

python benchmarks/field_rates.py OUT.json [KS.mat]

It needs the `bench` extra. `KS.mat` is that of maziarraissi/PINNs, and has room to train on 81 frames only.
"""

import json
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch

from karc_lightning import tune
from karc_lightning.evaluation.rollouts import quietly

TRAIN, STEPS, STARTS, SECONDS = 150, 100, 20, 30
# The stepper and its options; dimensions, domain length and points; the time between frames, and steps within it.
SYSTEMS: dict[str, tuple[str, dict[str, Any], int, float, int, float, int]] = {
    "Kuramoto-Sivashinsky": ("KuramotoSivashinskyConservative", {}, 1, 40.0, 192, 0.5, 50),
    "Korteweg-de Vries": ("KortewegDeVries", {"hyper_diffusivity": 0.0}, 1, 30.0, 256, 0.1, 200),
    "Burgers": ("Burgers", {"diffusivity": 0.02}, 1, 6.0, 512, 0.1, 50),
    "Swift-Hohenberg": ("SwiftHohenberg", {}, 1, 60.0, 256, 0.2, 20),
    "Gray-Scott, 2-D": ("GrayScott", {"kill_rate": 0.058}, 2, 0.25, 48, 10.0, 20),
    "Allen-Cahn, 2-D": ("AllenCahn", {"diffusivity": 0.01}, 2, 3.0, 64, 0.2, 10),
    "Kuramoto-Sivashinsky with |∇u|²": ("KuramotoSivashinsky", {}, 1, 40.0, 192, 0.5, 50),
}


def simulate(name: str, seed: int = 0) -> np.ndarray:
    """`(frames, *state)`, from a smooth random field after 10 frames."""
    import exponax
    import jax

    jax.config.update("jax_enable_x64", True)
    kind, options, dims, length, points, interval, within = SYSTEMS[name]
    make = getattr(exponax.stepper, kind, None) or getattr(exponax.stepper.reaction, kind)
    stepper = exponax.RepeatedStepper(make(dims, length, points, interval / within, order=4, **options), within)
    start = exponax.ic.RandomTruncatedFourierSeries(dims, cutoff=4, max_one=True)(points, key=jax.random.key(seed))
    if kind == "GrayScott":
        start = np.concatenate([0.4 - 0.1 * start, 0.25 + 0.1 * start])
    frames = np.asarray(exponax.rollout(stepper, 10 + TRAIN + STEPS + STARTS - 1)(start))[10:]
    return frames[:, 0] if frames.shape[1] == 1 else frames


def score(frames: np.ndarray) -> dict[str, Any]:
    """Relative L2 errors over `STEPS` frames, from each of the `STARTS` frames at the end of the training data on."""
    first = len(frames) - STEPS - STARTS + 1
    model = tune(frames[:first], budget_seconds=SECONDS, clock=time.process_time)
    past = model.history_length
    windows = np.stack([frames[start - past : start + STEPS] for start in range(first, first + STARTS)])
    truth, errors = windows[:, past:].reshape(STARTS, STEPS, -1), {}
    forecasts = {
        "karc": quietly(model)(torch.tensor(windows[:, :past]), STEPS, None).numpy(),
        "persistence": windows[:, past - 1, None],
    }
    for name, values in forecasts.items():
        missed = np.linalg.norm(values.reshape(*values.shape[:2], -1) - truth, axis=(1, 2))
        errors[name] = np.nan_to_num(missed / np.linalg.norm(truth, axis=(1, 2)), nan=1e300).tolist()
    return errors | {"settings": model.attachments["tuning"]["settings"]}


def main(output: str, ks_file: str | None = None) -> None:
    torch.set_num_threads(1)
    data, results = {name: simulate(name) for name in SYSTEMS}, {}
    if ks_file is not None:
        data["KS.mat"] = scipy.io.loadmat(ks_file)["uu"].T[:200]
    for name, frames in data.items():
        results[name] = score(frames)
        errors = results[name]["karc"]
        print(f"{name}: {statistics.median(errors):.1e} [{min(errors):.1e}, {max(errors):.1e}]", flush=True)
    Path(output).write_text(json.dumps(results, ensure_ascii=False), "utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
