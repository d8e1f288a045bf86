"""Train the KARC + FNO-2D hybrid and its baselines for the same time each, and score them on unseen trajectories."""

import inspect
import logging
import math
import time
import warnings
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from lightning import Trainer
from lightning.pytorch.callbacks import Timer
from matplotlib.figure import Figure
from torch import Tensor

from karc_bench.cli import add_names, add_number, new_parser
from karc_bench.results import Record, digest, hardware, markdown_table, read_record, spread, write_record
from karc_datamodules.navier_stokes import NavierStokesDataModule
from karc_lightning._configs import find_config
from karc_lightning._extras import require
from karc_lightning._files import atomic_path, write_text
from karc_lightning.evaluation.reported import relative_l2
from karc_lightning.models.fno import FNO2D, FNO3D, KARCFNO
from karc_lightning.reporting import plot_error_curves, plot_snapshots, save_figure

ROWS = {
    "persistence": "Persistence",
    "karc_staged": "KARC alone, one step a frame",
    "karc": "KARC alone",
    "hybrid": "KARC + FNO-2D",
    "fno2d": "FNO-2D",
    "ablation": "Hybrid without coarse input",
    "fno3d": "FNO-3D",
}
CONFIGS = {"smoke": "navier_stokes_smoke", "cpu": "navier_stokes_cpu", "paper": "navier_stokes"}
_TRAINED = {"hybrid": KARCFNO, "ablation": FNO2D, "fno2d": FNO2D, "fno3d": FNO3D}
# The CPU size's are the best on validation data, of the trials in results/navier_stokes_tuning.jsonl.
_FNO2D: dict[str, Record] = {
    "smoke": {"modes": 4, "width": 8, "layers": 2},
    "cpu": {"history": 1, "modes": 8, "width": 20, "layers": 3},
    "paper": {"history": 10, "modes": 12, "width": 32, "rollout_steps": 10, "batch_size": 20, "learning_rate": 2e-3},
}
_FNO3D: dict[str, Record] = {
    "smoke": {"history": 4, "horizon": 4, "modes": 4, "time_modes": 2, "width": 8, "layers": 2},
    "cpu": {"horizon": 5, "time_modes": 3},
    "paper": {"modes": 8, "time_modes": 8, "width": 20, "batch_size": 10, "learning_rate": 2e-3},
}
_STAGED = {"substeps": None, "coarse_frames": 1200, "karc": {"stages": 16, "ridge": 1.2, "delays": 3}}
Forecast = Callable[[Tensor, int], Tensor]


