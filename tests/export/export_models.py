"""A stable, driven system, and one fitted model of each kind."""

from functools import cache

import numpy as np
import pandas as pd

from karc_lightning import KARC

SMALL = {"n_basis": 3, "ridge": 1e-4}
REFINED = SMALL | {"max_solves": 3}
KINDS = {
    "fourier": SMALL | {"basis_options": {"period": 5.0}},
    "chebyshev": SMALL | {"basis": "chebyshev", "stride": 2, "target": "state"},
    "monomial": {"basis": "monomial", "n_basis": 2, "order": [1, 3], "delays": 1, "ridge": 1e-4},
    "bspline": {"basis": "bspline", "n_basis": 6, "order": 1, "ridge": 1e-4},
    "sigmoid": SMALL | {"basis": "sigmoid", "basis_options": {"steepness": 1.5}},
    "steps": {"basis": "bspline", "n_basis": 3, "order": 1, "basis_options": {"degree": 0}, "target": "state"},
    "stages": SMALL | {"stages": 3, "combinations": [[1, -2]], "order": 1, "clip": True},
    "dual": SMALL | {"solver": "dual", "stride": 2, "ridge": 1e-2},
    "rank": SMALL | {"rank": 1, "conserve": [1, 2], "intercept": "none", "order": 1},
    "components": SMALL | {"components": 1, "target": "state"},
    "modulated": SMALL | {"modulated": 1, "order": 1, "scaling": "field"},
    "members": SMALL | {"members": 4, "order": 1},
    "rate": REFINED | {"substeps": 2, "order": 1, "combinations": [[1, 1]]},
    "differences": REFINED | {"differences": True, "input_delays": 4, "stride": 2, "order": 1},
    "learnt": REFINED | {"combinations": 2, "substeps": 1, "refine_steps": 5},
    "filtered": REFINED | {"basis": "chebyshev", "order": 1, "filtered": True, "input_delays": 3, "clip": True},
    "hidden": REFINED | {"basis": "sigmoid", "states": 3, "combinations": 2},
    "hidden filtered": REFINED | {"states": 2, "combinations": 2, "filtered": True},
    "hidden linear": {"basis": "monomial", "n_basis": 1, "order": 1, "states": 2, "max_solves": 3},
    "hidden components": REFINED | {"basis": "monomial", "n_basis": 1, "states": 2, "delays": 3, "stride": 2},
}


@cache
def record(noise=0.003):
    """700 frames in two unlike units, and the input that drove them."""
    random = np.random.default_rng(0)
    force, states = np.convolve(random.normal(size=700), np.hanning(7), "same") / 2, [np.zeros(2)]
    for push in force[:-1]:
        x, v = states[-1]
        states.append(np.array([0.8 * x + 0.3 * v, 0.7 * v - 0.4 * np.tanh(x) + 0.5 * push]))
    measured = np.array(states) + noise * random.normal(size=(700, 2))
    table = pd.DataFrame(measured * [3, 0.5] + [20, -1], columns=["level", "flow"])
    return table, pd.DataFrame({"valve": 4 * force + 10})


@cache
def fitted(kind):
    table, inputs = record()
    return KARC(**KINDS[kind]).fit(table[:500], inputs=inputs[:500])
