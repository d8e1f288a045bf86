"""The arguments of `karc bench`, one function for each benchmark."""

import argparse
from pathlib import Path

from karc_bench import dysts, navier_stokes
from karc_bench.diffusion import cli as bench_diffusion
from karc_bench.noise.systems import SYSTEMS
from karc_bench.paper.rows import EXPERIMENTS
from karc_bench.paper.run import rerun
from karc_lightning._checks import choice, real_number, whole_number

_RESUMES = "folder of results; a rerun resumes from it"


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
    """Self-tuned KARC against tuned peers on chaotic systems drawn at random from the dysts catalogue."""
    parser = argparse.ArgumentParser(prog="karc bench dysts", description=_dysts.__doc__)
    add = parser.add_argument
    add("--output", type=Path, default=Path("results/dysts"), help=_RESUMES)
    add("--systems", type=int, default=20, help="how many systems of the seeded draw to use (default: 20)")
    add("--noise", type=float, nargs="+", default=[0.0, 0.01], help="noise levels, as fractions of each spread")
    add(
        "--methods",
        nargs="+",
        default=["karc", "esn", "nvar_all_degrees", "copy"],
        help=f"any of: {', '.join(dysts.TITLES)}",
    )
    add("--budget-seconds", type=float, default=30.0, help="CPU seconds for each search (default: 30)")
    args = parser.parse_args(argv)
    from karc_bench.dysts.run import compare

    compare(
        args.output,
        count=whole_number("--systems", args.systems),
        seconds=real_number("--budget-seconds", args.budget_seconds),
        methods=[choice("method", method, dysts.TITLES) for method in dict.fromkeys(args.methods)],
        levels=[real_number("--noise", noise, allow_zero=True) for noise in dict.fromkeys(args.noise)],
    )


def _navier_stokes(argv: list[str]) -> None:
    """Train the KARC + FNO-2D hybrid and its baselines for the same time each, and score them on unseen trajectories.

    Finished rows are kept, so run it again to resume.
    """
    parser = argparse.ArgumentParser(prog="karc bench navier_stokes", description=_navier_stokes.__doc__)
    add, rows = parser.add_argument, list(navier_stokes.ROWS)
    add("--size", choices=navier_stokes.CONFIGS, default="cpu", help="paper wants a GPU (default: cpu)")
    add("--minutes", type=float, help="of training for each trained row, all fits included (default: its max_time)")
    add("--rows", nargs="+", choices=rows, default=rows, metavar="ROW", help=f"of: {', '.join(rows)}")
    add("--data", type=Path, metavar="FILE", help="an FNO .mat file to use in place of simulation")
    add("--output", type=Path, metavar="FOLDER", help="default: results/ and the config's name")
    args = parser.parse_args(argv)
    minutes = None if args.minutes is None else real_number("--minutes", args.minutes)
    config = navier_stokes.CONFIGS[args.size]
    folder = args.output or Path("results", config)
    from karc_bench.navier_stokes.report import write_report
    from karc_bench.navier_stokes.rows import Comparison

    comparison = Comparison(config, folder, minutes=minutes, data_file=args.data)
    for row in args.rows:
        if comparison.stored(row) is None:
            print(f"Measuring: {navier_stokes.ROWS[row]}", flush=True)
            comparison.measure(row)
    print(f"{write_report(comparison)}\nWrote results.json, results.md and three figures to {folder}")


def _rigs(argv: list[str]) -> None:
    """Self-tuned KARC on four measured rigs, beside a linear ARX model and the published figures."""
    parser = argparse.ArgumentParser(prog="karc bench rigs", description=_rigs.__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="the folder of files from nonlinearbenchmark.org")
    add("--rigs", nargs="+", help="any of: silverbox, wiener_hammerstein, tanks, emps (default: all)")
    add("--budget-seconds", type=float, nargs="+", default=[30.0, 120.0], help="CPU seconds (default: 30 120)")
    add("--seeds", type=int, default=3, help="searches for each budget (default: 3)")
    add("--output", type=Path, default=Path("results/rigs"), help=_RESUMES)
    args = parser.parse_args(argv)
    budgets = [real_number("--budget-seconds", seconds) for seconds in dict.fromkeys(args.budget_seconds)]
    from karc_bench.rigs import RIGS, compare

    rigs = [choice("rig", name, RIGS) for name in dict.fromkeys(args.rigs or RIGS)]
    compare(args.data, args.output, rigs=rigs, budgets=budgets, seeds=whole_number("--seeds", args.seeds))


def _noise(argv: list[str]) -> None:
    """Self-tuned KARC on noisy chaos, against a Kalman filter on the true equations and a tuned ESN."""
    parser = argparse.ArgumentParser(prog="karc bench noise", description=_noise.__doc__)
    add = parser.add_argument
    add("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS), metavar="NAME", help="of: %(choices)s")
    add("--noise", type=float, nargs="+", default=[0.01, 0.1], help="levels, as fractions of each spread")
    add("--methods", nargs="+", choices=("karc", "esn"), default=["karc", "esn"], help="beside the filter")
    add("--budget-seconds", type=float, default=60.0, help="CPU seconds for each search (default: 60)")
    add("--output", type=Path, default=Path("results/noise"), help=_RESUMES)
    args = parser.parse_args(argv)
    levels = [real_number("--noise", one) for one in args.noise]
    seconds = real_number("--budget-seconds", args.budget_seconds)
    from karc_bench.noise.run import compare

    compare(args.output, systems=args.systems, levels=levels, methods=args.methods, seconds=seconds)


def _suite(argv: list[str]) -> None:
    from karc_bench.suite.cli import main

    main(argv)


_SEPARATE = {
    "suite": _suite,
    "rigs": _rigs,
    "noise": _noise,
    "diffusion": bench_diffusion.main,
    "navier_stokes": _navier_stokes,
    "dysts": _dysts,
}


def main(argv: list[str]) -> None:
    if argv and argv[0] in _SEPARATE:
        _SEPARATE[argv[0]](argv[1:])
    else:
        _paper(argv)
