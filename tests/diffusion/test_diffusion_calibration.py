"""Calibration against direct solves on the hidden states, and the profile's file."""

import itertools
import json
import warnings
from pathlib import Path

import diffusers
import numpy as np
import pytest
import torch
from tiny_pipelines import FLUX_CALL, FULL, STEPS, noise, run, run_reference, sd3, sibling, wan

from karc_diffusers import KARCCallback, Profile, _gram, calibrate, enable_karc
from karc_diffusers.testing import tiny_flux_pipeline

FIXTURE = Path(__file__).parents[1] / "fixtures" / "diffusion_profile_v1.json"


def calls(base=FLUX_CALL, count=2, **call):
    call = {"num_inference_steps": STEPS, **base, **call}
    return [call | {"generator": torch.Generator().manual_seed(seed)} for seed in range(1, count + 1)]


@pytest.fixture(scope="module")
def profile():
    return calibrate(tiny_flux_pipeline(), calls(), full_steps=5)


def test_forecasts_are_the_ridge_solution_on_the_calibration_states(pipe):
    states = []
    with pipe.transformer.norm_out.register_forward_pre_hook(lambda _, args: states.append(args[0].flatten())):
        profile = calibrate(pipe, calls(), full_steps=5, ridge=1e-4)
    columns = torch.stack(states).double().reshape(2, STEPS, -1).transpose(1, 2).flatten(0, 1).numpy()
    penalty = np.sqrt(1e-4 * (columns**2).sum(axis=0).mean())

    def forecast(known, history, step, steps):
        system = np.vstack([columns[:, known], penalty * np.eye(len(known))])
        weights = np.linalg.lstsq(system, np.append(columns[:, step], np.zeros(len(known))))[0]
        return sum(weight * state for weight, state in zip(weights.tolist(), history, strict=True))

    expected = run_reference(pipe, full=profile.full_steps, forecast=forecast, min_history=1)
    with enable_karc(pipe, profile=profile) as handle:
        torch.testing.assert_close(run(pipe), expected, rtol=1e-4, atol=1e-4)
    assert handle.report.full_steps == profile.full_steps
    assert len(profile.full_steps) == 5


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_schedule_that_trying_all_finds(seed):
    random = np.random.default_rng(seed)
    states = (random.normal(size=(11, 40)) * random.uniform(0.1, 1, (11, 1))).cumsum(axis=0).cumsum(axis=0)
    sigmas = np.sort(random.uniform(size=12))[::-1]

    def cost(schedule):
        total = 0
        for step in set(range(11)).difference(schedule):
            known = states[[earlier for earlier in schedule if earlier < step]].T
            total += (sigmas[step] - sigmas[step + 1]) * np.sqrt(np.linalg.lstsq(known, states[step])[1][0])
        return total

    best = min(([0, *rest] for rest in itertools.combinations(range(1, 11), 3)), key=cost)
    assert _gram.schedule_cost(states @ states.T, -np.diff(sigmas), best, 1e-12) == pytest.approx(cost(best))
    assert _gram.best_schedule(states @ states.T, sigmas, 4, 1e-12) == best


def test_resampling_gives_the_gram_matrix_of_a_smooth_path():
    def gram(sigmas):
        states = np.sin(np.outer(sigmas[:-1], [1, 2, 3]) + 1)
        return states @ states.T

    old, new = np.linspace(1, 0, 31), np.linspace(0.8, 0, 18) ** 0.7
    np.testing.assert_allclose(_gram.resample(gram(old), old, new), gram(new), atol=1e-3)


@pytest.mark.parametrize(("steps", "full"), [(4, 4), (9, 5), (20, 5)])
def test_a_profile_adapts_to_other_step_counts(pipe, profile, steps, full):
    with enable_karc(pipe, profile=profile) as handle:
        assert run(pipe, num_inference_steps=steps).isfinite().all()
    assert (handle.report.steps, len(handle.report.full_steps)) == (steps, full)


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


def test_another_model_is_refused_or_warned_of(profile):
    with pytest.raises(ValueError, match="num_layers=1, not 2"):
        enable_karc(tiny_flux_pipeline(depth=2), profile=profile)
    with pytest.raises(ValueError, match="FluxTransformer2DModel, not SD3"):
        enable_karc(sd3()[0], profile=profile)
    with pytest.warns(UserWarning, match="other weights"):
        enable_karc(tiny_flux_pipeline(seed=1), profile=profile)
    same_weights = tiny_flux_pipeline().to(torch.bfloat16)
    with warnings.catch_warnings(action="error"):
        enable_karc(same_weights, profile=profile)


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
    assert set(profile.full_steps) <= set(handle.report.full_steps) < set(range(STEPS))


def test_calibration_suspends_a_handle(pipe, profile):
    with enable_karc(pipe) as handle:
        np.testing.assert_array_equal(calibrate(pipe, calls(), full_steps=5)._gram, profile._gram)
        run(pipe)
    assert handle.report.full_steps == FULL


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


def test_a_saved_profile_gives_the_same_images(pipe, profile):
    profile.save("profile.json")
    with enable_karc(pipe, profile=profile):
        expected = run(pipe)
    assert torch.equal(run(pipe, callback_on_step_end=KARCCallback(pipe, profile="profile.json")), expected)


def test_the_stored_profile_still_works(pipe, profile):
    with enable_karc(pipe, profile=profile):
        expected = run(pipe)
    with enable_karc(pipe, profile=FIXTURE):
        torch.testing.assert_close(run(pipe), expected, rtol=1e-3, atol=1e-3)


def test_an_interrupted_save_keeps_the_old_file(profile, monkeypatch):
    profile.save("profile.json")

    def write_half(path, text, **_):
        path.write_bytes(text[:100].encode())
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, "write_text", write_half)
    with pytest.raises(KeyboardInterrupt):
        profile.save("profile.json")
    assert Profile.load("profile.json").full_steps == profile.full_steps
    assert list(Path().iterdir()) == [Path("profile.json")]


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.99])
def test_a_truncated_profile_is_named(kept):
    content = FIXTURE.read_bytes()
    Path("cut.json").write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match=r"cut\.json is truncated"):
        Profile.load("cut.json")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "version 2.*Upgrade"),
        ({"format": "other"}, "not a KARC diffusion profile"),
        ({"gram": [1.0]}, "do not fit together"),
        ({"gram": [-1.0] * 78}, "not positive definite"),
        ({"full_steps": [0, 99]}, "stay below 12"),
        ({"model": {}}, "'class' is missing"),
        ({"ridge": None}, "damaged"),
    ],
)
def test_a_newer_or_damaged_profile_is_refused(change, message):
    Path("changed.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        Profile.load("changed.json")
