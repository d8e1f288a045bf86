"""Every supported way of sampling gives what running the blocks and overwriting their result gives."""

import copy

import accelerate
import diffusers
import peft
import pytest
import torch
from tiny_pipelines import (
    FLUX_CALL,
    FULL,
    SPECTRUM,
    STEPS,
    block_calls,
    calls,
    distance,
    noise,
    qwen_image,
    run,
    run_reference,
    sd3,
    sibling,
    wan,
)

from karc_diffusers import KARCCallback, calibrate, enable_karc

PICTURE = noise(1, 3, 8, 8).sigmoid()
TOLERANCE = {"rtol": 1e-4, "atol": 1e-4}


def check(pipe, base=FLUX_CALL, *, block_runs, steps=STEPS, tolerance=TOLERANCE, **call):
    full = [step for step in [*FULL, 15, 20] if step < steps]
    expected = run_reference(pipe, base, steps=steps, full=full, **call)
    model = pipe.transformer
    first_block = (model.blocks if hasattr(model, "blocks") else model.transformer_blocks)[0]
    with enable_karc(pipe, **SPECTRUM) as handle, block_calls(first_block) as runs:
        torch.testing.assert_close(run(pipe, base, **call), expected, **tolerance)
    assert (len(runs), handle.report.steps) == (block_runs, steps)
    return handle.report


