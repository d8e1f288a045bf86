"""The peers of the dysts comparison: reservoirpy's ESN and NVAR, and copying from the past.

reservoirpy builds the nodes and computes the training features. So that its budget goes on trials and not on Python
overhead, one SVD then serves every ridge value (the readout of its `Ridge(solver="svd")`), and rollouts from all starts
run as one batch. The tests check both against reservoirpy's own fit and step.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from karc_bench.dysts.systems import SEED, Problem, Starts
from karc_bench.results import Record
from karc_bench.searches import tuned_peer
from karc_lightning._extras import require

RIDGES = 10.0 ** np.array([-28, -25, -22, -20, -18, -16, -14, -12, -10, -8, -6, -5, -4, -3, -2, -1, 0, 1.0])
WASHOUT = 200
MAX_FEATURES = 1500

Outcome = tuple[np.ndarray, Record]
"""The valid steps from each test start, and what the record says of the search."""


class EchoState:
    """A leaky reservoir whose readout also sees the input."""

    def __init__(self, *, units: int, degree: int, bias_scaling: float, lr: float, **options: float) -> None:
        nodes, matrices = require("reservoirpy.nodes", "bench"), require("reservoirpy.mat_gen", "bench")
        self.node = nodes.Reservoir(
            units,
            lr=min(lr, 1.0),
            rc_connectivity=degree / units,
            Win=matrices.uniform,
            bias=np.random.default_rng(SEED).uniform(-bias_scaling, bias_scaling, units),
            seed=SEED,
            **options,
        )

    def training_features(self, train: np.ndarray) -> np.ndarray:
        return np.hstack([self.node.run(train), train])

    def warm_up(self, histories: np.ndarray) -> np.ndarray:
        state = np.zeros((len(histories), self.node.units))
        for frame in histories.swapaxes(0, 1):
            state, _ = self.step(state, frame)
        return state

    def step(self, state: np.ndarray, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        node = self.node
        state = (1 - node.lr) * state + node.lr * np.tanh((node.W @ state.T + node.Win @ frame.T).T + node.bias)
        return state, np.hstack([state, frame])


class VectorAutoregression:
    """reservoirpy's NVAR: the delayed frames and their monomials of one degree.

    With `all_degrees` it is fed a constant channel, which brings in the monomials of every lower degree.
    """

    def __init__(self, *, delay: int, order: int, strides: int, all_degrees: bool = False) -> None:
        self.node = require("reservoirpy.nodes", "bench").NVAR(delay=delay, order=order, strides=strides)
        self.all_degrees = all_degrees

    def _inputs(self, frames: np.ndarray) -> np.ndarray:
        return np.concatenate([frames, np.ones_like(frames[..., :1])], -1) if self.all_degrees else frames

    def training_features(self, train: np.ndarray) -> np.ndarray:
        return self.node.run(self._inputs(train))

    def warm_up(self, histories: np.ndarray) -> np.ndarray:
        return self._inputs(histories[:, ::-1][:, : self.node.delay * self.node.strides])

    def step(self, state: np.ndarray, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state = np.concatenate([self._inputs(frame)[:, None], state[:, :-1]], 1)
        linear = state[:, :: self.node.strides].reshape(len(state), -1).T.copy()
        first, *others = self.node._monomial_idx.T
        monomials = linear[first]
        for factor in others:
            monomials *= linear[factor]
        return state, np.vstack([linear, monomials]).T


Features = EchoState | VectorAutoregression
"""A reservoirpy node, with a batched copy of its step. A state is `(B, ...)`."""


class Readouts:
    """Ridge readouts of one set of features: `weights` is `(ridges, features, d)` and `bias` is `(ridges, d)`."""

    def __init__(self, features: Features, train: np.ndarray, ridges: np.ndarray, increment: bool, noise: float = 0.0):
        self.features, self.increment = features, increment
        seen = train[:-1] + noise * np.random.default_rng(SEED + 1).standard_normal(train[:-1].shape)
        inputs = features.training_features(seen)[WASHOUT:]
        targets = (train[1:] - seen if increment else train[1:])[WASHOUT:]
        width, input_mean, target_mean = inputs.shape[1], inputs.mean(0), targets.mean(0)
        centred = np.asfortranarray(np.hstack([inputs - input_mean, targets - target_mean]))
        factor = scipy.linalg.qr(centred, mode="raw", overwrite_a=True)[1]
        left, singular, right = np.linalg.svd(factor[:width, :width])
        gains = singular / (singular**2 + ridges[:, None])
        self.weights = right.T @ (gains[:, :, None] * (left.T @ factor[:width, width:]))
        self.bias = target_mean - input_mean @ self.weights

    @np.errstate(all="ignore")
    def valid_steps(self, starts: Starts, ridge_indices: np.ndarray, chosen: slice = slice(None)) -> np.ndarray:
        """`Starts.valid_steps` as `(ridges, chosen starts)`. A rollout is dropped from the batch once it has failed."""
        histories, truth, allowance = starts.histories[chosen], starts.truth[chosen], starts.allowance()[chosen]
        start = np.tile(np.arange(len(histories)), len(ridge_indices))
        ridge = np.repeat(ridge_indices, len(histories))
        state, frame = self.features.warm_up(histories[:, :-1])[start], histories[start, -1]
        weights, bias = self.weights[ridge], self.bias[ridge]
        running, error, steps = np.arange(len(start)), np.zeros(len(start)), np.zeros(len(start), dtype=int)
        for step in range(truth.shape[1]):
            state, features = self.features.step(state, frame)
            frame = (np.ascontiguousarray(features)[:, None] @ weights)[:, 0] + bias + self.increment * frame
            error += ((frame - truth[start, step]) ** 2).sum(1)
            alive = error <= allowance[start, step]
            if not alive.all():
                running, start, state, frame, weights, bias, error = (
                    array[alive] for array in (running, start, state, frame, weights, bias, error)
                )
                if not len(running):
                    break
            steps[running] += 1
        return steps.reshape(len(ridge_indices), -1)


def _search(
    problem: Problem, seconds: float, kind: Any, suggest: Callable[[Any], Record], first: list[Record]
) -> Outcome:
    """`suggest` gives the settings of the features `kind`. Each trial tries every λ on a third of the starts first."""

    def settings(trial: Any) -> Record:
        return suggest(trial) | {"increment": trial.suggest_categorical("increment", [True, False])}

    @np.errstate(all="ignore")
    def fit(increment: bool, noise: float = 0.0, **options: Any) -> tuple[Any, float, float]:
        try:
            readouts = Readouts(kind(**options), problem.train, RIDGES, increment, noise)
        except (ValueError, RuntimeError):  # Overflowing monomials, or an eigenvalue solver that gave up.
            return None, math.nan, 0.0
        rough = readouts.valid_steps(problem.val_starts, np.arange(len(RIDGES)), slice(0, None, 3))
        finalists = np.argsort(-rough.mean(1), kind="stable")[:4]
        means = readouts.valid_steps(problem.val_starts, finalists).mean(1)
        return readouts, float(RIDGES[finalists[means.argmax()]]), float(means.max())

    readouts, search = tuned_peer(settings, fit, first, seconds, n_startup_trials=len(first) + 3, multivariate=True)
    return readouts.valid_steps(problem.test, np.flatnonzero(search["settings"]["ridge"] == RIDGES))[0], search


def esn(problem: Problem, seconds: float) -> Outcome:
    def suggest(trial: Any) -> Record:
        return {
            "units": trial.suggest_int("units", 100, MAX_FEATURES, log=True),
            "degree": trial.suggest_int("degree", 3, 12),
            "sr": trial.suggest_float("sr", 0.003, 1.5, log=True),
            "lr": trial.suggest_float("lr", 0.1, 1.25),  # Above 1 it counts as 1, so that no leak is often tried.
            "input_scaling": trial.suggest_float("input_scaling", 0.02, 3.0, log=True),
            "input_connectivity": trial.suggest_float("input_connectivity", 0.3, 1.0),
            "bias_scaling": trial.suggest_float("bias_scaling", 0.1, 3.0, log=True),
        }

    shared = {"units": 400, "degree": 5, "input_connectivity": 1.0, "bias_scaling": 1.0, "increment": True}
    recipes = [(0.05, 1.0, 0.3), (0.4, 0.8, 0.3), (0.9, 0.4, 0.5), (0.1, 1.0, 1.0), (0.8, 0.9, 0.1)]
    first = [{**shared, "sr": radius, "lr": leak, "input_scaling": scaling} for radius, leak, scaling in recipes]
    first.append({**first[0], "units": 900, "sr": 0.01, "input_scaling": 0.5})
    return _search(problem, seconds, EchoState, suggest, first)


def nvar(problem: Problem, seconds: float, *, all_degrees: bool = False) -> Outcome:
    width = problem.train.shape[1] + all_degrees

    def suggest(trial: Any) -> Record:
        order = trial.suggest_int("order", 2, 14 if all_degrees else 7)
        while order > 2 and math.comb(width + order - 1, order) > MAX_FEATURES:
            order -= 1
        delay = trial.suggest_int("delay", 1, 16, log=True)
        while delay > 1 and math.comb(delay * width + order - 1, order) > MAX_FEATURES:
            delay -= 1
        strides = trial.suggest_int("strides", 1, 10, log=True)
        noise = trial.suggest_categorical("noise", [0.0, 1e-5, 1e-4, 1e-3, 1e-2])  # It steadies many delays.
        return {"order": order, "delay": delay, "strides": strides, "noise": noise}

    recipes = [(2, 2, 1), (4, 2, 1), (8, 2, 1), (2, 3, 1), (4, 3, 1), (3, 4, 1), (2, 5, 1), (6, 2, 3), (4, 3, 3)]
    if all_degrees:
        recipes = [(1, 8, 1), (1, 12, 1), (2, 4, 1), *recipes[:5]]
    shared = {"increment": True, "noise": 0.0}
    first = [{**shared, "delay": delay, "order": order, "strides": strides} for delay, order, strides in recipes]
    first += [{**first[index], "noise": 1e-3} for index in (1, 4)]
    return _search(problem, seconds, partial(VectorAutoregression, all_degrees=all_degrees), suggest, first)


def copy_forecast(train: np.ndarray, histories: np.ndarray, *, match_length: int, steps: int) -> np.ndarray:
    """What followed the stretch of `train`, `(T, d)`, nearest to the end of each of `histories`, `(B, L, d)`."""
    # A match must leave something to copy.
    candidates = len(train) - min(steps, len(train) // 20) - match_length + 1
    distances = np.zeros((len(histories), candidates))
    for lag in range(match_length):
        distances += ((train[None, lag : lag + candidates] - histories[:, None, lag - match_length]) ** 2).sum(2)
    following = distances.argmin(1)[:, None] + match_length + np.arange(steps)
    return train[following.clip(max=len(train) - 1)]


def copying(problem: Problem, seconds: float) -> Outcome:
    """With the match length that is best on validation."""

    def steps(starts: Starts, length: int) -> np.ndarray:
        horizon = starts.truth.shape[1]
        return starts.valid_steps(copy_forecast(problem.train, starts.histories, match_length=length, steps=horizon))

    began, lengths = time.process_time(), (1, 2, 3, 5, 8, 12, 20, 30, 50, 80, 130)
    length = max(lengths, key=lambda length: steps(problem.val_starts, length).mean())
    search = {"settings": {"match_length": length}, "search_seconds": time.process_time() - began}
    return steps(problem.test, length), search
