"""Every model on the device that KARC_TEST_DEVICE names, against the same model on the CPU."""

import copy
import gc
import os
import sys
from pathlib import Path

import memory_cases
import numpy as np
import pytest
import torch
from lightning import Trainer

from karc_datamodules import TrajectoryDataModule
from karc_lightning import FNO2D, FNO3D, KARC, KARCFNO, forecast, load_model, tune
from karc_lightning.diagnostics import calibrate_intervals
from karc_lightning.models.baselines import ESN, NGRC, ParallelESN, RandomFeatures, VolterraRC

fake = sys.modules.get("simulated_device")
DEVICE = fake.DEVICE if fake else torch.device(os.environ["KARC_TEST_DEVICE"])
simulated = pytest.mark.skipif(fake is None, reason="Only the simulated device counts.")

TIMES, POINTS = np.arange(90.0)[:, None], np.arange(12) * np.pi / 6
WAVES = np.sin(0.4 * TIMES + [0, 1]) + 0.01 * np.random.default_rng(0).normal(size=(90, 2))
LINE = np.sin(POINTS + 0.2 * TIMES) * 0.99**TIMES
PLANE = np.sin(POINTS[::2, None] + POINTS + 0.2 * TIMES[:24, :, None]) + 0.5 * np.cos(
    POINTS - 0.1 * TIMES[:24, :, None]
)
ROUGH = PLANE + 0.1 * np.random.default_rng(0).normal(size=PLANE.shape)  # So that every weight is determined.
PUSH = np.cos(1.3 * TIMES)
RATE = {"substeps": 2, "max_solves": 2}
HIDDEN = {"states": 2, "max_solves": 1, "refine_steps": 6, "validation_steps": 3}
TIED = RATE | {"readout": "periodic", "derivatives": 2}
CLOSED_FORM = {
    "fourier": (lambda: KARC(n_basis=2, ridge=1e-3, clip=True, conserve=True, noise=1e-3), WAVES),
    "chosen ridge": (lambda: KARC("chebyshev", 2, validation_steps=3, symmetries=["sign"]), WAVES),
    "stages": (lambda: KARC("bspline", 4, 2, 1, 1e-3, stages=2, combinations=[[1, -1]], solver="primal"), WAVES),
    "dual": (lambda: KARC("chebyshev", 2, 2, 2, 1e-3, solver="dual"), WAVES),
    "rank": (lambda: KARC("monomial", 1, 2, 1, 1e-3, rank=2), LINE),
    "components": (lambda: KARC("monomial", 1, 2, 1, 1e-3, components=2), LINE),
    "periodic": (lambda: KARC("monomial", 1, 2, 2, 1e-3, readout="periodic"), LINE),
    "stencil": (lambda: KARC("monomial", 1, 2, 1, 1e-3, readout="stencil"), LINE),
    "tied rate": (lambda: KARC("monomial", 1, 1, 2, 1e-3, **TIED), LINE),
    "gradients": (lambda: KARC("monomial", 1, 1, 2, 1e-3, gradients=True, **TIED), LINE),
    "free rate": (lambda: KARC("monomial", 1, 1, 2, 1e-3, readout="periodic", velocity=True, **RATE), ROUGH),
    "stencil rate": (lambda: KARC("monomial", 1, 1, 1, 1e-3, readout="stencil", stencil_radius=1, **RATE), LINE),
    "refined": (lambda: KARC("monomial", 1, 1, 2, 1e-3, refine_steps=4, validation_steps=3, **RATE), WAVES),
    "filtered": (lambda: KARC("monomial", 1, 1, 1, 1e-3, filtered=True, validation_steps=3), WAVES),
    "driven learnt": (
        lambda: KARC("chebyshev", 3, 1, 1, 1e-3, combinations=1, input_delays=2, differences=True),
        WAVES,
    ),
    "driven hidden": (lambda: KARC("sigmoid", 2, combinations=1, **HIDDEN), WAVES),
    "decay": (lambda: KARC("monomial", 1, 2, 2, 1e-3, **HIDDEN), WAVES),
    "driven modulated": (lambda: KARC("monomial", 1, 2, 1, 1e-3, modulated=1), WAVES),
    "esn": (lambda: ESN(20, washout=4, ridge=1e-3, squares=True, leak_rate=0.7), WAVES),
    "parallel esn": (lambda: ParallelESN(20, reservoirs=3, overlap=1, washout=4, ridge=1e-3), LINE),
    "ngrc": (lambda: NGRC(ridge=1e-3), WAVES),
    "random features": (lambda: RandomFeatures(20, ridge=1e-3), WAVES),
    "volterra": (lambda: VolterraRC(washout=4, ridge=1e-3), WAVES),
}
TINY = {"modes": 2, "width": 4, "layers": 1}
TRAINED = {
    "fno2d": lambda: FNO2D(history=2, **TINY),
    "fno3d": lambda: FNO3D(history=2, horizon=2, time_modes=2, **TINY),
    "hybrid": lambda: KARCFNO(coarse_size=8, velocity=True, karc={"stages": 1, "ridge": 1e-3}, **TINY),
    "hybrid with a rate": lambda: KARCFNO(coarse_size=8, substeps=1, karc={"max_solves": 1}, **TINY),
}


