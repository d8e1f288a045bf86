"""`tune` and an FNO on 150 frames of periodic PDEs that others simulated, scored over 100 more.

python -m karc_bench.field_rates OUT.json [--ks KS.mat] [--method fno] [--label NAME]

It needs the `bench` and `fno` extras. `KS.mat` is that of maziarraissi/PINNs, and has room to train on 81 frames only.
Results join those in OUT.json. To measure another release, put its checkout on PYTHONPATH and give it a label.
"""

import argparse
import json
import statistics
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch

from karc_lightning import tune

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


class FNO:
    """neuraloperator's, trained for `SECONDS` on the change to the next frame. The project's own is for 2-D alone."""

    history_length = 1

    def __init__(self, frames: np.ndarray, dims: int) -> None:
        from neuralop.models import FNO

        torch.manual_seed(0)
        self.grid, self.centre, self.spread = frames.shape[-dims:], frames.mean(), frames.std()
        fields = self.standardised(torch.tensor(frames))
        self.step, channels = fields.diff(dim=0).std(), fields.shape[1]
        modes = (64,) if dims == 1 else (16, 16)
        self.network = FNO(modes, channels, channels, 16, n_layers=3, positional_embedding=None)
        optimiser, began = torch.optim.AdamW(self.network.parameters()), time.process_time()
        while (spent := (time.process_time() - began) / SECONDS) < 1:
            optimiser.param_groups[0]["lr"] = 1e-2 * min(20 * spent + 0.01, 1 - spent)
            rows = torch.randint(len(fields) - 1, (16 // dims**2,))
            optimiser.zero_grad()
            (self.network(fields[rows]) - (fields[rows + 1] - fields[rows]) / self.step).norm().backward()
            optimiser.step()

    def standardised(self, frames: torch.Tensor) -> torch.Tensor:
        return ((frames - self.centre) / self.spread).float().reshape(len(frames), -1, *self.grid)

    @torch.no_grad()
    def forecast(self, history: torch.Tensor, steps: int) -> torch.Tensor:
        future = [self.standardised(history[:, -1])]
        for _ in range(steps):
            future.append(future[-1] + self.step * self.network(future[-1]))
        return torch.stack(future[1:], 1).double() * self.spread + self.centre


def score(frames: np.ndarray, method: str) -> dict[str, Any]:
    """Relative L2 errors over `STEPS` frames, from each of the `STARTS` frames at the end of the training data on."""
    first, facts = len(frames) - STEPS - STARTS + 1, {}
    if method == "fno":
        model: Any = FNO(frames[:first], min(2, frames.ndim - 1))
    else:
        model = tune(frames[:first], budget_seconds=SECONDS, clock=time.process_time)
        facts = {"settings": model.attachments["tuning"]["settings"]}
    past = model.history_length
    windows = np.stack([frames[start - past : start + STEPS] for start in range(first, first + STARTS)])
    truth = windows[:, past:].reshape(STARTS, STEPS, -1)
    forecasts = {
        "errors": model.forecast(torch.tensor(windows[:, :past]), STEPS).numpy(),
        "persistence": windows[:, past - 1, None],
    }
    for name, values in forecasts.items():
        missed = np.linalg.norm(values.reshape(*values.shape[:2], -1) - truth, axis=(1, 2))
        facts[name] = np.nan_to_num(missed / np.linalg.norm(truth, axis=(1, 2)), nan=1e300).tolist()
    return facts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("--ks", type=Path)
    parser.add_argument("--method", choices=("karc", "fno"), default="karc")
    parser.add_argument("--label")
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    data = {name: simulate(name) for name in SYSTEMS}
    if args.ks is not None:
        data["KS.mat"] = scipy.io.loadmat(args.ks)["uu"].T[:200]
    measured = {name: score(frames, args.method) for name, frames in data.items()}
    results = json.loads(args.output.read_text("utf-8")) if args.output.exists() else {}
    args.output.write_text(json.dumps(results | {args.label or args.method: measured}, ensure_ascii=False), "utf-8")
    for name, result in measured.items():
        print(f"{name}: {statistics.median(result['errors']):.1e}")


if __name__ == "__main__":
    main()
