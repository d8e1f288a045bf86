"""The suite's tables."""

import statistics
from collections import defaultdict

from karc_bench.results import Record, markdown_table, spread


def _cells(records: list[Record]) -> dict[str, dict[str, list[float]]]:
    """By case and column, the error of each seed. The series of one competition count by their mean."""
    errors: dict[tuple[str, str, int], list[float]] = defaultdict(list)
    for one in records:
        column = one.get("method") or f"{one['seconds']:g} s" + f", {one['missing']:.0%} missing" * bool(one["missing"])
        errors[one["case"].split("/")[0], column, one.get("seed", 0)].append(one["error"])
        if "leader_error" in one and not one["missing"] and one["seconds"] == 30:
            errors[one["case"].split("/")[0], "best-validating member", one["seed"]].append(one["leader_error"])
    cells: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for (case, column, _), values in errors.items():
        cells[case][column].append(statistics.fmean(values))
    return cells


def errors_table(records: list[Record], cases: tuple[str, ...] = ()) -> str:
    """Of all the cases, or of some: the median and range over the seeds."""
    cells = {case: row for case, row in _cells(records).items() if case in cases or not cases}
    columns = list(dict.fromkeys(column for row in cells.values() for column in row))
    columns.sort(key=lambda name: (not name[0].isdigit(), name[0].isdigit() and (len(name), name)))
    texts = {case: {column: spread(errors, ".3g") for column, errors in row.items()} for case, row in cells.items()}
    return markdown_table([{"case": case} | dict.fromkeys(columns, "") | row for case, row in texts.items()])


def coverage_table(records: list[Record]) -> str:
    shares = defaultdict(list)
    for one in (one for one in records if "covered" in one and not one["missing"] and one["seconds"] == 30):
        shares[one["case"].split("/")[0]].append(one["covered"])
    return markdown_table([{case: f"{statistics.fmean(own):.0%}" for case, own in shares.items()}])


def ablation_table(ratios: dict[str, dict[str, float]]) -> str:
    rows = []
    for rule, cases in ratios.items():
        worst, harmed = max(cases, key=cases.__getitem__), sum(ratio > 1.1 for ratio in cases.values())
        row = {"without": rule, "error ratio": f"{statistics.geometric_mean(cases.values()):.2f}"}
        rows.append(row | {"cases 10% worse": harmed, "worst": f"{worst}, {cases[worst]:.2g}"})
    return markdown_table(rows)
