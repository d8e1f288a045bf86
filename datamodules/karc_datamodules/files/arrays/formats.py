"""The arrays in each format. Nothing large is read here, except from MAT v5, which cannot be read in parts."""

import math
import pickle
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from karc_lightning.support import free_memory, refuse_if_larger, require

Key = tuple[slice, ...]
UNNAMED = "array"
_WELL_ATTRIBUTES = ("sample_varying", "time_varying", "dim_varying")


@dataclass(eq=False)
class StoredArray:
    """An array's description, and a picklable function that reads a box of it."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Key], np.ndarray]
    dimensions: tuple[str, ...] = ()  # the name of each axis, where the format has names
    attributes: dict[str, Any] = field(default_factory=dict)
    sliceable: bool = True  # whether `read` can fetch a part without loading the whole

    @classmethod
    def holding(cls, name: str, values: np.ndarray) -> "StoredArray":
        return cls(name, values.shape, values.dtype, values.__getitem__)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def leaf(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biufc"

    @property
    def is_vector(self) -> bool:
        return self.size > 1 and self.size == max(self.shape)

    def whole(self) -> np.ndarray:
        with damage_reported():
            return self.read(tuple(slice(None) for _ in self.shape))

    def load(self) -> None:
        """Read everything once, so that later reads are slices of memory."""
        check_fits_in_memory(self.size * self.dtype.itemsize, repr(self.name))
        self.read = self.whole().__getitem__
        self.sliceable = True

    def describe(self) -> str:
        sizes = [f"{name}={size}" for name, size in zip(self.dimensions, self.shape, strict=False)]
        return f"{self.name!r} ({', '.join(sizes) or ' x '.join(map(str, self.shape))})"


def check_fits_in_memory(size: int, what: str) -> None:
    fix = "Save it in a format that streams from disk: .npy, uncompressed .npz, MAT v7.3, HDF5, NetCDF or Zarr."
    refuse_if_larger(size, free_memory(), f"Loading {what}", fix)


@contextmanager
def damage_reported() -> Iterator[None]:
    """Turn whatever a format's library raises on a broken file into one message."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise ValueError(
            f"The file is cut short, damaged or not what its name says ({detail}). Copy or export it again."
        ) from error


def list_arrays(file: Path, kind: str) -> dict[str, StoredArray]:
    """The arrays in `file`, by name. The names of nested ones are paths, such as "grid/t"."""
    file = file.resolve()
    if kind == "pt":
        return {array.name: array for array in _nested(_load_torch(file), "")}
    listers = {"npy": _npy, "npz": _npz, "mat": _mat, "mat73": _mat73, "hdf5": _hdf5, "zarr": _zarr, "netcdf": _netcdf}
    with damage_reported():
        return {array.name: array for array in listers[kind](file)}


def _npy(file: Path) -> Iterator[StoredArray]:
    with file.open("rb") as stream:
        yield from _numpy_arrays(file, UNNAMED, stream, is_mapped=True)


def _npz(file: Path) -> Iterator[StoredArray]:
    with zipfile.ZipFile(file) as archive, file.open("rb") as stream:
        for member in (member for member in archive.infolist() if member.filename.endswith(".npy")):
            name, is_mapped = member.filename.removesuffix(".npy"), member.compress_type == zipfile.ZIP_STORED
            stream.seek(member.header_offset + 26)  # the lengths of the local header's name and extra field
            stream.seek(sum(struct.unpack("<HH", stream.read(4))), 1)
            with archive.open(member) as packed:
                yield from _numpy_arrays(file, name, stream if is_mapped else packed, is_mapped)


def _numpy_arrays(file: Path, name: str, stream: IO[bytes], is_mapped: bool) -> Iterator[StoredArray]:
    """Those under the .npy header at the position of `stream`."""
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    if dtype.hasobject:  # It can be named in a message, but never read.
        yield StoredArray(name, shape, np.dtype(object), np.empty(0).__getitem__, attributes={"pickled": True})
        return
    if is_mapped and file.stat().st_size < (needed := stream.tell() + math.prod(shape) * dtype.itemsize):
        raise EOFError(f"it has {file.stat().st_size:,} of {needed:,} bytes")
    mapping = (dtype, "r", stream.tell(), shape, "F" if fortran else "C") if is_mapped else None
    for column, label, kind in _columns(name, dtype):
        yield StoredArray(label, shape, kind, partial(_read_numpy, file, name, mapping, column), sliceable=is_mapped)


