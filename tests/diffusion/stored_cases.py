"""The calls whose latents are stored beside each profile fixture, as the release that wrote the format gave them."""

from pathlib import Path

import diffusers
from tiny_pipelines import noise, run, sibling

from karc_diffusers import enable_karc

FIXTURES = Path(__file__).parents[1] / "fixtures"
CALLS = {
    "as calibrated": {},
    "20 steps": {"num_inference_steps": 20},
    "img2img": {"image": noise(1, 3, 4, 4).sigmoid(), "strength": 0.5, "num_inference_steps": 20},
}
# Stored with version 1.
EXPLICIT_OPTIONS = {
    "fourier": {"basis": "fourier"},
    "bspline": {"basis": "bspline"},
    "blend": {"blend": 0.5},
    "ridge": {"ridge": 0.01},
    "n_basis": {"n_basis": 2},
}


def profile_file(version):
    return FIXTURES / f"diffusion_profile_v{version}.json"


def latents_file(version):
    return FIXTURES / f"diffusion_latents_v{version}.json"


def latents(pipe, call, options):
    pipe = sibling(diffusers.FluxImg2ImgPipeline, pipe) if "image" in call else pipe
    with enable_karc(pipe, **options):
        return run(pipe, height=4, width=4, **call)
