"""`passes=`: the first call calibrates, and later ones adapt or calibrate again."""

import copy
from contextlib import nullcontext
from pathlib import Path

import diffusers
import numpy as np
import pytest
import torch
from stored_cases import profile_file
from tiny_pipelines import FLUX_CALL, STEPS, block_calls, noise, run, sdxl, sibling, structure, wan

from karc_diffusers import KARCCallback, Profile, _passes, enable_karc

OTHER = {"prompt": "a blue dog", "latents": noise(1, 16, 16, seed=5)}


@pytest.fixture
def smooth(pipe):
    """The fastest sinusoids of the timestep make a random model rough."""
    pipe.transformer.time_text_embed.timestep_embedder.linear_1.weight.data *= 0.01
    return pipe


@pytest.mark.parametrize("as_callback", [False, True])
def test_the_first_call_is_the_plain_one_and_later_calls_take_the_passes(pipe, capsys, as_callback):
    plain, other, before = run(pipe, output_type="pt"), run(pipe, **OTHER), structure(pipe.transformer)
    fewer = run(pipe, **OTHER, num_inference_steps=5)
    with (KARCCallback if as_callback else enable_karc)(pipe, passes=5) as handle:
        call = {"callback_on_step_end": handle} if as_callback else {}
        assert handle.profile is None
        with block_calls(pipe.transformer.x_embedder) as passes:
            assert torch.equal(run(pipe, output_type="pt", **call), plain)
            assert len(passes) == len(handle.report.full_steps) == STEPS
            assert "calibrating: this call runs all 12 steps.\nKARC is calibrated" in capsys.readouterr().err
            later = run(pipe, **OTHER, **call)
        assert len(passes) == STEPS + 5 and handle.report.full_steps == handle.profile.full_steps
        assert not capsys.readouterr().err
    assert (later - other).norm() < 0.3 * (fewer - other).norm()
    assert structure(pipe.transformer) == before and torch.equal(run(pipe, **OTHER), other)


def test_a_saved_profile_spares_a_server_the_first_call(pipe):
    with enable_karc(pipe, passes=5) as handle:
        run(pipe)
        expected = run(pipe, **OTHER)
    handle.profile.save("profile.json")
    for options in ({}, {"passes": 5}):
        with enable_karc(pipe, profile="profile.json", **options) as loaded:
            assert torch.equal(run(pipe, **OTHER), expected)
        assert isinstance(loaded.profile, Profile) and loaded.profile.full_steps == handle.profile.full_steps


def full_step_counts(pipe, calls):
    with enable_karc(pipe, passes=5) as handle:
        return [(run(one, **call), len(handle.report.full_steps))[1] for one, call in calls]


def test_a_rough_model_calibrates_once_for_each_set_of_timesteps(pipe, capsys):
    calls = [{}, {"height": 4}, {"num_inference_steps": 9}, {}, {"num_inference_steps": 9}, {"num_inference_steps": 4}]
    assert full_step_counts(pipe, [(pipe, call) for call in calls]) == [STEPS, 5, 9, 5, 5, 4]
    assert capsys.readouterr().err.count("calibrating again") == 1


def test_guidance_gets_its_own_calibration_and_a_batch_does_not(smooth):
    guidance = {"negative_prompt": "a dog", "true_cfg_scale": 2.0}
    calls = [{}, {"num_images_per_prompt": 2}, guidance, guidance, {}]
    assert full_step_counts(smooth, [(smooth, call) for call in calls]) == [STEPS, 5, STEPS, 5, 5]


def test_a_smooth_model_adapts_within_its_timesteps_and_its_scheduler(smooth):
    img2img, picture = sibling(diffusers.FluxImg2ImgPipeline, smooth), noise(1, 3, 8, 8).sigmoid()
    config = {"prediction_type": "flow_prediction", "use_flow_sigmas": True, "use_dynamic_shifting": True}
    unipc = sibling(diffusers.FluxPipeline, smooth, scheduler=diffusers.UniPCMultistepScheduler(**config))
    calls = [
        (img2img, {"image": picture, "strength": 0.5, "num_inference_steps": 24}),
        (img2img, {"image": picture, "strength": 0.4, "num_inference_steps": 20}),
        (smooth, {"num_inference_steps": 16}),
        (smooth, {"num_inference_steps": 9}),
        (unipc, {"num_inference_steps": 9}),
    ]
    assert full_step_counts(smooth, calls) == [12, 5, 16, 5, 9]


