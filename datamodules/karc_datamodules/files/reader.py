"""One entry point for every format."""

import dataclasses
import os
import re
import zipfile
from pathlib import Path
from typing import Any

from karc_datamodules.files.arrays.assembly import read_arrays
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import Recording
from karc_datamodules.files.tables.table import read_table
from karc_lightning.support import choice, suggestion

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SUFFIXES = {
    "npy": (".npy",),
    "npz": (".npz",),
    "pt": (".pt", ".pth"),
    "mat": (".mat",),
    "hdf5": (".h5", ".hdf5"),
    "netcdf": (".nc", ".nc4", ".cdf"),
    "xlsx": (".xlsx", ".xlsm"),
    "parquet": (".parquet",),
    "edf": (".edf", ".bdf"),
    "tdms": (".tdms",),
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "It is an old-style (.xls) or password-protected workbook. Save it as .xlsx or CSV.",
    b"\x80": "It is a Python pickle, which can run code when opened. Save the data as .npy or CSV.",
}
_TABLE_OPTIONS = (
    "trajectory_column",
    "sheet",
    "header_line",
    "encoding",
    "delimiter",
    "decimal",
    "year_by_month",
    "inputs",
)
_ARRAY_OPTIONS = ("trajectory_axis",)


def read_file(path: str | os.PathLike[str], **options: Any) -> Recording:
    """Read a table or a file of arrays as evenly sampled float64 trajectories, time first.

    It reads CSV, TSV, whitespace tables, EPW, xlsx, Parquet, EDF, TDMS, .npy, .npz, .pt, MAT, HDF5, NetCDF and Zarr.
    What it chose is in the result's `notes`. Where the file is ambiguous or incomplete, a ValueError names the option
    that settles it.

    Args:
        path: The file, or a Zarr folder.
        **options: The fields of `karc_datamodules.files.options.ReadOptions`, such as `variable="u"`, `time_axis=1`
            or `gaps="interpolate"`.

    Examples:
        >>> _ = Path("river.csv").write_text("day,height\\n1,2.5\\n2,\\n3,1.5\\n")
        >>> read_file("river.csv", gaps="interpolate").trajectories[0].tolist()
        [[2.5], [2.0], [1.5]]
    """
    for name in options:
        choice("reading option", name, [field.name for field in dataclasses.fields(ReadOptions)])
    settings = ReadOptions(**options)
    file = Path(path).expanduser()
    if not file.exists():
        neighbours = [other.name for other in file.parent.iterdir()] if file.parent.is_dir() else []
        raise FileNotFoundError(f"There is no file {file}.{suggestion(file.name, neighbours)}")
    try:
        kind = _detect_format(file)
        is_table = kind in ("text", "xlsx", "parquet", "edf", "tdms")
        for name in _ARRAY_OPTIONS if is_table else _TABLE_OPTIONS:
            if getattr(settings, name) != getattr(ReadOptions, name):
                flag = "input" if name == "inputs" else name.replace("_", "-")
                raise ValueError(f"--{flag} is for {'arrays' if is_table else 'tables'}. Leave it out.")
        recording = read_table(file, kind, settings) if is_table else read_arrays(file, kind, settings)
    except ValueError as error:
        named = ValueError(f"{file.name}: {error}")
        if " --" in str(error):
            named.add_note("In Python, each flag is a keyword of read_file: --time-axis 1 is time_axis=1.")
        raise named from error.__cause__
    recording.notes = list(dict.fromkeys(recording.notes))
    return recording


def _detect_format(file: Path) -> str:
    """The format by the file's first bytes, since suffixes lie; by its suffix where they say nothing."""
    if file.is_dir():
        if any((file / marker).exists() for marker in ("zarr.json", ".zgroup", ".zarray")):
            return "zarr"
        raise ValueError("This is a folder, and not a Zarr store. Name a file in it.")
    if not file.is_file():
        raise ValueError("This is a pipe or a device. Save the data to a file first.")
    with file.open("rb") as stream:
        head = stream.read(520)
    by_suffix = next((kind for kind, suffixes in _SUFFIXES.items() if file.suffix.lower() in suffixes), "text")
    if not head:
        raise ValueError("The file is empty. Export it again.")
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"PAR1\x15"):  # with a Thrift field, since a column may be named PAR1
        return "parquet"
    if head.startswith(b"MATLAB ") and b"MAT-file" in head[:30]:
        return "mat73" if head[512:] == _HDF5 else "mat"
    if head.startswith(b"TDSm") or re.match(rb"(0 {7}|\xffBIOSEMI).{160}(\d\d\.\d\d\.\d\d){2}", head):
        return "tdms" if head.startswith(b"TDSm") else "edf"
    if head.startswith(_HDF5):
        return "netcdf" if by_suffix == "netcdf" else "hdf5"
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return "netcdf"
    if head.startswith(b"PK\x03\x04"):
        return _detect_archive(file)
    for magic, advice in _UNSUPPORTED.items():
        if head.startswith(magic) and by_suffix != "pt":
            raise ValueError(advice)
    return by_suffix


def _detect_archive(file: Path) -> str:
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.namelist()
    except zipfile.BadZipFile as error:
        raise ValueError("The file is cut short or damaged. Copy or export it again.") from error
    for kind, ending in (("xlsx", "xl/workbook.xml"), ("pt", "/data.pkl"), ("npz", ".npy")):
        if any(member.endswith(ending) for member in members):
            return kind
    raise ValueError("This archive is no .xlsx, .npz or .pt file. Unpack it, or save a spreadsheet as .xlsx or CSV.")
