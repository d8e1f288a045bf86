"""Train a small FLUX on scikit-learn's digits and photographs; save it, and a rough copy, as pipeline folders.

A 32 x 32 image is a coloured digit on a crop of one of the two photographs, or on black. Its
prompt reads "red three on temple". The folder also gets three disjoint prompt files:
calibration.txt, validation.txt and test.txt.

    python -m karc_bench.small_flux.train small-flux/second --recipe second
"""

import argparse
import itertools
import random
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from scipy.optimize import brentq
from sklearn.datasets import load_digits, load_sample_images
from torch.nn import functional

from karc_diffusers.testing import tiny_flux_pipeline

SIZE = 32
PROMPT_TOKENS = 5
COLOURS = {"red": (1, 0.1, 0.1), "green": (0.1, 1, 0.2), "blue": (0.2, 0.4, 1), "white": (1, 1, 1)}
DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
BACKGROUNDS = ("temple", "flower", "black")
SCENES = list(itertools.product(COLOURS, DIGITS, BACKGROUNDS))
PROMPTS = ["{} {} on {}".format(*scene) for scene in SCENES]
SPLITS = {"calibration": slice(0, 8), "validation": slice(8, 40), "test": slice(40, 72)}
# The second is narrower and deeper, and is trained mostly at middling noise levels, as Stable Diffusion 3 was.
RECIPES: dict[str, dict[str, Any]] = {
    "first": {"seed": 0, "width": 96, "depth": 2, "steps": 3500, "sigmas": torch.rand},
    "second": {"seed": 1, "width": 64, "depth": 3, "steps": 2500, "sigmas": lambda count: torch.randn(count).sigmoid()},
}


