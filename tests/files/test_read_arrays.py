"""Every array format and layout, in memory and from disk, against the array that was saved."""

import pickle
import sys
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
import xarray as xr
import zarr

from karc_datamodules.files import DiskTrajectory, read_file

FIELD = np.random.default_rng(0).normal(size=(30, 6, 5))
SAMPLES = np.random.default_rng(1).normal(size=(3, 20, 4, 4))
TIMES = np.arange(30) * 0.5


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values


def save_mat73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            values = np.atleast_2d(values).T
            if values.dtype.kind == "c":
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file.create_dataset(name, data=values, compression="gzip").attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_zarr(path, arrays):
    group = zarr.open_group(path, mode="w")
    for name, values in arrays.items():
        group.create_array(name, data=np.ascontiguousarray(values))


SAVERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.pt": lambda path, arrays: torch.save({name: torch.tensor(values) for name, values in arrays.items()}, path),
    "v5.mat": scipy.io.savemat,
    "v73.mat": save_mat73,
    "a.h5": save_hdf5,
    "a.zarr": save_zarr,
}


@pytest.fixture(params=[False, True], ids=["memory", "disk"])
def stream(request):
    return request.param


@pytest.fixture
def read(tmp_path, stream):
    def read(name, arrays, **options):
        SAVERS[name](tmp_path / name, arrays)
        return read_file(tmp_path / name, stream=stream, **options)

    return read


def assert_holds(recording, *expected):
    assert len(recording.trajectories) == len(expected)
    for found, wanted in zip(recording.trajectories, expected, strict=True):
        np.testing.assert_array_equal(np.asarray(found), np.asarray(wanted, dtype=float), strict=True)


@pytest.mark.parametrize("name", SAVERS)
def test_a_time_vector_of_matching_length_finds_the_axis(read, name):
    recording = read(name, {"usol": np.moveaxis(FIELD, 0, -1), "x": np.linspace(0, 1, 6), "tt": TIMES})
    assert_holds(pickle.loads(pickle.dumps(recording)), FIELD)
    assert recording.timelines[0].future(2).tolist() == [15, 15.5]
    assert recording.notes == ["Read 'usol' (6 x 5 x 30) with time along axis 2, which is as long as 'tt'."]


@pytest.mark.parametrize("name", ["a.npz", "v5.mat", "v73.mat", "a.h5"])
def test_integers_and_nearly_real_complex_arrays_are_ordinary(read, name):
    counts = (FIELD * 10).astype(np.int16)
    assert_holds(read(name, {"u": counts, "t": TIMES}), counts)
    assert_holds(read(name, {"u": FIELD + 1e-13j, "t": TIMES}), FIELD)
    with pytest.raises(ValueError, match="'u' is complex"):
        read(name, {"u": FIELD + 0.1j, "t": TIMES})


@pytest.mark.parametrize("values", [FIELD, np.asfortranarray(FIELD), FIELD.astype(">f4"), FIELD[:, 0, 0], FIELD > 0])
def test_a_bare_array_is_time_first(tmp_path, stream, values):
    np.save(tmp_path / "a.npy", values)
    recording = read_file(tmp_path / "a.npy", stream=stream)
    assert_holds(recording, values)
    assert (recording.names, recording.timelines) == ([], [None])


def test_a_structured_array_is_a_table(tmp_path, stream):
    dates = np.arange("2020-01", "2022-07", dtype="datetime64[M]")
    np.save(tmp_path / "a.npy", np.rec.fromarrays([dates, *FIELD[:, 0, :2].T], names="when,a,b"))
    recording = read_file(tmp_path / "a.npy", stream=stream)
    assert_holds(recording, FIELD[:, 0, :2])
    assert recording.timelines[0].future(1)[0] == np.datetime64("2022-07")


