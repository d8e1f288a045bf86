"""Which columns of a table hold its time."""

import re
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from karc_datamodules.files.options import NONE, ReadOptions
from karc_datamodules.files.tables.column_numbers import Numbers
from karc_datamodules.files.tables.date_parts import find_date_parts, is_part_name, join_date_parts
from karc_datamodules.files.tables.dates import is_clock_time, parse_dates, spell_as
from karc_datamodules.files.tables.structure import Column, Table
from karc_datamodules.files.timeline import Spelling, is_time_name, runs_one_way, spell_plainly
from karc_lightning.support import suggestion

_INDEX_NAME = re.compile(
    r"|unnamed: ?\d+|index|idx|id|#|n|i|k|no\.?|nr\.?|row(names?)?|rec(ord)?|sample|frame|obs|\.\.\.1", re.I
)
_DATE_NAME = re.compile(r".*(date|datum|fecha).*|ds|day|month|week|time|timestamp|yyyymm(dd)?", re.I)
_CERTAIN_NAME = re.compile(r"time|date|date[_ ]?time|time[_ ]?stamp|datum", re.I)


@dataclass
class Times:
    """A table's `(T,)` times, and how each column that holds them spells them."""

    stamps: np.ndarray
    spellings: dict[str, Spelling]


def find_column(table: Table, name: str, flag: str) -> Column:
    """The column with this name, or with this number, counted from 1."""
    labels = [column.label for column in table.columns]
    for wanted in (name, f"column {name}"):
        if wanted in labels:
            return table.columns[labels.index(wanted)]
    if name.isdigit() and 1 <= int(name) <= len(labels):
        return table.columns[int(name) - 1]
    raise ValueError(f"{flag} {name} names no column.{suggestion(name, labels)} Choose from: {', '.join(labels[:40])}.")


def find_times(
    table: Table, free: list[Column], numbers: Numbers, options: ReadOptions, notes: list[str]
) -> Times | None:
    """The table's times, from among the `free` columns, which the user has not given another part."""
    if options.time == NONE:
        return None
    if options.time is not None:
        return _from_column(table, find_column(table, options.time, "--time"), free, numbers, options, notes)
    dated = [column for column in free if column.kind == "date"]
    if dated:
        column = max(dated, key=lambda column: (not is_clock_time(column.cells[-1]), is_time_name(column.name)))
        return _from_column(table, column, free, numbers, options, notes)
    if parts := find_date_parts(free, numbers):
        return Times(*join_date_parts(table, parts, numbers))
    named = [
        column
        for column in free
        if is_time_name(column.name)
        and column.kind != "blank"
        and len(table.columns) > 1
        and (_CERTAIN_NAME.fullmatch(column.name) or (column.kind == "number" and _is_ordered(column, numbers)))
    ]
    if named:  # "step" beside "time" only counts the rows
        column = min(named, key=lambda column: column.kind == "number" and counts_rows(numbers(column)))
        return _from_column(table, column, free, numbers, options, notes)
    numeric = [column for column in free if column.kind == "number"]
    spare = sum(column.kind == "number" for column in table.columns) - 1
    indices = [column for column in numeric if is_index(column, numbers)]
    filled = (column for column in table.columns if 2 * column.cells.count("") < len(column.cells))
    first = [column for column in islice(filled, 2) if column not in indices][:1]
    first = [column for column in first if column in numeric and spare > len(indices)]
    if even := [column for column in first if _is_even(numbers(column))] or (indices if spare else []):
        notes.append(f"Took {even[0].label!r} as the time, since it is evenly spaced; --time none forecasts it.")
        return _from_column(table, even[0], free, numbers, options, notes)
    if first and len(table.rows) > 10 and np.all(np.diff(numbers(first[0])) > 0):
        notes.append(
            f"{first[0].label!r} only rises, and is forecast. If it is the time, pass --time {first[0].label!r}."
        )
    return None


def counts_rows(values: np.ndarray) -> bool:
    return len(values) > 2 and bool(np.mean(np.abs(np.diff(values)) == 1) >= 0.8) and runs_one_way(values)


def is_index(column: Column, numbers: Numbers) -> bool:
    return bool(_INDEX_NAME.fullmatch(column.name)) and counts_rows(numbers(column))


