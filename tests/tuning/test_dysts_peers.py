import numpy as np
import pytest

from karc_bench.dysts.peers import WASHOUT, EchoState, Readouts, VectorAutoregression, copy_forecast
from karc_bench.dysts.systems import Starts

nodes = pytest.importorskip("reservoirpy.nodes")


def henon(frames):
    states = np.zeros((frames + 100, 2))
    for t in range(len(states) - 1):
        states[t + 1] = 1 - 1.4 * states[t, 0] ** 2 + 0.3 * states[t, 1], states[t, 0]
    return states[100:]


PEERS = {
    "esn": lambda: EchoState(units=60, degree=5, bias_scaling=1.0, sr=0.2, lr=0.9, input_connectivity=1.0),
    "nvar": lambda: VectorAutoregression(delay=2, order=2, strides=2),
    "all degrees": lambda: VectorAutoregression(delay=1, order=3, strides=1, all_degrees=True),
}


@pytest.mark.parametrize("increment", [True, False])
@pytest.mark.parametrize("peer", PEERS)
def test_batched_peer_matches_reservoirpy_fitted_and_stepped_by_itself(peer, increment):
    data, ridges = henon(1300), np.array([1e-6, 1e-2])
    train, frames = data[:900], 1000 + 50 * np.arange(4)[:, None]
    starts = Starts(data[frames + np.arange(-80, 0)], data[frames + np.arange(80)])
    batched = Readouts(PEERS[peer](), train, ridges, increment=increment).valid_steps(starts, np.arange(2))

    for ridge, found in zip(ridges, batched, strict=True):
        features = PEERS[peer]()
        readout = nodes.Ridge(ridge, solver="svd")
        readout.fit(features.training_features(train[:-1]), train[1:] - increment * train[:-1], warmup=WASHOUT)
        forecast = np.zeros_like(starts.truth)
        for history, future in zip(starts.histories, forecast, strict=True):
            features.node.reset()
            features.training_features(history[:-1])
            frame = history[-1]
            for step in range(80):
                frame = future[step] = readout.step(features.training_features(frame[None])[0]) + increment * frame
                if np.abs(frame).max() > 10:
                    break
        assert found.tolist() == starts.valid_steps(forecast).tolist()
    assert batched.max() > 8


def test_copying_continues_a_stretch_it_has_seen():
    data = henon(1000)
    forecast = copy_forecast(data, np.stack([data[100:120], data[500:520]]), match_length=7, steps=30)
    np.testing.assert_array_equal(forecast, np.stack([data[120:150], data[520:550]]))
