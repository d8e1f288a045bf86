import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from karc_bench.dysts import systems
from karc_bench.dysts.run import horizons, markdown
from karc_bench.results import read_record
from karc_lightning.cli.main import main
from karc_lightning.metrics import valid_prediction_time

FIXTURES = Path(__file__).parents[1] / "fixtures"


class Lorenz:
    period, std = 1.5, np.array([8.0, 9.0, 8.5])

    @staticmethod
    def rhs(state, time):
        x, y, z = state.tolist()
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def test_integration_matches_scipy_and_the_known_lyapunov_exponent():
    start, step = np.array([-9.8, -15.0, 20.5]), 1.5 / systems.FRAMES_PER_PERIOD
    trajectory = systems.integrate(Lorenz, start, 2000)
    exact = solve_ivp(lambda t, y: Lorenz.rhs(y, t), (0, 40 * step), start, method="LSODA", rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(trajectory[39], exact.y[:, -1], atol=1e-8)
    assert systems.lyapunov_exponent(Lorenz, trajectory) / step == pytest.approx(0.906, abs=0.1)


def test_the_score_is_the_projects_valid_prediction_time():
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((30, 60, 3))
    forecast = truth + rng.standard_normal(truth.shape) * np.exp(
        rng.uniform(0, 0.3, (30, 1, 1)) * np.arange(60)[:, None] - 6
    )
    steps = systems.Starts(truth[:, :1], truth).valid_steps(forecast)
    expected, limited = valid_prediction_time(torch.tensor(forecast), torch.tensor(truth))
    assert 0 < limited.sum() < 30
    assert horizons({"valid_steps": steps, "horizon": 60, "steps_per_lyapunov_time": 1}) == expected.tolist()


def test_splits_follow_each_other_and_only_the_test_truth_is_clean():
    ramp = np.arange(18_000.0)[:, None]
    clean, noisy = (systems.make_problem(ramp, 5.0, noise=noise) for noise in (0.0, 0.01))
    assert clean.train.max() < clean.val.min() <= clean.val_starts.histories.min()
    assert clean.val_starts.truth.max() <= clean.val.max() < clean.test.histories.min()
    np.testing.assert_array_equal(clean.test.truth, noisy.test.truth)
    assert np.std(noisy.test.histories - clean.test.histories) == pytest.approx(0.01, rel=0.05)


def test_a_tie_is_nobodys_win():
    def record(system, method, steps):
        return {
            "system": system,
            "method": method,
            "noise": 0,
            "valid_steps": [steps],
            "horizon": 99,
            "steps_per_lyapunov_time": 1,
        }

    table = markdown([record("A", "karc", 9), record("A", "esn", 9), record("B", "karc", 3), record("B", "esn", 99)])
    assert "| KARC | 7.0 [4.0, 10.0] | 0 |" in table and "| ESN | 54.5 [10.0, 99.0] | 1 |" in table
    assert "| B | 4.0 | 99.0+ |" in table


def test_stored_formats_stay_readable(tmp_path):
    assert len(horizons(read_record(FIXTURES / "dysts_run_v1.json", 1))) == 20
    shutil.copy(FIXTURES / "dysts_trajectory_v1.npz", tmp_path / "Stored.npz")
    trajectory, steps = systems.load_system("Stored", tmp_path)
    assert (trajectory.shape, steps) == ((5, 3), 30.0)
    np.savez(tmp_path / "Newer.npz", format_version=2, trajectory=trajectory, steps=steps, excluded="")
    with pytest.raises(ValueError, match="format version 2"):
        systems.load_system("Newer", tmp_path)


def test_the_command_runs_every_method_resumes_and_rebuilds_what_is_cut_short(tmp_path, monkeypatch):
    for name, value in {
        "DRAWN_BEFORE": 22,  # A system that development has seen, however the draw moves on.
        "TRAIN_FRAMES": 1000,
        "TRANSIENT_FRAMES": 1,
        "START_SPACING": 5,
        "HORIZON_LYAPUNOV_TIMES": 3,
    }.items():
        monkeypatch.setattr(systems, name, value)
    command = ["--output", "out", "--systems", "1", "--noise", "0", "--budget-seconds", "0.01"]
    main(["bench", "dysts", *command])
    first = json.loads((tmp_path / "out/dysts.json").read_text())["runs"]
    assert [run["method"] for run in first] == ["karc", "esn", "nvar_all_degrees", "copy"]
    assert np.median(horizons(first[1])) > 2

    for pattern in ("runs/*-copy-*.json", f"trajectories/{first[0]['system']}.npz"):
        (path,) = (tmp_path / "out").glob(pattern)
        path.write_bytes(path.read_bytes()[:100])
    main(["bench", "dysts", *command])
    second = json.loads((tmp_path / "out/dysts.json").read_text())["runs"]
    assert [a["search_seconds"] == b["search_seconds"] for a, b in zip(first, second, strict=True)] == [True] * 3 + [
        False
    ]
    assert second[3]["valid_steps"] == first[3]["valid_steps"]
