import itertools

import numpy as np
import pytest
import torch
from core_reference import DenseKARC, feature_row, henon, noise, quiet_trainer, responses, ridge_solution

from karc_datamodules import TrajectoryDataModule
from karc_lightning import KARC

PLAIN = {"target": "state", "scaling": "none"}


@pytest.mark.parametrize("solver", ["primal", "qr"])
@pytest.mark.parametrize(("shape", "grid_dims"), [((6,), 1), ((2, 5), 1), ((3, 4), 2), ((2, 4, 3), 2)])
def test_the_periodic_readout_equals_a_dense_fit_on_all_shifts(solver, shape, grid_dims):
    data, grid, axes = noise(25, *shape), shape[-grid_dims:], tuple(range(-grid_dims, 0))
    shifts = [np.roll(data, shift, axes) for shift in itertools.product(*map(range, grid))]
    dense = DenseKARC(shifts, "chebyshev", 2, 2, [1], 0.3 * len(shifts))
    model = KARC("chebyshev", 2, 2, 1, 0.3, readout="periodic", grid_dims=grid_dims, solver=solver, **PLAIN)
    quiet_trainer().fit(model, TrajectoryDataModule(data, segment_length=7))
    np.testing.assert_allclose(model.forecast(data, 3), dense.forecast(data, 3), atol=1e-10)


def test_periodic_products_and_a_local_intercept_learn_forced_advection():
    forcing = noise(2, 8, seed=1)

    def step(u):
        return 0.3 * np.roll(u[0] * u[1], 1) + 0.2 * u[::-1] + 0.3 * forcing

    data = [np.array([u, step(u)]) for u in noise(30, 2, 8)]
    settings = {"readout": "periodic", "grid_dims": 1}
    u = noise(2, 8, seed=2)
    local = KARC("monomial", 1, 1, 2, 1e-14, intercept="local", **settings).fit(data)
    np.testing.assert_allclose(local.forecast(u[None], 2)[1], step(step(u)), atol=1e-9)
    shared = KARC("monomial", 1, 1, 2, 1e-14, **settings).fit(data)
    assert np.abs(shared.forecast(u[None], 1)[0].numpy() - step(u)).max() > 0.05


