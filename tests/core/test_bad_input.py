import numpy as np
import pandas as pd
import pytest
import torch
from core_reference import henon, noise, quiet_trainer
from torch.utils.data import DataLoader, TensorDataset

from karc_datamodules import TrajectoryDataModule
from karc_lightning import KARC, DivergenceWarning

DATA = henon(200)
BASES = ["fourier", "bspline", "chebyshev"]


def spoiled(value):
    data = DATA.copy()
    data[57, 1] = value
    return data


@pytest.mark.parametrize(
    ("train", "message"),
    [
        (spoiled(np.nan), "train has NaN at time step 57, coordinate 1"),
        ([DATA, spoiled(-np.inf)], r"train\[1\] has an infinite value at time step 57"),
        (np.ma.masked_invalid(spoiled(np.nan)), "NaN at time step 57"),
        (DATA[:2], "too short: it has 2 frames.*at least 3"),
        ([DATA, DATA[:1]], r"train\[1\] is too short"),
        ([DATA, noise(9, 3)], r"train\[1\] has frames of shape \(3,\)"),
        (DATA * 1j, "real numbers"),
        (np.array(["a", "b", "c"]), "real numbers"),
        ([], "is empty"),
    ],
)
def test_bad_training_data_is_named(train, message):
    with pytest.raises(ValueError, match=message):
        quiet_trainer().fit(KARC(), TrajectoryDataModule(train))


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        (DataLoader(spoiled(np.nan).reshape(4, 50, 2)), "Segment 1 of the training data has NaN at time step 7"),
        (DataLoader(DATA.reshape(100, 2, 2)), "too short"),
        (DataLoader(TensorDataset(torch.tensor(DATA), torch.tensor(DATA))), "makes its own targets"),
        (iter([torch.tensor(DATA)[None]] * 3), "can be read only once"),
    ],
)
def test_bad_loaders_are_named(loader, message):
    with pytest.raises(ValueError, match=message):
        quiet_trainer().fit(KARC(), loader)


@pytest.mark.parametrize("ridge", ["auto", 1.0])
def test_validation_data_of_another_shape_is_named(ridge):
    with pytest.raises(ValueError, match=r"val.*\(3,\).*\(2,\)"):
        quiet_trainer().fit(KARC(ridge=ridge), TrajectoryDataModule(DATA, val=noise(50, 3)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"basis": "fourrier"}, "Did you mean 'fourier'"),
        ({"solver": "QR"}, "Did you mean 'qr'"),
        ({"basis_options": {"perod": 3}}, "Did you mean 'period'"),
        ({"symmetries": ["sing"]}, "Did you mean 'sign'"),
        ({"ridge": "atuo"}, "if it is not 'auto'"),
        ({"ridge": -1}, "at least 0"),
        ({"delays": 0}, "delays must be a whole number"),
        ({"order": 1.5}, "order must be a whole number"),
        ({"basis": "bspline", "n_basis": 3}, "n_basis of at least 4"),
        ({"solver": "dual", "stages": 2}, "solver='dual' needs"),
        ({"linear_memory": False}, "basis='monomial'"),
        ({"combinations": [1, 2]}, "list of rows"),
        ({"combinations": [[1, 2, 3]]}, "needs 2 coefficients"),
        ({"conserve": [1, 2, 3]}, "broadcast to"),
        ({"symmetries": [{"sign": [1, -1, 1]}]}, "does not fit states"),
        ({"rank": 3}, "at most 2"),
        ({"readout": "stencil"}, "wider than the grid"),
        ({"readout": "periodic", "grid_dims": 2}, "Lower grid_dims"),
    ],
    ids=str,
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        KARC(**settings).fit(DATA)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (noise(9, 3), r"needs \(T, 2\) or \(B, T, 2\)"),
        (DATA[0], r"needs \(T, 2\)"),
        (DATA[:1], "too short.*at least 2"),
        (spoiled(np.nan)[:58], "history has NaN at time step 57, coordinate 1"),
    ],
)
def test_bad_histories_are_named(history, message):
    with pytest.raises(ValueError, match=message):
        KARC(ridge=1.0).fit(DATA).forecast(history, 5)


