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


def positioner(frames: int, seed: int, *, pulses: float) -> tuple[Array, Array]:
    """The force and the position of a mass with dry friction, which a controller leads along a smooth path."""
    path = lfilter(*butter(4, 0.002), np.random.default_rng(seed).normal(size=frames))
    position = speed = 0.0
    rows = []
    for frame, wanted in enumerate(0.1 * path / path.std()):
        force = 3000 * (wanted - position) - 300 * speed + pulses * (frame % 400 < 30)
        speed += 0.002 * (force - 60 * speed - 8 * np.tanh(speed / 0.002) + 1) / 40
        position += 0.002 * speed
        rows.append((force, round(position, 7)))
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
