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
from karc_bench.diffusion.report import results_table
from karc_bench.dysts import run as dysts
from karc_bench.navier_stokes.report import table as flow_table
from karc_bench.noise import run as noise
from karc_bench.paper.report import valid_times, vpt_cell
from karc_bench.results import markdown_table, spread

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MARKED = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
MODELS = ["first", "second", "first-rough", "second-rough"]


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


def monthly_means(name: str, method: str, score: str) -> float:
    return float(np.mean([one["scores"][method][score] for one in stored("monthly")[name].values()]))


def monthly() -> str:
    rows = []
    for name, series in stored("monthly").items():
        for method in next(iter(series.values()))["scores"]:
            mase, coverage, width = (monthly_means(name, method, score) for score in ("mase", "coverage", "width"))
            each = [one["scores"][method]["mase"] for one in series.values()]
            rows.append(
                [
                    name,
                    method.replace("KARC", "`forecast`"),
                    f"{mase:.3f}",
                    spread(each, ".2f"),
                    f"{coverage:.1%}",
                    f"{width:.2f}",
                ]
            )
    return markdown_table(
        ["series", "method", "mean MASE", "median [range]", "90% intervals cover", "their width"], rows
    )


def coverage() -> str:
    rows = [
        [
            f"{one['file']}, {one['steps']} steps",
            *(
                f"{one[name]['median']:.2g} [{one[name]['min']:.2g}, {one[name]['max']:.2g}]"
                for name in ("nmse", "linear_nmse")
            ),
            f"{one['coverage']:.1%} [{one['lowest_step']:.1%}, {one['highest_step']:.1%}]",
            one["starts"],
        ]
        for one in stored("interval_coverage")["files"]
    ]
    return markdown_table(
        ["series", "NMSE", "of linear autoregression", "90% intervals cover [range over steps]", "starts"], rows
    )


def decibels(one: dict[str, float]) -> str:
    return f"{one['median']:.1f} [{one['min']:.0f}, {one['max']:.0f}]"


def best_images(dtype: str, steps: int, method: str, model: str) -> dict[str, Any] | None:
    """TaylorSeer's row is the better of its two modes."""
    found = [
        one
        for one in stored("diffusion_models")["quality"]
        if (one["model"], one["full_steps"], one["method"].removesuffix(" lite"))
        == (f"{model}, {dtype}", steps, method)
    ]
    return max(found, key=lambda one: one["median"], default=None)


def images(dtype: str) -> str:
    quality = [one for one in stored("diffusion_models")["quality"] if one["model"].endswith(f" {dtype}")]
    cases = dict.fromkeys((one["full_steps"], one["method"].removesuffix(" lite")) for one in quality)
    rows = [
        [
            steps,
            method,
            *(decibels(best) if (best := best_images(dtype, steps, method, model)) else "" for model in MODELS),
        ]
        for steps, method in sorted(cases, key=lambda case: -case[0])
    ]
    return markdown_table(["full steps", "method", *MODELS], rows)


def adaptation() -> str:
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for one in stored("diffusion_models")["adaptation"]:
        cells.setdefault((one["model"].partition(",")[0], one["case"]), {})[one["profile"]] = decibels(one)
    profiles = ["adapted", "calibrated for it", "open loop, adapted"]
    return markdown_table(
        ["model", "used with", *profiles], ([*case, *map(row.get, profiles)] for case, row in cells.items())
    )


def diffusion_speed() -> str:
    rows = [
        [one["method"], one["full_steps"], spread(one["speedups"], ".2f"), f"{one['share_of_ideal']:.1%}"]
        for one in stored("diffusion_speed")["rows"]
    ]
    return markdown_table(["forecaster", "full steps", "speed-up", "share of 50 ÷ full steps"], rows)


def diffusion_cost() -> str:
    rows = [
        [
            one["method"],
            one["held_mb"],
            *(f"{one[key]:.0f}" if key in one else "" for key in ("record_ms", "forecast_ms")),
        ]
        for one in stored("diffusion_forecast_cost")["rows"]
    ]
    return markdown_table(["forecaster", "MB held", "ms to record a step", "ms to forecast one"], rows)


def headline() -> str:
    def rig(name: str, test: str = "") -> str:
        runs = [one for one in stored("rigs")["runs"] if (one["rig"], one["seconds"]) == (name, 120)]
        return f"{np.median([one['rmse'][test] for one in runs]):.3g}"

    def vpt(system: str, label: str) -> str:
        record = next(one for one in stored("paper")["experiments"][system] if one["label"] == label)
        return f"{np.median(valid_times(record)):.1f}"

    def psnr(method: str) -> str:
        medians = [best["median"] for model in MODELS if (best := best_images("float32", 10, method, model))]
        return f"{min(medians):.0f} to {max(medians):.0f}"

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
        4 small FLUX models, 10 of 50 steps | PSNR, dB ↑ | `calibrate`, 1,600 passes | {psnr("KARC calibrated")} | {psnr("TaylorSeer")} (TaylorSeer) | yes
    """  # noqa: E501
    headings, *rows = (line.split(" | ") for line in table.strip().splitlines())
    return markdown_table(headings, rows)


TABLES: dict[str, Callable[..., str]] = {
    one.__name__: one
    for one in (
        paper,
        monthly,
        coverage,
        images,
        adaptation,
        diffusion_speed,
        diffusion_cost,
        headline,
    )
} | {
    "reading": lambda: reading.markdown(stored("reading")["seconds"]),
    "rigs": lambda: rigs.markdown(stored("rigs")["runs"]),
    "noise": lambda: noise.markdown(stored("noise")["runs"]),
    "dysts": lambda: dysts.summary(stored("dysts")["runs"]),
    "field_rates": lambda: field_rates.markdown(stored("field_rates")["runs"]),
    "equations": lambda: equations.markdown(stored("equations")["runs"]),
    "speed": lambda: core_speed.markdown(stored("core_speed")["runs"]),
    "flow": lambda: flow_table(stored("navier_stokes")["rows"]),
    "image_scores": lambda: results_table([row | {"speedup": None} for row in stored("diffusion_quality")["rows"]]),
}


def up_to_date(text: str) -> str:
    def filled(match: re.Match[str]) -> str:
        name, *arguments = match[2].split()
        return f"{match[1]}\n{TABLES[name](*arguments).strip()}\n\n{match[3]}"

    return MARKED.sub(filled, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(up_to_date(page.read_text("utf-8")), "utf-8")
