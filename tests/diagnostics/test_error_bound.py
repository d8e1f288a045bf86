import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from karc_lightning import KARC
from karc_lightning.diagnostics import feature_norm_bound, one_step_error_bound

DECAY = 0.1
SHARE = 0.9


def fading_memory_system(tail, cubic, frames=400):
    """u' = SHARE T₂(u) + cubic T₃(u) + tail Σ_{l≥1} DECAY^l u_{-l}, which stays within [-1, 1]."""
    values, memory = [0.3], 0.0
    for _ in range(frames):
        u = values[-1]
        values.append(SHARE * (2 * u**2 - 1) + cubic * (4 * u**3 - 3 * u) + tail * memory)
        memory = DECAY * (memory + u)
    return np.array(values)


def bound_and_error(tail, cubic, ridge):
    series = fading_memory_system(tail, cubic)
    assert np.abs(series).max() <= 1
    model = KARC("chebyshev", 2, delays=1, order=1, ridge=ridge, target="state", scaling="none").fit(series[:200])
    # Frames before the newest all weigh w = tail Σ DECAY^l, so L_F is the newest's slope, at most 4 SHARE + 9 cubic,
    # plus 1. The ideal readout is SHARE on T₂; it misses the cubic term and, on the training targets, the tail.
    weight = tail * DECAY / (1 - DECAY)
    constants = {"lipschitz": 4 * SHARE + 9 * cubic + 1, "memory_weight": weight, "dictionary_error": cubic + weight}
    bound = one_step_error_bound(model, **constants, readout_norm=SHARE)
    return bound, np.abs(model.forecast(series[200:-1, None], 1)[:, 0].numpy() - series[201:]).max(), series


@given(tail=st.floats(0, 0.3), cubic=st.floats(0, 0.03), power=st.integers(-8, 3))
def test_the_bound_holds_on_a_system_whose_constants_are_known(tail, cubic, power):
    bound, error, _ = bound_and_error(tail, cubic, 10.0**power)
    assert error <= bound.total + 1e-13


def test_each_term_is_the_papers_and_the_ridge_term_alone_is_within_a_factor_of_ten():
    bound, _, series = bound_and_error(0.09, 0.02, ridge=0.5)
    floor = np.linalg.svd(np.polynomial.chebyshev.chebvander(series[:199], 2), compute_uv=False)[-1] ** 2 + 0.5
    assert bound.delay == pytest.approx(4.78 * 0.01)
    assert bound.dictionary == pytest.approx(0.03 * (1 + 199 * 3 / floor))
    assert bound.ridge == pytest.approx(0.5 * SHARE * np.sqrt(3) / floor)

    bound, error, _ = bound_and_error(0.0, 0.0, ridge=0.5)
    assert bound.total == bound.ridge
    assert bound.total / 10 < error < bound.total


@pytest.mark.parametrize(("basis", "squared"), [("fourier", 6 * 4 / 2), ("bspline", 6), ("chebyshev", 6 * 4)])
def test_the_feature_bound_is_the_papers_and_covers_products(basis, squared):
    states = np.random.default_rng(0).uniform(-1, 1, (50, 3))
    first = KARC(basis, 4, delays=2, order=1, ridge=1.0, intercept="none").fit(states)
    assert feature_norm_bound(first) == pytest.approx(np.sqrt(squared))
    second = KARC(basis, 4, delays=2, order=2, ridge=1.0).fit(states)
    for window in torch.cat([torch.ones(1, 6), torch.linspace(-1, 1, 120).reshape(20, 6)]).double():
        responses = second.basis(window).flatten()
        length = (1 + responses.square().sum() + responses.outer(responses).triu().square().sum()).sqrt()
        assert length <= feature_norm_bound(second)


def test_more_features_than_samples_leave_only_the_ridge_in_the_denominator():
    model = KARC("chebyshev", 8, delays=4, order=1, ridge=0.1).fit(10 * fading_memory_system(0, 0, frames=20))
    bound = one_step_error_bound(model, lipschitz=0, memory_weight=0, dictionary_error=0, readout_norm=2)
    assert bound.smallest_singular_value == 0
    assert bound.total == pytest.approx(2 * np.sqrt(33))
    assert bound.total_in_data_units == pytest.approx(bound.total * 5 * np.ptp(fading_memory_system(0, 0, frames=20)))


@pytest.mark.parametrize(("settings", "message"), [({"stages": 2}, "stages=2"), ({"noise": 0.1}, "noise")])
def test_models_that_the_proof_does_not_cover_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        feature_norm_bound(KARC(ridge=1.0, **settings).fit(3 * fading_memory_system(0, 0)))


@pytest.mark.parametrize("basis", ["chebyshev", "monomial", "bspline", "fourier"])
@pytest.mark.parametrize("scaling", ["auto", "none"])
def test_the_feature_bound_covers_data_beyond_the_scaled_range(basis, scaling):
    narrow = np.linspace(-1, 1, 30)
    model = KARC(basis, 4, delays=1, order=1, ridge=1.0, scaling=scaling).fit(narrow).update(2.5 * narrow)
    longest = float((1 + model.basis(torch.tensor(2.5 * narrow)).square().sum(1)).sqrt().max())
    assert longest - 1e-9 <= feature_norm_bound(model) <= 1.05 * longest
