"""The Navier-Stokes comparison as JSON, a Markdown table and figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from karc_bench.navier_stokes.rows import FORMAT_VERSION, Comparison, enstrophy_spectrum
from karc_bench.results import Record, markdown_table, write_record
from karc_lightning._files import write_text
from karc_lightning.reporting.canvas import colour, logarithmic, panels, save_figure
from karc_lightning.reporting.curves import plot_error_curves

_PUBLISHED = {"fno2d": 0.156, "fno3d": 0.192}
_SNAPSHOTS = 5


def _errors(values: Any) -> np.ndarray:
    return np.nan_to_num(np.array(values, dtype=float), nan=np.inf, posinf=np.inf)


def table(records: Mapping[str, Record], names: Mapping[str, str]) -> str:
    errors = {row: _errors(record["relative_l2"]) for row, record in records.items()}
    lines = [
        [
            names[row],
            f"{np.median(errors[row]):#.3g} [{errors[row].min():#.3g}, {errors[row].max():#.3g}]",
            f"{errors[row].mean():#.3g}",
            f"{np.median(_errors(record['relative_l2_by_frame'])[:, -1]):#.3g}",
            f"{record['training_seconds']:.0f}",
            f"{record['training_steps']:,}" if "training_steps" in record else "-",
            f"{1000 * record['forecast_seconds']:.0f}",
        ]
        for row, record in records.items()
    ]
    headings = ["model", "relative L2: median [range]", "mean", "last frame", "training (s)", "steps", "forecast (ms)"]
    return markdown_table(headings, lines)


def _markdown(comparison: Comparison, records: Mapping[str, Record], names: Mapping[str, str]) -> str:
    errors = {row: _errors(record["relative_l2"]) for row, record in records.items()}
    starts, steps = comparison.truth.shape[:2]
    machines = " and ".join(sorted({record["hardware"] for record in records.values()}))
    text = (
        f"Relative L2 error over {steps} predicted frames of {starts} unseen trajectories; "
        f"{comparison.data.n_train} training trajectories, {comparison.minutes:g} minutes for each trained model, "
        f"on {machines}.\n\n{table(records, names)}\n"
    )
    for row in ("fno2d", "karc", "ablation"):
        if {"hybrid", row} <= errors.keys():
            ratio, wins = np.median(errors["hybrid"]) / np.median(errors[row]), (errors["hybrid"] < errors[row]).sum()
            text += (
                f"- Against {names[row]}: the hybrid's median error is {abs(1 - ratio):.0%} "
                f"{'lower' if ratio <= 1 else 'higher'}, and it is better on {wins} of {starts} trajectories.\n"
            )
    return text + (
        f"- For context only: the FNO paper reports means of {_PUBLISHED['fno2d']} for FNO-2D and "
        f"{_PUBLISHED['fno3d']} for FNO-3D, with 1,000 trajectories of its own data and full training.\n"
    )


def _plot_errors(curves: Mapping[str, np.ndarray]) -> Figure:
    figure = plot_error_curves(curves, threshold=None, label="relative L2 error of the frame")
    # Inside the axes, a legend this long would hide the best models.
    figure.set_figwidth(9.35)
    figure.axes[0].set_position((0.09, 0.14, 0.64, 0.82))
    figure.axes[0].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=9, frameon=False)
    return figure


def _plot_spectra(truth: np.ndarray, spectra: Mapping[str, Any]) -> Figure:
    figure, ((axes,),) = panels(1, 1, size=(6.0, 3.2), right=2.5)
    shells = np.arange(1, len(truth) - 1)
    axes.plot(shells, truth[shells], color="black", lw=2.5, label="truth")
    for index, (name, spectrum) in enumerate(spectra.items()):
        axes.plot(shells, np.array(spectrum, dtype=float)[shells], color=colour(index), label=name)
    floor = max(truth[shells].min() / 30, truth.max() * 1e-8)
    axes.set(xlabel="wavenumber", ylabel="enstrophy, last frame", ylim=(floor, truth.max() * 3), xlim=(1, shells[-1]))
    logarithmic(axes, "x")
    logarithmic(axes, "y")
    axes.grid(alpha=0.25)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=9, frameon=False)
    return figure


def _plot_fields(
    truth: np.ndarray, forecasts: Mapping[str, np.ndarray], names: Mapping[str, str], first: int
) -> Figure:
    fields = {"truth": truth} | {names[row]: forecasts[row] for row in ("karc", "hybrid") if row in forecasts}
    errors = {
        f"error:\n{names[row]}": forecasts[row] - truth
        for row in ("karc", "hybrid", "fno2d", "fno3d")
        if row in forecasts
    }
    frames = np.unique(np.linspace(0, len(truth) - 1, _SNAPSHOTS + 1)[1:].round().astype(int))
    figure, grid = panels(len(fields) + len(errors), len(frames), size=(1.2, 1.2), gap=(0.05, 0.05), right=0.9, top=0.3)
    largest = float(np.abs(truth).max())
    for block, axes, limit, label in (
        (fields, grid[: len(fields)], largest, "vorticity"),
        (errors, grid[len(fields) :], largest / 4, "forecast - truth"),
    ):
        for (name, values), line in zip(block.items(), axes, strict=True):
            line[0].set_ylabel(name, fontsize=9)
            for frame, panel in zip(frames, line, strict=True):
                image = panel.imshow(values[frame].T, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
                panel.set(xticks=[], yticks=[])
        if block:
            top, bottom = axes[0, -1].get_position(), axes[-1, -1].get_position()
            bar = figure.add_axes((top.x1 + 0.01, bottom.y0 + 0.01, 0.015, top.y1 - bottom.y0 - 0.02))
            figure.colorbar(image, cax=bar, label=label)
    for frame, panel in zip(frames, grid[0], strict=True):
        panel.set_title(f"t = {first + frame}", fontsize=10)
    return figure


def write_report(comparison: Comparison, names: Mapping[str, str]) -> str:
    """Write the report on every finished row, `names` giving their order and titles, and return its Markdown."""
    finished = {row: stored for row in names if (stored := comparison.stored(row))}
    records = {row: record for row, (record, _) in finished.items()}
    folder, spectrum = comparison.folder, enstrophy_spectrum(comparison.truth[:, -1]).mean(0).numpy()
    summary = {
        "config": comparison.config,
        "minutes": comparison.minutes,
        "data": comparison.data.settings,
        "published_mean_relative_l2": _PUBLISHED,
        "true_last_frame_spectrum": spectrum.tolist(),
        "rows": records,
    }
    write_record(folder / "results.json", summary, FORMAT_VERSION)
    text = _markdown(comparison, records, names)
    write_text(folder / "results.md", text)
    curves = {names[row]: _errors(record["relative_l2_by_frame"]) for row, record in records.items()}
    spectra = {names[row]: record["last_frame_spectrum"] for row, record in records.items()}
    samples = {row: sample for row, (_, sample) in finished.items()}
    for name, figure in {
        "error": _plot_errors(curves),
        "spectra": _plot_spectra(spectrum, spectra),
        "fields": _plot_fields(comparison.truth[0].numpy(), samples, names, comparison.data.lead_in + 1),
    }.items():
        save_figure(figure, folder / f"navier_stokes_{name}.png")
    return text
