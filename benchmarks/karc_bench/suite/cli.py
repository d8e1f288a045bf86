"""`karc bench suite`."""

import argparse
import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from karc_bench.results import Run, read_record, run_all, write_record
from karc_bench.suite import run
from karc_bench.suite.cases import CASES, RIGS, ForecastCase
from karc_bench.suite.replay import replay
from karc_bench.suite.tables import ablation_table, errors_table
from karc_lightning._checks import choice, real_number, whole_number

_SHORT_SERIES_SHARE = 1 / 15


def _runs(args: argparse.Namespace, names: list[str]) -> Iterator[Run]:
    for name in names:
        case, stem = CASES[name](args.data), name.replace("/", "-")
        for method in ("linear autoregression", "training mean") * (name in RIGS):
            yield f"{stem}-{method}", {"case": name, "method": method}, partial(run.baseline, case, method)
        shares = args.missing if isinstance(case, ForecastCase) else [0]
        for seconds, seed, missing in itertools.product(args.budget_seconds, range(args.seeds), shares):
            labels, own = (
                {"case": name, "seconds": seconds, "seed": seed, "missing": missing},
                f"{stem}-{seconds:g}s-{seed}",
            )
            store = None if missing else args.output / "forecasts" / f"{own}.pt"
            seconds = real_number("--budget-seconds", seconds) * (_SHORT_SERIES_SHARE if "/" in name else 1)
            yield (
                own + f"-{missing:g}" * bool(missing),
                labels,
                partial(run.measure, case, seconds, seed, store, missing),
            )


def main(argv: list[str]) -> None:
    """Run the development suite, and then replay the choice of models with each rule switched off."""
    parser = argparse.ArgumentParser(prog="karc bench suite", description=main.__doc__)
    add, groups = parser.add_argument, list(dict.fromkeys(name.split("/")[0] for name in CASES))
    add("--data", type=Path, required=True, metavar="DIR", help="the folder with driven/, transients/ and calendar/")
    add("--cases", nargs="+", default=groups, metavar="NAME", help=f"of: {', '.join(groups).replace('%', '%%')}")
    add("--budget-seconds", type=float, nargs="+", default=[30.0], help="CPU seconds for each search (default: 30)")
    add("--seeds", type=int, default=1, help="searches for each budget (default: 1)")
    add("--missing", type=float, nargs="+", default=[0.0], help="shares of a series' values to hide (default: 0)")
    add("--output", type=Path, default=Path("results/suite"), help="folder of results; a rerun resumes from it")
    args = parser.parse_args(argv)
    whole_number("--seeds", args.seeds)
    names = [name for group in args.cases for name in CASES if name.split("/")[0] == choice("case", group, groups)]
    for name in names:  # A missing file is refused now, and not after the cases before it.
        CASES[name](args.data)
    run_all(args.output, "suite", _runs(args, names), errors_table)
    stored = args.output / "forecasts"
    paths = [(name, path) for name in names for path in sorted(stored.glob(f"{name.replace('/', '-')}-*s-*.pt"))]
    record = (read_record(args.output / "suite.json", 1) or {}) | {"ablations": replay(args.data, paths)}
    write_record(args.output / "suite.json", record, 1)
    print(ablation_table(record["ablations"]))