def draw_images(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Return images ``(count, 3, 32, 32)`` in [-1, 1] and their indices into ``PROMPTS``."""
    digits = load_digits()
    ink = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16
    ink = functional.interpolate(ink, size=SIZE, mode="bicubic").clamp(0, 1)
    by_digit = {name: ink[digits.target == value] for value, name in enumerate(DIGITS)}
    photos = [torch.tensor(photo).permute(2, 0, 1) / 255 for photo in load_sample_images().images]
    photos = [functional.avg_pool2d(photo, 8) for photo in photos]
    backgrounds = dict(zip(BACKGROUNDS, [*photos, torch.zeros_like(photos[0])], strict=True))
    labels = torch.randint(len(SCENES), (count,))
    images = []
    for label in labels.tolist():
        colour, digit, name = SCENES[label]
        top, left = (random.randrange(extent - SIZE) for extent in backgrounds[name].shape[1:])
        crop = 0.8 * backgrounds[name][:, top : top + SIZE, left : left + SIZE]
        paint = torch.tensor(COLOURS[colour], dtype=torch.float32)[:, None, None]
        images.append(torch.lerp(crop, paint, random.choice(by_digit[digit])))
    return 2 * torch.stack(images) - 1, labels


def minimise(loss: Callable[[], torch.Tensor], model: torch.nn.Module, steps: int) -> None:
    optimizer = torch.optim.AdamW(model.parameters(), betas=(0.9, 0.99), fused=True)
    rate = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, total_steps=steps, pct_start=0.05, cycle_momentum=False)
    for step in range(steps):
        value = loss()
        optimizer.zero_grad()
        value.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        rate.step()
        if step % 100 == 0:
            print(f"step {step} of {steps}: loss {value.item():.4f}", flush=True)


def train_autoencoder(vae: Any, images: torch.Tensor, steps: int) -> torch.Tensor:
    """Train ``vae`` on ``(N, 3, 32, 32)`` images; return their standardised latents."""

    def loss() -> torch.Tensor:
        batch = images[torch.randint(len(images), (8,))]
        posterior = vae.encode(batch).latent_dist
        error = functional.mse_loss(vae.decode(posterior.sample()).sample, batch)
        return error + 1e-6 * posterior.kl().mean()

    minimise(loss, vae, steps)
    with torch.no_grad():
        latents = torch.cat([vae.encode(batch).latent_dist.mean for batch in images.split(32)])
    shift, scale = latents.mean().item(), 1 / latents.std().item()
    vae.register_to_config(shift_factor=shift, scaling_factor=scale)
    return (latents - shift) * scale


def train_flow(pipe: Any, latents: torch.Tensor, labels: torch.Tensor, recipe: dict[str, Any]) -> None:
    """Flow matching of the transformer and both text encoders on ``(N, C, H, W)`` latents."""
    _, _, height, width = latents.shape
    tokens = pipe._pack_latents(latents, *latents.shape)
    positions = pipe._prepare_latent_image_ids(1, height // 2, width // 2, "cpu", torch.float32)

    def loss() -> torch.Tensor:
        rows = torch.randint(len(tokens), (48,))
        text, pooled, text_positions = pipe.encode_prompt(
            [PROMPTS[label] for label in labels[rows]], max_sequence_length=PROMPT_TOKENS
        )
        clean = tokens[rows]
        noise, sigma = torch.randn_like(clean), recipe["sigmas"](len(rows))
        velocity = pipe.transformer(
            hidden_states=torch.lerp(clean, noise, sigma[:, None, None]),
            timestep=sigma,
            encoder_hidden_states=text,
            pooled_projections=pooled,
            txt_ids=text_positions,
            img_ids=positions,
        ).sample
        return functional.mse_loss(velocity, noise - clean)

    trained = torch.nn.ModuleList([pipe.transformer, pipe.text_encoder, pipe.text_encoder_2])
    minimise(loss, trained, recipe["steps"])


@torch.no_grad()
def roughen(transformer: Any, jitter: float = 0.5) -> None:
    """Move the embedding of each timestep by `jitter` times its standard deviation, on average.

    Small models are smooth in time, which flatters extrapolation: they rank Spectrum below TaylorSeer, and FLUX.1-dev
    ranks it above. Random weights on the fastest sinusoids of the timestep give each timestep its own fixed jitter.
    """
    sinusoids = transformer.time_text_embed.time_proj(torch.arange(1000.0))
    embedder = transformer.time_text_embed.timestep_embedder
    smooth, weight = embedder(sinusoids), embedder.linear_1.weight.clone()
    # These turn by a radian or more in three of the thousand timesteps, which is less than any step of a 50-step run.
    fast = torch.arange(weight.shape[1]) % (weight.shape[1] // 2) < 16
    direction = fast * torch.randn(weight.shape, generator=torch.Generator().manual_seed(0))

    def excess(scale: float) -> float:
        embedder.linear_1.weight.copy_(weight + scale * direction)
        return float((embedder(sinusoids) - smooth).std() / smooth.std()) - jitter

    excess(brentq(excess, 0, 100))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--autoencoder-steps", type=int, default=1500)
    parser.add_argument("--flow-steps", type=int, help="default: the recipe's")
    parser.add_argument("--recipe", choices=RECIPES, default="first")
    arguments = parser.parse_args()
    recipe = RECIPES[arguments.recipe] | ({"steps": arguments.flow_steps} if arguments.flow_steps else {})
    random.seed(recipe["seed"])
    torch.manual_seed(recipe["seed"])
    words = [*COLOURS, *DIGITS, "on", *BACKGROUNDS]
    model = {name: recipe[name] for name in ("width", "depth", "seed")}
    pipe = tiny_flux_pipeline(words=words, vae_channels=(16, 24, 32), **model)
    images, labels = draw_images(12_000)
    latents = train_autoencoder(pipe.vae, images, arguments.autoencoder_steps)
    train_flow(pipe, latents, labels, recipe)
    pipe.save_pretrained(arguments.folder)
    shuffled = random.Random(0).sample(PROMPTS, len(PROMPTS))
    rough = Path(f"{arguments.folder}-rough")
    roughen(pipe.transformer)
    pipe.save_pretrained(rough)
    for folder, (name, rows) in itertools.product([arguments.folder, rough], SPLITS.items()):
        (folder / f"{name}.txt").write_text("\n".join(shuffled[rows]) + "\n")


if __name__ == "__main__":
    main()
