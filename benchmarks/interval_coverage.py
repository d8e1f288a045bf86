"""How often nominal prediction intervals hold the truth, on data after the calibration stretch.

    python benchmarks/interval_coverage.py santafe_laser.npy:50 monthly-sunspots.csv:24

Each series is cut in time: 50% to tune and fit on, 25% to calibrate on, and 25% to test on from every start.
With --calibrations N the test quarter is cut into N parts, and each is calibrated on the quarter just before it.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from karc_datamodules.files import read_file
from karc_lightning._files import write_text
from karc_lightning.diagnostics import calibrate_intervals
from karc_lightning.tuning import linear_autoregression, tune

HISTORY = 400


def measure(path: Path, steps: int, coverage: float, seconds: float, calibrations: int) -> dict[str, Any]:
    """Coverage with and without local scaling, and the error beside that of linear autoregression."""
    series = np.asarray(max(read_file(path).trajectories, key=len))
    calibration, test = len(series) // 2, 3 * len(series) // 4
    model = tune(series[:calibration], horizon=steps, budget_seconds=seconds, clock=time.process_time)
    linear = linear_autoregression(series[:calibration], horizon=steps)
    starts = np.arange(test, len(series) - steps + 1)[:, None]
    history, truth = series[starts + np.arange(-min(HISTORY, test), 0)], series[starts + np.arange(steps)]
    forecast = model.forecast(history, steps)
    result = {"file": path.name, "steps": steps, "starts": len(starts), "tuning": model.attachments["tuning"]}
    for name, values in (("nmse", forecast), ("linear_nmse", linear.forecast(history, steps))):
        errors = ((values.numpy() - truth) ** 2).reshape(len(starts), -1).mean(1) / series[test:].var()
        result[name] = {"median": np.median(errors), "mean": errors.mean(), "min": errors.min(), "max": errors.max()}
    for name, local in (("local", True), ("constant", False)):
        parts = []
        for part in np.array_split(np.arange(len(starts)), calibrations):
            held_out = series[calibration + part[0] - model.history_length : test + part[0]]
            intervals = calibrate_intervals(model, held_out, steps, coverage, local=local)
            parts.append(np.stack(intervals.bounds(forecast[part], history[part])))
        lower, upper = np.concatenate(parts, 1)
        by_step = ((lower <= truth) & (truth <= upper)).reshape(len(starts), steps, -1).mean((0, 2))
        result[name] = {
            "coverage": by_step.mean(),
            "lowest_step": by_step.min(),
            "highest_step": by_step.max(),
            "mean_width": (upper - lower).mean(),
            "trusted_steps": intervals.trusted_steps,
        }
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", metavar="FILE[:STEPS]", help="a series, and how far ahead (default: 24)")
    parser.add_argument("--coverage", type=float, default=0.9)
    parser.add_argument("--budget-seconds", type=float, default=25.0, help="CPU seconds for each search")
    parser.add_argument("--calibrations", type=int, default=1, help="how often to calibrate during the test quarter")
    parser.add_argument("--output", type=Path, help="a JSON file for the results")
    args = parser.parse_args()
    results = []
    for item in args.files:
        path, _, steps = item.rpartition(":")
        path, steps = (path, steps) if path and steps.isdigit() else (item, "24")
        results.append(measure(Path(path), int(steps), args.coverage, args.budget_seconds, args.calibrations))
        print(json.dumps(results[-1], indent=1), flush=True)
    if args.output:
        write_text(
            args.output, json.dumps({"format_version": 1, "nominal": args.coverage, "files": results}, indent=1) + "\n"
        )


if __name__ == "__main__":
    main()
