"""The compiled loops give what torch gives, for every kind of dense model."""

import numpy as np
import pytest
import torch
from measured_systems import driven

from karc_lightning import KARC
from karc_lightning.features import compiled

BASES = [("fourier", 3), ("chebyshev", 2), ("monomial", 2), ("bspline", 4)]
SETTINGS = [
    {"order": [1, 3], "delays": 1, "target": "state"},
    {"order": 2, "delays": 2, "stride": 3, "clip": True},
    {"order": 1, "stages": 3, "combinations": [[1, -2]], "conserve": [1, 0.5]},
    {"order": 1, "rank": 1, "intercept": "none"},
    {"order": [1, 3], "delays": 1, "substeps": 2, "filtered": True},
    {"order": 1, "input_delays": 4, "stride": 2, "combinations": [[1, 1]], "refine_steps": 20, "clip": True},
    {"combinations": 2, "order": 2, "substeps": 1, "refine_steps": 20, "filtered": True, "intercept": "none"},
    {"combinations": 2, "differences": True, "refine_steps": 20, "filtered": True},
]


@pytest.mark.filterwarnings("ignore::karc_lightning.DivergenceWarning")
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize(("basis", "n_basis"), BASES)
def test_fits_and_forecasts_are_those_of_torch(basis, n_basis, settings, monkeypatch):
    states, push = driven()
    starts = 20 * np.arange(5)[:, None] + np.arange(36)

    def run():
        model = KARC(basis, n_basis, ridge=1e-2, max_solves=2, validation_steps=5, **settings)
        model.fit(states[:140], states[140:], inputs=push[:140], val_inputs=push[140:])
        return model.forecast(1.2 * states[starts[:, :30]], 6, inputs=push[starts])

    monkeypatch.setattr(compiled, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(compiled, "_OPERATIONS_AT_ONCE", 2000)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    fast = run()
    monkeypatch.setattr(compiled, "_KINDS", ())
    torch.testing.assert_close(fast, run(), atol=1e-5, rtol=1e-5)
