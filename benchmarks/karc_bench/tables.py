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

from karc_bench import core_speed, equations, field_rates, reading, rigs
from karc_bench.diffusion import tables as diffusion
from karc_bench.dysts import run as dysts
from karc_bench.navier_stokes.report import table as flow_table
from karc_bench.paper.report import valid_times, vpt_cell
from karc_bench.results import markdown_table
from karc_bench.suite import tables as suite

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MARKED = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def stored(name: str) -> Any:
    return json.loads((ROOT / "benchmarks" / "results" / f"{name}.json").read_text("utf-8"))


def paper(*names: str) -> str:
    rows = [
        [
            one["system"],
            one["label"],
            f"{one['dimension']:,}",
            vpt_cell(one),
            f"{one['paper']['vpt']:.3g}" if one["paper"] else "",
        ]
        for name in names
        for one in stored("paper")["experiments"][name]
        if name == one["system"] or one["label"] != "KARC"
    ]
    return markdown_table(["system", "model", "features", "VPT", "paper"], rows)


def headline() -> str:
    def rig(name: str, test: str = "") -> str:
        runs = [one for one in stored("rigs")["runs"] if (one["rig"], one["seconds"]) == (name, 120)]
        return f"{np.median([one['rmse'][test] for one in runs]):.3g}"

    def vpt(system: str, label: str) -> str:
        record = next(one for one in stored("paper")["experiments"][system] if one["label"] == label)
        return f"{np.median(valid_times(record)):.1f}"

    def chaos(noise: float, method: str) -> str:
        runs = [one for one in stored("dysts")["runs"] if (one["noise"], one["method"]) == (noise, method)]
        return f"{np.median([np.median(dysts.horizons(one)) for one in runs]):.1f}"

    table = f"""
        data | measure | code and budget | KARC | the strongest other that we know | used in development
        Silverbox circuit, multisine test | RMSE, mV ↓ | `tune`, 120 s | {rig("silverbox", "multisine")} | 0.23 (DS3M, published) | yes
        Wiener-Hammerstein circuit | RMSE, mV ↓ | `tune`, 120 s | {rig("wiener_hammerstein")} | 0.241 (SUBNET, published) | yes
        20 chaotic systems, 1% noise | Lyapunov times ↑ | `tune`, 20 s | {chaos(0.01, "karc")} | {chaos(0.01, "esn")} (ESN, tuned for 20 s) | no
        the same, clean | Lyapunov times ↑ | `tune`, 20 s | {chaos(0, "karc")} | {chaos(0, "esn")} (ESN, tuned for 20 s) | no
        Kuramoto-Sivashinsky, clean | Lyapunov times ↑ | the `ks22` config, one fit | {vpt("ks22", "KARC")} | {vpt("ks22", "reservoirpy ESN")} (tuned ESN) | yes
        {" | ".join(diffusion.headline())}
    """  # noqa: E501
    headings, *rows = (line.split(" | ") for line in table.strip().splitlines())
    return markdown_table(headings, rows)


TABLES: dict[str, Callable[..., str]] = {
    "paper": paper,
    "headline": headline,
    "suite": lambda *cases: suite.errors_table(stored("suite")["runs"] + stored("suite_peers")["runs"], cases),
    "coverage": lambda: suite.coverage_table(stored("suite")["runs"]),
    "ablations": lambda: suite.ablation_table(stored("suite")["ablations"]),
    "reading": lambda: reading.markdown(stored("reading")["seconds"]),
    "rigs": lambda: rigs.markdown(stored("rigs")["runs"]),
    "dysts": lambda: dysts.summary(stored("dysts")["runs"]),
    "field_rates": lambda: field_rates.markdown(stored("field_rates")["runs"]),
    "equations": lambda: equations.markdown(stored("equations")["runs"]),
    "speed": lambda: core_speed.markdown(stored("core_speed")["runs"]),
    "flow": lambda: flow_table(stored("navier_stokes")["rows"]),
    **diffusion.tables(),
}


def up_to_date(text: str) -> str:
    def filled(match: re.Match[str]) -> str:
        name, *arguments = match[2].split()
        return f"{match[1]}\n{TABLES[name](*arguments).strip()}\n\n{match[3]}"

    return MARKED.sub(filled, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(up_to_date(page.read_text("utf-8")), "utf-8")
