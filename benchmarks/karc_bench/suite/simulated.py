"""The suite's simulated systems. Each is seeded, so every run sees the same data."""

import numpy as np
import pandas as pd
from scipy.signal import butter, lfilter

Array = np.ndarray


def bouc_wen(frames: int, seed: int) -> tuple[Array, Array]:
    """The force and the displacement of Noël and Schoukens' hysteretic oscillator, at 750 Hz and with 0.1% noise."""
    random, substeps = np.random.default_rng(seed), 20
    frequencies = np.fft.rfftfreq(frames, 1 / 750)
    spectrum = np.exp(2j * np.pi * random.random(len(frequencies))) * (frequencies >= 5) * (frequencies <= 150)
    force = np.fft.irfft(spectrum, frames * substeps)
    force *= 50 / force.std()
    position = speed = restoring = 0.0
    step, positions = 1 / 750 / substeps, []
    for push in force.tolist():
        positions.append(position)
        speed += step * (push - 10 * speed - 5e4 * position - restoring) / 2
        restoring += step * (5e4 * speed - 1e3 * (0.8 * abs(speed) * restoring - 1.1 * speed * abs(restoring)))
        position += step * speed
    measured = 1e3 * np.array(positions[::substeps])[:, None]
    return force[::substeps, None], measured + 1e-3 * measured.std() * random.normal(size=measured.shape)


def duffing(frames: int, seed: int, *, amplitude: Array | float) -> tuple[Array, Array]:
    """The force and the displacement of a mass on a hardening spring, with slight noise."""
    random, position, speed, positions = np.random.default_rng(seed), 0.0, 0.0, []
    force = amplitude * lfilter(*butter(4, 0.4), random.normal(size=frames))
    for push in force.tolist():
        for _ in range(10):
            speed += 0.06 * (push - 0.1 * speed - position - 0.03 * position**3)
            position += 0.06 * speed
        positions.append(position)
    return force[:, None], (np.array(positions) + 0.003 * random.normal(size=frames))[:, None]


def positioner(frames: int, *, pulses: float) -> tuple[Array, Array]:
    """The force and the position of a mass on an uneven rail, which a controller leads to and fro along one path."""
    speeds = np.repeat([0.04, 0, 0.08, 0, 0.12, 0, -0.04, 0, -0.08, 0, -0.12, 0], [500, 150] * 6)
    path = 0.001 * lfilter(np.ones(150) / 150, 1, np.resize(speeds, frames)).cumsum()
    position = speed = measured = before = 0.0
    rows = []
    for frame, wanted in enumerate(path):
        force = 8000 * (150 * (wanted - measured) - 1000 * (measured - before)) + pulses * (frame % 1000 > 500)
        friction = 200 * speed + 20 * np.tanh(speed / 0.001) * (1 + 0.4 * np.sin(40 * position))
        speed += 0.001 * (force - friction + 3) / 100
        position += 0.001 * speed
        before, measured = measured, round(position, 7)
        rows.append((force, measured))
    forces, positions = np.array(rows).T[..., None]
    return forces, positions


def oscillation(frames: int) -> pd.DataFrame:
    """A damped, noise-driven cycle of 48 months, which ten columns show beside red noise of their own."""
    random = np.random.default_rng(0)
    cycle = lfilter([1], [1, -0.97 * np.exp(2j * np.pi / 48)], random.normal(size=(frames + 200, 2)) @ [1, 1j])
    signal = (cycle[:, None] * np.exp(2j * np.pi * random.random(10))).real
    noise = lfilter([1], [1, -0.6], random.normal(size=signal.shape), axis=0)
    values = (signal / signal.std() + 0.5 * noise / noise.std())[200:]
    return pd.DataFrame(values, pd.date_range("1980", periods=frames, freq="MS")).add_prefix("index ")
