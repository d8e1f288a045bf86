"""Columns that cover too little of a table's time to be kept, since they would cost the others their rows."""

from dataclasses import replace

import numpy as np

from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import listing
from karc_datamodules.files.sampling import Series

_LAG = 3  # a column may lag by this many of its own intervals; it is then the newest rows that are left out


def without_empty_columns(series: Series, options: ReadOptions, notes: list[str]) -> Series:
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


def without_ended_columns(series: Series, options: ReadOptions, notes: list[str]) -> Series:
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
