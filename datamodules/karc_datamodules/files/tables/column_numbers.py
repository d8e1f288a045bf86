"""The numbers in a table's columns, under each column's decimal mark."""

import numpy as np

from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import places
from karc_datamodules.files.tables.cells import doubtful_cell, evident_mark, parse_numbers
from karc_datamodules.files.tables.structure import Column, Table


class Numbers:
    """Parses each column once. A call tolerates faults, since the column may go unused; `checked` reports them."""

    def __init__(self, table: Table, options: ReadOptions, notes: list[str]) -> None:
        self._table, self._options, self._notes = table, options, notes
        written = [column for column in table.columns if column.kind == "number" and column.typed is None]
        self._marks = {column: evident_mark(column.cells) for column in written}
        evident = set(self._marks.values()) - {None}
        self._common_mark = evident.pop() if len(evident) == 1 else None
        self._parsed: dict[Column, tuple[np.ndarray, list[int]]] = {}

    def __call__(self, column: Column) -> np.ndarray:
        """The `(T,)` values, with NaN for a cell that is blank or no number."""
        if column not in self._parsed:
            self._parsed[column] = parse_numbers(column.cells, self._mark(column) or ".", self._options.missing_words)
        return self._parsed[column][0]

    def checked(self, column: Column) -> np.ndarray:
        """The `(T,)` values, with NaN for a blank cell."""
        values, unit, rows = self(column), self._table.unit, self._table.rows
        if column.typed is not None and column.typed.dtype.kind in "biuf":
            return values
        if self._mark(column) is None and (index := doubtful_cell(column.cells, self._table.delimiter)) is not None:
            cell = column.cells[index]
            mark, other = (",", ".") if "," in cell else (".", ",")
            raise ValueError(
                f"In column {column.label!r} at {unit} {rows[index]}, {cell!r} may have a decimal mark or a "
                f"thousands separator. Pass --decimal {mark} for the first or --decimal {other} for the second."
            )
        if unreadable := self._parsed[column][1]:
            cell = column.cells[unreadable[0]][:40]
            missing = f"pass --missing {cell!r} if it means a missing value, " * (2 * len(unreadable) < len(rows))
            raise ValueError(
                f"Column {column.label!r} has no number at {places(unit, rows[unreadable])}, first {cell!r}. "
                f"Correct it, {missing}or choose other columns with --variable."
            )
        if any(cell.endswith("%") for cell in column.cells[:100]):
            self._notes.append(f"Column {column.label!r} holds percentages; 50% was read as 0.5.")
        return values

    def _mark(self, column: Column) -> str | None:
        return self._options.decimal or self._marks.get(column) or self._common_mark
