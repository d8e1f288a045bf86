"""The missing values of NetCDF that xarray lets through: those outside the valid range, and the default fill."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from karc_datamodules.files.arrays.stored import Key


@dataclass(frozen=True)
class Validity:
    """Which values are data, in the packed form that the file holds them in."""

    dtype: np.dtype
    low: Any
    high: Any
    fill: Any

    @classmethod
    def of(cls, packed: Any, default_fills: Mapping[str, Any]) -> "Validity | None":
        """The rule for an undecoded xarray variable, or None if it has none."""
        attributes, stored = packed.attrs, packed.dtype
        is_unsigned = stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
        dtype = np.dtype(f"u{stored.itemsize}") if is_unsigned else stored
        bounds = list(np.ravel(attributes.get("valid_range", ())))
        if len(bounds) != 2:
            bounds = [attributes.get("valid_min"), attributes.get("valid_max")]
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)

        def convert(bound: Any, default: float) -> Any:
            given = np.asarray(bound)
            if given.size != 1 or given.dtype.kind not in "iuf":
                return default
            if given.dtype.kind == "f" and dtype.kind != "f":
                # Against the convention, many files give the range of packed integers in unpacked units.
                return np.round((given.item() - offset) / scale)
            return given.astype(dtype).item() if dtype.kind == "f" or given.dtype == stored else given.item()

        low, high = convert(bounds[0], -np.inf), convert(bounds[1], np.inf)
        # Bytes have no default fill, since every value may be needed.
        has_default = "_FillValue" not in attributes and stored.itemsize > 1 and not is_unsigned
        fill = default_fills.get(stored.str[1:]) if has_default else None
        if fill is None and np.isinf([low, high]).all():
            return None
        return cls(dtype, min(low, high), max(low, high), fill)

    def read(self, unpacked: Callable[[Key], np.ndarray], packed: Callable[[Key], np.ndarray], key: Key) -> np.ndarray:
        stored = packed(key).astype(self.dtype, copy=False)
        missing = (stored < self.low) | (stored > self.high)
        if self.fill is not None:
            missing |= stored == self.dtype.type(self.fill)
        return np.where(missing, np.nan, unpacked(key)) if missing.any() else unpacked(key)
