"""The figures of `karc bench`. Forecasts are shown from the first test start, whatever it gives."""

import statistics
from collections.abc import Iterator

from matplotlib.figure import Figure

from karc_bench.paper.report import valid_times
from karc_bench.paper.rows import SYSTEMS, TITLES
from karc_bench.results import Record, grouped
from karc_lightning.reporting import plot_error_curves, plot_snapshots, plot_space_time, plot_trajectories
from karc_lightning.reporting.canvas import colour

_VARIABLES = {"lorenz63": ("x", "y", "z"), "double_scroll": ("V1", "V2", "I")}
_HEADLINE = ("KARC, best", "ESN", "parallel ESN")
_DOMAIN_EXTENTS = {"ks22": 22.0, "ks200": 200.0}


def plot_valid_times(runs: list[Record]) -> Figure:
    """A panel for each system: every start's VPT as a dot, their median as a bar, and the paper's figure as a cross."""
    groups = grouped(runs, "system")
    heights = [len(group) + 0.6 for group in groups.values()]
    figure = Figure(figsize=(8, 0.3 * sum(heights) + 0.85 * len(groups) + 0.3), dpi=100, layout="constrained")
    panels = figure.subplots(len(groups), 1, squeeze=False, height_ratios=heights)[:, 0]
    for panel, (system, group) in zip(panels, groups.items(), strict=True):
        for place, run in enumerate(group):
            times, shade = valid_times(run), colour(0 if run["label"].startswith("KARC") else 1)
            panel.barh(place, statistics.median(times), height=0.7, color=shade, alpha=0.35)
            panel.plot(times, [place] * len(times), ".", color=shade, markersize=4)
            if run["paper"]:
                panel.plot(run["paper"]["vpt"], place, "kx")
        unit = "Lyapunov times" if group[0]["steps_per_lyapunov_time"] else "steps"
        panel.set_yticks(range(len(group)), [run["label"] for run in group])
        panel.set(xlabel=f"valid prediction time ({unit})", xlim=(0, None), ylim=(len(group) - 0.4, -0.6))
        panel.set_title(TITLES[system], loc="left", fontsize=10)
        panel.spines[["top", "right"]].set_visible(False)
    figure.suptitle("dots: test starts    bar: their median    ×: the paper", fontsize=9, x=0.99, ha="right")
    return figure


def figures(name: str, runs: list[Record], arrays: dict[str, Record]) -> Iterator[tuple[str, Figure]]:
    """The kind and figure of each picture of an experiment. `arrays` has those of each run by its label."""
    if runs:
        yield "vpt", plot_valid_times(runs)
    if not runs or name not in SYSTEMS:
        return

    def of(kind: str) -> Record:
        return {label: own[kind] for label, own in arrays.items()}

    truth, title = arrays[runs[0]["label"]]["truth"], TITLES[name]
    valid = {run["label"]: run["valid_steps"][0] for run in runs}
    axes = {"steps_per_lyapunov_time": runs[0]["steps_per_lyapunov_time"], "title": title}
    if names := _VARIABLES.get(name):
        yield "trajectories", plot_trajectories(truth, of("forecast"), names=names, valid_steps=valid, **axes)
    elif extent := _DOMAIN_EXTENTS.get(name):
        yield "space_time", plot_space_time(truth, of("forecast"), domain_extent=extent, valid_steps=valid, **axes)
        if shown := {label: arrays[label]["forecast"] for label in _HEADLINE if label in arrays}:
            yield "headline", plot_space_time(truth, shown, domain_extent=extent, valid_steps=valid, **axes)
    else:
        yield "snapshots", plot_snapshots(truth, of("forecast"), steps=[10, 30, 50, 75, 100], title=title)
        yield "mass", plot_error_curves(of("mass_errors"), threshold=None, label="relative mass error", title=title)
    yield "errors", plot_error_curves(of("errors"), **axes)
