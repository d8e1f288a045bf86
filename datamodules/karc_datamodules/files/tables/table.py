"""From a table's columns to its trajectories: which are variables, and which rows make each series."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from karc_datamodules.files.angles import note_undeclared
from karc_datamodules.files.clock import distinct, infer_clock
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.outliers import blank_missing
from karc_datamodules.files.recording import Recording, listing
from karc_datamodules.files.sampling import Series, record, regularise, regularise_driven
from karc_datamodules.files.tables.cells import hidden_numbers
from karc_datamodules.files.tables.columns import Column, Table
from karc_datamodules.files.tables.date_parts import by_month, looks_year_by_month
from karc_datamodules.files.tables.panels import find_keys, rows_by_id
from karc_datamodules.files.tables.repairs import repaired, without_padding
from karc_datamodules.files.tables.time_columns import find_column, find_times, repeats_time
from karc_datamodules.files.timeline import Times

_BY_MONTH = "If each row is a year and its columns are the months, pass --year-by-month to read one monthly series."
_LAG = 3  # a column may lag by this many of its own intervals; it is then the newest rows that are left out


def record_table(file: Path, table: Table, options: ReadOptions, notes: list[str]) -> Recording:
    if options.year_by_month:
        table, options = by_month(table, options, notes)
    elif looks_year_by_month(table):
        try:
            return _record(file, table, options, [_BY_MONTH, *notes])
        except ValueError as error:
            raise ValueError(f"{_BY_MONTH} Otherwise: {error}") from None
    return _record(file, table, options, notes)


def _record(file: Path, table: Table, options: ReadOptions, notes: list[str]) -> Recording:
    table.settle_notation(options)
    asked = [find_column(table, name, "--variable") for name in options.variables]
    key = find_column(table, options.trajectory_column, "--trajectory-column") if options.trajectory_column else None
    driving = [find_column(table, name, "--input") for name in options.inputs]
    if both := [column.label for column in driving if column in (*asked, key) or column.label == options.time]:
        raise ValueError(f"Column {both[0]!r} cannot be an --input and something else too. Name it once.")
    free = [column for column in table.columns if column not in (*asked, *driving) and column is not key]
    times = find_times(table, free, options, notes)
    spellings = times.spellings if times else {}
    if both := [column.label for column in asked if column.label in spellings]:
        raise ValueError(f"Column {both[0]!r} cannot be both the --time and a --variable.")
    free = [column for column in free if column.label not in spellings]
    if key is None and times and (keys := find_keys(free, times.stamps, options, notes)):
        # Another column that tells the series apart in the same way is no variable either.
        key, free = keys[0], [replace(c, kind="text") if c in keys else c for c in free if c is not keys[0]]
    variables = {column.label: column for column in asked or _variables(free, times, notes)}
    values = np.stack([column.numbers for column in variables.values()], axis=1)
    series = Series(
        values=values,
        **(vars(times) if times else {}),
        rows=table.rows,
        unit=table.unit,
        names=list(variables),
        sentinels=blank_missing(values, options),
    )
    for name, column in zip(variables, values.T, strict=True):  # A code such as 999 lies near to an angle's range.
        if len(codes := np.unique(column[np.abs(column) > 1.5 * options.angles.get(name, np.inf)])) == 1:
            column[column == codes[0]] = np.nan
            series.sentinels.append(codes[0])
    series = _without_empty_columns(series, options, notes)
    for name in series.names:
        table.checked(variables[name], notes)
    series = _without_ended_columns(series, options, notes)
    names = series.names
    if driving:
        known = np.stack([table.checked(column, notes) for column in driving], axis=1)
        series.sentinels += blank_missing(known, options)
        series = replace(series, values=np.c_[series.values, known], names=names + [one.label for one in driving])
    note_undeclared(np.asarray(series.values), series.names, options.angles, notes)
    parts, shared, pieces = _separate(series, key, options, notes), None, []
    if times and key and options.gaps == "fill":
        shared = infer_clock(distinct(max((part.stamps for part in parts), key=len)))
    for part in parts:
        part = without_padding(part, notes) if options.year_by_month else repaired(part, options, notes)
        pieces += (regularise_driven if driving else regularise)(part, options, notes, shared)
    kept = {one.label: one.name for one in table.columns if one is key or one.label in {*names, *spellings}}
    firsts = [0 if part.rows is None else part.rows.min() - 1 for part in parts]
    sample, input_names = None if table.frame is None else table.frame.iloc[firsts], series.names[len(names) :]
    return record(file, pieces, options, notes, names=names, input_names=input_names, columns=kept, sample=sample)


def _variables(columns: list[Column], times: Times | None, notes: list[str]) -> list[Column]:
    reasons = {"text": "text", "date": "dates", "blank": "no values"}
    left_out = {column.label: reasons[column.kind] for column in columns if column.kind in reasons}
    numeric = [column for column in columns if column.kind == "number"]
    for column in columns:
        if column.kind == "text" and (cell := hidden_numbers(column.cells)):
            raise ValueError(
                f"Column {column.label!r} holds numbers within text, such as {cell[:40]!r}. Put each number in a cell "
                "of its own, check --delimiter, or leave that column out by naming the others with --variable."
            )
    if not numeric:
        raise ValueError("There is no column of numbers beside the time. To forecast that column, pass --time none.")
    repeats = [column for column in numeric if times and repeats_time(column, times)]
    if len(repeats) < len(numeric):
        left_out |= {column.label: "the time or the row number again" for column in repeats}
    if left_out:
        notes.append(f"Left out {listing([f'{label!r} ({reason})' for label, reason in left_out.items()], 20)}.")
    return [column for column in numeric if column.label not in left_out]


def _separate(series: Series, key: Column | None, options: ReadOptions, notes: list[str]) -> list[Series]:
    """The table's series: one for each value of `key`, or one for each restart of the time under `gaps="split"`."""
    if key is not None:
        return [replace(series.select(at), label=name) for name, at in rows_by_id(key, series.stamps, notes).items()]
    if series.stamps is not None and options.gaps == "split" and options.duplicates == "error":
        restarts = np.flatnonzero(series.stamps[1:] < series.stamps[:-1]) + 1
        if 0 < len(restarts) < len(series.stamps) / 4 and len(np.unique(series.stamps)) < len(series.stamps):
            notes.append(f"Time starts again at {series.at(restarts)}. Split there.")
            return [series.select(part) for part in np.split(np.arange(len(series.stamps)), restarts)]
    return [series]


