"""Simulated arrays kept on disk, found again by the parameters that made them.

An entry is one uncompressed `.npz` file: `array`, and `header`, a JSON text with the format version
and the parameters. The archive's checksums reveal any damage, and nothing in it is pickled. A long
job becomes resumable by caching each shard as an entry of its own.
"""

import hashlib
import json
import os
import warnings
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from filelock import FileLock

from karc_lightning.support import atomic_path, check_format_version

FORMAT_VERSION = 1


def cache_directory(cache_dir: str | Path | None = None) -> Path:
    """The folder in use: `cache_dir`, else `$KARC_CACHE_DIR`, else the user's cache folder."""
    chosen = cache_dir or os.environ.get("KARC_CACHE_DIR")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("karc-lightning")


def entry_path(name: str, parameters: Mapping[str, Any], *, cache_dir: str | Path | None = None) -> Path:
    """The file of the entry for `parameters` (JSON values), whether or not it exists yet."""
    digest = hashlib.sha256(json.dumps(dict(parameters), sort_keys=True).encode()).hexdigest()
    return cache_directory(cache_dir) / name / f"{digest[:24]}.npz"


def cached_array(
    name: str,
    parameters: Mapping[str, Any],
    build: Callable[[], np.ndarray],
    *,
    cache_dir: str | Path | None = None,
) -> np.ndarray:
    """Return the stored result of `build()`, calling it only when there is no intact entry.

    Of several processes that want one entry, one builds it and the others wait for it. A damaged
    entry is named in a warning and rebuilt; one in a newer format is refused and left as it is.

    Args:
        name: The subfolder, one for each kind of data.
        parameters: Everything that the result depends on, as JSON values.
        build: Computes the array, of any shape and numeric type.
        cache_dir: See `cache_directory`.
    """
    path = entry_path(name, parameters, cache_dir=cache_dir)
    # Entries appear by renaming, so reading needs no lock, and a read-only cache works.
    with suppress(FileNotFoundError, NotADirectoryError, zipfile.BadZipFile):
        return _read(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path.with_suffix(".lock")).acquire()
    except OSError as error:
        raise OSError(
            f"Cannot write to the cache folder {path.parent} ({error.strerror}). "
            "Set KARC_CACHE_DIR, or pass cache_dir, to a folder that you can write to."
        ) from error
    with lock:
        try:
            if path.exists():
                return _read(path)
        except zipfile.BadZipFile as error:
            warnings.warn(f"The cache entry {path} is truncated or damaged ({error}); rebuilding it.", stacklevel=2)
        array = np.asarray(build())
        header = json.dumps({"format_version": FORMAT_VERSION, "parameters": dict(parameters)})
        # The lock is ours, so any unfinished copy of this entry is from a writer that was killed.
        for unfinished in path.parent.glob(f".{path.stem}.*"):
            unfinished.unlink(missing_ok=True)
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            np.savez(file, header=np.array(header), array=array)
        return array


def _read(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        version = _member(file, "header", lambda text: json.loads(str(text))["format_version"])
        check_format_version(version, FORMAT_VERSION, f"The cache entry {path}")
        return _member(file, "array", np.asarray)


def _member(file: Any, name: str, convert: Callable[[np.ndarray], Any]) -> Any:
    try:
        with zipfile.ZipFile(file) as archive, archive.open(f"{name}.npy") as member:
            value = convert(np.lib.format.read_array(member, allow_pickle=False))
            member.read()  # the checksum is compared at the member's end
            return value
    except MemoryError:
        raise
    except Exception as error:  # damaged bytes reach several parsers, each with exceptions of its own
        raise zipfile.BadZipFile(str(error)) from error
