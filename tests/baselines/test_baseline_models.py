import numpy as np
import pytest
import scipy.sparse
import torch
from reservoirpy.nodes import NVAR, Reservoir, Ridge

from karc_lightning import DivergenceWarning, load_model
from karc_lightning.models.baselines import ESN, NGRC, ParallelESN, RandomFeatures, VolterraRC, esn, reservoir

UNSCALED = {"scaling": "none", "ridge": 1e-3}


def waves(length, *shape, seed=0):
    """Noisy sines within [-1, 1], of a different frequency in each coordinate."""
    generator = np.random.default_rng(seed)
    phase = np.multiply.outer(np.arange(length), generator.uniform(0.1, 0.5, shape))
    return 0.7 * np.sin(phase) + 0.05 * generator.standard_normal(phase.shape)


def ridge_regression(features, targets, ridge):
    return np.linalg.solve(features.T @ features + ridge * np.eye(features.shape[1]), features.T @ targets)


def matrices(model, n_inputs):
    """A, W_in and b."""
    parts, units = model._method.planned["reservoir"], model.hparams["units"]
    arrays = tuple(parts[name].numpy() for name in ("data", "indices", "indptr"))
    dense = scipy.sparse.csr_array(arrays, (units, units + n_inputs + 1)).toarray()
    return dense[:, :units], dense[:, units:-1], dense[:, -1]


def twin(model, n_inputs):
    """reservoirpy's reservoir, with the model's weights."""
    recurrent, driving, bias = matrices(model, n_inputs)
    return Reservoir(W=recurrent, Win=driving, bias=bias, lr=model.hparams["leak_rate"])


def with_one(*parts):
    return np.concatenate([*parts, np.ones_like(parts[0][..., :1])], -1)


@pytest.mark.parametrize("solver", ["primal", "qr", "dual"])
@pytest.mark.parametrize(("leak_rate", "target", "squares"), [(1.0, "increment", False), (0.6, "state", True)])
def test_esn_forecasts_as_reservoirpy_does_with_the_same_weights(solver, leak_rate, target, squares):
    train, history = waves(1300, 3), waves(20, 3, seed=1)
    settings = {"leak_rate": leak_rate, "target": target, "squares": squares, "solver": solver}
    model = ESN(40, washout=20, **settings, **UNSCALED).fit(train[: 300 if solver == "dual" else None])
    train, carry = train[: model.n_samples + 20], target == "increment"

    def features(states, frames):
        return with_one(np.where(squares & (np.arange(40) % 2 == 0), states**2, states), frames)

    rows = features(twin(model, 3).run(train[:-1]), train[:-1])[19:]
    readout = Ridge(1e-3, fit_bias=False).fit(rows, (train[1:] - carry * train[:-1])[19:])
    node, frame, expected = twin(model, 3), history[-1], []
    node.run(history[:-1])
    for _ in range(10):
        frame = readout.step(features(node.step(frame), frame)) + carry * frame
        expected.append(frame)
    np.testing.assert_allclose(model.forecast(history, 10), expected, atol=1e-7)
    assert model.n_features == rows.shape[1]


@pytest.mark.parametrize("units", [1, 2, 10, 300])
@pytest.mark.parametrize("seed", range(3))
def test_the_reservoir_has_the_stated_radius_and_reads_every_coordinate(units, seed):
    model = ESN(units, spectral_radius=0.8, input_degree=2, input_scaling=0.3, seed=seed, ridge=1.0)
    recurrent, driving, _ = matrices(model.fit(waves(60, 5)), 5)
    assert np.abs(np.linalg.eigvals(recurrent)).max() == pytest.approx(0.8, rel=0.015)
    assert (np.count_nonzero(driving, axis=1) == 2).all() and np.abs(driving).max() <= 0.3
    assert driving.any(0).all() or units < 5


