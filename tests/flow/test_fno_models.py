import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, Timer

from karc_datamodules import NavierStokesDataModule, TrajectoryDataModule
from karc_lightning import FNO2D, FNO3D, KARCFNO, load_model
from karc_lightning.models.fno.coarse import resample

FIXTURES = Path(__file__).parents[1] / "fixtures"
TINY = {"modes": 3, "width": 4, "layers": 1}
MODELS = {
    "staged": lambda: KARCFNO(coarse_size=6, karc={"stages": 2, "ridge": 1e-3}, **TINY),
    "continuous": lambda: KARCFNO(coarse_size=6, substeps=2, **TINY),
    "fno2d": lambda: FNO2D(history=2, **TINY),
    "fno3d": lambda: FNO3D(history=2, horizon=3, time_modes=2, **TINY),
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|no logger|ended before the epoch|across ranks|Be aware)"
)


def drifting(count, frames=12, seed=0):
    """Two channels, in very different units, that move along y."""
    start = resample(torch.randn(count, 2, 3, 3, generator=torch.Generator().manual_seed(seed)).double(), (8, 12))
    moved = torch.stack([start.roll(time, -1) for time in range(frames)], 1)
    return list(moved * torch.tensor([0.01, 5.0])[:, None, None] + torch.tensor([0.0, 300.0])[:, None, None])


def trainer(**options):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return Trainer(accelerator="cpu", **quiet | options)


@pytest.fixture(scope="module")
def data():
    return TrajectoryDataModule(drifting(6), drifting(2, seed=1), drifting(3, seed=2), horizon=5, lead_in=7)


@pytest.mark.parametrize("kind", MODELS)
def test_fit_score_save_load_and_resume_mid_epoch(kind, data, tmp_path):
    model = MODELS[kind]()
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=4, save_top_k=-1)
    whole = trainer(max_steps=10, callbacks=[saver], enable_checkpointing=True)
    whole.fit(model, data)
    whole.save_checkpoint("final.ckpt")
    history, truth = torch.stack(data.splits.test).split(7, 1)
    forecast = model.forecast(history, 5)
    assert forecast.shape == truth.shape
    torch.testing.assert_close(model.forecast(history[1].numpy(), 2), forecast[1, :2], atol=1e-4, rtol=0)
    assert model.forecast(history, 0).shape == (3, 0, 2, 8, 12)

    expected = np.mean(
        [np.linalg.norm(one - true) / np.linalg.norm(true) for one, true in zip(forecast, truth, strict=True)]
    )
    (scores,) = trainer().test(MODELS[kind](), data, ckpt_path="final.ckpt", verbose=False, weights_only=True)
    assert scores["test/relative_l2"] == pytest.approx(expected, rel=1e-4)
    assert torch.equal(load_model("final.ckpt").forecast(history, 5), forecast)
    assert torch.equal(torch.cat(trainer().predict(model, data)), forecast)

    halfway = type(model).load_from_checkpoint(tmp_path / "step=4.ckpt")
    assert not torch.equal(halfway.forecast(history, 5), forecast)
    resumed = MODELS[kind]()
    trainer(max_steps=10).fit(resumed, data, ckpt_path=tmp_path / "step=4.ckpt", weights_only=True)
    assert torch.equal(resumed.forecast(history, 5), forecast)


@pytest.mark.parametrize(("kind", "options"), [(FNO2D, {}), (FNO3D, {"history": 1, "horizon": 2, "batch_size": 4})])
def test_baselines_learn(kind, options, data):
    model = kind(modes=2, width=8, layers=1, learning_rate=0.04, **options)
    trainer(max_steps=90, limit_val_batches=0).fit(model, data)
    history, truth = torch.stack(data.splits.test)[:, :9].split(7, 1)
    errors = [(forecast - truth).square().sum((0, 1, 3, 4)).sqrt() for forecast in (model(history, 2), history[:, -1:])]
    assert (errors[0] < 0.4 * errors[1]).all()


def test_the_hybrid_beats_karc_alone_which_beats_persistence():
    flow = {"resolution": 16, "solver_resolution": 24, "viscosity": 2e-3, "initial_variance": 2e4}
    data = NavierStokesDataModule(n_train=18, n_val=0, n_test=6, lead_in=2, horizon=4, **flow)
    refiner = {"modes": 6, "width": 8, "layers": 2, "rollout_steps": 1, "batch_size": 8, "learning_rate": 0.02}
    model = KARCFNO(coarse_size=8, velocity=True, substeps=3, **refiner)
    trainer(max_steps=120).fit(model, data)
    history, truth = torch.tensor(np.stack(data.splits.test)).split([2, 4], 1)
    hybrid, coarse, still = (
        (forecast - truth).norm()
        for forecast in (model(history, 4), model.coarse_forecast(history, 4), history[:, -1:])
    )
    assert hybrid < 0.9 * coarse < 0.4 * still


def test_the_refiner_trains_on_out_of_fold_forecasts():
    # Nothing predicts noise, but a KARC with this many features repeats the noise it was fitted on.
    noise = list(np.random.default_rng(0).normal(size=(4, 7, 6, 6)))
    model = KARCFNO(karc={"delays": 3, "n_basis": 4, "stages": 1, "ridge": 1e-9}, rollout_steps=1, **TINY)
    run = trainer(max_steps=1)
    run.fit(model, TrajectoryDataModule(noise))
    in_sample = np.linalg.norm(model.coarse_forecast(noise[0][:3], 1)[0].numpy() - noise[0][3]) / np.linalg.norm(
        noise[0][3]
    )
    assert in_sample < 0.4
    assert run.callback_metrics["train/loss"] > 0.9


