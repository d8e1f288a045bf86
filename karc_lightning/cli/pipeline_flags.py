"""What the diffusion commands share: their flags, prompt files, and the pipeline that those name."""

import argparse
import codecs
import os
from pathlib import Path
from typing import TYPE_CHECKING

from karc_lightning._checks import whole_number

if TYPE_CHECKING:
    from karc_diffusers._sampler import Sampler

# Flags that go to the pipeline call under the same name, when they are given.
_CALL_FLAGS: dict[str, type] = {
    "height": int,
    "width": int,
    "guidance_scale": float,
    "negative_prompt": str,
    "true_cfg_scale": float,
    "max_sequence_length": int,
}


def pipeline_parser(command: str, description: str | None) -> argparse.ArgumentParser:
    """A parser with the model, prompt and sampling flags."""
    parser = argparse.ArgumentParser(prog=f"karc {command}", description=description, allow_abbrev=False)
    parser.add_argument("model", help="a hub id such as black-forest-labs/FLUX.1-dev, or a pipeline folder")
    prompts = parser.add_mutually_exclusive_group(required=True)
    prompts.add_argument("--prompt", action="append", help="a prompt; may be repeated")
    prompts.add_argument("--prompt-file", type=Path, help="a text file with one prompt on each line")
    sampling = parser.add_argument_group("sampling")
    sampling.add_argument("--steps", type=int, default=50, help="denoising steps (default: %(default)s)")
    sampling.add_argument("--seed", type=int, default=0, help="the first prompt's seed; each next one adds 1")
    for name, kind in _CALL_FLAGS.items():
        sampling.add_argument(f"--{name.replace('_', '-')}", type=kind, help="default: the pipeline's")
    sampling.add_argument("--device", help="default: the GPU if there is one")
    sampling.add_argument(
        "--dtype", choices=("float32", "bfloat16", "float16"), help="default: bfloat16 on a GPU, float32 on the CPU"
    )
    sampling.add_argument("--offload", action="store_true", help="keep idle components in host memory")
    return parser


def read_prompts(path: Path) -> list[str]:
    """The lines of `path` that are not blank."""
    content = path.read_bytes()
    try:
        text = content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text. Save it as UTF-8, with one prompt on each line.") from None
    prompts = [line.strip() for line in text.splitlines() if line.strip()]
    if not prompts:
        raise ValueError(f"{path} holds no prompt. Write one on each line.")
    return prompts


def given_prompts(arguments: argparse.Namespace) -> list[str]:
    return arguments.prompt or read_prompts(arguments.prompt_file)


def prepare_folder(folder: Path) -> None:
    """Fail now, not after an hour of sampling, if results cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"Cannot write to {folder}. Choose another --output.")


def load_sampler(arguments: argparse.Namespace, *, images_only: bool = True) -> "Sampler":
    """The pipeline that the flags name, and the calls that they describe."""
    settings = {name: value for name in _CALL_FLAGS if (value := getattr(arguments, name)) is not None}
    for name in settings.keys() & {"height", "width", "max_sequence_length"}:
        whole_number(f"--{name.replace('_', '-')}", settings[name])
    settings["num_inference_steps"] = whole_number("--steps", arguments.steps)

    from karc_diffusers._sampler import Sampler

    placement = {"device": arguments.device, "dtype": arguments.dtype, "offload": arguments.offload}
    return Sampler(arguments.model, settings, images_only=images_only, **placement)
