"""Generate images with a diffusion pipeline, accelerated by KARC."""

import itertools
import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from karc_lightning._files import atomic_path
from karc_lightning.cli.pipeline_flags import given_prompts, load_sampler, pipeline_parser, prepare_folder

# Flags that go to enable_karc under the same name.
_OPTIONS: dict[str, dict[str, Any]] = {
    "passes": {"type": int, "help": "calibrate on the first prompt, and run this many steps in full for the others"},
    "basis": {"help": "fourier, bspline or chebyshev: the paper's forecaster in place of the default"},
    "blend": {"type": float, "help": "weight of linear extrapolation, from 0 to 1 (with --basis alone: 0.25)"},
    "alpha": {"type": float, "help": "growth of Spectrum's window; of 50 steps, 0.75 runs 14 and 3 runs 10"},
    "warmup": {"type": int, "help": "first steps in full on Spectrum's schedule (5)"},
    "window": {"type": float, "help": "first gap on Spectrum's schedule (2)"},
    "full_steps": {
        "type": int,
        "nargs": "+",
        "metavar": "STEP",
        "help": "how many steps run in full, or which, from 0",
    },
    "final_steps": {"type": int, "help": "last steps that run in full (default: 0)"},
    "profile": {"type": Path, "help": "a file from `karc calibrate`, in place of the flags above"},
}


def main(argv: list[str]) -> None:
    parser = pipeline_parser("generate", __doc__)
    parser.add_argument("--output", type=Path, default=Path("images"), help="a folder, or NAME.png for one prompt")
    group = parser.add_argument_group("acceleration")
    for name, flag in _OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", **flag)
    group.add_argument("--no-karc", action="store_true", help="run every step in full")
    arguments = parser.parse_args(argv)
    prompts = given_prompts(arguments)
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    if len(options.get("full_steps", ())) == 1 and options["full_steps"] != [0]:
        (options["full_steps"],) = options["full_steps"]
    if arguments.passes is not None and arguments.passes >= arguments.steps:
        raise ValueError(f"--passes must be below --steps ({arguments.steps}).")
    if arguments.no_karc and options:
        raise ValueError("--no-karc runs every step in full. Leave out the other acceleration flags.")
    output: Path = arguments.output
    if output.suffix.lower() in (".jpg", ".jpeg", ".webp"):
        raise ValueError(f"Images are saved as PNG. Use --output {output.with_suffix('.png')}, or a folder.")
    is_file = output.suffix.lower() == ".png"
    if is_file and len(prompts) > 1:
        raise ValueError(f"{len(prompts)} prompts need a folder as --output, not the one file {output}.")

    from karc_diffusers import enable_karc
    from karc_diffusers._enable import make_client

    make_client(options)  # Reports a bad flag before the model, which takes minutes to load.
    prepare_folder(output.parent if is_file else output)
    sampler = load_sampler(arguments)
    with nullcontext() if arguments.no_karc else enable_karc(sampler.pipe, **options) as handle:
        for seed, prompt in enumerate(prompts, arguments.seed):
            image = sampler.pipe(**sampler.call(prompt, seed)).images[0]
            path = output if is_file else _unused_path(output, prompt, seed)
            _save(image, path, prompt, seed)
            print(path if handle is None else f"{path}: {handle.report}", flush=True)


def _unused_path(folder: Path, prompt: str, seed: int) -> Path:
    stem = "-".join([f"{seed:04d}", *re.findall(r"\w+", prompt.lower())])[:60]
    paths = (folder / (f"{stem}.png" if copy == 1 else f"{stem}.{copy}.png") for copy in itertools.count(1))
    return next(path for path in paths if not path.exists())


def _save(image: Any, path: Path, prompt: str, seed: int) -> None:
    from PIL.PngImagePlugin import PngInfo

    notes = PngInfo()
    notes.add_text("prompt", prompt)
    notes.add_text("seed", str(seed))
    with atomic_path(path) as temporary:
        image.save(temporary, pnginfo=notes)
