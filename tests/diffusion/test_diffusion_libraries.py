"""What diffusers and torch allow a user to do around an accelerated pipeline: threads, copies, interrupts and more."""

import copy
import gc
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import diffusers
import pytest
import torch
from tiny_pipelines import SPECTRUM, STEPS, block_calls, calls, noise, run, sdxl, sibling, structure, wan

from karc_diffusers import KARCCallback, _run, calibrate, enable_karc

DIRECT = (noise(1, 16, 16), noise(1, 8, 32), noise(1, 32), torch.ones(1), torch.zeros(16, 3), torch.zeros(8, 3))


def alive(*shapes):
    """How many tensors of these shapes exist."""
    return sum(type(item) is torch.Tensor and item.shape in shapes for item in gc.get_objects())


def test_siblings_sample_at_once_on_two_threads(pipe, mode):
    pipes = [sibling(diffusers.FluxPipeline, pipe, scheduler=copy.deepcopy(pipe.scheduler)) for _ in range(2)]
    settings, barrier = [{"prompt": "a dog"}, {"height": 4, "num_inference_steps": STEPS + 3}], threading.Barrier(2)

    def meet(pipe, step, timestep, tensors):
        if step < STEPS:
            barrier.wait(60)
        return tensors

    with enable_karc(pipe, **mode), ThreadPoolExecutor(2) as threads:
        expected = [run(one, **call) for one, call in zip(pipes, settings, strict=True)]
        jobs = [
            threads.submit(run, one, **call, callback_on_step_end=meet)
            for one, call in zip(pipes, settings, strict=True)
        ]
        assert all(torch.equal(job.result(), alone) for job, alone in zip(jobs, expected, strict=True))


def test_another_thread_runs_the_whole_model_in_the_middle_of_a_skipped_call(pipe):
    model, outputs, main = pipe.transformer, [], threading.get_ident()
    direct = model(*DIRECT).sample

    def call_from_another_thread(*_):
        if threading.get_ident() == main:
            outputs.append(threads.submit(model, *DIRECT).result(60).sample)

    with enable_karc(pipe, **SPECTRUM), ThreadPoolExecutor(1) as threads:
        expected = run(pipe)
        with model.x_embedder.register_forward_hook(call_from_another_thread):
            assert torch.equal(run(pipe), expected)
    assert [torch.equal(output, direct) for output in outputs] == [True] * STEPS


def test_calibration_leaves_another_threads_calls_alone(pipe, profile):
    other, images = sibling(diffusers.FluxPipeline, pipe, scheduler=copy.deepcopy(pipe.scheduler)), []

    def sample_elsewhere(pipe, step, timestep, tensors):
        if not images:
            images.append(threads.submit(run, other).result(60))
        return tensors

    with enable_karc(pipe), ThreadPoolExecutor(1) as threads:
        calibrate(pipe, calls(count=1, callback_on_step_end=sample_elsewhere), full_steps=5, max_passes=17)
        assert torch.equal(images[0], run(other))


def test_a_scheduler_that_adds_noise_is_warned_of(pipe, mode):
    with enable_karc(pipe, **mode):
        with warnings.catch_warnings(action="error"):
            run(pipe)
        pipe.scheduler = type(pipe.scheduler).from_config(pipe.scheduler.config, stochastic_sampling=True)
        with pytest.warns(UserWarning, match="fresh noise"):
            run(pipe)


def test_noise_that_a_call_asks_for_is_warned_of():
    pipe, base = sdxl(diffusers.DDIMScheduler)
    with enable_karc(pipe):
        with warnings.catch_warnings(action="error", category=UserWarning):
            run(pipe, base)
        with pytest.warns(UserWarning, match="fresh noise"):
            run(pipe, base, eta=1.0)


def test_video_holds_no_hidden_state_by_default_and_announces_many(monkeypatch):
    pipe, base = wan()
    hidden_shape, held = (1, 2 * 2 * 2, 12), []

    def count(pipe, step, timestep, tensors):
        if step in (0, 9):
            held.append(alive(hidden_shape))
        return tensors

    # Two branches of five sums each, against a limit scaled down with the model.
    monkeypatch.setattr(_run, "_MANY_BYTES", 2 * 5 * 4 * 96 - 1)
    with enable_karc(pipe), warnings.catch_warnings(action="error", category=UserWarning):
        run(pipe, base, callback_on_step_end=count)
    with enable_karc(pipe, **SPECTRUM), pytest.warns(UserWarning, match="GB of hidden states.*passes="):
        run(pipe, base, callback_on_step_end=count)
    assert held == [0, 0, 2, 2 * 5]


