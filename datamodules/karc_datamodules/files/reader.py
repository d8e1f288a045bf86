"""One entry point for every format."""

import os
import re
import zipfile
from pathlib import Path
from typing import Any

from karc_datamodules.files.arrays.assembly import read_arrays
from karc_datamodules.files.arrays.formats import damage_reported
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import Recording
from karc_datamodules.files.tables.formats import read_table
from karc_datamodules.files.tables.table import record_table
from karc_lightning.support import choice, suggestion

# The first bytes of each format, and its suffixes.
_FORMATS: dict[str, tuple] = {
    "npy": (rb"\x93NUMPY", ".npy"),
    "parquet": (rb"PAR1\x15", ".parquet"),  # with a Thrift field, since a column may be named PAR1
    "mat73": (rb"(?=MATLAB .{0,15}MAT-file).{512}\x89HDF",),
    "mat": (rb"MATLAB .{0,15}MAT-file", ".mat"),
    "tdms": (rb"TDSm", ".tdms"),
    "edf": (rb"(0 {7}|\xffBIOSEMI)[^\n]{160}(\d\d\.\d\d\.\d\d){2}", ".edf", ".bdf"),
    "hdf5": (rb"\x89HDF\r\n\x1a\n", ".h5", ".hdf5"),
    "netcdf": (rb"CDF[\x01\x02\x05]", ".nc", ".nc4", ".cdf"),
    "xlsx": (rb"PK\x03\x04", ".xlsx", ".xlsm"),
    "pt": (rb"PK\x03\x04", ".pt", ".pth"),
    "npz": (rb"PK\x03\x04", ".npz"),
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "It is an old-style (.xls) or password-protected workbook. Save it as .xlsx or CSV.",
    b"\x80": "It is a Python pickle, which can run code when opened. Save the data as .npy or CSV.",
}
_GRID_OPTIONS = ("sheet", "header_line", "encoding", "delimiter")
_TABLE_OPTIONS = ("trajectory_column", *_GRID_OPTIONS, "decimal", "year_by_month", "inputs")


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
        choice("reading option", name, ReadOptions.__dataclass_fields__)
    settings = ReadOptions(**options)
    file = Path(path).expanduser()
    if not file.exists():
        neighbours = [other.name for other in file.parent.iterdir()] if file.parent.is_dir() else []
        raise FileNotFoundError(f"There is no file {file}.{suggestion(file.name, neighbours)}")
    try:
        kind = _detect_format(file)
        is_table = kind in ("text", "xlsx", "parquet", "edf", "tdms")
        unfit = {"trajectory_axis": "for arrays"} if is_table else dict.fromkeys(_TABLE_OPTIONS, "for tables")
        if kind in ("parquet", "edf", "tdms"):
            unfit |= dict.fromkeys(("time_axis", *_GRID_OPTIONS), "not for Parquet, EDF or TDMS files")
        for name, use in unfit.items():
            if getattr(settings, name) != getattr(ReadOptions, name):
                raise ValueError(f"--{'input' if name == 'inputs' else name.replace('_', '-')} is {use}. Leave it out.")
        if is_table:
            notes: list[str] = []
            recording = record_table(file, read_table(file, kind, settings, notes), settings, notes)
        else:
            recording = read_arrays(file, kind, settings)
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
    if not head:
        raise ValueError("The file is empty. Export it again.")
    if head.startswith(b"PK\x03\x04"):
        return _detect_archive(file)
    by_suffix = next((kind for kind, (_, *suffixes) in _FORMATS.items() if file.suffix.lower() in suffixes), "text")
    for kind, (signature, *_) in _FORMATS.items():
        if re.match(signature, head, re.DOTALL):
            return "netcdf" if (kind, by_suffix) == ("hdf5", "netcdf") else kind
    for magic, advice in _UNSUPPORTED.items():
        if head.startswith(magic) and by_suffix != "pt":
            raise ValueError(advice)
    return by_suffix


def _detect_archive(file: Path) -> str:
    with damage_reported(), zipfile.ZipFile(file) as archive:
        members = archive.namelist()
    for kind, ending in (("xlsx", "xl/workbook.xml"), ("pt", "/data.pkl"), ("npz", ".npy")):
        if any(member.endswith(ending) for member in members):
            return kind
    raise ValueError("This archive is no .xlsx, .npz or .pt file. Unpack it, or save a spreadsheet as .xlsx or CSV.")
