"""Handles and callbacks: switching on and off, interruptions, refusals, memory and synchronisation."""

import copy
import gc
import subprocess
import sys

import diffusers
import pytest
import torch
from diffusers.callbacks import MultiPipelineCallbacks, PipelineCallback
from diffusers.hooks import apply_first_block_cache
from tiny_pipelines import SPECTRUM, SPREAD, STEPS, block_calls, noise, run, sd3, structure

from karc_diffusers import KARCCallback, calibrate, enable_karc
from karc_diffusers.testing import tiny_flux_pipeline


def test_removal_restores_the_pipeline_exactly(pipe, mode):
    plain, before = run(pipe), structure(pipe.transformer)
    handle = enable_karc(pipe, **mode)
    assert handle.report is None
    assert not torch.equal(run(pipe), plain)
    assert "step" not in vars(pipe.scheduler)
    handle.remove()
    handle.remove()
    assert structure(pipe.transformer) == before
    assert torch.equal(run(pipe), plain)


def test_the_report(pipe):
    with enable_karc(pipe) as handle:
        run(pipe)
    calls = handle._client.latest_calls
    for call in calls:
        call._start, call._end = 0.0, 2.0 if call.full else 0.5
    assert handle.report.full_steps == SPREAD
    assert str(handle.report) == "8 of 12 steps in full, 18.00 s in the transformer, about 6.00 s saved"


def test_enabling_again_replaces_the_first(pipe):
    first, second = enable_karc(pipe), enable_karc(pipe, full_steps=[0, 5])
    run(pipe)
    assert (first.report, second.report.full_steps) == (None, [0, 5])
    second.remove()
    assert not pipe.transformer._forward_pre_hooks


@pytest.mark.parametrize("options", [{"basis": "bspline", "alpha": 3.0}, {"warmup": 1}, {"full_steps": 5}])
def test_the_callback_gives_the_same_images_and_only_when_passed(pipe, options):
    plain = run(pipe)
    with enable_karc(pipe, **options):
        expected = run(pipe)
    callback, unused = KARCCallback(pipe, **options), KARCCallback(pipe, full_steps=[0])
    for _ in range(2):
        assert torch.equal(run(pipe, callback_on_step_end=callback), expected)
        assert torch.equal(run(pipe), plain)
    assert len(callback.report.full_steps) < STEPS
    assert unused.report is None


def test_a_callback_overrides_a_handle_for_one_call(pipe):
    with enable_karc(pipe) as handle, KARCCallback(pipe, full_steps=[0, 3]) as callback:
        run(pipe, callback_on_step_end=callback)
        assert handle.report is None
        run(pipe)
    assert (callback.report.full_steps, handle.report.full_steps) == ([0, 3], SPREAD)


def test_a_dropped_callback_takes_its_hooks_along(pipe):
    run(pipe, callback_on_step_end=KARCCallback(pipe))
    assert not pipe.transformer._forward_pre_hooks


class Shrink(PipelineCallback):
    tensor_inputs = ("latents",)

    def callback_fn(self, pipeline, step_index, timestep, tensors):
        return {"latents": 0.9 * tensors["latents"]}


def test_the_callback_composes(pipe):
    with enable_karc(pipe):
        expected = run(pipe, callback_on_step_end=Shrink())
        assert not torch.equal(run(pipe), expected)
    for both in (KARCCallback(pipe, callback=Shrink()), MultiPipelineCallbacks([KARCCallback(pipe), Shrink()])):
        assert torch.equal(run(pipe, callback_on_step_end=both), expected)
        assert both.tensor_inputs == ["latents"]


def test_a_misused_callback_says_so(pipe):
    with pytest.raises(ValueError, match="another pipeline"):
        run(tiny_flux_pipeline(), callback_on_step_end=KARCCallback(pipe))
    with pytest.raises(TypeError, match="Did you mean 'alpha'"):
        KARCCallback(pipe, alfa=3)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize(("failing_step", "as_callback"), [(0, False), (6, True), (7, False), (7, True)])
def test_the_call_after_a_failure(pipe, mode, error, failing_step, as_callback):
    model = pipe.transformer
    inputs = (noise(1, 4, 16), noise(1, 2, 32), noise(1, 32), torch.ones(1), torch.zeros(4, 3), torch.zeros(2, 3))
    direct, plain, keys, block = model(*inputs).sample, run(pipe), list(model.state_dict()), model.transformer_blocks[0]
    handle = KARCCallback(pipe, **mode) if as_callback else enable_karc(pipe, **mode)
    call = {"callback_on_step_end": handle} if as_callback else {}
    expected = run(pipe, **call)

    def fail(*_):
        if (pipe.scheduler.step_index or 0) == failing_step:
            raise error

    # Only a basis forecaster runs anything inside the model on a skipped step.
    with (model.x_embedder if "basis" in mode else model).register_forward_pre_hook(fail), pytest.raises(error):
        run(pipe, prompt="a blue dog", **call)
    twin = copy.deepcopy(pipe.scheduler)
    assert twin.step.__self__ is twin
    assert list(model.state_dict()) == keys
    assert list(model.transformer_blocks) == list(model.transformer_blocks[:1]) == [block]
    assert torch.equal(model.forward(*inputs).sample, direct)
    assert torch.equal(model(*inputs).sample, direct)
    assert torch.equal(run(pipe), plain if as_callback else expected)
    assert torch.equal(run(pipe, **call), expected)


