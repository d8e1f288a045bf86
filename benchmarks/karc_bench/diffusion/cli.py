"""Compare accelerated sampling with the full run: PSNR, SSIM, LPIPS, measured speed-up and a contact sheet."""

import argparse
from pathlib import Path

from karc_bench.diffusion import CALIBRATION_PROMPTS, GROUPS
from karc_lightning._checks import real_number, whole_number
from karc_lightning._extras import require
from karc_lightning.cli.pipeline_flags import given_prompts, load_sampler, pipeline_parser, prepare_folder, read_prompts


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = pipeline_parser("bench diffusion", __doc__)
    add = parser.add_argument
    add("--alpha", type=float, nargs="+", default=[], help="Spectrum's schedules (without either flag: 0.75 3)")
    add("--full-steps", type=int, nargs="+", default=[], help="budgets with a tuned schedule (without either: 7 5)")
    add("--methods", nargs="+", choices=GROUPS, default=GROUPS, help="groups of rows (default: all)")
    add("--calibration-file", type=Path, help="prompts to calibrate and tune on (default: eight built-in ones)")
    add("--alexnet", type=Path, help="torchvision's AlexNet weights, for LPIPS (default: its cache, or a download)")
    add("--output", type=Path, default=Path("bench-diffusion"), help="a folder (default: %(default)s)")
    add("--wandb", action="store_true", help="also log to Weights & Biases, in the project $WANDB_PROJECT")
    return parser.parse_args(argv)


def main(argv: list[str]) -> None:
    arguments = _parse(argv)
    prompts = given_prompts(arguments)
    tuning = read_prompts(arguments.calibration_file) if arguments.calibration_file else CALIBRATION_PROMPTS
    for prompt in set(prompts) & set(tuning):
        raise ValueError(f"{prompt!r} is both scored and used to calibrate. Give a --calibration-file without it.")
    for alpha in arguments.alpha:
        real_number("--alpha", alpha, allow_zero=True)
    for count in arguments.full_steps:
        whole_number("--full-steps", count)
    if arguments.wandb:
        require("wandb", "wandb")
    prepare_folder(arguments.output)

    from karc_bench.diffusion.run import compare
    from karc_bench.diffusion.scores import load_lpips

    lpips = load_lpips(arguments.alexnet)
    print(compare(load_sampler(arguments), prompts, tuning, lpips, arguments), end="")
