import numpy as np
import pytest

from karc_lightning import KARC, tune
from karc_lightning.evaluation.season import find_period


def weather(frames, noise):
    """Two patterns that turn into each other once a day, on more points than there are frames."""
    random, turn = np.random.default_rng(0), 2 * np.pi * np.arange(frames) / 24
    clean = 280 + np.c_[np.sin(turn), np.cos(turn)] @ random.normal(size=(2, 300))
    return (clean + noise * random.normal(size=clean.shape)).reshape(-1, 15, 20), clean.reshape(-1, 15, 20)


def test_a_reduced_model_is_the_regression_on_the_leading_components():
    seen = weather(120, 0.3)[0]
    model = KARC("monomial", 1, 1, 1, 1e-10, components=3, target="state", scaling="field").fit(seen)
    flat = seen.reshape(120, -1)
    centred = flat - flat.mean(0)
    design = np.c_[np.ones(120), centred @ np.linalg.svd(centred, full_matrices=False)[2][:3].T]
    expected = design[-1] @ np.linalg.lstsq(design[:-1], flat[1:], rcond=None)[0]
    np.testing.assert_allclose(model.forecast(seen, 1).numpy().ravel(), expected, atol=0.02)
    assert model.n_features == 4


def test_more_components_than_frames_are_refused():
    with pytest.raises(ValueError, match="components must be at most"):
        KARC("monomial", 1, 1, 1, 1.0, components=50).fit(weather(30, 0.3)[0])


def test_the_search_tries_components_and_sees_through_the_noise():
    seen, clean = weather(224, 1.0)
    trials = []
    model = tune(seen[:200], horizon=12, max_trials=7, clock=lambda: 0.0, progress=trials.append)
    assert any("components" in trial.settings for trial in trials)
    assert (model.forecast(seen[:200], 12).numpy() - clean[200:212]).std() < 0.5


@pytest.mark.parametrize("period", [7, 12, 24])
@pytest.mark.parametrize("wander", [0.0, 0.3])
def test_the_period_is_found_under_noise_and_on_a_wandering_level(period, wander):
    random = np.random.default_rng(period)
    season = np.tile(random.normal(size=period), 600 // period + 1)[:600]
    assert find_period(season + 0.3 * random.normal(size=600) + wander * random.normal(size=600).cumsum()) == period


@pytest.mark.parametrize("seed", range(5))
def test_noise_has_no_period(seed):
    assert find_period(np.random.default_rng(seed).normal(size=600)) is None