@pytest.mark.parametrize(
    ("name", "arrays", "message", "options", "expected"),
    [
        ("a.npz", {"u": FIELD[:, :3, 0].T}, r"--time-axis 0 \(3 frames\) or --time-axis 1", {"time_axis": 1}, 0),
        ("v5.mat", {"u": FIELD[:, :, 0]}, "which axis", {"time_axis": 0}, 1),
        ("a.h5", {"u": FIELD, "v": -FIELD}, r"'u' \(30 x 6 x 5\), 'v'.*--variable", {"variable": ["u", "v"]}, 2),
        ("a.h5", {"u": FIELD[:6], "t": TIMES[:6]}, r"--time-axis 0 .* or --time-axis 1", {"time_axis": 0}, 3),
    ],
)
def test_where_the_file_does_not_tell_the_choices_are_listed(read, name, arrays, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read(name, arrays)
    results = [FIELD[:, :3, 0], FIELD[:, :, 0], np.stack([FIELD, -FIELD], axis=1), FIELD[:6]]
    assert_holds(read(name, arrays, **options), results[expected])


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])
def test_the_fno_layout(read, name):
    square = SAMPLES[:, :4]  # as many times as grid points, so that only the layout can tell
    recording = read(name, {"a": square[:, 0], "u": np.moveaxis(square, 1, -1), "t": np.arange(1.0, 5)})
    assert_holds(recording, *square)
    assert recording.labels == ["0", "1", "2"]


def test_the_pdebench_layouts(read):
    times = np.arange(21, dtype=np.float32) / 100
    recording = read("a.h5", {"tensor": SAMPLES[..., 0], "x-coordinate": np.arange(4.0), "t-coordinate": times})
    assert_holds(recording, *SAMPLES[..., 0])
    assert recording.timelines[0].future(1) == pytest.approx([0.2])

    fields = {"Vx": 2 * SAMPLES, "density": SAMPLES, "pressure": -SAMPLES, "t-coordinate": times}
    recording = read("a.h5", fields)
    assert_holds(recording, *np.stack([SAMPLES, -SAMPLES, 2 * SAMPLES], axis=2))
    assert recording.names == ["density", "pressure", "Vx"]
    assert_holds(read("a.h5", fields, variable="pressure"), *-SAMPLES)

    groups = {}
    for index, sample in enumerate(SAMPLES):
        groups[f"{index:04}/data"] = np.stack([sample, -sample], axis=-1)
        groups |= {f"{index:04}/grid/{axis}": times[: 20 if axis == "t" else 4] for axis in "xyt"}
    assert_holds(read("a.h5", groups), *np.stack([SAMPLES, -SAMPLES], axis=2))


def test_the_well_layout(tmp_path, stream):
    velocity = np.stack([2 * SAMPLES, 3 * SAMPLES], axis=-1)
    stress = np.stack([velocity + 1, velocity + 2], axis=-2)
    arrays = {"t0_fields/density": SAMPLES, "t0_fields/forcing": SAMPLES[0], "t0_fields/walls": SAMPLES[:, 0]}
    arrays |= {"t1_fields/velocity": velocity, "t2_fields/stress": stress, "dimensions/time": TIMES[:20]}
    save_hdf5(tmp_path / "a.hdf5", arrays)
    with h5py.File(tmp_path / "a.hdf5", "r+") as file:
        file["t0_fields/forcing"].attrs["sample_varying"] = False
        file["t0_fields/walls"].attrs["time_varying"] = False
    recording = read_file(tmp_path / "a.hdf5", stream=stream)
    channels = [SAMPLES, SAMPLES[[0, 0, 0]], 2 * SAMPLES, 3 * SAMPLES]
    channels += [2 * SAMPLES + 1, 3 * SAMPLES + 1, 2 * SAMPLES + 2, 3 * SAMPLES + 2]
    assert_holds(recording, *np.stack(channels, axis=2))
    assert recording.names[:4] == ["density", "forcing", "velocity[0]", "velocity[1]"]
    assert "'walls': constant in time" in recording.notes[1]


