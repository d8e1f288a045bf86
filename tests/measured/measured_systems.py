"""Small systems with known answers."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import lfilter


@cache
def lorenz(frames=4000):
    def rates(_, state):
        x, y, z = state
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    times = 0.025 * np.arange(200, 200 + frames)
    return solve_ivp(rates, (0, times[-1]), (1, 2, 25), "DOP853", times, rtol=1e-11, atol=1e-11).y.T


def noisy(series, level, seed=0):
    return series + level * series.std(0) * np.random.default_rng(seed).normal(size=series.shape)


def driven(length=200, noise=0.01):
    """Two states and one input."""
    rng = np.random.default_rng(0)
    push, states = rng.uniform(-1, 1, (length, 1)), np.zeros((length, 2))
    for t in range(length - 1):
        x, y = states[t]
        states[t + 1] = 0.8 * x + 0.3 * np.sin(y), 0.7 * y - 0.3 * x + 0.3 * push[t, 0]
    return states + noise * rng.normal(size=states.shape), push


def filter_then_bend_then_filter(length):
    """A level, and the input that drives it through one combination of its last eight values."""
    push = np.random.default_rng(0).normal(size=(length, 1))
    inner = lfilter(np.hanning(10)[1:-1] / 2, 1, push[:, 0])
    return lfilter([0, 0.3], [1, -0.7], inner + 0.4 * inner**2), push
