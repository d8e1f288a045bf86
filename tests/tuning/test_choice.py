"""The backtest, the rules of the choice, committees, and the development suite's command."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from karc_lightning import KARC, load_model, tune
from karc_lightning._trajectories import Trajectories
from karc_lightning.cli.main import main
from karc_lightning.evaluation.backtest import Backtest
from karc_lightning.evaluation.yardstick import DivergenceWarning
from karc_lightning.models.karc.committee import joined, median
from karc_lightning.tuning.selection import Rules, Standing

FIXTURES = Path(__file__).parents[1] / "fixtures" / "checkpoint_v4"


def frames(spans):
    return [(span.trajectory, frame) for span in spans for frame in range(span.start, span.stop)]


def tank(length, seed=0):
    push, level = np.random.default_rng(seed).uniform(size=(length, 1)), np.ones(length)
    for t in range(length - 1):
        level[t + 1] = level[t] + 0.3 * (push[t, 0] - 0.5 * np.sqrt(level[t]))
    return level, push


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(30, 500), min_size=1, max_size=6), st.booleans(), st.integers(1, 60))
def test_no_fold_fits_on_what_it_holds_out_and_no_frame_is_held_out_twice(lengths, is_driven, horizon):
    runs = [np.random.default_rng(0).normal(size=(length, 1)) for length in lengths]
    data = Trajectories(runs, runs if is_driven else None, name="train")
    folds = Backtest(data, horizon=horizon, most_frames=10_000, most_folds=4).folds
    for fold in folds:
        assert sorted(frames(fold.fit) + frames(fold.held)) == frames(data.spans)
    held = [frame for fold in folds for frame in frames(fold.held)]
    assert len(held) == len(set(held)) > 0


@pytest.mark.parametrize("records", [1, 4])
def test_no_fold_fits_on_a_repeat_of_what_it_holds_out(records):
    random = np.random.default_rng(0)
    push = np.tile(random.normal(size=(700, 1)), (4, 1)) + 0.05 * random.normal(size=(2800, 1))
    data = Trajectories(np.split(push.cumsum(0), records), np.split(push, records), name="train")
    for fold in Backtest(data, horizon=20, most_frames=10_000, most_folds=4).folds:
        fitted, held = ({frame % 700 for _, frame in frames(spans)} for spans in (fold.fit, fold.held))
        assert held and not fitted & held


def test_a_slow_drift_shows_in_a_driven_models_loss():
    level, push = tank(2000)
    judge = Backtest(Trajectories(level, push, name="train"), horizon=5, most_frames=2000).folds[0].judge

    def drifting(history, steps, inputs):
        return history[:, -1:] + 0.01 * torch.arange(steps)

    assert judge(drifting).value > judge.score(judge.forecasts(drifting)[:1]).value + 0.5


def test_members_are_the_best_of_unlike_rows_close_behind_a_leader_that_does_not_diverge():
    def standings(shift):
        rows = [("a", 0, False), ("a", 0.1, False), ("b", 0.2, False), ("c", 0.9, False), ("d", -1, True)]
        return [Standing(name, value + shift, 1, 10, diverges, False) for name, value, diverges in rows]

    assert Rules().choose(standings(-1)) == [0, 2]
    assert Rules().choose(standings(-6)) == [0]


def test_the_median_is_numpys_over_the_runs_that_are_finite():
    runs = np.random.default_rng(0).normal(size=(5, 200))
    runs[1:][runs[1:] > 0.7] = np.nan
    np.testing.assert_allclose(median(list(torch.tensor(runs))), np.nanmedian(runs, 0))


def test_members_forecast_their_median_and_survive_a_checkpoint():
    level, push = tank(400)
    level = level + 0.02 * np.random.default_rng(1).normal(size=400)
    model = KARC("monomial", 1, 2, 2, members=3).fit(level[:300], inputs=push[:300])
    each = np.stack([one.forecast(level[:300], 100, inputs=push) for one in model.fitted_members])
    assert len({run.tobytes() for run in each}) == 3 and np.abs(each - level[300:]).mean() < 0.05
    model.save("three.ckpt")
    for one in (model, load_model("three.ckpt")):
        np.testing.assert_allclose(one.forecast(level[:300], 100, inputs=push), np.median(each, 0))


def test_a_run_that_blows_up_is_continued_by_the_next_candidate_with_a_warning():
    series = [0.3]
    for _ in range(200):
        series.append(3.9 * series[-1] * (1 - series[-1]))
    exact, linear = (KARC("monomial", 1, 1, order, 1e-9).fit(series) for order in (2, 1))
    model = joined([exact], [linear])
    with pytest.warns(DivergenceWarning, match="next best candidate"):
        future = model.forecast([1.01], 50)
    np.testing.assert_allclose(future[20:], linear.forecast([1.01], 50)[20:])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        torch.testing.assert_close(model.forecast(series, 50), exact.forecast(series, 50))


def test_one_of_two_members_that_blows_up_does_not_take_the_forecast_with_it():
    series = [0.3]
    for _ in range(200):
        series.append(3.9 * series[-1] * (1 - series[-1]))
    exact, linear = (KARC("monomial", 1, 1, order, 1e-9).fit(series) for order in (2, 1))
    future = joined([linear, exact], []).forecast([1.01], 50)
    assert future.abs().max() < 2
    np.testing.assert_allclose(future[20:], linear.forecast([1.01], 50)[20:])


def test_a_position_that_retraces_one_path_is_forecast_from_its_changes():
    push = np.tile(np.random.default_rng(0).normal(size=45).repeat(10), 4)
    push -= push.mean()
    position = np.r_[0, lfilter([0.1], [1, -0.9], push).cumsum()[:-1]]
    position += 1e-4 * np.random.default_rng(1).normal(size=len(push))
    trials = []
    model = tune(position, inputs=push, horizon=50, max_trials=10, progress=trials.append)
    assert {trial.candidate.name for trial in trials if "differences" not in trial.settings} == {"linear"}
    pushed = np.r_[push, np.ones(300)]  # Far beyond the path that it has taken.
    truth = lfilter([0.1], [1, -0.9], pushed).cumsum()[len(push) - 1 : -1]
    np.testing.assert_allclose(model.forecast(position, 300, inputs=pushed), truth, atol=0.02 * np.ptp(truth))


@pytest.mark.parametrize("name", ["committee", "blend"])
def test_stored_version_4_committees_and_blends_give_their_stored_forecasts(name):
    stored = np.load(FIXTURES / "chosen.npz")
    np.testing.assert_allclose(load_model(FIXTURES / f"{name}.ckpt").forecast(stored["history"], 8), stored[name])


def test_the_suite_scores_a_rig_and_a_series_and_replays_them(capsys):
    pytest.importorskip("threadpoolctl")
    arrays = {"given": 5}
    for seed, part in enumerate(("train", "test")):
        level, push = tank(400, seed)
        arrays |= {f"{part}_y_0": level[:, None], f"{part}_u_0": np.roll(push, 1)}
    Path("driven").mkdir()
    np.savez("driven/actuator.npz", **arrays)
    main(["bench", "suite", "--data", ".", "--cases", "actuator", "oscillation", "--budget-seconds", "2"])
    record = json.loads(Path("results/suite/suite.json").read_text())
    linear, mean, tuned, series = (run["error"] for run in record["runs"])
    assert mean == pytest.approx(np.sqrt(np.square(level[5:] - arrays["train_y_0"].mean()).mean()))
    assert 0 < tuned < linear < mean and 0.4 < series < 0.8
    assert record["ablations"]["the decay rows"] == {"actuator": 1} and "the blend's priors" in capsys.readouterr().out
