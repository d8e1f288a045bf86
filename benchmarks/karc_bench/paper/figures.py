"""The figures of `karc bench`. Forecasts are shown from the first test start, whatever it gives."""

import statistics
from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.figure import Figure

from karc_bench.paper.report import Results, by_system, valid_times
from karc_bench.paper.rows import SYSTEMS, Experiment, Row
from karc_lightning.reporting import plot_error_curves, plot_snapshots, plot_space_time, plot_trajectories
from karc_lightning.reporting.canvas import colour

Arrays = dict[str, np.ndarray]

_VARIABLES = {"lorenz63": ("x", "y", "z"), "double_scroll": ("V1", "V2", "I")}
_HEADLINE = ("KARC, best", "ESN", "parallel ESN")
_DOMAIN_EXTENTS = {"ks22": 22.0, "ks200": 200.0}


def _system_figures(results: Results, arrays: dict[str, Arrays]) -> Iterator[tuple[str, Figure]]:
    row, record = results[0]
    system, title, unit = row.system, SYSTEMS[row.system].title, record["steps_per_lyapunov_time"]
    truth = arrays[row.label]["truth"]

    def of(name: str) -> Arrays:
        return {label: values[name] for label, values in arrays.items()}

    valid = {row.label: record["valid_steps"][0] for row, record in results}
    timing = {"steps_per_lyapunov_time": unit, "valid_steps": valid, "title": title}
    if system in _VARIABLES:
        yield "trajectories", plot_trajectories(truth, of("forecast"), names=_VARIABLES[system], **timing)
    elif system in _DOMAIN_EXTENTS:
        yield "space_time", plot_space_time(truth, of("forecast"), domain_extent=_DOMAIN_EXTENTS[system], **timing)
        if shown := {label: arrays[label]["forecast"] for label in _HEADLINE if label in arrays}:
            yield "headline", plot_space_time(truth, shown, domain_extent=_DOMAIN_EXTENTS[system], **timing)
    else:
        yield "snapshots", plot_snapshots(truth, of("forecast"), steps=[10, 30, 50, 75, 100], title=title)
        yield "mass", plot_error_curves(of("mass_errors"), threshold=None, label="relative mass error", title=title)
    yield "errors", plot_error_curves(of("errors"), steps_per_lyapunov_time=unit, title=title)


def plot_valid_times(results: Results) -> Figure:
    """A panel for each system: every start's VPT as a dot, their median as a bar, and the paper's figure as a cross."""
    groups = by_system(results)
    heights = [len(group) + 0.6 for group in groups.values()]
    figure = Figure(figsize=(8, 0.3 * sum(heights) + 0.85 * len(groups) + 0.3), dpi=100, layout="constrained")
    panels = figure.subplots(len(groups), 1, squeeze=False, height_ratios=heights)[:, 0]
    for panel, (system, group) in zip(panels, groups.items(), strict=True):
        for place, (row, record) in enumerate(group):
            times, shade = valid_times(record), colour(0 if row.label.startswith("KARC") else 1)
            panel.barh(place, statistics.median(times), height=0.7, color=shade, alpha=0.35)
            panel.plot(times, [place] * len(times), ".", color=shade, markersize=4)
            if row.paper is not None:
                panel.plot(row.paper["vpt"], place, "kx")
        unit = "Lyapunov times" if group[0][1]["steps_per_lyapunov_time"] else "steps"
        panel.set_yticks(range(len(group)), [row.label for row, _ in group])
        panel.set(xlabel=f"valid prediction time ({unit})", xlim=(0, None), ylim=(len(group) - 0.4, -0.6))
        panel.set_title(SYSTEMS[system].title, loc="left", fontsize=10)
        panel.spines[["top", "right"]].set_visible(False)
    figure.suptitle("dots: test starts    bar: their median    ×: the paper", fontsize=9, x=0.99, ha="right")
    return figure


def figures(
    name: str, experiment: Experiment, results: Results, load: Callable[[Row], Arrays]
) -> Iterator[tuple[str, Figure]]:
    """The file name and figure of each picture of an experiment. `load` gives a row's stored arrays."""
    results = [(row, record) for row, record in results if "error" not in record]
    if results:
        yield f"{name}_vpt.png", plot_valid_times(results)
    if results and not experiment.is_sweep:
        for kind, figure in _system_figures(results, {row.label: load(row) for row, _ in results}):
            yield f"{name}_{kind}.png", figure
