import numpy as np
import pytest

from karc_datamodules import (
    DoubleScrollDataModule,
    KuramotoSivashinskyDataModule,
    Lorenz63DataModule,
    ShallowWaterDataModule,
)
from karc_datamodules.systems.kuramoto_sivashinsky import KuramotoSivashinsky
from karc_datamodules.systems.lorenz63 import Lorenz63
from karc_datamodules.systems.simulation import simulate

SMALL = {"n_train": 300, "horizon": 40, "n_starts": 3, "lead_in": 20}


@pytest.mark.parametrize(
    ("data", "n_train", "time_step", "lyapunov_steps", "lyapunov_times"),
    [
        (Lorenz63DataModule(), 4000, 1 / 40, 44.16, 45),
        (DoubleScrollDataModule(), 4000, 1 / 4, 31.25, 30),
        (KuramotoSivashinskyDataModule(), 40_000, 1 / 4, 80, 30),
        (KuramotoSivashinskyDataModule(domain_extent=200, n_train=10_000), 10_000, 1 / 4, 44.4, 22),
    ],
)
def test_the_defaults_are_the_papers(data, n_train, time_step, lyapunov_steps, lyapunov_times):
    assert (data.n_train, data.system.time_step, data.steps_per_lyapunov_time) == (n_train, time_step, lyapunov_steps)
    assert 0 <= data.horizon - lyapunov_times * lyapunov_steps < 1
    assert data.n_starts == 20 and data.start_spacing >= 3 * lyapunov_steps


@pytest.mark.parametrize(("extent", "points"), [(22, 64), (200, 512), (36.5, 128)])
def test_the_ks_grid_follows_the_domain(extent, points):
    assert KuramotoSivashinskyDataModule(domain_extent=extent).system.num_points == points


@pytest.mark.parametrize("module", [Lorenz63DataModule, DoubleScrollDataModule, KuramotoSivashinskyDataModule])
def test_the_splits_are_consecutive_parts_of_one_run(module):
    data = module(**SMALL)
    train, val, test = data.load()
    assert len(train) == 300 and len(test) == 20 + 2 * data.start_spacing + 40
    assert np.array_equal(val[:20], train[-20:]) and np.array_equal(test[:20], val[-20:])
    run = np.concatenate([train, val[20:], test[20:]])
    for frame in (0, 299, 499, len(run) - len(test) + 19):  # across the splits and the cache's pieces
        assert np.allclose(data.system.advance(run[frame], 1)[0], run[frame + 1], rtol=0, atol=1e-13)


def test_the_seed_alone_decides_the_data(tmp_path):
    first = Lorenz63DataModule(**SMALL).load().train
    assert np.array_equal(first, simulate(Lorenz63(), frames=2300, cache_dir=tmp_path)[2000:])
    assert np.abs(first - simulate(Lorenz63(), frames=300, transient=2000, seed=1)).max() > 10


def test_a_shorter_horizon_keeps_the_test_starts():
    short, usual = (Lorenz63DataModule(**SMALL | {"horizon": horizon}).load().test for horizon in (40, None))
    assert len(short) < len(usual) and np.array_equal(short, usual[: len(short)])


def test_a_longer_run_simulates_only_what_is_missing(tmp_path, monkeypatch):
    short = simulate(Lorenz63(), frames=700, cache_dir=tmp_path)
    asked, advance = [], Lorenz63.advance
    monkeypatch.setattr(Lorenz63, "advance", lambda *arguments: asked.append(arguments[2]) or advance(*arguments))
    longer = simulate(Lorenz63(), frames=1400, cache_dir=tmp_path)
    assert asked == [500] and np.array_equal(longer[:700], short)


def test_shallow_water_is_tested_from_the_end_of_training():
    small = {"num_points": 12, "n_train": 60, "horizon": 9}
    train, val, test = ShallowWaterDataModule(**small, lead_in=10).load()
    whole = ShallowWaterDataModule(**small | {"n_train": 88}, fields="all").load().train
    assert val is None and whole.shape == (88, 3, 12, 12)
    assert np.array_equal(train, whole[:60, 0]) and np.array_equal(test, whole[50:, 0])


def test_the_lead_in_shrinks_to_a_short_training_run():
    data = ShallowWaterDataModule(num_points=12, n_train=60, horizon=9)
    assert data.lead_in == 60 and np.array_equal(data.load().test[:60], data.load().train)


@pytest.mark.parametrize(
    ("module", "arguments", "message"),
    [
        (Lorenz63DataModule, {"n_train": 0}, "n_train"),
        (Lorenz63DataModule, {"horizon": -1}, "horizon"),
        (Lorenz63DataModule, {"seed": -1}, "seed"),
        (KuramotoSivashinskyDataModule, {"domain_extent": 5}, "every wave dies out"),
        (KuramotoSivashinskyDataModule, {"domain_extent": 200, "num_points": 64}, "num_points .* at least 200"),
        (ShallowWaterDataModule, {"fields": "al"}, "Did you mean 'all'"),
    ],
)
def test_bad_settings_are_named(module, arguments, message):
    with pytest.raises(ValueError, match=message):
        module(**arguments)


def test_an_impossible_length_is_refused_before_simulating(tmp_path):
    with pytest.raises(MemoryError, match="Lower n_train"):
        KuramotoSivashinskyDataModule(n_train=10**13, cache_dir=tmp_path).load()
    assert not list(tmp_path.iterdir())


def test_a_run_that_blows_up_is_named_and_not_cached(tmp_path):
    with pytest.raises(ValueError, match="blew up"):
        simulate(KuramotoSivashinsky(domain_extent=200, num_points=32, substeps=1), frames=5000, cache_dir=tmp_path)
    assert all(np.isfinite(np.load(entry)["array"]).all() for entry in tmp_path.rglob("*.npz"))


def test_other_bumps_keep_the_training_run_and_give_six_unlike_ones():
    sizes = {"num_points": 12, "n_train": 60, "horizon": 10, "n_starts": 5, "lead_in": 5}
    plain, other = (ShallowWaterDataModule(**sizes, other_bumps=flag).splits for flag in (False, True))
    np.testing.assert_array_equal(other.train, plain.train)
    assert len({int(run[0].argmax()) for run in (other.train, other.val, *other.test)}) == 7
