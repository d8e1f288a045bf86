import numpy as np
import pytest

from karc_lightning import KARC
from karc_lightning.diagnostics import check_long_run, largest_lyapunov_exponent


@pytest.fixture(scope="module")
def henon():
    values = [0.0, 0.0]
    for _ in range(3100):
        values.append(1 - 1.4 * values[-1] ** 2 + 0.3 * values[-2])
    return np.array(values[100:])


def polynomial(train, order, delays=2):
    return KARC("monomial", 1, delays=delays, order=order, ridge=1e-14).fit(train)


def test_an_exact_model_keeps_the_climate_and_the_exponent_of_the_henon_map(henon):
    report = check_long_run(polynomial(henon[:1000], 2), henon[1000:])
    assert report.valid_steps > 50
    assert report.steps == pytest.approx(100 * report.valid_steps)
    assert report.bounded
    assert report.spectrum_kept
    assert report.lyapunov_exponent == pytest.approx(0.419, abs=0.015)
    assert "kept the spectrum" in str(report)


def test_a_model_that_comes_to_rest_is_bounded_but_loses_the_spectrum(henon):
    report = check_long_run(polynomial(henon[:1000], 1), henon[1000:1500])
    assert report.bounded
    assert not report.spectrum_kept
    assert report.lyapunov_exponent < 0


def test_the_wrong_frequency_loses_the_spectrum():
    time = np.arange(600)
    model = polynomial(np.sin(0.5 * time), 1)
    assert check_long_run(model, np.sin(0.5 * time), steps=600).spectrum_kept
    report = check_long_run(model, np.sin(0.7 * time), steps=600)
    assert report.bounded
    assert not report.spectrum_kept


def test_the_step_of_escape_is_found():
    growing = 1.01 ** np.arange(400)
    report = check_long_run(polynomial(growing[:100], 1, delays=1), growing[:100], steps=2000)
    limit = growing[99] + (growing[99] - growing[0]) / 2
    assert report.escape_step == np.argmax(growing > limit)
    assert not report.spectrum_kept


@pytest.mark.parametrize("radius", [0.9, 1.0])
def test_a_linear_models_exponent_is_the_log_of_its_eigenvalues(radius):
    spiral = radius ** np.arange(40) * np.exp(0.4j * np.arange(40))
    states = np.stack([spiral.real, spiral.imag], 1)
    exponent = largest_lyapunov_exponent(polynomial(states, 1, delays=1), states, 500)
    assert exponent == pytest.approx(np.log(radius), abs=1e-3)


def test_unsuitable_models_and_references_are_refused(henon):
    with pytest.raises(ValueError, match="at least 34"):
        check_long_run(polynomial(henon, 1), henon[:20])
    with pytest.raises(ValueError, match="known inputs"):
        check_long_run(KARC(ridge=1e-3).fit(henon[:200], inputs=henon[200:400]), henon)