def _columns(name: str, dtype: np.dtype) -> list[tuple[str | None, str, np.dtype]]:
    """The fields of a structured array, each with the name that it goes by and its type; or the one plain array."""
    if not dtype.names:
        return [(None, name, dtype)]
    prefix = "" if name == UNNAMED else f"{name}/"
    return [(column, prefix + column, dtype[column]) for column in dtype.names if not dtype[column].shape]


def _read_numpy(file: Path, name: str, mapping: tuple | None, column: str | None, key: Key) -> np.ndarray:
    if mapping is None:
        with np.load(file, allow_pickle=False) as archive:
            return (archive[name][column] if column else archive[name])[key]
    # A fresh map for each read: the pages of a map that stays open count as the process's memory.
    mapped = np.memmap(file, *mapping)
    return np.array((mapped[column] if column else mapped)[key])


def _load_torch(file: Path) -> Any:
    import torch

    try:
        return torch.load(file, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(file))
    except (pickle.UnpicklingError, RuntimeError, EOFError, IndexError, KeyError) as error:
        raise ValueError(
            "The file is damaged, or holds Python objects other than tensors, which can run code when opened. "
            "Save a tensor, or a dict or list of tensors."
        ) from error


def _mat(file: Path) -> Iterator[StoredArray]:
    import scipy.io

    check_fits_in_memory(file.stat().st_size, file.name)
    contents = scipy.io.loadmat(file, appendmat=False, struct_as_record=False)
    yield from _nested({name: value for name, value in contents.items() if not name.startswith("__")}, "")


def _nested(value: Any, name: str) -> Iterator[StoredArray]:
    """The arrays in dicts, lists, MATLAB structs and cell arrays."""
    if hasattr(value, "_fieldnames"):
        value = {field: getattr(value, field) for field in value._fieldnames}
    elif isinstance(value, np.ndarray) and value.dtype == object:
        if value.size == 1:
            yield from _nested(value.item(), name)
            return
        value = list(value.ravel())
    elif hasattr(value, "detach"):
        tensor = value.detach().to_dense().resolve_conj()
        value = (tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor).numpy()
    elif isinstance(value, list | tuple) and value and all(isinstance(item, int | float) for item in value):
        value = np.asarray(value)
    if isinstance(value, np.ndarray):
        yield StoredArray.holding(name or UNNAMED, value)
    elif isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _nested(item, f"{name}/{key}" if name else str(key))


def _hdf5(file: Path) -> Iterator[StoredArray]:
    with require("h5py", "formats").File(file, "r") as root:
        is_netcdf = "_NCProperties" in root.attrs
        for dataset in [] if is_netcdf else _datasets(root):
            attributes = {key: dataset.attrs[key] for key in _WELL_ATTRIBUTES if key in dataset.attrs}
            for column, name, kind in _columns(dataset.name[1:], _plain_dtype(dataset.dtype)):
                read = partial(_read_hdf5, file, dataset.name, column)
                yield StoredArray(name, dataset.shape, _plain_dtype(kind), read, _hdf5_dimensions(dataset), attributes)
    if is_netcdf:
        yield from _netcdf(file)


def _mat73(file: Path) -> Iterator[StoredArray]:
    with require("h5py", "formats").File(file, "r") as root:
        found = [(dataset.name[1:], dataset) for dataset in _datasets(root) if not dataset.name.startswith("/#")]
        for name, dataset in found:
            if dataset.attrs.get("MATLAB_class") == b"cell":
                cells = [root[reference] for reference in dataset[()].ravel()]
                found += [(f"{name}/{index}", cell) for index, cell in enumerate(cells) if hasattr(cell, "dtype")]
            elif dataset.attrs.get("MATLAB_class") != b"char" and not (
                dataset.attrs.keys() & {"MATLAB_empty", "MATLAB_object_decode"}
            ):
                read = partial(_read_reversed, file, dataset.name)
                yield StoredArray(name, dataset.shape[::-1], _plain_dtype(dataset.dtype), read)


def _datasets(root: Any) -> list[Any]:
    found: list[Any] = []
    root.visititems(lambda _, item: found.append(item) if getattr(item, "shape", None) else None)
    return found


def _hdf5_dimensions(dataset: Any) -> tuple[str, ...]:
    names = tuple(axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "") for axis in dataset.dims)
    return tuple(name or f"axis {index}" for index, name in enumerate(names)) if any(names) else ()


def _plain_dtype(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype["real"], np.complex64) if dtype.names == ("real", "imag") else dtype


def _read_hdf5(file: Path, name: str, column: str | None, key: Key) -> np.ndarray:
    with require("h5py", "formats").File(file, "r") as root:
        values = root[name][key]
    if values.dtype.names == ("real", "imag"):
        return values["real"] + 1j * values["imag"]
    return values[column] if column else values