def _without_empty_columns(series: Series, options: ReadOptions, notes: list[str]) -> Series:
    """`series`, of `(T, columns)` named values, without the nearly empty columns that the user did not choose."""
    known = ~np.isnan(np.asarray(series.values))
    counts = known.sum(axis=0)
    empty = 10 * counts <= counts.max()
    if options.variables or empty.all() or not empty.any():
        return series
    if options.gaps != "error":  # a slow sensor beside fast ones can be interpolated
        order = _time_order(series)
        empty &= [not column.any() or 2 * np.ptp(order[column]) < order.max() for column in known.T]
    if sizes := [f"{series.names[at]!r} ({counts[at]:,} of {len(known):,})" for at in np.flatnonzero(empty)]:
        notes.append(f"Left out as nearly empty: {listing(sizes)}. --variable chooses the columns.")
    return _without(series, empty)


def _without_ended_columns(series: Series, options: ReadOptions, notes: list[str]) -> Series:
    """`series` without the columns that ended early, so that a forecast starts after the newest row."""
    known = ~np.isnan(np.asarray(series.values))
    if options.variables or known.all():
        return series
    order = _time_order(series)
    last = np.array([np.argmax(np.where(column, order, -1)) for column in known.T])
    spacings = [np.diff(times).mean() if len(times := np.unique(order[column])) > 1 else 1 for column in known.T]
    ended = order[last].max() - order[last] > _LAG * np.array(spacings)
    if options.gaps == "fill":  # A short outage is filled in.
        ended &= 10 * order[last] < 9 * order.max()
    if not ended.any():
        return series
    ends = listing([f"{series.names[at]!r} ends at {series.at(last[[at]])}" for at in np.flatnonzero(ended)])
    advice = (
        "Naming it with --variable keeps it, and leaves out the rows after its end. "
        "If the others drive it and are known ahead, name them with --input."
    )
    if options.gaps == "error":
        raise ValueError(
            f"Values are missing: column {ends}, while others go on. Pass --gaps interpolate, split or ignore to "
            f"leave out such a column and go on to the newest row, or choose the others with --variable. {advice}"
        )
    column = "Warning: column" if options.gaps == "fill" else "Column"
    notes.append(f"{column} {ends}, while others go on, so it was left out. {advice}")
    return _without(series, ended)


def _time_order(series: Series) -> np.ndarray:
    """For each row, how many different times come before its own."""
    return np.arange(len(series.values)) if series.stamps is None else np.unique(series.stamps, return_inverse=True)[1]


def _without(series: Series, unwanted: np.ndarray) -> Series:
    kept = np.flatnonzero(~unwanted)
    return replace(series, values=series.values[:, kept], names=[series.names[at] for at in kept])