def trainer(**options):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return fake.trainer(**options) if fake else Trainer(accelerator=DEVICE.type, devices=1, **quiet | options)


def waits_in_later_steps(run):
    counts = []
    for steps in (1, 2, 6):
        fake.COUNTS.clear()
        run(steps)
        counts.append(copy.copy(fake.COUNTS))
    return counts[2] - counts[1]


@pytest.mark.parametrize("name", CLOSED_FORM)
def test_a_closed_form_model_agrees_with_the_cpus_and_never_waits_within_a_rollout(name):
    (make, data), known = CLOSED_FORM[name], PUSH if name.startswith("driven") else None

    def ahead(model, steps):
        return model.forecast(data[:16], steps, inputs=None if known is None else known[: 16 + steps])

    model = make()
    trainer().fit(model, TrajectoryDataModule(data, **{} if known is None else {"inputs": known}))
    model.to(DEVICE).save("model.ckpt")
    assert model._method.device.type == DEVICE.type
    torch.testing.assert_close(ahead(model, 4), ahead(make().fit(data, inputs=known), 4), atol=1e-4, rtol=0)
    torch.testing.assert_close(ahead(model, 4), ahead(load_model("model.ckpt"), 4), atol=1e-8, rtol=0)
    assert not (fake and waits_in_later_steps(lambda steps: ahead(model, steps)))


def test_the_smoother_and_the_intervals_agree_with_the_cpus():
    here = CLOSED_FORM["filtered"][0]().fit(WAVES)
    there, holed = copy.deepcopy(here).to(DEVICE), np.where(TIMES % 7 == 3, np.nan, WAVES)
    torch.testing.assert_close(there.smooth(holed), here.smooth(holed))
    widths = (calibrate_intervals(model, WAVES, 3).half_widths for model in (there, here))
    torch.testing.assert_close(*widths)


@pytest.mark.parametrize("name", TRAINED)
def test_an_fno_trains_and_never_waits_within_a_rollout(name):
    model = TRAINED[name]()
    trainer(max_steps=2).fit(model, TrajectoryDataModule(PLANE, PLANE[:8], horizon=2, n_starts=1))
    on_cpu = model.cpu().forecast(PLANE[:4], 3)
    torch.testing.assert_close(model.to(DEVICE).forecast(PLANE[:4], 3), on_cpu, atol=1e-3, rtol=0)
    assert not (fake and waits_in_later_steps(lambda steps: model.forecast(PLANE[:4], steps)))


@simulated
@pytest.mark.parametrize("name", TRAINED)
def test_an_fno_does_without_float64_as_apple_gpus_must(name, monkeypatch):
    monkeypatch.setattr("karc_lightning._devices.WITHOUT_FLOAT64", {DEVICE.type})
    with fake.like_mps():
        model = TRAINED[name]()
        trainer(max_steps=2).fit(model, TrajectoryDataModule(PLANE, PLANE[:8], horizon=2, n_starts=1))
        future = model.to(DEVICE).forecast(torch.tensor(PLANE[:4]).float().to(DEVICE), 3)
    torch.testing.assert_close(future, model.cpu().forecast(PLANE[:4], 3), atol=1e-3, rtol=0)


def test_tune_takes_a_device_or_follows_its_tensors_whatever_the_validation_data_is():
    options = {"max_trials": 3, "horizon": 4, "budget_seconds": 600}
    expected = tune(WAVES[:60], WAVES[60:], **options).forecast(WAVES, 4)
    for model in (
        tune(torch.tensor(WAVES[:60]).to(DEVICE), WAVES[60:], **options),
        tune(WAVES[:60], WAVES[60:], device=DEVICE, **options),
    ):
        assert model.device.type == DEVICE.type
        torch.testing.assert_close(model.forecast(WAVES, 4), expected, atol=1e-6, rtol=0)


def test_forecast_takes_a_device():
    there, here = (forecast(WAVES, 4, max_trials=1, budget_seconds=600, device=device) for device in (DEVICE, None))
    assert there.model.device.type == DEVICE.type
    np.testing.assert_allclose([there.values, there.upper], [here.values, here.upper], atol=1e-6)


@pytest.mark.parametrize("name", memory_cases.CASES)
def test_the_planned_memory_holds_the_peak_and_is_within_twice_it(name):
    make, shape = memory_cases.CASES[name]
    gc.collect()
    if fake:
        before = fake.MEMORY["peak"] = fake.MEMORY["now"]
    else:
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
    model = make().to(DEVICE).fit(memory_cases.frames(shape))
    peak = (fake.MEMORY["peak"] if fake else torch.cuda.max_memory_allocated()) - before
    assert peak <= memory_cases.planned(model) <= 2 * peak


def test_the_plugin_gives_the_cpus_latents():
    sys.path.insert(0, str(Path(__file__).parents[1] / "diffusion"))
    from tiny_pipelines import calls, run

    from karc_diffusers import calibrate, enable_karc
    from karc_diffusers.testing import tiny_flux_pipeline

    latents = []
    for pipe in (tiny_flux_pipeline(), tiny_flux_pipeline().to(DEVICE)):
        for options in ({}, {"profile": calibrate(pipe, calls(), full_steps=5)}):
            with enable_karc(pipe, **options):
                latents.append(run(pipe).cpu())
    torch.testing.assert_close(latents[:2], latents[2:], atol=1e-3, rtol=0)