def test_pdebenchs_incompressible_layout(read):
    velocity, times = np.stack([SAMPLES, -SAMPLES], axis=-1), np.tile(TIMES[:20], (3, 1))
    arrays = {"velocity": velocity, "particles": 2 * SAMPLES[..., None], "force": velocity[:, 0], "t": times}
    recording = read("a.h5", arrays)
    assert_holds(recording, *np.stack([SAMPLES, -SAMPLES, 2 * SAMPLES], axis=2))
    assert recording.names == ["velocity[0]", "velocity[1]", "particles"]
    assert recording.timelines[2].future(1).tolist() == [10]
    assert "'force'" in recording.notes[1]
    assert_holds(read("a.h5", arrays, variable="particles"), *2 * SAMPLES)


@pytest.mark.parametrize(("width", "constant"), [(4, 0), (4, 1), (3, 0), (3, 1)])
def test_the_wells_flat_tensors_and_dropped_axes(tmp_path, stream, width, constant):
    density = SAMPLES[:, :, :width]
    profile = density.take(0, axis=2 + constant)
    stress = np.stack([density + component for component in range(4)], axis=-1)
    arrays = {"t0_fields/density": density, "t0_fields/profile": profile, "t2_fields/stress": stress}
    save_hdf5(tmp_path / "a.hdf5", arrays | {"dimensions/time": TIMES[:20]})
    if width == 4:  # on a square grid the sizes do not tell which axis was dropped
        with pytest.raises(ValueError, match="differ in shape"):
            read_file(tmp_path / "a.hdf5", stream=stream)
        with h5py.File(tmp_path / "a.hdf5", "r+") as file:
            file["t0_fields/profile"].attrs["dim_varying"] = [axis != constant for axis in range(2)]
    channels = [density, np.broadcast_to(np.expand_dims(profile, 2 + constant), density.shape)]
    channels += [density + component for component in range(4)]
    assert_holds(read_file(tmp_path / "a.hdf5", stream=stream), *np.stack(channels, axis=2))


def test_lists_and_cells_are_several_trajectories(tmp_path):
    runs = [FIELD[:, :2, 0], FIELD[:20, :2, 1]]
    torch.save([torch.tensor(run) for run in runs], tmp_path / "a.pt")
    cells = np.empty(2, dtype=object)
    cells[:] = runs
    scipy.io.savemat(tmp_path / "a.mat", {"runs": cells})
    np.savez(tmp_path / "a.npz", **{"0": runs[0], "1": runs[1]})
    for name in ("a.pt", "a.mat", "a.npz"):
        assert_holds(read_file(tmp_path / name), *runs)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT", 2, 3])
def test_named_dimensions_dates_packing_and_land(tmp_path, stream, kind):
    values = np.round(SAMPLES, 2)
    values[..., 0, :2] = np.nan
    dates = pd.date_range("2000-01-01", periods=20, freq="MS")
    variables = {"sst": (("member", "time", "lat", "lon"), values), "depth": (("lat", "lon"), SAMPLES[0, 0])}
    data = xr.Dataset(variables, {"time": dates, "lat": np.arange(4.0)}).transpose("lat", "time", "member", "lon")
    encoding = {"sst": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32000}}
    if isinstance(kind, int):
        data.to_zarr(tmp_path / "a", zarr_format=kind, encoding=encoding, consolidated=False)
    else:
        data.to_netcdf(tmp_path / "a", format=kind, encoding=encoding)
    recording = pickle.loads(pickle.dumps(read_file(tmp_path / "a", stream=stream)))
    assert recording.state_shape == (14,)
    np.testing.assert_allclose(recording.restore(np.array(recording.trajectories)), values, atol=1e-6)
    assert recording.timelines[2].future(1)[0] == np.datetime64("2001-09-01")


