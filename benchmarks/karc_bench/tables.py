"""Write the tables of the README and the docs from `results/`.

python -m karc_bench.tables

A page marks a table with `<!-- table: NAME -->` and `<!-- end -->`. A test fails when one is out of date.
"""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from karc_bench import core_speed, equations, field_rates, navier_stokes, reading, rigs
from karc_bench.diffusion.report import results_table
from karc_bench.dysts import run as dysts
from karc_bench.paper.report import valid_times, vpt_cell
from karc_bench.results import Record, grouped, markdown_table, spread
from karc_bench.suite import tables as suite

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MARKED = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
FLUX_MODELS = ["first", "first-rough", "second", "second-rough"]
FLUX_GROUPS = {
    "Fewer steps, no forecasts": "plain",
    "Spectrum": "paper",
    "TaylorSeer": "taylorseer",
    "KARC default": "default",
    "KARC passes": "passes",
    "KARC calibrated": "calibrated",
}


def stored(name: str) -> Any:
    return json.loads((ROOT / "benchmarks" / "results" / f"{name}.json").read_text("utf-8"))


def paper(*names: str) -> str:
    rows = [
        {"system": run["system"], "model": run["label"], "features": f"{run['dimension']:,}", "VPT": vpt_cell(run)}
        | {"paper": f"{run['paper']['vpt']:.3g}" if run["paper"] else ""}
        for name in names
        for run in stored("paper")["experiments"][name]
        if name == run["system"] or run["label"] != "KARC"
    ]
    return markdown_table(rows)


def _psnrs(model: str, dtype: str, passes: int, method: str) -> list[float]:
    """The median of each first image; for another method, the least, median and greatest score of its best mode."""
    rows = stored("diffusion_models")[f"{model}, {dtype}, {FLUX_GROUPS[method]}"]
    runs = [row for row in rows if (row["passes"], row["method"].removesuffix(" lite")) == (passes, method)]
    best = max(runs, key=lambda run: run["median"])
    return [run["median"] for run in runs] if method == "KARC passes" else [best["min"], best["median"], best["max"]]


def images(dtype: str, *budgets: str) -> str:
    rows = [
        {"passes": passes, "method": method}
        | {model: spread(_psnrs(model, dtype, passes, method), ".1f") for model in FLUX_MODELS}
        for passes in map(int, budgets)
        for method, group in FLUX_GROUPS.items()
        if f"first, {dtype}, {group}" in stored("diffusion_models")
    ]
    return markdown_table(rows)


def adaptation() -> str:
    rows: dict[str, Record] = {}
    for model in FLUX_MODELS:
        for run in stored("diffusion_models")[f"{model}, adaptation"]:
            form = "**{:.0f}**/{:.0f}/{:.0f}" if run["adapts"] else "{:.0f}/**{:.0f}**/{:.0f}"
            medians = (run[mode]["median"] for mode in ("adapted", "again", "default"))
            rows.setdefault(run["case"], {"call": run["case"]})[model] = form.format(*medians)
    return markdown_table(list(rows.values()))


def diffusion_speed() -> str:
    calls = {"default": "`full_steps=10`", "first": "`passes=10`, first call", "later": "`passes=10`, later calls"}
    runs = stored("diffusion_models")["speed"]
    ratios = {call: [run["plain"] / run[key] for run in runs] for key, call in calls.items()}
    return markdown_table([{"call": call, "speed-up": spread(own, ".2f")} for call, own in ratios.items()])


def image_scores() -> str:
    # That record's default is a forecaster that no longer exists.
    rows = [row for row in stored("diffusion_quality")["rows"] if row["method"] != "KARC default"]
    hidden = dict.fromkeys(("alpha", "speedup", "unrounded_psnr_median", "full_steps"))
    return results_table([row | hidden for row in rows])


def headline() -> str:
    def rig(name: str, test: str = "") -> str:
        runs = grouped(stored("rigs")["runs"], "rig", "seconds")[name, 120]
        return f"{np.median([run['rmse'][test] for run in runs]):.3g}"

    def vpt(system: str, label: str) -> str:
        return f"{np.median(valid_times(*grouped(stored('paper')['experiments'][system], 'label')[label])):.1f}"

    def chaos(noise: float, method: str) -> str:
        runs = grouped(stored("dysts")["runs"], "noise", "method")[noise, method]
        return f"{np.median([np.median(dysts.horizons(run)) for run in runs]):.1f}"

    def psnr(method: str) -> str:
        medians = [np.median(_psnrs(model, "float32", 10, method)) for model in FLUX_MODELS]
        return f"{min(medians):.0f} to {max(medians):.0f}"

    table = f"""
        data | measure | code and budget | KARC | the strongest other that we know | used in development
        Silverbox circuit, multisine test | RMSE, mV ↓ | `tune`, 120 s | {rig("silverbox", "multisine")} | 0.23 (DS3M, published) | yes
        Wiener-Hammerstein circuit | RMSE, mV ↓ | `tune`, 120 s | {rig("wiener_hammerstein")} | 0.241 (SUBNET, published) | yes
        20 chaotic systems, 1% noise | Lyapunov times ↑ | `tune`, 20 s | {chaos(0.01, "karc")} | {chaos(0.01, "esn")} (ESN, tuned for 20 s) | no
        the same, clean | Lyapunov times ↑ | `tune`, 20 s | {chaos(0, "karc")} | {chaos(0, "esn")} (ESN, tuned for 20 s) | no
        Kuramoto-Sivashinsky, clean | Lyapunov times ↑ | the `ks22` config, one fit | {vpt("ks22", "KARC")} | {vpt("ks22", "reservoirpy ESN")} (tuned ESN) | yes
        4 small FLUX models, 10 of 50 steps | PSNR, dB ↑ | `passes=10`, after one image | {psnr("KARC passes")} | {psnr("TaylorSeer")} (TaylorSeer, tuned) | two of the four
    """  # noqa: E501
    headings, *rows = (line.split(" | ") for line in table.strip().splitlines())
    return markdown_table([dict(zip(headings, row, strict=True)) for row in rows])


TABLES: dict[str, Callable[..., str]] = {
    **{table.__name__: table for table in (paper, headline, images, adaptation, diffusion_speed, image_scores)},
    "suite": lambda *cases: suite.errors_table(stored("suite")["runs"] + stored("suite_peers")["runs"], cases),
    "coverage": lambda: suite.coverage_table(stored("suite")["runs"]),
    "ablations": lambda: suite.ablation_table(stored("suite")["ablations"]),
    "reading": lambda: reading.markdown(stored("reading")["seconds"]),
    "rigs": lambda: rigs.markdown(stored("rigs")["runs"]),
    "dysts": lambda: dysts.summary(stored("dysts")["runs"]),
    "field_rates": lambda: field_rates.markdown(stored("field_rates")["runs"]),
    "equations": lambda: equations.markdown(stored("equations")["runs"]),
    "speed": lambda: core_speed.markdown(stored("core_speed")["runs"]),
    "flow": lambda: navier_stokes.markdown(stored("navier_stokes")["rows"]),
}


def up_to_date(text: str) -> str:
    def filled(match: re.Match[str]) -> str:
        name, *arguments = match[2].split()
        return f"{match[1]}\n{TABLES[name](*arguments).strip()}\n\n{match[3]}"

    return MARKED.sub(filled, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(up_to_date(page.read_text("utf-8")), "utf-8")
