"""What the scripts beside this one share: each small model in each precision, and scores for a batch of prompts."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from karc_bench.diffusion.scores import psnr
from karc_diffusers._sampler import Sampler

CALL = {"height": 32, "width": 32, "max_sequence_length": 5, "num_inference_steps": 50}
PROMPTS = 24
SEEDS = {"test": 0, "calibration": 1_000, "validation": 10_000}


def samplers(folders: list[Path], dtypes: list[str]) -> Iterator[tuple[str, Sampler]]:
    for dtype in dtypes:
        for folder in folders:
            sampler = Sampler(str(folder), CALL, device="cpu", dtype=dtype, offload=False, images_only=True)
            yield f"{folder.name}, {dtype}", sampler


def prompts(sampler: Sampler, split: str) -> list[str]:
    return Path(sampler.model, f"{split}.txt").read_text().splitlines()[:PROMPTS]


def generate(sampler: Sampler, split: str, pipe: Any = None, **changes: Any) -> np.ndarray:
    """The split's images `(prompts, 32, 32, 3)` from one call, before they are rounded to 8 bits."""
    call = sampler.call(prompts(sampler, split), SEEDS[split]) | changes
    return (pipe or sampler.pipe)(**call, output_type="np").images


def psnrs(images: np.ndarray, references: np.ndarray) -> dict[str, float]:
    scores = list(map(psnr, images, references))
    return {name: round(float(getattr(np, name)(scores)), 2) for name in ("median", "min", "max")}
