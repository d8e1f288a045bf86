"""A table's columns, and the numbers in them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, zip_longest
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import places
from karc_datamodules.files.tables.cells import (
    Kind,
    Typed,
    as_cell,
    doubtful_cell,
    evident_mark,
    parse_numbers,
    spread,
    usual_kind,
)


@dataclass(eq=False)
class Column:
    """One column of the data rows. `name` is empty if the header gives none; `label` never is."""

    name: str
    label: str
    kind: Kind
    cells: Sequence[str]
    decimal: str | None = None
    missing: Sequence[str] = ()
    unreadable: list[int] = field(default_factory=list)  # filled in with `numbers`

    @property
    def typed(self) -> pd.Series | None:
        return self.cells.values if isinstance(self.cells, Typed) else None

    @cached_property
    def numbers(self) -> np.ndarray:
        """The `(T,)` values, with NaN for a cell that is blank or no number; `Table.checked` reports the latter."""
        values, self.unreadable = parse_numbers(self.cells, self.decimal or ".", self.missing)
        return values

    def codes(self) -> tuple[np.ndarray, list[str]]:
        """For each row, the place of its cell among the column's different ones; and those, as text."""
        cells = np.array(self.cells, dtype=object) if self.typed is None else self.typed
        codes, values = pd.factorize(cells, use_na_sentinel=False)
        return codes, [as_cell(value) for value in values]


@dataclass
class Table:
    """The columns, the number of each row in the file, the first row under the data, and a typed table itself."""

    columns: list[Column]
    rows: np.ndarray
    unit: str
    delimiter: str
    footer: list[str] = field(default_factory=list)
    frame: pd.DataFrame | None = None

    def at(self, indices: Any) -> str:
        return places(self.unit, self.rows[indices])

    def settle_notation(self, options: ReadOptions) -> None:
        """Tell each column its words for "missing" and its decimal mark: its own, or else the one of all the others."""
        marks = {one: evident_mark(one.cells) for one in self.columns if one.kind == "number" and one.typed is None}
        common = evident.pop() if len(evident := set(marks.values()) - {None}) == 1 else None
        for column in self.columns:
            column.decimal, column.missing = options.decimal or marks.get(column) or common, options.missing_words

    def checked(self, column: Column, notes: list[str]) -> np.ndarray:
        """The `(T,)` values of `column`, with NaN for a blank cell."""
        values = column.numbers
        if column.typed is not None and column.typed.dtype.kind in "biuf":
            return values
        if column.decimal is None and (index := doubtful_cell(column.cells, self.delimiter)) is not None:
            cell = column.cells[index]
            mark, other = (",", ".") if "," in cell else (".", ",")
            raise ValueError(
                f"In column {column.label!r} at {self.at(index)}, {cell!r} may have a decimal mark or a "
                f"thousands separator. Pass --decimal {mark} for the first or --decimal {other} for the second."
            )
        if unreadable := column.unreadable:
            cell = column.cells[unreadable[0]][:40]
            missing = f"pass --missing {cell!r} if it means a missing value, " * (2 * len(unreadable) < len(values))
            raise ValueError(
                f"Column {column.label!r} has no number at {self.at(unreadable)}, first {cell!r}. "
                f"Correct it, {missing}or choose other columns with --variable."
            )
        if any(cell.endswith("%") for cell in column.cells[:100]):
            notes.append(f"Column {column.label!r} holds percentages; 50% was read as 0.5.")
        return values


def named_columns(names: list[str], cells: Sequence[Sequence[str]], options: ReadOptions) -> list[Column]:
    """A column for each tuple of `cells` that has a name or a value. A repeated name is numbered, as in pandas."""
    columns, taken = [], set()
    for position, (given, column) in enumerate(zip_longest(names, cells, fillvalue=""), 1):
        copies = (f"{given}.{copy}" if copy else given for copy in count())
        taken.add(name := next(name for name in copies if not name or name not in taken))
        if isinstance(column, Typed):
            kinds: dict[str, Kind] = {"b": "text", "i": "number", "u": "number", "f": "number"}
            kind = kinds.get(column.values.dtype.kind, "date") if column.values.notna().any() else "blank"
        elif name or any(column):
            filled = [cell for cell in column if cell] if "" in column else column
            if (kind := usual_kind(spread(filled), options.missing_words)) == "blank":
                kind = usual_kind(list(set(filled)), options.missing_words)
        else:
            continue
        columns.append(Column(name, name or f"column {position}", kind, column))
    return columns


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
