"""What the diffusion commands share: their flags, prompt files, and loading and calling a pipeline."""

import argparse
import codecs
import inspect
import os
import sys
from pathlib import Path
from typing import Any

from karc_lightning._checks import whole_number
from karc_lightning._extras import require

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


class Sampler:
    """The pipeline that the flags name, and the calls that they describe."""

    def __init__(self, arguments: argparse.Namespace, *, images_only: bool = True) -> None:
        self.settings = {name: value for name in _CALL_FLAGS if (value := getattr(arguments, name)) is not None}
        for name in self.settings.keys() & {"height", "width", "max_sequence_length"}:
            whole_number(f"--{name.replace('_', '-')}", self.settings[name])
        self.settings["num_inference_steps"] = whole_number("--steps", arguments.steps)
        self.device = _device(arguments.device)
        self.pipe = _load(arguments, self.device)
        name, accepted = type(self.pipe).__name__, inspect.signature(self.pipe.__call__).parameters
        for setting in self.settings.keys() - accepted:
            raise ValueError(f"A {name} does not take --{setting.replace('_', '-')}. Leave it out.")
        if images_only and "num_frames" in accepted:
            raise ValueError(f"A {name} makes video, and this command handles images. Use enable_karc from Python.")

    def call(self, prompt: str, seed: int) -> dict[str, Any]:
        """The keyword arguments of one call. The noise is drawn on the CPU, so it is the same on every device."""
        import torch

        return {"prompt": prompt, "generator": torch.Generator().manual_seed(seed), **self.settings}

    def calls(self, prompts: list[str], first_seed: int) -> list[dict[str, Any]]:
        return [self.call(prompt, seed) for seed, prompt in enumerate(prompts, first_seed)]


def _device(name: str | None) -> Any:
    import torch

    available = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    try:
        device = torch.device(name or available or "cpu")
    except RuntimeError:
        raise ValueError(f"Unknown --device {name!r}. Use a name such as cpu, cuda or cuda:1.") from None
    if device.type != "cpu" and (
        available is None or device.type != available.type or (device.index or 0) >= torch.accelerator.device_count()
    ):
        raise ValueError(f"This machine has no device {name!r}. Leave out --device to use what it has.")
    return device


def _load(arguments: argparse.Namespace, device: Any) -> Any:
    import torch

    diffusers = require("diffusers", "diffusion")
    require("transformers", "diffusion")
    model = Path(arguments.model)
    if model.exists() and not (model / "model_index.json").is_file():
        raise ValueError(f"{model} is not a pipeline folder: it has no model_index.json. save_pretrained writes one.")
    dtype = getattr(torch, arguments.dtype or ("float32" if device.type == "cpu" else "bfloat16"))
    try:
        pipe = diffusers.DiffusionPipeline.from_pretrained(arguments.model, dtype=dtype, use_safetensors=True)
    except (OSError, ValueError) as error:
        hint = "" if model.exists() else " It is not a folder here; a gated hub model needs `hf auth login`."
        raise OSError(f"Cannot load {arguments.model}.{hint} {error}") from error
    if arguments.offload:
        pipe.enable_model_cpu_offload(device=device)
    else:
        pipe.to(device)
    pipe.set_progress_bar_config(disable=not sys.stderr.isatty(), leave=False)
    return pipe