def test_an_unfitted_model_says_how_to_fit():
    with pytest.raises(RuntimeError, match="not fitted yet"):
        KARC().forecast(DATA, 5)
    with pytest.raises(RuntimeError, match="not fitted yet"):
        quiet_trainer().test(KARC(), TrajectoryDataModule(DATA, test=DATA))


@pytest.mark.parametrize(
    "settings",
    [
        {"order": 3, "solver": "primal"},
        {"order": 40, "solver": "qr"},
        {"order": 2, "stages": 2},
        {"max_memory_gb": 0.1},
    ],
    ids=str,
)
def test_an_impossible_model_is_refused_before_allocating(settings):
    with pytest.raises(MemoryError, match=r"needs about .* GB.*Lower order, n_basis or delays"):
        KARC(n_basis=20, delays=10, **settings).fit(noise(50, 64))


def test_an_impossible_forecast_is_refused():
    with pytest.raises(MemoryError, match="Lower steps"):
        KARC(ridge=1.0).fit(DATA).forecast(DATA, 10**13)


def test_a_diverging_rollout_warns_and_names_the_step():
    model = KARC("monomial", 2, 1, 1, 1e-12).fit(DATA)
    with pytest.warns(DivergenceWarning, match=r"diverges at step 2\b.*NaN or infinite"):
        model.forecast([[2.5, 0.0]], 40)
    with pytest.warns(DivergenceWarning, match="for 1 of 2 starts, first at step 2"):
        model.forecast([[[0.1, 0.1]], [[2.5, 0.0]]], 3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("ramp", [np.arange(300), 1e6 - 0.1 * np.arange(300), np.full(300, 7), np.zeros(300)])
def test_ramps_and_constants_continue(basis, ramp):
    np.testing.assert_allclose(KARC(basis).fit(ramp[:200]).forecast(ramp[:200], 100), ramp[200:], rtol=0, atol=1e-4)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("target", ["increment", "state"])
def test_a_constant_channel_stays_constant_beside_a_live_one(basis, target):
    data = np.stack([np.sin(0.3 * np.arange(320)), np.full(320, 4.0)], 1)
    future = KARC(basis, target=target).fit(data[:300]).forecast(data[:300], 20)
    np.testing.assert_allclose(future, data[300:], atol=1e-4)


@pytest.mark.parametrize(
    "convert",
    [np.uint8, torch.tensor, np.ndarray.tolist, pd.Series, lambda u: u.astype(">i4"), lambda u: u[::-1].copy()[::-1]],
)
def test_integers_in_any_container_work(convert):
    data = convert(np.tile([3, 250, 9, 100], 30))
    future = KARC().fit(data).forecast(data, 4)
    np.testing.assert_allclose(future, [3, 250, 9, 100], atol=1e-6)


@pytest.mark.parametrize("length", [3, 4, 7, 12])
def test_the_shortest_usable_data_fits(length):
    assert KARC().fit(DATA[:length]).forecast(DATA[:length], 1).isfinite().all()


@pytest.mark.parametrize("time", ["time", "when"])
def test_a_data_array_is_read_by_the_name_or_the_dates_of_its_time(time):
    xarray = pytest.importorskip("xarray")
    values, push = np.sin(0.3 * np.arange(100)[:, None] + np.arange(3)), np.cos(np.arange(210.0)).reshape(-1, 2)

    def time_last(array):
        dates = {time: np.arange(len(array)).astype("M8[D]").astype("M8[ns]")} if time == "when" else {}
        return xarray.DataArray(array.T, dates, ("x", time))

    plain = KARC("monomial", 1, ridge=1e-3).fit(values, inputs=push[:100])
    named = KARC("monomial", 1, ridge=1e-3).fit(time_last(values), inputs=time_last(push[:100]))
    np.testing.assert_allclose(
        named.forecast(time_last(values), 5, inputs=time_last(push)), plain.forecast(values, 5, inputs=push), atol=1e-9
    )