def enstrophy_spectrum(vorticity: Tensor) -> Tensor:
    """Half the mean square of `(..., n, n)`, by shells of whole wavenumber 0 to n/2: `(..., n // 2 + 1)`."""
    size = vorticity.shape[-1]
    along_x = torch.fft.fftfreq(size, 1 / size).round()[:, None]
    shells = torch.hypot(along_x, along_x.T).round().long().flatten()
    density = torch.fft.fft2(vorticity, norm="forward").abs().square().flatten(-2) / 2
    return density.new_zeros(*density.shape[:-1], size).index_add_(-1, shells, density)[..., : size // 2 + 1]


def _json_values(values: Tensor) -> Any:
    """As nested lists of five digits, with null where JSON has no number."""
    if values.ndim:
        return [_json_values(value) for value in values]
    return float(f"{float(values):.5g}") if math.isfinite(values) else None


class Comparison:
    """The rows for one config and budget. Each is stored under a digest of all its settings."""

    def __init__(self, size: str, folder: Path, *, minutes: float | None, data_file: Path | None) -> None:
        require("neuralop", "fno")
        sections = yaml.safe_load(find_config(CONFIGS[size]).read_text("utf-8"))
        limit = timedelta(**sections["trainer"]["max_time"])
        self.config, self.folder, self.minutes = CONFIGS[size], folder, minutes or limit.total_seconds() / 60
        self.data = NavierStokesDataModule(**sections["data"]["init_args"], path=data_file)
        hybrid = dict(KARCFNO(**sections["model"]["init_args"]).hparams)
        refiner = {name: hybrid[name] for name in inspect.signature(FNO2D).parameters}
        coarse = {name: value for name, value in hybrid.items() if name not in refiner}
        self._settings = {
            "persistence": {},
            "karc": coarse,
            "karc_staged": coarse | _STAGED,
            "hybrid": hybrid,
            "ablation": refiner,
            "fno2d": dict(FNO2D(**_FNO2D[size]).hparams),
            "fno3d": dict(FNO3D(**_FNO3D[size]).hparams),
        }
        (folder / "rows").mkdir(parents=True, exist_ok=True)
        test = torch.from_numpy(np.stack(self.data.splits.test)).double()
        self.history, self.truth = test[:, : self.data.lead_in], test[:, self.data.lead_in :]

    def _path(self, row: str, suffix: str) -> Path:
        name = digest(self.data.settings, self._settings[row], self.minutes if row in _TRAINED else None)
        return self.folder / "rows" / f"{row}-{name[:10]}{suffix}"

    def stored(self, row: str) -> tuple[Record, np.ndarray] | None:
        """The row's record and its forecast of the first test trajectory, unless either is missing or cut short."""
        record = read_record(self._path(row, ".json"))
        try:
            return None if record is None else (record, np.load(self._path(row, ".npy"), allow_pickle=False))
        except (OSError, ValueError, EOFError):
            return None

    def _train(self, row: str) -> tuple[Forecast, Record]:
        model, timer = _TRAINED[row](**self._settings[row]), Timer(timedelta(minutes=self.minutes), verbose=False)
        logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
        device = "cuda" if torch.cuda.is_available() else "cpu"
        # None of the time goes on validation, logs or checkpoints.
        trainer = Trainer(
            accelerator=device, devices=1, max_epochs=-1, callbacks=[timer], limit_val_batches=0, barebones=True
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*(does not have many workers|LeafSpec|barebones)")
            trainer.fit(model, self.data)
        trainer.save_checkpoint(self._path(row, ".ckpt"), weights_only=True)
        facts = {
            "training_seconds": timer.time_elapsed(),
            "training_steps": trainer.global_step,
            "network_parameters": sum(parameter.numel() for parameter in model.network.parameters()),
        }
        return model.to(trainer.strategy.root_device).forecast, facts

    def _fit(self, row: str) -> tuple[Forecast, Record]:
        if row in _TRAINED:
            return self._train(row)
        if row == "persistence":
            return lambda history, steps: history[:, -1:].repeat(1, steps, 1, 1), {"training_seconds": 0.0}
        model, start = KARCFNO(**self._settings[row]), time.perf_counter()
        model.fit_coarse(self.data.splits.train)
        return model.coarse_forecast, {"training_seconds": time.perf_counter() - start}

    def measure(self, row: str) -> None:
        """Fit the row's model, score it on the test trajectories, and store the result."""
        forecaster, facts = self._fit(row)
        start = time.perf_counter()
        forecast = forecaster(self.history, self.truth.shape[1])
        record = {
            "settings": self._settings[row],
            "hardware": torch.cuda.get_device_name() if torch.cuda.is_available() else hardware(),
            **facts,
            "forecast_seconds": (time.perf_counter() - start) / len(forecast),
            "relative_l2": _json_values(relative_l2(forecast, self.truth)),
            "relative_l2_by_frame": _json_values(relative_l2(forecast, self.truth, start_dim=2)),
            "last_frame_spectrum": _json_values(enstrophy_spectrum(forecast[:, -1]).mean(0)),
        }
        with atomic_path(self._path(row, ".npy")) as temporary:
            np.save(temporary, forecast[0].float().numpy())
        write_record(self._path(row, ".json"), record)


def _errors(values: Any) -> np.ndarray:
    return np.nan_to_num(np.array(values, dtype=float), nan=np.inf, posinf=np.inf)


def markdown(records: dict[str, Record]) -> str:
    def cells(record: Record) -> Record:
        return {
            "relative L2": spread(_errors(record["relative_l2"]), "#.3g"),
            "mean": f"{_errors(record['relative_l2']).mean():#.3g}",
            "last frame": f"{np.median(_errors(record['relative_l2_by_frame'])[:, -1]):#.3g}",
            "training (s)": f"{record['training_seconds']:.0f}",
            "forecast (ms)": f"{1000 * record['forecast_seconds']:.0f}",
        }

    return markdown_table([{"model": ROWS[row]} | cells(record) for row, record in records.items()])


def _plot_spectra(truth: np.ndarray, spectra: dict[str, Any]) -> Figure:
    figure, shells = Figure(figsize=(9, 4), layout="constrained"), np.arange(1, len(truth) - 1)
    axes = figure.subplots()
    axes.loglog(shells, truth[shells], color="black", lw=2.5, label="truth")
    for name, spectrum in spectra.items():
        axes.loglog(shells, np.array(spectrum, dtype=float)[shells], label=name)
    floor = max(truth[shells].min() / 30, truth.max() * 1e-8)
    axes.set(xlabel="wavenumber", ylabel="enstrophy, last frame", ylim=(floor, truth.max() * 3))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def write_report(comparison: Comparison) -> None:
    """The records, table and figures of every finished row."""
    finished = {row: stored for row in ROWS if (stored := comparison.stored(row))}
    records = {row: {"format_version": 1} | record for row, (record, _) in finished.items()}
    folder, spectrum = comparison.folder, enstrophy_spectrum(comparison.truth[:, -1]).mean(0).numpy()
    summary = {"config": comparison.config, "minutes": comparison.minutes, "data": comparison.data.settings}
    write_record(folder / "results.json", summary | {"true_last_frame_spectrum": spectrum.tolist(), "rows": records})
    write_text(folder / "results.md", markdown(records))
    curves = {ROWS[row]: _errors(record["relative_l2_by_frame"]) for row, record in records.items()}
    for name, figure in {
        "error": plot_error_curves(curves, threshold=None, label="relative L2 error of the frame"),
        "spectra": _plot_spectra(spectrum, {ROWS[row]: one["last_frame_spectrum"] for row, one in records.items()}),
        "fields": plot_snapshots(comparison.truth[0], {ROWS[row]: sample for row, (_, sample) in finished.items()}),
    }.items():
        save_figure(figure, folder / f"navier_stokes_{name}.png")
    print(f"{markdown(records)}\nWrote results.json, results.md and three figures to {folder}")


def main(argv: list[str]) -> None:
    parser = new_parser("navier_stokes", __doc__, folder="CONFIG")
    parser.add_argument("--size", choices=CONFIGS, default="cpu", help="paper wants a GPU (default: cpu)")
    add_number(parser, "--minutes", float, None, "for each trained row, with all its fits (default: its max_time)")
    add_names(parser, "--rows", ROWS)
    parser.add_argument("--data", type=Path, metavar="FILE", help="an FNO .mat file to use in place of simulation")
    args = parser.parse_args(argv)
    folder = args.output or Path("results", CONFIGS[args.size])
    comparison = Comparison(args.size, folder, minutes=args.minutes, data_file=args.data)
    for row in args.rows:
        if comparison.stored(row) is None:
            print(f"Measuring: {ROWS[row]}", flush=True)
            comparison.measure(row)
    write_report(comparison)