def repeats_time(column: Column, times: Times, numbers: Numbers) -> bool:
    """Whether a numeric column is the time again in other units, or only counts the rows."""
    values = numbers(column)
    if is_index(column, numbers) or (column.name.startswith("Unnamed:") and np.all(values % 1 == 0)):
        return True
    if column.name and not is_time_name(column.name):
        return False
    if _follows(values, times.stamps.astype(float)):
        return True
    return is_part_name(column.name) and times.stamps.dtype.kind == "M" and bool(np.all(values % 1 == 0))


def _is_ordered(column: Column, numbers: Numbers) -> bool:
    values = numbers(column)
    if column.name == "T":  # as often a temperature
        return _is_even(values)
    return runs_one_way(values) or (len(np.unique(values)) == len(values) and _is_even(np.sort(values)))


def _is_even(values: np.ndarray) -> bool:
    """Whether `values` step evenly, but for a few gaps and repeats."""
    values = values[np.isfinite(values)]
    if len(values) < 3 or not runs_one_way(values) or not (usual := np.median(np.diff(values))):
        return False
    steps = np.round(np.diff(values) / usual)
    return bool(np.mean(steps == 1) >= 0.8) and _follows(values, np.r_[0, np.cumsum(steps)])


def _follows(values: np.ndarray, reference: np.ndarray) -> bool:
    """Whether `values` are a linear function of `reference`, to within a small part of their usual step."""
    if len(values) < 3 or not np.isfinite(values).all() or not np.ptp(reference):
        return False
    centred, changes = (reference - reference.mean()) / np.ptp(reference), values - values.mean()
    residuals = changes - centred * (centred @ changes) / (centred @ centred)
    return bool(np.abs(residuals).max() < min(0.25 * np.median(np.abs(np.diff(values))), 0.01 * np.ptp(values)))


def _from_column(
    table: Table, column: Column, free: list[Column], numbers: Numbers, options: ReadOptions, notes: list[str]
) -> Times:
    parse = partial(parse_dates, name=column.label, unit=table.unit, rows=table.rows, options=options, notes=notes)
    if column.kind == "number" and "%" not in (options.date_format or ""):
        return _from_numbers(table, column, numbers.checked(column), notes)
    clocks = [
        other for other in free if other is not column and other.kind == "date" and is_clock_time(other.cells[-1])
    ]
    if not clocks or ":" in column.cells[-1]:
        stamps, spelling = parse(column.cells)
        return Times(stamps, {column.label: spelling})
    stamps, spelling = parse([f"{day} {clock}" for day, clock in zip(column.cells, clocks[0].cells, strict=True)])
    halves = {column.label: partial(_spell_half, spelling, 0), clocks[0].label: partial(_spell_half, spelling, 1)}
    return Times(stamps, dict(halves))


def _spell_half(spelling: Spelling, half: int, stamps: np.ndarray) -> list[str]:
    return [re.split(r" (?=\d+:\d)", cell, maxsplit=1)[half] for cell in spelling(stamps)]


def _from_numbers(table: Table, column: Column, values: np.ndarray, notes: list[str]) -> Times:
    if len(absent := np.flatnonzero(~np.isfinite(values))):
        raise ValueError(
            f"In column {column.label!r} at {table.unit} {table.rows[absent[0]]}, the time is missing. "
            f"Correct or delete the {table.unit}."
        )
    form = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}.get(len(f"{values[0]:.0f}"))
    if (
        form
        and np.all(values % 1 == 0)
        and all(f"{end:.0f}"[:2] in ("17", "18", "19", "20") for end in values[[0, -1]])
    ):
        cells = [f"{value:.0f}" for value in values]
        dates = pd.to_datetime(cells, format=form, errors="coerce")
        if not dates.hasnans and list(dates.strftime(form)) == cells:
            return Times(dates.to_numpy("datetime64[us]"), {column.label: spell_as(form)})
    is_serial = values.min() > 10_000 and values.max() < 80_000 and _DATE_NAME.fullmatch(column.name)
    if is_serial and not column.name.lower().startswith("time") and "julian" not in column.name.lower():
        notes.append(f"Column {column.label!r} holds a spreadsheet's day numbers, which were read as dates.")
        seconds = np.round(values * 86_400).astype("timedelta64[s]")
        spelling = spell_as("%Y-%m-%d %H:%M:%S" if np.any(values % 1) else "%Y-%m-%d")
        return Times(np.datetime64("1899-12-30", "us") + seconds, {column.label: spelling})
    return Times(values, {column.label: spell_plainly})
