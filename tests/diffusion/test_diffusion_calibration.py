"""Calibration against direct solves on real runs, its budget, and a profile on calls unlike its own."""

import copy
import itertools

import diffusers
import numpy as np
import pytest
import torch
from tiny_pipelines import FLUX_CALL, SPREAD, STEPS, block_calls, calls, distance, noise, run, sd3, sdxl, sibling, wan

from karc_diffusers import KARCCallback, _jumps, _schedule, calibrate, enable_karc
from karc_diffusers._scheduler import Course

FLOW = {"prediction_type": "flow_prediction", "use_flow_sigmas": True}
SCHEDULERS = {
    "flow": lambda: diffusers.FlowMatchEulerDiscreteScheduler(shift=3.0),
    "stochastic flow": lambda: diffusers.FlowMatchEulerDiscreteScheduler(stochastic_sampling=True),
    "UniPC": lambda: diffusers.UniPCMultistepScheduler(**FLOW),
    "DPM++": lambda: diffusers.DPMSolverMultistepScheduler(solver_order=3),
    "Euler": diffusers.EulerDiscreteScheduler,
    "ancestral": diffusers.EulerAncestralDiscreteScheduler,
    "DDIM": lambda: diffusers.DDIMScheduler(clip_sample=False),
    "PNDM": lambda: diffusers.PNDMScheduler(skip_prk_steps=True),
}


def ridge_fit(known, target, ridge):
    """The combination of the rows of `known` nearest to `target`, by least squares on an augmented system."""
    penalty = np.diag(np.sqrt(ridge) * np.linalg.norm(known, axis=1))
    return np.linalg.lstsq(np.vstack([known.T, penalty]), np.append(target, np.zeros(len(known))))[0] @ known


def drive(scheduler, first, outputs):
    """The latents that a copy of `scheduler` passes through when it is given `outputs`."""
    scheduler, latents = copy.deepcopy(scheduler), [torch.tensor(first).float().view(1, 1, 1, -1)]
    torch.manual_seed(0)
    for output, time in zip(outputs, scheduler.timesteps, strict=True):
        latents.append(scheduler.step(torch.tensor(output).float().view(1, 1, 1, -1), time, latents[-1]).prev_sample)
    return torch.stack(latents).flatten(1).double().numpy()


def course_of(scheduler):
    arguments = {"model_output": noise(1, 1, 1, 1), "timestep": scheduler.timesteps[0], "sample": noise(1, 1, 1, 1)}
    stepped = copy.deepcopy(scheduler)
    stepped.step(**arguments)
    return Course(scheduler, stepped, arguments)


@pytest.mark.parametrize("name", SCHEDULERS)
def test_any_scheduler_makes_the_jumps_of_a_direct_solve(name):
    scheduler, random, schedule = SCHEDULERS[name](), np.random.default_rng(0), [0, 3, 4, 8, 11]
    scheduler.set_timesteps(STEPS)
    steps = len(scheduler.timesteps)
    path = random.normal(size=(1 + steps, 40)).cumsum(axis=0)
    known = path[[0, 1, 4, 5, 9, 12]] + 0.1 * random.normal(size=(6, 40))
    weights = _jumps.step_weights(known, path, course_of(scheduler).response(), schedule, 1e-4)
    idle, full, ours = (drive(scheduler, path[0], given) for given in (0 * path[1:], path[1:], weights @ known))
    for count, end in enumerate([*schedule[1:], steps], 2):
        expected = idle[end] + ridge_fit(known[:count], full[end] - idle[end], 1e-4)
        np.testing.assert_allclose(ours[end], expected, atol=5e-4 * np.abs(full[end]).max())


def test_the_estimate_of_a_schedule_and_the_search_match_trying_all():
    random, sigmas = np.random.default_rng(0), np.linspace(1, 0, 11) ** 0.5
    path = random.normal(size=(11, 40)).cumsum(axis=0).cumsum(axis=0)
    moved = np.vstack([np.zeros(40), (np.diff(sigmas)[:, None] * path[1:]).cumsum(axis=0)])

    def cost(schedule):
        rows, ends = path[[0, *np.add(schedule, 1)]], [*schedule[1:], 10]
        errors = [np.sum((ridge_fit(rows[:n], moved[end], 0) - moved[end]) ** 2) for n, end in enumerate(ends, 2)]
        return errors[-1] + 0.1 * sum(errors[:-1])

    schedules = [[0, *rest] for rest in itertools.combinations(range(1, 10), 3)]
    costs = _jumps.schedule_costs(path @ path.T, np.tril(np.tile([1, *np.diff(sigmas)], (11, 1))), 1e-12, 0.1)
    np.testing.assert_allclose(costs(schedules), list(map(cost, schedules)), rtol=1e-4)
    assert _schedule.search(costs, 10, 4, 1) == min(schedules, key=cost)


