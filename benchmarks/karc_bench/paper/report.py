"""The tables of `karc bench`. The record of a row that could not run holds only its labels and its `error`."""

import math
import statistics

from karc_bench.paper.rows import SYSTEMS, TITLES
from karc_bench.results import Record, grouped, markdown_table


def valid_times(run: Record) -> list[float]:
    """The VPT from each start, in Lyapunov times if the system has them and otherwise in steps."""
    return [steps / (run["steps_per_lyapunov_time"] or 1) for steps in run["valid_steps"]]


def vpt_cell(run: Record) -> str:
    """The median and range. "≥" marks a figure that the length of the test data limits."""
    ordered = sorted(zip(valid_times(run), run["limited"], strict=True))
    times, digits = [time for time, _ in ordered], 1 if run["steps_per_lyapunov_time"] else 0
    low, middle, high = ("≥" * ordered[index][1] for index in (0, len(times) // 2, -1))
    return f"{middle}{statistics.median(times):.{digits}f} [{low}{times[0]:.{digits}f}, {high}{times[-1]:.{digits}f}]"


def _error(*values: float | None) -> str:
    median = statistics.median(math.inf if value is None else value for value in values)
    return f"{median:.1e}" if math.isfinite(median) else "diverges"


def _cells(run: Record, *, timed: bool) -> Record:
    cells, notes, paper = {"model": run["label"]}, [run["note"]], run["paper"] or {}
    if "error" in run:
        notes.append(f"not run: {run['error']}")
    else:
        cells["dimension"] = f"{run['dimension']:,}"
        if timed:
            for heading, seconds in {"fit (s)": run["fit_seconds"], "rollout (s)": run["rollout_seconds"]}.items():
                cells[heading] = f"{seconds:.2g}" if seconds < 10 else f"{seconds:.0f}"
            cells["peak (GB)"] = f"{run['peak_gb']:.1f}"
            notes.append("the fit includes its λ search" * (run["job"].get("settings", {}).get("ridge") == "auto"))
        cells["NRMSE"] = _error(*run["nrmse"])
        cells["VPT (steps)" if run["system"] == "shallow_water" else "VPT"] = vpt_cell(run)
        if timed and run["system"] == "shallow_water":
            first = f"{'≥' * run['limited'][0]}{run['valid_steps'][0]} ({_error(run['nrmse'][0])})"
            cells["from the end of training"] = first
        notes.append(f"stores {run['readout_values']:,} values" if "readout_values" in run else "")
    published = (f"{paper['vpt']:.3g}" if paper else "") + (f" ({paper['nrmse']:.1e})" if "nrmse" in paper else "")
    return cells | {"paper: VPT (NRMSE)": published, "note": "; ".join(filter(None, notes))}


def section(name: str, runs: list[Record]) -> str:
    """An experiment's heading and tables. Those of a sweep have no times, and may span several systems."""
    parts = [f"## {TITLES[name]}\n"]
    for system, group in grouped(runs, "system").items():
        parts += [f"{TITLES[system]}:\n"] * (name not in SYSTEMS)
        parts.append(markdown_table([_cells(run, timed=name in SYSTEMS) for run in group]))
    return "\n".join(parts)
