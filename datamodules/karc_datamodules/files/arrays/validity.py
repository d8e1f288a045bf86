"""The missing values of NetCDF that xarray lets through: those outside the valid range, and the default fill."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from karc_datamodules.files.arrays.stored import Key, Read


def only_valid(read: Read, read_packed: Read, packed: Any, default_fills: Mapping[str, Any]) -> Read:
    """`read`, with NaN for the values that are no data. `packed` is the same xarray variable, undecoded."""
    attributes, stored = packed.attrs, packed.dtype
    is_unsigned = stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
    dtype = np.dtype(f"u{stored.itemsize}") if is_unsigned else stored
    bounds = list(np.ravel(attributes.get("valid_range", ())))
    if len(bounds) != 2:
        bounds = [attributes.get("valid_min"), attributes.get("valid_max")]

    def convert(bound: Any, default: float) -> Any:
        given = np.asarray(bound)
        if given.size != 1 or given.dtype.kind not in "iuf":
            return default
        if given.dtype.kind == "f" and dtype.kind != "f":
            # Against the convention, many files give the range of packed integers in unpacked units.
            return np.round((given.item() - attributes.get("add_offset", 0)) / attributes.get("scale_factor", 1))
        return given.astype(dtype).item() if dtype.kind == "f" or given.dtype == stored else given.item()

    bounds = sorted([convert(bounds[0], -np.inf), convert(bounds[1], np.inf)])
    # Bytes have no default fill, since every value may be needed.
    has_default = "_FillValue" not in attributes and stored.itemsize > 1 and not is_unsigned
    fill = default_fills.get(stored.str[1:]) if has_default else None
    return read if fill is None and np.isinf(bounds).all() else partial(_masked, read, read_packed, dtype, bounds, fill)


def _masked(read: Read, read_packed: Read, dtype: np.dtype, bounds: list[Any], fill: Any, key: Key) -> np.ndarray:
    stored = read_packed(key).astype(dtype, copy=False)
    missing = (stored < bounds[0]) | (stored > bounds[1])
    if fill is not None:
        missing |= stored == dtype.type(fill)
    return np.where(missing, np.nan, read(key)) if missing.any() else read(key)
