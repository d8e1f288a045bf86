"""Compare accelerated sampling with the full run: PSNR, SSIM, LPIPS, measured speed-up and a contact sheet."""

import inspect
import statistics
import sys
from argparse import Namespace
from typing import Any

from karc_bench.diffusion import GROUPS, report
from karc_bench.diffusion.methods import Budget, Contenders, Method, sample
from karc_bench.diffusion.scores import score, to_bytes
from karc_bench.results import hardware, write_record
from karc_diffusers._adapters import BLOCK_LISTS, block_lists, check_pipeline, denoisers
from karc_diffusers._sampler import Sampler
from karc_diffusers._schedule import Schedule
from karc_lightning._files import write_text

_SHEET_PROMPTS = 5
_ALPHAS = (0.75, 3.0)
_SMALL_BUDGETS = (7, 5)


def compare(sampler: Sampler, prompts: list[str], tuning: list[str], lpips: Any, flags: Namespace) -> str:
    """Score the methods that `flags` name on `prompts`, tuned on `tuning`. Write the results; return their table."""
    steps, seed, output = flags.steps, flags.seed, flags.output
    check_pipeline(sampler.pipe)
    contenders = Contenders(sampler, tuning, first_seed=seed + len(prompts))
    budgets = _budgets(steps, flags.alpha, flags.full_steps)
    groups = _usable_groups(flags.methods, sampler.pipe)

    # The first call pays for kernel selection and allocation.
    list(sample(sampler, Method("Warm-up", steps=2), prompts[:1], seed))
    references = list(sample(sampler, Method("Full run"), prompts, seed))
    results = _describe(sampler, seed, references)
    sheets = []
    for budget in budgets:
        columns = {f"All {steps} steps": [to_bytes(full.image) for full in references[:_SHEET_PROMPTS]]}
        for method in (method for group in groups for method in getattr(contenders, group)(budget)):
            print(f"{budget.full_steps} full steps: {method.name}", file=sys.stderr, flush=True)
            scores, columns[method.name] = [], []
            for ours, full in zip(sample(sampler, method, prompts, seed), references, strict=True):
                cost = {"full_steps": ours.full_steps, "speedup": full.seconds / ours.seconds}
                scores.append(score(ours.image, full.image, lpips) | cost)
                if len(scores) <= _SHEET_PROMPTS:
                    columns[method.name].append(to_bytes(ours.image))
            passes, seconds = method.calibration or (None, None)
            row = {"alpha": budget.alpha, "method": method.name, **_summarise(scores), "settings": method.settings}
            results["rows"].append(row | {"calibration_passes": passes, "calibration_seconds": seconds})
            # After every row, so that an interrupted run keeps what it measured.
            write_record(output / "results.json", results, format_version=1, indent=1)
        name = f"{budget.full_steps}_full_steps" if budget.alpha is None else f"alpha_{budget.alpha:g}"
        sheets.append(output / f"contact_sheet_{name}.png")
        report.save_contact_sheet(sheets[-1], prompts[:_SHEET_PROMPTS], columns)
    if lpips is not None and "lpips" not in results["rows"][0]:
        print("LPIPS is left out: these images are too small for AlexNet.", file=sys.stderr)
    table = report.results_table(results["rows"])
    write_text(output / "table.md", table)
    if flags.wandb:
        report.log_to_wandb(results, sheets, output)
    return table


def _budgets(steps: int, alphas: list[float], full_steps: list[int]) -> list[Budget]:
    """Those asked for; or Spectrum's two, and the smaller ones that only calibration is good at."""
    spectrum = alphas if alphas or full_steps else _ALPHAS
    budgets = [Budget(len(Schedule(alpha=alpha).full_steps(steps)), alpha) for alpha in spectrum]
    if not alphas and not full_steps:
        full_steps = [count for count in _SMALL_BUDGETS if count < budgets[-1].full_steps]
    budgets += map(Budget, full_steps)
    if any(budget.full_steps >= steps for budget in budgets):
        raise ValueError(f"All {steps} steps would run in full, so nothing differs. Raise --steps.")
    return budgets


def _usable_groups(chosen: list[str], pipe: Any) -> list[str]:
    groups = [group for group in GROUPS if group in chosen]
    if not block_lists(denoisers(pipe)[0]):
        raise ValueError(f"The benchmark counts the blocks that run, so it takes only: {', '.join(BLOCK_LISTS)}.")
    caches = {"taylorseer", "firstblock"}.intersection(groups)
    # They fail in a pipeline that does not name its guidance branches.
    if caches and not (hasattr(pipe.transformer, "enable_cache") and "cache_context" in inspect.getsource(type(pipe))):
        message = f"diffusers has no caches for a {type(pipe).__name__}."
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


def _summarise(scores: list[dict[str, float]]) -> dict[str, float]:
    series = {name: [image[name] for image in scores] for name in scores[0]}
    row = {name: statistics.fmean(values) for name, values in series.items()}
    for name in ("psnr", "unrounded_psnr"):
        row |= {f"{name}_{pick.__name__}": pick(series[name]) for pick in (statistics.median, min, max)}
    return row | {"speedup": statistics.median(series["speedup"])}
