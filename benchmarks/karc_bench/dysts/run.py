"""Running each method on each system, and the tables."""

import itertools
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch

from karc_bench.dysts import TITLES
from karc_bench.dysts.peers import Outcome, copying, esn, nvar
from karc_bench.dysts.systems import SEED, Problem, load_system, make_problem, suitable_names
from karc_bench.results import Record, Run, markdown_table, run_all, spread, tuned
from karc_lightning.evaluation.rollouts import quietly


def _karc(problem: Problem, seconds: float) -> Outcome:
    model, search = tuned(problem.train, problem.val, seconds=seconds)
    forecast = quietly(model)(torch.from_numpy(problem.test.histories), problem.test.truth.shape[1], None)
    return problem.test.valid_steps(forecast.numpy()), search


_METHODS: dict[str, Callable[[Problem, float], Outcome]] = {"karc": _karc, "esn": esn, "nvar": nvar, "copy": copying}
_METHODS["nvar_all_degrees"] = partial(nvar, all_degrees=True)


def _record(problem: Problem, method: str, seconds: float) -> Record:
    steps, search = _METHODS[method](problem, seconds)
    sizes = {"steps_per_lyapunov_time": problem.steps_per_lyapunov_time, "horizon": problem.test.truth.shape[1]}
    return sizes | {"valid_steps": steps.tolist(), **search}


def horizons(record: Record) -> list[float]:
    """The VPT from each test start in Lyapunov times: the first step past the threshold, or the whole horizon."""
    return [min(steps + 1, record["horizon"]) / record["steps_per_lyapunov_time"] for steps in record["valid_steps"]]


def summary(records: list[Record]) -> str:
    """Each method's median over the systems, and on how many its median is above every other method's."""
    median = {(one["noise"], one["system"], one["method"]): statistics.median(horizons(one)) for one in records}
    rows = []
    for noise, method in dict.fromkeys(key[::2] for key in median):
        own = {key[1]: value for key, value in median.items() if key[::2] == (noise, method)}
        matched = {
            key[1] for key, value in median.items() if key[0] == noise and key[2] != method and value >= own[key[1]]
        }
        rows.append([f"{100 * noise:g}%", TITLES[method], spread(own.values(), ".1f"), len(own) - len(matched)])
    return markdown_table(["noise", "method", "Lyapunov times", "systems won"], rows)


def markdown(records: list[Record]) -> str:
    """The summary, and a row for each system. A `+` marks a forecast that was still valid when the data ended."""
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for one in records:
        cell = spread(horizons(one), ".1f") + "+" * (max(one["valid_steps"]) == one["horizon"])
        cells.setdefault((f"{100 * one['noise']:g}%", one["system"]), {})[TITLES[one["method"]]] = cell
    rows = [[*case, *row.values()] for case, row in cells.items()]
    return f"{summary(records)}\n{markdown_table(['noise', 'system', *next(iter(cells.values()))], rows)}"


def compare(output: Path, *, count: int, levels: list[float], methods: list[str], seconds: float) -> None:
    """Run what is not yet in `output`, and write `dysts.json` and `dysts.md` there."""
    cache = output / "trajectories"
    excluded: dict[str, str] = {}

    def runs() -> Iterator[Run]:
        for noise in levels:
            for system in itertools.islice(suitable_names(cache, excluded), count):
                problem = make_problem(*load_system(system, cache), noise=noise)
                for method in methods:
                    labels = {"system": system, "noise": noise, "method": method}
                    yield (
                        f"{system}-noise{noise:g}-{method}-{seconds:g}s",
                        labels,
                        partial(_record, problem, method, seconds),
                    )

    run_all(output, "dysts", runs(), markdown, seed=SEED, budget_seconds=seconds, excluded=excluded)
