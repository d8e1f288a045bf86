"""Compare accelerated sampling with the full run: PSNR, SSIM, LPIPS, measured speed-up and a contact sheet."""

import argparse
import statistics
import sys
from pathlib import Path
from typing import Any

from karc_lightning._checks import real_number
from karc_lightning._extras import require
from karc_lightning._files import write_text
from karc_lightning.cli._pipeline import Sampler, given_prompts, pipeline_parser, prepare_folder, read_prompts
from karc_lightning.cli.bench.results import hardware, write_record

_GROUPS = ("plain", "paper", "blends", "default", "calibrated", "taylorseer", "firstblock")
_SHEET_PROMPTS = 5
_CALIBRATION_PROMPTS = [
    "a lighthouse on a cliff at dusk, photograph",
    "portrait of an elderly fisherman in a wool hat",
    "a bowl of ramen seen from above",
    "a watercolour of a fox asleep in the snow",
    "a crowded night market with neon signs",
    "an isometric drawing of a small library",
    "a chalkboard that reads OPEN TODAY",
    "macro photograph of frost on a leaf",
]


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = pipeline_parser("bench diffusion", __doc__)
    add = parser.add_argument
    add("--alpha", type=float, nargs="+", default=[0.75, 3.0], help="the schedules to compare (default: 0.75 3)")
    add("--methods", nargs="+", choices=_GROUPS, default=_GROUPS, help="groups of rows (default: all)")
    add("--calibration-file", type=Path, help="prompts to calibrate and tune on (default: eight built-in ones)")
    add("--alexnet", type=Path, help="torchvision's AlexNet weights, for LPIPS (default: its cache, or a download)")
    add("--output", type=Path, default=Path("bench-diffusion"), help="a folder (default: %(default)s)")
    add("--wandb", action="store_true", help="also log to Weights & Biases, in the project $WANDB_PROJECT")
    return parser.parse_args(argv)


def main(argv: list[str]) -> None:
    arguments = _parse(argv)
    prompts = given_prompts(arguments)
    tuning = read_prompts(arguments.calibration_file) if arguments.calibration_file else _CALIBRATION_PROMPTS
    for prompt in set(prompts) & set(tuning):
        raise ValueError(f"{prompt!r} is both scored and used to calibrate. Give a --calibration-file without it.")
    alphas = [real_number("--alpha", alpha, allow_zero=True) for alpha in arguments.alpha]
    if arguments.wandb:
        require("wandb", "wandb")
    prepare_folder(arguments.output)

    from karc_diffusers._adapters import check_pipeline
    from karc_lightning.cli.bench.diffusion import report
    from karc_lightning.cli.bench.diffusion.methods import Contenders, Method, sample
    from karc_lightning.cli.bench.diffusion.scores import load_lpips, score

    lpips = load_lpips(arguments.alexnet)
    sampler = Sampler(arguments)
    check_pipeline(sampler.pipe)
    contenders = Contenders(sampler, tuning, first_seed=arguments.seed + len(prompts))
    if any(contenders.budget(alpha) == arguments.steps for alpha in alphas):
        raise ValueError(f"All {arguments.steps} steps would run in full, so nothing differs. Raise --steps.")
    groups = _usable_groups(arguments.methods, sampler.pipe)

    # The first call pays for kernel selection and allocation.
    list(sample(sampler, Method("Warm-up", steps=2), prompts[:1], arguments.seed))
    references = list(sample(sampler, Method("Full run"), prompts, arguments.seed))
    results = _describe(arguments, sampler, references)
    sheets = []
    for alpha in alphas:
        columns = {f"All {arguments.steps} steps": [full.image for full in references[:_SHEET_PROMPTS]]}
        for method in (method for group in groups for method in getattr(contenders, group)(alpha)):
            print(f"α = {alpha:g}: {method.name}", file=sys.stderr, flush=True)
            samples = list(sample(sampler, method, prompts, arguments.seed))
            scores = [score(ours.image, full.image, lpips) for ours, full in zip(samples, references, strict=True)]
            row = {"alpha": alpha, "method": method.name, **_summarise(samples, scores, references)}
            results["rows"].append(row | {"settings": method.settings})
            columns[method.name] = [ours.image for ours in samples[:_SHEET_PROMPTS]]
            # After every row, so that an interrupted run keeps what it measured.
            write_record(arguments.output / "results.json", results, format_version=1, indent=1)
        sheets.append(arguments.output / f"contact_sheet_alpha_{alpha:g}.png")
        report.save_contact_sheet(sheets[-1], prompts[:_SHEET_PROMPTS], columns)
    if lpips is not None and "lpips" not in results["rows"][0]:
        print("LPIPS is left out: these images are too small for AlexNet.", file=sys.stderr)
    table = report.results_table(results["rows"])
    write_text(arguments.output / "table.md", table)
    print(table, end="")
    if arguments.wandb:
        report.log_to_wandb(results, sheets, arguments.output)


def _usable_groups(chosen: list[str], pipe: Any) -> list[str]:
    groups = [group for group in _GROUPS if group in chosen]
    caches = {"taylorseer", "firstblock"}.intersection(groups)
    if caches and not hasattr(pipe.transformer, "enable_cache"):
        message = f"diffusers has no caches for a {type(pipe.transformer).__name__}."
        if len(caches) == len(groups):
            raise ValueError(f"{message} Choose other --methods.")
        print(f"{message} Their rows are left out.", file=sys.stderr)
        return [group for group in groups if group not in caches]
    return groups


def _describe(arguments: argparse.Namespace, sampler: Sampler, references: list[Any]) -> dict[str, Any]:
    return {
        "hardware": hardware(),
        "model": arguments.model,
        "device": str(sampler.device),
        "dtype": str(sampler.pipe.transformer.dtype),
        "prompts": len(references),
        "seed": arguments.seed,
        "sampling": sampler.settings,
        "full_run_seconds": statistics.median(full.seconds for full in references),
        "rows": [],
    }


def _summarise(samples: list[Any], scores: list[dict[str, float]], references: list[Any]) -> dict[str, float]:
    psnrs = [image["psnr"] for image in scores]
    return {
        "full_steps": statistics.fmean(ours.full_steps for ours in samples),
        **{name: statistics.fmean(image[name] for image in scores) for name in scores[0]},
        "psnr_median": statistics.median(psnrs),
        "psnr_min": min(psnrs),
        "psnr_max": max(psnrs),
        "speedup": statistics.median(
            full.seconds / ours.seconds for full, ours in zip(references, samples, strict=True)
        ),
    }
