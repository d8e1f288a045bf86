from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Trainer
from measured_systems import driven, filter_then_bend_then_filter, lorenz, noisy
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from karc_datamodules import TrajectoryDataModule
from karc_lightning import KARC, load_model
from karc_lightning.bases import Basis
from karc_lightning.fitting import shooting

QUADRATIC = {"basis": "monomial", "n_basis": 1, "delays": 1, "order": 2}
CLEAN = lorenz()
SEEN = noisy(CLEAN, 0.1)
STARTS = np.arange(3200, 3800, 20)[:, None]
FIXTURES = Path(__file__).parents[1] / "fixtures" / "checkpoint_v2"


def trainer():
    return Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False)


def horizon(model, seen=SEEN):
    future = model.forecast(seen[STARTS + np.arange(-200, 0)], 200).numpy()
    errors = np.sqrt((((future - CLEAN[STARTS + np.arange(200)]) / CLEAN.std(0)) ** 2).mean(2))
    return np.median((errors < 0.3).cumprod(1).sum(1))


@pytest.fixture(scope="module")
def filtered():
    return KARC(**QUADRATIC, substeps=1, refine_steps=100, filtered=True).fit(
        pd.DataFrame(SEEN[:3000], columns=[*"xyz"])
    )


def test_a_rate_converges_at_fourth_order_in_its_substeps():
    errors = [
        np.abs(
            KARC(**QUADRATIC, substeps=n, ridge=1e-12).fit(CLEAN[:400]).forecast(CLEAN[STARTS], 1)
            - torch.tensor(CLEAN[STARTS + 1])
        ).mean()
        for n in (2, 4, 8)
    ]
    assert all(12 < coarse / fine < 22 for coarse, fine in pairwise(errors))
    assert errors[-1] < 1e-6


def test_a_rate_holds_its_input_over_the_frame_and_takes_a_basis_of_your_own():
    class Sines(Basis):
        def __call__(self, x):
            return torch.stack([x, torch.sin(x)], -1)

    push, states = np.random.default_rng(0).uniform(-1, 1, (120, 1)), [np.zeros(1)]
    for (force,) in push[:-1]:
        states.append(
            solve_ivp(lambda _, x, u: 2 * u - np.sin(x) - 0.2 * x, (0, 1), states[-1], args=(force,), rtol=1e-10).y[
                :, -1
            ]
        )
    model = KARC(Sines(2), delays=1, order=1, ridge=1e-12, substeps=6, scaling="none").fit(
        np.array(states[:100]), inputs=push[:100]
    )
    np.testing.assert_allclose(model.forecast(np.array(states[:100]), 20, inputs=push), states[100:], atol=1e-4)


@pytest.mark.filterwarnings("ignore::karc_lightning.DivergenceWarning")
def test_refinement_and_the_filter_each_lengthen_a_noisy_forecast(filtered):
    plain, refined = (KARC(**QUADRATIC, substeps=1, **more).fit(SEEN[:3000]) for more in ({}, {"refine_steps": 100}))
    assert horizon(filtered) > 1.5 * horizon(refined) > 1.5 * horizon(plain)
    method = filtered._method
    found = method.stages[0]["measurement"].sqrt() * method.scaling.half_range
    np.testing.assert_allclose(found, 0.1 * CLEAN.std(0), rtol=0.1)


def test_refinement_removes_the_bias_that_noise_gives_one_step():
    push = np.random.default_rng(1).normal(size=(3000, 1))
    seen = noisy(lfilter([0, 1], [1, -0.9], push[:, 0]), 0.5)

    def pole(**more):
        model = KARC("monomial", 1, 1, 1, 1e-6, **more).fit(seen, inputs=push)
        return float(model.forecast([[1.0], [0.0]], 1, inputs=[[0.0]]).diff(dim=0).abs())

    assert pole() < 0.75 and pole(refine_steps=100) == pytest.approx(0.9, abs=0.01)


