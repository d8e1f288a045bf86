"""A fitted KARC model that needs only NumPy.

`forecast` continues a history. To go one frame at a time, call `start` once and then `step`. Those three work in the
data's units, and the functions above them on scaled values. Row t of the inputs drives the step from frame t.
"""

import functools
import operator
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

Array = Any
_NUDGE = 2.0**-17


def responses(basis: Any, x: Array, sin: Any = np.sin) -> list[Array]:
    """Each function of the `basis` at `x`."""
    if callable(basis):
        return basis(x)
    size, degree = basis.n_basis, getattr(basis, "degree", 0)
    if basis.name == "fourier":
        return [sin(2 * np.pi / basis.period * (at // 2 + 1) * x + np.pi / 2 * (1 - at % 2)) for at in range(size)]
    if basis.name == "sigmoid":
        return [(d := basis.steepness * (x - at / (size + 1))) / (1 + d * d) ** 0.5 for at in range(1 - size, size, 2)]
    if basis.name == "bspline":  # The Cox-de Boor recursion. The first and the last piece have no end.
        since = [(x + 1) * ((size - degree) / 2) + (degree - knot) for knot in range(size + degree + 1)]
        is_past = [0 * x + (knot <= degree or (knot < size and one >= 0)) for knot, one in enumerate(since)]
        rows = list(map(operator.sub, is_past, is_past[1:]))
        for k in range(1, degree + 1):
            rows = [(since[at] * rows[at] - since[at + k + 1] * rows[at + 1]) / k for at in range(len(rows) - 1)]
        return rows
    rows = [1, x]
    while len(rows) <= size:
        rows.append(2 * x * rows[-1] - rows[-2] if basis.name == "chebyshev" else x * rows[-1])
    return rows[1:]


def readout(member: Any, values: Array) -> Array:
    """The newest entries of the next state, or their rate, from states and inputs side by side in `values` `(B, n)`."""
    made = values[:, member.newest]
    for stage in member.stages:
        seen = np.concatenate([values, made], 1)
        factors = [*responses(member.basis, seen @ stage.combinations + stage.offsets), 0 * values[:, [0]] + 1]
        terms = functools.reduce(operator.mul, (np.concatenate(factors, 1)[:, places] for places in stage.factors))
        made = terms @ stage.weights + seen @ stage.linear + stage.constant
    return made


def advance(member: Any, values: Array) -> Array:
    """The next states, from the same `values`."""
    newest = values[:, member.newest]
    made = newest if member.substeps else readout(member, values)
    for _ in range(member.substeps):  # Runge-Kutta steps, in which the older frames and the inputs stay as they are.
        moved, rate = made - newest, 0
        for share, reach in ((1 / 6, 0), (1 / 3, 0.5), (1 / 3, 0.5), (1 / 6, 1)):
            rate = readout(member, values + (moved + reach / member.substeps * rate) @ member.into_values)
            made = made + share / member.substeps * rate
    made = np.minimum(np.maximum(made, member.low), member.high)
    made = made if member.invariant is None else made - (made - newest) @ member.invariant.T @ member.invariant
    return np.concatenate([values, made], 1)[:, member.kept]


def differentiate(function: Any, point: Array) -> tuple[Array, Array]:
    """The value at `point` of a `function` of rows, and its Jacobian by central differences."""
    nudges = _NUDGE * np.eye(len(point))
    values = function(np.vstack([point, point + nudges, point - nudges]))
    return values[0], np.subtract(*np.split(values[1:], 2)).T / (2 * _NUDGE)


def _filtered(member: Any, frames: Array, inputs: Array) -> Array:
    """The last window of `frames`, as the extended Kalman filter estimates it if the model has one."""
    known, first, span, noise = ~np.isnan(frames), member.history_length, member.span, member.measurement
    latest = np.maximum.accumulate(np.where(known, np.arange(len(frames))[:, None], known.argmax(0)))
    filled = np.nan_to_num(np.take_along_axis(frames, latest, 0))

    def window(end: int) -> Array:
        return np.r_[filled[end - span : end].ravel(), inputs[end - member.input_span : end - 1].ravel()]

    # A filter that loses its way starts again, with more process noise.
    for factor, share in ((1, 0), (100, 1e-3), (100, 1)) if len(frames) > first else ():
        spread = np.where(known[first - span : first], noise, np.minimum(1e8 * noise, 0.1).clip(noise)).ravel()
        state, covariance, squares = window(first), np.diag(np.pad(spread, (0, len(member.kept) - len(spread)))), []
        for frame, row in zip(frames[first:], inputs[first - 1 : -1], strict=True):
            state, jacobian = differentiate(functools.partial(advance, member), np.r_[state, row])
            covariance = jacobian[:, : len(state)] @ (covariance + covariance.T) / 2 @ jacobian[:, : len(state)].T
            covariance[member.newest, member.newest] += factor * member.process + share * noise
            at = member.newest[seen := ~np.isnan(frame)]
            error, inverse = frame[seen] - state[at], np.linalg.inv(covariance[np.ix_(at, at)] + np.diag(noise[seen]))
            gain = covariance[:, at] @ inverse
            state, covariance = state + gain @ error, covariance - gain @ covariance[at]
            squares.append(error @ inverse @ error / len(frame))
        if np.mean(squares[-10:]) < 10:
            return state
    return window(len(frames))


def _hidden_state(member: Any, frames: Array, inputs: Array) -> Array:
    """The end of the likeliest run through the `frames`, by Gauss-Newton steps on its first state."""
    if member.encoder is not None:
        return np.r_[frames.ravel() @ (member.encoder[:-1] - member.encoder[-1]) + member.encoder[-1], frames[-1]]
    # The input that led to the first frame is unknown, so with inputs that frame serves only if it is alone.
    first, size = max(inputs.size > 0 and len(frames) > 1, len(frames) - member.longest_run), len(member.gain)

    def run(start: Array) -> Array:
        states, errors = np.pad(start, ((0, 0), (0, frames.shape[1]))), [start / member.spread]
        for frame, row in zip(frames[first:], np.r_[inputs[:1], inputs[:-1]][first:], strict=True):
            states = advance(member, np.c_[states, np.tile(row, (len(states), 1))])
            error = np.where(np.isnan(frame), 0, frame - states[:, size:])
            states[:, :size] += error @ member.gain.T
            errors.append(error / np.sqrt(member.measurement))
        return np.hstack([states, *errors])

    best, change, lowest, end = np.zeros(size), np.zeros(size), np.inf, np.zeros(len(member.kept))
    for _ in range(12):
        (state, errors), (_, slopes) = (np.split(part, [len(end)]) for part in differentiate(run, best + change))
        if not errors @ errors < lowest:
            change = change / 3
            continue
        best, end, lowest, change = best + change, state, errors @ errors, -np.linalg.lstsq(slopes, errors, None)[0]
        if np.square(slopes @ change).sum() <= 0.01 * lowest:
            break
    return end


def _table(values: Any, names: list[str] | None) -> Array:
    if names and set(names) & set(given := list(map(str, getattr(values, "columns", [])))):
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"The columns {missing} are missing. Give the columns of the training data.")
        values = values.iloc[:, [given.index(name) for name in names]]
    return np.asarray(values, dtype=float)


class Model(SimpleNamespace):
    """The median of its `members`. Its state is theirs, side by side."""

    def _checked(self, history: Any, steps: int, inputs: Any) -> tuple[Array, Array]:
        frames = _table(history, self.columns)
        if not frames.ndim or list(frames.shape[1:]) != self.state_shape or len(frames) < self.history_length:
            wanted = f"one history of at least {self.history_length} frames of shape {tuple(self.state_shape)}"
            raise ValueError(f"history has shape {frames.shape}, but this model needs {wanted}, time first.")
        rows, recent = len(frames) + max(steps, 1) - 1, frames[-self.lead_in :].reshape(-1, self.channels)
        known = np.empty((rows, 0)) if inputs is None else np.c_[_table(inputs, self.input_columns)]
        if known.shape not in ((rows, self.n_inputs), (rows + 1, self.n_inputs)) or not np.isfinite(known).all():
            raise ValueError(f"This model needs finite inputs of shape ({rows}, {self.n_inputs}), not {known.shape}.")
        if np.isinf(recent).any() or (np.all if self.lead_in > self.history_length else np.any)(np.isnan(recent)):
            raise ValueError(f"The last {len(recent)} frames of history have NaN or infinite values. Fill them.")
        return recent, known[len(frames) - len(recent) : rows]

    def points(self, history: Any, inputs: Any) -> Iterator[Array]:
        """Each member's scaled state and inputs at the end of `history`. Only a member with a filter takes NaN."""
        frames, known = self._checked(history, 1, inputs)
        for one in self.members:
            at, recent = np.r_[one.newest[-self.channels :], -self.n_inputs : 0], np.c_[frames, known][-one.lead_in :]
            scaled = np.hsplit((recent - one.centre[at]) / one.half_range[at], [self.channels])
            point = np.r_[(_filtered if one.gain is None else _hidden_state)(one, *scaled), scaled[1][-1]]
            yield point * np.nan if np.isnan(frames).any() and one.lead_in == one.history_length else point

    def start(self, history: Any, inputs: Any = None) -> Array:
        """The state at the end of `history` `(T, *frame)`, during which the inputs were `inputs` `(T, n_inputs)`."""
        points = zip(self.members, self.points(history, inputs), strict=True)
        return np.concatenate([(point * one.half_range + one.centre)[: len(one.kept)] for one, point in points])

    def step(self, state: Array, inputs: Array = None) -> tuple[Array, ...]:
        """The next state and the next frame, which is flat. Each is one vector, or a matrix with a row for each run."""
        if np.ndim(state) == 1:
            return tuple(part[0] for part in self.step(np.atleast_2d(state), np.atleast_2d(inputs)))
        states, frames = [], []
        for one in self.members:
            given = np.concatenate([state[:, one.place], *[inputs] * (self.n_inputs > 0)], 1)
            scaled, size = advance(one, (given - one.centre) / one.half_range), len(one.kept)
            states.append(scaled * one.half_range[:size] + one.centre[:size])
            frames.append(states[-1][:, one.newest[-self.channels :]])
        stack = np.concatenate([(one + 0 * one)[None] for one in frames], 0)  # Infinite values become NaN.
        return np.concatenate(states, 1), np.nanmedian(stack, 0) if len(frames) > 1 else frames[0]

    def forecast(self, history: Any, steps: int, inputs: Any = None) -> Array:
        """The `steps` frames after `history`. `inputs` `(T + steps, n_inputs)` covers the history and the forecast."""
        (frames, known), future = self._checked(history, steps, inputs), np.empty((steps, self.channels))
        state = self.start(frames.reshape(-1, *self.state_shape), known[: len(frames)])
        for at in range(steps):
            state, future[at] = self.step(state, known[len(frames) - 1 + at])
        return future.reshape(steps, *self.state_shape)


def restored(fields: dict[str, Any]) -> Any:
    """The array, or the part of a model, that a JSON object stands for."""
    return np.array(fields["values"], fields["type"]).reshape(fields["shape"]) if "type" in fields else Model(**fields)
