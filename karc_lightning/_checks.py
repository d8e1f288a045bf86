"""Argument checks that return plain Python values, which is all that a `weights_only` checkpoint can hold."""

import difflib
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any


def suggestion(value: object, known: Iterable[str]) -> str:
    """The sentence " Did you mean 'x'?", or nothing when no known word is close."""
    close = difflib.get_close_matches(str(value).lower(), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def choice(name: str, value: object, known: Iterable[str]) -> str:
    """`value`, if it is one of `known`."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"Unknown {name} {value!r}.{suggestion(value, known)} Choose from: {', '.join(known)}.")
    return str(value)


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """`value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def real_number(name: str, value: object, *, allow_zero: bool = False) -> float:
    """`value` as a finite, positive float."""
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        raise ValueError(f"{name} must be a finite number {'of at least' if allow_zero else 'above'} 0, not {value!r}.")
    return number


def optional(check: Callable[[str, Any], Any]) -> Callable[[str, Any], Any]:
    """`check`, for an argument that may also be None."""
    return lambda name, value: None if value is None else check(name, value)


def flag(name: str, value: object) -> bool:
    """`value`, if it is True or False."""
    if type(value).__name__ not in ("bool", "bool_"):  # NumPy's too
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def plain(name: str, value: Any) -> Any:
    """`value` with arrays, tuples and NumPy scalars turned into lists and Python numbers."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(name, item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(name, item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise ValueError(
        f"{name} holds a {type(value).__name__}, which a checkpoint cannot store. Use numbers, strings and lists."
    )
