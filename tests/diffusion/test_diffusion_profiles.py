"""The profile's file in each format, and the check of the model that it is used with."""

import itertools
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from stored_cases import CALLS, EXPLICIT_OPTIONS, latents, latents_file, profile_file
from tiny_pipelines import calls, flux2, run, sd3

from karc_diffusers import KARCCallback, Profile, _gram, calibrate, enable_karc
from karc_diffusers.testing import tiny_flux_pipeline

FIXTURE = profile_file(1)


def assert_stored(actual, version, name):
    expected = torch.tensor(json.loads(latents_file(version).read_text())[name])
    torch.testing.assert_close(actual.flatten(), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_profile_opens_whole_and_gives_the_images_it_gave(pipe, version):
    for name, call in CALLS.items():
        assert_stored(latents(pipe, call, {"profile": profile_file(version)}), version, name)
    Profile.load(profile_file(version)).save("again.json")
    assert json.loads(Path("again.json").read_text()) == json.loads(profile_file(version).read_text())


def test_explicit_options_give_the_images_they_gave(pipe):
    for name, options in EXPLICIT_OPTIONS.items():
        assert_stored(latents(pipe, {}, options), 1, name)


def test_a_saved_profile_gives_the_same_images(pipe, profile):
    profile.save("profile.json")
    for steps in (12, 17):
        with enable_karc(pipe, profile=profile):
            expected = run(pipe, num_inference_steps=steps)
        callback = KARCCallback(pipe, profile="profile.json")
        assert torch.equal(run(pipe, num_inference_steps=steps, callback_on_step_end=callback), expected)


@pytest.mark.parametrize("offloaded", ["calibrated", "used"])
def test_weights_on_disk_are_not_taken_for_a_fingerprint(pipe, profile, offloaded, tmp_path):
    on_disk = tiny_flux_pipeline()
    on_disk.transformer.enable_group_offload(
        torch.device("cpu"), num_blocks_per_group=1, offload_to_disk_path=str(tmp_path)
    )
    # Uninitialised memory can hold anything, the old weights included.
    on_disk.transformer.proj_out.bias.data.fill_(1e9)
    if offloaded == "calibrated":
        profile, on_disk = calibrate(on_disk, calls(count=1), full_steps=5, max_passes=17), pipe
    with warnings.catch_warnings(action="error"):
        handle = enable_karc(on_disk, profile=profile)
    with handle:
        run(on_disk)
    assert handle.report.full_steps == profile.full_steps


def test_a_model_without_an_output_bias_has_a_fingerprint_too():
    pipe, base = flux2()
    profile = calibrate(pipe, calls(base, count=1), full_steps=5, max_passes=17)
    for weight in pipe.transformer.parameters():
        weight.data *= 1.5
    with pytest.warns(UserWarning, match="other weights"):
        enable_karc(pipe, profile=profile)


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
        ({"format_version": 3}, "version 3.*Upgrade"),
        ({"format": "other"}, "not a KARC diffusion profile"),
        ({"gram": [1.0]}, "do not fit together"),
        ({"gram": [-1.0] * 78}, "not positive definite"),
        ({"full_steps": [0, 99]}, "stay below 12"),
        ({"model": {}}, "'class' is missing"),
        ({"ridge": None}, "damaged"),
        ({"format_version": 2}, "do not fit together"),
    ],
)
def test_a_newer_or_damaged_profile_is_refused(change, message):
    Path("changed.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        Profile.load("changed.json")


@pytest.mark.parametrize("seed", range(3))
def test_version_1s_search_finds_the_schedule_that_trying_all_finds(seed):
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


@pytest.mark.parametrize("key", ["scheduler", "times", "response", "weights", "caution", "passes"])
@pytest.mark.parametrize("value", [None, [1.0], {}, "text", float("nan")])
def test_a_damaged_part_of_version_2_is_refused(key, value):
    Path("changed.json").write_text(json.dumps(json.loads(profile_file(2).read_text()) | {key: value}))
    with pytest.raises(ValueError, match="truncated or damaged"):
        Profile.load("changed.json")
