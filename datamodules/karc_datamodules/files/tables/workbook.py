"""From an xlsx workbook to the cells of one sheet."""

import warnings
from pathlib import Path
from typing import Any

from karc_datamodules.files.arrays.stored import damage_reported
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import listing
from karc_datamodules.files.tables.cells import kind_of
from karc_datamodules.files.tables.grid import Grid, as_cell
from karc_lightning.support import choice, require


def read_workbook(file: Path, options: ReadOptions, notes: list[str]) -> Grid:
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
