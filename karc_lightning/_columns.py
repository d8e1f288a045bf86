"""The names of a table's columns, which a model keeps so that it never reads one column as another."""

import warnings
from typing import Any, NamedTuple


class Names(NamedTuple):
    """Of the state's columns and of the known inputs; None for data without names."""

    states: list[str] | None = None
    inputs: list[str] | None = None


def column_names(data: Any) -> list[str] | None:
    """Those of a DataFrame, or of the first in a list, if they tell its columns apart."""
    data = data[0] if isinstance(data, list | tuple) and data else data
    columns = data.column_names if hasattr(type(data), "column_names") else getattr(data, "columns", [])  # Arrow's
    names = [str(name) for name in columns] if hasattr(type(data), "columns") else []
    return names if names and len(set(names)) == len(names) else None


def in_order(data: Any, known: list[str] | None, what: str) -> Any:
    """`data`, with the columns of each DataFrame in it put into the order `known`."""
    if known and isinstance(data, list | tuple) and any(hasattr(item, "columns") for item in data):
        return [in_order(item, known, what) for item in data]
    given = column_names(data)
    if not known or given in (None, known):
        return data
    if set(known) <= set(given):
        return data.iloc[:, [given.index(name) for name in known]] if hasattr(data, "iloc") else data.select(known)
    mismatch = f"{what} has the columns {given[:12]}, but the training data has {known[:12]}."
    if len(given) != len(known) or any(name in known and name != known[at] for at, name in enumerate(given)):
        raise ValueError(f"{mismatch} Give the same columns, in any order.")
    if [str(at) for at in range(len(known))] not in (given, known):
        warnings.warn(f"{mismatch} They are matched by position; pass an array if that is meant.", stacklevel=4)
    return data
