"""`karc bench dysts`: self-tuned KARC against tuned peers on chaotic systems that nobody picked."""

import itertools
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from karc_bench.results import Record, hardware, markdown_table, one_thread, stored_or, write_record
from karc_lightning._files import write_text

if TYPE_CHECKING:
    from karc_bench.dysts.peers import Outcome
    from karc_bench.dysts.systems import Problem

FORMAT_VERSION = 1
TITLES = {"karc": "KARC", "esn": "ESN", "nvar": "NVAR", "copy": "copying", "nvar_all_degrees": "NVAR, all degrees"}
DEFAULT_METHODS = ["karc", "esn", "nvar_all_degrees", "copy"]


def _karc(problem: "Problem", seconds: float) -> "Outcome":
    import torch

    from karc_lightning.evaluation.rollouts import quietly
    from karc_lightning.tuning import tune

    began = time.process_time()
    model = tune(problem.train, problem.val, budget_seconds=seconds, clock=time.process_time)
    search = model.attachments["tuning"]
    facts = {"settings": search["settings"], "trials": search["trials"], "search_seconds": time.process_time() - began}
    forecast = quietly(model)(torch.from_numpy(problem.test.histories), problem.test.truth.shape[1], None)
    return problem.test.valid_steps(forecast.numpy()), facts


def _method(name: str) -> Callable[["Problem", float], "Outcome"]:
    from karc_bench.dysts.peers import copying, esn, nvar

    peers = {"esn": esn, "nvar": nvar, "copy": copying, "nvar_all_degrees": partial(nvar, all_degrees=True)}
    return {"karc": _karc, **peers}[name]  # type: ignore[return-value]


def _record(problem: "Problem", method: str, seconds: float) -> Record:
    run = _method(method)
    with one_thread():
        steps, facts = run(problem, seconds)
    return {
        "steps_per_lyapunov_time": problem.steps_per_lyapunov_time,
        "horizon": problem.test.truth.shape[1],
        "valid_steps": steps.tolist(),
        **facts,
    }


def horizons(record: Record) -> list[float]:
    """The VPT from each test start in Lyapunov times: the first step past the threshold, or the whole horizon."""
    return [min(steps + 1, record["horizon"]) / record["steps_per_lyapunov_time"] for steps in record["valid_steps"]]


def _table(records: list[Record]) -> str:
    runs = {(record["system"], record["method"]): record for record in records}
    methods = [method for method in TITLES if any(key[1] == method for key in runs)]
    medians = {key: statistics.median(horizons(record)) for key, record in runs.items()}
    wins, rows = dict.fromkeys(methods, 0), []
    for system in sorted({system for system, _ in runs}):
        rows.append([system])
        for method in methods:
            record, median = runs[system, method], medians[system, method]
            won = all(median > medians[system, other] for other in methods if other != method)
            wins[method] += won
            limited = "+" if max(record["valid_steps"]) == record["horizon"] else ""
            span = f"[{min(horizons(record)):.1f}, {max(horizons(record)):.1f}{limited}]"
            rows[-1].append(f"**{median:.1f}** {span}" if won else f"{median:.1f} {span}")
    overall = [statistics.median(value for key, value in medians.items() if key[1] == name) for name in methods]
    rows += [
        ["median of the systems", *(f"{value:.1f}" for value in overall)],
        ["longest on", *map(str, wins.values())],
    ]
    return markdown_table(["system", *(TITLES[method] for method in methods)], rows)


def markdown(records: list[Record]) -> str:
    """One table for each noise level. A method wins a system only with a median above every other's."""
    return "\n".join(
        f"### {f'{100 * noise:g}% noise' if noise else 'Clean'}\n\n"
        + _table([record for record in records if record["noise"] == noise])
        for noise in sorted({record["noise"] for record in records})
    )


def compare(output: Path, *, count: int, levels: list[float], methods: list[str], seconds: float) -> str:
    """Run what is not yet in `output`, write `dysts.json` and `dysts.md` there, and return the tables."""
    from karc_bench.dysts.systems import SEED, load_system, make_problem, suitable_names

    cache, records = output / "trajectories", []
    excluded: dict[str, str] = {}
    for noise in levels:
        for number, system in enumerate(itertools.islice(suitable_names(cache, excluded), count), start=1):
            problem = make_problem(*load_system(system, cache), noise=noise)
            for method in methods:
                path = output / "runs" / f"{system}-noise{noise:g}-{method}-{seconds:g}s.json"
                labels = {"system": system, "noise": noise, "method": method}
                record = stored_or(path, FORMAT_VERSION, labels, partial(_record, problem, method, seconds))
                records.append(record)
                median = statistics.median(horizons(record))
                print(
                    f"[{number}/{count}] {system}, noise {noise:g}, {method}: {median:.1f} Lyapunov times", flush=True
                )
    summary = {"hardware": hardware(), "seed": SEED, "budget_seconds": seconds, "excluded": excluded}
    write_record(output / "dysts.json", {**summary, "runs": records}, FORMAT_VERSION)
    write_text(output / "dysts.md", markdown(records))
    return markdown(records)