def test_refinement_that_validates_worse_is_turned_down():
    """On this validation data the one-step fit's bias happens to be right."""
    push = np.random.default_rng(1).normal(size=(3000, 1))
    seen = noisy(lfilter([0, 1], [1, -0.9], push[:, 0]), 0.5)
    plain = KARC("monomial", 1, 1, 1, 1e-6).fit(seen, inputs=push)
    val = plain.forecast([0.0], 300, inputs=push[:300])
    refined = KARC("monomial", 1, 1, 1, 1e-6, refine_steps=100).fit(seen, val, inputs=push, val_inputs=push[1:301])
    torch.testing.assert_close(*(model.forecast(seen[:9], 20, inputs=push[:29]) for model in (plain, refined)))


def test_a_learnt_combination_finds_the_inner_layer():
    level, push = filter_then_bend_then_filter(1500)
    model = KARC("chebyshev", 2, 1, combinations=1, input_delays=10, refine_steps=50)
    model.fit(noisy(level, 0.01)[:1200], inputs=push[:1200])
    assert model.history_length == 10
    assert (model.forecast(level[:1200], 300, inputs=push).numpy() - level[1200:]).std() < 0.005 * level.std()
    found, true = model._method.stages[0]["combinations"][1:-1, 0], torch.tensor(np.r_[0, 0, np.hanning(10)[1:-1]])
    assert torch.cosine_similarity(found, true, dim=0).abs() > 0.999


def test_a_position_is_followed_far_outside_its_range_by_its_changes():
    push, speed = np.random.default_rng(0).uniform(-1, 1.4, (1500, 1)), np.zeros(1500)
    for t in range(1499):
        speed[t + 1] = 0.8 * speed[t] - 0.1 * speed[t] ** 3 + 0.3 * push[t, 0]
    position = speed.cumsum()
    model = KARC("chebyshev", 3, 1, 1, 1e-12, differences=True).fit(position[:300], inputs=push[:300])
    np.testing.assert_allclose(model.forecast(position[:300], 1200, inputs=push), position[300:], atol=1e-6)


def test_smoothing_leaves_under_a_third_of_the_noise_and_fills_holes(filtered):
    holed = np.where(np.random.default_rng(3).random(SEEN.shape) < 0.1, np.nan, SEEN)
    holed[0], holed[-1], holed[1500:1510] = np.nan, np.nan, np.nan
    for series in (SEEN, holed, pd.DataFrame(holed, columns=[*"xyz"])[[*"zxy"]]):
        errors = (filtered.smooth(series).numpy() - CLEAN) / CLEAN.std(0)
        assert np.sqrt((errors**2).mean()) < 0.1 / 3 and np.abs(errors).max() < 0.4
    assert horizon(filtered, holed) > 0.8 * horizon(filtered)


def test_the_filter_starts_from_any_history_and_survives_a_jump(filtered):
    assert torch.isfinite(filtered.forecast(SEEN[:1], 5)).all()
    spliced = np.r_[SEEN[:100], SEEN[2000:2030]]
    assert np.abs(filtered.forecast(spliced, 1).numpy() - CLEAN[2030]).max() < 2


def test_only_a_filtered_model_takes_nan(filtered):
    holed = np.r_[SEEN[:50], [[np.nan] * 3]]
    with pytest.raises(ValueError, match="NaN at time step 50"):
        KARC(**QUADRATIC, ridge=1.0).fit(SEEN).forecast(holed, 1)
    with pytest.raises(ValueError, match="filtered=True"):
        KARC(**QUADRATIC, ridge=1.0).fit(SEEN).smooth(SEEN)
    for series, message in (
        (holed[-1:].repeat(9, 0), "nothing but NaN"),
        (np.nan_to_num(holed, nan=np.inf), "infinite"),
    ):
        for call in (filtered.smooth, lambda values: filtered.forecast(values, 1)):
            with pytest.raises(ValueError, match=message):
                call(series)
    with pytest.raises(ValueError, match="Pass one series"):
        filtered.smooth(SEEN[:, :2])


