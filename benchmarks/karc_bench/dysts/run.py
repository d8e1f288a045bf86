"""Self-tuned KARC against tuned peers on chaotic systems drawn at random from the dysts catalogue."""

import itertools
import statistics
from collections.abc import Callable
from functools import partial

import pandas as pd
import torch

from karc_bench.cli import add_names, add_number, new_parser
from karc_bench.dysts.peers import Outcome, copying, esn, nvar
from karc_bench.dysts.systems import SEED, Problem, make_problem, suitable_systems
from karc_bench.results import Record, Results, grouped, markdown_table, spread
from karc_bench.searches import tuned
from karc_lightning.evaluation.rollouts import quietly


def _karc(problem: Problem, seconds: float) -> Outcome:
    model, search = tuned(problem.train, problem.val, seconds=seconds)
    forecast = quietly(model)(torch.from_numpy(problem.test.histories), problem.test.truth.shape[1], None)
    return problem.test.valid_steps(forecast.numpy()), search


METHODS: dict[str, tuple[str, Callable[[Problem, float], Outcome]]] = {
    "karc": ("KARC", _karc),
    "esn": ("ESN", esn),
    "nvar": ("NVAR", nvar),
    "nvar_all_degrees": ("NVAR, all degrees", partial(nvar, all_degrees=True)),
    "copy": ("copying", copying),
}


def _record(problem: Problem, method: str, seconds: float) -> Record:
    steps, search = METHODS[method][1](problem, seconds)
    sizes = {"steps_per_lyapunov_time": problem.steps_per_lyapunov_time, "horizon": problem.test.truth.shape[1]}
    return sizes | {"valid_steps": steps.tolist(), **search}


def horizons(record: Record) -> list[float]:
    """The VPT from each test start in Lyapunov times: the first step past the threshold, or the whole horizon."""
    return [min(steps + 1, record["horizon"]) / record["steps_per_lyapunov_time"] for steps in record["valid_steps"]]


def summary(records: list[Record]) -> str:
    """Each method's median over the systems, and on how many its median is above every other method's."""
    runs = pd.DataFrame(records).assign(median=[statistics.median(horizons(run)) for run in records])
    runs["won"] = runs.groupby(["noise", "system"])["median"].rank(method="max", ascending=False) == 1
    rows = [
        {"noise": f"{100 * noise:g}%", "method": METHODS[method][0]}
        | {"Lyapunov times": spread(own["median"], ".1f"), "systems won": own["won"].sum()}
        for (noise, method), own in runs.groupby(["noise", "method"], sort=False)
    ]
    return markdown_table(rows)


def markdown(records: list[Record]) -> str:
    """The summary, and a row for each system. A `+` marks a forecast that was still valid when the data ended."""
    rows = []
    for (noise, system), runs in grouped(records, "noise", "system").items():
        rows.append({"noise": f"{100 * noise:g}%", "system": system})
        for run in runs:
            title, _ = METHODS[run["method"]]
            rows[-1][title] = spread(horizons(run), ".1f") + "+" * (run["horizon"] in run["valid_steps"])
    return f"{summary(records)}\n{markdown_table(rows)}"


def main(argv: list[str]) -> None:
    parser = new_parser("dysts", __doc__)
    add_number(parser, "--systems", int, 20, "how many systems of the seeded draw to use")
    add_number(parser, "--noise", float, [0.0, 0.01], "levels, as fractions of each spread", allow_zero=True)
    add_names(parser, "--methods", METHODS, ["karc", "esn", "nvar_all_degrees", "copy"])
    add_number(parser, "--budget-seconds", float, 30.0, "CPU seconds for each search")
    args = parser.parse_args(argv)
    results, seconds, excluded = Results(args.output), args.budget_seconds, dict[str, str]()
    for noise in args.noise:
        for system, data in itertools.islice(suitable_systems(args.output / "trajectories", excluded), args.systems):
            problem = make_problem(*data, noise=noise)
            for method in args.methods:
                labels = {"system": system, "noise": noise, "method": method}
                results.add(f"{system}-noise{noise:g}-{method}-{seconds:g}s", labels, _record, problem, method, seconds)
    results.write("dysts", markdown, seed=SEED, budget_seconds=seconds, excluded=excluded)
