"""`karc generate`, `karc calibrate` and `karc bench diffusion` on a saved pipeline."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
import wandb
from PIL import Image
from skimage import metrics
from tiny_pipelines import run

from karc_bench.diffusion.run import _budgets
from karc_bench.diffusion.scores import load_lpips, score
from karc_diffusers import Profile, enable_karc
from karc_diffusers.testing import tiny_flux_pipeline
from karc_lightning.cli.main import main

SAMPLING = ["--height", "16", "--width", "16", "--max-sequence-length", "8", "--steps", "12"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pipeline")
    tiny_flux_pipeline().save_pretrained(folder)
    return str(folder)


@pytest.fixture(autouse=True)
def no_cached_alexnet(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))


def picture(pipe):
    return np.asarray(run(pipe, height=16, width=16, output_type="pil")[0])


def test_generate_gives_the_image_of_the_library(model, pipe, capsys):
    command = ["generate", model, "--prompt", "a red cat", *SAMPLING]
    main([*command, "--no-karc", "--output", "full.png"])
    main([*command, "--basis", "bspline", "--alpha", "3", "--offload", "--output", "fast.png"])
    assert "fast.png: 7 of 12 steps in full" in capsys.readouterr().out
    np.testing.assert_array_equal(Image.open("full.png"), picture(pipe))
    with enable_karc(pipe, basis="bspline", alpha=3):
        np.testing.assert_array_equal(Image.open("fast.png"), picture(pipe))


@pytest.mark.parametrize(("flag", "counts"), [("--passes", ["12", "4"]), ("--full-steps", ["4", "4"])])
def test_generate_takes_a_number_of_passes(model, capsys, flag, counts):
    main(["generate", model, "--prompt", "a cat", "--prompt", "a dog", *SAMPLING, flag, "4"])
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()] == counts


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_calibrate_then_generate_from_a_prompt_file(model, capsys, encoding):
    Path("prompts.txt").write_bytes("a cat\r\n\r\n../a dög\r\n".encode(encoding))
    arguments = [model, "--prompt-file", "prompts.txt", *SAMPLING]
    main(["calibrate", *arguments, "--full-steps", "4"])
    assert len(Profile.load("profile.json").full_steps) == 4
    for _ in range(2):
        main(["generate", *arguments, "--profile", "profile.json"])
    assert capsys.readouterr().out.count("4 of 12 steps in full") == 4
    names = {path.name for path in Path("images").iterdir()}
    assert names == {"0000-a-cat.png", "0000-a-cat.2.png", "0001-a-dög.png", "0001-a-dög.2.png"}
    assert Image.open("images/0001-a-dög.png").info == {"prompt": "../a dög", "seed": "1"}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("generate . --prompt a", "no model_index.json"),
        ("generate nowhere --prompt a", "Cannot load nowhere"),
        ("generate nowhere --prompt a --blend 2", "from 0 to 1"),
        ("generate nowhere --prompt a --prompt b --output one.png", "need a folder"),
        ("generate nowhere --prompt a --device gpu", "Unknown --device"),
        ("generate nowhere --prompt a --steps 0", "--steps must be"),
        ("generate nowhere --prompt-file empty.txt", "holds no prompt"),
        ("generate nowhere --prompt a --passes 50", "below --steps"),
        ("calibrate nowhere --prompt a --steps 10", "below --steps"),
        ("calibrate nowhere --prompt a --max-passes 63", "at least 64"),
        ("bench diffusion nowhere --prompt a --full-steps 0", "--full-steps must be"),
        ("bench diffusion nowhere --prompt a --calibration-file a.txt", "both scored and used to calibrate"),
        ("bench diffusion nowhere --prompt b --alexnet a.txt", "not a readable file of weights"),
    ],
)
def test_bad_input_gets_one_clear_message(command, message, capsys):
    Path("empty.txt").write_text("\n")
    Path("a.txt").write_text("a")
    with pytest.raises(SystemExit):
        main(command.split())
    assert message in capsys.readouterr().err


def test_the_benchmark(model, pipe, capsys):
    Path("tuning.txt").write_text("a blue dog")
    arguments = [model, "--prompt", "a red cat", "--calibration-file", "tuning.txt", *SAMPLING]
    main(["bench", "diffusion", *arguments, "--alpha", "3", "--output", "out", "--wandb"])
    wandb.teardown()
    printed = capsys.readouterr()
    assert "LPIPS is left out" in printed.err
    assert "SSIM" in printed.out and "LPIPS" not in printed.out
    rows = {row["method"]: row for row in json.loads(Path("out/results.json").read_text())["rows"]}
    assert {"Spectrum", "KARC Fourier", "KARC B-spline", "KARC passes", "TaylorSeer", "FirstBlock"} < set(rows)
    assert all(row["full_steps"] == pytest.approx(7, abs=1) for row in rows.values())
    full = picture(pipe)
    with enable_karc(pipe, basis="chebyshev", blend=0, alpha=3):
        assert rows["Spectrum"]["psnr"] == pytest.approx(metrics.peak_signal_noise_ratio(full, picture(pipe)), abs=1e-3)
    assert Image.open("out/contact_sheet_alpha_3.png").width > 1000
    (table,) = Path("out/wandb").glob("offline-run-*/files/media/table/**/*.json")
    assert len(json.loads(table.read_text())["data"]) == len(rows)


def test_the_benchmark_tunes_a_schedule_to_a_budget_and_states_the_cost(model, pipe, capsys):
    Path("tuning.txt").write_text("a blue dog")
    arguments = [model, "--prompt", "a red cat", "--calibration-file", "tuning.txt", *SAMPLING, "--output", "out"]
    main(["bench", "diffusion", *arguments, "--full-steps", "4", "--methods", "plain", "default", "calibrated"])
    plain, default, calibrated = json.loads(Path("out/results.json").read_text())["rows"]
    assert plain["full_steps"] == default["full_steps"] == calibrated["full_steps"] == 4
    assert calibrated["calibration_passes"] == 4 * 12
    assert "48 passes" in capsys.readouterr().out
    full, fewer = (run(pipe, height=16, width=16, output_type="np", num_inference_steps=n) for n in (12, 4))
    assert plain["unrounded_psnr"] == pytest.approx(metrics.peak_signal_noise_ratio(full, fewer), abs=1e-3)


def test_the_default_budgets():
    assert [budget.full_steps for budget in _budgets(50, [], [])] == [14, 10, 7, 5]


def test_ssim_is_close_to_scikit_image():
    from sklearn.datasets import load_sample_image

    reference = load_sample_image("china.jpg")[:200, :200]
    image = reference // 32 * 32
    expected = metrics.structural_similarity(
        image, reference, channel_axis=2, gaussian_weights=True, use_sample_covariance=False
    )
    # torchmetrics includes the border, which scikit-image crops.
    assert score(image, reference, None)["ssim"] == pytest.approx(expected, abs=0.005)


def test_lpips_uses_the_given_weights():
    with torch.device("meta"):
        shapes = torchvision.models.alexnet().features.state_dict()
    state = {f"features.{name}": torch.full(value.shape, 0.01) for name, value in shapes.items()}
    torch.save(state, "alexnet.pth")
    assert all((weight == 0.01).all() for weight in load_lpips(Path("alexnet.pth")).net.parameters())
    del state["features.10.bias"]
    torch.save(state, "alexnet.pth")
    with pytest.raises(ValueError, match="not the state dict"):
        load_lpips(Path("alexnet.pth"))


def test_the_example(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["flux_callback.py"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "flux_callback.py"))
    assert "karc.png: 10 of 50 steps in full" in capsys.readouterr().out
    assert Image.open("karc.png").size == Image.open("full.png").size == (16, 16)
