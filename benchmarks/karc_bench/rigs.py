"""Self-tuned KARC on four measured rigs of nonlinearbenchmark.org, beside a linear ARX model and published figures."""

import itertools
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.io
import torch

from karc_bench.cli import add_names, add_number, new_parser
from karc_bench.results import Record, Results, grouped, markdown_table, spread
from karc_lightning.evaluation.rollouts import quietly
from karc_lightning.tuning import linear_autoregression, tune

HORIZON = 500
Signals = tuple[np.ndarray, np.ndarray]


class Part(NamedTuple):
    """Rows `start` to `stop` of an input and an output in a file."""

    file: str
    input: str
    output: str
    start: int = 0
    stop: int | None = None

    def read(self, folder: Path) -> Signals:
        """The inputs `(T, 1)` and the outputs `(T,)`. An input may act on its own frame, so it moves up one row."""
        path = folder / self.file
        if not path.is_file():
            raise FileNotFoundError(f"There is no {path}. Get it from nonlinearbenchmark.org, or choose other --rigs.")
        try:
            columns = pd.read_csv(path) if path.suffix == ".csv" else scipy.io.loadmat(path)
            pushes, outputs = (np.asarray(columns[name], float).ravel() for name in (self.input, self.output))
            if len(outputs) < (self.stop or 0):
                raise ValueError(f"it has {len(outputs):,} rows, and the protocol needs {self.stop:,}")
        except (KeyError, ValueError, scipy.io.matlab.MatReadError) as error:
            raise ValueError(f"{path} is not as its authors publish it ({error!r}). Download it again.") from error
        pushes = pushes[self.start : self.stop]
        return np.r_[pushes[1:], pushes[-1]][:, None], outputs[self.start : self.stop]


class Rig(NamedTuple):
    """By the official protocol, a test sees its first `history` outputs."""

    train: Part
    tests: dict[str, Part]
    unit: str
    history: int = 50


_silverbox = partial(Part, "SNLS80mV.mat", "V1", "V2")
_circuit = partial(Part, "WienerHammerBenchmark.csv", "uBenchMark", "yBenchMark")
RIGS = {
    "silverbox": Rig(
        _silverbox(40650, 105712), {"multisine": _silverbox(105712, 127400), "arrow": _silverbox(100, 40575)}, "mV"
    ),
    "wiener_hammerstein": Rig(_circuit(5200, 105200), {"": _circuit(105200, 184000)}, "mV"),
    "tanks": Rig(Part("dataBenchmark.mat", "uEst", "yEst"), {"": Part("dataBenchmark.mat", "uVal", "yVal")}, "V"),
    "emps": Rig(Part("DATA_EMPS.mat", "vir", "qm"), {"": Part("DATA_EMPS_PULSES.mat", "vir", "qm")}, "mm", history=20),
}
_FROM_SI = {"V": 1.0, "mV": 1e3, "mm": 1e3}
# Those of Champneys et al. (arXiv 2405.10779), unless they are marked as second-hand.
_PUBLISHED = {
    "silverbox, multisine, mV": "0.36 (SUBNET); 0.23 (DS3M, second-hand)",
    "silverbox, arrow, mV": "1.4 (SUBNET); 0.334 (NL-LFR, second-hand)",
    "wiener_hammerstein, mV": "0.241 (SUBNET)",
    "tanks, V": "0.306 (SUBNET); 0.191 (grey box)",
    "emps, mm": "2.64 (dynoNet)",
}


def free_run_rmse(model: Any, rig: Rig, inputs: np.ndarray, outputs: np.ndarray) -> float | None:
    """In the rig's unit, over all the outputs but those that the model sees; None if it blows up."""
    history, truth = map(torch.from_numpy, np.split(outputs, [rig.history]))
    error = float((quietly(model)(history, len(truth), torch.from_numpy(inputs)) - truth).square().mean().sqrt())
    return error * _FROM_SI[rig.unit] if error < 100 * np.ptp(outputs) else None


def _run(rig: Rig, data: dict[Part, Signals], seconds: float | None, seed: int) -> Record:
    """`tune` for `seconds`, or without them the linear ARX model."""
    inputs, outputs = data[rig.train]
    shared: Record = {"inputs": inputs, "horizon": HORIZON, "max_history": rig.history}
    if seconds is None:
        model = linear_autoregression(outputs, budget_seconds=600, **shared)
    else:
        model = tune(outputs, budget_seconds=seconds, seed=seed, clock=time.process_time, **shared)
    errors = {name: free_run_rmse(model, rig, *data[part]) for name, part in rig.tests.items()}
    return {"rmse": errors} | {name: model.attachments["tuning"][name] for name in ("settings", "trials")}


def markdown(records: list[Record]) -> str:
    """A row for each test record: KARC's median over the seeds with their range, beside the others."""
    rows: dict[str, Record] = {}
    by_budget = sorted(records, key=lambda run: run["seconds"] or np.inf)
    for (name, seconds), runs in grouped(by_budget, "rig", "seconds").items():
        for test in RIGS[name].tests:
            row = rows.setdefault(", ".join(filter(None, (name, test, RIGS[name].unit))), {})
            errors = spread((np.inf if run["rmse"][test] is None else run["rmse"][test] for run in runs), ".3g")
            row[f"KARC, {seconds:g} s" if seconds else "linear ARX"] = errors.replace("inf", "blows up")
    return markdown_table([{"rig": label, **row, "published": _PUBLISHED[label]} for label, row in rows.items()])


def main(argv: list[str]) -> None:
    parser = new_parser("rigs", __doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help="the folder of the rigs' files")
    add_names(parser, "--rigs", RIGS)
    add_number(parser, "--budget-seconds", float, [30.0, 120.0], "CPU seconds for each search")
    add_number(parser, "--seeds", int, 3, "searches for each budget")
    args = parser.parse_args(argv)
    # All are read first, so that a missing file is refused before any search.
    data = {part: part.read(args.data) for name in args.rigs for part in (RIGS[name].train, *RIGS[name].tests.values())}
    results = Results(args.output)
    for name in args.rigs:
        for seconds, seed in [(None, 0), *itertools.product(args.budget_seconds, range(args.seeds))]:
            stem = f"{name}-{seconds:g}s-seed{seed}" if seconds else f"{name}-linear"
            results.add(stem, {"rig": name, "seconds": seconds, "seed": seed}, _run, RIGS[name], data, seconds, seed)
    results.write("rigs", markdown)
