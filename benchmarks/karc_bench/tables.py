"""Write the tables of the README and the docs from `results/`.

python -m karc_bench.tables

A page marks a table with `<!-- table: NAME -->` and `<!-- end -->`. A test fails when one is out of date.
"""

import json
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from karc_bench import rigs
from karc_bench.diffusion.report import results_table
from karc_bench.dysts import run as dysts
from karc_bench.navier_stokes.report import table as flow_table
from karc_bench.navier_stokes.run import ROWS
from karc_bench.noise import run as noise
from karc_bench.paper.experiments import EXPERIMENTS
from karc_bench.paper.report import section, valid_times, vpt_cell
from karc_bench.results import markdown_table

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MARKED = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
MODELS = ["first", "second", "first-rough", "second-rough"]


def stored(name: str) -> Any:
    return json.loads((ROOT / "benchmarks" / "results" / f"{name}.json").read_text("utf-8"))


def spread(values: Iterable[float], form: str) -> str:
    low, middle, high = (
        f"{value:{form}}" if value < 1e3 or "," in form else "diverges"
        for value in np.quantile(list(values), [0, 0.5, 1])
    )
    return middle if low == "diverges" else f"{middle} [{low}, {high}]"


def paper(name: str) -> str:
    records = {(one["system"], one["label"]): one for one in stored("paper")["experiments"][name]}
    rows = [
        (row, records[row.system, row.label]) for row in EXPERIMENTS[name].rows if (row.system, row.label) in records
    ]
    return section(EXPERIMENTS[name], rows).split("\n", 2)[2]


def configs() -> str:
    rows = [
        [f"`{name}`", ", ".join(f"{key}={value}" for key, value in one["data"].items()), vpt_cell(one)]
        for name, one in stored("configs").items()
        if "valid_steps" in one
    ]
    return markdown_table(["config", "data", "VPT"], rows)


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


def field_rates() -> str:
    runs, rows = stored("field_rates"), []
    for system, own in runs["karc"].items():
        kind = f"{own['settings'].get('readout', 'dense')} {'rate' if 'substeps' in own['settings'] else 'map'}"
        others = (spread(runs[method][system]["errors"], ".1e") for method in ("1919493", "fno"))
        rows.append([system, spread(own["errors"], ".1e"), kind, *others, f"{np.median(own['persistence']):.2g}"])
    return markdown_table(["system", "`tune`", "it chose a", "release 1919493", "FNO", "persistence"], rows)


def observed_rmse() -> dict[str, float]:
    return {name: float(np.sqrt(np.square(errors).mean())) for name, errors in stored("observed_field")["rmse"].items()}


def observed_field() -> str:
    rows = [
        [name, f"{observed_rmse()[name]:.2f}", spread(errors, ".2f")]
        for name, errors in stored("observed_field")["rmse"].items()
    ]
    return markdown_table(["forecast", "RMSE, K", "by start: median [range]"], rows)


def flow_trials() -> str:
    lines = (ROOT / "benchmarks" / "results" / "navier_stokes_tuning.jsonl").read_text("utf-8").splitlines()
    trials = [
        one
        for one in map(json.loads, lines)
        if one["row"] in ("hybrid", "fno2d") and one["cpu_seconds"] >= 300 and "data" not in one
    ]
    rows = [
        [one["row"], f"`{json.dumps(one['settings'])}`", f"{one['cpu_seconds']:.0f}", one["median"]]
        for one in sorted(trials, key=lambda one: one["median"])
    ]
    return markdown_table(["row", "settings", "CPU seconds", "relative L2"], rows)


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


def speed() -> str:
    runs = stored("core_speed")
    step, search, command = runs["rollout_step"], runs["ridge_search"], runs["command"]
    pairs = [
        (
            "a Lorenz63 rollout step, µs",
            step["karc_microseconds"],
            "reservoirpy's ESN",
            step["reservoirpy_microseconds"],
        ),
        ("the same by our ESN, µs", step["esn_microseconds"], "reservoirpy's ESN", step["reservoirpy_microseconds"]),
        (
            "the `lorenz63` fit at a fixed λ, s",
            search["fixed_seconds"],
            "with its search for λ",
            search["searched_seconds"],
        ),
        ("`karc forecast` on sunspots, s", command["now"]["seconds"], "release 1919493", command["release"]["seconds"]),
        ("its held-out NMSE", command["now"]["held_out_nmse"], "release 1919493", command["release"]["held_out_nmse"]),
        ("its RMSE on the next 24 months", command["now"]["rmse"], "release 1919493", command["release"]["rmse"]),
        ("the KS fit, s", runs["karc_fit"]["seconds"], "forming H in torch", runs["dense_fit"]["seconds"]),
        ("its peak memory, GB", runs["karc_fit"]["peak_gb"], "forming H in torch", runs["dense_fit"]["peak_gb"]),
        (
            "its peak memory, GB",
            runs["karc_fit"]["peak_gb"],
            "on ten times the frames",
            runs["karc_fit_10x"]["peak_gb"],
        ),
    ]
    rows = [[work, f"{own:.3g}", other, f"{theirs:.3g}", f"{theirs / own:.2f}"] for work, own, other, theirs in pairs]
    return markdown_table(["work", "takes", "against", "which takes", "ratio"], rows)


def files() -> str:
    rows = [
        [one["format"], f"{one['file_mb']:.0f}", f"{one['seconds']:.1f}", f"{one['peak_mb']:,.0f}"]
        for one in stored("file_scaling")["runs"]
    ]
    return markdown_table(["format", "file, MB", "fit, s", "peak memory, MB"], rows)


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
        configs,
        monthly,
        coverage,
        field_rates,
        observed_field,
        flow_trials,
        images,
        adaptation,
        diffusion_speed,
        diffusion_cost,
        speed,
        files,
        headline,
    )
} | {
    "rigs": lambda: rigs.markdown(stored("rigs")["runs"]),
    "noise": lambda: noise.markdown(stored("noise")["runs"]),
    "dysts": lambda: dysts.markdown(stored("dysts")["runs"]),
    "flow": lambda: flow_table(stored("navier_stokes")["rows"], ROWS),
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
