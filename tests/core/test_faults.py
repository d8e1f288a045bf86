import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from contract_models import MODELS, wave
from core_reference import quiet_trainer
from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

from karc_datamodules import TrajectoryDataModule
from karc_lightning import KARC, load_model
from karc_lightning._files import atomic_path

DATA = wave(400)
FIXTURES = Path(__file__).parents[1] / "fixtures" / "checkpoint_v1"


class Stop(Callback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            self.action()


def fit_until(step, action, model, data):
    saving = ModelCheckpoint("saved", "latest", every_n_train_steps=1)
    quiet_trainer(enable_checkpointing=True, callbacks=[saving, Stop(step, action)]).fit(model, data)


def crash():
    raise InterruptedError


def kill_midway():
    data = TrajectoryDataModule(DATA, segment_length=50)
    fit_until(5, lambda: os.kill(os.getpid(), signal.SIGKILL), MODELS["primal"](), data)


def test_a_killed_process_resumes_to_the_same_readout():
    script = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); import test_faults as t; t.kill_midway()"
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    with pytest.raises(RuntimeError, match="not fitted"):
        load_model("saved/latest.ckpt").forecast(DATA, 1)
    model = MODELS["primal"]()
    quiet_trainer().fit(model, TrajectoryDataModule(DATA, segment_length=50), ckpt_path="saved/latest.ckpt")
    np.testing.assert_allclose(model.forecast(DATA, 3), MODELS["primal"]().fit(DATA).forecast(DATA, 3), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "step"), [*((name, 3) for name in MODELS), *(("periodic stages", n) for n in (8, 11))]
)
def test_every_model_resumes_even_from_a_shuffled_loader(name, step):
    segments = DATA.reshape(8, 50, 8)
    with pytest.raises(InterruptedError):
        fit_until(step, crash, MODELS[name](ridge=1e-3), DataLoader(segments, shuffle=True))
    model = MODELS[name](ridge=1e-3)
    quiet_trainer().fit(model, DataLoader(segments, shuffle=True), ckpt_path="saved/latest.ckpt")
    expected = MODELS[name](ridge=1e-3).fit(list(segments)).forecast(DATA, 3)
    np.testing.assert_allclose(model.forecast(DATA, 3), expected, atol=1e-8)


@pytest.mark.parametrize("other", [{"train": DATA[:300]}, {"train": DATA, "segment_length": 60}])
def test_resuming_on_other_segments_is_refused(other):
    with pytest.raises(InterruptedError):
        fit_until(3, crash, MODELS["qr"](), TrajectoryDataModule(DATA, segment_length=50))
    with pytest.raises(ValueError, match="segments differ"):
        quiet_trainer().fit(MODELS["qr"](), TrajectoryDataModule(**other), ckpt_path="saved/latest.ckpt")


def test_resuming_a_finished_fit_counts_nothing_twice():
    fitted, model, data = MODELS["qr"](ridge=1.0), MODELS["qr"](ridge=1.0), TrajectoryDataModule(DATA, DATA)
    fit_until(99, crash, fitted, data)
    quiet_trainer(max_epochs=5).fit(model, data, ckpt_path="saved/latest.ckpt")
    assert torch.equal(model.forecast(DATA, 3), fitted.forecast(DATA, 3))


@pytest.fixture
def saved():
    KARC(order=1, ridge=1.0).fit(DATA).save("model.ckpt")
    return Path("model.ckpt")


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.999])
def test_a_truncated_checkpoint_is_named(saved, kept):
    saved.write_bytes(saved.read_bytes()[: int(kept * saved.stat().st_size)])
    with pytest.raises(ValueError, match=r"model\.ckpt cannot be read.*truncated"):
        KARC.load_from_checkpoint(saved)


def test_a_newer_format_is_refused(saved):
    checkpoint = torch.load(saved)
    checkpoint["state_dict"]["_extra_state"]["format_version"] += 1
    checkpoint["hyper_parameters"]["future_option"] = 1
    torch.save(checkpoint, saved)
    with pytest.raises(ValueError, match=r"format version 5.*Upgrade"):
        load_model(saved)


def test_a_pickled_object_is_not_loaded():
    torch.save({"state_dict": {}, "hyper_parameters": Stop(1, print)}, "object.ckpt")
    with pytest.raises(ValueError, match="more than tensors and plain"):
        KARC.load_from_checkpoint("object.ckpt")


def test_a_fit_cannot_be_loaded_under_other_settings(saved):
    with pytest.raises(ValueError, match=r"delays=2.*delays=3"):
        KARC.load_from_checkpoint(saved, delays=3)


def test_large_statistics_stay_out_of_a_checkpoint_and_their_absence_is_named():
    KARC(order=1, ridge=1.0, save_statistics=False).fit(DATA).save("model.ckpt")
    with pytest.raises(RuntimeError, match="save_statistics=True"):
        load_model("model.ckpt").solve(2.0)


def test_a_write_that_dies_leaves_the_old_file(saved):
    before = saved.read_bytes()
    script = (
        "import os, signal; from karc_lightning._files import atomic_path\n"
        "with atomic_path('model.ckpt') as path: path.write_text('half'); os.kill(os.getpid(), signal.SIGKILL)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    with pytest.raises(InterruptedError), atomic_path(saved) as path:
        path.write_text("half")
        crash()
    assert saved.read_bytes() == before and not path.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="RLIMIT_AS")
def test_under_a_memory_cap_a_large_model_is_refused_and_a_smaller_one_fits():
    script = """
import resource, numpy, psutil, pytest
from karc_lightning import KARC
data = numpy.random.default_rng(0).normal(size=(300, 64))
KARC(n_basis=2, delays=2, ridge=1.0, solver="primal").fit(data)
cap = psutil.Process().memory_info().vms + 600 * 10**6
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
with pytest.raises(MemoryError, match="12,801 features.*Lower order"):
    KARC(n_basis=20, delays=10, ridge=1.0, solver="primal").fit(data)
assert KARC(n_basis=8, delays=10, ridge=1.0, solver="primal").fit(data).n_features == 5121
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "changes"])
def test_stored_checkpoints_of_format_1_forecast_as_they_did(name):
    stem = name.replace(" ", "_")
    with np.load(FIXTURES / "forecasts.npz") as stored:
        future = load_model(FIXTURES / f"{stem}.ckpt").forecast(stored["history"], 5)
        np.testing.assert_allclose(future, stored[stem], atol=1e-9)
