"""Each family of models through its own pipeline: without a profile, and calibrated."""

from contextlib import nullcontext
from functools import partial

import diffusers
import pytest
import tiny_pipelines as tiny
import torch
from tiny_pipelines import SPECTRUM, STEPS, block_calls, calls, distance, noise, run, run_reference
from torchvision.transforms.functional import to_pil_image

from karc_diffusers import calibrate, enable_karc


def flux2_with_cached_references():
    pipe, base = tiny.flux2(diffusers.Flux2KleinKVPipeline)
    return pipe, base | {"image": to_pil_image(noise(3, 64, 64).sigmoid())}


ADAPTED = {
    "FLUX.2": tiny.flux2,
    "Chroma": tiny.chroma,
    "HunyuanVideo": tiny.hunyuan_video,
    "LTX": tiny.ltx,
    "Sana": tiny.sana,
    "PixArt-Σ": tiny.pixart,
    "CogVideoX": tiny.cogvideox,
    "CogVideoX, DPM": partial(tiny.cogvideox, diffusers.CogVideoXDPMScheduler),
    "Z-Image": tiny.z_image,
}
OTHERS = {
    "Qwen-Image": tiny.qwen_image,
    "Wan": tiny.wan,
    "SDXL": tiny.sdxl,
    "SDXL, PNDM": partial(tiny.sdxl, diffusers.PNDMScheduler),
}


def blocks(model):
    """Every block in the model's own lists, whatever those are called."""
    return [block for child in model.children() if isinstance(child, torch.nn.ModuleList) for block in child]


@pytest.mark.parametrize("name", ADAPTED)
def test_skipping_the_blocks_equals_overwriting_their_result(name):
    pipe, base = ADAPTED[name]()
    expected, counts = run_reference(pipe, base), {}
    for block in blocks(pipe.transformer):
        block.register_forward_hook(lambda block, *_: counts.update({block: counts.get(block, 0) + 1}))
    with enable_karc(pipe, **SPECTRUM) as handle:
        torch.testing.assert_close(run(pipe, base), expected, rtol=1e-4, atol=1e-4)
    assert handle.report.full_steps == tiny.FULL
    assert set(counts.values()) == {16 if name == "Chroma" else 8}


@pytest.mark.parametrize("name", ADAPTED | OTHERS)
def test_forecasts_of_the_output_leave_out_the_model(name):
    pipe, base = (ADAPTED | OTHERS)[name]()
    with pytest.warns(UserWarning, match="fresh noise") if name == "CogVideoX, DPM" else nullcontext():
        profile, plain = calibrate(pipe, calls(base), full_steps=6, max_passes=54), run(pipe, base)
    model = getattr(pipe, "unet", None) or pipe.transformer
    with enable_karc(pipe, profile=profile) as handle, block_calls(getattr(model, "conv_in", blocks(model)[0])) as ran:
        error = (run(pipe, base) - plain).norm()
    assert handle.report.full_steps == profile.full_steps
    assert len(ran) == (12 if name in ("Chroma", "Qwen-Image", "Wan") else 6)
    fewer = (run(pipe, base, num_inference_steps=6) - plain).norm()
    assert error < 0.5 * fewer
    with enable_karc(pipe, full_steps=6):
        # Random weights make the outputs white noise in time, so without calibration it can only keep up.
        assert (run(pipe, base) - plain).norm() < 2 * fewer


@pytest.mark.parametrize("options", [{}, {"basis": "fourier", "ridge": 0.1}])
def test_flux2_extracts_its_references_in_full(options):
    pipe, base = flux2_with_cached_references()
    plain = run(pipe, base)
    with enable_karc(pipe, **options) as handle:
        assert (run(pipe, base) - plain).norm() < 0.05 * plain.norm()
    assert len(handle.report.full_steps) < STEPS
    assert distance(pipe, calibrate(pipe, calls(base, count=1), full_steps=6, max_passes=30), base) < 0.05


def test_z_image_may_drop_its_guidance_midway():
    pipe, base = tiny.z_image()
    base |= {"cfg_truncation": 0.3}
    assert distance(pipe, calibrate(pipe, calls(base), full_steps=6, max_passes=48), base) < 0.05


def test_a_model_that_predicts_more_than_the_latent_is_refused():
    pipe, base = tiny.sdxl()
    pipe.unet.register_forward_hook(lambda _, args, output: (*output, noise(2, 3)))
    with pytest.raises(ValueError, match="predicts more"):
        calibrate(pipe, calls(base), full_steps=4)
