"""How fast KARC fits and rolls out. Run it on an idle machine: python -m karc_bench.core_speed

Each case runs in a process of its own, so that its peak memory is its own. With `--release CHECKOUT --sunspots FILE`
it also times the whole `karc forecast` command beside that release's. Results join those in the output file.
"""

import argparse
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Trainer

from karc_datamodules import KuramotoSivashinskyDataModule, Lorenz63DataModule, TrajectoryDataModule
from karc_lightning import KARC
from karc_lightning._files import write_text
from karc_lightning.bases import Fourier
from karc_lightning.models.baselines import ESN

N_BASIS, DELAYS, RIDGE = 20, 10, 1e-5
ROLLOUT_STEPS = 2000


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def ks_frames() -> np.ndarray:
    train = np.array(KuramotoSivashinskyDataModule().splits.train)
    return train / np.abs(train).max()


def karc_fit(copies: int = 1) -> dict[str, Any]:
    """KS L=22 through Trainer.fit. Further copies are shifts of the run, which solve the equation too."""
    frames = ks_frames()
    data = [np.roll(frames, shift, axis=1) for shift in range(copies)]
    model = KARC("fourier", N_BASIS, DELAYS, 1, RIDGE, target="state")
    start = time.perf_counter()
    Trainer(accelerator="cpu", logger=False, enable_checkpointing=False).fit(model, TrajectoryDataModule(data))
    return {
        "seconds": time.perf_counter() - start,
        "peak_gb": peak_gb(),
        "data_gb": copies * frames.nbytes / 1e9,
        "next_frame": model.forecast(frames, 1)[0].tolist(),
    }


def karc_fit_10x() -> dict[str, Any]:
    return karc_fit(copies=10)


def dense_fit() -> dict[str, Any]:
    """The same regression, by forming H and multiplying in torch."""
    frames = torch.from_numpy(ks_frames())
    start = time.perf_counter()
    responses = Fourier(N_BASIS)(frames).flatten(1)
    rows = len(frames) - DELAYS + 1
    features = torch.cat([*(responses[lag : lag + rows] for lag in range(DELAYS)), frames.new_ones(rows, 1)], 1)
    gram = features[:-1].T @ features[:-1]
    gram.diagonal().add_(RIDGE)
    weights = torch.cholesky_solve(features[:-1].T @ frames[DELAYS:], torch.linalg.cholesky(gram))
    return {
        "seconds": time.perf_counter() - start,
        "peak_gb": peak_gb(),
        "next_frame": (features[-1] @ weights).tolist(),
    }


def rollout_step() -> dict[str, Any]:
    """Microseconds per step of one closed-loop Lorenz63 forecast, the median of 9 alternating runs."""
    from reservoirpy.nodes import Reservoir, Ridge

    train = np.array(Lorenz63DataModule().splits.train)
    model = KARC("chebyshev", 5, 2, 2, 1e-16).fit(train)
    scaled = (train - train.mean(0)) / train.std(0)
    reservoir, readout = Reservoir(500, sr=0.5, input_scaling=0.2, bias=0.3, seed=0), Ridge(1e-8)
    readout.fit(reservoir.run(scaled[:-1])[100:], scaled[101:])

    def esn_rollout() -> None:
        # Stepping the two nodes is the fastest way that reservoirpy offers.
        frame = scaled[-1]
        for _ in range(ROLLOUT_STEPS):
            frame = readout.step(reservoir.step(frame))

    own = ESN(500, ridge=1e-8).fit(train)
    runs = [lambda: model.forecast(train, ROLLOUT_STEPS), lambda: own.forecast(train, ROLLOUT_STEPS), esn_rollout]
    karc, ours, esn = (
        np.median([[timeit.timeit(run, number=1) for run in runs] for _ in range(9)], 0) / ROLLOUT_STEPS * 1e6
    )
    return {"karc_microseconds": karc, "esn_microseconds": ours, "reservoirpy_microseconds": esn}


def ridge_search() -> dict[str, Any]:
    """Seconds for the `lorenz63` config's fit, with its search for λ and at the λ that it finds; the median of 9."""
    splits = Lorenz63DataModule().splits
    found = KARC("chebyshev", 5, 2, 2, "auto").fit(splits.train, splits.val).fitted_ridge
    runs = [partial(KARC("chebyshev", 5, 2, 2, ridge).fit, splits.train, splits.val) for ridge in ("auto", found)]
    searched, fixed = np.median([[timeit.timeit(run, number=1) for run in runs] for _ in range(9)], 0)
    return {"searched_seconds": searched, "fixed_seconds": fixed}


def command(sunspots: Path, release: Path) -> dict[str, Any]:
    """The whole command on all but the last 24 rows: its time, its held-out NMSE, and its error on those rows.

    The two releases take turns, and each gives the run of its median time.
    """
    lines, results = sunspots.read_text("utf-8").splitlines(), {"now": [], "release": []}
    truth = np.array([float(line.split(",")[1]) for line in lines[-24:]])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in.csv").write_text("\n".join(lines[:-24]), "utf-8")
        for name, root in (("now", Path(__file__).parents[2]), ("release", release.resolve())) * 3:
            paths = {"PYTHONPATH": os.pathsep.join(map(str, (root, root / "datamodules")))}
            words = [
                sys.executable,
                "-m",
                "karc_lightning.cli.main",
                "forecast",
                "in.csv",
                "--steps",
                "24",
                "--output",
                "out.npy",
            ]
            start = time.perf_counter()
            printed = subprocess.run(
                words, cwd=folder, env=os.environ | paths, capture_output=True, text=True, check=True
            ).stdout
            run = {
                "seconds": time.perf_counter() - start,
                "held_out_nmse": float(re.findall(r"starts:\n\D+(\S+)", printed)[0]),
                "rmse": float(np.sqrt(np.square(np.load(Path(folder, "out.npy")).ravel() - truth).mean())),
            }
            results[name].append(run)
    return {name: sorted(runs, key=lambda run: run["seconds"])[1] for name, runs in results.items()}


CASES = {case.__name__: case for case in (karc_fit, dense_fit, karc_fit_10x, rollout_step, ridge_search)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--output", type=Path, default=Path("outputs/core_speed.json"))
    parser.add_argument("--release", type=Path)
    parser.add_argument("--sunspots", type=Path)
    options = parser.parse_args()
    ks_frames()  # Fills the cache, so that no case's memory includes the simulation.
    results: dict[str, Any] = {}
    for name in options.cases:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            results[name] = process.submit(CASES[name]).result()
    frames = {name: np.array(result.pop("next_frame", [])) for name, result in results.items()}
    if {"karc_fit", "dense_fit"} <= results.keys():
        results["speed_up"] = results["dense_fit"]["seconds"] / results["karc_fit"]["seconds"]
        results["largest_forecast_difference"] = np.abs(frames["karc_fit"] - frames["dense_fit"]).max()
    if options.release and options.sunspots:
        results["command"] = command(options.sunspots, options.release)
    results = (json.loads(options.output.read_text("utf-8")) if options.output.exists() else {}) | results
    write_text(options.output, json.dumps(results, indent=2) + "\n")
    print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
