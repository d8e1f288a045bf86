"""`forecast`'s error, and how often its intervals hold the truth, on data after all that it has seen.

    python -m karc_bench.interval_coverage santafe_laser.npy:50 monthly-sunspots.csv:24

`forecast` gets the first three quarters of a series. Its model then forecasts from up to 400 starts in the last one.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from karc_datamodules.files import read_file
from karc_lightning import forecast
from karc_lightning._files import write_text
from karc_lightning.tuning import linear_autoregression

MOST_STARTS = 400


def measure(path: Path, steps: int, coverage: float, seconds: float) -> dict[str, Any]:
    series = np.asarray(max(read_file(path).trajectories, key=len))
    test = 3 * len(series) // 4
    model = forecast(series[:test], steps, budget_seconds=seconds, coverage=coverage).model
    linear = linear_autoregression(series[:test], horizon=steps)
    starts = np.unique(np.linspace(test, len(series) - steps, MOST_STARTS).astype(int))
    results = [forecast(series[:start], steps, model=model) for start in starts]
    truth = series[starts[:, None] + np.arange(steps)]
    record = {"file": path.name, "steps": steps, "starts": len(starts), "tuning": model.attachments["tuning"]}
    forecasts = {
        "nmse": np.array([one.values for one in results]),
        "linear_nmse": np.array([linear.forecast(series[:start], steps).numpy() for start in starts]),
    }
    for name, values in forecasts.items():
        errors = ((values - truth) ** 2).reshape(len(starts), -1).mean(1) / series[test:].var()
        record[name] = {"median": np.median(errors), "mean": errors.mean(), "min": errors.min(), "max": errors.max()}
    lower, upper = np.array([[one.lower, one.upper] for one in results]).swapaxes(0, 1)
    by_step = ((lower <= truth) & (truth <= upper)).reshape(len(starts), steps, -1).mean((0, 2))
    return record | {
        "coverage": by_step.mean(),
        "lowest_step": by_step.min(),
        "highest_step": by_step.max(),
        "mean_width": (upper - lower).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", metavar="FILE[:STEPS]", help="a series, and how far ahead (default: 24)")
    parser.add_argument("--coverage", type=float, default=0.9)
    parser.add_argument("--budget-seconds", type=float, default=20.0, help="for each search")
    parser.add_argument("--output", type=Path, help="a JSON file for the results")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    results = []
    for item in args.files:
        path, _, steps = item.rpartition(":")
        path, steps = (path, steps) if path and steps.isdigit() else (item, "24")
        results.append(measure(Path(path), int(steps), args.coverage, args.budget_seconds))
        print(json.dumps(results[-1], indent=1), flush=True)
    if args.output:
        write_text(
            args.output, json.dumps({"format_version": 1, "nominal": args.coverage, "files": results}, indent=1) + "\n"
        )


if __name__ == "__main__":
    main()