def test_calibration_reaches_the_error_of_a_fit_made_step_by_step(pipe):
    """The reference calls the transformer itself, and fits each jump before it makes the next call."""
    pipe.transformer.x_embedder.weight.data *= 4  # So that the output depends strongly on the latent.
    call, inputs = {"latents": noise(1, 16, 16)}, []
    with pipe.transformer.register_forward_pre_hook(lambda _, __, kwargs: inputs.append(kwargs), with_kwargs=True):
        final = run(pipe, **call)
    targets = torch.stack([*(one["hidden_states"] for one in inputs), final]).flatten(1).double().numpy()
    profile = calibrate(pipe, [FLUX_CALL | call | {"num_inference_steps": STEPS}], full_steps=4, max_passes=100)

    def final_error(closed):
        known, latent = [targets[0]], targets[0]
        fitted = [targets[0]]
        for start, end in itertools.pairwise([*profile.full_steps, STEPS]):
            for rows, at in ((known, latent), (fitted, targets[start])):
                output = pipe.transformer(**inputs[start] | {"hidden_states": torch.tensor(at).float().view(1, 16, 16)})
                rows.append(output[0].detach().flatten().double().numpy())
            weights = np.linalg.lstsq(np.transpose(known if closed else fitted), targets[end])[0]
            latent = weights @ known
        return np.linalg.norm(latent - targets[-1])

    with enable_karc(pipe, profile=profile) as handle:
        error = (run(pipe, **call) - final).norm().item()
    assert handle.report.full_steps == profile.full_steps
    assert error == pytest.approx(final_error(closed=True), rel=0.005)
    assert error < 0.99 * final_error(closed=False)


@pytest.mark.parametrize(("max_passes", "limit"), [(34, 34), (60, 60), (None, 4 * 2 * STEPS)])
def test_the_passes_stay_within_the_budget_and_are_shown(pipe, capsys, max_passes, limit):
    with block_calls(pipe.transformer.transformer_blocks[0]) as passes:
        profile = calibrate(pipe, calls(), full_steps=5, max_passes=max_passes)
    assert limit - 2 * 5 < len(passes) <= limit
    assert f"calibrated in {len(passes)} passes" in repr(profile)
    assert f"{len(passes)}/{len(passes)} [" in capsys.readouterr().err


def test_too_few_passes_are_refused_after_one(pipe):
    with block_calls(pipe.transformer.transformer_blocks[0]) as passes, pytest.raises(ValueError, match="take 34"):
        calibrate(pipe, calls(), full_steps=5, max_passes=33)
    assert len(passes) == 1


@pytest.mark.parametrize(("budget", "warmup"), [(1, 1), (3, 3), (STEPS - 1, 1)])
def test_budgets_that_leave_little_to_search(pipe, budget, warmup):
    profile = calibrate(pipe, calls(count=1), full_steps=budget, warmup=warmup)
    assert len(profile.full_steps) == budget
    assert distance(pipe, profile) < 0.2


@pytest.mark.parametrize("generator", [None, torch.Generator(), [torch.Generator()]])
def test_calls_are_repeated_with_the_same_noise(pipe, generator):
    seen = set()

    def note(_, args, kwargs):
        if pipe.scheduler.step_index is None:
            seen.add(kwargs["hidden_states"].sum().item())

    with pipe.transformer.register_forward_pre_hook(note, with_kwargs=True):
        call = FLUX_CALL | {"num_inference_steps": 6, "generator": generator}
        calibrate(pipe, [call, call], full_steps=3, max_passes=24)
    assert len(seen) == 2


def test_a_call_that_cannot_be_repeated_is_refused(pipe):
    def change(pipe, step, timestep, tensors):
        start.copy_(noise(1, 16, 16, seed=step))
        return tensors

    start = noise(1, 16, 16)
    with pytest.raises(ValueError, match="other noise"):
        calibrate(pipe, calls(count=1, latents=start, callback_on_step_end=change), full_steps=3)


@pytest.mark.parametrize("error", [KeyboardInterrupt, None])
def test_an_interrupted_calibration_leaves_the_pipeline_as_it_was(pipe, error):
    steps = itertools.count()

    def stop(pipe, step, timestep, tensors):
        if next(steps) == STEPS + 1:
            pipe._interrupt = True
            if error:
                raise error
        return tensors

    pipe.set_progress_bar_config(disable=True, desc="mine")
    with pytest.raises(error or ValueError, match=None if error else "did not run all its steps"):
        calibrate(pipe, calls(count=1, callback_on_step_end=stop), full_steps=3)
    assert "forward" not in vars(pipe.transformer) and not pipe.transformer._forward_pre_hooks
    assert "step" not in vars(pipe.scheduler)
    assert pipe._progress_bar_config == {"disable": True, "desc": "mine"}


