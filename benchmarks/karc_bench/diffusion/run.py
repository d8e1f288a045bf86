"""Compare accelerated sampling with the full run: PSNR, SSIM, LPIPS, measured speed-up and a contact sheet."""

import inspect
import statistics
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from karc_bench.cli import add_names, add_number
from karc_bench.diffusion import report
from karc_bench.diffusion.methods import GROUPS, Budget, Contenders, Method, sample
from karc_bench.diffusion.scores import load_lpips, score, to_bytes
from karc_bench.results import Record, hardware, write_record
from karc_diffusers._adapters import BLOCK_LISTS, block_lists, check_pipeline, denoisers
from karc_diffusers._schedule import Schedule
from karc_lightning._extras import require
from karc_lightning._files import write_text
from karc_lightning.cli.pipeline_flags import given_prompts, load_sampler, pipeline_parser, prepare_folder, read_prompts

_SHEET_PROMPTS, _ALPHAS, _SMALL_BUDGETS = 5, (0.75, 3.0), (7, 5)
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


def main(argv: list[str]) -> None:
    parser = pipeline_parser("bench diffusion", __doc__)
    add_number(parser, "--alpha", float, [], "Spectrum's schedules (without either flag: 0.75 3)", allow_zero=True)
    add_number(parser, "--full-steps", int, [], "budgets with a tuned schedule (without either: 7 5)")
    add_names(parser, "--methods", GROUPS)
    add = parser.add_argument
    add("--calibration-file", type=Path, help="prompts to calibrate and tune on (default: eight built-in ones)")
    add("--alexnet", type=Path, help="torchvision's AlexNet weights, for LPIPS (default: its cache, or a download)")
    add("--output", type=Path, default=Path("bench-diffusion"), help="a folder (default: %(default)s)")
    add("--wandb", action="store_true", help="also log to Weights & Biases, in the project $WANDB_PROJECT")
    flags = parser.parse_args(argv)
    prompts = given_prompts(flags)
    tuning = read_prompts(flags.calibration_file) if flags.calibration_file else _CALIBRATION_PROMPTS
    for prompt in set(prompts) & set(tuning):
        raise ValueError(f"{prompt!r} is both scored and used to calibrate. Give a --calibration-file without it.")
    prepare_folder(flags.output)
    _compare(prompts, tuning, flags)


def _compare(prompts: list[str], tuning: list[str], flags: Namespace) -> None:
    """Score the methods that `flags` name on `prompts`, tuned on `tuning`, and write the results."""
    wandb, lpips, sampler = flags.wandb and require("wandb", "wandb"), load_lpips(flags.alexnet), load_sampler(flags)
    check_pipeline(sampler.pipe)
    contenders = Contenders(sampler, tuning, first_seed=flags.seed + len(prompts))
    budgets, groups = _budgets(flags.steps, flags.alpha, flags.full_steps), _usable_groups(flags.methods, sampler.pipe)

    # The first call pays for kernel selection and allocation.
    list(sample(sampler, Method("Warm-up", steps=2), prompts[:1], flags.seed))
    references = list(sample(sampler, Method("Full run"), prompts, flags.seed))
    config = {
        "hardware": hardware(),
        "model": sampler.model,
        "device": str(sampler.device),
        "dtype": str(sampler.pipe.transformer.dtype),
        "prompts": len(prompts),
        "seed": flags.seed,
        "sampling": sampler.settings,
        "full_run_seconds": statistics.median(full.seconds for full in references),
    }
    rows, sheets = [], []
    for budget in budgets:
        columns = {f"All {flags.steps} steps": [to_bytes(full.image) for full in references[:_SHEET_PROMPTS]]}
        for method in (method for group in groups for method in getattr(contenders, group)(budget)):
            print(f"{budget.full_steps} full steps: {method.name}", file=sys.stderr, flush=True)
            scores, columns[method.name] = [], []
            for ours, full in zip(sample(sampler, method, prompts, flags.seed), references, strict=True):
                cost = {"full_steps": ours.full_steps, "speedup": full.seconds / ours.seconds}
                scores.append(score(ours.image, full.image, lpips) | cost)
                if len(scores) <= _SHEET_PROMPTS:
                    columns[method.name].append(to_bytes(ours.image))
            passes, seconds = method.calibration or (None, None)
            row = {"alpha": budget.alpha, "method": method.name, **_summarise(scores), "settings": method.settings}
            rows.append(row | {"calibration_passes": passes, "calibration_seconds": seconds})
            # After every row, so that an interrupted run keeps what it measured.
            write_record(flags.output / "results.json", config | {"rows": rows}, indent=1)
        name = f"{budget.full_steps}_full_steps" if budget.alpha is None else f"alpha_{budget.alpha:g}"
        sheets.append(flags.output / f"contact_sheet_{name}.png")
        report.save_contact_sheet(sheets[-1], prompts[:_SHEET_PROMPTS], columns)
    if lpips is not None and "lpips" not in rows[0]:
        print("LPIPS is left out: these images are too small for AlexNet.", file=sys.stderr)
    write_text(flags.output / "table.md", table := report.results_table(rows))
    if wandb:
        report.log_to_wandb(wandb, config, rows, sheets)
    print(table, end="")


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


def _summarise(scores: list[Record]) -> Record:
    series = {name: [image[name] for image in scores] for name in scores[0]}
    row = {name: statistics.fmean(values) for name, values in series.items()}
    for name in ("psnr", "unrounded_psnr"):
        row |= {f"{name}_{pick.__name__}": pick(series[name]) for pick in (statistics.median, min, max)}
    return row | {"speedup": statistics.median(series["speedup"])}
