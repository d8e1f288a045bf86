import copy
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from core_reference import henon, noise, quiet_trainer
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from karc_datamodules import TrajectoryDataModule
from karc_lightning import KARC

DATA = henon(500)
SEGMENTS = torch.tensor(DATA).reshape(10, 50, 2)


def small(**settings):
    return KARC(**{"basis": "chebyshev", "n_basis": 3, "delays": 2, "order": 1, "ridge": 1e-3} | settings)


def assert_same(model, other):
    np.testing.assert_allclose(model.forecast(DATA, 3), other.forecast(DATA, 3), atol=1e-9)


@pytest.mark.parametrize("data", ["with val", "without val", "loader"])
def test_a_plain_trainer_stops_validates_saves_and_does_not_warn(data):
    model, trainer = KARC("chebyshev", 3, 1, 1), Trainer(accelerator="cpu", devices=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if data == "loader":
            trainer.fit(model, DataLoader(TensorDataset(SEGMENTS), batch_size=3))
        else:
            trainer.fit(model, TrajectoryDataModule(DATA, val=henon(300, 0.2) if data == "with val" else None))
    assert [str(warning.message) for warning in caught] == []
    assert trainer.current_epoch == 1
    assert trainer.callback_metrics["val/vpt_steps"] > 20
    assert_same(KARC.load_from_checkpoint(trainer.checkpoint_callback.best_model_path), model)


def test_a_checkpoint_loads_in_a_new_process_with_weights_only():
    model = KARC(n_basis=np.int64(4), ridge=np.float64(1e-6), basis_options={"period": np.float32(4)})
    trainer = quiet_trainer(enable_checkpointing=True)
    trainer.fit(model, TrajectoryDataModule(DATA))
    np.save("history.npy", DATA)
    script = (
        "import sys, numpy, torch; from karc_lightning import KARC; torch.load(sys.argv[1], weights_only=True);"
        "model = KARC.load_from_checkpoint(sys.argv[1], weights_only=True);"
        "numpy.save('future.npy', model.forecast(numpy.load('history.npy'), 20));"
        "assert not {'diffusers', 'neuralop', 'wandb'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, trainer.checkpoint_callback.best_model_path], check=True)
    np.testing.assert_array_equal(np.load("future.npy"), model.forecast(DATA, 20))


@pytest.mark.parametrize("stages", [1, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"min_epochs": 5, "max_epochs": 6},
        {"max_epochs": 1},
        {"max_epochs": -1},
        {"max_steps": 1000},
        {"max_steps": 7},
        {"val_check_interval": 0.5},
        {"precision": "bf16-mixed"},
        {"precision": "64-true"},
    ],
    ids=str,
)
def test_trainer_options_neither_change_the_fit_nor_count_data_twice(stages, options):
    model = small(stages=stages)
    quiet_trainer(**options).fit(model, TrajectoryDataModule(DATA, val=DATA[:99], segment_length=100))
    assert_same(model, small(stages=stages).fit(DATA))


@pytest.mark.parametrize("options", [{"max_steps": 2}, {"limit_train_batches": 2}], ids=str)
@pytest.mark.parametrize("ridge", [1e-3, "auto"])
def test_a_cut_pass_fits_the_batches_it_saw(options, ridge):
    model = small(ridge=ridge)
    quiet_trainer(**options).fit(model, TrajectoryDataModule(DATA, segment_length=100))
    assert_same(model, small(ridge=ridge).fit(DATA[:202]))


def test_half_precision_is_refused_but_casting_a_fitted_model_is_harmless():
    with pytest.raises(ValueError, match="would round the data"):
        quiet_trainer(precision="bf16-true").fit(small(), TrajectoryDataModule(DATA))
    model = small().fit(DATA)
    assert_same(copy.deepcopy(model).to(torch.bfloat16), model)


def test_fitting_again_replaces_the_fit_and_a_trainer_can_be_reused():
    model, trainer = small(), quiet_trainer()
    trainer.fit(model, TrajectoryDataModule(noise(50, 5)))
    trainer.fit(model, TrajectoryDataModule(DATA))
    assert_same(model, small().fit(DATA))


class Stream(IterableDataset):
    def __init__(self):
        self.passes = 0

    def __iter__(self):
        yield from SEGMENTS
        self.passes += 1


def test_choosing_the_ridge_takes_no_further_pass_and_the_tail_goes_back_in():
    stream, model = Stream(), small(ridge="auto")
    quiet_trainer().fit(model, DataLoader(stream, batch_size=2))
    assert stream.passes == 2  # The survey for scaling, and the accumulation.
    assert len(model.ridge_scores) > 5
    assert_same(model, small(ridge=model.fitted_ridge).fit(list(SEGMENTS)))


def test_persistent_workers_work():
    model = small()
    quiet_trainer().fit(model, DataLoader(SEGMENTS, batch_size=2, num_workers=1, persistent_workers=True))
    assert_same(model, small().fit(list(SEGMENTS)))


def test_the_chosen_ridge_does_not_depend_on_the_segments():
    data = DATA + 0.01 * noise(500, 2)
    model = small(ridge="auto")
    quiet_trainer().fit(model, TrajectoryDataModule(data, segment_length=13))
    assert model.ridge_scores == pytest.approx(small(ridge="auto").fit(data).ridge_scores)


def test_the_ridge_is_small_for_clean_data_and_large_for_scarce_noisy_data():
    clean = KARC("chebyshev", 6, 2, 2).fit(DATA[:150], DATA[150:])
    noisy = KARC("chebyshev", 6, 2, 2).fit(DATA[:150] + 0.05 * noise(150, 2), DATA[150:])
    assert clean.fitted_ridge < 1e-10 and noisy.fitted_ridge > 1e-2


def test_test_and_predict_use_a_checkpoint():
    data = TrajectoryDataModule(DATA, val=DATA[:200], test=henon(200, 0.2), horizon=30, steps_per_lyapunov_time=2.4)
    best = ModelCheckpoint(monitor="val/vpt_steps", mode="max")
    fitted = small()
    quiet_trainer(enable_checkpointing=True, callbacks=[best]).fit(fitted, data)
    (scores,) = quiet_trainer().test(small(), data, ckpt_path=best.best_model_path, verbose=False)
    assert scores["test/vpt_lyapunov"] == pytest.approx(scores["test/vpt_steps"] / 2.4)
    assert scores["test/vpt_steps_min"] < scores["test/vpt_steps"] < scores["test/vpt_steps_max"]
    (forecasts,) = quiet_trainer().predict(small(), data, ckpt_path=best.best_model_path)
    assert forecasts.shape == (20, 30, 2)
    np.testing.assert_allclose(forecasts[0], fitted.forecast(henon(2, 0.2), 30), atol=1e-6)


def test_scaling_never_sees_the_validation_data():
    model = small()
    quiet_trainer().fit(model, TrajectoryDataModule(DATA, val=100 * DATA))
    assert_same(model, small().fit(DATA))


def test_fit_writes_no_files():
    small().fit(DATA)
    assert list(Path().iterdir()) == []


def test_a_gradient_scaler_as_on_a_gpu_changes_nothing():
    series, model = np.sin(0.3 * np.arange(200)), KARC(ridge=1e-6)
    trainer = quiet_trainer(plugins=[MixedPrecision("16-mixed", "cpu", scaler=torch.amp.GradScaler("cpu"))])
    trainer.fit(model, TrajectoryDataModule(series, segment_length=50))
    assert trainer.global_step == trainer.num_training_batches
    np.testing.assert_allclose(model.forecast(series, 9), KARC(ridge=1e-6).fit(series).forecast(series, 9), atol=1e-8)
