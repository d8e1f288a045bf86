"""What the benchmarks share: stored records to resume from, and Markdown tables."""

import json
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from karc_lightning._extras import require
from karc_lightning._files import check_format_version, write_text

Record = dict[str, Any]
Run = tuple[str, Record, Callable[[], Record]]
"""The stem of its file, the labels of its record, and the function that measures it."""


def read_record(path: Path, format_version: int) -> Record | None:
    """The record at `path`, or None if it is missing or cut short and has to be made again."""
    try:
        record = json.loads(path.read_text("utf-8"))
    except (FileNotFoundError, ValueError):
        return None
    check_format_version(record.get("format_version") if isinstance(record, dict) else None, format_version, str(path))
    return record


def write_record(path: Path, record: Record, format_version: int, *, indent: int | None = None) -> None:
    """Write `record` atomically, as JSON."""
    write_text(path, json.dumps({"format_version": format_version, **record}, indent=indent) + "\n")


def stored_or(path: Path, format_version: int, labels: Record, measure: Callable[[], Record]) -> Record:
    """The record at `path`. If there is none, `measure` makes it, and it is stored with the `labels`."""
    record = read_record(path, format_version)
    if record is None:
        write_record(path, record := labels | measure(), format_version)
    return {name: value for name, value in record.items() if name != "format_version"}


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


def run_all(
    output: Path,
    name: str,
    runs: Iterable[Run],
    markdown: Callable[[list[Record]], str],
    **summary: Any,
) -> None:
    """Measure the `runs` that `output` lacks, each on one thread, and write their records and table."""
    records = []
    for stem, labels, measure in runs:
        print(stem, flush=True)
        with one_thread():
            records.append(stored_or(output / "runs" / f"{stem}.json", 1, labels, measure))
    write_record(output / f"{name}.json", {"hardware": hardware(), **summary, "runs": records}, 1)
    write_text(output / f"{name}.md", markdown(records))
    print(f"\n{markdown(records)}\nWrote {name}.json and {name}.md in {output}.")


def tuned(*data: Any, seconds: float) -> tuple[Any, Record]:
    """`tune`'s model after that much CPU time, and what a record says of its search."""
    from karc_lightning import tune

    began = time.process_time()
    model = tune(*data, budget_seconds=seconds, clock=time.process_time)
    search = {name: model.attachments["tuning"][name] for name in ("settings", "trials")}
    return model, search | {"search_seconds": time.process_time() - began}


def spread(values: Iterable[float], form: str) -> str:
    """The median and the range, each in that format."""
    ordered = sorted(values)
    return f"{statistics.median(ordered):{form}} [{ordered[0]:{form}}, {ordered[-1]:{form}}]"


def markdown_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table that ends in a newline. Whatever a cell holds, it stays one cell."""
    lines = [headings, ["---"] * len(headings), *rows]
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