@pytest.mark.parametrize("share", [1e-4, 1e-2])
def test_roughness_finds_the_share_of_white_noise(share):
    random, times = np.random.default_rng(0), np.linspace(0, 1, 51)[:, None]
    path = np.sqrt(2) * np.sin(times + random.uniform(0, 2 * np.pi, 4000)) + share**0.5 * random.normal(size=(51, 4000))
    assert _passes._roughness(path @ path.T) == pytest.approx(share, rel=0.05)


def guided(pipe):
    return pipe, FLUX_CALL | {"negative_prompt": "a blue dog", "true_cfg_scale": 3.0}


def img2img(pipe):
    call = FLUX_CALL | {"image": noise(1, 3, 8, 8).sigmoid(), "strength": 0.9}
    return sibling(diffusers.FluxImg2ImgPipeline, pipe), call


def offloaded(pipe):
    pipe.enable_model_cpu_offload(device="cpu")
    return pipe, FLUX_CALL


@pytest.mark.parametrize("build", [guided, img2img, offloaded, lambda _: sdxl(), lambda _: wan(two_experts=True)])
def test_ways_of_sampling(pipe, build):
    pipe, base = build(pipe)
    plain, fewer = run(pipe, base), run(pipe, base, num_inference_steps=6)
    with KARCCallback(pipe, passes=6) as callback:
        assert torch.equal(run(pipe, base, callback_on_step_end=callback), plain)
        assert (run(pipe, base, callback_on_step_end=callback) - plain).norm() < 0.3 * (fewer - plain).norm()
    assert len(callback.report.full_steps) == 6


@pytest.mark.parametrize("error", [None, KeyboardInterrupt])
@pytest.mark.parametrize("last_step", [0, STEPS - 2])
def test_an_interrupted_first_call_leaves_no_profile(pipe, error, last_step):
    def stop(pipe, step, timestep, tensors):
        pipe._interrupt = step == last_step
        if error and step == last_step:
            raise error
        return tensors

    with enable_karc(pipe, passes=5) as undisturbed:
        run(pipe, **OTHER)
    with enable_karc(pipe, passes=5) as handle:
        with pytest.raises(error) if error else nullcontext():
            run(pipe, callback_on_step_end=stop)
        assert handle.profile is None
        run(pipe, **OTHER)
    handle.profile.save("interrupted.json")
    undisturbed.profile.save("undisturbed.json")
    assert Path("interrupted.json").read_text() == Path("undisturbed.json").read_text()


def test_outputs_that_are_not_finite_make_no_profile(pipe):
    pipe.transformer.proj_out.bias.data[0] = torch.inf
    with enable_karc(pipe, passes=5) as handle, pytest.warns(UserWarning, match="not finite"):
        run(pipe)
    assert handle.profile is None


def test_the_first_call_leaves_the_random_numbers_alone(pipe):
    pipe.scheduler = type(pipe.scheduler).from_config(pipe.scheduler.config, stochastic_sampling=True)
    twin, states = copy.deepcopy(pipe), []
    with enable_karc(pipe, passes=5), pytest.warns(UserWarning, match="fresh noise"):
        for one in (pipe, twin):
            torch.manual_seed(0)
            states.append((run(one), torch.get_rng_state()))
    torch.testing.assert_close(*states, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("options", "steps", "message"),
    [
        ({"passes": 1}, STEPS, "at least 2"),
        ({"passes": 2.5}, STEPS, "whole number"),
        ({"passes": 200}, STEPS, "below 200"),
        ({"passes": STEPS}, STEPS, "nothing to skip in a call of 12"),
        ({"passes": 5}, 201, "up to 200 steps"),
        ({"passes": 5, "alpha": 3}, STEPS, "Leave out alpha"),
        ({"passes": 9, "profile": profile_file(2)}, STEPS, "not for 9 passes"),
        ({"passes": 5, "profile": profile_file(1)}, STEPS, "format 1"),
    ],
)
def test_passes_that_cannot_work_are_refused_within_one_pass(pipe, options, steps, message):
    counter = block_calls(pipe.transformer.x_embedder)
    with counter as passes, pytest.raises(ValueError, match=message), enable_karc(pipe, **options):
        run(pipe, num_inference_steps=steps)
    assert len(passes) <= 1