@pytest.mark.parametrize("error", [None, KeyboardInterrupt])
def test_a_loop_that_stops_early_frees_its_memory(pipe, mode, error):
    held, shapes = [], [(1, 15, 32), (1, 15, 16)]

    def stop(pipe, step, timestep, tensors):
        pipe._interrupt = step == 6
        if error and step == 6:
            raise error
        return tensors

    def count():
        """What is held while the pipeline decodes, or while the caller handles the error."""
        with pipe.vae.decoder.register_forward_pre_hook(lambda *_: held.append(alive(*shapes))):
            try:
                run(pipe, height=6, width=10, output_type="pt", callback_on_step_end=stop)
            except KeyboardInterrupt:
                held.append(alive(*shapes))

    count()
    with enable_karc(pipe, **mode):
        count()
        assert "step" not in vars(pipe.scheduler) and "forward" not in vars(pipe.transformer)
    assert held[1] <= held[0] + 1  # Looking at the pipeline's frame keeps the latent that it had then.


def test_a_step_callback_may_call_the_model(pipe, mode):
    direct, outputs = pipe.transformer(*DIRECT).sample, []

    def look(pipe, step, timestep, tensors):
        outputs.append(pipe.transformer(*DIRECT).sample)
        return tensors

    with enable_karc(pipe, **mode) as handle:
        expected, full_steps = run(pipe), handle.report.full_steps
        assert torch.equal(run(pipe, callback_on_step_end=look), expected)
        assert handle.report.full_steps == full_steps
    assert torch.equal(run(pipe, callback_on_step_end=KARCCallback(pipe, callback=look, **mode)), expected)
    assert [torch.equal(output, direct) for output in outputs] == [True] * 2 * STEPS


def test_a_copy_is_plain_whenever_it_is_made(pipe, mode):
    plain, before, twins = run(pipe), structure(pipe.transformer), []

    def copy_before_a_skipped_step(pipe, step, timestep, tensors):
        if step == min(set(range(STEPS)) - set(full_steps)) - 1:
            twins.append(copy.deepcopy(pipe))
        return tensors

    with enable_karc(pipe, **mode) as handle:
        twins.append(copy.deepcopy(pipe))
        expected, full_steps = run(pipe), handle.report.full_steps
        twins.append(pickle.loads(pickle.dumps(pipe)))
        assert torch.equal(run(pipe, callback_on_step_end=copy_before_a_skipped_step), expected)
        for twin in twins:
            assert not any(part._forward_pre_hooks or part._forward_hooks for part in twin.transformer.modules())
            with block_calls(pipe.transformer.x_embedder) as calls_of_the_original:
                assert torch.equal(run(twin), plain)
            assert not calls_of_the_original
        with enable_karc(twins[0], **mode):
            assert torch.equal(run(twins[0]), expected)
    assert len(twins) == 3 and structure(pipe.transformer) == before


@pytest.mark.parametrize("options", [{}, SPECTRUM])
def test_a_compiled_model_has_one_graph_for_each_size(pipe, options):
    graphs = []
    torch.compiler.reset()
    pipe.transformer = torch.compile(
        pipe.transformer, backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True, dynamic=False
    )
    with enable_karc(pipe, full_steps=[0, 1, 3], **options) as handle:
        for height in (2, 4):
            run(pipe, height=height, num_inference_steps=5)
    assert (len(graphs), handle.report.full_steps) == (2, [0, 1, 3])


def test_calibration_forks_the_generators_of_the_accelerator_at_hand(pipe, monkeypatch):
    forks = []
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 1)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("xpu"))
    monkeypatch.setattr(torch.random, "fork_rng", lambda **arguments: nullcontext(forks.append(arguments)))
    calibrate(pipe, calls(count=1), full_steps=5, max_passes=17)
    assert forks == [{"devices": range(1), "device_type": "xpu"}] * 2
