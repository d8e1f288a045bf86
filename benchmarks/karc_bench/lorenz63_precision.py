"""How much of the `lorenz63` config's horizon rests on its data's digits, and on the integrator that made the truth.

python benchmarks/lorenz63_precision.py
"""

import numpy as np
import yaml

from karc_datamodules import Lorenz63DataModule
from karc_lightning import KARC
from karc_lightning._configs import find_config
from karc_lightning.metrics import valid_prediction_time


def exact(states: np.ndarray, steps: int, *, time_step: float = 0.025, terms: int = 30) -> np.ndarray:
    """The `(B, steps, 3)` frames after `states` `(B, 3)`, by Taylor series in 80-bit floats."""
    state, frames = states.T.astype(np.longdouble), []
    for _ in range(steps):
        x, y, z = series = np.zeros((3, terms, len(states)), np.longdouble)
        series[:, 0] = state
        for n in range(terms - 1):
            xz, xy = ((x[: n + 1] * other[n::-1]).sum(0) for other in (z, y))
            rates = 10 * (y[n] - x[n]), 28 * x[n] - y[n] - xz, xy - 8 * z[n] / 3
            series[:, n + 1] = np.stack(rates) * time_step / (n + 1)
        frames.append(state := series[:, ::-1].sum(1))
    return np.stack(frames).transpose(2, 0, 1).astype(float)


def main() -> None:
    settings = yaml.safe_load(find_config("lorenz63").read_text("utf-8"))["model"]["init_args"]
    data = Lorenz63DataModule()
    (batch,) = data.rollout_loader("test", 2)
    history, truth = batch["states"][:, :2].numpy(), batch["states"][:, 2:].numpy()
    cases = {
        "as published": (np.float64, truth),
        "against the exact solution": (np.float64, exact(history[:, -1], truth.shape[1])),
        "from float32 data": (np.float32, truth),
    }
    for name, (precision, reference) in cases.items():
        model = KARC(**settings).fit(data.splits.train.astype(precision), data.splits.val.astype(precision))
        steps = valid_prediction_time(model.forecast(history.astype(precision), truth.shape[1]), reference)[0].numpy()
        times = steps / data.steps_per_lyapunov_time
        print(f"{name}: {np.median(times):.1f} [{times.min():.1f}, {times.max():.1f}]")


if __name__ == "__main__":
    main()
