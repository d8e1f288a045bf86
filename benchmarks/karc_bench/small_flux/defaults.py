"""Choose the default forecaster by its worst case over the small models, on their validation prompts.

A setting's shortfall is how far its median PSNR lies below the best of Spectrum, Spectrum's half blend and linear
extrapolation. The default is the setting whose largest shortfall, over models, precisions and schedules, is least.

    python -m karc_bench.small_flux.defaults benchmarks/results/diffusion_defaults.json small-flux/*
"""

import argparse
import json
from pathlib import Path
from typing import Any
from unittest import mock

from karc_bench.small_flux.models import generate, psnrs, samplers
from karc_diffusers import enable_karc
from karc_diffusers._basis import SAFE_DEFAULT
from karc_lightning._files import write_text

ALPHAS = (0.75, 3.0)
RIVALS = [{"basis": "chebyshev", "blend": 0}, {"basis": "chebyshev", "blend": 0.5}, {"blend": 1}]
CANDIDATES: list[dict[str, Any]] = [
    {"ridge": 0.1, "blend": 0.75},
    {"ridge": 0.3, "blend": 0.25, "trust": 0.7, "correction": 0.5},
    {"ridge": 0.3, "blend": 0.3, "trust": 0.65, "correction": 0.5},
    {"ridge": 0.3, "blend": 0.25, "trust": 0.7, "correction": 0.65},
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    arguments = parser.parse_args()
    rows: list[dict[str, Any]] = [{"options": options, "shortfalls": {}} for options in CANDIDATES]
    for name, sampler in samplers(arguments.folders, ["float32", "bfloat16"]):
        references = generate(sampler, "validation")
        for alpha in ALPHAS:
            scores = []
            for options in [*RIVALS, *CANDIDATES]:
                with mock.patch.dict(SAFE_DEFAULT, options, clear=True), enable_karc(sampler.pipe, alpha=alpha):
                    scores.append(psnrs(generate(sampler, "validation"), references)["median"])
            print(f"{name}, α = {alpha:g}: {scores}", flush=True)
            for row, score in zip(rows, scores[len(RIVALS) :], strict=True):
                row["shortfalls"][f"{name}, alpha {alpha:g}"] = round(max(scores[: len(RIVALS)]) - score, 2)
    rows = [{"worst": max(row["shortfalls"].values()), **row} for row in rows]
    rows.sort(key=lambda row: row["worst"])
    print(f"The default: {rows[0]['options']}, at worst {rows[0]['worst']} dB short")
    write_text(arguments.output, "[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n")


if __name__ == "__main__":
    main()
