import subprocess
import sys
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger

from karc_datamodules import Lorenz63DataModule, TrajectoryDataModule
from karc_lightning import KARC
from karc_lightning.reporting import ForecastReport
from karc_lightning.reporting.rollouts import Rollouts

QUIET = {"enable_progress_bar": False, "enable_model_summary": False}
REPORT = Path("run/version_0/report")
EVALUATION_FILES = ("forecast.png", "error.png", "starts.csv", "curve.csv")
WAVE = np.sin(0.3 * np.arange(300))


def files():
    return {path.name for path in REPORT.iterdir()}


def trainer(**options):
    return Trainer(**{"logger": CSVLogger(".", name="run"), **QUIET, **options})


def wave_model(ridge=1e-6):
    return KARC(basis="chebyshev", n_basis=1, delays=2, order=1, ridge=ridge)


def test_a_fit_and_a_test_leave_pictures_and_tables_that_agree_with_the_forecasts():
    data = Lorenz63DataModule(n_train=500, horizon=300, n_starts=5)
    model, runner = KARC(basis="chebyshev", n_basis=2, delays=2, order=2, validation_steps=40), trainer()
    runner.fit(model, data)
    (scores,) = runner.test(model, data, verbose=False)
    expected = {f"{split}_{name}" for split in ("val", "test") for name in EVALUATION_FILES}
    assert files() == expected | {"ridge_search.png", "ridge_curve.csv"}
    assert sum(isinstance(callback, ForecastReport) for callback in runner.callbacks) == 1

    starts = pd.read_csv(REPORT / "test_starts.csv")
    assert starts.vpt_lyapunov.median() == pytest.approx(scores["test/vpt_lyapunov"])
    for start in starts.itertuples():
        first = data.lead_in + start.start * data.start_spacing
        truth = data.splits.test[first : first + 300]
        forecast = model.forecast(data.splits.test[:first], 300).numpy()
        errors = [np.sqrt(np.mean((forecast[:t] - truth[:t]) ** 2) / truth[:t].var()) for t in range(1, 301)]
        assert start.vpt_steps == next((t for t, error in enumerate(errors, 1) if error > 0.1), 300)
    search = pd.read_csv(REPORT / "ridge_curve.csv")
    assert np.allclose(search, sorted(model.ridge_scores.items()), atol=0)


def test_without_validation_data_the_held_out_tail_is_reported():
    trainer().fit(wave_model("auto"), TrajectoryDataModule(WAVE))
    assert {"val_forecast.png", "ridge_search.png"} <= files()
    assert pd.read_csv(REPORT / "val_starts.csv").limited.all()


@pytest.mark.parametrize("options", [{"logger": False, "enable_checkpointing": False}, {"fast_dev_run": True}])
def test_a_run_that_logs_nothing_gets_no_report(options):
    model = wave_model()
    trainer(callbacks=[ForecastReport()], **options).fit(model, TrajectoryDataModule(WAVE, WAVE))
    assert model.is_fitted and not list(Path().rglob("*.png"))


def test_a_report_that_cannot_be_written_does_not_break_the_fit():
    REPORT.parent.mkdir(parents=True)
    REPORT.touch()
    runner = trainer(logger=CSVLogger(".", name="run", version=0))
    with pytest.warns(UserWarning) as caught:
        runner.fit(wave_model(), TrajectoryDataModule(WAVE, WAVE))
    assert any("could not report the val forecasts" in str(warning.message) for warning in caught)
    assert KARC.load_from_checkpoint(runner.checkpoint_callback.best_model_path).is_fitted


def test_a_remote_log_folder_receives_the_report(tmp_path):
    remote = f"memory://{tmp_path.name}"
    trainer(logger=CSVLogger(remote, name="run"), enable_checkpointing=False).fit(
        wave_model(), TrajectoryDataModule(WAVE, WAVE)
    )
    assert fsspec.filesystem("memory").cat(f"{remote}/{REPORT}/val_forecast.png").startswith(b"\x89PNG")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:.*many workers", "ignore:.*logging interval")
def test_any_module_is_reported_once_from_its_last_validation():
    class Improving(LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(()))

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1)

        def training_step(self, batch):
            assert not REPORT.exists()
            return self.weight**2

        def validation_step(self, batch):
            return {"forecast": batch + (2 - self.current_epoch), "truth": batch}

    batches = [torch.tensor(WAVE).reshape(3, 100)]
    trainer(callbacks=[ForecastReport()], max_epochs=3).fit(
        Improving(), batches, torch.utils.data.DataLoader(batches[0])
    )
    assert pd.read_csv(REPORT / "val_starts.csv").nrmse_last_step.tolist() == [0, 0, 0]


def test_the_pictured_start_is_the_median_one():
    truth = torch.tensor(WAVE).reshape(5, 60)
    forecast = truth.clone()
    for start, step in enumerate([50, 5, 30, 20, 40]):
        forecast[start, step:] = 100
    rollouts = Rollouts()
    rollouts.add(forecast, truth)
    start, shown, _ = rollouts.typical()
    assert start.position == 2 and torch.equal(shown, forecast[2])


def test_two_processes_write_one_report_with_every_start():
    Path("fit.py").write_text(f"""
import numpy as np
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger
from karc_datamodules import TrajectoryDataModule
from karc_lightning import KARC
wave = np.sin(0.3 * np.arange(300))
trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp_fork", logger=CSVLogger(".", name="run"), **{QUIET})
trainer.fit(KARC(n_basis=2, delays=2, ridge=1e-6), TrajectoryDataModule(wave, wave, n_starts=5))
""")
    subprocess.run([sys.executable, "fit.py"], check=True, capture_output=True, timeout=600)
    assert list(Path().rglob("report")) == [REPORT]
    assert pd.read_csv(REPORT / "val_starts.csv").start.tolist() == [0, 1, 2, 3, 4]
