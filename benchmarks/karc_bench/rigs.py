"""`karc bench rigs`: four measured systems of nonlinearbenchmark.org, by their official protocol."""

import itertools
import statistics
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import torch

from karc_bench.results import Record, markdown_table, run_all
from karc_lightning.evaluation.rollouts import quietly
from karc_lightning.tuning import linear_autoregression, tune

HORIZON = 500


@dataclass(frozen=True)
class Part:
    """Rows `start` to `stop` of an input and an output in a file."""

    file: str
    input: str
    output: str
    start: int = 0
    stop: int | None = None

    def read(self, folder: Path) -> tuple[np.ndarray, np.ndarray]:
        """The inputs `(T, 1)` and the outputs `(T,)`. An input may act on its own frame, so it moves up one row."""
        path = folder / self.file
        if not path.is_file():
            raise FileNotFoundError(
                f"There is no {path}. Download it from nonlinearbenchmark.org, or choose other --rigs."
            )
        try:
            columns = pd.read_csv(path) if path.suffix == ".csv" else scipy.io.loadmat(path)
            pushes, outputs = (np.asarray(columns[name], float).ravel() for name in (self.input, self.output))
        except (KeyError, ValueError, scipy.io.matlab.MatReadError) as error:
            raise ValueError(f"{path} is not as its authors publish it ({error!r}). Download it again.") from error
        if len(outputs) < (self.stop or 0):
            raise ValueError(
                f"{path} has {len(outputs):,} rows, and the protocol needs {self.stop:,}. Download it again."
            )
        pushes = pushes[self.start : self.stop]
        return np.r_[pushes[1:], pushes[-1]][:, None], outputs[self.start : self.stop]


@dataclass(frozen=True)
class Rig:
    """A test sees its first `history` outputs. Errors are shown times `factor`, in `unit`."""

    train: Part
    tests: dict[str, Part]
    history: int
    unit: str
    factor: float
    published: dict[str, str]


_silverbox = partial(Part, "SNLS80mV.mat", "V1", "V2")
_circuit = partial(Part, "WienerHammerBenchmark.csv", "uBenchMark", "yBenchMark")
# The published figures are those of Champneys et al. (arXiv 2405.10779), or are marked as second-hand.
RIGS = {
    "silverbox": Rig(
        _silverbox(40650, 105712),
        {"multisine": _silverbox(105712, 127400), "arrow": _silverbox(100, 40575)},
        *(50, "mV", 1e3),
        {"multisine": "0.36 (SUBNET); 0.23 (DS3M, second-hand)", "arrow": "1.4 (SUBNET); 0.334 (NL-LFR, second-hand)"},
    ),
    "wiener_hammerstein": Rig(
        _circuit(5200, 105200), {"": _circuit(105200, 184000)}, 50, "mV", 1e3, {"": "0.241 (SUBNET)"}
    ),
    "tanks": Rig(
        Part("dataBenchmark.mat", "uEst", "yEst"),
        {"": Part("dataBenchmark.mat", "uVal", "yVal")},
        *(50, "V", 1.0),
        {"": "0.306 (SUBNET); 0.191 (grey box)"},
    ),
    "emps": Rig(
        Part("DATA_EMPS.mat", "vir", "qm"),
        {"": Part("DATA_EMPS_PULSES.mat", "vir", "qm")},
        20,
        "mm",
        1e3,
        {"": "2.64 (dynoNet)"},
    ),
}


def free_run_rmse(model: Any, inputs: np.ndarray, outputs: np.ndarray, history: int) -> float | None:
    """Over all but the first `history` outputs, which are all that the model sees; None if it blows up."""
    future = quietly(model)(torch.from_numpy(outputs[:history]), len(outputs) - history, torch.from_numpy(inputs))
    error = float((future - torch.from_numpy(outputs[history:])).square().mean().sqrt())
    return error if error < 100 * np.ptp(outputs) else None


def _run(rig: Rig, folder: Path, seconds: float | None, seed: int) -> Record:
    """`tune` for `seconds`, or without them the linear ARX model."""
    inputs, outputs = rig.train.read(folder)
    shared: dict[str, Any] = {"inputs": inputs, "horizon": HORIZON, "max_history": rig.history}
    if seconds is None:
        model = linear_autoregression(outputs, budget_seconds=600, **shared)
    else:
        model = tune(outputs, budget_seconds=seconds, seed=seed, clock=time.process_time, **shared)
    errors = {name: free_run_rmse(model, *part.read(folder), rig.history) for name, part in rig.tests.items()}
    search = model.attachments["tuning"]
    return {
        "rmse": {name: error and error * rig.factor for name, error in errors.items()},
        "settings": search["settings"],
        "trials": search["trials"],
    }


def markdown(records: list[Record]) -> str:
    """A row for each test record: KARC's median over the seeds with their range, beside the others."""
    budgets, rows = sorted({one["seconds"] for one in records} - {None}), []

    def cell(name: str, test: str, seconds: float | None) -> str:
        errors = [one["rmse"][test] or np.inf for one in records if (one["rig"], one["seconds"]) == (name, seconds)]
        text = f"{statistics.median(errors):.3g}" + f" [{min(errors):.3g}, {max(errors):.3g}]" * (len(errors) > 1)
        return text.replace("inf", "blows up")

    for name in dict.fromkeys(one["rig"] for one in records):
        for test in (rig := RIGS[name]).tests:
            label = ", ".join(filter(None, (name, test, rig.unit)))
            rows.append([label, *(cell(name, test, seconds) for seconds in [*budgets, None]), rig.published[test]])
    return markdown_table(["rig", *(f"KARC, {seconds:g} s" for seconds in budgets), "linear ARX", "published"], rows)


def compare(folder: Path, output: Path, *, rigs: list[str], budgets: list[float], seeds: int) -> None:
    """Run what is not yet in `output`, and write `rigs.json` and `rigs.md` there."""
    for name in rigs:  # A missing file is refused now, and not after the rigs before it.
        for part in (RIGS[name].train, *RIGS[name].tests.values()):
            part.read(folder)
    runs = (
        (
            f"{name}-linear" if seconds is None else f"{name}-{seconds:g}s-seed{seed}",
            {"rig": name, "seconds": seconds, "seed": seed},
            partial(_run, RIGS[name], folder, seconds, seed),
        )
        for name, (seconds, seed) in itertools.product(rigs, [(None, 0), *itertools.product(budgets, range(seeds))])
    )
    run_all(output, "rigs", runs, markdown)
