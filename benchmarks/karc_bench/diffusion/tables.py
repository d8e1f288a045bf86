"""The manual's diffusion tables, from the stored records."""

import statistics
from collections.abc import Callable
from pathlib import Path

from karc_bench.diffusion.report import results_table
from karc_bench.results import Record, markdown_table, read_record, spread

MODELS = ["first", "first-rough", "second", "second-rough"]
ROWS = {
    "Fewer steps, no forecasts": "plain",
    "Spectrum": "paper",
    "TaylorSeer": "taylorseer",
    "KARC default": "default",
    "KARC passes": "passes",
    "KARC calibrated": "calibrated",
}


def _stored(name: str = "diffusion_models") -> Record:
    return read_record(Path(__file__).parents[2] / "results" / f"{name}.json", 2) or {}


def _scores(model: str, dtype: str, passes: int, method: str) -> list[float]:
    """The median of each first image; for another method, the least, median and greatest score of its best mode."""
    rows = _stored()[f"{model}, {dtype}, {ROWS[method]}"]
    runs = [row for row in rows if (row["passes"], row["method"].removesuffix(" lite")) == (passes, method)]
    best = max(runs, key=lambda run: run["median"])
    return [run["median"] for run in runs] if method == "KARC passes" else [best["min"], best["median"], best["max"]]


def images(dtype: str, *budgets: str) -> str:
    rows = [
        [passes, method, *(spread(_scores(model, dtype, passes, method), ".1f") for model in MODELS)]
        for passes in map(int, budgets)
        for method, group in ROWS.items()
        if f"first, {dtype}, {group}" in _stored()
    ]
    return markdown_table(["passes", "method", *MODELS], rows)


def adaptation() -> str:
    def cell(row: Record) -> str:
        form = "**{:.0f}**/{:.0f}/{:.0f}" if row["adapts"] else "{:.0f}/**{:.0f}**/{:.0f}"
        return form.format(*(row[mode]["median"] for mode in ("adapted", "again", "default")))

    cases = zip(*(_stored()[f"{model}, adaptation"] for model in MODELS), strict=True)
    return markdown_table(["call", *MODELS], ([rows[0]["case"], *map(cell, rows)] for rows in cases))


def speed() -> str:
    calls = {"default": "`full_steps=10`", "first": "`passes=10`, first call", "later": "`passes=10`, later calls"}
    repeats = _stored()["speed"]
    rows = [[name, spread((one["plain"] / one[key] for one in repeats), ".2f")] for key, name in calls.items()]
    return markdown_table(["call", "speed-up"], rows)


def image_scores() -> str:
    # That record's default is a forecaster that no longer exists.
    rows = [row for row in _stored("diffusion_quality")["rows"] if row["method"] != "KARC default"]
    return results_table([row | dict.fromkeys(("alpha", "speedup", "unrounded_psnr", "full_steps")) for row in rows])


def headline() -> list[str]:
    """The README's row."""

    def span(method: str) -> str:
        medians = [statistics.median(_scores(model, "float32", 10, method)) for model in MODELS]
        return f"{min(medians):.0f} to {max(medians):.0f}"

    data, code = "4 small FLUX models, 10 of 50 steps", "`passes=10`, after one image"
    return [
        data,
        "PSNR, dB ↑",
        code,
        span("KARC passes"),
        f"{span('TaylorSeer')} (TaylorSeer, tuned)",
        "two of the four",
    ]


def tables() -> dict[str, Callable[..., str]]:
    """The function behind each name that marks a table in the manual."""
    return {"images": images, "adaptation": adaptation, "diffusion_speed": speed, "image_scores": image_scores}
