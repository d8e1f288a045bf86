"""Score the basis forecasters' settings on the small FLUX's validation prompts; the defaults come from this.

python benchmarks/small_flux/defaults.py small-flux benchmarks/results/diffusion_defaults.json
"""

import argparse
import itertools
import json
import statistics
from pathlib import Path
from typing import Any

import numpy as np
import torch
from diffusers import FluxPipeline

from karc_diffusers import enable_karc
from karc_lightning._files import write_text
from karc_lightning.bench.diffusion.scores import psnr

ALPHAS = (0.75, 3.0)
RIDGES = (0.0001, 0.001, 0.01, 0.1)
SHAPES = [
    *({"basis": "chebyshev", "n_basis": n} for n in (3, 4)),
    *({"basis": "fourier", "n_basis": n, "basis_options": {"period": p}} for n in (2, 4) for p in (4.0, 8.0)),
    *({"basis": "bspline", "n_basis": n, "basis_options": {"degree": d}} for n, d in ((4, 3), (5, 3), (5, 2))),
]
BLENDS = (0.25, 0.5, 0.75, 1.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    pipe = FluxPipeline.from_pretrained(arguments.folder)
    pipe.set_progress_bar_config(disable=True)
    prompts = (arguments.folder / "validation.txt").read_text().splitlines()
    call = {"height": 32, "width": 32, "max_sequence_length": 5, "num_inference_steps": 50}

    def generate() -> list[np.ndarray]:
        # Seeds that the test run does not use.
        images = pipe(prompts, generator=torch.Generator().manual_seed(10_000), **call).images
        return [np.asarray(image) for image in images]

    references, rows = generate(), []

    def trial(options: dict[str, Any]) -> float:
        scores = {}
        for alpha in ALPHAS:
            with enable_karc(pipe, alpha=alpha, **options):
                scores[f"psnr_alpha_{alpha:g}"] = round(statistics.fmean(map(psnr, generate(), references)), 2)
        rows.append(options | scores)
        print(rows[-1], flush=True)
        return statistics.fmean(scores.values())

    # First each basis alone, then the blend for the best settings of each.
    candidates = [shape | {"ridge": ridge, "blend": 0} for shape in SHAPES for ridge in RIDGES]
    for _, group in itertools.groupby(candidates, key=lambda options: options["basis"]):
        best = max(group, key=trial)
        for blend in BLENDS:
            trial(best | {"blend": blend})
    write_text(arguments.output, "[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n")


if __name__ == "__main__":
    main()
