import numpy as np
import pytest
import torch
from core_reference import henon, responses, spline_responses
from hypothesis import given
from hypothesis import strategies as st

from karc_lightning import KARC, load_model
from karc_lightning.bases import Basis, BSpline, Fourier, make_basis

NAMES = ["fourier", "chebyshev", "monomial", "bspline", "sigmoid"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("count", [31, 1001])
def test_responses_match_numpy_and_scipy_inside_and_outside_the_range(name, count):
    x = np.linspace(-1.5, 1.5, count)
    np.testing.assert_allclose(make_basis(name, 9)(torch.tensor(x)), responses(name, 9, x), rtol=1e-11, atol=1e-12)


@given(degree=st.integers(0, 7), pieces=st.integers(1, 9), seed=st.integers(0, 99))
def test_splines_of_any_degree_match_scipy_and_sum_to_one(degree, pieces, seed):
    x = np.random.default_rng(seed).uniform(-1.1, 1.1, 50)
    values = BSpline(degree + pieces, degree=degree)(torch.tensor(x))
    np.testing.assert_allclose(values, spline_responses(degree + pieces, degree, x), atol=1e-11)
    np.testing.assert_allclose(values.sum(-1), 1)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("n_basis", [5, 6])
def test_norm_bound_holds_on_the_training_range(name, n_basis):
    basis = make_basis(name, n_basis)
    largest = basis(torch.linspace(-1, 1, 999, dtype=torch.float64)).norm(dim=-1).max()
    assert 0.6 * basis.norm_bound < largest <= basis.norm_bound + 1e-12


class Bumps(Basis):
    def __init__(self, n_basis, width=0.5):
        super().__init__(n_basis)
        self.width = width

    def __call__(self, x):
        return torch.exp(-(((x[..., None] - torch.linspace(-1, 1, self.n_basis).to(x)) / self.width) ** 2))


def test_a_users_basis_fits_and_survives_a_checkpoint():
    data = henon(400)
    model = KARC(Bumps(12, 0.7), delays=1, order=1, ridge=1e-12).fit(data[:350])
    np.testing.assert_allclose(model.forecast(data[:350], 3), data[350:353], atol=1e-3)
    model.save("bumps.ckpt")
    loaded = load_model("bumps.ckpt")
    assert loaded.basis.width == 0.7
    assert torch.equal(loaded.forecast(data, 3), model.forecast(data, 3))


def test_a_basis_object_is_stored_as_its_name_and_options():
    settings = KARC(Fourier(4, period=np.float64(3))).hparams
    assert (settings.basis, settings.n_basis, settings.basis_options) == ("fourier", 4, {"period": 3.0})


def test_a_class_named_like_a_built_in_replaces_nothing():
    data = henon(200)
    (built_in := KARC("fourier", ridge=1e-6).fit(data)).save("built_in.ckpt")

    class Fourier(Basis):
        def __call__(self, x):
            return torch.tanh(x[..., None] * torch.arange(1, self.n_basis + 1))

    (own := KARC(Fourier(6), ridge=1e-6).fit(data)).save("own.ckpt")
    assert type(own.basis) is Fourier
    for name, model in (("built_in.ckpt", built_in), ("own.ckpt", own)):
        assert torch.equal(load_model(name).forecast(data, 3), model.forecast(data, 3))
    Fourier.__call__ = lambda self, x: torch.sin(x[..., None] * torch.arange(1, self.n_basis + 1))
    with pytest.raises(ValueError, match="fitted with another basis"):
        load_model("own.ckpt")


@pytest.mark.parametrize("when", ["before the model", "on the model"])
def test_an_option_set_after_construction_is_kept(when):
    data, basis = henon(200), Fourier(6)
    basis.period = 3.0 if when == "before the model" else 8.0
    model = KARC(basis, ridge=1e-6)
    if when == "on the model":
        model.basis.period = 3.0
    model.fit(data).save("model.ckpt")
    expected = KARC(Fourier(6, period=3), ridge=1e-6).fit(data).forecast(data, 3)
    assert torch.equal(load_model("model.ckpt").forecast(data, 3), expected)


def test_a_change_that_no_checkpoint_could_hold_is_refused():
    class Steep(Basis):
        gain = 1.0

        def __call__(self, x):
            return torch.tanh(self.gain * x[..., None]).expand(*x.shape, self.n_basis)

    basis = Steep(1)
    basis.gain = 5.0
    with pytest.raises(ValueError, match="changed after it was made"):
        KARC(basis)
