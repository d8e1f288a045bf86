"""Independent NumPy versions of what the library computes, and small data to try them on."""

import itertools

import numpy as np
from lightning import Trainer
from scipy.interpolate import BSpline


def quiet_trainer(**options):
    silent = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(**silent | {"enable_model_summary": False, "accelerator": "cpu"} | options)


def henon(length, start=0.1):
    states = [(start, 0.1)]
    for _ in range(length + 19):
        x, y = states[-1]
        states.append((1 - 1.4 * x * x + y, 0.3 * x))
    return np.array(states[20:])


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


def responses(basis, n_basis, x):
    if basis == "sigmoid":
        return np.sin(np.arctan(2.5 * (x[..., None] - np.linspace(-1, 1, n_basis + 2)[1:-1])))
    if basis == "fourier":
        waves = [f(2 * np.pi * i * x / 8) for i in range(1, n_basis + 1) for f in (np.cos, np.sin)]
        return np.stack(waves[:n_basis], -1)
    if basis == "chebyshev":
        return np.polynomial.chebyshev.chebvander(x, n_basis)[..., 1:]
    if basis == "monomial":
        return x[..., None] ** np.arange(1, n_basis + 1)
    return spline_responses(n_basis, 3, x)


def spline_responses(n_basis, degree, x):
    knots = -1 + 2 * np.arange(-degree, n_basis + 1) / (n_basis - degree)
    return BSpline(knots, np.eye(n_basis), degree, extrapolate=True)(x)


def feature_row(window, basis, n_basis, orders):
    z = responses(basis, n_basis, window.reshape(-1)).reshape(-1)
    return np.array([np.prod(c) for r in orders for c in itertools.combinations_with_replacement(z, r)] + [1.0])


def ridge_solution(features, targets, ridge):
    width = features.shape[1]
    stacked = np.vstack([features, np.sqrt(ridge) * np.eye(width)])
    return np.linalg.lstsq(stacked, np.vstack([targets, np.zeros((width, targets.shape[1]))]), rcond=None)[0]


class DenseKARC:
    """Next-state KARC on unscaled data, with H written out."""

    def __init__(self, trajectories, basis, n_basis, delays, orders, ridge, stride=1):
        self.span, self.stride = (delays - 1) * stride + 1, stride
        self.row = lambda window: feature_row(window[::stride], basis, n_basis, orders)
        pairs = [(u[t - self.span : t], u[t]) for u in trajectories for t in range(self.span, len(u))]
        self.features = np.array([self.row(window) for window, _ in pairs])
        self.targets = np.array([target.reshape(-1) for _, target in pairs])
        self.weights = ridge_solution(self.features, self.targets, ridge)

    def forecast(self, history, steps):
        frames = list(history)
        for _ in range(steps):
            frames.append((self.row(np.array(frames[-self.span :])) @ self.weights).reshape(history.shape[1:]))
        return np.array(frames[len(history) :])
