"""The arguments of `karc bench`, one function for each benchmark."""

import argparse
from pathlib import Path

from karc_lightning._checks import choice, real_number, whole_number
from karc_lightning.bench.dysts import run as dysts_bench
from karc_lightning.bench.navier_stokes import run as flow_bench
from karc_lightning.bench.paper.experiments import EXPERIMENTS
from karc_lightning.bench.paper.run import rerun
from karc_lightning.cli import bench_diffusion


def _paper(argv: list[str]) -> None:
    """Rerun the paper's experiments, and write their tables and figures."""
    epilog = f"Further benchmarks: karc bench {' | '.join(_SEPARATE)}, each with its own --help."
    parser = argparse.ArgumentParser(prog="karc bench", description=_paper.__doc__, epilog=epilog)
    add = parser.add_argument
    add("experiments", nargs="*", metavar="EXPERIMENT", help=f"any of: {', '.join(EXPERIMENTS)} (default: all)")
    add("--output", type=Path, help="folder of results; a rerun resumes from it (default: results/paper[_quick])")
    add("--models", nargs="+", metavar="TEXT", help="only the rows whose SYSTEM/MODEL name contains one of these")
    add("--quick", action="store_true", help="tiny data and models, to see that everything runs")
    add("--tune", action="store_true", help="only redo the baselines' searches; later runs in this folder use them")
    args = parser.parse_args(argv)
    names = [choice("experiment", name, EXPERIMENTS) for name in dict.fromkeys(args.experiments or EXPERIMENTS)]
    output = args.output or Path("results/paper_quick" if args.quick else "results/paper")
    if not rerun(names, output, models=args.models, quick=args.quick, tune=args.tune):
        raise SystemExit(1)


def _dysts(argv: list[str]) -> None:
    """Self-tuned KARC against tuned peers on chaotic systems that nobody picked."""
    parser = argparse.ArgumentParser(prog="karc bench dysts", description=_dysts.__doc__)
    add = parser.add_argument
    add("--output", type=Path, default=Path("results/dysts"), help="folder of results; a rerun resumes from it")
    add("--systems", type=int, default=20, help="how many systems of the seeded draw to use (default: 20)")
    add("--noise", type=float, nargs="+", default=[0.0, 0.01], help="noise levels, as fractions of each spread")
    add("--methods", nargs="+", default=dysts_bench.DEFAULT_METHODS, help=f"any of: {', '.join(dysts_bench.TITLES)}")
    add("--budget-seconds", type=float, default=30.0, help="CPU seconds for each search (default: 30)")
    args = parser.parse_args(argv)
    tables = dysts_bench.compare(
        args.output,
        count=whole_number("--systems", args.systems),
        seconds=real_number("--budget-seconds", args.budget_seconds),
        methods=[choice("method", method, dysts_bench.TITLES) for method in dict.fromkeys(args.methods)],
        levels=[real_number("--noise", noise, allow_zero=True) for noise in dict.fromkeys(args.noise)],
    )
    print(f"\n{tables}\nWrote dysts.json and dysts.md in {args.output}.")


def _navier_stokes(argv: list[str]) -> None:
    """Train the KARC + FNO-2D hybrid and its baselines for the same time each, and score them on unseen trajectories.

    Finished rows are kept, so run it again to resume.
    """
    parser = argparse.ArgumentParser(prog="karc bench navier_stokes", description=_navier_stokes.__doc__)
    add, rows = parser.add_argument, list(flow_bench.ROWS)
    add("--size", choices=flow_bench.CONFIGS, default="cpu", help="paper wants a GPU (default: cpu)")
    add("--minutes", type=float, help="of training for each trained row, all fits included (default: its max_time)")
    add("--rows", nargs="+", choices=rows, default=rows, metavar="ROW", help=f"of: {', '.join(rows)}")
    add("--data", type=Path, metavar="FILE", help="an FNO .mat file to use in place of simulation")
    add("--output", type=Path, metavar="FOLDER", help="default: results/ and the config's name")
    args = parser.parse_args(argv)
    minutes = None if args.minutes is None else real_number("--minutes", args.minutes)
    config = flow_bench.CONFIGS[args.size]
    folder = args.output or Path("results", config)
    print(flow_bench.compare(config, args.rows, folder, minutes=minutes, data=args.data))
    print(f"Wrote results.json, results.md and three figures to {folder}")


_SEPARATE = {"diffusion": bench_diffusion.main, "navier_stokes": _navier_stokes, "dysts": _dysts}


def main(argv: list[str]) -> None:
    if argv and argv[0] in _SEPARATE:
        _SEPARATE[argv[0]](argv[1:])
    else:
        _paper(argv)
