import itertools

import numpy as np
import pytest
import torch
import yaml

from karc_lightning import KARC, load_model, tune
from karc_lightning.cli.main import main
from karc_lightning.tuning import linear_autoregression


def logistic(frames, start=0.3):
    values = [start]
    for _ in range(frames - 1):
        values.append(3.9 * values[-1] * (1 - values[-1]))
    return np.array(values)


def autoregression(frames, seed=0):
    values = np.random.default_rng(seed).standard_normal(frames)
    for t in range(2, frames):
        values[t] += 1.6 * values[t - 1] - 0.8 * values[t - 2]
    return values


def viscous_burgers(frames, points=48):
    field = np.sin(2 * np.pi * np.arange(points) / points) + 0.3
    states = []
    for _ in range(frames):
        left, right = np.roll(field, 1), np.roll(field, -1)
        states.append(field := field + 0.3 * (left - 2 * field + right) - 0.1 * (right**2 - left**2))
    return np.array(states)


def frozen_clock():
    return 0.0


def search(train, val=None, trials=5, **options):
    return tune(train, val, max_trials=trials, clock=frozen_clock, **options)


class Recorded:
    """A trajectory on disk, which notes what is read of it."""

    def __init__(self, values):
        self.values, self.shape, self.reads = values, values.shape, []

    def __getitem__(self, frames):
        self.reads.append(range(len(self.values))[frames])
        return self.values[frames]


def test_finds_a_chaotic_map_and_fits_it_on_all_the_data():
    series = logistic(640)
    model = search(series[:600])
    assert not model.attachments["tuning"]["linear"]
    assert model.n_samples == 600 - model.history_length
    np.testing.assert_allclose(model.forecast(series[:600], 20), series[600:620], atol=1e-4)


def test_validation_data_is_never_fitted_on():
    model = search(logistic(300), logistic(200, start=0.41), trials=3)
    assert model.n_samples == 300 - model.history_length


def test_linear_autoregression_wins_on_a_linear_process_and_is_near_the_optimum():
    series = autoregression(1500)
    model = search(series[:700], horizon=5, trials=24, budget_seconds=8)
    assert model.attachments["tuning"]["linear"]
    starts = np.arange(700, 1500)[:, None]
    for fitted in (model, linear_autoregression(series[:700], horizon=5)):
        forecast = fitted.forecast(series[starts + np.arange(-400, 0)], 1).numpy()
        assert np.mean((forecast - series[starts]) ** 2) < 1.15  # The innovations have variance 1.


def test_a_seed_and_max_trials_repeat_the_search_whatever_the_clock_does():
    series = logistic(60) + 0.02 * np.random.default_rng(0).standard_normal(60)

    def trials(seed, tick):
        seen, ticks = [], itertools.count()
        options = {"seed": seed, "progress": seen.append, "clock": lambda: tick * next(ticks)}
        tune(series, horizon=2, max_trials=36, budget_seconds=4, **options)
        return [(trial.settings, trial.score.value) for trial in seen]

    first = trials(0, 0.0)
    assert len(first) == 36
    assert trials(0, 1e-4) == first
    assert trials(1, 0.0) != first


def test_the_search_stops_before_its_clock_runs_out(monkeypatch):
    now, fit = [0.0], KARC.start_fit

    def one_second_fit(self, *args, **kwargs):
        now[0] += 1.0
        return fit(self, *args, **kwargs)

    monkeypatch.setattr(KARC, "start_fit", one_second_fit)
    model = tune(autoregression(300), horizon=3, budget_seconds=15, clock=lambda: now[0])
    assert model.attachments["tuning"]["trials"] >= 2
    assert now[0] <= 15


def test_a_budget_too_small_for_anything_still_gives_a_model():
    model = tune(autoregression(200), horizon=3, budget_seconds=1e-6)
    assert model.attachments["tuning"]["trials"] == 1
    assert model.n_samples == 200 - model.history_length


def test_a_field_gets_a_readout_shared_over_its_grid():
    field = viscous_burgers(70)
    model = search(field[:60], horizon=8, trials=14, budget_seconds=20)
    assert model.hparams["readout"] in ("periodic", "stencil")
    persistence = np.abs(field[60:] - field[59]).max()
    assert np.abs(model.forecast(field[:60], 10).numpy() - field[60:]).max() < 0.02 * persistence


def test_the_memory_budget_shrinks_candidates_or_refuses():
    series, features = np.stack([logistic(3000, start) for start in (0.2, 0.3, 0.4)], 1), []
    with pytest.raises(MemoryError, match="max_memory_gb"):
        for limit in 0.072 * 0.96 ** np.arange(50):
            seen = []
            search(series, series[:100], trials=3, horizon=2, max_memory_gb=limit, progress=seen.append)
            features.append(max(trial.n_features for trial in seen))
    assert features == sorted(features, reverse=True) and features[-1] < features[0]


@pytest.mark.parametrize("lengths", [[150, 90], [40] * 8, [200, 3, 1, 120]])
def test_several_trajectories(lengths):
    model = search([logistic(length, 0.1 + 0.07 * index) for index, length in enumerate(lengths)], horizon=3)
    truth = logistic(80, 0.77)
    np.testing.assert_allclose(model.forecast(truth[:77], 3), truth[77:], atol=1e-3)


