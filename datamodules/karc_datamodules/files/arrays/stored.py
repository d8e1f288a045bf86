"""An array in a file, whatever the format."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from karc_lightning.support import free_memory, refuse_if_larger

Key = tuple[slice, ...]
Read = Callable[[Key], np.ndarray]


@dataclass(eq=False)
class StoredArray:
    """An array's description, and a picklable function that reads a box of it.

    Attributes:
        dimensions: The name of each axis, where the format has names.
        sliceable: Whether `read` can fetch a part without loading the whole.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Read
    dimensions: tuple[str, ...] = ()
    attributes: dict[str, Any] = field(default_factory=dict)
    sliceable: bool = True

    @classmethod
    def holding(cls, name: str, values: np.ndarray) -> "StoredArray":
        return cls(name, values.shape, values.dtype, values.__getitem__)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def leaf(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biufc"

    @property
    def is_vector(self) -> bool:
        return self.size > 1 and self.size == max(self.shape)

    def whole(self) -> np.ndarray:
        with damage_reported():
            return self.read(tuple(slice(None) for _ in self.shape))

    def load(self) -> None:
        """Read everything once, so that later reads are slices of memory."""
        check_fits_in_memory(self.size * self.dtype.itemsize, repr(self.name))
        self.read = self.whole().__getitem__
        self.sliceable = True

    def describe(self) -> str:
        sizes = [f"{name}={size}" for name, size in zip(self.dimensions, self.shape, strict=False)]
        return f"{self.name!r} ({', '.join(sizes) or ' x '.join(map(str, self.shape))})"


def check_fits_in_memory(size: int, what: str) -> None:
    fix = "Save it in a format that streams from disk: .npy, uncompressed .npz, MAT v7.3, HDF5, NetCDF or Zarr."
    refuse_if_larger(size, free_memory(), f"Loading {what}", fix)


@contextmanager
def damage_reported() -> Iterator[None]:
    """Turn whatever a format's library raises on a broken file into one message."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise ValueError(
            f"The file is cut short, damaged or not what its name says ({detail}). Copy or export it again."
        ) from error
