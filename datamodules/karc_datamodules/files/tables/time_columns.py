"""Which columns of a table hold its time."""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from karc_datamodules.files.options import NONE, ReadOptions
from karc_datamodules.files.tables.column_numbers import Numbers
from karc_datamodules.files.tables.dates import is_clock_time, parse_dates, spell_as
from karc_datamodules.files.tables.structure import Column, Table
from karc_datamodules.files.timeline import Spelling, is_time_name, runs_one_way, spell_plainly
from karc_lightning._checks import suggestion

_INDEX_NAME = re.compile(r"|unnamed: ?\d+|index|idx|id|#|n|i|k|no\.?|nr\.?|row(names?)?|sample|frame|obs|\.\.\.1", re.I)
_DATE_NAME = re.compile(r".*(date|datum|fecha).*|day|month|week|time|timestamp|yyyymm(dd)?", re.I)
_CERTAIN_NAME = re.compile(r"time|date|date[_ ]?time|time[_ ]?stamp|datum", re.I)
_PART_NAMES = {
    "year": r"year|yr|yyyy|yy|jahr",
    "month": r"month|mon|mo|mm|mn|monat",
    "day": r"day|dy|dd|da|tag",
    "hour": r"hour|hr|hh|stunde",
    "minute": r"minute|min|mi",
    "second": r"second|sec|ss",
}
_PART_FORMATS = {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M", "second": "%S"}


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
    if parts := _date_parts(free, numbers):
        return _from_parts(table, parts, numbers)
    numeric = [column for column in free if column.kind == "number"]
    has_data = sum(column.kind == "number" for column in table.columns) > 1
    named = [
        column
        for column in free
        if is_time_name(column.name)
        and column.kind != "blank"
        and (has_data or column.kind == "text")
        and (_CERTAIN_NAME.fullmatch(column.name) or (column.kind == "number" and _is_ordered(column, numbers)))
    ]
    # "step" beside "time" only counts the rows.
    named.sort(key=lambda column: column.kind == "number" and counts_rows(numbers(column)))
    indices = [column for column in numeric if has_data and is_index(column, numbers)]
    first = [column for column in table.columns[:2] if column not in indices][:1]
    even = [column for column in first if has_data and column in numeric and _is_mostly_even(numbers(column))]
    unnamed = [column for column in even if not column.name or column.name.isdigit()]
    if not indices and not named and even and not unnamed:
        label = even[0].label
        notes.append(f"Column {label!r} is evenly spaced, and is forecast. If it is the time, pass --time {label!r}.")
    if not (candidates := named or unnamed or indices):
        return None
    if not named:
        notes.append(f"Took {candidates[0].label!r} as the time, since it is evenly spaced; --time none forecasts it.")
    return _from_column(table, candidates[0], free, numbers, options, notes)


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
    stamps = times.stamps.astype(float)
    likeness = 0.999 if column.name else 0.999999
    if np.ptp(values) > 0 and np.ptp(stamps) > 0 and abs(np.corrcoef(values, stamps)[0, 1]) > likeness:
        return True
    is_part = any(re.fullmatch(pattern, column.name, re.I) for pattern in _PART_NAMES.values())
    return is_part and times.stamps.dtype.kind == "M" and bool(np.all(values % 1 == 0))


def _is_ordered(column: Column, numbers: Numbers) -> bool:
    values = numbers(column)
    if column.name == "T":  # as often a temperature
        return _is_mostly_even(values)
    return runs_one_way(values) or (_is_mostly_even(np.unique(values)) and len(np.unique(values)) == len(values))


def _is_mostly_even(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 2 or not runs_one_way(values):
        return False
    usual = np.median(steps)
    return bool(usual != 0 and np.mean(np.abs(steps - usual) <= 0.1 * abs(usual)) >= 0.8)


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


def _date_parts(free: list[Column], numbers: Numbers) -> dict[str, Column]:
    """Columns for the year, the month and so on: by their names or, without a header, by their values."""
    numeric = [column for column in free if column.kind == "number"]
    parts: dict[str, Column] = {}
    if any(column.name for column in numeric):
        for part, pattern in _PART_NAMES.items():
            matches = [c for c in numeric if re.fullmatch(pattern, c.name, re.I) and np.all(numbers(c) % 1 == 0)]
            if not matches:
                break
            parts[part] = matches[0]
    else:
        limits = {"year": (1000, 2200), "month": (1, 12), "day": (1, 31), "hour": (0, 23), "minute": (0, 59)}
        for (part, (low, high)), column in zip(limits.items(), numeric[:-1], strict=False):
            values = numbers(column)
            so_far = np.stack([numbers(known) for known in parts.values()], axis=1) if parts else None
            is_needed = so_far is None or len(np.unique(so_far, axis=0)) <= len(values) / 2
            if not is_needed or not np.all((values >= low) & (values <= high) & (values % 1 == 0)):
                break
            parts[part] = column
        if parts and not (runs_one_way(years := numbers(parts["year"])) or np.ptp(years) == 0):
            return {}
    return parts if len(parts) > 1 else {}


def _from_parts(table: Table, parts: dict[str, Column], numbers: Numbers) -> Times:
    fields = {"day": np.ones(len(table.rows))} | {part: numbers(column) for part, column in parts.items()}
    formats = dict(_PART_FORMATS)
    if fields["year"].max() < 100:
        fields["year"], formats["year"] = fields["year"] + np.where(fields["year"] < 69, 2000, 1900), "%y"
    stamps = pd.to_datetime(pd.DataFrame(fields), errors="coerce").to_numpy("datetime64[us]")
    if len(wrong := np.flatnonzero(np.isnat(stamps))):
        cells = ", ".join(f"{column.label} {column.cells[wrong[0]]}" for column in parts.values())
        raise ValueError(
            f"At {table.unit} {table.rows[wrong[0]]}, {cells} is no date. Correct it, or pass --time none."
        )
    return Times(stamps, {column.label: partial(_spell_part, formats[part]) for part, column in parts.items()})


def _spell_part(form: str, stamps: np.ndarray) -> list[str]:
    return [str(int(cell)) for cell in spell_as(form)(stamps)]
