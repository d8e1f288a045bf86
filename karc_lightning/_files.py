"""Atomic writes and format versions, shared by everything that is stored."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` only if the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{target.stem[:100]}.{uuid.uuid4().hex[:8]}.partial{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def check_format_version(found: object, supported: int, what: str) -> None:
    """Refuse `what` (such as "The checkpoint a.ckpt") unless its version is 1 to `supported`."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise ValueError(f"{what} has no valid format version, so karc-lightning did not write it. Check the path.")
    if found > supported:
        raise ValueError(
            f"{what} has format version {found}, but this release reads up to version {supported}. "
            "Upgrade karc-lightning to open it."
        )
