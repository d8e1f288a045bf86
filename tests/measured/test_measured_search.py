import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from measured_systems import driven, filter_then_bend_then_filter, lorenz, noisy

from karc_bench.noise import run as noise_bench
from karc_bench.noise.systems import SYSTEMS
from karc_lightning import KARC, forecast, tune
from karc_lightning.cli.main import main
from karc_lightning.tuning.traits import _integrates


def search(train, trials, **options):
    seen = []
    return tune(train, max_trials=trials, clock=lambda: 0.0, progress=seen.append, **options), seen


def test_noisy_chaos_gets_a_rate_and_a_filter_without_their_names():
    clean = lorenz()
    model, _ = search(noisy(clean, 0.05)[:3000], 7)
    assert model.hparams["substeps"] and model.n_samples == 2999
    assert ((model.smooth(noisy(clean, 0.05, seed=1)).numpy() - clean) / clean.std(0)).std() < 0.05 / 3
    again = KARC(**model.attachments["tuning"]["settings"]).fit(noisy(clean, 0.05)[:3000])
    np.testing.assert_allclose(again.forecast(clean[:3300], 10), clean[3300:3310], atol=0.5)


def test_forecast_takes_the_refined_model_through_scores_and_intervals():
    clean = lorenz()
    seen = noisy(clean, 0.1)
    result = forecast(seen[:3000], 10, max_trials=7, budget_seconds=60)
    assert result.model.hparams["filtered"] and result.model.n_samples == 2999
    np.testing.assert_array_equal(result.values, result.model.forecast(seen[:3000], 10))
    assert np.median((result.upper - result.lower) / 2 / (0.1 * clean.std(0))) < 2.2  # Noise alone takes 1.64.


def test_a_driven_system_gets_a_longer_memory_within_max_history():
    level, push = filter_then_bend_then_filter(4400)
    model, trials = search(noisy(level, 0.01)[:4000], 9, inputs=push[:4000], horizon=100, max_history=12)
    assert max(KARC(**trial.settings).history_length for trial in trials) == 12
    future = model.forecast(level[3988:4000], 400, inputs=push[3988:]).numpy()
    assert (future - level[4000:]).std() < 0.02 * level.std()


def cart(n, spring, seed=0, smoothing=1):
    """A position that a force drives against drag, and perhaps against a spring."""
    push, position, speed = np.random.default_rng(seed).normal(size=(n, 1)), np.zeros(n), 0.0
    push = np.convolve(push[:, 0], np.ones(smoothing) / smoothing**0.5, "same")[:, None]
    for t in range(n - 1):
        speed += 0.1 * (push[t, 0] - speed - np.tanh(3 * speed) - spring * position[t])
        position[t + 1] = position[t] + speed
    return position, push


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spring", [0, 0.03, 1])
def test_only_a_state_that_nothing_draws_back_counts_as_integrating(spring, seed):
    position, push = cart(4000, spring, seed)
    assert _integrates(position[:, None], push) == (spring == 0)


def test_a_free_position_is_forecast_far_outside_its_training_range():
    position, push = cart(4400, spring=0)
    model, _ = search(noisy(position[:4000], 1e-5), 10, inputs=push[:4000], horizon=100, max_history=12)
    future = model.forecast(position[3988:4000] + 1000, 400, inputs=push[3988:]).numpy() - 1000
    assert (future - position[4000:]).std() < 0.2 * position[4000:].std()


def test_a_model_that_diverges_in_a_free_run_loses_to_one_that_does_not():
    """The logistic map's edge is a hair from its escape, so an exact step is not a stable model."""
    series = [0.3]
    for _ in range(1500):
        series.append(3.9999 * series[-1] * (1 - series[-1]))
    seen = noisy(np.array(series), 1e-3)
    model, trials = search(seen[:1000], 12, val=seen[1000:] * 1.004 - 0.002, horizon=1)
    assert any(trial.diverges for trial in trials)
    assert np.abs(model.forecast(seen[1000:1166], 335).numpy()).max() < 6
    histories = seen[np.arange(1200, 1500)[:, None] + np.arange(-166, 0)]
    assert (model.forecast(histories, 1).numpy()[:, 0] - seen[1200:1500]).std() < 0.05 * seen.std()


def test_a_refit_goes_on_from_the_refined_weights():
    states, push = driven(900, noise=0.05)
    model = KARC("monomial", 1, 1, 1, refine_steps=50, filtered=True).fit(states[:150], inputs=push[:150])
    extended, clean = model.refit(states, inputs=push), driven(900, noise=0)[0]
    before, after = ((one.forecast(clean[:9], 891, inputs=push).numpy() - clean[9:]).std() for one in (model, extended))
    assert after < before / 1.5 and (model.n_samples, extended.n_samples) == (149, 899)


def test_the_rigs_benchmark_follows_the_protocol_and_resumes(capsys):
    """The input acts on its own frame, and nothing of the test's outputs but the first 50 may be seen."""
    pytest.importorskip("threadpoolctl")
    rng, arrays = np.random.default_rng(0), {}
    for name in ("Est", "Val"):
        push, level = rng.uniform(size=(300, 1)), np.zeros((300, 1))
        for t in range(1, 300):
            level[t] = 0.9 * level[t - 1] + push[t]
        arrays |= {f"u{name}": push, f"y{name}": level}
    arrays["yVal"][50:] += 0.25
    command = ["bench", "rigs", "--data", ".", "--rigs", "tanks", "--budget-seconds", "1", "--seeds", "1"]
    with pytest.raises(SystemExit):
        main(command)
    assert "There is no dataBenchmark.mat" in capsys.readouterr().err
    scipy.io.savemat("dataBenchmark.mat", arrays)
    main(command)
    first = Path("results/rigs/rigs.json").read_text()
    assert [run["rmse"][""] for run in json.loads(first)["runs"]] == pytest.approx([0.25, 0.25], abs=1e-4)
    main(command)
    assert (
        Path("results/rigs/rigs.json").read_text() == first and "| tanks, V | 0.25 | 0.25 |" in capsys.readouterr().out
    )


def test_the_noise_benchmark_runs_and_no_method_beats_the_true_equations_by_much(monkeypatch, capsys):
    pytest.importorskip("threadpoolctl")
    for name, value in {"TRAIN_FRAMES": 1500, "TEST_FRAMES": 3000, "_STARTS": 20, "_HISTORY": 100}.items():
        monkeypatch.setattr(noise_bench, name, value)
    main(["bench", "noise", "--systems", "lorenz63", "--noise", "0.1", "--budget-seconds", "0.5"])
    medians = {
        run["method"]: np.median(run["horizons"])
        for run in json.loads(Path("results/noise/noise.json").read_text())["runs"]
    }
    assert 2 < medians["limit"] < 4 and max(medians["karc"], medians["esn"]) < 1.2 * medians["limit"]
    assert min(medians["karc"], medians["esn"]) > 0.4  # Repeating the last frame lasts under a tenth of that.
    assert "mean share of the filter's" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "exponent"), [("lorenz63", 0.906), ("rossler", 0.071)])
def test_the_simulated_systems_have_their_published_exponents(name, exponent):
    assert 1 / (SYSTEMS[name].simulate(6000)[1] * SYSTEMS[name].time_step) == pytest.approx(exponent, rel=0.15)
