"""Which columns of a table hold its time."""

import re
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from karc_datamodules.files.options import NONE, ReadOptions
from karc_datamodules.files.tables.columns import Column, Table
from karc_datamodules.files.tables.date_parts import find_date_parts, is_part_name, with_time_of_day
from karc_datamodules.files.tables.dates import is_clock_time, parse_dates, spell_dates
from karc_datamodules.files.timeline import Spelling, Times, is_time_name, runs_one_way, spell_plainly, typed_times
from karc_lightning.support import suggestion

_INDEX_NAME = re.compile(
    r"|unnamed: ?\d+|index|idx|id|#|n|i|k|no\.?|nr\.?|row(names?)?|rec(ord)?|sample|frame|obs|\.\.\.1", re.I
)
_DATE_NAME = re.compile(r".*(date|datum|fecha).*|ds|day|month|week|time|timestamp|yyyymm(dd)?", re.I)
_CERTAIN_NAME = re.compile(r"time|date|date[_ ]?time|time[_ ]?stamp|datum", re.I)
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def find_column(table: Table, name: str, flag: str) -> Column:
    """The column with this name, or with this number, counted from 1."""
    labels = [column.label for column in table.columns]
    for wanted in (name, f"column {name}"):
        if wanted in labels:
            return table.columns[labels.index(wanted)]
    if name.isdigit() and 1 <= int(name) <= len(labels):
        return table.columns[int(name) - 1]
    raise ValueError(f"{flag} {name} names no column.{suggestion(name, labels)} Choose from: {', '.join(labels[:40])}.")


def find_times(table: Table, free: list[Column], options: ReadOptions, notes: list[str]) -> Times | None:
    """The table's times, from among the `free` columns, which the user has not given another part."""
    if options.time == NONE:
        return None
    dated, numeric = ([column for column in free if column.kind == kind] for kind in ("date", "number"))
    dated = sorted(dated, key=lambda column: (_is_clock(column), not is_time_name(column.name)))
    if options.time is not None:
        dated = [find_column(table, options.time, "--time")]
    elif not dated or _is_clock(dated[0]):
        parts = find_date_parts(table, free)
        if parts and (not dated or dated[0].label in parts.spellings):
            return parts
        dated = [one for one in numeric if _compact_dates(one.numbers) or (dated and _is_serial(one))] + dated
    if dated:
        times = _from_column(table, dated[0], free, options, notes)
        return with_time_of_day(times, [column for column in free if column.label not in times.spellings])
    named = [
        column
        for column in free
        if is_time_name(column.name)
        and column.kind != "blank"
        and len(table.columns) > 1
        and (_CERTAIN_NAME.fullmatch(column.name) or (column.kind == "number" and _is_ordered(column)))
    ]
    if named:  # "step" beside "time" only counts the rows
        column = min(named, key=lambda column: column.kind == "number" and counts_rows(column.numbers))
        return _from_column(table, column, free, options, notes)
    spare = sum(column.kind == "number" for column in table.columns) - 1
    indices = [column for column in numeric if is_index(column)]
    filled = (
        column for column in table.columns if column.typed is not None or 2 * column.cells.count("") < len(column.cells)
    )
    first = [column for column in islice(filled, 2) if column not in indices][:1]
    first = [column for column in first if column in numeric and spare > len(indices)]
    if even := [column for column in first if _is_even(column.numbers)] or (indices if spare else []):
        notes.append(f"Took {even[0].label!r} as the time, since it is evenly spaced; --time none forecasts it.")
        return _from_column(table, even[0], free, options, notes)
    if first and len(table.rows) > 10 and np.all(np.diff(first[0].numbers) > 0):
        notes.append(
            f"{first[0].label!r} only rises, and is forecast. If it is the time, pass --time {first[0].label!r}."
        )
    return None


def counts_rows(values: np.ndarray) -> bool:
    return len(values) > 2 and bool(np.mean(np.abs(np.diff(values)) == 1) >= 0.8) and runs_one_way(values)


def is_index(column: Column) -> bool:
    return bool(_INDEX_NAME.fullmatch(column.name)) and counts_rows(column.numbers)


def repeats_time(column: Column, times: Times) -> bool:
    """Whether a numeric column is the time again in other units, or only counts the rows."""
    values = column.numbers
    if is_index(column) or (column.name.startswith("Unnamed:") and np.all(values % 1 == 0)):
        return True
    if _compact_dates(values):
        return True
    if column.name and not is_time_name(column.name):
        return False
    if _follows(values, times.stamps.astype(float)):
        return True
    return is_part_name(column.name) and times.stamps.dtype.kind == "M" and bool(np.all(values % 1 == 0))


