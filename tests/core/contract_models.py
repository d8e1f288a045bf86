"""A tiny instance of every kind of closed-form model, and a field that they can all forecast."""

from functools import partial

import numpy as np

from karc_lightning import KARC
from karc_lightning.models.baselines import ESN, NGRC, ParallelESN, RandomFeatures, VolterraRC

_karc = partial(KARC, "chebyshev", 2, 3, 1)
MODELS = {
    "primal": partial(_karc, solver="primal"),
    "qr": partial(_karc, solver="qr"),
    "dual": partial(_karc, solver="dual"),
    "low rank": partial(_karc, rank=3, noise=1e-3),
    "periodic stages": partial(_karc, readout="periodic", stages=2, symmetries=["sign"]),
    "stencil": partial(_karc, readout="stencil", stencil_radius=1),
    "changes": partial(KARC, "monomial", 1, 2, 1, differences=True),
    "ngrc": NGRC,
    "random features": partial(RandomFeatures, 40),
    # These forget fast, so that restarting them at each segment changes nothing that the tests can see.
    "esn": partial(ESN, 40, washout=12, spectral_radius=0.05),
    "parallel esn": partial(ParallelESN, 20, reservoirs=4, overlap=1, washout=12, spectral_radius=0.05),
    "volterra": partial(VolterraRC, 0.2, 0.5, washout=12),
}


def wave(length, seed=0):
    """A slightly noisy wave travelling round a ring of 8 points."""
    phase = 0.3 * np.arange(length)[:, None] - 2 * np.pi * np.arange(8) / 8 + seed
    return np.sin(phase) + 0.01 * np.random.default_rng(seed).normal(size=phase.shape)
