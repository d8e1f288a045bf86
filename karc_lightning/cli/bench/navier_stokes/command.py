"""`karc bench navier_stokes`: the KARC + FNO-2D hybrid against its parts and baselines, at equal training time."""

import argparse
from pathlib import Path

from karc_lightning._checks import real_number

ROWS = {
    "persistence": "Persistence",
    "karc_staged": "KARC alone, one step a frame",
    "karc": "KARC alone",
    "hybrid": "KARC + FNO-2D",
    "fno2d": "FNO-2D",
    "ablation": "Hybrid without coarse input",
    "fno3d": "FNO-3D",
}
_CONFIGS = {"smoke": "navier_stokes_smoke", "cpu": "navier_stokes_cpu", "paper": "navier_stokes"}


def main(argv: list[str]) -> None:
    """Measure the rows that the output folder lacks, and write the report."""
    parser = argparse.ArgumentParser(
        prog="karc bench navier_stokes",
        description="Train the KARC + FNO-2D hybrid and its baselines for the same time each, and score them on "
        "unseen trajectories. Finished rows are kept, so run it again to resume.",
    )
    parser.add_argument("--size", choices=_CONFIGS, default="cpu", help="paper wants a GPU (default: cpu)")
    parser.add_argument(
        "--minutes",
        type=float,
        help="wall-clock training time for each of the four trained rows, the hybrid's closed-form fits included "
        "(default: the config's max_time)",
    )
    parser.add_argument(
        "--rows", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW", help=f"of: {', '.join(ROWS)}"
    )
    parser.add_argument("--data", type=Path, metavar="FILE", help="an FNO .mat file to use in place of simulation")
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="default: results/ and the config's name")
    options = parser.parse_args(argv)
    minutes = None if options.minutes is None else real_number("--minutes", options.minutes)
    config = _CONFIGS[options.size]
    folder = options.output or Path("results", config)

    from karc_lightning.cli.bench.navier_stokes.report import write_report
    from karc_lightning.cli.bench.navier_stokes.rows import Comparison

    comparison = Comparison(config, folder, minutes=minutes, data_file=options.data)
    for row in options.rows:
        if comparison.stored(row) is None:
            print(f"Measuring: {ROWS[row]}", flush=True)
            comparison.measure(row)
    print(write_report(comparison, ROWS))
    print(f"Wrote results.json, results.md and three figures to {folder}")
