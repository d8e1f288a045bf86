"""A fit from a file equals the fit from the same array in memory."""

import h5py
import numpy as np
import pytest
import torch
from lightning import Trainer

from karc_datamodules import FileDataModule
from karc_lightning import KARC

TIMES = np.arange(500) * 0.2
WAVES = np.stack([np.sin(TIMES), np.cos(0.7 * TIMES)], axis=1)


def model():
    return KARC(basis="chebyshev", n_basis=2, delays=3, order=1, ridge=1e-6)


def trainer():
    return Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False)


@pytest.mark.parametrize("stream", [False, True])
def test_a_fit_from_a_file_equals_the_fit_from_its_first_part(tmp_path, stream):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"], file["t"] = WAVES.T, TIMES
    data = FileDataModule(tmp_path / "a.h5", reading={"stream": stream}, segment_length=64, horizon=10)
    fitted = model()
    trainer().fit(fitted, data)
    torch.testing.assert_close(fitted.forecast(WAVES, 20), model().fit(WAVES[:400]).forecast(WAVES, 20))
    np.testing.assert_array_equal(data.splits.val[0], WAVES[400:450])
    np.testing.assert_array_equal(data.splits.test[0], WAVES[450:])
    assert trainer().test(fitted, data, verbose=False)[0]["test/nrmse"] < 1e-3


def test_many_trajectories_are_held_out_whole(tmp_path):
    runs = WAVES.reshape(10, 50, 2)
    np.save(tmp_path / "a.npy", runs)
    splits = FileDataModule(tmp_path / "a.npy", reading={"trajectory_axis": 0}, test_fraction=0.2).splits
    for part, expected in zip(splits, (runs[:7], runs[7:8], runs[8:]), strict=True):
        np.testing.assert_array_equal(part, expected)


def test_no_window_crosses_a_gap_and_slivers_are_named(tmp_path):
    holed = WAVES.copy()
    holed[[100, 103]] = np.nan
    np.save(tmp_path / "a.npy", holed)
    fitted = model()
    data = FileDataModule(tmp_path / "a.npy", reading={"gaps": "split"}, val_fraction=0, test_fraction=0)
    with pytest.warns(UserWarning, match="Left out 1 of the 3 training pieces"):
        trainer().fit(fitted, data)
    expected = model().fit([WAVES[:100], WAVES[104:]])
    torch.testing.assert_close(fitted.forecast(WAVES, 20), expected.forecast(WAVES, 20))
    with pytest.raises(ValueError, match="test_fraction"):
        data.test_dataloader()


def test_the_fractions_must_leave_training_data():
    with pytest.raises(ValueError, match="nothing to train on"):
        FileDataModule("a.npy", val_fraction=0.5, test_fraction=0.5)
