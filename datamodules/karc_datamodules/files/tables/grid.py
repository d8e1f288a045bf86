"""A table's cells as text, before anything is known about them."""

from dataclasses import dataclass


class StoredNumber(str):
    """A workbook's numeric cell. Its point is a decimal point, whatever the text cells around it use."""

    __slots__ = ()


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
