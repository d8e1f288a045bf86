"""The column that tells apart the series of a table whose times repeat."""

import re

import numpy as np
import pandas as pd

from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.tables.structure import Column

_KEY_NAME = re.compile(r"(.*[_ ])?id|series|station|site|sensor|ticker|symbol|store|item|unit|run|trajectory", re.I)


def find_keys(columns: list[Column], stamps: np.ndarray, options: ReadOptions, notes: list[str]) -> list[Column]:
    """The identifying columns, the one to use first. Empty if the table is one series."""
    times = pd.factorize(stamps)[0]
    counts = np.bincount(times)
    repeats = len(times) - len(counts)
    found: list[tuple[int, int, Column]] = []
    for column in columns if repeats else []:
        if column.kind != "text" and not all(cell.removesuffix(".0").isdigit() for cell in column.cells):
            continue
        labels, names = pd.factorize(np.array(column.cells, dtype=object))
        left = len(times) - len(np.unique(labels * len(counts) + times))
        # Without a telling name, a status or a measured count must not pass for a key by chance.
        is_evident = 5 * repeats >= len(times) and (column.kind == "text" or len(names) == counts.max())
        if 2 * len(names) <= len(times) and 10 * left <= repeats and (is_evident or _KEY_NAME.fullmatch(column.name)):
            found.append((left, len(names), column))
    if not found:
        return []
    found.sort(key=lambda entry: entry[:2])
    left, count, key = found[0]
    if options.duplicates != "error" and not left:  # there is nothing else that the user could want merged
        notes.append(f"--duplicates merges the {count:,} series in {key.label!r}. Leave it out to read each of them.")
        return []
    notes.append(f"The times repeat, so it was read as {count:,} series by {key.label!r} (--trajectory-column).")
    return [column for *entry, column in found if entry == [left, count]]
