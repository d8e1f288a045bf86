"""What the benchmarks share: stored records to resume from, and Markdown tables."""

import hashlib
import json
import os
import platform
import statistics
import sys
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from karc_lightning._extras import require
from karc_lightning._files import atomic_path, check_format_version, write_text

Record = dict[str, Any]


def read_record(path: Path, format_version: int = 1) -> Record | None:
    """The record at `path`, or None if it is missing or cut short and has to be made again."""
    try:
        record = json.loads(path.read_text("utf-8"))
    except (FileNotFoundError, ValueError):
        return None
    found = record.pop("format_version", None) if isinstance(record, dict) else None
    check_format_version(found, format_version, str(path))
    return record


def write_record(path: Path, record: Record, format_version: int = 1, *, indent: int | None = None) -> None:
    write_text(path, json.dumps({"format_version": format_version, **record}, indent=indent) + "\n")


def read_arrays(path: Path) -> Record:
    """The arrays of an `.npz` file; none if it is missing or cut short."""
    with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
        return dict(np.load(file, allow_pickle=False))
    return {}


def write_arrays(path: Path, arrays: Record) -> None:
    with atomic_path(path) as temporary:
        np.savez(temporary, allow_pickle=False, **arrays)


def digest(*settings: Any) -> str:
    """For the name of a record, so that a run with other settings never resumes from it."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()


@contextmanager
def one_thread() -> Iterator[None]:
    """For a search whose budget is CPU time, which other load on the machine cannot shorten."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with require("threadpoolctl", "bench").threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


class Results:
    """The runs of one benchmark, each in a file of its own in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.records = folder, list[Record]()

    def add(self, stem: str, labels: Record, measure: Callable[..., Record], *arguments: Any) -> None:
        """Take the record in the file `stem`. If there is none, `measure` makes it on one thread."""
        print(stem, flush=True)
        path = self.folder / "runs" / f"{stem}.json"
        if (record := read_record(path)) is None:
            with one_thread():
                record = labels | measure(*arguments)
            write_record(path, record)
        self.records.append(record)

    def write(self, name: str, markdown: Callable[[list[Record]], str], **summary: Any) -> None:
        write_record(self.folder / f"{name}.json", {"hardware": hardware(), **summary, "runs": self.records})
        write_text(self.folder / f"{name}.md", markdown(self.records))
        print(f"\n{markdown(self.records)}\nWrote {name}.json and {name}.md in {self.folder}.")


def grouped(records: Iterable[Record], *labels: str) -> dict[Any, list[Record]]:
    """By their value of one label, or their tuple of several, in the order in which they come."""
    groups: dict[Any, list[Record]] = {}
    for record in records:
        groups.setdefault(itemgetter(*labels)(record), []).append(record)
    return groups


def spread(values: Iterable[float], form: str) -> str:
    """The median and the range, each in that format; or the only value."""
    ordered = sorted(values)
    median = f"{statistics.median(ordered):{form}}"
    return f"{median} [{ordered[0]:{form}}, {ordered[-1]:{form}}]" if ordered[1:] else median


def markdown_table(rows: list[Record]) -> str:
    """Each row maps headings to cells. An empty column is left out, and whatever a cell holds, it stays one cell."""
    named = dict.fromkeys(heading for row in sorted(rows, key=len, reverse=True) for heading in row)
    headings = [heading for heading in named if any(str(row.get(heading, "")) for row in rows)]
    lines = [headings, ["---"] * len(headings), *([row.get(heading, "") for heading in headings] for row in rows)]
    cells = ([" ".join(str(cell).replace("|", r"\|").split()) for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def hardware() -> str:
    """The processor, and how many of its cores this process may use."""
    name = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} cores of {name}"
