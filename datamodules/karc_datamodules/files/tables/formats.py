"""The table in each format: xlsx, Parquet, EDF, BDF, TDMS, and text such as EnergyPlus weather files."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from karc_datamodules.files.arrays.formats import check_fits_in_memory, damage_reported
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import listing
from karc_datamodules.files.tables.cells import as_cell, kind_of, parse_numbers
from karc_datamodules.files.tables.columns import Table, flattened, frame_table
from karc_datamodules.files.tables.structure import Grid, find_table
from karc_datamodules.files.tables.text import read_text
from karc_lightning.support import choice, require

MOST_CELLS = 20_000_000
# A channel's name, a longer one in case that is shared, its values, the first time, and the step in seconds or 0.
_Channel = tuple[str, str, np.ndarray, float, float]
# EPW's fields after the time and the flags, each with the value from which it counts as missing. Codes are not read.
_EPW_FIELDS = (
    "dry bulb temperature:99.9,dew point temperature:99.9,relative humidity:999,pressure:999999,"
    "extraterrestrial horizontal radiation:9999,extraterrestrial normal radiation:9999,infrared radiation:9999,"
    "global horizontal radiation:9999,direct normal radiation:9999,diffuse horizontal radiation:9999,"
    "global horizontal illuminance:999900,direct normal illuminance:999900,diffuse horizontal illuminance:999900,"
    "zenith luminance:9999,wind direction:999,wind speed:999,total sky cover:99,opaque sky cover:99,visibility:9999,"
    "ceiling height:99999,:0,:0,precipitable water:999,aerosol optical depth:.999,snow depth:999,"
    "days since snowfall:99,albedo:999,precipitation depth:999,precipitation hours:99"
)


def read_table(file: Path, kind: str, options: ReadOptions, notes: list[str]) -> Table:
    if kind == "parquet":
        return frame_table(flattened(_read_parquet(file)), options)
    if kind in ("edf", "tdms"):
        return frame_table(_read_signals(file, kind, options, notes), options)
    if options.time_axis not in (None, 0, 1):
        raise ValueError("A table takes --time-axis 0, for a row at each time, or 1, for a column at each time.")
    grid = _with_epw_names((_read_workbook if kind == "xlsx" else read_text)(file, options, notes))
    if options.time_axis == 1 or (options.time_axis is None and len(grid.rows) == 1):
        notes.append("Time runs along the rows, from left to right.")
        grid = grid.transposed()
    grid.strip_units(notes)
    return find_table(grid, options, notes)


def _read_workbook(file: Path, options: ReadOptions, notes: list[str]) -> Grid:
    openpyxl = require("openpyxl", "formats")
    with file.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no data
        with damage_reported():
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        wanted = list(sheets) if options.sheet is None else [choice("sheet", options.sheet, sheets)]
        with damage_reported():
            grids = {title: _read_sheet(sheets[title]) for title in wanted}
    sizes = {
        title: sum(any(kind_of(cell) == "number" for cell in row) for row in grid.rows[:1000])
        for title, grid in grids.items()
    }
    largest = max(sizes, key=lambda title: sizes[title])
    tables = [title for title, size in sizes.items() if size >= 10 or size > sizes[largest] / 2]
    if len(tables) > 1:
        raise ValueError(f"Several sheets hold numbers: {listing([repr(t) for t in tables], 20)}. Pass --sheet NAME.")
    if len(grids) > 1:
        notes.append(f"Read the sheet {largest!r}, the only one with a table of numbers.")
    return grids[largest]


def _read_sheet(sheet: Any) -> Grid:
    sheet.reset_dimensions()  # some programs write a wrong size, which would cut the table short
    rows = {number: [as_cell(value) for value in row] for number, row in enumerate(sheet.values, 1)}
    rows = {number: row for number, row in rows.items() if any(row)}
    width = max(map(len, rows.values()), default=0)
    return Grid([row + [""] * (width - len(row)) for row in rows.values()], list(rows), "row")


def _read_parquet(file: Path) -> pd.DataFrame:
    require("pyarrow", "formats")
    import pyarrow.parquet

    with damage_reported():
        metadata = pyarrow.parquet.read_metadata(file)
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    size = sum(group.column(index).num_values for group in groups for index in range(group.num_columns))
    if size > MOST_CELLS:
        raise ValueError(
            f"A Parquet table is read whole, so it may have up to {MOST_CELLS:,} cells, not {size:,}. "
            "Save it as .npy or HDF5, which stream from disk."
        )
    if not size:
        raise ValueError("The table has no rows. Export it again.")
    with damage_reported(), file.open("rb") as stream:
        return pd.read_parquet(stream, engine="pyarrow")


def _read_signals(file: Path, kind: str, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """The channels that were asked for; or else those that are sampled as most are."""
    check_fits_in_memory(16 * file.stat().st_size, file.name)
    with damage_reported(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = list(_read_edf(file) if kind == "edf" else _read_tdms(file))
    notes += [f"Warning: {warning.message}" for warning in caught]
    shorts = Counter(short for short, *_ in found)
    channels: dict[str, Any] = {short if shorts[short] == 1 else long: rest for short, long, *rest in found}
    timings = {name: (len(values), *times) for name, (values, *times) in channels.items() if len(values)}
    named = [name for name in (*options.variables, *options.inputs) if not name.isdigit()]
    asked = [timings[choice("channel", name, timings)] for name in named]
    if not timings or len(set(asked)) > 1:
        raise ValueError("It has no channels that are sampled alike. Name some with one rate and length by --variable.")
    counts = Counter(asked or timings.values())
    length, start, step = usual = max(counts, key=lambda timing: (counts[timing], timing))
    if others := [repr(name) for name, timing in timings.items() if timing != usual]:
        notes.append(f"Left out {listing(others)}: another rate or length. --variable chooses the channels.")
    columns = {name: channels[name][0] for name, timing in timings.items() if timing == usual}
    times = {"time": start + step * np.arange(length)} if step and options.time != "none" else {}
    return pd.DataFrame(times | columns)


def _read_edf(file: Path) -> list[_Channel]:
    edfio = require("edfio", "signals")
    with file.open("rb") as stream:
        edf: Any = (edfio.read_bdf if stream.read(1) == b"\xff" else edfio.read_edf)(file)
    if not edf.is_continuous:
        warnings.warn("the recording has interruptions, and was read as if it had none.", stacklevel=1)
    signals = enumerate(edf.signals, 1)
    return [(one.label, f"{one.label} {at}", one.data, 0.0, 1 / one.sampling_frequency) for at, one in signals]


def _read_tdms(file: Path) -> Iterator[_Channel]:
    for group in require("nptdms", "signals").TdmsFile.read(file).groups():
        for one in group.channels():
            start, step = (one.properties.get(key, 0.0) for key in ("wf_start_offset", "wf_increment"))
            yield one.name, f"{one.group_name}/{one.name}", one[:], start, step


def _with_epw_names(grid: Grid) -> Grid:
    """If `grid` is an EPW file, its data under a row of names, with empty cells for what is missing."""
    top = next((at for at, row in enumerate(grid.rows[:12]) if row[0] == "DATA PERIODS"), None)
    if top is None or max(map(len, body := grid.rows[top + 1 :]), default=0) < 7:
        return grid
    cells = list(zip_longest(*body, fillvalue=""))
    columns = dict(zip(("year", "month", "day", "hour"), cells, strict=False))
    hours, minutes = (parse_numbers(cells[at], ".", ())[0] for at in (3, 4))
    if np.ptp(minutes) > 0:  # Hour 1 with minute 15 is a quarter past midnight. Hourly files have minute 0 or 60.
        parts = (tuple(f"{one:g}" for one in part) for part in np.divmod(60 * hours - 60 + minutes, 60))
        columns |= dict(zip(("hour", "minute"), parts, strict=True))
    for column, (name, code) in zip(cells[6:], (field.split(":") for field in _EPW_FIELDS.split(",")), strict=False):
        if name:
            columns[name] = tuple(np.where(parse_numbers(column, ".", ())[0] >= float(code), "", column).tolist())
    return replace(
        grid, rows=[list(columns), *map(list, zip(*columns.values(), strict=True))], numbers=grid.numbers[top:]
    )