def _is_ordered(column: Column) -> bool:
    values = column.numbers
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


def _from_column(table: Table, column: Column, free: list[Column], options: ReadOptions, notes: list[str]) -> Times:
    if column.kind == "number" and "%" not in (options.date_format or ""):
        return _from_numbers(table, column, notes)
    clocks = [other for other in free if other is not column and _is_clock(other)]
    if column.kind == "date" and column.typed is not None:
        _check_present(table, column, np.asarray(column.typed.notna()))
        if not clocks or ":" in "".join(column.cells[-2:]):
            index = {"M": pd.DatetimeIndex, "m": pd.TimedeltaIndex}.get(column.typed.dtype.kind, pd.Index)
            return typed_times(index(column.typed), column.label)
    parse = partial(parse_dates, name=column.label, at=table.at, options=options, notes=notes)
    if not clocks or ":" in column.cells[-1]:
        return parse(column.cells[:])
    times = parse([f"{day} {clock}" for day, clock in zip(column.cells[:], clocks[0].cells[:], strict=True)])
    spell = partial(_spell_half, times.spellings[column.label])
    return replace(times, spellings={column.label: partial(spell, 0), clocks[0].label: partial(spell, 1)})


def _is_clock(column: Column) -> bool:
    """Whether it holds times of day. Those with dots, as in 13.30.00, look like dates or numbers, and need the name."""
    is_named = re.fullmatch(r"time|(uhr)?zeit|ora|tid|aika|klo", column.name, re.IGNORECASE) and column.typed is None
    if is_named and all(re.fullmatch(r"[012]\d\.[0-5]\d(\.[0-5]\d)?", cell) for cell in column.cells):
        return True
    return column.kind == "date" and is_clock_time(column.cells[-1])


def _spell_half(spelling: Spelling, half: int, stamps: np.ndarray) -> list[str]:
    return [re.split(r" (?=\d+:\d|[\d.]+$)", cell, maxsplit=1)[half] for cell in spelling(stamps)]


def _check_present(table: Table, column: Column, present: np.ndarray) -> None:
    if not present.all():
        where = f"In column {column.label!r} at {table.at(present.argmin())}"
        raise ValueError(f"{where}, the time is missing. Correct or delete the {table.unit}.")


def _compact_dates(values: np.ndarray, name: str = "") -> Times | None:
    """The dates that numbers such as 20240131 spell. Without a `name`, six digits must span a new year."""
    form = _COMPACT.get(len(f"{values[0]:.0f}"))
    if not form or any(f"{end:.0f}"[:2] not in ("17", "18", "19", "20") for end in values[[0, -1]]):
        return None
    if np.any(values % 1) or not (name or np.ptp(values) > (80 if form == "%Y%m" else 0)):
        return None
    cells = values.astype(np.int64).astype(str)
    dates = pd.to_datetime(cells, format=form, errors="coerce")
    is_exact = not dates.hasnans and np.array_equal(dates.strftime(form), cells)
    return Times(dates.to_numpy("datetime64[us]"), {name: partial(spell_dates, form)}) if is_exact else None


def _is_serial(column: Column) -> bool:
    """Whether these are a spreadsheet's day numbers. Under a name like time, they must be 24ths or the like."""
    values = column.numbers
    if not (values.min() > 10_000 and values.max() < 80_000 and _DATE_NAME.fullmatch(column.name)):
        return False
    if not column.name.lower().startswith("time"):
        return "julian" not in column.name.lower()
    is_in_seconds = np.allclose(values * 86_400, np.round(values * 86_400), rtol=0, atol=0.01)
    return bool(values.min() > 30_000 and is_in_seconds and np.any(values != values.round(4)) and np.ptp(values) < 7300)


def _from_numbers(table: Table, column: Column, notes: list[str]) -> Times:
    _check_present(table, column, np.isfinite(values := table.checked(column, notes)))
    if dates := _compact_dates(values, column.label):
        return dates
    if _is_serial(column):
        notes.append(f"Column {column.label!r} holds a spreadsheet's day numbers, which were read as dates.")
        seconds = np.round(values * 86_400).astype("timedelta64[s]")
        spelling = partial(spell_dates, "%Y-%m-%d %H:%M:%S" if np.any(values % 1) else "%Y-%m-%d")
        return Times(np.datetime64("1899-12-30", "us") + seconds, {column.label: spelling})
    is_whole = column.typed is not None and column.typed.dtype.kind in "iu" and np.abs(values).max() > 2**53
    return Times(np.asarray(column.typed, np.int64) if is_whole else values, {column.label: spell_plainly})
