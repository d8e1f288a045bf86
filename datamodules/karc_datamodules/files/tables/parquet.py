"""From a Parquet file, or a DataFrame, to its columns."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from karc_datamodules.files.arrays.stored import damage_reported
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.tables.columns import Table, named_columns
from karc_datamodules.files.tables.grid import Typed, as_cell
from karc_lightning.support import require

MOST_CELLS = 20_000_000


def read_parquet(file: Path, options: ReadOptions) -> Table:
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
    return frame_table(flattened(frame), options)


def flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with its index as its first columns, unless that is unnamed whole numbers, which only count the rows."""
    index = frame.index
    if index.name is None and index.dtype.kind in "iu":
        return frame
    levels = [pd.Series(index.get_level_values(at), name=name or "") for at, name in enumerate(index.names)]
    return pd.concat([*levels, frame.reset_index(drop=True)], axis=1)


def frame_table(frame: pd.DataFrame, options: ReadOptions) -> Table:
    names = [str(name) for name in frame.columns]
    columns = named_columns(names, [_cells(str(name), column, options) for name, column in frame.items()], options)
    kept = frame.set_axis([column.label for column in columns], axis=1) if len(columns) == len(names) else None
    return Table(columns, np.arange(1, len(frame) + 1), "row", ",", frame=kept)


def _cells(name: str, column: pd.Series, options: ReadOptions) -> Sequence[str]:
    if column.dtype.kind in "biufMm" or isinstance(column.dtype, pd.PeriodDtype):
        return Typed(column)
    if any(isinstance(value, np.ndarray | list | dict) for value in column.iloc[:1000]):
        if options.variables and name not in options.variables:
            return ("",) * len(column)
        raise ValueError(
            f"Column {name!r} holds a list or a record in each row. Save one value in each cell, as pandas' explode "
            "makes them, or leave it out by naming the other columns with --variable."
        )
    if (
        infer_dtype(column) in ("date", "datetime")
        and len({getattr(one, "tzinfo", None) for one in column.dropna()}) == 1
    ):
        return Typed(pd.Series(pd.DatetimeIndex(column)))
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return tuple(np.array([as_cell(value) for value in values], dtype=object)[codes])
