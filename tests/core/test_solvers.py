import numpy as np
import pytest
import torch
from core_reference import DenseKARC, noise, quiet_trainer, ridge_solution
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from karc_datamodules import TrajectoryDataModule
from karc_lightning import KARC
from karc_lightning.features.rows import Delayed, Rows
from karc_lightning.solvers.correlation import SpectralCorrelation
from karc_lightning.solvers.low_rank import low_rank_factors
from karc_lightning.solvers.primal import PrimalAccumulator
from karc_lightning.solvers.qr import QRAccumulator

SOLVERS = ["primal", "dual", "qr"]
PLAIN = {"target": "state", "scaling": "none"}


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("basis", ["fourier", "bspline", "chebyshev"])
def test_every_solver_matches_a_dense_solve(basis, order):
    data, n_basis = [noise(40, 2), noise(23, 2, seed=1)], 4 if basis == "bspline" else 3
    reference = DenseKARC(data, basis, n_basis, 2, range(1, order + 1), 0.1)
    for solver in SOLVERS:
        model = KARC(basis, n_basis, 2, order, 0.1, solver=solver, **PLAIN)
        quiet_trainer().fit(model, TrajectoryDataModule(data, segment_length=9))
        assert model.n_features == reference.features.shape[1]
        np.testing.assert_allclose(model.forecast(data[0], 2), reference.forecast(data[0], 2), atol=1e-9)


