"""Writing a model's settings as a config."""

import os
from pathlib import Path
from typing import Any

import yaml

from karc_lightning._files import write_text
from karc_lightning.models.karc import KARC


def check_writable(path: str | os.PathLike[str] | None) -> None:
    """Refuse a path that cannot be written now, rather than after the search."""
    if path is None:
        return
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file to write.")
    folder = next(parent for parent in Path(path).absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise PermissionError(f"Cannot write {path}: {folder} is not a writable folder. Choose another place.")


def save_config(model: KARC, path: str | os.PathLike[str]) -> None:
    """Write the `model` section of a config for `karc fit`: the settings that `tune` found, or else the model's own."""
    settings = model.attachments.get("tuning", {}).get("settings") or dict(model.hparams)
    config = {"model": {"class_path": "karc_lightning.KARC", "init_args": settings}}
    write_text(path, yaml.safe_dump(config, sort_keys=False))


def settings_text(settings: dict[str, Any]) -> str:
    """`KARC(...)` with these settings, short enough to print."""
    shown = {name: f"{value:.2g}" if isinstance(value, float) else repr(value) for name, value in settings.items()}
    if isinstance(settings.get("combinations"), list):
        shown["combinations"] = f"<{len(settings['combinations'])} random rows>"
    return f"KARC({', '.join(f'{name}={text}' for name, text in shown.items())})"