def test_a_vanishing_ridge_gives_a_profile_that_opens(pipe):
    # Sixteen values and 21 rows: the Gram matrix is singular.
    calibrate(pipe, calls(count=1, height=2, width=2, num_inference_steps=20), full_steps=3, ridge=1e-30).save("p.json")
    plain, fewer = (run(pipe, height=2, width=2, num_inference_steps=steps) for steps in (20, 3))
    assert distance(pipe, "p.json", height=2, width=2, num_inference_steps=20) < (fewer - plain).norm() / plain.norm()


def test_outputs_that_are_not_finite_are_refused(pipe):
    pipe.transformer.proj_out.bias.data[0] = torch.inf
    with pytest.raises(ValueError, match="not finite"):
        calibrate(pipe, calls(count=1), full_steps=3)


@pytest.mark.parametrize(("steps", "full"), [(4, 4), (9, 5), (20, 5)])
def test_a_profile_adapts_to_other_step_counts(pipe, profile, steps, full):
    with enable_karc(pipe, profile=profile) as handle:
        run(pipe, num_inference_steps=steps)
    assert (handle.report.steps, len(handle.report.full_steps)) == (steps, full)
    assert distance(pipe, profile, num_inference_steps=steps) < 2 * distance(pipe, profile)


@pytest.mark.parametrize("other", [diffusers.DPMSolverMultistepScheduler, diffusers.DDIMScheduler])
def test_a_profile_adapts_to_a_scheduler_with_another_scale(other):
    pipe, base = sdxl()
    profile = calibrate(pipe, calls(base), full_steps=6, max_passes=36)
    assert distance(sdxl(other)[0], profile, base) < 3 * distance(pipe, profile, base) < 0.2


def test_a_callback_takes_over_from_a_profile_that_refuses_the_call(pipe, profile):
    with enable_karc(pipe, profile=profile), KARCCallback(pipe, full_steps=[0]) as callback:
        run(pipe, num_inference_steps=201, callback_on_step_end=callback)
    assert callback.report.full_steps == [0]


def test_a_profile_adapts_to_a_part_of_its_range_but_not_beyond(pipe, profile):
    img2img = sibling(diffusers.FluxImg2ImgPipeline, pipe)
    call = {"image": noise(1, 3, 8, 8).sigmoid(), "strength": 0.4, "num_inference_steps": 20}
    with enable_karc(img2img, profile=profile) as handle:
        run(img2img, **call)
    assert (handle.report.steps, len(handle.report.full_steps)) == (8, 5)
    with enable_karc(pipe, profile=calibrate(img2img, calls(**call), full_steps=4)):
        with pytest.raises(ValueError, match="calibration saw only"):
            run(pipe)
        with pytest.raises(ValueError, match="up to 200 steps"):
            run(pipe, num_inference_steps=201)


def test_a_warmup_is_kept_through_saving_and_adapting(pipe):
    calibrate(pipe, calls(), full_steps=5, warmup=3).save("profile.json")
    with enable_karc(pipe, profile="profile.json") as handle:
        for steps in (STEPS, 20):
            run(pipe, num_inference_steps=steps)
            assert (handle.report.full_steps[:3], len(handle.report.full_steps)) == ([0, 1, 2], 5)


def test_calls_may_differ_in_their_steps(pipe):
    mixed = calibrate(pipe, [*calls(count=1), *calls(count=1, num_inference_steps=16)], full_steps=5)
    assert (mixed.steps, len(mixed.full_steps)) == (STEPS, 5)


@pytest.mark.parametrize(
    ("build", "call"),
    [(lambda: wan(two_experts=True), {}), (sd3, {"skip_guidance_layers": [1], "skip_layer_guidance_stop": 0.5})],
)
def test_branches_that_cover_part_of_a_run(build, call):
    pipe, base = build()
    profile = calibrate(pipe, calls(base, **call), full_steps=7)
    plain = run(pipe, base, **call)
    with enable_karc(pipe, profile=profile) as handle:
        assert (run(pipe, base, **call) - plain).norm() < 0.1 * plain.norm()
    # The skip-layer branch has half the batch, so it runs once to show the form of its output.
    assert set(handle.report.full_steps) == {*profile.full_steps, *([1] if call else [])}


def test_calibration_suspends_a_handle(pipe, profile):
    with enable_karc(pipe) as handle:
        np.testing.assert_array_equal(calibrate(pipe, calls(), full_steps=5)._gram, profile._gram)
        run(pipe)
    assert handle.report.full_steps == SPREAD


@pytest.mark.parametrize(
    ("arguments", "budget", "message"),
    [
        ([], 3, "list of pipeline arguments"),
        (["a cat"], 3, "list of pipeline arguments"),
        (calls(), 0, "at least 1"),
        (calls(), STEPS, "nothing to skip"),
        (calls(num_inference_steps=1), 1, "nothing to skip"),
    ],
)
def test_bad_calibrations_are_refused(pipe, arguments, budget, message):
    with pytest.raises(ValueError, match=message):
        calibrate(pipe, arguments, full_steps=budget)
    assert not pipe.transformer._forward_pre_hooks
