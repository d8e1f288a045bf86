"""Tables with a row for each year and a column for each month."""

import re
from dataclasses import replace

import numpy as np

from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import listing
from karc_datamodules.files.sampling import Series
from karc_datamodules.files.tables.columns import Column, Table
from karc_datamodules.files.tables.dates import MONTHS

ADVICE = "If each row is a year and its columns are the months, pass --year-by-month to read one monthly series."


def looks_year_by_month(table: Table) -> bool:
    year, months = _find(table)
    is_named = any(column.name for column in months)
    return year is not None and bool(months) and (not is_named or sum(map(bool, map(_month_of, months))) >= 6)


def by_month(table: Table, options: ReadOptions, notes: list[str]) -> tuple[Table, ReadOptions]:
    """`table` with a row for each month, in the columns year, month and value; and `options` with its own code."""
    year, months = _find(table)
    if year is None or not months:
        raise ValueError(
            "--year-by-month needs a column of four-digit years, and twelve columns from January to December. "
            "Name them Jan to Dec and make each row one calendar year, or leave the flag out."
        )
    others = [column for column in table.columns if column is not year and column not in months]
    if left_out := [repr(column.label) for column in others if column.kind != "text"]:
        notes.append(f"Left out {listing(left_out)}: not among the twelve months.")
    notes.append(f"Read {months[0].label!r} to {months[-1].label!r} as the months of one series.")
    if len(table.footer) == 1 and re.fullmatch(r"-9[\d.]*", table.footer[0]):
        notes.append(f"The {table.footer[0]} under the table was taken as its code for 'missing'.")
        options = replace(options, missing=[*options.missing_words, *table.footer])
    cells = [cell for row in zip(*(column.cells for column in months), strict=True) for cell in row]
    kept = [*(column for column in others if column.kind == "text"), replace(year, name="year", label="year")]
    columns = [replace(column, cells=tuple(cell for cell in column.cells for _ in months)) for column in kept]
    columns.append(Column("month", "month", "number", tuple(map(str, range(1, 13))) * len(table.rows)))
    columns.append(Column("value", "value", "number", tuple(cells)))
    return replace(table, columns=columns, rows=np.repeat(table.rows, 12), frame=None), options


def without_padding(series: Series, notes: list[str]) -> Series:
    """`series` without the empty months that only fill up its first and last year."""
    known = ~np.isnan(np.asarray(series.values)).all(axis=1)
    if series.stamps is None or not known.any():
        return series
    times = series.stamps[known]
    within = (series.stamps >= times.min()) & (series.stamps <= times.max())
    if not within.all():
        notes.append(f"Left out the empty months before the first value and after the last: {np.sum(~within):,}.")
    return series.select(np.flatnonzero(within))


def _find(table: Table) -> tuple[Column | None, list[Column]]:
    """The column of years, and those of the months: by name, or else the twelve that follow it."""
    numeric = [column for column in table.columns if column.kind in ("number", "blank")]
    named = [column for column in numeric if _month_of(column)]
    years = (c for c in numeric if c not in named and all(re.fullmatch(r"[12]\d{3}(\.0)?", cell) for cell in c.cells))
    year = next(years, None)
    if len(named) >= 12:
        order = [_month_of(column) for column in named]
        straddles = order[0] != 1 and np.all(np.diff(order) % 12 == 1)  # October to September lies in two years
        return year, sorted(named, key=_month_of) if sorted(order) == list(range(1, 13)) and not straddles else []
    later = numeric[numeric.index(year) + 1 :] if year else []
    in_place = all(_month_of(column) in (0, number) for number, column in enumerate(later, 1))
    return year, later[:12] if len(later) in (12, 13) and in_place else []  # the 13th is the whole year


def _month_of(column: Column) -> int:
    """The month that the column is named for, from 1, or else 0."""
    name = column.name.lower().rstrip(".").lstrip("0")
    named = (number for number, month in enumerate(MONTHS, 1) if name in (month, month[:3], month[:4], str(number)))
    return next(named, 0)
