"""Eight chaotic systems, three of them not polynomial, and the Kalman filter that knows their equations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Array = np.ndarray
_TRANSIENT = 1000
_NUDGE = 1e-6


@dataclass(frozen=True)
class System:
    """`rates` of three coordinates. A frame is `time_step` long, and is integrated in `substeps`."""

    rates: Callable[[Array, Array, Array], tuple[Array, Array, Array]]
    start: tuple[float, float, float]
    time_step: float
    substeps: int = 4

    def advance(self, states: Array) -> Array:
        """The frame after `states` `(..., 3)`, by classical Runge-Kutta."""
        step, now = self.time_step / self.substeps, np.moveaxis(states, -1, 0)
        for _ in range(self.substeps):
            slopes = [np.array(self.rates(*now))]
            for reach in (0.5, 0.5, 1.0):
                slopes.append(np.array(self.rates(*(now + reach * step * slopes[-1]))))
            now = now + step / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        return np.moveaxis(now, 0, -1)

    def rollout(self, states: Array, steps: int) -> Array:
        """`(B, steps, 3)` after `states` `(B, 3)`."""
        frames = []
        for _ in range(steps):
            frames.append(states := self.advance(states))
        return np.stack(frames, 1)

    def simulate(self, frames: int) -> tuple[Array, float]:
        """A trajectory `(frames, 3)` on the attractor, and its frames per Lyapunov time, from a twin kept close by."""
        pair, trajectory, growth = np.array([self.start, np.add(self.start, _NUDGE)]), [], []
        for _ in range(_TRANSIENT + frames):
            pair = self.advance(pair)
            growth.append(float(np.linalg.norm(pair[1] - pair[0])) / _NUDGE)
            pair[1] = pair[0] + (pair[1] - pair[0]) / growth[-1]
            trajectory.append(pair[0].copy())
        return np.array(trajectory[_TRANSIENT:]), 1 / float(np.log(growth[_TRANSIENT:]).mean())

    def filter(self, histories: Array, variances: Array, ratio: float) -> Array:
        """The extended Kalman filter's last states `(B, 3)`. Its process noise is `ratio` times the `variances`."""
        noise, states = np.diag(variances), histories[:, 0]
        covariance = np.broadcast_to(noise, (len(states), 3, 3))
        for measured in histories[:, 1:].swapaxes(0, 1):
            moved = self.advance(states[:, None] + _NUDGE * np.eye(4, 3, -1))
            jacobian = (moved[:, 1:] - moved[:, :1]).swapaxes(1, 2) / _NUDGE
            covariance = jacobian @ covariance @ jacobian.swapaxes(1, 2) + ratio * noise
            gain = covariance @ np.linalg.inv(covariance + noise)
            states = moved[:, 0] + (gain @ (measured - moved[:, 0])[..., None])[..., 0]
            kept = np.eye(3) - gain
            covariance = kept @ covariance @ kept.swapaxes(1, 2) + gain @ noise @ gain.swapaxes(1, 2)
        return states


def _double_scroll(first: Array, second: Array, current: Array) -> tuple[Array, Array, Array]:
    through = (first - second) / 3.44 + 4.5e-5 * np.sinh(11.6 * (first - second))
    return first / 1.2 - through, through - current, second - 0.193 * current


def _chua(x: Array, y: Array, z: Array) -> tuple[Array, Array, Array]:
    diode = -5 / 7 * x - 3 / 14 * (abs(x + 1) - abs(x - 1))
    return 15.6 * (y - x - diode), x - y + z, -28 * y


def _aizawa(x: Array, y: Array, z: Array) -> tuple[Array, Array, Array]:
    vertical = 0.6 + 0.95 * z - z**3 / 3 - (x**2 + y**2) * (1 + 0.25 * z) + 0.1 * z * x**3
    return (z - 0.7) * x - 3.5 * y, 3.5 * x + (z - 0.7) * y, vertical


def _halvorsen(x: Array, y: Array, z: Array) -> tuple[Array, Array, Array]:
    return -1.4 * x - 4 * (y + z) - y**2, -1.4 * y - 4 * (z + x) - z**2, -1.4 * z - 4 * (x + y) - x**2


SYSTEMS = {
    "lorenz63": System(lambda x, y, z: (10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z), (1, 2, 25), 0.025),
    "rossler": System(lambda x, y, z: (-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)), (1, 2, 0), 0.15),
    "halvorsen": System(_halvorsen, (-5, 1, 0), 0.035),
    "rucklidge": System(lambda x, y, z: (-2 * x + 6.7 * y - y * z, x, y**2 - z), (1, 0, 4.5), 0.1),
    "aizawa": System(_aizawa, (0.1, 0, 0), 0.08),
    "thomas": System(
        lambda x, y, z: (np.sin(y) - 0.18 * x, np.sin(z) - 0.18 * y, np.sin(x) - 0.18 * z), (1, 0, 2), 0.4
    ),
    "chua": System(_chua, (0.7, 0, 0), 0.04, substeps=8),
    "double_scroll": System(_double_scroll, (0.4, 0.05, -0.1), 0.25, substeps=10),
}