@pytest.mark.parametrize("shared", [True, False])
def test_parallel_esn_is_one_reservoirpy_reservoir_for_each_patch(shared):
    trains, history = [waves(90, 2, 12, seed=seed) for seed in (0, 1)], waves(10, 2, 12, seed=2)
    model = ParallelESN(20, reservoirs=4, overlap=2, shared=shared, leak_rate=0.8, washout=10, **UNSCALED).fit(trains)

    def patch(frames, index, overlap):
        points = np.arange(3 * index - overlap, 3 * index + 3 + overlap) % 12
        return frames[..., points].reshape(*frames.shape[:-2], -1)

    def rows(frames, index):
        return with_one(twin(model, 14).run(patch(frames, index, 2)), patch(frames, index, 2))

    def readout(indices):
        features = [rows(train[:-1], index)[9:] for train in trains for index in indices]
        targets = [patch(np.diff(train, axis=0), index, 0)[9:] for train in trains for index in indices]
        return ridge_regression(np.vstack(features), np.vstack(targets), 1e-3)

    readouts, frames = [readout(range(4) if shared else [index]) for index in range(4)], history
    for _ in range(4):
        changes = [(rows(frames, index)[-1] @ readouts[index]).reshape(2, 3) for index in range(4)]
        frames = np.concatenate([frames, [frames[-1] + np.hstack(changes)]])
    both = model.forecast(np.stack([trains[0][:10], history]), 4)
    np.testing.assert_allclose(both[1], frames[10:], atol=1e-7)


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("make", [ESN, lambda **settings: ParallelESN(reservoirs=2, shared=False, **settings)])
def test_the_torch_path_for_accelerators_agrees_with_the_cpus_loops(make, monkeypatch):
    train, settings = waves(100, 8), {"units": 20, "washout": 10, "leak_rate": 0.7, "squares": True, "ridge": 1e-3}
    expected = make(**settings).fit(train).forecast(train, 5)
    for module in (reservoir, esn):
        monkeypatch.setattr(module, "uses_numpy", lambda device: False)
    torch.testing.assert_close(make(**settings).fit(train).forecast(train, 5), expected)


@pytest.mark.parametrize(("order", "highest", "stride", "dimension"), [(2, 2, 1, 28), ([1, 3], 3, 2, 63)])
def test_ngrc_forecasts_as_reservoirpy_nvar_does(order, highest, stride, dimension):
    train, first = waves(300, 3), stride
    model = NGRC(delays=2, order=order, stride=stride, **UNSCALED).fit(train)
    node = NVAR(delay=2, order=highest, strides=stride)
    readout = Ridge(1e-3, fit_bias=False).fit(with_one(node.run(train[:-1]))[first:], np.diff(train, axis=0)[first:])
    frame, expected = train[-1], []
    for _ in range(8):
        frame = frame + readout.step(with_one(node.step(frame)))
        expected.append(frame)
    np.testing.assert_allclose(model.forecast(train, 8), expected, atol=1e-7)
    assert model.n_features == dimension


def volterra_gram(left, right, alpha, theta, boundary):
    gram = np.full((len(left) + 1, len(right) + 1), boundary)
    for i in range(1, len(left) + 1):
        for j in range(1, len(right) + 1):
            gram[i, j] = 1 + alpha**2 * gram[i - 1, j - 1] / (1 - theta**2 * left[i - 1] @ right[j - 1])
    return gram[1:, 1:]


# The paper's boundary value is 1 / (1 - θ²); ours is that of a past of zeros. After a washout they agree.
@pytest.mark.parametrize(("washout", "boundary"), [(25, 1 / (1 - 0.6**2)), (2, 1 / (1 - 0.4**2))])
def test_volterra_rc_follows_the_recursion(washout, boundary):
    trains, frames = [waves(60, 3), waves(45, 3, seed=1)], waves(washout, 3, seed=2)
    model = VolterraRC(0.4, 0.6, washout=washout, target="state", **UNSCALED).fit(trains)
    longest = max(np.linalg.norm(train[:-1], axis=1).max() for train in trains)

    def against_training(series):
        grams = [volterra_gram(series / longest, train[:-1] / longest, 0.4, 0.6, boundary) for train in trains]
        return np.hstack([gram[washout - 1 :, washout - 1 :] for gram in grams])

    gram = np.vstack([against_training(train[:-1]) for train in trains])
    weights = np.linalg.solve(gram + 1e-3 * np.eye(len(gram)), np.vstack([train[washout:] for train in trains]))
    for _ in range(3):
        frames = np.vstack([frames, against_training(frames)[-1] @ weights])
    np.testing.assert_allclose(model.forecast(frames[:washout], 3), frames[washout:], atol=1e-8)
    assert model.n_features == len(gram)


