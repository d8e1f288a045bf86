"""The Navier-Stokes comparison as JSON, a Markdown table and figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from karc_bench.navier_stokes import ROWS
from karc_bench.navier_stokes.rows import FORMAT_VERSION, Comparison, enstrophy_spectrum
from karc_bench.results import Record, markdown_table, spread, write_record
from karc_lightning._files import write_text
from karc_lightning.reporting import plot_error_curves, plot_snapshots, save_figure


def _errors(values: Any) -> np.ndarray:
    return np.nan_to_num(np.array(values, dtype=float), nan=np.inf, posinf=np.inf)


def table(records: Mapping[str, Record]) -> str:
    lines = [
        [
            ROWS[row],
            spread(errors := _errors(record["relative_l2"]), "#.3g"),
            f"{errors.mean():#.3g}",
            f"{np.median(_errors(record['relative_l2_by_frame'])[:, -1]):#.3g}",
            f"{record['training_seconds']:.0f}",
            f"{1000 * record['forecast_seconds']:.0f}",
        ]
        for row, record in records.items()
    ]
    return markdown_table(["model", "relative L2", "mean", "last frame", "training (s)", "forecast (ms)"], lines)


def _plot_spectra(truth: np.ndarray, spectra: Mapping[str, Any]) -> Figure:
    figure, shells = Figure(figsize=(9, 4), layout="constrained"), np.arange(1, len(truth) - 1)
    axes = figure.subplots()
    axes.loglog(shells, truth[shells], color="black", lw=2.5, label="truth")
    for name, spectrum in spectra.items():
        axes.loglog(shells, np.array(spectrum, dtype=float)[shells], label=name)
    floor = max(truth[shells].min() / 30, truth.max() * 1e-8)
    axes.set(xlabel="wavenumber", ylabel="enstrophy, last frame", ylim=(floor, truth.max() * 3))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def write_report(comparison: Comparison) -> str:
    """Write the report on every finished row, and return its table."""
    finished = {row: stored for row in ROWS if (stored := comparison.stored(row))}
    records = {row: record for row, (record, _) in finished.items()}
    folder, spectrum = comparison.folder, enstrophy_spectrum(comparison.truth[:, -1]).mean(0).numpy()
    summary = {"config": comparison.config, "minutes": comparison.minutes, "data": comparison.data.settings}
    results = {"true_last_frame_spectrum": spectrum.tolist(), "rows": records}
    write_record(folder / "results.json", summary | results, FORMAT_VERSION)
    write_text(folder / "results.md", table(records))
    curves = {ROWS[row]: _errors(record["relative_l2_by_frame"]) for row, record in records.items()}
    samples = {ROWS[row]: sample for row, (_, sample) in finished.items()}
    for name, figure in {
        "error": plot_error_curves(curves, threshold=None, label="relative L2 error of the frame"),
        "spectra": _plot_spectra(spectrum, {ROWS[row]: one["last_frame_spectrum"] for row, one in records.items()}),
        "fields": plot_snapshots(comparison.truth[0], samples),
    }.items():
        save_figure(figure, folder / f"navier_stokes_{name}.png")
    return table(records)
