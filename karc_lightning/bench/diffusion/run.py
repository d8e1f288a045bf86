"""Compare accelerated sampling with the full run: PSNR, SSIM, LPIPS, measured speed-up and a contact sheet."""

import statistics
import sys
from pathlib import Path
from typing import Any

from karc_diffusers._adapters import check_pipeline
from karc_diffusers._sampler import Sampler
from karc_lightning._files import write_text
from karc_lightning.bench.diffusion import GROUPS, report
from karc_lightning.bench.diffusion.methods import Contenders, Method, sample
from karc_lightning.bench.diffusion.scores import score
from karc_lightning.bench.results import hardware, write_record

_SHEET_PROMPTS = 5


def compare(
    sampler: Sampler,
    prompts: list[str],
    tuning: list[str],
    *,
    seed: int,
    alphas: list[float],
    groups: list[str],
    lpips: Any,
    output: Path,
    wandb: bool,
) -> str:
    """Score each of `groups` on `prompts`, calibrating on `tuning`. Write the results, and return their table."""
    steps = sampler.settings["num_inference_steps"]
    check_pipeline(sampler.pipe)
    contenders = Contenders(sampler, tuning, first_seed=seed + len(prompts))
    if any(contenders.budget(alpha) == steps for alpha in alphas):
        raise ValueError(f"All {steps} steps would run in full, so nothing differs. Raise --steps.")
    groups = _usable_groups(groups, sampler.pipe)

    # The first call pays for kernel selection and allocation.
    list(sample(sampler, Method("Warm-up", steps=2), prompts[:1], seed))
    references = list(sample(sampler, Method("Full run"), prompts, seed))
    results = _describe(sampler, seed, references)
    sheets = []
    for alpha in alphas:
        columns = {f"All {steps} steps": [full.image for full in references[:_SHEET_PROMPTS]]}
        for method in (method for group in groups for method in getattr(contenders, group)(alpha)):
            print(f"α = {alpha:g}: {method.name}", file=sys.stderr, flush=True)
            samples = list(sample(sampler, method, prompts, seed))
            scores = [score(ours.image, full.image, lpips) for ours, full in zip(samples, references, strict=True)]
            row = {"alpha": alpha, "method": method.name, **_summarise(samples, scores, references)}
            results["rows"].append(row | {"settings": method.settings})
            columns[method.name] = [ours.image for ours in samples[:_SHEET_PROMPTS]]
            # After every row, so that an interrupted run keeps what it measured.
            write_record(output / "results.json", results, format_version=1, indent=1)
        sheets.append(output / f"contact_sheet_alpha_{alpha:g}.png")
        report.save_contact_sheet(sheets[-1], prompts[:_SHEET_PROMPTS], columns)
    if lpips is not None and "lpips" not in results["rows"][0]:
        print("LPIPS is left out: these images are too small for AlexNet.", file=sys.stderr)
    table = report.results_table(results["rows"])
    write_text(output / "table.md", table)
    if wandb:
        report.log_to_wandb(results, sheets, output)
    return table


def _usable_groups(chosen: list[str], pipe: Any) -> list[str]:
    groups = [group for group in GROUPS if group in chosen]
    caches = {"taylorseer", "firstblock"}.intersection(groups)
    if caches and not hasattr(pipe.transformer, "enable_cache"):
        message = f"diffusers has no caches for a {type(pipe.transformer).__name__}."
        if len(caches) == len(groups):
            raise ValueError(f"{message} Choose other --methods.")
        print(f"{message} Their rows are left out.", file=sys.stderr)
        return [group for group in groups if group not in caches]
    return groups


def _describe(sampler: Sampler, seed: int, references: list[Any]) -> dict[str, Any]:
    return {
        "hardware": hardware(),
        "model": sampler.model,
        "device": str(sampler.device),
        "dtype": str(sampler.pipe.transformer.dtype),
        "prompts": len(references),
        "seed": seed,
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
