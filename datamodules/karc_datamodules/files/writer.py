"""Forecasts written in the layout of the file that they continue."""

import csv
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from karc_datamodules.files.recording import Recording
from karc_lightning.support import atomic_path, require

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_SUFFIXES = (*_DELIMITERS, ".xlsx", ".npy", ".npz")
_SHEET_SIZE = (1_048_575, 16_384)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


def check_destination(path: Path, *sources: Path) -> None:
    """Refuse a path that cannot be written, or that would overwrite one of `sources`."""
    for source in sources:
        is_same = path.exists() and source.exists() and path.samefile(source)
        if is_same or (source.is_dir() and path.resolve().is_relative_to(source.resolve())):
            raise ValueError(f"Writing {path} would overwrite the input {source}. Choose another name.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device. Name a file.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise ValueError(f"{path} cannot be written, because {folder} is a file. Choose another folder.")
    if not os.access(folder, os.W_OK | os.X_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise PermissionError(f"There is no permission to write {path}. Choose another place.")


def check_format(path: Path, recording: Recording | None = None, steps: int = 1) -> None:
    """Refuse a suffix that cannot be written, or that cannot hold `steps` frames after `recording`."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"The name {path} must end in one of: {', '.join(_SUFFIXES)}.")
    if path.suffix.lower() == ".xlsx":
        require("openpyxl", "formats")
    if recording is None:
        return
    for index in recording.ends:
        if (timeline := recording.timelines[index]) is not None:
            timeline.future(steps)
    size = (steps * len(recording.ends), 2 * math.prod(recording.file_shape) + 8)
    if path.suffix.lower() == ".xlsx" and (size[0] > _SHEET_SIZE[0] or size[1] > _SHEET_SIZE[1]):
        raise ValueError(f"This forecast is too large for a sheet. Write {path.with_suffix('.npy')} instead.")


def write_forecast(path: str | os.PathLike[str], recording: Recording, forecast: Any) -> None:
    """Write the frames that follow `recording`, atomically, as .csv, .tsv, .txt, .xlsx, .npy or .npz.

    A table keeps the file's column names and continues its time. A .npy holds the values alone; a .npz holds
    "forecast" and, if the file has times, "time".

    Args:
        path: The file to write. It must not be the one that was read.
        recording: What `read_file` returned.
        forecast: `(steps, *state)`; for a file of several independent series, `(series, steps, *state)`.
    """
    _write(Path(path), recording, {"forecast": forecast})


def write_intervals(path: str | os.PathLike[str], recording: Recording, lower: Any, upper: Any) -> None:
    """As `write_forecast`, with columns NAME_lower and NAME_upper. A .npy stacks the two along a new first axis."""
    _write(Path(path), recording, {"lower": lower, "upper": upper})


def _write(path: Path, recording: Recording, parts: dict[str, Any]) -> None:
    parts = {name: _per_series(recording, values) for name, values in parts.items()}
    steps = next(iter(parts.values())).shape[1]
    check_format(path, recording, steps)
    check_destination(path, recording.path)
    suffix = path.suffix.lower()
    with atomic_path(path) as temporary:
        if suffix in (".npy", ".npz"):
            _write_arrays(temporary, recording, parts, steps)
        elif suffix == ".xlsx":
            _write_sheet(temporary, _rows(recording, parts, steps))
        else:
            with temporary.open("w", encoding="utf-8", newline="") as stream:
                rows = ([_guarded(cell) for cell in row] for row in _rows(recording, parts, steps))
                csv.writer(stream, delimiter=_DELIMITERS[suffix], lineterminator="\n").writerows(rows)


def _per_series(recording: Recording, values: Any) -> np.ndarray:
    """`(series, steps, *state)` on the file's own grid."""
    given = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values, dtype=float)
    array = given[None] if given.ndim == len(recording.state_shape) + 1 else given
    if array.ndim < 2 or (len(array), *array.shape[2:]) != (len(recording.ends), *recording.state_shape):
        expected = [*([len(recording.ends)] if recording.labels else []), "steps", *recording.state_shape]
        raise ValueError(
            f"The forecast has shape {given.shape}, but {recording.path.name} needs ({', '.join(map(str, expected))})."
        )
    return recording.restore(array)


def _write_arrays(path: Path, recording: Recording, parts: dict[str, np.ndarray], steps: int) -> None:
    timelines = [timeline for index in recording.ends if (timeline := recording.timelines[index]) is not None]
    if timelines and path.suffix.lower() == ".npz":
        parts = parts | {"time": np.stack([timeline.future(steps) for timeline in timelines])}
    arrays: dict[str, Any] = {name: values if recording.labels else values[0] for name, values in parts.items()}
    with path.open("wb") as stream:  # given a name, NumPy would add ".npy" to ".NPY"
        if path.suffix.lower() == ".npz":
            np.savez(stream, **arrays)
        else:
            np.save(stream, arrays["forecast"] if "forecast" in arrays else np.stack(list(arrays.values())))


def _rows(recording: Recording, parts: dict[str, np.ndarray], steps: int) -> Iterator[list[Any]]:
    """The header, unless the file had no names, then a row for each step of each series."""
    names = recording.value_names
    for series, index in enumerate(recording.ends):
        timeline = recording.timelines[index]
        times = timeline.spell(timeline.future(steps)) if timeline else {}
        headings = recording.columns or {
            label: label for label in [*(["trajectory"] if recording.labels else []), *times, *names]
        }
        flat = {part: values[series].reshape(steps, -1) for part, values in parts.items()}
        positions = {name: position for position, name in enumerate(names)}
        header: list[str] = []
        columns: list[Any] = []
        for label, heading in headings.items():
            if label in positions:
                header += [heading] if len(parts) == 1 else [f"{label}_{part}" for part in parts]
                columns += [values[:, positions[label]].tolist() for values in flat.values()]
            else:
                header.append(heading)
                columns.append(times[label] if label in times else [recording.labels[index]] * steps)
        is_named = any(recording.columns.values()) if recording.columns else recording.names or recording.labels
        if series == 0 and is_named:
            yield header
        yield from map(list, zip(*columns, strict=True))


def _guarded(cell: Any) -> Any:
    """`cell`, with the apostrophe that stops a spreadsheet from running it as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def _write_sheet(path: Path, rows: Iterator[list[Any]]) -> None:
    openpyxl = require("openpyxl", "formats")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("forecast")

    def stored(value: Any, is_header: bool) -> Any:
        if isinstance(value, float) and math.isfinite(value):
            return value
        text = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", str(value))
        if _NUMBER.fullmatch(text) and f"{float(text):.15g}" == text and not is_header:  # 1.10 and 1E5 may be ids
            return float(text)
        cell = openpyxl.cell.WriteOnlyCell(sheet, text)
        cell.data_type = "s"  # or a leading = would make it a formula
        return cell

    for number, row in enumerate(rows):
        is_header = number == 0 and not any(isinstance(value, float) for value in row)
        sheet.append([stored(value, is_header) for value in row])
    book.save(path)
