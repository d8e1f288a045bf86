import numpy as np
import pytest
from lightning import Trainer
from scipy.integrate import solve_ivp

from karc_datamodules import TrajectoryDataModule
from karc_lightning import KARC, load_model, tune

X = 2 * np.pi * np.arange(48) / 48
START = np.sin(X) + 0.5 * np.cos(2 * X + 1)


def derivative(field, order, axis=-1):
    numbers = np.fft.fftfreq(field.shape[axis], 1 / field.shape[axis])
    return np.fft.ifft(np.fft.fft(field.swapaxes(axis, -1)) * (1j * numbers) ** order).real.swapaxes(axis, -1)


def solved(rate, start, interval, frames):
    def flat(_, state):
        return rate(state.reshape(start.shape)).ravel()

    times = interval * np.arange(frames)
    solution = solve_ivp(flat, times[[0, -1]], start.ravel(), "DOP853", times, rtol=1e-11, atol=1e-13)
    return solution.y.T.reshape(frames, *start.shape)


def rate_model(order=2, substeps=4, derivatives=2, **options):
    return KARC("monomial", 1, 1, order, readout="periodic", substeps=substeps, derivatives=derivatives, **options)


def error(model, data, seen=40, **options):
    future = model.forecast(data[:seen], len(data) - seen, **options).numpy()
    return np.linalg.norm(future - data[seen:]) / np.linalg.norm(data[seen:])


@pytest.fixture(scope="module")
def burgers():
    return solved(lambda u: 0.3 * derivative(u, 2) - derivative(u + u**2 / 2, 1) + 0.3 * u, 0.4 * START, 0.25, 70)


def test_the_error_falls_at_fourth_order_in_the_substeps(burgers):
    one, two, many = (error(rate_model(substeps=n).fit(burgers[:40]), burgers) for n in (1, 2, 16))
    assert 8 < one / two < 32 and many < 1e-7
    assert error(rate_model(max_solves=0).fit(burgers[:40]), burgers) > 1e-3


def test_one_substep_is_exact_for_stiff_linear_terms_that_couple_channels():
    waves = solved(lambda u: np.stack([u[1], derivative(u[0], 2)]), np.stack([np.exp(START), START]), 0.2, 70)
    model = rate_model(order=1, substeps=1, grid_dims=1).fit(waves[:40])
    assert error(model, waves) < 1e-7 and model.n_features == 7


def test_a_reaction_in_two_dimensions_is_forecast_from_another_start():
    def rate(u):
        return 0.3 * derivative(u, 2) + 0.2 * derivative(u, 2, 0) + derivative(u, 1, 0) + 0.5 * u - u**3

    x, y = X[::2, None], X[None, :]
    first = solved(rate, 0.4 * np.sin(x + y) + 0.3 * np.cos(2 * y) + 0.3 * np.cos(x), 0.1, 30)
    other = solved(rate, 0.4 * np.sin(x - y) + 0.2, 0.1, 20)
    assert error(rate_model(order=3).fit(first), other, seen=1) < 1e-4


@pytest.mark.parametrize("mean_share", [0, 1])
def test_a_squared_gradient_is_learnt_with_or_without_its_mean(mean_share):
    def rate(u):
        squared = derivative(u, 1) ** 2
        return 0.2 * derivative(u, 2) + 0.25 * u - 0.4 * (squared - mean_share * squared.mean()) - derivative(u, 1)

    data = solved(rate, 0.4 * START, 0.2, 60)
    assert error(rate_model(gradients=True).fit(data[:40]), data) < 1e-5
    assert not error(rate_model().fit(data[:40]), data) < 1e-3
    model = tune(data[:40], max_trials=16, clock=lambda: 0.0)
    assert model.hparams["gradients"] and error(model, data) < 1e-4


def test_one_channel_carries_another_along():
    def rate(state):
        speed, dye = state
        return np.stack([0.2 * derivative(speed, 2), 0.1 * derivative(dye, 2) - speed * derivative(dye, 1)])

    data = solved(rate, 0.4 * np.stack([START + 1, np.roll(START, 9)]), 0.1, 60)
    assert error(rate_model(gradients=True, grid_dims=1).fit(data[:40]), data) < 1e-5


def test_wavenumbers_that_the_simulator_cut_off_stay_empty():
    numbers = np.abs(np.fft.fftfreq(24, 1 / 24))
    box = np.maximum(numbers[:, None], numbers) < 6

    def rate(u):
        return np.fft.ifft2(box * np.fft.fft2(0.05 * (derivative(u, 2) + derivative(u, 2, 0)) + u - u**3)).real

    x, y = X[::2, None], X[None, ::2]
    data = solved(rate, 0.4 * np.sin(x + y) + 0.3 * np.cos(2 * y) + 0.3 * np.cos(x), 0.1, 60)
    assert error(rate_model(order=3).fit(data[:40]), data) < 1e-6


def test_free_wavenumbers_learn_an_operator_that_no_derivatives_make():
    def rate(u):
        return np.fft.irfft(np.fft.rfft(u) * -0.3 * np.arange(25) ** 0.5) - 0.5 * u**2 + 0.2 * np.cos(X)

    starts = np.random.default_rng(0).normal(size=(12, 25, 2)) @ [1, 1j] * 3 * np.exp(-0.7 * np.arange(25))
    *train, unseen = (solved(rate, np.fft.irfft(start) + 0.3, 0.5, 8) for start in starts)
    assert error(rate_model(derivatives=None, intercept="local").fit(train), unseen, seen=1) < 1e-3


