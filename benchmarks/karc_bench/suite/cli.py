"""Run the development suite, and then replay the choice of models with each rule switched off."""

import itertools
from pathlib import Path

from karc_bench.cli import add_names, add_number, new_parser
from karc_bench.results import Results
from karc_bench.suite import run
from karc_bench.suite.cases import CASES, RIGS, ForecastCase
from karc_bench.suite.replay import replay
from karc_bench.suite.tables import ablation_table, errors_table

_SHORT_SERIES_SHARE = 1 / 15


def main(argv: list[str]) -> None:
    parser = new_parser("suite", __doc__)
    parser.add_argument(
        "--data", type=Path, required=True, metavar="DIR", help="has driven/, transients/ and calendar/"
    )
    add_names(parser, "--cases", dict.fromkeys(name.split("/")[0] for name in CASES))
    add_number(parser, "--budget-seconds", float, [30.0], "CPU seconds for each search")
    add_number(parser, "--seeds", int, 1, "searches for each budget")
    add_number(parser, "--missing", float, [0.0], "shares of a series' values to hide", allow_zero=True)
    args = parser.parse_args(argv)
    # All are built first, so that a missing file is refused before any search.
    cases = {name: CASES[name](args.data) for group in args.cases for name in CASES if name.split("/")[0] == group}
    results, forecasts = Results(args.output), args.output / "forecasts"
    for name, case in cases.items():
        stem = name.replace("/", "-")
        for method in ("linear autoregression", "training mean") * (name in RIGS):
            results.add(f"{stem}-{method}", {"case": name, "method": method}, run.baseline, case, method)
        shares = args.missing if isinstance(case, ForecastCase) else [0]
        for seconds, seed, missing in itertools.product(args.budget_seconds, range(args.seeds), shares):
            labels = {"case": name, "seconds": seconds, "seed": seed, "missing": missing}
            own = f"{stem}-{seconds:g}s-{seed}" + f"-{missing:g}" * bool(missing)
            budget = seconds * (_SHORT_SERIES_SHARE if "/" in name else 1)
            results.add(
                own, labels, run.measure, case, budget, seed, None if missing else forecasts / f"{own}.pt", missing
            )
    ablations = replay(cases, forecasts)
    results.write("suite", errors_table, ablations=ablations)
    print(ablation_table(ablations))
