import numpy as np
import pytest
import torch
from core_reference import noise
from hypothesis import given
from hypothesis import strategies as st
from torchmetrics import MetricCollection

from karc_lightning.metrics import (
    CumulativeNRMSE,
    HorizonNRMSE,
    RelativeMassError,
    ValidPredictionTime,
    cumulative_nrmse,
    valid_prediction_time,
)


def direct(forecast, truth):
    steps = range(1, truth.shape[1] + 1)
    pairs = zip(forecast, truth, strict=True)
    return np.array([[np.sqrt(np.mean((f[:t] - y[:t]) ** 2) / np.var(y[:t])) for t in steps] for f, y in pairs])


@given(seed=st.integers(0, 99), offset=st.sampled_from([0, 1e7]), state=st.sampled_from([(3,), (2, 4)]))
def test_cumulative_error_is_the_papers(seed, offset, state):
    truth = noise(2, 9, *state, seed=seed) + offset
    forecast = truth + noise(2, 9, *state, seed=seed + 1)
    np.testing.assert_allclose(cumulative_nrmse(forecast, truth), direct(forecast, truth), rtol=1e-6)


def test_the_classes_report_medians_over_batches_of_starts():
    truth = noise(6, 40, 3)
    forecast = truth + 1e-3 * noise(6, 40, 3, seed=1) * np.exp(np.outer(np.arange(1, 7) / 10, np.arange(40)))[..., None]
    errors = direct(forecast, truth)
    failed = errors > 0.1
    times = np.where(failed.any(1), failed.argmax(1) + 1, 40) / 4
    curve, horizon, time = CumulativeNRMSE(), HorizonNRMSE(7), ValidPredictionTime(steps_per_lyapunov_time=4)
    for metric in (curve, horizon, time):
        for part in (slice(0, 2), slice(2, 6)):
            metric.update(torch.tensor(forecast[part]), torch.tensor(truth[part]))
    np.testing.assert_allclose(curve.compute(), np.median(errors, 0))
    np.testing.assert_allclose(horizon.compute(), np.median(errors[:, 6]))
    expected = {"median": np.median(times), "min": times.min(), "max": 10, "limited": 1 / 6}
    assert {name: float(value) for name, value in time.compute().items()} == pytest.approx(expected)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_non_finite_forecast_has_failed(value):
    truth = noise(2, 9, 3)
    forecast = truth.copy()
    forecast[0, 4, 1] = value
    steps, limited = valid_prediction_time(forecast, truth)
    assert steps.tolist() == [5, 9] and limited.tolist() == [False, True]


def test_scalar_and_constant_series_have_finite_errors():
    series = np.array([[1.0, 3.0]])
    np.testing.assert_allclose(cumulative_nrmse(series + 0.05, series), [[0.05, 0.05]])
    np.testing.assert_allclose(cumulative_nrmse(np.full((1, 3), 2.2), np.full((1, 3), 2.0)), [[0.1] * 3])


def test_mass_error_is_relative_to_the_first_true_mass():
    truth = np.ones((1, 2, 4, 4))
    metric = RelativeMassError(depth=9.0)
    metric.update(truth + np.array([0.0, 0.5])[:, None, None], truth)
    np.testing.assert_allclose(metric.compute(), [0.0, 0.05])


def test_mismatched_shapes_and_short_forecasts_are_refused():
    with pytest.raises(ValueError, match=r"\(starts, steps, \*state\)"):
        cumulative_nrmse(noise(2, 5, 3), noise(2, 5, 1))
    with pytest.raises(ValueError, match="lower the horizon"):
        HorizonNRMSE(9).update(noise(2, 5, 3), noise(2, 5, 3))


def test_a_collection_keeps_metrics_with_other_settings_apart():
    def metrics():
        return {
            "a": ValidPredictionTime(0.1),
            "b": ValidPredictionTime(0.4),
            "c": HorizonNRMSE(5),
            "d": HorizonNRMSE(50),
        }

    truth = torch.randn(3, 50, 2, generator=torch.Generator().manual_seed(0))
    together, alone = MetricCollection(metrics()), metrics()
    for metric in (together, *alone.values()):
        metric.update(truth[:1], truth[:1])
        metric.update(truth + torch.linspace(0, 0.6, 50)[:, None], truth)
    results = together.compute()
    assert results["a_median"] == alone["a"].compute()["median"] < results["b_median"]
    assert results["c"] == alone["c"].compute() < results["d"] == alone["d"].compute()
