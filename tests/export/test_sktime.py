import numpy as np
import pandas as pd
import pytest
from sktime.utils.estimator_checks import check_estimator

from karc_lightning import forecast
from karc_sktime import KARCForecaster

DAYS = pd.date_range("2024-01-01", periods=206)
RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"price": RANDOM.normal(size=206)}, DAYS)
Y = pd.DataFrame({"time": 3 * X.price, "b": np.sin(0.5 * np.arange(206))}) + 0.05 * RANDOM.normal(size=(206, 2))


@pytest.fixture(scope="module")
def forecaster():
    return KARCForecaster(max_trials=2, steps=3).fit(Y[:200], X[:200])


def test_it_is_forecast_with_inputs_and_intervals(forecaster):
    found = forecaster.predict([1, 3], X[200:])
    pd.testing.assert_frame_equal(found, Y.iloc[[200, 202]], atol=0.25, check_freq=False)
    same = forecast(Y[:200].set_axis(["y0", "y1"], axis=1), 3, inputs=X[:203].to_numpy(), max_trials=2)
    np.testing.assert_allclose(found, same.values.iloc[[0, 2]])
    ends = forecaster.predict_interval([1, 3], X[200:], coverage=[0.5, 0.9])["b"]
    np.testing.assert_allclose(ends[0.9], np.c_[same.lower.y1, same.upper.y1][[0, 2]])
    assert (ends[0.9].lower < ends[0.5].lower).all() and (ends[0.5].upper < ends[0.9].upper).all()
    with pytest.raises(ValueError, match="next 3 steps"):
        forecaster.predict([1, 3], X[200:202])


def test_an_update_moves_the_history_on():
    forecaster = KARCForecaster(max_trials=2).fit(Y[:190], X[:190], fh=[1, 2])
    model = forecaster.model_
    forecaster.update(Y[190:200], X[190:200], update_params=False)
    pd.testing.assert_frame_equal(forecaster.predict(X=X[200:]), Y[200:202], atol=0.25, check_freq=False)
    assert forecaster.model_ is model


def test_sktimes_own_quick_checks():
    """All of `check_estimator(KARCForecaster)` takes minutes."""
    names = [
        "test_constructor",
        "test_clone",
        "test_set_params",
        "test_class_has_doctest_example",
        "test_doctest_examples",
    ]
    assert len(check_estimator(KARCForecaster, raise_exceptions=True, tests_to_run=names, verbose=False)) >= len(names)