@pytest.mark.parametrize("solver", ["primal", "qr"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("boundary", ["periodic", "mirror", "walls"])
@pytest.mark.parametrize("grid", [(7,), (4, 5)])
def test_the_stencil_equals_a_dense_fit_on_patches(solver, order, boundary, grid):
    data = noise(14, 2, *grid)
    padded = np.pad(data, [(0, 0)] * 2 + [(1, 1)] * len(grid), "wrap" if boundary == "periodic" else "symmetric")

    def row(t, site):
        patch = padded[(slice(t - 2, t), slice(None), *(slice(i, i + 3) for i in site))]
        return feature_row(patch, "monomial", 1, range(1, order + 1))

    classes = {}
    for site in np.ndindex(*grid):
        walls = tuple((i == 0, i == size - 1) for i, size in zip(site, grid, strict=True))
        classes.setdefault(walls if boundary == "walls" else None, []).append(site)
    expected = np.empty((2, *grid))
    for sites in classes.values():
        pairs = [(row(t, site), data[(t, slice(None), *site)]) for site in sites for t in range(2, 14)]
        weights = ridge_solution(*map(np.array, zip(*pairs, strict=True)), 0.2)
        for site in sites:
            expected[(slice(None), *site)] = row(14, site) @ weights
    settings = {"stencil_radius": 1, "boundary": boundary, "grid_dims": len(grid), "solver": solver}
    model = KARC("monomial", 1, 2, order, 0.2, readout="stencil", **settings, **PLAIN).fit(data)
    np.testing.assert_allclose(model.forecast(data, 1)[0], expected, atol=1e-9)


@pytest.mark.parametrize("solver", ["primal", "qr"])
@pytest.mark.parametrize("linear_memory", [True, False])
@pytest.mark.parametrize("readout", ["dense", "periodic"])
def test_stages_match_a_dense_predictor_corrector(solver, linear_memory, readout):
    data = noise(40, 3)
    copies = [np.roll(data, shift, 1) for shift in range(3 if readout == "periodic" else 1)]
    windows = np.array([u[t - 2 : t] for u in copies for t in range(2, 40)] + [data[-2:]])
    targets = np.concatenate([u[2:] for u in copies])

    def expand(frames, linear):
        return responses("monomial", 3, frames)[..., 0 if linear else 1 :].reshape(len(frames), -1)

    fixed = [expand(windows[:, 0], linear_memory), expand(windows[:, 1], True), np.ones((len(windows), 1))]
    predicted = []
    for _ in range(3):
        features = np.hstack(fixed + predicted)
        prediction = features @ ridge_solution(features[:-1], targets, 0.1 * len(copies))
        predicted = [expand(prediction, linear_memory)]
    settings = {"stages": 3, "linear_memory": linear_memory, "readout": readout, "solver": solver}
    model = KARC("monomial", 3, 2, 1, 0.1, **settings, **PLAIN)
    quiet_trainer().fit(model, TrajectoryDataModule(data, segment_length=11))
    np.testing.assert_allclose(model.forecast(data, 1)[0], prediction[-1], atol=1e-9)


@pytest.mark.parametrize(
    ("symmetries", "transform"),
    [
        (["sign"], lambda u: -u),
        (["reflect"], lambda u: u.flip(-1)),
        ([{"sign": [1, -1], "reflect": [-1]}], lambda u: u.flip(-1) * torch.tensor([[1.0], [-1.0]])),
        (["sign", "reflect"], lambda u: -u.flip(-1)),
    ],
)
def test_declared_symmetries_make_the_forecast_equivariant(symmetries, transform):
    data = torch.tensor(noise(50, 2, 3)) + 0.3
    model = KARC("fourier", 4, 2, 1, 0.1, symmetries=symmetries).fit(data)
    np.testing.assert_allclose(model.forecast(transform(data), 3), transform(model.forecast(data, 3)), atol=1e-10)


@pytest.mark.parametrize("solver", ["primal", "dual", "qr"])
def test_a_combination_puts_a_coupling_within_reach_of_first_order(solver):
    def step(u):
        return np.stack([(u[..., 0] - 2 * u[..., 1]) ** 2, u[..., 0]], -1)

    data = [np.array([u, step(u)]) for u in noise(40, 2) + np.array([1, 0])]
    u = np.array([[0.7, 0.2]])
    model = KARC("chebyshev", 2, 1, 1, 1e-11, combinations=[[1, -2]], solver=solver).fit(data)
    np.testing.assert_allclose(model.forecast(u, 1), step(u), atol=1e-5)


@pytest.mark.parametrize(
    "settings", [{"solver": "primal"}, {"solver": "dual"}, {"stages": 2}, {"readout": "periodic"}, {"ridge": "auto"}]
)
def test_known_inputs_drive_the_step_from_their_frame(settings):
    control, states = 5 + 3 * noise(130, 1), [noise(4)]
    for value in control[:-1]:
        states.append(0.8 * np.roll(states[-1], 1) + 0.1 * value**2)
    states = np.array(states)
    model = KARC(**{"basis": "chebyshev", "n_basis": 2, "delays": 2, "order": 1, "ridge": 1e-11} | settings)
    quiet_trainer().fit(model, TrajectoryDataModule(states[:120], inputs=control[:120], segment_length=30))
    np.testing.assert_allclose(model.forecast(states[:120], 10, inputs=control), states[120:], atol=1e-3)
    with pytest.raises(ValueError, match=r"needs inputs of shape \(130, 1\)"):
        model.forecast(states[:120], 10)


@pytest.mark.parametrize(("weights", "readout"), [(True, "dense"), ([1, 2, 0, -1], "dense"), (True, "periodic")])
def test_a_declared_invariant_is_conserved_exactly(weights, readout):
    data = noise(60, 4) * [1, 5, 2, 9]
    future = KARC(order=1, ridge=0.1, conserve=weights, readout=readout).fit(data).forecast(data, 30).numpy()
    assert future.std(0).min() > 0.01
    np.testing.assert_allclose((future * weights).sum(1), (data[-1] * weights).sum(), atol=1e-10)


def test_noise_shrinks_a_linear_model_as_errors_in_variables_predict():
    data = np.sin(0.05 * np.arange(40_000))
    model = KARC("monomial", 1, 1, 1, 1e-9, noise=0.5, scaling="none").fit(data)
    assert float(model.forecast([1.0], 1)) == pytest.approx(0.5 / (0.5 + 0.5**2), abs=0.01)
    again = KARC("monomial", 1, 1, 1, 1e-9, noise=0.5, scaling="none").fit(data)
    assert torch.equal(again.forecast([1.0], 1), model.forecast([1.0], 1))


def test_clipping_holds_a_forecast_that_would_blow_up():
    data = henon(300)
    future = KARC("chebyshev", 2, 1, 1, 1e-9, clip=True).fit(data).forecast([[3.0, 3.0]], 50).numpy()
    assert (future >= data.min(0) - 1e-12).all() and (future <= data.max(0) + 1e-12).all()
