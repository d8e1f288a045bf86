"""Time and peak memory of a fit from a file, at the usual size and at multiples of it.

The usual file has the size of the Kuramoto-Sivashinsky training set: 40,000 frames of 64 values. Each fit runs through
`Trainer.fit` in a process of its own, whose peak resident memory includes the pages of any memory map.

    python -m karc_bench.file_scaling --output benchmarks/results/file_scaling.json
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from karc_bench.results import hardware, markdown_table, write_record

FRAMES, POINTS = 40_000, 64
MODEL = {"basis": "chebyshev", "n_basis": 2, "delays": 4, "order": 1, "ridge": 1e-6}


def block(index: int) -> np.ndarray:
    """`(FRAMES, POINTS)` of two travelling waves with a little noise."""
    times = np.arange(index * FRAMES, (index + 1) * FRAMES)[:, None]
    points = np.linspace(0, 2 * np.pi, POINTS, endpoint=False)
    noise = np.random.default_rng(index).normal(scale=1e-3, size=(FRAMES, POINTS))
    return np.sin(points - 0.1 * times) + 0.5 * np.sin(3 * points + 0.037 * times) + noise


def write(path: Path, multiple: int) -> None:
    """A block at a time: a child process starts with its parent's peak memory as its own."""
    shape = (multiple * FRAMES, POINTS)
    if path.suffix == ".npy":
        with path.open("wb") as stream:
            np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
            for index in range(multiple):
                stream.write(block(index).astype("<f8").tobytes())
        return
    import h5py

    with h5py.File(path, "w") as file:
        values = file.create_dataset("u", shape, float)
        for index in range(multiple):
            values[index * FRAMES : (index + 1) * FRAMES] = block(index)


def fit(path: Path) -> dict[str, float]:
    from lightning import Trainer

    from karc_datamodules import FileDataModule
    from karc_lightning import KARC

    model = KARC(**MODEL)
    trainer = Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False)
    began = time.perf_counter()
    trainer.fit(model, FileDataModule(path, reading={"stream": True}, val_fraction=0, test_fraction=0))
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    frames = block(0)
    error = np.sqrt(np.mean((model.forecast(frames[:100], 50).numpy() - frames[100:150]) ** 2))
    return {"seconds": seconds, "peak_mb": peak / 1e6, "samples": model.n_samples, "forecast_rmse": float(error)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--multiples", type=int, nargs="+", default=[1, 10], help="of the usual size")
    parser.add_argument("--formats", nargs="+", choices=["npy", "h5"], default=["npy", "h5"])
    parser.add_argument("--output", type=Path, help="where to store the figures as JSON")
    parser.add_argument("--fit", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.fit:
        print(json.dumps(fit(args.fit)))
        return
    runs = []
    for suffix in args.formats:
        for multiple in args.multiples:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / f"waves.{suffix}"
                write(path, multiple)
                child = subprocess.run(
                    [sys.executable, "-m", __spec__.name, "--fit", path], stdout=subprocess.PIPE, check=True
                )
                measured = json.loads(child.stdout.splitlines()[-1])
                runs.append({"format": suffix, "multiple": multiple, "file_mb": path.stat().st_size / 1e6, **measured})
    rows = [
        (
            run["format"],
            f"{run['multiple']}x",
            f"{run['file_mb']:,.0f}",
            f"{run['seconds']:.2f}",
            f"{run['peak_mb']:,.0f}",
        )
        for run in runs
    ]
    print(markdown_table(["format", "size", "file, MB", "fit, s", "peak memory, MB"], rows))
    if args.output:
        write_record(args.output, {"hardware": hardware(), "model": MODEL, "runs": runs}, 1, indent=1)


if __name__ == "__main__":
    main()
