"""The tables of `karc bench`."""

import math
import statistics
from collections.abc import Callable

from karc_bench.paper.rows import SYSTEMS, Experiment, Row
from karc_bench.results import Record, markdown_table

Results = list[tuple[Row, Record]]
"""The record of a row that could not run holds only its `error`."""


def valid_times(record: Record) -> list[float]:
    """The VPT from each start, in Lyapunov times if the system has them and otherwise in steps."""
    return [steps / (record["steps_per_lyapunov_time"] or 1) for steps in record["valid_steps"]]


def vpt_cell(record: Record) -> str:
    """The median and range. "≥" marks a figure that the length of the test data limits."""
    ordered = sorted(zip(valid_times(record), record["limited"], strict=True))
    times, digits = [time for time, _ in ordered], 1 if record["steps_per_lyapunov_time"] else 0
    low, middle, high = ("≥" * ordered[index][1] for index in (0, len(times) // 2, -1))
    return f"{middle}{statistics.median(times):.{digits}f} [{low}{times[0]:.{digits}f}, {high}{times[-1]:.{digits}f}]"


def _error(*values: float | None) -> str:
    median = statistics.median(math.inf if value is None else value for value in values)
    return f"{median:.1e}" if math.isfinite(median) else "diverges"


def _seconds(value: float) -> str:
    return f"{value:.2g}" if value < 10 else f"{value:.0f}"


def _published(row: Row) -> str:
    if row.paper is None:
        return ""
    return f"{row.paper['vpt']:.3g}" + (f" ({row.paper['nrmse']:.1e})" if "nrmse" in row.paper else "")


def _columns(system: str, *, timed: bool) -> dict[str, Callable[[Record], str]]:
    columns: dict[str, Callable[[Record], str]] = {"dimension": lambda record: f"{record['dimension']:,}"}
    if timed:
        columns["fit (s)"] = lambda record: _seconds(record["fit_seconds"])
        columns["rollout (s)"] = lambda record: _seconds(record["rollout_seconds"])
        columns["peak (GB)"] = lambda record: f"{record['peak_gb']:.1f}"
    columns["NRMSE"] = lambda record: _error(*record["nrmse"])
    columns["VPT (steps)" if system == "shallow_water" else "VPT"] = vpt_cell
    if timed and system == "shallow_water":
        columns["from the end of training"] = lambda record: (
            f"{'≥' * record['limited'][0]}{record['valid_steps'][0]} ({_error(record['nrmse'][0])})"
        )
    return columns


def _table(results: Results, *, timed: bool) -> str:
    columns, lines = _columns(results[0][0].system, timed=timed), []
    for row, record in results:
        cells = [""] * len(columns) if "error" in record else [cell(record) for cell in columns.values()]
        notes = [row.note, f"not run: {record['error']}" if "error" in record else ""]
        if timed and record.get("job", {}).get("settings", {}).get("ridge") == "auto":
            notes.append("the fit includes its λ search")
        if "readout_values" in record:
            notes.append(f"stores {record['readout_values']:,} values")
        lines.append([row.label, *cells, _published(row), "; ".join(filter(None, notes))])
    headings = ["model", *columns, "paper: VPT (NRMSE)", "note"]
    used = [index for index in range(len(headings)) if any(line[index] for line in lines)]
    return markdown_table([headings[index] for index in used], [[line[index] for index in used] for line in lines])


def by_system(results: Results) -> dict[str, Results]:
    """The results of each system that has some."""
    groups = {system: [(row, record) for row, record in results if row.system == system] for system in SYSTEMS}
    return {system: group for system, group in groups.items() if group}


def section(experiment: Experiment, results: Results) -> str:
    """An experiment's heading and tables."""
    parts = [f"## {experiment.title}\n"]
    for system, group in by_system(results).items():
        parts += [f"{SYSTEMS[system].title}:\n"] * experiment.is_sweep
        parts.append(_table(group, timed=not experiment.is_sweep))
    return "\n".join(parts)