PACKING = {"scale_factor": 0.5, "add_offset": 100.0}


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize(
    ("dtype", "attributes", "stored", "expected"),
    [
        ("f4", {"valid_min": 0.0}, [0, -0.5, 4], [0, 2, 4]),
        ("f4", {"valid_max": 0.1}, [0.1, 0.2, 0.1], np.float32([0.1, 0.1, 0.1])),
        ("i2", {"valid_range": np.int16([0, 8]), **PACKING}, [0, 9, 8], [100, 102, 104]),
        ("i2", {"valid_range": np.float32([100, 104]), **PACKING}, [0, 9, 8], [100, 102, 104]),
        ("i2", PACKING, [0, -32767, 8], [100, 102, 104]),
        ("i2", {"_FillValue": np.int16(5), **PACKING}, [0, -32767, 8], [100, -16283.5, 104]),
        ("u2", {}, [0, 65535, 60000], [0, 30000, 60000]),
        ("u1", {}, [0, 255, 8], [0, 255, 8]),
        ("i1", {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [0, -5, -6], [0, 125, 250]),
    ],
)
def test_netcdf_valid_ranges_and_default_fills(tmp_path, stream, dtype, attributes, stored, expected):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        variable = file.createVariable("v", dtype, ("time",), fill_value=attributes.get("_FillValue"))
        variable.set_auto_maskandscale(False)
        variable.setncatts({name: value for name, value in attributes.items() if name != "_FillValue"})
        variable[:] = np.array(stored, dtype)
    assert_holds(pickle.loads(pickle.dumps(read_file(tmp_path / "a.nc", stream=stream, gaps="interpolate"))), expected)


def test_a_climate_models_calendar(tmp_path):
    dates = xr.date_range("2001-01-01", periods=30, freq="MS", calendar="noleap", use_cftime=True)
    xr.Dataset({"u": (("time", "y", "x"), FIELD)}, {"time": dates}).to_netcdf(tmp_path / "a.nc")
    assert read_file(tmp_path / "a.nc").timelines[0].future(1)[0] == np.datetime64("2003-07-01")


@pytest.mark.parametrize("hole", [np.nan, -9999.0])
def test_holes_in_an_array(read, hole):
    values = FIELD.copy()
    values[10] = hole
    arrays = {"u": values[::-1], "t": TIMES[::-1]}
    with pytest.raises(ValueError, match=r"frame 19.*--gaps"):
        np.asarray(read("a.h5", arrays).trajectories[0])
    assert_holds(read("a.h5", arrays, gaps="split"), FIELD[:10], FIELD[11:])
    values[10] = (FIELD[9] + FIELD[11]) / 2
    expected, values[10] = values.copy(), hole
    np.testing.assert_allclose(read("a.h5", arrays, gaps="interpolate").trajectories[0], expected)


@pytest.mark.parametrize("name", [*list(SAVERS)[:-1], "a.npy"])
def test_a_truncated_file_is_named(tmp_path, name):
    path = tmp_path / name
    SAVERS.get(name, lambda path, arrays: np.save(path, FIELD))(path, {"u": FIELD, "t": TIMES})
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match=f"{name}: .*(cut short|damaged)"):
        read_file(path)


class Marker:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_nothing_is_unpickled(tmp_path):
    marker = Marker(tmp_path / "opened")
    np.save(tmp_path / "a.npy", np.array([marker, marker]))
    np.savez_compressed(tmp_path / "a.npz", u=np.array([marker, marker]))
    torch.save({"u": marker}, tmp_path / "a.pt")
    for name in ("a.npy", "a.npz", "a.pt"):
        with pytest.raises(ValueError, match="can run code"):
            read_file(tmp_path / name)
    assert not marker.path.exists()


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    save_hdf5(tmp_path / "a.h5", {"u": FIELD})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"pip install .*\[formats\]"):
        read_file(tmp_path / "a.h5")


@pytest.mark.parametrize("name", ["a.npy", "a.h5"])
def test_a_file_larger_than_memory_opens_and_slices(tmp_path, name):
    shape, tail = (100_000_000, 64), FIELD.reshape(-1)[:640].reshape(10, 64)  # 51 GB, sparse on disk
    if name == "a.npy":
        if sys.platform == "win32":
            pytest.skip("files are not sparse")
        np.lib.format.open_memmap(tmp_path / name, "w+", float, shape)[-10:] = tail
    else:
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("u", shape, float, chunks=(1000, 64))[-10:] = tail
    tracemalloc.start()
    (frames,) = read_file(tmp_path / name).trajectories
    np.testing.assert_array_equal(frames[-10:], tail)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (tmp_path / name).unlink()
    assert isinstance(frames, DiskTrajectory)
    assert frames.shape == shape
    assert peak < 100e6
