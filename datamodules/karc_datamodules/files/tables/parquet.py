"""From a Parquet file, or a DataFrame, to its columns."""

from pathlib import Path

import numpy as np
import pandas as pd

from karc_datamodules.files.arrays.stored import damage_reported
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.tables.grid import as_cell
from karc_datamodules.files.tables.structure import Table, named_columns
from karc_lightning.support import require

MOST_CELLS = 20_000_000


def read_parquet(file: Path, options: ReadOptions) -> Table:
    for name in ("time_axis", "sheet", "header_line", "encoding", "delimiter"):
        if getattr(options, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} is not for Parquet files. Leave it out.")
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
        frame = pd.read_parquet(stream, engine="pyarrow")
    return frame_table(frame, options)


def frame_table(frame: pd.DataFrame, options: ReadOptions) -> Table:
    stored = [(str(name), column) for name, column in frame.items()]
    index = frame.index
    # Unnamed whole numbers are only what is left of the row numbers.
    if index.name is not None or index.dtype.kind not in "iu":
        levels = [(str(name or ""), index.get_level_values(at).to_series()) for at, name in enumerate(index.names)]
        stored = levels + stored
    cells = [_cells(name, column, options) for name, column in stored]
    return Table(named_columns([name for name, _ in stored], cells, options), np.arange(1, len(frame) + 1), "row", ",")


def _cells(name: str, column: pd.Series, options: ReadOptions) -> tuple[str, ...]:
    values = column.astype(object).where(column.notna(), None).tolist()
    if any(isinstance(value, np.ndarray | list | dict) for value in values[:1000]):
        if options.variables and name not in options.variables:
            return ("",) * len(values)
        raise ValueError(
            f"Column {name!r} holds a list or a record in each row. Save one value in each cell, as pandas' explode "
            "makes them, or leave it out by naming the other columns with --variable."
        )
    return tuple(map(as_cell, values))
