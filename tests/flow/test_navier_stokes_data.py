import h5py
import numpy as np
import pytest
import scipy.io
import torch

from karc_datamodules import NavierStokesDataModule

SMALL = {"n_train": 5, "n_val": 2, "n_test": 3, "lead_in": 2, "horizon": 3, "resolution": 8}


def test_splits_are_disjoint_and_each_held_out_trajectory_is_one_rollout(tmp_path):
    data = NavierStokesDataModule(**SMALL, cache_dir=tmp_path)
    assert [len(split) for split in data.splits] == [5, 2, 3]
    assert len({one.tobytes() for split in data.splits for one in split}) == 10
    for split in ("val", "test"):
        for history in (1, 2):
            states = torch.cat([batch["states"] for batch in data.rollout_loader(split, history)])
            np.testing.assert_array_equal(states, np.stack(getattr(data.splits, split))[:, 2 - history :])


def test_only_missing_or_damaged_shards_are_simulated_and_more_training_data_keeps_the_test_set(tmp_path):
    first = NavierStokesDataModule(**SMALL, cache_dir=tmp_path).splits
    kept, damaged = sorted(tmp_path.rglob("*.npz"))
    written = kept.stat().st_mtime_ns
    damaged.write_bytes(damaged.read_bytes()[:200])
    with pytest.warns(UserWarning, match="truncated"):
        second = NavierStokesDataModule(**SMALL | {"n_train": 15}, cache_dir=tmp_path).splits
    assert kept.stat().st_mtime_ns == written
    assert len(list(tmp_path.rglob("*.npz"))) == 3
    np.testing.assert_array_equal(first.test, second.test)
    np.testing.assert_array_equal(first.train, second.train[:5])


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"viscosity": 0.01}, {"solver_resolution": 12}, {"initial_variance": 9}]
)
def test_each_setting_reaches_the_simulation(tmp_path, change):
    plain, changed = (NavierStokesDataModule(**SMALL, **extra, cache_dir=tmp_path).splits for extra in ({}, change))
    assert plain.test[0].shape == changed.test[0].shape == (5, 8, 8)
    assert abs(plain.test[0] - changed.test[0]).max() > 1e-3


def write_mat(path, solution, version):
    arrays = {"u": solution, "a": solution[..., 0], "t": np.arange(1.0, solution.shape[-1] + 1)[None]}
    if version == "5":
        scipy.io.savemat(path, arrays)
        return
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = values.T
            file[name].attrs["MATLAB_class"] = np.bytes_("single" if values.dtype == np.float32 else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_reads_the_fno_files(tmp_path, version):
    solution = np.random.default_rng(0).normal(size=(12, 16, 16, 7)).astype(np.float32)
    write_mat(tmp_path / "flow.mat", solution, version)
    data = NavierStokesDataModule(**SMALL, path=tmp_path / "flow.mat")
    expected = solution.transpose(0, 3, 1, 2)[:, :5, ::2, ::2]
    for found, rows in zip(data.splits, (slice(5), slice(7, 9), slice(9, 12)), strict=True):
        np.testing.assert_array_equal(found, expected[rows])
    frames = torch.tensor(expected[0])
    assert data.augment(frames, np.random.default_rng(0)) is frames
    for change, message in (
        ({"n_train": 9}, "12 trajectories"),
        ({"horizon": 9}, "7 frames"),
        ({"resolution": 12}, "thin"),
    ):
        with pytest.raises(ValueError, match=message):
            NavierStokesDataModule(**SMALL | change, path=tmp_path / "flow.mat").load()


def test_bad_settings_are_refused_at_once():
    with pytest.raises(ValueError, match="solver_resolution"):
        NavierStokesDataModule(solver_resolution=32)
    with pytest.raises(ValueError, match="augment=False"):
        NavierStokesDataModule(resolution=30)
    with pytest.raises(MemoryError, match="n_train"):
        NavierStokesDataModule(n_train=10**9).load()
    with pytest.raises(MemoryError, match="solver_resolution"):
        NavierStokesDataModule(**SMALL, solver_resolution=10**6).load()
