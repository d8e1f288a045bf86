"""Reading a checkpoint without running code from it."""

import os
import pickle
import zipfile
from pathlib import Path
from typing import IO, Any

import torch

Source = str | os.PathLike[str] | IO[bytes]


def read_checkpoint(source: Source) -> dict[str, Any]:
    """A Lightning checkpoint's contents on the CPU, with a clear error if it is damaged or holds objects."""
    if isinstance(source, str | os.PathLike) and not Path(source).is_file():
        raise FileNotFoundError(f"There is no checkpoint at {source}. Check the path.")
    try:
        checkpoint = torch.load(source, map_location="cpu", weights_only=True)
    except (
        pickle.UnpicklingError,
        zipfile.BadZipFile,
        RuntimeError,
        EOFError,
        OSError,
        LookupError,
        ValueError,
    ) as error:
        raise ValueError(
            f"{source} cannot be read as a checkpoint: it is truncated, damaged or holds more than tensors and plain "
            "values. Use an earlier checkpoint, or fit again."
        ) from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("state_dict"), dict):
        raise ValueError(f"{source} is not a Lightning checkpoint. Pass a .ckpt file that a fit wrote.")
    return checkpoint
