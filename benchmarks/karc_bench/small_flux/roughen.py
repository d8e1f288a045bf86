"""Copy a small FLUX, and make its output jitter from one timestep to the next.

Small models are smooth in time, which flatters extrapolation: they rank Spectrum below TaylorSeer, and FLUX.1-dev ranks
it above. Random weights on the fastest sinusoids of the timestep give each timestep's embedding its own fixed jitter.

    python -m karc_bench.small_flux.roughen small-flux/first small-flux/first-rough
"""

import argparse
import shutil
from pathlib import Path

import torch
from diffusers import FluxTransformer2DModel
from scipy.optimize import brentq

# These turn by a radian or more in three of the thousand timesteps, which is less than any step of a 50-step run.
FAST_SINUSOIDS = 16


@torch.no_grad()
def roughen(transformer: FluxTransformer2DModel, jitter: float) -> None:
    """Move the embedding of each timestep by `jitter` times its standard deviation, on average."""
    sinusoids = transformer.time_text_embed.time_proj(torch.arange(1000.0))
    embedder = transformer.time_text_embed.timestep_embedder
    smooth, weight = embedder(sinusoids), embedder.linear_1.weight.clone()
    fast = torch.arange(weight.shape[1]) % (weight.shape[1] // 2) < FAST_SINUSOIDS
    direction = fast * torch.randn(weight.shape, generator=torch.Generator().manual_seed(0))

    def excess(scale: float) -> float:
        embedder.linear_1.weight.copy_(weight + scale * direction)
        return float((embedder(sinusoids) - smooth).std() / smooth.std()) - jitter

    excess(brentq(excess, 0, 100))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jitter", type=float, default=0.5, help="as a share of the embedding's standard deviation")
    arguments = parser.parse_args()
    transformer = FluxTransformer2DModel.from_pretrained(arguments.source / "transformer")
    roughen(transformer, arguments.jitter)
    shutil.copytree(arguments.source, arguments.folder)
    transformer.save_pretrained(arguments.folder / "transformer")


if __name__ == "__main__":
    main()
