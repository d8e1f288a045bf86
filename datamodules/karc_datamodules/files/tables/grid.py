"""A table's cells as text, before anything is known about them."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

_WITH_UNIT = re.compile(
    r"([-+−]?[\d.,]*\d) ?"
    r"(?!(?i:jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec|[ap]m|[ed]\W?\d))"  # dates and exponents are no units
    r"((?:[^\W\d_]|°)[^\s\d]{0,4}[23]?)"
)


class StoredNumber(str):
    """A cell that the file stores as a number. Its point is a decimal point, whatever the text cells around it use."""

    __slots__ = ()


def as_cell(value: object) -> str:
    """A value from a workbook or a typed column, as the text of a cell."""
    if value is None or value is pd.NA or value is pd.NaT or value != value:
        return ""
    if isinstance(value, int | float | Decimal | np.number) and not isinstance(value, bool):
        return StoredNumber(value)
    if isinstance(value, datetime.datetime):
        digits = "microseconds" if value.microsecond % 1000 else "milliseconds" if value.microsecond else "seconds"
        return value.isoformat(" ", digits).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix("000").removesuffix(".000")
    return str(value).strip()


class Typed(Sequence[str]):
    """A column that has a type, and keeps it. Only a cell that is asked for is turned into text."""

    def __init__(self, values: pd.Series | pd.Index) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, at: Any) -> Any:
        cells = self.values.array[at]
        return [as_cell(one) for one in cells] if isinstance(at, slice) else as_cell(cells)


@dataclass
class Grid:
    """The rows of a table.

    Attributes:
        rows: The trimmed cells of each row that is not empty.
        numbers: The line or row of each in the file, from 1.
        unit: "line" or "row".
        delimiter: What separated the cells; " " for any white space, and "" if nothing did.
    """

    rows: list[list[str]]
    numbers: list[int]
    unit: str
    delimiter: str = ""

    def transposed(self) -> "Grid":
        rows = [list(cells) for cells in zip_longest(*self.rows, fillvalue="")]
        numbers = [number for number, row in enumerate(rows, 1) if any(row)]
        return Grid([rows[number - 1] for number in numbers], numbers, "column", self.delimiter)

    def strip_units(self, notes: list[str]) -> None:
        """Make "12.5 kg" a number, in each column whose last cells all have the same unit."""
        sample = self.rows[max(1, len(self.rows) - 20) :]
        for at in range(min(map(len, sample), default=0)):
            matches = [_WITH_UNIT.fullmatch(row[at]) for row in sample if row[at]]
            units = {match[2] if match else None for match in matches}
            if len(matches) > 1 and len(units) == 1 and (unit := units.pop()):
                cells = (row[at] for row in self.rows if len(row) > at and re.match(r"[-+]?\d", row[at]))
                if unit in "kKMB" and not all(cell.endswith(unit) for cell in cells):
                    continue  # thousands, millions or billions
                notes.append(f"Dropped the unit {unit!r} from the numbers in column {at + 1}.")
                for row in self.rows:
                    if len(row) > at and (match := _WITH_UNIT.fullmatch(row[at])) and match[2] == unit:
                        row[at] = match[1]
