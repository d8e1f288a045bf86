"""Dates spread over columns for the year, the month and so on."""

import re
from functools import partial

import numpy as np
import pandas as pd

from karc_datamodules.files.tables.column_numbers import Numbers
from karc_datamodules.files.tables.dates import MONTHS, spell_as
from karc_datamodules.files.tables.structure import Column, Table
from karc_datamodules.files.timeline import Spelling, runs_one_way

_NAMES = {
    "year": r"year|yr|yyyy|yy|jahr",
    "month": r"month|mon|mo|mm|mn|monat",
    "day": r"day|dy|dd|da|tag",
    "hour": r"hour|hr|hh|stunde",
    "minute": r"minute|min|mi|mm|mn",
    "second": r"second|sec|ss",
    "quarter": r"quarter|qtr|q|quartal",
}
_FORMATS = {"year": "%Y", "quarter": "%q", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M", "second": "%S"}
_LIMITS = {"year": (1000, 2200), "month": (1, 12), "day": (1, 31), "hour": (0, 23), "minute": (0, 59)}
_LARGEST = {"year": 9999, "quarter": 4, "month": 12, "day": 31, "hour": 24}
_WORDS = {word: number for number, name in enumerate(MONTHS, 1) for word in (name, name[:3], f"q{number}")}


def is_part_name(name: str) -> bool:
    return any(re.fullmatch(pattern, name, re.IGNORECASE) for pattern in _NAMES.values())


def find_date_parts(columns: list[Column], numbers: Numbers) -> dict[str, Column]:
    """The column of each part, found by name or, without a header, by value. Empty unless there are two or more."""
    parts = _by_name(columns, numbers) if any(column.name for column in columns) else _by_value(columns, numbers)
    return parts if len(parts) > 1 else {}


def join_date_parts(table: Table, parts: dict[str, Column], numbers: Numbers) -> tuple[np.ndarray, dict[str, Spelling]]:
    """The `(T,)` dates, and how each of the columns spells them."""
    fields = {"day": np.ones(len(table.rows))} | {part: _values(column, numbers) for part, column in parts.items()}
    formats = dict(_FORMATS)
    if fields["year"].max() < 100:
        fields["year"], formats["year"] = fields["year"] + np.where(fields["year"] < 69, 2000, 1900), "%y"
    if "quarter" in parts:
        fields["month"] = 3 * fields.pop("quarter") - 2
        formats["quarter"] = "Q%q" if parts["quarter"].kind == "text" else "%q"
    elif parts["month"].kind == "text":
        formats["month"] = "%B" if max(map(len, parts["month"].cells)) > 3 else "%b"
    stamps = pd.to_datetime(pd.DataFrame(fields), errors="coerce").to_numpy("datetime64[us]")
    if len(wrong := np.flatnonzero(np.isnat(stamps))):
        cells = ", ".join(f"{column.label} {column.cells[wrong[0]]}" for column in parts.values())
        raise ValueError(
            f"At {table.unit} {table.rows[wrong[0]]}, {cells} is no date. Correct it, or pass --time none."
        )
    return stamps, {column.label: partial(_spell, formats[part]) for part, column in parts.items()}


def _values(column: Column, numbers: Numbers) -> np.ndarray:
    if column.kind == "text":
        return np.array([_WORDS.get(cell.lower(), np.nan) for cell in column.cells], dtype=float)
    return numbers(column)


def _by_name(columns: list[Column], numbers: Numbers) -> dict[str, Column]:
    parts: dict[str, Column] = {}

    def find(part: str) -> bool:
        for column in columns:
            is_free = column not in parts.values() and re.fullmatch(_NAMES[part], column.name, re.IGNORECASE)
            # A name is not enough: mm is also a length, and min a minimum.
            if is_free and np.mean(np.isin(_values(column, numbers), range(_LARGEST.get(part, 60) + 1))) > 0.9:
                parts[part] = column
                return True
        return False

    for part in ("year", "month", "day", "hour", "minute", "second"):
        if not find(part):
            break
    years_repeat = "year" in parts and len(set(parts["year"].cells)) < len(parts["year"].cells)
    if list(parts) == ["year"] and years_repeat:
        find("quarter")
    elif len(parts) == 2 and not years_repeat and parts["month"].name == "mm" and len(set(parts["month"].cells)) > 2:
        del parts["month"]
    return parts


def _by_value(columns: list[Column], numbers: Numbers) -> dict[str, Column]:
    parts: dict[str, Column] = {}
    numeric = [column for column in columns if column.kind == "number"]
    for (part, (low, high)), column in zip(_LIMITS.items(), numeric[:-1], strict=False):
        # A further part is needed only while the others leave rows with the same date.
        dates = set(zip(*(known.cells for known in parts.values()), strict=True))
        if len(dates) > len(column.cells) / 2 or not np.isin(numbers(column), range(low, high + 1)).all():
            break
        parts[part] = column
    return parts if parts and (runs_one_way(years := numbers(parts["year"])) or np.ptp(years) == 0) else {}


def _spell(form: str, stamps: np.ndarray) -> list[str]:
    return [str(int(cell)) if cell.isdigit() else cell for cell in spell_as(form)(stamps)]