@given(
    solver=st.sampled_from(SOLVERS),
    delays=st.integers(1, 4),
    stride=st.integers(1, 3),
    orders=st.sampled_from([[1], [1], [1, 2], [2], [1, 3]]),
    lengths=st.lists(st.integers(11, 30), min_size=1, max_size=3),
    segment_length=st.integers(1, 25),
)
def test_the_fit_does_not_depend_on_the_segments(solver, delays, stride, orders, lengths, segment_length):
    data = [noise(length, seed=seed) for seed, length in enumerate(lengths)]
    model = KARC("chebyshev", 2, delays, orders, 0.5, stride=stride, solver=solver, **PLAIN)
    quiet_trainer().fit(model, TrajectoryDataModule(data, segment_length=segment_length))
    reference = DenseKARC(data, "chebyshev", 2, delays, orders, 0.5, stride)
    np.testing.assert_allclose(model.forecast(data[0], 2), reference.forecast(data[0], 2), atol=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("batch_size", [None, 1, 7, 700])
def test_a_users_shuffled_loader_gives_the_same_fit_at_any_batch_size(solver, batch_size):
    segments = noise(600 if batch_size in (7, 700) else 9, 5, 2)  # 600 series multiply out the Gram matrix's edges.
    model = KARC("fourier", 2, 3, 1, 1e-2, solver=solver, **PLAIN)
    quiet_trainer().fit(model, DataLoader(segments, batch_size=batch_size, shuffle=True))
    reference = DenseKARC(segments, "fourier", 2, 3, [1], 1e-2)
    np.testing.assert_allclose(model.forecast(segments[0], 2), reference.forecast(segments[0], 2), atol=1e-8)


@pytest.mark.parametrize("kind", [PrimalAccumulator, QRAccumulator])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_merged_accumulators_solve_large_grouped_problems(kind, dtype):
    torch.manual_seed(0)
    parts = [
        Rows(Delayed(torch.randn(2, 706, 40, dtype=dtype), 3, 3), *torch.randn(2, 2, 700, 2, dtype=dtype))
        for _ in range(2)
    ]
    first, second = kind(), kind()
    first.add(parts[0])
    second.add(parts[1])
    first.merge(second.state())
    features = torch.cat([torch.cat([rows.delayed.dense(), rows.extra], -1) for rows in parts], 1)
    targets = torch.cat([rows.targets for rows in parts], 1)
    for group in range(2):
        expected = ridge_solution(features[group].numpy(), targets[group].numpy(), 3.0)
        np.testing.assert_allclose(first.solve(3.0)[group], expected, atol=1e-12)
    assert first.smallest_singular_value() == pytest.approx(float(torch.linalg.svdvals(features).min()))


@pytest.mark.parametrize("delays", [6, 7])
def test_lag_products_by_fft_give_the_dense_solution(delays):
    torch.manual_seed(0)
    accumulator, features, targets = PrimalAccumulator(), [], []
    for length, by_fft in ((501, True), (30, False), (700, True)):
        delayed = Delayed(torch.randn(length, 200, dtype=torch.float64), delays)
        assert SpectralCorrelation.pays_off(delayed) == by_fft
        rows = Rows(delayed, *torch.randn(2, len(delayed), 1, dtype=torch.float64))
        accumulator.add(rows)
        features.append(torch.cat([delayed.dense(), rows.extra], 1))
        targets.append(rows.targets)
    dense = torch.cat(features)
    expected = torch.linalg.solve(dense.T @ dense + 5 * torch.eye(dense.shape[1]), dense.T @ torch.cat(targets))
    np.testing.assert_allclose(accumulator.solve(5.0), expected, atol=1e-11)


def test_default_scaling_and_increments_match_a_dense_solve():
    data = noise(60, 2) * [3, 50] + [10, -7]
    centre, half = (data.max(0) + data.min(0)) / 2, np.ptp(data, axis=0) / 2
    scaled = (data - centre) / half
    dense = DenseKARC([scaled], "chebyshev", 3, 2, [1], 0.1)
    increments = dense.targets - scaled[1:-1]
    weights = ridge_solution(dense.features, increments - increments.mean(0), 0.1)
    expected = (scaled[-1] + increments.mean(0) + dense.row(scaled[-2:]) @ weights) * half + centre
    np.testing.assert_allclose(KARC("chebyshev", 3, 2, 1, 0.1).fit(data).forecast(data, 1)[0], expected)


@pytest.mark.parametrize("solver", SOLVERS)
def test_solving_again_and_updating_equal_fresh_fits(solver):
    data = noise(80, 2)
    model = KARC("fourier", 4, 3, 1, 5.0, solver=solver, **PLAIN).fit(data[:50]).solve(0.01)
    model.save("half.ckpt")
    for one in (model, KARC.load_from_checkpoint("half.ckpt")):
        one.update(data[47:])
        assert (one.fitted_ridge, one.n_samples) == (0.01, 77)
        expected = DenseKARC([data], "fourier", 4, 3, [1], 0.01).forecast(data, 2)
        np.testing.assert_allclose(one.forecast(data, 2), expected, atol=1e-9)


def test_the_solver_follows_the_sizes():
    assert KARC(ridge="auto").fit(noise(60, 2)).fitted_solver == "qr"
    assert KARC(ridge=1e-16).fit(noise(60, 2)).fitted_solver == "qr"
    assert KARC(ridge=1e-2).fit(noise(60, 2)).fitted_solver == "primal"
    assert KARC(ridge=1e-2).fit(noise(60, 40, 40)).fitted_solver == "dual"


def test_a_ridge_below_rounding_is_named_and_the_pass_is_not_lost():
    data = noise(200, 2)
    model = KARC("bspline", 8, 3, 2, 0.0, solver="primal")
    with pytest.raises(ValueError, match=r"below the rounding error.*model\.solve"):
        model.fit(data)
    expected = KARC("bspline", 8, 3, 2, 1.0).fit(data).forecast(data, 1)
    np.testing.assert_allclose(model.solve(1.0).forecast(data, 1), expected)


def test_alternating_least_squares_finds_the_reduced_rank_solution_from_anywhere():
    features, targets = noise(50, 12), noise(50, 6, seed=1) * [5, 3, 2, 1, 0.5, 0.1]
    full = ridge_solution(features, targets, 0.3)
    right = np.linalg.svd(np.vstack([features, np.sqrt(0.3) * np.eye(12)]) @ full)[2][:2]
    for start in (None, torch.tensor(noise(2, 6, seed=2))):
        thin, mixing = low_rank_factors(torch.tensor(full), torch.tensor(features.T @ targets), 2, start)
        np.testing.assert_allclose(thin @ mixing, full @ right.T @ right, atol=1e-6)


@pytest.mark.parametrize("solver", ["primal", "qr"])
def test_a_low_rank_model_stores_and_applies_two_factors(solver):
    data = noise(90, 6)
    model = KARC("fourier", 2, 2, 1, 0.1, rank=2, solver=solver, **PLAIN).fit(data)
    (stored,) = model.state_dict()["_extra_state"]["stages"]
    assert {name: tuple(value.shape) for name, value in stored.items()} == {"weights": (25, 2), "mixing": (2, 6)}
    assert np.linalg.matrix_rank(model.forecast(data, 9), tol=1e-9) == 2
    complete = KARC("fourier", 2, 2, 1, 0.1, rank=6, solver=solver, **PLAIN).fit(data)
    expected = DenseKARC([data], "fourier", 2, 2, [1], 0.1).forecast(data, 2)
    np.testing.assert_allclose(complete.forecast(data, 2), expected, atol=1e-10)