def _read_reversed(file: Path, name: str, key: Key) -> np.ndarray:
    return _read_hdf5(file, name, None, key[::-1]).T


def _netcdf(file: Path) -> Iterator[StoredArray]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")  # harmless, and raised by importing it
        default_fills = require("netCDF4", "formats").default_fillvals
    yield from _labelled(file, default_fills, engine="netcdf4")


def _zarr(file: Path) -> Iterator[StoredArray]:
    zarr = require("zarr", "formats")
    root = zarr.open(file, mode="r")
    members = [(UNNAMED, root)] if isinstance(root, zarr.Array) else sorted(root.members(max_depth=None))
    arrays = {name: array for name, array in members if isinstance(array, zarr.Array) and array.shape}
    dimensions = {
        name: tuple(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ()))
        for name, array in arrays.items()
    }
    if UNNAMED not in arrays and arrays and all(dimensions.values()):
        yield from _labelled(file, {}, engine="zarr", consolidated=False)
        return
    for name, array in arrays.items():
        yield StoredArray(name, array.shape, array.dtype, array.__getitem__, dimensions[name])


def _labelled(file: Path, default_fills: Mapping[str, Any], **settings: Any) -> Iterator[StoredArray]:
    """Through xarray, which applies the CF conventions: fill values, packing and calendars."""
    xarray = require("xarray", "formats")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        try:
            groups = xarray.open_groups(file, cache=False, decode_timedelta=False, **settings)
        except ValueError:  # units such as "months since 1960" have no dates; their numbers serve as well
            groups = xarray.open_groups(file, cache=False, decode_times=False, decode_timedelta=False, **settings)
    # Each decoder is named, because open_groups ignores decode_cf=False.
    undecoded = dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta"), False)
    packed = xarray.open_groups(file, cache=False, **undecoded, **settings)
    for path, group in groups.items():
        group.close()
        packed[path].close()
        bounds = {variable.attrs.get("bounds") for variable in group.variables.values()}
        for name, variable in group.variables.items():
            if name not in bounds and variable.shape:
                attributes = {"coordinate": name in group.coords, "axis": variable.attrs.get("axis")}
                label = f"{path}/{name}".lstrip("/")
                read = partial(_read_labelled, group, name)
                if name not in group.coords and variable.dtype.kind in "iuf":
                    read = partial(_read_valid, group, packed[path], name, default_fills)
                yield StoredArray(label, variable.shape, variable.dtype, read, variable.dims, attributes)


def _read_labelled(group: Any, name: str, key: Key) -> np.ndarray:
    with group:  # xarray opens a closed file again when it is read
        return np.asarray(group.variables[name][key].values)


def _read_valid(group: Any, packed: Any, name: str, default_fills: Mapping[str, Any], key: Key) -> np.ndarray:
    """With NaN for the missing values that xarray lets through: those outside the valid range, and the default fill."""
    values, variable = _read_labelled(group, name, key), packed.variables[name]
    attributes, stored = variable.attrs, variable.dtype
    is_unsigned = stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
    dtype = np.dtype(f"u{stored.itemsize}") if is_unsigned else stored
    bounds = list(np.ravel(attributes.get("valid_range", ())))
    if len(bounds) != 2:
        bounds = [attributes.get("valid_min"), attributes.get("valid_max")]

    def convert(bound: Any, default: float) -> Any:
        given = np.asarray(bound)
        if given.size != 1 or given.dtype.kind not in "iuf":
            return default
        if given.dtype.kind == "f" and dtype.kind != "f":
            # Against the convention, many files give the range of packed integers in unpacked units.
            return np.round((given.item() - attributes.get("add_offset", 0)) / attributes.get("scale_factor", 1))
        return given.astype(dtype).item() if dtype.kind == "f" or given.dtype == stored else given.item()

    bounds = sorted([convert(bounds[0], -np.inf), convert(bounds[1], np.inf)])
    # Bytes have no default fill, since every value may be needed.
    has_default = "_FillValue" not in attributes and stored.itemsize > 1 and not is_unsigned
    fill = default_fills.get(stored.str[1:]) if has_default else None
    if fill is None and np.isinf(bounds).all():
        return values
    raw = _read_labelled(packed, name, key).astype(dtype, copy=False)
    missing = (raw < bounds[0]) | (raw > bounds[1]) | (fill is not None and raw == dtype.type(fill))
    return np.where(missing, np.nan, values) if missing.any() else values
