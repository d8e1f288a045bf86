"""What every closed-form forecaster promises."""

import numpy as np
import pytest
import torch
from contract_models import MODELS, wave
from core_reference import quiet_trainer

from karc_datamodules import TrajectoryDataModule
from karc_lightning import load_model

DATA = 5 + 3 * wave(320)
TRAIN = DATA[:300]


@pytest.fixture(scope="module", params=MODELS)
def make(request):
    return MODELS[request.param]


@pytest.fixture(scope="module")
def fitted(make, tmp_path_factory):
    model, trainer = make(), quiet_trainer()
    trainer.fit(model, TrajectoryDataModule(TRAIN))
    path = tmp_path_factory.mktemp("contract") / "model.ckpt"
    trainer.save_checkpoint(path)
    return model, path


def test_it_forecasts_in_the_users_units(fitted):
    future = fitted[0].forecast(TRAIN, 20)
    assert future.dtype == torch.float64
    np.testing.assert_allclose(future, DATA[300:], atol=0.5)


def test_batches_equal_single_forecasts_and_no_state_is_kept(fitted):
    model, histories = fitted[0], np.stack([TRAIN[:100], TRAIN[105:205]])
    together = model.forecast(histories, 5)
    for index in (1, 0):
        np.testing.assert_allclose(model.forecast(histories[index, -model.history_length :], 5), together[index])
    assert model.forecast(histories, 0).shape == (2, 0, 8)


def test_a_checkpoint_forecasts_the_same(fitted):
    model, path = fitted
    for loaded in (load_model(path), type(model).load_from_checkpoint(path)):
        assert type(loaded) is type(model)
        assert torch.equal(loaded.forecast(TRAIN, 5), model.forecast(TRAIN, 5))


def test_fit_without_a_trainer_is_the_same(make, fitted):
    np.testing.assert_allclose(make().fit(TRAIN).forecast(TRAIN, 5), fitted[0].forecast(TRAIN, 5))


def test_solving_again_equals_a_fit_with_that_ridge(make):
    model = make(ridge=1e-3).fit(TRAIN)
    expected = model.forecast(TRAIN, 5)
    assert not np.allclose(model.solve(10.0).forecast(TRAIN, 5), expected)
    np.testing.assert_allclose(model.solve(1e-3).forecast(TRAIN, 5), expected)


def test_an_unfitted_model_refuses(make):
    with pytest.raises(RuntimeError, match="not fitted"):
        make().forecast(TRAIN, 1)