def laplacian(field, padding):
    padded = np.pad(field, 1, **padding)
    inner = [slice(1, -1)] * field.ndim
    sides = [
        (*inner[:axis], side, *inner[axis + 1 :]) for axis in range(field.ndim) for side in (slice(-2), slice(2, None))
    ]
    return sum(padded[side] for side in sides) - 2 * field.ndim * field


@pytest.mark.parametrize(
    ("boundary", "padding", "shape", "limit"),
    [("mirror", "symmetric", (24,), 1e-4), ("periodic", "wrap", (10, 12), 1e-4), ("walls", "constant", (24,), 1e-2)],
)
def test_a_stencil_rate_takes_steps_that_would_blow_an_explicit_scheme_up(boundary, padding, shape, limit):
    def rate(u):  # Its fastest mode decays by e^-8 or more in a substep.
        return 16 * laplacian(u, {"mode": padding}) / len(shape) ** 0.5 + 2 * u - u**3

    starts = np.random.default_rng(0).normal(size=(9, *shape))
    *train, unseen = (solved(rate, 3 * start, 0.25, 12)[1:] for start in starts)
    model = KARC("monomial", 1, 1, 3, readout="stencil", stencil_radius=1, boundary=boundary, substeps=2)
    assert error(model.fit(train), unseen, seen=1) < limit


def test_a_stencil_rate_couples_channels_between_walls():
    def rate(state):
        a, b = state
        return np.stack([laplacian(a, {}) + b - a * b, 2 * laplacian(b, {"mode": "symmetric"}) - a + a * a / 2])

    *train, unseen = (solved(rate, start, 0.3, 15) for start in 0.5 * np.random.default_rng(0).normal(size=(8, 2, 16)))
    model = KARC("monomial", 1, 1, 2, readout="stencil", stencil_radius=1, grid_dims=1, substeps=6)
    assert error(model.fit(train), unseen, seen=1) < 1e-4


def test_a_known_input_is_held_over_the_frame():
    growth, frames = np.random.default_rng(0).uniform(-1, 1, (60, 1)), [START]
    for (now,) in growth[:-1]:
        frames.append(np.fft.irfft(np.fft.rfft(frames[-1]) * np.exp(0.2 * (now + 1j * np.arange(25)))))
    data = np.stack(frames)
    assert error(rate_model(derivatives=1).fit(data[:40], inputs=growth[:40]), data, inputs=growth) < 1e-4


def test_a_trainer_fits_as_fit_does_and_a_checkpoint_keeps_it(burgers):
    model = rate_model()
    trainer = Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False)
    trainer.fit(model, TrajectoryDataModule(burgers[:40], segment_length=9))
    model.save("rate.ckpt")
    expected = rate_model().fit(burgers[:40]).forecast(burgers[:40], 30)
    np.testing.assert_allclose(load_model("rate.ckpt").forecast(burgers[:40], 30), expected, atol=1e-9)


@pytest.mark.parametrize("noise", [1e-7, 1e-4, 1e-2])
def test_noise_does_not_make_the_fine_scales_blow_up(burgers, noise):
    seen = burgers + noise * np.random.default_rng(0).normal(size=burgers.shape)
    assert error(rate_model(order=3, derivatives=4).fit(seen[:40]), burgers) < min(100 * noise + 1e-5, 0.3)


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_field_that_never_moves_stays(level):
    still = np.full((10, 16), level)
    np.testing.assert_allclose(rate_model().fit(still).forecast(still, 5), level, atol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        rate_model,
        lambda: KARC("monomial", 2, 2, 1, 1e-6, readout="periodic"),
        lambda: KARC("monomial", 2, 2, 1, 1e-6, readout="stencil", boundary="periodic"),
    ],
)
def test_a_repeated_end_point_changes_nothing_and_comes_back(burgers, make):
    closed = np.c_[burgers, burgers[:, 0]][:40]
    make().fit(closed).save("closed.ckpt")
    future = load_model("closed.ckpt").forecast(closed, 5).numpy()
    np.testing.assert_allclose(future[:, :-1], make().fit(burgers[:40]).forecast(burgers[:40], 5), atol=1e-9)
    np.testing.assert_array_equal(future[:, -1], future[:, 0])


def test_a_mirror_image_is_no_repeated_end_point():
    centres = X + np.pi / 48
    even = sum(np.cos(k * centres) * np.exp(-0.05 * k**2 * np.arange(60))[:, None] for k in (1, 2, 3))
    assert error(rate_model(order=1).fit(even[:40]), even) < 1e-8


def test_tune_finds_the_rate(burgers):
    model = tune(burgers[:50], max_trials=5, clock=lambda: 0.0)
    assert model.hparams["derivatives"] and error(model, burgers, seen=50) < 1e-4
    assert error(KARC(**model.attachments["tuning"]["settings"]).fit(burgers[:50]), burgers, seen=50) < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradients": True, "derivatives": None}, "needs derivatives"),
        ({"velocity": True}, "2-D grid"),
        ({"stages": 2}, "stages=1"),
        ({"order": 900}, "at most 4,000"),
    ],
)
def test_what_a_field_rate_cannot_do_is_refused(burgers, options, message):
    with pytest.raises(ValueError, match=message):
        rate_model(**{"derivatives": 4} | options).fit(burgers)
