"""Reading and writing checkpoints without running code from them."""

import os
import pickle
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import lightning
import torch

from karc_lightning._files import atomic_path, check_format_version
from karc_lightning.models.forecaster import FORMAT_VERSION, Forecaster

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


def _kinds(base: type[Forecaster]) -> Iterator[type[Forecaster]]:
    yield base
    for subclass in base.__subclasses__():
        yield from _kinds(subclass)


def restore(source: Source, base: type[Forecaster], overrides: dict[str, Any]) -> Any:
    """The model in a checkpoint, which must be a `base`, with `overrides` in place of its settings."""
    checkpoint = read_checkpoint(source)
    state = checkpoint["state_dict"].get("_extra_state")
    state = state if isinstance(state, dict) else {}
    check_format_version(state.get("format_version"), FORMAT_VERSION, f"The checkpoint {source}")
    kind = next((kind for kind in _kinds(base) if kind.__name__ == state.get("model")), None)
    if kind is None:
        raise ValueError(
            f"{source} holds a {state.get('model')}, not a {base.__name__}. Import that class, and call its "
            "load_from_checkpoint."
        )
    model = kind(**checkpoint["hyper_parameters"] | overrides)
    model.load_state_dict(checkpoint["state_dict"])
    return model


def load_model(path: Source) -> Any:
    """The closed-form model (KARC or a baseline) in a checkpoint, on the CPU. Nothing in the file is executed."""
    from karc_lightning.models import baselines, karc  # noqa: F401  (defines the subclasses)

    return restore(path, Forecaster, {})


def write_checkpoint(model: Forecaster, path: str | os.PathLike[str]) -> None:
    """Write `model` atomically, in the layout of a Trainer's weights-only checkpoint."""
    checkpoint = {
        "pytorch-lightning_version": lightning.__version__,
        "state_dict": model.state_dict(),
        "hyper_parameters": dict(model.hparams),
    }
    with atomic_path(path) as temporary:
        torch.save(checkpoint, temporary)