def check_calibrated(pipe, **call):
    """Half of the steps in full come nearer to the full run than a run of half the steps does."""
    steps = call.get("num_inference_steps", STEPS)
    profile = calibrate(pipe, calls(count=1, **call), full_steps=6, max_passes=24)
    plain, fewer = run(pipe, **call), run(pipe, **call | {"num_inference_steps": steps // 2})
    assert distance(pipe, profile, **call) < 0.5 * (fewer - plain).norm() / plain.norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_all_full_is_bit_identical(pipe, dtype):
    plain = run(pipe.to(dtype), output_type="pt")
    with enable_karc(pipe, full_steps=range(STEPS)):
        assert torch.equal(run(pipe, output_type="pt"), plain)


@pytest.mark.parametrize("steps", [1, 2, 4, 5])
def test_few_steps_run_in_full(pipe, steps):
    plain = run(pipe, num_inference_steps=steps)
    with enable_karc(pipe) as handle:
        assert torch.equal(run(pipe, num_inference_steps=steps), plain)
    assert handle.report.full_steps == list(range(steps))


@pytest.mark.parametrize(("steps", "block_runs"), [(6, 5), (12, 8), (23, 10)])
def test_step_counts(pipe, steps, block_runs):
    check(pipe, steps=steps, num_inference_steps=steps, block_runs=block_runs)


def test_one_handle_serves_changing_sizes_and_batches(pipe):
    changes = [{}, {"height": 4, "width": 12}, {"prompt": ["a cat", "a dog"], "num_images_per_prompt": 2}]
    expected = [run_reference(pipe, **call) for call in changes]
    with enable_karc(pipe, **SPECTRUM):
        torch.testing.assert_close([run(pipe, **call) for call in changes], expected, **TOLERANCE)


@pytest.mark.parametrize(("dtype", "error"), [(torch.bfloat16, 0.02), (torch.float16, 0.003), (torch.float64, 1e-6)])
def test_dtypes(pipe, dtype, error):
    check(pipe.to(dtype), block_runs=8, tolerance={"rtol": error, "atol": error})


def test_two_guidance_branches(pipe):
    check(pipe, negative_prompt="a blue dog", true_cfg_scale=3.0, block_runs=16)
    check_calibrated(pipe, negative_prompt="a blue dog", true_cfg_scale=3.0)


def test_three_guidance_branches():
    class ThreeBranches(diffusers.DiffusionPipeline):
        def __init__(self, transformer, scheduler):
            self.register_modules(transformer=transformer, scheduler=scheduler)

        @torch.no_grad()
        def __call__(self, num_inference_steps, callback_on_step_end=None, **_):
            self.scheduler.set_timesteps(num_inference_steps)
            latents = noise(1, 4, 8, 8)
            for step, time in enumerate(self.scheduler.timesteps):
                a, b, c = (
                    self.transformer(latents, noise(1, 4, 8, seed=k), noise(1, 8, seed=k), time[None]).sample
                    for k in range(3)
                )
                latents = self.scheduler.step(a + 2 * (b - a) + 3 * (c - b), time, latents).prev_sample
                if callback_on_step_end:
                    callback_on_step_end(self, step, time, {})
            return (latents,)

    parts, _ = sd3()
    check(ThreeBranches(parts.transformer, parts.scheduler), {}, block_runs=24)


@pytest.mark.parametrize(
    ("kind", "call"),
    [("FluxImg2ImgPipeline", {}), ("FluxInpaintPipeline", {"mask_image": (PICTURE[:, :1] > 0.5).float()})],
)
def test_runs_that_begin_midway(pipe, kind, call):
    pipe = sibling(getattr(diffusers, kind), pipe)
    check(pipe, image=PICTURE, strength=0.6, num_inference_steps=20, block_runs=8, **call)
    check_calibrated(pipe, image=PICTURE, strength=0.6, num_inference_steps=20, **call)


def test_controlnet_residuals_count_once(pipe):
    config = {name: value for name, value in pipe.transformer.config.items() if name != "out_channels"}
    controlnet = diffusers.FluxControlNetModel.from_config(config)
    for block in (*controlnet.controlnet_blocks, *controlnet.controlnet_single_blocks):
        block.weight.data = 0.1 * noise(*block.weight.shape)
    pipe = sibling(diffusers.FluxControlNetPipeline, pipe, controlnet=controlnet)
    pipe.vae.quant_conv.bias.data[4:] = -100  # This pipeline draws the control latents from the global generator.
    check(pipe, control_image=PICTURE, block_runs=8)
    check_calibrated(pipe, control_image=PICTURE)


def test_kontext(pipe):
    pipe, call = sibling(diffusers.FluxKontextPipeline, pipe), {"image": PICTURE, "max_area": 64, "_auto_resize": False}
    check(pipe, block_runs=8, **call)
    check_calibrated(pipe, **call)


def test_lora_with_a_scale_added_after_enabling(pipe):
    config = peft.LoraConfig(r=2, target_modules=["to_q", "proj_out", "norm_out.linear"], init_lora_weights=False)
    call = {"joint_attention_kwargs": {"scale": 0.5}}
    with enable_karc(pipe, **SPECTRUM):
        without = run(pipe)
        pipe.transformer.add_adapter(config)
        adapted = run(pipe, **call)
    torch.testing.assert_close(adapted, run_reference(pipe, **call), **TOLERANCE)
    assert not torch.allclose(adapted, without, atol=0.01)


OFFLOADS = {
    "model": lambda pipe: pipe.enable_model_cpu_offload(device="cpu"),
    # What enable_sequential_cpu_offload does to the transformer; on the text encoders it fails without a GPU.
    "sequential": lambda pipe: accelerate.cpu_offload(pipe.transformer, torch.device("cpu")),
    "group": lambda pipe: pipe.transformer.enable_group_offload(torch.device("cpu"), num_blocks_per_group=1),
}


@pytest.mark.parametrize("offload_first", [True, False])
@pytest.mark.parametrize("kind", OFFLOADS)
def test_cpu_offload(pipe, kind, offload_first):
    plain, expected = run(pipe), run_reference(pipe)
    if offload_first:
        OFFLOADS[kind](pipe)
    with enable_karc(pipe, **SPECTRUM):
        if not offload_first:
            OFFLOADS[kind](pipe)
        torch.testing.assert_close([run(pipe), run(pipe)], [expected] * 2, **TOLERANCE)
    assert torch.equal(run(pipe), plain)


@pytest.mark.parametrize("kind", OFFLOADS)
def test_cpu_offload_under_a_profile(pipe, profile, kind):
    plain = run(pipe)
    with enable_karc(pipe, profile=profile):
        expected = run(pipe)
        OFFLOADS[kind](pipe)
        with block_calls(pipe.transformer.x_embedder) as runs:
            assert all(torch.equal(run(pipe), expected) for _ in range(2))
    assert len(runs) == 2 * 5
    assert distance(pipe, calibrate(pipe, calls(count=1), full_steps=5, max_passes=17)) < 0.02
    assert torch.equal(run(pipe), plain)


def compile_pipe(pipe, how, graph_runs):
    def backend(graph, inputs):
        has_blocks = any("scaled_dot_product_attention" in str(node.target) for node in graph.graph.nodes)
        graph_runs.append("compiled")

        def compiled(*args):
            graph_runs.extend(["blocks"] * has_blocks)
            return graph(*args)

        return compiled

    torch.compiler.reset()
    if how == "blocks":
        pipe.transformer.compile_repeated_blocks(backend=backend, fullgraph=True)
    elif how == "in place":
        pipe.transformer.compile(backend=backend)
    else:
        pipe.transformer = torch.compile(pipe.transformer, backend=backend, fullgraph=how == "fullgraph")


@pytest.mark.parametrize(
    ("how", "when"),
    [("fullgraph", "warm"), ("in place", "warm"), ("wrapper", "after"), ("blocks", "after")],
)
def test_torch_compile(pipe, profile, how, when):
    plain, expected, graph_runs = run(pipe), run_reference(pipe), []
    steered = run(pipe, callback_on_step_end=KARCCallback(pipe, profile=profile))
    if when == "warm":
        compile_pipe(pipe, how, graph_runs)
        run(pipe, num_inference_steps=2)
    with enable_karc(pipe, **SPECTRUM):
        if when == "after":
            compile_pipe(pipe, how, graph_runs)
        run(pipe)
        graph_runs.clear()
        torch.testing.assert_close(run(pipe), expected, **TOLERANCE)
        assert graph_runs == ["blocks"] * (16 if how == "blocks" else 8)
        graph_runs.clear()
        accelerated = run(pipe, callback_on_step_end=KARCCallback(pipe, profile=profile))
        torch.testing.assert_close(accelerated, steered, **TOLERANCE)
        assert graph_runs.count("blocks") == (10 if how == "blocks" else 5)
    torch.testing.assert_close(run(pipe), plain, **TOLERANCE)
    graph_runs.clear()
    for _ in range(2):
        accelerated = run(pipe, callback_on_step_end=KARCCallback(pipe, **SPECTRUM))
        torch.testing.assert_close(accelerated, expected, **TOLERANCE)
    assert "compiled" not in graph_runs


@pytest.mark.parametrize("own_scheduler", [False, True])
def test_siblings_take_turns(pipe, own_scheduler):
    scheduler = copy.deepcopy(pipe.scheduler) if own_scheduler else pipe.scheduler
    other = sibling(diffusers.FluxImg2ImgPipeline, pipe, scheduler=scheduler)
    call = {"image": PICTURE, "strength": 0.6, "num_inference_steps": 20}
    expected = [run_reference(pipe), run_reference(other, **call)]
    with enable_karc(pipe, **SPECTRUM):
        for _ in range(2):
            torch.testing.assert_close([run(pipe), run(other, **call)], expected, **TOLERANCE)


def test_sd3():
    check(*sd3(), block_runs=8)


def test_sd3_skip_layer_branch_gets_its_own_warmup():
    call = {"skip_guidance_layers": [1], "skip_layer_guidance_start": 0.1, "skip_layer_guidance_stop": 0.8}
    # The extra branch lives on steps 2 to 9, and runs in full on 2 to 6 and 8.
    assert check(*sd3(), block_runs=8 + 6, **call).full_steps == [0, 1, 2, 3, 4, 5, 6, 8, 11]


def test_qwen_image():
    check(*qwen_image(), block_runs=16)


def test_wan():
    check(*wan(), block_runs=16)


def test_wan_second_expert_gets_its_own_warmup():
    report = check(*wan(two_experts=True), steps=20, num_inference_steps=20, block_runs=14)
    assert report.full_steps == [0, 1, 2, 3, 4, 6, 8, 9, 10, 11, 12, 13, 15]
