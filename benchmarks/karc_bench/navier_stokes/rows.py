"""Training and scoring one row of the Navier-Stokes comparison."""

import hashlib
import inspect
import json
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
from torch import Tensor

from karc_bench.results import Record, hardware, read_record, write_record
from karc_datamodules.navier_stokes import NavierStokesDataModule
from karc_lightning._configs import find_config
from karc_lightning._extras import require
from karc_lightning._files import atomic_path
from karc_lightning.evaluation.reported import relative_l2
from karc_lightning.models.fno import FNO2D, FNO3D, KARCFNO

FORMAT_VERSION = 1
_TRAINED = {"hybrid": KARCFNO, "ablation": FNO2D, "fno2d": FNO2D, "fno3d": FNO3D}
# The CPU size's are the best on validation data, of the trials in results/navier_stokes_tuning.jsonl.
_BASELINES: dict[str, dict[str, dict[str, Any]]] = {
    "navier_stokes_cpu": {
        "fno2d": {"history": 1, "modes": 8, "width": 20, "layers": 3},
        "fno3d": {"horizon": 5, "time_modes": 3},
    },
    "navier_stokes": {
        "fno2d": {
            "history": 10,
            "modes": 12,
            "width": 32,
            "rollout_steps": 10,
            "batch_size": 20,
            "learning_rate": 2e-3,
        },
        "fno3d": {"modes": 8, "time_modes": 8, "width": 20, "batch_size": 10, "learning_rate": 2e-3},
    },
    "navier_stokes_smoke": {
        "fno2d": {"modes": 4, "width": 8, "layers": 2},
        "fno3d": {"history": 4, "horizon": 4, "modes": 4, "time_modes": 2, "width": 8, "layers": 2},
    },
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

    def __init__(self, config: str, folder: Path, *, minutes: float | None, data_file: Path | None) -> None:
        require("neuralop", "fno")
        sections = yaml.safe_load(find_config(config).read_text("utf-8"))
        limit = timedelta(**sections["trainer"]["max_time"])
        self.config, self.folder, self.minutes = config, folder, minutes or limit.total_seconds() / 60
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
            **{row: dict(_TRAINED[row](**settings).hparams) for row, settings in _BASELINES[config].items()},
        }
        (folder / "rows").mkdir(parents=True, exist_ok=True)
        test = torch.from_numpy(np.stack(self.data.splits.test)).double()
        self.history, self.truth = test[:, : self.data.lead_in], test[:, self.data.lead_in :]

    def _path(self, row: str, suffix: str) -> Path:
        key = [self.data.settings, self._settings[row], self.minutes if row in _TRAINED else None]
        digest = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:10]
        return self.folder / "rows" / f"{row}-{digest}{suffix}"

    def stored(self, row: str) -> tuple[Record, np.ndarray] | None:
        """The row's record and its forecast of the first test trajectory, unless either is missing or cut short."""
        record = read_record(self._path(row, ".json"), FORMAT_VERSION)
        try:
            return None if record is None else (record, np.load(self._path(row, ".npy"), allow_pickle=False))
        except (OSError, ValueError, EOFError):
            return None

    def _train(self, row: str) -> tuple[Forecast, Record]:
        model, timer = _TRAINED[row](**self._settings[row]), Timer(timedelta(minutes=self.minutes), verbose=False)
        # None of the time goes on validation, logs or checkpoints.
        trainer = Trainer(
            accelerator="cuda" if torch.cuda.is_available() else "cpu",
            devices=1,
            max_epochs=-1,
            callbacks=[timer],
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*(does not have many workers|LeafSpec|have no logger)")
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
        write_record(self._path(row, ".json"), record, FORMAT_VERSION)