@pytest.mark.parametrize("has_val", [False, True])
def test_a_trainer_refines_as_fit_does_and_a_checkpoint_keeps_it_all(has_val):
    states, push = driven(500)
    given = {"inputs": push[:400]} | ({"val": states[400:], "val_inputs": push[400:]} if has_val else {})
    settings = {
        "combinations": 1,
        "substeps": 1,
        "input_delays": 3,
        "refine_steps": 50,
        "filtered": True,
        "max_solves": 6,
    }
    data = TrajectoryDataModule(states[:400], test=states[400:], test_inputs=push[400:], **given)
    (fitter := trainer()).fit(model := KARC("chebyshev", 3, 1, **settings), data)
    fitter.save_checkpoint("model.ckpt")
    for other in (load_model("model.ckpt"), KARC("chebyshev", 3, 1, **settings).fit(states[:400], **given)):
        torch.testing.assert_close(*(one.forecast(states[:90], 10, inputs=push[:100]) for one in (model, other)))
        torch.testing.assert_close(*(one.smooth(states, inputs=push) for one in (model, other)))
    (predicted,) = trainer().predict(model, data)
    torch.testing.assert_close(
        predicted[0], model.forecast(states[400:433], predicted.shape[1], inputs=push[400 : 433 + predicted.shape[1]])
    )


def test_refinements_memory_does_not_grow_with_the_data(monkeypatch):
    sizes, original = [], shooting.sensitivities

    def measured(*arguments):
        sizes.append((rows := original(*arguments)).numel())
        return rows

    monkeypatch.setattr(shooting, "sensitivities", measured)
    monkeypatch.setattr(shooting, "BATCH_VALUES", 2**20)
    largest = []
    for copies in (1, 8):
        KARC(**QUADRATIC, ridge=1.0, refine_steps=64, max_solves=1).fit([SEEN] * copies, SEEN[:100])
        largest.append(max(sizes))
    assert largest[0] == largest[1] < 2**16


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"refine_steps": 9, "n_basis": 30, "order": 4}, "at most 4,000 weights"),
        ({"filtered": True, "delays": 50, "order": 1}, "at most 128 values"),
        ({"refine_steps": 9, "stages": 2}, "stages=1"),
        ({"substeps": 2, "target": "state"}, "Leave out target"),
        ({"substeps": 0}, "substeps must be"),
        ({"input_delays": 9}, "this data has none"),
        ({"combinations": True}, "combinations must be"),
        ({"differences": True, "combinations": [[1, 0, 0]]}, "learnt but not given"),
    ],
    ids=str,
)
def test_what_cannot_be_done_is_refused_at_once(settings, message):
    with pytest.raises(ValueError, match=message):
        KARC(**settings).fit(SEEN)


def test_a_refined_model_cannot_be_solved_again_but_a_filter_alone_can(filtered):
    for change in (lambda: filtered.solve(1.0), lambda: filtered.update(SEEN)):
        with pytest.raises(ValueError, match="Fit it again"):
            change()
    model = KARC(**QUADRATIC, ridge=1e-3, filtered=True).fit(SEEN[:999])
    assert model.update(SEEN[998:]).solve(1e-2).smooth(SEEN).shape == SEEN.shape


@pytest.mark.parametrize("name", ["plain", "refined"])
def test_stored_checkpoints_of_format_2_forecast_as_they_did(name):
    with np.load(FIXTURES / "forecasts.npz") as stored:
        history = pd.DataFrame(stored["history"], columns=["a", "b"])[["b", "a"]]
        future = load_model(FIXTURES / f"{name}.ckpt").forecast(history, 5, inputs=stored["inputs"])
        np.testing.assert_allclose(future, stored[name], atol=1e-9)


def test_an_old_checkpoint_does_not_load_under_a_newer_setting():
    with pytest.raises(ValueError, match=r"filtered=False.*filtered=True"):
        KARC.load_from_checkpoint(FIXTURES.parent / "checkpoint_v1" / "primal.ckpt", filtered=True)