@pytest.mark.parametrize("series", [np.arange(8.0), np.full(30, 2.5), np.sin(0.7 * np.arange(60)), np.zeros(12)])
def test_short_and_trivial_series_continue(series):
    full = np.append(series, series[-1] + np.diff(series)[-1]) if len(series) != 60 else np.sin(0.7 * np.arange(61))
    assert search(series, horizon=50, trials=8).forecast(series, 1).item() == pytest.approx(full[-1], abs=1e-4)


def test_a_lazy_trajectory_is_searched_on_its_end_and_then_streamed():
    lazy, searched = Recorded(autoregression(20_000)), []
    model = search(lazy, horizon=3, trials=2, budget_seconds=5, progress=lambda trial: searched.extend(lazy.reads))
    assert min(read.start for read in searched) >= 16_000
    assert max(map(len, lazy.reads)) < 5000
    assert model.n_samples == 20_000 - model.history_length


def test_a_final_fit_that_cannot_have_all_the_data_says_so():
    with pytest.warns(UserWarning, match="only the newest"):
        model = tune(autoregression(60_000), horizon=3, budget_seconds=1e-3)
    assert model.n_samples < 10_000


def test_a_slow_disk_shortens_the_final_fit_and_keeps_the_budget():
    lazy = Recorded(np.tile(autoregression(1000), 1000))

    def disk_clock():
        return 2e-5 * sum(map(len, lazy.reads))

    with pytest.warns(UserWarning, match="only the newest"):
        model = tune(lazy, horizon=3, max_trials=1, budget_seconds=8, clock=disk_clock)
    assert disk_clock() <= 8
    assert model.n_samples > 30_000


def test_known_inputs_are_used():
    push = np.random.default_rng(0).standard_normal((310, 1))
    series = np.zeros(310)
    for t in range(309):
        series[t + 1] = 0.7 * series[t] + push[t, 0]
    model = search(series[:300], inputs=push[:300], horizon=4, trials=2)
    np.testing.assert_allclose(model.forecast(series[:300], 10, inputs=push), series[300:], atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"train": np.arange(5.0)}, "too short to tune"),
        ({"train": np.r_[np.ones(20), np.nan, np.ones(20)]}, "NaN at time step 20"),
        ({"val": np.ones((30, 2))}, "same layout"),
        ({"val": np.ones(1)}, "val is too short"),
        ({"budget_seconds": 0}, "budget_seconds"),
        ({"horizon": 0}, "horizon"),
        ({"val_inputs": np.ones(3)}, "val_inputs"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        tune(**{"train": logistic(50), **arguments})


def test_an_unwritable_output_is_refused_before_the_search(tmp_path):
    (tmp_path / "file").touch()
    seen = []
    with pytest.raises(PermissionError, match="not a writable folder"):
        search(logistic(50), checkpoint_path=tmp_path / "file" / "model.ckpt", progress=seen.append)
    assert not seen


def test_the_command_writes_a_config_that_refits_to_its_checkpoint(tmp_path, capsys):
    series = logistic(300)
    np.save("map.npy", series)
    command = ["tune", "map.npy", "--max-trials", "3", "--horizon", "5"]
    main(command)
    assert "linear autoregression" in capsys.readouterr().out
    config = yaml.safe_load((tmp_path / "map-karc.yaml").read_text())["model"]
    assert config["class_path"] == "karc_lightning.KARC"
    refitted, loaded = KARC(**config["init_args"]).fit(series), load_model("map-karc.ckpt")
    torch.testing.assert_close(refitted.forecast(series, 5), loaded.forecast(series, 5))
    assert loaded.attachments["tuning"]["trials"] <= 3

    with pytest.raises(SystemExit):
        main(command)
    assert "--overwrite" in capsys.readouterr().err


def test_projections_win_on_a_map_that_polynomials_approximate_slowly():
    """The Ikeda map, beside a constant channel and in unlike units."""
    points = [0.1 + 0.1j]
    for _ in range(2500):
        points.append(1 + 0.9 * points[-1] * np.exp(1j * (0.4 - 6 / (1 + abs(points[-1]) ** 2))))
    series = np.stack([np.real(points), 1000 * np.imag(points), np.ones(len(points))], 1)[100:]
    trials = []
    search(series, trials=12, progress=trials.append)
    best = {
        family: min(trial.score.value for trial in trials if trial.candidate.family == family)
        for family in ("projections", "polynomial")
    }
    assert best["projections"] < best["polynomial"]


def test_the_table_lists_every_candidate_with_the_leader_first():
    trials = []
    model = search(logistic(300), horizon=3, trials=6, progress=trials.append)
    heading, *rows, _ = model.attachments["tuning"]["table"].splitlines()
    assert "loss" in heading and rows[0].startswith("leader") and len(rows) == len({id(t.settings) for t in trials})
    assert f"{min(trial.score.value for trial in trials):.3f}" in rows[0]
