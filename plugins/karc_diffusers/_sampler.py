"""Loading a pipeline by name and calling it, for the commands and the benchmark."""

import inspect
import sys
from pathlib import Path
from typing import Any

import torch

from karc_lightning.support import require


class Sampler:
    """The pipeline `model`, a hub id or a folder, and calls of it with the keyword arguments `settings`."""

    def __init__(
        self,
        model: str,
        settings: dict[str, Any],
        *,
        device: str | None,
        dtype: str | None,
        offload: bool,
        images_only: bool,
    ) -> None:
        self.model, self.settings, self.device = model, settings, _device(device)
        self.pipe = _load(model, self.device, dtype, offload)
        name, accepted = type(self.pipe).__name__, inspect.signature(self.pipe.__call__).parameters
        for setting in self.settings.keys() - accepted:
            raise ValueError(f"A {name} does not take --{setting.replace('_', '-')}. Leave it out.")
        if images_only and "num_frames" in accepted:
            raise ValueError(f"A {name} makes video, and this command handles images. Use enable_karc from Python.")

    def call(self, prompt: str, seed: int) -> dict[str, Any]:
        """The keyword arguments of one call. The noise is drawn on the CPU, so it is the same on every device."""
        return {"prompt": prompt, "generator": torch.Generator().manual_seed(seed), **self.settings}

    def calls(self, prompts: list[str], first_seed: int) -> list[dict[str, Any]]:
        return [self.call(prompt, seed) for seed, prompt in enumerate(prompts, first_seed)]


def _device(name: str | None) -> torch.device:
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


def _load(name: str, device: torch.device, dtype: str | None, offload: bool) -> Any:
    diffusers = require("diffusers", "diffusion")
    require("transformers", "diffusion")
    model = Path(name)
    if model.exists() and not (model / "model_index.json").is_file():
        raise ValueError(f"{model} is not a pipeline folder: it has no model_index.json. save_pretrained writes one.")
    precision = getattr(torch, dtype or ("float32" if device.type == "cpu" else "bfloat16"))
    try:
        pipe = diffusers.DiffusionPipeline.from_pretrained(name, dtype=precision, use_safetensors=True)
    except (OSError, ValueError) as error:
        hint = "" if model.exists() else " It is not a folder here; a gated hub model needs `hf auth login`."
        raise OSError(f"Cannot load {name}.{hint} {error}") from error
    if offload:
        pipe.enable_model_cpu_offload(device=device)
    else:
        pipe.to(device)
    pipe.set_progress_bar_config(disable=not sys.stderr.isatty(), leave=False)
    return pipe
