"""The speed of this checkout beside that of a release. Run it on an idle machine, for about five minutes.

python -m karc_bench.core_speed RELEASE_CHECKOUT OUTPUT_FOLDER

Each case runs in a process of its own, with the checkout to measure first on its path. A rerun resumes.
"""

import json
import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import karc_datamodules
import karc_lightning
from karc_bench.results import Record, Results, markdown_table, peak_gigabytes

_HERE = Path(__file__).parents[2]
_FIVE_SECONDS = ["forecast", "in.csv", "--steps", "24", "--output", "out.csv", "--budget-seconds", "5"]


def _seconds(action: Callable[[], object], repeats: int = 1) -> float:
    return float(np.median(timeit.repeat(action, "gc.enable()", number=1, repeat=repeats)))


def _cycles(*shape: int, period: float) -> np.ndarray:
    """Noisy cycles of drifting phase, with time on the first axis."""
    noise = np.random.default_rng(0).normal(size=(2, *shape))
    return 10 + 3 * np.sin((2 * np.pi / period + 0.02 * noise[0]).cumsum(0)) + 0.3 * noise[1]


def first_run() -> Record:
    """The whole command on 2,800 months, with Numba's cache empty and then full. It fills the cache for the rest."""
    pd.Series(_cycles(2800, period=130), pd.date_range("1750", periods=2800, freq="MS"), name="y").to_csv("in.csv")
    command = partial(subprocess.run, [sys.executable, "-m", "karc_lightning.cli.main", *_FIVE_SECONDS], check=True)
    wall, cpu = {}, {}
    for name in ("first", "second", "later"):  # The second compiles whatever the first ended too soon for.
        before, wall[name] = sum(os.times()[2:4]), _seconds(command)
        cpu[name] = sum(os.times()[2:4]) - before
    return {
        "`karc forecast --budget-seconds 5`, first run, s": wall["first"],
        "a later run, s": wall["later"],
        "first run ÷ later run": wall["first"] / wall["later"],
        "the same in CPU time, over all processes": cpu["first"] / cpu["later"],
    }


def forecasts() -> Record:
    forecast, series = karc_lightning.forecast, pd.Series(_cycles(2800, period=130))
    forecast(series, 24, budget_seconds=3).model.save("blend.ckpt")
    days = pd.DataFrame(_cycles(400, 100, period=7), pd.date_range("2020", periods=400, name="date"))
    panel = days.rename(columns="s{}".format).melt(ignore_index=False, var_name="id").reset_index()
    array = _cycles(3000, 16, period=50)
    return {
        "a forecast from a saved blend, s": _seconds(lambda: forecast(series, 24, model="blend.ckpt"), 5),
        "100 series of 400 days, budget 8 s, s": _seconds(lambda: forecast(panel, 14, budget_seconds=8)),
        "a 3000 × 16 array, budget 8 s, s": _seconds(lambda: forecast(array, 24, budget_seconds=8)),
    }


def rollout(steps: int = 2000) -> Record:
    """Lorenz63 from one start, by 496 features and by reservoirpy's 500 units, stepped as bare nodes."""
    from reservoirpy.nodes import Reservoir, Ridge

    train = np.array(karc_datamodules.Lorenz63DataModule().splits.train)
    model, scaled = karc_lightning.KARC("chebyshev", 5, 2, 2, 1e-16).fit(train), (train - train.mean(0)) / train.std(0)
    reservoir, readout = Reservoir(500, sr=0.5, input_scaling=0.2, bias=0.3, seed=0), Ridge(1e-8)
    readout.fit(reservoir.run(scaled[:-1])[100:], scaled[101:])

    def theirs() -> None:
        frame = scaled[-1]
        for _ in range(steps):
            frame = readout.step(reservoir.step(frame))

    own = _seconds(lambda: model.forecast(train, steps), 9)
    return {"a rollout step, µs": own / steps * 1e6, "reservoirpy's ÷ KARC's": _seconds(theirs, 9) / own}


def large_fit() -> Record:
    """Kuramoto-Sivashinsky at L = 22, with 40,000 frames and 12,801 features."""
    frames = np.array(karc_datamodules.KuramotoSivashinskyDataModule().splits.train)
    seconds = _seconds(lambda: karc_lightning.KARC("fourier", 20, 10, 1, 1e-5, target="state").fit(frames))
    return {"the large fit, s": seconds, "its peak memory, GB": peak_gigabytes()}


def direct_fit() -> Record:
    """The same size by torch. HᵀH takes minutes and is linear in the rows, so a tenth of them is timed."""
    features, gram = torch.randn(4000, 12_801, dtype=torch.float64), torch.eye(12_801, dtype=torch.float64)
    product = _seconds(lambda: gram.addmm_(features.T, features))
    return {"seconds": 10 * product + _seconds(lambda: torch.linalg.cholesky(gram))}


def _in_own_process(case: Callable[[], Record], checkout: Path, folder: str) -> Record:
    paths = os.pathsep.join(map(str, (checkout, checkout / "datamodules", _HERE / "benchmarks")))
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    environment |= {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": folder}
    script = f"import json, karc_bench.core_speed as cases; print(json.dumps(cases.{case.__name__}()))"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=folder, env=environment)
    return {"figures": json.loads(printed.splitlines()[-1])}


def markdown(records: list[Record]) -> str:
    now, before, direct = (
        {name: value for one in records if one["checkout"] == label for name, value in one["figures"].items()}
        for label in ("this", "release", "direct")
    )
    rows: dict[str, Record] = {}
    for column, figures in {"now": now, "the last release": before}.items():
        if figures:
            figures["the direct fit ÷ the large fit"] = direct["seconds"] / figures["the large fit, s"]
        for name, value in figures.items():
            rows.setdefault(name, {"": name})[column] = f"{value:.3g}"
    return markdown_table(list(rows.values()))


def main(release: str, output: str) -> None:
    for data in (karc_datamodules.KuramotoSivashinskyDataModule(), karc_datamodules.Lorenz63DataModule()):
        data.load()  # Into the cache, so that no case includes the simulation.
    checkouts = {"this": _HERE, "release": Path(release).resolve(), "direct": _HERE}
    cases = [(case, label) for case in (first_run, forecasts, rollout, large_fit) for label in ("this", "release")]
    results = Results(Path(output))
    with tempfile.TemporaryDirectory() as folder:
        for case, label in [*cases, (direct_fit, "direct")]:
            stem = f"{case.__name__}-{label}"
            results.add(stem, {"checkout": label}, _in_own_process, case, checkouts[label], folder)
    results.write("core_speed", markdown)


if __name__ == "__main__":
    main(*sys.argv[1:])
