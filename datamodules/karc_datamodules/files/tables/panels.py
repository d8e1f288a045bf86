"""The column that tells apart the series of a table whose times repeat."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.tables.columns import Column

_KEY_NAME = re.compile(r"(.*[_ ])?id|series|station|site|sensor|ticker|symbol|store|item|unit|run|trajectory", re.I)


def find_keys(columns: list[Column], stamps: np.ndarray, options: ReadOptions, notes: list[str]) -> list[Column]:
    """The identifying columns, the one to use first. Empty if the table is one series."""
    if np.all(stamps[1:] > stamps[:-1]):
        return []
    times = pd.factorize(stamps)[0]
    counts = np.bincount(times)
    repeats = len(times) - len(counts)
    found: list[tuple[int, int, Column]] = []
    for column in columns if repeats else []:
        labels, names = column.codes() if column.kind == "text" or _is_whole(column.cells[:50]) else (times, [])
        if not names or (column.kind != "text" and not _is_whole(names)):
            continue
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


def _is_whole(cells: Sequence[str]) -> bool:
    return all(cell.removesuffix(".0").isdigit() for cell in cells)


def rows_by_id(key: Column, stamps: np.ndarray | None, notes: list[str]) -> dict[str, np.ndarray]:
    """The rows of each series. Spellings of one id are one series, unless they share a time."""
    codes, names = key.codes()
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    groups: dict[str, np.ndarray] = {}
    firsts: dict[str, str] = {}
    for name, own in zip(names, rows, strict=True):
        first = firsts.setdefault(" ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".").split()), name)
        if first != name and stamps is not None and not np.isin(stamps[own], stamps[groups[first]]).any():
            notes.append(f"{name!r} and {first!r} never share a time, so they were read as one series.")
            name = first
        groups[name] = np.union1d(groups.get(name, own), own)
    return groups
