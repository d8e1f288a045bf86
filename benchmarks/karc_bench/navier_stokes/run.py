"""`karc bench navier_stokes`: the KARC + FNO-2D hybrid against its parts and baselines, at equal training time."""

from pathlib import Path

ROWS = {
    "persistence": "Persistence",
    "karc_staged": "KARC alone, one step a frame",
    "karc": "KARC alone",
    "hybrid": "KARC + FNO-2D",
    "fno2d": "FNO-2D",
    "ablation": "Hybrid without coarse input",
    "fno3d": "FNO-3D",
}
CONFIGS = {"smoke": "navier_stokes_smoke", "cpu": "navier_stokes_cpu", "paper": "navier_stokes"}


def compare(config: str, rows: list[str], folder: Path, *, minutes: float | None, data: Path | None) -> str:
    """Measure the `rows` that `folder` lacks, write the report, and return its table."""
    from karc_bench.navier_stokes.report import write_report
    from karc_bench.navier_stokes.rows import Comparison

    comparison = Comparison(config, folder, minutes=minutes, data_file=data)
    for row in rows:
        if comparison.stored(row) is None:
            print(f"Measuring: {ROWS[row]}", flush=True)
            comparison.measure(row)
    return write_report(comparison, ROWS)