@pytest.mark.parametrize("solver", ["primal", "dual"])
def test_random_features_are_a_two_layer_mlp_with_a_ridge_readout(solver):
    frames = waves(200, 3)
    model = RandomFeatures(30, delays=2, stride=2, solver=solver, **UNSCALED).fit(frames)
    (first, first_bias), (second, second_bias) = (
        [part.numpy() for part in one] for one in model._method.planned["layers"]
    )
    assert (first.shape, second.shape) == ((60, 6), (30, 60))

    def features(series):
        hidden = np.tanh(np.hstack([series[:-2], series[2:]]) @ first.T + first_bias)
        return with_one(np.tanh(hidden @ second.T + second_bias))

    weights = ridge_regression(features(frames[:-1]), np.diff(frames, axis=0)[2:], 1e-3)
    for _ in range(5):
        frames = np.vstack([frames, frames[-1] + features(frames)[-1] @ weights])
    np.testing.assert_allclose(model.forecast(frames[:200], 5), frames[200:], atol=1e-8)


@pytest.mark.parametrize("kind", [ESN, ParallelESN, RandomFeatures])
def test_a_checkpoint_holds_the_random_weights_and_draws_none(kind, monkeypatch):
    train = waves(120, 8)
    model = kind(20, ridge=1e-3).fit(train)
    assert not torch.equal(kind(20, ridge=1e-3, seed=1).fit(train).forecast(train, 5), model.forecast(train, 5))
    model.save("model.ckpt")
    monkeypatch.delattr(np.random, "default_rng")
    assert torch.equal(load_model("model.ckpt").forecast(train, 5), model.forecast(train, 5))


@pytest.mark.parametrize("kind", [ESN, NGRC, RandomFeatures, VolterraRC])
def test_the_defaults_continue_a_scalar_sine(kind):
    sine = 3 + np.sin(0.3 * np.arange(330))
    model = kind(validation_steps=20, **{"units": 60} if kind in (ESN, RandomFeatures) else {}).fit(sine[:300])
    np.testing.assert_allclose(model.forecast(sine[:300], 30), sine[300:], atol=0.01)


def test_a_diverging_esn_gives_one_warning_and_none_of_numpy_s():
    growth = 1.5 ** np.arange(30.0)
    model = ESN(5, washout=2, ridge=1e-12).fit(growth)
    with pytest.warns(DivergenceWarning) as caught:
        model.forecast(growth, 3000)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ESN(10**10), "random network of 10,000,000,000 units"),
        (ESN(20_000, solver="primal", max_memory_gb=1), "Lower units"),
        (ParallelESN(2000, shared=False, max_memory_gb=0.5), "Lower units"),
        (RandomFeatures(20_000, max_memory_gb=4), "random network"),
        (VolterraRC(max_memory_gb=1), "fewer frames"),
    ],
)
def test_a_fit_that_is_too_large_is_refused(model, message):
    with pytest.raises(MemoryError, match=message):
        model.fit(waves(10_000, 8))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ESN(0), "units must be a whole number"),
        (lambda: ESN(leak_rate=1.5), "at most 1"),
        (lambda: ESN(squares="yes"), "True or False"),
        (lambda: ESN(target="incremant"), "Did you mean 'increment'"),
        (lambda: ESN(5).fit(waves(80, 2), inputs=waves(80, 1)), "does not take known inputs"),
        (lambda: ParallelESN(reservoirs=5).fit(waves(80, 12)), "Choose from: 1, 2, 3, 4, 6, 12"),
        (lambda: ParallelESN(reservoirs=2, overlap=9).fit(waves(80, 4)), "Lower overlap"),
        (lambda: ParallelESN(shared=False, solver="dual"), "needs shared=True"),
        (lambda: NGRC(basis="fourier"), "Use KARC"),
        (lambda: RandomFeatures(input_scaling=0), "above 0"),
        (lambda: VolterraRC(0.9, 0.5), "diverges"),
    ],
)
def test_bad_settings_name_the_fix(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
