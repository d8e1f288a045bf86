"""What a user can tell the reader about a file."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from karc_lightning.support import choice, real_number, whole_number

GAP_POLICIES = ("error", "split", "interpolate", "ignore", "fill")
DUPLICATE_POLICIES = ("error", "first", "last", "mean")
OUTLIER_POLICIES = ("keep", "drop")
NONE = "none"

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(kw_only=True)
class ReadOptions:
    """The keywords of `read_file`. Each is also a flag: `time_axis=1` is `--time-axis 1`.

    Attributes:
        variable: The columns or arrays to read. Several arrays become channels.
        inputs: A table's columns that drive the others and are known ahead. The flag is `--input`.
        angles: The columns that are angles, each with its period, as in {"direction": 360}. The flag is `--angle`.
        time: The column or vector that holds the time, or "none".
        time_axis: The time axis, counted from 0. For a table, 1 means a column for each time.
        trajectory_axis: The array's axis over independent trajectories, or "none".
        trajectory_column: The column that says which trajectory a row belongs to.
        gaps: What to do about gaps, uneven sampling and missing values: "error", "fill", "interpolate", "split" or
            "ignore".
        duplicates: What to do about rows with the same time: "error", "first", "last" or "mean".
        outliers: Whether to "keep" lone values that are far from their neighbours, or "drop" them as missing.
        missing: Further values that mean "missing". With "none" among them, codes such as -999 are real values.
        sheet: The workbook's sheet.
        header_line: The line or row of the column names, counted from 1, or 0 for none.
        encoding: The text encoding.
        delimiter: One character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        date_format: "day-first", "month-first" or a `strptime` format.
        year_by_month: Whether each row of the table is a year, and twelve of its columns are the months.
        stream: Whether arrays stay on disk. By default they do above 256 MB as float64.
    """

    variable: str | Sequence[str] = ()
    inputs: str | Sequence[str] = ()
    angles: Mapping[str, float] = field(default_factory=dict)
    time: str | None = None
    time_axis: int | None = None
    trajectory_axis: int | Literal["none"] | None = None
    trajectory_column: str | None = None
    gaps: str = "error"
    duplicates: str = "error"
    outliers: str = "keep"
    missing: float | str | Sequence[float | str] = ()
    sheet: str | None = None
    header_line: int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    year_by_month: bool = False
    stream: bool | None = None

    def __post_init__(self) -> None:
        choice("gaps", self.gaps, GAP_POLICIES)
        choice("duplicates", self.duplicates, DUPLICATE_POLICIES)
        choice("outliers", self.outliers, OUTLIER_POLICIES)
        self.inputs = (self.inputs,) if isinstance(self.inputs, str) else tuple(dict.fromkeys(self.inputs))
        if not isinstance(self.angles, Mapping):
            raise ValueError(f"angles gives each column's period, as in {{'direction': 360}}, not {self.angles!r}.")
        self.angles = {str(name): real_number(f"The period of {name!r}", one) for name, one in self.angles.items()}
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.header_line is not None:
            whole_number("--header-line", self.header_line, minimum=0)
        if self.date_format is not None and "%" not in self.date_format:
            choice("date format", self.date_format, ["day-first", "month-first", "a format such as %d/%m/%Y"])
        if self.delimiter is not None:
            self.delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
                raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {self.delimiter!r}.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except LookupError:
                raise ValueError(f"Unknown encoding {self.encoding!r}. Try utf-8, utf-16 or cp1252.") from None

    @property
    def variables(self) -> list[str]:
        return [self.variable] if isinstance(self.variable, str) else list(dict.fromkeys(self.variable))

    @property
    def missing_words(self) -> list[str]:
        values = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        return [str(value).strip() for value in values]