def test_fit_coarse_gives_the_coarse_model_of_a_whole_fit(data):
    alone, whole = MODELS["continuous"]().fit_coarse(data.splits.train), MODELS["continuous"]()
    trainer(max_steps=1).fit(whole, data)
    history = data.splits.test[0]
    assert torch.equal(alone.coarse_forecast(history, 3), whole.coarse_forecast(history, 3))
    assert torch.equal(alone.forecast(history, 1), whole.coarse_forecast(history, 1))
    with pytest.raises(RuntimeError, match="not fitted"):
        MODELS["continuous"]().coarse_forecast(history, 1)
    with pytest.raises(ValueError, match="Use a new KARCFNO"):
        whole.fit_coarse(data.splits.train)


def test_one_long_trajectory_with_a_stencil_and_mixed_precision():
    (frames,) = drifting(1, frames=40)
    model = KARCFNO(
        karc={"readout": "stencil", "stencil_radius": 1, "intercept": "shared", "stages": 1, "ridge": 1e-6}, **TINY
    )
    trainer(max_steps=2, precision="bf16-mixed", gradient_clip_val=1.0).fit(model, TrajectoryDataModule(frames[:, 1]))
    assert (model(frames[:10, 1], 1)[0] - frames[10, 1]).norm() < 0.5 * (frames[9, 1] - frames[10, 1]).norm()


def test_learning_rate_follows_the_time_limit(data):
    class StepClock(Timer):
        def time_elapsed(self, stage="train"):
            return float(run.global_step)

    class Record(Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            rates.append(optimizer.param_groups[0]["lr"])

    rates, run = [], trainer(max_epochs=-1, limit_val_batches=0, callbacks=[StepClock(timedelta(seconds=30)), Record()])
    run.fit(FNO2D(learning_rate=0.03, **TINY), data)
    np.testing.assert_allclose(rates[19:], 0.001 * np.arange(11, 0, -1))


def test_a_stored_version_1_checkpoint_gives_its_stored_forecast():
    model, stored = KARCFNO.load_from_checkpoint(FIXTURES / "hybrid_v1.ckpt"), np.load(FIXTURES / "hybrid_v1.npz")
    np.testing.assert_allclose(model.forecast(stored["history"], 2), stored["forecast"], atol=1e-5)


@pytest.mark.parametrize("name", ["rate", "two_channels"])
def test_version_2_field_models_give_their_stored_forecasts_and_survive_saving_again(name):
    stored = np.load(FIXTURES / "fields_v2" / "forecasts.npz")
    load_model(FIXTURES / "fields_v2" / f"{name}.ckpt").save("again.ckpt")
    errors = np.abs(load_model("again.ckpt").forecast(stored[f"{name}_history"], 3).numpy() - stored[name])
    assert errors[0].max() < 1e-5 and errors.max() < 1e-3  # The hybrid ran in float32, and its rounding grows.


def test_bad_checkpoints_are_named(tmp_path):
    source = FIXTURES / "hybrid_v1.ckpt"
    with pytest.raises(ValueError, match="holds a KARCFNO, not a FNO2D"):
        FNO2D.load_from_checkpoint(source)
    with pytest.raises(ValueError, match="fitted with substeps=2"):
        KARCFNO.load_from_checkpoint(source, substeps=3)
    (tmp_path / "cut.ckpt").write_bytes(source.read_bytes()[:900])
    with pytest.raises(ValueError, match=r"cut\.ckpt.*truncated"):
        KARCFNO.load_from_checkpoint("cut.ckpt")
    checkpoint = torch.load(source, weights_only=True)
    checkpoint["state_dict"]["_extra_state"]["format_version"] = 99
    torch.save(checkpoint, "newer.ckpt")
    with pytest.raises(ValueError, match="format version 99"):
        KARCFNO.load_from_checkpoint("newer.ckpt")


@pytest.mark.parametrize(
    ("model", "train", "options", "message"),
    [
        (FNO2D, np.ones((30, 3)), {}, r"needs frames \(x, y\)"),
        (FNO3D, drifting(2), {}, "only 12 frames"),
        (FNO2D, drifting(2), {"precision": "64-true"}, "precision"),
        (lambda: KARCFNO(velocity=True), drifting(2), {}, "only channel"),
        (lambda: KARCFNO(substeps=2, karc={"stages": 2}), None, {}, "stages=1"),
        (lambda: KARCFNO(folds=1), None, {}, "folds"),
        (lambda: FNO2D(width=10**6), drifting(2), {}, "Lower width"),
    ],
)
def test_bad_fits_are_refused(model, train, options, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        trainer(max_steps=1, **options).fit(model(), TrajectoryDataModule(train))


def test_bad_histories_are_refused():
    model = KARCFNO.load_from_checkpoint(FIXTURES / "hybrid_v1.ckpt")
    with pytest.raises(ValueError, match=r"needs \(T, 8, 8\)"):
        model.forecast(np.zeros((3, 8, 9)), 1)
    with pytest.raises(ValueError, match="NaN at time step 2"):
        model.forecast(np.full((3, 8, 8), np.nan), 1)
    with pytest.raises(MemoryError, match="Lower steps"):
        model.forecast(np.zeros((3, 8, 8)), 10**12)


def test_without_neuraloperator_a_fit_names_the_extra(monkeypatch, data):
    monkeypatch.setitem(sys.modules, "neuralop.models", None)
    model = FNO2D()
    with pytest.raises(ImportError, match="'fno' extra"):
        trainer(max_steps=1).fit(model, data)
