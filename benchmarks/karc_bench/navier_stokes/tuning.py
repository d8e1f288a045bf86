"""Score settings for a row of `karc bench navier_stokes` on the validation trajectories.

    python -m karc_bench.navier_stokes.tuning fno2d 90 '{history: 1}' '{history: 2, width: 32}'

Each trial changes the given arguments of the row's class and prints one line of JSON. It trains on one thread for
that many seconds of CPU time, so one search can run on each core. The row `karc` fits `KARCFNO`'s coarse model alone,
and ignores the seconds.
"""

import argparse
import json
import time
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import yaml
from lightning.pytorch.callbacks import Timer

from karc_bench.navier_stokes.rows import train_until
from karc_datamodules import NavierStokesDataModule
from karc_lightning import FNO2D, FNO3D, KARCFNO
from karc_lightning._configs import find_config
from karc_lightning.evaluation.reported import relative_l2

MODELS = {"fno2d": FNO2D, "fno3d": FNO3D, "hybrid": KARCFNO, "karc": KARCFNO}


class CPUTimer(Timer):
    """A time limit that other processes do not eat into."""

    def __init__(self, seconds: float) -> None:
        super().__init__(timedelta(seconds=seconds), verbose=False)
        self._cpu_start = time.process_time()

    def time_elapsed(self, stage: str = "train") -> float:
        return time.process_time() - self._cpu_start


def run_trial(row: str, settings: dict[str, Any], seconds: float, data: NavierStokesDataModule) -> dict[str, Any]:
    model, steps = MODELS[row](**settings), 0
    if row == "karc":
        forecast = model.fit_coarse(data.splits.train).coarse_forecast
    else:
        trainer = train_until(CPUTimer(seconds), model, data, accelerator="cpu")
        forecast, steps = model.forecast, trainer.global_step
    frames = torch.from_numpy(np.stack(data.splits.val)).double()
    errors = relative_l2(forecast(frames[:, : data.lead_in], data.horizon), frames[:, data.lead_in :]).numpy()
    scores = {"median": float(f"{np.median(errors):.4g}"), "mean": float(f"{errors.mean():.4g}")}
    return {"row": row, "cpu_seconds": seconds, "settings": settings, "steps": steps, **scores}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("row", choices=MODELS)
    parser.add_argument("seconds", type=float)
    parser.add_argument("trials", nargs="+", type=yaml.safe_load)
    parser.add_argument("--data", type=yaml.safe_load, default={}, help="changes to the CPU config's data")
    options = parser.parse_args()
    torch.set_num_threads(1)
    config = yaml.safe_load(find_config("navier_stokes_cpu").read_text("utf-8"))
    data = NavierStokesDataModule(**config["data"]["init_args"] | options.data)
    for settings in options.trials:
        trial = run_trial(options.row, settings, options.seconds, data)
        print(json.dumps(trial | ({"data": options.data} if options.data else {})), flush=True)


if __name__ == "__main__":
    main()