def test_removal_in_the_middle_of_a_run(pipe):
    def remove(pipe, step, timestep, tensors):
        if step == 5:
            handle.remove()
        return tensors

    with enable_karc(pipe, **SPECTRUM) as handle, block_calls(pipe.transformer.transformer_blocks[0]) as calls:
        run(pipe, callback_on_step_end=remove)
    assert len(calls) == STEPS - 1


def test_removal_in_the_middle_of_a_calibrated_run(pipe, profile):
    def remove(pipe, step, timestep, tensors):
        if step == 5:
            handle.remove()
        return tensors

    with enable_karc(pipe, profile=profile) as handle, block_calls(pipe.transformer.x_embedder) as calls:
        run(pipe, callback_on_step_end=remove)
    assert len(calls) == len({*profile.full_steps, *range(6, STEPS)})


def test_a_profile_lets_a_callback_change_the_latents(pipe, profile):
    plain, shrunk = run(pipe), run(pipe, callback_on_step_end=Shrink())
    accelerated = run(pipe, callback_on_step_end=KARCCallback(pipe, profile=profile, callback=Shrink()))
    assert (accelerated - shrunk).norm() < 0.2 * (plain - shrunk).norm()


def test_unsupported_models_and_schedulers_are_refused(pipe):
    unet = diffusers.UNet2DModel(block_out_channels=(8,) * 4, layers_per_block=1, norm_num_groups=4)
    with pytest.raises(ValueError, match=r"hidden states of a UNet2DModel.*FluxTransformer2DModel"):
        enable_karc(diffusers.DDPMPipeline(unet, diffusers.DDPMScheduler()), **SPECTRUM)
    with pytest.raises(ValueError, match="whole DiffusionPipeline"):
        enable_karc(pipe.transformer)
    pipe, _ = sd3()
    pipe.scheduler = diffusers.FlowMatchHeunDiscreteScheduler()
    with pytest.raises(ValueError, match="one model evaluation per step"):
        enable_karc(pipe)


@pytest.mark.parametrize("switch_on", [diffusers.FluxTransformer2DModel.enable_cache, apply_first_block_cache])
def test_a_built_in_cache_is_refused(pipe, switch_on):
    with enable_karc(pipe), pytest.raises(ValueError, match="disable_cache"):
        switch_on(pipe.transformer, diffusers.FirstBlockCacheConfig())
        run(pipe)
    with pytest.raises(ValueError, match="disable_cache"):
        enable_karc(pipe)


class HostSigmas(diffusers.FlowMatchEulerDiscreteScheduler):
    def set_timesteps(self, num_inference_steps=None, device=None, sigmas=None, mu=None):
        super().set_timesteps(num_inference_steps, "cpu", sigmas, mu)
        self.timesteps = self.timesteps.to(device)


@pytest.mark.parametrize("calibrated", [False, True])
def test_no_step_reads_from_the_device(pipe, calibrated):
    """A tensor on the meta device has no values, so any synchronisation with it raises."""
    call = {"prompt_embeds": noise(1, 2, 32), "pooled_prompt_embeds": noise(1, 32), "height": 4, "width": 4}
    profile = calibrate(pipe, [call | {"num_inference_steps": 7}], full_steps=3) if calibrated else None
    pipe.scheduler = HostSigmas.from_config(pipe.scheduler.config)
    call = {name: value.to("meta") if torch.is_tensor(value) else value for name, value in call.items()}
    with enable_karc(pipe.to("meta"), profile=profile) as handle:
        assert run(pipe, call, latents=torch.empty(1, 4, 16, device="meta"), num_inference_steps=7).is_meta
    assert len(handle.report.full_steps) == (3 if calibrated else 6)


def test_memory_does_not_grow_with_the_steps_and_is_freed(pipe):
    held = []

    def count(pipe, step, timestep, tensors):
        if step in (4, 36, 39):
            gc.collect()
            held.append(sum(type(item) is torch.Tensor and item.shape == (1, 15, 32) for item in gc.get_objects()))
        return tensors

    with enable_karc(pipe, basis="chebyshev", blend=0.5, alpha=0):
        run(pipe, height=6, width=10, num_inference_steps=40, callback_on_step_end=count)
    assert held == [5 + 2, 5 + 2, 0]


def test_import_is_light_and_a_missing_extra_is_named():
    script = """
import sys
sys.modules["diffusers"] = None
import karc_diffusers
assert not {"lightning", "pytorch_lightning", "wandb"} & set(sys.modules)
karc_diffusers.enable_karc(object())
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install" in result.stderr.splitlines()[-1]
    assert "[diffusion]" in result.stderr.splitlines()[-1]
